use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use jta_xa::{BoxFuture, IsolationLevel, XaError, XaResult};

use crate::claims::Claims;
use crate::dialect::{Answer, Facts, Sql};
use crate::hosts::{Endpoint, Hosts};
use crate::peer::{Peer, is_read_only};
use crate::session::Session;
use crate::{
    Attempt, Connection, Deadline, Failure, PasswordProvider, Role, Rows, Server, Url, Wire,
};

/// The settings of a source that are the same for every driver.
#[derive(Debug, Clone)]
pub struct Options {
    /// Branches are never prepared, and commit with a marker.
    pub last_resource: bool,
    /// Connections change nothing, and `check` fails on risks too.
    pub inspection: bool,
    /// The level of all transactions, in place of the server's default.
    pub isolation_level: Option<IsolationLevel>,
    /// The longest wait for a new connection.
    pub connect_timeout: Duration,
    /// The longest wait for the answer to a message of the adapter's own.
    pub network_timeout: Duration,
    /// The URL sets PostgreSQL's `application_name`.
    pub names_application: bool,
    /// Gives the password of each new connection, in place of the URL.
    pub password_provider: Option<PasswordProvider>,
    /// A statement that an ORM needs in each session, once it is open and after each reset.
    pub session_settings: Option<&'static str>,
}

/// Sockets refuse a timeout of zero, and clocks overflow on the longest.
pub(crate) fn usable(timeout: Duration) -> Duration {
    timeout.clamp(Duration::from_millis(1), Duration::from_secs(365 * 24 * 3600))
}

/// Opens [`Connection`]s to one database.
pub struct Source<W: Wire> {
    shared: Arc<Shared<W>>,
    /// The settings of connections that are opened from now on.
    pub options: Options,
}

struct Shared<W: Wire> {
    url: Url,
    hosts: Hosts<W>,
    claims: Claims,
    has_warned: AtomicBool,
    schema_changes: AtomicU64,
    last_collection: Mutex<Option<Instant>>,
}

impl<W: Wire> Source<W> {
    /// Reads the URL. Does not connect.
    ///
    /// # Errors
    /// `XAER_INVAL` for a bad URL.
    pub fn new(url: &str) -> XaResult<Self> {
        Self::from_url(Url::parse(W::SERVER, url)?)
    }

    /// Takes a URL that has been read. Does not connect.
    ///
    /// # Errors
    /// `XAER_INVAL` for a setting that the driver lacks.
    pub fn from_url(url: Url) -> XaResult<Self> {
        let options = Options {
            last_resource: false,
            inspection: false,
            isolation_level: None,
            connect_timeout: url.connect_timeout.unwrap_or(Duration::from_secs(10)),
            network_timeout: Duration::from_secs(30),
            names_application: url.names_application(),
            password_provider: None,
            session_settings: None,
        };
        let shared = Shared {
            hosts: Hosts::new(&url)?,
            url,
            claims: Claims::default(),
            has_warned: AtomicBool::new(false),
            schema_changes: AtomicU64::new(0),
            last_collection: Mutex::default(),
        };
        Ok(Self { shared: Arc::new(shared), options })
    }

    /// Opens a connection.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if the server is out of reach; `XAER_RMERR` if it refuses.
    pub async fn connect(&self) -> XaResult<Connection<W>> {
        self.connect_before(None).await
    }

    /// Opens a connection by `end`, or within the connect timeout if that is sooner.
    ///
    /// # Errors
    /// As for [`connect`](Self::connect).
    pub async fn connect_before(&self, end: Option<Instant>) -> XaResult<Connection<W>> {
        if self.options.inspection {
            self.prefer_primary();
        }
        let end = Some(self.deadline().at_most(end).end());
        let session = self.open_session(end).await?;
        let replica = session.facts.replica;
        let connection = Connection::new(self.clone(), session);
        if self.options.last_resource && !replica && !self.options.inspection {
            connection.set_deadline(end);
            connection.create_markers().await?;
            connection.set_deadline(None);
        }
        Ok(connection)
    }

    /// Opens a connection of the driver's own kind through `open`, by the same rules of hosts,
    /// password and time. `open` tells the server's role if the attempt needs it.
    ///
    /// # Errors
    /// As for [`connect`](Self::connect).
    pub async fn connect_plain<'a, T: Send, F>(
        &'a self,
        open: impl Fn(&'a W::Config, Attempt) -> F,
    ) -> XaResult<T>
    where
        F: Future<Output = Result<(T, Option<Role>), Failure>> + Send,
    {
        let deadline = self.deadline();
        let password = self.password(deadline).await?;
        let connected = self.shared.hosts.connect(password, deadline, open).await;
        Ok(connected.map_err(|failure| self.unreachable(&failure))?.0)
    }

    pub(crate) fn url(&self) -> &Url {
        &self.shared.url
    }

    /// When the source last began to collect tombstones.
    pub(crate) fn last_collection(&self) -> &Mutex<Option<Instant>> {
        &self.shared.last_collection
    }

    pub(crate) fn has_warned(&self) -> &AtomicBool {
        &self.shared.has_warned
    }

    pub(crate) fn claims(&self) -> &Claims {
        &self.shared.claims
    }

