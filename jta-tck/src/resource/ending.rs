//! Every way in which a branch can end.

use std::thread;
use std::time::{Duration, Instant};

use jta_xa::{Flags, Vote, XaCode};

use super::Capability::{
    DeadlockDetection, FinishElsewhere, KeyLocks, Overwrite, PrepareElsewhere, Suspend,
};
use super::answer::{Allowed, OK, RB, REFUSAL, RM_FAIL};
use super::connection::Connection;
use super::context::{Branch, Context};
use super::driver::{Op, Reply};
use super::work::{SHORT_WAIT, Work};
use crate::verdict::{Check, Cite, ensure, skip};

pub(super) const NO_TIMEOUTS: &str = "the resource has no timeout to set";
const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) fn set_timeout(c: &Connection, timeout: Duration) -> Check<bool> {
    Ok(c.call(Op::SetTimeout(timeout)).reply()? == Reply::Bool(true))
}

/// Where a branch stands when its end comes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum At {
    Associated,
    Suspended,
    Ended,
    Failed,
    Prepared,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Commit(At),
    Rollback(At),
    /// By another connection, while the branch's own is open.
    CommitElsewhere(At),
    RollbackElsewhere(At),
    /// For a prepared branch, another connection then commits it or rolls it back.
    Close(At),
    ReadOnlyVote,
    NoVote,
    FailedStatement,
    Conflict,
    Deadlock,
    Timeout(At),
    Interrupt,
    Heuristic {
        commit: bool,
    },
}

/// A branch that waits for its end.
pub(super) struct Begun<'t> {
    ending: Ending,
    connection: Connection<'t>,
    work: Work,
    since: Instant,
}

/// A branch that is over, and the connection that started it.
pub(super) struct Over<'t> {
    pub(super) connection: Connection<'t>,
    pub(super) work: Work,
    pub(super) committed: bool,
}

impl Ending {
    /// Whether the resource may give the connection up together with the branch.
    pub(super) fn may_break_the_connection(self) -> bool {
        matches!(self, Self::Timeout(_) | Self::Interrupt | Self::RollbackElsewhere(At::Associated))
    }

    pub(super) fn begin(self, t: &Context) -> Check<Begun<'_>> {
        let at = match self {
            Self::Commit(at) | Self::Rollback(at) | Self::Close(at) | Self::Timeout(at) => at,
            Self::CommitElsewhere(at) | Self::RollbackElsewhere(at) => {
                t.require(if at == At::Prepared { FinishElsewhere } else { PrepareElsewhere })?;
                at
            }
            Self::NoVote => At::Failed,
            Self::Heuristic { .. } => At::Prepared,
            Self::Conflict => t.require(KeyLocks).map(|()| At::Associated)?,
            Self::Deadlock => t.require(DeadlockDetection).map(|()| At::Associated)?,
            Self::ReadOnlyVote => t.require(Overwrite).map(|()| At::Ended)?,
            Self::FailedStatement | Self::Interrupt => At::Associated,
        };
        if at == At::Suspended {
            t.require(Suspend)?;
        }
        let (c, timed) = (t.connect()?, matches!(self, Self::Timeout(_)));
        let mut work = Work::plan(t, &c)?;
        if timed && !set_timeout(&c, TIMEOUT)? {
            return skip(NO_TIMEOUTS);
        }
        let b = &work.branch.clone();
        c.start(b, Flags::NONE).ok()?;
        let since = Instant::now();
        for (write, old) in std::mem::take(&mut work.writes) {
            if self == Self::ReadOnlyVote {
                c.call(Op::Read(write.key.clone())).returns(Reply::Value(old.clone()))?;
            // On a busy machine the timeout may come at any moment.
            } else if c.write(&write).among(OK | REFUSAL.when(timed))? != OK {
                continue;
            }
            work.writes.push((write, old));
        }
        let late = (RB | REFUSAL | RM_FAIL).when(timed);
        match at {
            At::Associated => Ok(()),
            At::Suspended => c.end(b, Flags::SUSPEND).must_be(OK | late),
            At::Ended => c.end(b, Flags::SUCCESS).must_be(OK | late),
            At::Failed => c.end(b, Flags::FAIL).must_be(OK | RB),
            At::Prepared => c.vote(b),
        }?;
        Ok(Begun { ending: self, connection: c, work, since })
    }
}

