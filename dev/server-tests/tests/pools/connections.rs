use std::sync::Barrier;
use std::thread;

use jta_mysql::{MySqlSource, Queryable};
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_servers::{Fault, MariaDb, Postgres, Proxy, Server, wait_until};
use jta_tck::script::{Answer, Method, ScriptedSource};
use jta_tm::{Attribute, ErrorKind, TransactionManager, UserTransaction};
use jta_xa::CommitOrder;

use crate::bank::{Bank, manager, pool};
use crate::store::{Outcome, Store, assert_fails, insert};

on_stores!([postgres, mariadb, redb]:
    a_client_held_across_suspend_never_works_for_another_transaction,
    threads_of_one_transaction_share_its_locks,
    a_pool_that_requires_new_has_exhausted_fails_promptly,
);

on_stores!([postgres, mariadb]:
    a_local_commit_is_refused_in_a_transaction,
    a_local_transaction_left_open_does_not_reach_the_next_borrower,
    a_borrow_and_its_return_cost_no_round_trip,
    a_message_is_released_only_once_its_row_is_visible,
    a_lost_commit_lands_although_its_client_is_still_held,
);

fn a_client_held_across_suspend_never_works_for_another_transaction(store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 3);
    let mut local = bank.get().unwrap();
    tm.begin().unwrap();
    assert_fails(local.insert(10), "outside any transaction");
    let mut held = bank.get().unwrap();
    held.insert(1).unwrap();

    let outer = tm.suspend().unwrap().unwrap();
    assert_fails(held.insert(11), "suspended");
    tm.begin().unwrap();
    assert_fails(held.insert(12), "but the caller is in transaction");
    bank.insert(2).unwrap();
    tm.commit().unwrap();
    assert_eq!(store.entries(), [2]);

    let finish = || {
        tm.resume(outer).unwrap();
        held.insert(3).unwrap();
        tm.commit().unwrap();
    };
    thread::scope(|scope| drop(scope.spawn(finish)));
    assert_eq!(store.entries(), [1, 2, 3]);
}

fn threads_of_one_transaction_share_its_locks(store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 4);
    let guard = tm.guard().unwrap();
    let (transaction, ready) = (tm.transaction().unwrap(), Barrier::new(4));
    let work = |id| {
        tm.resume(transaction.clone()).unwrap();
        ready.wait();
        bank.lock(1).and_then(|()| bank.insert(id)).unwrap();
    };
    thread::scope(|scope| (1..=4).for_each(|id| drop(scope.spawn(move || work(id)))));
    assert_eq!((store.entries(), bank.stats().in_use), (vec![], 1));
    guard.commit().unwrap();
    assert_eq!(store.entries(), [1, 2, 3, 4]);
}

fn a_pool_that_requires_new_has_exhausted_fails_promptly(store: Store) {
    let tm = manager();
    let (bank, all_hold) = (Bank::new(&tm, &store, 3), Barrier::new(3));
    let work = |id| -> Outcome {
        bank.insert(id)?;
        all_hold.wait();
        tm.scope(Attribute::RequiresNew).run(|| bank.insert(id + 10))
    };
    let mut failures: Vec<_> = thread::scope(|scope| {
        let tm = &tm;
        let threads = [1, 2, 3].map(|id| scope.spawn(move || tm.run(|| work(id))));
        threads.map(|thread| thread.join().unwrap()).into_iter().filter(Result::is_err).collect()
    });
    assert_eq!((failures.len(), store.entries().len()), (1, 4), "{failures:?}");
    assert_fails(failures.remove(0), "RequiresNew");
}

fn a_local_commit_is_refused_in_a_transaction(store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 1);
    tm.begin().unwrap();
    bank.insert(1).unwrap();
    for sql in ["COMMIT", "ROLLBACK", "BEGIN"] {
        assert_fails(bank.get().unwrap().run(sql), "not allowed");
    }
    bank.insert(2).unwrap();
    tm.rollback().unwrap();
    assert_eq!(store.entries(), [0; 0]);
}

fn a_local_transaction_left_open_does_not_reach_the_next_borrower(store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 1);
    let mut careless = bank.get().unwrap();
    careless.run("BEGIN").and_then(|()| careless.insert(1)).unwrap();
    drop(careless);
    bank.insert(2).unwrap();
    tm.run(|| bank.insert(3)).unwrap();
    assert_eq!(store.entries(), [2, 3]);
}

fn a_borrow_and_its_return_cost_no_round_trip(store: Store) {
    let tm = jta_tm::Manager::builder().automatic_recovery(false);
    let tm = tm.with_log(jta_tm::MemoryLog::new()).unwrap();
    let (bank, proxy) = Bank::behind_proxy(&tm, &store);
    bank.insert(0).unwrap();
    let before = proxy.requests();
    (1..=5).try_for_each(|id| bank.insert(id)).unwrap();
    assert_eq!(proxy.requests() - before, 5);
}

