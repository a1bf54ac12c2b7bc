use std::fmt;
use std::ops::RangeInclusive;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use jta_log::jta_xa::BoxError;
use jta_log::{Contents, LogError, LogErrorKind, LogId};
use jta_postgres::AsyncPgSource;

use crate::database::Database;
use crate::lease::Lease;
use crate::tables::{self, Reader};
use crate::worker::{join, spawn};
use crate::{PgLog, settings};

const SPANS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_hours(24);

/// The settings of a [`PgLog`]. Instances that share a log need not agree on them.
#[derive(Debug, Clone)]
#[must_use]
pub struct Builder {
    lease: Duration,
    timeout: Duration,
    password_provider: Option<PasswordProvider>,
}

type Callback = dyn Fn() -> Result<String, BoxError> + Send + Sync;

/// The source catches a panic of the callback, so the builder stays unwind-safe.
#[derive(Clone)]
struct PasswordProvider(Arc<AssertUnwindSafe<Box<Callback>>>);

impl fmt::Debug for PasswordProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PasswordProvider")
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            lease: Duration::from_secs(15),
            timeout: Duration::from_secs(10),
            password_provider: None,
        }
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

    /// How long a call waits while the database is silent: 10 seconds by default, and from 100
    /// milliseconds to a day. It covers connecting, and the wait behind other calls. A long answer
    /// that keeps arriving does not run into it.
    ///
    /// A write that has no answer after half of this time is sent again on a new connection.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Asks `provider` for the password of each new connection, in place of the one in the URL.
    /// Use it for a password or a token that changes while the service runs.
    ///
    /// The provider runs on a thread of its own, so it may block, within the
    /// [timeout](Self::timeout). If it fails, the calls that needed the connection fail with `Io`
    /// and show its error, which must therefore hold no secret. The next call asks again.
    ///
    /// ```no_run
    /// let log = jta_log_postgres::PgLog::builder()
    ///     .password_provider(|| Ok(std::fs::read_to_string("/run/secrets/log")?))
    ///     .open("postgres://orders@db.internal/transactions")?;
    /// # Ok::<(), jta_log_postgres::jta_log::LogError>(())
    /// ```
    pub fn password_provider(
        self,
        provider: impl Fn() -> Result<String, BoxError> + Send + Sync + 'static,
    ) -> Self {
        let provider = PasswordProvider(Arc::new(AssertUnwindSafe(Box::new(provider))));
        Self { password_provider: Some(provider), ..self }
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

    /// Names each setting of the server at `url` under which a crash can lose a decision, in a
    /// sentence for an operator. It only reads, and the log need not exist yet.
    ///
    /// # Errors
    /// `InvalidSetting` if the URL or a setting is wrong; `Io` if the server cannot be reached.
    pub fn durability_problems(&self, url: impl AsRef<str>) -> Result<Vec<String>, LogError> {
        self.with_database(url.as_ref(), |mut database| {
            settings::durability_problems(&mut database)
        })
    }

    fn open_with(
        &self,
        url: &str,
        find: fn(&mut Database) -> Result<LogId, LogError>,
    ) -> Result<PgLog, LogError> {
        let length = self.lease;
        // It goes first, so that a value in the URL takes its place.
        let (address, parameters) = url.trim().split_once('?').unwrap_or((url.trim(), ""));
        let url = format!("{address}?target_session_attrs=read-write&{parameters}");
        self.with_database(&url, move |mut database| {
            let log = find(&mut database)?;
            tables::check_schema(&mut database)?;
            for problem in settings::durability_problems(&mut database)? {
                tracing::warn!(%log, "{problem}");
            }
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
        let mut database = Database::new(self.source(url)?, self.timeout);
        let has_search_path = parameter(url, "options").is_some_and(|o| o.contains("search_path"));
        join(spawn(move || {
            if has_search_path {
                settings::check_search_path(&mut database)?;
            }
            work(database)
        })?)
    }

    fn source(&self, url: &str) -> Result<AsyncPgSource, LogError> {
        let mut source = AsyncPgSource::new(url).map_err(|error| {
            LogError::new(LogErrorKind::InvalidSetting, format!("the log's URL is wrong: {error}"))
        })?;
        // The source shares its limit out among the hosts, so it must know ours.
        if parameter(url, "connect_timeout").is_none() {
            source = source.connect_timeout(self.timeout);
        }
        if let Some(PasswordProvider(provider)) = self.password_provider.clone() {
            source = source.password_provider(move || (provider.0)());
        }
        Ok(source)
    }
}

/// The value of a URL's parameter, still percent-encoded.
fn parameter<'a>(url: &'a str, name: &str) -> Option<&'a str> {
    url.split_once('?')?.1.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}
