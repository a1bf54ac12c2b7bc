//! A manager as a resource of another: `start` imports, and the rest goes to the terminator.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use jta_api::{Cause, Error, ErrorKind, Result, Transaction};
use jta_xa::{
    Characteristics, Flags, Gate, ResourceInfo, Vote, XaCode, XaConnection, XaDataSource, XaError,
    XaResource, XaResult, XaTerminator, Xid,
};

use super::answers::{rolled_back, unknown};
use super::terminator::Terminator;
use crate::api::ending::Participation;
use crate::api::manager::Manager;
use crate::platform::Mutex;
use crate::transaction::{Import, Tx};

/// A [manager](Manager::subordinate) as a data source. Each branch on it is one of that manager's
/// transactions, with its own resources and its own log.
///
/// ```
/// use jta_tm::{Error, Manager, MemoryLog, Status, TransactionManager, UserTransaction};
/// use jta_xa::{Gate, XaConnection, XaDataSource};
/// use std::sync::Arc;
///
/// let (head, branch) = (Manager::with_log(MemoryLog::new())?, Manager::with_log(MemoryLog::new())?);
/// head.register("branch", Arc::new(branch.subordinate()))?;
///
/// // A pool over `branch.subordinate()` does the next three lines by itself.
/// let guard = head.guard()?;
/// let connection = Arc::new(branch.subordinate().connect()?);
/// guard.enlist_resource("branch", connection.clone())?;
/// let status = connection.client(Gate::open()).run(|| Ok::<_, Error>(branch.status()))?;
/// assert_eq!(status, Status::Active);
/// guard.commit()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct SubordinateSource {
    manager: Manager,
    /// The name of its superior.
    name: Option<Arc<str>>,
}

impl SubordinateSource {
    pub(super) fn new(manager: Manager, name: Option<Arc<str>>) -> Self {
        Self { manager, name }
    }
}

impl XaDataSource for SubordinateSource {
    type Connection = SubordinateConnection;

    fn connect(&self) -> XaResult<SubordinateConnection> {
        let terminator = Terminator::new(self.manager.clone(), self.name.clone());
        terminator.check()?;
        let info = ResourceInfo::new(format!("jta:{}", self.manager.log_id())).with_joinable(true);
        Ok(SubordinateConnection { terminator, info, session: Arc::default() })
    }
}

#[derive(Clone)]
struct Branch {
    xid: Xid,
    transaction: Arc<Tx>,
}

#[derive(Default)]
struct Session {
    active: Option<Branch>,
    suspended: Vec<Branch>,
    /// Branches that it has ended, and that may still be in flight.
    ended: Vec<Branch>,
    timeout: Duration,
    interrupted: bool,
}

/// A connection of a [`SubordinateSource`].
pub struct SubordinateConnection {
    terminator: Terminator,
    info: ResourceInfo,
    session: Arc<Mutex<Session>>,
}

fn take(branches: &mut Vec<Branch>, xid: &Xid) -> Option<Branch> {
    branches.iter().position(|branch| branch.xid == *xid).map(|at| branches.swap_remove(at))
}

impl SubordinateConnection {
    fn manager(&self) -> &Manager {
        &self.terminator.manager
    }

    fn count<R>(&self, branch: &Branch, visit: impl FnOnce(&mut Import<Tx>) -> R) -> Option<R> {
        self.manager().coordinator().imports.with(
            &self.terminator.superior(&branch.xid),
            &branch.transaction,
            visit,
        )
    }

    /// The table's lock decides between this and a completion: exactly one of them is refused.
    fn associate(&self, session: &mut Session, branch: &Branch) -> XaResult<()> {
        let newcomer = !session.ended.iter().any(|ended| ended.xid == branch.xid);
        let admitted = self.count(branch, |import| {
            if !import.closed {
                import.associations += 1;
                import.connections += usize::from(newcomer);
            }
            !import.closed
        });
        if admitted != Some(true) {
            check_active(&branch.transaction)?;
            return Err(XaError::new(XaCode::PROTO, "the branch is being completed"));
        }
        take(&mut session.ended, &branch.xid);
        Ok(())
    }

    fn dissociate(&self, session: &mut Session, branch: Branch) {
        self.count(&branch, |import| import.associations -= 1);
        session.ended.push(branch);
    }

