//! Puts the machine's outcome into words for the caller: a receipt, or an error with its cause.

use jta_api::{Cause, Error, ErrorKind, Fault, Receipt, Result};
use jta_log::{Decision, Heuristic, LogError, Serial};
use jta_xa::{XaCode, XaError};

use crate::protocol::{Branch, BranchState, Machine, Outcome};

#[derive(Clone)]
pub(crate) struct CompletionResult {
    pub(crate) outcome: Outcome,
    /// No branch needs anything more.
    pub(super) finished: bool,
    /// The resources that have yet to follow the decision.
    pub(super) pending: Vec<String>,
    /// For every outcome but a commit and a vote.
    pub(crate) error: Option<Error>,
}

impl CompletionResult {
    #[inline]
    pub(super) fn plain(outcome: Outcome) -> Self {
        Self { outcome, finished: true, pending: Vec::new(), error: None }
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

    /// The receipt, if the transaction has committed as decided.
    pub(super) fn receipt(&self) -> Option<Receipt> {
        (self.outcome == Outcome::Committed).then(|| Receipt::new(self.pending.clone()))
    }

    /// The answer to a caller who asked for a rollback.
    pub(crate) fn into_rollback(self) -> Result<()> {
        self.error.filter(|_| self.outcome != Outcome::RolledBack).map_or(Ok(()), Err)
    }
}

/// All that is known of a completion that was not a clean commit.
pub(super) struct Evidence<'a> {
    pub(super) serial: Serial,
    pub(super) machine: &'a Machine,
    /// The resource of each of the machine's branches.
    pub(super) names: Vec<&'a str>,
    pub(super) rollback_cause: Option<Error>,
    pub(super) conflict: Option<Error>,
    pub(super) log_error: Option<&'a LogError>,
}

impl Evidence<'_> {
    pub(super) fn into_result(self, outcome: Outcome) -> CompletionResult {
        let pending = self.branches().filter(|(branch, _)| branch.state() == BranchState::Pending);
        let pending = pending.map(|(_, name)| name.to_owned()).collect();
        let error = self.error(outcome);
        self.trace(outcome, error.as_ref());
        CompletionResult { outcome, finished: self.machine.is_finished(), pending, error }
    }

    fn branches(&self) -> impl Iterator<Item = (&Branch, &str)> {
        self.machine.branches().iter().zip(self.names.iter().copied())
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
        let rolling_back = self.machine.decision() == Decision::Rollback;
        for (branch, name) in self.branches() {
            let fault = match (branch.fault(), branch.state()) {
                (Some(fault), BranchState::Vanished) => {
                    XaError::new(fault.code(), format!("the branch is gone after {fault}"))
                }
                (Some(fault), state) if rolling_back || state != BranchState::Finished => {
                    fault.clone()
                }
                (None, BranchState::Heuristic(_)) => XaCode::HEUR_HAZ.into(),
                _ => continue,
            };
            error = error.with_fault(Fault::new(name, fault));
        }
        let lost = outcome == Outcome::RolledBack && error.cause() != Some(Cause::Timeout);
        Some(match &self.conflict {
            Some(conflict) if lost => with_conflict(error, conflict),
            _ => error,
        })
    }

    fn first_cause(&self, outcome: Outcome) -> Error {
        let reason = |cause, message| {
            let error = Error::new(ErrorKind::Rollback, message).with_cause(cause);
            error.with_transaction(self.serial.transaction_id())
        };
        let heuristic = matches!(outcome, Outcome::Heuristic(_));
        match (&self.rollback_cause, self.log_error) {
            (Some(cause), _) => cause.clone(),
            (None, Some(error)) if !heuristic => {
                reason(Cause::Log, "the log did not take the decision").with_source(error.clone())
            }
            _ if self.machine.has_voted() && !heuristic => {
                reason(Cause::Application, "the decision is its superior's")
            }
            _ => reason(Cause::Resource, "not every resource went along"),
        }
    }

    fn trace(&self, outcome: Outcome, error: Option<&Error>) {
        let transaction = self.serial;
        match (error, outcome) {
            (Some(error), Outcome::Heuristic(_)) => {
                tracing::error!(%transaction, %error, "heuristic outcome");
            }
            (Some(error), Outcome::Undecided) if !self.machine.has_voted() => {
                tracing::warn!(%transaction, %error, "outcome unknown");
            }
            _ => {}
        }
        for (branch, resource) in self.branches() {
            match (branch.state(), branch.fault()) {
                (BranchState::Pending, Some(error)) if outcome == Outcome::Committed => {
                    tracing::warn!(%transaction, resource, %error, "commit pending");
                }
                (BranchState::Pending, Some(error)) => {
                    tracing::debug!(%transaction, resource, %error, "branch left to recovery");
                }
                _ => {}
            }
        }
    }
}

/// Makes `error` transient, with the faults of `conflict`.
fn with_conflict(error: Error, conflict: &Error) -> Error {
    let error = conflict.faults().iter().cloned().fold(error, Error::with_fault);
    if error.is_transient() {
        return error;
    }
    let resource = conflict.faults().first().map_or("", Fault::resource);
    error.with_fault(Fault::new(resource, XaError::new(XaCode::RB_TRANSIENT, conflict.clone())))
}
