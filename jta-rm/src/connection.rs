use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use jta_xa::{
    Characteristics, Flags, Gate, LockWait, ResourceInfo, Savepoints, SessionActivity, Vote,
    XaCode, XaConnection, XaError, XaResource, XaResult, Xid,
};

use crate::branch::{Association, Branch, BranchId, ConnectionId, Holder, Phase};
use crate::completion::unchanged;
use crate::monitor::Monitor;
use crate::table::{Table, check_xid};
use crate::{ResourceManager, Session, Storage, StorageError};

/// What a connection shares with its sessions.
pub(crate) struct SharedConnection<S: Storage> {
    manager: ResourceManager<S>,
    pub(crate) id: ConnectionId,
}

impl<S: Storage> SharedConnection<S> {
    pub(crate) fn monitor(&self) -> &Monitor<S> {
        self.manager.monitor()
    }

    /// Begins a branch or, without an XID, local work, if `admit` lets it. The entry is made before
    /// the storage is called, so that the XID is taken and an interrupt finds it.
    pub(crate) fn begin(
        &self,
        branch: Option<(&Xid, Characteristics)>,
        deadline: Option<Instant>,
        mut admit: impl FnMut(&mut Table<S::Work>) -> XaResult<()>,
        mut admitted: impl FnMut(&mut Table<S::Work>, BranchId),
    ) -> XaResult<BranchId> {
        let (xid, declared) = (branch.map(|(xid, _)| xid), branch.map(|(_, declared)| declared));
        let (id, stop) = self.monitor().when(|table| {
            admit(table)?;
            let mut branch = Branch::new(xid.cloned(), Phase::Open, None);
            (branch.deadline, branch.holder) = (deadline, Some(Holder::Statement(self.id)));
            let stop = branch.stop.clone();
            let id = table.insert(branch);
            admitted(table, id);
            Ok(Some((id, stop)))
        })?;
        let begun = deadline.map_or(Ok(()), |_| self.manager.watch_deadlines()).and_then(|()| {
            let work = self.monitor().call(|storage| {
                let work = match declared {
                    Some(declared) if !declared.is_default() => storage.begin_with(stop, declared),
                    _ => storage.begin(stop),
                }?;
                Ok((storage.lock_owner(&work), work))
            });
            work.map_err(|error| match error.0.code() {
                XaCode::INVAL => error.0,
                _ => unchanged(error, XaCode::RM_ERR),
            })
        });
        self.monitor().update(|table| match begun {
            Ok((lock_owner, work)) => {
                if let Ok(branch) = table.branch(id) {
                    branch.lock_owner = lock_owner;
                }
                table.check_in(id, Some(work));
                Ok(id)
            }
            Err(error) => {
                table.remove(id);
                Err(error)
            }
        })
    }
}

impl<S: Storage> Drop for SharedConnection<S> {
    fn drop(&mut self) {
        self.monitor().update(|table| table.remove_connection(self.id));
    }
}

/// A connection to a [`ResourceManager`]: a complete [`XaResource`] and [`XaConnection`].
///
/// It can join and suspend branches, hold any number of them, and finish any branch of its manager
/// while it works for another. Branches have no timeout until
/// [`set_transaction_timeout`](XaResource::set_transaction_timeout) gives them one.
///
/// Dropping it rolls back its local transaction, the branches whose association it has not ended,
/// and the unprepared branches that no other connection has joined. Its local clients live on.
pub struct Connection<S: Storage> {
    shared: Arc<SharedConnection<S>>,
    timeout: Mutex<Duration>,
    scanning: AtomicBool,
}

impl<S: Storage> Connection<S> {
    pub(crate) fn new(manager: ResourceManager<S>, id: ConnectionId) -> Self {
        let (timeout, scanning) = Default::default();
        Self { shared: Arc::new(SharedConnection { manager, id }), timeout, scanning }
    }

    /// Commits the ended branch `xid` in one phase, with `statement` as the end of its work. This is
    /// how a [last resource](jta_xa::MarkerStore) writes its marker.
    ///
    /// # Errors
    /// As for a one-phase [`commit`](XaResource::commit). If `statement` fails, the branch rolls
    /// back.
    pub fn commit_after(
        &self,
        xid: &Xid,
        statement: impl FnOnce(&S, &mut S::Work) -> Result<(), StorageError>,
    ) -> XaResult<()> {
        let checkout = self.monitor().when(|table| table.check_out_for_vote(table.find(xid)?))?;
        self.monitor().commit_after(checkout, statement)
    }

    fn monitor(&self) -> &Monitor<S> {
        self.shared.monitor()
    }

    fn own_session(&self) -> Session<S> {
        Session::new(Arc::clone(&self.shared), None, Gate::open())
    }

