//! The XA calls.
//!
//! One fact carries most of it: the broker rolls back whatever a connection has not prepared when
//! that connection ends. So until a prepare or a commit has been queued, any failure is a certain
//! rollback; after that, a failure says nothing.

use std::sync::Arc;

use jta_xa::{Flags, Vote, XaCode, XaError, XaResult, Xid};

use crate::Error;
use crate::branch::{Branch, Completion, Ownership, refusal};
use crate::channel::{Call, lock};
use crate::completion_lock::CompletionLock;
use crate::session::Session;
use crate::wire::{BranchId, Command, Exception, Reply, TransactionOp};

pub(crate) fn branch_id(xid: &Xid) -> BranchId {
    BranchId {
        format: xid.format_id(),
        global: xid.global_transaction_id().to_vec(),
        qualifier: xid.branch_qualifier().to_vec(),
    }
}

impl Session {
    pub(crate) async fn start(self: &Arc<Self>, xid: &Xid, flags: Flags) -> XaResult<()> {
        check_arguments(xid, flags, &[Flags::NONE, Flags::JOIN, Flags::RESUME])?;
        self.channel.settings.check_writable()?;
        self.channel.alive().map_err(Error::into_xa)?;
        if flags != Flags::NONE {
            if lock(&self.branches).join_or_resume(xid, flags)?.is_some() {
                return Ok(());
            }
            if flags == Flags::JOIN && self.owner(xid).is_some() {
                // If the first connection were lost, the broker would begin the branch anew for
                // the second, which could then commit half of the work.
                return refusal(XaCode::INVAL, "a branch cannot be joined from another connection");
            }
            return Err(self.not_open(xid).await);
        }
        lock(&self.branches).unassociated()?;
        let duplicate = || XaError::new(XaCode::DUP_ID, "a branch with this XID exists already");
        let ownership = Ownership::new(self, xid).ok_or_else(duplicate)?;
        // The broker would add the new work to a prepared branch, and then lose the old.
        if self.prepared().await?.contains(xid) {
            return Err(duplicate());
        }
        // Clear what is left of an earlier branch with this XID. The work of a lost connection
        // would become part of the new one; and if it was finished elsewhere, the broker would
        // ignore a new begin here.
        if ownership.was_abandoned() || lock(&self.branches).completing.contains_key(xid) {
            self.finish(TransactionOp::Rollback, xid).await.or_else(|error| {
                match error.code() {
                    XaCode::NOTA => Ok(()),
                    _ => Err(error),
                }
            })?;
        }
        lock(&self.branches).create(xid, self.channel.serial(), ownership)?;
        self.channel.wake_waiters();
        Ok(())
    }

