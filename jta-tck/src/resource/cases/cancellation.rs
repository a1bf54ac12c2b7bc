//! Dropping the future of an async call, after each of its polls in turn.

use jta_xa::Flags;

use crate::resource::answer::{DUP_ID, NOTA, OK, PROTO, RB, REFUSAL, RETRY, RM_FAIL};
use crate::resource::connection::Connection;
use crate::resource::context::Context;
use crate::resource::driver::{Op, Reply};
use crate::verdict::Check;

const MOST_POLLS: usize = 6;

/// Runs `round` with ever more polls, until it reports a call that ended before it was dropped.
fn at_each_poll(mut round: impl FnMut(usize) -> Check<bool>) -> Check {
    for polls in 1..=MOST_POLLS {
        if !round(polls)? {
            break;
        }
    }
    Ok(())
}

fn cancel(c: &Connection, op: Op, polls: usize) -> Check<bool> {
    let answer = c.call(Op::Cancel(Box::new(op), polls));
    Ok(!answer.is(RETRY) && answer.reply()? == Reply::Bool(true))
}

/// Checks that the connection carries on correctly, or has given up.
fn works_or_gives_up(t: &Context, c: &Connection) -> Check {
    let b = t.branch()?;
    if c.start(&b, Flags::NONE).among(OK | RM_FAIL)? == RM_FAIL {
        return Ok(());
    }
    c.write(&b).ok()?;
    t.invisible(&b)?;
    c.complete(&b)
}

pub(super) fn cancelled_start_leaves_the_connection_sound_or_failed(t: &Context) -> Check {
    at_each_poll(|polls| {
        let (c, b) = (t.connect()?, t.branch()?);
        let cancelled = cancel(&c, Op::Start(b.xid.clone(), Flags::NONE), polls)?;
        c.end(&b, Flags::FAIL).must_be(OK | RB | NOTA | PROTO | RM_FAIL)?;
        c.rollback(&b).must_be(OK | RB | NOTA | RM_FAIL)?;
        works_or_gives_up(t, &c).map(|()| cancelled)
    })
}

pub(super) fn cancelled_commit_can_be_made_again(t: &Context) -> Check {
    at_each_poll(|polls| {
        let (c, b) = t.prepared()?;
        let cancelled = cancel(&c, Op::Commit(b.xid.clone(), false), polls)?;
        if c.commit_once(&b).among(OK | REFUSAL | RM_FAIL)? == OK {
            t.visible(&b)?;
            works_or_gives_up(t, &c)?;
        }
        c.close()?;
        let recovery = t.connect()?;
        t.eventually("the branch commits", || {
            if recovery.scan()?.contains(&b.xid) {
                recovery.commit_once(&b).must_be(OK | REFUSAL | RM_FAIL)?;
                return Ok(false);
            }
            Ok(t.read(&b.key)?.as_ref() == Some(&b.value))
        })?;
        Ok(cancelled)
    })
}

pub(super) fn scan_after_a_cancelled_call_is_whole_or_fails(t: &Context) -> Check {
    let (owner, b) = t.prepared()?;
    for op in [Op::Recover(Flags::FULL_SCAN), Op::Start(t.branch()?.xid, Flags::NONE)] {
        at_each_poll(|polls| {
            let c = t.connect()?;
            let answer = c.call(Op::Cancel(Box::new(op.clone()), polls));
            let cancelled = answer.is(DUP_ID) || answer.reply()? == Reply::Bool(true);
            c.lists_or_fails(&[&b])?;
            c.close().map(|()| cancelled)
        })?;
    }
    owner.complete(&b)
}
