//! An operator's decision on one transaction.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use jta_api::{Cause, Error, ErrorKind, Fault, Result};
use jta_log::{Decision, Record, Serial};
use jta_xa::{TransactionId, XaResult};

use super::Entry;
use super::ledger::Standing;
use super::pass::Pass;
use super::presumption::Sites;
use super::supervisor::finished_already;
use crate::coordinator::Coordinator;
use crate::machine::Goal;
use crate::platform::{now, wall_clock};
use crate::resource::{BranchId, Driver};
use crate::watch::from_now;

/// The pause between two looks at a branch that another pass is finishing.
const BUSY_PAUSE: Duration = Duration::from_millis(5);

/// What an operator wants done with a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Resolution {
    /// Commit the branches that are still prepared.
    Commit,
    /// Roll them back.
    Rollback,
    /// The damage has been dealt with: let the log and the resources forget it.
    Forget,
}

fn refusal(serial: Serial, message: &str) -> Error {
    Error::new(ErrorKind::IllegalState, message).with_transaction(serial.transaction_id())
}

impl Coordinator {
    /// Returns what is left of the transaction afterwards.
    pub(crate) async fn resolve(
        &self,
        id: &TransactionId,
        resolution: Resolution,
        force: bool,
    ) -> Result<Option<Record>> {
        self.check_running()?;
        let serial = Serial::from_transaction_id(id).filter(|serial| serial.log == self.log_id);
        let serial = serial.ok_or_else(|| {
            Error::new(ErrorKind::InvalidTransaction, "it is no transaction of this log")
                .with_transaction(*id)
        })?;
        if let Some(transaction) = self.live.get(&serial)
            && (resolution == Resolution::Forget
                || transaction.decide(None, Driver::Task).await.is_none())
        {
            return Err(refusal(serial, "the transaction is still running"));
        }
        match resolution {
            Resolution::Commit => self.overrule(serial, Goal::Commit, force).await?,
            Resolution::Rollback => self.overrule(serial, Goal::Rollback, force).await?,
            Resolution::Forget => self.forget(serial, force).await?,
        }
        tracing::warn!(transaction = %serial, ?resolution, force, "resolved by an operator");
        self.finish_now(serial).await;
        if resolution == Resolution::Forget && force {
            self.give_up(serial).await?;
        }
        Ok(self.ledger.lock().entries.get(&serial).map(Entry::to_record))
    }

    /// Passes over every resource for one transaction alone, once for each commit order.
    pub(crate) async fn finish_now(&self, serial: Serial) {
        let left = || {
            let ledger = self.ledger.lock();
            let legs = ledger.entries.get(&serial).map_or(&[][..], |entry| &entry.legs);
            legs.iter().filter(|leg| !leg.is_over() && leg.damage().is_none()).count()
        };
        let busy = || {
            let ledger = self.ledger.lock();
            let entry = ledger.entries.get(&serial);
            entry.is_some_and(|entry| entry.legs.iter().any(|leg| leg.call().is_some()))
        };
        loop {
            let before = left();
            let passes =
                self.directory.recoverable_indexes().map(|i| Pass::run(self, i, Some(serial), 0));
            join_all(passes).await;
            // A background pass may have taken a branch first, and its answer is ours too.
            let deadline = from_now(self.settings.call_deadline);
            while busy() && now() < deadline {
                self.platform.alarm(from_now(BUSY_PAUSE)).await;
            }
            if left() == 0 || left() >= before {
                break;
            }
        }
        self.record_damage().await;
        self.retire_if_finished(&serial);
        self.retire_leftovers().await;
        self.nudge_all();
    }

