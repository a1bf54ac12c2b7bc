//! Runs and their reports.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::panic::resume_unwind;
use std::time::Duration;

use jta_tck::script::{Answer, BranchState, Latch, Method, ScriptedSource};
use jta_tck::{ManagerSuite, Options, Outcome, RegistrySuite, Report, ResourceSuite};
use jta_xa::{XaCode, Xid};
use serde_json::{Value, json};

use crate::failure::failure;
use crate::faulty_resource::Store;

const FORGET: &str = "forget_leaves_a_prepared_branch_alone";
const COMMIT: &str = "one_phase_commit_applies_the_work";

fn run(source: &ScriptedSource, options: Options) -> Report {
    ResourceSuite::new(Store::sound(source.clone())).run_with(&options)
}

/// A store that panics in `forget`, with a message that a terminal would interpret.
fn panicking() -> ScriptedSource {
    let source = ScriptedSource::new("store");
    let panic = |_: &_| resume_unwind(Box::new("\u{1b}[2J \"broken\"\\\n"));
    source.always(Method::Forget, Answer::normal().before(panic));
    source
}

#[test]
fn ids_are_distinct_across_the_suites() {
    let cases = [ResourceSuite::cases(), ManagerSuite::cases(), RegistrySuite::cases()].concat();
    assert_eq!(cases.iter().map(|case| case.id()).collect::<HashSet<_>>().len(), cases.len());
}

#[test]
fn panic_fails_its_case_alone_and_leaves_nothing_prepared() {
    let source = panicking();
    let report = run(&source, Options::new().only(FORGET).only(COMMIT));
    assert!(failure(&report, FORGET).got.starts_with("a panic: "));
    assert_eq!(report.outcome(COMMIT), Some(&Outcome::Passed));
    assert_eq!(source.in_doubt(), []);
}

/// Runs a case in which `method` hangs, with ever more patience until the machine is quick enough
/// for every other call.
fn hung_in(method: Method) -> (ScriptedSource, Latch) {
    let attempt = |patience: Duration| {
        let (source, latch) = (ScriptedSource::new("store"), Latch::new());
        source.once(method, Answer::normal().held_by(&latch));
        let report = run(&source, Options::new().only(FORGET).patience(patience));
        assert!(!report.is_success());
        let text = report.to_string();
        let hung =
            text.contains(&format!("c1.{method}(x1) returns\n    got:      no answer within"));
        (hung && source.in_doubt().is_empty()).then_some((source, latch))
    };
    (0..8)
        .find_map(|round| attempt(Duration::from_millis(250 << round)))
        .expect("a hang is reported")
}

#[test]
fn hang_fails_its_case_alone_and_leaves_nothing_prepared() {
    let (source, latch) = hung_in(Method::Forget);
    assert_eq!(source.states(), [BranchState::RolledBack]);
    assert!(run(&source, Options::new().only(COMMIT)).is_success());
    latch.open();
}

#[test]
fn prepare_that_lands_after_its_case_gave_up_is_rolled_back() {
    let (source, latch) = hung_in(Method::Prepare);
    latch.open();
    assert!(source.wait_until(|source| source.states() == [BranchState::RolledBack]));
    assert!(
        source
            .calls()
            .iter()
            .any(|call| call.method == Method::Prepare && call.result == Some(Ok(())))
    );
}

#[test]
fn unreachable_resource_fails_with_its_error() {
    let source = ScriptedSource::new("store");
    source.set_reachable(false);
    let report = run(&source, Options::new());
    assert_eq!(report.passed(), 0);
    assert!(failure(&report, COMMIT).got.contains("out of reach"));
}

#[test]
fn branches_of_others_are_neither_touched_nor_shown() {
    let (source, foreign) = (panicking(), Xid::new(1, b"an application's", b"").unwrap());
    source.plant_prepared(&foreign);
    let report = run(&source, Options::new().only(FORGET).only("scan_"));
    assert_eq!(report.failed(), 1, "{report}");
    assert!(!report.to_string().contains(&foreign.to_string()));
    assert_eq!(source.in_doubt(), [foreign]);
}

#[test]
fn restart_cases_wait_for_the_others() {
    let source = ScriptedSource::new("store");
    let options =
        Options::new().only("restart_").only("_locks").threads(NonZeroUsize::new(32).unwrap());
    assert!(run(&source, options).is_success());
    // Each case's XIDs share their first 19 bytes, and the last three cases restart.
    let mut cases: Vec<_> = source
        .calls()
        .into_iter()
        .filter_map(|call| call.xid)
        .map(|xid| xid.global_transaction_id()[..19].to_vec())
        .collect();
    cases.dedup();
    let (others, restarts) = cases.split_at(cases.len() - 3);
    assert_eq!(restarts.iter().collect::<HashSet<_>>().len(), 3);
    assert!(restarts.iter().all(|case| !others.contains(case)));
}

fn mixed_report() -> Report {
    run(&panicking(), Options::new().only(COMMIT).only(FORGET).only("marker_commits_with_the_work"))
}

#[test]
fn text_shows_the_calls_and_ends_with_the_counts() {
    let text = mixed_report().to_string();
    assert!(text.starts_with(&format!("passed   {COMMIT} [XAResource.commit]\n")), "{text}");
    assert!(text.contains("\n    | c1.prepare(x1) -> the vote Commit\n"), "{text}");
    assert!(text.contains("\n    expected: c1.forget(x1) returns\n"), "{text}");
    assert!(text.contains(r"a panic: \u{1b}[2J") && !text.contains('\u{1b}'), "{text}");
    assert!(text.ends_with("it is not a last resource\n1 passed, 1 failed, 1 skipped"), "{text}");
}

#[test]
fn json_parses_and_keeps_any_text() {
    let report: Value = serde_json::from_str(&mixed_report().to_json()).unwrap();
    let counts = ["suite", "passed", "failed", "skipped"].map(|key| report[key].clone());
    assert_eq!(counts, [json!("resource"), json!(1), json!(1), json!(1)]);
    let cases = &report["cases"];
    assert_eq!(cases[0], json!({"id": COMMIT, "clause": "XAResource.commit", "outcome": "passed"}));
    assert_eq!(cases[1]["got"], "a panic: \u{1b}[2J \"broken\"\\\n");
    assert_eq!(cases[1]["calls"][1], "c1.start(x1, NONE) -> ok");
    assert_eq!(cases[2]["reason"], "it is not a last resource");
}

#[test]
fn run_that_selects_nothing_is_no_success() {
    assert!(!run(&ScriptedSource::new("store"), Options::new().only("no such case")).is_success());
}

#[test]
fn commit_may_ask_to_be_made_again() {
    let source = ScriptedSource::new("store");
    source.times(3, Method::Commit, XaCode::RETRY);
    assert!(run(&source, Options::new().only("two_phase_commit_applies_every_write")).is_success());
}

#[test]
fn case_without_time_to_explore_runs_its_least_number_of_rounds() {
    let starts = |exploration| {
        let source = ScriptedSource::new("store");
        let options = Options::new().only("racing_starts").exploration(exploration);
        assert!(run(&source, options).is_success());
        source.count(Method::Start)
    };
    assert_eq!((starts(Duration::ZERO), starts(Duration::MAX)), (12, 252));
}

#[test]
fn except_leaves_cases_out() {
    let options = Options::new().only(COMMIT).only(FORGET).except("forget");
    let report = run(&ScriptedSource::new("store"), options);
    assert_eq!(report.cases().iter().map(|case| case.case.id()).collect::<Vec<_>>(), [COMMIT]);
}
