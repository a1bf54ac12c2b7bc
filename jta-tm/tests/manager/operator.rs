use jta_log::{BranchState as Logged, Heuristic, Log};
use jta_tck::script::{Answer, BranchState, Latch, Method};
use jta_tm::{ErrorKind, Plan, Resolution, TransactionId, list_branches, resolve_branches};
use jta_xa::{CommitOrder, XaCode, Xid};

use crate::recovery::{orphan, owing};
use crate::rig::{Mishap, Rig};

#[test]
fn going_against_a_logged_decision_needs_force_and_the_split_is_recorded() {
    let rig = Rig::new();
    let (a, _) = owing(&rig);
    let id = a.in_doubt()[0].transaction_id().unwrap();
    for resolution in [Resolution::Rollback, Resolution::Forget] {
        let error = rig.tm.resolve(&id, resolution, false).unwrap_err();
        assert!(error.to_string().contains("needs force"), "{error}");
    }
    assert_eq!(a.states(), [BranchState::Prepared]);
    let left = rig.tm.resolve(&id, Resolution::Rollback, true).unwrap().unwrap();
    assert_eq!(a.states(), [BranchState::RolledBack]);
    assert_eq!(left.branches[1].state, Logged::Damaged(Heuristic::Committed));
    assert_eq!(rig.tm.resolve(&id, Resolution::Forget, false).unwrap(), None);
    rig.recover_fully();
}

#[test]
fn committing_what_has_no_decision_needs_force_and_touches_nothing_else() {
    let rig = Rig::new();
    let (a, b) = rig.pair();
    rig.log.script(&[Some(Mishap::Lost)]);
    let id = rig.commit(&[&a, &b]).unwrap_err().transaction().unwrap();
    a.plant_prepared(&orphan(&rig, 0));
    let rig = rig.restart(&[&a, &b]);
    assert_eq!(
        rig.tm.resolve(&id, Resolution::Commit, false).unwrap_err().kind(),
        ErrorKind::IllegalState
    );
    assert_eq!(rig.tm.resolve(&id, Resolution::Commit, true).unwrap(), None);
    assert_eq!(a.states(), [BranchState::Committed, BranchState::Prepared]);
    assert_eq!(b.states(), [BranchState::Committed]);
}

#[test]
fn a_forced_commit_is_refused_while_a_resource_cannot_be_searched() {
    let rig = Rig::new();
    let (a, b) = rig.pair();
    a.plant_prepared(&orphan(&rig, 0));
    b.set_reachable(false);
    let error =
        rig.tm.resolve(&orphan(&rig, 0).transaction_id().unwrap(), Resolution::Commit, true);
    assert_eq!(
        (error.unwrap_err().kind(), a.states()),
        (ErrorKind::System, vec![BranchState::Prepared])
    );
}

#[test]
fn the_decision_for_a_resource_that_is_gone_for_good_can_be_dropped_by_force() {
    let rig = Rig::new();
    let (a, b) = owing(&rig);
    let rig = rig.restart(&[&b]);
    let id = a.in_doubt()[0].transaction_id().unwrap();
    assert_eq!(rig.tm.resolve(&id, Resolution::Forget, true).unwrap(), None);
    rig.recover_fully();
}

#[test]
fn one_forced_forget_drops_a_heuristic_outcome_and_the_branches_that_are_gone() {
    let rig = Rig::new();
    let (a, b) = rig.pair();
    a.once(Method::Commit, XaCode::RM_FAIL);
    b.once(Method::Commit, XaCode::HEUR_RB);
    let id = rig.commit(&[&a, &b]).unwrap_err().transaction().unwrap();
    let rig = rig.restart(&[]);
    assert_eq!(rig.tm.resolve(&id, Resolution::Forget, true).unwrap(), None);
    rig.recover_fully();
}

