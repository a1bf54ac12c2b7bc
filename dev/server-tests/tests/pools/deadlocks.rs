//! Deadlocks that no server can see.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::sync::{Barrier, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use jta_log_postgres::PgLog;
use jta_mysql::{MySqlSource, Queryable};
use jta_pool::AsyncPool;
use jta_postgres::PgSource;
use jta_servers::{MariaDb, PATIENCE, PgBouncer, Postgres, Settings, wait_until};
use jta_sqlx::sqlx::{self, AssertSqlSafe};
use jta_tm::{Attribute, Cause, Error, Manager, MemoryLog, TransactionManager};
use jta_xa::{Gate, LockOwner, XaCode, XaConnection, XaDataSource, XaResource, Xid};

use crate::bank::{Bank, manager};
use crate::store::{self, Outcome, Store};

on_stores!([mariadb, mysql, redb]: of_two_that_lock_in_opposite_orders_the_younger_rolls_back);
on_stores!([postgres, mariadb, redb]:
    requires_new_that_waits_for_its_outer_transaction_fails_once_and_the_outer_commits,
    not_supported_that_waits_for_its_outer_transaction_rolls_that_back_once,
    a_transaction_that_waits_for_itself_through_a_second_pool_rolls_back,
);

type Step<'a> = &'a (dyn Fn() -> Outcome + Sync);

/// Runs a transaction for each pair of steps, the first of them the oldest. Each takes its second step
/// once all have taken their first.
fn run_together(transactions: &[(&Manager, Step<'_>, Step<'_>)]) -> Vec<Outcome> {
    let all_hold = &Barrier::new(transactions.len() + 1);
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for (tm, first, second) in transactions {
            let (holds, held) = mpsc::channel();
            threads.push(scope.spawn(move || {
                tm.run(|| {
                    holds.send(first()).unwrap();
                    all_hold.wait();
                    second()
                })
            }));
            held.recv().unwrap().unwrap();
        }
        all_hold.wait();
        let started = Instant::now();
        let outcomes = threads.into_iter().map(|thread| thread.join().unwrap()).collect();
        println!("all had ended after {:?}", started.elapsed());
        outcomes
    })
}

/// The message of a deadlock's victim.
#[track_caller]
fn lost(outcome: Outcome) -> String {
    let error = outcome.unwrap_err();
    let own = error.downcast_ref::<Error>().unwrap_or_else(|| panic!("{error:#}"));
    assert_eq!((own.cause(), own.is_transient()), (Some(Cause::Deadlock), true), "{own}");
    own.to_string()
}

/// Checks that all committed but one, and returns the message of that one.
#[track_caller]
fn only_victim(victim: usize, mut outcomes: Vec<Outcome>) -> String {
    let lost_one = outcomes.remove(victim);
    assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
    lost(lost_one)
}

fn count(store: &Store, account: i64) -> i64 {
    store.database().number(&format!("SELECT n FROM account WHERE id = {account}"))
}

fn of_two_that_lock_in_opposite_orders_the_younger_rolls_back(other: Store) {
    let (tm, postgres) = (manager(), Store::postgres());
    let (a, b) = (Bank::new(&tm, &postgres, 8), Bank::new(&tm, &other, 8));
    let ids = Mutex::new(Vec::new());
    let first = |bank: &Bank, entry| {
        ids.lock().unwrap().push(tm.transaction().unwrap().id());
        bank.lock(1).and(b.insert(entry))
    };
    let outcomes = run_together(&[
        (&tm, &|| first(&a, 1), &|| b.lock(1)),
        (&tm, &|| first(&b, 2), &|| a.lock(1)),
    ]);
    let (message, ids) = (only_victim(1, outcomes), ids.into_inner().unwrap());
    assert!(message.contains(&format!("transaction {} waits in \"bank", ids[1])), "{message}");
    assert!(message.contains(&format!("lock of transaction {}, which waits", ids[0])), "{message}");
    assert_eq!((count(&postgres, 1), other.entries()), (1, vec![1]));
    assert_eq!((tm.stats().deadlocks, tm.stats().timed_out), (1, 0));
}

