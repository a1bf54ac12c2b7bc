//! Mistakes at a transaction's boundary never store half of the work.

use std::cell::RefCell;
use std::sync::mpsc;

use anyhow::{anyhow, bail};
use jta_tm::{Attribute, UserTransaction};

use crate::async_bank::{AsyncBank, Driver};
use crate::bank::{Bank, manager};
use crate::store::{Outcome, Store, assert_fails};

#[test]
fn work_that_ends_its_scopes_transaction_stores_nothing_before_or_after() {
    let (tm, stores) = (manager(), [Store::postgres(), Store::mariadb()]);
    let [a, b] = stores.each_ref().map(|store| Bank::new(&tm, store, 1));
    for commit in [false, true] {
        let result = tm.run(|| -> Outcome {
            a.insert(1)?;
            let ended = if commit { tm.commit().map(drop) } else { tm.rollback() };
            assert_fails(ended, "belongs to a scope");
            assert_fails(b.insert(1), "marked for rollback");
            bail!("the work gives up")
        });
        assert_fails(result, "gives up");
        assert_eq!(stores.each_ref().map(Store::entries), [[0; 0]; 2]);
    }
}

fn a_transaction_left_open_is_an_error_and_frees_its_connection(store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 1);
    let result = tm.scope(Attribute::NotSupported).run(|| -> Outcome {
        tm.begin()?;
        bank.insert(1)
    });
    assert_fails(result, "left it open");
    assert_eq!((store.entries(), bank.stats().in_use), (vec![], 0));
}

fn a_thread_locals_destructor_runs_transactions_like_any_other_code(store: Store) {
    struct AtExit(Option<Box<dyn FnOnce()>>);

    impl Drop for AtExit {
        fn drop(&mut self) {
            self.0.take().unwrap()();
        }
    }

    thread_local!(static AT_EXIT: RefCell<Option<AtExit>> = const { RefCell::new(None) });

    let tm = manager();
    let bank = Bank::new(&tm, &store, 1);
    let (tell, results) = mpsc::channel();
    std::thread::spawn(move || {
        let (manager, same_bank) = (tm.clone(), bank.clone());
        // Set first, so that it is destroyed after all that a transaction leaves on the thread.
        AT_EXIT.set(Some(AtExit(Some(Box::new(move || {
            let failed = manager.run(|| same_bank.insert(2).and(Err::<(), _>(anyhow!("gives up"))));
            tell.send((failed, manager.run(|| same_bank.insert(3)))).unwrap();
        })))));
        tm.run(|| bank.insert(1)).unwrap();
    });
    let (failed, committed) = results.recv().unwrap();
    assert_fails(failed, "gives up");
    committed.unwrap();
    assert_eq!(store.entries(), [1, 3]);
}

on_stores!([postgres, mariadb, redb]:
    a_transaction_left_open_is_an_error_and_frees_its_connection,
    a_thread_locals_destructor_runs_transactions_like_any_other_code,
);

async fn one_tasks_blocking_begin_fails_that_task_and_no_other() {
    let bank = AsyncBank::open(Driver::Sqlx).await;
    let tm = bank.tm.clone();
    assert_fails(tokio::spawn(async move { tm.begin() }).await.unwrap(), "use run_async");
    let second = bank.clone();
    tokio::spawn(async move { second.transfer(1).await }).await.unwrap().unwrap();
    assert_eq!(bank.entries().await, [1]);
}

async fn a_future_that_ends_its_scopes_transaction_stores_nothing() {
    let bank = AsyncBank::open(Driver::TokioPostgres).await;
    let work = async {
        bank.transfer(1).await?;
        assert_fails(bank.tm.rollback(), "belongs to a scope");
        bank.transfer(2).await?;
        Outcome::Ok(())
    };
    assert_fails(bank.tm.run_async(work).await, "tried to roll back");
    assert_eq!(bank.entries().await, [0; 0]);
}

on_runtimes!(
    one_tasks_blocking_begin_fails_that_task_and_no_other,
    a_future_that_ends_its_scopes_transaction_stores_nothing,
);
