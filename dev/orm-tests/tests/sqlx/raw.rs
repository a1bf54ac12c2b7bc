//! What the raw connection does on either server.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::FutureExt;
use jta_tm::{Attribute, ErrorKind};
use sqlx::Acquire;
use tokio::sync::Barrier;

use super::{DATABASE, Db, POSTGRES, SESSION, Source, bank, database, insert_by_macro};
use crate::bank::{Bank, OTHER, fails, fresh, insert, of_manager, run, stored, update};

/// Code that knows nothing of us. Its transaction is committed, rolled back or, for `None`, dropped.
async fn add(db: impl Acquire<'_, Database = Db>, key: &str, commit: Option<bool>) -> Result<()> {
    let mut transaction = db.begin().await?;
    run(&mut *transaction, &insert(key)).await?;
    match commit {
        Some(true) => transaction.commit().await?,
        Some(false) => transaction.rollback().await?,
        None => drop(transaction),
    }
    Ok(())
}

async fn session(bank: &Bank<Source>) -> i64 {
    sqlx::query_scalar(SESSION).fetch_one(&mut bank.ours.get().await.unwrap()).await.unwrap()
}

async fn outsider() -> <Db as sqlx::Database>::Connection {
    <<Db as sqlx::Database>::Connection as sqlx::Connection>::connect(&DATABASE.url())
        .await
        .unwrap()
}

#[tokio::test]
async fn begin_is_a_savepoint_inside_a_transaction_and_a_transaction_outside() {
    let bank = bank().await;
    let first_session = session(&bank).await;
    for outer in [Some(true), None, Some(false), None] {
        let [kept, undone, dropped, by_macro] = fresh();
        let keys = [&*kept, &undone, &dropped, &by_macro];
        let work = async {
            let mut client = bank.ours.get().await?;
            add(&mut client, &undone, Some(false)).await?;
            add(&mut client, &kept, Some(true)).await?;
            assert!(add(&mut client, &kept, Some(true)).await.is_err());
            insert_by_macro(&mut client, &by_macro).await?;
            run(&mut client, "SELECT 1").await?;
            add(&mut client.into_raw().await?, &dropped, None).await?;
            assert_eq!(stored(&DATABASE, [&kept]), [outer.is_none()]);
            if outer == Some(false) { bail!("second thoughts") } else { Ok(()) }
        };
        match outer {
            Some(true) => bank.commit(&kept, work).await.unwrap(),
            Some(false) => fails(bank.commit(&kept, work).await, "second thoughts"),
            None => work.await.unwrap(),
        }
        let stays = outer != Some(false);
        assert_eq!(stored(&DATABASE, keys), [stays, false, false, stays]);
        assert_eq!(stored(&OTHER, [&kept]), [outer == Some(true)]);
    }
    assert_eq!(session(&bank).await, first_session);
}

#[tokio::test]
async fn begin_is_a_savepoint_inside_a_clients_local_transaction() {
    let (bank, [kept, undone, lost]) = (bank().await, fresh());
    let mut client = bank.ours.get().await.unwrap();
    let mut local = client.begin().await.unwrap();
    add(&mut *local, &undone, None).await.unwrap();
    add(&mut *local, &kept, Some(true)).await.unwrap();
    assert_eq!(stored(&DATABASE, [&kept]), [false]);
    local.commit().await.unwrap();

    let mut local = client.begin().await.unwrap();
    let sql = format!("{}; ROLLBACK", insert(&lost));
    run(&mut *Acquire::acquire(&mut *local).await.unwrap(), &sql).await.unwrap();
    fails(local.commit().await, "has ended the local transaction");
    assert_eq!(stored(&DATABASE, [&kept, &undone, &lost]), [true, false, false]);
}

#[tokio::test]
async fn migrations_run_outside_a_transaction_and_never_commit_one() {
    let (database, [key]) = (database(), fresh());
    let bank = Bank::new(Source::new(database.url()).unwrap(), 1).await;
    let migrate = async || anyhow::Ok(sqlx::migrate!().run(&mut bank.ours.get().await?).await?);
    let result = bank.commit(&key, async {
        run(&mut bank.ours.get().await?, &insert(&key)).await?;
        migrate().await?;
        bail!("second thoughts")
    });
    // MySQL cannot change a schema inside a transaction.
    fails(result.await, if POSTGRES { "second thoughts" } else { "XAER_RMFAIL" });
    assert!(database.try_sql("SELECT n FROM migrated").is_err());
    assert_eq!(stored(&database, [&key]), [false]);
    if POSTGRES {
        bank.commit(&key, migrate()).await.unwrap();
        assert_eq!(database.number("SELECT sum(n) FROM migrated"), 2);
        database.sql("DROP TABLE migrated, _sqlx_migrations");
    }
    migrate().await.unwrap();
    assert_eq!(database.number("SELECT sum(n) FROM migrated"), 2);
}

