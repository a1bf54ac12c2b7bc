//! The cases of the manager suite and of the registry suite.

mod completion;
mod demarcation;
mod enlistment;
mod registry;
mod synchronization;

use super::context::{Context, Registry};
use crate::run::Entry;
use crate::verdict::Check;

/// Hands the cases and their clauses to another macro.
#[doc(hidden)]
#[macro_export]
macro_rules! __manager_cases {
    ($then:ident $arguments:tt) => { $crate::$then! { $arguments
        demarcation {
            thread_starts_without_a_transaction "3.2",
            begin_gives_the_thread_an_active_transaction "3.2.1",
            user_transaction_and_manager_share_the_association "3.1",
            second_begin_is_refused_or_nests "3.2.1",
            other_threads_do_not_see_the_transaction "3.2",
            commit_leaves_the_thread_without_a_transaction "3.2.2",
            rollback_leaves_the_thread_without_a_transaction "3.2.2",
            commit_without_a_transaction_is_illegal "TransactionManager.commit",
            rollback_without_a_transaction_is_illegal "TransactionManager.rollback",
            marking_without_a_transaction_is_illegal "TransactionManager.setRollbackOnly",
            marked_transaction_can_only_roll_back "TransactionManager.setRollbackOnly",
            mark_does_not_outlive_its_transaction "TransactionManager.setRollbackOnly",
            any_thread_can_mark_a_transaction "Transaction.setRollbackOnly",
            suspend_without_a_transaction_returns_none "3.2.3",
            suspend_takes_the_transaction_off_the_thread "3.2.3",
            suspended_transaction_outlasts_another "3.2.3",
            resume_over_another_transaction_is_illegal "3.2.3",
            resume_of_a_completed_transaction_is_invalid "3.2.3",
            another_thread_resumes_a_suspended_transaction "3.2.3",
            several_threads_work_in_one_transaction "3.2",
            thread_commits_a_transaction_that_is_not_its_own "3.3.3",
            thread_rolls_back_a_transaction_that_is_not_its_own "3.3.3",
            committed_transaction_refuses_further_completion "Transaction.commit",
            rolled_back_transaction_cannot_commit "Transaction.commit",
            handles_of_one_transaction_are_equal_and_hash_alike "3.3.4",
            different_transactions_are_not_equal "3.3.4",
            timeout_rolls_the_transaction_back "TransactionManager.setTransactionTimeout",
            zero_restores_the_default_timeout "TransactionManager.setTransactionTimeout",
            new_timeout_spares_the_running_transaction "TransactionManager.setTransactionTimeout",
            new_timeout_spares_other_threads "TransactionManager.setTransactionTimeout",
        }
        enlistment {
            enlisting_starts_a_branch "3.3.1",
            enlisting_twice_makes_one_branch "3.3.1",
            resource_managers_get_branches_of_one_global_transaction "3.3.1",
            each_transaction_has_its_own_global_id "3.5",
            same_resource_manager_is_joined_and_completed_once "3.3.1",
            connections_that_are_not_the_same_get_a_branch_each "3.3.1",
            delisting_with_success_ends_the_association "3.3.1",
            enlisting_after_a_suspension_resumes "3.2.3",
            enlisting_after_an_end_joins "3.3.1",
            delisting_with_fail_dooms_the_transaction "Transaction.delistResource",
            commit_ends_open_and_suspended_associations "3.4.4",
            failed_start_is_reported "Transaction.enlistResource",
            branch_that_ends_as_rolled_back_dooms_the_transaction "XAResource.end",
            enlisting_in_a_marked_transaction_is_refused "Transaction.enlistResource",
            enlisting_in_a_completed_transaction_is_illegal "Transaction.enlistResource",
            enlisting_in_a_prepared_transaction_is_illegal "Transaction.enlistResource",
            delisting_from_a_completed_transaction_is_illegal "Transaction.delistResource",
            branches_of_other_managers_are_left_alone "3.4.8",
        }
        completion {
            lone_resource_commits_in_one_phase_or_two "3.3.1",
            every_branch_votes_before_any_commits "3.3.1",
            rollback_reaches_every_branch "Transaction.rollback",
            failed_rollback_of_one_branch_spares_no_other "Transaction.rollback",
            no_vote_rolls_every_branch_back "XAResource.prepare",
            error_in_prepare_rolls_every_branch_back "XAResource.prepare",
            branch_that_is_unknown_at_prepare_rolls_every_branch_back "XAResource.prepare",
            lost_vote_rolls_every_branch_back "XAResource.prepare",
            read_only_branch_gets_no_second_phase "XAResource.prepare",
            transaction_of_read_only_branches_commits "XAResource.prepare",
            lone_resource_that_rolls_back_is_reported "Transaction.commit",
            heuristic_rollback_of_one_branch_is_mixed "Transaction.commit",
            heuristic_rollback_of_every_branch_is_a_heuristic_rollback "Transaction.commit",
            mixed_branch_is_mixed "Transaction.commit",
            hazard_is_neither_a_commit_nor_a_rollback "Transaction.commit",
            heuristic_commit_agrees_with_a_commit "Transaction.commit",
            decision_to_commit_stands_when_a_resource_fails "3.3.1",
            status_follows_the_two_phases "Status",
            status_shows_a_rollback_under_way "Status",
            mark_after_the_decision_is_refused "Transaction.setRollbackOnly",
        }
        synchronization {
            callbacks_surround_both_phases "3.3.2",
            callbacks_surround_a_lone_commit "3.3.2",
            every_callback_runs_once_even_without_resources "3.3.2",
            before_completion_runs_inside_the_transaction "Synchronization.beforeCompletion",
            before_completion_can_enlist_a_resource "Synchronization.beforeCompletion",
            error_before_completion_rolls_back "Synchronization.beforeCompletion",
            panic_before_completion_rolls_back "Synchronization.beforeCompletion",
            mark_before_completion_rolls_back "Synchronization.beforeCompletion",
            rollback_runs_only_the_after_completion_callback "3.3.2",
            after_completion_hears_of_a_no_vote "Synchronization.afterCompletion",
            after_completion_runs_after_a_heuristic_outcome "Synchronization.afterCompletion",
            registering_with_a_marked_transaction_is_refused "Transaction.registerSynchronization",
            registering_with_a_prepared_transaction_is_illegal "Transaction.registerSynchronization",
            registering_with_a_completed_transaction_is_illegal "Transaction.registerSynchronization",
        }
    } };
}

