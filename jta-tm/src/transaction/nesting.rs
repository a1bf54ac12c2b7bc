//! The nested scopes that are open in one transaction, and whose work has come between them.
//!
//! Scopes are numbered from 1 in the order in which they open, and a scope's number is that of its
//! savepoints. Each frame carries the number of the scope that its code runs in, or 0.

use std::collections::BTreeSet;

use super::synchronizations::Counts;

/// One open scope.
pub(super) struct Level {
    pub(super) number: u32,
    /// The branches that have its savepoint.
    pub(super) branches: BTreeSet<u32>,
    /// How many callbacks the transaction had when it opened.
    pub(super) callbacks: Counts,
    /// Its work is being undone, so any more would outlive it.
    pub(super) undoing: bool,
    /// Code outside it has used the transaction, so its savepoints cover more than its own work.
    pub(super) shared: bool,
}

#[derive(Default)]
pub(super) struct Nesting {
    /// Outermost first.
    pub(super) levels: Vec<Level>,
    /// The number of the latest scope.
    pub(super) latest: u32,
    /// No scope with a higher number has been undone.
    pub(super) undone_up_to: u32,
    /// No scope with a higher number was open when the transaction last lost to other work.
    pub(super) conflict_up_to: u32,
    /// The transaction's mark for rollback is the innermost scope's alone, and goes with its work.
    pub(super) marked: bool,
    /// Somebody is setting or ending savepoints.
    pub(super) busy: bool,
}

impl Nesting {
    /// The number of the innermost open scope, or 0.
    pub(super) fn innermost(&self) -> u32 {
        self.levels.last().map_or(0, |level| level.number)
    }

    /// Notes that code in the scope `user` is using the transaction. Returns `false` if that scope
    /// may have been undone, so that this is the rest of work that has failed.
    pub(super) fn note_use(&mut self, user: u32) -> bool {
        let mut is_open = user == 0;
        for level in &mut self.levels {
            // A scope that is still open and older than the user's encloses it.
            level.shared |= level.number > user || level.undoing;
            is_open |= level.number == user;
        }
        is_open || user > self.undone_up_to
    }
}