#[tokio::test]
async fn a_timeout_stops_a_statement_of_the_raw_connection_and_frees_its_locks() {
    let (bank, [ours, theirs, late]) = (bank().await, fresh());
    let mut blocker = outsider().await;
    run(&mut blocker, &insert(&theirs)).await.unwrap();
    run(&mut blocker, &format!("BEGIN; {}", update(&theirs))).await.unwrap();
    let scope = bank.tm.scope(Attribute::Required).timeout(Duration::from_secs(2));
    let result = scope.run_async(async {
        let mut raw = bank.ours.get().await?.into_raw().await?;
        run(&mut *raw, &insert(&ours)).await?;
        assert!(run(&mut *raw, &update(&theirs)).await.is_err());
        assert!(run(&mut *raw, &insert(&late)).await.is_err());
        run(&mut blocker, &format!("{}; ROLLBACK", insert(&ours))).await?;
        Ok(())
    });
    let result = result.await;
    assert!(result.as_ref().is_err_and(|error: &anyhow::Error| error.to_string().contains("time")));
    assert_eq!(stored(&DATABASE, [&ours, &late]), [false; 2]);
    assert!(bank.tm.unfinished().is_empty());
}

#[tokio::test]
async fn a_commit_does_not_wait_for_a_raw_connection_that_is_still_held() {
    let (bank, [key, late]) = (bank().await, fresh());
    let mut kept = None;
    let result = bank.commit(&key, async {
        let raw = kept.insert(bank.ours.get().await?.into_raw().await?);
        run(&mut **raw, &insert(&key)).await?;
        fails(run(&mut bank.ours.get().await?, "SELECT 1").await, "still lent out");
        Ok(())
    });
    let error = of_manager(result.await);
    assert_eq!(error.kind(), ErrorKind::Rollback);
    assert!(error.to_string().contains("drop it first"), "{error}");
    let _ = run(&mut *kept.unwrap(), &insert(&late)).await;
    assert_eq!(stored(&DATABASE, [&key, &late]), [false; 2]);
    assert_eq!(stored(&OTHER, [&key]), [false]);
}

#[tokio::test]
async fn a_raw_connection_does_no_work_for_another_transaction_than_its_own() {
    let (bank, [key]) = (Bank::new(Source::new(DATABASE.url()).unwrap(), 2).await, fresh());
    let misuse = async || {
        let mut raw = bank.ours.get().await?.into_raw().await?;
        let in_another = bank.tm.scope(Attribute::RequiresNew).run_async(async {
            fails(add(&mut raw, &key, Some(true)).await, "borrow again");
            fails(insert_by_macro(&mut raw, &key).await, "borrow again");
            anyhow::Ok(run(&mut *raw, &insert(&key)).await?)
        });
        let panic = AssertUnwindSafe(in_another).catch_unwind().await.unwrap_err();
        assert!(panic.downcast::<String>().unwrap().contains("borrow again"));
        anyhow::Ok(run(&mut *raw, "SELECT 1").await?)
    };
    misuse().await.unwrap();
    bank.commit(&key, misuse()).await.unwrap();
    assert_eq!(stored(&DATABASE, [&key]), [false]);
}

#[tokio::test]
async fn a_cancelled_commit_never_undoes_an_earlier_transaction_silently() {
    let (bank, [undone, kept]) = (bank().await, fresh());
    let result = bank.commit(&kept, async {
        let mut raw = bank.ours.get().await?.into_raw().await?;
        add(&mut raw, &undone, Some(false)).await?;
        add(&mut raw, &kept, Some(true)).await?;
        // This is what sqlx sends for a commit whose future is dropped before the answer comes.
        let mut transaction = raw.begin().await?;
        run(&mut *transaction, "RELEASE SAVEPOINT _sqlx_savepoint_2").await?;
        drop(transaction);
        Ok(())
    });
    assert_eq!(of_manager(result.await).kind(), ErrorKind::Rollback);
    assert_eq!([stored(&DATABASE, [&kept]), stored(&OTHER, [&kept])], [[false]; 2]);
}

