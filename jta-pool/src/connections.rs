//! Checks connections out and in: which one is lent, how it is checked first, and which is closed.

use std::mem;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use jta_xa::{XaError, XaResult};

use crate::admission::{Permit, Permits};
use crate::builder::Settings;
use crate::idle::Idle;
use crate::lock;
use crate::mode::Mode;
use crate::setup::{self, Hook};

/// A wait limit below this one still allows this long for the server to answer.
const SHORTEST_LIMIT: Duration = Duration::from_secs(1);

/// The longest wait for the answer to a ping or a reset.
const LONGEST_CHECK: Duration = Duration::from_secs(5);

/// A borrower that gets its turn just before its limit may take this long, and twice the time that
/// opening a connection last took. Otherwise an overloaded pool could never open one.
const GRACE: Duration = Duration::from_millis(100);

/// How busy a pool is, at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Connections that a transaction or a client holds, or that are being opened or closed.
    pub in_use: usize,
    /// Open connections that nobody holds.
    pub idle: usize,
    /// Borrowers that wait for a connection.
    pub waiting: usize,
}

/// Whoever takes a connection holds a permit, and opens one only in place of another or if none is
/// idle. So there are never more connections than permits.
pub(crate) struct Connections<M: Mode> {
    pub(crate) settings: Settings,
    pub(crate) permits: Arc<Permits>,
    hook: Option<Arc<Hook<M::Client>>>,
    idle: Arc<Idle<M>>,
    /// How many connections were found broken. After each, all others are pinged once.
    failures: AtomicU64,
    /// How long it last took to open a connection and set it up.
    opening_time: Mutex<Duration>,
}

pub(crate) struct Pooled<C> {
    connection: Arc<C>,
    opened: Instant,
    returned: Instant,
    /// The count of failures before the server last answered a check.
    checked_at: u64,
    /// The session generation that the hook has set up.
    set_up: Option<u64>,
}

/// A connection that is out of the pool. Dropping it checks the connection in.
pub(crate) struct Checkout<M: Mode> {
    pub(crate) connection: Arc<M::Connection>,
    /// Only `drop` takes it.
    pooled: Option<Pooled<M::Connection>>,
    connections: Arc<Connections<M>>,
    /// Dropped last, so that the next borrower finds the connection idle, or closed.
    _permit: Permit,
}

/// The step at which a checkout failed.
pub(crate) enum Failure {
    Connect(XaError),
    Hook(XaError),
}

impl<M: Mode> Connections<M> {
    pub(crate) fn new(settings: Settings, hook: Option<Arc<Hook<M::Client>>>) -> Arc<Self> {
        let permits = Permits::new(settings.max_size);
        let idle = Idle::new(Arc::clone(&permits));
        let (failures, opening_time) = Default::default();
        Arc::new(Self { settings, permits, hook, idle, failures, opening_time })
    }

    pub(crate) fn stats(&self) -> Stats {
        if self.permits.inherited_from().is_some() {
            return Stats { in_use: 0, idle: 0, waiting: 0 };
        }
        let (in_use, waiting) = self.permits.load();
        Stats { in_use, idle: self.idle.len(), waiting }
    }

    /// The deadline for `start` on a connection, in a borrow that began at `began`. A failure there
    /// rolls the transaction back, so the server always gets some time.
    pub(crate) fn enlist_deadline(&self, began: Instant) -> Option<Instant> {
        self.deadline(began, Instant::now() + SHORTEST_LIMIT)
    }

    /// When a borrow must end, but not before `earliest`. A wait limit of zero sets no deadline.
    fn deadline(&self, began: Instant, earliest: Instant) -> Option<Instant> {
        let limit = Some(self.settings.wait_limit).filter(|limit| !limit.is_zero())?;
        Some(began.checked_add(limit.max(SHORTEST_LIMIT))?.max(earliest))
    }

