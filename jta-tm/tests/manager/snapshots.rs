//! One snapshot across resources, on a log that has one instance.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use jta_pool::Pool;
use jta_tck::script::{Answer, Latch, Method, ScriptedSource};
use jta_tm::{
    Attribute, BoxError, Builder, Error, ErrorKind, IsolationLevel, Manager, Resolution,
    TransactionManager,
};
use jta_xa::{Flags, XaCode, XaTerminator, Xid};

use crate::rig::{Mishap, PATIENCE, Rig, at_fault, enlist, wait_until};

type View = [Option<String>; 2];

struct Bank {
    rig: Rig,
    sources: [ScriptedSource; 2],
    pools: [Pool<ScriptedSource>; 2],
}

fn settings(hold: Duration, wait: Duration) -> Builder {
    Manager::builder().automatic_recovery(false).snapshot_hold(hold).snapshot_wait(wait)
}

fn patient() -> Builder {
    settings(PATIENCE, PATIENCE)
}

fn hasty() -> Builder {
    settings(Duration::from_millis(20), Duration::from_millis(100))
}

fn both(value: &str) -> View {
    [Some(value.to_owned()), Some(value.to_owned())]
}

impl Bank {
    fn new(settings: Builder) -> Self {
        Self::with_last_resource(settings, false)
    }

    /// `a` is the last resource, if there is one.
    fn with_last_resource(settings: Builder, last: bool) -> Self {
        let rig = Rig::with(settings);
        let a = rig.journal.source("a").with_markers().with_info(|it| it.with_last_resource(last));
        let sources = [a, rig.journal.source("b")];
        Self::open(rig, sources)
    }

    fn open(rig: Rig, sources: [ScriptedSource; 2]) -> Self {
        let pools = sources.each_ref().map(|it| Pool::new(&rig.tm, it.name(), it.clone()).unwrap());
        Self { rig, sources, pools }
    }

    fn put(&self, value: &str) -> Result<(), BoxError> {
        self.pools.iter().try_for_each(|pool| Ok(pool.get()?.write("key", value)?))
    }

    fn write(&self, value: &str) -> Result<(), BoxError> {
        self.rig.tm.scope(Attribute::RequiresNew).run(|| self.put(value))
    }

    fn look(&self) -> Result<View, Error> {
        let [a, b] = &self.pools;
        Ok([a.get()?.read("key").unwrap(), b.get()?.read("key").unwrap()])
    }

    fn snapshot<T>(&self, work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        let [a, b] = &self.pools;
        self.rig.tm.scope(Attribute::Required).snapshot(&[a, b]).run(work)
    }

    fn read(&self) -> Result<View, Error> {
        self.snapshot(|| self.look())
    }

    #[track_caller]
    fn assert_no_snapshot(&self, words: &str) {
        let error = self.read().unwrap_err();
        assert!(error.is_transient() && error.to_string().contains(words), "{error}");
    }

    /// The first snapshot after an obstacle has gone. A hasty hold can run out on a busy machine.
    #[track_caller]
    fn assert_reads(&self, expected: View) {
        let mut view = None;
        wait_until("a snapshot opens", || {
            view = self.read().ok();
            view.is_some()
        });
        assert_eq!(view, Some(expected));
    }

    /// Stops the next reader under its hold, between the snapshots of `a` and `b`.
    fn stop_between_snapshots(&self) -> Latch {
        let latch = Latch::new();
        self.sources[1].once(Method::OpenSnapshot, Answer::normal().held_by(&latch));
        latch
    }

    fn wait_for(&self, method: Method, count: usize) {
        wait_until("b has been called", || self.sources[1].count(method) >= count);
    }
}

#[test]
fn a_reader_waits_for_a_phase_two_and_then_sees_all_of_it() {
    for last_resource in [false, true] {
        let (bank, latch) = (Bank::with_last_resource(patient(), last_resource), Latch::new());
        bank.sources[1].once(Method::Commit, Answer::normal().held_by(&latch));
        thread::scope(|threads| {
            threads.spawn(|| bank.write("new").unwrap());
            wait_until("a has committed", || bank.sources[0].committed("key").is_some());
            let scans = bank.sources[1].count(Method::Recover);
            let reader = threads.spawn(|| bank.read().unwrap());
            bank.wait_for(Method::Recover, scans + 2);
            latch.open();
            assert_eq!(reader.join().unwrap(), both("new"));
        });
    }
}

