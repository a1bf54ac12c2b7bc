use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::Duration;

use jta_servers::wait_until;
use jta_tm::{
    Attribute, BoxError, Cause, ErrorKind, Manager, Status, Synchronization, TransactionManager,
    UserTransaction,
};

use crate::bank::{Bank, manager};
use crate::store::{Outcome, Store, assert_fails};

on_stores!([postgres, mariadb, redb]:
    a_borrow_after_the_timeout_fails_and_writes_nothing,
    a_timeout_between_statements_fails_the_next_and_frees_the_locks,
    a_timeout_stops_a_statement_that_waits_for_a_lock,
    a_timeout_inside_a_callback_rolls_back_once,
    a_leaked_transaction_frees_everything_and_is_named_by_the_next_begin,
    timeout_and_owner_give_the_connection_back_once,
    timeouts_commits_and_borrows_race_without_deadlock,
);

/// Leaves the thread in a transaction that is about to time out, and in which `work` has
/// succeeded. On a machine that is too slow for that, it starts over with more time.
fn about_to_expire<T>(tm: &Manager, mut work: impl FnMut() -> anyhow::Result<T>) -> T {
    let mut timeout = Duration::from_millis(200);
    loop {
        tm.set_transaction_timeout(timeout).unwrap();
        tm.begin().unwrap();
        tm.set_transaction_timeout(Duration::ZERO).unwrap();
        match (work(), tm.status()) {
            (Ok(value), Status::Active) => return value,
            (Err(error), Status::Active) => panic!("{error}"),
            _ => tm.rollback().unwrap(),
        }
        timeout *= 2;
    }
}

fn wait_for_timeout(tm: &Manager) {
    wait_until("the transaction has timed out", || tm.status() == Status::RolledBack);
}

#[track_caller]
fn assert_commit_reports_timeout(tm: &Manager) {
    let error = tm.commit().unwrap_err();
    assert_eq!(
        (error.kind(), error.cause()),
        (ErrorKind::Rollback, Some(Cause::Timeout)),
        "{error}"
    );
}

/// Returns once another transaction has had the account's lock.
fn assert_unlocked(tm: &Manager, bank: &Bank, account: i64) {
    thread::scope(|scope| scope.spawn(|| tm.run(|| bank.lock(account))).join().unwrap()).unwrap();
}

fn a_borrow_after_the_timeout_fails_and_writes_nothing(store: Store) {
    let tm = manager();
    let (used, unused) = (Bank::new(&tm, &store, 1), Bank::new(&tm, &store, 1));
    about_to_expire(&tm, || used.insert(1));
    wait_for_timeout(&tm);
    for bank in [&used, &unused] {
        assert_eq!(bank.get().unwrap_err().cause(), Some(Cause::Timeout));
    }
    assert_commit_reports_timeout(&tm);
    assert_eq!(store.entries(), [0; 0]);
}

fn a_timeout_between_statements_fails_the_next_and_frees_the_locks(store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 2);
    let mut teller = about_to_expire(&tm, || {
        bank.insert(1)?;
        bank.lock(1)?;
        Ok(bank.get()?)
    });
    wait_for_timeout(&tm);
    assert_unlocked(&tm, &bank, 1);
    assert_fails(teller.insert(2), "timed out");
    assert_commit_reports_timeout(&tm);
    assert!(teller.insert(3).is_err(), "the client must not turn into a local one");
    assert_eq!(store.entries(), [0; 0]);
}

fn a_timeout_stops_a_statement_that_waits_for_a_lock(store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 3);
    tm.begin().unwrap();
    bank.lock(2).unwrap();
    let blocker = tm.suspend().unwrap().unwrap();

    let mut teller = about_to_expire(&tm, || {
        if let Store::MariaDb(_) = store {
            bank.get()?.run("SET innodb_lock_wait_timeout = 3600")?;
        }
        bank.insert(1)?;
        bank.lock(1)?;
        Ok(bank.get()?)
    });
    assert!(teller.lock(2).is_err());
    assert_unlocked(&tm, &bank, 1);
    assert_commit_reports_timeout(&tm);

    // The blocker was there all along, and no interrupt has hit it.
    blocker.commit().unwrap();
    assert_eq!(store.entries(), [0; 0]);
}

