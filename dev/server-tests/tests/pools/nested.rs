//! `Attribute::Nested` on the real servers.

use std::io::Write;
use std::sync::Barrier;
use std::thread;

use futures_util::TryStreamExt;
use jta_mysql::MySqlSource;
use jta_postgres::{IsolationLevel, PgSource};
use jta_servers::{Database, Fault, MariaDb, MySql, Settings};
use jta_sqlx::sqlx;
use jta_tm::{Attribute, Cause, Error, Manager, Status, UserTransaction};

use crate::async_bank::{AsyncBank, Driver};
use crate::bank::{Bank, manager, pool};
use crate::store::{Outcome, Store, assert_fails, insert, lock, with_schema};

on_stores!([postgres, mariadb, redb]:
    a_failure_undoes_the_scopes_own_work_wherever_the_branch_stood,
    a_deadlock_inside_runs_the_whole_transaction_again,
);
on_stores!([postgres, mariadb]:
    a_failed_statement_leaves_the_branch_usable,
    a_last_resource_has_savepoints_too,
    a_savepoint_that_is_gone_or_out_of_reach_rolls_everything_back,
);

fn nested(tm: &Manager, work: impl FnOnce() -> Outcome) -> Outcome {
    tm.scope(Attribute::Nested).run(work)
}

/// Runs `work` in a nested scope that then fails.
fn undone(tm: &Manager, work: impl FnOnce() -> Outcome) {
    assert_fails(
        nested(tm, || work().and_then(|()| anyhow::bail!("out of stock"))),
        "out of stock",
    );
}

fn a_failure_undoes_the_scopes_own_work_wherever_the_branch_stood(store: Store) {
    let (tm, other) = (manager(), Store::redb());
    let (bank, witness) = (Bank::new(&tm, &store, 1), Bank::new(&tm, &other, 1));
    let both = |id| bank.insert(id).and_then(|()| witness.insert(id));
    // Enlisted inside; enlisted, but not begun on the server; written to.
    let starts: [&dyn Fn() -> Outcome; 3] =
        [&|| Ok(()), &|| Ok(bank.get().map(drop)?), &|| both(1)];
    for (start, id) in starts.into_iter().zip([10, 20, 30]) {
        let work = || {
            start()?;
            undone(&tm, || nested(&tm, || both(id)).and_then(|()| both(id + 1)));
            nested(&tm, || both(id + 2))?;
            undone(&tm, || both(id + 3));
            Outcome::Ok(())
        };
        tm.run(work).unwrap();
    }
    // All that the branch has done is undone, and then it votes.
    tm.run(|| witness.insert(40).map(|()| undone(&tm, || bank.insert(40)))).unwrap();
    assert_eq!([store.entries(), other.entries()], [&[1, 12, 22, 32][..], &[1, 12, 22, 32, 40]]);
    assert!(tm.unfinished().is_empty());
}

fn a_failed_statement_leaves_the_branch_usable(store: Store) {
    let tm = manager();
    let (bank, rival) = (Bank::new(&tm, &store, 1), Bank::new(&tm, &store, 1));
    let work = || {
        bank.insert(1)?;
        assert_fails(nested(&tm, || bank.insert(2).and_then(|()| bank.insert(1))), "uplicate");
        rival.lock(1)?;
        let at_once = "SELECT * FROM account WHERE id = 1 FOR UPDATE NOWAIT";
        assert_fails(nested(&tm, || bank.get()?.run(at_once)), "ock");
        assert_eq!(tm.status(), Status::Active);
        Outcome::Ok(())
    };
    tm.run(work).unwrap();
    assert_eq!(store.entries(), [1]);
}

