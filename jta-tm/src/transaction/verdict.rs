//! What a completion leaves: an answer for its caller, and work for recovery.

use jta_api::{Cause, Error, ErrorKind, Fault, Receipt, Result};
use jta_log::{Heuristic, LogErrorKind, WriteError};
use jta_xa::{XaCode, XaError};

use super::completion::Completion;
use crate::machine::{Goal, Outcome, Stage};
use crate::recovery::Entry;

#[derive(Clone)]
pub(crate) struct Verdict {
    pub(crate) outcome: Outcome,
    /// The resources that have yet to follow the decision.
    pub(crate) pending: Vec<String>,
    /// For every outcome but a commit and a vote.
    pub(crate) error: Option<Error>,
}

impl Verdict {
    #[inline]
    pub(super) fn plain(outcome: Outcome) -> Self {
        Self { outcome, pending: Vec::new(), error: None }
    }

    #[inline]
    pub(super) fn timed_out(&self) -> bool {
        self.error.as_ref().is_some_and(|error| error.cause() == Some(Cause::Timeout))
    }

    /// The answer to a caller who asked for a commit.
    #[inline]
    pub(crate) fn into_commit(self) -> Result<Receipt> {
        self.error.map_or(Ok(Receipt::new(self.pending)), Err)
    }

    /// The answer to a caller who asked for a rollback.
    pub(crate) fn into_rollback(self) -> Result<()> {
        self.error.filter(|_| self.outcome != Outcome::RolledBack).map_or(Ok(()), Err)
    }
}

