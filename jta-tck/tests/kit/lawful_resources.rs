//! Where XA leaves a choice, each answer passes the whole suite.

use std::time::Duration;

use jta_tck::{Options, Outcome, Report, ResourceSuite};
use serde_json::Value;

use crate::server::Quirk::*;
use crate::server::{Entry, Quirk, Server};

#[track_caller]
fn passes(server: Server) -> Report {
    let report = ResourceSuite::new(server.clone())
        .run_with(&Options::new().exploration(Duration::from_millis(50)));
    let failed = report.cases().iter().filter(|case| matches!(case.outcome, Outcome::Failed(_)));
    assert!(report.is_success(), "{}", failed.map(|case| format!("{case}\n")).collect::<String>());
    assert_eq!(server.leftovers(), (0, 0));
    report
}

macro_rules! lawful {
    ($($test:ident: $quirks:expr, warned: $warned:literal;)*) => {$(
        #[test]
        fn $test() {
            let report = passes(Server::with(&$quirks));
            assert_eq!(report.warned() > 0, $warned, "{report}");
        }
    )*};
}

lawful! {
    answering_the_first_commit_with_retry_passes: [PutsOffCommits(1)], warned: false;
    leaving_a_rollback_unforced_passes: [DoesNotForce(Entry::Rollback)], warned: false;
    leaving_forget_unforced_passes: [DoesNotForce(Entry::Forget)], warned: false;
    leaving_failed_work_to_the_manager_passes: [LeavesFailedWorkToTheManager], warned: true;
    marking_failed_work_silently_passes: [MarksFailedWorkSilently], warned: false;
    forgetting_failed_work_at_once_passes: [ForgetsFailedWorkAtOnce, MarksFailedWorkSilently], warned: false;
    listing_everything_at_the_start_and_nothing_later_passes: [TakesAnyScanFlags], warned: true;
    scanning_in_pages_passes: [ScansInPagesOf(2)], warned: false;
    answering_rollback_with_a_rollback_code_passes: [AnswersRollbackWithACode], warned: false;
    refusing_a_rollback_while_associated_passes: [RefusesRollbackWhileAssociated], warned: false;
    reading_locked_keys_as_absent_passes: [ReadsLockedKeysAsAbsent], warned: false;
    ending_no_suspended_branch_while_associated_passes: [EndsOnlyTheAssociatedBranch], warned: false;
    taking_the_null_xid_passes: [TakesTheNullXid], warned: true;
    refusing_mistakes_with_another_code_passes: [CallsEveryMistakeAnError], warned: true;
}

#[test]
fn taking_many_choices_at_once_passes() {
    const QUIRKS: [Quirk; 5] = [
        PutsOffCommits(3),
        DoesNotForce(Entry::Rollback),
        DoesNotForce(Entry::Forget),
        LeavesFailedWorkToTheManager,
        TakesAnyScanFlags,
    ];
    let mut server = Server::with(&QUIRKS);
    server.has_timeouts = true;
    let _ = passes(server);
}

#[test]
fn warning_shows_in_the_text_and_in_json_with_its_clause() {
    let suite = ResourceSuite::new(Server::with(&[TakesAnyScanFlags]));
    let report = suite.run_with(&Options::new().only("scan_cannot_go_on_before"));
    let advice = "c1.recover(NONE) answers XAER_PROTO or XAER_INVAL";
    let line =
        format!("    warning:  it is better if {advice}; got success [XAResource.recover]\n");
    assert!(report.to_string().contains(&line), "{report}");
    let json: Value = serde_json::from_str(&report.to_json()).unwrap();
    assert_eq!(json["cases"][0]["outcome"], "passed");
    assert_eq!(json["cases"][0]["warnings"][0]["advice"], advice);
}