    pub(crate) async fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        check_arguments(xid, flags, &[Flags::SUCCESS, Flags::FAIL, Flags::SUSPEND])?;
        let left = {
            let mut branches = lock(&self.branches);
            if let (Some(branch), Err(lost)) = (branches.open.get_mut(xid), self.channel.alive()) {
                branch.rollback_only.get_or_insert_with(|| lost.into_rollback());
            }
            branches.end(xid, flags)
        };
        self.channel.wake_waiters();
        match left? {
            Some(()) => Ok(()),
            None => Err(self.not_open(xid).await),
        }
    }

    pub(crate) async fn prepare(self: &Arc<Self>, xid: &Xid) -> XaResult<Vote> {
        let (owner, mut branch) = self.take_ended(xid, Completion::Preparing).await?;
        let Some(call) = owner.send_completion(TransactionOp::Prepare, xid, &mut branch).await?
        else {
            return Ok(Vote::ReadOnly);
        };
        match call.answer().await.map_err(unknown)? {
            Ok(Reply::Number(0)) => {
                lock(&owner.branches).completing.insert(xid.clone(), Completion::Decided);
                Ok(Vote::Commit)
            }
            Ok(Reply::Number(3)) => {
                lock(&owner.branches).completing.remove(xid);
                Ok(Vote::ReadOnly)
            }
            Ok(_) => Err(owner.broken("the broker answered a prepare with no vote")),
            // After an exception the broker may hold the branch in any state, even as prepared.
            Err(exception) => match owner.finish(TransactionOp::Rollback, xid).await {
                Err(error) if error.code() != XaCode::NOTA => {
                    Err(unknown(Error::refused(&exception)))
                }
                _ => Err(Error::refused(&exception).into_rollback()),
            },
        }
    }

    pub(crate) async fn commit(self: &Arc<Self>, xid: &Xid, one_phase: bool) -> XaResult<()> {
        if one_phase {
            let (owner, mut branch) = self.take_ended(xid, Completion::Decided).await?;
            return match owner
                .send_completion(TransactionOp::CommitOnePhase, xid, &mut branch)
                .await?
            {
                Some(call) => owner.outcome(call, xid, &[XaCode::NOTA]).await,
                None => Ok(()),
            };
        }
        check_xid(xid)?;
        if self.owner(xid).is_some() {
            return refusal(XaCode::PROTO, "the branch is not prepared");
        }
        self.finish(TransactionOp::CommitPrepared, xid).await
    }

    pub(crate) async fn rollback(&self, xid: &Xid) -> XaResult<()> {
        check_xid(xid)?;
        if let Some(owner) = self.owner(xid) {
            let taken = lock(&owner.branches).complete(xid, Completion::Decided)?;
            if let Some(mut branch) = taken {
                owner.discard(xid, &mut branch).await;
                return Ok(());
            }
        }
        self.finish(TransactionOp::Rollback, xid).await
    }

    /// The broker never ends a branch by itself, so there is nothing to forget.
    pub(crate) async fn forget(&self, xid: &Xid) -> XaResult<()> {
        check_xid(xid)?;
        Err(self.not_open(xid).await)
    }

    pub(crate) async fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        if !Flags::FULL_SCAN.contains(flags) {
            return refusal(XaCode::INVAL, "recover takes only the flags of a scan");
        }
        let stays_open = !flags.contains(Flags::END_SCAN);
        if flags.contains(Flags::START_SCAN) {
            self.set_scanning(false);
            let prepared = self.prepared().await?;
            self.set_scanning(stays_open);
            return Ok(prepared);
        }
        if !self.set_scanning(false) {
            return refusal(XaCode::INVAL, "no scan is open");
        }
        self.set_scanning(stays_open);
        Ok(Vec::new())
    }

    pub(crate) fn interrupt(&self, xid: &Xid) {
        const CAUSE: &str = "its transaction was interrupted";
        let mut branches = lock(&self.branches);
        let preparing = branches.completing.get(xid) == Some(&Completion::Preparing);
        let open = branches.open.get_mut(xid).map(|branch| {
            branch.rollback_only.get_or_insert_with(|| XaError::new(XaCode::RB_TIMEOUT, CAUSE));
            self.channel.settings.redelivery.timed_out(&branch.received);
        });
        // Hanging up stops any call and frees every message, but must hit no other branch's work.
        let disconnect = match branches.scope() {
            Some((associated, _)) => associated == *xid,
            None => (preparing || open.is_some()) && branches.open.keys().all(|open| open == xid),
        };
        if disconnect {
            // Under the lock, so that no other branch starts between the look and the hang-up.
            self.channel.close(CAUSE);
        }
        drop(branches);
        self.channel.wake_waiters();
    }

    fn owner(&self, xid: &Xid) -> Option<Arc<Self>> {
        Ownership::owner(self.info.identity(), xid)
    }

    /// The answer to a call that needs a branch which this connection does not have open.
    async fn not_open(&self, xid: &Xid) -> XaError {
        if self.owner(xid).is_some() {
            return XaError::new(XaCode::PROTO, "the branch is in no state for this call");
        }
        match self.prepared().await {
            Ok(all) if all.contains(xid) => XaError::new(XaCode::PROTO, "the branch is prepared"),
            Ok(_) => XaError::new(XaCode::NOTA, "there is no such branch"),
            Err(error) => error,
        }
    }

    async fn prepared(&self) -> XaResult<Vec<Xid>> {
        let command = Command::Transaction { operation: TransactionOp::Recover, branch: None };
        let reply = async { self.channel.call(command)?.reply().await };
        let Reply::Branches(branches) = reply.await.map_err(Error::into_xa)? else {
            return Err(self.broken("the broker answered a scan with no list"));
        };
        // The broker accepts ids that XA does not. No caller can have made one, or name it.
        let valid = |id: BranchId| Xid::new(id.format, &id.global, &id.qualifier).ok();
        Ok(branches.into_iter().filter_map(valid).collect())
    }

    /// Takes a branch that has ended from whichever connection of this process has it.
    async fn take_ended(
        self: &Arc<Self>,
        xid: &Xid,
        how: Completion,
    ) -> XaResult<(Arc<Self>, Branch)> {
        check_xid(xid)?;
        let owner = self.owner(xid).unwrap_or_else(|| Arc::clone(self));
        let taken = lock(&owner.branches).complete(xid, how)?;
        match taken {
            Some(branch) => Ok((owner, branch)),
            None => Err(self.not_open(xid).await),
        }
    }

    /// Queues the prepare or the one-phase commit, unless the branch has done nothing. An error is
    /// a rollback that has been carried out.
    async fn send_completion(
        &self,
        operation: TransactionOp,
        xid: &Xid,
        branch: &mut Branch,
    ) -> XaResult<Option<Call<'_>>> {
        let queued = async {
            if let Some(rollback_only) = branch.rollback_only.take() {
                return Err(rollback_only);
            }
            if branch.unconfirmed > 0 {
                let cause = "a send or a receive was cancelled, or is still under way";
                return refusal(XaCode::RB_ROLLBACK, cause);
            }
            // From here any connection may finish the branch. Its messages stay out of sight, but
            // must not stay with this connection's consumers, or a rollback would strand them.
            while let Some(consumer) = branch.consumers.pop() {
                let closed = async { consumer.close(&self.channel)?.reply().await };
                closed.await.map_err(Error::into_rollback)?;
            }
            let call = branch.begun.then(|| self.transaction_command(operation, xid));
            call.transpose().map_err(Error::into_rollback)
        };
        let queued = queued.await;
        if !matches!(queued, Ok(Some(_))) {
            self.discard(xid, branch).await;
        }
        queued
    }

    /// Rolls back a branch that cannot have been prepared. If the broker does not confirm it,
    /// hanging up has the same effect.
    async fn discard(&self, xid: &Xid, branch: &mut Branch) {
        branch.consumers.clear();
        if branch.unconfirmed > 0 && !self.channel.is_quiet() {
            // The broker may be holding a send until it has room, and would run it afterwards.
            self.channel.fail("a transaction rolled back in the middle of a call");
        }
        if branch.begun
            && let Err(error) = self.finish(TransactionOp::Rollback, xid).await
            && error.code() != XaCode::NOTA
        {
            self.channel.fail(error);
        }
        lock(&self.branches).completing.remove(xid);
    }

    /// Commits or rolls back whatever the broker has under that XID.
    async fn finish(&self, operation: TransactionOp, xid: &Xid) -> XaResult<()> {
        self.channel.settings.check_writable()?;
        let _turn = CompletionLock::acquire(self, xid).await.map_err(unknown)?;
        let call = self.transaction_command(operation, xid).map_err(unknown)?;
        self.outcome(call, xid, &[XaCode::NOTA, XaCode::PROTO, XaCode::RETRY]).await
    }

    /// Only the `certain` codes are passed on. The broker also says "rolled back" after a write
    /// that may have reached its disk, and XAER_RMERR after a commit that took effect.
    async fn outcome(&self, call: Call<'_>, xid: &Xid, certain: &[XaCode]) -> XaResult<()> {
        let answer = call.answer().await.map_err(unknown)?;
        lock(&self.branches).completing.remove(xid);
        answer.map(drop).map_err(|exception: Exception| {
            let code = exception.xa_code().map(XaCode::from_number);
            let code = code.filter(|code| certain.contains(code)).unwrap_or(XaCode::RM_FAIL);
            XaError::new(code, Error::refused(&exception))
        })
    }

    fn transaction_command(&self, operation: TransactionOp, xid: &Xid) -> Result<Call<'_>, Error> {
        self.channel.call(Command::Transaction { operation, branch: Some(&branch_id(xid)) })
    }

    fn broken(&self, cause: &str) -> XaError {
        self.channel.fail(cause);
        unknown(self.channel.settings.lost(cause))
    }
}

fn unknown(error: Error) -> XaError {
    XaError::new(XaCode::RM_FAIL, error)
}

fn check_xid(xid: &Xid) -> XaResult<()> {
    if xid.is_null() { refusal(XaCode::INVAL, "the null XID names no branch") } else { Ok(()) }
}

fn check_arguments(xid: &Xid, flags: Flags, allowed: &[Flags]) -> XaResult<()> {
    if !allowed.contains(&flags) {
        return refusal(XaCode::INVAL, "this call does not take these flags");
    }
    check_xid(xid)
}
