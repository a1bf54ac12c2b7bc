//! What a resource has acknowledged must survive a crash, and the next one.

use jta_xa::{Flags, Vote, XaCode};

use super::effects::ENDINGS;
use crate::resource::Capability::{DuplicateCheck, LocalWork, Overwrite};
use crate::resource::answer::{Allowed, DUP_ID, OK, RB};
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context, FORMAT_ID};
use crate::resource::driver::{Op, Reply};
use crate::resource::ending::{At, Begun, Ending};
use crate::resource::work::Work;
use crate::verdict::{Check, Cite, equal};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Expected {
    Prepared,
    Committed,
    RolledBack,
    Heuristic { committed: bool },
    Forgotten { committed: bool },
}

/// Checks every branch's data and its place in a scan, on a new connection. Presumed abort lets a
/// resource list a branch again that it has rolled back or forgotten, so those are finished again.
pub(super) fn audit<'t>(t: &'t Context, branches: &[(Work, Expected)]) -> Check<Connection<'t>> {
    let c = t.connect()?;
    if !c.info().is_last_resource() {
        let listed = c.scan()?;
        for (Work { branch, .. }, expected_state) in
            branches.iter().filter(|(work, _)| listed.contains(&work.branch.xid))
        {
            match expected_state {
                Expected::RolledBack if t.voters.borrow().contains(&branch.xid) => {
                    c.finish_orphan(branch, false)?
                }
                Expected::Forgotten { .. } => c.forget(branch).ok()?,
                _ => {}
            }
        }
        let kept = branches.iter().filter(|(_, expected_state)| {
            matches!(expected_state, Expected::Prepared | Expected::Heuristic { .. })
        });
        c.lists(&kept.map(|(work, _)| &work.branch).collect::<Vec<_>>())?;
    }
    for (work, expected_state) in branches {
        match *expected_state {
            Expected::Prepared => work.is_pending(t),
            Expected::Committed => work.shows(t, true),
            Expected::RolledBack => work.shows(t, false),
            Expected::Heuristic { committed } | Expected::Forgotten { committed } => {
                work.shows(t, committed)
            }
        }?;
    }
    Ok(c)
}

/// Restarts the resource with nothing in between, since any later write may force this one too.
fn survives(
    t: &Context,
    acknowledge: impl FnOnce(&Connection) -> Check<(Work, Expected)>,
) -> Check {
    let branches = [acknowledge(&t.connect()?)?];
    t.restart()?;
    let c = audit(t, &branches)?;
    match &branches[0] {
        (work, Expected::Prepared) => work.commits_with_its_locks(t, &c),
        _ => Ok(()),
    }
}

pub(super) fn restart_right_after_a_commit_keeps_it(t: &Context) -> Check {
    survives(t, |c| {
        let work = Work::prepared(t, c)?;
        c.commit(&work.branch).ok().map(|()| (work, Expected::Committed))
    })
}

pub(super) fn restart_right_after_a_one_phase_commit_keeps_it(t: &Context) -> Check {
    survives(t, |c| {
        let work = Work::ended(t, c)?;
        c.commit_one_phase(&work.branch).ok().map(|()| (work, Expected::Committed))
    })
}

pub(super) fn restart_right_after_a_commit_by_another_connection_keeps_it(t: &Context) -> Check {
    survives(t, |c| {
        let work = Work::prepared(t, c)?;
        c.close()?;
        t.connect()?.finish_orphan(&work.branch, true).map(|()| (work, Expected::Committed))
    })
}

pub(super) fn restart_right_after_a_sent_prepare_keeps_it(t: &Context) -> Check {
    survives(t, |c| {
        let work = Work::ended(t, c)?;
        let vote = c.call(Op::Send(Box::new(Op::Prepare(work.branch.xid.clone()))));
        vote.returns(Reply::Vote(Vote::Commit)).map(|()| (work, Expected::Prepared))
    })
}

