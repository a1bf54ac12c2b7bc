//! Two calls on one branch at the same time. Their answers and effects must be those of one call
//! after the other, in either order.

use jta_xa::{Flags, XaCode};

use crate::resource::Capability::{DuplicateCheck, PrepareElsewhere};
use crate::resource::answer::{Allowed, Answer, DUP_ID, OK, PROTO, RB, REFUSAL, RM_FAIL};
use crate::resource::barrier::Barrier;
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context, Stage};
use crate::resource::driver::Op;
use crate::resource::work::{SHORT_WAIT, Work};
use crate::verdict::{Check, ensure, fail, skip};

const LEAST_ROUNDS: usize = 6;
const MOST_ROUNDS: usize = 126;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    Prepare,
    OnePhase,
    Commit,
    Rollback,
}

/// What an answer says has become of the branch.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Claim {
    Prepared,
    Committed,
    RolledBack,
    Refused,
    Unknown,
}

impl Call {
    fn op(self, b: &Branch) -> Op {
        match self {
            Self::Prepare => Op::Prepare(b.xid.clone()),
            Self::OnePhase => Op::Commit(b.xid.clone(), true),
            Self::Commit => Op::Commit(b.xid.clone(), false),
            Self::Rollback => Op::Rollback(b.xid.clone()),
        }
    }

    fn claim(self, answer: Answer) -> Check<Claim> {
        Ok(match (self, answer.among(OK | RB | REFUSAL | RM_FAIL)?) {
            (Self::Prepare, OK) => Claim::Prepared,
            (Self::OnePhase | Self::Commit, OK) => Claim::Committed,
            (_, RM_FAIL) => Claim::Unknown,
            (_, got) if got.meets(REFUSAL) => Claim::Refused,
            _ => Claim::RolledBack,
        })
    }
}

/// Races the two calls from the branch's own connection and another, from two threads of its own
/// and, once it is prepared, from two others after its own has closed.
fn have_one_outcome(t: &Context, prepared: bool, calls: [Call; 2]) -> Check {
    let (mut owner, mut other, mut third) = (t.connect()?, t.connect()?, t.connect()?);
    for round in t.rounds(LEAST_ROUNDS, MOST_ROUNDS) {
        let work = if prepared { Work::prepared(t, &owner) } else { Work::ended(t, &owner) }?;
        let (b, [one, two]) = (&work.branch, Barrier::pair(round / 3 + round));
        let calls = if round % 2 == 0 { calls } else { [calls[1], calls[0]] };
        let (first, second) = (calls[0].op(b), calls[1].op(b));
        let (first, second) = match round % 3 {
            1 if owner.require_any_thread().is_ok() => {
                (owner.race(first, one), owner.race_on_new_thread(second, two))
            }
            2 if prepared => {
                owner.close()?;
                (third.race(first, one), other.race(second, two))
            }
            _ => (owner.race(first, one), other.race(second, two)),
        };
        let (first, second) = (first.wait(), second.wait());
        let claims = [calls[0].claim(first)?, calls[1].claim(second)?];
        // A resource may stop one call by closing the connection, and need not say so yet.
        if round % 3 == 1 && claims.contains(&Claim::RolledBack) {
            owner.close()?;
        }
        for c in [&mut owner, &mut other, &mut third] {
            if c.has_failed() || !c.is_open() {
                c.close()?;
                *c = t.connect()?;
            }
        }
        let Some(committed) = outcome(&owner, b, prepared, calls, claims)? else {
            if is_listed(&owner, b)? {
                owner.finish_orphan(b, false)?;
            }
            work.is_whole(t)?;
            continue;
        };
        work.shows(t, committed)?;
        ensure(!is_listed(&other, b)?, "no scan lists a finished branch", "it is listed")?;
        work.frees_its_keys(t, &other, committed)?;
    }
    Ok(())
}

fn is_listed(c: &Connection, b: &Branch) -> Check<bool> {
    Ok(!c.info().is_last_resource() && c.scan()?.contains(&b.xid))
}

