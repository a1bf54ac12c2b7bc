//! Ending a subordinate whose record is in a shared log. Any instance may do that, and several may
//! try at once.
//!
//! # Invariants
//!
//! - The record changes only by compare-and-swap, so it leaves `InDoubt` once, for one decision.
//! - No branch hears of the decision before the log has it.
//! - A superior hears of success only once the log shows every branch as finished.
//! - A finished record never changes again. The owner of its incarnation retires it, after it has
//!   read the outcome for the transaction's callbacks.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use jta_api::{Error, ErrorKind, Result};
use jta_log::{BranchRecord, Decision, LogError, LogErrorKind, Record, Serial, WriteError};
use jta_xa::{XaCode, XaError, XaResult};

use super::operator::{Resolution, forget_heuristics, take_decision};
use super::service::{RecoveryService, finished_already};
use super::table::Entry;
use crate::io::{BranchId, Caller, Dispatcher, Resource, before, from_now, log_failure};
use crate::protocol::{Branch, Call, Reply, Retry, Superior, Unfinished};

/// How often one change may lose to those of other instances.
const MAX_LOST_RACES: usize = 16;
/// How long a commit waits for the scans that precede it. One dead resource must delay no other.
const SCAN_PATIENCE: Duration = Duration::from_secs(2);

/// What is to be done with a subordinate's record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    /// Its superior's decision. It changes nothing in a record that is decided already.
    Decide(Decision),
    /// An operator's, with or without force. A superior's `forget` is one without.
    Resolve(Resolution, bool),
}

/// The connections that prepared the branches, by branch number, if this instance still has them.
pub(crate) type Preparers<'a> = &'a [(u32, Resource)];

enum Replaced {
    Yes(Record),
    /// No, because nothing was left to do.
    Finished(Record),
    Gone,
}

fn unreadable(error: LogError) -> Error {
    log_failure("cannot read the log", error)
}

/// Reading.
impl RecoveryService {
    /// The records of a superior's branch, finished ones too. There is one, unless the same branch
    /// was imported twice and a heuristic outcome has left a record of the copy.
    pub(crate) async fn shared_records(
        &self,
        superior: &Superior,
        caller: Caller,
    ) -> Result<Vec<Record>> {
        let Superior { name, xid } = superior.clone();
        let found = self.io.log.read_subordinates(self.io.dispatcher(caller), move |records| {
            records.by_superior(name.as_deref(), &xid)
        });
        found.await.map_err(unreadable)
    }

    /// The record of one transaction, which was imported from `superior`.
    pub(crate) async fn shared_record(
        &self,
        superior: &Superior,
        serial: Serial,
        caller: Caller,
    ) -> Result<Option<Record>> {
        let records = self.shared_records(superior, caller).await?;
        Ok(records.into_iter().find(|record| record.serial == serial))
    }

    /// The subordinates of all instances, finished ones too.
    pub(crate) async fn all_shared_records(&self, caller: Caller) -> Result<Vec<Record>> {
        let all =
            self.io.log.read_subordinates(self.io.dispatcher(caller), |records| records.all());
        all.await.map_err(unreadable)
    }

    pub(super) async fn read_again(&self, old: &Record, caller: Caller) -> Result<Option<Record>> {
        match Superior::of(old) {
            Some(superior) => self.shared_record(&superior, old.serial, caller).await,
            None => Ok(None),
        }
    }
}

/// Writing.
impl RecoveryService {
    /// Stores a yes vote, unless another import of the same branch has voted.
    pub(crate) async fn force_shared_vote(
        &self,
        dispatcher: Dispatcher<'_>,
        record: Record,
    ) -> Result<(), WriteError> {
        self.admit_decision()?;
        let vote = record.clone();
        if !self.io.log.write_subordinates(dispatcher, move |log| log.force_vote(&vote)).await? {
            let message = "the log has another vote for the same branch of the same superior";
            return Err(WriteError::NotWritten(LogError::new(LogErrorKind::Limit, message)));
        }
        self.keep(Entry::logged(record));
        Ok(())
    }

