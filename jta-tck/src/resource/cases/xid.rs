//! Unknown, duplicate and unusual XIDs.

use jta_xa::{Flags, Xid};

use crate::resource::Capability::{
    self, DistinctFormatIds, DuplicateCheck, EmptyQualifier, NegativeFormatIds,
};
use crate::resource::answer::{Allowed, DUP_ID, INVAL, NOTA, OK, PROTO, RB, RB_PROTO, REFUSAL};
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context, FORMAT_ID};
use crate::resource::driver::Op;
use crate::verdict::Check;

fn unknown(t: &Context, op: impl FnOnce(Xid) -> Op, codes: Allowed) -> Check {
    let c = t.connect()?;
    match op(t.branch()?.xid) {
        // Recovery repeats these two, and needs to hear that the branch is gone.
        op @ (Op::Commit(_, false) | Op::Rollback(_)) => c.call(op).among(codes),
        op => t.refused(c.call(op), codes),
    }?;
    c.still_works()
}

pub(super) fn end_of_an_unknown_xid_is_refused(t: &Context) -> Check {
    unknown(t, |xid| Op::End(xid, Flags::SUCCESS), NOTA | PROTO)
}

pub(super) fn prepare_of_an_unknown_xid_is_refused(t: &Context) -> Check {
    unknown(t, Op::Prepare, NOTA)
}

pub(super) fn commit_of_an_unknown_xid_is_refused(t: &Context) -> Check {
    unknown(t, |xid| Op::Commit(xid, false), NOTA)
}

pub(super) fn one_phase_commit_of_an_unknown_xid_is_refused(t: &Context) -> Check {
    unknown(t, |xid| Op::Commit(xid, true), NOTA)
}

pub(super) fn rollback_of_an_unknown_xid_is_refused(t: &Context) -> Check {
    unknown(t, Op::Rollback, NOTA)
}

pub(super) fn forget_of_an_unknown_xid_is_refused(t: &Context) -> Check {
    unknown(t, Op::Forget, NOTA | PROTO)
}

pub(super) fn null_xid_is_refused(t: &Context) -> Check {
    let (c, null) = (t.connect()?, t.more_work(&Xid::NULL));
    // JTA does not mention the null XID, and no manager sends it.
    if t.prefer(c.start(&null, Flags::NONE), INVAL | NOTA, OK | REFUSAL)? == OK {
        c.end(&null, Flags::FAIL).succeeded()?;
        c.rollback(&null).succeeded()?;
    }
    c.still_works()
}

pub(super) fn calls_for_another_xid_leave_an_ended_branch_alone(t: &Context) -> Check {
    let ((c, b), other) = (t.ended()?, t.branch()?);
    c.commit_one_phase(&other).must_be(REFUSAL)?;
    c.rollback(&other).must_be(REFUSAL)?;
    t.invisible(&b)?;
    c.complete(&b)
}

pub(super) fn xid_of_an_ended_branch_is_a_duplicate(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    if c.start(&b, Flags::NONE).among(DUP_ID | RB_PROTO)? == DUP_ID {
        c.complete(&b)
    } else {
        c.discard(&b)
    }
}

/// Starts a branch on `second` under the XID that `b` has on `first`.
fn duplicate(t: &Context, first: &Connection, b: &Branch, voted: bool) -> Check {
    let (second, twin) = (t.connect()?, t.more_work(&b.xid));
    let stage = t.stage(&b.xid);
    if second.start(&twin, Flags::NONE).among(DUP_ID | OK.when(!t.has(DuplicateCheck)))? == OK {
        second.write(&twin).ok()?;
        second.end(&twin, Flags::SUCCESS).ok()?;
        t.advance(&b.xid, stage);
        if !voted {
            first.vote(b)?;
        }
        // A refusal that is not a no vote would draw a `rollback`, which would hit the first
        // branch.
        second.prepare(&twin).must_be(RB)?;
    }
    first.complete(b)?;
    t.invisible(&twin)?;
    t.require(DuplicateCheck)
}

pub(super) fn xid_in_use_on_another_connection_is_a_duplicate(t: &Context) -> Check {
    let (c, b) = t.working()?;
    duplicate(t, &c, &b, false)
}

pub(super) fn xid_of_a_prepared_branch_is_a_duplicate(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    duplicate(t, &c, &b, true)
}

pub(super) fn xid_is_free_again_once_its_branch_is_finished(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    c.rollback(&b).must_be(OK | RB)?;
    for _ in 0..2 {
        let again = t.more_work(&b.xid);
        c.begin(&again)?;
        c.complete(&again)?;
    }
    t.invisible(&b)
}

/// Prepares a branch with this XID, and commits it as recovery would: by what a scan lists.
fn round_trip(t: &Context, b: &Branch, needs: Option<Capability>) -> Check {
    let c = t.connect()?;
    match needs {
        Some(capability) => t.attempt(capability, c.start(b, Flags::NONE), || c.still_works())?,
        None => c.start(b, Flags::NONE).ok()?,
    }
    c.write(b).ok()?;
    c.vote(b)?;
    c.close()?;
    let recovery = t.connect()?;
    recovery.lists(&[b])?;
    recovery.adopt(b, true)
}

