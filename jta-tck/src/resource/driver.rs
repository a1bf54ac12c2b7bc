//! One interface to blocking and async fixtures, so that every case is written and compiled once.

use std::any::Any;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use jta_xa::{
    AsyncXaResource, BoxError, Flags, Marker, ResourceInfo, TransactionId, Vote, XaCode, XaError,
    XaResource, XaResult, Xid,
};

use super::{AsyncResourceFixture, Capabilities, FixtureResult, ResourceFixture, Unsupported};

/// A call to a connection.
#[derive(Clone)]
pub(super) enum Op {
    Start(Xid, Flags),
    End(Xid, Flags),
    Prepare(Xid),
    Commit(Xid, bool),
    Rollback(Xid),
    Forget(Xid),
    Recover(Flags),
    Interrupt(Xid),
    IsSameRm(Arc<dyn DynConnection>),
    Timeout,
    SetTimeout(Duration),
    CommitWithMarker(Xid, Marker),
    Settle(TransactionId),
    Markers(Vec<u8>),
    DeleteMarkers(Vec<TransactionId>),
    Write(String, String),
    Read(String),
    BeginLocal,
    CommitLocal,
    FailStatement,
    /// Polls the call this many times, and drops it.
    Cancel(Box<Op>, usize),
    /// Sends a prepare or a commit ahead, and then waits for it.
    Send(Box<Op>),
}

impl Op {
    /// The clause that describes the call.
    pub(super) fn clause(&self) -> &'static str {
        match self {
            Self::Start(..) => "XAResource.start",
            Self::End(..) => "XAResource.end",
            Self::Prepare(_) => "XAResource.prepare",
            Self::Commit(..) => "XAResource.commit",
            Self::Rollback(_) => "XAResource.rollback",
            Self::Forget(_) => "XAResource.forget",
            Self::Recover(_) => "XAResource.recover",
            Self::Interrupt(_) => "jta-xa interrupt",
            Self::IsSameRm(_) => "XAResource.isSameRM",
            Self::Timeout => "XAResource.getTransactionTimeout",
            Self::SetTimeout(_) => "XAResource.setTransactionTimeout",
            Self::CommitWithMarker(..)
            | Self::Settle(_)
            | Self::Markers(_)
            | Self::DeleteMarkers(_) => "jta-xa MarkerStore",
            Self::Write(..) | Self::Read(_) | Self::FailStatement => "3.4",
            Self::BeginLocal | Self::CommitLocal => "3.4.7",
            Self::Cancel(op, _) | Self::Send(op) => op.clause(),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Reply {
    Done,
    Vote(Vote),
    Xids(Vec<Xid>),
    Bool(bool),
    Duration(Duration),
    Marker(Option<Marker>),
    Markers(Vec<Marker>),
    Value(Option<String>),
}

pub(super) trait Driver: Send + Sync {
    fn capabilities(&self) -> Capabilities;
    fn connect(&self, to_another: bool) -> FixtureResult<Arc<dyn DynConnection>>;
    fn read(&self, key: &str) -> FixtureResult<Option<String>>;
    fn restart(&self) -> FixtureResult;
    fn complete_heuristically(&self, xid: &Xid, outcome: XaCode) -> FixtureResult;
}

pub(super) trait DynConnection: Any + Send + Sync {
    fn info(&self) -> XaResult<ResourceInfo>;
    fn call(&self, op: &Op) -> XaResult<Reply>;
}

fn done((): ()) -> Reply {
    Reply::Done
}

/// Statements have no XA code of their own.
fn statement(error: BoxError) -> XaError {
    XaError::new(XaCode::RM_ERR, error)
}

fn unsupported(reason: &'static str) -> XaError {
    statement(Unsupported::because(reason))
}

fn sends_nothing() -> XaError {
    unsupported("the resource does not send that call ahead")
}

fn no_marker_store() -> XaError {
    XaError::new(XaCode::PROTO, "the last resource offers no marker store")
}

fn sibling<L: DynConnection>(other: &Arc<dyn DynConnection>) -> XaResult<&L> {
    let other: &dyn Any = &**other;
    other.downcast_ref().ok_or_else(|| statement("the connection is another fixture's".into()))
}

/// The body of a call, which differs between the twins in the `.await` and in their `$own` calls.
macro_rules! dispatch {
    ($inner:ident, $op:ident, { $($own:pat => $answer:expr,)* } $(, $wait:tt)?) => {{
        let (fixture, xa) = (&$inner.fixture, $inner.connection()?);
        let markers = || xa.marker_store().ok_or_else(no_marker_store);
        match $op {
            Op::Start(xid, flags) => xa.start(xid, *flags)$(.$wait)?.map(done),
            Op::End(xid, flags) => xa.end(xid, *flags)$(.$wait)?.map(done),
            Op::Prepare(xid) => xa.prepare(xid)$(.$wait)?.map(Reply::Vote),
            Op::Commit(xid, one_phase) => xa.commit(xid, *one_phase)$(.$wait)?.map(done),
            Op::Rollback(xid) => xa.rollback(xid)$(.$wait)?.map(done),
            Op::Forget(xid) => xa.forget(xid)$(.$wait)?.map(done),
            Op::Recover(flags) => xa.recover(*flags)$(.$wait)?.map(Reply::Xids),
            Op::Interrupt(xid) => xa.interrupt(xid)$(.$wait)?.map(done),
            Op::IsSameRm(other) => {
                xa.is_same_rm(sibling::<Self>(other)?.connection()?)$(.$wait)?.map(Reply::Bool)
            }
            Op::Timeout => xa.transaction_timeout()$(.$wait)?.map(Reply::Duration),
            Op::SetTimeout(time) => xa.set_transaction_timeout(*time)$(.$wait)?.map(Reply::Bool),
            Op::CommitWithMarker(xid, marker) => {
                markers()?.commit_with_marker(xid, marker)$(.$wait)?.map(done)
            }
            Op::Settle(key) => markers()?.settle(key)$(.$wait)?.map(Reply::Marker),
            Op::Markers(prefix) => markers()?.markers(prefix)$(.$wait)?.map(Reply::Markers),
            Op::DeleteMarkers(keys) => markers()?.delete_markers(keys)$(.$wait)?.map(done),
            Op::Write(key, value) => {
                fixture.write(xa, key, value)$(.$wait)?.map(done).map_err(statement)
            }
            Op::Read(key) => {
                fixture.read_through(xa, key)$(.$wait)?.map(Reply::Value).map_err(statement)
            }
            Op::BeginLocal => fixture.begin_local(xa)$(.$wait)?.map(done).map_err(statement),
            Op::CommitLocal => fixture.commit_local(xa)$(.$wait)?.map(done).map_err(statement),
            Op::FailStatement => fixture.fail_statement(xa)$(.$wait)?.map(done).map_err(statement),
            $($own => $answer,)*
        }
    }};
}

pub(super) struct Blocking<F>(pub(super) Arc<F>);

struct BlockingConnection<F: ResourceFixture> {
    connection: F::Connection,
    fixture: Arc<F>,
}

impl<F: ResourceFixture> Driver for Blocking<F> {
    fn capabilities(&self) -> Capabilities {
        self.0.capabilities()
    }

    fn connect(&self, to_another: bool) -> FixtureResult<Arc<dyn DynConnection>> {
        let connection = if to_another { self.0.connect_to_another() } else { self.0.connect() }?;
        Ok(Arc::new(BlockingConnection { connection, fixture: self.0.clone() }))
    }

    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        self.0.read(key)
    }

    fn restart(&self) -> FixtureResult {
        self.0.restart()
    }

    fn complete_heuristically(&self, xid: &Xid, outcome: XaCode) -> FixtureResult {
        self.0.complete_heuristically(xid, outcome)
    }
}

impl<F: ResourceFixture> BlockingConnection<F> {
    fn connection(&self) -> XaResult<&F::Connection> {
        Ok(&self.connection)
    }

