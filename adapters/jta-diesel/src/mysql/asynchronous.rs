//! The async clients, on `mysql_async`.

use async_stream::try_stream;
use diesel::QueryResult;
use diesel::associations::{HasTable, Identifiable};
use diesel::dsl::{Find, Update};
use diesel::mariadb::Mariadb;
use diesel::mysql::Mysql;
use diesel::query_builder::{AsChangeset, AsQuery, IntoUpdateTarget, QueryFragment};
use diesel::query_dsl::methods::FindDsl;
use diesel::result::Error;
use diesel_async::UpdateAndFetchResults;
use diesel_async::methods::LoadQuery;
use futures_util::future::{BoxFuture, ready};
use futures_util::{Stream, StreamExt, TryStreamExt};
use jta_sql::{Client, Outcome, ResultStream, Statement, Text};
use mysql_async::prelude::Queryable;
use mysql_async::{DriverError, Params, Row, Value};

use super::config::failure;
use super::wire::AsyncMySqlWire;
use super::{MySqlRow, row_count, source};
use crate::asynchronous::{asynchronous, first_row};
use crate::driver::{Answer, Dialect, Driver, Query, Rows};
use crate::error::{failed, refused};
use crate::shared::Shared;

asynchronous! {
    backend = Mysql, wire = AsyncMySqlWire, row = MySqlRow, new = source;

    /// Opens async XA connections to one MariaDB or MySQL database, for diesel's backend `Mysql`.
    /// Needs the feature `async-mysql`.
    pub struct AsyncMySqlSource;

    /// An async XA connection to MariaDB or MySQL. Needs the feature `async-mysql`.
    pub struct AsyncMySqlConnection;

    /// Takes the place of `diesel_async::AsyncMysqlConnection`. The
    /// [front page](crate#what-differs) lists what differs. Needs the feature `async-mysql`.
    pub struct AsyncMySqlClient;
}

asynchronous! {
    backend = Mariadb, wire = AsyncMySqlWire, row = MySqlRow, new = source;

    /// Opens async XA connections to one MariaDB database, for diesel's backend `Mariadb`. Needs the
    /// feature `async-mysql`.
    pub struct AsyncMariaDbSource;

    /// An async XA connection to MariaDB. Needs the feature `async-mysql`.
    pub struct AsyncMariaDbConnection;

    /// Takes the place of `diesel_async::AsyncMariadbConnection`. The
    /// [front page](crate#what-differs) lists what differs. Needs the feature `async-mysql`.
    pub struct AsyncMariaDbClient;
}

/// A row, or the count that follows the last.
enum Step {
    Row(Row),
    End(u64),
}

impl<DB: Dialect<Parameters = Params>> Driver<DB> for AsyncMySqlWire {
    type Row = MySqlRow;

    fn batch<'a>(client: &'a Client<Self>, sql: &'a str) -> Answer<'a, ()> {
        Box::pin(async move {
            let mut statement = client.statement(Text::Run(sql)).await.map_err(refused)?;
            let (stop, wire) = (statement.stop(), statement.wire().map_err(refused)?);
            let answer = stop.or(async { wire.connection()?.query_drop(sql).await }).await;
            finish::<DB>(statement, answer)
        })
    }

    fn execute<'a>(client: &'a Client<Self>, _: &'a Shared, query: Query<DB>) -> Answer<'a, u64> {
        Box::pin(async move {
            let statement = client.statement(Text::Run(&query.sql)).await.map_err(refused)?;
            let count = |(returned, affected), step| match step {
                Step::Row(_) => ready(Ok((returned + 1, affected))),
                Step::End(affected) => ready(Ok((returned, affected))),
            };
            let (returned, affected) = steps(statement, query).try_fold((0, 0), count).await?;
            Ok(row_count(returned, affected))
        })
    }

    fn rows<'a>(
        client: &'a Client<Self>,
        _: &'a Shared,
        query: Query<DB>,
    ) -> Answer<'a, Rows<MySqlRow>> {
        Box::pin(async move {
            let statement = client.statement(Text::Run(&query.sql)).await.map_err(refused)?;
            let steps = ResultStream::new(statement, size, |statement| steps(statement, query));
            let row = |step| {
                ready(Ok(if let Step::Row(row) = step { Some(MySqlRow(row)) } else { None }))
            };
            Ok(steps.try_filter_map(row).boxed())
        })
    }
}

fn size(step: &QueryResult<Step>) -> usize {
    let Ok(Step::Row(row)) = step else { return 0 };
    let bytes = |index| match row.as_ref(index) {
        Some(Value::Bytes(bytes)) => bytes.len(),
        _ => 0,
    };
    (0..row.len()).map(|index| size_of::<Value>() + bytes(index)).sum()
}

