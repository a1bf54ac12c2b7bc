//! A manager with an async pool on each server.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jta_pool::AsyncPool;
use jta_postgres::AsyncPgSource;
use jta_servers::PATIENCE;
use jta_sqlx::AsyncMySqlSource;
use jta_sqlx::sqlx::{self, AssertSqlSafe};
use jta_tm::Manager;
use jta_xa::AsyncXaDataSource;
use tempfile::TempDir;

use crate::bank::fresh_name;
use crate::store::{Outcome, Store, insert};

/// How PostgreSQL takes part. MariaDB is always reached through sqlx.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Driver {
    Sqlx,
    /// Like `Sqlx`, but every borrow opens a new connection.
    SqlxUnpooled,
    SqlxLastResource,
    TokioPostgres,
}

enum Orders {
    Sqlx(AsyncPool<jta_sqlx::AsyncPgSource>),
    Tokio(AsyncPool<AsyncPgSource>),
}

pub(crate) struct AsyncBank {
    pub(crate) tm: Manager,
    /// PostgreSQL and MariaDB.
    pub(crate) stores: [Store; 2],
    pub(crate) billing: AsyncPool<AsyncMySqlSource>,
    orders: Orders,
    _log: TempDir,
}

async fn pool<S: AsyncXaDataSource>(tm: &Manager, driver: Driver, source: S) -> AsyncPool<S> {
    let lifetime = if driver == Driver::SqlxUnpooled { Duration::ZERO } else { Duration::MAX };
    let builder = AsyncPool::builder().max_size(4).wait_limit(PATIENCE).max_lifetime(lifetime);
    builder.build(tm, &fresh_name(), source).await.unwrap()
}

/// Like `jta_servers::wait_until`, but lets the runtime work meanwhile.
pub(crate) async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

impl AsyncBank {
    pub(crate) async fn open(driver: Driver) -> Arc<Self> {
        let (log, stores) = (tempfile::tempdir().unwrap(), [Store::postgres(), Store::mariadb()]);
        let tm = Manager::builder().default_timeout(PATIENCE).open(log.path()).unwrap();
        let [pg, maria] = stores.each_ref().map(|store| store.database().url());
        let sqlx = jta_sqlx::AsyncPgSource::new(&pg).unwrap();
        let orders = match driver {
            Driver::TokioPostgres => {
                Orders::Tokio(pool(&tm, driver, AsyncPgSource::new(&pg).unwrap()).await)
            }
            Driver::SqlxLastResource => Orders::Sqlx(pool(&tm, driver, sqlx.last_resource()).await),
            _ => Orders::Sqlx(pool(&tm, driver, sqlx).await),
        };
        let billing = pool(&tm, driver, AsyncMySqlSource::new(maria).unwrap()).await;
        Arc::new(Self { tm, stores, billing, orders, _log: log })
    }

    /// Runs a statement on PostgreSQL (0) or MariaDB (1).
    pub(crate) async fn run(&self, store: usize, sql: String) -> Outcome {
        match (store, &self.orders) {
            (0, Orders::Tokio(pool)) => drop(pool.get().await?.execute(&sql, &[]).await?),
            (0, Orders::Sqlx(pool)) => {
                sqlx::query(AssertSqlSafe(sql)).execute(&mut pool.get().await?).await?;
            }
            _ => {
                sqlx::query(AssertSqlSafe(sql)).execute(&mut self.billing.get().await?).await?;
            }
        }
        Ok(())
    }

    /// Inserts the entry into both databases.
    pub(crate) async fn transfer(&self, id: i64) -> Outcome {
        self.run(0, insert(id)).await?;
        self.run(1, insert(id)).await
    }

    /// Waits until the manager has nothing to do and the pools have everything back.
    pub(crate) async fn settle(&self) {
        let orders = || match &self.orders {
            Orders::Sqlx(pool) => pool.stats(),
            Orders::Tokio(pool) => pool.stats(),
        };
        until("all transactions are over", || {
            self.tm.stats().open == 0 && orders().in_use + self.billing.stats().in_use == 0
        })
        .await;
        until("nothing is unfinished", || self.tm.unfinished().is_empty()).await;
    }

    /// The entries, once it is certain that both databases have the same and nothing is prepared.
    pub(crate) async fn entries(&self) -> Vec<i64> {
        self.settle().await;
        let prepared = || self.stores.iter().map(|store| store.prepared(&self.tm)).sum::<usize>();
        until("nothing is prepared", || prepared() == 0).await;
        let [orders, billing] = self.stores.each_ref().map(Store::entries);
        assert_eq!(orders, billing);
        orders
    }
}
