use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use jta_xa::{Characteristics, XaCode, XaError, XaResult, Xid};

use crate::calls::Calls;
use crate::dialect::{Cause, Dialect};
use crate::savepoint::ClientSavepoints;
use crate::session::Session;
use crate::{Failure, Wire};

/// The most free sessions that a connection keeps: one for work, one to finish branches beside it.
const KEPT_SESSIONS: usize = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Active,
    Suspended,
    Ended,
    /// Its prepare or commit has been sent. If it stays here, the answer never came.
    Sent,
}

/// How much the application has done in a branch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    /// The server has no transaction for it.
    NotBegun,
    Empty,
    Statements,
}

/// A branch that is not prepared. It has a session to itself.
pub(crate) struct Branch<W> {
    pub(crate) xid: Xid,
    /// Tells it from every other branch of the connection, even with the same XID.
    pub(crate) serial: u64,
    pub(crate) session: Arc<Session<W>>,
    pub(crate) phase: Phase,
    pub(crate) declared: Characteristics,
    pub(crate) work: Work,
    /// The text of one of its statements writes or notifies.
    pub(crate) writes: bool,
    /// What its statements have called, for as long as none of them plainly writes.
    pub(crate) calls: Calls,
    /// Its last statement lost to other work, and the server or a savepoint let the branch go on. If
    /// the application gives up now, running it again may succeed.
    pub(crate) conflict: Option<XaError>,
    /// The application read the end of its last statement out of our sight.
    pub(crate) unseen: bool,
    /// The error that the application says it got during a loan.
    pub(crate) reported: Option<XaError>,
    /// Why it can only roll back.
    pub(crate) rollback_only: Option<XaError>,
    /// The error that has aborted it, which a return to a savepoint would mend.
    pub(crate) aborted: Option<XaError>,
    pub(crate) savepoints: ClientSavepoints,
}

impl<W: Wire> Branch<W> {
    /// Learns from an error in one of the application's statements. `stale` says that it came of a
    /// statement that was prepared too long ago.
    pub(crate) fn note(&mut self, failure: &Failure, stale: bool) {
        let dialect = W::SERVER.dialect();
        let cause = dialect.cause(failure);
        let error = || match stale {
            true => XaError::new(XaCode::RB_TRANSIENT, failure.clone()),
            false => rollback_error(dialect, failure),
        };
        if failure.is_lost() || !dialect.errors_abort() && matches!(cause, Cause::RolledBack(_)) {
            self.rollback_only.get_or_insert_with(error);
        } else if dialect.errors_abort() {
            self.aborted.get_or_insert_with(error);
            self.conflict = None;
        } else {
            self.conflict = (stale || cause == Cause::Conflict).then(error);
        }
    }

    /// Makes sure that no further statement or vote is sent. An earlier cause stands.
    pub(crate) fn mark_rollback_only(&mut self, code: XaCode, reason: &'static str) {
        self.rollback_only =
            Some(self.rollback_cause().unwrap_or_else(|| XaError::new(code, reason)));
    }

    /// Why the branch cannot commit as it is.
    pub(crate) fn rollback_cause(&self) -> Option<XaError> {
        let lost =
            || self.session.stop.reason().map(|why| rollback_error(W::SERVER.dialect(), why));
        self.rollback_only.clone().or_else(|| self.aborted.clone()).or_else(lost)
    }
}

/// The `XA_RB*` answer for a branch that rolls back because of `failure`.
pub(crate) fn rollback_error(dialect: &dyn Dialect, failure: &Failure) -> XaError {
    let code = match dialect.cause(failure) {
        _ if failure.is_lost() => XaCode::RB_COMM_FAIL,
        Cause::RolledBack(code) => code,
        Cause::Conflict => XaCode::RB_TRANSIENT,
        Cause::Constraint => XaCode::RB_INTEGRITY,
        Cause::Ended => {
            return XaError::new(XaCode::RB_PROTO, "the application rolled the branch back itself");
        }
        _ => XaCode::RB_ROLLBACK,
    };
    XaError::new(code, failure.clone())
}

/// The state of local work, as the server has told it, or else the text of its statements.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Local {
    AutoCommit,
    Open,
    /// A transaction is open, whose guard was dropped where it could not wait for a rollback.
    Abandoned,
    /// Auto-commit may be off, so any statement may have opened a transaction.
    Manual,
}

