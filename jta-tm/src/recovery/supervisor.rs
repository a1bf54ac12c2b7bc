//! Recovery's dealings with the log: reading it, rewriting records, and retiring them.

use std::sync::Arc;

use jta_api::{Error, ErrorKind, Result};
use jta_log::{LogError, LogErrorKind, Serial};

use super::Entry;
use super::duty::Pace;
use crate::coordinator::Coordinator;
use crate::job::guarded;
use crate::journal::log_failure;
use crate::limits::MAX_REMEMBERED;
use crate::machine::Goal;
use crate::watch::unless;

/// How often a shared log is read in the span of one lease.
const READINGS_PER_LEASE: u32 = 4;

/// The background task that keeps the ledger and the log in step.
pub(crate) async fn supervise(coordinator: Arc<Coordinator>) {
    let interval = coordinator.settings.recovery_interval;
    let takeover = coordinator.lease.map(|lease| lease / READINGS_PER_LEASE);
    let mut pace = Pace::new(takeover.map_or(interval, |takeover| takeover.min(interval)));
    pace.after_round(false);
    let rounds = async {
        loop {
            let demands = coordinator.supervisor.next(&coordinator, &mut pace).await;
            let readable = coordinator.read_log().await.is_ok();
            let recorded = readable && coordinator.record_damage().await;
            if readable && !coordinator.journal.was_busy() {
                // If this fails, the next reading says so.
                let _ = coordinator.flush_log().await;
            }
            #[cfg(feature = "metrics")]
            coordinator.stats().publish(&coordinator.label);
            coordinator.supervisor.serve(demands);
            pace.after_round(!recorded);
        }
    };
    unless(coordinator.stopped(), rounds).await;
}

impl Coordinator {
    /// Only the opening and then the supervisor call this, so readings never overlap.
    pub(crate) async fn read_log(&self) -> Result<(), LogError> {
        // A claim may bring back an incarnation whose records another instance has rewritten. No
        // entry may be written or retired between that claim and the merge of what it found.
        let shared = self.lease.is_some();
        let _pen = if shared { Some(self.pen.lock().await) } else { None };
        let settled = self.ledger.lock().begin_reading();
        let reading =
            self.journal.call(self.background(), |log| Ok((log.claim()?, log.incarnation())));
        match reading.await {
            Ok((contents, current)) => {
                let in_flight = |serial: &Serial| self.live.contains(serial);
                let news =
                    self.ledger.lock().absorb(contents, &settled, current, shared, in_flight);
                // A record may come back with every branch finished, and no pass looks at that.
                self.retire_all_finished();
                if news {
                    self.nudge_all();
                }
                Ok(())
            }
            Err(error) => {
                if self.ledger.lock().failure.is_none() {
                    tracing::warn!(%error, "the log cannot be read, so recovery rolls nothing back");
                }
                self.ledger.lock().fail_reading(error.clone());
                Err(error)
            }
        }
    }

    pub(crate) async fn flush_log(&self) -> Result<(), LogError> {
        self.journal.call(self.background(), |log| log.flush()).await
    }

    pub(super) fn nudge_all(&self) {
        self.directory.recoverable().for_each(|registered| registered.station.duty.nudge());
    }

    /// Forces the damage that the log does not know of yet. Returns whether all of it is there.
    pub(super) async fn record_damage(&self) -> bool {
        let unrecorded: Vec<Serial> = {
            let ledger = self.ledger.lock();
            ledger
                .entries
                .iter()
                .filter(|(_, entry)| entry.unrecorded)
                .map(|(serial, _)| *serial)
                .collect()
        };
        let mut all = true;
        for serial in unrecorded {
            all &= self.rewrite(serial, |_| Ok(())).await.is_ok();
        }
        all
    }

