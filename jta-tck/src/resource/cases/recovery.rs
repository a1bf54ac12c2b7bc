//! Scans, heuristic outcomes and restarts.

use jta_xa::{Flags, XaCode};

use super::xid::fresh_with;
use crate::resource::answer::{Allowed, INVAL, NOTA, OK, PROTO, RB, REFUSAL};
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context, FORMAT_ID};
use crate::resource::driver::Op;
use crate::resource::protocol::same_branches;
use crate::resource::work::commits_with_its_locks;
use crate::verdict::{Check, equal};

pub(super) fn scan_lists_a_prepared_branch_until_it_commits(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    c.lists(&[&b])?;
    c.complete(&b)?;
    c.lists(&[])
}

pub(super) fn scan_lists_a_prepared_branch_until_it_rolls_back(t: &Context) -> Check {
    let ((c, b), other) = (t.prepared()?, t.connect()?);
    other.lists(&[&b])?;
    c.rollback(&b).must_be(OK | RB)?;
    other.lists(&[])
}

pub(super) fn scan_leaves_out_branches_that_have_not_voted(t: &Context) -> Check {
    let _branches = (t.working()?, t.ended()?);
    t.connect()?.lists(&[])
}

/// Prepares `count` branches, and closes their connections.
fn in_doubt(t: &Context, count: usize) -> Check<Vec<Branch>> {
    (0..count).map(|_| t.prepared().and_then(|(c, b)| c.close().map(|()| b))).collect()
}

pub(super) fn full_scan_lists_every_prepared_branch(t: &Context) -> Check {
    // More than the ten at a time that C managers commonly fetch.
    let branches = in_doubt(t, 12)?;
    t.connect()?.lists(&branches.iter().collect::<Vec<_>>())
}

pub(super) fn scan_in_steps_lists_each_branch_once(t: &Context) -> Check {
    let (branches, c) = (in_doubt(t, 3)?, t.connect()?);
    let mut listed = c.recover(Flags::START_SCAN)?;
    t.eventually("the scan comes to its end", || {
        listed.extend(c.recover(Flags::NONE)?);
        Ok(c.last_scan_was_empty() || listed.len() > branches.len())
    })?;
    listed.extend(c.recover(Flags::END_SCAN)?);
    same_branches(t, listed, &branches.iter().collect::<Vec<_>>())
}

pub(super) fn start_scan_goes_back_to_the_first_branch(t: &Context) -> Check {
    let ((_owner, b), c) = (t.prepared()?, t.connect()?);
    c.recover(Flags::START_SCAN)?;
    c.lists(&[&b])?;
    c.lists(&[&b])
}

/// JTA forbids the manager to make this call, and does not say what the resource answers.
fn misplaced_scan(t: &Context, c: &Connection, flags: Flags) -> Check {
    t.prefer(c.call(Op::Recover(flags)), INVAL | PROTO, OK | REFUSAL)?;
    c.lists(&[])
}

pub(super) fn scan_cannot_go_on_before_it_starts(t: &Context) -> Check {
    misplaced_scan(t, &t.connect()?, Flags::NONE)
}

pub(super) fn scan_cannot_go_on_after_it_ends(t: &Context) -> Check {
    let c = t.connect()?;
    c.recover(Flags::START_SCAN)?;
    c.recover(Flags::END_SCAN)?;
    misplaced_scan(t, &c, Flags::NONE)
}

pub(super) fn scan_refuses_other_flags(t: &Context) -> Check {
    misplaced_scan(t, &t.connect()?, Flags::FULL_SCAN | Flags::JOIN)
}

pub(super) fn forget_leaves_a_prepared_branch_alone(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    c.refuses(c.forget(&b), NOTA | PROTO, &b)
}

pub(super) fn forget_leaves_an_ended_branch_alone(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    c.refuses(c.forget(&b), NOTA | PROTO, &b)
}

fn heuristic(t: &Context, outcome: XaCode) -> Check<(Connection<'_>, Branch)> {
    let (c, b) = t.prepared()?;
    t.complete_heuristically(&b, outcome)?;
    Ok((c, b))
}

