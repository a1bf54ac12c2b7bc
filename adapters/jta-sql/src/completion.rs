//! From the vote to the end of a branch.

use std::sync::Arc;
use std::time::Duration;

use jta_xa::{Characteristics, Vote, XaCode, XaError, XaResult, Xid};

use crate::branch::{Phase, Work, rollback_error};
use crate::claims::Claim;
use crate::connection::{ended_by_application, held_elsewhere, unknown};
use crate::dialect::{Cause, Plan, Sql, Undone};
use crate::session::{Session, SessionGuard};
use crate::{Connection, Failure, Rows, Wire};

/// How long an interrupt waits for an idle session to roll back, before it ends the session.
const INTERRUPT_PATIENCE: Duration = Duration::from_millis(300);

/// An ended branch that may commit, with its session.
struct EndedBranch<'a, W> {
    xid: &'a Xid,
    serial: u64,
    work: Work,
    declared: Characteristics,
    guard: SessionGuard<W>,
}

impl<W: Wire> Connection<W> {
    /// See `XaResource::prepare`.
    ///
    /// # Errors
    /// As there.
    pub async fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        if self.info().is_last_resource() {
            return Err(XaError::new(XaCode::PROTO, "a last resource is never prepared"));
        }
        let mut ended = self.take_ended(xid, "prepare").await?;
        let calls = self
            .table()
            .numbered(ended.serial)
            .and_then(|branch| (!branch.writes).then(|| std::mem::take(&mut branch.calls)));
        let pooled = ended.guard.session.pooled().clone();
        let plan = match ended.work {
            Work::NotBegun | Work::Empty => Ok(Plan::ReadOnly),
            Work::Statements => self.dialect().plan_vote(&mut ended.guard, calls, pooled).await,
        };
        match plan {
            Ok(Plan::Prepare(first)) => {
                let message = self.dialect().prepare(
                    &ended.guard.session.facts,
                    xid,
                    ended.guard.state.safeguard,
                );
                let undeclared = ended.declared.is_default();
                let last = if undeclared { "" } else { self.dialect().forget_characteristics() };
                self.send(ended, &(first + &message + last), true).await?;
            }
            // A commit keeps what the branch has set, and lets its reads count for serializability.
            Ok(Plan::ReadOnly) => {
                return self.commit_ended(ended, "").await.map(|()| Vote::ReadOnly);
            }
            Err(failure) => return Err(self.refused(ended, failure).await),
        }
        Ok(Vote::Commit)
    }

    /// See `XaResource::commit`.
    ///
    /// # Errors
    /// As there.
    pub async fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        if one_phase {
            return self.commit_after(xid, "").await;
        }
        self.check_xid(xid)?;
        if self.table().find(xid).is_some_and(|branch| branch.phase != Phase::Sent) {
            return Err(XaError::new(XaCode::PROTO, format!("branch {xid} is not prepared")));
        }
        self.finish(xid, true).await
    }

    /// Commits in one phase, with `last` as the branch's last statement.
    pub(crate) async fn commit_after(&self, xid: &Xid, last: &str) -> XaResult<()> {
        let ended = self.take_ended(xid, "commit").await?;
        self.commit_ended(ended, last).await
    }

    async fn commit_ended(&self, ended: EndedBranch<'_, W>, last: &str) -> XaResult<()> {
        let (facts, safeguard) = (&ended.guard.session.facts, ended.guard.state.safeguard);
        let mut message = if ended.declared.is_read_only() && last.is_empty() {
            self.dialect().commit_read_only(facts, ended.xid, safeguard)
        } else {
            self.dialect().commit(facts, ended.xid, safeguard, last)
        };
        if ended.work == Work::NotBegun {
            if last.is_empty() {
                self.release(ended.xid, ended.serial);
                return Ok(());
            }
            if let Some(begin) = self.dialect().begin(facts, ended.serial, ended.declared) {
                message = format!("{begin};{message}");
            }
        }
        if let Some(pooled) = &*ended.guard.session.pooled() {
            message.insert_str(0, &self.dialect().before_pooled_commit(pooled));
        }
        self.send(ended, &message, false).await
    }

    /// Takes the session of an ended branch. One that cannot commit is rolled back here.
    async fn take_ended<'a>(&self, xid: &'a Xid, call: &str) -> XaResult<EndedBranch<'a, W>> {
        self.check_xid(xid)?;
        let inspect = || {
            let mut table = self.table();
            let Some(branch) = table.find(xid) else { return Ok(None) };
            branch.expect(call, &[Phase::Ended])?;
            let session = Arc::clone(&branch.session);
            let state = (branch.serial, branch.work, branch.declared);
            XaResult::Ok(Some((state, session, branch.rollback_cause())))
        };
        let mut guard: Option<SessionGuard<W>> = None;
        loop {
            let Some(((serial, work, declared), session, rollback_cause)) = inspect()? else {
                drop(guard);
                return Err(self.not_held(xid).await);
            };
            if let Some(rollback_cause) = rollback_cause {
                drop(guard);
                return Err(self.abort(xid, serial).await.err().unwrap_or(rollback_cause));
            }
            match guard.take().filter(|guard| Arc::ptr_eq(&guard.session, &session)) {
                Some(guard) => return Ok(EndedBranch { xid, serial, work, declared, guard }),
                // A statement that is still running may fail the branch, so look again.
                None => match session.lock_to_complete().await {
                    Ok(mut locked) => {
                        // If this fails, the branch says so.
                        let _ = self.undo_abandoned(&mut locked, serial).await;
                        guard = Some(locked);
                    }
                    Err(failure) => {
                        if let Some(branch) = self.table().numbered(serial) {
                            let cause = rollback_error(self.dialect(), &failure);
                            branch.rollback_only = Some(branch.rollback_cause().unwrap_or(cause));
                        }
                    }
                },
            }
        }
    }

    /// Sends the message that prepares the branch or commits it.
    async fn send(
        &self,
        mut ended: EndedBranch<'_, W>,
        message: &str,
        prepares: bool,
    ) -> XaResult<()> {
        let (xid, serial) = (ended.xid, ended.serial);
        let rollback_only = self.table().numbered(serial).map(|branch| {
            let rollback_only = branch.rollback_only.clone();
            if rollback_only.is_none() {
                branch.phase = Phase::Sent;
            }
            rollback_only
        });
        if let Some(rollback_only) =
            rollback_only.unwrap_or_else(|| Some(XaCode::RB_ROLLBACK.into()))
        {
            drop(ended);
            return Err(self.abort(xid, serial).await.err().unwrap_or(rollback_only));
        }
        self.source().claims().send(xid);
        let answer = ended.guard.run(message).await;
        let answer = answer.and_then(|rows| self.dialect().check_vote(&rows));
        if let Err(failure) = answer {
            return Err(self.refused(ended, failure).await);
        }
        let mut table = self.table();
        if prepares && table.numbered(serial).is_none_or(|branch| branch.rollback_only.is_some()) {
            let text = "the branch was stopped while it was being prepared";
            return Err(XaError::new(XaCode::RM_FAIL, text));
        }
        table.remove(serial);
        if !prepares {
            self.source().claims().release(xid, Claim::Sent);
        }
        Ok(())
    }

    /// Cleans up after a vote or a commit that failed, and says what became of the branch.
    async fn refused(&self, mut ended: EndedBranch<'_, W>, failure: Failure) -> XaError {
        let (xid, serial) = (ended.xid, ended.serial);
        let session = Arc::clone(&ended.guard.session);
        let undo =
            self.dialect().undo(&mut ended.guard, &session.facts, (xid, serial), Some(&failure));
        let mut undone = undo.await;
        // Recovery would commit a last resource's branch that a crash brings back with its marker.
        if let (Ok(Undone::RolledBackAfterPrepare), Some(flush)) = (&undone, &session.facts.flush) {
            undone = ended.guard.run(flush).await.and(undone);
        }
        let undone = match undone {
            Ok(undone) if !failure.is_lost() => undone,
            _ => {
                ended.guard.session.close("the connection was closed because a rollback failed");
                return XaError::new(XaCode::RM_FAIL, failure);
            }
        };
        self.release(xid, serial);
        self.source().claims().release(xid, Claim::Sent);
        match (undone, self.dialect().cause(&failure)) {
            (Undone::RolledBack | Undone::RolledBackAfterPrepare, _)
            | (Undone::Gone, Cause::RolledBack(_)) => rollback_error(self.dialect(), &failure),
            (Undone::Gone, Cause::Ended | Cause::Aborted | Cause::UnknownXid) => {
                self.record_heuristic(xid)
            }
            (Undone::Gone, _) => XaError::new(XaCode::RM_FAIL, failure),
        }
    }

    fn record_heuristic(&self, xid: &Xid) -> XaError {
        self.table().note_heuristic(xid);
        ended_by_application(xid)
    }

    /// See `XaResource::rollback`. A branch that is still active is ended first.
    ///
    /// # Errors
    /// As there.
    pub async fn rollback(&self, xid: &Xid) -> XaResult<()> {
        self.check_xid(xid)?;
        let found = self.table().find(xid).map(|branch| (branch.serial, branch.unseen));
        let Some((serial, unseen)) = found else { return self.finish(xid, false).await };
        let session = self.table().numbered(serial).map(|branch| Arc::clone(&branch.session));
        if let Some(session) = session {
            session.reclaim_if_idle(None).await;
        }
        let unseen = if unseen { Box::pin(self.unseen_error(serial)).await } else { None };
        let causes = self
            .table()
            .numbered(serial)
            .map(|it| [it.rollback_cause(), it.conflict.take(), unseen]);
        self.abort(xid, serial).await?;
        let mut causes = causes.into_iter().flatten().flatten();
        causes.find(|cause| cause.code().is_transient()).map_or(Ok(()), Err)
    }

    /// Asks the server for the error that the application may have read from a stream.
    async fn unseen_error(&self, serial: u64) -> Option<XaError> {
        let session = Arc::clone(&self.table().numbered(serial)?.session);
        let failure = self.dialect().last_error(&mut session.try_lock()?).await.ok()??;
        Some(rollback_error(self.dialect(), &failure))
    }

    /// Rolls back a branch that this connection holds, without waiting for a statement.
    async fn abort(&self, xid: &Xid, serial: u64) -> XaResult<()> {
        let (session, phase) = {
            let mut table = self.table();
            let Some(branch) = table.numbered(serial) else { return Ok(()) };
            branch.mark_rollback_only(XaCode::RB_ROLLBACK, "the branch has been rolled back");
            (Arc::clone(&branch.session), branch.phase)
        };
        let undone = self.undo_if_idle(&session, xid, serial, None).await;
        if undone.is_none() {
            session.close("the connection was closed to roll its branch back");
            if !session.was_killed() {
                // The branch cannot commit any more either way. This only frees its locks sooner.
                let _ = self.kill(xid, &session).await;
            }
        }
        self.release(xid, serial);
        if undone == Some(Undone::Gone) {
            Err(self.record_heuristic(xid))
        } else if self.table().heuristic.contains(xid) {
            Err(ended_by_application(xid))
        } else if phase == Phase::Sent {
            let text = format!("the connection was lost while branch {xid} was completing");
            Err(XaError::new(XaCode::RM_FAIL, text))
        } else {
            Ok(())
        }
    }

    /// Rolls a rollback-only branch back on its own session, unless that is busy or fails.
    async fn undo_if_idle(
        &self,
        session: &Arc<Session<W>>,
        xid: &Xid,
        serial: u64,
        limit: Option<Duration>,
    ) -> Option<Undone> {
        session.reclaim_if_idle(limit).await;
        let mut guard = session.try_lock().filter(|guard| !guard.state.unread)?;
        guard.limit = limit.map_or(guard.limit, |limit| limit.min(guard.limit));
        let state = self.table().numbered(serial).map(|branch| (branch.phase, branch.work));
        match state {
            // It may be prepared, and would then look as if the application had ended it.
            Some((Phase::Sent, _)) => return None,
            None | Some((_, Work::NotBegun)) => return Some(Undone::RolledBack),
            Some(_) => {}
        }
        let undone =
            self.dialect().undo(&mut guard, &session.facts, (xid, serial), None).await.ok()?;
        if let Some(branch) = self.table().numbered(serial) {
            branch.work = Work::NotBegun;
        }
        Some(undone)
    }

    /// Commits a prepared branch or rolls it back, whichever connection prepared it.
    async fn finish(&self, xid: &Xid, commit: bool) -> XaResult<()> {
        if self.table().heuristic.contains(xid) {
            return Err(ended_by_application(xid));
        }
        let mut guard = self.lock_free_session().await?;
        let answer = self.send_finish(&mut guard, xid, commit).await;
        if !commit
            && answer.is_ok()
            && let Some(flush) = guard.session.facts.flush.clone()
        {
            // If this fails and the server crashes, the branch comes back for recovery.
            let _ = guard.run(&flush).await;
        }
        drop(guard);
        let claims = self.source().claims();
        let result = match answer.map_err(|failure| (self.dialect().cause(&failure), failure)) {
            // MariaDB drops a branch that wrote nothing when it prepares it, and says so only now.
            Ok(_) | Err((Cause::RolledBack(XaCode::RB_ROLLBACK), _)) => Ok(()),
            Err((Cause::UnknownXid, _)) if claims.get(xid) == Some(Claim::Open) => {
                return Err(held_elsewhere(xid));
            }
            Err((Cause::UnknownXid, _)) if !self.is_prepared(xid).await? => Err(unknown(xid)),
            Err((Cause::UnknownXid | Cause::Busy, _)) => {
                let code = if commit { XaCode::RETRY } else { XaCode::RM_ERR };
                let text = format!("another session of the server still holds branch {xid}");
                return Err(XaError::new(code, text));
            }
            Err((Cause::Denied, failure)) => {
                return Err(self.recovery_error("cannot finish a prepared branch", &failure));
            }
            Err((_, failure)) => return Err(XaError::new(XaCode::RM_FAIL, failure)),
        };
        claims.release(xid, Claim::Sent);
        result
    }

    /// Finishes a prepared branch, under its owner's role if the server wants that.
    async fn send_finish(
        &self,
        guard: &mut SessionGuard<W>,
        xid: &Xid,
        commit: bool,
    ) -> Result<Rows, Failure> {
        let (message, session) = (self.dialect().finish(xid, commit), Arc::clone(&guard.session));
        if !guard.state.needs_owner {
            match guard.run(&message).await {
                Err(failure) if self.dialect().cause(&failure) == Cause::Denied => {}
                answer => return answer,
            }
        }
        let restore = self.dialect().become_owner(guard, &session.facts, xid).await?;
        guard.state.needs_owner = restore.is_some();
        let answer = guard.run(&message).await;
        if let Some(restore) = restore
            && guard.run(&restore).await.is_err()
        {
            session.close("the connection was closed because its role could not be restored");
        }
        answer
    }

    /// See `XaResource::forget`.
    ///
    /// # Errors
    /// As there.
    pub async fn forget(&self, xid: &Xid) -> XaResult<()> {
        self.check_xid(xid)?;
        let mut table = self.table();
        let Some(index) = table.heuristic.iter().position(|known| known == xid) else {
            let text = format!("the connection remembers no heuristic outcome of branch {xid}");
            return Err(XaError::new(XaCode::NOTA, text));
        };
        table.heuristic.swap_remove(index);
        Ok(())
    }

    /// See `XaResource::interrupt`.
    ///
    /// # Errors
    /// As there.
    pub async fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        const REASON: &str = "the transaction timed out, lost a deadlock or was abandoned";
        let (serial, session) = {
            let mut table = self.table();
            let Some(branch) = table.find(xid) else { return Ok(()) };
            branch.mark_rollback_only(XaCode::RB_TIMEOUT, REASON);
            let found = (branch.serial, Arc::clone(&branch.session));
            table.interrupted = true;
            found
        };
        let undone = self.undo_if_idle(&session, xid, serial, Some(INTERRUPT_PATIENCE)).await;
        if undone == Some(Undone::Gone) {
            self.table().note_heuristic(xid);
        }
        if undone.is_some() {
            return Ok(());
        }
        session.close(REASON);
        self.kill(xid, &session).await
    }
}
