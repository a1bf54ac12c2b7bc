//! Async transactions: whom they belong to, and what works in them.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use anyhow::bail;
use jta_registry::{Key, Registry};
use jta_sqlx::sqlx;
use jta_tm::{
    AsyncSynchronization, AsyncTransactionManager, Attribute, BoxError, BoxFuture, Cause, Status,
    TransactionManager, UserTransaction,
};
use tokio::sync::Barrier;

use crate::async_bank::{AsyncBank, Driver};
use crate::bank::Bank;
use crate::store::{Outcome, assert_fails, insert, lock};

on_runtimes!(
    futures_that_share_a_thread_never_share_a_transaction,
    a_spawned_task_has_no_transaction_unless_handed_one,
    a_timeout_stops_a_statement_that_waits_for_a_lock,
    dropping_a_task_frees_its_locks_while_a_statement_waits,
    callbacks_write_what_the_registry_has_gathered,
    a_last_resource_commits_and_rolls_back_with_the_others,
    the_loser_of_a_deadlock_runs_again,
    one_manager_serves_blocking_and_async_callers_at_once,
    a_blocking_pool_joins_an_async_transaction,
);

async fn futures_that_share_a_thread_never_share_a_transaction() {
    let (bank, all_inside) = (AsyncBank::open(Driver::Sqlx).await, Barrier::new(3));
    let work = |id: i64| {
        let (bank, all_inside) = (&bank, &all_inside);
        async move {
            bank.transfer(id).await?;
            all_inside.wait().await;
            bank.transfer(id + 10).await?;
            if id > 1 { bail!("only the first succeeds") } else { Ok(()) }
        }
    };
    let (committed, undone, local) =
        tokio::join!(bank.tm.run_async(work(1)), bank.tm.run_async(work(2)), work(3));
    committed.unwrap();
    assert_fails(undone.or(local), "only the first");
    assert_eq!(bank.entries().await, [1, 3, 11, 13]);
}

async fn a_spawned_task_has_no_transaction_unless_handed_one() {
    let bank = AsyncBank::open(Driver::TokioPostgres).await;
    let transfer = |id| {
        let bank = Arc::clone(&bank);
        async move { bank.transfer(id).await.map(|()| bank.tm.status()) }
    };
    let work = async {
        bank.transfer(1).await?;
        assert_eq!(tokio::spawn(transfer(2)).await??, Status::NoTransaction);
        assert_eq!(tokio::spawn(bank.tm.hand_over(transfer(3))).await??, Status::Active);

        let mut client = bank.billing.get().await?;
        let stray =
            async move { sqlx::query("INSERT INTO entry VALUES (4)").execute(&mut client).await };
        assert_fails(tokio::spawn(stray).await?, "not this thread's or task's");
        Outcome::Err(anyhow::anyhow!("rolls back"))
    };
    assert_fails(bank.tm.run_async(work).await, "rolls back");
    assert_eq!(bank.entries().await, [2]);
}

/// Locks account 2 of both stores, in a transaction that the caller has to end.
async fn blocker(bank: &AsyncBank) -> Arc<dyn jta_tm::AsyncTransaction> {
    let blocker = bank.tm.begin_detached(Duration::ZERO).unwrap();
    let hold = async { bank.run(0, lock(2)).await.and(bank.run(1, lock(2)).await).unwrap() };
    bank.tm.within(Some(blocker.clone()), Box::pin(hold)).await.unwrap();
    blocker
}

