//! One completion. Answers go in through the `on_` methods, and each returns the next [`Step`].
//!
//! A two-phase commit reads from top to bottom: `start`, `tally_votes`, `on_confirmation`,
//! `on_write`, `phase_two`, `remainder`.

#[cfg(test)]
mod tests;

use jta_api::Status;
use jta_log::{Decision, Heuristic};
use jta_xa::CommitOrder;
use smallvec::SmallVec;

use super::branch::{Branch, BranchState, Call, combined_heuristic};

/// What the caller asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    Commit,
    Rollback,
    /// Vote, for a superior.
    Prepare,
}

/// What the machine wants done next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)] // A plain tag is cheaper to match than one that is packed into the payload.
pub(crate) enum Step {
    /// Make the call that each branch waits for, and then call [`Machine::on_replies`].
    Call,
    /// Tell [`Machine::on_confirmation`] whether the transaction may still commit. After a yes,
    /// nothing may time it out or mark it for rollback.
    Confirm,
    /// Force this to the log, and then call [`Machine::on_write`].
    Write(Write),
    Done(Outcome),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Write {
    /// That the last resource may hold markers.
    MarkerSite,
    /// That we vote yes to a superior.
    Vote,
    /// The same on a shared log, where any instance may act on the vote as soon as it is stored.
    SharedVote,
    /// The decision, before any branch hears of it.
    Decision,
    /// The decision, after the only prepared branch has failed to take it.
    LateDecision,
    /// The branches' heuristic outcomes.
    Heuristic,
}

/// Whether a write reached the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Written {
    Yes,
    No,
    /// No, because another instance has taken the transaction over.
    Fenced,
    Unknown,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)] // A plain tag is cheaper to match than one that is packed into the payload.
pub(crate) enum Outcome {
    Committed,
    RolledBack,
    Heuristic(Heuristic),
    /// The decision itself is not known. Prepared branches stay so until recovery has found it.
    Undecided,
    /// The vote for a superior is yes. [`Machine::on_superior_decision`] goes on from here.
    Prepared,
    /// The vote for a superior is read-only.
    ReadOnly,
}

impl Outcome {
    #[inline]
    pub(crate) fn status(self) -> Status {
        match self {
            Self::Committed | Self::ReadOnly | Self::Heuristic(Heuristic::Committed) => {
                Status::Committed
            }
            Self::RolledBack | Self::Heuristic(Heuristic::RolledBack) => Status::RolledBack,
            Self::Heuristic(_) | Self::Undecided => Status::Unknown,
            Self::Prepared => Status::Prepared,
        }
    }
}

/// What a completion leaves for recovery.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Remainder {
    Nothing,
    /// Every branch is finished. The record and the marker can go, where there is one.
    Retire {
        record: bool,
        marker: bool,
    },
    /// Some branches are not finished, so recovery must keep the transaction.
    Keep {
        /// The log may hold a record.
        record: bool,
        /// The last resource holds a marker.
        marker: bool,
        /// A heuristic outcome has yet to reach the log.
        unrecorded: bool,
    },
    /// The branches stay prepared until the superior decides.
    AwaitSuperior,
    /// Only the log can tell whether it took the decision.
    AskLog,
    /// Only the last resource can tell whether it committed its marker.
    AskLastResource,
}

#[derive(Debug)]
pub(crate) struct Machine {
    branches: SmallVec<[Branch; 1]>,
    intent: Intent,
    /// In doubt until the votes are in, and for a subordinate until its superior has decided.
    decision: Decision,
    last_resource: Option<u32>,
    /// The branch whose commit is the decision. It is cleared if other steps follow that commit.
    decider: Option<u32>,
    /// The log holds a record of this transaction.
    logged: bool,
    /// How the last write that failed ended.
    failed_write: Option<Written>,
    /// The last resource holds its marker.
    marked: bool,
    /// A superior has our yes vote.
    voted: bool,
    /// How a yes vote is written.
    vote: Write,
}

