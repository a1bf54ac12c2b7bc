//! One branch on several connections and threads, and several branches on one connection.

use jta_xa::{Flags, ResourceInfo, Vote};

use crate::resource::Capability::{
    self, FinishElsewhere, FinishWhileAssociated, Interleave, PrepareElsewhere, WorkWhilePrepared,
};
use crate::resource::answer::{DUP_ID, NOTA, OK, RB, REFUSAL, RM_FAIL};
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context};
use crate::resource::driver::{Op, Reply};
use crate::verdict::{Check, ensure, equal, fail, skip};

pub(super) fn another_connection_commits_a_prepared_branch(t: &Context) -> Check {
    let ((c, b), other) = (t.prepared()?, t.connect()?);
    t.attempt(FinishElsewhere, other.commit_needing(FinishElsewhere, &b), || c.complete(&b))?;
    t.visible(&b)?;
    c.still_works()
}

pub(super) fn another_connection_rolls_back_a_prepared_branch(t: &Context) -> Check {
    let ((c, b), other) = (t.prepared()?, t.connect()?);
    t.attempt(FinishElsewhere, other.rollback(&b).or_rolled_back(), || c.complete(&b))?;
    other.lists(&[])?;
    c.still_works()?;
    t.invisible(&b)
}

pub(super) fn another_connection_prepares_an_ended_branch(t: &Context) -> Check {
    let ((c, b), other) = (t.ended()?, t.connect()?);
    t.attempt(PrepareElsewhere, other.prepare(&b), || c.complete(&b))?;
    other.complete(&b)
}

pub(super) fn another_connection_commits_an_ended_branch_in_one_phase(t: &Context) -> Check {
    let ((c, b), other) = (t.ended()?, t.connect()?);
    t.attempt(PrepareElsewhere, other.commit_one_phase(&b), || c.complete(&b))?;
    t.visible(&b)
}

fn outlives_its_connection(t: &Context, commit: bool) -> Check {
    let (c, b) = t.prepared()?;
    c.close()?;
    let other = t.connect()?;
    other.lists(&[&b])?;
    t.invisible(&b)?;
    other.adopt(&b, commit)?;
    other.lists(&[])
}

pub(super) fn prepared_branch_commits_after_its_connection_closed(t: &Context) -> Check {
    outlives_its_connection(t, true)
}

pub(super) fn prepared_branch_rolls_back_after_its_connection_closed(t: &Context) -> Check {
    outlives_its_connection(t, false)
}

pub(super) fn empty_prepared_branch_commits_after_its_connection_closed(t: &Context) -> Check {
    let (c, b) = (t.connect()?, t.branch()?);
    c.start(&b, Flags::NONE).ok()?;
    c.end(&b, Flags::SUCCESS).ok()?;
    if c.prepare(&b).reply()? == Reply::Vote(Vote::ReadOnly) {
        return skip("an empty branch votes read-only");
    }
    c.close()?;
    let other = t.connect()?;
    // A branch without work may be gone already, but must not claim to have been rolled back.
    t.eventually("the branch is finished", || {
        if other.scan()?.is_empty() {
            return Ok(true);
        }
        other.commit_once(&b).must_be(OK | REFUSAL | RM_FAIL).map(|()| false)
    })
}

fn dies_with_its_connection(t: &Context, c: &Connection, b: &Branch) -> Check {
    c.close()?;
    let (other, again) = (t.connect()?, t.more_work(&b.xid));
    t.eventually("the XID comes free", || {
        Ok(other.start(&again, Flags::NONE).among(OK | DUP_ID)? == OK)
    })?;
    other.write(&again).ok()?;
    other.complete(&again)?;
    t.invisible(b)
}

pub(super) fn closing_the_connection_rolls_back_an_associated_branch(t: &Context) -> Check {
    let (c, b) = t.working()?;
    dies_with_its_connection(t, &c, &b)
}

pub(super) fn closing_the_connection_rolls_back_an_ended_branch(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    dies_with_its_connection(t, &c, &b)
}

pub(super) fn start_and_end_may_come_from_different_threads(t: &Context) -> Check {
    let (c, b) = (t.connect()?, t.branch()?);
    c.require_any_thread()?;
    c.send_on_new_thread(Op::Start(b.xid.clone(), Flags::NONE)).wait().ok()?;
    c.write(&b).ok()?;
    c.send_on_new_thread(Op::End(b.xid.clone(), Flags::SUCCESS)).wait().ok()?;
    t.invisible(&b)?;
    c.complete(&b)
}

pub(super) fn each_phase_may_come_from_another_thread(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    c.require_any_thread()?;
    c.send_on_new_thread(Op::Prepare(b.xid.clone())).wait().returns(Reply::Vote(Vote::Commit))?;
    c.call_on_new_thread(Op::Commit(b.xid.clone(), false)).ok()?;
    t.visible(&b)
}

pub(super) fn rollback_may_come_from_another_thread(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.require_any_thread()?;
    c.send_on_new_thread(Op::End(b.xid.clone(), Flags::FAIL)).wait().must_be(OK | RB)?;
    c.send_on_new_thread(Op::Rollback(b.xid.clone())).wait().must_be(OK | RB | NOTA)?;
    c.still_works()?;
    t.invisible(&b)
}