#[test]
fn a_writer_waits_while_a_snapshot_opens_and_not_while_it_is_read() {
    for last_resource in [false, true] {
        let bank = Bank::with_last_resource(patient(), last_resource);
        bank.write("old").unwrap();
        let latch = bank.stop_between_snapshots();
        thread::scope(|threads| {
            let reader = threads.spawn(|| {
                bank.snapshot(|| {
                    let is_new = |it: &ScriptedSource| it.committed("key").unwrap() == "new";
                    wait_until("the writer is done", || bank.sources.iter().all(is_new));
                    bank.look()
                })
            });
            bank.wait_for(Method::OpenSnapshot, 1);
            threads.spawn(|| bank.write("new").unwrap());
            wait_until("b has voted", || !bank.sources[1].in_doubt().is_empty());
            latch.open();
            assert_eq!(reader.join().unwrap().unwrap(), both("old"));
        });
    }
}

#[test]
fn a_hold_ends_without_its_reader_who_then_gets_no_snapshot() {
    let bank = Bank::new(settings(Duration::from_millis(200), PATIENCE));
    let latch = bank.stop_between_snapshots();
    thread::scope(|threads| {
        threads.spawn(|| bank.assert_no_snapshot("ran out"));
        bank.wait_for(Method::OpenSnapshot, 1);
        bank.write("new").unwrap();
        latch.open();
    });
}

#[test]
fn readers_that_arrive_during_a_hold_share_the_next_and_writers_come_between() {
    // The writers' turn is twice as long as the first hold, so that one must be short.
    let bank = Bank::new(patient());
    let (first, second) = (bank.stop_between_snapshots(), Latch::new());
    bank.sources[1].times(2, Method::OpenSnapshot, Answer::normal().held_by(&second));
    thread::scope(|threads| {
        threads.spawn(|| assert_eq!(bank.read().unwrap(), [None, None]));
        bank.wait_for(Method::OpenSnapshot, 1);
        for _ in 0..2 {
            threads.spawn(|| assert_eq!(bank.read().unwrap(), both("new")));
        }
        threads.spawn(|| bank.write("new").unwrap());
        bank.wait_for(Method::Start, 4);
        wait_until("b has voted", || !bank.sources[1].in_doubt().is_empty());
        // Nothing shows that they have gone from their last call to their wait, so give them room.
        thread::sleep(Duration::from_millis(200));
        first.open();
        bank.wait_for(Method::OpenSnapshot, 3);
        second.open();
    });
}

#[test]
fn a_commit_that_waits_for_recovery_fails_the_reader_until_it_is_finished() {
    let bank = Bank::new(hasty());
    bank.sources[1].once(Method::Commit, XaCode::RM_FAIL);
    bank.write("new").unwrap();
    assert!(bank.read().unwrap_err().is_transient());
    bank.rig.recover_fully();
    bank.assert_reads(both("new"));
}

#[test]
fn a_marker_that_recovery_has_yet_to_find_fails_the_reader_also_after_a_restart() {
    let bank = Bank::with_last_resource(hasty(), true);
    bank.sources[0].once(Method::CommitWithMarker, Answer::lost_reply());
    bank.write("new").unwrap_err();
    assert!(bank.read().unwrap_err().is_transient());

    let bank = Bank::open(bank.rig.restart(&[]), bank.sources.clone());
    assert!(bank.read().unwrap_err().is_transient());
    bank.rig.recover_fully();
    bank.assert_reads(both("new"));
}

#[test]
fn a_decision_that_the_log_may_have_taken_fails_the_reader() {
    let bank = Bank::new(hasty());
    bank.rig.log.script(&[Some(Mishap::ReplyLost)]);
    bank.write("new").unwrap_err();
    assert!(bank.read().unwrap_err().is_transient());
    bank.rig.recover_fully();
    bank.assert_reads(both("new"));
}

#[test]
fn a_heuristic_outcome_fails_the_reader_until_an_operator_has_seen_it() {
    let bank = Bank::new(patient());
    bank.sources[1].once(Method::Commit, XaCode::RB_ROLLBACK);
    bank.write("new").unwrap_err();
    bank.assert_no_snapshot("heuristic outcome");
    let id = bank.rig.tm.unfinished()[0].serial.transaction_id();
    bank.rig.tm.resolve(&id, Resolution::Forget, false).unwrap();
    assert_eq!(bank.read().unwrap(), [Some("new".to_owned()), None]);
}