impl Machine {
    #[inline]
    pub(crate) fn new(intent: Intent) -> Self {
        Self {
            branches: SmallVec::new(),
            intent,
            decision: Decision::InDoubt,
            last_resource: None,
            decider: None,
            logged: false,
            failed_write: None,
            marked: false,
            voted: false,
            vote: Write::Vote,
        }
    }

    /// Adds a branch. No new connection can reach one that is not `recoverable`.
    #[inline]
    pub(crate) fn add(&mut self, order: CommitOrder, last_resource: bool, recoverable: bool) {
        if last_resource {
            self.last_resource = Some(self.branches.len() as u32);
        }
        self.branches.push(Branch::new(order, recoverable || last_resource));
    }

    /// The transaction was marked for rollback, or an `end` failed, before [`start`](Self::start).
    pub(crate) fn on_rollback_only(&mut self) {
        self.intent = Intent::Rollback;
    }

    /// Its vote, if it has one, goes to a log that other instances act on.
    pub(crate) fn share_vote(&mut self) {
        self.vote = Write::SharedVote;
    }

    /// Begins phase one, once every association has ended.
    #[inline]
    pub(crate) fn start(&mut self) -> Step {
        match self.intent {
            Intent::Rollback => self.roll_back(),
            Intent::Commit if self.branches.len() <= 1 => Step::Confirm,
            Intent::Commit | Intent::Prepare => {
                for (index, branch) in self.branches.iter_mut().enumerate() {
                    if Some(index as u32) != self.last_resource {
                        branch.state = BranchState::Calling(Call::Prepare);
                    }
                }
                Step::Call
            }
        }
    }

    /// In place of [`start`](Self::start), for a transaction whose branches cannot have written.
    /// They commit rather than roll back, so that their reads count for serializability.
    #[cold]
    pub(crate) fn start_read_only(&mut self) -> Step {
        if self.intent == Intent::Rollback {
            return self.roll_back();
        }
        for branch in &mut self.branches {
            branch.state = BranchState::Calling(Call::CommitReadOnly);
        }
        Step::Call
    }

    /// Every branch has the answer to its call.
    #[inline]
    pub(crate) fn on_replies(&mut self) -> Step {
        match self.decider {
            Some(index) => self.on_decider_reply(index),
            None if self.branches.iter().any(|branch| branch.call().is_some()) => Step::Call,
            None if self.decision == Decision::InDoubt => self.tally_votes(),
            None => self.phase_two(),
        }
    }

    fn tally_votes(&mut self) -> Step {
        if self.any(BranchState::Refused) || self.any(BranchState::Failed) {
            return self.roll_back();
        }
        Step::Confirm
    }

    /// Decides, and chooses what makes the decision durable.
    #[inline]
    pub(crate) fn on_confirmation(&mut self, may_commit: bool) -> Step {
        if !may_commit {
            return self.roll_back();
        }
        let (mut prepared, mut idle) = (0, None);
        for (index, branch) in self.branches.iter().enumerate() {
            match branch.state {
                BranchState::Prepared => prepared += 1,
                BranchState::Idle => idle = Some(index as u32),
                _ => {}
            }
        }
        if self.intent == Intent::Prepare {
            return if prepared == 0 {
                Step::Done(Outcome::ReadOnly)
            } else {
                Step::Write(self.vote)
            };
        }
        self.decision = Decision::Commit;
        match (idle, prepared) {
            (Some(index), 0) => self.let_decide(index, Call::CommitOnePhase),
            (Some(_), _) => Step::Write(Write::MarkerSite),
            // One prepared branch has no other to disagree with, so its own commit is the record.
            (None, 0 | 1) => self.phase_two(),
            (None, _) => Step::Write(Write::Decision),
        }
    }

    /// The superior's decision is forced first, so that a restart never shows it the vote again.
    /// `InDoubt` ends the completion with no decision, and leaves the wait to recovery.
    pub(crate) fn on_superior_decision(&mut self, decision: Decision) -> Step {
        self.decision = decision;
        match decision {
            Decision::InDoubt => Step::Done(Outcome::Undecided),
            Decision::Commit | Decision::Rollback => Step::Write(Write::Decision),
        }
    }

