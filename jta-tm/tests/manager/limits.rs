//! Each limit of `docs/limits.md`, just under and just over.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use jta_tck::script::{Answer, Latch, Method};
use jta_tm::{
    BoxError, Cause, Error, ErrorKind, Manager, MemoryLog, Synchronization, TransactionManager,
    UserTransaction,
};
use jta_xa::{
    Dispatch, Flags, Marker, MarkerStore, RecoverySource, ResourceInfo, TransactionId, Vote,
    XaCode, XaResource, XaResult, Xid,
};

use crate::rig::{Mishap, Rig, enlist, wait_until};

/// A resource that keeps nothing, for tests that need very many.
#[derive(Clone)]
struct Hollow {
    info: ResourceInfo,
    rollback: XaResult<()>,
    commit: XaResult<()>,
    marker: XaResult<()>,
    deleted: Arc<AtomicUsize>,
}

impl Hollow {
    fn new() -> Self {
        let info = ResourceInfo::new("hollow").with_dispatch(Dispatch::Inline);
        Self { info, rollback: Ok(()), commit: Ok(()), marker: Ok(()), deleted: Arc::default() }
    }
}

impl XaResource for Hollow {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn start(&self, _: &Xid, _: Flags) -> XaResult<()> {
        Ok(())
    }

    fn end(&self, _: &Xid, _: Flags) -> XaResult<()> {
        Ok(())
    }

    fn prepare(&self, _: &Xid) -> XaResult<Vote> {
        Ok(Vote::Commit)
    }

    fn commit(&self, _: &Xid, _: bool) -> XaResult<()> {
        self.commit.clone()
    }

    fn rollback(&self, _: &Xid) -> XaResult<()> {
        self.rollback.clone()
    }

    fn forget(&self, _: &Xid) -> XaResult<()> {
        Ok(())
    }

    fn recover(&self, _: Flags) -> XaResult<Vec<Xid>> {
        Ok(Vec::new())
    }

    fn marker_store(&self) -> Option<&dyn MarkerStore> {
        Some(self)
    }
}

impl MarkerStore for Hollow {
    fn commit_with_marker(&self, _: &Xid, _: &Marker) -> XaResult<()> {
        self.marker.clone()
    }

    fn settle(&self, _: &TransactionId) -> XaResult<Option<Marker>> {
        Ok(None)
    }

    fn markers(&self, _: &[u8]) -> XaResult<Vec<Marker>> {
        Ok(Vec::new())
    }

    fn delete_markers(&self, transactions: &[TransactionId]) -> XaResult<()> {
        self.deleted.fetch_add(transactions.len(), Ordering::SeqCst);
        Ok(())
    }
}

impl RecoverySource for Hollow {
    fn open_resource(&self) -> XaResult<Arc<dyn XaResource>> {
        Ok(Arc::new(self.clone()))
    }
}

fn manager(hollow: &Hollow) -> Manager {
    let tm = Manager::builder().automatic_recovery(false).with_log(MemoryLog::new()).unwrap();
    tm.register("hollow", Arc::new(hollow.clone())).unwrap();
    tm
}

#[test]
fn open_transactions_are_limited_exactly_across_threads() {
    for limit in [3, 5_000] {
        let tm = Manager::builder().max_transactions(limit).with_log(MemoryLog::new()).unwrap();
        let begin = || tm.begin().map(|()| tm.suspend().unwrap().unwrap());
        let first = std::thread::scope(|threads| threads.spawn(begin).join()).unwrap().unwrap();
        (1..limit).for_each(|_| drop(begin().unwrap()));
        assert_eq!(begin().unwrap_err().cause(), Some(Cause::Limit));
        first.commit().unwrap();
        begin().unwrap();
    }
}

#[test]
fn a_transaction_takes_ten_thousand_resources_and_no_more() {
    let hollow = Hollow::new();
    let tm = manager(&hollow);
    let guard = tm.guard().unwrap();
    let enlist = || guard.enlist_resource("hollow", Arc::new(hollow.clone()));
    (0..10_000).for_each(|_| enlist().unwrap());
    assert_eq!(enlist().unwrap_err().cause(), Some(Cause::Limit));
    guard.commit().unwrap();
}

#[test]
fn callbacks_that_register_callbacks_stop_at_ten_thousand() {
    struct Chain(Manager, usize);

    impl Synchronization for Chain {
        fn before_completion(&self) -> Result<(), BoxError> {
            if self.1 > 1 {
                let next = Arc::new(Self(self.0.clone(), self.1 - 1));
                self.0.transaction().unwrap().register_synchronization(next)?;
            }
            Ok(())
        }
    }

    let tm = manager(&Hollow::new());
    let chain = |length| {
        tm.run(|| {
            tm.transaction().unwrap().register_synchronization(Arc::new(Chain(tm.clone(), length)))
        })
    };
    chain(10_000).unwrap();
    let error = chain(10_001).unwrap_err();
    assert!(error.is_retry_safe() && error.to_string().contains("the limit is 10000"), "{error}");
}

