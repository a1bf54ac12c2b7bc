//! Scans that could go wrong only sometimes.

use jta_xa::{Flags, Xid};

use crate::resource::Capability::WorkWhilePrepared;
use crate::resource::answer::{Answer, OK, RB};
use crate::resource::barrier::Barrier;
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context, Stage};
use crate::resource::driver::{Op, Reply};
use crate::resource::protocol::same_branches;
use crate::verdict::{Check, Cite, ensure};

/// Prepares further branches until there are `least`, and up to `most` while there is time, and
/// closes their connections. Beyond twelve, it stops when the resource has no room for more.
fn prepare_more(t: &Context, branches: &mut Vec<Branch>, least: usize, most: usize) -> Check {
    let (mut c, before) = (t.connect()?, branches.len());
    for round in t.rounds(least - before, most - before) {
        if round > 0 && (round % 10 == 0 || !t.has(WorkWhilePrepared)) {
            c.close()?;
            c = t.connect()?;
        }
        let b = t.branch()?;
        if branches.len() < 12 {
            c.begin(&b)?;
            c.vote(&b)?;
        } else if !(c.start(&b, Flags::NONE).succeeded()?
            && c.write(&b).succeeded()?
            && c.end(&b, Flags::SUCCESS).succeeded()?
            && c.prepare(&b).succeeded()?)
        {
            if t.stage(&b.xid) != Stage::Unstarted {
                c.undo_or_fail(&b)?;
            }
            break;
        }
        branches.push(b);
    }
    c.close()
}

fn in_doubt(t: &Context, count: usize) -> Check<Vec<Branch>> {
    let mut branches = Vec::new();
    prepare_more(t, &mut branches, count, count).map(|()| branches)
}

fn all(branches: &[Branch]) -> Vec<&Branch> {
    branches.iter().collect()
}

/// Goes on with a scan that has returned `first`, and lets `each` see every step's XIDs.
fn rest_lists(
    t: &Context,
    c: &Connection,
    first: Vec<Xid>,
    branches: &[Branch],
    each: impl Fn(&Xid) -> Check,
) -> Check {
    let mut listed = Vec::new();
    let mut step = |xids: Vec<Xid>| {
        listed.extend_from_slice(&xids);
        let most = branches.len();
        ensure(listed.len() <= most, format_args!("the scan ends after {most} branches"), "more")?;
        xids.iter().try_for_each(&each)
    };
    step(first)?;
    c.scan_on(step)?.map_or(Ok(()), Answer::ok)?;
    same_branches(t, listed, &all(branches))
}

fn lists_both_ways(t: &Context, c: &Connection, branches: &[Branch]) -> Check {
    c.lists(&all(branches))?;
    rest_lists(t, c, c.recover(Flags::START_SCAN)?, branches, |_| Ok(()))
}

/// Does what recovery does: it finishes the branches of each step before it asks for the next.
fn rolls_back_step_by_step(t: &Context, c: &Connection, branches: &[Branch]) -> Check {
    rest_lists(t, c, c.recover(Flags::START_SCAN)?, branches, |xid| {
        // A refusal, while the server has not seen the old connection close, is left to the sweep.
        c.call(Op::Rollback(xid.clone())).succeeded().map(drop)
    })
}

pub(super) fn repeated_scans_agree(t: &Context) -> Check {
    let (mut branches, c) = (Vec::new(), t.connect()?);
    lists_both_ways(t, &c, &branches)?;
    prepare_more(t, &mut branches, 3, 3)?;
    t.rounds(6, 100).try_for_each(|_| lists_both_ways(t, &c, &branches))
}

pub(super) fn scans_on_two_connections_keep_their_own_places(t: &Context) -> Check {
    let (branches, c, other) = (in_doubt(t, 5)?, t.connect()?, t.connect()?);
    let first = c.recover(Flags::START_SCAN)?;
    lists_both_ways(t, &other, &branches)?;
    rest_lists(t, &c, first, &branches, |_| Ok(()))
}

pub(super) fn scan_on_a_busy_connection_is_whole_or_fails(t: &Context) -> Check {
    let states: [fn(&Context) -> Check<Connection<'_>>; 6] = [
        |t| t.working().map(|(c, _)| c),
        |t| t.suspended().map(|(c, _)| c),
        |t| t.ended().map(|(c, _)| c),
        |t| t.failed().map(|(c, _)| c),
        |t| t.working().and_then(|(c, _)| c.call(Op::FailStatement).ok().map(|()| c)),
        |t| {
            let c = t.connect()?;
            c.call(Op::BeginLocal).ok()?;
            c.write(&t.branch()?).ok().map(|()| c)
        },
    ];
    let owner = t.connect()?;
    for state in states {
        let Some(c) = t.if_possible(|| state(t))? else { continue };
        // The first scan may take a snapshot, which the second must not use.
        c.lists_or_fails(&[])?;
        let b = t.branch()?;
        owner.begin(&b)?;
        owner.vote(&b)?;
        c.lists_or_fails(&[&b])?;
        owner.rollback(&b).must_be(OK | RB)?;
        c.close()?;
    }
    Ok(())
}

pub(super) fn scan_on_an_interrupted_connection_is_whole_or_fails(t: &Context) -> Check {
    let (branches, (c, b)) = (in_doubt(t, 5)?, t.working()?);
    let first = c.call(Op::Recover(Flags::START_SCAN)).result?;
    c.interrupt(&b).ok()?;
    if let Ok(Reply::Xids(first)) = first {
        c.ends_scan_whole_or_fails(first, &all(&branches))?;
    }
    c.lists_or_fails(&all(&branches))
}

pub(super) fn scan_is_whole_while_another_branch_completes(t: &Context) -> Check {
    let (bystanders, c, scanner) = (in_doubt(t, 2)?, t.connect()?, t.connect()?);
    for round in t.rounds(4, 100) {
        let b = t.branch()?;
        c.begin(&b)?;
        c.end(&b, Flags::SUCCESS).ok()?;
        for op in [Op::Prepare(b.xid.clone()), Op::Commit(b.xid.clone(), false)] {
            let [one, other] = Barrier::pair(round);
            let (call, scan) =
                (c.race(op, one), scanner.race(Op::Recover(Flags::FULL_SCAN), other));
            let (answer, scan) = (call.wait(), scan.wait());
            answer.succeeded()?;
            if let Reply::Xids(mut listed) = scan.reply()? {
                listed.retain(|xid| *xid != b.xid);
                same_branches(t, listed, &all(&bystanders))?;
            }
        }
        if t.stage(&b.xid) != Stage::Finished {
            c.complete(&b)?;
        }
    }
    Ok(())
}

pub(super) fn long_scan_lists_each_branch_once(t: &Context) -> Check {
    let (branches, c) = (in_doubt(t, 40)?, t.connect()?);
    lists_both_ways(t, &c, &branches)?;
    rolls_back_step_by_step(t, &c, &branches)
}

/// A fixture that can restart its server has it to itself, so this case may fill it up.
pub(super) fn restart_keeps_a_long_list_of_branches(t: &Context) -> Check {
    let mut branches = in_doubt(t, 1)?;
    t.restart()?;
    prepare_more(t, &mut branches, 110, 1100)?;
    lists_both_ways(t, &t.connect()?, &branches).citing("XAResource.recover")?;
    t.restart()?;
    let c = t.connect()?;
    lists_both_ways(t, &c, &branches)?;
    rolls_back_step_by_step(t, &c, &branches).citing("XAResource.recover")
}
