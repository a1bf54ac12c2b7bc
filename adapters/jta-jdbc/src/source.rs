//! The settings of a database and of its JVM.

use std::ffi::OsStr;
use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Once, OnceLock};
use std::time::Duration;

use jta_xa::BoxError;

use crate::Error;
use crate::jvm::SharedJvm;
use crate::launch::Launch;

/// The start of a URL, and the `XADataSource` of its driver.
const KNOWN_CLASSES: [(&str, &str); 6] = [
    ("jdbc:derby://", "org.apache.derby.jdbc.ClientXADataSource"),
    ("jdbc:derby:", "org.apache.derby.jdbc.EmbeddedXADataSource"),
    ("jdbc:h2:", "org.h2.jdbcx.JdbcDataSource"),
    ("jdbc:hsqldb:", "org.hsqldb.jdbc.pool.JDBCXADataSource"),
    ("jdbc:mariadb:", "org.mariadb.jdbc.MariaDbDataSource"),
    ("jdbc:postgresql:", "org.postgresql.xa.PGXADataSource"),
];

/// How much of other transactions' work a transaction may see.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IsolationLevel {
    /// `TRANSACTION_READ_UNCOMMITTED`.
    ReadUncommitted = 1,
    /// `TRANSACTION_READ_COMMITTED`.
    ReadCommitted = 2,
    /// `TRANSACTION_REPEATABLE_READ`.
    RepeatableRead = 4,
    /// `TRANSACTION_SERIALIZABLE`.
    Serializable = 8,
}

pub(crate) struct PasswordProvider {
    pub(crate) callback: Box<dyn Fn() -> Result<String, BoxError> + Send + Sync>,
    /// How many of its calls have not returned.
    pub(crate) running: AtomicUsize,
}

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) url: String,
    pub(crate) xa_class: Option<String>,
    pub(crate) properties: Vec<(String, String)>,
    pub(crate) password_provider: Option<Arc<PasswordProvider>>,
    pub(crate) identity: Option<String>,
    pub(crate) isolation_level: Option<IsolationLevel>,
    pub(crate) connect_timeout: Duration,
    pub(crate) network_timeout: Duration,
    pub(crate) statement_timeout: Duration,
    pub(crate) inspecting: bool,
    /// The helper passes every call to the driver as it is.
    pub(crate) direct: bool,
    launch: Launch,
}

/// Opens connections to one database through its JDBC driver. Give it to a pool.
///
/// Its `Debug` form shows no more of the URL than the driver's name.
#[derive(Clone)]
#[doc(alias = "XADataSource")]
#[must_use]
pub struct JdbcSource(Arc<Inner>);

struct Inner {
    settings: Settings,
    jvm: OnceLock<Arc<SharedJvm>>,
    warning: Once,
}

/// Clocks overflow on the longest timeouts.
fn usable(timeout: Duration) -> Duration {
    timeout.clamp(Duration::from_millis(1), Duration::from_secs(365 * 24 * 3600))
}

impl JdbcSource {
    /// Takes a JDBC URL, as the driver's manual writes it. It does not start a JVM yet.
    ///
    /// A driver's `XADataSource` may have no `setURL`. The URL is then read as
    /// `jdbc:NAME:[//HOST[:PORT]/]DATABASE[;PROPERTY=VALUE]…`.
    ///
    /// # Errors
    /// [`Setup`](crate::ErrorKind::Setup) if the URL does not begin with `jdbc:NAME:`.
    pub fn new(url: impl AsRef<str>) -> Result<Self, Error> {
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        let url = match url.as_ref().trim().splitn(3, ':').collect::<Vec<_>>()[..] {
            [jdbc, name, rest] if jdbc.eq_ignore_ascii_case("jdbc") && is_name(name) => {
                // Only the drivers that are known here are known to spell their name so.
                let lower = format!("jdbc:{}:", name.to_ascii_lowercase());
                match KNOWN_CLASSES.iter().any(|(start, _)| *start == lower) {
                    true => format!("{lower}{rest}"),
                    false => format!("jdbc:{name}:{rest}"),
                }
            }
            _ => {
                return Err(Error::setup(
                    "a JDBC URL begins with jdbc:NAME:, as in jdbc:derby:shop",
                ));
            }
        };
        let known = KNOWN_CLASSES.iter().find(|(start, _)| url.starts_with(start));
        Ok(Self::of(Settings {
            xa_class: known.map(|(_, class)| (*class).to_owned()),
            url,
            properties: Vec::new(),
            password_provider: None,
            identity: None,
            isolation_level: None,
            connect_timeout: Duration::from_secs(60),
            network_timeout: Duration::from_secs(30),
            statement_timeout: Duration::from_secs(3600),
            inspecting: false,
            direct: false,
            launch: Launch::from_environment(),
        }))
    }

    fn of(settings: Settings) -> Self {
        Self(Arc::new(Inner { settings, jvm: OnceLock::new(), warning: Once::new() }))
    }

    pub(crate) fn with(self, change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = self.settings().clone();
        change(&mut settings);
        let changed = Self::of(settings);
        if self.0.jvm.get().is_some() {
            // A JVM that the two have in common must outlast the drop of the old one.
            changed.jvm();
        }
        changed
    }

    /// Adds to the JVM's class path: a jar, a folder of classes, `FOLDER/*` for the jars in a
    /// folder, or several of these with colons between. The default is `CLASSPATH`.
    #[doc(alias = "classpath")]
    pub fn class_path(self, entry: impl AsRef<OsStr>) -> Self {
        self.with(|settings| settings.launch.class_path.push(entry.as_ref().to_owned()))
    }