/// Checks that the claims agree, finishes the branch if they leave it open, and tells whether it
/// committed, if they say.
fn outcome(
    c: &Connection,
    b: &Branch,
    prepared: bool,
    calls: [Call; 2],
    claims: [Claim; 2],
) -> Check<Option<bool>> {
    use Claim::{Committed, Prepared, Refused, RolledBack, Unknown};
    let rollback = calls.contains(&Call::Rollback);
    match claims {
        [Committed, Refused | Unknown] | [Refused | Unknown, Committed] => Ok(true),
        [Prepared, Refused] | [Refused, Prepared] => c.finish_orphan(b, true).map(|()| true),
        [Prepared, RolledBack] | [RolledBack, Prepared] if rollback => Ok(false),
        [Committed | Prepared, Committed | Prepared | RolledBack]
        | [RolledBack, Committed | Prepared] => fail(
            "the two answers agree with one call after the other",
            "each call says that it won",
        ),
        [RolledBack, _] | [_, RolledBack] if prepared && !rollback => {
            fail("a prepared branch commits", "XA_RB*")
        }
        [RolledBack, _] | [_, RolledBack] => Ok(false),
        [Refused, Refused] if prepared => c.finish_orphan(b, true).map(|()| true),
        [Refused, Refused] => c.undo(b).map(|()| false),
        [Unknown, _] | [_, Unknown] => return Ok(None),
    }
    .map(Some)
}

pub(super) fn racing_commits_have_one_winner(t: &Context) -> Check {
    have_one_outcome(t, true, [Call::Commit, Call::Commit])
}

pub(super) fn racing_commit_and_rollback_leave_one_outcome(t: &Context) -> Check {
    have_one_outcome(t, true, [Call::Commit, Call::Rollback])
}

pub(super) fn racing_rollbacks_undo_the_branch(t: &Context) -> Check {
    have_one_outcome(t, true, [Call::Rollback, Call::Rollback])
}

pub(super) fn racing_prepares_have_one_winner(t: &Context) -> Check {
    have_one_outcome(t, false, [Call::Prepare, Call::Prepare])
}

pub(super) fn racing_prepare_and_rollback_leave_one_outcome(t: &Context) -> Check {
    have_one_outcome(t, false, [Call::Prepare, Call::Rollback])
}

pub(super) fn racing_prepare_and_one_phase_commit_have_one_winner(t: &Context) -> Check {
    have_one_outcome(t, false, [Call::Prepare, Call::OnePhase])
}

pub(super) fn racing_one_phase_commits_have_one_winner(t: &Context) -> Check {
    have_one_outcome(t, false, [Call::OnePhase, Call::OnePhase])
}

pub(super) fn racing_one_phase_commit_and_rollback_leave_one_outcome(t: &Context) -> Check {
    have_one_outcome(t, false, [Call::OnePhase, Call::Rollback])
}

pub(super) fn racing_starts_of_one_xid_have_one_winner(t: &Context) -> Check {
    t.require(DuplicateCheck)?;
    let sides = [t.connect()?, t.connect()?];
    for round in t.rounds(LEAST_ROUNDS, MOST_ROUNDS) {
        let (b, [one, two]) = (t.branch()?, Barrier::pair(round));
        let start = || Op::Start(b.xid.clone(), Flags::NONE);
        let starts =
            [sides[0].race(start(), one), sides[1].race(start(), two)].map(|call| call.wait());
        let [first, second] = starts.map(|answer| answer.among(OK | DUP_ID));
        let winner = match (first?, second?) {
            (OK, OK) => return fail("one of the two calls answers XAER_DUPID", "both succeed"),
            (OK, _) => &sides[0],
            (_, OK) => &sides[1],
            _ => continue,
        };
        winner.write(&b).ok()?;
        winner.complete(&b)?;
    }
    Ok(())
}

