//! `send_prepare` and `send_commit`, which must answer as `prepare` and `commit` do.

use jta_xa::Vote;

use crate::resource::answer::{Answer, NOTA};
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context};
use crate::resource::driver::{Op, Reply};
use crate::verdict::Check;

fn send_prepare(c: &Connection, b: &Branch) -> Answer {
    c.call(Op::Send(Box::new(Op::Prepare(b.xid.clone()))))
}

fn send_commit(c: &Connection, b: &Branch) -> Answer {
    c.call(Op::Send(Box::new(Op::Commit(b.xid.clone(), false))))
}

pub(super) fn sent_prepare_prepares_the_branch(t: &Context) -> Check {
    let (c, b) = t.ended()?;
    send_prepare(&c, &b).returns(Reply::Vote(Vote::Commit))?;
    t.connect()?.lists(&[&b])?;
    t.invisible(&b)?;
    c.complete(&b)
}

pub(super) fn sent_prepare_gives_failed_work_no_yes_vote(t: &Context) -> Check {
    let (c, b) = t.failed()?;
    c.completes_failed_work(t.stage(&b.xid), send_prepare(&c, &b), &b)?;
    c.still_works()
}

pub(super) fn sent_commit_applies_the_work(t: &Context) -> Check {
    let (c, b) = t.prepared()?;
    send_commit(&c, &b).ok()?;
    t.visible(&b)?;
    c.still_works()
}

pub(super) fn sent_commit_of_an_unknown_xid_is_refused(t: &Context) -> Check {
    send_commit(&t.connect()?, &t.branch()?).must_be(NOTA)
}
