use std::sync::Arc;
use std::time::Duration;

use jta_tck::script::{Answer, BranchState, Latch, Method};
use jta_tm::{Cause, Error, ErrorKind, Manager, Status, TransactionManager, UserTransaction};
use jta_xa::Dispatch;

use crate::rig::{Noting, PATIENCE, Rig, enlist, wait_until};

/// Long enough for a test to reach its place on a busy machine.
const TIMEOUT: Duration = Duration::from_secs(1);

fn hasty() -> Rig {
    Rig::with(Manager::builder().automatic_recovery(false).default_timeout(TIMEOUT))
}

#[track_caller]
fn assert_timed_out(error: &Error) {
    assert_eq!(
        (error.kind(), error.cause()),
        (ErrorKind::Rollback, Some(Cause::Timeout)),
        "{error}"
    );
}

#[test]
fn a_timeout_stops_the_work_and_rolls_back_without_the_owner() {
    let rig = hasty();
    let a = rig.resource("a");
    let transaction = rig.begin(&[&a]);
    transaction.register_synchronization(Noting::new(&rig, "s")).unwrap();
    wait_until("it has rolled back", || rig.journal.trace().len() == 5);
    assert_eq!(
        rig.journal.trace().join(", "),
        "a.start, a.interrupt, a.end(FAIL), a.rollback, s after RolledBack"
    );
    assert_eq!(rig.tm.status(), Status::RolledBack);
    assert_timed_out(&enlist(&*transaction, &a).unwrap_err());
    assert_timed_out(&rig.tm.commit().unwrap_err());
    assert_eq!((rig.tm.status(), rig.tm.stats().timed_out), (Status::NoTransaction, 1));
}

#[test]
fn a_leaked_transaction_frees_what_it_holds_and_the_next_begin_names_it() {
    let rig = hasty();
    let a = rig.resource("a");
    let id = rig.begin(&[&a]).id();
    wait_until("its connection is closed", || a.open_connections() == 0);
    let error = rig.tm.begin().unwrap_err();
    assert_eq!((error.kind(), error.transaction()), (ErrorKind::NotSupported, Some(id)));
    assert!(error.to_string().contains("timed out"), "{error}");
    assert_eq!(
        rig.tm.run(|| Ok::<_, Error>(())).unwrap_err().kind(),
        ErrorKind::TransactionRolledBack
    );
    rig.tm.rollback().unwrap();
    assert_eq!(rig.tm.stats().open, 0);
    rig.tm.begin().unwrap();
}

#[test]
fn a_timeout_inside_a_callback_gives_one_rollback() {
    let rig = hasty();
    let a = rig.resource("a");
    let watched = a.clone();
    let slow = Noting::doing(&rig, "s", move || {
        assert!(watched.wait_until(|a| a.count(Method::Interrupt) == 1));
        Ok(())
    });
    rig.begin(&[&a]).register_synchronization(slow).unwrap();
    assert_timed_out(&rig.tm.commit().unwrap_err());
    assert_eq!(
        rig.journal.trace().join(", "),
        "a.start, s before, a.interrupt, a.end(FAIL), a.rollback, s after RolledBack"
    );
}

#[test]
fn a_timeout_during_the_vote_rolls_back_although_all_say_yes() {
    let rig = hasty();
    let (a, b) = rig.pair();
    let watched = a.clone();
    let slow = move |_: &_| assert!(watched.wait_until(|a| a.count(Method::Interrupt) == 1));
    a.once(Method::Prepare, Answer::normal().after(slow));
    assert_timed_out(&rig.commit(&[&a, &b]).unwrap_err());
    assert_eq!(
        ([a.states(), b.states()], rig.writes()),
        ([[BranchState::RolledBack]; 2].map(Vec::from), 0)
    );
}

