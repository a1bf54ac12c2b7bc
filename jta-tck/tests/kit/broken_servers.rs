//! Each kind of defect is caught in many forms, by its effects. Unless a test says otherwise, the
//! fixture restarts only after its connections have closed.

use std::num::NonZeroUsize;
use std::time::Duration;

use jta_tck::{Capability, Failure, Options, Outcome, ResourceSuite};

use crate::server::Exit::*;
use crate::server::Quirk::*;
use crate::server::{Call, Condition, Entry, Exit, Quirk, Server};

fn server(quirks: &[Quirk]) -> Server {
    let mut server = Server::with(quirks);
    server.capabilities =
        server.capabilities.without(Capability::RestartWhileConnected, "it cannot");
    server
}

/// Runs the cases whose id contains `cases`, and returns the first failure. A lock that is never
/// freed takes all the patience, so that is short, and grows if the machine is too slow for a call.
#[track_caller]
fn failure(make: impl Fn() -> Server, cases: &str, what: &dyn std::fmt::Debug) -> Failure {
    for round in 0..8 {
        let options =
            Options::new().only(cases).threads(NonZeroUsize::MIN).exploration(Duration::MAX);
        let patience =
            Duration::from_millis(if cases.contains("history") { 20_000 } else { 200 } << round);
        let report = ResourceSuite::new(make()).run_with(&options.patience(patience));
        let first = report.cases().iter().find_map(|case| match &case.outcome {
            Outcome::Failed(failure) => Some(failure.clone()),
            _ => None,
        });
        match first {
            Some(failure) if failure.got.starts_with("no answer within") => {}
            Some(failure) => {
                assert!(
                    !failure.got.starts_with("a panic") && !failure.clause.is_empty(),
                    "{report}"
                );
                return failure;
            }
            None => panic!("{what:?} passes:\n{report}"),
        }
    }
    panic!("{what:?} only hangs");
}

#[track_caller]
fn caught(quirks: &[Quirk], cases: &str) -> Failure {
    let make = || Server { has_timeouts: cases.contains("timeout"), ..server(quirks) };
    failure(make, cases, &quirks)
}

/// Each way of ending, and the case that is meant for it.
const EXITS: [(Exit, &str); 21] = [
    (Commit, "two_phase_commit_leaves"),
    (CommitElsewhere, "commit_by_another_connection_leaves"),
    (OnePhaseCommit, "one_phase_commit_leaves"),
    (ReadOnlyVote, "read_only_branch_leaves"),
    (HeuristicCommit, "heuristic_commit_leaves"),
    (HeuristicRollback, "heuristic_rollback_leaves"),
    (Rollback, "rollback_of_an_ended"),
    (RollbackOfSuspended, "rollback_of_a_suspended"),
    (RollbackOfAssociated, "rollback_of_an_associated"),
    (RollbackOfFailed, "rollback_of_a_failed"),
    (RollbackOfPrepared, "rollback_of_a_prepared"),
    (RollbackElsewhere, "another_connection_after_the_vote"),
    (NoVote, "no_vote_leaves"),
    (FailedOnePhaseCommit, "refused_one_phase_commit"),
    (FailedStatement, "failed_statement_leaves"),
    (Conflict, "lock_conflict"),
    (Interrupt, "interrupt_leaves"),
    (CloseOfAssociated, "closing_while_associated"),
    (CloseOfSuspended, "closing_while_suspended"),
    (CloseOfEnded, "closing_after_end"),
    (CloseOfFailed, "closing_after_a_failure"),
];
/// Those that undo the work.
const UNDONE: std::ops::RangeFrom<usize> = 5..;
/// Those of them after which the connection goes on.
const UNDONE_AND_OPEN: std::ops::Range<usize> = 5..16;

#[track_caller]
fn caught_after(exits: &[(Exit, &str)], quirk: fn(Exit) -> Quirk, expected: &str) {
    for &(exit, case) in exits {
        let failure = caught(&[quirk(exit)], case);
        assert!(failure.expected.contains(expected), "{exit:?}: {failure:#?}");
    }
}

#[test]
fn locks_that_any_ending_leaves_are_caught() {
    caught_after(&EXITS, KeepsLocks, "write");
}

