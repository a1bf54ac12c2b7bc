//! The blocking API: each call parks its thread until the JVM has answered.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use jta_xa::{Flags, Gate, ResourceInfo, SentCall, Vote, XaConnection, XaDataSource, XaResource};
use jta_xa::{XaResult, Xid};

use crate::resource::Resource;
use crate::session::Session;
use crate::statement::{Cursor, Statements};
use crate::{Error, JdbcSource, Row, ToValue, Value};

impl JdbcSource {
    /// Opens a connection for work outside any manager, such as creating tables.
    ///
    /// # Errors
    /// If the JVM does not start, or the database cannot be reached.
    pub fn client(&self) -> Result<JdbcClient, Error> {
        let session = block_on(Session::open(self, None))?;
        Ok(JdbcClient(Statements::new(Arc::new(session), Gate::open())))
    }
}

impl XaDataSource for JdbcSource {
    type Connection = JdbcConnection;

    fn connect(&self) -> XaResult<JdbcConnection> {
        block_on(Resource::connect(self, None)).map(JdbcConnection)
    }

    fn connect_before(&self, deadline: Instant) -> XaResult<JdbcConnection> {
        block_on(Resource::connect(self, Some(deadline))).map(JdbcConnection)
    }

    fn check(&self) -> XaResult<()> {
        block_on(Resource::check(self))
    }
}

/// One connection of the driver, and its XA resource. Dropping it closes the connection, and rolls
/// back what it has not prepared.
///
/// It carries one branch at a time, which it can suspend, resume and join. It cannot join, prepare
/// or commit in one phase the branch of another connection.
#[derive(Debug)]
#[doc(alias = "XAConnection")]
pub struct JdbcConnection(Resource);

impl XaResource for JdbcConnection {
    fn info(&self) -> &ResourceInfo {
        &self.0.session.info
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        block_on(self.0.start(xid, flags))
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        block_on(self.0.end(xid, flags))
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        block_on(self.0.prepare(xid))
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        block_on(self.0.commit(xid, one_phase))
    }

    fn send_prepare(&self, xid: &Xid) -> Option<SentCall<'_, Vote>> {
        let sent = self.0.prepare(xid);
        Some(Box::new(|| block_on(sent)))
    }

    fn send_commit(&self, xid: &Xid) -> Option<SentCall<'_, ()>> {
        let sent = self.0.commit(xid, false);
        Some(Box::new(|| block_on(sent)))
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        block_on(self.0.rollback(xid))
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        block_on(self.0.forget(xid))
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        block_on(self.0.recover(flags))
    }

    fn transaction_timeout(&self) -> XaResult<Duration> {
        block_on(self.0.transaction_timeout())
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> XaResult<bool> {
        block_on(self.0.set_transaction_timeout(timeout))
    }

    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        block_on(self.0.interrupt(xid))
    }
}

impl XaConnection for JdbcConnection {
    type Client = JdbcClient;

    fn client(&self, gate: Gate) -> JdbcClient {
        JdbcClient(Statements::new(Arc::clone(&self.0.session), gate))
    }

    fn is_reusable(&self) -> bool {
        self.0.session.is_reusable()
    }

    fn ping(&self) -> XaResult<()> {
        block_on(self.0.ping())
    }

    fn set_deadline(&self, deadline: Option<Instant>) {
        *self.0.deadline.lock() = deadline;
    }
}

/// Runs statements, in the transaction that it was borrowed in or else in auto-commit.
///
/// Parameters are written `?`. SQL that begins or ends a transaction is refused, and so is a
/// definition inside a transaction where the database would commit for it.
///
/// # Errors
///
/// Any method can fail with each [`ErrorKind`](crate::ErrorKind) but `Setup`. If the error has an
/// [XA code](Error::xa_code), the transaction can only roll back. Derby, H2, HSQLDB and MariaDB
/// let it go on after an error such as a duplicate key; with other databases every failed
/// statement ends it.
#[derive(Debug)]
#[doc(alias = "Connection", alias = "PreparedStatement")]
pub struct JdbcClient(Statements);

#[expect(clippy::missing_errors_doc, reason = "the type describes them")]
impl JdbcClient {
    /// Runs a statement, and returns how many rows it changed or gave.
    #[doc(alias = "executeUpdate")]
    pub fn execute(&self, sql: &str, parameters: &[&dyn ToValue]) -> Result<u64, Error> {
        block_on(self.0.execute(sql, parameters))
    }

    /// Runs a statement once for each set of parameters, in one call to the driver. Returns how
    /// many rows it changed, as far as the driver tells. After an error, some sets may have taken
    /// effect.
    #[doc(alias = "executeBatch")]
    pub fn execute_batch(&self, sql: &str, sets: &[impl AsRef<[Value]>]) -> Result<u64, Error> {
        block_on(self.0.execute_batch(sql, sets))
    }

    /// Runs a query, and returns all of its rows.
    #[doc(alias = "executeQuery")]
    pub fn query(&self, sql: &str, parameters: &[&dyn ToValue]) -> Result<Vec<Row>, Error> {
        block_on(self.0.query(sql, parameters))
    }

    /// Runs a query that must give exactly one row.
    pub fn query_one(&self, sql: &str, parameters: &[&dyn ToValue]) -> Result<Row, Error> {
        block_on(self.0.query_one(sql, parameters))
    }

    /// Runs a query that must give at most one row.
    pub fn query_opt(&self, sql: &str, parameters: &[&dyn ToValue]) -> Result<Option<Row>, Error> {
        block_on(self.0.query_opt(sql, parameters))
    }

    /// Runs a query, and fetches its rows as they are read, in batches of 256 rows or about a
    /// megabyte. Other statements may run meanwhile.
    pub fn rows(&self, sql: &str, parameters: &[&dyn ToValue]) -> Result<Rows<'_>, Error> {
        block_on(self.0.open(sql, parameters)).map(Rows)
    }

    /// Begins a local transaction, on a client that was borrowed outside any of the manager's. If
    /// the client goes back to its pool with that transaction open, the pool closes the connection,
    /// which rolls it back.
    pub fn begin(&self) -> Result<(), Error> {
        block_on(self.0.begin())
    }

    /// Commits the local transaction. If that can only roll back, this does so and fails.
    pub fn commit(&self) -> Result<(), Error> {
        block_on(self.0.end(true))
    }

    /// Rolls the local transaction back.
    pub fn rollback(&self) -> Result<(), Error> {
        block_on(self.0.end(false))
    }

    /// What the database calls itself, such as `Apache Derby`.
    #[doc(alias = "getDatabaseProductName")]
    pub fn product_name(&self) -> &str {
        &self.0.session.product
    }
}

/// The rows of a query. If its transaction ends before the last batch is fetched, it gives an
/// error, and never just fewer rows.
#[derive(Debug)]
#[doc(alias = "ResultSet")]
pub struct Rows<'a>(Cursor<'a>);

impl Rows<'_> {
    /// The labels of the columns.
    pub fn columns(&self) -> &[String] {
        &self.0.columns
    }
}

impl Iterator for Rows<'_> {
    type Item = Result<Row, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        block_on(self.0.next()).transpose()
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let (mut future, waker) = (pin!(future), Waker::from(Arc::new(Unpark(thread::current()))));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}
