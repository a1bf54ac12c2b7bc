//! Whether the server at the other end of a session is still the one to talk to.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use jta_xa::{XaCode, XaError, XaResult};

use crate::dialect::Sql;
use crate::hosts::Endpoint;
use crate::{Connection, Failure, Role, Wire};

/// How long a session on a replica is reused, if its source would rather have a primary.
const FALLBACK_LIFETIME: Duration = Duration::from_secs(1);

/// What a session knows of its server's place in a cluster.
#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) endpoint: Endpoint,
    /// It was a standby, or had `read_only` on, when the session opened.
    read_only: bool,
    /// When to look for a primary again.
    expires: Option<Instant>,
    stale: AtomicBool,
}

impl Peer {
    pub(crate) fn new(endpoint: Endpoint, read_only: bool, prefers_primary: bool) -> Self {
        let expires = (read_only && prefers_primary).then(|| Instant::now() + FALLBACK_LIFETIME);
        Self { endpoint, read_only, expires, stale: AtomicBool::new(false) }
    }

    /// Learns from an error. A server that refuses a write as read-only may have been demoted, and
    /// a new connection finds out.
    pub(crate) fn note(&self, failure: &Failure) {
        // MySQL's numbers stand for read_only, a read-only transaction, and innodb_read_only.
        if let Failure::Refused { state, number, .. } = failure
            && (state == "25006" || matches!(number, 1290 | 1792 | 1836 | 1874))
        {
            self.stale.store(true, Relaxed);
        }
    }

    /// Whether a pool should replace the session. Those who hold it may go on using it.
    pub(crate) fn is_stale(&self) -> bool {
        self.stale.load(Relaxed) || self.expires.is_some_and(|time| Instant::now() >= time)
    }
}

/// Whether the server is a standby, or has `read_only` on.
pub(crate) async fn is_read_only<W: Wire>(sql: &mut dyn Sql) -> Result<bool, Failure> {
    let rows = sql.run(Role::query(W::SERVER)).await?;
    Ok(Role::parse(rows.last().and_then(|row| row.first()))? == Role::Replica)
}

impl<W: Wire> Connection<W> {
    /// See `XaConnection::set_deadline`. It holds for whatever takes a session without a branch.
    pub fn set_deadline(&self, deadline: Option<Instant>) {
        self.table().deadline = deadline;
    }

    /// See `XaConnection::ping`. It also fails if the server was promoted or demoted.
    ///
    /// # Errors
    /// `XAER_RMFAIL`.
    pub async fn ping(&self) -> XaResult<()> {
        let mut guard = self.lock_free_session().await?;
        let read_only = is_read_only::<W>(&mut guard).await?;
        let peer = &guard.session.peer;
        if read_only == peer.read_only {
            return Ok(());
        }
        peer.stale.store(true, Relaxed);
        let change = if read_only { "has become read-only" } else { "was promoted" };
        let text = format!("the server {change} since the connection was opened");
        Err(XaError::new(XaCode::RM_FAIL, text))
    }
}
