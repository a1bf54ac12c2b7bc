//! Each defect is caught by the case that is meant for it.

use jta_tck::{Capabilities, Capability, Options, Report, ResourceSuite};

use crate::failure::{assert_caught, failure};
use crate::faulty_resource::{Defect, Store};

fn run(store: &Store, case: &str) -> Report {
    ResourceSuite::new(store.clone()).run_with(&Options::new().only(case))
}

macro_rules! caught {
    ($($test:ident: $defect:ident by $case:ident expecting $expected:literal,)*) => {$(
        #[test]
        fn $test() {
            let store = Store::with(Defect::$defect);
            assert_caught(&run(&store, stringify!($case)), stringify!($case), $expected);
            assert_eq!(store.source.in_doubt(), [], "the failed case left branches prepared");
            assert_eq!(store.source.open_connections(), 0);
        }
    )*};
}

caught! {
    losing_prepared_work_on_restart: LosesPreparedWorkOnRestart by restart_keeps_prepared_branches expecting "the scan lists [x1, x2]",
    changing_identity_on_restart: ChangesIdentityOnRestart by restart_keeps_prepared_branches expecting "identity",
    voting_yes_on_failed_work: VotesYesOnFailedWork by failed_work_gets_no_yes_vote expecting "prepare(x1) answers XAER_NOTA or XA_RB*",
    voting_yes_after_a_failed_statement: VotesYesAfterAFailedStatement by vote_after_a_failed_statement_is_true expecting "committed value",
    voting_read_only_after_writes: VotesReadOnlyAfterWrites by two_phase_commit_applies_every_write expecting "the vote Commit",
    voting_yes_without_waiting: VotesYesWithoutWaiting by sent_prepare_gives_failed_work_no_yes_vote expecting "send_prepare(x1) answers XA_RB*",
    committing_without_waiting: CommitsWithoutWaiting by sent_commit_of_an_unknown_xid_is_refused expecting "XAER_NOTA",
    showing_writes_at_prepare: ShowsWritesAtPrepare by prepared_work_is_not_visible expecting "not visible",
    auto_committing: AutoCommits by start_associates_later_work_with_the_branch expecting "not visible",
    stopping_at_a_zero_byte: StopsAtAZeroByte by xid_keeps_zero_bytes expecting "the scan lists [x1]",
    truncating_long_ids: TruncatesLongIds by longest_xid_is_kept_whole expecting "the scan lists [x1]",
    folding_letter_case: FoldsLetterCase by xids_that_differ_in_letter_case_are_distinct expecting "start(x2, NONE) succeeds",
    concatenating_ids: ConcatenatesIds by xids_that_split_the_same_bytes_differently_are_distinct expecting "start(x2, NONE) succeeds",
    ignoring_the_format_id: IgnoresTheFormatId by xids_that_differ_in_format_id_are_distinct expecting "start(x2, NONE) succeeds",
    committing_unknown_xids: CommitsUnknownXids by commit_of_an_unknown_xid_is_refused expecting "XAER_NOTA",
    calling_unknown_xids_an_error: CallsUnknownXidsAnError by rollback_of_an_unknown_xid_is_refused expecting "XAER_NOTA",
    joining_duplicates: JoinsDuplicates by xid_of_an_ended_branch_is_a_duplicate expecting "XAER_DUPID",
    ignoring_unknown_flags: IgnoresUnknownFlags by start_refuses_other_flags expecting "XAER_INVAL",
    calling_state_errors_a_failure: CallsStateErrorsAFailure by start_while_associated_is_refused expecting "XAER_PROTO",
    committing_without_a_vote: CommitsWithoutAVote by second_phase_without_a_vote_is_refused expecting "XAER_PROTO",
    ignoring_suspend: IgnoresSuspend by work_during_a_suspension_stays_out_of_the_branch expecting "committed value",
    committing_local_work_on_start: CommitsLocalWorkOnStart by start_inside_a_local_transaction_is_refused expecting "XAER_OUTSIDE",
    listing_branches_without_a_vote: ListsBranchesWithoutAVote by scan_leaves_out_branches_that_have_not_voted expecting "the scan lists []",
    listing_ten_branches: ListsTenBranches by full_scan_lists_every_prepared_branch expecting "x12",
    listing_its_own_branches_only: ListsItsOwnBranchesOnly by scan_lists_a_prepared_branch_until_it_rolls_back expecting "the scan lists [x1]",
    repeating_the_scan: RepeatsTheScan by scan_in_steps_lists_each_branch_once expecting "the scan lists [x1, x2, x3]",
    rolling_back_prepared_work_on_close: RollsBackPreparedWorkOnClose by prepared_branch_commits_after_its_connection_closed expecting "the scan lists [x1]",
    committing_on_close: CommitsOnClose by closing_the_connection_rolls_back_an_ended_branch expecting "not visible",
    rolling_back_on_forget: RollsBackOnForget by forget_leaves_a_prepared_branch_alone expecting "forget(x1) answers",
    forgetting_on_reporting: ForgetsOnReporting by heuristic_outcome_is_kept_until_it_is_forgotten expecting "XA_HEURRB",
    keeping_state_in_its_thread: KeepsStateInItsThread by start_and_end_may_come_from_different_threads expecting "on another thread succeeds",
    being_the_same_as_any_resource: IsTheSameAsAnyResource by another_resource_manager_is_not_the_same expecting "is_same_rm",
    pretending_to_set_timeouts: PretendsToSetTimeouts by timeout_reads_back_as_set_or_stays_unchanged expecting "4321s",
    interrupting_any_branch: InterruptsAnyBranch by late_interrupt_spares_the_next_branch expecting "write(",
    ignoring_interrupts: IgnoresInterrupts by interrupt_fails_later_work expecting "after the interrupt",
    settling_without_barring: SettlesWithoutBarring by settling_without_a_marker_bars_a_later_commit expecting "XA_RB*",
    hiding_heuristics: HidesHeuristics by commit_reports_a_heuristic_rollback expecting "XA_HEURRB",
    taking_no_locks: TakesNoLocks by prepared_branch_keeps_its_locks expecting "one phase) answers",
}