#[test]
fn a_cycle_over_three_stores_costs_its_youngest_and_not_one_that_queues_behind_it() {
    let (tm, stores) = (manager(), [Store::postgres(), Store::mariadb(), Store::redb()]);
    let [a, b, c] = stores.each_ref().map(|store| Bank::new(&tm, store, 16));
    let outcomes = run_together(&[
        (&tm, &|| a.lock(1), &|| b.lock(1)),
        (&tm, &|| b.lock(1), &|| c.lock(1)),
        (&tm, &|| c.lock(1), &|| a.lock(1)),
        (&tm, &|| Ok(()), &|| a.lock(1)),
        (&tm, &|| Ok(()), &|| b.lock(1)),
    ]);
    assert_eq!(only_victim(2, outcomes).matches("waits in").count(), 3);
}

#[test]
fn a_long_chain_of_waits_that_is_no_cycle_is_left_alone() {
    let (tm, stores) = (manager(), [Store::postgres(), Store::mariadb()]);
    let [a, b] = stores.each_ref().map(|store| Bank::new(&tm, store, 8));
    let outcomes = run_together(&[
        (&tm, &|| a.lock(1), &|| a.get()?.run("SELECT pg_sleep(3)")),
        (&tm, &|| b.lock(1), &|| a.lock(1)),
        (&tm, &|| a.lock(2), &|| b.lock(1)),
    ]);
    assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
}

fn requires_new_that_waits_for_its_outer_transaction_fails_once_and_the_outer_commits(
    store: Store,
) {
    let (tm, mut tries) = (manager(), 0);
    let bank = Bank::new(&tm, &store, 2);
    let outer = tm.run(|| {
        bank.lock(1)?;
        let inner = tm.scope(Attribute::RequiresNew).run_retrying(5, || {
            tries += 1;
            bank.lock(1)
        });
        assert!(lost(inner).contains("is suspended for transaction"));
        bank.insert(1)
    });
    assert_eq!((outer.unwrap(), tries, store.entries()), ((), 1, vec![1]));
}

fn not_supported_that_waits_for_its_outer_transaction_rolls_that_back_once(store: Store) {
    let (tm, mut tries) = (manager(), 0);
    let bank = Bank::new(&tm, &store, 2);
    let outer = tm.scope(Attribute::Required).run_retrying(5, || {
        tries += 1;
        bank.insert(1).and(bank.lock(1))?;
        tm.scope(Attribute::NotSupported).run(|| bank.lock(1))
    });
    assert!(lost(outer).contains("is suspended for session"));
    assert_eq!((tries, store.entries()), (1, vec![]));
}

fn a_transaction_that_waits_for_itself_through_a_second_pool_rolls_back(store: Store) {
    let tm = manager();
    let (one, two) = (Bank::new(&tm, &store, 2), Bank::new(&tm, &store, 2));
    let outcome = tm.run(|| one.lock(1).and(two.lock(1)));
    match store {
        // Its connections join one branch, and so share their locks.
        Store::Redb { .. } => outcome.unwrap(),
        _ => assert_eq!(lost(outcome).matches("waits in").count(), 1),
    }
}

#[test]
fn pools_on_two_databases_of_one_mariadb_know_each_others_sessions() {
    let (tm, stores) = (manager(), [Store::mariadb(), Store::mariadb()]);
    let [one, two] = stores.each_ref().map(|store| Bank::new(&tm, store, 2));
    let across = format!("UPDATE {}.account SET n = 7 WHERE id = 1", stores[0].database().name());
    lost(tm.run(|| one.lock(1).and(two.get()?.run(&across))));
}

#[test]
fn a_retry_keeps_its_age_and_so_wins_against_one_that_began_before_it() {
    a_retry_keeps_its_age(|tm, work| tm.scope(Attribute::Required).run_retrying(1, work));
}

#[test]
fn a_retry_of_a_transactional_async_function_keeps_its_age() {
    #[jta_tm::transactional(manager = tm, retries = 1)]
    async fn retry(tm: &Manager, work: &mut dyn FnMut() -> Outcome) -> Outcome {
        work()
    }

    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    a_retry_keeps_its_age(|tm, work| runtime.block_on(retry(tm, work)));
}

