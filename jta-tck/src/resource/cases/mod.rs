//! The cases of the resource suite. One whose id begins with `restart_` or `long_scan_` runs
//! alone.

mod association;
mod cancellation;
mod completion;
mod crash;
mod effects;
mod isolation;
mod local;
mod lost_connection;
mod marker;
mod race;
mod recovery;
mod scan;
mod sending;
mod sequence;
mod sharing;
mod timeout;
mod xid;

use super::context::Context;
use crate::run::Entry;
use crate::verdict::Check;

/// Hands the cases and their clauses to another macro.
#[doc(hidden)]
#[macro_export]
macro_rules! __resource_cases {
    ($then:ident $arguments:tt) => {
        $crate::$then! { $arguments
            association {
                start_associates_later_work_with_the_branch "3.4.4",
                end_frees_the_connection_for_the_next_branch "3.4.4",
                end_fail_dissociates_the_connection "3.4.4",
                join_continues_an_ended_branch "3.4.4",
                resume_continues_a_suspended_branch "3.4.4",
                rollback_undoes_the_work_of_every_resumption "3.4.4",
                end_success_ends_a_suspended_association "3.4.4",
                end_fail_ends_a_suspended_association "3.4.4",
                recover_leaves_an_ended_branch_as_it_is "3.4.4",
                recover_leaves_an_association_as_it_is "3.4.4",
                recover_leaves_a_suspended_association_as_it_is "3.4.4",
                start_while_associated_is_refused "3.4.4",
                start_of_the_associated_branch_is_refused "3.4.4",
                join_while_associated_is_refused "3.4.4",
                resume_while_associated_is_refused "3.4.4",
                resume_of_an_ended_branch_is_refused "3.4.4",
                start_of_a_suspended_branch_is_refused "3.4.4",
                join_of_a_suspended_association_is_refused "3.4.4",
                suspend_of_a_suspended_association_is_refused "3.4.4",
                suspend_of_an_ended_branch_is_refused "3.4.4",
                end_success_of_an_ended_branch_is_refused "3.4.4",
                end_fail_of_an_ended_branch_is_refused "3.4.4",
                end_of_another_xid_keeps_the_association "3.4.4",
                join_of_a_prepared_branch_is_refused "3.4.4",
                end_fail_cannot_undo_a_yes_vote "XAResource.end",
                join_cannot_revive_a_failed_branch "XAResource.start",
                join_or_resume_of_an_unknown_xid_is_refused "XAResource.start",
                start_refuses_other_flags "XAResource.start",
                end_refuses_other_flags "XAResource.end",
                second_connection_joins_the_branch "3.4.9",
                failure_on_a_joined_connection_dooms_the_branch "XAResource.end",
            }
            completion {
                one_phase_commit_applies_the_work "XAResource.commit",
                two_phase_commit_applies_every_write "XAResource.commit",
                rollback_undoes_an_ended_branch "XAResource.rollback",
                rollback_undoes_a_prepared_branch "XAResource.rollback",
                failed_work_gets_no_yes_vote "XAResource.prepare",
                failed_work_does_not_commit_in_one_phase "XAResource.commit",
                vote_after_a_failed_statement_is_true "XAResource.prepare",
                one_phase_commit_after_a_failed_statement_is_true "XAResource.commit",
                empty_branch_completes_in_two_phases "XAResource.prepare",
                empty_branch_commits_in_one_phase "XAResource.commit",
                empty_branch_rolls_back "XAResource.rollback",
                branch_that_only_read_completes "XAResource.prepare",
                read_only_vote_finishes_the_branch "XAResource.prepare",
                prepare_while_associated_is_refused "XAResource.prepare",
                prepare_while_suspended_is_refused "XAResource.prepare",
                second_prepare_is_refused "XAResource.prepare",
                commit_while_associated_is_refused "XAResource.commit",
                commit_while_suspended_is_refused "XAResource.commit",
                second_phase_without_a_vote_is_refused "XAResource.commit",
                one_phase_commit_after_a_vote_is_refused "XAResource.commit",
                rollback_while_associated_is_refused_or_whole "XAResource.rollback",
                rollback_while_suspended_is_refused_or_whole "XAResource.rollback",
                committed_branch_is_gone "XAResource.commit",
                rolled_back_branch_is_gone "XAResource.rollback",
            }
            sending {
                sent_prepare_prepares_the_branch "XAResource.prepare",
                sent_prepare_gives_failed_work_no_yes_vote "XAResource.prepare",
                sent_commit_applies_the_work "XAResource.commit",
                sent_commit_of_an_unknown_xid_is_refused "XAResource.commit",
            }
            xid {
                end_of_an_unknown_xid_is_refused "XAResource.end",
                prepare_of_an_unknown_xid_is_refused "XAResource.prepare",
                commit_of_an_unknown_xid_is_refused "XAResource.commit",
                one_phase_commit_of_an_unknown_xid_is_refused "XAResource.commit",
                rollback_of_an_unknown_xid_is_refused "XAResource.rollback",
                forget_of_an_unknown_xid_is_refused "XAResource.forget",
                null_xid_is_refused "XAResource.start",
                calls_for_another_xid_leave_an_ended_branch_alone "XAResource.commit",
                xid_of_an_ended_branch_is_a_duplicate "XAResource.start",
                xid_in_use_on_another_connection_is_a_duplicate "XAResource.start",
                xid_of_a_prepared_branch_is_a_duplicate "XAResource.start",
                xid_is_free_again_once_its_branch_is_finished "XAResource.start",
                xid_keeps_zero_bytes "3.5",
                xid_keeps_every_byte_value "3.5",
                xid_keeps_quotes_and_separators "3.5",
                longest_xid_is_kept_whole "3.5",
                global_id_of_one_byte_is_kept "3.5",
                empty_qualifier_is_kept "3.5",
                format_id_zero_is_kept "3.5",
                negative_format_id_is_kept "3.5",
                branches_of_one_transaction_are_distinct "3.5",
                xids_that_differ_in_letter_case_are_distinct "3.5",
                xids_that_differ_in_their_last_byte_are_distinct "3.5",
                xids_that_split_the_same_bytes_differently_are_distinct "3.5",
                xids_that_differ_in_format_id_are_distinct "3.5",
            }
            isolation {
                ended_work_is_not_visible "3.4",
                prepared_work_is_not_visible "3.4",
                branch_reads_its_own_writes "3.4",
                concurrent_branches_end_independently "3.4",
                commit_replaces_the_earlier_value "XAResource.commit",
                last_write_of_a_key_in_a_branch_is_the_one_that_commits "XAResource.commit",
                rollback_restores_the_earlier_value "XAResource.rollback",
                prepared_branch_keeps_its_locks "jta-xa prepare",
                locks_outlast_other_branches_and_the_connection "jta-xa prepare",
                commit_that_is_put_off_changes_nothing "XAResource.commit",
                rollback_frees_the_locks "XAResource.rollback",
                loser_of_a_deadlock_is_told_to_try_again "jta-xa XaResource",
            }
            sharing {
                another_connection_commits_a_prepared_branch "3.4.6",
                another_connection_rolls_back_a_prepared_branch "3.4.6",
                another_connection_prepares_an_ended_branch "3.4.6",
                another_connection_commits_an_ended_branch_in_one_phase "3.4.6",
                prepared_branch_commits_after_its_connection_closed "3.4.8",
                prepared_branch_rolls_back_after_its_connection_closed "3.4.8",
                empty_prepared_branch_commits_after_its_connection_closed "3.4.8",
                closing_the_connection_rolls_back_an_associated_branch "jta-xa XaResource",
                closing_the_connection_rolls_back_an_ended_branch "jta-xa XaResource",
                start_and_end_may_come_from_different_threads "3.4.3",
                each_phase_may_come_from_another_thread "3.4.3",
                rollback_may_come_from_another_thread "3.4.3",
                one_connection_takes_commits_from_several_threads_at_once "3.4.6",
                racing_commit_and_rollback_have_one_winner "3.4.6",
                connection_takes_a_branch_while_another_has_ended "3.4.6",
                connection_takes_a_branch_while_another_is_suspended "3.4.6",
                connection_takes_a_branch_while_another_is_prepared "3.4.6",
                both_phases_run_while_the_connection_works_for_another_branch "3.4.6",
                associated_connection_commits_the_branch_of_a_closed_one "3.4.6",
                resource_is_the_same_as_itself "3.4.9",
                is_same_rm_is_symmetric_and_agrees_with_the_info "3.4.9",
                connections_share_one_identity "jta-xa ResourceInfo",
                another_resource_manager_is_not_the_same "3.4.9",
            }
            local {
                local_work_before_a_branch_is_no_part_of_it "3.4.7",
                local_work_after_a_branch_commits_at_once "3.4.7",
                work_after_end_stays_out_of_the_branch "3.4.7",
                work_during_a_suspension_stays_out_of_the_branch "3.4.7",
                start_inside_a_local_transaction_is_refused "3.4.7",
                local_transaction_cannot_run_inside_a_branch "3.4.7",
                local_commit_cannot_commit_a_branch "3.4.7",
            }
            scan {
                repeated_scans_agree "XAResource.recover",
                scans_on_two_connections_keep_their_own_places "XAResource.recover",
                scan_on_a_busy_connection_is_whole_or_fails "XAResource.recover",
                scan_on_an_interrupted_connection_is_whole_or_fails "XAResource.recover",
                scan_is_whole_while_another_branch_completes "XAResource.recover",
                long_scan_lists_each_branch_once "XAResource.recover",
                restart_keeps_a_long_list_of_branches "3.4.8",
            }
            recovery {
                scan_lists_a_prepared_branch_until_it_commits "XAResource.recover",
                scan_lists_a_prepared_branch_until_it_rolls_back "XAResource.recover",
                scan_leaves_out_branches_that_have_not_voted "XAResource.recover",
                full_scan_lists_every_prepared_branch "XAResource.recover",
                scan_in_steps_lists_each_branch_once "XAResource.recover",
                start_scan_goes_back_to_the_first_branch "XAResource.recover",
                scan_cannot_go_on_before_it_starts "XAResource.recover",
                scan_cannot_go_on_after_it_ends "XAResource.recover",
                scan_refuses_other_flags "XAResource.recover",
                forget_leaves_a_prepared_branch_alone "XAResource.forget",
                forget_leaves_an_ended_branch_alone "XAResource.forget",
                rollback_reports_a_heuristic_commit "XAResource.rollback",
                commit_reports_a_heuristic_rollback "XAResource.commit",
                heuristic_outcome_is_kept_until_it_is_forgotten "XAResource.forget",
                restart_keeps_prepared_branches "3.4.8",
                restart_keeps_outcomes_and_drops_work_without_a_vote "3.4.8",
                restart_keeps_heuristic_outcomes "3.4.8",
            }
            timeout {
                timeout_reads_back_as_set_or_stays_unchanged "XAResource.getTransactionTimeout",
                timeout_of_zero_restores_the_default "XAResource.setTransactionTimeout",
                timeout_rolls_back_a_branch_that_has_not_voted "XAResource.setTransactionTimeout",
                timeout_spares_a_prepared_branch "XAResource.setTransactionTimeout",
                timeout_of_a_finished_branch_spares_the_next "XAResource.setTransactionTimeout",
                interrupted_branch_rolls_back "jta-xa interrupt",
                late_interrupt_spares_the_next_branch "jta-xa interrupt",
                late_interrupt_spares_a_prepared_branch "jta-xa interrupt",
                interrupt_fails_later_work "jta-xa interrupt",
                interrupted_branch_cannot_commit "jta-xa interrupt",
                interrupt_frees_the_locks "jta-xa interrupt",
                interrupt_ends_a_statement_that_waits_for_a_lock "jta-xa interrupt",
            }
            marker {
                marker_commits_with_the_work "jta-xa MarkerStore",
                marker_does_not_commit_with_failed_work "jta-xa MarkerStore",
                settling_without_a_marker_bars_a_later_commit "jta-xa MarkerStore",
                settling_agrees_with_a_commit_that_races_it "jta-xa MarkerStore",
                markers_are_listed_by_the_bytes_of_a_prefix "jta-xa MarkerStore",
                deleting_markers_spares_others_and_barred_keys "jta-xa MarkerStore",
                restart_keeps_markers_and_barred_keys "jta-xa MarkerStore",
                restart_after_restart_keeps_a_last_resources_decision "jta-xa MarkerStore",
            }
            cancellation {
                cancelled_start_leaves_the_connection_sound_or_failed "jta-xa AsyncXaResource",
                scan_after_a_cancelled_call_is_whole_or_fails "jta-xa AsyncXaResource",
                cancelled_commit_can_be_made_again "jta-xa AsyncXaResource",
            }
            effects {
                two_phase_commit_leaves_nothing_behind "XAResource.commit",
                one_phase_commit_leaves_nothing_behind "XAResource.commit",
                refused_one_phase_commit_leaves_nothing_behind "XAResource.commit",
                commit_by_another_connection_leaves_nothing_behind "3.4.6",
                one_phase_commit_by_another_connection_leaves_nothing_behind "3.4.6",
                read_only_branch_leaves_nothing_behind "jta-xa prepare",
                no_vote_leaves_nothing_behind "jta-xa prepare",
                rollback_of_an_associated_branch_leaves_nothing_behind "XAResource.rollback",
                rollback_of_a_suspended_branch_leaves_nothing_behind "XAResource.rollback",
                rollback_of_an_ended_branch_leaves_nothing_behind "XAResource.rollback",
                rollback_of_a_failed_branch_leaves_nothing_behind "XAResource.rollback",
                rollback_of_a_prepared_branch_leaves_nothing_behind "XAResource.rollback",
                rollback_by_another_connection_while_associated_leaves_nothing_behind "XAResource.rollback",
                rollback_by_another_connection_before_the_vote_leaves_nothing_behind "XAResource.rollback",
                rollback_by_another_connection_after_the_vote_leaves_nothing_behind "XAResource.rollback",
                closing_while_associated_leaves_nothing_behind "jta-xa XaResource",
                closing_while_suspended_leaves_nothing_behind "jta-xa XaResource",
                closing_after_end_leaves_nothing_behind "jta-xa XaResource",
                closing_after_a_failure_leaves_nothing_behind "jta-xa XaResource",
                finishing_for_a_closed_connection_leaves_nothing_behind "3.4.8",
                failed_statement_leaves_nothing_behind "3.4",
                lock_conflict_leaves_nothing_behind "3.4",
                lost_deadlock_leaves_nothing_behind "3.4",
                timeout_while_associated_leaves_nothing_behind "XAResource.setTransactionTimeout",
                timeout_while_suspended_leaves_nothing_behind "XAResource.setTransactionTimeout",
                timeout_after_end_leaves_nothing_behind "XAResource.setTransactionTimeout",
                interrupt_leaves_nothing_behind "jta-xa interrupt",
                heuristic_commit_leaves_nothing_behind "XAResource.forget",
                heuristic_rollback_leaves_nothing_behind "XAResource.forget",
                closing_in_a_local_transaction_leaves_nothing_behind "3.4.2",
            }
            race {
                racing_commits_have_one_winner "3.4.6",
                racing_commit_and_rollback_leave_one_outcome "3.4.6",
                racing_rollbacks_undo_the_branch "3.4.6",
                racing_prepares_have_one_winner "3.4.6",
                racing_prepare_and_rollback_leave_one_outcome "3.4.6",
                racing_prepare_and_one_phase_commit_have_one_winner "3.4.6",
                racing_one_phase_commits_have_one_winner "3.4.6",
                racing_one_phase_commit_and_rollback_leave_one_outcome "3.4.6",
                racing_starts_of_one_xid_have_one_winner "XAResource.start",
                racing_commit_and_heuristic_rollback_have_one_winner "3.4.6",
                yes_vote_holds_against_a_racing_interrupt "jta-xa interrupt",
                yes_vote_holds_against_a_racing_close "jta-xa prepare",
                write_that_races_an_interrupt_never_commits "jta-xa interrupt",
                racing_join_and_vote_lose_no_work "3.4.6",
                joined_connections_lose_no_write_in_a_race "3.4",
                branch_does_not_complete_while_a_joined_connection_works "3.4",
                closing_a_joined_connection_leaves_the_branch_whole "3.4",
            }
            crash {
                restart_right_after_a_commit_keeps_it "jta-xa commit",
                restart_right_after_a_one_phase_commit_keeps_it "jta-xa commit",
                restart_right_after_a_commit_by_another_connection_keeps_it "jta-xa commit",
                restart_right_after_a_sent_prepare_keeps_it "3.4.8",
                restart_right_after_a_sent_commit_keeps_it "jta-xa commit",
                restart_right_after_a_heuristic_outcome_keeps_it "3.4.8",
                restart_right_after_local_work_keeps_it "3.4.7",
                restart_right_after_a_local_commit_keeps_it "3.4.7",
                restart_after_restart_keeps_every_outcome "3.4.8",
                restart_frees_what_recovered_branches_held "3.4.8",
            }
            lost_connection {
                restart_leaves_open_connections_truthful "3.4.8",
                restart_in_the_middle_of_calls_leaves_branches_whole "3.4.8",
                restart_after_cancelled_calls_leaves_branches_whole "3.4.8",
            }
            sequence {
                random_legal_sequences_match_the_model "3.4.4",
                random_sequences_with_illegal_calls_match_the_model "3.4.4",
                histories_with_closed_connections_match_the_model "3.4.4",
                restart_in_a_history_matches_the_model "3.4.8",
            }
        }
    };
}

type Body = fn(&Context) -> Check;

pub(super) const TABLE: &[Entry<Body>] = __resource_cases!(__table []);
