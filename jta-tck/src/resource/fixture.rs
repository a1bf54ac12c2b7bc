use std::error::Error;
use std::fmt;
use std::future::ready;

use jta_xa::{AsyncXaResource, BoxError, XaCode, XaResource, Xid};

use super::Capabilities;

/// The result of a fixture's method. Any error converts with `?`.
pub type FixtureResult<T = ()> = Result<T, BoxError>;

/// The error with which a fixture skips a case that it cannot set up. Its optional methods return
/// it by default.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Unsupported(String);

impl Unsupported {
    /// The error, with the reason that the report shows.
    pub fn because(reason: &str) -> BoxError {
        Box::new(Self(reason.to_owned()))
    }
}

impl fmt::Display for Unsupported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Error for Unsupported {}

fn missing<T>(method: &str) -> FixtureResult<T> {
    Err(Unsupported::because(&format!("the fixture has no `{method}`")))
}

/// How the resource suite reaches a resource. Three methods are required; each of the others lets
/// more cases run.
///
/// Keys and values are 1 to 32 characters from `a-z`, `0-9` and `_`. Every case makes up its own,
/// and leaves them behind. A key is written once, unless the resource declares
/// [`Overwrite`](super::Capability::Overwrite), [`KeyLocks`](super::Capability::KeyLocks) or
/// [`DeadlockDetection`](super::Capability::DeadlockDetection), so to a queue a write is a send.
///
/// Each connection gets a thread of its own, on which it is opened, used and dropped. Only
/// `interrupt` and the cases about threads call it from elsewhere.
///
/// # Implementors must
///
/// Lead every connection to the same data, and accept calls from several threads at once.
pub trait ResourceFixture: Send + Sync + 'static {
    /// The resource under test.
    type Connection: XaResource + 'static;

    /// Opens a new connection.
    ///
    /// # Errors
    /// If it cannot, which fails the case.
    fn connect(&self) -> FixtureResult<Self::Connection>;

    /// Sets `key` through `connection`, as part of whatever that is doing now.
    ///
    /// # Errors
    /// Whatever the application would get.
    fn write(&self, connection: &Self::Connection, key: &str, value: &str) -> FixtureResult;

    /// The committed value of `key`, as an outsider sees it. Where a branch's lock keeps readers
    /// out, answer `None` rather than wait.
    ///
    /// # Errors
    /// If it cannot tell, which fails the case.
    fn read(&self, key: &str) -> FixtureResult<Option<String>>;

    /// What the resource can do. The default is [`Capabilities::standard`].
    fn capabilities(&self) -> Capabilities {
        Capabilities::standard()
    }

    /// Stops the resource, as abruptly as it can, and returns once it runs again on the same data.
    /// No other case runs meanwhile, and the suite has closed its connections, unless the fixture
    /// declares [`RestartWhileConnected`](super::Capability::RestartWhileConnected).
    ///
    /// # Errors
    /// [`Unsupported`] by default.
    fn restart(&self) -> FixtureResult {
        missing("restart")
    }

    /// Ends a prepared branch as an operator would. `outcome` is `XA_HEURCOM` or `XA_HEURRB`.
    ///
    /// # Errors
    /// [`Unsupported`] by default, which is right for a resource that keeps no record of it.
    fn complete_heuristically(&self, xid: &Xid, outcome: XaCode) -> FixtureResult {
        let _ = (xid, outcome);
        missing("complete_heuristically")
    }

    /// Reads `key` through `connection`, as part of whatever that is doing now.
    ///
    /// # Errors
    /// [`Unsupported`] by default.
    fn read_through(
        &self,
        connection: &Self::Connection,
        key: &str,
    ) -> FixtureResult<Option<String>> {
        let _ = (connection, key);
        missing("read_through")
    }

    /// Begins a local transaction on `connection`, which stays open when this returns.
    ///
    /// # Errors
    /// Whatever the application would get; [`Unsupported`] by default.
    fn begin_local(&self, connection: &Self::Connection) -> FixtureResult {
        let _ = connection;
        missing("begin_local")
    }

    /// Commits the local transaction on `connection`.
    ///
    /// # Errors
    /// Whatever the application would get; [`Unsupported`] by default.
    fn commit_local(&self, connection: &Self::Connection) -> FixtureResult {
        let _ = connection;
        missing("commit_local")
    }

    /// Runs a statement that the resource rejects, such as one that breaks a constraint, and
    /// ignores its error, as a careless application would.
    ///
    /// # Errors
    /// [`Unsupported`] by default.
    fn fail_statement(&self, connection: &Self::Connection) -> FixtureResult {
        let _ = connection;
        missing("fail_statement")
    }

    /// Opens a connection to another resource manager of the same kind, with other data.
    ///
    /// # Errors
    /// [`Unsupported`] by default.
    fn connect_to_another(&self) -> FixtureResult<Self::Connection> {
        missing("connect_to_another")
    }
}