pub(super) fn racing_commit_and_heuristic_rollback_have_one_winner(t: &Context) -> Check {
    let c = t.connect()?;
    let heuristic = Allowed::code(XaCode::HEUR_RB);
    for round in t.rounds(LEAST_ROUNDS, MOST_ROUNDS) {
        let (work, [one, two]) = (Work::prepared(t, &c)?, Barrier::pair(round));
        let b = &work.branch;
        let commit = c.race(Call::Commit.op(b), one);
        let operator = t.race_heuristically(b, two);
        let (mut answer, undone) = (commit.wait(), operator?);
        if answer.is(REFUSAL | RM_FAIL) {
            answer = c.commit(b);
        }
        answer.must_be(if undone { heuristic } else { OK })?;
        if undone {
            c.forget(b).ok()?;
        }
        work.shows(t, !undone)?;
        c.lists(&[])?;
    }
    Ok(())
}

/// Checks that a yes vote holds, and that any other answer leaves nothing after a rollback.
fn vote_holds(t: &Context, c: &Connection, work: &Work, vote: Answer) -> Check {
    let (b, vote) = (&work.branch, vote.among(OK | RB | REFUSAL | RM_FAIL)?);
    if vote == OK || c.scan()?.contains(&b.xid) {
        c.finish_orphan(b, vote == OK)?;
    }
    work.shows(t, vote == OK)
}

pub(super) fn yes_vote_holds_against_a_racing_interrupt(t: &Context) -> Check {
    let recovery = t.connect()?;
    t.rounds(LEAST_ROUNDS, MOST_ROUNDS).try_for_each(|round| {
        let c = t.connect()?;
        let (work, [one, two]) = (Work::ended(t, &c)?, Barrier::pair(round));
        let b = &work.branch;
        let vote = c.race(Call::Prepare.op(b), one);
        let interrupt = c.race_on_new_thread(Op::Interrupt(b.xid.clone()), two).wait();
        let vote = vote.wait();
        interrupt.succeeded()?;
        c.close()?;
        vote_holds(t, &recovery, &work, vote)
    })
}

pub(super) fn yes_vote_holds_against_a_racing_close(t: &Context) -> Check {
    t.require(PrepareElsewhere)?;
    let other = t.connect()?;
    t.rounds(LEAST_ROUNDS, MOST_ROUNDS).try_for_each(|round| {
        let c = t.connect()?;
        let (work, [one, two]) = (Work::ended(t, &c)?, Barrier::pair(round));
        let vote = other.race(Call::Prepare.op(&work.branch), one);
        two.wait();
        c.close()?;
        vote_holds(t, &other, &work, vote.wait())
    })
}

pub(super) fn write_that_races_an_interrupt_never_commits(t: &Context) -> Check {
    t.rounds(LEAST_ROUNDS, MOST_ROUNDS).try_for_each(|round| {
        let ((c, b), [one, two]) = (t.working()?, Barrier::pair(round));
        let late = t.more_work(&b.xid);
        let write = c.race(Op::Write(late.key.clone(), late.value.clone()), one);
        c.race_on_new_thread(Op::Interrupt(b.xid.clone()), two).wait().succeeded()?;
        write.wait().succeeded()?;
        c.undo_or_fail(&b)?;
        c.close()?;
        t.invisible(&late).and(t.invisible(&b))
    })
}

fn joinable(t: &Context) -> Check<(Connection<'_>, Connection<'_>)> {
    let (first, second) = (t.connect()?, t.connect()?);
    if !second.is_same_rm(&first)? {
        return skip("two connections are two resource managers to `is_same_rm`");
    }
    Ok((first, second))
}

pub(super) fn racing_join_and_vote_lose_no_work(t: &Context) -> Check {
    let (first, second) = joinable(t)?;
    for round in t.rounds(LEAST_ROUNDS, MOST_ROUNDS) {
        let (mut work, [one, two]) = (Work::ended(t, &first)?, Barrier::pair(round));
        let b = &work.branch.clone();
        let call = if round % 2 == 0 { Call::Prepare } else { Call::OnePhase };
        let mut vote = first.race(call.op(b), one);
        let joined = second.race(Op::Start(b.xid.clone(), Flags::JOIN), two).wait().succeeded()?;
        if joined {
            // The vote may wait for the association to end.
            let voted = vote.ends_within(SHORT_WAIT) && !vote.has_failed();
            let before = work.writes.len();
            work.write_on(t, &second)?;
            if voted {
                let expected = "the join or the vote is refused";
                ensure(work.writes.len() == before, expected, "both succeed, and so does a write")?;
                t.warn("XAResource.start", expected, "success from both, though later work fails");
            }
            second.end(b, Flags::SUCCESS).succeeded()?;
        }
        let committed = match call.claim(vote.wait())? {
            Claim::Prepared => first.commit(b).ok().map(|()| true)?,
            Claim::Committed => true,
            Claim::Refused if joined => first.try_to_commit(b, true)? == Some(true),
            _ => first.undo(b).map(|()| false)?,
        };
        work.shows(t, committed)?;
    }
    Ok(())
}

