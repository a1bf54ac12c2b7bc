//! A connection to the log's database, on which nothing waits for ever.

use std::error::Error;
use std::fmt::Write;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::TryStreamExt;
use jta_log::{LogError, LogErrorKind};
use jta_postgres::AsyncPgSource;
use tokio::runtime::{self, Runtime};
use tokio::task::yield_now;
use tokio::time;
use tokio_postgres::error::{DbError, Severity, SqlState};
use tokio_postgres::{Client, SimpleQueryMessage, SimpleQueryRow};

use crate::reply::IdleTimer;

/// Classes of SQLSTATE that only a transaction which did not commit can end with.
const ABORTED: [&str; 8] = ["22", "23", "25", "3F", "42", "53", "54", "55"];

type Rows = Vec<SimpleQueryRow>;

/// A request that failed.
#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) error: LogError,
    pub(crate) effect: Effect,
}

/// What a failed request may have done.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Effect {
    /// It was never sent.
    Unsent,
    /// The server rolled it back, for this reason.
    Aborted(SqlState),
    /// It may have committed, or may yet.
    Unknown,
}

impl Failure {
    pub(crate) fn is(&self, states: &[SqlState]) -> bool {
        matches!(&self.effect, Effect::Aborted(state) if states.contains(state))
    }

    fn new(effect: Effect, cause: &dyn Error) -> Self {
        let mut message = format!("the log's database failed: {cause}");
        for source in std::iter::successors(cause.source(), |&source| source.source()) {
            let _ = write!(message, ": {source}");
        }
        Self { error: LogError::new(LogErrorKind::Io, message), effect }
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(report) = error.as_db_error() else { return Self::new(Effect::Unknown, &error) };
        let aborted = report.parsed_severity() == Some(Severity::Error)
            && ABORTED.iter().any(|class| report.code().code().starts_with(class));
        let effect = if aborted { Effect::Aborted(report.code().clone()) } else { Effect::Unknown };
        Self::new(effect, report)
    }
}

impl From<Failure> for LogError {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}

/// Connects on demand, and starts afresh after any failure. It blocks, on a thread that runs no
/// other runtime.
pub(crate) struct Database {
    source: AsyncPgSource,
    timer: Arc<IdleTimer>,
    connection: Option<Connection>,
}

/// Each connection has its own runtime, so that dropping it closes the socket whatever is still
/// unanswered.
struct Connection {
    client: Client,
    runtime: OwnRuntime,
    /// Whether the server has warned that it stopped waiting for its synchronous standby.
    unreplicated: Arc<AtomicBool>,
}

/// A runtime that does not wait, when it is dropped, for a name lookup that hangs.
struct OwnRuntime(Option<Runtime>);

impl OwnRuntime {
    fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.0.as_ref().expect("only `drop` takes the runtime").block_on(future)
    }
}

impl Drop for OwnRuntime {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Connection {
    /// Notices a hang-up that came while the connection was idle, so that the next write is known
    /// not to have been sent.
    fn is_alive(&self) -> bool {
        // One turn polls the socket, and the next lets the driver's task see what came.
        self.runtime.block_on(async {
            yield_now().await;
            yield_now().await;
        });
        !self.client.is_closed()
    }

    fn query(&self, sql: &str, timeout: Duration, timer: &IdleTimer) -> Result<Rows, Failure> {
        let silent = |_| Failure { error: timer.error(), effect: Effect::Unknown };
        self.runtime.block_on(async {
            let (mut answer, mut rows) =
                (pin!(self.client.simple_query_raw(sql).await?), Vec::new());
            while let Some(part) =
                time::timeout(timeout, answer.try_next()).await.map_err(silent)??
            {
                if let SimpleQueryMessage::Row(row) = part {
                    timer.reset();
                    rows.push(row);
                }
            }
            if self.unreplicated.load(Ordering::Acquire) {
                let message = "the log's database stopped waiting for its synchronous standby";
                let error = LogError::new(LogErrorKind::Io, message);
                return Err(Failure { error, effect: Effect::Unknown });
            }
            Ok(rows)
        })
    }
}

impl Drop for Database {
    /// Says goodbye, which spares the server's log a line about a lost client.
    fn drop(&mut self) {
        if let Some(Connection { client, runtime, .. }) = self.connection.take() {
            drop(client);
            runtime.block_on(yield_now());
        }
    }
}

impl Database {
    pub(crate) fn new(source: AsyncPgSource, timeout: Duration) -> Self {
        Self { source, timer: Arc::new(IdleTimer::new(timeout)), connection: None }
    }

