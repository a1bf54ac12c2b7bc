//! The resource's own timeout, and a manager's `interrupt`.

use std::thread;
use std::time::Duration;

use jta_xa::Flags;

use super::isolation::key_comes_free;
use crate::resource::Capability::{Interrupt, KeyLocks, Overwrite, SingleWriter};
use crate::resource::answer::{NOTA, OK, RB, REFUSAL, RM_FAIL};
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context};
use crate::resource::driver::{Op, Reply};
use crate::resource::ending::{NO_TIMEOUTS, set_timeout};
use crate::resource::work::SHORT_WAIT;
use crate::verdict::{Check, ensure, fail, skip};

pub(super) fn timeout_reads_back_as_set_or_stays_unchanged(t: &Context) -> Check {
    let (c, timeout) = (t.connect()?, Duration::from_secs(4321));
    let default = c.call(Op::Timeout).reply()?;
    let expected = if set_timeout(&c, timeout)? { Reply::Duration(timeout) } else { default };
    c.still_works()?;
    c.call(Op::Timeout).returns(expected)
}

pub(super) fn timeout_of_zero_restores_the_default(t: &Context) -> Check {
    let c = t.connect()?;
    let default = c.call(Op::Timeout).reply()?;
    if !set_timeout(&c, Duration::from_secs(4321))? {
        return skip(NO_TIMEOUTS);
    }
    c.call(Op::SetTimeout(Duration::ZERO)).returns(Reply::Bool(true))?;
    c.call(Op::Timeout).returns(default)?;
    c.still_works()
}

/// One second, two, four and so on, while that is within the patience. No call can tell that a
/// timeout has passed without ending the branch, so these cases sleep, and try again for longer.
fn doubling(t: &Context) -> impl Iterator<Item = Duration> {
    let patience = t.options.patience;
    (0..16).map(|power| Duration::from_secs(1 << power)).take_while(move |time| *time <= patience)
}

pub(super) fn timeout_rolls_back_a_branch_that_has_not_voted(t: &Context) -> Check {
    for pause in doubling(t) {
        let (c, b) = (t.connect()?, t.branch()?);
        if !set_timeout(&c, Duration::from_secs(1))? {
            return skip(NO_TIMEOUTS);
        }
        c.start(&b, Flags::NONE).ok()?;
        c.write(&b).succeeded()?;
        thread::sleep(pause + SHORT_WAIT);
        let ended = c.end(&b, Flags::SUCCESS).among(OK | RB | NOTA | RM_FAIL)?;
        if ended != OK || c.commit_one_phase(&b).among(OK | RB | NOTA | RM_FAIL)? != OK {
            return t.invisible(&b);
        }
    }
    fail("a branch cannot commit once its timeout has passed", "it commits")
}

pub(super) fn timeout_spares_a_prepared_branch(t: &Context) -> Check {
    for timeout in doubling(t) {
        let (c, b) = (t.connect()?, t.branch()?);
        if !set_timeout(&c, timeout)? {
            return skip(NO_TIMEOUTS);
        }
        c.start(&b, Flags::NONE).ok()?;
        let in_time = c.write(&b).succeeded()?
            && c.end(&b, Flags::SUCCESS).succeeded()?
            && c.prepare(&b).succeeded()?;
        if in_time {
            thread::sleep(timeout + SHORT_WAIT);
            return c.complete(&b);
        }
    }
    fail("a branch can vote within its timeout", "it never does")
}

pub(super) fn timeout_of_a_finished_branch_spares_the_next(t: &Context) -> Check {
    let mut later = Vec::new();
    for commit in [true, false] {
        let (c, first) = (t.connect()?, t.branch()?);
        if !set_timeout(&c, Duration::from_secs(1))? {
            return skip(NO_TIMEOUTS);
        }
        c.start(&first, Flags::NONE).ok()?;
        c.write(&first).succeeded()?;
        if commit { c.try_to_commit(&first, true).map(drop) } else { c.undo_or_fail(&first) }?;
        if !c.has_failed() {
            set_timeout(&c, Duration::from_secs(4321))?;
            // A timer may know its branch by the connection, or by the XID.
            let next = t.more_work(&first.xid);
            c.begin(&next)?;
            later.push((c, next));
        }
    }
    thread::sleep(Duration::from_secs(1) + SHORT_WAIT);
    later.iter().try_for_each(|(c, next)| c.complete(next))
}

/// What a manager does after `interrupt`. The resource may have closed the connection.
fn rolls_back_after_interrupt(t: &Context, c: &Connection, b: &Branch) -> Check {
    c.end(b, Flags::FAIL).must_be(OK | RB | NOTA | RM_FAIL)?;
    c.rollback(b).must_be(OK | RB | NOTA | RM_FAIL)?;
    t.invisible(b)
}

pub(super) fn interrupted_branch_rolls_back(t: &Context) -> Check {
    let (c, b) = t.working()?;
    c.interrupt(&b).ok()?;
    rolls_back_after_interrupt(t, &c, &b)
}

pub(super) fn late_interrupt_spares_the_next_branch(t: &Context) -> Check {
    let ((c, earlier), b) = (t.working()?, t.branch()?);
    c.complete(&earlier)?;
    c.begin(&b)?;
    c.interrupt(&earlier).ok()?;
    c.write(&t.more_work(&b.xid)).ok()?;
    c.complete(&b)
}

pub(super) fn late_interrupt_spares_a_prepared_branch(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    c.interrupt(&b).ok()?;
    c.complete(&b)
}

pub(super) fn interrupt_fails_later_work(t: &Context) -> Check {
    t.require(Interrupt)?;
    let (c, b) = t.working()?;
    c.interrupt(&b).ok()?;
    let more = t.more_work(&b.xid);
    ensure(!c.write(&more).succeeded()?, "a write after the interrupt fails", "success")?;
    rolls_back_after_interrupt(t, &c, &b)?;
    t.invisible(&more)
}

pub(super) fn interrupted_branch_cannot_commit(t: &Context) -> Check {
    t.require(Interrupt)?;
    let (c, b) = t.ended()?;
    c.interrupt(&b).ok()?;
    c.commit_one_phase(&b).must_be(RB | REFUSAL | RM_FAIL)?;
    t.invisible(&b)
}

pub(super) fn interrupt_frees_the_locks(t: &Context) -> Check {
    t.require(Interrupt).and(t.require(KeyLocks))?;
    let (c, b) = t.working()?;
    c.interrupt(&b).ok()?;
    key_comes_free(t, &b)
}

pub(super) fn interrupt_ends_a_statement_that_waits_for_a_lock(t: &Context) -> Check {
    t.require(Interrupt).and(t.require(KeyLocks))?;
    let ((holder, held), c, b) = (t.working()?, t.connect()?, t.branch()?);
    c.start(&b, Flags::NONE).ok()?;
    if !t.has(SingleWriter) {
        c.write(&b).ok()?;
    }
    let mut write = c.send_write(&Branch { key: held.key.clone(), ..b.clone() });
    if write.ends_within(SHORT_WAIT) {
        write.wait().succeeded()?;
        return skip("a write does not wait for a lock");
    }
    c.interrupt(&b).ok()?;
    ensure(!write.wait().succeeded()?, "the waiting write fails", "success")?;
    rolls_back_after_interrupt(t, &c, &b)?;
    holder.complete(&held)?;
    // The request that waited must not get the lock now.
    if t.has(Overwrite) { key_comes_free(t, &held) } else { Ok(()) }
}
