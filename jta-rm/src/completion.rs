//! The ways in which a branch ends. Each checks out the work from the table, calls the storage, and
//! writes the result back; other calls for the same branch wait meanwhile.

use std::time::{Instant, SystemTime};

use jta_xa::{Vote, XaCode, XaError, XaResult, Xid};

use crate::branch::{Association, BranchId, Holder, Phase};
use crate::error::protocol;
use crate::monitor::Monitor;
use crate::table::Table;
use crate::{Outcome, Storage, StorageError};

/// Work that is out of the table, and the branch that it belongs to.
pub(crate) type Checkout<W> = (BranchId, W);

impl<W> Table<W> {
    /// Takes the work of a branch that nobody has checked out.
    pub(crate) fn check_out(&mut self, id: BranchId, to: Holder) -> XaResult<Option<Checkout<W>>> {
        let branch = self.branch(id)?;
        let work = branch.work.take();
        if work.is_some() {
            (branch.holder, branch.held_since) = (Some(to), Instant::now());
            branch.held_by = Some(std::thread::current().id());
        }
        Ok(work.map(|work| (id, work)))
    }

    /// Closes an unprepared branch to further work, and checks it out for its vote.
    pub(crate) fn check_out_for_vote(&mut self, id: BranchId) -> XaResult<Option<Checkout<W>>> {
        let branch = self.branch(id)?;
        if branch.has(Association::Active) || branch.has(Association::Suspended) {
            return Err(protocol("a connection has not ended its association with the branch"));
        }
        match &branch.phase {
            Phase::RollbackOnly(cause) => {
                let cause = cause.clone();
                self.remove(id);
                Err(cause)
            }
            _ if branch.holder.is_some() => Ok(None),
            Phase::Open | Phase::Voting => {
                branch.phase = Phase::Voting;
                self.check_out(id, Holder::Completion)
            }
            Phase::Prepared | Phase::Heuristic(_) => Err(protocol("the branch has been prepared")),
        }
    }

    fn check_out_prepared(&mut self, id: BranchId) -> XaResult<Option<Checkout<W>>> {
        let branch = self.branch(id)?;
        match branch.phase {
            _ if branch.holder == Some(Holder::Completion) => Ok(None),
            Phase::Prepared => self.check_out(id, Holder::Completion),
            Phase::Heuristic(Outcome::Commit) => {
                Err(XaError::new(XaCode::HEUR_COM, "an operator committed the branch"))
            }
            Phase::Heuristic(Outcome::Rollback) => {
                Err(XaError::new(XaCode::HEUR_RB, "an operator rolled the branch back"))
            }
            _ => Err(protocol("the branch is not prepared")),
        }
    }

    /// Ends an unprepared branch. A statement that is still running releases the work itself.
    pub(crate) fn discard(&mut self, id: BranchId) {
        self.mark_rollback_only(
            id,
            XaError::new(XaCode::RB_ROLLBACK, "the branch was rolled back"),
        );
        self.remove(id);
    }
}

