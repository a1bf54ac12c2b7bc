//! The thread's transaction: beginning, ending, suspending and timing out.

use std::collections::HashSet;
use std::thread;
use std::time::Duration;

use jta_api::{ErrorKind, Status, UserTransaction};
use jta_xa::Flags;

use crate::manager::context::{Context, one_of};
use crate::script::BranchState::{Committed, RolledBack};
use crate::verdict::{Check, equal, fail, skip};
use crate::wait;

pub(super) fn thread_starts_without_a_transaction(s: &Context) -> Check {
    s.has_none()
}

pub(super) fn begin_gives_the_thread_an_active_transaction(s: &Context) -> Check {
    let tx = s.begin()?;
    equal("the thread's status", s.tm.status(), Status::Active)?;
    equal("the transaction's status", tx.status(), Status::Active)
}

pub(super) fn user_transaction_and_manager_share_the_association(s: &Context) -> Check {
    let (a, user): (_, &dyn UserTransaction) = (s.participant("a")?, &*s.tm);
    ok!(s, user.begin())?;
    ok!(s, a.enlist(&s.current()?))?;
    ok!(s, user.commit())?;
    s.has_none()?;
    s.end_as(Committed, &[&a])
}

pub(super) fn second_begin_is_refused_or_nests(s: &Context) -> Check {
    let (outer, [a]) = s.enlisted(["a"])?;
    match s.tm.begin() {
        Ok(()) => drop(s.succeeds("the nested tm.commit()", s.tm.commit())?),
        second_begin => refused!(s, second_begin, NotSupported)?,
    }
    s.has(&outer)?;
    s.commit(&[&a])
}

pub(super) fn other_threads_do_not_see_the_transaction(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    s.on_another_thread(|s| {
        s.has_none()?;
        s.begin()?;
        ok!(s, s.tm.rollback())
    })?;
    s.has(&tx)?;
    s.commit(&[&a])
}

pub(super) fn commit_leaves_the_thread_without_a_transaction(s: &Context) -> Check {
    let tx = s.begin()?;
    ok!(s, s.tm.commit())?;
    s.has_none()?;
    one_of("the transaction's status", tx.status(), &[Status::Committed, Status::NoTransaction])
}

pub(super) fn rollback_leaves_the_thread_without_a_transaction(s: &Context) -> Check {
    let tx = s.begin()?;
    ok!(s, s.tm.rollback())?;
    s.has_none()?;
    one_of("the transaction's status", tx.status(), &[Status::RolledBack, Status::NoTransaction])
}

pub(super) fn commit_without_a_transaction_is_illegal(s: &Context) -> Check {
    refused!(s, s.tm.commit(), IllegalState)
}

pub(super) fn rollback_without_a_transaction_is_illegal(s: &Context) -> Check {
    refused!(s, s.tm.rollback(), IllegalState)
}

pub(super) fn marking_without_a_transaction_is_illegal(s: &Context) -> Check {
    refused!(s, s.tm.set_rollback_only(), IllegalState)
}

pub(super) fn marked_transaction_can_only_roll_back(s: &Context) -> Check {
    let (_, [a, b]) = s.enlisted(["a", "b"])?;
    ok!(s, s.tm.set_rollback_only())?;
    equal("the thread's status", s.tm.status(), Status::MarkedRollback)?;
    s.commit_rolls_back(&[&a, &b])
}

pub(super) fn mark_does_not_outlive_its_transaction(s: &Context) -> Check {
    s.begin()?;
    ok!(s, s.tm.set_rollback_only())?;
    ok!(s, s.tm.rollback())?;
    let (_, [a]) = s.enlisted(["a"])?;
    s.commit(&[&a])
}

pub(super) fn any_thread_can_mark_a_transaction(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    s.on_another_thread(move |s| ok!(s, tx.set_rollback_only()))?;
    s.commit_rolls_back(&[&a])
}

pub(super) fn suspend_without_a_transaction_returns_none(s: &Context) -> Check {
    equal("what suspend returns", ok!(s, s.tm.suspend())?.map(|tx| tx.id()), None)
}

pub(super) fn suspend_takes_the_transaction_off_the_thread(s: &Context) -> Check {
    let tx = s.begin()?;
    equal("what suspend returns", s.suspend()?.id(), tx.id())?;
    s.has_none()?;
    equal("the transaction's status", tx.status(), Status::Active)?;
    ok!(s, s.tm.resume(tx.clone()))?;
    s.has(&tx)
}

pub(super) fn suspended_transaction_outlasts_another(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    ok!(s, a.delist(&tx, Flags::SUSPEND))?;
    let suspended = s.suspend()?;
    let (_, [b]) = s.enlisted(["b"])?;
    ok!(s, s.tm.rollback())?;
    s.end_as(RolledBack, &[&b])?;
    ok!(s, s.tm.resume(suspended))?;
    ok!(s, a.enlist(&tx))?;
    s.commit(&[&a])
}

pub(super) fn resume_over_another_transaction_is_illegal(s: &Context) -> Check {
    s.begin()?;
    let (suspended, other) = (s.suspend()?, s.begin()?);
    refused!(s, s.tm.resume(suspended.clone()), IllegalState)?;
    s.has(&other)?;
    ok!(s, s.tm.rollback())?;
    ok!(s, s.tm.resume(suspended))
}

pub(super) fn resume_of_a_completed_transaction_is_invalid(s: &Context) -> Check {
    let tx = s.begin()?;
    ok!(s, s.tm.commit())?;
    refused!(s, s.tm.resume(tx), InvalidTransaction)?;
    s.has_none()
}

