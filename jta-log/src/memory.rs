use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::slice;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::state::{EncodedRecord, LogState, WriteScope};
use crate::sync::lock;
use crate::{
    Contents, Incarnation, Log, LogError, LogErrorKind, LogId, MarkerSite, Record, Serial,
    WriteError,
};

/// A log that dies with its process, for tests.
///
/// **It protects nothing from a crash**: branches that were prepared stay so, and nobody knows
/// their outcome any more.
///
/// A clone is another handle on the same instance. [`reopen`](Self::reopen) stands in for a
/// restart. The limits are those of the [`FileLog`](crate::FileLog).
#[derive(Clone)]
pub struct MemoryLog {
    id: LogId,
    incarnation: Incarnation,
    shared: Arc<Mutex<Shared>>,
}

struct Shared {
    log_state: LogState,
    /// The incarnation that may write, unless it has closed the log.
    holder: Option<Incarnation>,
}

impl MemoryLog {
    /// An empty log with a random id.
    pub fn new() -> Self {
        let id =
            LogId::from_bytes((u128::from(random()) << 64 | u128::from(random())).to_be_bytes());
        Self::open(Arc::new(Mutex::new(Shared { log_state: LogState::new(id), holder: None })))
    }

    /// Opens the same contents under a new incarnation, as a restarted process would. Every earlier
    /// instance is fenced: it can neither write, retire nor claim.
    #[must_use]
    pub fn reopen(&self) -> Self {
        Self::open(Arc::clone(&self.shared))
    }

    fn open(shared: Arc<Mutex<Shared>>) -> Self {
        let incarnation = Incarnation::from_number(random());
        let mut guard = lock(&shared);
        guard.log_state.begin(incarnation);
        guard.holder = Some(incarnation);
        let id = guard.log_state.id();
        drop(guard);
        Self { id, incarnation, shared }
    }

    fn held(&self) -> Result<MutexGuard<'_, Shared>, LogError> {
        let shared = lock(&self.shared);
        match shared.holder {
            Some(holder) if holder == self.incarnation => Ok(shared),
            Some(_) => Err(LogError::new(LogErrorKind::Fenced, "the log has been opened again")),
            None => Err(LogError::new(LogErrorKind::Closed, "the log is closed")),
        }
    }

    fn store(&self, records: &[Record], scope: WriteScope) -> Result<(), LogError> {
        let records = EncodedRecord::encode(records)?;
        let log_state = &mut self.held()?.log_state;
        log_state.check_records(&records, scope)?;
        records.into_iter().for_each(|record| log_state.insert(record));
        Ok(())
    }
}

/// The standard library keys each `RandomState` apart, from the system's randomness.
fn random() -> u64 {
    RandomState::new().hash_one(())
}

impl Default for MemoryLog {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MemoryLog").field(&self.id).field(&self.incarnation).finish()
    }
}

impl Log for MemoryLog {
    fn id(&self) -> LogId {
        self.id
    }

    fn incarnation(&self) -> Incarnation {
        self.incarnation
    }

    fn force(&self, records: &[Record]) -> Result<(), WriteError> {
        self.store(records, WriteScope::Current).map_err(WriteError::NotWritten)
    }

    fn amend(&self, record: &Record) -> Result<(), WriteError> {
        self.store(slice::from_ref(record), WriteScope::Claimed).map_err(WriteError::NotWritten)
    }

    fn add_marker_site(&self, site: &MarkerSite) -> Result<(), WriteError> {
        let log_state = &mut self.held().map_err(WriteError::NotWritten)?.log_state;
        log_state.check_site(site).map_err(WriteError::NotWritten)?;
        log_state.insert_site(site);
        Ok(())
    }

    fn retire(&self, serial: Serial) {
        if let Ok(mut shared) = self.held() {
            shared.log_state.remove(serial);
        }
    }

    fn flush(&self) -> Result<(), LogError> {
        self.held().map(drop)
    }

    fn claim(&self) -> Result<Contents, LogError> {
        self.held()?.log_state.contents()
    }

    fn close(&self) -> Result<(), LogError> {
        if let Ok(mut shared) = self.held() {
            shared.holder = None;
        }
        Ok(())
    }
}
