//! What differs between the backends and between the drivers.

use diesel::QueryResult;
use diesel::backend::Backend;
use diesel::query_builder::{QueryBuilder, QueryFragment};
use diesel::result::DatabaseErrorKind;
use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, StreamExt};
use jta_sql::{Client, Wire};

use crate::shared::Shared;

/// How many rows of a `SELECT` that may stream are read before the first is handed out.
const READ_AHEAD: usize = 256;

pub(crate) type Answer<'a, T> = BoxFuture<'a, QueryResult<T>>;
pub(crate) type Rows<R> = BoxStream<'static, QueryResult<R>>;

/// One of diesel's backends.
pub(crate) trait Dialect: Backend<QueryBuilder: Default> + Default + 'static {
    type Parameters: Send;

    /// Encodes the parameters of `query`, and may adapt its text to them.
    fn bind(query: &dyn QueryFragment<Self>, sql: &mut String) -> QueryResult<Self::Parameters>;

    /// The kind that diesel's own connection gives to this SQLSTATE and error number.
    fn error_kind(state: &str, number: u16) -> DatabaseErrorKind;
}

/// A statement that no longer borrows from diesel's types, which need not be `Send`.
pub(crate) struct Query<DB: Dialect> {
    pub(crate) sql: String,
    pub(crate) parameters: DB::Parameters,
    /// The session should keep it prepared.
    pub(crate) keep: bool,
}

impl<DB: Dialect> Query<DB> {
    pub(crate) fn new(query: &dyn QueryFragment<DB>, shared: &Shared) -> QueryResult<Self> {
        let (mut builder, backend) = (DB::QueryBuilder::default(), DB::default());
        query.to_sql(&mut builder, &backend)?;
        let mut sql = builder.finish();
        let parameters = DB::bind(query, &mut sql)?;
        let keep = shared.keeps_statements() && query.is_safe_to_cache_prepared(&backend)?;
        Ok(Self { sql, parameters, keep })
    }
}

/// A wire that runs the statements of a backend. Each goes through [`Client::statement`].
pub(crate) trait Driver<DB: Dialect>: Wire {
    type Row: Send + 'static;

    /// Runs statements that semicolons separate.
    fn batch<'a>(client: &'a Client<Self>, sql: &'a str) -> Answer<'a, ()>;

    /// Returns the number of rows that the statement matched or returned.
    fn execute<'a>(
        client: &'a Client<Self>,
        shared: &'a Shared,
        query: Query<DB>,
    ) -> Answer<'a, u64>;

    fn rows<'a>(
        client: &'a Client<Self>,
        shared: &'a Shared,
        query: Query<DB>,
    ) -> Answer<'a, Rows<Self::Row>>;
}

/// A result: the rows that have been read, and the others if there may be any.
pub(crate) struct Loaded<R> {
    pub(crate) first: Vec<R>,
    pub(crate) rest: Option<Rows<R>>,
}

impl<R: Send + 'static> Loaded<R> {
    /// Runs `query`, and reads all of its rows unless it is a long `SELECT` that `may_stream`.
    ///
    /// diesel's `get_result` takes one row and drops the result. An `INSERT … RETURNING` must have
    /// ended by then, for its commit or a deferred constraint can still fail after the last row.
    pub(crate) async fn new<DB: Dialect, W: Driver<DB, Row = R>>(
        client: &Client<W>,
        shared: &Shared,
        query: Query<DB>,
        may_stream: bool,
    ) -> QueryResult<Self> {
        let start = query.sql.trim_start_matches(|it: char| it.is_whitespace() || it == '(');
        let selects = start.get(..6).is_some_and(|word| word.eq_ignore_ascii_case("SELECT"));
        let (mut rows, mut first) = (W::rows(client, shared, query).await?, Vec::new());
        while let Some(row) = rows.try_next().await? {
            first.push(row);
            if may_stream && selects && first.len() > READ_AHEAD {
                return Ok(Self { first, rest: Some(rows) });
            }
        }
        Ok(Self { first, rest: None })
    }

    #[cfg(any(feature = "async-postgres", feature = "async-mysql"))]
    pub(crate) fn into_stream(self) -> Rows<R> {
        stream::iter(self.first).map(Ok).chain(stream::iter(self.rest).flatten()).boxed()
    }

    #[cfg(any(feature = "postgres", feature = "mysql"))]
    pub(crate) fn into_iterator(
        self,
        runner: impl jta_sql::Runner,
    ) -> Box<dyn Iterator<Item = QueryResult<R>>> {
        let mut rest = stream::iter(self.rest).flatten();
        let rest = std::iter::from_fn(move || runner.block_on(rest.next()));
        Box::new(self.first.into_iter().map(Ok).chain(rest))
    }
}

pub(crate) fn count(rows: u64) -> usize {
    rows.try_into().unwrap_or(usize::MAX)
}
