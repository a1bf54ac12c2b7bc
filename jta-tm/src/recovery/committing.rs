//! What a snapshot must know of the unfinished transactions, on a log that has one instance.

use jta_log::{BranchRecord, BranchState, Decision, Serial};

use super::service::RecoveryService;
use super::table::RecoveryState;

impl RecoveryService {
    /// During a local hold: whether a branch of the transaction may have committed, or may commit
    /// before the hold ends, for any reason but its own completion.
    pub(crate) fn may_be_committing(&self, serial: &Serial, in_flight: bool) -> bool {
        let table = self.table.lock();
        if let Some(entry) = table.get(serial) {
            let changing = entry.rewriting && !self.io.hold.is_waiting(serial);
            return changing || entry.transaction.decision() == Decision::Commit;
        }
        match table.state(serial) {
            // A completion leaves these before it leaves the transaction table.
            _ if table.unknown_writes.contains_key(serial) => true,
            _ if table.unknown_markers.contains_key(serial) => true,
            _ if in_flight => false,
            RecoveryState::Unreadable => true,
            RecoveryState::Unlogged => !table.sites_of(serial.incarnation).is_empty(),
            _ => false,
        }
    }

    /// The first thing that `look` finds in a branch of an unfinished transaction.
    pub(crate) fn find_in_branches<T>(
        &self,
        look: impl Fn(Serial, Decision, &BranchRecord, BranchState) -> Option<T>,
    ) -> Option<T> {
        self.table.lock().entries().find_map(|entry| {
            let (transaction, record) = (&entry.transaction, entry.transaction.header());
            transaction.branches().iter().zip(&record.branches).find_map(|(branch, stored)| {
                look(record.serial, record.decision, stored, branch.stored_state()?)
            })
        })
    }
}