    /// Stores what `action` decides, tells the branches, and returns the record as it then stands.
    ///
    /// # Errors
    /// `InvalidTransaction` if the record is gone before the action could be stored.
    pub(crate) async fn carry_out(
        &self,
        stored: Record,
        action: Action,
        preparers: Preparers<'_>,
        caller: Caller,
    ) -> Result<Record> {
        let serial = stored.serial;
        let commits = matches!(
            action,
            Action::Decide(Decision::Commit) | Action::Resolve(Resolution::Commit, _)
        );
        let missing = match commits && stored.decision == Decision::InDoubt {
            true => self.missing_branches(&stored, preparers).await,
            false => Vec::new(),
        };
        let change = |transaction: &mut Unfinished| {
            let was_in_doubt = transaction.is_in_doubt();
            match action {
                Action::Decide(decision) if was_in_doubt => transaction.decide(decision),
                Action::Decide(_) => {}
                Action::Resolve(Resolution::Commit, force) => {
                    take_decision(transaction, Decision::Commit, force)?;
                }
                Action::Resolve(Resolution::Rollback, force) => {
                    take_decision(transaction, Decision::Rollback, force)?;
                }
                Action::Resolve(Resolution::Forget, force) => {
                    forget_heuristics(transaction, &self.io.registry, force)?;
                }
            }
            if was_in_doubt {
                missing.iter().for_each(|number| transaction.on_vanished(*number));
            }
            Ok(())
        };
        let stored = match (self.replace_shared(stored, change, caller).await?, action) {
            (Replaced::Yes(stored), _) => stored,
            (Replaced::Finished(stored), Action::Decide(_)) => return Ok(stored),
            _ => return Err(finished_already(serial)),
        };

        let mut transaction = Unfinished::from_record(stored.clone());
        let orders: BTreeSet<_> = transaction.branches().iter().map(Branch::order).collect();
        for order in orders {
            self.finish_branches(&mut transaction, preparers).await;
            if action == Action::Resolve(Resolution::Forget, true) {
                transaction.give_up(order);
            }
        }
        if transaction.to_record() == stored {
            return Ok(stored);
        }
        let saved = self.save_progress(stored, &transaction, caller).await?;
        // Another instance may have taken a branch for finished that this one saw end heuristically.
        let lost =
            |saved: &Record| transaction.has_heuristic() && Unfinished::is_finished_in(saved);
        Ok(saved.filter(|saved| !lost(saved)).unwrap_or_else(|| transaction.to_record()))
    }

    /// Adds what this instance has learnt of the branches to whatever the log has by now.
    pub(super) async fn save_progress(
        &self,
        stored: Record,
        progress: &Unfinished,
        caller: Caller,
    ) -> Result<Option<Record>> {
        let merge = |transaction: &mut Unfinished| {
            let stored = transaction.header().clone();
            transaction.clone_from(progress);
            transaction.rebase(stored);
            Ok(())
        };
        Ok(match self.replace_shared(stored, merge, caller).await? {
            Replaced::Yes(stored) | Replaced::Finished(stored) => Some(stored),
            Replaced::Gone => None,
        })
    }

    /// Applies `change` to the record, whose last known form is `stored`. It writes even if nothing
    /// changes: what was only read may not be durable yet.
    async fn replace_shared(
        &self,
        mut stored: Record,
        change: impl Fn(&mut Unfinished) -> Result<()>,
        caller: Caller,
    ) -> Result<Replaced> {
        let (dispatcher, id) = (self.io.dispatcher(caller), stored.serial.transaction_id());
        let refused =
            |error| log_failure("the log did not take the change", error).with_transaction(id);
        for _ in 0..MAX_LOST_RACES {
            let mut transaction = Unfinished::from_record(stored.clone());
            if transaction.is_finished() {
                return Ok(Replaced::Finished(stored));
            }
            change(&mut transaction)?;
            let (old, new) = (stored.clone(), transaction.to_record());
            let written =
                self.io.log.write_subordinates(dispatcher, move |log| log.replace(&old, &new));
            if written.await.map_err(|failure| refused(failure.error().clone()))? {
                return Ok(Replaced::Yes(transaction.to_record()));
            }
            let Some(current) = self.read_again(&stored, caller).await? else {
                return Ok(Replaced::Gone);
            };
            stored = current;
        }
        Err(refused(LogError::new(LogErrorKind::Io, "other instances keep changing its record")))
    }
}