/// Hands the cases and their clauses to another macro.
#[doc(hidden)]
#[macro_export]
macro_rules! __registry_cases {
    ($then:ident $arguments:tt) => { $crate::$then! { $arguments
        registry {
            key_is_none_without_a_transaction "TransactionSynchronizationRegistry.getTransactionKey",
            key_is_one_per_transaction "TransactionSynchronizationRegistry.getTransactionKey",
            value_is_found_under_an_equal_key_alone "TransactionSynchronizationRegistry.getResource",
            second_put_replaces_the_value "TransactionSynchronizationRegistry.putResource",
            keys_of_different_types_do_not_collide "TransactionSynchronizationRegistry.putResource",
            each_transaction_has_its_own_values "3.6",
            threads_share_a_registry_but_not_values "3.6",
            values_are_there_before_completion "3.6",
            values_are_dropped_at_completion "3.6",
            values_need_a_transaction "TransactionSynchronizationRegistry.putResource",
            marked_transaction_keeps_values "TransactionSynchronizationRegistry.putResource",
            interposed_callbacks_run_nearest_to_completion "TransactionSynchronizationRegistry.registerInterposedSynchronization",
            interposed_callbacks_hear_of_a_rollback_first "TransactionSynchronizationRegistry.registerInterposedSynchronization",
            interposed_callback_can_use_resources "TransactionSynchronizationRegistry.registerInterposedSynchronization",
            ordinary_callback_can_interpose_another "TransactionSynchronizationRegistry.registerInterposedSynchronization",
            failed_interposed_callback_rolls_back "TransactionSynchronizationRegistry.registerInterposedSynchronization",
            interposing_needs_a_transaction "TransactionSynchronizationRegistry.registerInterposedSynchronization",
            interposing_during_the_vote_is_illegal "TransactionSynchronizationRegistry.registerInterposedSynchronization",
            registry_status_is_the_managers "TransactionSynchronizationRegistry.getTransactionStatus",
            registry_marks_the_transaction "TransactionSynchronizationRegistry.setRollbackOnly",
            registry_sees_a_mark_from_elsewhere "TransactionSynchronizationRegistry.getRollbackOnly",
            marks_need_a_transaction "TransactionSynchronizationRegistry.setRollbackOnly",
        }
    } };
}

type ManagerBody = fn(&Context) -> Check;
type RegistryBody = fn(&Context, &Registry) -> Check;

pub(super) const MANAGER_TABLE: &[Entry<ManagerBody>] = __manager_cases!(__table []);
pub(super) const REGISTRY_TABLE: &[Entry<RegistryBody>] = __registry_cases!(__table []);