#[test]
fn a_forced_forget_first_commits_every_branch_that_it_can_reach() {
    let rig = Rig::new();
    let (gone, slow) = rig.pair();
    let late =
        rig.add(rig.journal.source("q").with_info(|i| i.with_commit_order(CommitOrder::LATE)));
    gone.once(Method::Commit, XaCode::RM_FAIL);
    slow.once(Method::Commit, XaCode::RM_FAIL);
    assert_eq!(rig.commit(&[&gone, &slow, &late]).unwrap().pending(), ["a", "b", "q"]);
    let rig = rig.restart(&[&slow, &late]);
    let id = gone.in_doubt()[0].transaction_id().unwrap();
    assert_eq!(rig.tm.resolve(&id, Resolution::Forget, true).unwrap(), None);
    assert_eq!([slow.states(), late.states()], [[BranchState::Committed]; 2]);
    rig.recover_fully();
}

#[test]
fn a_forced_forget_keeps_a_heuristic_outcome_that_the_operator_has_not_seen() {
    let rig = Rig::new();
    let (a, _) = owing(&rig);
    let id = a.in_doubt()[0].transaction_id().unwrap();
    a.once(Method::Commit, XaCode::HEUR_RB);
    let left = rig.tm.resolve(&id, Resolution::Forget, true).unwrap().unwrap();
    assert_eq!(left.branches[0].state, Logged::Damaged(Heuristic::RolledBack));
}

#[test]
fn a_resolution_waits_for_a_branch_that_recovery_is_finishing() {
    let rig = Rig::new();
    let ((a, _), latch) = (owing(&rig), Latch::new());
    let id = a.in_doubt()[0].transaction_id().unwrap();
    a.once(Method::Commit, Answer::normal().held_by(&latch));
    std::thread::scope(|threads| {
        threads.spawn(|| rig.recover_once());
        assert!(a.wait_until(|a| a.count(Method::Commit) == 2));
        let scans = a.count(Method::Recover);
        let resolution = threads.spawn(|| rig.tm.resolve(&id, Resolution::Commit, false));
        assert!(a.wait_until(|a| a.count(Method::Recover) > scans));
        // Time for a resolution that does not wait to answer too early.
        std::thread::sleep(std::time::Duration::from_millis(20));
        latch.open();
        assert_eq!(resolution.join().unwrap().unwrap(), None);
    });
}

#[test]
fn running_and_unknown_transactions_cannot_be_resolved() {
    let rig = Rig::new();
    let kind = |id| rig.tm.resolve(&id, Resolution::Rollback, true).unwrap_err().kind();
    assert_eq!(kind(rig.begin(&[]).id()), ErrorKind::IllegalState);
    assert_eq!(kind(TransactionId::new(b"foreign").unwrap()), ErrorKind::InvalidTransaction);
    assert_eq!(kind(orphan(&rig, 0).transaction_id().unwrap()), ErrorKind::InvalidTransaction);
}

#[test]
fn a_listing_says_what_recovery_would_do_and_a_lost_log_can_be_worked_around() {
    let rig = Rig::new();
    let (a, _) = owing(&rig);
    let (abandoned, lost) = (orphan(&rig, 0), orphan(&Rig::new(), 0));
    for xid in [&abandoned, &lost, &Xid::new(1, b"theirs", b"").unwrap()] {
        a.plant_prepared(xid);
    }
    let listed = list_branches(&a, Some(&rig.log.claim().unwrap())).unwrap();
    let plans =
        a.branches().into_iter().map(|(xid, _)| listed.iter().find(|b| b.xid == xid).unwrap().plan);
    assert!(plans.eq([Plan::Commit, Plan::Rollback, Plan::OtherLog, Plan::Foreign]));
    let finished =
        resolve_branches(&a, &lost.transaction_id().unwrap(), Resolution::Commit).unwrap();
    assert_eq!((a.state(&lost), a.in_doubt().len()), (Some(BranchState::Committed), 3));
    assert_eq!(finished, [lost]);
}