#[test]
#[ignore = "starts a server of its own; scripts/matrix runs it"]
fn mysql_and_a_binary_log_change_nothing() {
    let (mysql, mariadb) = (MySql::shared(), MariaDb::start_with(Settings::new().binary_log()));
    let databases: [&dyn Fn() -> Database; 2] = [&|| mysql.database(), &|| mariadb.database()];
    for database in databases {
        let store = || Store::MariaDb(with_schema(database()));
        a_failure_undoes_the_scopes_own_work_wherever_the_branch_stood(store());
        a_failed_statement_leaves_the_branch_usable(store());
        a_last_resource_has_savepoints_too(store());
        a_deadlock_inside_runs_the_whole_transaction_again(store());
    }
}

#[test]
fn a_statement_that_postgres_has_failed_cannot_be_passed_over() {
    let (tm, store) = (manager(), Store::postgres());
    let bank = Bank::new(&tm, &store, 1);
    let result = tm.run(|| {
        bank.insert(1)?;
        assert_fails(nested(&tm, || bank.insert(1).or(Ok(()))), "uplicate");
        Outcome::Ok(())
    });
    assert_fails(result, "uplicate");
    assert_eq!(store.entries(), [0; 0]);
}

fn a_last_resource_has_savepoints_too(store: Store) {
    let (tm, other, url) = (manager(), Store::redb(), store.database().url());
    let bank = match store {
        Store::Postgres(_) => {
            Bank::Postgres(pool(&tm, 1, PgSource::new(url).unwrap().last_resource()))
        }
        _ => Bank::MariaDb(pool(&tm, 1, MySqlSource::new(url).unwrap().last_resource())),
    };
    let witness = Bank::new(&tm, &other, 1);
    for id in [1, 2] {
        let work = || {
            witness.insert(id)?;
            undone(&tm, || bank.insert(9));
            if id == 2 { bank.insert(id) } else { Ok(()) }
        };
        tm.run(work).unwrap();
    }
    assert_eq!((store.entries(), other.entries()), (vec![2], vec![1, 2]));
}

fn a_savepoint_that_is_gone_or_out_of_reach_rolls_everything_back(store: Store) {
    let (tm, other) = (manager(), Store::redb());
    let ((bank, proxy), witness) = (Bank::behind_proxy(&tm, &store), Bank::new(&tm, &other, 1));
    for is_gone in [true, false] {
        let _trap = (!is_gone).then(|| proxy.trap("ROLLBACK TO", Fault::DropReply));
        let result = tm.run(|| {
            witness.insert(1)?;
            bank.get()?.run("SAVEPOINT own")?;
            let inner = nested(&tm, || {
                bank.insert(1)?;
                if is_gone {
                    bank.get()?.run("RELEASE SAVEPOINT own")?;
                }
                anyhow::bail!("out of stock")
            });
            assert_fails(inner, "can only roll back");
            Outcome::Ok(())
        });
        assert_fails(result, "could not roll back to a savepoint");
        assert_eq!([store.entries(), other.entries()], [[0; 0]; 2]);
    }
}

fn a_deadlock_inside_runs_the_whole_transaction_again(store: Store) {
    let tm = manager();
    let (bank, both_hold) = (Bank::new(&tm, &store, 2), Barrier::new(2));
    let cross = |first: i64| {
        let mut tries = 0;
        let work = || {
            tries += 1;
            bank.insert(first * 10 + tries)?;
            // The caller passes over the error, as it would over one of its own.
            let _ = nested(&tm, || {
                bank.lock(first)?;
                if tries == 1 {
                    both_hold.wait();
                }
                bank.lock(3 - first)
            });
            Outcome::Ok(())
        };
        tm.scope(Attribute::Required).run_retrying(8, work).unwrap();
        tries
    };
    let [a, b] = thread::scope(|scope| {
        [1, 2].map(|first| scope.spawn(move || cross(first))).map(|thread| thread.join().unwrap())
    });
    assert!(a + b > 2, "one of them has lost");
    assert_eq!(store.entries(), [10 + a, 20 + b]);
}