pub(super) fn joined_connections_lose_no_write_in_a_race(t: &Context) -> Check {
    let (first, second) = joinable(t)?;
    let mut work = Work::begin(t, &first)?;
    let b = &work.branch.clone();
    let mut join = second.send(Op::Start(b.xid.clone(), Flags::JOIN));
    if !join.ends_within(SHORT_WAIT * 5) {
        first.end(b, Flags::SUCCESS).ok()?;
        join.wait().succeeded()?;
        return skip("a connection waits to join until the other has ended");
    }
    if !join.wait().succeeded()? {
        first.complete(b)?;
        return skip("one connection at a time can work for a branch");
    }
    for round in t.rounds(LEAST_ROUNDS, MOST_ROUNDS) {
        let ([one, two], writes) = (Barrier::pair(round), [(); 2].map(|()| t.more_work(&b.xid)));
        let op = |write: &Branch| Op::Write(write.key.clone(), write.value.clone());
        let calls = [first.race(op(&writes[0]), one), second.race(op(&writes[1]), two)];
        for (answer, write) in calls.map(|call| call.wait()).into_iter().zip(writes) {
            work.writes.extend(answer.succeeded()?.then_some((write, None)));
        }
    }
    first.end(b, Flags::SUCCESS).must_be(OK | RB)?;
    t.advance(&b.xid, Stage::Associated);
    let committed = second.try_to_commit(b, false)? == Some(true);
    work.shows(t, committed)
}

pub(super) fn branch_does_not_complete_while_a_joined_connection_works(t: &Context) -> Check {
    let (first, second) = joinable(t)?;
    for call in [Call::Prepare, Call::OnePhase] {
        let mut work = Work::ended(t, &first)?;
        let b = &work.branch.clone();
        second.start(b, Flags::JOIN).ok()?;
        let mut vote = first.send(call.op(b));
        let early = vote.ends_within(SHORT_WAIT);
        work.write_on(t, &second)?;
        second.end(b, Flags::SUCCESS).succeeded()?;
        let vote = vote.wait();
        let call_made = format!("{} answers {PROTO}, or waits", vote.call);
        ensure(!(early && vote.is(OK)), call_made, "success")?;
        let committed = match call.claim(vote)? {
            Claim::Prepared => first.commit(b).ok().map(|()| true)?,
            Claim::Committed => true,
            _ => first.try_to_commit(b, true)? == Some(true),
        };
        work.shows(t, committed)?;
    }
    Ok(())
}

pub(super) fn closing_a_joined_connection_leaves_the_branch_whole(t: &Context) -> Check {
    for ends_first in [false, true] {
        let (first, second) = joinable(t)?;
        let mut work = Work::ended(t, &first)?;
        let b = &work.branch.clone();
        second.start(b, Flags::JOIN).ok()?;
        work.write_on(t, &second)?;
        if ends_first {
            second.end(b, Flags::SUCCESS).ok()?;
        }
        second.close()?;
        t.advance(&b.xid, Stage::Ended);
        let vote = first.commit_one_phase(b).among(OK | RB | REFUSAL)?;
        if vote.meets(REFUSAL) {
            // The server may not have seen the connection close yet.
            t.eventually("the branch can roll back", || Ok(!first.rollback(b).is(PROTO)))?;
        }
        first.close()?;
        work.is_over(t, vote == OK)?;
    }
    Ok(())
}
