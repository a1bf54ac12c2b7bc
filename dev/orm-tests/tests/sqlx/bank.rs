//! A manager with a pool of one connection on the server under test, and one on another database.

use std::fmt::Display;
use std::sync::LazyLock;

use jta_pool::AsyncPool;
use jta_servers::{Database, Postgres};
use jta_sqlx::AsyncPgSource;
use jta_tm::{Manager, MemoryLog};
use jta_xa::AsyncXaDataSource;
use sqlx::{AssertSqlSafe, Executor};

pub(crate) fn with_table(database: Database) -> Database {
    database.sql("CREATE TABLE item (k varchar(32) PRIMARY KEY, v varchar(32))");
    database
}

/// A name that no other test uses.
pub(crate) fn fresh<const N: usize>() -> [String; N] {
    std::array::from_fn(|_| format!("k{:016x}", fastrand::u64(..)))
}

pub(crate) fn insert(key: &str) -> String {
    format!("INSERT INTO item VALUES ('{key}', 'new')")
}

pub(crate) fn update(key: &str) -> String {
    format!("UPDATE item SET v = 'changed' WHERE k = '{key}'")
}

pub(crate) async fn run<'c>(executor: impl Executor<'c>, sql: &str) -> sqlx::Result<()> {
    executor.execute(AssertSqlSafe(sql)).await.map(drop)
}

/// Asserts an error whose text has `words`.
#[track_caller]
pub(crate) fn fails<T, E: Display>(result: Result<T, E>, words: &str) {
    let text = result.err().expect("the call should have failed").to_string();
    assert!(text.contains(words), "{words:?} is not in {text:?}");
}

/// Which of `keys` the database has.
pub(crate) fn stored<const N: usize>(database: &Database, keys: [&str; N]) -> [bool; N] {
    let found = database.sql(&format!("SELECT k FROM item WHERE k IN ('{}')", keys.join("','")));
    keys.map(|key| found.contains(key))
}

pub(crate) static OTHER: LazyLock<Database> =
    LazyLock::new(|| with_table(Postgres::shared().database()));

pub(crate) struct Bank<S: AsyncXaDataSource> {
    pub(crate) tm: Manager,
    pub(crate) ours: AsyncPool<S>,
    theirs: AsyncPool<AsyncPgSource>,
}

impl<S: AsyncXaDataSource> Bank<S> {
    pub(crate) async fn new(source: S, size: usize) -> Self {
        let tm = Manager::with_log(MemoryLog::new()).unwrap();
        let ours = AsyncPool::builder().max_size(size).build(&tm, "ours", source).await.unwrap();
        let theirs = AsyncPgSource::new(OTHER.url()).unwrap();
        let theirs = AsyncPool::new(&tm, "theirs", theirs).await.unwrap();
        Self { tm, ours, theirs }
    }

    /// Inserts `key` in the other database, does `work`, and commits.
    pub(crate) async fn commit(
        &self,
        key: &str,
        work: impl Future<Output = anyhow::Result<()>>,
    ) -> anyhow::Result<()> {
        self.tm
            .run_async(async {
                run(&mut self.theirs.get().await?, &insert(key)).await?;
                work.await
            })
            .await
    }
}

/// The manager's error, if that is what a transaction ended with.
#[track_caller]
pub(crate) fn of_manager(result: anyhow::Result<()>) -> jta_tm::Error {
    result.unwrap_err().downcast().unwrap()
}
