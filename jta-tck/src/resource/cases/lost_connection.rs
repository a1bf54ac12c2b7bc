//! Crashes that catch connections open, and calls on their way.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use jta_xa::{Flags, XaCode};

use super::crash::{Expected, audit};
use crate::resource::Capability::{LocalWork, RestartWhileConnected};
use crate::resource::answer::{NOTA, OK, RB, REFUSAL, RETRY, RM_FAIL};
use crate::resource::barrier::spin;
use crate::resource::connection::Connection;
use crate::resource::context::Context;
use crate::resource::driver::{Op, Reply};
use crate::resource::work::Work;
use crate::verdict::{Check, Cite, ensure};

fn expected_state(committed: bool) -> Expected {
    if committed { Expected::Committed } else { Expected::RolledBack }
}

/// Does what recovery does for a branch whose call `op` got no answer, and tells what must have
/// become of it.
fn recover(t: &Context, c: &Connection, work: &Work, op: &Op) -> Check<Expected> {
    let listed = !c.info().is_last_resource() && c.scan()?.contains(&work.branch.xid);
    // Committing a branch that is listed shows whether all of it was prepared.
    let commit = matches!(op, Op::Prepare(_) | Op::Commit(_, false));
    if listed {
        c.finish_orphan(&work.branch, commit)?;
    }
    Ok(expected_state(match op {
        Op::Commit(_, true) => work.is_whole(t)?,
        Op::Commit(_, false) => true,
        _ => listed && commit,
    }))
}

pub(super) fn restart_leaves_open_connections_truthful(t: &Context) -> Check {
    t.require(RestartWhileConnected)?;
    let (idle, scanning, local) = (t.connect()?, t.connect()?, t.connect()?);
    let (mut unvoted, mut prepared) = (Vec::new(), Vec::new());
    for (ended, one_phase) in [(false, false), (false, true), (true, false), (true, true)] {
        let c = t.connect()?;
        let work = if ended { Work::ended(t, &c) } else { Work::begin(t, &c) }?;
        unvoted.push((c, work, ended, one_phase));
    }
    for commit in [true, false, true] {
        let c = t.connect()?;
        let work = Work::prepared(t, &c)?;
        prepared.push((c, work, commit));
    }
    let in_doubt: Vec<_> = prepared.iter().map(|(_, work, _)| &work.branch).collect();
    let first = scanning.recover(Flags::START_SCAN)?;
    t.crash(|| ())?;

    scanning.ends_scan_whole_or_fails(first, &in_doubt)?;
    idle.lists_or_fails(&in_doubt)?;
    let write = t.branch()?;
    if t.has(LocalWork) && local.write(&write).succeeded()? {
        t.visible(&write)?;
    }
    let (recovery, mut branches) = (t.connect()?, Vec::new());
    for (c, mut work, ended, one_phase) in unvoted {
        if !ended {
            work.write_on(t, &c)?;
        }
        let committed =
            c.try_to_commit(&work.branch, one_phase)?.map_or_else(|| work.is_whole(t), Ok)?;
        branches.push((work, expected_state(committed)));
    }
    for (c, work, commit) in prepared {
        let b = &work.branch;
        let answer = if commit { c.commit_once(b) } else { c.rollback(b) };
        let expected = format!("{} says that the branch is over only if it is", answer.call);
        let got = answer.among(OK | RB.when(!commit) | REFUSAL | RM_FAIL)?;
        if recovery.scan()?.contains(&b.xid) {
            ensure(!got.meets(OK | RB | NOTA), expected, format_args!("{got}, and it is listed"))?;
            recovery.finish_orphan(b, commit)?;
        }
        branches.push((work, expected_state(commit)));
    }
    audit(t, &branches).map(drop)
}