pub(super) fn another_thread_resumes_a_suspended_transaction(s: &Context) -> Check {
    let (_, [a]) = s.enlisted(["a"])?;
    let tx = s.suspend()?;
    s.on_another_thread(move |s| {
        if let Err(error) = s.tm.resume(tx.clone()) {
            s.has_none()?;
            return skip(format_args!("only its own thread resumes a transaction: {error}"));
        }
        s.has(&tx)?;
        ok!(s, s.tm.rollback())
    })?;
    s.end_as(RolledBack, &[&a])
}

pub(super) fn several_threads_work_in_one_transaction(s: &Context) -> Check {
    let (b, (tx, [a])) = (s.participant("b")?, s.enlisted(["a"])?);
    let (shared, joined) = (tx.clone(), b.clone());
    s.on_another_thread(move |s| {
        if let Err(error) = s.tm.resume(shared) {
            return skip(format_args!("a transaction has one thread at a time: {error}"));
        }
        let tx = s.current()?;
        ok!(s, joined.enlist(&tx))?;
        ok!(s, joined.delist(&tx, Flags::SUCCESS))?;
        s.suspend().map(drop)
    })?;
    s.has(&tx)?;
    s.commit(&[&a, &b])
}

fn completes_elsewhere(s: &Context, commit: bool) -> Check {
    let (_, [a, b]) = s.enlisted(["a", "b"])?;
    let tx = s.suspend()?;
    s.on_another_thread(move |s| {
        let own = s.begin()?;
        match if commit { tx.commit().map(drop) } else { tx.rollback() } {
            Err(error) if error.kind() == ErrorKind::Security => skip(error),
            completion => ok!(s, completion),
        }?;
        s.has(&own)?;
        ok!(s, s.tm.commit())
    })?;
    s.end_as(if commit { Committed } else { RolledBack }, &[&a, &b])
}

pub(super) fn thread_commits_a_transaction_that_is_not_its_own(s: &Context) -> Check {
    completes_elsewhere(s, true)
}

pub(super) fn thread_rolls_back_a_transaction_that_is_not_its_own(s: &Context) -> Check {
    completes_elsewhere(s, false)
}

pub(super) fn committed_transaction_refuses_further_completion(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    s.commit(&[&a])?;
    refused!(s, tx.commit(), IllegalState)?;
    refused!(s, tx.rollback(), IllegalState)?;
    refused!(s, tx.set_rollback_only(), IllegalState)?;
    s.never("a.rollback")
}

pub(super) fn rolled_back_transaction_cannot_commit(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    ok!(s, s.tm.rollback())?;
    refused!(s, tx.commit(), IllegalState | Rollback)?;
    s.never("a.commit")?;
    s.end_as(RolledBack, &[&a])
}

pub(super) fn handles_of_one_transaction_are_equal_and_hash_alike(s: &Context) -> Check {
    let handles = HashSet::from([s.begin()?, s.current()?, s.suspend()?]);
    equal("the number of distinct transactions", handles.len(), 1)
}

pub(super) fn different_transactions_are_not_equal(s: &Context) -> Check {
    let mut transactions = HashSet::new();
    for _ in 0..20 {
        transactions.insert(s.begin()?);
        ok!(s, s.tm.commit())?;
    }
    equal("the number of distinct transactions", transactions.len(), 20)
}

const BRIEF: Duration = Duration::from_millis(200);

pub(super) fn timeout_rolls_the_transaction_back(s: &Context) -> Check {
    // A manager may count whole seconds, or notice only at commit; a busy machine may let the time
    // pass before the resource is enlisted. So each round allows twice as long.
    let rounds = (0..16).map(|round| (round, BRIEF * (1 << round)));
    for (round, timeout) in rounds.take_while(|(_, timeout)| *timeout * 3 <= s.patience) {
        let a = s.participant(&format!("a{round}"))?;
        ok!(s, s.tm.set_transaction_timeout(timeout))?;
        let tx = s.begin()?;
        let enlisted = a.enlist(&tx).is_ok();
        wait::until(timeout * 3, || tx.status() != Status::Active);
        let commit = s.tm.commit();
        if enlisted && commit.is_err() {
            refused!(s, commit, Rollback | IllegalState)?;
            s.has_none()?;
            return s.end_as(RolledBack, &[&a]);
        }
    }
    fail("a transaction cannot commit once its timeout has passed", "it commits")
}

/// Checks that the thread's transaction outlives [`BRIEF`]. A sleep that is too short can only miss
/// a fault.
fn outlives_the_brief_timeout(s: &Context) -> Check {
    thread::sleep(BRIEF * 3);
    ok!(s, s.tm.commit()).map(drop)
}

pub(super) fn zero_restores_the_default_timeout(s: &Context) -> Check {
    ok!(s, s.tm.set_transaction_timeout(BRIEF))?;
    ok!(s, s.tm.set_transaction_timeout(Duration::ZERO))?;
    s.begin()?;
    outlives_the_brief_timeout(s)
}

pub(super) fn new_timeout_spares_the_running_transaction(s: &Context) -> Check {
    s.begin()?;
    ok!(s, s.tm.set_transaction_timeout(BRIEF))?;
    outlives_the_brief_timeout(s)
}

pub(super) fn new_timeout_spares_other_threads(s: &Context) -> Check {
    s.on_another_thread(|s| ok!(s, s.tm.set_transaction_timeout(BRIEF)))?;
    s.begin()?;
    outlives_the_brief_timeout(s)
}
