//! Sources, tables and the command. Most tests share one JVM and one embedded Derby.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use jta_jdbc::{JdbcClient, JdbcSource};
use jta_pool::Pool;
use jta_servers::{PATIENCE, wait_until};
use jta_tm::Manager;
use jta_xa::Xid;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub(crate) type Outcome<T = ()> = Result<T, jta_xa::BoxError>;

pub(crate) const DERBY_JAR: &str = "/usr/share/java/derby.jar";

/// The classes of `java/`, compiled anew for each run, and Derby.
pub(crate) static TEST_CLASS_PATH: LazyLock<String> = LazyLock::new(|| {
    let (folder, sources) =
        (scratch("classes"), Path::new(env!("CARGO_MANIFEST_DIR")).join("java"));
    let compiled = Command::new("javac")
        .args(["-J-XX:TieredStopAtLevel=1", "-cp", DERBY_JAR, "-d"])
        .arg(&folder)
        .args(["FaultyDataSource.java", "Sql.java"].map(|name| sources.join(name)))
        .status();
    assert!(compiled.expect("run javac; scripts/test installs it").success());
    format!("{}:{DERBY_JAR}", folder.display())
});

/// An empty folder for what lasts as long as the process. A later run removes it.
fn scratch(name: &str) -> PathBuf {
    let runs = Path::new(env!("CARGO_TARGET_TMPDIR")).join("jdbc").join(name);
    for run in fs::read_dir(&runs).into_iter().flatten().flatten() {
        let process = run.file_name().to_string_lossy().parse();
        if !process.is_ok_and(|process| process != std::process::id() && is_running(process)) {
            let _ = fs::remove_dir_all(run.path());
        }
    }
    let folder = runs.join(std::process::id().to_string());
    fs::create_dir_all(&folder).unwrap();
    folder
}

fn cache() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("jdbc/cache")
}

pub(crate) fn fresh(prefix: &str) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("{prefix}{}", NEXT.fetch_add(1, Relaxed))
}

pub(crate) fn xid() -> Xid {
    Xid::new(7, fresh("x").as_bytes(), b"b").unwrap()
}

/// A source in the JVM that has every driver. Its time zone has summer time, and is not UTC.
pub(crate) fn source(url: &str) -> JdbcSource {
    let jars = ["derbyclient", "h2", "hsqldb", "postgresql", "mariadb-java-client"];
    let jars = jars.map(|jar| format!("/usr/share/java/{jar}.jar"));
    let options = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xmx1g -Duser.timezone=Europe/Berlin \
                   -Dderby.locks.deadlockTimeout=1 -Dderby.locks.waitTimeout=-1";
    let source = JdbcSource::new(url).unwrap().class_path(&*TEST_CLASS_PATH).cache_folder(cache());
    let source = jars.iter().fold(source, JdbcSource::class_path);
    let source = options.split(' ').fold(source, JdbcSource::java_option);
    source.connect_timeout(PATIENCE).network_timeout(PATIENCE).statement_timeout(PATIENCE)
}

/// The same source, in a JVM that the test may kill.
pub(crate) fn alone(source: JdbcSource) -> JdbcSource {
    source.java_option(fresh("-Dtest="))
}

/// The embedded database that tests share. It also keeps their JVM running.
static DERBY: LazyLock<(PathBuf, JdbcSource)> = LazyLock::new(|| {
    let path = scratch("derby").join("db");
    let derby = source(&format!("jdbc:derby:{};create=true", path.display()));
    drop(derby.client().unwrap());
    (path, derby)
});

pub(crate) fn derby() -> JdbcSource {
    DERBY.1.clone()
}

/// `FaultyDataSource` with these properties, on the shared database or on one at `path`.
pub(crate) fn faulty(path: Option<&Path>, properties: &str) -> JdbcSource {
    let path = path.unwrap_or_else(|| &DERBY.0).display();
    source(&format!("jdbc:faulty:{path};{properties}")).xa_class("FaultyDataSource")
}