#[test]
fn the_victim_of_a_deadlock_across_servers_does_not_go_on_after_its_scope() {
    let (tm, stores) = (manager(), [Store::postgres(), Store::mariadb()]);
    let (banks, both_hold) = (stores.each_ref().map(|it| Bank::new(&tm, it, 2)), Barrier::new(2));
    let cross = |first: usize| {
        tm.run(|| {
            banks[first].insert(1)?;
            let _ = nested(&tm, || {
                banks[first].lock(1)?;
                both_hold.wait();
                banks[1 - first].lock(1)
            });
            Outcome::Ok(())
        })
    };
    let results = thread::scope(|scope| {
        [0, 1].map(|first| scope.spawn(move || cross(first))).map(|thread| thread.join().unwrap())
    });
    let committed = stores.each_ref().map(|store| !store.entries().is_empty());
    assert_eq!(results.each_ref().map(Result::is_ok), committed);
    let [victim] = &Vec::from_iter(results.into_iter().filter_map(Result::err))[..] else {
        panic!("exactly one loses");
    };
    assert_eq!(victim.downcast_ref::<Error>().unwrap().cause(), Some(Cause::Deadlock));
}

#[test]
fn an_open_copy_refuses_the_scope_and_the_transaction_goes_on() {
    let (tm, store) = (manager(), Store::postgres());
    let bank = pool(&tm, 1, PgSource::new(store.database().url()).unwrap());
    let work = || {
        let mut client = bank.get()?;
        let mut copy = client.copy_in("COPY entry FROM STDIN")?;
        copy.write_all(b"1\n")?;
        assert_fails(nested(&tm, || unreachable!()), "COPY FROM STDIN is still open");
        copy.finish()?;
        Outcome::Ok(())
    };
    tm.run(work).unwrap();
    assert_eq!(store.entries(), [1]);
}

#[test]
fn a_serialization_failure_inside_runs_the_whole_transaction_again() {
    let (tm, store) = (manager(), Store::postgres());
    let source = PgSource::new(store.database().url()).unwrap();
    let bank = Bank::Postgres(pool(&tm, 1, source.isolation_level(IsolationLevel::RepeatableRead)));
    let mut tries = 0;
    let work = || {
        tries += 1;
        bank.insert(tries)?;
        if tries == 1 {
            store.database().sql(&lock(1));
        }
        nested(&tm, || bank.lock(1)).or(Outcome::Ok(()))
    };
    tm.scope(Attribute::Required).run_retrying(1, work).unwrap();
    assert_eq!(store.entries(), [2]);
}

#[tokio::test]
async fn async_drivers_undo_a_scope_that_enlists_them_side_by_side() {
    for driver in [Driver::Sqlx, Driver::TokioPostgres] {
        let bank = AsyncBank::open(driver).await;
        let (theirs, nested) = (bank.clone(), Attribute::Nested);
        let task = async move {
            let work = async {
                let inner = theirs.tm.scope(nested).run_async(async {
                    tokio::try_join!(theirs.run(0, insert(1)), theirs.run(1, insert(1)))?;
                    theirs.transfer(1).await
                });
                assert_fails(inner.await, "uplicate");
                theirs.tm.scope(nested).run_async(theirs.transfer(2)).await
            };
            theirs.tm.run_async(work).await
        };
        tokio::spawn(task).await.unwrap().unwrap();
        assert_eq!(bank.entries().await, [2]);
    }
}

#[tokio::test]
async fn each_row_of_an_open_stream_can_have_a_scope_of_its_own() {
    let bank = AsyncBank::open(Driver::Sqlx).await;
    let work = async {
        let mut reader = bank.billing.get().await?;
        let mut accounts = sqlx::query_scalar("SELECT id FROM account").fetch(&mut reader);
        while let Some(id) = accounts.try_next().await? {
            let inner = bank.tm.scope(Attribute::Nested).run_async(async {
                bank.transfer(id).await?;
                anyhow::ensure!(id == 2, "out of stock");
                Ok(())
            });
            assert_eq!(inner.await.is_ok(), id == 2);
        }
        Outcome::Ok(())
    };
    bank.tm.run_async(work).await.unwrap();
    assert_eq!(bank.entries().await, [2]);
}