/// Runs a statement, and gives the rows of its first result. It reads the other results too, for an
/// error among them may be the deadlock that has ended the branch.
fn steps<DB: Dialect<Parameters = Params>>(
    mut statement: Statement<AsyncMySqlWire>,
    query: Query<DB>,
) -> impl Stream<Item = QueryResult<Step>> + Send {
    let Query { sql, parameters, keep } = query;
    try_stream! {
        let stop = statement.stop();
        let (wire, may_drop) = statement.wire_for_rows().map_err(refused)?;
        let mut prepared = None;
        let started = stop.or(async {
            let connection = wire.connection()?;
            let prepared = prepared.insert(connection.prep(sql).await?);
            // The driver would close its connection over this.
            let supplied = if let Params::Positional(values) = &parameters { values.len() } else { 0 };
            let required = prepared.num_params();
            if usize::from(required) != supplied {
                return Err(DriverError::StmtParamsMismatch { required, supplied }.into());
            }
            connection.exec_iter(prepared.clone(), parameters).await
        });
        let mut answer = match started.await {
            Ok(Ok(mut results)) => loop {
                match stop.or(results.next()).await {
                    Ok(Ok(Some(row))) => {
                        // The driver skips what a dropped stream leaves, but only between two rows.
                        *may_drop = true;
                        yield Step::Row(row);
                        *may_drop = false;
                    }
                    Ok(Ok(None)) => break stop.or(results.drop_result()).await,
                    ended => break ended.map(|result| result.map(drop)),
                }
            },
            failed => failed.map(|result| result.map(drop)),
        };
        let affected = wire.connection().map_or(0, |connection| connection.affected_rows());
        if let (Some(prepared), Ok(result)) = (prepared, &answer)
            && (!keep || result.as_ref().is_err_and(is_stale))
        {
            // The statement has its answer. A connection that breaks now fails the next one.
            let closed = stop.or(async { wire.connection()?.close(prepared).await }).await;
            answer = closed.and(answer);
        }
        finish::<DB>(statement, answer)?;
        yield Step::End(affected);
    }
}

/// Whether the server cannot prepare the statement again, or has lost it.
fn is_stale(error: &mysql_async::Error) -> bool {
    matches!(error, mysql_async::Error::Server(error) if matches!(error.code, 1615 | 1243))
}

/// Reports the driver's answer, or why the session was stopped before it came.
fn finish<DB: Dialect>(
    statement: Statement<AsyncMySqlWire>,
    answer: Result<Result<(), mysql_async::Error>, jta_sql::Failure>,
) -> QueryResult<()> {
    let (outcome, result) = match answer {
        Ok(Ok(())) => (Outcome::Done, Ok(())),
        Err(reason) => (Outcome::Neutral, Err(refused(reason))),
        Ok(Err(error)) => match failure(&error) {
            Some(failure) => {
                let outcome = if is_stale(&error) { Outcome::Stale } else { Outcome::Failed };
                (outcome(failure.clone()), Err(failed::<DB>(&failure)))
            }
            None => (Outcome::Neutral, Err(Error::SerializationError(Box::new(error)))),
        },
    };
    statement.finish(outcome).map_err(refused)?;
    result
}

macro_rules! saves {
    ($($client:ty: $backend:ty),*) => {$(
        impl<'q, Changes, Output> UpdateAndFetchResults<Changes, Output> for $client
        where
            Changes: Copy + Identifiable + IntoUpdateTarget + Send,
            Changes: AsChangeset<Target = <Changes as HasTable>::Table>,
            Changes::Table: FindDsl<Changes::Id>,
            Update<Changes, Changes>: AsQuery + QueryFragment<$backend>,
            Find<Changes::Table, Changes::Id>: LoadQuery<'q, Self, Output>,
            Output: Send + 'static,
        {
            fn update_and_fetch<'conn, 'changes>(
                &'conn mut self,
                changes: Changes,
            ) -> BoxFuture<'changes, QueryResult<Output>>
            where
                Changes: 'changes,
                'conn: 'changes,
            {
                Box::pin(async move {
                    let updated = self.core.count_rows::<$backend>(&diesel::update(changes).set(changes));
                    updated.await?;
                    let found = Changes::table().find(changes.id()).internal_load(self);
                    first_row(found).await
                })
            }
        }
    )*};
}

saves!(AsyncMySqlClient: Mysql, AsyncMariaDbClient: Mariadb);
