//! A driver, a database with the table `item`, and an outsider's view of it.

use std::fmt::Display;
use std::sync::{LazyLock, Mutex};

use jta_mysql::Queryable;
use jta_postgres::postgres::{self, NoTls, SimpleQueryMessage};
use jta_servers::{Database, MariaDb, Postgres, Proxy, wait_until};
use jta_xa::{Flags, Gate, Vote, XaCode, XaConnection, XaDataSource, XaResource, XaResult, Xid};

use crate::driver::{Connection, Driver, Setup, Source, Value};

pub(crate) const TABLE: &str = "CREATE TABLE item (k varchar(32) PRIMARY KEY, v varchar(32))";

pub(crate) fn with_table(database: Database) -> Database {
    database.sql(TABLE);
    database
}

/// A name that no other test uses.
pub(crate) fn fresh() -> String {
    format!("k{:016x}", fastrand::u64(..))
}

pub(crate) fn xid() -> Xid {
    Xid::new(7, fresh().as_bytes(), b"b").unwrap()
}

pub(crate) fn insert(key: &str) -> String {
    format!("INSERT INTO item VALUES ('{key}', 'new')")
}

pub(crate) fn update(key: &str) -> String {
    format!("UPDATE item SET v = '{}' WHERE k = '{key}'", fresh())
}

#[track_caller]
pub(crate) fn code<T>(result: XaResult<T>) -> XaCode {
    result.err().expect("the call should have failed").code()
}

/// Asserts an error whose text has `words`.
#[track_caller]
pub(crate) fn fails<T, E: Display>(result: Result<T, E>, words: &str) {
    let text = result.err().expect("the call should have failed").to_string();
    assert!(text.contains(words), "{words:?} is not in {text:?}");
}

/// A connection of a driver's own, which shares no code with the adapters.
pub(crate) enum Outsider {
    Postgres(Box<postgres::Client>),
    MariaDb(jta_mysql::mysql::Conn),
}

impl Outsider {
    pub(crate) fn new(database: &Database) -> Self {
        let url = database.url();
        match url.starts_with("postgres") {
            true => Self::Postgres(Box::new(postgres::Client::connect(&url, NoTls).unwrap())),
            false => Self::MariaDb(jta_mysql::mysql::Conn::new(url.as_str()).unwrap()),
        }
    }

    pub(crate) fn try_run(&mut self, sql: &str) -> Value {
        Ok(match self {
            Self::MariaDb(connection) => connection.query_first(sql)?,
            Self::Postgres(client) => {
                client.simple_query(sql)?.iter().find_map(|part| match part {
                    SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
                    _ => None,
                })
            }
        })
    }

    #[track_caller]
    pub(crate) fn run(&mut self, sql: &str) -> Option<String> {
        self.try_run(sql).unwrap()
    }
}

pub(crate) struct Rig {
    pub(crate) driver: Driver,
    pub(crate) database: Database,
    pub(crate) source: Source,
    outsider: Mutex<Outsider>,
}

impl Rig {
    /// On the server that all tests share.
    pub(crate) fn new(driver: Driver) -> Self {
        static POSTGRES: LazyLock<Database> =
            LazyLock::new(|| with_table(Postgres::shared().database()));
        static MARIADB: LazyLock<Database> =
            LazyLock::new(|| with_table(MariaDb::shared().database()));
        Self::on(driver, if driver.is_postgres() { &POSTGRES } else { &MARIADB })
    }

    pub(crate) fn on(driver: Driver, database: &Database) -> Self {
        let (source, outsider) = (driver.source(&database.url()), Outsider::new(database).into());
        Self { driver, database: database.clone(), source, outsider }
    }

    pub(crate) fn with(mut self, setup: Setup) -> Self {
        self.source = self.driver.source_with(&self.database.url(), setup).unwrap();
        self
    }

    /// Sends the adapter's connections, but not the outsider's, through a new proxy.
    pub(crate) fn proxied(mut self, setup: Setup) -> (Self, Proxy) {
        let proxy = Proxy::start(self.database.port());
        self.source = self.driver.source_with(&self.database.url_through(&proxy), setup).unwrap();
        (self, proxy)
    }

    pub(crate) fn connect(&self) -> Connection {
        self.source.connect().unwrap()
    }

    /// Connects under a timeout so short that it may pass on a busy machine.
    pub(crate) fn connect_in_time(&self) -> Connection {
        let mut connection = None;
        wait_until("a connection opens in time", || {
            connection = self.source.connect().ok();
            connection.is_some()
        });
        connection.unwrap()
    }

    /// Runs SQL as an outsider.
    #[track_caller]
    pub(crate) fn sql(&self, sql: &str) -> Option<String> {
        self.outsider.lock().unwrap().run(sql)
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.sql(&format!("SELECT v FROM item WHERE k = '{key}'")).is_some()
    }

    /// The key of a new, committed row.
    pub(crate) fn row(&self) -> String {
        let key = fresh();
        self.sql(&insert(&key));
        key
    }

    pub(crate) fn is_locked(&self, key: &str) -> bool {
        let lock = format!("SELECT v FROM item WHERE k = '{key}' FOR UPDATE NOWAIT");
        self.outsider.lock().unwrap().try_run(&lock).is_err()
    }

    /// Waits until the server runs a statement with `words`. One that needs a taken lock stays.
    pub(crate) fn wait_for_statement(&self, words: &str) {
        let query = self.driver.pick(
            format!(
                "SELECT 1 FROM pg_stat_activity \
                 WHERE wait_event_type = 'Lock' AND query LIKE '%{words}%'"
            ),
            format!(
                "SELECT 1 FROM information_schema.processlist \
                 WHERE info LIKE '%{words}%' AND id <> CONNECTION_ID()"
            ),
        );
        wait_until("the statement waits on the server", || self.sql(&query).is_some());
    }
}

impl Connection {
    /// Runs SQL on a new client.
    pub(crate) fn run(&self, sql: &str) -> Value {
        self.client(Gate::open()).run(sql)
    }

    /// Starts a new branch and runs `sql` in it.
    #[track_caller]
    pub(crate) fn begin(&self, sql: &str) -> Xid {
        let xid = xid();
        self.start(&xid, Flags::NONE).unwrap();
        self.run(sql).unwrap();
        xid
    }

    /// A new branch that has run `sql`, and has ended.
    #[track_caller]
    pub(crate) fn ended(&self, sql: &str) -> Xid {
        let xid = self.begin(sql);
        self.end(&xid, Flags::SUCCESS).unwrap();
        xid
    }

    /// A new branch that has run `sql`, and is prepared.
    #[track_caller]
    pub(crate) fn prepared(&self, sql: &str) -> Xid {
        let xid = self.ended(sql);
        assert_eq!(self.prepare(&xid).unwrap(), Vote::Commit);
        xid
    }

    /// The session of a raw connection is checked in the background.
    pub(crate) fn is_reusable_on(&self, driver: Driver) -> bool {
        if driver.is_raw() {
            wait_until("the session is checked", || self.is_reusable());
        }
        self.is_reusable()
    }

    /// Ends a branch that has failed with `cause`. Of a raw connection only the vote finds that out.
    #[track_caller]
    pub(crate) fn end_failed(&self, driver: Driver, xid: &Xid, cause: XaCode) {
        let ended = self.end(xid, Flags::SUCCESS);
        if !(driver.is_raw() && ended.is_ok()) {
            assert_eq!(code(ended), cause);
        }
    }

    pub(crate) fn lists(&self, xid: &Xid) -> bool {
        self.recover(Flags::FULL_SCAN).unwrap().contains(xid)
    }
}
