//! What a superior is told, in XA's codes.

use jta_api::{Cause, Error, Status, Transaction};
use jta_log::{Decision, Heuristic};
use jta_xa::{XaCode, XaError, XaResult, Xid};

use crate::io::Caller;
use crate::protocol::{Intent, Outcome, Superior, Unfinished};
use crate::transaction::{CompletionResult, Tx};

pub(super) fn protocol(message: impl Into<jta_xa::BoxError>) -> XaError {
    XaError::new(XaCode::PROTO, message)
}

pub(super) fn unknown(xid: &Xid) -> XaError {
    XaError::new(XaCode::NOTA, format!("no transaction is imported as {xid}"))
}

pub(super) fn still_associated() -> XaError {
    protocol("a connection is still associated with the transaction")
}

/// The rollback code that tells a superior what `error` tells a caller.
pub(super) fn rolled_back(error: Error) -> XaError {
    let code = match error.cause() {
        _ if error.is_transient() => XaCode::RB_TRANSIENT,
        Some(Cause::Timeout) => XaCode::RB_TIMEOUT,
        _ => XaCode::RB_ROLLBACK,
    };
    XaError::new(code, error)
}

fn heuristic_code(heuristic: Heuristic) -> XaCode {
    match heuristic {
        Heuristic::Committed => XaCode::HEUR_COM,
        Heuristic::RolledBack => XaCode::HEUR_RB,
        Heuristic::Mixed => XaCode::HEUR_MIX,
        Heuristic::Unknown => XaCode::HEUR_HAZ,
    }
}

pub(super) fn failure(result: CompletionResult) -> XaResult<()> {
    let Some(error) = result.error else { return Ok(()) };
    Err(match result.outcome {
        Outcome::RolledBack => rolled_back(error),
        Outcome::Heuristic(heuristic) => XaError::new(heuristic_code(heuristic), error),
        _ => XaError::new(XaCode::RM_FAIL, error),
    })
}

pub(super) fn refused_forget(error: Error) -> XaError {
    match error.cause() {
        Some(Cause::Log) => XaError::new(XaCode::RM_FAIL, error),
        _ => protocol(error),
    }
}

/// Tells a superior that asked for `decision` how its decided transaction stands. `unrecorded` says
/// that a heuristic outcome has yet to reach the log.
pub(super) fn standing(
    transaction: &Unfinished,
    unrecorded: bool,
    decision: Decision,
) -> XaResult<()> {
    let heuristic = transaction.heuristic();
    if heuristic.is_none() && transaction.decision() != decision {
        return Err(protocol("the transaction has been decided the other way"));
    }
    if transaction.is_pending() || unrecorded {
        let code = if decision == Decision::Commit { XaCode::RETRY } else { XaCode::RM_FAIL };
        return Err(XaError::new(code, "not every branch of the subordinate has been told yet"));
    }
    heuristic.map_or(Ok(()), |heuristic| {
        let message = format!("see transaction {} of the subordinate", transaction.header().serial);
        Err(XaError::new(heuristic_code(heuristic), message))
    })
}

/// Answers a decision on a transaction that is in flight and not in doubt. A rollback ends it.
pub(super) async fn undecided(
    transaction: &Tx,
    superior: &Superior,
    decision: Decision,
    caller: Caller,
) -> XaResult<()> {
    if decision == Decision::Commit {
        return Err(match transaction.status() {
            status if status.is_open() => protocol("the transaction has not been prepared"),
            Status::RollingBack | Status::RolledBack => protocol("the transaction is rolling back"),
            _ => XaError::new(XaCode::RETRY, "an earlier call is still completing the transaction"),
        });
    }
    if !transaction.coordinator().imports.close(superior, transaction) {
        return Err(still_associated());
    }
    match transaction.complete(Intent::Rollback, caller).await {
        Ok(result) => failure(result).or_else(|error| match error.code() {
            XaCode::RB_ROLLBACK => Ok(()),
            _ => Err(error),
        }),
        Err(busy) => {
            transaction.mark(transaction.reason(Cause::Application, "its superior rolled back"));
            Err(XaError::new(XaCode::RM_FAIL, busy))
        }
    }
}