#[test]
fn one_lock_that_any_ending_leaves_is_caught() {
    caught_after(&EXITS, KeepsTheLastLock, "can write the keys");
}

#[test]
fn xid_that_any_ending_leaves_is_caught() {
    caught_after(&EXITS, KeepsTheXid, "the XID comes free");
}

#[test]
fn work_that_outlives_any_bad_ending_is_caught() {
    caught_after(&EXITS[UNDONE], AppliesTheWork, "is not visible");
    for leak in [LeaksIntoTheNextCommit, LeaksIntoTheNextOnePhaseCommit, LeaksIntoLocalWork] {
        caught_after(&EXITS[UNDONE_AND_OPEN], leak, "is not visible");
    }
}

#[test]
fn connection_that_any_ending_leaves_in_the_wrong_mode_is_caught() {
    caught_after(&EXITS[..UNDONE_AND_OPEN.end], SwallowsLocalWork, "the committed value");
    caught_after(&EXITS[UNDONE_AND_OPEN], AutoCommitsTheNextBranch, "is not visible");
}

#[test]
fn work_after_the_resource_gave_the_branch_up_is_caught() {
    let given_up = [
        (FailedStatement, "failed_statement_leaves"),
        (Conflict, "lock_conflict"),
        (RollbackOfAssociated, "another_connection_while_associated"),
    ];
    caught_after(&given_up, AutoCommitsLaterWork, "");
    caught_after(&given_up[..2], CommitsLaterWorkAlone, "the committed value");
    caught_after(&given_up[..2], VotesYesAfter, "the committed value");
}

macro_rules! caught {
    ($($test:ident: $quirks:expr, by $cases:literal, expecting $expected:literal;)*) => {$(
        #[test]
        fn $test() {
            let failure = caught(&$quirks, $cases);
            assert!(failure.expected.contains($expected), "{failure:#?}");
        }
    )*};
}