fn forgets(c: &Connection, b: &Branch) -> Check {
    c.lists(&[b])?;
    c.forget(b).ok()?;
    c.lists(&[])
}

pub(super) fn rollback_reports_a_heuristic_commit(t: &Context) -> Check {
    let (c, b) = heuristic(t, XaCode::HEUR_COM)?;
    c.rollback(&b).must_be(Allowed::code(XaCode::HEUR_COM))?;
    forgets(&c, &b)?;
    t.visible(&b)
}

pub(super) fn commit_reports_a_heuristic_rollback(t: &Context) -> Check {
    let (c, b) = heuristic(t, XaCode::HEUR_RB)?;
    c.commit(&b).must_be(Allowed::code(XaCode::HEUR_RB))?;
    forgets(&c, &b)?;
    t.invisible(&b)
}

pub(super) fn heuristic_outcome_is_kept_until_it_is_forgotten(t: &Context) -> Check {
    let (c, b) = heuristic(t, XaCode::HEUR_RB)?;
    c.close()?;
    let other = t.connect()?;
    (0..2).try_for_each(|_| other.commit(&b).must_be(Allowed::code(XaCode::HEUR_RB)))?;
    forgets(&other, &b)?;
    other.commit(&b).must_be(NOTA)?;
    t.refused(other.forget(&b), NOTA | PROTO).map(drop)
}

pub(super) fn restart_keeps_prepared_branches(t: &Context) -> Check {
    let (c, undone) = t.prepared()?;
    let kept = t.branch_named(FORMAT_ID, &fresh_with(t, b"\0\xff"), b"\0'\xfe")?;
    let other = t.connect()?;
    other.begin(&kept)?;
    // A resource may store what the branch has read, too.
    t.if_possible(|| other.call(Op::Read(t.fresh())).reply())?;
    other.vote(&kept)?;
    t.restart()?;

    let after = t.connect()?;
    equal("the identity after a restart", after.info().identity(), c.info().identity())?;
    after.lists(&[&kept, &undone])?;
    t.invisible(&kept)?;
    after.adopt(&undone, false)?;
    commits_with_its_locks(t, &after, &[&kept])?;
    after.lists(&[])
}

pub(super) fn restart_keeps_outcomes_and_drops_work_without_a_vote(t: &Context) -> Check {
    let ((c, committed), (other, one_phase)) = (t.working()?, t.ended()?);
    c.complete(&committed)?;
    other.commit_one_phase(&one_phase).ok()?;
    let undone = t.branch()?;
    c.begin(&undone)?;
    if c.info().is_last_resource() {
        c.end(&undone, Flags::SUCCESS).ok()
    } else {
        c.vote(&undone)
    }?;
    c.rollback(&undone).must_be(OK | RB)?;
    let (_, unvoted) = t.ended()?;
    t.restart()?;

    let after = t.connect()?;
    // Presumed abort lets a resource leave a rollback unforced, and list the branch again.
    if !c.info().is_last_resource() && after.scan()?.contains(&undone.xid) {
        after.adopt(&undone, false)?;
    }
    after.lists(&[])?;
    t.refused(after.commit_one_phase(&unvoted), NOTA | RB)?;
    [&committed, &one_phase].into_iter().try_for_each(|b| t.visible(b))?;
    [&undone, &unvoted].into_iter().try_for_each(|b| t.invisible(b))
}

pub(super) fn restart_keeps_heuristic_outcomes(t: &Context) -> Check {
    let ((c, forgotten), (_, b)) =
        (heuristic(t, XaCode::HEUR_RB)?, heuristic(t, XaCode::HEUR_COM)?);
    c.forget(&forgotten).ok()?;
    t.restart()?;
    let after = t.connect()?;
    // An unforced `forget` only makes the manager repeat it.
    if after.scan()?.contains(&forgotten.xid) {
        after.rollback(&forgotten).must_be(Allowed::code(XaCode::HEUR_RB))?;
        after.forget(&forgotten).ok()?;
    }
    after.rollback(&b).must_be(Allowed::code(XaCode::HEUR_COM))?;
    forgets(&after, &b)?;
    t.visible(&b)
}
