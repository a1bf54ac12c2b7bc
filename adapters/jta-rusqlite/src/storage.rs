//! One SQLite connection as the storage of `jta-rm`, which supplies the XA rules. Nothing is ever
//! prepared, so each connection can have a table of branches to itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use jta_rm::{Outcome, Session, StopSignal, Storage, StorageError, StoredBranch};
use jta_xa::{Characteristics, ResourceInfo, Vote, XaCode, Xid};
use parking_lot::Mutex;
use rusqlite::{Connection, Error, ErrorCode};

use crate::file::{self, DURABLE, File};
use crate::hooks::{ENDED, Hooks};

/// How long SQLite waits for a lock before we look at the stop signal again.
const WAIT_STEP: Duration = Duration::from_millis(20);

/// What the storage shares with the XA connection and its clients.
pub(crate) struct Handle {
    pub(crate) db: Mutex<Connection>,
    pub(crate) file: File,
    /// A piece of work has the connection.
    pub(crate) taken: AtomicBool,
    pub(crate) hooks: Arc<Hooks>,
}

impl Handle {
    pub(crate) fn new(db: Connection, file: File) -> Self {
        Self { db: Mutex::new(db), file, taken: AtomicBool::new(false), hooks: Arc::default() }
    }

    /// Runs a statement that may be tried again, and waits for its lock in steps.
    fn wait_for_lock(&self, db: &Connection, sql: &str, stop: &StopSignal) -> Result<(), Error> {
        let began = Instant::now();
        db.busy_timeout(WAIT_STEP.min(self.file.busy_timeout))?;
        let result = loop {
            let result = db.execute_batch(sql);
            let waits = !stop.is_raised() && began.elapsed() < self.file.busy_timeout;
            if !(waits && result.as_ref().is_err_and(is_busy)) {
                break result;
            }
            // In some states SQLite answers "busy" without waiting.
            thread::sleep(Duration::from_millis(1));
        };
        // It cannot fail on an open connection, and must not hide that a commit has happened.
        let _ = db.busy_timeout(self.file.busy_timeout);
        result
    }
}

pub(crate) struct SqliteStorage(pub(crate) Arc<Handle>);

/// A branch, or one call of a client outside any branch.
pub(crate) struct Work {
    stop: StopSignal,
    read_only: bool,
    /// The branch has begun its transaction.
    begun: bool,
}

impl SqliteStorage {
    /// Begins the branch's transaction, unless it has one. From then on SQLite commits nothing.
    pub(crate) fn enter(&self, work: &mut Work) -> Result<(), StorageError> {
        if work.begun {
            return self.check_open();
        }
        let mut db = self.0.db.lock();
        let wait = |sql: &str| self.0.wait_for_lock(&db, sql, &work.stop).map_err(lost);
        work.begun = true;
        if work.read_only {
            db.execute_batch("BEGIN; PRAGMA query_only = ON").map_err(lost)?;
            // The first read takes the lock, and fixes what the transaction sees.
            wait("SELECT count(*) FROM main.jta_identity")?;
        } else {
            // Setting `synchronous` reads the schema, which may wait for a lock too.
            wait(&format!("{DURABLE}; BEGIN IMMEDIATE"))?;
            check_fit(&db)?;
        }
        self.0.hooks.guard_branch(&mut db, work.stop.clone()).map_err(lost)
    }

    /// Runs a statement that the branch cannot do without.
    fn run(&self, work: &mut Work, sql: &str) -> Result<(), StorageError> {
        self.enter(work)?;
        self.0.db.lock().execute_batch(sql).map_err(lost)
    }

    /// Fails if the branch's transaction must not commit, or is no longer the open one.
    pub(crate) fn check_open(&self) -> Result<(), StorageError> {
        let ended = || self.0.db.lock().is_autocommit().then(|| ENDED.to_owned());
        let fault = self.0.hooks.fault().or_else(ended);
        fault.map_or(Ok(()), |fault| Err(StorageError::rollback(XaCode::RB_OTHER, fault)))
    }
}

fn check_fit(db: &Connection) -> Result<(), StorageError> {
    let reason = file::unfitness(db).map_err(lost)?;
    reason.map_or(Ok(()), |reason| Err(StorageError::rollback(XaCode::RB_OTHER, reason)))
}

