//! Resources that send a prepare or a commit ahead, and are waited for later.

use std::sync::Arc;

use jta_tck::script::{Answer, BranchState, Journal, Method, ScriptedConnection, ScriptedSource};
use jta_tm::{Error, ErrorKind, Receipt, UserTransaction};
use jta_xa::{Flags, ResourceInfo, SentCall, Vote, XaDataSource, XaResource, XaResult, Xid};

use crate::rig::{Rig, at_fault};

/// Makes each call when it is sent, and notes when its answer is waited for.
struct Sender {
    inner: ScriptedConnection,
    journal: Journal,
    panics_waiting: bool,
}

impl Sender {
    fn later<'a, T: 'a>(&'a self, answer: XaResult<T>) -> Option<SentCall<'a, T>> {
        Some(Box::new(|| {
            self.journal.note("wait");
            assert!(!self.panics_waiting, "the driver has a bug");
            answer
        }))
    }
}

impl XaResource for Sender {
    fn info(&self) -> &ResourceInfo {
        self.inner.info()
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.inner.start(xid, flags)
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.inner.end(xid, flags)
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        self.inner.prepare(xid)
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        self.inner.commit(xid, one_phase)
    }

    fn send_prepare(&self, xid: &Xid) -> Option<SentCall<'_, Vote>> {
        self.later(self.prepare(xid))
    }

    fn send_commit(&self, xid: &Xid) -> Option<SentCall<'_, ()>> {
        self.later(self.commit(xid, false))
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        self.inner.rollback(xid)
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        self.inner.forget(xid)
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        self.inner.recover(flags)
    }
}

/// Commits over `plain`, and over `sending` through a [`Sender`].
fn commit(
    rig: &Rig,
    (plain, sending): &(ScriptedSource, ScriptedSource),
    panics_waiting: bool,
) -> Result<Receipt, Error> {
    let (inner, journal) = (sending.connect().unwrap(), rig.journal.clone());
    let sender = Arc::new(Sender { inner, journal, panics_waiting });
    rig.begin(&[plain]).enlist_resource(sending.name(), sender).unwrap();
    rig.tm.commit()
}

#[test]
fn a_call_is_sent_before_the_others_and_waited_for_after_them_on_one_thread() {
    let rig = Rig::new();
    let pair = rig.pair();
    commit(&rig, &pair, false).unwrap();
    let expected = "b.prepare a.prepare wait force b.commit a.commit wait";
    assert_eq!(rig.journal.trace()[4..].join(" "), expected);
    let mut calls = rig.journal.calls().into_iter().filter(|call| call.xid.is_some());
    assert!(calls.all(|call| call.thread == std::thread::current().id()));
}

#[test]
fn a_panic_in_sending_a_vote_or_in_waiting_for_it_rolls_back() {
    for panics_waiting in [false, true] {
        let rig = Rig::new();
        let pair = rig.pair();
        if !panics_waiting {
            pair.1.once(Method::Prepare, Answer::panic());
        }
        let error = commit(&rig, &pair, panics_waiting).unwrap_err();
        assert_eq!((error.kind(), at_fault(&error)), (ErrorKind::Rollback, vec!["b"]));
        assert_eq!([pair.0.states(), pair.1.states()], [[BranchState::RolledBack]; 2]);
    }
}

#[test]
fn a_sent_commit_that_fails_is_left_to_recovery() {
    let rig = Rig::new();
    let pair = rig.pair();
    pair.1.once(Method::Commit, Answer::panic());
    assert_eq!(commit(&rig, &pair, false).unwrap().pending(), ["b"]);
    rig.recover_fully();
    assert_eq!([pair.0.states(), pair.1.states()], [[BranchState::Committed]; 2]);
}