#[test]
fn names_and_identities_take_255_bytes_and_do_not_lengthen_the_xid() {
    let rig = Rig::new();
    let source = |name: usize, identity: usize| {
        rig.journal.source(&"n".repeat(name)).with_info(|_| ResourceInfo::new("i".repeat(identity)))
    };
    let (longest, other) = (rig.add(source(255, 255)), rig.resource("b"));
    rig.commit(&[&longest, &other]).unwrap();
    assert_eq!(longest.branches()[0].0.global_transaction_id().len(), 32);
    let error = rig.tm.register(&"n".repeat(256), Arc::new(source(256, 1))).unwrap_err();
    assert!(error.to_string().contains("1 to 255 bytes"), "{error}");
    let error = enlist(&*rig.begin(&[]), &source(255, 256)).unwrap_err();
    assert!(error.to_string().contains("the limit is 255"), "{error}");
}

#[test]
fn a_manager_takes_4096_resources_and_no_more() {
    let tm = manager(&Hollow::new());
    (1..4_096).for_each(|number| tm.register_unrecoverable(&number.to_string()).unwrap());
    assert_eq!(tm.register_unrecoverable("one more").unwrap_err().cause(), Some(Cause::Limit));
}

#[test]
fn past_512_threads_the_calls_to_one_resource_wait_their_turn() {
    let rig = Rig::new();
    let a = rig.resource("a");
    let latch = Latch::new();
    a.always(Method::Prepare, Answer::normal().held_by(&latch));
    std::thread::scope(|threads| {
        let committer = threads.spawn(|| rig.commit(&[&a; 520]));
        // The caller makes one call itself.
        wait_until("every thread of the lane is busy", || a.count(Method::Prepare) >= 513);
        latch.open();
        committer.join().unwrap().unwrap();
    });
    let callers: std::collections::HashSet<_> =
        a.calls().into_iter().map(|call| call.thread).collect();
    assert_eq!(callers.len(), 513);
}

#[test]
fn past_a_hundred_thousand_failed_rollbacks_the_rest_are_left_to_scans() {
    let hollow = Hollow { rollback: Err(XaCode::RM_FAIL.into()), ..Hollow::new() };
    let tm = manager(&hollow);
    let fail = || tm.guard().unwrap().enlist_resource("hollow", Arc::new(hollow.clone())).unwrap();
    (0..100_000).for_each(|_| fail());
    assert_eq!(tm.stats().in_doubt, 100_000);
    fail();
    assert_eq!(tm.stats().in_doubt, 100_000);
}

#[test]
fn past_a_hundred_thousand_spent_markers_the_rest_wait_for_the_next_opening() {
    let hollow = Hollow::new();
    let last = Hollow { info: hollow.info.clone().with_last_resource(true), ..hollow.clone() };
    let tm = manager(&hollow);
    for _ in 0..100_001 {
        let guard = tm.guard().unwrap();
        guard.enlist_resource("hollow", Arc::new(hollow.clone())).unwrap();
        guard.enlist_resource("hollow", Arc::new(last.clone())).unwrap();
        guard.commit().unwrap();
    }
    assert!(tm.recover(std::time::Duration::ZERO).is_clean());
    assert_eq!(hollow.deleted.load(Ordering::SeqCst), 100_000);
}

fn commit_over(tm: &Manager, resources: [&Hollow; 2]) -> Result<(), Error> {
    let guard = tm.guard().unwrap();
    for resource in resources {
        guard.enlist_resource("hollow", Arc::new(resource.clone())).unwrap();
    }
    guard.commit().map(drop)
}

/// Commits until the limit, where each ends as `kind`, then once past it, and once after recovery.
fn check_refusal(tm: &Manager, resources: [&Hollow; 2], kind: Option<ErrorKind>) {
    let commit = || commit_over(tm, resources).err();
    (0..10_000).for_each(|_| assert_eq!(commit().map(|error| error.kind()), kind));
    let refusal = commit().unwrap();
    assert!(refusal.is_retry_safe() && refusal.to_string().contains("10000"), "{refusal}");
    assert!(tm.recover(crate::rig::PATIENCE).is_clean());
    assert_eq!(commit().map(|error| error.kind()), kind);
}

#[test]
fn past_ten_thousand_writes_of_unknown_fate_commits_roll_back_until_the_log_is_read() {
    let (rig, hollow) = (Rig::new(), Hollow::new());
    rig.tm.register("hollow", Arc::new(hollow.clone())).unwrap();
    rig.log.script(&[Some(Mishap::Lost); 10_001]);
    check_refusal(&rig.tm, [&hollow; 2], Some(ErrorKind::OutcomeUnknown));
}

#[test]
fn past_ten_thousand_unfinished_markers_commits_roll_back_until_recovery_has_caught_up() {
    let (hollow, lost) = (Hollow::new(), Err(XaCode::RM_FAIL.into()));
    let last = Hollow { info: hollow.info.clone().with_last_resource(true), ..hollow.clone() };
    let unanswered = Hollow { marker: lost.clone(), ..last.clone() };
    check_refusal(&manager(&hollow), [&hollow, &unanswered], Some(ErrorKind::OutcomeUnknown));
    let pending = Hollow { commit: lost, ..hollow.clone() };
    check_refusal(&manager(&hollow), [&pending, &last], None);
}
