//! The owner of the recovery table. It takes over what completions leave, and it rewrites and
//! retires records.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use jta_api::{Error, ErrorKind, Result};
use jta_log::{Decision, LogError, LogErrorKind, MarkerSite, Serial, WriteError};
use jta_xa::Xid;

use super::resource::ResourceRecovery;
use super::table::{Entry, RecoveryState, RecoveryTable};
use super::trigger::Trigger;
use crate::io::{Caller, Dispatcher, Io, log_failure};
use crate::limits::{MAX_REMEMBERED, MAX_UNFINISHED_MARKERS, MAX_UNKNOWN_WRITES};
use crate::platform::{Mutex, wall_clock};
use crate::protocol::{Superior, Unfinished};

/// All that recovery needs to know of the transactions that are running.
pub(crate) trait InFlight: Send + Sync {
    fn contains(&self, serial: &Serial) -> bool;
    fn count(&self) -> usize;
}

pub(crate) struct RecoveryService {
    pub(super) io: Arc<Io>,
    pub(super) in_flight: Arc<dyn InFlight>,
    pub(super) table: Mutex<RecoveryTable>,
    /// Held across each rewrite of a record, so that the log gets them in the table's order.
    ///
    /// On a shared log, readings and retirements hold it too. A reading may claim back an
    /// incarnation whose records another instance has rewritten, and nothing may overwrite or
    /// retire such a record before the table has taken it in.
    pub(super) rewrite_lock: futures_util::lock::Mutex<()>,
    /// Whether the table has as many unknown writes as it may. Changed only under its lock.
    too_many_unknown_writes: AtomicBool,
    /// For the task that reads the log.
    pub(super) log_trigger: Trigger,
    /// In the registry's order.
    pub(super) resources: boxcar::Vec<ResourceRecovery>,
    /// How many branches recovery has finished.
    pub(super) recovered: AtomicU64,
}

/// What completions call.
impl RecoveryService {
    /// Refuses a new decision while too many earlier ones have an unknown result.
    ///
    /// The table cannot forget one of those: recovery would presume its abort, although the log may
    /// hold its commit. A decision that is never written is safe, since presumed abort is then right.
    pub(crate) fn admit_decision(&self) -> Result<(), WriteError> {
        if self.too_many_unknown_writes.load(Ordering::Relaxed) {
            return Err(full(
                MAX_UNKNOWN_WRITES,
                "decisions that the log may or may not have taken",
            ));
        }
        Ok(())
    }

    /// Makes sure that the log knows `site`, before a marker is written there. It refuses while too
    /// many earlier markers are unfinished, for the same reason as `admit_decision`.
    pub(crate) async fn add_marker_site(
        &self,
        dispatcher: Dispatcher<'_>,
        site: MarkerSite,
    ) -> Result<(), WriteError> {
        let (unfinished, known) = {
            let table = self.table.lock();
            (table.unfinished_markers(), table.sites_of(site.incarnation).contains(&site))
        };
        if unfinished >= MAX_UNFINISHED_MARKERS {
            return Err(full(MAX_UNFINISHED_MARKERS, "unfinished transactions of last resources"));
        }
        if !known {
            self.io.log.add_marker_site(dispatcher, site.clone()).await?;
            self.table.lock().add_site(site);
        }
        Ok(())
    }

    /// Takes over a transaction that has unfinished branches.
    pub(crate) fn keep(&self, mut entry: Entry) {
        let serial = entry.serial();
        let stored = entry.logged || entry.transaction.has_heuristic();
        let mut table = self.table.lock();
        entry.outdated = stored && table.current != Some(serial.incarnation);
        // A scan finds a prepared branch again, and a server drops any other with its connection.
        let dispensable = entry.transaction.decision() == Decision::Rollback && !stored;
        if !(dispensable && table.entries().len() >= MAX_REMEMBERED) {
            table.insert(entry);
        }
        drop(table);
        // If only the last resource missed its rollback, no pass will have a branch to finish.
        self.retire_if_finished(&serial);
    }

