//! The XA calls with their bookkeeping. Each runs on a thread of control, the current thread.

use std::hash::{BuildHasher, RandomState};
use std::thread;

use jta_xa::{Flags, XaCode, XaError, XaResult, Xid};

use crate::SwitchSource;
use crate::branches::{BranchState, protocol};
use crate::switch::Call;

/// The format id of a trial branch: `JTA?` in ASCII.
const TRIAL_FORMAT: i32 = 0x4A54_413F;

impl SwitchSource {
    pub(crate) fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        let thread = thread::current().id();
        let before = self.branches().start(thread, xid, flags)?;
        self.call(Call::Start, xid, flags).inspect_err(|error| {
            let mut branches = self.branches();
            match (before, branches.get(xid)) {
                (Some(_), Some(branch)) if error.code().is_rollback() => {
                    (branch.state, branch.rollback_only) =
                        (BranchState::Ended, Some(error.clone()));
                }
                (Some(state), Some(branch)) => branch.state = state,
                _ => branches.remove(xid),
            }
        })
    }

    pub(crate) fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        let thread = thread::current().id();
        let rollback_only = self.branches().check_end(thread, xid, flags)?;
        let flags = if rollback_only.is_some() { Flags::FAIL } else { flags };
        let mut branches = self.branches();
        let suspended =
            branches.get(xid).is_some_and(|branch| branch.state == BranchState::Suspended);
        // X/Open lets a suspended association end at once, but Berkeley DB wants it resumed first.
        let resume = suspended && branches.active_on(thread).is_none();
        drop(branches);
        let resumed = if resume { self.call(Call::Start, xid, Flags::RESUME) } else { Ok(()) };
        let answer = match resumed.and_then(|()| self.call(Call::End, xid, flags)) {
            // It is suspended, and must be resumed on this thread, as it always is.
            Err(answer) if answer.code() == XaCode::NO_MIGRATE && flags == Flags::SUSPEND => Ok(()),
            answer => answer,
        };
        let mut branches = self.branches();
        match &answer {
            Err(error) if error.code().is_rollback() => {
                branches.set_rollback_only(xid, error.clone())
            }
            Err(error) if suspended && !resume && error.code() == XaCode::PROTO => return answer,
            Err(error) => {
                // The thread may or may not be associated still, so later work could land anywhere.
                branches.set_broken(thread, error);
                branches.set_rollback_only(xid, XaError::new(XaCode::RB_OTHER, error.clone()));
            }
            Ok(()) if flags == Flags::FAIL => {
                branches.set_rollback_only(
                    xid,
                    XaError::new(XaCode::RB_ROLLBACK, "it was ended as failed"),
                );
            }
            Ok(()) => {}
        }
        if let Some(branch) = branches.get(xid) {
            let suspended = flags == Flags::SUSPEND && answer.is_ok();
            branch.state = if suspended { BranchState::Suspended } else { BranchState::Ended };
        }
        answer.and(rollback_only.map_or(Ok(()), Err))
    }

    /// `xa_prepare`, `xa_commit`, `xa_rollback` or `xa_forget`.
    pub(crate) fn complete(&self, call: Call, xid: &Xid, flags: Flags) -> XaResult<()> {
        let _turn = self.lock_completion(xid);
        let votes = call == Call::Prepare || flags == Flags::ONE_PHASE;
        let mut branches = self.branches();
        let Some(branch) = branches.get(xid) else {
            drop(branches);
            return self.call(call, xid, flags);
        };
        if branch.state != BranchState::Ended {
            return Err(protocol("the branch has not ended, or is being completed"));
        }
        if !votes && call != Call::Rollback {
            return Err(protocol("the branch is not prepared"));
        }
        branch.state = BranchState::Completing;
        let rollback_only = branch.rollback_only.clone().filter(|_| votes);
        drop(branches);

        let (call, flags) =
            if rollback_only.is_some() { (Call::Rollback, Flags::NONE) } else { (call, flags) };
        let answer = self.call(call, xid, flags);
        let code = answer.as_ref().err().map(XaError::code);
        let mut branches = self.branches();
        match (code, branches.get(xid)) {
            // It may be there still, so it stays this connection's to roll back.
            (Some(XaCode::RM_ERR), Some(branch)) if call != Call::Commit => {
                branch.state = BranchState::Ended;
                branch
                    .rollback_only
                    .get_or_insert(XaError::new(XaCode::RB_OTHER, "an earlier call failed"));
            }
            (Some(XaCode::PROTO | XaCode::INVAL | XaCode::RETRY), Some(branch)) => {
                branch.state = BranchState::Ended;
            }
            _ => branches.remove(xid),
        }
        match rollback_only {
            Some(cause) if code.is_none_or(|code| code.is_rollback() || code == XaCode::NOTA) => {
                Err(cause)
            }
            _ => answer,
        }
    }

    /// Finds out whether local work has left a transaction open. X/Open has one way to ask:
    /// `xa_start` then answers `XAER_OUTSIDE`. So this starts an empty branch and rolls it back.
    pub(crate) fn check_local_work(&self) -> XaResult<()> {
        let thread = thread::current().id();
        if self.branches().has_association(thread) {
            return Ok(());
        }
        // The standard library keys each `RandomState` apart, from the system's randomness.
        let random = [(); 2].map(|()| RandomState::new().hash_one(()).to_be_bytes());
        let xid = Xid::new(TRIAL_FORMAT, random.as_flattened(), &[1])?;
        self.start(&xid, Flags::NONE)?;
        // If either fails, the thread is broken or still owns the branch, and so is not reused.
        let _ = self.end(&xid, Flags::SUCCESS);
        let _ = self.complete(Call::Rollback, &xid, Flags::NONE);
        self.branches().threads.entry(thread).and_modify(|own| own.local_work = false);
        Ok(())
    }

    /// Frees the locks of an interrupted branch. The manager follows with `end` and `rollback`,
    /// which make up for whatever fails here.
    pub(crate) fn roll_back_interrupted(&self, xid: &Xid) {
        let thread = thread::current().id();
        let _ = self.end(xid, Flags::FAIL);
        let mut branches = self.branches();
        let own = branches.get(xid).is_some_and(|branch| branch.owner == thread);
        if own && !branches.has_association(thread) {
            drop(branches);
            let _ = self.complete(Call::Rollback, xid, Flags::NONE);
        }
    }

    /// Rolls back the unprepared branches of the current thread, which is about to close. Errors
    /// reach nobody: a resource manager undoes unprepared work itself once its thread has gone.
    pub(crate) fn roll_back_owned(&self) {
        let thread = thread::current().id();
        let mut branches = self.branches();
        let mut owned: Vec<_> =
            branches.owned_by(thread).map(|(xid, branch)| (branch.state, xid.clone())).collect();
        // One that another connection has begun to complete is that one's. The mark keeps the rest
        // from being prepared from now on.
        let completing: Vec<_> =
            owned.extract_if(.., |(state, _)| *state == BranchState::Completing).collect();
        for (_, xid) in &owned {
            branches.set_rollback_only(
                xid,
                XaError::new(XaCode::RB_COMM_FAIL, "its connection was closed"),
            );
        }
        drop(branches);
        owned.sort_by_key(|(state, _)| *state != BranchState::Active);
        for (_, xid) in &owned {
            let _ = self.end(xid, Flags::FAIL);
        }
        for (_, xid) in &owned {
            let _ = self.complete(Call::Rollback, xid, Flags::NONE);
        }
        // The switch may still need this thread's part of such a branch, so `xa_close` waits.
        completing.iter().for_each(|(_, xid)| drop(self.lock_completion(xid)));
        self.branches().threads.remove(&thread);
    }
}