async fn a_timeout_stops_a_statement_that_waits_for_a_lock() {
    for (driver, store) in [(Driver::Sqlx, 0), (Driver::Sqlx, 1), (Driver::TokioPostgres, 0)] {
        let bank = AsyncBank::open(driver).await;
        let blocker = blocker(&bank).await;
        let (mut timeout, mut stuck) = (Duration::from_millis(100), false);
        while !stuck {
            timeout *= 2;
            let work = async {
                bank.run(1, "SET innodb_lock_wait_timeout = 3600".into()).await?;
                bank.transfer(1).await?;
                bank.run(store, lock(1)).await?;
                stuck = true;
                assert!(bank.run(store, lock(2)).await.is_err());
                assert!(bank.transfer(2).await.is_err());
                Outcome::Ok(())
            };
            let result = bank.tm.scope(Attribute::Required).timeout(timeout).run_async(work).await;
            let cause = result.unwrap_err().downcast_ref().and_then(jta_tm::Error::cause);
            assert!(!stuck || cause == Some(Cause::Timeout));
        }
        bank.run(store, lock(1)).await.unwrap();
        blocker.commit_async().await.unwrap();
        assert_eq!(bank.entries().await, [0; 0]);
    }
}

async fn dropping_a_task_frees_its_locks_while_a_statement_waits() {
    let waiting = [
        "SELECT count(*) FROM pg_stat_activity
            WHERE datname = current_database() AND wait_event_type = 'Lock'",
        "SELECT count(*) FROM information_schema.processlist
            WHERE db = database() AND state = 'Updating' AND info LIKE 'UPDATE%id = 2'",
    ];
    for (driver, store) in [(Driver::Sqlx, 0), (Driver::Sqlx, 1), (Driver::TokioPostgres, 0)] {
        let bank = AsyncBank::open(driver).await;
        let (blocker, theirs) = (blocker(&bank).await, Arc::clone(&bank));
        let task = tokio::spawn(async move {
            let work = async {
                theirs.run(1, "SET innodb_lock_wait_timeout = 3600".into()).await?;
                theirs.transfer(1).await?;
                theirs.run(store, lock(1)).await?;
                theirs.run(store, lock(2)).await
            };
            theirs
                .tm
                .scope(Attribute::Required)
                .timeout(Duration::from_secs(3600))
                .run_async(work)
                .await
        });
        let is_stuck = || bank.stores[store].database().number(waiting[store]) == 1;
        crate::async_bank::until("the statement waits", is_stuck).await;
        task.abort();

        bank.tm.run_async(bank.run(store, lock(1))).await.unwrap();
        blocker.commit_async().await.unwrap();
        assert_eq!(bank.entries().await, [0; 0]);
    }
}

async fn callbacks_write_what_the_registry_has_gathered() {
    static PENDING: Key<Mutex<Vec<i64>>> = Key::new();

    struct Flush {
        bank: Arc<AsyncBank>,
        registry: Registry,
        heard: Mutex<Vec<Status>>,
    }

    impl AsyncSynchronization for Flush {
        fn before_completion(&self) -> BoxFuture<'_, Result<(), BoxError>> {
            Box::pin(async {
                let ids = self.registry.get(&PENDING)?.unwrap().lock().unwrap().clone();
                for id in ids {
                    self.bank.transfer(id).await?;
                }
                Ok(())
            })
        }

        fn after_completion(&self, status: Status) -> BoxFuture<'_, ()> {
            Box::pin(async move { self.heard.lock().unwrap().push(status) })
        }
    }

    let bank = AsyncBank::open(Driver::Sqlx).await;
    let (registry, heard) = (Registry::new(&bank.tm), Mutex::default());
    let flush = Arc::new(Flush { bank: Arc::clone(&bank), registry, heard });
    // The second batch repeats an entry, so its callback fails.
    for (ids, commits) in [([1, 2], true), ([3, 1], false)] {
        let work = async {
            let transaction = bank.tm.async_transaction().unwrap();
            transaction.register_interposed_async_synchronization(flush.clone())?;
            for id in ids {
                flush.registry.get_or_put_with(&PENDING, Mutex::default)?.lock().unwrap().push(id);
                tokio::task::yield_now().await;
            }
            Ok::<_, jta_tm::Error>(())
        };
        let cause = bank.tm.run_async(work).await.err().and_then(|error| error.cause());
        assert_eq!(cause, (!commits).then_some(Cause::Synchronization));
    }
    assert_eq!(*flush.heard.lock().unwrap(), [Status::Committed, Status::RolledBack]);
    assert_eq!(bank.entries().await, [1, 2]);
}

