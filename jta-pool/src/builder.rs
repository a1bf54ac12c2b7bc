use std::any::Any;
use std::fmt;
use std::marker::PhantomData;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use jta_api::{Error, ErrorKind, Result};

use crate::setup::Hook;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) max_size: usize,
    pub(crate) wait_limit: Duration,
    pub(crate) check_after: Duration,
    pub(crate) idle_timeout: Duration,
    pub(crate) max_lifetime: Duration,
    pub(crate) reset_sessions: bool,
    pub(crate) register: bool,
}

/// The settings of a pool of type `P`, from [`Pool::builder`](crate::Pool::builder) or its async
/// twin. For any of the durations, [`Duration::MAX`] means never.
#[must_use = "a builder does nothing until `build` is called"]
pub struct Builder<P> {
    settings: Settings,
    /// A `Hook` for the clients of `P`. Their type cannot be named here without a bound on `P`.
    hook: AssertUnwindSafe<Option<Arc<dyn Any + Send + Sync>>>,
    pool: PhantomData<fn() -> P>,
}

impl<P> Builder<P> {
    pub(crate) fn new() -> Self {
        let settings = Settings {
            max_size: 16,
            wait_limit: Duration::from_secs(30),
            check_after: Duration::from_millis(500),
            idle_timeout: Duration::from_secs(10 * 60),
            max_lifetime: Duration::from_secs(30 * 60),
            reset_sessions: false,
            register: true,
        };
        Self { settings, hook: AssertUnwindSafe(None), pool: PhantomData }
    }

    /// The most connections that the pool keeps open: at least 1, and 16 by default. Each is opened
    /// when it is first needed. The manager opens its own for recovery, on top of these.
    pub fn max_size(mut self, connections: usize) -> Self {
        self.settings.max_size = connections;
        self
    }

    /// How long a borrow may take: 30 s by default. That covers waiting for a connection to come
    /// free, checking it, and opening a new one.
    ///
    /// Checking and opening may take a second even if the limit is shorter. With zero, a borrow
    /// does not wait for a connection to come free, and only the data source's own timeouts bound
    /// connecting. A borrower that gets its turn at the last moment may overrun the limit by about
    /// the time that it takes to open a connection.
    pub fn wait_limit(mut self, limit: Duration) -> Self {
        self.settings.wait_limit = limit;
        self
    }

    /// How long a connection may be idle and still be lent without a ping: 500 ms by default. With
    /// zero, every one is pinged.
    pub fn check_after(mut self, idle: Duration) -> Self {
        self.settings.check_after = idle;
        self
    }

    /// How long a connection may be idle before the pool closes it: 10 minutes by default.
    pub fn idle_timeout(mut self, idle: Duration) -> Self {
        self.settings.idle_timeout = idle;
        self
    }

    /// The age at which a connection is replaced: 30 minutes by default. One that is in use is
    /// closed only when it comes back.
    pub fn max_lifetime(mut self, age: Duration) -> Self {
        self.settings.max_lifetime = age;
        self
    }

    /// Whether each borrower gets a session that is as new: off by default. The pool then undoes
    /// the last borrower's settings, role, temporary tables and session locks before it lends a
    /// connection again, and runs the `on_connect` hook once more. All borrows of one transaction
    /// count as one.
    ///
    /// It costs round trips on each borrow, and the connection's prepared statements. If the data
    /// source cannot reset a session, the pool opens a new connection for each borrower.
    #[doc(alias = "DISCARD ALL", alias = "COM_RESET_CONNECTION")]
    pub fn reset_sessions(mut self, reset: bool) -> Self {
        self.settings.reset_sessions = reset;
        self
    }

    /// Leaves it to you to register the pool's name with the manager, so that building the pool does
    /// no I/O. That suits a service that has to start while its database is down, and a second pool
    /// on the same data. Borrowing in a transaction fails while the name is not registered.
    pub fn skip_registration(mut self) -> Self {
        self.settings.register = false;
        self
    }

    pub(crate) fn with_hook<C: 'static>(mut self, hook: Hook<C>) -> Self {
        *self.hook = Some(Arc::new(hook));
        self
    }

    pub(crate) fn hook<C: 'static>(self) -> Option<Arc<Hook<C>>> {
        self.hook.0?.downcast().ok()
    }

    pub(crate) fn settings(&self, name: &str) -> Result<Settings> {
        if self.settings.max_size == 0 {
            let message = format!("pool {name:?} needs a max_size of at least 1");
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
        Ok(self.settings)
    }
}

impl<P> Clone for Builder<P> {
    fn clone(&self) -> Self {
        Self {
            settings: self.settings,
            hook: AssertUnwindSafe(self.hook.clone()),
            pool: PhantomData,
        }
    }
}

impl<P> fmt::Debug for Builder<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Builder").field(&self.settings).finish()
    }
}