#[test]
fn declared_lack_must_still_be_refused_cleanly() {
    let case = "resume_continues_a_suspended_branch";
    let defects = [
        (Defect::RefusesSuspendAndLosesTheWork, "end(x1, SUCCESS) succeeds"),
        (Defect::RefusesSuspendAsAFailure, "end(x1, SUSPEND) answers"),
    ];
    for (defect, expected) in defects {
        let mut store = Store::with(defect);
        store.capabilities = Capabilities::all().without(Capability::Suspend, "it cannot");
        assert_caught(&run(&store, case), case, expected);
    }
}

#[test]
fn undeclared_lack_fails() {
    let case = "join_continues_an_ended_branch";
    assert_caught(&run(&Store::with(Defect::IsPlain), case), case, "start(x1, JOIN) succeeds");
}

#[test]
fn random_sequences_find_a_rare_defect_and_shrink_it_the_same_way_each_time() {
    let case = "random_legal_sequences_match_the_model";
    let trace = || {
        let report = run(&Store::with(Defect::LosesWorkOnJoinAfterResume), case);
        let calls = failure(&report, case).calls.iter().filter(|line| line.starts_with('c'));
        calls.map(|line| line.split(['(', ' ']).next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    // Start, suspend, resume, end, join, and one call that notices.
    let calls = trace();
    assert_eq!(calls.len(), 6, "{calls:?}");
    assert_eq!(calls, trace());
}

#[test]
fn random_sequences_find_a_wrong_code() {
    let case = "random_sequences_with_illegal_calls_match_the_model";
    assert_caught(&run(&Store::with(Defect::CommitsWithoutAVote), case), case, "XAER_PROTO");
}