/// What a connection holds. Its lock is never held across I/O.
pub(crate) struct Table<W> {
    /// Sessions without a branch. Local work and the next branch use the first.
    pub(crate) free: Vec<Arc<Session<W>>>,
    pub(crate) branches: Vec<Branch<W>>,
    /// Branches that the application ended itself, until they are forgotten.
    pub(crate) heuristic: Vec<Xid>,
    pub(crate) local: Local,
    /// A statement may have changed `local` in a way that its text does not show.
    pub(crate) unverified: bool,
    /// That statement ran on the raw connection.
    pub(crate) lent: bool,
    /// Set while a `LocalTransaction` or its async twin lives. The error says why the server has
    /// rolled it back.
    pub(crate) local_transaction: Option<XaResult<()>>,
    /// What that transaction was begun with, as far as is known.
    pub(crate) local_declared: Characteristics,
    /// The oldest savepoint in that transaction whose guard was dropped.
    pub(crate) abandoned_savepoint: Option<u64>,
    pub(crate) interrupted: bool,
    pub(crate) next_serial: u64,
    pub(crate) scanning: bool,
    pub(crate) prepared_at: HashMap<Xid, SystemTime>,
    pub(crate) has_markers: bool,
    /// The session that holds the markers back. It is not among the free ones.
    pub(crate) holding: Option<Arc<Session<W>>>,
    /// When a pool stops waiting for a call outside a branch.
    pub(crate) deadline: Option<Instant>,
}

impl<W: Wire> Table<W> {
    pub(crate) fn new(session: Arc<Session<W>>) -> Self {
        Self {
            free: vec![session],
            branches: Vec::new(),
            heuristic: Vec::new(),
            local: Local::AutoCommit,
            unverified: false,
            lent: false,
            local_transaction: None,
            local_declared: Characteristics::default(),
            abandoned_savepoint: None,
            interrupted: false,
            next_serial: 1,
            scanning: false,
            prepared_at: HashMap::new(),
            has_markers: false,
            holding: None,
            deadline: None,
        }
    }

    /// Whether the first free session is certainly outside a transaction, and stays so.
    pub(crate) fn is_in_auto_commit(&self) -> bool {
        self.local == Local::AutoCommit && !self.unverified
    }

    /// Learns from an error outside a branch. After a deadlock MySQL is back in auto-commit.
    pub(crate) fn note_local(&mut self, failure: &Failure) {
        let dialect = W::SERVER.dialect();
        if let (Some(state), Local::Open) = (&mut self.local_transaction, self.local)
            && !dialect.errors_abort()
            && matches!(dialect.cause(failure), Cause::RolledBack(_))
        {
            *state = Err(rollback_error(dialect, failure));
        }
    }

    /// Remembers that the application has ended a branch itself.
    pub(crate) fn note_heuristic(&mut self, xid: &Xid) {
        if !self.heuristic.contains(xid) {
            self.heuristic.push(xid.clone());
        }
    }

    pub(crate) fn find(&mut self, xid: &Xid) -> Option<&mut Branch<W>> {
        self.branches.iter_mut().find(|branch| branch.xid == *xid)
    }

    pub(crate) fn numbered(&mut self, serial: u64) -> Option<&mut Branch<W>> {
        self.branches.iter_mut().find(|branch| branch.serial == serial)
    }

    pub(crate) fn active(&self) -> Option<&Branch<W>> {
        self.branches.iter().find(|branch| branch.phase == Phase::Active)
    }

    /// Checks that the connection may take up work that belongs to no active branch.
    pub(crate) fn check_unassociated(&self) -> XaResult<()> {
        if self.interrupted {
            return Err(XaError::new(XaCode::RM_FAIL, "a timeout has closed the connection"));
        }
        if let Some(branch) = self.active() {
            let text = format!("the connection is associated with branch {}", branch.xid);
            return Err(XaError::new(XaCode::PROTO, text));
        }
        self.check_intact()
    }

    /// Checks that no branch has lost its session. If one has, another session must not take its
    /// place, where the rest of the branch's work would commit by itself.
    pub(crate) fn check_intact(&self) -> XaResult<()> {
        let lost = self.branches.iter().find_map(|branch| branch.session.stop.reason());
        lost.map_or(Ok(()), |reason| Err(reason.clone().into()))
    }

    /// Removes a branch and frees its session. A closed session stays, so that later calls fail.
    pub(crate) fn remove(&mut self, serial: u64) -> Option<Phase> {
        let index = self.branches.iter().position(|branch| branch.serial == serial)?;
        let branch = self.branches.swap_remove(index);
        if self.free.len() < KEPT_SESSIONS {
            self.free.push(branch.session);
        }
        Some(branch.phase)
    }
}
