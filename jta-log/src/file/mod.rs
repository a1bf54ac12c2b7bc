//! The file log. It reaches the system only through `crate::disk` and `crate::sync`.

mod block;
mod entry;
mod group_commit;
mod open;
mod replay;
mod scan;
mod segment;

use std::io::{self, ErrorKind};
use std::path::Path;
use std::{fmt, mem, slice};

use self::group_commit::{GroupCommit, State};
pub(crate) use self::open::{Check, IfAbsent, inspect, open};
use crate::disk::{Lock, Process};
use crate::state::{EncodedRecord, WriteScope};
use crate::sync::{Mutex, MutexGuard, lock};
use crate::{
    Contents, Incarnation, Log, LogError, LogErrorKind, LogId, MarkerSite, Record, Serial,
    WriteError,
};

/// A log in a folder on a local disk, which one process has open at a time.
///
/// A write takes one flush, which all threads that write meanwhile share. The log starts no
/// thread, and a lone writer waits for nobody. Its size and the time to open it follow the
/// unfinished transactions: with few of them it stays at about 4 MiB.
///
/// Dropping it [closes](Log::close) it.
///
/// It belongs to the process that opened it. In a forked child every write and claim fails with
/// `Closed`, and closing or dropping it writes nothing and leaves the parent's lock in place. A
/// child that outlives a killed parent keeps the log locked until it closes or drops its copy.
///
/// # Faults
///
/// Every block is stored twice, so damage to one copy loses nothing. Damage that does lose
/// something makes opening fail, with the file and the offset, and changes nothing. The exception
/// is the loss of both copies of a block of the very last write, which looks like a write that a
/// power cut tore.
///
/// After a failed write or flush the log is *poisoned*: that write's outcome is
/// [unknown](WriteError::Unknown), and all later ones are refused until the log is opened again.
///
/// Never restore a log from a backup, and never run two copies of one folder against the same
/// resources. A log that lacks a decision rolls back what may have committed elsewhere.
///
/// # Limits
///
/// It holds at most 1,000,000 unfinished transactions, and 256 MiB of their records. Past either,
/// a write that would add to them is refused with [`Limit`](LogErrorKind::Limit). It remembers its
/// last 4,096 incarnations, and any earlier one that still has a record.
pub struct FileLog {
    id: LogId,
    incarnation: Incarnation,
    group: GroupCommit,
    lock: Mutex<Option<Lock>>,
    process: Process,
}

impl FileLog {
    /// How often this instance has flushed, not counting what it took to open. The writes divided
    /// by this tell how well they share flushes.
    pub fn flushes(&self) -> u64 {
        self.group.flushes()
    }

    /// The state, if the log takes changes from this process.
    fn usable(&self) -> Result<MutexGuard<'_, State>, LogError> {
        // This comes first: another thread may have held the mutex at the fork.
        if !self.process.is_current() {
            let message = "the log was opened before this process forked, and stays the parent's";
            return Err(LogError::new(LogErrorKind::Closed, message));
        }
        self.group.usable()
    }

    fn store(&self, records: &[Record], scope: WriteScope) -> Result<(), WriteError> {
        let records = EncodedRecord::encode(records).map_err(WriteError::NotWritten)?;
        self.write(|state| {
            state.log_state.check_records(&records, scope)?;
            for record in records {
                entry::put_record(&mut state.entries, &record.bytes);
                state.log_state.insert(record);
            }
            Ok(())
        })
    }

    /// Makes a change, and waits until it and all before it are durable.
    fn write(
        &self,
        change: impl FnOnce(&mut State) -> Result<(), LogError>,
    ) -> Result<(), WriteError> {
        let mut state = self.usable().map_err(WriteError::NotWritten)?;
        change(&mut state).map_err(WriteError::NotWritten)?;
        let batch = state.last_batch();
        state.last_forced = batch;
        self.group.wait_durable(state, batch)
    }
}

impl Log for FileLog {
    fn id(&self) -> LogId {
        self.id
    }

    fn incarnation(&self) -> Incarnation {
        self.incarnation
    }

    fn force(&self, records: &[Record]) -> Result<(), WriteError> {
        self.store(records, WriteScope::Current)
    }

    fn amend(&self, record: &Record) -> Result<(), WriteError> {
        self.store(slice::from_ref(record), WriteScope::Claimed)
    }

    fn add_marker_site(&self, site: &MarkerSite) -> Result<(), WriteError> {
        self.write(|state| {
            state.log_state.check_site(site)?;
            if state.log_state.insert_site(site) {
                entry::put_site(&mut state.entries, site);
            }
            Ok(())
        })
    }

    fn retire(&self, serial: Serial) {
        if let Ok(mut state) = self.usable()
            && state.log_state.remove(serial)
        {
            entry::put_retirement(&mut state.entries, serial);
        }
    }

    fn flush(&self) -> Result<(), LogError> {
        self.write(|_| Ok(())).map_err(|error| error.error().clone())
    }

    fn claim(&self) -> Result<Contents, LogError> {
        let state = self.usable()?;
        // Copying is much quicker than decoding, and writers wait for the lock meanwhile.
        let log_state = state.log_state.clone();
        let batch = state.last_forced;
        self.group.wait_durable(state, batch).map_err(|error| error.error().clone())?;
        log_state.contents()
    }

    fn close(&self) -> Result<(), LogError> {
        if !self.process.is_current() {
            if let Ok(mut lock) = self.lock.try_lock() {
                lock.take();
            }
            return Ok(());
        }
        let mut state = self.group.state();
        let was_closed = mem::replace(&mut state.closed, true);
        let batch = state.last_batch();
        // Whichever way this ends, no batch is in flight afterwards and none will start.
        let result = self.group.wait_durable(state, batch);
        lock(&self.lock).take();
        if was_closed { Ok(()) } else { result.map_err(|error| error.error().clone()) }
    }
}

impl Drop for FileLog {
    fn drop(&mut self) {
        // Only retirements can be lost here, and recovery makes up for those.
        let _ = self.close();
    }
}

impl fmt::Debug for FileLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FileLog").field(&self.id).field(&self.incarnation).finish()
    }
}

fn io_error(path: &Path, action: &str, error: io::Error) -> LogError {
    let kind = match error.kind() {
        ErrorKind::NotADirectory | ErrorKind::InvalidData => LogErrorKind::Foreign,
        _ => LogErrorKind::Io,
    };
    LogError::new(kind, format!("cannot {action} {}: {error}", path.display()))
}