fn is_busy(error: &Error) -> bool {
    error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
}

/// A failure after which nothing of the branch is committed.
pub(crate) fn lost(error: Error) -> StorageError {
    let code = match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy) => XaCode::RB_TRANSIENT,
        Some(ErrorCode::ConstraintViolation) => XaCode::RB_INTEGRITY,
        _ => XaCode::RB_OTHER,
    };
    StorageError::rollback(code, error)
}

impl Storage for SqliteStorage {
    type Work = Work;
    type Client = Session<Self>;

    const HAS_SAVEPOINTS: bool = true;

    fn info(&self) -> ResourceInfo {
        // The XA connection has its own.
        ResourceInfo::new("sqlite")
    }

    fn client(session: Session<Self>) -> Session<Self> {
        session
    }

    fn restore(&self) -> Result<Vec<StoredBranch<Work>>, StorageError> {
        Ok(Vec::new())
    }

    fn begin(&self, stop: StopSignal) -> Result<Work, StorageError> {
        if self.0.taken.swap(true, SeqCst) {
            return Err(StorageError::no_effect("the SQLite connection is busy with other work"));
        }
        Ok(Work { stop, read_only: false, begun: false })
    }

    /// Every transaction of SQLite is serializable.
    fn begin_with(
        &self,
        stop: StopSignal,
        declared: Characteristics,
    ) -> Result<Work, StorageError> {
        Ok(Work { read_only: declared.is_read_only(), ..self.begin(stop)? })
    }

    fn open_snapshot(&self, work: &mut Work) -> Result<(), StorageError> {
        self.enter(work)?;
        match file::journal_mode(&self.0.db.lock()).map_err(lost)?.as_str() {
            "wal" => Ok(()),
            _ => Err(StorageError::not_supported(
                "its readers make writers wait; set journal_mode = WAL on the SQLite file",
            )),
        }
    }

    fn commit(&self, work: &mut Work) -> Result<(), StorageError> {
        if !work.begun {
            return Ok(());
        }
        self.check_open()?;
        let mut db = self.0.db.lock();
        if work.read_only {
            // The hook stays, and refuses the commit if the work has turned `query_only` off.
            return db.execute_batch("COMMIT").map_err(lost);
        }
        // The work may have attached a database since.
        check_fit(&db)?;
        self.0.hooks.remove(&mut db).map_err(lost)?;
        self.0.wait_for_lock(&db, "COMMIT", &work.stop).map_err(|error| match db.is_autocommit() {
            // The transaction is still open, as after a wait or a deferred foreign key.
            false => lost(error),
            // After a failed write or flush, the next reader of the journal decides.
            true => StorageError::unknown(error),
        })
    }

    fn prepare(&self, _: &Xid, _: &mut Work) -> Result<Vote, StorageError> {
        Err(StorageError::no_effect("SQLite cannot prepare; it takes part only as a last resource"))
    }

    fn finish(&self, _: &Xid, _: &mut Work, _: Outcome) -> Result<(), StorageError> {
        Err(StorageError::no_effect("SQLite has no prepared branch"))
    }

    fn set_savepoint(&self, work: &mut Work, savepoint: u32) -> Result<(), StorageError> {
        self.run(work, &format!("SAVEPOINT jta_{savepoint}"))
    }

    fn release_savepoint(&self, work: &mut Work, savepoint: u32) -> Result<(), StorageError> {
        self.run(work, &format!("RELEASE jta_{savepoint}"))
    }

    fn rollback_to_savepoint(&self, work: &mut Work, savepoint: u32) -> Result<(), StorageError> {
        self.run(work, &format!("ROLLBACK TO jta_{savepoint}; RELEASE jta_{savepoint}"))
    }

    fn release(&self, work: Work) {
        let mut db = self.0.db.lock();
        let unhooked = self.0.hooks.remove(&mut db).is_ok();
        let is_over = !work.begun || db.is_autocommit() || db.execute_batch("ROLLBACK").is_ok();
        let can_write = !work.read_only || db.execute_batch("PRAGMA query_only = OFF").is_ok();
        // A connection that stays taken gets no more work, and a pool closes it.
        self.0.taken.store(!(unhooked && is_over && can_write), SeqCst);
    }
}
