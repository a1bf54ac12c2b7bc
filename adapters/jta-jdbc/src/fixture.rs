//! How the conformance kit writes to and reads from a database.

use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use jta_tck::{Capabilities, Capability, FixtureResult, ResourceFixture, Unsupported};
use jta_xa::{Gate, XaConnection, XaDataSource};
use parking_lot::Mutex;

use crate::{Error, JdbcClient, JdbcConnection, JdbcSource};

const PROBE: &str = "SELECT k FROM jta_tck_jdbc WHERE k = ''";
const CREATE: &str =
    "CREATE TABLE jta_tck_jdbc (k VARCHAR(32) NOT NULL PRIMARY KEY, v VARCHAR(32) NOT NULL)";
const READ: &str = "SELECT v FROM jta_tck_jdbc WHERE k = ?";
const INSERT: &str = "INSERT INTO jta_tck_jdbc VALUES (?, ?)";
const UPDATE: &str = "UPDATE jta_tck_jdbc SET v = ? WHERE k = ?";
const SET_MODE: &str = "SET DATABASE TRANSACTION CONTROL";
const DERBY_WAITS: &str = "SELECT 1 FROM SYSCS_DIAG.LOCK_TABLE l, SYSCS_DIAG.TRANSACTION_TABLE t \
                           WHERE l.xid = t.xid AND l.state = 'WAIT' AND t.sql_text = ?";

const LOOK_INTERVAL: Duration = Duration::from_millis(20);
/// Where a database cannot be asked whether a read waits for a lock, one that takes this long does.
const READ_LIMIT: Duration = Duration::from_secs(10);

type Restart = Box<dyn Fn() -> FixtureResult + Send + Sync>;

/// Runs the conformance kit's resource suite on a database. Needs the feature `tck`.
///
/// It leaves its rows in the table `jta_tck_jdbc`. The cases need row locks, so it switches HSQLDB
/// to MVCC until it is dropped.
///
/// ```no_run
/// use jta_jdbc::jta_tck::ResourceSuite;
/// use jta_jdbc::{JdbcFixture, JdbcSource};
///
/// let source = JdbcSource::new("jdbc:derby:scratch;create=true")?.class_path("lib/derby.jar");
/// let report = ResourceSuite::new(JdbcFixture::new(source)?.restart_jvm()).run();
/// assert!(report.is_success(), "{report}");
/// # Ok::<(), jta_jdbc::Error>(())
/// ```
#[must_use]
pub struct JdbcFixture {
    source: JdbcSource,
    /// The same source, unless the suite tests the driver alone.
    tested: JdbcSource,
    product: String,
    restart: Option<Restart>,
    idle_readers: Arc<Mutex<Vec<Reader>>>,
    _undo: Option<Undo>,
}

/// A statement that runs when this is dropped.
struct Undo(JdbcSource, String);

impl Drop for Undo {
    fn drop(&mut self) {
        if let Err(error) = self.0.client().and_then(|client| client.execute(&self.1, &[])) {
            tracing::warn!(%error, "cannot restore a setting with {}", self.1);
        }
    }
}

/// A connection for reads from outside, and a query whose text tells it from all others.
struct Reader {
    connection: JdbcConnection,
    query: String,
}

impl JdbcFixture {
    /// Connects, and creates the table unless it exists.
    ///
    /// # Errors
    /// If it cannot do that.
    pub fn new(source: JdbcSource) -> Result<Self, Error> {
        let client = source.client()?;
        let created = client.execute(PROBE, &[]).or_else(|_| client.execute(CREATE, &[]));
        created.or_else(|error| client.execute(PROBE, &[]).map_err(|_| error))?;
        let product = client.product_name().to_owned();
        let mut undo = None;
        if product == "HSQL Database Engine" {
            let mode: String = client.query_one("VALUES TRANSACTION_CONTROL()", &[])?.get(0)?;
            if mode != "MVCC" {
                client.execute(&format!("{SET_MODE} MVCC"), &[])?;
                undo = Some(Undo(source.clone(), format!("{SET_MODE} {mode}")));
            }
        }
        if matches!(product.as_str(), "H2" | "HSQL Database Engine") {
            // Both delay their writes, and the first restart could take the table with it.
            let _ = client.execute("CHECKPOINT", &[]);
        }
        let tested = source.clone();
        Ok(Self {
            source,
            tested,
            product,
            restart: None,
            idle_readers: Arc::default(),
            _undo: undo,
        })
    }

    /// Lets the suite crash the database. `restart` must stop it abruptly, also while connections
    /// are open, and return once it runs again on the same data.
    pub fn restart_with(self, restart: impl Fn() -> FixtureResult + Send + Sync + 'static) -> Self {
        Self { restart: Some(Box::new(restart)), ..self }
    }

    /// Lets the suite crash an embedded database, by killing the JVM.
    pub fn restart_jvm(self) -> Self {
        let source = self.source.clone();
        self.restart_with(move || {
            source.jvm().current().into_iter().for_each(|jvm| jvm.stop(true));
            Ok(source.connect().map(drop)?)
        })
    }

    /// Passes every call to the driver as it is, and expects all that JTA asks of one. By default
    /// the suite tests what applications get: the bridge keeps the XA state rules itself, and makes
    /// up for some defects of drivers.
    pub fn driver_alone(self) -> Self {
        Self { tested: self.source.clone().with(|settings| settings.direct = true), ..self }
    }

    fn is_derby(&self) -> bool {
        self.product == "Apache Derby"
    }

    fn is_mysql(&self) -> bool {
        matches!(self.product.as_str(), "MariaDB" | "MySQL")
    }