    /// Drops the entry of a subordinate whose completion has finished every branch.
    pub(crate) fn remove(&self, serial: &Serial) {
        self.table.lock().remove(serial);
    }

    /// Leaves the transaction alone until the log has said whether it took the decision.
    pub(crate) fn ask_log(&self, serial: Serial) {
        let mut table = self.table.lock();
        table.unknown_writes.insert(serial, wall_clock());
        self.count_unknown_writes(&table);
    }

    /// Has the next pass over `last_resource` ask for the transaction's marker.
    pub(crate) fn ask_last_resource(&self, serial: Serial, last_resource: u32) {
        self.table.lock().unknown_markers.insert(serial, last_resource);
    }

    /// Drops the record and the marker of a transaction whose branches are all finished.
    pub(crate) fn retire(&self, serial: Serial, record: bool, marker: Option<u32>) {
        if record {
            self.io.log.retire(serial);
        }
        if let Some(last_resource) = marker {
            self.resource(last_resource).spend_marker(serial);
        }
    }

    /// Asks for a pass over one resource soon.
    pub(crate) fn wake(&self, resource: u32) {
        self.resource(resource).trigger.wake();
    }

    /// Asks for a reading of the log soon.
    pub(crate) fn wake_log_reader(&self) {
        self.log_trigger.wake();
    }
}

/// What a superior's calls need.
impl RecoveryService {
    pub(crate) fn imported_as(&self, superior: &Superior) -> Option<Entry> {
        self.table.lock().imported_as(superior).cloned()
    }

    /// The same, once no rewrite is under way. The entry then tells truly what the log holds.
    pub(crate) async fn stored_as(&self, superior: &Superior) -> Option<Entry> {
        let _rewrite_lock = self.rewrite_lock.lock().await;
        self.imported_as(superior)
    }

    /// The unfinished branches of the superior that has this name.
    pub(crate) fn branches_of(&self, name: Option<&str>) -> Vec<Xid> {
        let table = self.table.lock();
        let own = table.superiors().filter(|superior| superior.name.as_deref() == name);
        own.map(|superior| superior.xid.clone()).collect()
    }
}

impl RecoveryService {
    pub(crate) fn new(io: Arc<Io>, in_flight: Arc<dyn InFlight>) -> Self {
        Self {
            table: Mutex::new(RecoveryTable::new(io.shares_subordinates)),
            io,
            in_flight,
            rewrite_lock: futures_util::lock::Mutex::new(()),
            too_many_unknown_writes: AtomicBool::new(false),
            log_trigger: Trigger::default(),
            resources: boxcar::Vec::new(),
            recovered: AtomicU64::new(0),
        }
    }