impl Completion<'_> {
    #[cold]
    pub(super) fn verdict(&self, outcome: Outcome) -> Verdict {
        let legs = self.machine.legs.iter().zip(&self.branches);
        let owed = legs.filter(|(leg, _)| leg.stage == Stage::Owed);
        let pending = owed.map(|(_, member)| self.name(member).to_owned()).collect();
        let error = self.error(outcome);
        match (&error, outcome) {
            (Some(error), Outcome::Heuristic(_)) => {
                tracing::error!(transaction = %self.transaction.serial, %error, "heuristic outcome");
            }
            (Some(error), Outcome::Undecided) if !self.machine.promised => {
                tracing::warn!(transaction = %self.transaction.serial, %error, "outcome unknown");
            }
            _ => {}
        }
        Verdict { outcome, pending, error }
    }

    fn error(&self, outcome: Outcome) -> Option<Error> {
        let (kind, message) = match outcome {
            Outcome::Committed | Outcome::Prepared | Outcome::ReadOnly => return None,
            Outcome::RolledBack => (ErrorKind::Rollback, "the transaction rolled back"),
            Outcome::Undecided | Outcome::Heuristic(Heuristic::Unknown) => {
                (ErrorKind::OutcomeUnknown, "the transaction may or may not have committed")
            }
            Outcome::Heuristic(Heuristic::Mixed) => (
                ErrorKind::HeuristicMixed,
                "the transaction partly committed and partly rolled back",
            ),
            Outcome::Heuristic(Heuristic::Committed) => {
                (ErrorKind::HeuristicCommit, "the transaction committed, against the decision")
            }
            Outcome::Heuristic(Heuristic::RolledBack) => {
                (ErrorKind::HeuristicRollback, "the transaction rolled back, against the decision")
            }
        };
        let mut error = self.first_cause(outcome).with_context(kind, message);
        for (leg, member) in self.machine.legs.iter().zip(&self.branches) {
            let fault = match (&leg.fault, leg.stage) {
                (Some(fault), Stage::Vanished) => {
                    XaError::new(fault.code(), format!("the branch is gone after {fault}"))
                }
                (Some(fault), _) if self.machine.goal == Goal::Rollback => fault.clone(),
                (Some(fault), stage) if stage != Stage::Finished => fault.clone(),
                (None, Stage::Damaged(_)) => XaCode::HEUR_HAZ.into(),
                _ => continue,
            };
            error = error.with_fault(Fault::new(self.name(member), fault));
        }
        let conflict = self.transaction.state.lock().conflict.clone();
        let lost = outcome == Outcome::RolledBack && error.cause() != Some(Cause::Timeout);
        if let Some(conflict) = conflict.filter(|_| lost) {
            error = conflict.faults().iter().cloned().fold(error, Error::with_fault);
            if !error.is_transient() {
                let resource = conflict.faults().first().map_or("", Fault::resource).to_owned();
                let fault = XaError::new(XaCode::RB_TRANSIENT, conflict);
                error = error.with_fault(Fault::new(resource, fault));
            }
        }
        Some(error)
    }

    fn first_cause(&self, outcome: Outcome) -> Error {
        let transaction = self.transaction;
        let damaged = matches!(outcome, Outcome::Heuristic(_));
        match (transaction.doom(), &self.log_failure) {
            (Some(doom), _) => doom,
            (None, Some(failure)) if !damaged => transaction
                .reason(Cause::Log, "the log did not take the decision")
                .with_source(failure.error().clone()),
            _ if self.machine.promised && !damaged => {
                transaction.reason(Cause::Application, "the decision is its superior's")
            }
            _ => transaction.reason(Cause::Resource, "not every resource went along"),
        }
    }

    /// Tells the ledger and the log what is left of the transaction.
    pub(super) fn hand_over(&self, outcome: Outcome) {
        let (coordinator, serial) = (self.transaction.coordinator(), self.transaction.serial);
        let machine = &self.machine;
        let maybe_logged = matches!(self.log_failure, Some(WriteError::Unknown(_)));
        let marker =
            self.last_resource().filter(|_| machine.marked).map(|member| member.registered);
        match outcome {
            Outcome::Prepared => {
                coordinator.ledger.lock().insert(Entry::adopted(self.record_in_doubt()));
            }
            // The ledger has had it since the vote, and the superior will ask again.
            Outcome::Undecided if machine.promised => {}
            Outcome::Undecided if maybe_logged => coordinator.ledger.lock().unsettle(serial),
            // With no record, the marker or the presumption of abort decides.
            Outcome::Undecided => {
                if let Some(last) = self.last_resource().filter(|_| machine.any(Stage::Prepared)) {
                    coordinator.ledger.lock().unasked.insert(serial, last.registered);
                }
            }
            _ if machine.is_finished() => {
                if machine.promised {
                    coordinator.ledger.lock().remove(&serial);
                }
                // After a fenced write the record is the survivor's, and may tell of a heuristic
                // outcome. Whoever answers for it next reads it, even if that is this instance.
                let fenced = matches!(&self.log_failure, Some(WriteError::NotWritten(error))
                    if error.kind() == LogErrorKind::Fenced);
                coordinator.retire(serial, (machine.logged || maybe_logged) && !fenced, marker);
            }
            _ => {
                let record = self.record();
                let mut recorded = record.branches.iter().map(|branch| branch.number).peekable();
                let legs = machine.legs.iter().zip(&self.branches);
                let legs = legs.filter(|(_, member)| recorded.next_if_eq(&member.branch).is_some());
                let legs = legs.map(|(leg, _)| leg.clone()).collect();
                let mut entry = Entry::new(record, legs);
                entry.logged = machine.logged || maybe_logged;
                entry.marker = marker;
                entry.unrecorded = machine.is_damaged() && self.log_failure.is_some();
                coordinator.keep(entry);
            }
        }
    }

    /// Wakes recovery, once the transaction is no longer in its way.
    #[cold]
    pub(super) fn call_recovery(&self, outcome: Outcome) {
        let coordinator = self.transaction.coordinator();
        if self.log_failure.is_some() {
            coordinator.supervisor.nudge();
        }
        for (leg, member) in self.machine.legs.iter().zip(&self.branches) {
            if let (Stage::Owed, Some(error)) = (leg.stage, &leg.fault) {
                let (transaction, resource) = (self.transaction.serial, self.name(member));
                match outcome {
                    Outcome::Committed => {
                        tracing::warn!(%transaction, resource, %error, "commit pending")
                    }
                    _ => tracing::debug!(%transaction, resource, %error, "branch left to recovery"),
                }
            }
            if !leg.is_over() {
                coordinator.directory.get(member.registered).station.duty.nudge();
            }
        }
    }
}