    async fn overrule(&self, serial: Serial, goal: Goal, force: bool) -> Result<()> {
        let standing = self.ledger.lock().standing(&serial);
        match standing {
            Standing::Entered => {}
            Standing::Undecided => self.enter_found(serial, goal, force).await?,
            Standing::Unreadable => {
                return Err(refusal(serial, "the log cannot be read at present"));
            }
            Standing::Elsewhere => {
                return Err(refusal(serial, "another live instance answers for it"));
            }
            Standing::UnknownIncarnation => {
                let message = "it began under an opening that this log does not know";
                return Err(Error::new(ErrorKind::InvalidTransaction, message)
                    .with_transaction(serial.transaction_id()));
            }
        }
        self.rewrite(serial, |entry| {
            match entry.goal() {
                Some(decided) if decided == goal => return Ok(()),
                Some(decided) if !force => {
                    let message =
                        format!("its decision is {decided:?}; going against that needs force");
                    return Err(refusal(serial, &message));
                }
                _ if entry.legs.iter().any(|leg| leg.call().is_some()) => {
                    return Err(refusal(serial, "recovery is finishing it at this moment"));
                }
                _ => entry.decide(goal),
            }
            entry.record.by_operator = entry.record.superior.is_some();
            Ok(())
        })
        .await
    }

    /// Makes an entry for a transaction that only its prepared branches tell of.
    async fn enter_found(&self, serial: Serial, goal: Goal, force: bool) -> Result<()> {
        let mut found =
            Entry::new(Record::new(serial, Decision::Rollback, wall_clock(), vec![]), vec![]);
        for registered in self.directory.recoverable() {
            let scan = async {
                let connection = registered.connect(self.background()).await?;
                let listed = connection.scan(self.background()).await?;
                let ids = listed.iter().filter_map(BranchId::from_xid);
                for id in ids.filter(|id| id.serial == serial) {
                    found.include(id.number, &registered.name, connection.info.identity());
                }
                XaResult::Ok(())
            };
            // A branch that a rollback misses is rolled back later; one that a commit misses, too.
            if let (Err(error), Goal::Commit) = (scan.await, goal) {
                return Err(Error::new(ErrorKind::System, "cannot find all of its branches")
                    .with_cause(Cause::Resource)
                    .with_fault(Fault::new(&registered.name, error)));
            }
        }
        if found.legs.is_empty() {
            return Err(finished_already(serial));
        }
        match self.enter_undecided(serial, &mut Sites::new()).await {
            Ok(_) => {}
            Err(_) if force => drop(self.enter(found.clone())),
            Err(error) => {
                return Err(refusal(serial, &format!("{error}; deciding without it needs force")));
            }
        }
        if let Some(entry) = self.ledger.lock().entries.get_mut(&serial) {
            for branch in &found.record.branches {
                entry.include(branch.number, &branch.resource, &branch.identity);
            }
        }
        Ok(())
    }

    /// Gives up the branches that recovery has just failed to finish. It does so one commit order
    /// at a time, so that a branch that only waited for an earlier one still follows the decision.
    async fn give_up(&self, serial: Serial) -> Result<()> {
        let entry = || self.ledger.lock().entries.get(&serial).cloned();
        let orders = entry().into_iter().flat_map(|entry| entry.legs).map(|leg| leg.order);
        for order in orders.collect::<BTreeSet<_>>() {
            if !entry().is_some_and(|mut entry| entry.give_up(order)) {
                continue;
            }
            let given_up = self.rewrite(serial, |entry| {
                entry.give_up(order);
                Ok(())
            });
            match given_up.await {
                // Recovery has finished it after all.
                Err(error) if error.kind() == ErrorKind::InvalidTransaction => break,
                given_up => given_up?,
            }
            if entry().is_some_and(|entry| entry.is_pending()) {
                self.finish_now(serial).await;
            }
        }
        Ok(())
    }

    /// Lets the heuristic outcomes go. Without `force`, it refuses a transaction that has none.
    pub(crate) async fn forget(&self, serial: Serial, force: bool) -> Result<()> {
        let reachable =
            |name: &str| self.directory.named(name).is_none_or(|known| known.recoverable);
        self.rewrite(serial, |entry| {
            if entry.goal().is_none() {
                return Err(refusal(serial, "it is in doubt: commit it or roll it back first"));
            }
            let spoilt = entry.is_damaged() || entry.record.by_operator;
            if !spoilt && !force {
                let message = "it has no damage to forget; dropping its decision needs force";
                return Err(refusal(serial, message));
            }
            entry.forget(reachable);
            Ok(())
        })
        .await
    }
}