    /// How often a session has found that the schema changed under one of its statements.
    pub(crate) fn schema_changes(&self) -> &AtomicU64 {
        &self.shared.schema_changes
    }

    pub(crate) fn prefer_primary(&self) {
        self.shared.hosts.prefer_primary();
    }

    fn deadline(&self) -> Deadline {
        Deadline::after(self.options.connect_timeout)
    }

    /// The error for a connection that could not be made.
    fn unreachable(&self, failure: &Failure) -> XaError {
        failure.context(format_args!("cannot connect to {}", self.shared.url))
    }

    async fn password(&self, deadline: Deadline) -> XaResult<Option<String>> {
        let Some(provider) = &self.options.password_provider else { return Ok(None) };
        let password = provider.password::<W>(deadline.remaining()).await;
        password.map(Some).map_err(|failure| self.unreachable(&failure))
    }

    /// Boxed, to keep the futures small that seldom need it.
    pub(crate) fn open_session(
        &self,
        end: Option<Instant>,
    ) -> BoxFuture<'_, XaResult<Arc<Session<W>>>> {
        Box::pin(async move {
            let (deadline, hosts) = (self.deadline().at_most(end), &self.shared.hosts);
            let password = self.password(deadline).await?;
            let opened = hosts.connect(password, deadline, |to, how| self.set_up(to, how)).await;
            let ((wire, facts, read_only), endpoint) =
                opened.map_err(|failure| self.unreachable(&failure))?;
            let endpoint = endpoint.or_address(wire.peer_address());
            let peer = Peer::new(endpoint, read_only, hosts.prefers_primary(endpoint));
            Ok(Session::new(wire, facts, peer, usable(self.options.network_timeout)))
        })
    }

    fn set_up<'a>(
        &'a self,
        config: &'a W::Config,
        attempt: Attempt,
    ) -> Answer<'a, ((W, Facts, bool), Option<Role>)> {
        Box::pin(async move {
            let mut raw = RawSession::<W>::connect(config, attempt).await?;
            let facts = W::SERVER.dialect().open(&mut raw, &self.options).await?;
            if let Some(settings) = self.options.session_settings {
                raw.run(settings).await?;
            }
            // A replica of MariaDB or MySQL may take writes.
            let read_only = facts.replica
                && (W::SERVER == Server::Postgres || is_read_only::<W>(&mut raw).await?);
            let role = match (facts.replica, facts.read_only) {
                (true, _) => Role::Replica,
                (false, true) => Role::ReadOnlyPrimary,
                (false, false) => Role::Primary,
            };
            Ok(((raw.wire, facts, read_only), Some(role)))
        })
    }

    /// Ends `session` on the server, which may not notice a closed socket for a long time.
    pub(crate) async fn kill(&self, session: &Session<W>, first: Probe<'_>) -> XaResult<()> {
        session.process.check()?;
        let Some(handle) = session.handle() else { return Ok(()) };
        let result = self.kill_at(session.peer.endpoint, &handle, first).await;
        session.killed.store(true, Ordering::Release);
        result
    }

    /// Goes to the session's own server, whatever its role is by now.
    fn kill_at<'a>(
        &'a self,
        endpoint: Endpoint,
        handle: &'a str,
        first: Probe<'a>,
    ) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(async move {
            let deadline = self.deadline();
            let password = match &self.options.password_provider {
                Some(provider) => provider.password_or_last::<W>(deadline.remaining()).await,
                None => None,
            };
            let (config, attempt) = self.shared.hosts.attempt(endpoint, password, deadline);
            let raw = W::within(deadline.remaining(), RawSession::<W>::connect(config, attempt));
            let raw = raw.await.unwrap_or_else(|| Err(deadline.missed()));
            let mut raw = raw.map_err(|failure| self.unreachable(&failure))?;
            if let Some((probe, found)) = first
                && raw.run(probe).await.is_ok_and(|rows| !rows.is_empty())
            {
                found();
            }
            let killed = W::SERVER.dialect().kill(&mut raw, handle).await;
            killed.map_err(|failure| failure.context("cannot end the branch's session"))
        })
    }
}

/// SQL to run before a session is ended, and what to call if it gives a row.
type Probe<'a> = Option<(&'a str, &'a (dyn Fn() + Sync))>;

/// A wire that no session owns: one that is being set up, or that only ends another.
struct RawSession<W> {
    wire: W,
    deadline: Deadline,
}

impl<W: Wire> RawSession<W> {
    async fn connect(config: &W::Config, attempt: Attempt) -> Result<Self, Failure> {
        let deadline = attempt.deadline;
        Ok(Self { wire: W::connect(config, attempt).await?, deadline })
    }
}

impl<W: Wire> Sql for RawSession<W> {
    fn run<'a>(&'a mut self, sql: &'a str) -> Answer<'a, Rows> {
        Box::pin(self.wire.run(sql, self.deadline.remaining()))
    }
}

impl<W: Wire> Clone for Source<W> {
    fn clone(&self) -> Self {
        Self { shared: Arc::clone(&self.shared), options: self.options.clone() }
    }
}

impl<W: Wire> fmt::Debug for Source<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source")
            .field("url", &self.shared.url)
            .field("options", &self.options)
            .finish()
    }
}