async fn a_last_resource_commits_and_rolls_back_with_the_others() {
    let bank = AsyncBank::open(Driver::SqlxLastResource).await;
    let orders = bank.stores[0].database();
    orders.sql("CREATE TABLE strict (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)");
    bank.tm.run_async(bank.transfer(1)).await.unwrap();
    let fails_at_commit = async {
        bank.transfer(2).await?;
        bank.run(0, "INSERT INTO strict VALUES (1), (1)".into()).await
    };
    assert_fails(bank.tm.run_async(fails_at_commit).await, "duplicate key");
    assert_eq!(bank.entries().await, [1]);
}

async fn the_loser_of_a_deadlock_runs_again() {
    let bank = &AsyncBank::open(Driver::Sqlx).await;
    for store in [0, 1] {
        let both_hold = &Barrier::new(2);
        let cross = |first: i64| async move {
            let mut tries = 0;
            let work = || {
                tries += 1;
                let is_first_try = tries == 1;
                async move {
                    bank.transfer(store as i64 * 10 + first).await?;
                    bank.run(store, lock(first)).await?;
                    if is_first_try {
                        both_hold.wait().await;
                    }
                    bank.run(store, lock(3 - first)).await
                }
            };
            bank.tm.scope(Attribute::Required).run_retrying_async(8, work).await.unwrap();
            tries
        };
        let (a, b) = tokio::join!(cross(1), cross(2));
        assert!(a + b > 2, "one of them has lost");
    }
    assert_eq!(bank.entries().await, [1, 2, 11, 12]);
}

async fn one_manager_serves_blocking_and_async_callers_at_once() {
    let bank = AsyncBank::open(Driver::TokioPostgres).await;
    let theirs = Arc::clone(&bank);
    // Both sides lock account 1, so each waits for the other's commits. Every third gives up.
    let verdict = |id: i64| if id % 3 == 0 { bail!("gives up") } else { Ok(()) };
    let blocking = thread::spawn(move || {
        let pools = theirs.stores.each_ref().map(|store| Bank::new(&theirs.tm, store, 1));
        for id in 21..=40 {
            let result = theirs.tm.run(|| {
                pools[0].lock(1)?;
                pools.iter().try_for_each(|pool| pool.insert(id)).and(verdict(id))
            });
            assert_eq!(result.is_ok(), id % 3 != 0);
        }
    });
    let tasks = (1..=20).map(|id| {
        let bank = Arc::clone(&bank);
        tokio::spawn(async move {
            let work = async {
                bank.run(0, lock(1)).await?;
                bank.transfer(id).await.and(verdict(id))
            };
            assert_eq!(bank.tm.run_async(work).await.is_ok(), id % 3 != 0);
        })
    });
    for task in Vec::from_iter(tasks) {
        task.await.unwrap();
    }
    tokio::task::spawn_blocking(|| blocking.join().unwrap()).await.unwrap();
    assert_eq!(bank.entries().await, Vec::from_iter((1..=40).filter(|id| id % 3 != 0)));
}

async fn a_blocking_pool_joins_an_async_transaction() {
    let bank = AsyncBank::open(Driver::Sqlx).await;
    let orders = Bank::new(&bank.tm, &bank.stores[0], 1);
    for (id, commits) in [(1, true), (2, false)] {
        let work = async {
            bank.run(1, insert(id)).await?;
            let (tm, orders, transaction) =
                (bank.tm.clone(), orders.clone(), bank.tm.transaction());
            let blocking = move || {
                tm.resume(transaction.unwrap())?;
                let result = orders.insert(id);
                tm.suspend()?;
                result
            };
            tokio::task::spawn_blocking(blocking).await??;
            if commits { Ok(()) } else { bail!("gives up") }
        };
        assert_eq!(bank.tm.run_async(work).await.is_ok(), commits);
    }
    assert_eq!(bank.entries().await, [1]);
}
