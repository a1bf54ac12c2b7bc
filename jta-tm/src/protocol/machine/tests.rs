//! Each row is a script, the outcome, and what is left for recovery.
//!
//! A script lists the steps that the machine must ask for, with `;` between them. A step of calls
//! names each branch and its call. After `=` comes the answer, where it is not plain success.

use Outcome::{Committed, Prepared, ReadOnly, RolledBack, Undecided};
use Remainder::{AskLastResource, AskLog, AwaitSuperior, Nothing};
use jta_log::Heuristic::{Mixed, Unknown};
use jta_xa::{XaCode, XaResult};

use super::super::branch::Reply;
use super::*;

const RETIRE_RECORD: Remainder = Remainder::Retire { record: true, marker: false };
const RETIRE_MARKER: Remainder = Remainder::Retire { record: false, marker: true };
const KEEP: Remainder = Remainder::Keep { record: false, marker: false, unrecorded: false };
const KEEP_RECORD: Remainder = Remainder::Keep { record: true, marker: false, unrecorded: false };
const KEEP_MARKER: Remainder = Remainder::Keep { record: false, marker: true, unrecorded: false };

fn answer(text: &str) -> XaResult<Reply> {
    Err(match text {
        "" => return Ok(Reply::Done),
        "RDONLY" => return Ok(Reply::ReadOnly),
        "listed" => return Ok(Reply::Listed),
        "absent" => return Ok(Reply::Absent),
        "RB" => XaCode::RB_ROLLBACK,
        "NOTA" => XaCode::NOTA,
        "PROTO" => XaCode::PROTO,
        "RMFAIL" => XaCode::RM_FAIL,
        "HEURCOM" => XaCode::HEUR_COM,
        "HEURRB" => XaCode::HEUR_RB,
        other => panic!("{other:?} is no answer"),
    }
    .into())
}

fn written(text: &str) -> Written {
    match text {
        "" => Written::Yes,
        "no" => Written::No,
        "fenced" => Written::Fenced,
        "unknown" => Written::Unknown,
        other => panic!("{other:?} is no result of a write"),
    }
}

/// Plays one step of a script, and checks that the machine asked for exactly that.
fn play(machine: &mut Machine, names: &[&str], step: Step, line: &str, script: &str) -> Step {
    let parts = line.split(',').map(|part| part.split_once('=').unwrap_or((part, "")));
    let (expected, answers): (Vec<_>, Vec<_>) = parts.map(|(a, b)| (a.trim(), b.trim())).unzip();
    let (mut asked, mut given) = (Vec::new(), answers.iter());
    let next = match step {
        Step::Call => {
            for (branch, name) in machine.branches_mut().iter_mut().zip(names) {
                let Some(call) = branch.call() else { continue };
                asked.push(format!("{name}.{call:?}"));
                branch.on_answer(answer(given.next().unwrap_or(&"")));
            }
            machine.on_replies()
        }
        Step::Confirm => {
            asked.push("confirm".to_owned());
            machine.on_confirmation(answers[0] != "no")
        }
        Step::Write(write) => {
            asked.push(format!("write {write:?}"));
            machine.on_write(write, written(answers[0]))
        }
        Step::Done(Prepared) => {
            asked.push("superior".to_owned());
            machine.on_superior_decision(match answers[0] {
                "commit" => Decision::Commit,
                "rollback" => Decision::Rollback,
                _ => Decision::InDoubt,
            })
        }
        Step::Done(outcome) => panic!("{outcome:?} came before {line:?} in {script:?}"),
    };
    assert_eq!(asked, expected, "in {script:?}");
    next
}

/// A branch named `last` is a last resource, `queue` commits late, and `lone` is unrecoverable.
fn check(intent: Intent, names: &[&str], rows: &[(&str, Outcome, Remainder)]) {
    for &(script, outcome, remainder) in rows {
        let mut machine = Machine::new(intent);
        for &name in names {
            let order = if name == "queue" { CommitOrder::LATE } else { CommitOrder::NORMAL };
            machine.add(order, name == "last", name != "lone");
        }
        let mut step = machine.start();
        for line in script.split(';') {
            step = play(&mut machine, names, step, line, script);
        }
        assert_eq!(step, Step::Done(outcome), "after {script:?}");
        assert_eq!(machine.remainder(outcome), remainder, "after {script:?}");
    }
}

