//! The calls with which a superior ends an imported transaction.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use jta_log::Decision;
use jta_xa::{Flags, Vote, XaCode, XaError, XaResult, XaTerminator, Xid};

use super::answers::{
    failure, protocol, refused_forget, standing, still_associated, undecided, unknown,
};
use super::shared::SharedTerminator;
use crate::api::manager::Manager;
use crate::io::Caller;
use crate::platform::block_on;
use crate::protocol::{Intent, Outcome, Superior};
use crate::transaction::CompletionResult;

/// Ends the transactions that a manager has [imported](Manager::import).
///
/// While one of its own branches has yet to follow the decision, it answers `XA_RETRY` to a commit
/// and `XAER_RMFAIL` to a rollback, and goes on listing the transaction. So the superior keeps its
/// decision until the whole tree is finished.
///
/// On a shared log, only the instance that imported a transaction can prepare it, commit it in one
/// phase, or roll it back before it has voted. The others answer `XAER_NOTA`. From the vote on,
/// every instance lists it, and any can commit it, roll it back or forget it.
#[derive(Debug)]
pub struct Terminator {
    pub(super) manager: Manager,
    /// The superior whose transactions it sees.
    name: Option<Arc<str>>,
    scanning: AtomicBool,
}

impl Terminator {
    pub(super) fn new(manager: Manager, name: Option<Arc<str>>) -> Self {
        Self { manager, name, scanning: AtomicBool::new(false) }
    }

    pub(super) fn check(&self) -> XaResult<()> {
        self.manager.check_log().map_err(|error| XaError::new(XaCode::RM_ERR, error))?;
        let running = self.manager.coordinator().io.check_running();
        running.map_err(|error| XaError::new(XaCode::RM_FAIL, error))
    }

    pub(super) fn superior(&self, xid: &Xid) -> Superior {
        Superior { name: self.name.clone(), xid: xid.clone() }
    }

    /// The branch that a call names, if the call can be served.
    fn checked(&self, xid: &Xid) -> XaResult<Superior> {
        self.check()?;
        if xid.is_null() {
            return Err(XaError::new(XaCode::INVAL, "the null XID names no transaction"));
        }
        Ok(self.superior(xid))
    }

    fn shared(&self, caller: Caller) -> Option<SharedTerminator<'_>> {
        let coordinator = self.manager.coordinator();
        coordinator.io.shares_subordinates.then_some(SharedTerminator { coordinator, caller })
    }

    async fn complete(
        &self,
        xid: &Xid,
        intent: Intent,
        caller: Caller,
    ) -> XaResult<CompletionResult> {
        let (superior, coordinator) = (self.checked(xid)?, self.manager.coordinator());
        if let Some(transaction) = coordinator.imports.get(&superior) {
            if !coordinator.imports.close(&superior, &transaction) {
                return Err(still_associated());
            }
            return transaction.complete(intent, caller).await.map_err(protocol);
        }
        let voted = match self.shared(caller) {
            Some(shared) => shared.has_voted(&superior).await?,
            None => coordinator.recovery.imported_as(&superior).is_some(),
        };
        Err(if voted { protocol("the transaction has voted already") } else { unknown(xid) })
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
        let (superior, coordinator) = (self.checked(xid)?, self.manager.coordinator());
        if let Some(shared) = self.shared(caller) {
            return shared.decide(&superior, decision).await;
        }
        let recovery = &coordinator.recovery;
        if let Some(transaction) = coordinator.imports.get(&superior) {
            match transaction.decide(decision, caller).await {
                Some(result) if result.outcome == Outcome::Undecided => return failure(result),
                Some(_) => {}
                None => return undecided(&transaction, &superior, decision, caller).await,
            }
        } else {
            let entry = recovery.imported_as(&superior).ok_or_else(|| unknown(xid))?;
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
        }
        let entry = recovery.stored_as(&superior).await;
        entry.map_or(Ok(()), |entry| standing(&entry.transaction, entry.unrecorded, decision))
    }

    pub(crate) async fn forget_heuristic(&self, xid: &Xid, caller: Caller) -> XaResult<()> {
        let (superior, coordinator) = (self.checked(xid)?, self.manager.coordinator());
        if let Some(shared) = self.shared(caller) {
            return shared.forget(&superior).await;
        }
        if coordinator.imports.get(&superior).is_some() {
            return Err(protocol("the transaction has no heuristic outcome"));
        }
        let recovery = &coordinator.recovery;
        let serial = recovery.imported_as(&superior).ok_or_else(|| unknown(xid))?.serial();
        recovery.forget(serial, false).await.map_err(refused_forget)?;
        recovery.finish_now(serial).await;
        Ok(())
    }

    pub(crate) async fn scan(&self, caller: Caller) -> XaResult<Vec<Xid>> {
        self.check()?;
        match self.shared(caller) {
            Some(shared) => shared.scan(self.name.as_deref()).await,
            None => Ok(self.manager.coordinator().recovery.branches_of(self.name.as_deref())),
        }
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
        block_on(self.forget_heuristic(xid, Caller::Thread))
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
        if starts { block_on(self.scan(Caller::Thread)) } else { Ok(Vec::new()) }
    }
}
