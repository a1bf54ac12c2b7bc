use std::sync::Barrier;
use std::thread;

use jta_postgres::{IsolationLevel, PgSource};
use jta_servers::Fault;
use jta_tm::{Attribute, ErrorKind};

use crate::bank::{Bank, manager, pool};
use crate::store::{Outcome, Store, assert_fails, lock};

on_stores!([postgres, mariadb, redb]: the_loser_of_a_deadlock_runs_again);
on_stores!([postgres, mariadb]:
    a_broken_constraint_is_not_retried,
    an_unknown_outcome_is_never_retried,
);

fn the_loser_of_a_deadlock_runs_again(store: Store) {
    let (tm, other) = (manager(), Store::redb());
    let (bank, witness) = (Bank::new(&tm, &store, 2), Bank::new(&tm, &other, 2));
    let both_hold = Barrier::new(2);
    let cross = |first: i64| {
        let mut tries = 0;
        let work = || -> Outcome {
            tries += 1;
            witness.insert(first * 10 + tries)?;
            bank.lock(first)?;
            if tries == 1 {
                both_hold.wait();
            }
            bank.lock(3 - first)?;
            bank.insert(first * 10 + tries)
        };
        tm.scope(Attribute::Required).run_retrying(8, work).unwrap();
        tries
    };
    let [a, b] = thread::scope(|scope| {
        [1, 2].map(|first| scope.spawn(move || cross(first))).map(|thread| thread.join().unwrap())
    });
    assert!(a + b > 2, "one of them has lost");
    assert_eq!([store.entries(), other.entries()], [[10 + a, 20 + b]; 2]);
}

/// Runs a serializable transaction that reads account 1 and writes `account`, beside a rival that
/// does it the other way round in the first `conflicts` tries. Returns the result and the tries.
fn against_a_rival(account: i64, conflicts: u32) -> (Outcome, u32) {
    let (tm, store, other) = (manager(), Store::postgres(), Store::redb());
    let source = PgSource::new(store.database().url()).unwrap();
    let bank = Bank::Postgres(pool(&tm, 1, source.isolation_level(IsolationLevel::Serializable)));
    let (witness, mut tries) = (Bank::new(&tm, &other, 1), 0);
    let result = tm.scope(Attribute::Required).run_retrying(2, || {
        tries += 1;
        witness.insert(tries.into())?;
        bank.get()?.run("SELECT * FROM account")?;
        // Account 2 is written before the rival, so that only the vote can find the conflict.
        if account == 2 {
            bank.lock(2)?;
        }
        if tries <= conflicts {
            let begin = "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT * FROM account";
            store.database().sql(&format!("{begin}; {}; COMMIT", lock(1)));
        }
        if account == 1 { bank.lock(1) } else { Ok(()) }
    });
    assert_eq!(other.entries(), Vec::from_iter(result.is_ok().then_some(i64::from(tries))));
    (result, tries)
}

#[test]
fn a_serialization_failure_is_retried_up_to_the_bound() {
    for account in [1, 2] {
        let (result, tries) = against_a_rival(account, 2);
        assert_eq!((result.unwrap(), tries), ((), 3));
        let (result, tries) = against_a_rival(account, 3);
        assert_fails(result, "could not serialize");
        assert_eq!(tries, 3);
    }
}

fn a_broken_constraint_is_not_retried(store: Store) {
    let tm = manager();
    let (bank, mut tries) = (Bank::new(&tm, &store, 1), 0);
    let result = tm.scope(Attribute::Required).run_retrying(3, || {
        tries += 1;
        bank.insert(1).and_then(|()| bank.insert(1))
    });
    assert_fails(result, "uplicate");
    assert_eq!((tries, store.entries()), (1, vec![]));
}

fn an_unknown_outcome_is_never_retried(store: Store) {
    let tm = manager();
    let ((bank, proxy), mut traps) = (Bank::behind_proxy(&tm, &store), Vec::new());
    let result = tm.scope(Attribute::Required).run_retrying(3, || -> Outcome {
        bank.insert(traps.len() as i64)?;
        traps.push(proxy.trap("COMMIT", Fault::DropReply));
        Ok(())
    });
    let error: jta_tm::Error = result.unwrap_err().downcast().unwrap();
    assert_eq!((error.kind(), traps.len()), (ErrorKind::OutcomeUnknown, 1), "{error}");
    jta_servers::wait_until("the commit shows", || store.entries() == [0]);
}
