use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jta_log::{Incarnation, Log, LogId, Serial};
use jta_tck::script::{Answer, BranchState, Latch, Method, ScriptedSource};
use jta_tm::{ErrorKind, Manager, TransactionManager};
use jta_xa::{ResourceInfo, XaCode, Xid};

use crate::rig::{Mishap, Rig, wait_until};

/// A branch of this opening that no transaction will ever decide.
pub(crate) fn orphan(rig: &Rig, counter: u64) -> Xid {
    Serial { log: rig.log.id(), incarnation: rig.log.incarnation(), counter: u64::MAX - counter }
        .xid(0)
}

/// Commits over `a` and `b`, and leaves `a` prepared with the decision in the log.
pub(crate) fn owing(rig: &Rig) -> (ScriptedSource, ScriptedSource) {
    let (a, b) = rig.pair();
    a.once(Method::Commit, XaCode::RM_FAIL);
    assert_eq!(rig.commit(&[&a, &b]).unwrap().pending(), ["a"]);
    (a, b)
}

#[test]
fn a_scan_leaves_a_transaction_between_prepare_and_decision_alone() {
    let rig = Rig::new();
    let (a, b) = rig.pair();
    let latch = Latch::new();
    b.once(Method::Prepare, Answer::normal().held_by(&latch));
    std::thread::scope(|threads| {
        let committer = threads.spawn(|| rig.commit(&[&a, &b]));
        assert!(a.wait_until(|a| a.in_doubt().len() == 1));
        assert!(rig.recover_once().is_clean());
        assert_eq!(a.states(), [BranchState::Prepared]);
        latch.open();
        committer.join().unwrap().unwrap();
    });
    assert_eq!([a.states(), b.states()], [[BranchState::Committed]; 2]);
}

#[test]
fn a_prepare_that_lands_after_its_rollback_is_rolled_back_by_a_later_scan() {
    let rig = Rig::automatic();
    let (a, b) = rig.pair();
    a.once(Method::Prepare, Answer::vanish(XaCode::RM_FAIL));
    assert_eq!(rig.commit(&[&a, &b]).unwrap_err().kind(), ErrorKind::Rollback);
    rig.recover_fully();
    let xid = a.branches()[0].0.clone();
    a.plant_prepared(&xid);
    assert!(a.wait_until(|a| a.state(&xid) == Some(BranchState::RolledBack)));
}

#[test]
fn a_failure_is_retried_at_once_and_not_at_the_next_interval() {
    let rig = Rig::with(Manager::builder().recovery_interval(Duration::MAX));
    let (a, b) = rig.pair();
    a.times(3, Method::Commit, XaCode::RM_FAIL);
    rig.commit(&[&a, &b]).unwrap();
    wait_until("the decision is retired", || rig.log.records().is_empty());
    assert_eq!(a.states(), [BranchState::Committed]);
}

#[test]
fn nothing_is_rolled_back_while_the_log_cannot_be_read() {
    let rig = Rig::new();
    let (a, b) = rig.pair();
    rig.log.script(&[Some(Mishap::ReplyLost)]);
    rig.commit(&[&a, &b]).unwrap_err();
    a.plant_prepared(&orphan(&rig, 0));
    rig.log.unreadable.store(true, Ordering::SeqCst);
    let recovery = rig.recover_once();
    assert!(recovery.log_error.unwrap().to_string().contains("the disk is on fire"));
    assert_eq!(a.states(), [BranchState::Prepared; 2]);
    rig.log.unreadable.store(false, Ordering::SeqCst);
    rig.recover_fully();
    assert_eq!(a.states(), [BranchState::Committed, BranchState::RolledBack]);
}

#[test]
fn a_decision_whose_branches_have_all_committed_is_retired_after_a_crash() {
    let rig = Rig::new();
    let (a, b) = rig.pair();
    b.once(Method::Commit, Answer::lost_reply());
    rig.commit(&[&a, &b]).unwrap();
    let rig = rig.restart(&[&a, &b]);
    assert_eq!(rig.tm.unfinished().len(), 1);
    assert!(rig.recover_once().is_clean());
    assert_eq!((rig.log.records(), b.count(Method::Commit)), (vec![], 1));
}

#[test]
fn only_branches_of_a_recorded_opening_of_this_log_are_rolled_back() {
    let rig = Rig::new();
    let a = rig.resource("a");
    let (ours, _) = Serial::from_xid(&orphan(&rig, 0)).unwrap();
    let other_log = Serial { log: LogId::from_bytes([7; 16]), ..ours }.xid(0);
    let other_opening = Serial { incarnation: Incarnation::from_number(7), ..ours }.xid(0);
    let other_format = Xid::new(1, ours.transaction_id().as_bytes(), &[0; 4]).unwrap();
    for xid in [&ours.xid(0), &other_log, &other_opening, &other_format] {
        a.plant_prepared(xid);
    }
    let recovery = rig.restart(&[&a]).recover_once();
    assert_eq!(a.trace(), ["rollback"]);
    assert_eq!(a.state(&ours.xid(0)), Some(BranchState::RolledBack));
    let strangers: Vec<_> = recovery.strangers.iter().map(|s| (&*s.resource, &s.xid)).collect();
    assert_eq!(strangers, [("a", &other_log), ("a", &other_opening)]);
    assert!(recovery.problems[0].to_string().contains("an opening that the log does not know"));
}

