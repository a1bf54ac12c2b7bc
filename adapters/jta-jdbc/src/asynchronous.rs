//! The async API. Its futures are woken by the JVM's own threads, and so run on any executor.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jta_xa::{AsyncXaConnection, AsyncXaDataSource, AsyncXaResource, BoxFuture};
use jta_xa::{Flags, Gate, ResourceInfo, Vote, XaResult, Xid};

use crate::resource::Resource;
use crate::statement::{Cursor, Statements};
use crate::{Error, JdbcSource, Row, ToValue, Value};

/// The async twin of [`JdbcSource`], which it is made from and shares its JVM with. Needs the
/// feature `async`.
///
/// ```
/// use jta_jdbc::{AsyncJdbcSource, JdbcSource};
///
/// let source = AsyncJdbcSource::from(JdbcSource::new("jdbc:derby:shop")?.class_path("lib/*"));
/// # Ok::<(), jta_jdbc::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct AsyncJdbcSource(JdbcSource);

impl From<JdbcSource> for AsyncJdbcSource {
    fn from(source: JdbcSource) -> Self {
        Self(source)
    }
}

impl AsyncXaDataSource for AsyncJdbcSource {
    type Connection = AsyncJdbcConnection;

    fn connect(&self) -> BoxFuture<'_, XaResult<AsyncJdbcConnection>> {
        Box::pin(async { Resource::connect(&self.0, None).await.map(AsyncJdbcConnection) })
    }

    fn connect_before(&self, deadline: Instant) -> BoxFuture<'_, XaResult<AsyncJdbcConnection>> {
        let connecting = Resource::connect(&self.0, Some(deadline));
        Box::pin(async { connecting.await.map(AsyncJdbcConnection) })
    }

    fn check(&self) -> BoxFuture<'_, XaResult<()>> {
        Box::pin(Resource::check(&self.0))
    }
}

/// The async twin of [`JdbcConnection`](crate::JdbcConnection). Cancelling a call closes the
/// connection. Needs the feature `async`.
#[derive(Debug)]
pub struct AsyncJdbcConnection(Resource);

impl AsyncXaResource for AsyncJdbcConnection {
    fn info(&self) -> &ResourceInfo {
        &self.0.session.info
    }

    fn start<'a>(&'a self, xid: &'a Xid, flags: Flags) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(self.0.start(xid, flags))
    }

    fn end<'a>(&'a self, xid: &'a Xid, flags: Flags) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(self.0.end(xid, flags))
    }

    fn prepare<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<Vote>> {
        Box::pin(async { self.0.prepare(xid).await })
    }

    fn commit<'a>(&'a self, xid: &'a Xid, one_phase: bool) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(async move { self.0.commit(xid, one_phase).await })
    }

    fn rollback<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(self.0.rollback(xid))
    }

    fn forget<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(self.0.forget(xid))
    }

    fn recover(&self, flags: Flags) -> BoxFuture<'_, XaResult<Vec<Xid>>> {
        Box::pin(self.0.recover(flags))
    }

    fn transaction_timeout(&self) -> BoxFuture<'_, XaResult<Duration>> {
        Box::pin(self.0.transaction_timeout())
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> BoxFuture<'_, XaResult<bool>> {
        Box::pin(self.0.set_transaction_timeout(timeout))
    }

    fn interrupt<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(self.0.interrupt(xid))
    }
}

impl AsyncXaConnection for AsyncJdbcConnection {
    type Client = AsyncJdbcClient;

    fn client(&self, gate: Gate) -> AsyncJdbcClient {
        AsyncJdbcClient(Statements::new(Arc::clone(&self.0.session), gate))
    }

    fn is_reusable(&self) -> bool {
        self.0.session.is_reusable()
    }

    fn ping(&self) -> BoxFuture<'_, XaResult<()>> {
        Box::pin(self.0.ping())
    }
}

/// The async twin of [`JdbcClient`](crate::JdbcClient), which describes each method and its
/// errors. Needs the feature `async`.
///
/// Cancelling a call stops its statement and closes the connection, so its transaction can only
/// roll back. Outside a transaction, the statement may have taken effect.
#[derive(Debug)]
pub struct AsyncJdbcClient(Statements);

#[expect(clippy::missing_errors_doc, reason = "the blocking client describes them")]
impl AsyncJdbcClient {
    /// See [`JdbcClient::execute`](crate::JdbcClient::execute).
    pub async fn execute(&self, sql: &str, parameters: &[&dyn ToValue]) -> Result<u64, Error> {
        self.0.execute(sql, parameters).await
    }

    /// See [`JdbcClient::execute_batch`](crate::JdbcClient::execute_batch).
    pub async fn execute_batch(
        &self,
        sql: &str,
        sets: &[impl AsRef<[Value]>],
    ) -> Result<u64, Error> {
        self.0.execute_batch(sql, sets).await
    }

    /// See [`JdbcClient::query`](crate::JdbcClient::query).
    pub async fn query(&self, sql: &str, parameters: &[&dyn ToValue]) -> Result<Vec<Row>, Error> {
        self.0.query(sql, parameters).await
    }

    /// See [`JdbcClient::query_one`](crate::JdbcClient::query_one).
    pub async fn query_one(&self, sql: &str, parameters: &[&dyn ToValue]) -> Result<Row, Error> {
        self.0.query_one(sql, parameters).await
    }

    /// See [`JdbcClient::query_opt`](crate::JdbcClient::query_opt).
    pub async fn query_opt(
        &self,
        sql: &str,
        parameters: &[&dyn ToValue],
    ) -> Result<Option<Row>, Error> {
        self.0.query_opt(sql, parameters).await
    }

    /// See [`JdbcClient::rows`](crate::JdbcClient::rows).
    pub async fn rows(
        &self,
        sql: &str,
        parameters: &[&dyn ToValue],
    ) -> Result<AsyncRows<'_>, Error> {
        self.0.open(sql, parameters).await.map(AsyncRows)
    }

    /// See [`JdbcClient::begin`](crate::JdbcClient::begin).
    pub async fn begin(&self) -> Result<(), Error> {
        self.0.begin().await
    }

    /// See [`JdbcClient::commit`](crate::JdbcClient::commit).
    pub async fn commit(&self) -> Result<(), Error> {
        self.0.end(true).await
    }

    /// See [`JdbcClient::rollback`](crate::JdbcClient::rollback).
    pub async fn rollback(&self) -> Result<(), Error> {
        self.0.end(false).await
    }

    /// See [`JdbcClient::product_name`](crate::JdbcClient::product_name).
    pub fn product_name(&self) -> &str {
        &self.0.session.product
    }
}

/// The async twin of [`Rows`](crate::Rows). Needs the feature `async`.
#[derive(Debug)]
pub struct AsyncRows<'a>(Cursor<'a>);

impl AsyncRows<'_> {
    /// The labels of the columns.
    pub fn columns(&self) -> &[String] {
        &self.0.columns
    }

    /// The next row, or `None` after the last. Cancelling it while it fetches a batch closes the
    /// connection.
    ///
    /// # Errors
    /// As for a statement.
    pub async fn try_next(&mut self) -> Result<Option<Row>, Error> {
        self.0.next().await
    }
}
