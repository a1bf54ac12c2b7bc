use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use jta_tck::script::{Answer, BranchState, Method};
use jta_tm::{Attribute, Cause, Error, ErrorKind, Status, TransactionManager, UserTransaction};
use jta_xa::XaCode;

use crate::rig::{Rig, enlist, wait_until};

#[derive(Debug, PartialEq)]
enum Place {
    Outer,
    New,
    Outside,
    Refused(ErrorKind),
}

#[derive(Debug)]
enum AppError {
    OutOfStock,
    Manager(Error),
}

impl From<Error> for AppError {
    fn from(error: Error) -> Self {
        Self::Manager(error)
    }
}

#[test]
fn each_attribute_places_the_work_with_and_without_a_surrounding_transaction() {
    use Place::{New, Outer, Outside, Refused};
    for (attribute, with, without) in [
        (Attribute::Required, Outer, New),
        (Attribute::Nested, Outer, New),
        (Attribute::RequiresNew, New, New),
        (Attribute::Mandatory, Outer, Refused(ErrorKind::TransactionRequired)),
        (Attribute::Supports, Outer, Outside),
        (Attribute::NotSupported, Outside, Outside),
        (Attribute::Never, Refused(ErrorKind::IllegalState), Outside),
    ] {
        let rig = Rig::new();
        let place = || {
            let outer = rig.tm.transaction();
            let inner = rig
                .tm
                .scope(attribute)
                .run(|| Ok::<_, Error>((rig.tm.transaction(), rig.tm.set_aside())));
            assert_eq!(rig.tm.transaction(), outer);
            match inner {
                Err(error) => Refused(error.kind()),
                Ok((inner, _)) if inner.is_some() && inner == outer => Outer,
                Ok((inner, set_aside)) => {
                    assert_eq!(set_aside, Vec::from_iter(outer.map(|outer| outer.id())));
                    assert!(inner.iter().all(|inner| inner.status() == Status::Committed));
                    inner.map_or(Outside, |_| New)
                }
            }
        };
        assert_eq!(place(), without, "{attribute:?}");
        let guard = rig.tm.guard().unwrap();
        assert_eq!(place(), with, "{attribute:?}");
        guard.commit().unwrap();
    }
}

#[test]
fn an_error_a_panic_or_a_dropped_guard_rolls_back() {
    let rig = Rig::new();
    let a = rig.resource("a");
    let work = || enlist(&*rig.tm.transaction().unwrap(), &a);
    let result =
        rig.tm.run(|| work().map_err(AppError::from).and(Err::<(), _>(AppError::OutOfStock)));
    assert!(matches!(result, Err(AppError::OutOfStock)));
    let panicking = || rig.tm.run(|| work().map::<(), _>(|_| panic!("out of stock")));
    assert!(catch_unwind(AssertUnwindSafe(panicking)).is_err());
    let guard = rig.tm.guard().unwrap();
    work().unwrap();
    drop(guard);
    assert_eq!(
        (a.states(), rig.tm.status()),
        (vec![BranchState::RolledBack; 3], Status::NoTransaction)
    );
}

#[test]
fn failed_work_dooms_the_transaction_that_it_joined_but_not_one_that_it_set_aside() {
    for (attribute, commits) in [(Attribute::Required, false), (Attribute::RequiresNew, true)] {
        let rig = Rig::new();
        let outer = rig.tm.run(|| {
            rig.tm.scope(attribute).run(|| Err::<(), _>(AppError::OutOfStock)).unwrap_err();
            Ok::<_, Error>(())
        });
        assert_eq!(
            outer.err().map(|error| error.kind()),
            (!commits).then_some(ErrorKind::Rollback)
        );
    }
}

#[test]
fn only_rollbacks_that_lost_to_other_work_are_retried_and_only_so_often() {
    let deadlock = || Answer::fail(XaCode::RB_DEADLOCK);
    for (method, answer, work_fails, tries) in [
        (Method::Commit, deadlock(), false, 3),
        (Method::Commit, XaCode::RB_TRANSIENT.into(), false, 3),
        (Method::End, deadlock(), true, 3),
        (Method::Rollback, deadlock(), true, 3),
        (Method::Rollback, Answer::normal(), true, 1),
        (Method::Commit, XaCode::RB_INTEGRITY.into(), false, 1),
        (Method::Commit, Answer::lost_reply(), false, 1),
    ] {
        let rig = Rig::new();
        let a = rig.resource("a");
        a.always(method, answer);
        let result = rig.tm.scope(Attribute::Required).run_retrying(2, || {
            enlist(&*rig.tm.transaction().unwrap(), &a)?;
            if work_fails { Err(AppError::OutOfStock) } else { Ok(()) }
        });
        assert_eq!(matches!(result.unwrap_err(), AppError::OutOfStock), work_fails);
        assert_eq!(a.count(Method::Start), tries, "{method:?}");
    }
}

#[test]
fn a_timeout_for_one_call_applies_to_that_call_alone() {
    let rig = Rig::new();
    let outer = rig.tm.guard().unwrap();
    let result = rig.tm.scope(Attribute::RequiresNew).timeout(Duration::from_millis(1)).run(|| {
        wait_until("it has timed out", || rig.tm.status() == Status::RolledBack);
        Ok(())
    });
    assert!(
        matches!(result, Err(AppError::Manager(error)) if error.cause() == Some(Cause::Timeout))
    );
    outer.commit().unwrap();
}

#[test]
fn a_noted_conflict_is_run_again_only_if_the_transaction_rolls_back() {
    let tm = Rig::new().tm;
    let bare = Error::new(ErrorKind::System, "no connection");
    let deadlock = bare.clone().with_fault(jta_tm::Fault::new("a", XaCode::RB_DEADLOCK.into()));
    for conflict in [bare, deadlock] {
        for (marks, fails, expected) in [(false, false, 1), (false, true, 3), (true, false, 3)] {
            let mut tries = 0;
            let result = tm.scope(Attribute::Required).run_retrying(2, || {
                tries += 1;
                tm.scope(Attribute::RequiresNew).run(|| {
                    tm.note_conflict(&tm.set_aside()[0], &conflict);
                    Ok::<_, Error>(())
                })?;
                if marks {
                    tm.set_rollback_only()?;
                }
                if fails { Err(conflict.clone()) } else { Ok(()) }
            });
            assert_eq!((tries, result.is_ok()), (expected, expected == 1));
            assert_eq!(result.is_err_and(|error| error.is_transient()), marks);
        }
    }
}
