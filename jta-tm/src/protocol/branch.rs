//! One branch: what each XA answer means, and which call follows.

#[cfg(test)]
mod tests;

use jta_log::{BranchState as StoredState, Decision, Heuristic};
use jta_xa::{CommitOrder, XaCode, XaError, XaResult};

/// A call to a resource that a branch is waiting for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Call {
    Prepare,
    CommitOnePhase,
    /// Commit a read-only branch in one phase. Nothing hangs on it, so its answer counts as a vote.
    CommitReadOnly,
    CommitWithMarker,
    Commit,
    Rollback,
    /// Call `recover`, to find out whether the resource still lists the branch.
    Scan,
    Forget,
}

/// The answer to a call that did not fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reply {
    Done,
    ReadOnly,
    Listed,
    Absent,
}

/// Where a branch stands. While the call on an arrow is under way, the state is `Calling`.
///
/// ```text
/// Idle ─┬─ prepare ──────────┬─► Prepared
///       │                    ├─► ReadOnly
///       │                    └─► Refused, Failed
///       └─ commit in one ────┬─► Finished
///          phase, or with    ├─► Refused, Failed, Heuristic
///          a marker          └─► Unanswered
///
/// Prepared, Pending ── commit ──┬─► Finished
///                               ├─► Pending      recovery calls again
/// Idle, Prepared,               ├─► Heuristic    an operator must look
/// Failed, Pending ── rollback ──┼── scan ─────► Pending, Finished, Vanished
///                               └── forget ───► Finished, Forgetting
///
/// Heuristic, Vanished ── an operator ─► Forgetting ── forget ─► Finished
/// ```
///
/// # Invariants
///
/// - A branch gets `commit` only after the decision is to commit, and `rollback` only after it is
///   to roll back.
/// - `ReadOnly`, `Refused` and `Finished` need no further call.
/// - `XAER_NOTA` alone never finishes a branch that may be prepared. A scan must miss it too.
/// - A heuristic outcome that differs from the decision gets `forget` only on an operator's word.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)] // A plain tag is cheaper to match than one that is packed into the payload.
pub(crate) enum BranchState {
    /// Its work has ended, and it has not been asked to vote.
    Idle,
    Calling(Call),
    Prepared,
    ReadOnly,
    /// It voted no, and has rolled back by itself.
    Refused,
    /// It did not vote yes, and must be told to roll back.
    Failed,
    /// It has followed the decision.
    Finished,
    /// It has yet to follow the decision, so recovery tells it again.
    Pending,
    /// The resource remembers a heuristic outcome, and must be told to forget it.
    Forgetting,
    /// The resource no longer lists it, although no commit of ours can have reached it.
    Vanished,
    /// The resource ended it against the decision, or cannot say how it ended.
    Heuristic(Heuristic),
    /// Its commit was itself the decision, and got no answer.
    Unanswered,
}

#[derive(Debug, Clone)]
pub(crate) struct Branch {
    pub(super) state: BranchState,
    pub(super) decision: Decision,
    pub(super) order: CommitOrder,
    /// A new connection can reach the branch.
    recoverable: bool,
    /// A prepare was sent, so the resource may list the branch.
    maybe_prepared: bool,
    /// A commit may have reached the branch, although we did not see it succeed.
    pub(super) maybe_committed: bool,
    /// The answer that explains the state.
    pub(super) fault: Option<XaError>,
}

impl Branch {
    #[inline]
    pub(super) fn new(order: CommitOrder, recoverable: bool) -> Self {
        Self {
            state: BranchState::Idle,
            decision: Decision::InDoubt,
            order,
            recoverable,
            maybe_prepared: false,
            maybe_committed: false,
            fault: None,
        }
    }

    /// A branch known only from a record or a scan. Any call may have been sent to it.
    pub(super) fn recovered(decision: Decision, order: CommitOrder, stored: StoredState) -> Self {
        let state = match stored {
            StoredState::Pending => BranchState::Pending,
            StoredState::Finished => BranchState::Finished,
            StoredState::Damaged(heuristic) => BranchState::Heuristic(heuristic),
            StoredState::Forgetting => BranchState::Forgetting,
        };
        Self {
            state,
            decision,
            maybe_prepared: true,
            maybe_committed: true,
            ..Self::new(order, true)
        }
    }