fn a_timeout_inside_a_callback_rolls_back_once(store: Store) {
    /// Writes until the timeout stops it, and then claims success.
    struct Dawdler(Bank, Sender<Option<Status>>);

    impl Synchronization for Dawdler {
        fn before_completion(&self) -> Result<(), BoxError> {
            self.1.send(None)?;
            wait_until("a write fails", || self.0.lock(1).is_err());
            Ok(())
        }

        fn after_completion(&self, status: Status) {
            self.1.send(Some(status)).unwrap();
        }
    }

    let tm = manager();
    let bank = Bank::new(&tm, &store, 1);
    let mut heard = Vec::new();
    wait_until("the commit begins before the timeout", || {
        let events = about_to_expire(&tm, || {
            let (sender, events) = mpsc::channel();
            bank.insert(1)?;
            let dawdler = Arc::new(Dawdler(bank.clone(), sender));
            tm.transaction().unwrap().register_synchronization(dawdler)?;
            Ok(events)
        });
        assert_commit_reports_timeout(&tm);
        heard = events.iter().collect();
        heard[0].is_none()
    });
    assert_eq!(heard, [None, Some(Status::RolledBack)]);
    assert_eq!((store.entries(), bank.stats().in_use), (vec![], 0));
}

fn a_leaked_transaction_frees_everything_and_is_named_by_the_next_begin(store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 1);
    about_to_expire(&tm, || bank.insert(1));
    let leaked = tm.transaction().unwrap().id();
    wait_until("all is freed", || tm.stats().open == 0 && bank.stats().in_use == 0);

    let error = tm.begin().unwrap_err();
    assert_eq!((error.kind(), error.transaction()), (ErrorKind::NotSupported, Some(leaked)));
    assert!(error.to_string().contains("timed out"), "{error}");
    assert!(tm.run(|| bank.insert(2)).is_err());
    tm.rollback().unwrap();
    tm.run(|| bank.insert(1)).unwrap();
    assert_eq!(store.entries(), [1]);
}

fn timeout_and_owner_give_the_connection_back_once(store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 1);
    let teller = about_to_expire(&tm, || bank.insert(1).and_then(|()| Ok(bank.get()?)));
    wait_for_timeout(&tm);
    tm.rollback().unwrap();
    assert_eq!(bank.stats().in_use, 1, "the client still holds it");
    drop(teller);

    // Had it come back twice, a pool of one could now lend two.
    let only = bank.get().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| bank.insert(2).unwrap());
        wait_until("the second borrower waits", || bank.stats().waiting == 1);
        drop(only);
    });
    assert_eq!((store.entries(), bank.stats().in_use, bank.stats().idle), (vec![2], 0, 1));
}

fn timeouts_commits_and_borrows_race_without_deadlock(store: Store) {
    let (tm, other) = (manager(), Store::mariadb());
    let banks = [Bank::new(&tm, &store, 3), Bank::new(&tm, &other, 3)];
    let transfer = |id| -> Outcome {
        banks[0].insert(id)?;
        banks[0].lock(1)?;
        banks[1].insert(id)
    };
    let race = |thread: i64| {
        // Each commit shortens the timeout and each failure lengthens it, so on any machine it
        // hovers around the moment of commit.
        let (mut timeout, mut committed) = (Duration::from_millis(2), Vec::new());
        let mut ids = thread * 10_000..;
        while committed.len() < 6 {
            let id = ids.next().unwrap();
            match tm.scope(Attribute::Required).timeout(timeout).run(|| transfer(id)) {
                Ok(()) => (timeout, _) = (timeout / 2, committed.push(id)),
                Err(error) => {
                    assert!(timeout < jta_servers::PATIENCE, "{error}");
                    timeout = timeout.mul_f64(1.5);
                }
            }
        }
        committed
    };
    let committed: Vec<_> = thread::scope(|scope| {
        let threads = [0, 1, 2, 3, 4, 5].map(|thread| scope.spawn(move || race(thread)));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });

    wait_until("all is finished", || {
        let _ = tm.recover(Duration::ZERO);
        tm.unfinished().is_empty() && other.prepared(&tm) == 0
    });
    assert_eq!((store.entries(), other.entries()), (committed.clone(), committed));
    assert!(tm.stats().timed_out > 0);
    wait_until("every connection is back", || banks.iter().all(|bank| bank.stats().in_use == 0));
}
