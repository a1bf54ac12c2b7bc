//! Bursts of 200 threads on pools with the default settings.

use std::sync::Barrier;
use std::thread;

use jta_mysql::MySqlSource;
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_tm::{Attribute, Manager};

use crate::bank::{Bank, manager};
use crate::store::{Outcome, Store};

const THREADS: i64 = 200;

fn default_pool(tm: &Manager, store: &Store) -> Bank {
    let url = store.database().url();
    match store {
        Store::Postgres(_) => {
            Bank::Postgres(Pool::new(tm, "a", PgSource::new(url).unwrap()).unwrap())
        }
        _ => Bank::MariaDb(Pool::new(tm, "b", MySqlSource::new(url).unwrap()).unwrap()),
    }
}

/// Starts all threads at once. Each must commit `work`, and may lose one deadlock first.
fn burst(tm: &Manager, work: impl Fn(i64) -> Outcome + Sync) {
    let start = Barrier::new(THREADS as usize);
    let serve = |id| {
        start.wait();
        tm.scope(Attribute::Required).run_retrying(1, || work(id)).unwrap();
    };
    thread::scope(|scope| (0..THREADS).for_each(|id| drop(scope.spawn(move || serve(id)))));
}

#[test]
fn two_hundred_threads_that_take_two_pools_in_opposite_orders_all_commit() {
    let (tm, stores) = (manager(), [Store::postgres(), Store::mariadb()]);
    let [a, b] = &stores.each_ref().map(|store| default_pool(&tm, store));
    burst(&tm, |id| {
        if id % 2 == 0 { [a, b] } else { [b, a] }.iter().try_for_each(|bank| bank.insert(id))
    });
    stores.iter().for_each(|store| assert_eq!(store.entries(), Vec::from_iter(0..THREADS)));
}

on_stores!([postgres, mariadb]: two_hundred_threads_that_lock_one_row_and_write_again_under_requires_new_all_commit);

fn two_hundred_threads_that_lock_one_row_and_write_again_under_requires_new_all_commit(
    store: Store,
) {
    let tm = manager();
    let bank = default_pool(&tm, &store);
    burst(&tm, |id| {
        bank.lock(1)?;
        tm.scope(Attribute::RequiresNew).run(|| bank.insert(id))
    });
    assert_eq!(store.entries(), Vec::from_iter(0..THREADS));
    assert_eq!(store.database().number("SELECT n FROM account WHERE id = 1"), THREADS);
}
