//! A connection to the log's database, on which nothing waits for ever.

use std::error::Error;
use std::fmt::Write;
use std::pin::pin;
use std::time::Duration;

use futures_util::TryStreamExt;
use jta_log::{LogError, LogErrorKind};
use jta_postgres::AsyncPgSource;
use tokio::runtime::{self, Runtime};
use tokio::task::yield_now;
use tokio::time;
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::{Client, SimpleQueryMessage, SimpleQueryRow};

/// Classes of SQLSTATE that only a transaction which did not commit can end with.
const ABORTED: [&str; 8] = ["22", "23", "25", "3F", "42", "53", "54", "55"];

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

    fn timed_out(effect: Effect, waited: Duration) -> Self {
        let message = format!("the log's database did not answer within {waited:?}");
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
    timeout: Duration,
    connection: Option<Connection>,
}

/// Each connection has its own runtime, so that dropping it closes the socket whatever is still
/// unanswered.
struct Connection {
    client: Client,
    runtime: Runtime,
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

    fn query(&self, sql: &str, timeout: Duration) -> Result<Vec<SimpleQueryRow>, Failure> {
        let silent = |_| Failure::timed_out(Effect::Unknown, timeout);
        self.runtime.block_on(async {
            let (mut answer, mut rows) =
                (pin!(self.client.simple_query_raw(sql).await?), Vec::new());
            while let Some(part) =
                time::timeout(timeout, answer.try_next()).await.map_err(silent)??
            {
                if let SimpleQueryMessage::Row(row) = part {
                    rows.push(row);
                }
            }
            Ok(rows)
        })
    }
}

impl Drop for Database {
    /// Says goodbye, which spares the server's log a line about a lost client.
    fn drop(&mut self) {
        if let Some(Connection { client, runtime }) = self.connection.take() {
            drop(client);
            runtime.block_on(yield_now());
        }
    }
}

impl Database {
    pub(crate) fn new(url: &str, timeout: Duration) -> Result<Self, LogError> {
        let source = AsyncPgSource::new(url).map_err(|error| {
            LogError::new(LogErrorKind::InvalidSetting, format!("the log's URL is wrong: {error}"))
        })?;
        Ok(Self { source, timeout, connection: None })
    }

    /// Runs `sql` as one durable transaction, and returns its rows.
    ///
    /// It travels as a single simple query, which the server reads whole before it starts, and
    /// commits without another word from us. So a client that freezes never holds a lock, provided
    /// that the rows are too few to fill the server's buffer. The settings travel along, as a
    /// pooler may hand each transaction to another session.
    pub(crate) fn commit(&mut self, sql: &str) -> Result<Vec<SimpleQueryRow>, Failure> {
        self.query(&format!(
            "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = on; \
             SET LOCAL lock_timeout = {}; {sql}",
            self.timeout.as_millis() / 2
        ))
    }

    /// Runs `sql` as it is. The timeout applies to each row, so a long answer is no fault.
    pub(crate) fn query(&mut self, sql: &str) -> Result<Vec<SimpleQueryRow>, Failure> {
        let kept = self.connection.take().filter(Connection::is_alive);
        let connection = kept.map_or_else(|| self.connect(), Ok)?;
        let rows = connection.query(sql, self.timeout)?;
        self.connection = Some(connection);
        Ok(rows)
    }

    fn connect(&self) -> Result<Connection, Failure> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Failure::new(Effect::Unsent, &error))?;
        let connecting = async { time::timeout(self.timeout, self.source.connect_plain()).await };
        let failure = match runtime.block_on(connecting) {
            Ok(Ok(client)) => return Ok(Connection { client, runtime }),
            Ok(Err(error)) => Failure::new(Effect::Unsent, &error),
            Err(_) => Failure::timed_out(Effect::Unsent, self.timeout),
        };
        // A plain drop would wait for a name lookup that hangs.
        runtime.shutdown_background();
        Err(failure)
    }
}
