//! The series of calls that cases share: what a manager does to scan, commit and roll back.

use std::time::Instant;

use jta_xa::{Flags, Vote, Xid};

use super::answer::{Allowed, Answer, NOTA, OK, RB, RB_PROTO, REFUSAL, RM_FAIL};
use super::connection::Connection;
use super::context::{Branch, Context, Stage};
use super::driver::{Op, Reply};
use crate::verdict::{Check, Cite, Stop, ensure, fail};

impl Connection<'_> {
    /// This case's branches among those that one call of `recover` returns.
    pub(super) fn recover(&self, flags: Flags) -> Check<Vec<Xid>> {
        match self.call(Op::Recover(flags)).reply()? {
            Reply::Xids(xids) => Ok(xids),
            other => fail("a list of XIDs", other),
        }
    }

    pub(super) fn scan(&self) -> Check<Vec<Xid>> {
        self.recover(Flags::FULL_SCAN)
    }

    /// Goes on with an open scan to its end, and gives each step's XIDs to `each`. Returns the
    /// answer of the step that failed, if one did.
    pub(super) fn scan_on(&self, mut each: impl FnMut(Vec<Xid>) -> Check) -> Check<Option<Answer>> {
        let (began, mut flags) = (Instant::now(), Flags::NONE);
        for step in 0.. {
            if step > 100 && began.elapsed() > self.context.options.patience {
                break;
            }
            match self.call(Op::Recover(flags)) {
                Answer { result: Ok(Ok(Reply::Xids(xids))), .. } => each(xids)?,
                failed => return Ok(Some(failed)),
            }
            if flags == Flags::END_SCAN {
                return Ok(None);
            }
            if self.last_scan_was_empty() {
                flags = Flags::END_SCAN;
            }
        }
        fail("the scan comes to its end", "it goes on and on")
    }

    /// Checks that a scan which has listed `first` so far lists `branches` in the end, or fails.
    pub(super) fn ends_scan_whole_or_fails(
        &self,
        mut first: Vec<Xid>,
        branches: &[&Branch],
    ) -> Check {
        let failed = self.scan_on(|xids| {
            first.extend(xids);
            Ok(())
        })?;
        match failed {
            Some(answer) => answer.succeeded().map(drop),
            None => same_branches(self.context, first, branches).citing("XAResource.recover"),
        }
    }

    /// Checks that a scan lists these branches or fails, in one call and in steps.
    pub(super) fn lists_or_fails(&self, branches: &[&Branch]) -> Check {
        if let Ok(Reply::Xids(xids)) = self.call(Op::Recover(Flags::FULL_SCAN)).result? {
            same_branches(self.context, xids, branches).citing("XAResource.recover")?;
        }
        match self.call(Op::Recover(Flags::START_SCAN)).result? {
            Ok(Reply::Xids(first)) => self.ends_scan_whole_or_fails(first, branches),
            _ => Ok(()),
        }
    }

    /// Checks that a scan lists just these of the case's branches, once each.
    pub(super) fn lists(&self, branches: &[&Branch]) -> Check {
        same_branches(self.context, self.scan()?, branches)
    }

    /// Starts the branch and writes its value.
    pub(super) fn begin(&self, branch: &Branch) -> Check {
        self.start(branch, Flags::NONE).ok()?;
        self.write(branch).ok()
    }

    fn dissociate(&self, branch: &Branch) -> Check {
        match self.context.stage(&branch.xid) {
            Stage::Associated | Stage::Suspended => self.end(branch, Flags::SUCCESS).ok(),
            _ => Ok(()),
        }
    }

    /// Takes a branch that has written from where it stands to a yes vote.
    pub(super) fn vote(&self, branch: &Branch) -> Check {
        self.dissociate(branch)?;
        self.prepare(branch).returns(Reply::Vote(Vote::Commit))
    }

    /// Takes a branch from where it stands to its commit, and checks that its value shows.
    pub(super) fn complete(&self, branch: &Branch) -> Check {
        if self.info().is_last_resource() {
            self.dissociate(branch)?;
            self.commit_one_phase(branch).ok()?;
        } else {
            if self.context.stage(&branch.xid) != Stage::Prepared {
                self.vote(branch)?;
            }
            self.commit(branch).ok()?;
        }
        self.context.visible(branch)
    }

    /// Checks that the connection can take a new branch all the way.
    pub(super) fn still_works(&self) -> Check {
        let branch = self.context.branch()?;
        self.begin(&branch)?;
        self.complete(&branch)
    }

    /// Rolls back a branch that the resource may have rolled back already.
    pub(super) fn undo(&self, branch: &Branch) -> Check {
        if matches!(self.context.stage(&branch.xid), Stage::Associated | Stage::Suspended) {
            self.end(branch, Flags::FAIL).must_be(OK | RB | REFUSAL)?;
        }
        self.rollback(branch).must_be(OK | RB | NOTA)?;
        self.context.advance(&branch.xid, Stage::Finished);
        Ok(())
    }

    /// Rolls back such a branch, and checks that its value does not show.
    pub(super) fn discard(&self, branch: &Branch) -> Check {
        self.undo(branch)?;
        self.context.invisible(branch)
    }

    /// Rolls back a branch whose connection the resource may have closed.
    pub(super) fn undo_or_fail(&self, branch: &Branch) -> Check {
        if matches!(self.context.stage(&branch.xid), Stage::Associated | Stage::Suspended) {
            self.end(branch, Flags::FAIL).must_be(OK | RB | REFUSAL | RM_FAIL)?;
        }
        self.rollback(branch).must_be(OK | RB | NOTA | RM_FAIL)
    }

    /// Tries to commit a branch that the resource may have given up, as a manager would that has not
    /// heard of it. Tells whether the resource says that the work committed, if it says anything.
    pub(super) fn try_to_commit(&self, branch: &Branch, one_phase: bool) -> Check<Option<bool>> {
        let any = OK | RB | REFUSAL | RM_FAIL;
        let associated =
            matches!(self.context.stage(&branch.xid), Stage::Associated | Stage::Suspended);
        if associated && self.end(branch, Flags::SUCCESS).among(any)? != OK {
            self.context.advance(&branch.xid, Stage::RollbackOnly);
        }
        if self.context.stage(&branch.xid) != Stage::RollbackOnly {
            let one_phase = one_phase || self.info().is_last_resource();
            let answer =
                if one_phase { self.commit_one_phase(branch) } else { self.prepare(branch) };
            match answer.among(any)? {
                OK if self.context.stage(&branch.xid) == Stage::Prepared => {
                    return self.commit(branch).ok().map(|()| Some(true));
                }
                OK => return Ok(Some(true)),
                RM_FAIL if one_phase => return Ok(None),
                // A no vote gets no further call.
                got if got.meets(RB) => return Ok(Some(false)),
                _ => {}
            }
        }
        self.undo_or_fail(branch).map(|()| Some(false))
    }

    /// Finishes a prepared branch whose own connection has closed. A server may take a moment to
    /// notice that, and may refuse meanwhile, for as long as it lists the branch.
    pub(super) fn finish_orphan(&self, branch: &Branch, commit: bool) -> Check {
        self.context.eventually("another connection can finish the branch", || {
            let answer = if commit { self.commit_once(branch) } else { self.rollback(branch) };
            if answer.is(REFUSAL | RM_FAIL) && self.scan()?.contains(&branch.xid) {
                return Ok(false);
            }
            answer.must_be(OK | RB.when(!commit)).map(|()| true)
        })
    }

    /// Finishes such a branch, and checks its value.
    pub(super) fn adopt(&self, branch: &Branch, commit: bool) -> Check {
        self.finish_orphan(branch, commit)?;
        if commit { self.context.visible(branch) } else { self.context.invisible(branch) }
    }

    /// Checks that an illegal call got one of `codes`, and that `branch` can still commit. Until a
    /// branch has voted, X/Open also lets the resource roll it back with `XA_RBPROTO`.
    pub(super) fn refuses(&self, answer: Answer, codes: Allowed, branch: &Branch) -> Check {
        let voted = self.context.stage(&branch.xid) == Stage::Prepared;
        if self.context.refused(answer, codes | RB_PROTO.when(!voted))? == RB_PROTO {
            return self.discard(branch);
        }
        self.complete(branch)
    }

    /// Judges the answer to a prepare or a one-phase commit of a branch that ended with `FAIL`, and
    /// tells whether the work committed. `stage` is where `end` left the branch. A resource that
    /// answered `end` with success need not have marked it, but must then do what it says.
    pub(super) fn completes_failed_work(
        &self,
        stage: Stage,
        answer: Answer,
        branch: &Branch,
    ) -> Check<bool> {
        if stage == Stage::RollbackOnly || !answer.is(OK) {
            answer.must_be(RB | NOTA)?;
            return self.context.invisible(branch).map(|()| false);
        }
        let call = answer.call.clone();
        self.context.warn(
            "XAResource.end",
            "FAIL marks the branch rollback-only",
            format_args!("success from {call}"),
        );
        let kept = match answer.reply()? {
            Reply::Vote(Vote::ReadOnly) => return self.context.invisible(branch).map(|()| false),
            Reply::Vote(_) => self.complete(branch),
            _ => self.context.visible(branch),
        };
        match kept {
            Err(Stop::Fail { got, .. }) => {
                fail(format_args!("{call} answers XA_RB*, or the work commits"), got)
            }
            kept => kept.map(|()| true),
        }
    }
}

pub(super) fn same_branches(context: &Context, listed: Vec<Xid>, branches: &[&Branch]) -> Check {
    let sorted = |mut labels: Vec<String>| {
        labels.sort();
        labels.join(", ")
    };
    let got = sorted(listed.iter().map(|xid| context.label(xid)).collect());
    let expected = sorted(branches.iter().map(|branch| context.label(&branch.xid)).collect());
    if got != expected && branches.len() > 20 {
        let times = |branch: &Branch| listed.iter().filter(|xid| **xid == branch.xid).count();
        let wrong = branches.iter().filter(|branch| times(branch) != 1).take(5);
        let wrong = wrong.map(|b| format!(", {} {} times", context.label(&b.xid), times(b)));
        let got = format!("{} XIDs{}", listed.len(), wrong.collect::<String>());
        return fail(format_args!("the scan lists each of {} branches once", branches.len()), got);
    }
    ensure(got == expected, format_args!("the scan lists [{expected}]"), format_args!("[{got}]"))
}
