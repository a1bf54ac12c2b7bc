use BranchState::{
    Calling, Failed, Finished, Forgetting, Pending, Prepared, ReadOnly, Refused, Unanswered,
    Vanished,
};
use jta_log::Heuristic::{Committed, Mixed, RolledBack, Unknown};

use super::*;

const fn heuristic(heuristic: Heuristic) -> BranchState {
    BranchState::Heuristic(heuristic)
}

fn calling(call: Call, decision: Decision) -> Branch {
    Branch { state: Calling(call), decision, ..Branch::new(CommitOrder::NORMAL, true) }
}

/// Each row is an answer to the call that `branch` waits for, and the state that it leads to.
#[track_caller]
fn check(branch: &Branch, rows: &[(Result<Reply, XaCode>, BranchState)]) {
    for (answer, expected) in rows {
        let mut answered = branch.clone();
        answered.on_answer(answer.map_err(XaError::from));
        assert_eq!(answered.state, *expected, "{:?} answered {answer:?}", branch.state);
    }
}

#[test]
fn answers_to_prepare() {
    let rows = [
        (Ok(Reply::Done), Prepared),
        (Ok(Reply::ReadOnly), ReadOnly),
        (Err(XaCode::RB_INTEGRITY), Refused),
        (Err(XaCode::NOTA), Refused),
        (Err(XaCode::RM_ERR), Failed),
        (Err(XaCode::RM_FAIL), Failed),
        (Err(XaCode::HEUR_COM), Failed),
    ];
    check(&calling(Call::Prepare, Decision::InDoubt), &rows);
}

#[test]
fn answers_to_a_commit_in_phase_two() {
    let rows = [
        (Ok(Reply::Done), Finished),
        (Err(XaCode::RETRY), Pending),
        (Err(XaCode::RM_FAIL), Pending),
        (Err(XaCode::NOTA), Calling(Call::Scan)),
        (Err(XaCode::RM_ERR), Calling(Call::Scan)),
        (Err(XaCode::PROTO), Calling(Call::Scan)),
        (Err(XaCode::INVAL), Calling(Call::Scan)),
        (Err(XaCode::HEUR_COM), Calling(Call::Forget)),
        (Err(XaCode::HEUR_RB), heuristic(RolledBack)),
        (Err(XaCode::RB_ROLLBACK), heuristic(RolledBack)),
        (Err(XaCode::HEUR_MIX), heuristic(Mixed)),
        (Err(XaCode::HEUR_HAZ), heuristic(Unknown)),
    ];
    check(&calling(Call::Commit, Decision::Commit), &rows);
}

#[test]
fn answers_to_a_commit_in_one_phase() {
    let rows = [
        (Ok(Reply::Done), Finished),
        (Err(XaCode::RB_ROLLBACK), Refused),
        (Err(XaCode::RM_ERR), Refused),
        (Err(XaCode::NOTA), Refused),
        (Err(XaCode::PROTO), Failed),
        (Err(XaCode::INVAL), Failed),
        (Err(XaCode::RM_FAIL), Unanswered),
        (Err(XaCode::HEUR_COM), Calling(Call::Forget)),
        (Err(XaCode::HEUR_RB), heuristic(RolledBack)),
        (Err(XaCode::HEUR_MIX), heuristic(Mixed)),
        (Err(XaCode::HEUR_HAZ), heuristic(Unknown)),
    ];
    check(&calling(Call::CommitOnePhase, Decision::Commit), &rows);
}

#[test]
fn answers_to_a_commit_with_a_marker() {
    let rows = [
        (Ok(Reply::Done), Finished),
        (Err(XaCode::RB_ROLLBACK), Refused),
        (Err(XaCode::PROTO), Failed),
        (Err(XaCode::RM_FAIL), Unanswered),
        (Err(XaCode::HEUR_COM), Unanswered),
        (Err(XaCode::HEUR_RB), Unanswered),
    ];
    check(&calling(Call::CommitWithMarker, Decision::Commit), &rows);
}

#[test]
fn answers_to_rollback() {
    let rows = [
        (Ok(Reply::Done), Finished),
        (Err(XaCode::RB_TIMEOUT), Finished),
        (Err(XaCode::NOTA), Finished),
        (Err(XaCode::RM_ERR), Pending),
        (Err(XaCode::RM_FAIL), Pending),
        (Err(XaCode::HEUR_RB), Calling(Call::Forget)),
        (Err(XaCode::HEUR_COM), heuristic(Committed)),
        (Err(XaCode::HEUR_MIX), heuristic(Mixed)),
        (Err(XaCode::HEUR_HAZ), heuristic(Unknown)),
    ];
    let unprepared = calling(Call::Rollback, Decision::Rollback);
    check(&unprepared, &rows);
    let prepared = Branch { maybe_prepared: true, ..unprepared };
    check(&prepared, &[(Err(XaCode::NOTA), Calling(Call::Scan))]);
}

#[test]
fn answers_to_a_scan() {
    let first_try = calling(Call::Scan, Decision::Commit);
    let rows = [
        (Ok(Reply::Listed), Pending),
        (Err(XaCode::RM_FAIL), Pending),
        (Ok(Reply::Absent), Vanished),
    ];
    check(&first_try, &rows);
    check(&Branch { maybe_committed: true, ..first_try }, &[(Ok(Reply::Absent), Finished)]);
    check(&calling(Call::Scan, Decision::Rollback), &[(Ok(Reply::Absent), Finished)]);
}

#[test]
fn answers_to_forget() {
    let rows = [
        (Ok(Reply::Done), Finished),
        (Err(XaCode::NOTA), Finished),
        (Err(XaCode::RM_FAIL), Forgetting),
    ];
    check(&calling(Call::Forget, Decision::Commit), &rows);
}

#[test]
fn the_branches_add_up_to_one_heuristic_outcome() {
    let rows = [
        (Decision::Commit, [Finished, Pending], None),
        (Decision::Commit, [Finished, heuristic(RolledBack)], Some(Mixed)),
        (Decision::Commit, [ReadOnly, heuristic(RolledBack)], Some(RolledBack)),
        (Decision::Commit, [Finished, Vanished], Some(Unknown)),
        (Decision::Commit, [heuristic(Unknown), heuristic(Mixed)], Some(Mixed)),
        (Decision::Rollback, [heuristic(Committed), heuristic(Committed)], Some(Committed)),
        (Decision::Rollback, [Refused, heuristic(Committed)], Some(Mixed)),
    ];
    for (decision, states, expected) in rows {
        let branches = states.map(|state| Branch { state, ..calling(Call::Scan, decision) });
        assert_eq!(combined_heuristic(&branches), expected, "{decision:?} with {states:?}");
    }
}