pub(super) fn restart_right_after_a_sent_commit_keeps_it(t: &Context) -> Check {
    survives(t, |c| {
        let work = Work::prepared(t, c)?;
        let commit = c.call(Op::Send(Box::new(Op::Commit(work.branch.xid.clone(), false))));
        commit.ok().map(|()| (work, Expected::Committed))
    })
}

pub(super) fn restart_right_after_a_heuristic_outcome_keeps_it(t: &Context) -> Check {
    let mut branches = Vec::new();
    for committed in [true, false] {
        let work = Work::prepared(t, &t.connect()?)?;
        let branch = work.branch.clone();
        t.complete_heuristically(&branch, heuristic(committed))?;
        branches.push((work, Expected::Heuristic { committed }));
        t.restart()?;
        audit(t, &branches)?.forget(&branch).ok()?;
        if let Some((_, expected)) = branches.last_mut() {
            *expected = Expected::Forgotten { committed };
        }
    }
    Ok(())
}

fn write_locally(t: &Context, c: &Connection) -> Check<(Work, Expected)> {
    let work = Work::new(t)?;
    work.writes.iter().try_for_each(|(write, _)| c.write(write).ok())?;
    Ok((work, Expected::Committed))
}

pub(super) fn restart_right_after_local_work_keeps_it(t: &Context) -> Check {
    t.require(LocalWork)?;
    survives(t, |c| write_locally(t, c))
}

pub(super) fn restart_right_after_a_local_commit_keeps_it(t: &Context) -> Check {
    survives(t, |c| {
        c.call(Op::BeginLocal).ok()?;
        let written = write_locally(t, c)?;
        c.call(Op::CommitLocal).ok().map(|()| written)
    })
}

fn heuristic(committed: bool) -> XaCode {
    if committed { XaCode::HEUR_COM } else { XaCode::HEUR_RB }
}

/// One branch for each way of ending that the resource has, but for the slow deadlock.
fn every_ending(t: &Context, has_operator: bool) -> Check<Vec<(Work, Expected)>> {
    let (mut branches, mut timed) = (Vec::new(), Vec::new());
    let mut end = |ending, begun: Begun, variant| {
        if let Some(over) = t.if_possible(|| begun.end(t, variant))? {
            let expected_state = match (ending, over.committed) {
                (Ending::Heuristic { .. }, committed) => Expected::Forgotten { committed },
                (_, true) => Expected::Committed,
                (_, false) => Expected::RolledBack,
            };
            over.connection.close()?;
            branches.push((over.work, expected_state));
        }
        Ok(())
    };
    for &ending in ENDINGS.iter().filter(|ending| **ending != Ending::Deadlock) {
        if matches!(ending, Ending::Heuristic { .. }) && !has_operator {
            continue;
        }
        match t.if_possible(|| ending.begin(t))? {
            Some(begun) if matches!(ending, Ending::Timeout(_)) => timed.push((ending, begun)),
            Some(begun) => end(ending, begun, false)?,
            None => {}
        }
    }
    timed.into_iter().try_for_each(|(ending, begun)| end(ending, begun, false))?;
    Ok(branches)
}