fn a_retry_keeps_its_age(retry: impl Fn(&Manager, &mut dyn FnMut() -> Outcome) -> Outcome) {
    let (tm, stores) = (manager(), [Store::redb(), Store::redb()]);
    let [a, b] = stores.each_ref().map(|store| Bank::new(&tm, store, 8));
    let (oldest_holds, first_round, second_round) =
        (Barrier::new(2), Barrier::new(3), Barrier::new(2));
    let (retrier_holds, mut tries) = (Barrier::new(2), 0);
    thread::scope(|scope| {
        let oldest = scope.spawn(|| {
            tm.run(|| {
                a.lock(1)?;
                oldest_holds.wait();
                first_round.wait();
                b.lock(1)
            })
        });
        let latecomer = scope.spawn(|| {
            retrier_holds.wait();
            tm.run(|| {
                a.lock(2)?;
                first_round.wait();
                second_round.wait();
                b.lock(2)
            })
        });
        oldest_holds.wait();
        let retried = retry(&tm, &mut || {
            tries += 1;
            b.lock(tries)?;
            match tries {
                1 => _ = (retrier_holds.wait(), first_round.wait()),
                _ => drop(second_round.wait()),
            }
            a.lock(tries)
        });
        retried.and(oldest.join().unwrap()).unwrap();
        lost(latecomer.join().unwrap());
    });
}

#[test]
fn a_cycle_through_a_full_pool_is_found() {
    let (tm, stores) = (manager(), [Store::postgres(), Store::redb()]);
    let (a, b) = (Bank::new(&tm, &stores[0], 8), Bank::new(&tm, &stores[1], 1));
    let outcomes = run_together(&[
        (&tm, &|| a.lock(1), &|| b.insert(1)),
        (&tm, &|| b.insert(2), &|| a.lock(1)),
    ]);
    assert!(only_victim(1, outcomes).contains("for a connection of transaction"));
}

#[test]
fn readers_in_mariadb_have_no_id_and_are_found_all_the_same() {
    let (tm, stores) = (manager(), [Store::postgres(), Store::mariadb()]);
    let [a, b] = stores.each_ref().map(|store| Bank::new(&tm, store, 8));
    let read = || b.get()?.run("SELECT n FROM account WHERE id = 1 LOCK IN SHARE MODE");
    only_victim(
        1,
        run_together(&[(&tm, &|| a.lock(1), &read), (&tm, &|| b.lock(1), &|| a.lock(1))]),
    );
    only_victim(
        1,
        run_together(&[(&tm, &|| a.lock(1), &|| b.lock(1)), (&tm, &read, &|| a.lock(1))]),
    );
}

on_stores!([postgres, mariadb]: the_older_rolls_back_if_the_younger_has_a_branch_prepared);

fn the_older_rolls_back_if_the_younger_has_a_branch_prepared(store: Store) {
    // MariaDB does not say which prepared branch holds a lock, so the others' would hide it.
    let own = matches!(store, Store::MariaDb(_)).then(MariaDb::start);
    let store = own.as_ref().map_or(store, Store::on_mariadb);
    let (tm, postgres) = (manager(), Store::postgres());
    postgres.database().sql("CREATE TABLE seat (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)");
    let (a, b) = (Bank::new(&tm, &postgres, 8), Bank::new(&tm, &store, 8));
    let book = || a.get()?.run("INSERT INTO seat VALUES (1)");
    let lock_when_prepared = || {
        wait_until("the younger is prepared", || store.prepared(&tm) > 0);
        b.lock(1)
    };
    let outcomes = run_together(&[
        (&tm, &book, &lock_when_prepared),
        (&tm, &|| b.lock(1).and(book()), &|| Ok(())),
    ]);
    only_victim(0, outcomes);
    assert_eq!(count(&store, 1), 1);
}

/// An `ALTER TABLE` of somebody else's waits for the older, and the younger's statement waits for it.
fn a_cycle_through_a_migration_is_found(store: &Store) {
    let (tm, embedded) = (manager(), Store::redb());
    let (a, b, database) =
        (Bank::new(&tm, store, 8), Bank::new(&tm, &embedded, 8), store.database());
    let waiting = match store {
        Store::Postgres(_) => {
            "pg_stat_activity WHERE wait_event = 'relation' AND datname = current_database()"
        }
        _ => "information_schema.processlist WHERE state LIKE '%metadata lock' AND db = DATABASE()",
    };
    let migrate_and_lock = || {
        thread::scope(|scope| {
            scope.spawn(|| database.sql("ALTER TABLE account ADD note text"));
            let query = format!("SELECT count(*) FROM {waiting}");
            wait_until("the migration waits", || database.number(&query) > 0);
            a.lock(2)
        })
    };
    let outcomes = run_together(&[
        (&tm, &|| a.lock(1), &|| b.lock(1)),
        (&tm, &|| b.lock(1), &migrate_and_lock),
    ]);
    assert!(only_victim(1, outcomes).contains("for a lock of session"));
}