    fn send(&self, op: &Op) -> Option<XaResult<Reply>> {
        match op {
            Op::Prepare(xid) => Some(self.connection.send_prepare(xid)?().map(Reply::Vote)),
            Op::Commit(xid, false) => Some(self.connection.send_commit(xid)?().map(done)),
            _ => None,
        }
    }
}

impl<F: ResourceFixture> DynConnection for BlockingConnection<F> {
    fn info(&self) -> XaResult<ResourceInfo> {
        Ok(self.connection.info().clone())
    }

    fn call(&self, op: &Op) -> XaResult<Reply> {
        dispatch!(self, op, {
            Op::Cancel(..) => Err(unsupported("only an async call can be cancelled")),
            Op::Send(op) => self.send(op).unwrap_or_else(|| Err(sends_nothing())),
        })
    }
}

pub(super) struct Async<F>(pub(super) Arc<F>);

struct AsyncConnection<F: AsyncResourceFixture> {
    /// `None` only while it is being dropped.
    connection: Option<F::Connection>,
    fixture: Arc<F>,
}

impl<F: AsyncResourceFixture> Driver for Async<F> {
    fn capabilities(&self) -> Capabilities {
        self.0.capabilities()
    }

    fn connect(&self, to_another: bool) -> FixtureResult<Arc<dyn DynConnection>> {
        let connection = self.0.block_on(async {
            if to_another { self.0.connect_to_another().await } else { self.0.connect().await }
        })?;
        Ok(Arc::new(AsyncConnection { connection: Some(connection), fixture: self.0.clone() }))
    }

    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        self.0.block_on(async { self.0.read(key).await })
    }

    fn restart(&self) -> FixtureResult {
        self.0.restart()
    }

    fn complete_heuristically(&self, xid: &Xid, outcome: XaCode) -> FixtureResult {
        self.0.block_on(async { self.0.complete_heuristically(xid, outcome).await })
    }
}

impl<F: AsyncResourceFixture> AsyncConnection<F> {
    fn connection(&self) -> XaResult<&F::Connection> {
        self.connection.as_ref().ok_or_else(|| XaCode::RM_FAIL.into())
    }

    async fn perform(&self, op: &Op) -> XaResult<Reply> {
        dispatch!(self, op, {
            Op::Cancel(op, polls) => self.cancel(op, *polls).await,
            Op::Send(_) => Err(sends_nothing()),
        }, await)
    }

    /// Replies whether the call was still pending when it was dropped.
    async fn cancel(&self, op: &Op, mut polls: usize) -> XaResult<Reply> {
        let mut call = Box::pin(self.perform(op));
        poll_fn(|context| match call.as_mut().poll(context) {
            Poll::Ready(result) => Poll::Ready(result.map(|_| Reply::Bool(false))),
            Poll::Pending if polls <= 1 => Poll::Ready(Ok(Reply::Bool(true))),
            Poll::Pending => {
                polls -= 1;
                Poll::Pending
            }
        })
        .await
    }
}

impl<F: AsyncResourceFixture> DynConnection for AsyncConnection<F> {
    fn info(&self) -> XaResult<ResourceInfo> {
        Ok(self.connection()?.info().clone())
    }

    fn call(&self, op: &Op) -> XaResult<Reply> {
        self.fixture.block_on(self.perform(op))
    }
}

impl<F: AsyncResourceFixture> Drop for AsyncConnection<F> {
    fn drop(&mut self) {
        let connection = self.connection.take();
        self.fixture.block_on(async { drop(connection) });
    }
}