caught! {
    auto_committing_after_a_timeout: [AutoCommitsLaterWork(Timeout)], by "timeout_while_associated", expecting "not visible";
    committing_half_after_a_timeout: [CommitsLaterWorkAlone(Timeout)], by "timeout_while_associated", expecting "committed value";
    voting_yes_after_a_timeout: [TimesOutOnlyItsData], by "timeout_after_end", expecting "committed value";
    keeping_locks_after_a_timeout: [KeepsLocks(Timeout)], by "timeout_while_suspended", expecting "write the keys";
    leaking_work_after_a_timeout: [LeaksIntoTheNextCommit(Timeout)], by "timeout_after_end", expecting "not visible";
    timing_out_the_next_branch: [KeepsTheTimerOfAFinishedBranch], by "timeout_of_a_finished", expecting "succeeds";
    keeping_local_locks_on_close: [KeepsTheLocksOfAClosedLocalTransaction], by "closing_in_a_local", expecting "write the keys";
    freeing_prepared_locks_on_close: [FreesPreparedLocksOnClose], by "locks_outlast", expecting "one phase) answers";
    freeing_the_locks_of_other_branches: [FreesEveryLockOfTheConnection], by "locks_outlast", expecting "one phase) answers";
    freeing_the_lock_that_a_loser_wanted: [FreesTheLockThatALoserWanted], by "keeps_its_locks", expecting "one phase) answers";
    freeing_locks_on_retry: [PutsOffCommits(1), FreesLocksOnRetry], by "put_off", expecting "one phase) answers";
    keeping_the_first_write_of_a_key: [KeepsTheFirstWrite], by "last_write_of", expecting "committed value";
    running_a_local_transaction_in_a_branch: [LetsALocalTransactionTakeOver], by "run_inside", expecting "not visible";
    putting_a_commit_off_for_ever: [PutsOffCommits(usize::MAX)], by "two_phase_commit_applies", expecting "commit(x1) succeeds";

    listing_nothing_when_interrupted: [ListsNothingWhen(Condition::Interrupted)], by "scan_on_an_interrupted", expecting "the scan lists";
    listing_nothing_when_associated: [ListsNothingWhen(Condition::Associated)], by "scan_on_a_busy", expecting "the scan lists";
    listing_nothing_after_a_failed_statement: [ListsNothingWhen(Condition::RollbackOnly)], by "scan_on_a_busy", expecting "the scan lists";
    listing_nothing_in_a_local_transaction: [ListsNothingWhen(Condition::InLocalTransaction)], by "scan_on_a_busy", expecting "the scan lists";
    repeating_its_first_scan: [RepeatsItsFirstScan], by "repeated_scans", expecting "the scan lists";
    listing_nothing_now_and_then: [ListsNothingEveryTenthTime], by "repeated_scans", expecting "the scan lists";
    listing_nothing_during_a_commit: [ListsNothingDuringACommit], by "while_another_branch_completes", expecting "the scan lists";
    listing_32_branches: [ListsAtMost(32)], by "long_scan", expecting "each of 40";
    listing_1024_branches: [ListsAtMost(1024)], by "long_list", expecting "each of 1100";
    skipping_a_branch_between_pages: [SkipsOneAfterEachPageOf(16)], by "long_scan", expecting "each of 40";
    skipping_a_branch_between_long_pages: [SkipsOneAfterEachPageOf(100)], by "long_list", expecting "each of 1100";
    losing_its_place_when_branches_finish: [ScansInPagesOf(10), CountsItsCursor], by "long_scan", expecting "each of 40";
    sharing_one_cursor: [ScansInPagesOf(2), SharesItsCursor], by "own_places", expecting "recover(NONE) succeeds";
    recovering_one_branch_of_a_transaction: [ListsOneBranchOfEachTransaction], by "keeps_every_outcome", expecting "the scan lists";

    not_forcing_a_vote: [DoesNotForce(Entry::Prepare)], by "restart_keeps_prepared", expecting "the scan lists";
    not_forcing_a_commit: [DoesNotForce(Entry::Commit)], by "after_a_commit_keeps", expecting "the scan lists []";
    not_forcing_a_commit_from_elsewhere: [DoesNotForce(Entry::CommitElsewhere)], by "another_connection_keeps", expecting "the scan lists []";
    not_forcing_a_commit_in_recovery: [DoesNotForce(Entry::CommitOfRecovered)], by "keeps_every_outcome", expecting "the scan lists";
    not_forcing_a_one_phase_commit: [DoesNotForce(Entry::OnePhaseCommit)], by "one_phase_commit_keeps", expecting "committed value";
    not_forcing_local_work: [DoesNotForce(Entry::AutoCommit)], by "local_work_keeps", expecting "committed value";
    not_forcing_a_local_commit: [DoesNotForce(Entry::LocalCommit)], by "local_commit_keeps", expecting "committed value";
    not_forcing_a_heuristic_outcome: [DoesNotForce(Entry::Heuristic)], by "heuristic_outcome_keeps", expecting "committed value";
    losing_votes_in_a_second_crash: [LeavesOutOfTheCheckpoint(Entry::Prepare)], by "keeps_every_outcome", expecting "the scan lists";
    losing_data_in_a_second_crash: [LeavesOutOfTheCheckpoint(Entry::Commit)], by "keeps_every_outcome", expecting "committed value";
    losing_heuristics_in_a_second_crash: [LeavesOutOfTheCheckpoint(Entry::Heuristic)], by "keeps_every_outcome", expecting "the scan lists";
    losing_locks_in_a_second_crash: [RestoresLocksOnce], by "keeps_every_outcome", expecting "one phase) answers";
    restoring_one_lock: [RestoresOneLock], by "recovered_branches", expecting "one phase) answers";
    restoring_one_write: [RestoresOneWrite], by "recovered_branches", expecting "committed value";
    replaying_backwards: [ReplaysBackwards], by "keeps_every_outcome", expecting "committed value";
    reusing_a_recovered_xid: [ForgetsThatRecoveredXidsAreTaken], by "keeps_every_outcome", expecting "XAER_DUPID";
    redoing_rolled_back_work: [CommitsRolledBackWorkOnRestart], by "keeps_every_outcome", expecting "not visible";
    keeping_locks_after_a_commit_in_recovery: [KeepsLocks(CommitOfRecovered)], by "recovered_branches", expecting "write the keys";
    keeping_locks_after_a_rollback_in_recovery: [KeepsLocks(RollbackOfRecovered)], by "recovered_branches", expecting "write the keys";

    starting_twice: [Races(Call::Start)], by "racing_starts", expecting "XAER_DUPID";
    joining_during_a_vote: [Races(Call::Join)], by "racing_join", expecting "is refused";
    losing_a_racing_write: [Races(Call::Write)], by "lose_no_write", expecting "committed value";
    preparing_twice: [Races(Call::Prepare)], by "racing_prepares", expecting "answers agree";
    preparing_during_a_rollback: [Races(Call::Prepare)], by "racing_prepare_and_rollback", expecting "no scan lists";
    preparing_during_a_commit: [Races(Call::Prepare)], by "racing_prepare_and_one", expecting "answers agree";
    committing_twice: [Races(Call::Commit)], by "racing_commits", expecting "answers agree";
    committing_during_a_rollback: [Races(Call::Commit)], by "rollback_leave_one", expecting "answers agree";
    committing_twice_in_one_phase: [Races(Call::OnePhaseCommit)], by "racing_one_phase_commits", expecting "answers agree";
    rolling_back_during_a_commit: [Races(Call::Rollback)], by "racing_one_phase_commit_and", expecting "answers agree";
    operating_during_a_commit: [Races(Call::Heuristic)], by "heuristic_rollback_have", expecting "XA_HEURRB";
    voting_yes_during_an_interrupt: [VotesYesOnABranchThatVanishes], by "racing_interrupt", expecting "commit(";
    voting_yes_during_a_close: [VotesYesOnABranchThatVanishes], by "racing_close", expecting "commit(";
    voting_while_a_joined_connection_works: [OverlooksJoinedConnections], by "joined_connection_works", expecting "or waits";
    dropping_the_work_of_a_closed_member: [DropsTheWorkOfAClosedMember], by "closing_a_joined", expecting "committed value";
}

