//! A transaction whose completion is over, but whose branches are not all finished.

#[cfg(test)]
mod tests;

use jta_log::{BranchRecord, BranchState as StoredState, Decision, Heuristic, Record};
use jta_xa::CommitOrder;

use super::branch::{Branch, BranchState, Call, combined_heuristic};

/// What recovery is to do about one branch.
#[derive(Debug)]
pub(crate) enum Retry {
    /// Make the calls that this branch asks for, and then [put it back](Unfinished::put_back).
    Now(Branch),
    /// Another pass is working on it, or it must wait for an earlier commit order.
    Later,
    /// It is not listed, but this connection's scan cannot prove that it is finished.
    NoProof,
    Never,
}

#[derive(Debug, Clone)]
pub(crate) struct Unfinished {
    /// The states in it are out of date. `branches` has them, in the same order.
    record: Record,
    branches: Vec<Branch>,
}

impl Unfinished {
    /// What a completion leaves. `branches` are those that `record` lists.
    pub(crate) fn new(record: Record, branches: Vec<Branch>) -> Self {
        Self { record, branches }
    }

    /// A transaction of which nothing is known but its record.
    pub(crate) fn from_record(record: Record) -> Self {
        let recovered =
            |b: &BranchRecord| Branch::recovered(record.decision, b.commit_order, b.state);
        Self { branches: record.branches.iter().map(recovered).collect(), record }
    }

    /// The position of a branch that a scan has found, which is added if it is new.
    pub(crate) fn include(&mut self, number: u32, resource: &str, identity: &str) -> usize {
        self.position(number).unwrap_or_else(|| {
            let found = BranchRecord::new(number, resource, identity);
            self.branches.push(Branch::recovered(self.decision(), found.commit_order, found.state));
            self.record.branches.push(found);
            self.branches.len() - 1
        })
    }

    /// Takes up the branch at `position`, after a scan that has or has not `listed` it. `proof` says
    /// whether an absence from that scan shows that the branch is finished. Until the branch is put
    /// back it shows as busy, so that no other pass touches it.
    pub(crate) fn retry(&mut self, position: usize, listed: bool, proof: bool) -> Retry {
        let branch = &self.branches[position];
        if self.is_in_doubt() || branch.heuristic().is_some() || (branch.is_over() && !listed) {
            return Retry::Never;
        }
        if !listed && !proof {
            return Retry::NoProof;
        }
        if branch.call().is_some() || self.waits_for_earlier_order(branch) {
            return Retry::Later;
        }
        let mut branch = branch.clone();
        branch.retry(listed);
        self.branches[position].state = BranchState::Calling(branch.call().unwrap_or(Call::Scan));
        Retry::Now(branch)
    }

    fn waits_for_earlier_order(&self, branch: &Branch) -> bool {
        let earlier = |other: &Branch| {
            other.order < branch.order && other.stored_state() == Some(StoredState::Pending)
        };
        branch.decision == Decision::Commit
            && branch.state == BranchState::Pending
            && self.branches.iter().any(earlier)
    }

    /// Stores what became of a retried branch. If a reading of the log or an operator has settled
    /// it in the meantime, only a heuristic outcome still counts.
    pub(crate) fn put_back(&mut self, position: usize, branch: Branch) {
        if self.branches[position].call().is_some() || branch.heuristic().is_some() {
            self.branches[position] = branch;
        }
    }

    /// Takes in what another instance wrote while it answered for the transaction: a heuristic
    /// outcome, or an operator's decision. Returns whether there was any such thing.
    pub(crate) fn merge(&mut self, stored: Record) -> bool {
        if stored.decision != self.record.decision {
            *self = Self::from_record(stored);
            return true;
        }
        let mut changed = false;
        for theirs in stored.branches {
            let StoredState::Damaged(heuristic) = theirs.state else { continue };
            let position = self.include(theirs.number, &theirs.resource, &theirs.identity);
            if self.branches[position].heuristic().is_none() {
                (self.branches[position].state, changed) =
                    (BranchState::Heuristic(heuristic), true);
            }
        }
        changed
    }

    /// Moves on to a later form of a record that any instance may change. What this instance has
    /// learnt of a branch stays, unless another has stored news of that branch first.
    pub(crate) fn rebase(&mut self, stored: Record) {
        if stored.decision == Decision::InDoubt {
            return;
        }
        let mut earlier = std::mem::replace(self, Self::from_record(stored));
        if earlier.is_in_doubt() || self.is_finished() {
            return;
        }
        earlier.decide(self.decision());
        for (base, own) in earlier.record.branches.into_iter().zip(earlier.branches) {
            let position = self.include(base.number, &base.resource, &base.identity);
            let theirs = self.record.branches[position].state;
            // The other instance may only have missed a branch that this one saw end heuristically.
            let knows_better = own.heuristic().is_some()
                && (base.state, theirs) == (StoredState::Pending, StoredState::Finished);
            if theirs == base.state || knows_better {
                self.branches[position] = own;
            }
        }
    }