#[test]
#[rustfmt::skip]
fn no_branch_and_one_branch() {
    check(Intent::Commit, &[], &[
        ("confirm", Committed, Nothing),
        ("confirm=no", RolledBack, Nothing),
    ]);
    check(Intent::Commit, &["a"], &[
        ("confirm; a.CommitOnePhase", Committed, Nothing),
        ("confirm=no; a.Rollback", RolledBack, Nothing),
        ("confirm; a.CommitOnePhase=RB", RolledBack, Nothing),
        ("confirm; a.CommitOnePhase=PROTO; a.Rollback", RolledBack, Nothing),
        ("confirm; a.CommitOnePhase=RMFAIL", Undecided, Nothing),
        ("confirm; a.CommitOnePhase=HEURCOM; a.Forget", Committed, Nothing),
        ("confirm; a.CommitOnePhase=HEURRB; write Heuristic",
            Outcome::Heuristic(Heuristic::RolledBack), KEEP_RECORD),
    ]);
}

#[test]
#[rustfmt::skip]
fn phase_one() {
    check(Intent::Commit, &["a", "b"], &[
        ("a.Prepare, b.Prepare; confirm; write Decision; a.Commit, b.Commit", Committed, RETIRE_RECORD),
        ("a.Prepare=RDONLY, b.Prepare=RDONLY; confirm", Committed, Nothing),
        ("a.Prepare, b.Prepare=RB; a.Rollback", RolledBack, Nothing),
        ("a.Prepare=RDONLY, b.Prepare=RMFAIL; b.Rollback", RolledBack, Nothing),
        ("a.Prepare, b.Prepare=RMFAIL; a.Rollback, b.Rollback=RMFAIL", RolledBack, KEEP),
        ("a.Prepare, b.Prepare; confirm=no; a.Rollback, b.Rollback", RolledBack, Nothing),
    ]);
}

/// Checks rows whose scripts go on after `start`.
fn check_after(start: &str, intent: Intent, names: &[&str], rows: &[(&str, Outcome, Remainder)]) {
    for &(rest, outcome, remainder) in rows {
        check(intent, names, &[(&format!("{start}; {rest}"), outcome, remainder)]);
    }
}

#[test]
#[rustfmt::skip]
fn forcing_the_decision() {
    check_after("a.Prepare, b.Prepare; confirm", Intent::Commit, &["a", "b"], &[
        ("write Decision=no; a.Rollback, b.Rollback", RolledBack, Nothing),
        ("write Decision=fenced; a.Rollback, b.Rollback", RolledBack, Nothing),
        ("write Decision=unknown", Undecided, AskLog),
    ]);
}

#[test]
#[rustfmt::skip]
fn phase_two() {
    check_after("a.Prepare, b.Prepare; confirm; write Decision", Intent::Commit, &["a", "b"], &[
        ("a.Commit, b.Commit=RMFAIL", Committed, KEEP_RECORD),
        ("a.Commit, b.Commit=HEURCOM; b.Forget", Committed, RETIRE_RECORD),
        ("a.Commit, b.Commit=NOTA; b.Scan=listed", Committed, KEEP_RECORD),
        ("a.Commit, b.Commit=NOTA; b.Scan=absent; write Heuristic",
            Outcome::Heuristic(Unknown), KEEP_RECORD),
        ("a.Commit, b.Commit=NOTA; b.Scan=absent; write Heuristic=fenced",
            Committed, Remainder::Retire { record: false, marker: false }),
        ("a.Commit, b.Commit=HEURRB; write Heuristic", Outcome::Heuristic(Mixed), KEEP_RECORD),
        ("a.Commit, b.Commit=HEURRB; write Heuristic=no",
            Outcome::Heuristic(Mixed), Remainder::Keep { record: true, marker: false, unrecorded: true }),
    ]);
}

