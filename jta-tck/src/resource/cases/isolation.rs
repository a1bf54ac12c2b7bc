//! What other work sees of a branch, and how branches contend for a key.

use jta_xa::{Flags, XaCode};

use crate::resource::Capability::{DeadlockDetection, KeyLocks, Overwrite, WorkWhilePrepared};
use crate::resource::answer::{Allowed, NOTA, OK, RB, RETRY};
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context};
use crate::resource::driver::{Op, Reply};
use crate::resource::work::{Work, commits_with_its_locks, keys_come_free};
use crate::verdict::{Check, ensure, skip};

pub(super) fn ended_work_is_not_visible(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    t.invisible(&b)?;
    c.complete(&b)
}

pub(super) fn prepared_work_is_not_visible(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    t.invisible(&b)?;
    c.complete(&b)
}

pub(super) fn branch_reads_its_own_writes(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.call(Op::Read(b.key.clone())).returns(Reply::Value(Some(b.value.clone())))?;
    c.complete(&b)
}

pub(super) fn concurrent_branches_end_independently(t: &Context) -> Check {
    let ((first, kept), (second, undone)) = (t.working()?, t.ended()?);
    first.complete(&kept)?;
    t.invisible(&undone)?;
    second.rollback(&undone).must_be(OK | RB)?;
    t.visible(&kept)?;
    t.invisible(&undone)
}

/// A committed value, and an associated branch that has written over it.
fn overwritten(t: &Context) -> Check<(Connection<'_>, Branch, Branch)> {
    t.require(Overwrite)?;
    let (c, old) = t.working()?;
    c.complete(&old)?;
    let new = t.rival(&old)?;
    c.begin(&new)?;
    Ok((c, old, new))
}

pub(super) fn commit_replaces_the_earlier_value(t: &Context) -> Check {
    let (c, _, new) = overwritten(t)?;
    c.complete(&new)
}

pub(super) fn last_write_of_a_key_in_a_branch_is_the_one_that_commits(t: &Context) -> Check {
    t.require(Overwrite)?;
    let (c, first) = t.working()?;
    let last = Branch { key: first.key.clone(), ..t.more_work(&first.xid) };
    t.if_possible(|| c.call(Op::Read(first.key.clone())).ok())?;
    c.write(&last).ok()?;
    c.complete(&last)
}

pub(super) fn rollback_restores_the_earlier_value(t: &Context) -> Check {
    let (c, old, new) = overwritten(t)?;
    c.vote(&new)?;
    c.rollback(&new).must_be(OK | RB)?;
    t.visible(&old)
}

pub(super) fn prepared_branch_keeps_its_locks(t: &Context) -> Check {
    t.require(KeyLocks)?;
    let (c, b) = t.prepared()?;
    commits_with_its_locks(t, &c, &[&b])
}

pub(super) fn locks_outlast_other_branches_and_the_connection(t: &Context) -> Check {
    t.require(KeyLocks)?;
    let c = t.connect()?;
    let work = Work::prepared(t, &c)?;
    if t.has(WorkWhilePrepared) {
        c.still_works()?;
        c.discard(&Work::ended(t, &c)?.branch)?;
    }
    c.close()?;
    work.commits_with_its_locks(t, &t.connect()?)
}

pub(super) fn commit_that_is_put_off_changes_nothing(t: &Context) -> Check {
    let c = t.connect()?;
    let work = Work::prepared(t, &c)?;
    if c.commit_once(&work.branch).among(OK | RETRY)? == OK {
        return skip("the resource does not answer XA_RETRY");
    }
    c.lists(&[&work.branch])?;
    work.is_pending(t)?;
    work.commits_with_its_locks(t, &c)
}

/// Checks that another branch comes to write the key of `b`, and commits.
pub(super) fn key_comes_free(t: &Context, b: &Branch) -> Check {
    keys_come_free(t, &t.connect()?, &[&b.key])
}

pub(super) fn rollback_frees_the_locks(t: &Context) -> Check {
    t.require(KeyLocks)?;
    let (c, b) = t.prepared()?;
    c.rollback(&b).must_be(OK | RB)?;
    key_comes_free(t, &b)
}

pub(super) fn loser_of_a_deadlock_is_told_to_try_again(t: &Context) -> Check {
    t.require(DeadlockDetection)?;
    let sides = [t.working()?, t.working()?];
    let crossing =
        |own: usize| Branch { key: sides[1 - own].1.key.clone(), ..sides[own].1.clone() };
    let mut writes = vec![sides[0].0.send_write(&crossing(0)), sides[1].0.send_write(&crossing(1))];
    let mut loser = None;
    t.eventually("one of the two writes fails", || {
        loser = writes.iter_mut().position(|write| write.has_failed());
        Ok(loser.is_some())
    })?;
    let loser = loser.unwrap_or_default();
    writes.remove(loser).wait().succeeded()?;

    let (c, b) = &sides[loser];
    let mut told = c.end(b, Flags::SUCCESS).among(OK | RB)?;
    if told == OK {
        told = c.commit_one_phase(b).among(RB)?;
    } else {
        told = told | c.rollback(b).among(OK | RB | NOTA)?;
    }
    let transient = Allowed::code(XaCode::RB_DEADLOCK) | Allowed::code(XaCode::RB_TRANSIENT);
    ensure(told.meets(transient), format_args!("the loser hears {transient}"), told)?;

    let (c, b) = &sides[1 - loser];
    if writes.remove(0).wait().succeeded()? { c.complete(b) } else { c.discard(b) }
}