/// The calls to resources.
impl RecoveryService {
    /// The branches that their resources no longer list. If the record is still in doubt after this
    /// scan, no instance has committed them, so somebody else has ended them. Once the decision is
    /// stored, an absence could not show that.
    async fn missing_branches(&self, record: &Record, preparers: Preparers<'_>) -> Vec<u32> {
        let deadline = from_now(SCAN_PATIENCE);
        let scans = record.branches.iter().map(|stored| async move {
            let id = BranchId { serial: record.serial, number: stored.number };
            let scan = self.on_connection(stored, preparers, |connection| async move {
                connection.perform(self.dispatcher(), id, Call::Scan, None).await
            });
            let answer = before(&self.io.platform, deadline, scan).await;
            matches!(answer, Some(Ok(Reply::Absent))).then_some(stored.number)
        });
        join_all(scans).await.into_iter().flatten().collect()
    }

    /// Makes the calls of the earliest commit order that has any left, side by side.
    async fn finish_branches(&self, transaction: &mut Unfinished, preparers: Preparers<'_>) {
        let (serial, mut calls) = (transaction.header().serial, Vec::new());
        for position in 0..transaction.branches().len() {
            if transaction.branches()[position].needs_recovery()
                && let Retry::Now(branch) = transaction.retry(position, true, true)
            {
                let stored = transaction.header().branches[position].clone();
                calls.push(async move {
                    (position, self.finish_branch(serial, &stored, branch, preparers).await)
                });
            }
        }
        for (position, branch) in join_all(calls).await {
            transaction.put_back(position, branch);
        }
    }

    async fn finish_branch(
        &self,
        serial: Serial,
        stored: &BranchRecord,
        mut branch: Branch,
        preparers: Preparers<'_>,
    ) -> Branch {
        let id = BranchId { serial, number: stored.number };
        while let Some(call) = branch.call() {
            let answer = self.on_connection(stored, preparers, |connection| async move {
                connection.perform(self.dispatcher(), id, call, None).await
            });
            branch.on_answer(answer.await);
        }
        let (transaction, resource) = (serial, &stored.resource);
        let error = branch.fault().map(tracing::field::display);
        if let Some(heuristic) = branch.heuristic() {
            tracing::error!(%transaction, resource, ?heuristic, error, "heuristic outcome");
        } else if !branch.is_over() {
            tracing::warn!(%transaction, resource, error, "a branch is not finished yet");
        }
        branch
    }

    /// Makes a call on the connection that prepared the branch, or else on a spare one. An answer
    /// from other data than the branch's would prove nothing, so that is left to the owner's passes.
    async fn on_connection<F: Future<Output = XaResult<Reply>>>(
        &self,
        stored: &BranchRecord,
        preparers: Preparers<'_>,
        call: impl Fn(Resource) -> F,
    ) -> XaResult<Reply> {
        if let Some((_, preparer)) = preparers.iter().find(|(number, _)| *number == stored.number) {
            match call(preparer.clone()).await {
                Err(error) if error.code() == XaCode::RM_FAIL => {}
                answer => return answer,
            }
        }
        let unregistered =
            || XaError::new(XaCode::RM_FAIL, "it is not registered on this instance");
        let (_, registered) = self.io.registry.find(&stored.resource).ok_or_else(unregistered)?;
        registered.on_spare(self.dispatcher(), &stored.identity, call).await
    }
}

/// Whether the error says that a record was gone.
pub(crate) fn is_gone(error: &Error) -> bool {
    error.kind() == ErrorKind::InvalidTransaction
}