    /// The same database, for a connection of its own.
    pub(crate) fn another(&self) -> Self {
        Self::new(self.source.clone(), self.timer.timeout)
    }

    pub(crate) fn timer(&self) -> &Arc<IdleTimer> {
        &self.timer
    }

    /// Runs `sql` as one durable transaction, and returns its rows.
    pub(crate) fn commit(&mut self, sql: &str) -> Result<Rows, Failure> {
        self.commit_within(sql, self.timer.timeout)
    }

    /// The same with a shorter timeout.
    ///
    /// It travels as a single simple query, which the server reads whole before it starts, and
    /// commits without another word from us. So a client that freezes never holds a lock, provided
    /// that the rows are too few to fill the server's buffer. The settings travel along, as a
    /// pooler may hand each transaction to another session.
    pub(crate) fn commit_within(&mut self, sql: &str, timeout: Duration) -> Result<Rows, Failure> {
        // The server gives up on a lock before we give up on the server, so that outcome is known.
        let sql = format!(
            "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = on; \
             SET LOCAL client_min_messages = warning; SET LOCAL lock_timeout = {}; {sql}",
            timeout.as_millis() * 3 / 4
        );
        match self.query_within(&sql, timeout) {
            // The server has been demoted. A new connection looks for the primary.
            Err(failure) if failure.is(&[SqlState::READ_ONLY_SQL_TRANSACTION]) => {
                self.query_within(&sql, timeout)
            }
            result => result,
        }
    }

    /// Runs `sql` as it is. The timeout applies to each row, so a long answer is no fault.
    pub(crate) fn query(&mut self, sql: &str) -> Result<Rows, Failure> {
        self.query_within(sql, self.timer.timeout)
    }

    /// Connects, unless the last connection still works.
    pub(crate) fn connect(&mut self) -> Result<(), Failure> {
        self.connection = Some(self.take_connection()?);
        Ok(())
    }

    fn query_within(&mut self, sql: &str, timeout: Duration) -> Result<Rows, Failure> {
        let connection = self.take_connection()?;
        let rows = connection.query(sql, timeout, &self.timer)?;
        self.connection = Some(connection);
        Ok(rows)
    }

    fn take_connection(&mut self) -> Result<Connection, Failure> {
        if let Some(kept) = self.connection.take().filter(Connection::is_alive) {
            return Ok(kept);
        }
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Failure::new(Effect::Unsent, &error))?;
        let runtime = OwnRuntime(Some(runtime));
        // A commit whose wait is cancelled reports success, and says the rest in a warning. That
        // has no code of its own, and its text depends on the server's language.
        let unreplicated = Arc::<AtomicBool>::default();
        let warned = Arc::clone(&unreplicated);
        let connecting = self.source.connect_plain_with_notices(move |notice: DbError| {
            warned.fetch_or(notice.file() == Some("syncrep.c"), Ordering::Release);
        });
        let connecting = async { time::timeout(self.timer.timeout, connecting).await };
        match runtime.block_on(connecting) {
            Ok(Ok(client)) => Ok(Connection { client, runtime, unreplicated }),
            Ok(Err(error)) => Err(Failure::new(Effect::Unsent, &error)),
            Err(_) => Err(Failure { error: self.timer.error(), effect: Effect::Unsent }),
        }
    }
}