#[test]
fn a_cycle_through_a_migration_is_found_in_postgres() {
    a_cycle_through_a_migration_is_found(&Store::postgres());
}

#[test]
fn a_cycle_through_a_migration_is_found_in_mysql() {
    a_cycle_through_a_migration_is_found(&Store::mysql());
}

#[test]
fn mariadb_shows_table_locks_with_its_performance_schema_and_never_a_stale_list_of_waits() {
    let settings = Settings::new().set("performance_schema", "ON");
    let server = MariaDb::start_with(
        settings.set("performance_schema_instrument", "wait/lock/metadata/sql/mdl=ON"),
    );
    a_cycle_through_a_migration_is_found(&Store::on_mariadb(&server));

    // A monitor that reads more often than every 0.1 s keeps InnoDB from renewing its cache.
    let source = MySqlSource::new(server.url()).unwrap();
    let (connection, monitor) = (source.connect().unwrap(), source.connect().unwrap());
    thread::scope(|scope| {
        let refused = scope.spawn(|| {
            let is_stale = || connection.lock_waits().is_err_and(|it| it.code() == XaCode::RETRY);
            wait_until("the stale cache is noticed", is_stale);
        });
        while !refused.is_finished() {
            let query = "SELECT SLEEP(0.01), count(*) FROM information_schema.innodb_trx";
            monitor.client(Gate::open()).query_drop(query).unwrap();
        }
    });
    wait_until("the cache is fresh again", || connection.lock_waits().is_ok());
}

#[test]
fn an_account_without_the_privilege_is_told_which_it_is() {
    let store = Store::mariadb();
    let database = store.database();
    database.sql(&format!(
        "CREATE USER unprivileged; GRANT ALL ON {}.* TO unprivileged",
        database.name()
    ));
    let connection = MySqlSource::new(database.url().replace("root", "unprivileged"))
        .unwrap()
        .connect()
        .unwrap();
    let error = connection.lock_waits().unwrap_err();
    assert!(
        error.code() == XaCode::RM_ERR && error.to_string().contains("needs PROCESS"),
        "{error}"
    );
    assert!(connection.is_reusable() && connection.ping().is_ok());
}

#[test]
fn instances_on_one_log_agree_on_the_victim_also_behind_pgbouncer() {
    let (postgres, mariadb, log) =
        (Store::postgres(), Store::mariadb(), Postgres::shared().database());
    let (log_pooler, pooler) = (PgBouncer::start(&log), PgBouncer::start(postgres.database()));
    for (log, url) in [(log_pooler.url(), pooler.url()), (log.url(), postgres.database().url())] {
        let [(one, a1, b1), (two, a2, b2)] = [(); 2].map(|()| {
            let tm = Manager::builder().default_timeout(PATIENCE);
            let tm = tm.with_log(PgLog::open(&log).unwrap()).unwrap();
            let (a, b) = (Bank::at(&tm, &url, 8), Bank::new(&tm, &mariadb, 8));
            (tm, a, b)
        });
        let outcomes = run_together(&[
            (&one, &|| a1.lock(1), &|| b1.lock(1)),
            (&two, &|| b2.lock(1), &|| a2.lock(1)),
        ]);
        assert_eq!(only_victim(1, outcomes).matches("of transaction").count(), 2);
        assert_eq!((one.stats().deadlocks, two.stats().deadlocks), (0, 1));
    }
    assert_eq!((count(&postgres, 1), count(&mariadb, 1)), (2, 2));
    PgLog::verify(log.url()).unwrap();
}

#[test]
fn with_detection_off_only_the_timeout_ends_a_deadlock() {
    let tm = Manager::builder().deadlock_detection(false).with_log(MemoryLog::new()).unwrap();
    let store = Store::redb();
    let bank = Bank::new(&tm, &store, 2);
    let inner = tm.scope(Attribute::RequiresNew).timeout(Duration::from_secs(3));
    tm.run(|| bank.lock(1).and_then(|()| inner.run(|| bank.lock(1)))).unwrap_err();
    assert_eq!((tm.stats().deadlocks, tm.stats().timed_out), (0, 1));
}