/// The calls that take `work` from its start to its commit.
fn calls(work: &Work, one_phase: bool) -> Vec<Op> {
    let xid = || work.branch.xid.clone();
    let mut ops = vec![Op::Start(xid(), Flags::NONE)];
    ops.extend(work.writes.iter().map(|(w, _)| Op::Write(w.key.clone(), w.value.clone())));
    ops.push(Op::End(xid(), Flags::SUCCESS));
    ops.extend((!one_phase).then(|| Op::Prepare(xid())));
    ops.push(Op::Commit(xid(), one_phase));
    ops
}

/// Restarts the resource while four connections commit one branch after another.
fn crash_under_load(t: &Context, after_calls: usize) -> Check {
    let all_made = Arc::<AtomicUsize>::default();
    let mut runs = Vec::new();
    for index in 0..4 {
        let c = t.connect()?;
        let one_phase = index == 0 || c.info().is_last_resource();
        let works = (0..8).map(|_| Work::new(t)).collect::<Check<Vec<_>>>()?;
        runs.push((c, works, one_phase));
    }
    let mut jobs = Vec::new();
    for (c, works, one_phase) in &runs {
        let ops = works.iter().flat_map(|work| calls(work, *one_phase)).collect();
        jobs.push(c.send_all(ops, all_made.clone())?);
    }
    t.crash(move || {
        spin(Duration::from_secs(1), || all_made.load(Ordering::SeqCst) >= after_calls)
    })?;

    let (recovery, mut branches) = (t.connect()?, Vec::new());
    for ((c, works, _), job) in runs.into_iter().zip(jobs) {
        let stop = job.join("each call during the restart", t.options.patience)?;
        c.close()?;
        if let Some((op, error)) = &stop {
            c.record_error(op, error);
        }
        for work in works {
            let is_own = |op: &Op| match op {
                Op::Write(key, _) => work.writes.iter().any(|(write, _)| write.key == *key),
                Op::Start(xid, _) | Op::End(xid, _) | Op::Prepare(xid) | Op::Commit(xid, _) => {
                    *xid == work.branch.xid
                }
                _ => false,
            };
            let Some((op, error)) = stop.as_ref().filter(|(op, _)| is_own(op)) else {
                branches.push((work, Expected::Committed));
                continue;
            };
            let found = recover(t, &recovery, &work, op)?;
            let denied = matches!(op, Op::Commit(_, true)) && error.code() != XaCode::RM_FAIL;
            let expected = "a one-phase commit of unknown outcome answers XAER_RMFAIL";
            ensure(!denied || found == Expected::RolledBack, expected, error)
                .citing("jta-xa XaResource")?;
            branches.push((work, found));
            break;
        }
    }
    audit(t, &branches)?.close()?;
    recovery.close()
}

pub(super) fn restart_in_the_middle_of_calls_leaves_branches_whole(t: &Context) -> Check {
    t.require(RestartWhileConnected)?;
    t.rounds(1, 40).try_for_each(|round| crash_under_load(t, 12 + round * 7 % 40))
}

pub(super) fn restart_after_cancelled_calls_leaves_branches_whole(t: &Context) -> Check {
    let mut cancelled = Vec::new();
    for kind in 0..4 {
        for polls in 1..=4 {
            let c = t.connect()?;
            let work = if kind < 2 { Work::ended(t, &c) } else { Work::prepared(t, &c) }?;
            let xid = work.branch.xid.clone();
            let op = match kind {
                0 => Op::Commit(xid, true),
                1 => Op::Prepare(xid),
                2 => Op::Commit(xid, false),
                _ => Op::Rollback(xid),
            };
            let answer = c.call(Op::Cancel(Box::new(op.clone()), polls));
            let ended = answer.is(RETRY | RB) || answer.reply()? == Reply::Bool(false);
            c.close()?;
            cancelled.push((work, op));
            if ended {
                break;
            }
        }
    }
    t.restart()?;
    let (c, mut branches) = (t.connect()?, Vec::new());
    for (work, op) in cancelled {
        let found = recover(t, &c, &work, &op)?;
        branches.push((work, found));
    }
    audit(t, &branches).map(drop)
}
