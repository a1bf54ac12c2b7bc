//! The tests on MariaDB, or on MySQL if `JTA_ORMS_ON_MYSQL` is set.

use std::sync::LazyLock;

use jta_servers::{Database, MariaDb, MySql};
use jta_xa::{AsyncXaConnection, AsyncXaDataSource, AsyncXaResource, Flags, Gate, XaCode, Xid};
use sqlx::Acquire;

use crate::bank::{Bank, fails, fresh, insert, run, stored, with_table};

#[path = "raw.rs"]
mod raw;
#[path = "sea_orm.rs"]
mod sea_orm;

type Db = sqlx::MySql;
type Source = jta_sqlx::AsyncMySqlSource;

const POSTGRES: bool = false;
const SESSION: &str = "SELECT CAST(CONNECTION_ID() AS SIGNED) AS id";

fn database() -> Database {
    with_table(match std::env::var_os("JTA_ORMS_ON_MYSQL") {
        Some(_) => MySql::shared().database(),
        None => MariaDb::shared().database(),
    })
}

static DATABASE: LazyLock<Database> = LazyLock::new(database);

async fn bank() -> Bank<Source> {
    Bank::new(Source::new(DATABASE.url()).unwrap(), 1).await
}

async fn insert_by_macro(db: impl Acquire<'_, Database = Db>, key: &str) -> sqlx::Result<()> {
    let query = sqlx::query!("INSERT INTO item VALUES (?, 'macro')", key);
    query.execute(&mut *db.acquire().await?).await.map(drop)
}

#[tokio::test]
async fn the_server_refuses_whatever_would_commit_and_the_branch_goes_on() {
    let (bank, [before, after]) = (bank().await, fresh());
    let result = bank.commit(&before, async {
        let mut raw = bank.ours.get().await?.into_raw().await?;
        run(&mut *raw, &insert(&before)).await?;
        for stray in [
            "COMMIT",
            "COMMIT AND CHAIN",
            "ROLLBACK",
            "BEGIN",
            "SET autocommit = 1",
            "CREATE TABLE stray (n int)",
            "LOCK TABLES item WRITE",
        ] {
            fails(run(&mut *raw, stray).await, "XAER_");
        }
        run(&mut *raw, &insert(&after)).await?;
        assert_eq!(stored(&DATABASE, [&before, &after]), [false; 2]);
        Ok(())
    });
    result.await.unwrap();
    assert_eq!(stored(&DATABASE, [&before, &after]), [true; 2]);
}

#[tokio::test]
async fn a_commit_by_xid_is_no_clean_outcome_even_if_the_session_is_killed() {
    for (restarts, keep) in [(false, false), (true, false), (false, true)] {
        let [before, after] = fresh();
        let connection = Source::new(DATABASE.url()).unwrap().connect().await.unwrap();
        let (xid, name) =
            (Xid::new(7, before.as_bytes(), b"b").unwrap(), format!("'{before}','b',7"));
        connection.start(&xid, Flags::NONE).await.unwrap();
        let mut raw = connection.client(Gate::open()).into_raw().await.unwrap();
        let restart = if restarts { format!("XA START {name};") } else { String::new() };
        let (first, last) = (insert(&before), insert(&after));
        let sql = format!("{first}; XA END {name}; XA COMMIT {name} ONE PHASE; {restart} {last}");
        run(&mut *raw, &sql).await.unwrap();
        let _kept = keep.then_some(raw);
        connection.end(&xid, Flags::SUCCESS).await.unwrap();
        assert_eq!(connection.prepare(&xid).await.unwrap_err().code(), XaCode::HEUR_HAZ);
        assert_eq!(stored(&DATABASE, [&before, &after]), [true, false]);
    }
}