    /// A scan has missed the branch, although no instance had been told the decision.
    pub(crate) fn on_vanished(&mut self, number: u32) {
        if let Some(position) = self.position(number) {
            self.branches[position].state = BranchState::Vanished;
        }
    }

    /// Sets the decision. A branch that has followed the opposite one gets a heuristic outcome.
    pub(crate) fn decide(&mut self, decision: Decision) {
        use BranchState::{Finished, Forgetting, Refused};
        let before = std::mem::replace(&mut self.record.decision, decision);
        if before == decision {
            return;
        }
        for branch in &mut self.branches {
            (branch.decision, branch.maybe_committed) = (decision, false);
            if matches!(branch.state, Finished | Refused | Forgetting) {
                branch.state = BranchState::Heuristic(as_heuristic(before));
            }
        }
    }

    /// Sets the decision for an operator. A subordinate's record then stays until its superior has
    /// been told.
    pub(crate) fn overrule(&mut self, decision: Decision) {
        self.decide(decision);
        self.record.by_operator = self.record.superior.is_some();
    }

    /// Lets the heuristic outcomes go. Each resource that is `reachable` is then owed a `forget`.
    pub(crate) fn forget(&mut self, reachable: impl Fn(&str) -> bool) {
        for (branch, stored) in self.branches.iter_mut().zip(&self.record.branches) {
            if branch.heuristic().is_some() {
                let reachable = reachable(&stored.resource);
                branch.state =
                    if reachable { BranchState::Forgetting } else { BranchState::Finished };
            }
        }
        self.record.by_operator = false;
    }

    /// Counts the unfinished branches of one commit order as finished. Returns whether there were any.
    pub(crate) fn give_up(&mut self, order: CommitOrder) -> bool {
        let mut any = false;
        for branch in &mut self.branches {
            if branch.order == order && branch.needs_recovery() {
                (branch.state, any) = (BranchState::Finished, true);
            }
        }
        any
    }

    /// The heuristic outcome that a superior must hear of. An operator's decision in the superior's
    /// place is one too.
    pub(crate) fn heuristic(&self) -> Option<Heuristic> {
        let by_operator = self.record.by_operator.then(|| as_heuristic(self.decision()));
        combined_heuristic(&self.branches).or(by_operator)
    }

    /// The record as it was last stored, for all but the states of its branches.
    pub(crate) fn header(&self) -> &Record {
        &self.record
    }

    pub(crate) fn to_record(&self) -> Record {
        let mut record = self.record.clone();
        for (stored, branch) in record.branches.iter_mut().zip(&self.branches) {
            stored.state = branch.stored_state().unwrap_or(StoredState::Finished);
        }
        record
    }

    pub(crate) fn branches(&self) -> &[Branch] {
        &self.branches
    }

    pub(crate) fn position(&self, number: u32) -> Option<usize> {
        self.record.branches.iter().position(|branch| branch.number == number)
    }

    pub(crate) fn decision(&self) -> Decision {
        self.record.decision
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.decision() == Decision::InDoubt
    }

    /// Whether a branch has yet to follow the decision.
    pub(crate) fn is_pending(&self) -> bool {
        self.branches.iter().any(|branch| branch.stored_state() == Some(StoredState::Pending))
    }

    /// Whether a pass is working on a branch at this moment.
    pub(crate) fn is_busy(&self) -> bool {
        self.branches.iter().any(|branch| branch.call().is_some())
    }

    /// Whether a branch has a heuristic outcome.
    pub(crate) fn has_heuristic(&self) -> bool {
        self.branches.iter().any(|branch| branch.heuristic().is_some())
    }

    /// Whether a stored record needs nothing more.
    pub(crate) fn is_finished_in(record: &Record) -> bool {
        let finished = |branch: &BranchRecord| branch.state == StoredState::Finished;
        record.decision != Decision::InDoubt
            && !record.by_operator
            && record.branches.iter().all(finished)
    }

    pub(crate) fn is_finished(&self) -> bool {
        !self.is_in_doubt() && !self.record.by_operator && self.branches.iter().all(Branch::is_over)
    }
}

fn as_heuristic(decision: Decision) -> Heuristic {
    match decision {
        Decision::Commit => Heuristic::Committed,
        Decision::Rollback | Decision::InDoubt => Heuristic::RolledBack,
    }
}
