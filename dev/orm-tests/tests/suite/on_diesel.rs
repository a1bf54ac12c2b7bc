//! diesel and diesel-async, as drivers of the generic tests. Every statement goes through diesel's
//! traits.

#![expect(non_upper_case_globals, reason = "the tests take their names from these")]

use std::convert::identity;

use diesel::deserialize::{self, FromSql, QueryableByName};
use diesel::mysql::{Mysql, MysqlType};
use diesel::pg::{Pg, PgRowByRowLoadingMode};
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::result::{DatabaseErrorKind, Error};
use diesel::row::{Field, NamedRow, Row};
use diesel::sql_types::{BigInt, Text, Untyped};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use jta_diesel::{
    AsyncMySqlClient, AsyncMySqlSource, AsyncPgClient, AsyncPgSource, MySqlClient, MySqlSource,
    PgClient, PgSource,
};
use jta_xa::{BoxError, XaCode, XaError};

use crate::driver::{AsyncClient, Blocked, Client, Orm, Value, build_source};
use crate::stream_clients::{AsyncStreams, Lines, Outcome, Streams};

macro_rules! drivers {
    ($($name:ident: $postgres:literal, $source:ty, $blocking:expr;)*) => {$(
        pub(crate) static $name: Orm = Orm {
            postgres: $postgres,
            raw: false,
            diesel: true,
            build: |settings| Ok(build_source!($source, $blocking, settings)),
        };
    )*};
}

drivers! {
    DieselPostgres: true, PgSource, identity;
    DieselMySql: false, MySqlSource, identity;
    DieselAsyncPostgres: true, AsyncPgSource, Blocked;
    DieselAsyncMySql: false, AsyncMySqlSource, Blocked;
}

/// The first column of a row, as the server would write it in text.
struct First(Option<String>);

impl QueryableByName<Pg> for First {
    fn build<'a>(row: &impl NamedRow<'a, Pg>) -> deserialize::Result<Self> {
        let field = Row::get(row, 0);
        let Some(value) = field.as_ref().and_then(Field::value) else { return Ok(Self(None)) };
        let bytes = value.as_bytes();
        Ok(Self(Some(match value.get_oid().get() {
            16 => if bytes == [1] { "t" } else { "f" }.to_owned(),
            20 => i64::from_be_bytes(bytes.try_into()?).to_string(),
            23 => i32::from_be_bytes(bytes.try_into()?).to_string(),
            _ => String::from_utf8_lossy(bytes).into_owned(),
        })))
    }
}

impl QueryableByName<Mysql> for First {
    fn build<'a>(row: &impl NamedRow<'a, Mysql>) -> deserialize::Result<Self> {
        let field = Row::get(row, 0);
        let Some(value) = field.as_ref().and_then(Field::value) else { return Ok(Self(None)) };
        Ok(Self(Some(match value.value_type() {
            MysqlType::String | MysqlType::Blob | MysqlType::Enum | MysqlType::Numeric => {
                String::from_utf8_lossy(value.as_bytes()).into_owned()
            }
            _ => <i64 as FromSql<BigInt, Mysql>>::from_sql(value)?.to_string(),
        })))
    }
}

/// Text with its parameters. Unlike a `sql_query` it stays prepared, as the queries of diesel's DSL do.
struct Cached<'a>(&'a str, &'a [&'a str]);

impl QueryId for Cached<'_> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl Query for Cached<'_> {
    type SqlType = Untyped;
}

impl diesel::query_dsl::RunQueryDslSupport for Cached<'_> {}

/// diesel reads rows from one statement at a time. This gives the text to send without reading, and
/// the query that follows it, if any.
fn split(sql: &str) -> (Option<&str>, Option<&str>) {
    let outside_quotes = |at: &usize| sql[..*at].matches('\'').count().is_multiple_of(2);
    let end = sql.rmatch_indices(';').map(|(at, _)| at).find(outside_quotes);
    let last = end.map_or(sql, |end| &sql[end + 1..]).trim_start();
    let reads = ["SELECT", "SHOW", "WITH", "CALL"].iter().any(|word| last.starts_with(word));
    // A backslash is how the tests hide a statement from the adapter.
    match reads && !sql.contains('\\') {
        true => (end.map(|end| &sql[..end]), Some(last)),
        false => (Some(sql), None),
    }
}

