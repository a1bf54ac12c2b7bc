//! Voting, committing and rolling back, in order and out of it.

use jta_xa::{Flags, Vote};

use crate::resource::answer::{INVAL, NOTA, OK, PROTO, RB, RM_ERR};
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context};
use crate::resource::driver::{Op, Reply};
use crate::verdict::{Check, skip};

pub(super) fn one_phase_commit_applies_the_work(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    c.commit_one_phase(&b).ok()?;
    t.visible(&b)
}

pub(super) fn two_phase_commit_applies_every_write(t: &Context) -> Check {
    let (c, b) = t.working()?;
    let more: Vec<_> = (0..5).map(|_| t.more_work(&b.xid)).collect();
    more.iter().try_for_each(|work| c.write(work).ok())?;
    c.vote(&b)?;
    c.complete(&b)?;
    more.iter().try_for_each(|work| t.visible(work))
}

fn rolls_back(t: &Context, c: &Connection, b: &Branch) -> Check {
    c.rollback(b).must_be(OK | RB)?;
    t.invisible(b)?;
    c.still_works()?;
    t.invisible(b)
}

pub(super) fn rollback_undoes_an_ended_branch(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    rolls_back(t, &c, &b)
}

pub(super) fn rollback_undoes_a_prepared_branch(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    rolls_back(t, &c, &b)
}

pub(super) fn failed_work_gets_no_yes_vote(t: &Context) -> Check {
    let (c, b) = t.failed()?;
    c.completes_failed_work(t.stage(&b.xid), c.prepare(&b), &b)?;
    c.lists(&[])?;
    // A no vote gets no further call, so it must have freed the connection.
    c.still_works()
}

pub(super) fn failed_work_does_not_commit_in_one_phase(t: &Context) -> Check {
    let (c, b) = t.failed()?;
    c.completes_failed_work(t.stage(&b.xid), c.commit_one_phase(&b), &b)?;
    c.still_works()
}

/// A branch in which a statement has failed. The resource may carry on or give up.
fn after_a_failed_statement(t: &Context) -> Check<Option<(Connection<'_>, Branch)>> {
    let (c, b) = t.working()?;
    c.call(Op::FailStatement).ok()?;
    if c.end(&b, Flags::SUCCESS).among(OK | RB)? == OK {
        return Ok(Some((c, b)));
    }
    c.discard(&b).map(|()| None)
}

pub(super) fn vote_after_a_failed_statement_is_true(t: &Context) -> Check {
    let Some((c, b)) = after_a_failed_statement(t)? else { return Ok(()) };
    let vote = c.prepare(&b);
    if vote.is(RB | RM_ERR) {
        return c.discard(&b);
    }
    vote.returns(Reply::Vote(Vote::Commit))?;
    c.complete(&b)
}

pub(super) fn one_phase_commit_after_a_failed_statement_is_true(t: &Context) -> Check {
    let Some((c, b)) = after_a_failed_statement(t)? else { return Ok(()) };
    if c.commit_one_phase(&b).among(OK | RB | RM_ERR)? == OK {
        t.visible(&b)
    } else {
        t.invisible(&b)
    }
}

fn empty(t: &Context) -> Check<(Connection<'_>, Branch)> {
    let (c, b) = (t.connect()?, t.branch()?);
    c.start(&b, Flags::NONE).ok()?;
    c.end(&b, Flags::SUCCESS).ok()?;
    Ok((c, b))
}

fn votes_read_only(c: &Connection, b: &Branch) -> Check<bool> {
    Ok(c.prepare(b).reply()? == Reply::Vote(Vote::ReadOnly))
}

/// Finishes a branch that wrote nothing, whichever way it votes.
fn finish_without_writes(c: &Connection, b: &Branch) -> Check {
    if !votes_read_only(c, b)? {
        c.lists(&[b])?;
        c.commit(b).ok()?;
    }
    c.lists(&[])?;
    c.still_works()
}

pub(super) fn empty_branch_completes_in_two_phases(t: &Context) -> Check {
    let (c, b) = empty(t)?;
    finish_without_writes(&c, &b)
}

pub(super) fn empty_branch_commits_in_one_phase(t: &Context) -> Check {
    let (c, b) = empty(t)?;
    c.commit_one_phase(&b).ok()?;
    c.still_works()
}

pub(super) fn empty_branch_rolls_back(t: &Context) -> Check {
    let (c, b) = empty(t)?;
    rolls_back(t, &c, &b)
}

pub(super) fn branch_that_only_read_completes(t: &Context) -> Check {
    let ((c, written), b) = (t.working()?, t.branch()?);
    c.complete(&written)?;
    c.start(&b, Flags::NONE).ok()?;
    c.call(Op::Read(written.key)).returns(Reply::Value(Some(written.value)))?;
    c.end(&b, Flags::SUCCESS).ok()?;
    finish_without_writes(&c, &b)
}

pub(super) fn read_only_vote_finishes_the_branch(t: &Context) -> Check {
    let (c, b) = empty(t)?;
    if !votes_read_only(&c, &b)? {
        return skip("the resource votes to commit even an empty branch");
    }
    t.refused(c.commit(&b), NOTA)?;
    c.begin(&b)?;
    c.complete(&b)
}

pub(super) fn prepare_while_associated_is_refused(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.refuses(c.prepare(&b), PROTO, &b)
}

pub(super) fn prepare_while_suspended_is_refused(t: &Context) -> Check {
    let (c, b) = t.suspended()?;
    c.refuses(c.prepare(&b), PROTO, &b)
}

pub(super) fn second_prepare_is_refused(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    c.refuses(c.prepare(&b), PROTO, &b)
}

pub(super) fn commit_while_associated_is_refused(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.refuses(c.commit_one_phase(&b), PROTO, &b)
}

pub(super) fn commit_while_suspended_is_refused(t: &Context) -> Check {
    let (c, b) = t.suspended()?;
    c.refuses(c.commit_one_phase(&b), PROTO, &b)
}

pub(super) fn second_phase_without_a_vote_is_refused(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    c.refuses(c.commit(&b), PROTO | INVAL, &b)
}

pub(super) fn one_phase_commit_after_a_vote_is_refused(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    c.refuses(c.commit_one_phase(&b), PROTO | INVAL, &b)
}

fn is_refused_or_whole(t: &Context, c: &Connection, b: &Branch) -> Check {
    if c.rollback(b).among(OK | RB | PROTO)? == PROTO {
        return c.complete(b);
    }
    // The manager may yet end the association, whether or not the rollback did.
    c.end(b, Flags::FAIL).must_be(OK | RB | NOTA | PROTO)?;
    c.still_works()?;
    t.invisible(b)
}

pub(super) fn rollback_while_associated_is_refused_or_whole(t: &Context) -> Check {
    let (c, b) = t.working()?;
    is_refused_or_whole(t, &c, &b)
}

pub(super) fn rollback_while_suspended_is_refused_or_whole(t: &Context) -> Check {
    let (c, b) = t.suspended()?;
    is_refused_or_whole(t, &c, &b)
}

pub(super) fn committed_branch_is_gone(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.complete(&b)?;
    c.commit(&b).must_be(NOTA)?;
    c.rollback(&b).must_be(NOTA)?;
    t.visible(&b)
}

pub(super) fn rolled_back_branch_is_gone(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    c.rollback(&b).must_be(OK | RB)?;
    c.commit(&b).must_be(NOTA)?;
    t.refused(c.prepare(&b), NOTA)?;
    t.invisible(&b)
}
