//! The calls with which a superior ends an imported transaction.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use jta_api::{Cause, Error, Status, Transaction};
use jta_log::{Decision, Heuristic, Serial};
use jta_xa::{Flags, Vote, XaCode, XaError, XaResult, XaTerminator, Xid};

use crate::api::manager::Manager;
use crate::io::Caller;
use crate::platform::block_on;
use crate::protocol::{Intent, Outcome};
use crate::transaction::{CompletionResult, Tx};

/// Ends the transactions that a manager has [imported](Manager::import).
///
/// While one of its own branches has yet to follow the decision, it answers `XA_RETRY` to a commit
/// and `XAER_RMFAIL` to a rollback, and goes on listing the transaction. So the superior keeps its
/// decision until the whole tree is finished.
#[derive(Debug)]
pub struct Terminator {
    pub(super) manager: Manager,
    scanning: AtomicBool,
}

fn protocol(message: impl Into<jta_xa::BoxError>) -> XaError {
    XaError::new(XaCode::PROTO, message)
}

pub(super) fn unknown(xid: &Xid) -> XaError {
    XaError::new(XaCode::NOTA, format!("no transaction is imported as {xid}"))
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

fn failure(result: CompletionResult) -> XaResult<()> {
    let Some(error) = result.error else { return Ok(()) };
    Err(match result.outcome {
        Outcome::RolledBack => rolled_back(error),
        Outcome::Heuristic(heuristic) => XaError::new(heuristic_code(heuristic), error),
        _ => XaError::new(XaCode::RM_FAIL, error),
    })
}

impl Terminator {
    pub(super) fn new(manager: Manager) -> Self {
        Self { manager, scanning: AtomicBool::new(false) }
    }

    pub(super) fn check(&self) -> XaResult<()> {
        self.manager.check_own_log().map_err(|error| XaError::new(XaCode::RM_ERR, error))?;
        let running = self.manager.coordinator().io.check_running();
        running.map_err(|error| XaError::new(XaCode::RM_FAIL, error))
    }

    /// The transaction in flight under `xid`, once no connection works in it.
    fn in_flight(&self, xid: &Xid) -> XaResult<Option<Arc<Tx>>> {
        self.check()?;
        if xid.is_null() {
            return Err(XaError::new(XaCode::INVAL, "the null XID names no transaction"));
        }
        match self.manager.coordinator().imports.get(xid) {
            Some((_, true)) => {
                Err(protocol("a connection is still associated with the transaction"))
            }
            import => Ok(import.map(|(transaction, _)| transaction)),
        }
    }

    pub(super) fn recorded(&self, xid: &Xid) -> Option<Serial> {
        self.manager.coordinator().recovery.imported_as(xid).map(|entry| entry.serial())
    }

    async fn complete(
        &self,
        xid: &Xid,
        intent: Intent,
        caller: Caller,
    ) -> XaResult<CompletionResult> {
        match self.in_flight(xid)? {
            Some(transaction) => transaction.complete(intent, caller).await.map_err(protocol),
            None if self.recorded(xid).is_some() => {
                Err(protocol("the transaction has voted already"))
            }
            None => Err(unknown(xid)),
        }
    }

    pub(crate) async fn vote(&self, xid: &Xid, caller: Caller) -> XaResult<Vote> {
        let result = self.complete(xid, Intent::Prepare, caller).await?;
        match (result.outcome, failure(result)) {
            (Outcome::ReadOnly, _) => Ok(Vote::ReadOnly),
            // A prepare cannot report a heuristic outcome. This brings the rollback that can.
            (_, Err(error)) if error.code().is_heuristic() => {
                Err(XaError::new(XaCode::RM_ERR, error))
            }
            (_, voted) => voted.map(|()| Vote::Commit),
        }
    }

    pub(crate) async fn commit_alone(&self, xid: &Xid, caller: Caller) -> XaResult<()> {
        failure(self.complete(xid, Intent::Commit, caller).await?)
    }

    /// Phase two, or a rollback at any time.
    pub(crate) async fn decide(
        &self,
        xid: &Xid,
        decision: Decision,
        caller: Caller,
    ) -> XaResult<()> {
        let recovery = &self.manager.coordinator().recovery;
        let Some(transaction) = self.in_flight(xid)? else {
            let entry = recovery.imported_as(xid).ok_or_else(|| unknown(xid))?;
            if entry.transaction.is_in_doubt() {
                let decided = recovery.rewrite(entry.serial(), |transaction| {
                    if transaction.is_in_doubt() {
                        transaction.decide(decision);
                    }
                    Ok(())
                });
                decided.await.map_err(|error| XaError::new(XaCode::RM_FAIL, error))?;
                recovery.finish_now(entry.serial()).await;
            }
            return self.report(xid, decision).await;
        };
        if let Some(result) = transaction.decide(decision, caller).await {
            if result.outcome == Outcome::Undecided {
                return failure(result);
            }
            return self.report(xid, decision).await;
        }
        if decision == Decision::Commit {
            return Err(match transaction.status() {
                status if status.is_open() => protocol("the transaction has not been prepared"),
                Status::RollingBack | Status::RolledBack => {
                    protocol("the transaction is rolling back")
                }
                _ => XaError::new(
                    XaCode::RETRY,
                    "an earlier call is still completing the transaction",
                ),
            });
        }
        match transaction.complete(Intent::Rollback, caller).await {
            Ok(result) => failure(result).or_else(|error| match error.code() {
                XaCode::RB_ROLLBACK => Ok(()),
                _ => Err(error),
            }),
            Err(busy) => {
                transaction
                    .mark(transaction.reason(Cause::Application, "its superior rolled back"));
                Err(XaError::new(XaCode::RM_FAIL, busy))
            }
        }
    }

    /// Tells a superior that asked for `decision` how its decided transaction stands.
    async fn report(&self, xid: &Xid, decision: Decision) -> XaResult<()> {
        let recovery = &self.manager.coordinator().recovery;
        let Some(entry) = recovery.stored_as(xid).await else { return Ok(()) };
        let heuristic = entry.transaction.heuristic();
        if heuristic.is_none() && entry.transaction.decision() != decision {
            return Err(protocol("the transaction has been decided the other way"));
        }
        if entry.transaction.is_pending() || entry.unrecorded {
            let code = if decision == Decision::Commit { XaCode::RETRY } else { XaCode::RM_FAIL };
            return Err(XaError::new(
                code,
                "not every branch of the subordinate has been told yet",
            ));
        }
        heuristic.map_or(Ok(()), |heuristic| {
            let message = format!("see transaction {} of the subordinate", entry.serial());
            Err(XaError::new(heuristic_code(heuristic), message))
        })
    }

    pub(crate) async fn forget_heuristic(&self, xid: &Xid) -> XaResult<()> {
        if self.in_flight(xid)?.is_some() {
            return Err(protocol("the transaction has no heuristic outcome"));
        }
        let serial = self.recorded(xid).ok_or_else(|| unknown(xid))?;
        let recovery = &self.manager.coordinator().recovery;
        recovery.forget(serial, false).await.map_err(|error| match error.cause() {
            Some(Cause::Log) => XaError::new(XaCode::RM_FAIL, error),
            _ => protocol(error),
        })?;
        recovery.finish_now(serial).await;
        Ok(())
    }
}

impl XaTerminator for Terminator {
    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        block_on(self.vote(xid, Caller::Thread))
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        if one_phase {
            return block_on(self.commit_alone(xid, Caller::Thread));
        }
        block_on(self.decide(xid, Decision::Commit, Caller::Thread))
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        block_on(self.decide(xid, Decision::Rollback, Caller::Thread))
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        block_on(self.forget_heuristic(xid))
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        self.check()?;
        if !Flags::FULL_SCAN.contains(flags) {
            return Err(XaError::new(XaCode::INVAL, format!("{flags:?} are not flags of a scan")));
        }
        let starts = flags.contains(Flags::START_SCAN);
        if !starts && !self.scanning.load(Ordering::Relaxed) {
            return Err(XaError::new(XaCode::INVAL, "no scan is open"));
        }
        self.scanning.store(!flags.contains(Flags::END_SCAN), Ordering::Relaxed);
        Ok(if starts { self.manager.coordinator().recovery.superiors() } else { Vec::new() })
    }
}
