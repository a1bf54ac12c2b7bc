//! The synchronization registry.

use std::sync::Arc;

use jta_api::{RegistryKey, Status};

use crate::manager::context::{Context, Registry};
use crate::script::Method;
use crate::verdict::{Check, ensure, equal};
use crate::wait;

#[derive(PartialEq, Eq, Hash)]
struct Own(u8);

fn key(number: u8) -> RegistryKey {
    RegistryKey::new(Own(number))
}

fn put(s: &Context, registry: &Registry, key: RegistryKey, value: u32) -> Check {
    ok!(s, registry.put_resource(key, Arc::new(value)))
}

fn holds(s: &Context, registry: &Registry, key: RegistryKey, expected: Option<u32>) -> Check {
    let value = ok!(s, registry.get_resource(&key))?;
    equal("the value", value.map(|value| value.downcast_ref::<u32>().copied()), expected.map(Some))
}

pub(super) fn key_is_none_without_a_transaction(s: &Context, registry: &Registry) -> Check {
    equal("the key", registry.transaction_key(), None)?;
    s.begin()?;
    ok!(s, s.tm.commit())?;
    equal("the key after the commit", registry.transaction_key(), None)
}

pub(super) fn key_is_one_per_transaction(s: &Context, registry: &Registry) -> Check {
    s.begin()?;
    let first = registry.transaction_key();
    let suspended = s.suspend()?;
    s.begin()?;
    let second = registry.transaction_key();
    let distinct = first.is_some() && second.is_some() && first != second;
    ensure(distinct, "two keys", format_args!("{first:?} and {second:?}"))?;
    ok!(s, s.tm.rollback())?;
    ok!(s, s.tm.resume(suspended))?;
    equal("the key after resume", registry.transaction_key(), first)
}

pub(super) fn value_is_found_under_an_equal_key_alone(s: &Context, registry: &Registry) -> Check {
    s.begin()?;
    holds(s, registry, key(1), None)?;
    put(s, registry, key(1), 10)?;
    holds(s, registry, key(1), Some(10))?;
    holds(s, registry, key(2), None)
}

pub(super) fn second_put_replaces_the_value(s: &Context, registry: &Registry) -> Check {
    s.begin()?;
    put(s, registry, key(1), 10)?;
    put(s, registry, key(1), 11)?;
    holds(s, registry, key(1), Some(11))
}

pub(super) fn keys_of_different_types_do_not_collide(s: &Context, registry: &Registry) -> Check {
    s.begin()?;
    put(s, registry, key(1), 10)?;
    put(s, registry, RegistryKey::new(1_u8), 20)?;
    holds(s, registry, key(1), Some(10))
}

pub(super) fn each_transaction_has_its_own_values(s: &Context, registry: &Registry) -> Check {
    s.begin()?;
    put(s, registry, key(1), 10)?;
    let suspended = s.suspend()?;
    s.begin()?;
    holds(s, registry, key(1), None)?;
    put(s, registry, key(1), 20)?;
    ok!(s, s.tm.commit())?;
    ok!(s, s.tm.resume(suspended))?;
    holds(s, registry, key(1), Some(10))
}

pub(super) fn threads_share_a_registry_but_not_values(s: &Context, registry: &Registry) -> Check {
    s.begin()?;
    put(s, registry, key(1), 10)?;
    let shared = registry.clone();
    s.on_another_thread(move |s| {
        s.begin()?;
        holds(s, &shared, key(1), None)?;
        put(s, &shared, key(1), 20)?;
        ok!(s, s.tm.rollback())
    })?;
    holds(s, registry, key(1), Some(10))
}

pub(super) fn values_are_there_before_completion(s: &Context, registry: &Registry) -> Check {
    s.begin()?;
    put(s, registry, key(1), 10)?;
    let (context, shared) = (s.clone(), registry.clone());
    let (observer, seen) = s.observer(move || holds(&context, &shared, key(1), Some(10)));
    ok!(s, registry.register_interposed_synchronization(observer))?;
    ok!(s, s.tm.commit())?;
    seen.get()?
}

pub(super) fn values_are_dropped_at_completion(s: &Context, registry: &Registry) -> Check {
    for commit in [true, false] {
        let value = Arc::new(());
        s.begin()?;
        ok!(s, registry.put_resource(key(1), value.clone()))?;
        if commit { ok!(s, s.tm.commit()).map(drop) } else { ok!(s, s.tm.rollback()) }?;
        let dropped = wait::until(s.patience, || Arc::strong_count(&value) == 1);
        ensure(dropped, "the registry drops the value", "it keeps it")?;
    }
    Ok(())
}

pub(super) fn values_need_a_transaction(s: &Context, registry: &Registry) -> Check {
    refused!(s, registry.put_resource(key(1), Arc::new(())), IllegalState)?;
    refused!(s, registry.get_resource(&key(1)), IllegalState)
}

