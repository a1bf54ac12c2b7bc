//! What every part of one manager needs in order to call out.

use std::sync::Arc;
use std::time::Duration;

use jta_api::{Cause, Error, ErrorKind, Result};
use jta_log::{Log, LogId};

use super::dispatcher::{Caller, Dispatcher};
use super::local_hold::LocalHold;
use super::log_writer::LogWriter;
use super::registry::Registry;
use super::watch::Watch;
use crate::config::Config;
use crate::platform::Platform;

pub(crate) struct Io {
    pub(crate) config: Config,
    pub(crate) platform: Platform,
    pub(crate) log: LogWriter,
    pub(crate) log_id: LogId,
    /// Set if several instances share the log.
    pub(crate) lease: Option<Duration>,
    /// The log is shared, and any instance can finish a subordinate in it.
    pub(crate) shares_subordinates: bool,
    pub(crate) registry: Registry,
    pub(crate) hold: LocalHold,
    stopped: Watch<bool>,
}

impl Io {
    pub(crate) fn start(config: Config, log: Arc<dyn Log>) -> Result<Self> {
        let platform = Platform::start().map_err(|error| {
            Error::new(ErrorKind::System, "cannot start the manager's threads").with_source(error)
        })?;
        Ok(Self {
            config,
            platform,
            log_id: log.id(),
            lease: log.lease(),
            shares_subordinates: log.lease().is_some() && log.subordinates().is_some(),
            log: LogWriter::new(log),
            registry: Registry::default(),
            hold: LocalHold::default(),
            stopped: Watch::default(),
        })
    }

    #[inline]
    pub(crate) fn dispatcher(&self, caller: Caller) -> Dispatcher<'_> {
        Dispatcher { platform: &self.platform, config: &self.config, caller }
    }

    /// Ends the background tasks.
    pub(crate) fn stop(&self) {
        self.stopped.update(|stopped| *stopped = true);
    }

    pub(crate) async fn stopped(&self) {
        self.stopped.until(|stopped| *stopped).await;
    }

    /// A forked child has none of the manager's threads, and would share ids and a log with its
    /// parent. Call this before taking a lock: another thread may have held it at the fork.
    #[inline]
    pub(crate) fn check_process(&self) -> Result<()> {
        if self.platform.is_inherited() { Err(inherited()) } else { Ok(()) }
    }

    pub(crate) fn check_running(&self) -> Result<()> {
        self.check_process()?;
        if self.stopped.read(|stopped| *stopped) { Err(shutting_down()) } else { Ok(()) }
    }
}

#[cold]
pub(crate) fn shutting_down() -> Error {
    Error::new(ErrorKind::System, "the manager is draining or has shut down")
        .with_cause(Cause::Shutdown)
}

#[cold]
fn inherited() -> Error {
    let message = "the manager belongs to the process that this one was forked from; open a \
                   manager after the fork, on a log of its own or on a shared log";
    Error::new(ErrorKind::IllegalState, message)
}
