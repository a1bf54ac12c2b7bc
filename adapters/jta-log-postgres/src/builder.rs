use std::ops::RangeInclusive;
use std::time::Duration;

use jta_log::{Contents, LogError, LogErrorKind, LogId};

use crate::PgLog;
use crate::database::Database;
use crate::lease::Lease;
use crate::tables::{self, Reader};
use crate::worker::{join, spawn};

const SPANS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_hours(24);

/// The settings of a [`PgLog`]. Instances that share a log need not agree on them.
#[derive(Debug, Clone)]
#[must_use]
pub struct Builder {
    lease: Duration,
    timeout: Duration,
}

impl Default for Builder {
    fn default() -> Self {
        Self { lease: Duration::from_secs(15), timeout: Duration::from_secs(10) }
    }
}

impl Builder {
    /// How long this instance may be silent before another takes over its transactions: 15 seconds
    /// by default, and from 100 milliseconds to a day.
    ///
    /// A shorter lease frees a dead instance's locks sooner. A longer one lets a live instance sit
    /// out a longer pause without having its running transactions rolled back. No length is unsafe.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease, ..self }
    }

    /// How long to wait for a connection, or for the next part of an answer: 10 seconds by default,
    /// and from 100 milliseconds to a day.
    ///
    /// A write that gets no answer is tried once more on a new connection, and may have queued
    /// behind another. So with a silent server a call fails after up to three or four times this.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// [`PgLog::open`] with these settings.
    ///
    /// # Errors
    /// As there, and `InvalidSetting` if a setting is out of range.
    pub fn open(&self, url: impl AsRef<str>) -> Result<PgLog, LogError> {
        self.open_with(url.as_ref(), tables::find_or_create)
    }

    /// [`PgLog::open_existing`] with these settings.
    ///
    /// # Errors
    /// As there, and `InvalidSetting` if a setting is out of range.
    pub fn open_existing(&self, url: impl AsRef<str>) -> Result<PgLog, LogError> {
        self.open_with(url.as_ref(), tables::find)
    }

    /// [`PgLog::inspect`] with these settings.
    ///
    /// # Errors
    /// As there, and `InvalidSetting` if a setting is out of range.
    pub fn inspect(&self, url: impl AsRef<str>) -> Result<Contents, LogError> {
        self.with_database(url.as_ref(), |mut database| {
            let log = tables::find(&mut database)?;
            tables::read(&mut database, log, Reader::Inspector)
        })
    }

    /// [`PgLog::verify`] with these settings.
    ///
    /// # Errors
    /// As there, and `InvalidSetting` if a setting is out of range.
    pub fn verify(&self, url: impl AsRef<str>) -> Result<Contents, LogError> {
        self.with_database(url.as_ref(), |mut database| {
            let log = tables::find(&mut database)?;
            tables::check_schema(&mut database)?;
            tables::read(&mut database, log, Reader::Inspector)
        })
    }

    fn open_with(
        &self,
        url: &str,
        find: fn(&mut Database) -> Result<LogId, LogError>,
    ) -> Result<PgLog, LogError> {
        let length = self.lease;
        self.with_database(url, move |mut database| {
            let log = find(&mut database)?;
            tables::check_schema(&mut database)?;
            PgLog::start(Lease::take(database, log, length)?)
        })
    }

    fn with_database<T: Send + 'static>(
        &self,
        url: &str,
        work: impl FnOnce(Database) -> Result<T, LogError> + Send + 'static,
    ) -> Result<T, LogError> {
        for (name, span) in [("lease", self.lease), ("timeout", self.timeout)] {
            if !SPANS.contains(&span) {
                let message = format!("the log's {name} must be from 100ms to a day, not {span:?}");
                return Err(LogError::new(LogErrorKind::InvalidSetting, message));
            }
        }
        let database = Database::new(url, self.timeout)?;
        join(spawn(move || work(database))?)
    }
}
