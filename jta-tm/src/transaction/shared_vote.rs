//! A subordinate on a shared log, from its vote to its last callback.
//!
//! The transaction stays in flight on the instance that prepared it, with its connections and its
//! callbacks. Another instance may finish it and tell only the log. So while any transaction is in
//! doubt here, one task reads their records.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jta_api::Result;
use jta_log::{Decision, Incarnation, Record, Serial};
use jta_xa::Dispatch;

use super::tx::{Coordinator, Tx, TxState};
use crate::io::{Caller, Resource, before, from_now, unless};
use crate::platform::now;
use crate::protocol::{Machine, Outcome, Unfinished};
use crate::recovery::Action;

/// The pause between two readings is half the time since the last vote, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// How long the instance that stored a decision gets to finish the branches, before this one helps.
/// It may have died, or a server may keep a prepared branch for the connection that prepared it.
const HEAD_START: Duration = Duration::from_millis(250);

/// A transaction in doubt that one caller has to itself. Dropped, it is in doubt again.
struct Held {
    transaction: Arc<Tx>,
    machine: Option<Machine>,
    preparers: Vec<(u32, Resource)>,
}

impl Held {
    fn take(transaction: Arc<Tx>) -> Option<Self> {
        let mut inner = transaction.inner.lock();
        let machine = Some(inner.rare.as_mut()?.parked.take()?);
        inner.state = TxState::Decided;
        let starters = inner.enlistments.all.iter().enumerate().filter(|(position, enlistment)| {
            enlistment.branch as usize == *position
                && enlistment.resource.info.dispatch() != Dispatch::ThreadBound
        });
        let preparers = starters.map(|(_, own)| (own.branch, own.resource.clone())).collect();
        drop(inner);
        Some(Self { transaction, machine, preparers })
    }

    async fn conclude(mut self, outcome: Outcome, pending: Vec<String>, caller: Caller) {
        self.machine = None;
        self.preparers.clear();
        self.transaction.conclude(outcome, pending, caller).await;
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if let Some(machine) = self.machine.take() {
            let mut inner = self.transaction.inner.lock();
            inner.state = TxState::InDoubt;
            inner.rare.get_or_insert_default().parked = Some(machine);
            drop(inner);
            self.transaction.coordinator().last_vote.update(|last| _ = last.get_or_insert(now()));
        }
    }
}

fn outcome_of(record: &Record) -> Outcome {
    let transaction = Unfinished::from_record(record.clone());
    match (transaction.heuristic(), record.decision) {
        (Some(heuristic), _) => Outcome::Heuristic(heuristic),
        (None, Decision::Commit) => Outcome::Committed,
        (None, Decision::Rollback) => Outcome::RolledBack,
        (None, Decision::InDoubt) => Outcome::Undecided,
    }
}

impl Coordinator {
    /// Carries out `action` on a subordinate of any instance, and returns its record as it then
    /// stands. If the transaction is in doubt here, it ends here too.
    pub(crate) async fn carry_out(
        &self,
        stored: Record,
        action: Action,
        caller: Caller,
    ) -> Result<Record> {
        let held = self.transactions.get(&stored.serial).and_then(Held::take);
        self.carry_out_holding(held, stored, action, caller).await
    }

    async fn carry_out_holding(
        &self,
        held: Option<Held>,
        stored: Record,
        action: Action,
        caller: Caller,
    ) -> Result<Record> {
        let preparers = held.as_ref().map_or(&[][..], |held| &held.preparers);
        let record = self.recovery.carry_out(stored, action, preparers, caller).await?;
        self.recovery.refresh(&record, caller).await;
        if let Some(held) = held {
            let pending =
                record.branches.iter().filter(|it| it.state == jta_log::BranchState::Pending);
            let pending = pending.map(|branch| branch.resource.clone()).collect();
            held.conclude(outcome_of(&record), pending, caller).await;
        }
        self.recovery.follow_up(&record.serial);
        Ok(record)
    }

    /// The background task that ends the transactions which other instances have decided.
    pub(super) async fn follow_other_instances(self: Arc<Self>) {
        let follow = async {
            let mut decided = BTreeMap::new();
            loop {
                self.last_vote.until(Option::is_some).await;
                let last = self.last_vote.read(|last| *last);
                let pause = last.map_or(Duration::ZERO, |last| now().duration_since(last) / 2);
                let voted_again = self.last_vote.until(|vote| *vote != last);
                before(&self.io.platform, from_now(pause.min(LONGEST_PAUSE)), voted_again).await;
                self.io.platform.timer(from_now(SHORTEST_PAUSE)).await;
                // Cleared before the look, so that a vote which the look misses sets it again.
                let last = self.last_vote.update(Option::take);
                let mut waiting = self.imports.all();
                waiting.retain(|own| own.inner.lock().state == TxState::InDoubt);
                if !waiting.is_empty() {
                    self.last_vote.update(|vote| *vote = vote.or(last));
                }
                decided = self.look_at(waiting, &decided).await;
            }
        };
        unless(self.io.stopped(), follow).await;
    }

    /// Ends those of `waiting` whose time has come. Takes and returns those that have pending
    /// branches, with the time at which their decision was first seen.
    async fn look_at(
        self: &Arc<Self>,
        waiting: Vec<Arc<Tx>>,
        decided: &BTreeMap<Serial, Instant>,
    ) -> BTreeMap<Serial, Instant> {
        let (mut readings, mut still_decided) = (BTreeMap::new(), BTreeMap::new());
        for transaction in waiting {
            let serial = transaction.serial;
            if let Entry::Vacant(reading) = readings.entry(serial.incarnation) {
                reading.insert(self.records_of(serial.incarnation).await);
            }
            let Some(Some(records)) = readings.get_mut(&serial.incarnation) else { continue };
            let stored = records.remove(&serial);
            if let Some(stored) = &stored {
                if stored.decision == Decision::InDoubt {
                    continue;
                }
                let since = decided.get(&serial).copied().unwrap_or_else(now);
                let pending = Unfinished::from_record(stored.clone()).is_pending();
                if pending && now().duration_since(since) < HEAD_START {
                    still_decided.insert(serial, since);
                    continue;
                }
            }
            if let Some(held) = Held::take(transaction) {
                self.io.platform.spawn(Box::pin(self.clone().follow(held, stored)));
            }
        }
        still_decided
    }

    async fn records_of(&self, incarnation: Incarnation) -> Option<BTreeMap<Serial, Record>> {
        let dispatcher = self.io.dispatcher(Caller::Recovery);
        let read =
            self.io.log.read_subordinates(dispatcher, move |log| log.by_incarnation(incarnation));
        Some(read.await.ok()?.into_iter().map(|record| (record.serial, record)).collect())
    }

    /// If the log fails meanwhile, the transaction is in doubt again, and a later look ends it.
    async fn follow(self: Arc<Self>, held: Held, stored: Option<Record>) {
        let (serial, caller) = (held.transaction.serial, Caller::Task);
        let stored = match (stored, &held.transaction.superior) {
            (None, Some(superior)) => self.recovery.shared_record(superior, serial, caller).await,
            (stored, _) => Ok(stored),
        };
        match stored {
            Ok(Some(stored)) if stored.decision != Decision::InDoubt => {
                let action = Action::Decide(stored.decision);
                let _ = self.carry_out_holding(Some(held), stored, action, caller).await;
            }
            // This instance was taken over, and the survivor has retired the record.
            Ok(None) => held.conclude(Outcome::Undecided, Vec::new(), caller).await,
            Ok(Some(_)) | Err(_) => {}
        }
    }
}
