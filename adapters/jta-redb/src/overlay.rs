//! A store's file that is never written.
//!
//! redb writes to a file as it opens it, and repairs one that was not closed. For an inspection
//! those writes stay in memory, and every later one fails.

use std::fs::File;
use std::io;
use std::ops::Bound;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub(crate) struct Overlay {
    file: FileBackend,
    changes: Mutex<Changes>,
    is_open: Arc<AtomicBool>,
}

#[derive(Debug)]
struct Changes {
    length: u64,
    /// How much of the file no truncation has hidden.
    visible: u64,
    /// Each with its offset, oldest first.
    writes: Vec<(u64, Vec<u8>)>,
}

impl Overlay {
    /// Writes fail once `is_open` is set.
    pub(crate) fn new(path: &Path, is_open: Arc<AtomicBool>) -> io::Result<Self> {
        let file = File::open(path)?;
        let length = file.metadata()?.len();
        if length == 0 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let changes = Mutex::new(Changes { length, visible: length, writes: Vec::new() });
        Ok(Self { file: FileBackend::new(file), changes, is_open })
    }

    fn changes(&self) -> MutexGuard<'_, Changes> {
        self.changes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn check_opening(&self) -> Result<(), BackendError> {
        if self.is_open.load(Ordering::Acquire) {
            let text = "the store is open for inspection, which changes nothing";
            return Err(BackendError::Io(io::Error::new(io::ErrorKind::PermissionDenied, text)));
        }
        Ok(())
    }
}

/// How many of the `length` bytes at `offset` come before `end`.
fn before(end: u64, offset: u64, length: usize) -> usize {
    usize::try_from(end.saturating_sub(offset)).map_or(length, |room| room.min(length))
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let changes = self.changes();
        if before(changes.length, offset, out.len()) < out.len() {
            return Err(BackendError::Io(io::ErrorKind::UnexpectedEof.into()));
        }
        let (stored, added) = out.split_at_mut(before(changes.visible, offset, out.len()));
        self.file.read(offset, stored)?;
        added.fill(0);
        for (at, bytes) in &changes.writes {
            let from = &bytes[before(offset, *at, bytes.len())..];
            let start = before(*at, offset, out.len());
            let common = from.len().min(out.len() - start);
            out[start..][..common].copy_from_slice(&from[..common]);
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.check_opening()?;
        let mut changes = self.changes();
        (changes.length, changes.visible) = (length, changes.visible.min(length));
        for (at, bytes) in &mut changes.writes {
            bytes.truncate(before(length, *at, bytes.len()));
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.check_opening()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.check_opening()?;
        let mut changes = self.changes();
        changes.length = changes.length.max(offset.saturating_add(data.len() as u64));
        changes.writes.push((offset, data.to_vec()));
        Ok(())
    }

    fn close(&self) -> Result<(), BackendError> {
        self.file.close()
    }

    // A shared lock keeps writers out too, and needs no right to write.
    fn try_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool, BackendError> {
        self.file.try_lock_shared_range(start, end)
    }

    fn unlock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<(), BackendError> {
        self.file.unlock_range(start, end)
    }
}
