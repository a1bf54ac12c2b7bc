//! Local and global transactions on one connection.

use jta_xa::Flags;

use crate::resource::Capability::{Interleave, LocalWork};
use crate::resource::answer::{OK, OUTSIDE, RB};
use crate::resource::context::Context;
use crate::resource::driver::Op;
use crate::verdict::{Check, ensure};

pub(super) fn local_work_before_a_branch_is_no_part_of_it(t: &Context) -> Check {
    let (c, local, b) = (t.connect()?, t.branch()?, t.branch()?);
    if !t.has(LocalWork) && !c.write(&local).succeeded()? {
        c.still_works()?;
    }
    t.require(LocalWork)?;
    c.write(&local).ok()?;
    c.begin(&b)?;
    c.end(&b, Flags::SUCCESS).ok()?;
    c.rollback(&b).must_be(OK | RB)?;
    t.visible(&local)?;
    t.invisible(&b)
}

pub(super) fn local_work_after_a_branch_commits_at_once(t: &Context) -> Check {
    t.require(LocalWork)?;
    let ((c, b), local) = (t.working()?, t.branch()?);
    c.complete(&b)?;
    c.write(&local).ok()?;
    t.visible(&local)
}

/// Work after `end` is local or is refused. It never lands in the branch.
fn stays_out_of_the_branch(t: &Context, suspended: bool) -> Check {
    let (c, b) = if suspended { t.suspended() } else { t.ended() }?;
    let local = t.branch()?;
    let written = c.write(&local).succeeded()?;
    let able = t.has(LocalWork) && t.has(Interleave);
    ensure(written || !able, "the local write succeeds", "an error")?;
    t.invisible(&b)?;
    // Without auto-commit, the write may wait in a local transaction.
    let committed = written && (t.has(LocalWork) || t.read(&local.key)?.is_some());
    let is_unchanged = || if committed { t.visible(&local) } else { t.invisible(&local) };
    is_unchanged()?;
    c.complete(&b)?;
    is_unchanged()
}

pub(super) fn work_after_end_stays_out_of_the_branch(t: &Context) -> Check {
    stays_out_of_the_branch(t, false)
}

pub(super) fn work_during_a_suspension_stays_out_of_the_branch(t: &Context) -> Check {
    stays_out_of_the_branch(t, true)
}

pub(super) fn start_inside_a_local_transaction_is_refused(t: &Context) -> Check {
    let (c, local, b) = (t.connect()?, t.branch()?, t.branch()?);
    c.call(Op::BeginLocal).ok()?;
    c.write(&local).ok()?;
    c.start(&b, Flags::NONE).must_be(OUTSIDE)?;
    t.invisible(&local)?;
    c.call(Op::CommitLocal).ok()?;
    t.visible(&local)?;
    c.begin(&b)?;
    c.complete(&b)
}

pub(super) fn local_commit_cannot_commit_a_branch(t: &Context) -> Check {
    let (c, b) = t.working()?;
    let committed = c.call(Op::CommitLocal).succeeded()?;
    ensure(!committed, "a local commit inside a branch fails", "success")?;
    t.invisible(&b)?;
    c.discard(&b)
}

pub(super) fn local_transaction_cannot_run_inside_a_branch(t: &Context) -> Check {
    let (c, b) = t.working()?;
    // A resource may take the begin as having no effect.
    c.call(Op::BeginLocal).succeeded()?;
    let more = t.more_work(&b.xid);
    c.write(&more).succeeded()?;
    c.call(Op::CommitLocal).succeeded()?;
    c.discard(&b)?;
    t.invisible(&more)
}