impl<S: Storage> Monitor<S> {
    pub(crate) fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        let (id, mut work) = self.when(|table| table.check_out_for_vote(table.find(xid)?))?;
        let vote = self.call(|storage| storage.prepare(xid, &mut work));
        if !matches!(vote, Ok(Vote::Commit)) {
            return self.close((id, work), vote);
        }
        self.update(|table| {
            table.detach(id);
            if let Ok(branch) = table.branch(id) {
                branch.phase = Phase::Prepared;
                branch.prepared_at = Some(SystemTime::now());
                // An interrupt during the vote came too late.
                branch.stop.set(false);
            }
            table.check_in(id, Some(work));
        });
        Ok(Vote::Commit)
    }

    pub(crate) fn commit_unprepared(&self, checkout: Checkout<S::Work>) -> XaResult<()> {
        self.commit_after(checkout, |_, _| Ok(()))
    }

    pub(crate) fn commit_after(
        &self,
        (id, mut work): Checkout<S::Work>,
        statement: impl FnOnce(&S, &mut S::Work) -> Result<(), StorageError>,
    ) -> XaResult<()> {
        let result = self
            .call(|storage| statement(storage, &mut work).and_then(|()| storage.commit(&mut work)));
        self.close((id, work), result)
    }

    /// Ends a branch after a vote that did not leave it prepared.
    fn close<T>(
        &self,
        (id, work): Checkout<S::Work>,
        result: Result<T, StorageError>,
    ) -> XaResult<T> {
        // Work that may be stored is never released: that could undo it, or free its locks.
        let unknown = result.as_ref().is_err_and(StorageError::is_unknown);
        self.update(|table| {
            table.check_in(id, Some(work));
            if unknown { table.detach(id) } else { table.remove(id) }
        });
        result.map_err(|error| match error.0.code() {
            XaCode::RM_ERR | XaCode::INVAL => error.answer(XaCode::RB_OTHER),
            _ => error.0,
        })
    }

    pub(crate) fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        if one_phase {
            let checkout = self.when(|table| table.check_out_for_vote(table.find(xid)?))?;
            return self.commit_unprepared(checkout);
        }
        let checkout = self.when(|table| table.check_out_prepared(table.find(xid)?))?;
        self.finish(xid, checkout, Outcome::Commit)
    }

    pub(crate) fn rollback(&self, xid: &Xid) -> XaResult<()> {
        let prepared = self.when(|table| {
            let id = table.find(xid)?;
            let branch = table.branch(id)?;
            if !matches!(branch.phase, Phase::Open | Phase::RollbackOnly(_)) {
                return Ok(table.check_out_prepared(id)?.map(Some));
            }
            if branch.has(Association::Active) {
                return Err(protocol("a connection is still associated with the branch"));
            }
            // The manager learns from this answer that the work may be tried again.
            let lost = branch.rollback_cause().filter(|cause| cause.code().is_transient());
            table.discard(id);
            lost.map_or(Ok(Some(None)), Err)
        })?;
        prepared.map_or(Ok(()), |checkout| self.finish(xid, checkout, Outcome::Rollback))
    }

    fn finish(
        &self,
        xid: &Xid,
        (id, mut work): Checkout<S::Work>,
        outcome: Outcome,
    ) -> XaResult<()> {
        let result = self.call(|storage| storage.finish(xid, &mut work, outcome));
        self.update(|table| {
            table.check_in(id, Some(work));
            if result.is_ok() {
                table.remove(id);
            }
        });
        let again = if outcome == Outcome::Commit { XaCode::RETRY } else { XaCode::RM_ERR };
        result.map_err(|error| unchanged(error, again))
    }

    pub(crate) fn complete_heuristically(&self, xid: &Xid, outcome: Outcome) -> XaResult<()> {
        let (id, mut work) = self.when(|table| table.check_out_prepared(table.find(xid)?))?;
        let result = self.call(|storage| storage.complete_heuristically(xid, &mut work, outcome));
        self.update(|table| match table.branch(id) {
            Ok(branch) if result.is_ok() => {
                (branch.phase, branch.holder) = (Phase::Heuristic(outcome), None);
                table.deferred.release.push(work);
            }
            _ => table.check_in(id, Some(work)),
        });
        result.map_err(|error| unchanged(error, XaCode::RM_ERR))
    }

    pub(crate) fn forget(&self, xid: &Xid) -> XaResult<()> {
        let id = self.when(|table| {
            let id = table.find(xid)?;
            let branch = table.branch(id)?;
            match branch.phase {
                _ if branch.holder == Some(Holder::Completion) => Ok(None),
                Phase::Heuristic(_) => {
                    branch.holder = Some(Holder::Completion);
                    Ok(Some(id))
                }
                _ => Err(protocol("the branch was not ended heuristically")),
            }
        })?;
        let result = self.call(|storage| storage.forget(xid));
        self.update(|table| match result {
            Ok(()) => table.remove(id),
            Err(_) => table.check_in(id, None),
        });
        result.map_err(|error| unchanged(error, XaCode::RM_ERR))
    }
}

/// The answer to a failed call that, unless its effect is unknown, left the branch as it was.
pub(crate) fn unchanged(error: StorageError, code: XaCode) -> XaError {
    if error.is_unknown() { error.0 } else { error.answer(code) }
}
