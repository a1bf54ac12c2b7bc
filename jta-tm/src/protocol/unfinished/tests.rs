use std::time::SystemTime;

use StoredState::{Damaged, Finished, Forgetting, Pending};
use jta_log::{Incarnation, LogId, Serial};

use super::super::branch::Reply;
use super::*;

const ROLLED_BACK: StoredState = Damaged(Heuristic::RolledBack);

/// A record whose second branch commits after its first.
fn record(decision: Decision, states: [StoredState; 2]) -> Record {
    let (log, incarnation) = (LogId::from_bytes([1; 16]), Incarnation::from_number(2));
    let mut branches = vec![BranchRecord::new(0, "a", "a"), BranchRecord::new(1, "queue", "queue")];
    (branches[0].state, branches[1].state) = states.into();
    branches[1].commit_order = CommitOrder::LATE;
    Record::new(Serial { log, incarnation, counter: 3 }, decision, SystemTime::UNIX_EPOCH, branches)
}

#[test]
#[rustfmt::skip]
fn what_recovery_does_about_the_second_branch() {
    use Decision::{Commit, InDoubt, Rollback};
    // The decision, the states, whether a scan lists it, whether an absence is proof, the action.
    let rows = [
        (Commit,   [Finished, Pending],     true,  true,  "Calling(Commit)"),
        (Commit,   [Finished, Pending],     true,  false, "Calling(Commit)"),
        (Commit,   [Finished, Pending],     false, true,  "Finished"),
        (Commit,   [Finished, Pending],     false, false, "NoProof"),
        (Commit,   [Pending,  Pending],     true,  true,  "Later"),
        (Commit,   [Finished, Finished],    true,  true,  "Calling(Commit)"),
        (Commit,   [Finished, Finished],    false, true,  "Never"),
        (Commit,   [Finished, ROLLED_BACK], true,  true,  "Never"),
        (Commit,   [Finished, Forgetting],  true,  true,  "Calling(Forget)"),
        (Commit,   [Finished, Forgetting],  false, true,  "Finished"),
        (Rollback, [Pending,  Pending],     true,  true,  "Calling(Rollback)"),
        (Rollback, [Pending,  Pending],     false, true,  "Calling(Rollback)"),
        (InDoubt,  [Pending,  Pending],     true,  true,  "Never"),
    ];
    for row @ (decision, states, listed, proof, expected) in rows {
        let action = match Unfinished::from_record(record(decision, states)).retry(1, listed, proof) {
            Retry::Now(branch) => format!("{:?}", branch.state()),
            other => format!("{other:?}"),
        };
        assert_eq!(action, expected, "{row:?}");
    }
}

#[test]
fn a_branch_that_one_pass_has_taken_is_kept_from_the_others() {
    let mut transaction = Unfinished::from_record(record(Decision::Commit, [Pending, Finished]));
    let Retry::Now(mut branch) = transaction.retry(0, true, true) else { panic!("not retried") };
    assert!(matches!(transaction.retry(0, true, true), Retry::Later));
    branch.on_answer(Ok(Reply::Done));
    transaction.put_back(0, branch);
    assert!(transaction.is_finished());
}

#[test]
fn a_survivors_heuristic_outcome_outlasts_a_pass_that_was_under_way() {
    let mut transaction = Unfinished::from_record(record(Decision::Commit, [Pending, Finished]));
    let Retry::Now(branch) = transaction.retry(0, false, true) else { panic!("not retried") };
    let survivors = record(Decision::Commit, [ROLLED_BACK, Finished]);
    assert!(transaction.merge(survivors.clone()));
    transaction.put_back(0, branch);
    assert_eq!(transaction.to_record(), survivors);
    assert!(!transaction.merge(survivors));
}

#[test]
fn a_decision_that_an_operator_made_on_a_survivor_replaces_ours() {
    let mut transaction = Unfinished::from_record(record(Decision::Commit, [Pending, Pending]));
    let survivors = record(Decision::Rollback, [Pending, Pending]);
    assert!(transaction.merge(survivors.clone()));
    assert_eq!(transaction.to_record(), survivors);
}

#[test]
fn reversing_a_decision_gives_each_finished_branch_a_heuristic_outcome() {
    let mut transaction = Unfinished::from_record(record(Decision::Commit, [Finished, Pending]));
    transaction.overrule(Decision::Rollback);
    let expected = record(Decision::Rollback, [Damaged(Heuristic::Committed), Pending]);
    assert_eq!(transaction.to_record(), expected);
}
