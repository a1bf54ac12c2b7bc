//! The two phases, and what the caller hears of them.

use jta_api::Status;
use jta_xa::XaCode;

use crate::manager::context::{Context, one_of};
use crate::script::BranchState::{Committed, ReadOnly, RolledBack};
use crate::script::{Answer, Method};
use crate::verdict::{Check, ensure, equal};

pub(super) fn lone_resource_commits_in_one_phase_or_two(s: &Context) -> Check {
    let (_, [a]) = s.enlisted(["a"])?;
    s.commit(&[&a])?;
    let trace = a.source.trace().join(" ");
    let allowed = ["start end(SUCCESS) commit(ONE_PHASE)", "start end(SUCCESS) prepare commit"];
    one_of("the list of calls to a", trace.as_str(), &allowed)
}

pub(super) fn every_branch_votes_before_any_commits(s: &Context) -> Check {
    let (_, [a, b, c]) = s.enlisted(["a", "b", "c"])?;
    s.commit(&[&a, &b, &c])?;
    for vote in ["a.prepare", "b.prepare", "c.prepare"] {
        ["a.commit", "b.commit", "c.commit"]
            .iter()
            .try_for_each(|commit| s.in_order(&[vote, commit]))?;
    }
    Ok(())
}

pub(super) fn rollback_reaches_every_branch(s: &Context) -> Check {
    let (_, [a, b]) = s.enlisted(["a", "b"])?;
    ok!(s, s.tm.rollback())?;
    s.end_as(RolledBack, &[&a, &b])?;
    s.in_order(&["a.end", "a.rollback"])?;
    s.in_order(&["b.end", "b.rollback"])
}

pub(super) fn failed_rollback_of_one_branch_spares_no_other(s: &Context) -> Check {
    let (_, [a, b, c]) = s.enlisted(["a", "b", "c"])?;
    b.source.once(Method::Rollback, XaCode::RM_FAIL);
    let _either = s.tm.rollback();
    s.has_none()?;
    s.end_as(RolledBack, &[&a, &c])
}

fn refusal_rolls_back(s: &Context, refusal: Answer) -> Check {
    let (_, [a, b, c]) = s.enlisted(["a", "b", "c"])?;
    b.source.once(Method::Prepare, refusal);
    s.commit_rolls_back(&[&a, &b, &c])
}

pub(super) fn no_vote_rolls_every_branch_back(s: &Context) -> Check {
    refusal_rolls_back(s, Answer::fail(XaCode::RB_INTEGRITY))
}

pub(super) fn error_in_prepare_rolls_every_branch_back(s: &Context) -> Check {
    refusal_rolls_back(s, Answer::fail(XaCode::RM_ERR))
}

pub(super) fn branch_that_is_unknown_at_prepare_rolls_every_branch_back(s: &Context) -> Check {
    refusal_rolls_back(s, Answer::vanish(XaCode::NOTA))
}

pub(super) fn lost_vote_rolls_every_branch_back(s: &Context) -> Check {
    refusal_rolls_back(s, Answer::lost_reply())
}

pub(super) fn read_only_branch_gets_no_second_phase(s: &Context) -> Check {
    let (_, [a, b, c]) = s.enlisted(["a", "b", "c"])?;
    b.source.once(Method::Prepare, Answer::read_only());
    s.commit(&[&a, &c])?;
    b.has_had(&["start", "end(SUCCESS)", "prepare"])
}

pub(super) fn transaction_of_read_only_branches_commits(s: &Context) -> Check {
    let (_, participants) = s.enlisted(["a", "b"])?;
    for participant in &participants {
        participant.source.once(Method::Prepare, Answer::read_only());
    }
    ok!(s, s.tm.commit())?;
    // The last branch may be committed in one phase instead of being asked.
    let ends = [vec![ReadOnly], vec![Committed]];
    participants.iter().try_for_each(|p| one_of("the list of branches", p.source.states(), &ends))
}

pub(super) fn lone_resource_that_rolls_back_is_reported(s: &Context) -> Check {
    let (_, [a]) = s.enlisted(["a"])?;
    a.source.once(Method::Prepare, XaCode::RB_OTHER).once(Method::Commit, XaCode::RB_OTHER);
    s.commit_rolls_back(&[&a])
}

/// Two resources that vote yes, and then answer `commit` in these ways.
fn commit_answered(s: &Context, answers: [Answer; 2]) -> Check<jta_api::Result<jta_api::Receipt>> {
    let (_, participants) = s.enlisted(["a", "b"])?;
    for (participant, answer) in participants.iter().zip(answers) {
        participant.source.once(Method::Commit, answer);
    }
    let commit = s.tm.commit();
    s.has_none().map(|()| commit)
}

pub(super) fn heuristic_rollback_of_one_branch_is_mixed(s: &Context) -> Check {
    let commit = commit_answered(s, [Answer::normal(), XaCode::HEUR_RB.into()])?;
    refused!(s, commit, HeuristicMixed)
}

pub(super) fn heuristic_rollback_of_every_branch_is_a_heuristic_rollback(s: &Context) -> Check {
    let commit = commit_answered(s, [XaCode::HEUR_RB.into(), XaCode::HEUR_RB.into()])?;
    refused!(s, commit, HeuristicRollback)
}

pub(super) fn mixed_branch_is_mixed(s: &Context) -> Check {
    let commit = commit_answered(s, [XaCode::HEUR_MIX.into(), Answer::normal()])?;
    refused!(s, commit, HeuristicMixed)
}

pub(super) fn hazard_is_neither_a_commit_nor_a_rollback(s: &Context) -> Check {
    let commit = commit_answered(s, [Answer::normal(), XaCode::HEUR_HAZ.into()])?;
    refused!(s, commit, HeuristicMixed | OutcomeUnknown | System)
}

pub(super) fn heuristic_commit_agrees_with_a_commit(s: &Context) -> Check {
    let commit = commit_answered(s, [XaCode::HEUR_COM.into(), Answer::normal()])?;
    ok!(s, commit).map(drop)
}

pub(super) fn decision_to_commit_stands_when_a_resource_fails(s: &Context) -> Check {
    let (_, [a, b, c]) = s.enlisted(["a", "b", "c"])?;
    b.source.once(Method::Commit, XaCode::RM_FAIL);
    let commit = s.tm.commit();
    let denied = commit.is_err_and(|error| error.is_retry_safe());
    ensure(!denied, "the caller is not told of a rollback", "it is")?;
    s.end_as(Committed, &[&a, &c])?;
    s.never("b.rollback")
}

pub(super) fn status_follows_the_two_phases(s: &Context) -> Check {
    let (tx, [a, b]) = s.enlisted(["a", "b"])?;
    let same = tx.clone();
    let voting = a.during(Method::Prepare, move || tx.status());
    let committing = a.during(Method::Commit, move || same.status());
    s.commit(&[&a, &b])?;
    equal("the status during prepare", voting.get()?, Status::Preparing)?;
    equal("the status during commit", committing.get()?, Status::Committing)
}

pub(super) fn status_shows_a_rollback_under_way(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    let status = a.during(Method::Rollback, move || tx.status());
    ok!(s, s.tm.rollback())?;
    s.end_as(RolledBack, &[&a])?;
    equal("the status during rollback", status.get()?, Status::RollingBack)
}

pub(super) fn mark_after_the_decision_is_refused(s: &Context) -> Check {
    let (tx, [a, b]) = s.enlisted(["a", "b"])?;
    let mark = a.during(Method::Commit, move || tx.set_rollback_only());
    s.commit(&[&a, &b])?;
    refused!(s, mark.get()?, IllegalState)
}