    /// The error for a branch that this connection is not associated with.
    fn not_mine(&self, xid: &Xid) -> XaError {
        let (coordinator, superior) = (self.manager().coordinator(), self.terminator.superior(xid));
        if coordinator.imports.get(&superior).is_none()
            && coordinator.recovery.imported_as(&superior).is_none()
        {
            return unknown(xid);
        }
        XaError::new(XaCode::PROTO, "the connection is not associated with that branch in that way")
    }

    fn open(&self, xid: &Xid, timeout: Duration, declared: Characteristics) -> XaResult<Arc<Tx>> {
        self.manager().import_own(&self.terminator.superior(xid), timeout, declared).map_err(
            |error| match error.kind() {
                ErrorKind::IllegalState => XaError::new(XaCode::DUP_ID, error),
                _ => XaError::new(XaCode::RM_ERR, error),
            },
        )
    }

    fn join(&self, xid: &Xid) -> XaResult<Arc<Tx>> {
        let transaction = self
            .manager()
            .coordinator()
            .imports
            .get(&self.terminator.superior(xid))
            .ok_or_else(|| self.not_mine(xid))?;
        check_active(&transaction)?;
        Ok(transaction)
    }
}

fn check_active(transaction: &Tx) -> XaResult<()> {
    transaction.check_takes_work().map_err(|error| match error.kind() {
        ErrorKind::Rollback => rolled_back(error),
        _ => XaError::new(XaCode::PROTO, error),
    })
}

fn check_call(xid: &Xid, flags: Flags, allowed: [Flags; 3]) -> XaResult<()> {
    if xid.is_null() || !allowed.contains(&flags) {
        return Err(XaError::new(
            XaCode::INVAL,
            format!("cannot do that for {xid} with {flags:?}"),
        ));
    }
    Ok(())
}

impl SubordinateConnection {
    fn start_branch(&self, xid: &Xid, flags: Flags, declared: Characteristics) -> XaResult<()> {
        self.terminator.check()?;
        check_call(xid, flags, [Flags::NONE, Flags::JOIN, Flags::RESUME])?;
        let mut session = self.session.lock();
        session.ended.retain(|branch| branch.transaction.status().is_open());
        let suspended = session.suspended.iter().any(|branch| branch.xid == *xid);
        if session.active.is_some() || (suspended && flags == Flags::JOIN) {
            return Err(XaError::new(XaCode::PROTO, "the connection is associated already"));
        }
        let branch = if flags == Flags::RESUME {
            let branch = take(&mut session.suspended, xid).ok_or_else(|| self.not_mine(xid))?;
            check_active(&branch.transaction)
                .inspect_err(|_| self.dissociate(&mut session, branch.clone()))?;
            branch
        } else {
            let transaction = if flags == Flags::JOIN {
                self.join(xid)?
            } else {
                self.open(xid, session.timeout, declared)?
            };
            let branch = Branch { xid: xid.clone(), transaction };
            self.associate(&mut session, &branch)?;
            branch
        };
        session.active = Some(branch);
        Ok(())
    }
}

impl XaResource for SubordinateConnection {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.start_branch(xid, flags, Characteristics::default())
    }

    fn start_with(&self, xid: &Xid, characteristics: Characteristics) -> XaResult<()> {
        self.start_branch(xid, Flags::NONE, characteristics)
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        check_call(xid, flags, [Flags::SUCCESS, Flags::FAIL, Flags::SUSPEND])?;
        let mut session = self.session.lock();
        let mut branch = session.active.take_if(|branch| branch.xid == *xid);
        if branch.is_none() && flags != Flags::SUSPEND {
            branch = take(&mut session.suspended, xid);
        }
        let branch = branch.ok_or_else(|| self.not_mine(xid))?;
        let transaction = &branch.transaction;
        let health = check_active(transaction);
        if flags == Flags::SUSPEND && health.is_ok() {
            session.suspended.push(branch);
            return Ok(());
        }
        if flags == Flags::FAIL {
            transaction
                .mark(transaction.reason(Cause::Application, "its superior ended it as failed"));
        }
        self.dissociate(&mut session, branch);
        health
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        self.terminator.prepare(xid)
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        self.terminator.commit(xid, one_phase)
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        self.terminator.rollback(xid)
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        self.terminator.forget(xid)
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        self.terminator.recover(flags)
    }

    fn transaction_timeout(&self) -> XaResult<Duration> {
        let timeout = self.session.lock().timeout;
        Ok(if timeout.is_zero() {
            self.manager().coordinator().io.config.default_timeout
        } else {
            timeout
        })
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> XaResult<bool> {
        self.session.lock().timeout = timeout;
        Ok(true)
    }

    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        let mut session = self.session.lock();
        let mut branches = session.active.iter().chain(&session.suspended).chain(&session.ended);
        if let Some(Branch { transaction, .. }) =
            branches.find(|branch| branch.xid == *xid).cloned()
        {
            let reason = transaction.reason(Cause::Timeout, "its superior stopped it");
            session.interrupted |= transaction.abort(reason);
        }
        Ok(())
    }
}

