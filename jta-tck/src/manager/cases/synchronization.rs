//! Callbacks around completion.

use std::panic::resume_unwind;

use jta_api::{BoxError, Status};
use jta_xa::XaCode;

use crate::manager::context::{Context, one_of};
use crate::script::BranchState::{Committed, RolledBack};
use crate::script::Method;
use crate::verdict::{Check, equal};

pub(super) fn callbacks_surround_both_phases(s: &Context) -> Check {
    let (tx, [a, b]) = s.enlisted(["a", "b"])?;
    ok!(s, tx.register_synchronization(s.callback("x")))?;
    s.commit(&[&a, &b])?;
    s.in_order(&["x.before", "a.prepare", "a.commit", "x.after(Committed)"])?;
    s.in_order(&["x.before", "b.prepare", "b.commit", "x.after"])
}

pub(super) fn callbacks_surround_a_lone_commit(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    ok!(s, tx.register_synchronization(s.callback("x")))?;
    s.commit(&[&a])?;
    s.in_order(&["x.before", "a.commit", "x.after(Committed)"])
}

pub(super) fn every_callback_runs_once_even_without_resources(s: &Context) -> Check {
    let tx = s.begin()?;
    for name in ["x", "y", "z"] {
        ok!(s, tx.register_synchronization(s.callback(name)))?;
    }
    ok!(s, s.tm.commit())?;
    s.begin()?;
    ok!(s, s.tm.commit())?;
    s.in_order(&["x.before", "y.after(Committed)"])?;
    s.in_order(&["y.before", "z.after(Committed)"])?;
    s.in_order(&["z.before", "x.after(Committed)"])
}

pub(super) fn before_completion_runs_inside_the_transaction(s: &Context) -> Check {
    let (tx, tm) = (s.begin()?, s.tm.clone());
    let (observer, seen) = s.observer(move || (tm.transaction().map(|tx| tx.id()), tm.status()));
    ok!(s, tx.register_synchronization(observer))?;
    // The committing thread does not have the transaction, and the callback must have it anyway.
    ok!(s, s.suspend()?.commit())?;
    let (id, status) = seen.get()?;
    equal("the callback's transaction", id, Some(tx.id()))?;
    one_of("the callback's status", status, &[Status::Active, Status::Preparing])?;
    s.has_none()
}

pub(super) fn before_completion_can_enlist_a_resource(s: &Context) -> Check {
    let (b, (tx, [a])) = (s.participant("b")?, s.enlisted(["a"])?);
    let (same, late) = (tx.clone(), b.clone());
    let (observer, enlistment) = s.observer(move || late.enlist(&same));
    ok!(s, tx.register_synchronization(observer))?;
    ok!(s, s.tm.commit())?;
    ok!(s, enlistment.get()?)?;
    s.end_as(Committed, &[&a, &b])
}

fn callback_rolls_back(
    s: &Context,
    before: impl Fn() -> Result<(), BoxError> + Send + Sync + 'static,
) -> Check {
    let (tx, [a, b]) = s.enlisted(["a", "b"])?;
    ok!(s, tx.register_synchronization(s.callback_with("x", before)))?;
    ok!(s, tx.register_synchronization(s.callback("y")))?;
    s.commit_rolls_back(&[&a, &b])?;
    s.in_order(&["x.before", "x.after(RolledBack)"])?;
    s.in_order(&["y.after(RolledBack)"])
}

pub(super) fn error_before_completion_rolls_back(s: &Context) -> Check {
    callback_rolls_back(s, || Err("the callback fails".into()))
}

pub(super) fn panic_before_completion_rolls_back(s: &Context) -> Check {
    // Unlike `panic!`, this prints nothing.
    callback_rolls_back(s, || resume_unwind(Box::new("the callback panics")))
}

pub(super) fn mark_before_completion_rolls_back(s: &Context) -> Check {
    let tm = s.tm.clone();
    callback_rolls_back(s, move || Ok(tm.set_rollback_only()?))
}

pub(super) fn rollback_runs_only_the_after_completion_callback(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    ok!(s, tx.register_synchronization(s.callback("x")))?;
    ok!(s, s.tm.rollback())?;
    s.end_as(RolledBack, &[&a])?;
    s.never("x.before")?;
    s.in_order(&["a.rollback", "x.after(RolledBack)"])
}

pub(super) fn after_completion_hears_of_a_no_vote(s: &Context) -> Check {
    let (tx, [a, b]) = s.enlisted(["a", "b"])?;
    ok!(s, tx.register_synchronization(s.callback("x")))?;
    a.source.once(Method::Prepare, XaCode::RB_ROLLBACK);
    s.commit_rolls_back(&[&a, &b])?;
    s.in_order(&["x.before", "b.rollback", "x.after(RolledBack)"])
}

pub(super) fn after_completion_runs_after_a_heuristic_outcome(s: &Context) -> Check {
    let (tx, [a, _b]) = s.enlisted(["a", "b"])?;
    ok!(s, tx.register_synchronization(s.callback("x")))?;
    a.source.once(Method::Commit, XaCode::HEUR_MIX);
    refused!(s, s.tm.commit(), HeuristicMixed)?;
    s.in_order(&["a.commit", "x.after"])
}

pub(super) fn registering_with_a_marked_transaction_is_refused(s: &Context) -> Check {
    let tx = s.begin()?;
    ok!(s, tx.set_rollback_only())?;
    refused!(s, tx.register_synchronization(s.callback("x")), Rollback)
}

pub(super) fn registering_with_a_prepared_transaction_is_illegal(s: &Context) -> Check {
    let ((tx, [a, b]), late) = (s.enlisted(["a", "b"])?, s.callback("late"));
    let registration = a.during(Method::Commit, move || tx.register_synchronization(late.clone()));
    s.commit(&[&a, &b])?;
    refused!(s, registration.get()?, IllegalState)
}

pub(super) fn registering_with_a_completed_transaction_is_illegal(s: &Context) -> Check {
    let tx = s.begin()?;
    ok!(s, s.tm.commit())?;
    refused!(s, tx.register_synchronization(s.callback("x")), IllegalState)
}
