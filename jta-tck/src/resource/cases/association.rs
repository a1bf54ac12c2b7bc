//! Every cell of the association table, legal or not.

use jta_xa::Flags;

use crate::resource::Capability::{Join, Suspend};
use crate::resource::answer::{Allowed, DUP_ID, INVAL, NOTA, OK, PROTO, RB, REFUSAL};
use crate::resource::context::{Context, Stage};
use crate::verdict::{Check, skip};

/// A resource that lacks `JOIN` or `RESUME` may refuse the flag before it looks at the state.
fn or_unknown_flag(t: &Context, flags: Flags, codes: Allowed) -> Allowed {
    codes | REFUSAL.when(!t.has(if flags == Flags::JOIN { Join } else { Suspend }))
}

pub(super) fn start_associates_later_work_with_the_branch(t: &Context) -> Check {
    let (c, b) = t.working()?;
    t.invisible(&b)?;
    c.complete(&b)
}

pub(super) fn end_frees_the_connection_for_the_next_branch(t: &Context) -> Check {
    let c = t.connect()?;
    (0..3).try_for_each(|_| c.still_works())
}

pub(super) fn end_fail_dissociates_the_connection(t: &Context) -> Check {
    let (c, b) = t.failed()?;
    c.discard(&b)?;
    c.still_works()?;
    t.invisible(&b)
}

pub(super) fn join_continues_an_ended_branch(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    t.attempt(Join, c.start(&b, Flags::JOIN), || c.complete(&b))?;
    let more = t.more_work(&b.xid);
    c.write(&more).ok()?;
    t.invisible(&more)?;
    c.complete(&b)?;
    t.visible(&more)
}

pub(super) fn resume_continues_a_suspended_branch(t: &Context) -> Check {
    let (c, b) = t.suspended()?;
    t.invisible(&b)?;
    c.start(&b, Flags::RESUME).ok()?;
    let more = t.more_work(&b.xid);
    c.write(&more).ok()?;
    t.invisible(&more)?;
    c.complete(&b)?;
    t.visible(&more)
}

pub(super) fn rollback_undoes_the_work_of_every_resumption(t: &Context) -> Check {
    let (c, b) = t.suspended()?;
    let mut work = vec![b.clone()];
    for _ in 0..3 {
        let more = t.more_work(&b.xid);
        c.start(&b, Flags::RESUME).ok()?;
        c.write(&more).ok()?;
        c.end(&b, Flags::SUSPEND).ok()?;
        work.push(more);
    }
    c.end(&b, Flags::SUCCESS).ok()?;
    c.rollback(&b).must_be(OK | RB)?;
    work.iter().try_for_each(|work| t.invisible(work))
}

pub(super) fn end_success_ends_a_suspended_association(t: &Context) -> Check {
    let (c, b) = t.suspended()?;
    c.end(&b, Flags::SUCCESS).ok()?;
    c.complete(&b)
}

pub(super) fn end_fail_ends_a_suspended_association(t: &Context) -> Check {
    let (c, b) = t.suspended()?;
    c.end(&b, Flags::FAIL).must_be(OK | RB)?;
    c.completes_failed_work(t.stage(&b.xid), c.commit_one_phase(&b), &b)?;
    c.still_works()
}

pub(super) fn recover_leaves_an_ended_branch_as_it_is(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    c.lists(&[])?;
    c.complete(&b)
}

pub(super) fn recover_leaves_an_association_as_it_is(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.lists(&[])?;
    let more = t.more_work(&b.xid);
    c.write(&more).ok()?;
    t.invisible(&more)?;
    c.complete(&b)?;
    t.visible(&more)
}

pub(super) fn recover_leaves_a_suspended_association_as_it_is(t: &Context) -> Check {
    let (c, b) = t.suspended()?;
    c.lists(&[])?;
    c.start(&b, Flags::RESUME).ok()?;
    c.complete(&b)
}

pub(super) fn start_while_associated_is_refused(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.refuses(c.start(&t.branch()?, Flags::NONE), PROTO, &b)
}

pub(super) fn start_of_the_associated_branch_is_refused(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.refuses(c.start(&b, Flags::NONE), PROTO | DUP_ID, &b)
}

pub(super) fn join_while_associated_is_refused(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.refuses(c.start(&b, Flags::JOIN), or_unknown_flag(t, Flags::JOIN, PROTO), &b)
}

pub(super) fn resume_while_associated_is_refused(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.refuses(c.start(&b, Flags::RESUME), or_unknown_flag(t, Flags::RESUME, PROTO), &b)
}

pub(super) fn resume_of_an_ended_branch_is_refused(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    c.refuses(c.start(&b, Flags::RESUME), or_unknown_flag(t, Flags::RESUME, PROTO), &b)
}

