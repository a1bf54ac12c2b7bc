//! The markers of a last resource.

use jta_xa::{Flags, Marker, TransactionId};

use super::xid::fresh_with;
use crate::resource::answer::{Answer, OK, RB};
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context};
use crate::resource::driver::{Op, Reply};
use crate::verdict::{Check, equal, fail, skip};

fn connect(t: &Context) -> Check<Connection<'_>> {
    let c = t.connect()?;
    if c.info().is_last_resource() { Ok(c) } else { skip("it is not a last resource") }
}

fn marker_for(key: &[u8]) -> Check<Marker> {
    let key = TransactionId::new(key).or_else(|error| fail("a valid key", error))?;
    Ok(Marker::new(key, b"\0\xff'payload\0".to_vec()))
}

fn marker(t: &Context) -> Check<Marker> {
    marker_for(&fresh_with(t, b"\0\xff"))
}

fn ended(t: &Context, c: &Connection) -> Check<Branch> {
    let b = t.branch()?;
    c.begin(&b)?;
    c.end(&b, Flags::SUCCESS).ok()?;
    Ok(b)
}

fn commit(c: &Connection, b: &Branch, marker: &Marker) -> Answer {
    c.call(Op::CommitWithMarker(b.xid.clone(), marker.clone()))
}

fn committed(t: &Context, c: &Connection, marker: Marker) -> Check<Marker> {
    let b = ended(t, c)?;
    commit(c, &b, &marker).ok()?;
    t.visible(&b).map(|()| marker)
}

fn settles(c: &Connection, marker: &Marker, found: bool) -> Check {
    c.call(Op::Settle(*marker.transaction())).returns(Reply::Marker(found.then(|| marker.clone())))
}

fn lists(c: &Connection, prefix: &[u8], expected: &[&Marker]) -> Check {
    let Reply::Markers(mut listed) = c.call(Op::Markers(prefix.to_vec())).reply()? else {
        return fail("a list of markers", "something else");
    };
    let mut expected = expected.to_vec();
    listed.sort_by_key(|marker| *marker.transaction());
    expected.sort_by_key(|marker| *marker.transaction());
    equal("the list of markers", listed.iter().collect::<Vec<_>>(), expected)
}

fn has_tombstone(t: &Context, c: &Connection, marker: &Marker) -> Check {
    let b = ended(t, c)?;
    commit(c, &b, marker).must_be(RB)?;
    t.invisible(&b)?;
    settles(c, marker, false)
}

pub(super) fn marker_commits_with_the_work(t: &Context) -> Check {
    let marker = committed(t, &connect(t)?, marker(t)?)?;
    let other = connect(t)?;
    settles(&other, &marker, true)?;
    settles(&other, &marker, true)
}

pub(super) fn marker_does_not_commit_with_failed_work(t: &Context) -> Check {
    let (c, b, marker) = (connect(t)?, t.branch()?, marker(t)?);
    c.begin(&b)?;
    c.end(&b, Flags::FAIL).must_be(OK | RB)?;
    let committed = c.completes_failed_work(t.stage(&b.xid), commit(&c, &b, &marker), &b)?;
    settles(&connect(t)?, &marker, committed)
}

pub(super) fn settling_without_a_marker_bars_a_later_commit(t: &Context) -> Check {
    let (c, other, marker) = (connect(t)?, connect(t)?, marker(t)?);
    settles(&other, &marker, false)?;
    has_tombstone(t, &c, &marker)?;
    c.still_works()
}

pub(super) fn settling_agrees_with_a_commit_that_races_it(t: &Context) -> Check {
    let (c, other) = (connect(t)?, connect(t)?);
    (0..8).try_for_each(|_| {
        let (b, marker) = (ended(t, &c)?, marker(t)?);
        let committing = c.send(Op::CommitWithMarker(b.xid.clone(), marker.clone()));
        let settled = other.call(Op::Settle(*marker.transaction()));
        let committed = committing.wait().among(OK | RB)? == OK;
        settled.returns(Reply::Marker(committed.then_some(marker)))?;
        if committed { t.visible(&b) } else { t.invisible(&b) }
    })
}

pub(super) fn markers_are_listed_by_the_bytes_of_a_prefix(t: &Context) -> Check {
    let (c, stem) = (connect(t)?, fresh_with(t, b""));
    let key = |tail: &[u8]| [&stem, tail].concat();
    let first = committed(t, &c, marker_for(&key(b"%\xff"))?)?;
    let second = committed(t, &c, marker_for(&key(b"%\xff\0"))?)?;
    committed(t, &c, marker_for(&key(b"&\xff"))?)?;
    settles(&c, &marker_for(&key(b"%\xffbarred"))?, false)?;
    lists(&c, &key(b"%\xff"), &[&first, &second])
}

pub(super) fn deleting_markers_spares_others_and_barred_keys(t: &Context) -> Check {
    let c = connect(t)?;
    let (deleted, kept) = (committed(t, &c, marker(t)?)?, committed(t, &c, marker(t)?)?);
    let (tombstone, unknown) = (marker(t)?, marker(t)?);
    settles(&c, &tombstone, false)?;
    let keys = [&deleted, &tombstone, &unknown].map(|marker| *marker.transaction());
    c.call(Op::DeleteMarkers(keys.to_vec())).ok()?;
    c.call(Op::DeleteMarkers(Vec::new())).ok()?;
    lists(&c, t.name.as_bytes(), &[&kept])?;
    has_tombstone(t, &c, &tombstone)
}

pub(super) fn restart_keeps_markers_and_barred_keys(t: &Context) -> Check {
    let c = connect(t)?;
    let (kept, tombstone) = (committed(t, &c, marker(t)?)?, marker(t)?);
    settles(&c, &tombstone, false)?;
    t.restart()?;
    let after = connect(t)?;
    settles(&after, &kept, true)?;
    has_tombstone(t, &after, &tombstone)
}

pub(super) fn restart_after_restart_keeps_a_last_resources_decision(t: &Context) -> Check {
    let (c, marker) = (connect(t)?, marker(t)?);
    let b = ended(t, &c)?;
    commit(&c, &b, &marker).ok()?;
    for _ in 0..2 {
        t.restart()?;
        lists(&connect(t)?, t.name.as_bytes(), &[&marker])?;
        t.visible(&b)?;
    }
    settles(&connect(t)?, &marker, true)
}
