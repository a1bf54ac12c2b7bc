//! Choosing settings, and opening a manager.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jta_api::{Error, ErrorKind, Result};
use jta_log::{FileLog, Log};

use super::manager::Manager;
use crate::config::Config;
use crate::io::log_failure;
use crate::platform::block_on;
use crate::transaction::Coordinator;

/// A manager's settings. The defaults suit production.
///
/// ```
/// use std::time::Duration;
///
/// # let folder = tempfile::tempdir()?;
/// let tm = jta_tm::Manager::builder().default_timeout(Duration::from_secs(5)).open(&folder)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Builder {
    pub(crate) config: Config,
}

/// Opening a manager.
impl Manager {
    /// Opens a manager with default settings on the file log in `folder`, which is created if there
    /// is none. The folder must outlive every crash, and belong to this process alone.
    ///
    /// # Errors
    /// As for [`Builder::open`].
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        Self::builder().open(folder)
    }

    /// Opens a manager with default settings on any log.
    ///
    /// # Errors
    /// As for [`Builder::with_log`].
    pub fn with_log(log: impl Log) -> Result<Self> {
        Self::builder().with_log(log)
    }

    /// The settings, to change before opening.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Builder {
    /// How long a transaction may take to reach its decision, unless it is given its own timeout.
    /// The default is 60 s.
    pub fn default_timeout(self, default_timeout: Duration) -> Self {
        Self { config: Config { default_timeout, ..self.config } }
    }

    /// The longest pause between two scans of a resource. They come sooner after registration and
    /// after a failure. The default is 10 s.
    pub fn recovery_interval(self, recovery_interval: Duration) -> Self {
        Self { config: Config { recovery_interval, ..self.config } }
    }

    /// How long the manager waits for each call that it makes on its own account: at registration,
    /// in recovery and after a timeout. The default is 30 s.
    pub fn call_deadline(self, call_deadline: Duration) -> Self {
        Self { config: Config { call_deadline, ..self.config } }
    }

    /// How many transactions may be in flight at once. The default is a million.
    pub fn max_transactions(self, max_transactions: usize) -> Self {
        Self { config: Config { max_transactions, ..self.config } }
    }

    /// The longest that writers wait while a [snapshot](crate::Scope::snapshot) opens. The default
    /// is 1 s. On a shared log it is at most a quarter of the lease.
    pub fn snapshot_hold(self, snapshot_hold: Duration) -> Self {
        Self { config: Config { snapshot_hold, ..self.config } }
    }

    /// How long a reader goes on trying to open its [snapshot](crate::Scope::snapshot), as while a
    /// decided transaction waits for recovery. The default is 5 s.
    pub fn snapshot_wait(self, snapshot_wait: Duration) -> Self {
        Self { config: Config { snapshot_wait, ..self.config } }
    }

    /// With `false`, nothing is recovered or retried until [`Manager::recover`] is called. That is
    /// for an operator's tool, which must look before it acts; an application keeps the default.
    pub fn automatic_recovery(self, automatic_recovery: bool) -> Self {
        Self { config: Config { automatic_recovery, ..self.config } }
    }

    /// Whether the manager ends deadlocks that no single resource can see: on by default. Once a
    /// statement has run for a second, it asks the resources who waits for whom. The youngest
    /// transaction of a cycle then rolls back, with a [transient](Error::is_transient) error whose
    /// cause is [`Deadlock`](crate::Cause::Deadlock). With `false`, only a timeout ends such a wait.
    pub fn deadlock_detection(self, deadlock_detection: bool) -> Self {
        Self { config: Config { deadlock_detection, ..self.config } }
    }

    /// Opens a manager on the file log in `folder`, which is created if there is none.
    ///
    /// # Errors
    /// `InvalidArgument` if a setting is zero. `System` if the log is locked, foreign, damaged or
    /// of a newer format: [`Error::get_ref`] has the [`LogError`](crate::LogError).
    pub fn open(self, folder: impl AsRef<Path>) -> Result<Manager> {
        self.check()?;
        let log = FileLog::open(folder.as_ref())
            .map_err(|error| log_failure("cannot open the log", error))?;
        self.with_log(log)
    }

    /// Opens a manager on any log.
    ///
    /// # Errors
    /// `InvalidArgument` if a setting is zero; `System` if the log cannot be read.
    pub fn with_log(self, log: impl Log) -> Result<Manager> {
        self.check()?;
        Ok(Manager::new(block_on(Coordinator::start(self.config, Arc::new(log)))?))
    }

    fn check(&self) -> Result<()> {
        let zero = [
            ("default_timeout", self.config.default_timeout.is_zero()),
            ("recovery_interval", self.config.recovery_interval.is_zero()),
            ("call_deadline", self.config.call_deadline.is_zero()),
            ("max_transactions", self.config.max_transactions == 0),
            ("snapshot_hold", self.config.snapshot_hold.is_zero()),
            ("snapshot_wait", self.config.snapshot_wait.is_zero()),
        ];
        match zero.into_iter().find(|(_, zero)| *zero) {
            Some((name, _)) => {
                Err(Error::new(ErrorKind::InvalidArgument, format!("{name} must not be zero")))
            }
            None => Ok(()),
        }
    }
}