    pub(crate) fn on_write(&mut self, write: Write, written: Written) -> Step {
        match written {
            Written::Yes => self.logged |= write != Write::MarkerSite,
            failed => self.failed_write = Some(failed),
        }
        match (write, written) {
            (Write::MarkerSite, Written::Yes) => match self.last_resource {
                Some(index) => self.let_decide(index, Call::CommitWithMarker),
                None => self.roll_back(),
            },
            (Write::Vote | Write::SharedVote, Written::Yes) => {
                self.voted = true;
                Step::Done(Outcome::Prepared)
            }
            // If it was stored, its branches must stay prepared until the log has a decision.
            (Write::SharedVote, Written::Unknown) => Step::Done(Outcome::Undecided),
            // None of these decides anything, even if it was stored.
            (Write::MarkerSite | Write::Vote | Write::SharedVote, _) => self.roll_back(),

            (Write::Decision, Written::Yes) if self.decision == Decision::Commit => {
                self.phase_two()
            }
            (Write::Decision, Written::Yes) => self.roll_back(),
            (Write::Decision, Written::No | Written::Fenced) if !self.voted => self.roll_back(),
            (Write::Decision, _) => Step::Done(Outcome::Undecided),

            (Write::LateDecision, Written::Yes) => self.conclude(),
            (Write::LateDecision, _) if self.any(BranchState::Pending) => {
                Step::Done(Outcome::Undecided)
            }
            (Write::LateDecision, _) => self.conclude(),

            (Write::Heuristic, Written::Fenced) if self.logged || self.marked => {
                // The instance that took over has sent these branches the same decision.
                for branch in &mut self.branches {
                    if branch.state == BranchState::Vanished {
                        branch.state = BranchState::Finished;
                    }
                }
                self.conclude()
            }
            (Write::Heuristic, _) => self.conclude(),
        }
    }

    /// Makes the commit of one unprepared branch the decision.
    #[inline]
    fn let_decide(&mut self, index: u32, call: Call) -> Step {
        self.decider = Some(index);
        let branch = &mut self.branches[index as usize];
        (branch.decision, branch.state) = (Decision::Commit, BranchState::Calling(call));
        Step::Call
    }

    #[inline]
    fn on_decider_reply(&mut self, index: u32) -> Step {
        match self.branches[index as usize].state {
            BranchState::Finished if self.branches.len() == 1 => Step::Done(Outcome::Committed),
            BranchState::Calling(_) => Step::Call,
            BranchState::Unanswered => Step::Done(Outcome::Undecided),
            BranchState::Refused | BranchState::Failed => self.roll_back(),
            _ => {
                self.decider = None;
                self.marked = self.any(BranchState::Prepared);
                self.phase_two()
            }
        }
    }

    fn roll_back(&mut self) -> Step {
        use BranchState::{Failed, Idle, Prepared};
        (self.decision, self.decider) = (Decision::Rollback, None);
        for branch in &mut self.branches {
            branch.decision = Decision::Rollback;
            if matches!(branch.state, Idle | Prepared | Failed) {
                branch.follow(Decision::Rollback);
            }
        }
        self.on_replies()
    }

    /// Commits the prepared branches, one commit order after another. When no call is left to make,
    /// it forces whatever the log must still learn.
    fn phase_two(&mut self) -> Step {
        self.branches.iter_mut().for_each(Branch::give_up_unless_recoverable);
        let prepared = self.branches.iter().filter(|branch| branch.state == BranchState::Prepared);
        if let Some(order) = prepared.map(|branch| branch.order).min() {
            // A later order must wait for a pending branch, so recovery commits that order too.
            let held_back = self.any(BranchState::Pending);
            for branch in self.branches.iter_mut().filter(|b| b.state == BranchState::Prepared) {
                branch.decision = Decision::Commit;
                if held_back {
                    branch.state = BranchState::Pending;
                } else if branch.order == order {
                    branch.follow(Decision::Commit);
                }
            }
            return if held_back { self.phase_two() } else { Step::Call };
        }
        if self.has_heuristic() {
            return Step::Write(Write::Heuristic);
        }
        let durable = self.decision == Decision::Rollback || self.logged || self.marked;
        if !durable && !self.is_finished() {
            return Step::Write(Write::LateDecision);
        }
        self.conclude()
    }

