//! One unfinished transaction that is no longer in flight.

use jta_log::{BranchRecord, BranchState, Decision, Heuristic, Record};
use jta_xa::CommitOrder;

use crate::machine::{Goal, Leg, Stage};

#[derive(Clone)]
pub(crate) struct Entry {
    /// The states of its branches are out of date: `legs` has them.
    pub(crate) record: Record,
    pub(crate) legs: Vec<Leg>,
    /// The log may hold a record of it.
    pub(crate) logged: bool,
    /// The last resource that holds its marker.
    pub(crate) marker: Option<u32>,
    /// It has damage that the log does not know of yet.
    pub(crate) unrecorded: bool,
    /// Its record is being rewritten, and it must not move meanwhile.
    pub(super) pinned: bool,
    /// Another instance may have rewritten its record. Until the log has been read again, this one
    /// must neither rewrite nor retire that record.
    pub(super) outdated: bool,
}

impl Entry {
    pub(crate) fn new(record: Record, legs: Vec<Leg>) -> Self {
        Self {
            record,
            legs,
            logged: false,
            marker: None,
            unrecorded: false,
            pinned: false,
            outdated: false,
        }
    }

    /// An entry of which nothing is known but its record.
    pub(crate) fn adopted(record: Record) -> Self {
        let goal = goal_of(record.decision).unwrap_or(Goal::Rollback);
        let legs = record.branches.iter().map(|b| Leg::recovered(goal, b.commit_order, b.state));
        let legs = legs.collect();
        Self { logged: true, ..Self::new(record, legs) }
    }

    /// `None` while it is in doubt.
    pub(crate) fn goal(&self) -> Option<Goal> {
        goal_of(self.record.decision)
    }

    pub(crate) fn to_record(&self) -> Record {
        let mut record = self.record.clone();
        for (branch, leg) in record.branches.iter_mut().zip(&self.legs) {
            branch.state = leg.state().unwrap_or(BranchState::Finished);
        }
        record
    }

    pub(super) fn position(&self, number: u32) -> Option<usize> {
        self.record.branches.iter().position(|branch| branch.number == number)
    }

    /// The position of a branch that a scan has found, which is added if it is new.
    pub(super) fn include(&mut self, number: u32, resource: &str, identity: &str) -> usize {
        self.position(number).unwrap_or_else(|| {
            let branch = BranchRecord::new(number, resource, identity);
            let goal = self.goal().unwrap_or(Goal::Rollback);
            self.legs.push(Leg::recovered(goal, branch.commit_order, branch.state));
            self.record.branches.push(branch);
            self.legs.len() - 1
        })
    }

    /// Whether a branch that commits earlier than the one at `position` has yet to do so.
    pub(super) fn holds_back(&self, position: usize) -> bool {
        let own = &self.legs[position];
        let earlier =
            |leg: &Leg| leg.order < own.order && leg.state() == Some(BranchState::Pending);
        own.goal == Goal::Commit && own.stage == Stage::Owed && self.legs.iter().any(earlier)
    }

    pub(crate) fn is_pending(&self) -> bool {
        self.legs.iter().any(|leg| leg.state() == Some(BranchState::Pending))
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.legs.iter().any(|leg| leg.damage().is_some())
    }

    pub(super) fn is_finished(&self) -> bool {
        self.goal().is_some()
            && !self.pinned
            && !self.outdated
            && !self.record.by_operator
            && self.legs.iter().all(Leg::is_over)
    }

    /// Takes in what another instance wrote while it answered for the transaction: a heuristic
    /// outcome, or an operator's decision. Returns whether there was any such thing.
    pub(super) fn merge(&mut self, stored: Record) -> bool {
        if stored.decision != self.record.decision {
            *self = Self::adopted(stored);
            return true;
        }
        let mut changed = false;
        for branch in stored.branches {
            let BranchState::Damaged(heuristic) = branch.state else { continue };
            let position = self.include(branch.number, &branch.resource, &branch.identity);
            if self.legs[position].damage().is_none() {
                self.legs[position].stage = Stage::Damaged(heuristic);
                (self.logged, changed) = (true, true);
            }
        }
        changed
    }

    /// Sets the decision. A branch that has followed the opposite one becomes damage.
    pub(crate) fn decide(&mut self, goal: Goal) {
        let before = self.goal();
        if before == Some(goal) {
            return;
        }
        for leg in &mut self.legs {
            leg.goal = goal;
            leg.maybe_told = false;
            if matches!(leg.stage, Stage::Finished | Stage::Refused | Stage::Unforgotten) {
                leg.stage = Stage::Damaged(match before {
                    Some(Goal::Commit) => Heuristic::Committed,
                    _ => Heuristic::RolledBack,
                });
            }
        }
        self.record.decision = goal.into();
    }

    /// Lets the damage go: each resource that `reachable` names is then owed a `forget`.
    pub(crate) fn forget(&mut self, reachable: impl Fn(&str) -> bool) {
        for (leg, branch) in self.legs.iter_mut().zip(&self.record.branches) {
            if leg.damage().is_some() {
                leg.stage =
                    if reachable(&branch.resource) { Stage::Unforgotten } else { Stage::Finished };
            }
        }
        self.record.by_operator = false;
    }

    /// Counts the unfinished branches of one commit order as finished. Returns whether there were any.
    pub(super) fn give_up(&mut self, order: CommitOrder) -> bool {
        let mut any = false;
        for leg in self.legs.iter_mut().filter(|leg| leg.order == order) {
            if !leg.is_over() && leg.damage().is_none() {
                (leg.stage, any) = (Stage::Finished, true);
            }
        }
        any
    }
}

fn goal_of(decision: Decision) -> Option<Goal> {
    match decision {
        Decision::Commit => Some(Goal::Commit),
        Decision::Rollback => Some(Goal::Rollback),
        Decision::InDoubt => None,
    }
}