    /// Changes an entry: in the log first, and only then in the ledger, where recovery acts on it.
    pub(crate) async fn rewrite(
        &self,
        serial: Serial,
        change: impl Fn(&mut Entry) -> Result<()>,
    ) -> Result<()> {
        let _pen = self.pen.lock().await;
        let (record, unrecorded) = {
            let mut ledger = self.ledger.lock();
            let entry = ledger.entries.get_mut(&serial).ok_or_else(|| finished_already(serial))?;
            if entry.outdated {
                let message = "this instance was taken over, and has yet to read the log again";
                let error = LogError::new(LogErrorKind::Fenced, message);
                return Err(log_failure("the log cannot take the change", error)
                    .with_transaction(serial.transaction_id()));
            }
            let mut changed = entry.clone();
            change(&mut changed)?;
            (entry.pinned, entry.logged) = (true, true);
            (changed.to_record(), std::mem::take(&mut entry.unrecorded))
        };
        let written = self.journal.write(self.background(), move |log| log.amend(&record)).await;
        let mut result = written.map_err(|failure| {
            log_failure("the log did not take the change", failure.error().clone())
                .with_transaction(serial.transaction_id())
        });
        if let Some(entry) = self.ledger.lock().entries.get_mut(&serial) {
            entry.pinned = false;
            entry.unrecorded |= unrecorded && result.is_err();
            result = result.and_then(|()| change(entry));
        }
        self.retire_entry(&serial);
        result
    }

    /// Gives recovery what a completion has left.
    pub(crate) fn keep(&self, mut entry: Entry) {
        let serial = entry.record.serial;
        let mut ledger = self.ledger.lock();
        entry.outdated =
            (entry.logged || entry.is_damaged()) && ledger.current != Some(serial.incarnation);
        // A scan finds a prepared branch again, and a server drops any other with its connection.
        let dispensable =
            entry.goal() == Some(Goal::Rollback) && !entry.logged && !entry.is_damaged();
        if !(dispensable && ledger.entries.len() >= MAX_REMEMBERED) {
            ledger.insert(entry);
        }
        drop(ledger);
        // If only the last resource missed its rollback, no pass will have a branch to finish.
        self.retire_if_finished(&serial);
    }

    /// Never waits. While a shared log is being read or written, it leaves a logged entry for the
    /// next reading to retire.
    pub(super) fn retire_if_finished(&self, serial: &Serial) {
        let logged = || self.ledger.lock().entries.get(serial).is_some_and(|entry| entry.logged);
        if self.lease.is_none() || !logged() {
            self.retire_entry(serial);
        } else if let Some(_pen) = self.pen.try_lock() {
            self.retire_entry(serial);
        }
    }

    /// Retires the entries that [`retire_if_finished`](Self::retire_if_finished) had to leave.
    pub(super) async fn retire_leftovers(&self) {
        if self.lease.is_some() {
            let _pen = self.pen.lock().await;
            self.retire_all_finished();
        }
    }

    fn retire_all_finished(&self) {
        let finished = self.ledger.lock().finished();
        finished.iter().for_each(|serial| self.retire_entry(serial));
    }

    fn retire_entry(&self, serial: &Serial) {
        let Some(entry) =
            self.ledger.lock().entries.get(serial).filter(|e| e.is_finished()).cloned()
        else {
            return;
        };
        // The log first: a reading that falls between the two then finds the entry known.
        self.retire(*serial, entry.logged, entry.marker);
        let mut ledger = self.ledger.lock();
        if ledger.entries.get(serial).is_some_and(Entry::is_finished) {
            ledger.remove(serial);
        }
    }

    /// Drops the record and the marker of a transaction whose branches are all finished.
    pub(crate) fn retire(&self, serial: Serial, logged: bool, marker: Option<u32>) {
        if logged {
            // A record that stays is only retired again after the next opening.
            let _ = guarded(|| self.journal.log.retire(serial));
        }
        if let Some(registered) = marker {
            self.directory.get(registered).station.spend_marker(serial);
        }
    }
}

pub(super) fn finished_already(serial: Serial) -> Error {
    Error::new(ErrorKind::InvalidTransaction, "nothing is left of that transaction")
        .with_transaction(serial.transaction_id())
}