#[test]
#[rustfmt::skip]
fn one_prepared_branch_is_logged_only_if_its_commit_fails() {
    check_after("a.Prepare, b.Prepare=RDONLY; confirm", Intent::Commit, &["a", "b"], &[
        ("a.Commit", Committed, Nothing),
        ("a.Commit=RMFAIL; write LateDecision", Committed, KEEP_RECORD),
        ("a.Commit=RMFAIL; write LateDecision=no", Undecided, Nothing),
        ("a.Commit=RMFAIL; write LateDecision=unknown", Undecided, AskLog),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_later_commit_order_waits_for_the_earlier() {
    let start = "queue.Prepare, a.Prepare; confirm; write Decision";
    check_after(start, Intent::Commit, &["queue", "a"], &[
        ("a.Commit; queue.Commit", Committed, RETIRE_RECORD),
        ("a.Commit=RMFAIL", Committed, KEEP_RECORD),
    ]);
}

#[test]
#[rustfmt::skip]
fn an_unrecoverable_branch_is_never_left_to_recovery() {
    check_after("a.Prepare, lone.Prepare", Intent::Commit, &["a", "lone"], &[
        ("confirm; write Decision; a.Commit, lone.Commit=RMFAIL; write Heuristic",
            Outcome::Heuristic(Unknown), KEEP_RECORD),
        ("confirm=no; a.Rollback, lone.Rollback=RMFAIL", RolledBack, Nothing),
    ]);
}

#[test]
#[rustfmt::skip]
fn the_commit_of_a_last_resource_is_the_decision() {
    check(Intent::Commit, &["a", "last"], &[
        ("a.Prepare=RDONLY; confirm; last.CommitOnePhase", Committed, Nothing),
        ("a.Prepare=RB; last.Rollback", RolledBack, Nothing),
    ]);
    check_after("a.Prepare; confirm", Intent::Commit, &["a", "last"], &[
        ("write MarkerSite; last.CommitWithMarker; a.Commit", Committed, RETIRE_MARKER),
        ("write MarkerSite; last.CommitWithMarker; a.Commit=RMFAIL", Committed, KEEP_MARKER),
        ("write MarkerSite; last.CommitWithMarker=RB; a.Rollback", RolledBack, Nothing),
        ("write MarkerSite; last.CommitWithMarker=RMFAIL", Undecided, AskLastResource),
        ("write MarkerSite=no; a.Rollback, last.Rollback", RolledBack, Nothing),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_rollback_writes_only_a_heuristic_outcome() {
    check(Intent::Rollback, &["a", "b"], &[
        ("a.Rollback, b.Rollback", RolledBack, Nothing),
        ("a.Rollback, b.Rollback=RMFAIL", RolledBack, KEEP),
        ("a.Rollback, b.Rollback=HEURCOM; write Heuristic", Outcome::Heuristic(Mixed), KEEP_RECORD),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_subordinate_forces_its_vote_and_then_its_superiors_decision() {
    check(Intent::Prepare, &["a"], &[
        ("a.Prepare=RDONLY; confirm", ReadOnly, Nothing),
        ("a.Prepare; confirm; write Vote", Prepared, AwaitSuperior),
        ("a.Prepare; confirm; write Vote=no; a.Rollback", RolledBack, Nothing),
        ("a.Prepare; confirm; write Vote=unknown; a.Rollback", RolledBack, RETIRE_RECORD),
    ]);
    check_after("a.Prepare; confirm; write Vote", Intent::Prepare, &["a"], &[
        ("superior=commit; write Decision; a.Commit", Committed, RETIRE_RECORD),
        ("superior=rollback; write Decision; a.Rollback", RolledBack, RETIRE_RECORD),
        ("superior=commit; write Decision=no", Undecided, Nothing),
        ("superior=none", Undecided, Nothing),
    ]);
}
