//! One SQLite connection as the storage of `jta-rm`, which supplies the XA rules. Nothing is ever
//! prepared, so each connection can have a table of branches to itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use jta_rm::{Outcome, Session, StopSignal, Storage, StorageError, StoredBranch};
use jta_xa::{Characteristics, ResourceInfo, Vote, XaCode, XaError, XaResult, Xid};
use parking_lot::Mutex;
use rusqlite::{Connection, Error, ErrorCode};

use crate::file::{self, DURABLE, File};

/// How long SQLite waits for a lock before we look at the stop signal again.
const WAIT_STEP: Duration = Duration::from_millis(20);
/// How many instructions SQLite runs between two looks at the stop signal.
const PROGRESS_STEP: i32 = 1000;

/// What the storage shares with the XA connection and its clients.
pub(crate) struct Handle {
    pub(crate) db: Mutex<Connection>,
    pub(crate) file: File,
    /// A piece of work has the connection.
    pub(crate) taken: AtomicBool,
    /// The thread that is running the application's closure.
    user: Mutex<Option<ThreadId>>,
}

impl Handle {
    pub(crate) fn new(db: Connection, file: File) -> Self {
        Self { db: Mutex::new(db), file, taken: AtomicBool::new(false), user: Mutex::new(None) }
    }

    /// Fails where a call would wait for its own thread.
    pub(crate) fn check_not_inside(&self) -> XaResult<()> {
        if *self.user.lock() != Some(thread::current().id()) {
            return Ok(());
        }
        let message = "this thread is inside `with` on the same SQLite connection; use the \
                       connection that the closure was given, or let the closure return first";
        Err(XaError::new(XaCode::PROTO, message))
    }

    /// Runs the application's closure.
    pub(crate) fn lend<T>(&self, closure: impl FnOnce(&Connection) -> T) -> T {
        struct Loan<'a>(&'a Handle);
        impl Drop for Loan<'_> {
            fn drop(&mut self) {
                *self.0.user.lock() = None;
            }
        }
        let db = self.db.lock();
        *self.user.lock() = Some(thread::current().id());
        let _loan = Loan(self);
        closure(&db)
    }

    /// Runs `BEGIN` or `COMMIT`, and waits for the lock in steps. Either may be tried again.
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
    /// Set once the branch has begun its transaction. It is raised when SQLite rolls that back.
    rolled_back: Option<Arc<AtomicBool>>,
}

impl SqliteStorage {
    /// Begins the branch's transaction, unless it has one. From then on SQLite commits nothing.
    pub(crate) fn enter(&self, work: &mut Work) -> Result<(), StorageError> {
        if work.rolled_back.is_some() {
            return self.check_open(work);
        }
        let mut db = self.0.db.lock();
        // Setting `synchronous` reads the schema, which may wait for a lock too.
        let begin = match work.read_only {
            true => "BEGIN; PRAGMA query_only = ON".to_owned(),
            false => format!("{DURABLE}; BEGIN IMMEDIATE"),
        };
        self.0.wait_for_lock(&db, &begin, &work.stop).map_err(lost)?;
        let (flag, stop) = (Arc::clone(work.rolled_back.insert(Arc::default())), work.stop.clone());
        db.commit_hook(Some(|| true)).map_err(lost)?;
        db.rollback_hook(Some(move || flag.store(true, SeqCst))).map_err(lost)?;
        db.progress_handler(PROGRESS_STEP, Some(move || stop.is_raised())).map_err(lost)
    }

    /// Runs a statement that the branch cannot do without.
    fn run(&self, work: &mut Work, sql: &str) -> Result<(), StorageError> {
        self.enter(work)?;
        self.0.db.lock().execute_batch(sql).map_err(lost)
    }

    /// Fails if the branch's transaction is no longer the open one.
    pub(crate) fn check_open(&self, work: &Work) -> Result<(), StorageError> {
        let Some(rolled_back) = &work.rolled_back else { return Ok(()) };
        if !rolled_back.load(SeqCst) && !self.0.db.lock().is_autocommit() {
            return Ok(());
        }
        let message = "SQLite has rolled the transaction back: a statement has failed in a way \
                       that ends it, or was a COMMIT or ROLLBACK, which only the manager may run";
        Err(StorageError::rollback(XaCode::RB_OTHER, message))
    }
}

fn unhook(db: &mut Connection) -> Result<(), Error> {
    db.progress_handler(0, None::<fn() -> bool>)?;
    db.rollback_hook(None::<fn()>)?;
    db.commit_hook(None::<fn() -> bool>)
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
        Ok(Work { stop, read_only: false, rolled_back: None })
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
        self.run(work, "SELECT count(*) FROM main.jta_identity")?;
        match file::journal_mode(&self.0.db.lock()).map_err(lost)?.as_str() {
            "wal" => Ok(()),
            _ => Err(StorageError::not_supported(
                "its readers make writers wait; set journal_mode = WAL on the SQLite file",
            )),
        }
    }

    fn commit(&self, work: &mut Work) -> Result<(), StorageError> {
        if work.rolled_back.is_none() {
            return Ok(());
        }
        self.check_open(work)?;
        let mut db = self.0.db.lock();
        if work.read_only {
            // The hook stays, and refuses the commit if the work has turned `query_only` off.
            return db.execute_batch("COMMIT").map_err(lost);
        }
        if let Some(reason) = file::unfitness(&db).map_err(lost)? {
            return Err(StorageError::rollback(XaCode::RB_OTHER, reason));
        }
        unhook(&mut db).map_err(lost)?;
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
        if work.rolled_back.is_some() {
            let mut db = self.0.db.lock();
            if unhook(&mut db).is_err()
                || !db.is_autocommit() && db.execute_batch("ROLLBACK").is_err()
                || work.read_only && db.execute_batch("PRAGMA query_only = OFF").is_err()
            {
                // The connection stays taken, so it gets no more work and a pool closes it.
                return;
            }
        }
        self.0.taken.store(false, SeqCst);
    }
}
