//! A callee's memory of the branches that have ended.
//!
//! No outcome depends on it. It lets a late request be refused before it works, and a repeated call
//! get its first answer.

use std::collections::BTreeMap;

use jta_xa::Xid;

/// It remembers at least this many branches, and at most twice as many.
pub(crate) const REMEMBERED: usize = 4_096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    /// A commit has come, and may have taken effect.
    Committing,
    Committed,
    ReadOnly,
    /// It rolled back, or this instance did not see how it ended.
    Other,
    /// Its rollback came here, and no request had.
    NeverHeld,
}

#[derive(Default)]
pub(super) struct Ended {
    newer: BTreeMap<(Xid, u64), Ending>,
    older: BTreeMap<(Xid, u64), Ending>,
}

impl Ended {
    pub(super) fn insert(&mut self, xid: &Xid, start: u64, ending: Ending) {
        if self.newer.len() >= REMEMBERED {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert((xid.clone(), start), ending);
    }

    pub(super) fn get(&self, xid: &Xid, start: u64) -> Option<Ending> {
        let key = (xid.clone(), start);
        self.newer.get(&key).or_else(|| self.older.get(&key)).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_branches_are_remembered_and_older_ones_are_not() {
        let (mut ended, xid) = (Ended::default(), Xid::new(1, b"g", b"").unwrap());
        let count = 2 * REMEMBERED as u64 + 1;
        (0..count).for_each(|start| ended.insert(&xid, start, Ending::Other));
        assert!((count - REMEMBERED as u64..count).all(|start| ended.get(&xid, start).is_some()));
        assert_eq!(ended.get(&xid, 0), None);
    }
}
