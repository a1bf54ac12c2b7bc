use futures_util::future::join;
use jta_sql::{Outcome, Text};
use postgres::Statement;
use postgres::error::SqlState;
use tokio_postgres::Client;

use crate::Error;
use crate::wire::PgWire;

pub(crate) type Core = jta_sql::Client<PgWire>;
type DriverResult<T> = Result<T, postgres::Error>;

/// SQL text, or a [`Statement`] that was prepared on the same connection.
///
/// Prefer text. Each connection prepares it once and keeps the statement from one borrow to the
/// next, while a `Statement` fails on any other connection of a pool.
pub trait ToStatement: sealed::Sealed + Sync {}

mod sealed {
    #[derive(Debug, Clone, Copy)]
    pub enum Query<'a> {
        Text(&'a str),
        Prepared(&'a postgres::Statement),
    }

    pub trait Sealed {
        fn query(&self) -> Query<'_>;
    }
}

pub(crate) use sealed::Query;

impl ToStatement for str {}
impl ToStatement for String {}
impl ToStatement for Statement {}

impl sealed::Sealed for str {
    fn query(&self) -> Query<'_> {
        Query::Text(self)
    }
}

impl sealed::Sealed for String {
    fn query(&self) -> Query<'_> {
        Query::Text(self)
    }
}

impl sealed::Sealed for Statement {
    fn query(&self) -> Query<'_> {
        Query::Prepared(self)
    }
}

/// What a call gets of the session.
pub(crate) struct Driver<'a> {
    pub(crate) client: &'a Client,
    cache: &'a mut lru::LruCache<String, Statement>,
    in_transaction: bool,
}

impl Driver<'_> {
    pub(crate) async fn prepare(&mut self, sql: &str) -> DriverResult<Statement> {
        if let Some(statement) = self.cache.get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(sql).await?;
        self.cache.put(sql.to_owned(), statement.clone());
        Ok(statement)
    }

    pub(crate) async fn resolve(&mut self, query: Query<'_>) -> DriverResult<Statement> {
        match query {
            Query::Text(sql) => self.prepare(sql).await,
            Query::Prepared(statement) => Ok(statement.clone()),
        }
    }

    /// Empties the cache if a change of schema or a `DEALLOCATE` has outdated it. Returns whether
    /// the call, which did nothing then, can be made again.
    pub(crate) fn may_repeat<T>(&mut self, result: &DriverResult<T>) -> bool {
        let error = result.as_ref().err().and_then(postgres::Error::as_db_error);
        let outdated = error.is_some_and(|error| {
            error.where_().is_none()
                && (*error.code() == SqlState::INVALID_SQL_STATEMENT_NAME
                    || error.routine() == Some("RevalidateCachedQuery"))
        });
        if outdated {
            self.cache.clear();
        }
        outdated && !self.in_transaction
    }
}

impl<'a> From<Query<'a>> for Text<'a> {
    fn from(query: Query<'a>) -> Self {
        match query {
            Query::Text(sql) => Text::Run(sql),
            Query::Prepared(_) => Text::Hidden,
        }
    }
}

/// Makes one call of the application, behind its transaction's `BEGIN` if that is still owed.
pub(crate) async fn call<T>(
    core: &Core,
    text: Text<'_>,
    call: impl AsyncFnOnce(Driver<'_>) -> DriverResult<T>,
) -> Result<T, Error> {
    let (statement, output) = start(core, text, call).await?;
    statement.finish(if let Text::Prepare(_) = text { Outcome::Neutral } else { Outcome::Done })?;
    Ok(output)
}

/// Like [`call`], but leaves it to the caller to finish a statement that has succeeded so far.
pub(crate) async fn start<T>(
    core: &Core,
    text: Text<'_>,
    call: impl AsyncFnOnce(Driver<'_>) -> DriverResult<T>,
) -> Result<(jta_sql::Statement<PgWire>, T), Error> {
    let mut statement = core.statement(text).await?;
    let (stop, in_transaction) = (statement.stop(), statement.in_transaction());
    let prepares = matches!(text, Text::Prepare(_));
    // Preparing does nothing that a transaction must hold, and often needs no round trip.
    let begin = if prepares { None } else { statement.take_begin() };

    let PgWire { client, cache, pump, .. } = statement.wire()?;
    let client = &*client;
    // Requests leave in the order in which their futures are first polled.
    let begun = async {
        match &begin {
            Some(begin) => client.batch_execute(begin).await,
            None => Ok(()),
        }
    };
    let both = join(begun, call(Driver { client, cache, in_transaction }));
    let (begun, result) = match stop.or(pump.drive(both)).await {
        Ok(answers) => answers,
        Err(reason) => {
            statement.finish(Outcome::Neutral)?;
            return Err(Error::Transaction(reason.into()));
        }
    };
    if let Err(error) = begun {
        let failure = pump.failure(&error).unwrap_or_else(|| jta_sql::Failure::lost(&error));
        return Err(statement.begin_failed(&failure).into());
    }
    let error = match result {
        Ok(output) => return Ok((statement, output)),
        Err(error) => error,
    };
    let outcome = pump.failure(&error).map_or(Outcome::Neutral, Outcome::Failed);
    statement.finish(outcome)?;
    Err(error.into())
}
