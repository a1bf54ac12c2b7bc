//! The connection's cache of prepared statements: emptying it after a change of schema, and doing
//! without it behind a pooler.
//!
//! sqlx prepares a statement in one round trip and runs it in the next. Only a transaction keeps a
//! pooler from giving the two to different sessions, so outside one the adapter opens its own.

use async_stream::try_stream;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use jta_sql::Statement;
use sqlx::{Arguments, AssertSqlSafe, Connection, Error, SqlSafeStr};

use crate::executor::Query;
use crate::wire::{Driver, SqlxWire, Step};

/// What one call must do about the cache.
pub(crate) struct Plan {
    schema_changed: bool,
    through_pooler: bool,
    is_query: bool,
    /// What begins a transaction, if the call is behind a pooler and outside one.
    begin: Option<String>,
}

impl Plan {
    pub(crate) fn of<D: Driver>(statement: &mut Statement<SqlxWire<D>>) -> Self {
        let through_pooler = statement.through_pooler();
        Self {
            schema_changed: statement.take_schema_change(),
            through_pooler,
            is_query: statement.is_query(),
            begin: (through_pooler && !statement.in_transaction())
                .then(|| statement.begin_local().to_owned()),
        }
    }

    /// Runs a query.
    pub(crate) fn fetch<D: Driver>(
        mut self,
        connection: &mut D::Connection,
        mut query: Query<D>,
    ) -> BoxStream<'_, Result<Step<D>, Error>> {
        if self.through_pooler {
            query.persistent = false;
            match &query.arguments {
                // Such a statement may begin or end a transaction, or refuse to run in one.
                Ok(Some(arguments)) if arguments.len() == 0 && !self.is_query => {
                    (query.arguments, self.begin) = (Ok(None), None);
                }
                Ok(Some(_)) => {}
                _ => self.begin = None,
            }
        }
        if !self.schema_changed && self.begin.is_none() {
            return D::fetch(connection, query);
        }
        let steps = try_stream! {
            self.enter::<D>(connection).await?;
            if self.begin.is_some() {
                // The application may drop the stream after any row, so the commit comes first.
                let steps: Result<Vec<_>, _> = D::fetch(connection, query).try_collect().await;
                for step in self.leave::<D, _>(connection, steps).await? {
                    yield step;
                }
            } else {
                for await step in D::fetch(connection, query) {
                    yield step?;
                }
            }
        };
        steps.boxed()
    }

    /// What precedes a call that prepares a statement.
    pub(crate) async fn enter<D: Driver>(
        &self,
        connection: &mut D::Connection,
    ) -> Result<(), Error> {
        if self.schema_changed {
            connection.clear_cached_statements().await?;
        }
        match &self.begin {
            Some(begin) => send::<D>(connection, begin).await,
            None => Ok(()),
        }
    }

    /// What follows that call, whatever its `result`.
    pub(crate) async fn leave<D: Driver, T>(
        &self,
        connection: &mut D::Connection,
        result: Result<T, Error>,
    ) -> Result<T, Error> {
        let mut left = Ok(());
        if self.through_pooler && connection.cached_statements_size() > 0 {
            left = connection.clear_cached_statements().await;
        }
        if left.is_ok() && self.begin.is_some() {
            left = send::<D>(connection, if result.is_ok() { "COMMIT" } else { "ROLLBACK" }).await;
        }
        left.and(result)
    }
}

pub(crate) async fn send<D: Driver>(
    connection: &mut D::Connection,
    sql: &str,
) -> Result<(), Error> {
    let mut steps = D::fetch(connection, Query::simple(AssertSqlSafe(sql).into_sql_str()));
    while steps.try_next().await?.is_some() {}
    Ok(())
}

/// Whether the server failed a statement because it was prepared before the schema changed.
pub(crate) fn is_stale<D: Driver>(error: &Error) -> bool {
    error.as_database_error().is_some_and(D::is_stale)
}
