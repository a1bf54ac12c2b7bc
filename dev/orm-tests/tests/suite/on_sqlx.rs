//! sqlx's raw connection and SeaORM, as drivers of the generic tests.

#![expect(non_upper_case_globals, reason = "the tests take their names from these")]

use std::any::Any;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use jta_sea_orm::DatabaseConnection;
use jta_sqlx::{AsyncMySqlClient, AsyncMySqlSource, AsyncPgClient, AsyncPgSource};
use jta_xa::BoxError;
use sea_orm::{ConnectionTrait, QueryResult, Statement, StreamTrait, TransactionTrait};
use sqlx::{Acquire, AssertSqlSafe, Row};

use crate::driver::{AsyncClient, Blocked, Client, Orm, Value, build_source};
use crate::stream_clients::{AsyncStreams, Outcome};

/// Takes the client of `jta-sqlx` back out of its box.
fn unboxed<C: 'static>(client: Box<dyn Client>) -> C {
    (client as Box<dyn Any>).downcast::<Blocked<C>>().unwrap().0
}

macro_rules! drivers {
    ($raw:ident, $sea_orm:ident, $postgres:literal, $source:ty, $client:ty) => {
        pub(crate) static $raw: Orm = Orm {
            postgres: $postgres,
            raw: true,
            diesel: false,
            build: |settings| {
                Ok(build_source!($source, Blocked, settings, |client| {
                    Box::new(Blocked(Raw(unboxed::<$client>(client))))
                }))
            },
        };

        pub(crate) static $sea_orm: Orm = Orm {
            postgres: $postgres,
            raw: false,
            diesel: false,
            build: |settings| {
                Ok(build_source!($source, Blocked, settings, |client| {
                    let client = unboxed::<$client>(client);
                    Box::new(Blocked(SeaOrm(client.share().into(), client)))
                }))
            },
        };

        impl AsyncClient for Raw<$client> {
            async fn query(&mut self, sql: &str, parameters: &[&str]) -> Value {
                let query = sqlx::query(AssertSqlSafe(sql));
                let query = parameters.iter().fold(query, |query, value| query.bind(*value));
                let mut raw = self.0.acquire().await?;
                let rows = query.fetch_all(&mut *raw).await.inspect_err(|it| raw.note_error(it))?;
                Ok(rows.first().map(|row| row.try_get_unchecked(0)).transpose()?.flatten())
            }

            async fn run(&mut self, sql: &str) -> Value {
                let mut raw = self.0.acquire().await?;
                let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut *raw).await;
                let rows = rows.inspect_err(|error| raw.note_error(error))?;
                Ok(rows.first().map(|row| row.try_get_unchecked(0)).transpose()?.flatten())
            }

            async fn run_locally(&mut self, sql: &str, commit: Option<bool>) -> Outcome<()> {
                let mut raw = self.0.acquire().await?;
                let mut transaction = raw.begin().await?;
                for statement in sql.lines() {
                    let _ =
                        sqlx::raw_sql(AssertSqlSafe(statement)).execute(&mut *transaction).await;
                }
                match commit {
                    Some(true) => transaction.commit().await?,
                    Some(false) => transaction.rollback().await?,
                    None => drop(transaction),
                }
                Ok(())
            }
        }

        impl AsyncStreams for Raw<$client> {
            async fn rows(&mut self, _: &str) -> Outcome<BoxStream<'_, Outcome<String>>> {
                unimplemented!("a stream of the raw connection is sqlx's own")
            }
        }
    };
}

drivers!(RawPostgres, SeaOrmPostgres, true, AsyncPgSource, AsyncPgClient);
drivers!(RawMySql, SeaOrmMySql, false, AsyncMySqlSource, AsyncMySqlClient);

/// Acquires the raw connection for each statement.
struct Raw<C>(C);

/// SeaORM returns no rows for text that is not prepared. The client beneath it runs the queries whose
/// answer a test reads in that way.
struct SeaOrm<C>(DatabaseConnection, C);

impl<C> SeaOrm<C> {
    fn statement(&self, sql: &str, parameters: &[&str]) -> Statement {
        let values = parameters.iter().map(|&value| value.into());
        Statement::from_sql_and_values(self.0.get_database_backend(), sql, values)
    }
}

fn text(row: &QueryResult) -> Result<Option<String>, sqlx::Error> {
    match (row.try_as_pg_row(), row.try_as_mysql_row()) {
        (Some(row), _) => row.try_get_unchecked(0),
        (_, row) => row.unwrap().try_get_unchecked(0),
    }
}

impl<C: AsyncClient> AsyncClient for SeaOrm<C> {
    async fn query(&mut self, sql: &str, parameters: &[&str]) -> Value {
        let rows = self.0.query_all_raw(self.statement(sql, parameters)).await?;
        Ok(rows.first().map(text).transpose()?.flatten())
    }

    async fn run(&mut self, sql: &str) -> Value {
        if ["SELECT", "SHOW", "CALL", "EXECUTE"].iter().any(|word| sql.contains(word)) {
            return self.1.run(sql).await;
        }
        Ok(self.0.execute_unprepared(sql).await.map(|_| None)?)
    }

    async fn run_locally(&mut self, sql: &str, commit: Option<bool>) -> Result<(), BoxError> {
        let transaction = self.0.begin().await?;
        for statement in sql.lines() {
            let _ = transaction.execute_unprepared(statement).await;
        }
        match commit {
            Some(true) => transaction.commit().await?,
            Some(false) => transaction.rollback().await?,
            None => drop(transaction),
        }
        Ok(())
    }
}

impl<C> AsyncStreams for SeaOrm<C> {
    async fn rows(&mut self, sql: &str) -> Outcome<BoxStream<'_, Outcome<String>>> {
        let rows = self.0.stream_raw(self.statement(sql, &[])).await?.err_into::<BoxError>();
        Ok(rows.map(|row| Ok(text(&row?)?.unwrap_or_default())).boxed())
    }
}