    fn conclude(&self) -> Step {
        Step::Done(match (combined_heuristic(&self.branches), self.decision) {
            (Some(heuristic), _) => Outcome::Heuristic(heuristic),
            (None, Decision::Commit) => Outcome::Committed,
            (None, Decision::Rollback) => Outcome::RolledBack,
            (None, Decision::InDoubt) => Outcome::Undecided,
        })
    }

    /// What recovery must do once the machine is done with `outcome`.
    #[inline]
    pub(crate) fn remainder(&self, outcome: Outcome) -> Remainder {
        let maybe_logged = self.failed_write == Some(Written::Unknown);
        let (record, marker) = (self.logged || maybe_logged, self.marked);
        match outcome {
            // The only branch has committed in one phase.
            Outcome::Committed if self.decider.is_some() => Remainder::Nothing,
            Outcome::Prepared => Remainder::AwaitSuperior,
            // Recovery has had it since the vote, and the superior will ask again.
            Outcome::Undecided if self.voted => Remainder::Nothing,
            Outcome::Undecided if maybe_logged => Remainder::AskLog,
            Outcome::Undecided if self.decider.is_some() && self.any(BranchState::Prepared) => {
                Remainder::AskLastResource
            }
            // With no record and no marker, presumed abort rolls back whatever a scan finds.
            Outcome::Undecided => Remainder::Nothing,
            _ if !self.is_finished() => {
                let unrecorded = self.has_heuristic() && self.failed_write.is_some();
                Remainder::Keep { record, marker, unrecorded }
            }
            _ if !record && !marker => Remainder::Nothing,
            // After a fenced write the record is the survivor's, and may tell of a heuristic
            // outcome. Whoever answers for it next must read it, even if that is this instance.
            _ if self.failed_write == Some(Written::Fenced) => {
                Remainder::Retire { record: false, marker }
            }
            _ => Remainder::Retire { record, marker },
        }
    }

    /// The status to show while `step` is under way.
    #[inline]
    pub(crate) fn status(&self, step: Step) -> Status {
        match (step, self.decision) {
            (Step::Done(outcome), _) => outcome.status(),
            (Step::Confirm, _) => Status::Prepared,
            (
                Step::Write(Write::MarkerSite | Write::Vote | Write::SharedVote | Write::Decision),
                _,
            ) => Status::Prepared,
            (_, Decision::InDoubt) => Status::Preparing,
            (_, Decision::Commit) => Status::Committing,
            (_, Decision::Rollback) => Status::RollingBack,
        }
    }

    #[inline]
    pub(crate) fn intent(&self) -> Intent {
        self.intent
    }

    pub(crate) fn decision(&self) -> Decision {
        self.decision
    }

    #[inline]
    pub(crate) fn branches(&self) -> &[Branch] {
        &self.branches
    }

    /// The branches, to give each the [answer](Branch::on_answer) to its call.
    #[inline]
    pub(crate) fn branches_mut(&mut self) -> &mut [Branch] {
        &mut self.branches
    }

    /// The position of the last resource's branch.
    pub(crate) fn last_resource(&self) -> Option<usize> {
        self.last_resource.map(|index| index as usize)
    }

    /// Whether a superior has our yes vote.
    pub(crate) fn has_voted(&self) -> bool {
        self.voted
    }

    pub(crate) fn any(&self, state: BranchState) -> bool {
        self.branches.iter().any(|branch| branch.state == state)
    }

    pub(crate) fn has_heuristic(&self) -> bool {
        self.branches.iter().any(|branch| branch.heuristic().is_some())
    }

    /// Whether no branch needs anything more.
    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.branches.iter().all(Branch::is_over)
    }
}