/// The statement with which the store commits a prepared branch.
fn second_phase(store: &Store) -> &'static str {
    if let Store::Postgres(_) = store { "COMMIT PREPARED" } else { "XA COMMIT" }
}

fn a_message_is_released_only_once_its_row_is_visible(store: Store) {
    let tm = manager();
    let (bank, proxy) = Bank::behind_proxy(&tm, &store);
    let broker =
        ScriptedSource::new("queue").with_info(|info| info.with_commit_order(CommitOrder::LATE));
    let queue = pool(&tm, 1, broker.clone());
    let (database, journal) = (store.database().clone(), broker.journal().clone());
    let consume = move |_: &_| journal.note(&database.sql("SELECT 'row', count(*) FROM entry"));
    broker.once(Method::Commit, Answer::normal().after(consume));

    let slow_commit = proxy.trap(second_phase(&store), Fault::HoldRequest);
    thread::scope(|scope| {
        let send = || queue.get()?.write("message", "1").map_err(anyhow::Error::from);
        scope.spawn(move || tm.run(|| send().and_then(|()| bank.insert(1))).unwrap());
        slow_commit.wait();
        assert_eq!(store.entries(), [0; 0]);
        assert_eq!(broker.count(Method::Commit), 0);
        slow_commit.release();
    });
    assert_eq!(broker.journal().trace().last().unwrap(), "row\t1");
}

fn a_lost_commit_lands_although_its_client_is_still_held(store: Store) {
    let (tm, other) = (manager(), Store::redb());
    let ((bank, proxy), other) = (Bank::behind_proxy(&tm, &store), Bank::new(&tm, &other, 1));
    tm.begin().unwrap();
    let mut teller = bank.get().unwrap();
    teller.insert(1).and_then(|()| other.insert(1)).unwrap();
    let lost = proxy.trap(second_phase(&store), Fault::DropRequest);
    tm.commit().unwrap();
    assert!(lost.is_sprung());
    wait_until("the commit lands", || store.entries() == [1]);

    drop(teller);
    tm.run(|| bank.insert(2)).unwrap();
}

#[test]
fn a_second_resource_without_xa_is_refused_when_it_enlists() {
    let (tm, first, second) = (manager(), Store::postgres(), Store::mariadb());
    let orders = pool(&tm, 1, PgSource::new(first.database().url()).unwrap().last_resource());
    let billing = pool(&tm, 1, MySqlSource::new(second.database().url()).unwrap().last_resource());
    tm.begin().unwrap();
    orders.get().unwrap().batch_execute(&insert(1)).unwrap();
    for _ in 0..2 {
        assert_eq!(billing.get().unwrap_err().kind(), ErrorKind::NotSupported);
    }
    tm.rollback().unwrap();

    tm.begin().unwrap();
    billing.get().unwrap().query_drop(insert(2)).unwrap();
    assert_eq!(orders.get().unwrap_err().kind(), ErrorKind::NotSupported);
    tm.commit().unwrap();
    assert_eq!((first.entries(), second.entries()), (vec![], vec![2]));
}

/// The pool trusts its idle connections for ever, so only the first failure can warn it.
fn assert_gets_over_a_restart(server: &Server, store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 4);
    let fill = || drop([(); 4].map(|()| bank.get().unwrap()));
    fill();
    server.restart();
    let _ = tm.run(|| bank.lock(1));
    let mut tellers = [(); 4].map(|()| bank.get().unwrap());
    tellers.iter_mut().zip(1..).try_for_each(|(teller, id)| teller.insert(id)).unwrap();
    drop(tellers);

    server.crash();
    assert!(bank.insert(5).is_err());
    assert_fails(bank.get(), "refused");
    server.restart();
    tm.run(|| bank.insert(6)).unwrap();
    assert_eq!(store.entries(), [1, 2, 3, 4, 6]);
}

#[test]
fn a_restart_of_postgres_fails_one_transaction_at_most() {
    let server = Postgres::start();
    assert_gets_over_a_restart(&server, Store::on_postgres(&server));
}

#[test]
fn a_restart_of_mariadb_fails_one_transaction_at_most() {
    let server = MariaDb::start();
    assert_gets_over_a_restart(&server, Store::on_mariadb(&server));
}

#[test]
fn creating_a_pool_gives_the_servers_own_answer_and_no_password() {
    let tm = manager();
    let proxy = Proxy::start(Postgres::shared().port());
    let url = format!("postgres://postgres:hunter2@127.0.0.1:{}/nowhere", proxy.port());
    let error = Pool::new(&tm, "orders", PgSource::new(&url).unwrap()).unwrap_err();
    assert!(error.to_string().contains("\"nowhere\" does not exist"), "{error}");

    proxy.refuse();
    let unreachable = Pool::new(&tm, "orders", PgSource::new(&url).unwrap()).unwrap_err();
    assert_eq!(unreachable.faults()[0].error().code(), jta_xa::XaCode::RM_FAIL);
    assert!(!format!("{error} {error:?} {unreachable} {unreachable:?}").contains("hunter2"));
}