    /// Names the driver's `XADataSource`. The URL tells it for Derby, H2, HSQLDB, PostgreSQL and
    /// MariaDB.
    pub fn xa_class(self, name: impl Into<String>) -> Self {
        self.with(|settings| settings.xa_class = Some(name.into()))
    }

    /// Sets a property of the `XADataSource`, after those of the URL: `driverType` calls
    /// `setDriverType`. The setter may take a text, a number or a boolean.
    pub fn property(self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.with(|settings| settings.properties.push((name.into(), value.into())))
    }

    /// Sets the property `user`.
    pub fn user(self, user: impl Into<String>) -> Self {
        self.property("user", user)
    }

    /// Sets the property `password`.
    pub fn password(self, password: impl Into<String>) -> Self {
        self.property("password", password)
    }

    /// Asks `provider` for the current password or token before each new connection, in place of
    /// any other password. It runs on a thread of its own, within the
    /// [connect timeout](Self::connect_timeout). Its error is shown, so keep secrets out of it.
    pub fn password_provider(
        self,
        provider: impl Fn() -> Result<String, BoxError> + Send + Sync + 'static,
    ) -> Self {
        let provider = PasswordProvider { callback: Box::new(provider), running: 0.into() };
        self.with(|settings| settings.password_provider = Some(Arc::new(provider)))
    }

    /// Names the data, so that the database is not asked for its identity, and gets no table for
    /// one. Give every database a different name, and keep it for as long as the data.
    pub fn identity(self, name: impl Into<String>) -> Self {
        self.with(|settings| settings.identity = Some(name.into()))
    }

    /// Sets the level of all transactions, in place of the database's default.
    pub fn isolation_level(self, level: IsolationLevel) -> Self {
        self.with(|settings| settings.isolation_level = Some(level))
    }

    /// The longest wait for a new connection, with the start of the JVM and the crash recovery of
    /// an embedded database. The default is 60 seconds.
    pub fn connect_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.connect_timeout = usable(timeout))
    }

    /// The longest wait for the answer to an XA call, a ping or a local commit. The default is 30
    /// seconds. A JVM that answers nothing at all for this long, and for at least five seconds, is
    /// killed.
    pub fn network_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.network_timeout = usable(timeout))
    }

    /// The longest wait for a statement, or for its next rows. After that the statement is stopped
    /// and its connection closed. The default is an hour; a transaction's timeout applies as well.
    pub fn statement_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.statement_timeout = usable(timeout))
    }

    /// For tools that only look. Connecting creates neither an embedded database nor the table of
    /// its identity, and a connection starts no branch. A database that has no identity yet gets
    /// one that no log knows.
    ///
    /// [`check`](jta_xa::XaDataSource::check) then also fails if a crash is known to lose work
    /// there, through a setting or because it is H2 or HSQLDB. Any other source only logs that as a
    /// warning, once.
    pub fn for_inspection(self) -> Self {
        self.with(|settings| settings.inspecting = true)
    }

    /// The program to run. The default is `$JAVA_HOME/bin/java`, or else `java` on the `PATH`.
    pub fn java(self, program: impl Into<PathBuf>) -> Self {
        self.with(|settings| settings.launch.java = program.into())
    }

    /// Adds an option for the JVM, such as `-Xmx512m`. It shows in `ps`, so it must hold no
    /// password.
    pub fn java_option(self, option: impl AsRef<OsStr>) -> Self {
        self.with(|settings| settings.launch.options.push(option.as_ref().to_owned()))
    }

    /// Where the compiled helper is kept. Whoever can write there can run code as this user. The
    /// default is `JTA_JDBC_CACHE`, or else `jta-jdbc` in `XDG_CACHE_HOME` or in `~/.cache`. If
    /// the folder cannot be written, each JVM has the helper compiled anew in a temporary one.
    pub fn cache_folder(self, folder: impl Into<PathBuf>) -> Self {
        self.with(|settings| settings.launch.cache = Some(folder.into()))
    }

    /// The `XADataSource` that was named, or that the URL tells. Connecting fails without one.
    pub fn xa_class_name(&self) -> Option<&str> {
        self.settings().xa_class.as_deref()
    }

    /// The process id of the source's JVM, while one runs.
    pub fn jvm_process_id(&self) -> Option<u32> {
        let id = self.jvm().current()?.state.process_id.load(SeqCst);
        (id != 0).then_some(id)
    }

    /// Ends the source's JVM and waits until it is gone, which frees an embedded database for
    /// other processes. All connections in that JVM are lost, also those of other sources. The next
    /// connection starts a new one.
    pub fn stop_jvm(&self) {
        self.jvm().current().into_iter().for_each(|jvm| jvm.stop(false));
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.0.settings
    }

    pub(crate) fn jvm(&self) -> &SharedJvm {
        self.0.jvm.get_or_init(|| SharedJvm::of(&self.settings().launch))
    }

    /// `jdbc:NAME:...`, since the rest of an unknown driver's URL may hold a password anywhere.
    pub(crate) fn label(&self) -> String {
        format!("jdbc:{}:...", self.settings().url.split(':').nth(1).unwrap_or_default())
    }

    pub(crate) fn warn_once(&self, risks: &[String]) {
        self.0.warning.call_once(|| {
            for risk in risks {
                tracing::warn!(database = self.label(), "a crash can lose committed work: {risk}");
            }
        });
    }
}

impl fmt::Debug for JdbcSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JdbcSource")
            .field("url", &self.label())
            .field("xa_class", &self.xa_class_name())
            .finish_non_exhaustive()
    }
}
