//! All that the file log uses of the operating system. Tests compile the file log over a disk of
//! their own.

use std::fs::{self, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{process, thread};

const LOCK_FILE: &str = "jta.lock";

/// How often, a millisecond apart, an opener tries a lock that only readers hold.
const LOCK_ATTEMPTS: u32 = 5000;

/// The folder of a log.
#[derive(Debug)]
pub(crate) struct Folder(PathBuf);

impl Folder {
    pub(crate) fn new(path: &Path) -> Self {
        Self(path.to_owned())
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    /// The slots that a busy log's segment has for batches: 2 MiB.
    pub(crate) fn segment_slots(&self) -> u32 {
        256
    }

    pub(crate) fn random<const N: usize>(&self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        getrandom::fill(&mut bytes).map_err(io::Error::other)?;
        Ok(bytes)
    }

    /// Makes the folder exist, durably.
    pub(crate) fn create(&self) -> io::Result<()> {
        let path = std::path::absolute(&self.0)?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        fs::create_dir_all(&path)?;
        // Whoever made a folder that exists already may not have flushed its parent.
        for parent in path.ancestors().skip(1).take(missing.max(1)) {
            match fs::File::open(parent).and_then(|parent| parent.sync_all()) {
                // The parent of a mounted volume may be unreadable, or read-only.
                Err(_) if missing == 0 => {}
                result => result?,
            }
        }
        Ok(())
    }

    /// Takes the folder for one instance, or returns who has it.
    pub(crate) fn lock(&self) -> io::Result<Result<Lock, String>> {
        let (path, process) = (self.0.join(LOCK_FILE), Process::current()?);
        let file =
            OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path)?;
        for _ in 0..LOCK_ATTEMPTS {
            if acquired(file.try_lock())? {
                // The folder's own lock still holds when someone has deleted the lock file. Some
                // network file systems have none.
                let lock = Lock { file, folder: fs::File::open(&self.0)?, process };
                return Ok(match lock.folder.try_lock() {
                    Err(TryLockError::WouldBlock) => Err(holder(&lock.file)),
                    _ => Ok(lock),
                });
            }
            if is_held(&file)? {
                break;
            }
            thread::sleep(Duration::from_millis(1));
        }
        Ok(Err(holder(&file)))
    }

    /// Whether an instance has the folder now.
    pub(crate) fn is_locked(&self) -> io::Result<bool> {
        self.open(LOCK_FILE, false)?.map_or(Ok(false), |file| is_held(&file.0))
    }

    pub(crate) fn open(&self, name: &str, writable: bool) -> io::Result<Option<File>> {
        let path = self.0.join(name);
        match fs::metadata(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            // Opening a pipe would wait for ever, and a device may have no end.
            Ok(found) if !found.is_file() => {
                Err(io::Error::new(ErrorKind::InvalidData, format!("{name} is not a regular file")))
            }
            _ => Ok(Some(File(OpenOptions::new().read(true).write(writable).open(path)?))),
        }
    }

    /// Makes a new, empty file, in place of any other of that name.
    pub(crate) fn create_file(&self, name: &str) -> io::Result<File> {
        let path = self.0.join(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => fs::File::create_new(path).map(File),
        }
    }

    /// Gives `file` the owner and the permissions of `model`, as far as this process may. An
    /// operator who opens the log as root then leaves it usable for the service.
    pub(crate) fn copy_access(&self, model: &File, file: &File) {
        use std::os::unix::fs::{MetadataExt, fchown};
        if let Ok(model) = model.0.metadata() {
            let _ = fchown(&file.0, Some(model.uid()), Some(model.gid()));
            let _ = file.0.set_permissions(model.permissions());
        }
    }

    pub(crate) fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))
    }

    /// Makes the folder's entries durable.
    pub(crate) fn flush(&self) -> io::Result<()> {
        fs::File::open(&self.0)?.sync_all()
    }
}

fn acquired(attempt: Result<(), TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Whether the lock is held exclusively. Asking holds it shared for an instant.
fn is_held(file: &fs::File) -> io::Result<bool> {
    let free = acquired(file.try_lock_shared())?;
    if free {
        file.unlock()?;
    }
    Ok(!free)
}

fn holder(file: &fs::File) -> String {
    let mut text = String::new();
    match file.take(200).read_to_string(&mut text) {
        Ok(1..) => text.trim().escape_debug().to_string(),
        _ => "another process".to_owned(),
    }
}

/// Tells a process from the children that it forks.
#[derive(Debug, Clone)]
pub(crate) struct Process(forkguard::Guard);

impl Process {
    fn current() -> io::Result<Self> {
        forkguard::Guard::try_new().map(Self).map_err(io::Error::other)
    }

    pub(crate) fn is_current(&self) -> bool {
        !self.0.clone().detected_fork()
    }
}

/// The right to write a log, until it is dropped.
#[derive(Debug)]
pub(crate) struct Lock {
    file: fs::File,
    folder: fs::File,
    process: Process,
}

impl Lock {
    /// The process that took the lock.
    pub(crate) fn process(&self) -> Process {
        self.process.clone()
    }

    /// Leaves our name for those who find the log locked. The log works without it.
    pub(crate) fn record_holder(&self) {
        let system = rustix::system::uname();
        let name =
            format!("process {} on {}\n", process::id(), system.nodename().to_string_lossy());
        let _ = self.file.write_all_at(name.as_bytes(), 0);
        let _ = self.file.set_len(name.len() as u64);
    }
}

impl Drop for Lock {
    // A forked child shares the descriptors, and with them the locks. So closing them is not enough
    // in the parent, and unlocking them in the child would take the log from the parent.
    fn drop(&mut self) {
        if self.process.is_current() {
            let _ = self.folder.unlock();
            let _ = self.file.unlock();
        }
    }
}

/// An open file. Reads and writes may be short, or interrupted.
#[derive(Debug)]
pub(crate) struct File(fs::File);

impl File {
    pub(crate) fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    pub(crate) fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.read_at(buffer, offset)
    }

    pub(crate) fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.0.write_at(bytes, offset)
    }

    pub(crate) fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    /// Makes the bytes and the size durable: `fdatasync` on Linux, `F_FULLFSYNC` on macOS.
    pub(crate) fn flush(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