pub(super) fn marked_transaction_keeps_values(s: &Context, registry: &Registry) -> Check {
    s.begin()?;
    ok!(s, s.tm.set_rollback_only())?;
    put(s, registry, key(1), 10)?;
    holds(s, registry, key(1), Some(10))
}

pub(super) fn interposed_callbacks_run_nearest_to_completion(
    s: &Context,
    registry: &Registry,
) -> Check {
    let (tx, [a, b]) = s.enlisted(["a", "b"])?;
    ok!(s, tx.register_synchronization(s.callback("early")))?;
    ok!(s, registry.register_interposed_synchronization(s.callback("interposed")))?;
    ok!(s, tx.register_synchronization(s.callback("late")))?;
    s.commit(&[&a, &b])?;
    s.in_order(&["early.before", "interposed.before", "a.prepare"])?;
    s.in_order(&["late.before", "interposed.before", "b.prepare"])?;
    s.in_order(&["a.commit", "interposed.after(Committed)", "early.after"])?;
    s.in_order(&["b.commit", "interposed.after", "late.after"])
}

pub(super) fn interposed_callbacks_hear_of_a_rollback_first(
    s: &Context,
    registry: &Registry,
) -> Check {
    let tx = s.begin()?;
    ok!(s, tx.register_synchronization(s.callback("early")))?;
    ok!(s, registry.register_interposed_synchronization(s.callback("interposed")))?;
    ok!(s, tx.register_synchronization(s.callback("late")))?;
    ok!(s, s.tm.rollback())?;
    s.never("interposed.before")?;
    s.in_order(&["interposed.after(RolledBack)", "early.after"])?;
    s.in_order(&["interposed.after", "late.after"])
}

pub(super) fn interposed_callback_can_use_resources(s: &Context, registry: &Registry) -> Check {
    let (a, context) = (s.participant("a")?, s.clone());
    let late = a.clone();
    let (observer, enlistment) = s.observer(move || ok!(context, late.enlist(&context.current()?)));
    s.begin()?;
    ok!(s, registry.register_interposed_synchronization(observer))?;
    ok!(s, s.tm.commit())?;
    enlistment.get()??;
    s.in_order(&["observer.before", "a.commit", "observer.after(Committed)"])
}

pub(super) fn ordinary_callback_can_interpose_another(s: &Context, registry: &Registry) -> Check {
    let (tx, shared, late) = (s.begin()?, registry.clone(), s.callback("interposed"));
    let first =
        s.callback_with("x", move || Ok(shared.register_interposed_synchronization(late.clone())?));
    ok!(s, tx.register_synchronization(first))?;
    ok!(s, s.tm.commit())?;
    s.in_order(&["x.before", "interposed.before", "interposed.after(Committed)", "x.after"])
}

pub(super) fn failed_interposed_callback_rolls_back(s: &Context, registry: &Registry) -> Check {
    let (_, [a]) = s.enlisted(["a"])?;
    let failing = s.callback_with("interposed", || Err("the callback fails".into()));
    ok!(s, registry.register_interposed_synchronization(failing))?;
    s.commit_rolls_back(&[&a])
}

pub(super) fn interposing_needs_a_transaction(s: &Context, registry: &Registry) -> Check {
    refused!(s, registry.register_interposed_synchronization(s.callback("x")), IllegalState)
}

pub(super) fn interposing_during_the_vote_is_illegal(s: &Context, registry: &Registry) -> Check {
    let ((_, [a, b]), shared, late) =
        (s.enlisted(["a", "b"])?, registry.clone(), s.callback("late"));
    let registration =
        a.during(Method::Prepare, move || shared.register_interposed_synchronization(late.clone()));
    s.commit(&[&a, &b])?;
    refused!(s, registration.get()?, IllegalState)
}

pub(super) fn registry_status_is_the_managers(s: &Context, registry: &Registry) -> Check {
    equal("the status", registry.transaction_status(), Status::NoTransaction)?;
    s.begin()?;
    equal("the status", registry.transaction_status(), Status::Active)?;
    ok!(s, s.tm.set_rollback_only())?;
    equal("the status", registry.transaction_status(), Status::MarkedRollback)
}

pub(super) fn registry_marks_the_transaction(s: &Context, registry: &Registry) -> Check {
    let (_, [a]) = s.enlisted(["a"])?;
    ok!(s, registry.set_rollback_only())?;
    s.commit_rolls_back(&[&a])
}

pub(super) fn registry_sees_a_mark_from_elsewhere(s: &Context, registry: &Registry) -> Check {
    let tx = s.begin()?;
    equal("the mark", ok!(s, registry.is_rollback_only())?, false)?;
    ok!(s, tx.set_rollback_only())?;
    equal("the mark", ok!(s, registry.is_rollback_only())?, true)
}

pub(super) fn marks_need_a_transaction(s: &Context, registry: &Registry) -> Check {
    refused!(s, registry.set_rollback_only(), IllegalState)?;
    refused!(s, registry.is_rollback_only(), IllegalState)
}