#[test]
fn a_timeout_during_a_rollback_stops_the_work_but_is_not_the_cause() {
    let rig = hasty();
    let (a, b) = rig.pair();
    let watched = a.clone();
    let slow = move |_: &_| assert!(watched.wait_until(|a| a.count(Method::Interrupt) == 1));
    a.once(Method::Rollback, Answer::normal().before(slow));
    b.once(Method::Prepare, jta_xa::XaCode::RB_INTEGRITY);
    assert_eq!(rig.commit(&[&a, &b]).unwrap_err().cause(), Some(Cause::Resource));
}

#[test]
fn no_timeout_applies_after_the_decision() {
    let rig = hasty();
    let (a, b) = rig.pair();
    let latch = Latch::new();
    a.once(Method::Commit, Answer::normal().held_by(&latch));
    std::thread::scope(|threads| {
        let committer = threads.spawn(|| rig.commit(&[&a, &b]));
        assert!(a.wait_until(|a| a.count(Method::Commit) == 1));
        // This one began later, so the other's deadline has passed once it times out.
        let witness = rig.begin(&[]);
        wait_until("the witness has timed out", || witness.status() == Status::RolledBack);
        latch.open();
        committer.join().unwrap().unwrap();
    });
    assert_eq!((a.count(Method::Interrupt), a.states()), (0, vec![BranchState::Committed]));
}

#[test]
fn a_thread_bound_resource_is_interrupted_and_rolled_back_by_its_own_thread() {
    let rig = hasty();
    let a = rig
        .add(rig.journal.source("a").with_info(|info| info.with_dispatch(Dispatch::ThreadBound)));
    rig.begin(&[&a]);
    assert!(a.wait_until(|a| a.count(Method::Interrupt) == 1));
    assert_timed_out(&rig.tm.commit().unwrap_err());
    let rollback = a.calls().into_iter().find(|call| call.method == Method::Rollback).unwrap();
    assert_eq!(rollback.thread, std::thread::current().id());
}

#[test]
fn the_threads_timeout_applies_until_zero_restores_the_default() {
    let rig = hasty();
    rig.tm.set_transaction_timeout(Duration::MAX).unwrap();
    let patient = rig.begin(&[]);
    rig.tm.suspend().unwrap();
    rig.tm.set_transaction_timeout(Duration::ZERO).unwrap();
    let hasty = rig.begin(&[]);
    wait_until("the default has run out", || hasty.status() == Status::RolledBack);
    patient.commit().unwrap();
}

#[test]
fn a_shorter_timeout_fires_before_longer_ones_that_began_earlier() {
    let rig = Rig::new();
    rig.tm.set_transaction_timeout(10 * PATIENCE).unwrap();
    let patient = rig.begin(&[]);
    rig.tm.suspend().unwrap();
    rig.tm.set_transaction_timeout(Duration::from_millis(1)).unwrap();
    rig.tm.begin().unwrap();
    let suspended = rig.tm.suspend().unwrap().unwrap();
    wait_until("it has timed out", || suspended.status() == Status::RolledBack);
    // It comes back, so that work meant for it fails instead of running outside it.
    rig.tm.resume(Arc::clone(&suspended)).unwrap();
    assert_timed_out(&rig.tm.commit().unwrap_err());
    assert_eq!(patient.status(), Status::Active);
}

#[test]
fn a_long_scope_does_not_keep_the_transactions_that_timed_out_in_it() {
    let tm = Rig::new().tm;
    let work = || {
        tm.set_transaction_timeout(Duration::from_millis(1))?;
        tm.begin()?;
        let first = Arc::downgrade(&tm.transaction().unwrap());
        wait_until("it has timed out", || tm.status() == Status::RolledBack);
        tm.rollback()?;
        wait_until("it is freed", || {
            drop(tm.guard().unwrap());
            first.strong_count() == 0
        });
        Ok::<_, Error>(())
    };
    tm.scope(jta_tm::Attribute::NotSupported).run(work).unwrap();
}