pub(super) fn restart_after_restart_keeps_every_outcome(t: &Context) -> Check {
    let first = t.connect()?;
    let mut branches = Vec::new();
    // Three branches of one transaction stay prepared.
    let global = t.fresh();
    for qualifier in [b"1", b"2", b"3"] {
        let c = t.connect()?;
        let xid = t.branch_named(FORMAT_ID, global.as_bytes(), qualifier)?.xid;
        let mut work = Work::plan(t, &c)?;
        work.branch.xid = xid;
        c.start(&work.branch, Flags::NONE).ok()?;
        for (write, _) in &mut work.writes {
            write.xid = work.branch.xid.clone();
            c.write(write).ok()?;
        }
        c.vote(&work.branch)?;
        c.close()?;
        branches.push((work, Expected::Prepared));
    }
    branches.extend(rewritten(t, &first)?);
    let decided = Work::prepared(t, &first)?;
    if t.if_possible(|| t.complete_heuristically(&decided.branch, XaCode::HEUR_COM))?.is_some() {
        branches.push((decided, Expected::Heuristic { committed: true }));
        branches.extend(every_ending(t, true)?);
    } else {
        first.rollback(&decided.branch).must_be(OK | RB)?;
        branches.push((decided, Expected::RolledBack));
        branches.extend(every_ending(t, false)?);
    }

    // The second crash comes before the resource has had a reason to write anything.
    for _ in 0..2 {
        t.restart()?;
        let c = audit(t, &branches)?;
        equal("the identity after a restart", c.info().identity(), first.info().identity())
            .citing("jta-xa ResourceInfo")?;
    }
    let c = t.connect()?;
    if t.has(DuplicateCheck) {
        c.start(&branches[0].0.branch, Flags::NONE).must_be(DUP_ID).citing("XAResource.start")?;
    }
    let later = Work::ended(t, &c)?;
    c.commit_one_phase(&later.branch).ok()?;
    branches.push((later, Expected::Committed));
    c.finish_orphan(&branches[0].0.branch, false)?;
    c.finish_orphan(&branches[1].0.branch, true)?;
    (branches[0].1, branches[1].1) = (Expected::RolledBack, Expected::Committed);

    t.restart()?;
    let c = audit(t, &branches)?;
    for (work, expected_state) in &branches {
        match *expected_state {
            Expected::Prepared => {
                work.commits_with_its_locks(t, &c)?;
                work.is_over(t, true)
            }
            Expected::Heuristic { committed } => {
                c.rollback(&work.branch).must_be(Allowed::code(heuristic(committed)))?;
                c.forget(&work.branch).ok()?;
                work.is_over(t, committed)
            }
            Expected::Committed | Expected::Forgotten { committed: true } => {
                work.frees_its_keys(t, &c, true)
            }
            Expected::RolledBack | Expected::Forgotten { committed: false } => {
                work.frees_its_keys(t, &c, false)
            }
        }?;
    }
    Ok(())
}

/// A key that one branch commits, a second prepares and rolls back, and a third commits again.
/// Recovery must replay them in that order.
fn rewritten(t: &Context, c: &Connection) -> Check<Vec<(Work, Expected)>> {
    if !t.has(Overwrite) {
        return Ok(Vec::new());
    }
    let first = t.branch()?;
    let (undone, last) = (t.rival(&first)?, t.rival(&first)?);
    c.begin(&first)?;
    c.complete(&first)?;
    c.begin(&undone)?;
    c.vote(&undone)?;
    c.rollback(&undone).must_be(OK | RB)?;
    c.begin(&last)?;
    c.complete(&last)?;
    let work = |branch: Branch, writes| Work { branch, writes };
    Ok(vec![
        (work(undone, Vec::new()), Expected::RolledBack),
        (work(last.clone(), vec![(last, None)]), Expected::Committed),
    ])
}

pub(super) fn restart_frees_what_recovered_branches_held(t: &Context) -> Check {
    let mut branches = Vec::new();
    for _ in 0..2 {
        branches.push((Work::prepared(t, &t.connect()?)?, Expected::Prepared));
    }
    let unvoted = [At::Associated, At::Ended].map(|at| Ending::Close(at).begin(t)?.end(t, false));
    for over in unvoted {
        branches.push((over?.work, Expected::RolledBack));
    }
    t.restart()?;
    let c = audit(t, &branches)?;
    branches[0].0.commits_with_its_locks(t, &c)?;
    c.finish_orphan(&branches[1].0.branch, false)?;
    branches.iter().enumerate().try_for_each(|(index, (work, _))| work.is_over(t, index == 0))
}
