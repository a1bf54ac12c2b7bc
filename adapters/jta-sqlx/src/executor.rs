use std::io;

use async_stream::try_stream;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryFutureExt, TryStreamExt};
use jta_sql::{Outcome, ResultStream, Statement, Text};
use jta_xa::XaError;
use sqlx::error::BoxDynError;
use sqlx::{Database, Either, Error, Execute, SqlStr};

use crate::cache::{Plan, is_stale};
use crate::wire::{Driver, SqlxWire, Step, failure};

pub(crate) type Core<D> = jta_sql::Client<SqlxWire<D>>;

/// The parts of any query. sqlx shows a query's text only by consuming the query.
pub(crate) struct Query<D: Database> {
    sql: SqlStr,
    pub(crate) arguments: Result<Option<D::Arguments>, BoxDynError>,
    pub(crate) persistent: bool,
}

impl<D: Database> Query<D> {
    pub(crate) fn simple(sql: SqlStr) -> Self {
        Self { sql, arguments: Ok(None), persistent: false }
    }

    pub(crate) fn of<'q>(mut query: impl Execute<'q, D>) -> Self {
        let (arguments, persistent) = (query.take_arguments(), query.persistent());
        Self { sql: query.sql(), arguments, persistent }
    }
}

impl<D: Database> Execute<'_, D> for Query<D> {
    fn sql(self) -> SqlStr {
        self.sql
    }

    // The connection's cache finds the statement by its text.
    fn statement(&self) -> Option<&D::Statement> {
        None
    }

    fn take_arguments(&mut self) -> Result<Option<D::Arguments>, BoxDynError> {
        std::mem::replace(&mut self.arguments, Ok(None))
    }

    fn persistent(&self) -> bool {
        self.persistent
    }
}

pub(crate) fn refusal(error: impl Into<XaError>) -> Error {
    Error::Io(io::Error::other(error.into()))
}

/// What `error` means for the statement that it came of.
pub(crate) fn outcome<D: Driver>(error: &Error) -> Outcome {
    match failure::<D>(error) {
        Some(failure) if is_stale::<D>(error) => Outcome::Stale(failure),
        failure => failure.map_or(Outcome::Neutral, Outcome::Failed),
    }
}

/// Reports the end of a statement, and returns what the application gets.
fn finish<D: Driver, T>(
    statement: Statement<SqlxWire<D>>,
    result: Result<T, Error>,
    success: Outcome,
) -> Result<T, Error> {
    let outcome = result.as_ref().map_or_else(outcome::<D>, |_| success);
    statement.finish(outcome).map_err(refusal)?;
    result
}

pub(crate) fn fetch_many<D: Driver>(
    core: &Core<D>,
    query: Query<D>,
) -> BoxStream<'_, Result<Step<D>, Error>> {
    let started = async move {
        let mut statement = core.statement(Text::Run(query.sql.as_str())).await.map_err(refusal)?;
        statement.begin().await.map_err(refusal)?;
        let size = |step: &Result<Step<D>, Error>| match step {
            Ok(Either::Right(row)) => D::size(row),
            _ => 0,
        };
        Ok::<_, Error>(ResultStream::new(statement, size, |statement| steps(statement, query)))
    };
    started.try_flatten_stream().boxed()
}

fn steps<D: Driver>(
    mut statement: Statement<SqlxWire<D>>,
    query: Query<D>,
) -> impl Stream<Item = Result<Step<D>, Error>> + Send {
    try_stream! {
        let (stop, plan) = (statement.stop(), Plan::of(&mut statement));
        let (wire, may_drop) = statement.wire_for_rows().map_err(refusal)?;
        let mut steps = match stop.or(wire.connection()).await.map_err(refusal).flatten() {
            Ok(connection) => plan.fetch::<D>(connection, query),
            Err(error) => stream::iter([Err(error)]).boxed(),
        };
        let end = loop {
            match stop.or(steps.next()).await {
                Ok(Some(Ok(step))) => {
                    *may_drop = true;
                    yield step;
                    *may_drop = false;
                }
                Ok(Some(Err(error))) => break Err(error),
                Ok(None) => break Ok(()),
                Err(reason) => break Err(refusal(reason)),
            }
        };
        drop(steps);
        finish(statement, end, Outcome::Done)?;
    }
}

/// Reads the rest too, where an error may still come.
pub(crate) fn fetch_optional<D: Driver>(
    core: &Core<D>,
    query: Query<D>,
) -> BoxFuture<'_, Result<Option<D::Row>, Error>> {
    let first = |first: Option<_>, step: Step<D>| std::future::ready(Ok(first.or(step.right())));
    Box::pin(fetch_many(core, query).try_fold(None, first))
}

/// Makes a call that prepares `sql` and does not run it.
pub(crate) async fn prepare<D: Driver, T>(
    core: &Core<D>,
    sql: SqlStr,
    call: impl AsyncFnOnce(&mut D::Connection, SqlStr) -> Result<T, Error>,
) -> Result<T, Error> {
    let mut statement = core.statement(Text::Prepare(sql.as_str())).await.map_err(refusal)?;
    let (stop, plan) = (statement.stop(), Plan::of(&mut statement));
    let wire = statement.wire().map_err(refusal)?;
    let prepared = async {
        let connection = wire.connection().await?;
        plan.enter::<D>(connection).await?;
        let result = call(connection, sql).await;
        plan.leave::<D, _>(connection, result).await
    };
    let result = stop.or(prepared).await.map_err(refusal).flatten();
    finish(statement, result, Outcome::Neutral)
}

/// Makes a client an executor.
macro_rules! executor {
    ($client:ident, $database:ty) => {
        const _: () = {
            use futures_util::future::BoxFuture;
            use futures_util::stream::BoxStream;
            use sqlx::{Database, Error, Execute, Executor, SqlStr};
            use $crate::executor::{Query, fetch_many, fetch_optional, prepare};

            impl<'c> Executor<'c> for &'c mut $client {
                type Database = $database;

                fn fetch_many<'e, 'q: 'e, E: 'q + Execute<'q, $database>>(
                    self,
                    query: E,
                ) -> BoxStream<'e, Result<$crate::wire::Step<$database>, Error>>
                where
                    'c: 'e,
                {
                    self.held = None;
                    fetch_many(&self.core, Query::of(query))
                }

                fn fetch_optional<'e, 'q: 'e, E: 'q + Execute<'q, $database>>(
                    self,
                    query: E,
                ) -> BoxFuture<'e, Result<Option<<$database as Database>::Row>, Error>>
                where
                    'c: 'e,
                {
                    self.held = None;
                    fetch_optional(&self.core, Query::of(query))
                }

                fn prepare_with<'e>(
                    self,
                    sql: SqlStr,
                    types: &'e [<$database as Database>::TypeInfo],
                ) -> BoxFuture<'e, Result<<$database as Database>::Statement, Error>>
                where
                    'c: 'e,
                {
                    self.held = None;
                    let types = types.to_vec();
                    Box::pin(prepare(&self.core, sql, async move |connection, sql| {
                        connection.prepare_with(sql, &types).await
                    }))
                }

                fn describe<'e>(
                    self,
                    sql: SqlStr,
                ) -> BoxFuture<'e, Result<sqlx_core::describe::Describe<$database>, Error>>
                where
                    'c: 'e,
                {
                    self.held = None;
                    Box::pin(prepare(&self.core, sql, async |connection, sql| {
                        connection.describe(sql).await
                    }))
                }
            }
        };
    };
}

pub(crate) use executor;