    fn reader(&self) -> FixtureResult<Reader> {
        static OPENED: AtomicU32 = AtomicU32::new(0);
        let idle = self.idle_readers.lock().pop();
        if let Some(reader) = idle.filter(|reader| reader.connection.ping().is_ok()) {
            return Ok(reader);
        }
        let query = format!("{READ} /* {} {} */", std::process::id(), OPENED.fetch_add(1, Relaxed));
        Ok(Reader { connection: self.source.connect()?, query })
    }

    fn waits_for_a_lock(&self, query: &str, since: Instant) -> FixtureResult<bool> {
        if self.is_derby() {
            let observer = self.reader()?;
            let waits = observer.connection.client(Gate::open()).execute(DERBY_WAITS, &[&query])?;
            self.idle_readers.lock().push(observer);
            return Ok(waits > 0);
        }
        let never_waits = self.is_mysql() || matches!(self.product.as_str(), "H2" | "PostgreSQL");
        Ok(!never_waits && since.elapsed() > READ_LIMIT)
    }
}

fn value(client: &JdbcClient, query: &str, key: &str) -> Result<Option<String>, Error> {
    client.query_opt(query, &[&key])?.map(|row| row.get(0)).transpose()
}

impl ResourceFixture for JdbcFixture {
    type Connection = JdbcConnection;

    fn connect(&self) -> FixtureResult<JdbcConnection> {
        Ok(self.tested.connect()?)
    }

    fn write(&self, connection: &JdbcConnection, key: &str, value: &str) -> FixtureResult {
        let client = connection.client(Gate::open());
        // An update of an absent key would lock a gap in MySQL, and wait for nobody in PostgreSQL.
        let on_duplicate = match self.product.as_str() {
            "PostgreSQL" => "ON CONFLICT (k) DO UPDATE SET v = ?",
            _ if self.is_mysql() => "ON DUPLICATE KEY UPDATE v = ?",
            _ => "",
        };
        if !on_duplicate.is_empty() {
            client.execute(&format!("{INSERT} {on_duplicate}"), &[&key, &value, &value])?;
        } else if client.execute(UPDATE, &[&value, &key])? == 0 {
            client.execute(INSERT, &[&key, &value])?;
        }
        Ok(())
    }

    /// A read that waits for a lock is left to its thread.
    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        let (reader, key, idle) = (self.reader()?, key.to_owned(), Arc::clone(&self.idle_readers));
        let (query, start, (sender, answer)) =
            (reader.query.clone(), Instant::now(), mpsc::channel());
        crate::jvm::spawn("jta-jdbc-tck", move || {
            let found = value(&reader.connection.client(Gate::open()), &reader.query, &key);
            if sender.send(found).is_ok() {
                idle.lock().push(reader);
            }
        })?;
        loop {
            let found = match answer.recv_timeout(LOOK_INTERVAL) {
                // The reader may have finished, and be waiting in somebody else's read by now.
                Err(_) if self.waits_for_a_lock(&query, start)? => {
                    answer.try_recv().unwrap_or(Ok(None))
                }
                Err(_) => continue,
                Ok(found) => found,
            };
            return Ok(
                found.or_else(|error| if error.is_transient() { Ok(None) } else { Err(error) })?
            );
        }
    }

    fn read_through(
        &self,
        connection: &JdbcConnection,
        key: &str,
    ) -> FixtureResult<Option<String>> {
        Ok(value(&connection.client(Gate::open()), READ, key)?)
    }

    fn capabilities(&self) -> Capabilities {
        let mut capabilities = Capabilities::all();
        if self.restart.is_some() {
            capabilities = capabilities.with(Capability::RestartWhileConnected);
        }
        let mut lack = |capability, reason| {
            capabilities = capabilities.clone().without(capability, reason);
        };
        if self.tested.settings().direct {
            lack(Capability::Interrupt, "JDBC has no call that stops a branch");
            return capabilities;
        }
        lack(Capability::Interleave, "a connection carries one branch at a time");
        lack(Capability::PrepareElsewhere, "a branch belongs to its connection until it votes");
        if !self.is_derby() && self.product != "PostgreSQL" {
            lack(Capability::WorkWhilePrepared, "the connection is held until its branch ends");
            lack(Capability::FinishElsewhere, "the connection is held until its branch ends");
        }
        if !self.is_derby() && !self.is_mysql() {
            lack(Capability::DuplicateCheck, "the database may first see the XID at the vote");
        }
        if self.source.settings().url.starts_with("jdbc:derby://") {
            lack(Capability::Interrupt, "Derby's client cannot cancel a statement");
        }
        if self.is_mysql() {
            lack(Capability::DistinctFormatIds, "the server ignores the format id");
            lack(Capability::NegativeFormatIds, "the server's syntax has no sign there");
        }
        capabilities
    }

    fn restart(&self) -> FixtureResult {
        let missing = || Unsupported::because("the fixture cannot restart the database");
        self.restart.as_ref().ok_or_else(missing)?()?;
        self.idle_readers.lock().clear();
        Ok(())
    }

    fn begin_local(&self, connection: &JdbcConnection) -> FixtureResult {
        Ok(connection.client(Gate::open()).begin()?)
    }

    fn commit_local(&self, connection: &JdbcConnection) -> FixtureResult {
        Ok(connection.client(Gate::open()).commit()?)
    }

    fn fail_statement(&self, connection: &JdbcConnection) -> FixtureResult {
        let nothing = None::<&str>;
        match connection.client(Gate::open()).execute(INSERT, &[&nothing, &nothing]) {
            Ok(_) => Err("the database took a row with no key".into()),
            Err(_) => Ok(()),
        }
    }
}

impl fmt::Debug for JdbcFixture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JdbcFixture").field("source", &self.source).finish_non_exhaustive()
    }
}
