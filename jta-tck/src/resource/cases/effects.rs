//! What each way of ending a branch leaves behind: in the data, the locks and the table of XIDs, and
//! on the connection.

use jta_xa::Flags;

use crate::resource::Capability::LocalWork;
use crate::resource::answer::{OK, REFUSAL, RM_FAIL};
use crate::resource::connection::Connection;
use crate::resource::context::{Branch, Context};
use crate::resource::driver::Op;
use crate::resource::ending::At::{Associated, Ended, Failed, Prepared, Suspended};
use crate::resource::ending::Ending::{self, *};
use crate::resource::ending::{Begun, Over};
use crate::resource::work::Work;
use crate::verdict::{Check, Cite};

macro_rules! endings {
    ($($case:ident: $ending:expr,)*) => {
        pub(super) const ENDINGS: &[Ending] = &[$($ending),*];

        $(pub(super) fn $case(t: &Context) -> Check {
            leaves_nothing_behind(t, $ending)
        })*
    };
}

endings! {
    two_phase_commit_leaves_nothing_behind: Commit(Prepared),
    one_phase_commit_leaves_nothing_behind: Commit(Ended),
    refused_one_phase_commit_leaves_nothing_behind: Commit(Failed),
    commit_by_another_connection_leaves_nothing_behind: CommitElsewhere(Prepared),
    one_phase_commit_by_another_connection_leaves_nothing_behind: CommitElsewhere(Ended),
    read_only_branch_leaves_nothing_behind: ReadOnlyVote,
    no_vote_leaves_nothing_behind: NoVote,
    rollback_of_an_associated_branch_leaves_nothing_behind: Rollback(Associated),
    rollback_of_a_suspended_branch_leaves_nothing_behind: Rollback(Suspended),
    rollback_of_an_ended_branch_leaves_nothing_behind: Rollback(Ended),
    rollback_of_a_failed_branch_leaves_nothing_behind: Rollback(Failed),
    rollback_of_a_prepared_branch_leaves_nothing_behind: Rollback(Prepared),
    rollback_by_another_connection_while_associated_leaves_nothing_behind: RollbackElsewhere(Associated),
    rollback_by_another_connection_before_the_vote_leaves_nothing_behind: RollbackElsewhere(Ended),
    rollback_by_another_connection_after_the_vote_leaves_nothing_behind: RollbackElsewhere(Prepared),
    closing_while_associated_leaves_nothing_behind: Close(Associated),
    closing_while_suspended_leaves_nothing_behind: Close(Suspended),
    closing_after_end_leaves_nothing_behind: Close(Ended),
    closing_after_a_failure_leaves_nothing_behind: Close(Failed),
    finishing_for_a_closed_connection_leaves_nothing_behind: Close(Prepared),
    failed_statement_leaves_nothing_behind: FailedStatement,
    lock_conflict_leaves_nothing_behind: Conflict,
    lost_deadlock_leaves_nothing_behind: Deadlock,
    timeout_while_associated_leaves_nothing_behind: Timeout(Associated),
    timeout_while_suspended_leaves_nothing_behind: Timeout(Suspended),
    timeout_after_end_leaves_nothing_behind: Timeout(Ended),
    interrupt_leaves_nothing_behind: Interrupt,
    heuristic_commit_leaves_nothing_behind: Heuristic { commit: true },
    heuristic_rollback_leaves_nothing_behind: Heuristic { commit: false },
}

/// The first thing that happens after a branch has ended. Each gets a branch of its own, since any
/// of them may clear away what another would find.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    AnotherConnection,
    TwoPhases,
    OnePhase,
    LocalWork,
    SameXid,
    Scan,
}

fn leaves_nothing_behind(t: &Context, ending: Ending) -> Check {
    // A deadlock takes a server a second or so to find.
    let mut plan = vec![(Next::AnotherConnection, false), (Next::TwoPhases, true)];
    if matches!(
        ending,
        Close(Prepared) | FailedStatement | Conflict | Timeout(_) | Heuristic { .. }
    ) {
        plan.extend([(Next::AnotherConnection, true), (Next::TwoPhases, false)]);
    }
    if ending != Deadlock {
        plan.extend([(Next::OnePhase, true), (Next::LocalWork, false), (Next::SameXid, false)]);
    }
    if ending.may_break_the_connection() {
        plan.push((Next::Scan, false));
    }
    if matches!(ending, Close(_)) {
        plan.retain(|(next, _)| *next == Next::AnotherConnection);
    }
    // Branches wait for their timeouts together.
    for batch in plan.chunks(if matches!(ending, Timeout(_)) { 4 } else { 1 }) {
        let begun = batch.iter().map(|_| ending.begin(t)).collect::<Check<Vec<Begun>>>()?;
        for (begun, &(next, variant)) in begun.into_iter().zip(batch) {
            let over = begun.end(t, variant)?;
            go_on(t, &over, next, ending.may_break_the_connection())?;
            over.connection.close()?;
        }
    }
    Ok(())
}

fn go_on(
    t: &Context,
    Over { connection: c, work, committed }: &Over,
    next: Next,
    may_fail: bool,
) -> Check {
    match next {
        Next::AnotherConnection => {
            if c.has_failed() {
                c.close()?;
            }
            return work.is_over(t, *committed);
        }
        Next::TwoPhases => next_branch(t, c, &t.branch()?, false, may_fail)?,
        Next::OnePhase => next_branch(t, c, &t.branch()?, true, may_fail)?,
        Next::SameXid => next_branch(t, c, &t.more_work(&work.branch.xid), false, may_fail)?,
        Next::LocalWork => {
            let local = t.branch()?;
            if t.has(LocalWork) && c.write(&local).among(OK | REFUSAL.when(may_fail))? == OK {
                t.visible(&local).citing("3.4.7")?;
            }
        }
        Next::Scan if c.info().is_last_resource() => {}
        Next::Scan => {
            let (owner, b) = t.prepared()?;
            c.lists_or_fails(&[&b])?;
            owner.complete(&b)?;
            owner.close()?;
        }
    }
    work.shows(t, *committed)
}

/// Checks that the connection commits a branch, or refuses it if it `may_fail`.
fn next_branch(t: &Context, c: &Connection, b: &Branch, one_phase: bool, may_fail: bool) -> Check {
    let allowed = OK | (REFUSAL | RM_FAIL).when(may_fail);
    if c.start(b, Flags::NONE).among(allowed)? != OK {
        return Ok(());
    }
    let written = c.write(b).among(allowed)? == OK;
    t.invisible(b).citing("3.4")?;
    if !written {
        return c.undo_or_fail(b);
    }
    if !one_phase {
        return c.complete(b);
    }
    c.end(b, Flags::SUCCESS).ok()?;
    c.commit_one_phase(b).ok()?;
    t.visible(b)
}

pub(super) fn closing_in_a_local_transaction_leaves_nothing_behind(t: &Context) -> Check {
    let (c, work) = (t.connect()?, Work::new(t)?);
    c.call(Op::BeginLocal).ok()?;
    work.writes.iter().try_for_each(|(write, _)| c.write(write).ok())?;
    c.close()?;
    // JTA does not say whether the work commits.
    let other = t.connect()?;
    other.still_works()?;
    work.frees_its_keys(t, &other, work.is_whole(t)?)
}
