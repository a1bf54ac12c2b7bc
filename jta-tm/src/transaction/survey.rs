//! What the transactions in flight are doing, as far as a deadlock depends on it. Nothing here does
//! I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use jta_api::Borrower;
use jta_log::Serial;
use jta_xa::{LockWait, SessionActivity};

use super::borrowers::Suspension;
use super::frame::SetAside;
use super::tx::{Coordinator, Inner, Tx, TxState};
use crate::io::{BranchId, Caller, catch_panic, earlier, later};
use crate::limits::Lane;
use crate::platform::now;
use crate::protocol::{Edge, Member, Node, Reason, Stage, Survey};
use crate::recovery::InFlight;

impl Inner {
    /// `None` if it can no longer be a deadlock's victim.
    pub(super) fn stage(&self) -> Option<Stage> {
        match self.state {
            _ if self.is_interrupted() => None,
            TxState::Active => Some(Stage::Working),
            TxState::BeforeCompletion(_) => Some(Stage::Callbacks),
            _ => None,
        }
    }
}

impl Tx {
    fn began(&self) -> Instant {
        earlier(self.deadline, self.timeout)
    }

    /// Gives a retry the age of its first try, so that it does not lose for ever.
    #[cold]
    pub(crate) fn set_first_try(&self, began: Instant) {
        self.inner.lock().rare.get_or_insert_default().first_try = Some(began);
    }

    /// Says which transaction is suspended until this one has ended.
    #[cold]
    pub(crate) fn set_outer(&self, outer: Suspension) {
        self.inner.lock().rare.get_or_insert_default().outer = Some(outer);
    }

    /// Undoes [`set_outer`](Self::set_outer).
    pub(crate) fn leave_scope(&self) {
        if self.io().check_process().is_ok()
            && let Some(rare) = &mut self.inner.lock().rare
        {
            rare.outer = None;
        }
    }

    /// What each of its connections is doing, with the index of its resource.
    fn activities(&self) -> Vec<(u32, SessionActivity)> {
        let enlistments = self.inner.lock().enlistments.all.clone();
        let activities = enlistments.iter().filter_map(|enlistment| {
            let id = BranchId { serial: self.serial, number: enlistment.branch };
            Some((enlistment.resource.index, enlistment.resource.session_activity(id)?))
        });
        let activities = activities.collect();
        let _ = catch_panic(|| drop(enlistments));
        activities
    }
}

impl Coordinator {
    /// See `TransactionManager::note_borrower`.
    pub(crate) fn note_borrower(&self, pool: &str, borrower: Weak<dyn Borrower>) {
        if !self.io.config.deadlock_detection || self.io.check_process().is_err() {
            return;
        }
        // Those further out wait for the innermost already.
        let innermost = self.context().with(|frame| {
            let own =
                frame.transaction.as_ref().map(|own| Suspension { outer: own.serial, token: None });
            own.or_else(|| frame.set_aside.last().map(SetAside::suspension))
        });
        if let (Some(suspension), Some((resource, _))) = (innermost, self.io.registry.find(pool)) {
            self.waits.note(suspension, resource, borrower);
        }
    }

    pub(super) fn open_transactions(&self) -> usize {
        self.transactions.count()
    }

    /// The resources in which a statement has run for `patience`, by their index in the registry.
    pub(super) async fn slow_resources(self: &Arc<Self>, patience: Duration) -> Vec<u32> {
        let (time, coordinator) = (now(), self.clone());
        let old = self.transactions.matching(|it| later(it.began(), patience) <= time);
        if old.is_empty() {
            return Vec::new();
        }
        let find = move || {
            let local = coordinator.waits.borrowers().into_iter();
            let local =
                local.filter_map(|(noted, it)| Some((noted.resource, it.session_activity()?)));
            let all = old.iter().flat_map(|transaction| transaction.activities()).chain(local);
            let slow = all.filter(|(_, activity)| activity.running_for() >= Some(patience));
            slow.map(|(index, _)| index).collect::<BTreeSet<_>>().into_iter().collect()
        };
        self.io.dispatcher(Caller::Recovery).run(Lane::Deadlocks, find).await.unwrap_or_default()
    }

    pub(super) fn survey(&self, answers: Vec<(Arc<str>, Vec<LockWait>)>) -> Survey {
        let mut names = BTreeMap::<u32, Arc<str>>::new();
        let mut name = |index| {
            names
                .entry(index)
                .or_insert_with(|| self.io.registry.get(index).name.as_str().into())
                .clone()
        };
        let (mut survey, mut holding) = (Survey { answers, ..Survey::default() }, BTreeSet::new());
        for transaction in self.transactions.all() {
            let sessions = transaction.activities().into_iter();
            let sessions = sessions.map(|(index, it)| (it.owner().into(), name(index))).collect();
            let inner = transaction.inner.lock();
            let first_try = inner.rare.as_ref().and_then(|rare| rare.first_try);
            let outer = inner.rare.as_ref().and_then(|rare| rare.outer.as_ref()?.waiter());
            if outer.is_some() || !inner.enlistments.all.is_empty() {
                holding.insert(transaction.serial);
            }
            survey.members.push(Member {
                serial: transaction.serial,
                began: self.waits.clock(first_try.unwrap_or(transaction.began())).as_micros()
                    as u64,
                stage: inner.stage(),
                leaving: inner.is_interrupted() || inner.state == TxState::RollingBack,
                outer,
                superior: transaction.superior.as_ref().map(|superior| superior.xid.clone()),
                sessions,
            });
        }
        for (noted, borrower) in self.waits.borrowers() {
            // Most who queue for a full pool hold nothing, and nobody waits for them.
            let Some(waiter) = noted.suspension.waiter().filter(|it| holding.contains(it)) else {
                continue;
            };
            let asked = catch_panic(move || (borrower.waits_for(), borrower.session_activity()));
            let ((holders, activity), waiter) =
                (asked.unwrap_or_default(), Node::Transaction(waiter));
            let holders =
                holders.iter().map(|id| Serial::from_transaction_id(id).map(Node::Transaction));
            let holders = holders.collect::<Option<Vec<_>>>().filter(|holders| !holders.is_empty());
            let queued = holders.map(|holders| Edge::new(Reason::Connection, waiter, holders));
            let running = activity.filter(|activity| activity.running_for().is_some());
            let running = running.map(|it| Edge::new(Reason::Scope, waiter, [it.owner().into()]));
            let edges = queued.into_iter().chain(running);
            survey.borrowers.extend(edges.map(|edge| edge.at(&name(noted.resource), noted.number)));
        }
        survey
    }
}
