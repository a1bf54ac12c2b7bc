use std::error::Error;
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use jta_xa::{XaCode, XaError, XaResult};

use crate::{Attempt, Caller, Url};

/// A family of servers that speak the same SQL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Server {
    /// PostgreSQL.
    Postgres,
    /// MariaDB and MySQL.
    MySql,
}

/// The rows of every statement in a message, each value in its text form. NULL is empty.
pub type Rows = Vec<Vec<Vec<u8>>>;

/// Shuts a socket from another thread, which wakes the thread that is blocked on it.
pub type SocketShutdown = Box<dyn Fn() + Send + Sync>;

/// One physical connection of a driver. Dropping it closes the socket without waiting.
pub trait Wire: Send + Sized + 'static {
    /// The driver's settings.
    type Config: Send + Sync + 'static;

    /// The server that it speaks to.
    const SERVER: Server;

    /// Whether the driver can connect to an IP address and still give TLS the host's name. If not,
    /// it looks names up itself, and tells the [address](Self::peer_address) that it found.
    const TAKES_ADDRESS: bool = true;

    /// Turns a URL with one host into the driver's settings.
    ///
    /// # Errors
    /// `XAER_INVAL` for a setting that the driver lacks.
    fn configure(url: &Url) -> XaResult<Self::Config>;

    /// Connects and logs in. The caller drops the future at the attempt's deadline.
    fn connect(
        config: &Self::Config,
        attempt: Attempt,
    ) -> impl Future<Output = Result<Self, Failure>> + Send;

    /// Waits for `future`, for at most `limit`, in the driver's way: with a timer, or by parking the
    /// thread.
    fn within<F: Future + Send>(
        limit: Duration,
        future: F,
    ) -> impl Future<Output = Option<F::Output>> + Send;

    /// Sends `sql`, which may hold several statements, as one message. Returns the rows of all, or
    /// the first error, within `limit`. A wire whose future was dropped is never used again.
    fn run(
        &mut self,
        sql: &str,
        limit: Duration,
    ) -> impl Future<Output = Result<Rows, Failure>> + Send;

    /// Does the driver's part of resetting the session, within `limit`. Returns `false` if the
    /// session cannot be reset through this driver.
    fn reset(&mut self, limit: Duration) -> impl Future<Output = Result<bool, Failure>> + Send {
        let _ = limit;
        async { Ok(Self::SERVER == Server::Postgres) }
    }

    /// Sends what the driver has queued during a [loan](crate::Loan), and reads what is left of its
    /// answers, within `limit`. Returns the first error among them.
    fn drain(
        &mut self,
        limit: Duration,
    ) -> impl Future<Output = Result<Option<Failure>, Failure>> + Send {
        let _ = limit;
        async { Ok(None) }
    }

    /// A way to wake a call that blocks its thread. A wire whose futures yield needs none.
    fn socket_shutdown(&self) -> Option<SocketShutdown> {
        None
    }

    /// The IP address of the server, if the driver shows it.
    fn peer_address(&self) -> Option<IpAddr> {
        None
    }

    /// Why the wire cannot work any more, if it knows that without I/O.
    fn fault(&self) -> Option<Failure> {
        None
    }

    /// Who has the driver's connection for a result that is still open, if the driver lends it out.
    fn open_result(&mut self) -> Option<Caller> {
        None
    }
}

/// Why a message had no success. It holds no password.
#[derive(Debug, Clone)]
pub enum Failure {
    /// The server answered with an error.
    Refused {
        /// The SQLSTATE.
        state: String,
        /// MySQL's error number; 0 for PostgreSQL.
        number: u16,
        /// The server's words.
        message: String,
    },
    /// The connection is gone, and nobody knows what the server did.
    Lost(String),
    /// No connection was made, and waiting will not help: a certificate was refused, say.
    Unfit(String),
    /// Nothing was sent, because the application has a result or a copy open on the connection.
    Busy(String),
}

impl Failure {
    /// An error from PostgreSQL. A `fatal` one ends the session.
    pub fn postgres(state: &str, fatal: bool, parts: [Option<&str>; 3]) -> Self {
        let message = parts.into_iter().flatten().collect::<Vec<_>>().join("; ");
        // A refused login is fatal too, but there the server is neither down nor busy.
        if fatal && !matches!(state.get(..2), Some("28" | "3D" | "42" | "22")) {
            return Self::Lost(message);
        }
        Self::Refused { state: state.to_owned(), number: 0, message }
    }

    /// An error from MariaDB or MySQL.
    pub fn mysql(state: &str, number: u16, message: &str) -> Self {
        // Too many connections, shutting down, network errors, killed, idle for too long.
        if matches!(number, 1040 | 1053 | 1152..=1161 | 1927 | 3169 | 4031) {
            return Self::Lost(message.to_owned());
        }
        Self::Refused { state: state.to_owned(), number, message: message.to_owned() }
    }

    /// An error of the driver or the network, with its causes.
    pub fn lost(error: &(dyn Error + 'static)) -> Self {
        Self::Lost(Self::describe(error))
    }

    /// A server that did not answer within `limit`.
    pub fn silence(limit: Duration) -> Self {
        Self::Lost(format!("the server did not answer within {limit:?}"))
    }

    /// An error and its causes, in one line.
    pub fn describe(error: &(dyn Error + 'static)) -> String {
        let mut text = error.to_string();
        for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
            let cause = cause.to_string();
            if !text.contains(&cause) {
                text = format!("{text}: {cause}");
            }
        }
        text
    }

    pub(crate) fn is_lost(&self) -> bool {
        matches!(self, Self::Lost(_))
    }

    /// `XAER_RMFAIL` or `XAER_RMERR`, with what was being tried.
    pub fn context(&self, attempt: impl fmt::Display) -> XaError {
        XaError::new(self.code(), format!("{attempt}: {self}"))
    }

    fn code(&self) -> XaCode {
        match self {
            Self::Lost(_) => XaCode::RM_FAIL,
            Self::Busy(_) => XaCode::PROTO,
            _ => XaCode::RM_ERR,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused { state, number: 0, message } => {
                write!(f, "{message} [SQLSTATE {state}]")
            }
            Self::Refused { number, message, .. } => write!(f, "{message} [error {number}]"),
            Self::Lost(message) | Self::Unfit(message) | Self::Busy(message) => {
                f.write_str(message)
            }
        }
    }
}

impl Error for Failure {}

impl From<Failure> for XaError {
    fn from(failure: Failure) -> Self {
        Self::new(failure.code(), failure)
    }
}
