//! An operator's decision on one transaction.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use jta_api::{Cause, Error, ErrorKind, Fault, Result};
use jta_log::{Decision, Record, Serial};
use jta_xa::XaResult;

use super::pass::Pass;
use super::presumed_abort::{SiteConnections, presumed_abort};
use super::service::{RecoveryService, finished_already};
use super::table::RecoveryState;
use crate::io::{BranchId, Registry, from_now};
use crate::platform::now;
use crate::protocol::{Branch, Unfinished};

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
    /// The heuristic outcome has been dealt with: let the log and the resources forget it.
    Forget,
}

fn refusal(serial: Serial, message: &str) -> Error {
    Error::new(ErrorKind::IllegalState, message).with_transaction(serial.transaction_id())
}

pub(super) fn take_decision(
    transaction: &mut Unfinished,
    decision: Decision,
    force: bool,
) -> Result<()> {
    let serial = transaction.header().serial;
    match transaction.decision() {
        decided if decided == decision => Ok(()),
        decided if !transaction.is_in_doubt() && !force => {
            let message = format!("its decision is {decided:?}; going against that needs force");
            Err(refusal(serial, &message))
        }
        _ if transaction.is_busy() => {
            Err(refusal(serial, "recovery is finishing it at this moment"))
        }
        _ => {
            transaction.overrule(decision);
            Ok(())
        }
    }
}

pub(super) fn forget_heuristics(
    transaction: &mut Unfinished,
    registry: &Registry,
    force: bool,
) -> Result<()> {
    let serial = transaction.header().serial;
    if transaction.is_in_doubt() {
        return Err(refusal(serial, "it is in doubt: commit it or roll it back first"));
    }
    if transaction.heuristic().is_none() && !force {
        let message = "it has no damage to forget; dropping its decision needs force";
        return Err(refusal(serial, message));
    }
    transaction.forget(|name| registry.find(name).is_none_or(|(_, known)| known.recoverable));
    Ok(())
}

impl RecoveryService {
    /// Resolves a transaction that is not in flight, and returns what is left of it.
    pub(crate) async fn resolve(
        &self,
        serial: Serial,
        resolution: Resolution,
        force: bool,
    ) -> Result<Option<Record>> {
        match resolution {
            Resolution::Commit => self.overrule(serial, Decision::Commit, force).await?,
            Resolution::Rollback => self.overrule(serial, Decision::Rollback, force).await?,
            Resolution::Forget => self.forget(serial, force).await?,
        }
        tracing::warn!(transaction = %serial, ?resolution, force, "resolved by an operator");
        self.finish_now(serial).await;
        if resolution == Resolution::Forget && force {
            self.give_up(serial).await?;
        }
        Ok(self.look(&serial, Unfinished::to_record))
    }

    /// Passes over every resource for one transaction alone, once for each commit order.
    pub(crate) async fn finish_now(&self, serial: Serial) {
        let count = |t: &Unfinished| t.branches().iter().filter(|b| b.needs_recovery()).count();
        let left = || self.look(&serial, count).unwrap_or(0);
        loop {
            let before = left();
            let resources = self.io.registry.recoverable();
            join_all(resources.map(|(index, _)| Pass::run(self, index, Some(serial), 0))).await;
            // A background pass may have taken a branch first, and its answer is ours too.
            let deadline = from_now(self.io.config.call_deadline);
            while self.look(&serial, Unfinished::is_busy) == Some(true) && now() < deadline {
                self.io.platform.timer(from_now(BUSY_PAUSE)).await;
            }
            if left() == 0 || left() >= before {
                break;
            }
        }
        self.record_heuristics().await;
        self.retire_if_finished(&serial);
        self.retire_leftovers().await;
        self.wake_all();
    }

    async fn overrule(&self, serial: Serial, decision: Decision, force: bool) -> Result<()> {
        let state = self.table.lock().state(&serial);
        match state {
            RecoveryState::Listed => {}
            RecoveryState::Unlogged => self.find_branches(serial, decision, force).await?,
            RecoveryState::Unreadable => {
                return Err(refusal(serial, "the log cannot be read at present"));
            }
            RecoveryState::Elsewhere => {
                return Err(refusal(serial, "another live instance answers for it"));
            }
            RecoveryState::UnknownIncarnation => {
                let message = "it began under an opening that this log does not know";
                return Err(Error::new(ErrorKind::InvalidTransaction, message)
                    .with_transaction(serial.transaction_id()));
            }
        }
        self.rewrite(serial, |transaction| take_decision(transaction, decision, force)).await
    }

    /// Makes an entry for a transaction that only its prepared branches tell of.
    async fn find_branches(&self, serial: Serial, decision: Decision, force: bool) -> Result<()> {
        let mut found = presumed_abort(serial);
        for (_, registered) in self.io.registry.recoverable() {
            let scan = async {
                let connection = registered.connect(self.dispatcher()).await?;
                let listed = connection.scan(self.dispatcher()).await?;
                let ids = listed.iter().filter_map(BranchId::from_xid);
                for id in ids.filter(|id| id.serial == serial) {
                    found.transaction.include(
                        id.number,
                        &registered.name,
                        connection.info.identity(),
                    );
                }
                XaResult::Ok(())
            };
            // Presumed abort later rolls back a branch that this misses, so a commit must miss none.
            if let (Err(error), Decision::Commit) = (scan.await, decision) {
                return Err(Error::new(ErrorKind::System, "cannot find all of its branches")
                    .with_cause(Cause::Resource)
                    .with_fault(Fault::new(&registered.name, error)));
            }
        }
        if found.transaction.branches().is_empty() {
            return Err(finished_already(serial));
        }
        match self.decide_unlogged(serial, &mut SiteConnections::new()).await {
            Ok(_) => {}
            Err(_) if force => drop(self.insert_if_unlogged(found.clone())),
            Err(error) => {
                return Err(refusal(serial, &format!("{error}; deciding without it needs force")));
            }
        }
        if let Some(entry) = self.table.lock().get_mut(&serial) {
            for branch in &found.transaction.header().branches {
                entry.transaction.include(branch.number, &branch.resource, &branch.identity);
            }
        }
        Ok(())
    }

    /// Lets the heuristic outcomes go. Without `force`, it refuses a transaction that has none.
    pub(crate) async fn forget(&self, serial: Serial, force: bool) -> Result<()> {
        self.rewrite(serial, |transaction| forget_heuristics(transaction, &self.io.registry, force))
            .await
    }

    /// Gives up the branches that recovery has just failed to finish. It does so one commit order
    /// at a time, so that a branch that only waited for an earlier one still follows the decision.
    async fn give_up(&self, serial: Serial) -> Result<()> {
        let orders = |t: &Unfinished| t.branches().iter().map(Branch::order).collect();
        let orders: BTreeSet<_> = self.look(&serial, orders).unwrap_or_default();
        for order in orders {
            if self.look(&serial, |transaction| transaction.clone().give_up(order)) != Some(true) {
                continue;
            }
            let given_up = self.rewrite(serial, |transaction| {
                transaction.give_up(order);
                Ok(())
            });
            match given_up.await {
                // Recovery has finished it after all.
                Err(error) if error.kind() == ErrorKind::InvalidTransaction => break,
                given_up => given_up?,
            }
            if self.look(&serial, Unfinished::is_pending) == Some(true) {
                self.finish_now(serial).await;
            }
        }
        Ok(())
    }
}