    fn start_new(&self, xid: &Xid, declared: Characteristics) -> XaResult<()> {
        let connection = self.shared.id;
        let timeout = Some(self.transaction_timeout()?).filter(|timeout| !timeout.is_zero());
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let admit = |table: &mut Table<S::Work>| {
            table.check_free(connection)?;
            match table.find(xid) {
                Ok(_) => Err(XaError::new(XaCode::DUP_ID, format!("{xid} exists already"))),
                Err(_) => Ok(()),
            }
        };
        self.shared
            .begin(Some((xid, declared)), deadline, admit, |table, id| {
                table.associate(connection, id, Association::Active);
            })
            .map(drop)
    }
}

fn wrong_flags(call: &str, flags: Flags) -> XaError {
    XaError::new(XaCode::INVAL, format!("{call} does not take {flags:?}"))
}

impl<S: Storage> XaResource for Connection<S> {
    fn info(&self) -> &ResourceInfo {
        self.shared.manager.info()
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        check_xid(xid)?;
        match flags {
            Flags::NONE => self.start_new(xid, Characteristics::default()),
            Flags::JOIN | Flags::RESUME => {
                self.monitor().when(|table| table.enter(self.shared.id, xid, flags).map(Some))
            }
            _ => Err(wrong_flags("start", flags)),
        }
    }

    fn start_with(&self, xid: &Xid, characteristics: Characteristics) -> XaResult<()> {
        check_xid(xid)?;
        self.start_new(xid, characteristics)
    }

    fn open_snapshot(&self, xid: &Xid) -> XaResult<()> {
        self.own_session().run_in(xid, S::open_snapshot)
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        match flags {
            Flags::SUCCESS | Flags::FAIL | Flags::SUSPEND => {
                self.monitor().when(|table| table.leave(self.shared.id, xid, flags))
            }
            _ => Err(wrong_flags("end", flags)),
        }
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        self.monitor().prepare(xid)
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        self.monitor().commit(xid, one_phase)
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        self.monitor().rollback(xid)
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        self.monitor().forget(xid)
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        if !Flags::FULL_SCAN.contains(flags) {
            return Err(wrong_flags("recover", flags));
        }
        // The call that opens a scan lists everything.
        let listed = if flags.contains(Flags::START_SCAN) {
            self.shared.manager.recover()?
        } else if self.scanning.load(Ordering::SeqCst) {
            self.ping().map(|()| Vec::new())?
        } else {
            return Err(XaError::new(XaCode::INVAL, "no scan is open"));
        };
        self.scanning.store(!flags.contains(Flags::END_SCAN), Ordering::SeqCst);
        Ok(listed)
    }

    fn transaction_timeout(&self) -> XaResult<Duration> {
        Ok(*self.timeout.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> XaResult<bool> {
        *self.timeout.lock().unwrap_or_else(PoisonError::into_inner) = timeout;
        Ok(true)
    }

    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        self.monitor().update(|table| table.interrupt(self.shared.id, xid));
        Ok(())
    }

    fn savepoints(&self) -> Option<&dyn Savepoints> {
        S::HAS_SAVEPOINTS.then_some(self)
    }

    fn session_activity(&self, xid: Option<&Xid>) -> Option<SessionActivity> {
        let mut table = self.monitor().lock();
        match xid {
            Some(xid) => table.find(xid).and_then(|id| table.branch(id)).ok()?.activity(),
            None => table.running_local(self.shared.id)?.activity(),
        }
    }

    fn lock_waits(&self) -> XaResult<Vec<LockWait>> {
        let waits = self.monitor().call(|storage| Ok(storage.lock_waits()));
        waits.map_err(|error| unchanged(error, XaCode::RM_ERR))
    }

    fn prepared_at(&self, xid: &Xid) -> Option<SystemTime> {
        let mut table = self.monitor().lock();
        table.find(xid).and_then(|id| table.branch(id)).ok()?.prepared_at
    }
}

impl<S: Storage> Savepoints for Connection<S> {
    fn set_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()> {
        self.own_session().run_in(xid, |storage, work| storage.set_savepoint(work, savepoint))
    }

    fn release_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()> {
        self.own_session().run_in(xid, |storage, work| storage.release_savepoint(work, savepoint))
    }

    fn rollback_to_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()> {
        self.own_session()
            .run_in(xid, |storage, work| storage.rollback_to_savepoint(work, savepoint))
    }
}

impl<S: Storage> XaConnection for Connection<S> {
    type Client = S::Client;

    fn client(&self, gate: Gate) -> S::Client {
        let branch = self.monitor().lock().connection(self.shared.id).active;
        S::client(Session::new(Arc::clone(&self.shared), branch, gate))
    }

    fn is_reusable(&self) -> bool {
        let mut table = self.monitor().lock();
        table.check_running().is_ok()
            && table.usable_connection(self.shared.id).is_ok_and(|entry| entry.branches.is_empty())
    }

    fn ping(&self) -> XaResult<()> {
        self.monitor().lock().check_running()
    }
}

impl<S: Storage> Drop for Connection<S> {
    fn drop(&mut self) {
        self.monitor().update(|table| table.disconnect(self.shared.id));
    }
}

impl<S: Storage> fmt::Debug for Connection<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let identity = self.info().identity();
        f.debug_struct("Connection").field("identity", &identity).finish_non_exhaustive()
    }
}