#[test]
fn an_absence_proves_nothing_on_a_replica_or_under_another_identity() {
    let elsewhere = [
        (ResourceInfo::new("scripted:a").with_replica(true), "replica"),
        (ResourceInfo::new("another server"), "another server"),
    ];
    for (info, hint) in elsewhere {
        let rig = Rig::new();
        let (a, b) = owing(&rig);
        let impostor = ScriptedSource::new("a").with_info(|_| info);
        let misled = rig.restart(&[&impostor, &b]);
        let recovery = misled.recover_once();
        assert!(recovery.problems[0].to_string().contains(hint), "{recovery:?}");
        assert_eq!(misled.log.records().len(), 1);
        misled.restart(&[&a, &b]).recover_fully();
        assert_eq!(a.states(), [BranchState::Committed]);
    }
}

#[test]
fn a_drain_does_not_give_up_the_log_on_the_word_of_a_replica() {
    let rig = Rig::new();
    rig.resource("a").plant_prepared(&orphan(&rig, 1));
    let replica = ScriptedSource::new("a").with_info(|info| info.with_replica(true));
    let report = rig.restart(&[&replica]).tm.drain(Duration::ZERO);
    assert!(!report.is_drained());
    assert!(report.problems[0].to_string().contains("replica"), "{report:?}");
}

#[test]
fn a_listed_branch_is_finished_wherever_it_is_found() {
    let rig = Rig::new();
    let (a, b) = owing(&rig);
    a.set_info(ResourceInfo::new("moved"));
    let rig = rig.restart(&[&b]);
    assert!(rig.recover_once().problems[0].to_string().contains("not registered"));
    rig.tm.register("renamed", Arc::new(a.clone())).unwrap();
    rig.recover_fully();
    assert_eq!(a.states(), [BranchState::Committed]);
}

#[test]
fn a_hung_resource_delays_no_other_and_holds_only_a_few_threads() {
    let deadline = Duration::from_millis(20);
    let rig = Rig::with(Manager::builder().recovery_interval(deadline).call_deadline(deadline));
    let (hung, well) = (rig.journal.source("hung"), rig.journal.source("well"));
    let latch = Latch::new();
    hung.always(Method::Recover, Answer::normal().held_by(&latch));
    for (counter, source) in [&hung, &well].into_iter().enumerate() {
        source.plant_prepared(&orphan(&rig, counter as u64));
        rig.tm.register_lazy(source.name(), Arc::new(source.clone())).unwrap();
    }
    assert!(well.wait_until(|well| well.in_doubt().is_empty()));
    wait_until("recovery holds back", || {
        rig.recover_once()
            .problems
            .iter()
            .any(|p| p.to_string().contains("have still not returned"))
    });
    assert!(hung.count(Method::Recover) <= 4);
    latch.open();
    assert!(hung.wait_until(|hung| hung.in_doubt().is_empty()));
}

#[test]
fn a_branch_that_always_fails_does_not_starve_the_others() {
    let rig = Rig::new();
    let a = rig.resource("a");
    (0..10).for_each(|counter| a.plant_prepared(&orphan(&rig, counter)));
    a.times(3, Method::Rollback, XaCode::RM_FAIL);
    assert!(!rig.recover_once().is_clean());
    let failed: Vec<_> = a.calls().into_iter().filter_map(|call| call.xid).collect();
    rig.recover_fully();
    let next = a.calls().into_iter().filter_map(|call| call.xid).nth(3).unwrap();
    assert!(failed.len() == 3 && !failed.contains(&next));
}

#[test]
fn a_resource_that_stays_down_under_load_adds_nothing_to_log_or_memory() {
    let rig = Rig::new();
    let (a, b) = owing(&rig);
    a.always(Method::Start, XaCode::RM_ERR).always(Method::Recover, XaCode::RM_FAIL);
    for _ in 0..200 {
        let transaction = rig.begin(&[&b]);
        crate::rig::enlist(&*transaction, &a).unwrap_err();
        transaction.commit().unwrap_err();
    }
    assert!(!rig.recover_once().is_clean());
    let stats = rig.tm.stats();
    assert_eq!((rig.log.records().len(), stats.in_doubt, stats.open), (1, 1, 0));
    assert_eq!(stats.failing_resources, 1);
}