    pub(super) fn dispatcher(&self) -> Dispatcher<'_> {
        self.io.dispatcher(Caller::Recovery)
    }

    pub(super) fn resource(&self, index: u32) -> &ResourceRecovery {
        &self.resources[index as usize]
    }

    pub(super) fn count_unknown_writes(&self, table: &RecoveryTable) {
        let too_many = table.unknown_writes.len() >= MAX_UNKNOWN_WRITES;
        self.too_many_unknown_writes.store(too_many, Ordering::Relaxed);
    }

    pub(super) fn wake_all(&self) {
        self.io.registry.recoverable().for_each(|(index, _)| self.wake(index));
    }

    /// `None` while the transaction is in flight.
    pub(super) fn state(&self, serial: &Serial) -> Option<RecoveryState> {
        (!self.in_flight.contains(serial)).then(|| self.table.lock().state(serial))
    }

    /// Looks at a transaction's entry, if it has one.
    pub(super) fn look<T>(
        &self,
        serial: &Serial,
        look: impl FnOnce(&Unfinished) -> T,
    ) -> Option<T> {
        self.table.lock().get(serial).map(|entry| look(&entry.transaction))
    }

    /// Changes an entry: in the log first, and only then in the table, where passes act on it.
    pub(crate) async fn rewrite(
        &self,
        serial: Serial,
        change: impl Fn(&mut Unfinished) -> Result<()>,
    ) -> Result<()> {
        let refused = |error: LogError| {
            log_failure("the log did not take the change", error)
                .with_transaction(serial.transaction_id())
        };
        let _rewrite_lock = self.rewrite_lock.lock().await;
        let (record, unrecorded) = {
            let mut table = self.table.lock();
            let entry = table.get_mut(&serial).ok_or_else(|| finished_already(serial))?;
            if entry.shared {
                let message = "its record has appeared in the shared log meanwhile; try again";
                return Err(refused(LogError::new(LogErrorKind::Fenced, message)));
            }
            if entry.outdated {
                let message = "this instance was taken over, and has yet to read the log again";
                return Err(refused(LogError::new(LogErrorKind::Fenced, message)));
            }
            let mut changed = entry.transaction.clone();
            change(&mut changed)?;
            (entry.rewriting, entry.logged) = (true, true);
            (changed.to_record(), std::mem::take(&mut entry.unrecorded))
        };
        self.io.hold.wait(serial).await;
        let written = self.io.log.amend(self.dispatcher(), record).await;
        let mut result = written.map_err(|failure| refused(failure.error().clone()));
        if let Some(entry) = self.table.lock().get_mut(&serial) {
            entry.rewriting = false;
            entry.unrecorded |= unrecorded && result.is_err();
            result = result.and_then(|()| change(&mut entry.transaction));
        }
        self.retire_entry(&serial);
        result
    }

    /// Forces the heuristic outcomes that the log does not know of. Returns whether it has them all.
    pub(super) async fn record_heuristics(&self) -> bool {
        let unrecorded = self.table.lock().find(|entry| entry.unrecorded && !entry.shared);
        let mut all = self.save_shared_entries().await;
        for serial in unrecorded {
            all &= self.rewrite(serial, |_| Ok(())).await.is_ok();
        }
        all
    }

    /// Never waits. While a shared log is being read or written, it leaves a logged entry for the
    /// next reading to retire.
    pub(super) fn retire_if_finished(&self, serial: &Serial) {
        // A subordinate's record waits for no lock, because a finished one never changes again.
        let may_change = |entry: &Entry| entry.logged && !entry.shared;
        if self.io.lease.is_none() || !self.table.lock().get(serial).is_some_and(may_change) {
            self.retire_entry(serial);
        } else if let Some(_rewrite_lock) = self.rewrite_lock.try_lock() {
            self.retire_entry(serial);
        }
    }

    /// Retires the entries that [`retire_if_finished`](Self::retire_if_finished) had to leave.
    pub(super) async fn retire_leftovers(&self) {
        if self.io.lease.is_some() {
            self.save_shared_entries().await;
            let _rewrite_lock = self.rewrite_lock.lock().await;
            self.retire_finished_records();
        }
    }

    /// On a shared log, the caller holds the rewrite lock.
    pub(super) fn retire_finished_records(&self) {
        let finished = self.table.lock().find(|entry| entry.logged && entry.can_retire());
        finished.iter().for_each(|serial| self.retire_entry(serial));
    }

    fn retire_entry(&self, serial: &Serial) {
        // A subordinate that is still in flight here has yet to learn its outcome from the record.
        let shared = self.table.lock().get(serial).is_some_and(|entry| entry.shared);
        if shared && self.in_flight.contains(serial) {
            return;
        }
        let stored = |entry: &Entry| entry.can_retire().then_some((entry.logged, entry.marker));
        let Some((record, marker)) = self.table.lock().get(serial).and_then(stored) else { return };
        // The log comes first. A reading that falls between the two then still finds the entry.
        self.retire(*serial, record, marker);
        let mut table = self.table.lock();
        if table.get(serial).is_some_and(Entry::can_retire) {
            table.remove(serial);
        }
    }
}

fn full(limit: usize, what: &str) -> WriteError {
    let message = format!("recovery must catch up first: the limit is {limit} {what}");
    WriteError::NotWritten(LogError::new(LogErrorKind::Limit, message))
}

pub(super) fn finished_already(serial: Serial) -> Error {
    Error::new(ErrorKind::InvalidTransaction, "nothing is left of that transaction")
        .with_transaction(serial.transaction_id())
}