pub(super) fn one_connection_takes_commits_from_several_threads_at_once(t: &Context) -> Check {
    let c = t.connect()?;
    c.require_any_thread()?;
    let mut branches = Vec::new();
    for _ in 0..4 {
        let (owner, b) = t.prepared()?;
        owner.close()?;
        branches.push(b);
    }
    let commit = |b: &Branch| c.send_on_new_thread(Op::Commit(b.xid.clone(), false));
    let commits: Vec<_> = branches.iter().map(commit).collect();
    let answers: Vec<_> = commits.into_iter().map(|commit| commit.wait()).collect();
    branches.iter().zip(answers).try_for_each(|(b, answer)| {
        if answer.among(OK | REFUSAL | RM_FAIL)? == OK { t.visible(b) } else { c.adopt(b, true) }
    })
}

pub(super) fn racing_commit_and_rollback_have_one_winner(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    c.require_any_thread()?;
    let commit = c.send_on_new_thread(Op::Commit(b.xid.clone(), false));
    let rollback = c.send_on_new_thread(Op::Rollback(b.xid.clone()));
    match (commit.wait().succeeded()?, rollback.wait().is(OK | RB)) {
        (true, false) => t.visible(&b),
        (false, true) => t.invisible(&b),
        (false, false) => c.complete(&b),
        (true, true) => fail("one of the two calls fails", "both succeed"),
    }
}

/// Starts a second branch on the connection of `b`, and writes in it.
fn interleave(t: &Context, c: &Connection, b: &Branch, needs: Capability) -> Check<Branch> {
    let second = t.branch()?;
    t.attempt(needs, c.start(&second, Flags::NONE), || c.complete(b))?;
    c.write(&second).ok()?;
    Ok(second)
}

pub(super) fn connection_takes_a_branch_while_another_has_ended(t: &Context) -> Check {
    let (c, first) = t.ended()?;
    let second = interleave(t, &c, &first, Interleave)?;
    c.complete(&second)?;
    t.invisible(&first)?;
    c.rollback(&first).must_be(OK | RB)?;
    t.invisible(&first)
}

pub(super) fn connection_takes_a_branch_while_another_is_suspended(t: &Context) -> Check {
    let (c, first) = t.suspended()?;
    let second = interleave(t, &c, &first, Interleave)?;
    c.end(&second, Flags::SUCCESS).ok()?;
    c.rollback(&second).must_be(OK | RB)?;
    c.start(&first, Flags::RESUME).ok()?;
    c.complete(&first)?;
    t.invisible(&second)
}

pub(super) fn connection_takes_a_branch_while_another_is_prepared(t: &Context) -> Check {
    let (c, first) = t.prepared()?;
    let second = interleave(t, &c, &first, WorkWhilePrepared)?;
    c.complete(&second)?;
    t.invisible(&first)?;
    c.complete(&first)
}

pub(super) fn both_phases_run_while_the_connection_works_for_another_branch(t: &Context) -> Check {
    let (c, first) = t.ended()?;
    let second = interleave(t, &c, &first, Interleave)?;
    c.vote(&first)?;
    t.attempt(FinishWhileAssociated, c.commit_needing(FinishWhileAssociated, &first), || {
        c.complete(&second)
    })?;
    t.visible(&first)?;
    t.invisible(&second)?;
    c.complete(&second)
}

pub(super) fn associated_connection_commits_the_branch_of_a_closed_one(t: &Context) -> Check {
    let ((owner, first), (c, second)) = (t.prepared()?, t.working()?);
    owner.close()?;
    if t.has(FinishWhileAssociated) {
        c.adopt(&first, true)?;
    } else {
        t.attempt(FinishWhileAssociated, c.commit_once(&first), || c.complete(&second))?;
        t.visible(&first)?;
    }
    t.invisible(&second)?;
    c.complete(&second)
}

pub(super) fn resource_is_the_same_as_itself(t: &Context) -> Check {
    let c = t.connect()?;
    equal("is_same_rm of a resource and itself", c.is_same_rm(&c)?, true)
}

pub(super) fn is_same_rm_is_symmetric_and_agrees_with_the_info(t: &Context) -> Check {
    let (one, other) = (t.connect()?, t.connect()?);
    let same = one.is_same_rm(&other)?;
    equal("is_same_rm the other way round", other.is_same_rm(&one)?, same)?;
    let joinable = one.info().can_join(other.info());
    ensure(same || !joinable, "joinable connections are the same resource manager", "they are not")
}

pub(super) fn connections_share_one_identity(t: &Context) -> Check {
    let (one, other) = (t.connect()?, t.connect()?);
    let (identity, most) = (one.info().identity(), ResourceInfo::MAX_IDENTITY_SIZE);
    let fits = (1..=most).contains(&identity.len());
    ensure(fits, format_args!("an identity of 1 to {most} bytes"), format_args!("{identity:?}"))?;
    equal("the second connection's identity", other.info().identity(), identity)
}

pub(super) fn another_resource_manager_is_not_the_same(t: &Context) -> Check {
    let (c, other) = (t.connect()?, t.connect_to_another()?);
    equal("is_same_rm of two resource managers", c.is_same_rm(&other)?, false)?;
    let identity = c.info().identity();
    ensure(
        other.info().identity() != identity,
        "two identities",
        format_args!("{identity:?} twice"),
    )
}