#[tokio::test]
async fn tasks_that_lock_in_opposite_orders_both_commit_with_one_retry() {
    let (tm, stores) = (manager(), [Store::postgres(), Store::mariadb()]);
    let [pg, my] = stores.each_ref().map(|store| store.database().url());
    let a = AsyncPool::new(&tm, "a", jta_sqlx::AsyncPgSource::new(pg).unwrap()).await.unwrap();
    let b = AsyncPool::new(&tm, "b", jta_sqlx::AsyncMySqlSource::new(my).unwrap()).await.unwrap();
    let lock = async |in_a| -> Outcome {
        let query = sqlx::raw_sql(AssertSqlSafe(store::lock(1)));
        match in_a {
            true => _ = query.execute(&mut a.get().await?).await?,
            false => _ = query.execute(&mut b.get().await?).await?,
        }
        Ok(())
    };
    let (tm, lock, both_hold) = (&tm, &lock, &tokio::sync::Barrier::new(2));
    let transfer = |from_a: bool| {
        tm.scope(Attribute::Required).run_retrying_async(1, move || async move {
            lock(from_a).await?;
            if tm.stats().deadlocks == 0 {
                both_hold.wait().await;
            }
            lock(!from_a).await
        })
    };
    let (one, two) = tokio::join!(transfer(true), transfer(false));
    one.and(two).unwrap();
    assert_eq!(stores.each_ref().map(|store| count(store, 1)), [2, 2]);
    tm.shutdown_async(PATIENCE).await.unwrap();
}

#[tokio::test]
async fn work_that_outlives_its_not_supported_scope_no_longer_holds_the_transaction_up() {
    let (tm, store) = (manager(), Store::postgres());
    let source = jta_sqlx::AsyncPgSource::new(store.database().url()).unwrap();
    let pool = AsyncPool::new(&tm, "a", source).await.unwrap();
    let run = async |pool: AsyncPool<jta_sqlx::AsyncPgSource>, sql: String| -> Outcome {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut pool.get().await?).await?;
        Ok(())
    };
    let mut background = None;
    let work = tm.run_async(async {
        run(pool.clone(), store::lock(1)).await?;
        let spawn = async {
            background = Some(tokio::spawn(tm.hand_over(run(pool.clone(), store::lock(1)))));
            Outcome::Ok(())
        };
        tm.scope(Attribute::NotSupported).run_async(spawn).await?;
        run(pool.clone(), "SELECT pg_sleep(3)".into()).await
    });
    work.await.and(background.unwrap().await.unwrap()).unwrap();
    tm.shutdown_async(PATIENCE).await.unwrap();
}

#[test]
fn a_victim_inside_a_nested_scope_rolls_back_whole_even_if_it_ignores_the_error() {
    let (tm, stores) = (manager(), [Store::postgres(), Store::redb()]);
    let [a, b] = stores.each_ref().map(|store| Bank::new(&tm, store, 8));
    let nested = || tm.scope(Attribute::Nested).run(|| a.lock(1)).or(Ok(()));
    let first = || b.lock(1).and(b.insert(1));
    only_victim(1, run_together(&[(&tm, &|| a.lock(1), &|| b.lock(1)), (&tm, &first, &nested)]));
    assert_eq!(stores[1].entries(), [0_i64; 0]);
}

#[test]
fn postgres_names_the_prepared_branch_that_holds_an_advisory_lock() {
    let (store, xid) = (Store::postgres(), Xid::new(1, b"holder", b"").unwrap());
    let (database, lock) = (store.database(), "SELECT pg_advisory_xact_lock(7)");
    let connection = PgSource::new(database.url()).unwrap().connect().unwrap();
    database.sql(&format!("BEGIN;{lock};PREPARE TRANSACTION '1_aG9sZGVy_'"));
    thread::scope(|scope| {
        scope.spawn(|| database.sql(lock));
        let holder = [LockOwner::Branch(xid.clone())];
        let listed = || connection.lock_waits().unwrap().iter().any(|it| it.holders() == holder);
        let waited = catch_unwind(AssertUnwindSafe(|| wait_until("the wait is listed", listed)));
        connection.rollback(&xid).unwrap();
        waited.unwrap();
    });
}
