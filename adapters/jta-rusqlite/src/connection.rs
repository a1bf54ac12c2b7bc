use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use jta_rm::ResourceManager;
use jta_xa::{
    Characteristics, Flags, Gate, MarkerStore, ResourceInfo, Savepoints, Vote, XaCode,
    XaConnection, XaDataSource, XaResource, XaResult, Xid,
};

use crate::SqliteClient;
use crate::file::File;
use crate::storage::{Handle, SqliteStorage};

/// A connection to a SQLite file, as a last resource. It holds one branch at a time.
pub struct SqliteConnection {
    pub(crate) branches: jta_rm::Connection<SqliteStorage>,
    pub(crate) handle: Arc<Handle>,
    info: ResourceInfo,
}

impl SqliteConnection {
    pub(crate) fn new(db: rusqlite::Connection, file: File, identity: &str) -> XaResult<Self> {
        let handle = Arc::new(Handle::new(db, file));
        let branches = ResourceManager::open(SqliteStorage(Arc::clone(&handle)))?.connect()?;
        Ok(Self { branches, handle, info: ResourceInfo::new(identity).with_last_resource(true) })
    }

    /// Fails if the application has left a transaction of its own open.
    fn check_no_local_transaction(&self) -> XaResult<()> {
        self.handle.hooks.check_not_inside()?;
        let is_open = !self.handle.taken.load(SeqCst) && !self.handle.db.lock().is_autocommit();
        if is_open { Err(XaCode::OUTSIDE.into()) } else { Ok(()) }
    }
}

impl XaResource for SqliteConnection {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.check_no_local_transaction()?;
        self.branches.start(xid, flags)
    }

    fn start_with(&self, xid: &Xid, characteristics: Characteristics) -> XaResult<()> {
        self.check_no_local_transaction()?;
        self.branches.start_with(xid, characteristics)
    }

    fn open_snapshot(&self, xid: &Xid) -> XaResult<()> {
        self.branches.open_snapshot(xid)
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        if flags != Flags::FAIL {
            self.handle.hooks.check_not_inside()?;
            // An ended branch that may write holds the write lock, which is what lets old tombstones go. If it
            // cannot have the lock it can only roll back, and `end` says so.
            let session = self.branches.client(Gate::open());
            if !session.is_auto_commit() {
                let _ = session.run(SqliteStorage::enter);
            }
        }
        self.branches.end(xid, flags)
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        self.branches.prepare(xid)
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        self.branches.commit(xid, one_phase)
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        self.branches.rollback(xid)
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        self.branches.forget(xid)
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        self.branches.recover(flags)
    }

    fn transaction_timeout(&self) -> XaResult<Duration> {
        self.branches.transaction_timeout()
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> XaResult<bool> {
        self.branches.set_transaction_timeout(timeout)
    }

    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        self.branches.interrupt(xid)
    }

    fn savepoints(&self) -> Option<&dyn Savepoints> {
        Some(self)
    }

    fn marker_store(&self) -> Option<&dyn MarkerStore> {
        Some(self)
    }
}

impl Savepoints for SqliteConnection {
    fn set_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()> {
        self.handle.hooks.check_not_inside()?;
        self.branches.set_savepoint(xid, savepoint)
    }

    fn release_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()> {
        self.handle.hooks.check_not_inside()?;
        self.branches.release_savepoint(xid, savepoint)
    }

    fn rollback_to_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()> {
        self.handle.hooks.check_not_inside()?;
        self.branches.rollback_to_savepoint(xid, savepoint)
    }
}

impl XaConnection for SqliteConnection {
    type Client = SqliteClient;

    fn client(&self, gate: Gate) -> SqliteClient {
        SqliteClient::new(self, gate)
    }

    fn is_reusable(&self) -> bool {
        self.branches.is_reusable()
            && !self.handle.taken.load(SeqCst)
            && self.handle.db.try_lock().is_some_and(|db| db.is_autocommit())
    }

    fn ping(&self) -> XaResult<()> {
        self.branches.ping()
    }
}

impl fmt::Debug for SqliteConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqliteConnection").field("file", &self.handle.file).finish_non_exhaustive()
    }
}