/// The async twin of [`ResourceFixture`], which describes each method and its errors. Write the
/// methods as `async fn`. The suite never cancels them.
pub trait AsyncResourceFixture: Send + Sync + 'static {
    /// The resource under test.
    type Connection: AsyncXaResource + 'static;

    /// Runs `future` to its end on your runtime. Several of the suite's threads call it at once,
    /// and connections are dropped inside it. With tokio, it is `block_on` of a multi-thread
    /// runtime.
    fn block_on<T>(&self, future: impl Future<Output = T>) -> T;

    /// See [`ResourceFixture::connect`].
    fn connect(&self) -> impl Future<Output = FixtureResult<Self::Connection>>;

    /// See [`ResourceFixture::write`].
    fn write(
        &self,
        connection: &Self::Connection,
        key: &str,
        value: &str,
    ) -> impl Future<Output = FixtureResult>;

    /// See [`ResourceFixture::read`].
    fn read(&self, key: &str) -> impl Future<Output = FixtureResult<Option<String>>>;

    /// See [`ResourceFixture::capabilities`].
    fn capabilities(&self) -> Capabilities {
        Capabilities::standard()
    }

    /// See [`ResourceFixture::restart`]. It runs outside the runtime, and may block.
    ///
    /// # Errors
    /// [`Unsupported`] by default.
    fn restart(&self) -> FixtureResult {
        missing("restart")
    }

    /// See [`ResourceFixture::complete_heuristically`].
    fn complete_heuristically(
        &self,
        xid: &Xid,
        outcome: XaCode,
    ) -> impl Future<Output = FixtureResult> {
        let _ = (xid, outcome);
        ready(missing("complete_heuristically"))
    }

    /// See [`ResourceFixture::read_through`].
    fn read_through(
        &self,
        connection: &Self::Connection,
        key: &str,
    ) -> impl Future<Output = FixtureResult<Option<String>>> {
        let _ = (connection, key);
        ready(missing("read_through"))
    }

    /// See [`ResourceFixture::begin_local`].
    fn begin_local(&self, connection: &Self::Connection) -> impl Future<Output = FixtureResult> {
        let _ = connection;
        ready(missing("begin_local"))
    }

    /// See [`ResourceFixture::commit_local`].
    fn commit_local(&self, connection: &Self::Connection) -> impl Future<Output = FixtureResult> {
        let _ = connection;
        ready(missing("commit_local"))
    }

    /// See [`ResourceFixture::fail_statement`].
    fn fail_statement(&self, connection: &Self::Connection) -> impl Future<Output = FixtureResult> {
        let _ = connection;
        ready(missing("fail_statement"))
    }

    /// See [`ResourceFixture::connect_to_another`].
    fn connect_to_another(&self) -> impl Future<Output = FixtureResult<Self::Connection>> {
        ready(missing("connect_to_another"))
    }
}
