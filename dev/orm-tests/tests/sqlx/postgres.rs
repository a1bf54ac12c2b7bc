//! The tests on PostgreSQL.

use std::sync::LazyLock;

use jta_servers::{Database, PgBouncer, Postgres};
use jta_tm::ErrorKind;
use sqlx::Acquire;

use crate::bank::{Bank, OTHER, fails, fresh, insert, of_manager, run, stored, with_table};

#[path = "raw.rs"]
mod raw;
#[path = "sea_orm.rs"]
mod sea_orm;

type Db = sqlx::Postgres;
type Source = jta_sqlx::AsyncPgSource;

const POSTGRES: bool = true;
const SESSION: &str = "SELECT pg_backend_pid()::bigint AS id";

fn database() -> Database {
    with_table(Postgres::shared().database())
}

static DATABASE: LazyLock<Database> = LazyLock::new(database);

async fn bank() -> Bank<Source> {
    Bank::new(Source::new(DATABASE.url()).unwrap(), 1).await
}

async fn insert_by_macro(db: impl Acquire<'_, Database = Db>, key: &str) -> sqlx::Result<()> {
    let query = sqlx::query!("INSERT INTO item VALUES ($1, 'macro')", key);
    query.execute(&mut *db.acquire().await?).await.map(drop)
}

#[tokio::test]
async fn no_stray_end_commits_the_branch_or_is_a_clean_outcome() {
    let bank = bank().await;
    for stray in [
        "COMMIT",
        "END",
        "COMMIT AND CHAIN",
        "COMMIT; BEGIN",
        "PREPARE TRANSACTION 'mine'",
        "ROLLBACK",
        "ROLLBACK AND CHAIN",
        "ROLLBACK; BEGIN",
    ] {
        let [before, after] = fresh();
        let result = bank.commit(&before, async {
            let mut raw = bank.ours.get().await?.into_raw().await?;
            run(&mut *raw, &insert(&before)).await?;
            if stray.starts_with("COMMIT") {
                fails(run(&mut *raw, stray).await, "COMMIT is not allowed");
            } else {
                let _ = run(&mut *raw, stray).await;
            }
            let _ = run(&mut *raw, &insert(&after)).await;
            Ok(())
        });
        assert_eq!(of_manager(result.await).kind(), ErrorKind::OutcomeUnknown, "{stray}");
        assert_eq!(stored(&DATABASE, [&before, &after]), [false; 2], "{stray}");
        assert_eq!(stored(&OTHER, [&before]), [false], "{stray}");
    }
    assert!(!DATABASE.prepared().iter().any(|name| name.contains("mine")));
}

#[tokio::test]
async fn a_commit_that_gets_past_the_guard_is_no_clean_outcome_even_if_the_session_is_killed() {
    let bank = bank().await;
    for way in ["CLOSE ALL", "ROLLBACK AND CHAIN"] {
        for (then, keep) in [("BEGIN; SELECT 1 / 0", false), ("SELECT", true)] {
            let ([key], mut kept) = (fresh(), None);
            let result = bank.commit(&key, async {
                let mut raw = bank.ours.get().await?.into_raw().await?;
                run(&mut *raw, &format!("{way}; {}; COMMIT", insert(&key))).await?;
                let _ = run(&mut *raw, then).await;
                kept = keep.then_some(raw);
                Ok(())
            });
            assert_eq!(of_manager(result.await).kind(), ErrorKind::OutcomeUnknown, "{way} {keep}");
            assert_eq!(stored(&DATABASE, [&key]), [true]);
        }
    }
}

#[tokio::test]
async fn a_branch_cannot_take_the_safeguard_down_for_the_next() {
    let (bank, [first, second]) = (bank().await, fresh());
    let lift = "SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE";
    let lifted = async { Ok(run(&mut *bank.ours.get().await?.into_raw().await?, lift).await?) };
    bank.commit(&first, lifted).await.unwrap();
    let result = bank.commit(&second, async {
        let mut raw = bank.ours.get().await?.into_raw().await?;
        run(&mut *raw, "ROLLBACK").await?;
        fails(run(&mut *raw, &insert(&second)).await, "read-only");
        Ok(())
    });
    assert!(result.await.is_err());
}

#[tokio::test]
async fn an_ignored_error_is_a_clean_rollback_also_after_a_failed_begin() {
    let (bank, [key]) = (bank().await, fresh());
    for begins in [0, 1] {
        let result = bank.commit(&key, async {
            let mut raw = bank.ours.get().await?.into_raw().await?;
            run(&mut *raw, &insert(&key)).await?;
            assert!(run(&mut *raw, &insert(&key)).await.is_err());
            for _ in 0..3 * begins {
                assert!(raw.begin().await.is_err());
            }
            assert!(begins == 0 || Acquire::begin(&mut *raw).await.is_err());
            Ok(())
        });
        assert_eq!(of_manager(result.await).kind(), ErrorKind::Rollback);
        assert_eq!([stored(&DATABASE, [&key]), stored(&OTHER, [&key])], [[false]; 2]);
    }
}

#[tokio::test]
async fn a_notification_that_we_never_saw_is_no_read_only_vote() {
    let (bank, [key]) = (bank().await, fresh());
    let result = bank.commit(&key, async {
        Ok(run(&mut *bank.ours.get().await?.into_raw().await?, "NOTIFY news").await?)
    });
    fails(result.await, "NOTIFY");
}

#[tokio::test]
async fn behind_a_pooler_the_raw_connection_is_refused_and_the_client_works() {
    let (bouncer, [key]) = (PgBouncer::start(&DATABASE), fresh());
    let bank = Bank::new(Source::new(bouncer.url()).unwrap(), 1).await;
    fails(bank.ours.get().await.unwrap().into_raw().await, "PgBouncer");
    let result = bank.commit(&key, async {
        let mut client = bank.ours.get().await?;
        fails(client.acquire().await, "PgBouncer");
        Ok(run(&mut client, &insert(&key)).await?)
    });
    result.await.unwrap();
    assert_eq!(stored(&DATABASE, [&key]), [true]);
}

#[tokio::test]
async fn a_commit_of_sea_orm_that_the_server_refuses_has_its_sqlstate() {
    use ::sea_orm::{ConnectionTrait, DbErr, RuntimeErr, TransactionTrait};
    let bank = bank().await;
    let db = jta_sea_orm::DatabaseConnection::from(bank.ours.clone());
    let transaction = db.begin().await.unwrap();
    let twice =
        "CREATE TABLE twice (n int UNIQUE INITIALLY DEFERRED); INSERT INTO twice VALUES (1), (1)";
    transaction.execute_unprepared(twice).await.unwrap();
    let Err(DbErr::Query(RuntimeErr::SqlxError(error))) = transaction.commit().await else {
        panic!("the commit should have failed as a query does");
    };
    let error = error.as_database_error().unwrap();
    assert!(error.is_unique_violation() && error.code().unwrap() == "23505");
}