/// A manager, a pool of one source, and a new table `(id, n)` in its database.
pub(crate) struct Shop {
    pub(crate) tm: Manager,
    pub(crate) pool: Pool<JdbcSource>,
    pub(crate) source: JdbcSource,
    pub(crate) table: String,
    pub(crate) folder: TempDir,
}

impl Shop {
    pub(crate) fn new(source: JdbcSource) -> Self {
        let folder = TempDir::new().unwrap();
        let tm = Manager::open(folder.path().join("log")).unwrap();
        let table = fresh("t");
        let create = format!("CREATE TABLE {table} (id INT NOT NULL PRIMARY KEY, n INT)");
        source.client().unwrap().execute(&create, &[]).unwrap();
        let pool = Pool::new(&tm, "shop", source.clone()).unwrap();
        Self { tm, pool, source, table, folder }
    }

    /// `sql`, with the table's name for `$t`.
    pub(crate) fn sql(&self, sql: &str) -> String {
        sql.replace("$t", &self.table)
    }

    pub(crate) fn run(&self, sql: &str) -> Outcome<u64> {
        Ok(self.pool.get()?.execute(&self.sql(sql), &[])?)
    }

    pub(crate) fn insert(&self, id: i32) -> Outcome {
        self.run(&format!("INSERT INTO $t VALUES ({id}, 0)")).map(drop)
    }

    /// The committed ids, as a new connection sees them.
    pub(crate) fn ids(&self) -> Vec<i64> {
        numbers(&self.source.client().unwrap(), &self.sql("SELECT id FROM $t ORDER BY id"))
    }
}

pub(crate) fn numbers(client: &JdbcClient, query: &str) -> Vec<i64> {
    client.query(query, &[]).unwrap().iter().map(|row| row.get(0).unwrap()).collect()
}

pub(crate) fn jdbc_error(error: &jta_xa::BoxError) -> &jta_jdbc::Error {
    error.downcast_ref().unwrap_or_else(|| panic!("{error:?} is not the bridge's"))
}

/// Waits until a statement waits for a lock on `table` in Derby.
pub(crate) fn wait_for_a_waiter(source: &JdbcSource, table: &str) {
    let query = "SELECT 1 FROM SYSCS_DIAG.LOCK_TABLE WHERE state = 'WAIT' AND tablename = ?";
    let client = source.client().unwrap();
    wait_until("a statement waits", || {
        client.execute(query, &[&table.to_uppercase()]).unwrap() > 0
    });
}

pub(crate) fn signal(process: u32, signal: Signal) {
    kill_process(Pid::from_raw(process.try_into().unwrap()).unwrap(), signal).unwrap();
}

pub(crate) fn is_running(process: u32) -> bool {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, fields)| !fields.starts_with('Z'))
}

/// `jta` with the words of `line`, in `folder`.
pub(crate) fn command(folder: &Path, line: &str) -> Command {
    // That compiles the helper once, and not within each command's connect timeout.
    LazyLock::force(&DERBY);
    let mut command = Command::new(env!("CARGO_BIN_EXE_jta-rig"));
    command.args(line.split_whitespace()).current_dir(folder).stdin(Stdio::null());
    command.env("JTA_JDBC_CACHE", cache()).env("JDK_JAVA_OPTIONS", "-XX:+UseSerialGC");
    command.env_remove("CLASSPATH");
    command
}

/// All that the command printed, after checking its exit status.
#[track_caller]
pub(crate) fn exits(command: &mut Command, status: i32) -> String {
    let Output { status: got, stdout, stderr } = command.output().unwrap();
    let text = String::from_utf8_lossy(&[stdout, stderr].concat()).into_owned();
    assert_eq!(got.code(), Some(status), "{command:?}\n{text}");
    text
}

#[track_caller]
pub(crate) fn says(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in: {text}");
}