#[test]
fn a_superior_or_an_operator_waits_to_commit_a_vote_that_the_reader_does_not_see() {
    for by_operator in [false, true] {
        let bank = Bank::new(patient());
        let (tm, xid) = (&bank.rig.tm, Xid::new(1, b"superior", b"").unwrap());
        let imported = tm.import(&xid, Duration::ZERO).unwrap();
        tm.resume(imported.clone()).unwrap();
        bank.put("new").unwrap();
        tm.suspend().unwrap();
        tm.terminator().prepare(&xid).unwrap();

        let latch = bank.stop_between_snapshots();
        thread::scope(|threads| {
            let reader = threads.spawn(|| bank.read().unwrap());
            bank.wait_for(Method::OpenSnapshot, 1);
            threads.spawn(|| match by_operator {
                true => drop(tm.resolve(&imported.id(), Resolution::Commit, false).unwrap()),
                false => tm.terminator().commit(&xid, false).unwrap(),
            });
            // A commit that does not wait has time to reach `b`.
            thread::sleep(Duration::from_millis(50));
            latch.open();
            assert_eq!(reader.join().unwrap(), [None, None]);
        });
        assert_eq!(bank.read().unwrap(), both("new"));
    }
}

#[test]
fn a_server_that_is_down_is_a_transient_error_and_a_retry_gets_the_snapshot() {
    for method in [Method::Start, Method::Recover, Method::OpenSnapshot] {
        let bank = Bank::new(patient());
        bank.sources[1].times(2, method, XaCode::RM_FAIL);
        let error = bank.read().unwrap_err();
        assert!(error.is_transient() && at_fault(&error).contains(&"b"), "{error}");
        let [a, b] = &bank.pools;
        let scope = bank.rig.tm.scope(Attribute::Required);
        scope.snapshot(&[a, b]).run_retrying(1, || bank.look()).unwrap();
    }
}

#[test]
fn no_connection_joins_a_snapshot_after_it_has_opened() {
    let bank = Bank::new(patient());
    let unnamed = bank.rig.resource("c");
    for source in [&unnamed, &bank.sources[0]] {
        let late = || enlist(&*bank.rig.tm.transaction().unwrap(), source).map(drop);
        let error = bank.snapshot(late).unwrap_err();
        assert_eq!(
            (error.kind(), at_fault(&error)),
            (ErrorKind::NotSupported, vec![source.name()])
        );
    }
    assert!(unnamed.calls().iter().all(|call| call.flags != Flags::SUCCESS && call.xid.is_none()));
}

#[test]
fn a_snapshot_that_cannot_be_right_is_refused_for_good() {
    let (bank, other) = (Bank::new(patient()), Bank::new(patient()));
    let (tm, [a, b]) = (&bank.rig.tm, &bank.pools);
    let replica = ScriptedSource::new("replica").with_info(|info| info.with_replica(true));
    let replica = Arc::new(Pool::new(tm, "replica", replica).unwrap());
    let scope = tm.scope(Attribute::Required);
    let run = |scope: jta_tm::Scope<'_>| scope.run(|| Ok::<_, Error>(())).map_err(|it| it.kind());

    assert_eq!(run(scope.snapshot(&[a, &replica])), Err(ErrorKind::NotSupported));
    assert_eq!(run(scope.snapshot(&[a, &other.pools[1]])), Err(ErrorKind::InvalidArgument));
    let serializable = scope.isolation_level(IsolationLevel::Serializable);
    assert_eq!(run(serializable.snapshot(&[a])), Err(ErrorKind::InvalidArgument));

    let joined = || Ok::<_, Error>((run(scope.snapshot(&[a])), run(scope.snapshot(&[a, b]))));
    let refused = Err(ErrorKind::InvalidTransaction);
    assert_eq!(scope.snapshot(&[a]).run(joined).unwrap(), (Ok(()), refused));
    let like_one = scope.read_only().isolation_level(IsolationLevel::RepeatableRead);
    assert_eq!(like_one.run(joined).unwrap(), (refused, refused));
}