    /// Takes an idle connection, or opens one. Cancelling closes it and gives up the permit.
    pub(crate) async fn check_out(
        self: &Arc<Self>,
        permit: Permit,
        mode: &M,
        began: Instant,
    ) -> Result<Checkout<M>, Failure> {
        let now = Instant::now();
        let grace = now + GRACE + *lock(&self.opening_time) * 2;
        let deadline = self.deadline(began, grace);
        let pooled = match self.take_idle(now, deadline).await {
            Some(mut pooled) => {
                self.set_up(&mut pooled, deadline).await.map_err(Failure::Hook)?;
                pooled
            }
            None => {
                let started = Instant::now();
                let opened = self.open(mode, deadline).await;
                let mut opening_time = lock(&self.opening_time);
                if opened.is_ok() {
                    *opening_time = started.elapsed();
                } else if deadline == Some(grace) {
                    // The server may have become slower, so the next late borrower gets longer.
                    *opening_time = opening_time.max(started.elapsed().min(SHORTEST_LIMIT / 2));
                }
                opened?
            }
        };
        Ok(Checkout {
            connection: Arc::clone(&pooled.connection),
            pooled: Some(pooled),
            connections: Arc::clone(self),
            _permit: permit,
        })
    }

    async fn open(
        &self,
        mode: &M,
        deadline: Option<Instant>,
    ) -> Result<Pooled<M::Connection>, Failure> {
        let checked_at = self.failures.load(Relaxed);
        let connection = Arc::new(mode.connect(deadline).await.map_err(Failure::Connect)?);
        let opened = Instant::now();
        let mut pooled = Pooled { connection, opened, returned: opened, checked_at, set_up: None };
        self.set_up(&mut pooled, deadline).await.map_err(Failure::Hook)?;
        Ok(pooled)
    }

    /// Runs the hook, unless it has run in the session that the next client will use.
    async fn set_up(
        &self,
        pooled: &mut Pooled<M::Connection>,
        deadline: Option<Instant>,
    ) -> XaResult<()> {
        if let Some(hook) = &self.hook
            && pooled.set_up != Some(M::session_generation(&pooled.connection))
        {
            setup::run::<M>(hook, &pooled.connection, deadline).await?;
            pooled.set_up = Some(M::session_generation(&pooled.connection));
        }
        Ok(())
    }

    /// Tries one connection only, and gives its check half of the time, so that the borrower can
    /// still open another.
    async fn take_idle(
        &self,
        now: Instant,
        deadline: Option<Instant>,
    ) -> Option<Pooled<M::Connection>> {
        let mut pooled = self.idle.pop(now)?;
        let time = match deadline {
            Some(deadline) => deadline.saturating_duration_since(now) / 2,
            None if self.settings.wait_limit.is_zero() => SHORTEST_LIMIT,
            None => LONGEST_CHECK,
        };
        let deadline = now + time.min(LONGEST_CHECK);
        let failures = self.failures.load(Relaxed);
        let idle_for = now.saturating_duration_since(pooled.returned);
        let connection = &*pooled.connection;
        let good = if !M::is_reusable(connection) {
            false
        } else if self.settings.reset_sessions {
            pooled.set_up = None;
            match M::reset(connection, Some(deadline)).await {
                Ok(false) => return None,
                reset => reset.is_ok(),
            }
        } else if pooled.checked_at == failures && idle_for < self.settings.check_after {
            true
        } else {
            M::ping(connection, Some(deadline)).await.is_ok()
        };
        if good {
            pooled.checked_at = failures;
            return Some(pooled);
        }
        self.failures.fetch_add(1, Relaxed);
        let now = Instant::now();
        // A server that says nothing has probably lost the others too, which have been idle for
        // longer. Each would cost another borrower the same wait. Timers may fire a little early.
        if now + time.min(LONGEST_CHECK) / 10 >= deadline {
            self.idle.expire_all(now);
        }
        None
    }

    fn check_in(&self, mut pooled: Pooled<M::Connection>) {
        if !M::is_reusable(&pooled.connection) {
            self.failures.fetch_add(1, Relaxed);
            return;
        }
        let now = Instant::now();
        pooled.returned = now;
        let too_old = pooled.opened.checked_add(self.settings.max_lifetime);
        let expiry = too_old.into_iter().chain(now.checked_add(self.settings.idle_timeout)).min();
        if expiry.is_none_or(|expiry| now < expiry) {
            self.idle.push(pooled, expiry);
        }
    }
}

impl<M: Mode> Drop for Checkout<M> {
    fn drop(&mut self) {
        let Some(pooled) = self.pooled.take() else { return };
        match self.connections.permits.inherited_from() {
            // Closing it would end the parent's session, which uses the same socket.
            Some(_) => mem::forget(pooled),
            None => self.connections.check_in(pooled),
        }
    }
}
