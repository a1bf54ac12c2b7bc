use std::thread::ThreadId;
use std::time::{Instant, SystemTime};

use jta_xa::{LockOwner, SessionActivity, XaCode, XaError, Xid};

use crate::{Outcome, StopSignal};

/// Where a branch stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BranchState {
    /// A connection is associated with it.
    Active,
    /// No connection is associated with it, and at least one has suspended its association.
    Suspended,
    /// Every association has ended, and it is not prepared yet.
    Idle,
    /// It can only roll back, for the reason that the code gives.
    RollbackOnly(XaCode),
    /// It waits for the transaction manager's decision.
    Prepared,
    /// An operator ended it, and it has not been forgotten.
    Heuristic(Outcome),
}

/// Never used twice, unlike an XID.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct BranchId(pub(crate) u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ConnectionId(pub(crate) u64);

#[derive(Debug)]
pub(crate) enum Phase {
    Open,
    /// Its work is released, or will be when the statement that has it returns.
    RollbackOnly(XaError),
    /// The storage is preparing it, or committing it in one phase.
    Voting,
    Prepared,
    Heuristic(Outcome),
}

/// The three states of the association table in JTA 3.4.4.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Association {
    Ended,
    Active,
    Suspended,
}

/// Who has the branch's work while the table's lock is not held.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    Statement(ConnectionId),
    Completion,
}

/// A branch or, without an XID, a local transaction.
pub(crate) struct Branch<W> {
    pub(crate) xid: Option<Xid>,
    pub(crate) phase: Phase,
    pub(crate) work: Option<W>,
    pub(crate) holder: Option<Holder>,
    /// When its work was last checked out.
    pub(crate) held_since: Instant,
    /// The thread that did so.
    pub(crate) held_by: Option<ThreadId>,
    pub(crate) lock_owner: Option<LockOwner>,
    pub(crate) stop: StopSignal,
    /// The live connections that have worked for it, until it is prepared.
    pub(crate) members: Vec<(ConnectionId, Association)>,
    pub(crate) deadline: Option<Instant>,
    pub(crate) prepared_at: Option<SystemTime>,
}

impl<W> Branch<W> {
    pub(crate) fn new(xid: Option<Xid>, phase: Phase, work: Option<W>) -> Self {
        Self {
            xid,
            phase,
            work,
            holder: None,
            held_since: Instant::now(),
            held_by: None,
            lock_owner: None,
            stop: StopSignal::default(),
            members: Vec::new(),
            deadline: None,
            prepared_at: None,
        }
    }

    pub(crate) fn association(&self, connection: ConnectionId) -> Option<Association> {
        self.members.iter().find(|(member, _)| *member == connection).map(|(_, state)| *state)
    }

    pub(crate) fn has(&self, association: Association) -> bool {
        self.members.iter().any(|(_, state)| *state == association)
    }

    pub(crate) fn rollback_cause(&self) -> Option<XaError> {
        match &self.phase {
            Phase::RollbackOnly(cause) => Some(cause.clone()),
            _ => None,
        }
    }

    pub(crate) fn activity(&self) -> Option<SessionActivity> {
        let running_for = self.holder.map(|_| self.held_since.elapsed());
        Some(SessionActivity::new(self.lock_owner.clone()?, running_for))
    }

    pub(crate) fn is_recoverable(&self) -> bool {
        matches!(self.phase, Phase::Prepared | Phase::Heuristic(_))
    }

    pub(crate) fn state(&self) -> BranchState {
        match &self.phase {
            Phase::Open if self.has(Association::Active) => BranchState::Active,
            Phase::Open if self.has(Association::Suspended) => BranchState::Suspended,
            Phase::Open | Phase::Voting => BranchState::Idle,
            Phase::RollbackOnly(cause) => BranchState::RollbackOnly(cause.code()),
            Phase::Prepared => BranchState::Prepared,
            Phase::Heuristic(outcome) => BranchState::Heuristic(*outcome),
        }
    }
}