    /// Asks for the call of phase two.
    #[inline]
    pub(super) fn follow(&mut self, decision: Decision) {
        self.decision = decision;
        self.state = match decision {
            Decision::Commit => BranchState::Calling(Call::Commit),
            Decision::Rollback => BranchState::Calling(Call::Rollback),
            Decision::InDoubt => self.state,
        };
    }

    /// Recovery cannot retry a call to an unrecoverable resource, so its branch ends here.
    pub(super) fn give_up_unless_recoverable(&mut self) {
        self.state = match (self.state, self.decision) {
            _ if self.recoverable => return,
            (BranchState::Pending, Decision::Commit) => BranchState::Heuristic(Heuristic::Unknown),
            (BranchState::Pending | BranchState::Forgetting, _) => BranchState::Finished,
            (state, _) => state,
        };
    }

    /// Takes up an unfinished branch again, after a scan that did or did not list it. The caller
    /// has made sure that an absence from that scan is proof.
    pub(super) fn retry(&mut self, listed: bool) {
        self.fault = None;
        self.maybe_committed |= self.is_over();
        match (self.state, self.decision) {
            (BranchState::Forgetting, _) if !listed => self.state = BranchState::Finished,
            (BranchState::Forgetting, _) => self.state = BranchState::Calling(Call::Forget),
            (_, Decision::Commit) if !listed => self.state = self.when_absent(),
            // A branch that never prepared is not listed, but may still hold locks.
            (_, decision) => self.follow(decision),
        }
    }

    /// Takes the answer to [`Self::call`].
    #[inline(always)]
    pub(crate) fn on_answer(&mut self, answer: XaResult<Reply>) {
        let BranchState::Calling(call) = self.state else { return };
        self.maybe_prepared |= call == Call::Prepare;
        self.state = match (call, answer) {
            (Call::Prepare, Ok(Reply::ReadOnly)) | (Call::CommitReadOnly, Ok(_)) => {
                BranchState::ReadOnly
            }
            (Call::Prepare, Ok(_)) => BranchState::Prepared,
            (Call::Scan, Ok(Reply::Absent)) => self.when_absent(),
            (Call::Scan, _) => BranchState::Pending,
            (_, Ok(_)) => BranchState::Finished,
            (_, Err(error)) => self.on_error(call, error),
        };
    }

    /// In each match, the last arm is `XAER_RMFAIL` and every code that the call may not answer.
    #[cold]
    fn on_error(&mut self, call: Call, error: XaError) -> BranchState {
        let code = error.code();
        let state = match call {
            Call::Prepare | Call::CommitReadOnly => match code {
                _ if code.is_rollback() => BranchState::Refused,
                XaCode::NOTA => BranchState::Refused,
                _ => BranchState::Failed,
            },
            Call::CommitOnePhase | Call::CommitWithMarker => match code {
                _ if code.is_rollback() => BranchState::Refused,
                XaCode::RM_ERR | XaCode::NOTA => BranchState::Refused,
                XaCode::PROTO | XaCode::INVAL => BranchState::Failed,
                // Whatever else a last resource says, only its marker tells the decision.
                _ if call == Call::CommitWithMarker => BranchState::Unanswered,
                _ => self.when_heuristic(code).unwrap_or(BranchState::Unanswered),
            },
            Call::Commit => match code {
                _ if code.is_rollback() => BranchState::Heuristic(Heuristic::RolledBack),
                XaCode::NOTA | XaCode::RM_ERR | XaCode::PROTO | XaCode::INVAL => {
                    BranchState::Calling(Call::Scan)
                }
                _ => {
                    self.maybe_committed = true;
                    self.when_heuristic(code).unwrap_or(BranchState::Pending)
                }
            },
            Call::Rollback => match code {
                _ if code.is_rollback() => BranchState::Finished,
                XaCode::NOTA if self.maybe_prepared => BranchState::Calling(Call::Scan),
                XaCode::NOTA => BranchState::Finished,
                _ => self.when_heuristic(code).unwrap_or(BranchState::Pending),
            },
            Call::Forget if code == XaCode::NOTA => BranchState::Finished,
            Call::Forget => BranchState::Forgetting,
            Call::Scan => BranchState::Pending,
        };
        let harmless = call == Call::Rollback
            && !code.is_transient()
            && matches!(state, BranchState::Finished | BranchState::Calling(_));
        if matches!(state, BranchState::Heuristic(_)) || (self.fault.is_none() && !harmless) {
            self.fault = Some(error);
        }
        state
    }