/// A fresh name, followed by `tail`.
pub(super) fn fresh_with(t: &Context, tail: &[u8]) -> Vec<u8> {
    [t.fresh().as_bytes(), tail].concat()
}

pub(super) fn xid_keeps_zero_bytes(t: &Context) -> Check {
    round_trip(t, &t.branch_named(FORMAT_ID, &fresh_with(t, b"\0a\0\0"), b"\0b\0")?, None)
}

pub(super) fn xid_keeps_every_byte_value(t: &Context) -> Check {
    let bytes: Vec<u8> = (0..=u8::MAX).collect();
    bytes.chunks(Xid::MAX_BQUAL_SIZE).try_for_each(|qualifier| {
        let global = fresh_with(t, &qualifier[qualifier.len() - 32..]);
        round_trip(t, &t.branch_named(FORMAT_ID, &global, qualifier)?, None)
    })
}

pub(super) fn xid_keeps_quotes_and_separators(t: &Context) -> Check {
    let text = br#"'"\;_:,%-- $1 ?"#;
    round_trip(t, &t.branch_named(FORMAT_ID, &fresh_with(t, text), text)?, None)
}

fn longest(t: &Context) -> Vec<u8> {
    let mut bytes = fresh_with(t, b"");
    bytes.resize(Xid::MAX_GTRID_SIZE, 0xfb);
    bytes
}

pub(super) fn longest_xid_is_kept_whole(t: &Context) -> Check {
    round_trip(t, &t.branch_named(i32::MAX, &longest(t), &longest(t))?, None)
}

pub(super) fn global_id_of_one_byte_is_kept(t: &Context) -> Check {
    round_trip(t, &t.branch_named(FORMAT_ID, b"t", &fresh_with(t, b""))?, None)
}

pub(super) fn empty_qualifier_is_kept(t: &Context) -> Check {
    round_trip(t, &t.branch_named(FORMAT_ID, &fresh_with(t, b""), b"")?, Some(EmptyQualifier))
}

pub(super) fn format_id_zero_is_kept(t: &Context) -> Check {
    round_trip(t, &t.branch_named(0, &fresh_with(t, b""), b"b")?, None)
}

pub(super) fn negative_format_id_is_kept(t: &Context) -> Check {
    round_trip(t, &t.branch_named(-2, &fresh_with(t, b""), b"b")?, Some(NegativeFormatIds))
}

/// Prepares both branches at once, commits one and rolls back the other.
fn are_distinct(t: &Context, kept: &Branch, undone: &Branch, needs: Option<Capability>) -> Check {
    let (first, second) = (t.connect()?, t.connect()?);
    first.begin(kept)?;
    first.vote(kept)?;
    let start = second.start(undone, Flags::NONE);
    match needs {
        Some(capability) => t.attempt(capability, start, || first.complete(kept))?,
        None => start.ok()?,
    }
    second.write(undone).ok()?;
    second.vote(undone)?;
    second.lists(&[kept, undone])?;
    second.rollback(undone).must_be(OK | RB)?;
    first.complete(kept)?;
    t.invisible(undone)
}

fn qualifiers_are_distinct(t: &Context, one: &[u8], other: &[u8]) -> Check {
    let global = fresh_with(t, b"");
    let named = |qualifier| t.branch_named(FORMAT_ID, &global, qualifier);
    are_distinct(t, &named(one)?, &named(other)?, None)
}

pub(super) fn branches_of_one_transaction_are_distinct(t: &Context) -> Check {
    qualifiers_are_distinct(t, b"1", b"2")
}

pub(super) fn xids_that_differ_in_letter_case_are_distinct(t: &Context) -> Check {
    qualifiers_are_distinct(t, b"branch", b"BRANCH")
}

pub(super) fn xids_that_differ_in_their_last_byte_are_distinct(t: &Context) -> Check {
    let one = longest(t);
    let other = [&one[..one.len() - 1], b"x"].concat();
    qualifiers_are_distinct(t, &one, &other)
}

pub(super) fn xids_that_split_the_same_bytes_differently_are_distinct(t: &Context) -> Check {
    let global = fresh_with(t, b"a");
    let one = t.branch_named(FORMAT_ID, &global, b"b")?;
    are_distinct(t, &one, &t.branch_named(FORMAT_ID, &global[..global.len() - 1], b"ab")?, None)
}

pub(super) fn xids_that_differ_in_format_id_are_distinct(t: &Context) -> Check {
    let global = fresh_with(t, b"");
    let named = |format_id| t.branch_named(format_id, &global, b"b");
    are_distinct(t, &named(FORMAT_ID)?, &named(FORMAT_ID + 1)?, Some(DistinctFormatIds))
}