#[test]
fn crash_under_open_connections_finds_what_a_quiet_restart_cannot() {
    let (open, middle) = ("open_connections", "middle_of_calls");
    let defects: [(&[Quirk], &str); 12] = [
        (&[ListsNothingWhen(Condition::Crashed)], open),
        (&[ScansInPagesOf(2), EndsTheScanWhenCrashed], open),
        (&[ForcesOnlyOnClose], open),
        (&[ReconnectsSilently], open),
        (&[AcknowledgesWhenCrashed(Call::Prepare)], open),
        (&[AcknowledgesWhenCrashed(Call::Commit)], open),
        (&[AcknowledgesWhenCrashed(Call::OnePhaseCommit)], open),
        (&[AcknowledgesWhenCrashed(Call::Rollback)], open),
        (&[LogsInTwoSteps(Entry::Prepare)], middle),
        (&[LogsInTwoSteps(Entry::Commit)], middle),
        (&[PutsOffCommits(1), LogsInTwoSteps(Entry::Commit)], middle),
        (&[LogsInTwoSteps(Entry::OnePhaseCommit)], middle),
    ];
    for (quirks, case) in defects {
        failure(|| Server::with(quirks), case, &quirks);
        let report = ResourceSuite::new(server(quirks)).run_with(&Options::new().only(case));
        assert_eq!(report.skipped(), 1, "{report}");
    }
}

#[test]
fn histories_with_crashes_find_defects_and_shrink_them_to_a_few_calls() {
    let defects = [
        (DoesNotForce(Entry::Commit), 1),
        (DoesNotForce(Entry::OnePhaseCommit), 1),
        (LeavesOutOfTheCheckpoint(Entry::Prepare), 2),
        (RestoresOneWrite, 1),
        (ReplaysBackwards, 1),
    ];
    for (quirk, restarts) in defects {
        let Failure { calls, .. } = caught(&[quirk], "restart_in_a_history");
        let made = calls.iter().filter(|line| line.starts_with('c') && line.contains(" -> "));
        assert!(made.count() <= 16, "{quirk:?}: {calls:#?}");
        assert_eq!(
            calls.iter().filter(|line| *line == "restart()").count(),
            restarts,
            "{calls:#?}"
        );
    }
}

#[test]
fn failure_cites_the_clause_of_the_check_that_failed() {
    assert_eq!(caught(&[SwallowsLocalWork(NoVote)], "no_vote_leaves").clause, "3.4.7");
    assert_eq!(
        caught(&[KeepsLocks(Rollback)], "rollback_of_an_ended").clause,
        "XAResource.rollback"
    );
}