    fn when_absent(&self) -> BranchState {
        match self.decision {
            Decision::Commit if !self.maybe_committed => BranchState::Vanished,
            _ => BranchState::Finished,
        }
    }

    fn when_heuristic(&self, code: XaCode) -> Option<BranchState> {
        Some(match (code, self.decision) {
            (XaCode::HEUR_COM, Decision::Commit) | (XaCode::HEUR_RB, Decision::Rollback) => {
                BranchState::Calling(Call::Forget)
            }
            (XaCode::HEUR_COM, _) => BranchState::Heuristic(Heuristic::Committed),
            (XaCode::HEUR_RB, _) => BranchState::Heuristic(Heuristic::RolledBack),
            (XaCode::HEUR_MIX, _) => BranchState::Heuristic(Heuristic::Mixed),
            (XaCode::HEUR_HAZ, _) => BranchState::Heuristic(Heuristic::Unknown),
            _ => return None,
        })
    }

    pub(crate) fn state(&self) -> BranchState {
        self.state
    }

    pub(crate) fn decision(&self) -> Decision {
        self.decision
    }

    pub(crate) fn order(&self) -> CommitOrder {
        self.order
    }

    pub(crate) fn fault(&self) -> Option<&XaError> {
        self.fault.as_ref()
    }

    /// The call that the branch is waiting for.
    #[inline]
    pub(crate) fn call(&self) -> Option<Call> {
        match self.state {
            BranchState::Calling(call) => Some(call),
            _ => None,
        }
    }

    /// Whether the branch needs nothing more.
    #[inline]
    pub(crate) fn is_over(&self) -> bool {
        matches!(self.state, BranchState::Finished | BranchState::Refused | BranchState::ReadOnly)
    }

    /// Whether a further call could finish it, with no operator's help.
    pub(crate) fn needs_recovery(&self) -> bool {
        !self.is_over() && self.heuristic().is_none()
    }

    /// What the resource did against the decision, or beyond our knowledge.
    #[inline]
    pub(crate) fn heuristic(&self) -> Option<Heuristic> {
        match self.state {
            BranchState::Heuristic(heuristic) => Some(heuristic),
            BranchState::Vanished => Some(Heuristic::Unknown),
            _ => None,
        }
    }

    /// The state as a record keeps it. A read-only branch has no place in a record.
    pub(crate) fn stored_state(&self) -> Option<StoredState> {
        Some(match self.state {
            BranchState::ReadOnly => return None,
            BranchState::Finished | BranchState::Refused => StoredState::Finished,
            BranchState::Forgetting | BranchState::Calling(Call::Forget) => StoredState::Forgetting,
            _ => self.heuristic().map_or(StoredState::Pending, StoredState::Damaged),
        })
    }
}

/// The heuristic outcome of the whole transaction, if any of its branches has one.
pub(super) fn combined_heuristic(branches: &[Branch]) -> Option<Heuristic> {
    let (mut any, mut committed, mut rolled_back, mut unknown) = (false, false, false, false);
    for branch in branches.iter().filter(|branch| branch.state != BranchState::ReadOnly) {
        any |= branch.heuristic().is_some();
        match (branch.heuristic(), branch.decision) {
            (Some(Heuristic::Mixed), _) => return Some(Heuristic::Mixed),
            (Some(Heuristic::Unknown), _) => unknown = true,
            (Some(Heuristic::Committed), _) | (None, Decision::Commit) => committed = true,
            (Some(Heuristic::RolledBack), _) | (None, _) => rolled_back = true,
        }
    }
    any.then_some(match (committed, rolled_back, unknown) {
        (true, true, _) => Heuristic::Mixed,
        (_, _, true) => Heuristic::Unknown,
        (true, ..) => Heuristic::Committed,
        _ => Heuristic::RolledBack,
    })
}
