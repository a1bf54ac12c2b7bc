//! A pool on each SQL driver, blocking or async, behind one blocking interface.

use std::sync::Arc;
use std::time::Duration;

use jta_mysql::{MySqlSource, Queryable};
use jta_pool::{AsyncPool, Pool};
use jta_postgres::{AsyncPgSource, PgSource};
use jta_sqlx::sqlx::{self, AssertSqlSafe};
use jta_tm::Manager;
use tokio::runtime::Runtime;

use crate::bank::fresh_name;
use crate::store::{Outcome, Store};

/// Makes a test of each function for each driver.
macro_rules! on_drivers {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            crate::drivers::on_drivers!(@each $test:
                postgres Postgres, mysql MySql, tokio_postgres TokioPostgres,
                sqlx_postgres SqlxPostgres, sqlx_mysql SqlxMySql);
        }
    )+};
    (@each $test:ident: $($name:ident $driver:ident),+) => {$(
        #[test]
        fn $name() {
            super::$test(crate::drivers::Driver::$driver);
        }
    )+};
}
pub(crate) use on_drivers;

#[derive(Clone, Copy)]
pub(crate) enum Driver {
    Postgres,
    MySql,
    TokioPostgres,
    SqlxPostgres,
    SqlxMySql,
}

impl Driver {
    pub(crate) fn is_postgres(self) -> bool {
        !matches!(self, Self::MySql | Self::SqlxMySql)
    }

    pub(crate) fn store(self) -> Store {
        if self.is_postgres() { Store::postgres() } else { Store::mariadb() }
    }
}

#[derive(Clone)]
pub(crate) struct Options {
    pub(crate) wait_limit: Duration,
    pub(crate) check_after: Duration,
    pub(crate) reset_sessions: bool,
    /// The statement that the `on_connect` hook runs.
    pub(crate) hook: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        let (wait_limit, check_after) = (jta_servers::PATIENCE, Duration::MAX);
        Self { wait_limit, check_after, reset_sessions: false, hook: None }
    }
}

/// Borrows and runs one statement, in a new transaction or outside any.
type Run = dyn Fn(&str, bool) -> Outcome;

/// A pool of one connection.
pub(crate) struct AnyPool(Box<Run>);

macro_rules! builder {
    ($pool:ty, $options:expr) => {
        <$pool>::builder()
            .max_size(1)
            .wait_limit($options.wait_limit)
            .check_after($options.check_after)
            .reset_sessions($options.reset_sessions)
    };
}

macro_rules! blocking {
    ($source:ty, $tm:ident, $url:ident, $options:ident, $method:ident) => {{
        let mut builder = builder!(Pool<$source>, $options);
        if let Some(sql) = $options.hook {
            builder = builder.on_connect(move |mut client| Ok(client.$method(sql.as_str())?));
        }
        let pool = builder.build(&$tm, &fresh_name(), <$source>::new($url).unwrap()).unwrap();
        AnyPool(Box::new(move |sql, in_transaction| {
            let work = || -> Outcome { Ok(pool.get()?.$method(sql)?) };
            if in_transaction { $tm.run(work) } else { work() }
        }))
    }};
}

macro_rules! on_tokio {
    ($source:ty, $tm:ident, $url:ident, $options:ident, |$client:pat_param, $sql:ident| $run:expr) => {{
        let mut builder = builder!(AsyncPool<$source>, $options);
        if let Some(sql) = $options.hook {
            let sql = Arc::new(sql);
            builder = builder.on_connect(move |$client| {
                let $sql = String::clone(&sql);
                async move { Ok($run.await.map(drop)?) }
            });
        }
        let (runtime, name) = (Runtime::new().unwrap(), fresh_name());
        let pool = builder.build(&$tm, &name, <$source>::new($url).unwrap());
        let pool = runtime.block_on(pool).unwrap();
        AnyPool(Box::new(move |sql, in_transaction| {
            let work = async {
                let ($client, $sql) = (pool.get().await?, sql.to_owned());
                Outcome::Ok($run.await.map(drop)?)
            };
            match in_transaction {
                true => runtime.block_on($tm.run_async(work)),
                false => runtime.block_on(work),
            }
        }))
    }};
}

impl AnyPool {
    pub(crate) fn new(driver: Driver, url: &str, options: Options) -> Self {
        let tm = Manager::builder().automatic_recovery(false);
        let tm = tm.with_log(jta_tm::MemoryLog::new()).unwrap();
        match driver {
            Driver::Postgres => blocking!(PgSource, tm, url, options, batch_execute),
            Driver::MySql => blocking!(MySqlSource, tm, url, options, query_drop),
            Driver::TokioPostgres => {
                on_tokio!(AsyncPgSource, tm, url, options, |client, sql| client.batch_execute(&sql))
            }
            Driver::SqlxPostgres => {
                on_tokio!(jta_sqlx::AsyncPgSource, tm, url, options, |mut client, sql| {
                    sqlx::query(AssertSqlSafe(sql)).execute(&mut client)
                })
            }
            Driver::SqlxMySql => {
                on_tokio!(jta_sqlx::AsyncMySqlSource, tm, url, options, |mut client, sql| {
                    sqlx::query(AssertSqlSafe(sql)).execute(&mut client)
                })
            }
        }
    }

    pub(crate) fn run(&self, sql: &str) -> Outcome {
        self.0(sql, false)
    }

    pub(crate) fn commit(&self, sql: &str) -> Outcome {
        self.0(sql, true)
    }
}
