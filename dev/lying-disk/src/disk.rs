//! The twin of the private `disk` module of `jta-log`, which says what each call does.
#![expect(missing_docs, clippy::missing_errors_doc)]

use std::io::{self, ErrorKind};
use std::path::Path;

use crate::Disk;
use crate::inode::{Inode, Luck};
use crate::machine::Machine;
use crate::sync::MutexGuard;

/// One process's hold on the disk.
#[derive(Debug, Clone)]
pub struct Folder {
    disk: Disk,
    process: u64,
}

impl Folder {
    pub(crate) fn new(disk: Disk) -> Self {
        let process = disk.machine().process;
        Self { disk, process }
    }

    fn machine(&self) -> io::Result<MutexGuard<'_, Machine>> {
        let machine = self.disk.machine();
        if machine.process != self.process {
            return Err(io::Error::other("the simulated process has died"));
        }
        Ok(machine)
    }

    pub fn path(&self) -> &Path {
        Path::new("simulated")
    }

    pub fn segment_slots(&self) -> u32 {
        self.disk.machine().segment_slots
    }

    pub fn random<const N: usize>(&self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.machine()?.rng.fill(&mut bytes);
        Ok(bytes)
    }

    pub fn create(&self) -> io::Result<()> {
        self.machine()?.operate()
    }

    pub fn lock(&self) -> io::Result<Result<Lock, String>> {
        let taken = std::mem::replace(&mut self.machine()?.locked, true);
        Ok(if taken { Err("a simulated process".to_owned()) } else { Ok(Lock(self.clone())) })
    }

    pub fn is_locked(&self) -> io::Result<bool> {
        Ok(self.machine()?.locked)
    }

    pub fn open(&self, name: &str, _writable: bool) -> io::Result<Option<File>> {
        Ok(self.machine()?.names.get(name).map(|&inode| File { folder: self.clone(), inode }))
    }

    pub fn create_file(&self, name: &str) -> io::Result<File> {
        let mut machine = self.machine()?;
        machine.operate()?;
        Ok(File { folder: self.clone(), inode: machine.link(name, Inode::default()) })
    }

    pub fn copy_access(&self, _model: &File, _file: &File) {}

    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut machine = self.machine()?;
        machine.operate()?;
        let inode = *machine.names.get(from).ok_or(ErrorKind::NotFound)?;
        machine.relink(vec![(from.to_owned(), None), (to.to_owned(), Some(inode))]);
        Ok(())
    }

    pub fn flush(&self) -> io::Result<()> {
        let mut machine = self.machine()?;
        machine.operate_flush()?;
        machine.flush_names();
        Ok(())
    }
}

#[derive(Debug)]
pub struct Lock(Folder);

impl Lock {
    pub fn process(&self) -> Process {
        Process
    }

    pub fn record_holder(&self) {}
}

/// A simulated process never forks.
#[derive(Debug)]
pub struct Process;

impl Process {
    pub fn is_current(&self) -> bool {
        true
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Ok(mut machine) = self.0.machine() {
            machine.locked = false;
        }
    }
}

#[derive(Debug)]
pub struct File {
    folder: Folder,
    inode: usize,
}

impl File {
    pub fn size(&self) -> io::Result<u64> {
        Ok(self.folder.machine()?.inodes[self.inode].cached.len() as u64)
    }

    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut machine = self.folder.machine()?;
        let wanted = stutter(&mut machine, buffer.len())?;
        let rest = machine.inodes[self.inode].cached.get(offset as usize..).unwrap_or_default();
        let count = wanted.min(rest.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    pub fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let mut machine = self.folder.machine()?;
        machine.operate()?;
        if machine.full {
            return Err(ErrorKind::StorageFull.into());
        }
        let count = stutter(&mut machine, bytes.len())?;
        machine.inodes[self.inode].write(offset as usize, &bytes[..count]);
        Ok(count)
    }

    pub fn truncate(&self, size: u64) -> io::Result<()> {
        let mut machine = self.folder.machine()?;
        machine.operate()?;
        machine.inodes[self.inode].truncate(size as usize);
        Ok(())
    }

    pub fn flush(&self) -> io::Result<()> {
        let machine = &mut *self.folder.machine()?;
        let result = machine.operate_flush();
        let inode = &mut machine.inodes[self.inode];
        if result.is_ok() {
            inode.flush();
        } else if machine.process == self.folder.process {
            inode.drop_unflushed(Luck::draw(&mut machine.rng), &mut machine.rng);
            if machine.rng.bool() {
                inode.evict();
            }
        }
        result
    }
}

/// How many of `count` bytes a call moves.
fn stutter(machine: &mut Machine, count: usize) -> io::Result<usize> {
    match machine.stutters.then(|| machine.rng.u8(..4)) {
        Some(0) => Err(ErrorKind::Interrupted.into()),
        Some(1) if count > 0 => Ok(machine.rng.usize(1..=count)),
        _ => Ok(count),
    }
}