pub(super) fn start_of_a_suspended_branch_is_refused(t: &Context) -> Check {
    let (c, b) = t.suspended()?;
    c.refuses(c.start(&b, Flags::NONE), PROTO | DUP_ID, &b)
}

pub(super) fn join_of_a_suspended_association_is_refused(t: &Context) -> Check {
    let (c, b) = t.suspended()?;
    c.refuses(c.start(&b, Flags::JOIN), or_unknown_flag(t, Flags::JOIN, PROTO), &b)
}

pub(super) fn suspend_of_a_suspended_association_is_refused(t: &Context) -> Check {
    let (c, b) = t.suspended()?;
    c.refuses(c.end(&b, Flags::SUSPEND), PROTO, &b)
}

pub(super) fn suspend_of_an_ended_branch_is_refused(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    c.refuses(c.end(&b, Flags::SUSPEND), or_unknown_flag(t, Flags::SUSPEND, PROTO), &b)
}

pub(super) fn end_success_of_an_ended_branch_is_refused(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    c.refuses(c.end(&b, Flags::SUCCESS), PROTO, &b)
}

pub(super) fn end_fail_of_an_ended_branch_is_refused(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    c.refuses(c.end(&b, Flags::FAIL), PROTO, &b)
}

pub(super) fn end_of_another_xid_keeps_the_association(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.refuses(c.end(&t.branch()?, Flags::SUCCESS), NOTA | PROTO, &b)
}

pub(super) fn join_of_a_prepared_branch_is_refused(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    c.refuses(c.start(&b, Flags::JOIN), or_unknown_flag(t, Flags::JOIN, PROTO | NOTA), &b)
}

pub(super) fn end_fail_cannot_undo_a_yes_vote(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    c.refuses(c.end(&b, Flags::FAIL), PROTO | NOTA, &b)
}

pub(super) fn join_cannot_revive_a_failed_branch(t: &Context) -> Check {
    let (c, b) = t.failed()?;
    let unmarked = t.stage(&b.xid) != Stage::RollbackOnly;
    let best = or_unknown_flag(t, Flags::JOIN, RB | NOTA);
    t.prefer(c.start(&b, Flags::JOIN), best, REFUSAL | OK.when(unmarked))?;
    c.discard(&b)
}

pub(super) fn join_or_resume_of_an_unknown_xid_is_refused(t: &Context) -> Check {
    let (c, b) = (t.connect()?, t.branch()?);
    t.refused(c.start(&b, Flags::JOIN), or_unknown_flag(t, Flags::JOIN, NOTA))?;
    t.refused(c.start(&b, Flags::RESUME), or_unknown_flag(t, Flags::RESUME, NOTA | PROTO))?;
    c.still_works()
}

/// A bit to which X/Open gives no meaning.
const UNKNOWN_FLAG: Flags = Flags::from_bits_retain(0x100);

pub(super) fn start_refuses_other_flags(t: &Context) -> Check {
    let (c, b) = (t.connect()?, t.branch()?);
    for flags in [Flags::SUCCESS, Flags::ONE_PHASE, Flags::JOIN | Flags::RESUME, UNKNOWN_FLAG] {
        t.refused(c.start(&b, flags), INVAL)?;
    }
    c.begin(&b)?;
    c.complete(&b)
}

pub(super) fn end_refuses_other_flags(t: &Context) -> Check {
    let (c, b) = t.working()?;
    for flags in [Flags::NONE, Flags::JOIN, Flags::SUCCESS | Flags::FAIL, UNKNOWN_FLAG] {
        t.refused(c.end(&b, flags), INVAL)?;
    }
    c.complete(&b)
}

pub(super) fn second_connection_joins_the_branch(t: &Context) -> Check {
    let ((first, b), second) = (t.ended()?, t.connect()?);
    if !second.is_same_rm(&first)? {
        if second.start(&b, Flags::JOIN).among(OK | REFUSAL)? == OK {
            second.end(&b, Flags::SUCCESS).ok()?;
        }
        first.complete(&b)?;
        return skip("two connections are two resource managers to `is_same_rm`");
    }
    let more = t.more_work(&b.xid);
    second.start(&b, Flags::JOIN).ok()?;
    second.write(&more).ok()?;
    second.end(&b, Flags::SUCCESS).ok()?;
    t.invisible(&more)?;
    first.complete(&b)?;
    t.visible(&more)
}

pub(super) fn failure_on_a_joined_connection_dooms_the_branch(t: &Context) -> Check {
    let ((first, b), second) = (t.ended()?, t.connect()?);
    if !second.is_same_rm(&first)? {
        return skip("two connections are two resource managers to `is_same_rm`");
    }
    second.start(&b, Flags::JOIN).ok()?;
    second.end(&b, Flags::FAIL).must_be(OK | RB)?;
    first.completes_failed_work(t.stage(&b.xid), first.commit_one_phase(&b), &b).map(drop)
}