impl XaConnection for SubordinateConnection {
    type Client = SubordinateClient;

    fn client(&self, gate: Gate) -> SubordinateClient {
        let transaction = self.session.lock().active.as_ref().map(|b| b.transaction.clone());
        SubordinateClient {
            manager: self.manager().clone(),
            session: self.session.clone(),
            transaction,
            gate,
        }
    }

    fn is_reusable(&self) -> bool {
        let session = self.session.lock();
        session.active.is_none()
            && session.suspended.is_empty()
            && !session.interrupted
            && !session.ended.iter().any(|branch| branch.transaction.status().is_open())
    }

    fn ping(&self) -> XaResult<()> {
        self.terminator.check()
    }
}

impl Drop for SubordinateConnection {
    /// Work that was cut off in the middle must not commit, nor work that nobody holds any more.
    fn drop(&mut self) {
        let session = std::mem::take(&mut *self.session.lock());
        let cut_off =
            session.active.into_iter().chain(session.suspended).map(|branch| (branch, true));
        for (branch, associated) in
            cut_off.chain(session.ended.into_iter().map(|branch| (branch, false)))
        {
            let transaction = &branch.transaction;
            let abandon = || {
                if transaction.status().is_open() {
                    transaction.abort(
                        transaction.reason(Cause::Application, "its connection was dropped"),
                    );
                }
            };
            if associated {
                abandon();
            }
            let last = self.count(&branch, |import| {
                import.associations -= usize::from(associated);
                import.connections -= 1;
                import.connections == 0
            });
            if last == Some(true) {
                abandon();
            }
        }
    }
}

impl fmt::Debug for SubordinateConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SubordinateConnection")
            .field("manager", self.manager())
            .finish_non_exhaustive()
    }
}

/// Runs work in the subordinate manager's part of the transaction.
pub struct SubordinateClient {
    manager: Manager,
    session: Arc<Mutex<Session>>,
    transaction: Option<Arc<Tx>>,
    gate: Gate,
}

impl SubordinateClient {
    /// Runs `work` with the imported transaction as the thread's own in the subordinate manager, so
    /// that its pools enlist there. `Err` or a panic marks it for rollback. A client that was made
    /// outside a branch runs `work` with no transaction.
    ///
    /// # Errors
    /// The work's own. Without running it: `TransactionRolledBack` if the transaction can only roll
    /// back, and `IllegalState` if the connection has left the client's branch.
    pub fn run<T, E: From<Error>>(&self, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let refused =
            |why: &str| Error::new(ErrorKind::IllegalState, format!("cannot run the work: {why}"));
        self.gate.check().map_err(|error| refused("its gate is shut").with_source(error))?;
        if let Some(transaction) = &self.transaction {
            transaction.check_joinable()?;
        }
        {
            let session = self.session.lock();
            let active = session.active.as_ref().map(|branch| Arc::as_ptr(&branch.transaction));
            if session.interrupted || active != self.transaction.as_ref().map(Arc::as_ptr) {
                return Err(
                    refused("the connection is no longer where this client was made").into()
                );
            }
        }
        let context = self.manager.coordinator().context();
        let mut frame = context.with(|frame| frame.beneath(self.transaction.clone()));
        let participation = Participation(self.transaction.clone(), 0);
        participation.close(context.enter(&mut frame, work)).map_err(|failure| failure.error)
    }
}

impl fmt::Debug for SubordinateClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SubordinateClient")
            .field("transaction", &self.transaction)
            .finish_non_exhaustive()
    }
}