impl<'t> Begun<'t> {
    /// Ends the branch. Where a manager has a choice, such as one phase or two, `variant` makes it.
    pub(super) fn end(self, t: &'t Context, variant: bool) -> Check<Over<'t>> {
        let Self { ending, connection, mut work, since } = self;
        let (c, b) = (&connection, &work.branch.clone());
        let elsewhere = || t.connect();
        let committed = match ending {
            Ending::Commit(At::Failed) => {
                c.completes_failed_work(t.stage(&b.xid), c.commit_one_phase(b), b)?
            }
            Ending::NoVote => c.completes_failed_work(t.stage(&b.xid), c.prepare(b), b)?,
            Ending::Commit(at) => commit(c, b, at)?,
            Ending::CommitElsewhere(at) => closing(elsewhere()?, |other| commit(other, b, at))?,
            Ending::Rollback(at) => roll_back(t, c, c, b, at)?,
            Ending::RollbackElsewhere(at) => {
                closing(elsewhere()?, |other| roll_back(t, c, other, b, at))?
            }
            Ending::Close(At::Prepared) => {
                c.close()?;
                closing(elsewhere()?, |other| other.finish_orphan(b, variant).map(|()| variant))?
            }
            Ending::Close(_) => c.close().map(|()| false)?,
            Ending::ReadOnlyVote => {
                if c.prepare(b).reply()? == Reply::Vote(Vote::Commit) {
                    c.commit(b).ok()?;
                }
                false
            }
            Ending::Interrupt => {
                c.interrupt(b).ok()?;
                work.write_on(t, c)?;
                c.undo_or_fail(b).map(|()| false)?
            }
            Ending::Heuristic { commit } => {
                let code = if commit { XaCode::HEUR_COM } else { XaCode::HEUR_RB };
                t.complete_heuristically(b, code)?;
                // A resource need not report an outcome that agrees with the manager's.
                let answer = if variant { c.commit(b) } else { c.rollback(b) };
                let agreed = (OK | RB.when(!commit)).when(variant == commit);
                if answer.among(Allowed::code(code) | agreed)? == Allowed::code(code) {
                    c.forget(b).ok()?;
                }
                commit
            }
            Ending::FailedStatement => {
                c.call(Op::FailStatement).ok()?;
                carry_on(t, c, &mut work, variant)?
            }
            Ending::Conflict => {
                meet_a_lock(t, c, &mut work)?;
                carry_on(t, c, &mut work, variant)?
            }
            Ending::Deadlock => return lose_a_deadlock(t, connection, work, variant),
            Ending::Timeout(at) => {
                thread::sleep((TIMEOUT + SHORT_WAIT).saturating_sub(since.elapsed()));
                if at == At::Suspended
                    && c.start(b, Flags::RESUME).among(OK | RB | REFUSAL | RM_FAIL)? != OK
                {
                    c.undo_or_fail(b).map(|()| false)?
                } else if at == At::Ended {
                    c.try_to_commit(b, variant)?.map_or_else(|| work.is_whole(t), Ok)?
                } else {
                    carry_on(t, c, &mut work, variant)?
                }
            }
        };
        if matches!(ending, Ending::Timeout(_)) {
            c.call(Op::SetTimeout(Duration::ZERO)).succeeded()?;
        }
        Ok(Over { connection, work, committed })
    }
}

fn closing<T>(c: Connection, calls: impl FnOnce(&Connection) -> Check<T>) -> Check<T> {
    let value = calls(&c)?;
    c.close().map(|()| value)
}

fn commit(c: &Connection, b: &Branch, at: At) -> Check<bool> {
    if at == At::Prepared { c.commit(b) } else { c.commit_one_phase(b) }.ok().map(|()| true)
}

fn roll_back(t: &Context, owner: &Connection, c: &Connection, b: &Branch, at: At) -> Check<bool> {
    match at {
        At::Ended | At::Prepared => c.rollback(b).must_be(OK | RB)?,
        At::Failed => c.undo(b)?,
        At::Associated | At::Suspended => {
            let mut rollback = c.send(Op::Rollback(b.xid.clone()));
            // A resource may make another connection wait for the association to end.
            if !std::ptr::eq(owner, c) && !rollback.ends_within(SHORT_WAIT) {
                owner.end(b, Flags::FAIL).must_be(OK | RB | REFUSAL)?;
                rollback.wait().succeeded()?;
                owner.undo(b)?;
            } else if rollback.wait().among(OK | RB | REFUSAL)?.meets(REFUSAL) {
                owner.undo(b)?;
            } else if at == At::Associated {
                writes_after_its_rollback(t, owner, b)?;
            } else {
                owner.end(b, Flags::FAIL).must_be(OK | RB | REFUSAL)?;
            }
        }
    }
    Ok(false)
}

/// The application writes on, and the manager ends the association afterwards.
fn writes_after_its_rollback(t: &Context, c: &Connection, b: &Branch) -> Check {
    let late = t.more_work(&b.xid);
    c.write(&late).succeeded()?;
    let committed = t.read(&late.key)?.is_some();
    let associated = c.end(b, Flags::FAIL).among(OK | RB | REFUSAL | RM_FAIL)?.meets(OK | RB);
    if associated {
        let expected = "no work between `start` and `end` commits by itself";
        ensure(!committed, expected, "a write after the rollback is visible").citing("3.4")?;
        c.undo_or_fail(b)?;
    } else if committed {
        // JTA has the manager end the association first, so this is only advice.
        t.warn("3.4", "work fails between a rollback and `end`", "a write that commits by itself");
    }
    Ok(())
}

/// The application writes on, and then asks to commit. Tells whether the work committed.
fn carry_on(t: &Context, c: &Connection, work: &mut Work, one_phase: bool) -> Check<bool> {
    work.write_on(t, c)?;
    c.try_to_commit(&work.branch, one_phase)?.map_or_else(|| work.is_whole(t), Ok)
}

/// Writes a key that another branch holds. That branch rolls back once the write has failed or has
/// waited for a moment.
fn meet_a_lock(t: &Context, c: &Connection, work: &mut Work) -> Check {
    let (holder, held) = t.working()?;
    let contested = Branch { key: held.key.clone(), ..t.more_work(&work.branch.xid) };
    let mut write = c.send_write(&contested);
    write.ends_within(SHORT_WAIT / 4);
    holder.undo(&held)?;
    if write.wait().succeeded()? {
        work.writes.push((contested, None));
    }
    holder.close()
}

fn lose_a_deadlock<'t>(
    t: &'t Context,
    first: Connection<'t>,
    work: Work,
    one_phase: bool,
) -> Check<Over<'t>> {
    let second = t.connect()?;
    let rival = Work::begin(t, &second)?;
    let mut sides = vec![(first, work), (second, rival)];
    let crossing = |own: usize| Branch {
        key: sides[1 - own].1.branch.key.clone(),
        ..sides[own].1.branch.clone()
    };
    let mut writes = vec![sides[0].0.send_write(&crossing(0)), sides[1].0.send_write(&crossing(1))];
    let mut loser = None;
    t.eventually("one of the two writes fails", || {
        loser = writes.iter_mut().position(|write| write.has_failed());
        Ok(loser.is_some())
    })?;
    let loser = loser.unwrap_or_default();
    writes.remove(loser).wait().succeeded()?;

    let (c, work) = &sides[loser];
    let mut work = Work { branch: work.branch.clone(), writes: work.writes.clone() };
    work.write_on(t, c)?;
    let told = c.try_to_commit(&work.branch, one_phase)?;
    writes.remove(0).wait().succeeded()?;
    drop(writes);
    let (winner, won) = sides.remove(1 - loser);
    winner.undo(&won.branch)?;
    winner.close()?;
    let committed = told.map_or_else(|| work.is_whole(t), Ok)?;
    Ok(Over { connection: sides.remove(0).0, work, committed })
}
