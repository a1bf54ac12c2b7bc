//! Enlisting and delisting.

use jta_xa::{Flags, XaCode, Xid};

use crate::manager::context::{Context, Participant};
use crate::script::BranchState::{Committed, Prepared};
use crate::script::Method;
use crate::verdict::{Check, ensure, equal, fail};

pub(super) fn enlisting_starts_a_branch(s: &Context) -> Check {
    let (_, [a]) = s.enlisted(["a"])?;
    a.has_had(&["start"])?;
    s.commit(&[&a])
}

pub(super) fn enlisting_twice_makes_one_branch(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    ok!(s, a.enlist(&tx))?;
    s.commit(&[&a])?;
    s.in_order(&["a.commit"])
}

pub(super) fn resource_managers_get_branches_of_one_global_transaction(s: &Context) -> Check {
    let (_, [a, b]) = s.enlisted(["a", "b"])?;
    let (one, other) = (a.xid()?, b.xid()?);
    let global = |xid: &Xid| (xid.format_id(), xid.transaction_id());
    equal("the second branch's global id", global(&other), global(&one))?;
    ensure(one != other, "two branch qualifiers", format_args!("{one} twice"))
}

pub(super) fn each_transaction_has_its_own_global_id(s: &Context) -> Check {
    let (_, [a]) = s.enlisted(["a"])?;
    s.commit(&[&a])?;
    let (_, [b]) = s.enlisted(["b"])?;
    let (one, other) = (a.xid()?, b.xid()?);
    let distinct = one.transaction_id() != other.transaction_id();
    ensure(distinct, "two global ids", format_args!("{one} and {other}"))
}

fn joinable(s: &Context, name: &str) -> Check<Participant> {
    s.register(s.journal.source(name).with_info(|info| info.with_joinable(true)))
}

pub(super) fn same_resource_manager_is_joined_and_completed_once(s: &Context) -> Check {
    let (a, b) = (joinable(s, "a")?, joinable(s, "b")?);
    let (again, tx) = (a.second_connection()?, s.begin()?);
    ok!(s, a.enlist(&tx))?;
    ok!(s, b.enlist(&tx))?;
    ok!(s, again.enlist(&tx))?;
    s.commit(&[&a, &b])?;
    s.in_order(&["a.start(JOIN)", "a.commit"])?;
    equal("the number of associations that end", a.source.count(Method::End), 2)?;
    ensure(a.source.count(Method::Prepare) <= 1, "at most one prepare", "several")
}

pub(super) fn connections_that_are_not_the_same_get_a_branch_each(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    let again = a.second_connection()?;
    ok!(s, again.enlist(&tx))?;
    ok!(s, s.tm.commit())?;
    equal("the list of the branches of a", a.source.states(), [Committed, Committed])
}

pub(super) fn delisting_with_success_ends_the_association(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    ok!(s, a.delist(&tx, Flags::SUCCESS))?;
    a.has_had(&["start", "end(SUCCESS)"])?;
    s.commit(&[&a])?;
    s.in_order(&["a.end", "a.commit"])
}

fn comes_back(s: &Context, flags: Flags, calls: &[&str]) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    ok!(s, a.delist(&tx, flags))?;
    ok!(s, a.enlist(&tx))?;
    a.has_had(calls)?;
    s.commit(&[&a])
}

pub(super) fn enlisting_after_a_suspension_resumes(s: &Context) -> Check {
    comes_back(s, Flags::SUSPEND, &["start", "end(SUSPEND)", "start(RESUME)"])
}

pub(super) fn enlisting_after_an_end_joins(s: &Context) -> Check {
    comes_back(s, Flags::SUCCESS, &["start", "end(SUCCESS)", "start(JOIN)"])
}

pub(super) fn delisting_with_fail_dooms_the_transaction(s: &Context) -> Check {
    let (tx, [a, b]) = s.enlisted(["a", "b"])?;
    ok!(s, a.delist(&tx, Flags::FAIL))?;
    s.in_order(&["a.end(FAIL)"])?;
    s.commit_rolls_back(&[&a, &b])
}

pub(super) fn commit_ends_open_and_suspended_associations(s: &Context) -> Check {
    let (tx, [open, suspended]) = s.enlisted(["a", "b"])?;
    ok!(s, suspended.delist(&tx, Flags::SUSPEND))?;
    s.commit(&[&open, &suspended])?;
    s.in_order(&["a.end(SUCCESS)", "a.commit"])?;
    s.in_order(&["b.end(SUCCESS)", "b.commit"])
}

pub(super) fn failed_start_is_reported(s: &Context) -> Check {
    let (a, tx) = (s.participant("a")?, s.begin()?);
    a.source.always(Method::Start, XaCode::RM_ERR);
    refused!(s, a.enlist(&tx), System | Rollback)
}

pub(super) fn branch_that_ends_as_rolled_back_dooms_the_transaction(s: &Context) -> Check {
    let (_, [a, b]) = s.enlisted(["a", "b"])?;
    b.source.once(Method::End, XaCode::RB_DEADLOCK);
    s.commit_rolls_back(&[&a, &b])
}

pub(super) fn enlisting_in_a_marked_transaction_is_refused(s: &Context) -> Check {
    let (a, tx) = (s.participant("a")?, s.begin()?);
    ok!(s, tx.set_rollback_only())?;
    refused!(s, a.enlist(&tx), Rollback)
}

pub(super) fn enlisting_in_a_completed_transaction_is_illegal(s: &Context) -> Check {
    let (a, tx) = (s.participant("a")?, s.begin()?);
    ok!(s, s.tm.commit())?;
    refused!(s, a.enlist(&tx), IllegalState)?;
    a.has_had(&[])
}

pub(super) fn enlisting_in_a_prepared_transaction_is_illegal(s: &Context) -> Check {
    let (late, (tx, [a, b])) = (s.participant("late")?, s.enlisted(["a", "b"])?);
    let latecomer = late.clone();
    let enlistment = a.during(Method::Commit, move || latecomer.enlist(&tx));
    s.commit(&[&a, &b])?;
    refused!(s, enlistment.get()?, IllegalState)?;
    late.has_had(&[])
}

pub(super) fn delisting_from_a_completed_transaction_is_illegal(s: &Context) -> Check {
    let (tx, [a]) = s.enlisted(["a"])?;
    s.commit(&[&a])?;
    refused!(s, a.delist(&tx, Flags::SUCCESS), IllegalState)
}

pub(super) fn branches_of_other_managers_are_left_alone(s: &Context) -> Check {
    let foreign = Xid::new(4242, b"another manager's", b"1").or_else(|e| fail("a valid XID", e))?;
    let source = s.journal.source("a");
    source.plant_prepared(&foreign);
    let (a, (tx, [b])) = (s.register(source)?, s.enlisted(["b"])?);
    ok!(s, a.enlist(&tx))?;
    s.commit(&[&b])?;
    equal("the state of the foreign branch", a.source.state(&foreign), Some(Prepared))
}
