use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jta_xa::{Flags, XaCode, XaError, XaResult};

use crate::claims::Claims;
use crate::session::{RawSession, Session};
use crate::{Connection, Failure, Url, Wire};

/// How much of other transactions' work a transaction may see.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IsolationLevel {
    /// `READ UNCOMMITTED`.
    ReadUncommitted,
    /// `READ COMMITTED`.
    ReadCommitted,
    /// `REPEATABLE READ`.
    RepeatableRead,
    /// `SERIALIZABLE`.
    Serializable,
}

impl IsolationLevel {
    pub(crate) fn sql(self) -> &'static str {
        match self {
            Self::ReadUncommitted => "READ UNCOMMITTED",
            Self::ReadCommitted => "READ COMMITTED",
            Self::RepeatableRead => "REPEATABLE READ",
            Self::Serializable => "SERIALIZABLE",
        }
    }
}

/// The settings of a source that are the same for every driver.
#[derive(Debug, Clone)]
pub struct Options {
    /// Branches are never prepared, and commit with a marker.
    pub last_resource: bool,
    /// The level of all transactions, in place of the server's default.
    pub isolation_level: Option<IsolationLevel>,
    /// The longest wait for a new connection.
    pub connect_timeout: Duration,
    /// The longest wait for the answer to a message of the adapter's own.
    pub network_timeout: Duration,
}

/// Sockets refuse a timeout of zero, and clocks overflow on the longest.
fn usable(timeout: Duration) -> Duration {
    timeout.clamp(Duration::from_millis(1), Duration::from_secs(365 * 24 * 3600))
}

/// Opens [`Connection`]s to one database.
pub struct Source<W: Wire> {
    origin: Arc<Origin<W>>,
    /// The settings of connections that are opened from now on.
    pub options: Options,
}

struct Origin<W: Wire> {
    url: Url,
    config: W::Config,
    claims: Claims,
}

impl<W: Wire> Source<W> {
    /// Reads the URL. Does not connect.
    ///
    /// # Errors
    /// `XAER_INVAL` for a bad URL.
    pub fn new(url: &str) -> XaResult<Self> {
        let url = Url::parse(W::SERVER, url)?;
        let options = Options {
            last_resource: false,
            isolation_level: None,
            connect_timeout: url.connect_timeout.unwrap_or(Duration::from_secs(10)),
            network_timeout: Duration::from_secs(30),
        };
        let origin = Origin { config: W::configure(&url)?, url, claims: Claims::default() };
        Ok(Self { origin: Arc::new(origin), options })
    }

    /// The driver's settings.
    pub fn config(&self) -> &W::Config {
        &self.origin.config
    }

    /// The longest wait for a new connection, as a value that any driver takes.
    pub fn connect_limit(&self) -> Duration {
        usable(self.options.connect_timeout)
    }

    /// The error for a connection that could not be made.
    pub fn unreachable(&self, failure: &Failure) -> XaError {
        failure.context(format_args!("cannot connect to {}", self.origin.url))
    }

    /// Opens a connection.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if the server is out of reach; `XAER_RMERR` if it refuses.
    pub async fn connect(&self) -> XaResult<Connection<W>> {
        let session = self.open_session().await?;
        let replica = session.facts.replica;
        let connection = Connection::new(self.clone(), session);
        if self.options.last_resource && !replica {
            connection.create_markers().await?;
        }
        Ok(connection)
    }

    /// Checks that the server is fit for two-phase commit and for recovery.
    ///
    /// # Errors
    /// `XAER_RMERR` with every setting to change; `XAER_RMFAIL`.
    pub async fn check(&self) -> XaResult<()> {
        let connection = self.connect().await?;
        let mut guard = connection.lock_free_session().await?;
        let mut faults = W::SERVER.dialect().faults(&mut guard, &self.options).await?;
        drop(guard);
        if connection.info().is_replica() {
            faults.push("it is a replica or read-only: connect to the primary".to_owned());
        }
        if faults.is_empty() {
            return connection.recover(Flags::FULL_SCAN).await.map(drop);
        }
        let text = format!("{} is not fit: {}", self.origin.url, faults.join("; "));
        Err(XaError::new(XaCode::RM_ERR, text))
    }

    pub(crate) fn claims(&self) -> &Claims {
        &self.origin.claims
    }

    async fn dial(&self) -> XaResult<RawSession<W>> {
        let limit = self.connect_limit();
        match W::connect(self.config(), limit).await {
            Ok(wire) => Ok(RawSession { wire, limit }),
            Err(failure) => Err(self.unreachable(&failure)),
        }
    }

    pub(crate) async fn open_session(&self) -> XaResult<Arc<Session<W>>> {
        let mut raw = self.dial().await?;
        let facts = W::SERVER.dialect().open(&mut raw, &self.options).await;
        let facts = facts.map_err(|failure| self.unreachable(&failure))?;
        Ok(Session::new(raw.wire, facts, usable(self.options.network_timeout)))
    }

    /// Ends `session` on the server, which may not notice a closed socket for a long time.
    pub(crate) async fn kill(&self, session: &Session<W>) -> XaResult<()> {
        let result = async {
            let mut raw = self.dial().await?;
            let killed = W::SERVER.dialect().kill(&mut raw, &session.facts.handle).await;
            killed.map_err(|failure| failure.context("cannot end the branch's session"))
        };
        let result = result.await;
        session.killed.store(true, Ordering::Release);
        result
    }
}

impl<W: Wire> Clone for Source<W> {
    fn clone(&self) -> Self {
        Self { origin: Arc::clone(&self.origin), options: self.options.clone() }
    }
}

impl<W: Wire> fmt::Debug for Source<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source")
            .field("url", &self.origin.url)
            .field("options", &self.options)
            .finish()
    }
}