#[tokio::test]
async fn a_leaked_or_half_begun_transaction_is_a_clean_rollback() {
    let bank = bank().await;
    for leaks in [true, false] {
        let [key] = fresh();
        let result = bank.commit(&key, async {
            let mut raw = bank.ours.get().await?.into_raw().await?;
            run(&mut *raw, &insert(&key)).await?;
            if leaks {
                std::mem::forget(Acquire::begin(&mut raw).await?);
            } else {
                std::mem::forget(Acquire::begin(&mut *raw).now_or_never());
            }
            Ok(())
        });
        let error = of_manager(result.await);
        assert_eq!(error.kind(), ErrorKind::Rollback, "{error}");
        assert_eq!(stored(&DATABASE, [&key]), [false]);
    }
}

#[tokio::test]
async fn a_rollback_does_not_wait_for_a_statement_whose_future_was_dropped() {
    let (bank, [key]) = (bank().await, fresh());
    let sleep = if POSTGRES { "SELECT pg_sleep(600)" } else { "SELECT SLEEP(600)" };
    let result = bank.commit(&key, async {
        let mut raw = bank.ours.get().await?.into_raw().await?;
        run(&mut *raw, &insert(&key)).await?;
        Ok(tokio::time::timeout(Duration::from_millis(20), run(&mut *raw, sleep)).await??)
    });
    fails(result.await, "deadline has elapsed");
    run(&mut outsider().await, &insert(&key)).await.unwrap();
}

#[tokio::test]
async fn the_loser_of_a_deadlock_writes_nothing_more_and_is_run_again() {
    let (bank, rows) = (Bank::new(Source::new(DATABASE.url()).unwrap(), 2).await, fresh::<2>());
    DATABASE.sql(&format!("{}; {}", insert(&rows[0]), insert(&rows[1])));
    let (both_locked, tries, [late]) = (Barrier::new(2), AtomicU32::new(0), fresh());
    let side = async |first: usize| {
        let work = async || {
            let is_first_try = tries.fetch_add(1, Relaxed) < 2;
            let mut raw = bank.ours.get().await?.into_raw().await?;
            run(&mut *raw, if POSTGRES { "SET LOCAL deadlock_timeout = 20" } else { "DO 1" })
                .await?;
            // The second try takes the locks in the winner's order.
            let order = if is_first_try { [first, 1 - first] } else { [1 - first, first] };
            run(&mut *raw, &update(&rows[order[0]])).await?;
            if is_first_try {
                both_locked.wait().await;
            }
            if let Err(error) = run(&mut *raw, &update(&rows[order[1]])).await {
                // MySQL tells us itself that it has rolled the branch back.
                if POSTGRES {
                    raw.note_error(&error);
                }
                let _ = run(&mut *raw, &insert(&late)).await;
                bail!(error);
            }
            Ok(())
        };
        bank.tm.scope(Attribute::Required).run_retrying_async(1, work).await.unwrap();
    };
    tokio::join!(side(0), side(1));
    assert_eq!((tries.into_inner(), stored(&DATABASE, [&late])), (3, [false]));
}

#[tokio::test]
async fn the_next_borrower_gets_no_transaction_that_was_left_open() {
    let bank = bank().await;
    for opens in ["BEGIN", if POSTGRES { "BEGIN; SELECT 1 / 0" } else { "SET autocommit = 0" }] {
        let [left, next] = fresh();
        let mut raw = bank.ours.get().await.unwrap().into_raw().await.unwrap();
        let _ = run(&mut *raw, &format!("{opens}; {}", insert(&left))).await;
        drop(raw);
        run(&mut bank.ours.get().await.unwrap(), &insert(&next)).await.unwrap();
        assert_eq!(stored(&DATABASE, [&left, &next]), [false, true], "{opens}");
    }
}

#[tokio::test]
async fn a_nested_scope_undoes_its_raw_work_and_the_outer_goes_on() {
    let (bank, [before, inner, after]) = (bank().await, fresh());
    let result = bank.commit(&before, async {
        add(&mut bank.ours.get().await?, &before, Some(true)).await?;
        let nested = bank.tm.scope(Attribute::Nested).run_async(async {
            let mut raw = bank.ours.get().await?.into_raw().await?;
            add(&mut raw, &inner, Some(true)).await?;
            anyhow::Ok(run(&mut *raw, &insert(&inner)).await?)
        });
        fails(nested.await, "uplicate");
        add(&mut bank.ours.get().await?, &after, Some(true)).await
    });
    result.await.unwrap();
    assert_eq!(stored(&DATABASE, [&before, &inner, &after]), [true, false, true]);
}