/// The tests look for a conflict in the adapter's form.
fn conflict(error: Error, code: XaCode) -> BoxError {
    match error {
        Error::DatabaseError(DatabaseErrorKind::SerializationFailure, _) => {
            XaError::new(code, error).into()
        }
        error => error.into(),
    }
}

macro_rules! cached {
    ($($backend:ty),*) => {$(
        impl QueryFragment<$backend> for Cached<'_> {
            fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, $backend>) -> diesel::QueryResult<()> {
                out.push_sql(self.0);
                self.1.iter().try_for_each(|text| out.push_bind_param_value_only::<Text, str>(text))
            }
        }
    )*};
}

cached!(Pg, Mysql);

macro_rules! statements {
    ($conflict:ident $(, $asynchronous:ident $wait:tt)?) => {
        $($asynchronous)? fn query(&mut self, sql: &str, parameters: &[&str]) -> Value {
            let query = Cached(sql, parameters);
            Ok(query.load::<First>(self)$(.$wait)??.into_iter().next().and_then(|row| row.0))
        }

        $($asynchronous)? fn run(&mut self, sql: &str) -> Value {
            let (batch, query) = split(sql);
            if let Some(batch) = batch {
                self.batch_execute(batch)$(.$wait)??;
            }
            let Some(query) = query else { return Ok(None) };
            let rows = diesel::sql_query(query).load::<First>(self)$(.$wait)??;
            Ok(rows.into_iter().next().and_then(|row| row.0))
        }

        $($asynchronous)? fn run_locally(&mut self, sql: &str, commit: Option<bool>) -> Outcome<()> {
            AnsiTransactionManager::begin_transaction(self)$(.$wait)??;
            for statement in sql.lines() {
                let _ = self.batch_execute(statement)$(.$wait)?;
            }
            // diesel has no guard that could be dropped.
            let ended = match commit {
                Some(true) => AnsiTransactionManager::commit_transaction(self)$(.$wait)?,
                _ => AnsiTransactionManager::rollback_transaction(self)$(.$wait)?,
            };
            ended.map_err(|error| conflict(error, XaCode::$conflict))
        }
    };
}

fn line(row: Result<First, Error>) -> Outcome<String> {
    Ok(row?.0.unwrap_or_default())
}

mod blocking {
    use diesel::RunQueryDsl;
    use diesel::connection::{AnsiTransactionManager, SimpleConnection, TransactionManager};

    use super::*;

    macro_rules! client {
        ($client:ty, $conflict:ident) => {
            impl Client for $client {
                statements!($conflict);
            }

            impl Streams for $client {
                fn rows(&mut self, sql: &str) -> Outcome<Lines<'_>> {
                    let rows =
                        diesel::sql_query(sql).load_iter::<First, PgRowByRowLoadingMode>(self)?;
                    Ok(Box::new(rows.map(line)))
                }
            }
        };
    }

    client!(PgClient, RB_TRANSIENT);
    client!(MySqlClient, RB_DEADLOCK);
}

mod asynchronous {
    use diesel_async::{
        AnsiTransactionManager, RunQueryDsl, SimpleAsyncConnection, TransactionManager,
    };

    use super::*;

    macro_rules! client {
        ($client:ty, $conflict:ident) => {
            impl AsyncClient for $client {
                statements!($conflict, async await);
            }

            impl AsyncStreams for $client {
                async fn rows(&mut self, sql: &str) -> Outcome<BoxStream<'_, Outcome<String>>> {
                    let rows = diesel::sql_query(sql).load_stream::<First>(self).await?;
                    Ok(rows.map(line).boxed())
                }
            }
        };
    }

    client!(AsyncPgClient, RB_TRANSIENT);
    client!(AsyncMySqlClient, RB_DEADLOCK);
}
