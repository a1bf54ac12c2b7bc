//! A scope owns its transaction, and its work leaves no other one open.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;

use jta_tm::{
    Attribute, Error, ErrorKind, Manager, Status, Transaction, TransactionManager, UserTransaction,
};

use crate::rig::{Noting, Rig, completion, enlist, wait_until};

type End = fn(&Manager) -> Result<(), Error>;

const ENDS: [End; 4] = [
    |tm| tm.commit().map(drop),
    |tm| tm.rollback(),
    |tm| tm.transaction().unwrap().commit().map(drop),
    |tm| tm.transaction().unwrap().rollback(),
];

fn current(tm: &Manager) -> Arc<dyn Transaction> {
    tm.transaction().unwrap()
}

#[test]
fn ending_a_scopes_transaction_from_inside_is_refused_and_the_scope_rolls_back() {
    for end in ENDS {
        let rig = Rig::new();
        let (tm, a) = (&rig.tm, rig.resource("a"));
        let error = tm.run(|| {
            enlist(&*current(tm), &a)?;
            let refusal = end(tm).unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::Security);
            assert!(refusal.to_string().contains("belongs to a scope"), "{refusal}");
            assert_eq!(tm.status(), Status::MarkedRollback);
            Ok::<_, Error>(())
        });
        let error = error.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Rollback);
        assert!(error.to_string().contains("the work of a scope tried to"), "{error}");
        assert_eq!((completion(&a).as_str(), tm.status()), ("rollback", Status::NoTransaction));
    }
}

#[test]
fn a_joined_scope_does_not_end_the_callers_transaction() {
    for attribute in [Attribute::Required, Attribute::Mandatory, Attribute::Supports] {
        for end in ENDS {
            let tm = Rig::new().tm;
            tm.begin().unwrap();
            let refusal = tm.scope(attribute).run(|| end(&tm)).unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::Security);
            assert_eq!(tm.commit().unwrap_err().kind(), ErrorKind::Rollback);
        }
    }
}

#[test]
fn suspending_a_scopes_transaction_does_not_free_it_to_be_ended() {
    let tm = Rig::new().tm;
    let result = tm.run(|| {
        let own = tm.suspend()?.unwrap();
        assert_eq!(own.rollback().unwrap_err().kind(), ErrorKind::Security);
        tm.resume(own)
    });
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Rollback);
}

#[test]
fn a_guard_that_is_used_up_inside_a_scope_rolls_back_and_the_scope_keeps_its_transaction() {
    let rig = Rig::new();
    let (tm, a) = (&rig.tm, rig.resource("a"));
    let guard = tm.guard().unwrap();
    enlist(&*guard, &a).unwrap();
    let result = tm.run(|| {
        let refusal = guard.commit().unwrap_err();
        assert_eq!(tm.status(), Status::RolledBack);
        Err::<(), _>(refusal)
    });
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Security);
    assert_eq!(completion(&a), "rollback");
}

#[test]
fn another_thread_cannot_commit_half_of_a_scopes_work() {
    let rig = Rig::new();
    let (tm, a) = (&rig.tm, rig.resource("a"));
    let result = tm.run(|| {
        let own = current(tm);
        enlist(&*own, &a)?;
        let elsewhere = || tm.resume(own).and_then(|()| tm.commit());
        let refusal = thread::scope(|scope| scope.spawn(elsewhere).join()).unwrap().unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Security);
        Ok::<_, Error>(())
    });
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Rollback);
    assert_eq!(completion(&a), "rollback");
}

#[test]
fn a_scope_that_another_thread_rolled_back_never_gets_rid_of_its_transaction() {
    let tm = Rig::new().tm;
    let result = tm.run(|| {
        let own = current(&tm);
        thread::scope(|scope| scope.spawn(|| own.rollback()).join()).unwrap()?;
        tm.begin().unwrap_err();
        tm.rollback().unwrap_err();
        tm.resume(tm.suspend()?.unwrap()).unwrap_err();
        assert_eq!(tm.status(), Status::RolledBack);
        Ok::<_, Error>(())
    });
    result.unwrap_err();
}

#[test]
fn a_transaction_that_the_work_leaves_open_is_rolled_back_and_reported() {
    use Attribute::{Never, NotSupported, Required, RequiresNew, Supports};
    for attribute in [NotSupported, Supports, Never, Required, RequiresNew] {
        let rig = Rig::new();
        let (tm, a) = (&rig.tm, rig.resource("a"));
        let (mut own, mut left) = (None, None);
        let error = tm.scope(attribute).run(|| {
            own = tm.suspend()?;
            left = Some(rig.begin(&[&a]).id());
            // One that begins and ends in between does not hide it.
            let first = tm.suspend()?.unwrap();
            rig.commit(&[])?;
            tm.resume(first)
        });
        let error = error.unwrap_err();
        assert_eq!((error.kind(), error.transaction()), (ErrorKind::IllegalState, left));
        assert!(error.to_string().contains("left it open"), "{error}");
        assert_eq!(completion(&a), "rollback");
        assert!(own.is_none_or(|own| own.status() == Status::RolledBack));
        assert_eq!((tm.status(), tm.stats().open), (Status::NoTransaction, 0));
    }
}

#[test]
fn work_that_fails_with_a_transaction_open_keeps_its_own_error() {
    let tm = Rig::new().tm;
    let error = tm.scope(Attribute::NotSupported).run(|| {
        tm.begin()?;
        Err::<(), _>(Error::new(ErrorKind::InvalidArgument, "no such account"))
    });
    assert_eq!((error.unwrap_err().kind(), tm.stats().open), (ErrorKind::InvalidArgument, 0));
}

#[test]
fn a_transaction_left_open_by_a_panic_or_a_callback_does_not_wait_for_its_timeout() {
    let rig = Rig::with(Manager::builder().default_timeout(std::time::Duration::MAX));
    let tm = &rig.tm;
    let panicking = || tm.begin().map(|()| panic!("the work fails"));
    catch_unwind(AssertUnwindSafe(|| tm.scope(Attribute::NotSupported).run(panicking)))
        .unwrap_err();

    let manager = tm.clone();
    let callback = Noting::doing(&rig, "s", move || Ok(manager.suspend().and(manager.begin())?));
    tm.run(|| current(tm).register_synchronization(callback)).unwrap();
    wait_until("both have rolled back", || tm.stats().open == 0);
}

#[test]
fn the_work_may_run_suspend_and_borrow_transactions_of_its_own() {
    let rig = Rig::new();
    let tm = &rig.tm;
    tm.run(|| {
        let own = tm.suspend()?.unwrap();
        rig.commit(&[])?;
        tm.guard()?.commit()?;
        tm.resume(own)
    })
    .unwrap();

    let outside = tm.scope(Attribute::NotSupported);
    let suspended = outside.run(|| tm.begin().and_then(|()| tm.suspend())).unwrap().unwrap();
    outside.run(|| tm.resume(suspended.clone())).unwrap();
    suspended.commit().unwrap();
}
