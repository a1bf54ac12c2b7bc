//! Settings and tables that can lose acknowledged work: an inspection fails on them, and a
//! registration warns of them once.

use std::fmt::{Debug, Write};
use std::sync::{Arc, Mutex, Once};

use jta_servers::{Database, MariaDb, MySql, PATIENCE, Postgres, Product, Settings, wait_until};
use jta_tm::{Manager, MemoryLog, TransactionManager};
use jta_xa::{AsyncXaDataSource, Flags, XaCode, XaDataSource, XaResource, XaResult};
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::driver::{Driver, wait};
use crate::rig::{Rig, code, fails, fresh, insert, with_table, xid};

/// The warnings of the whole process, for they come from the manager's own threads.
static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct Collector;

impl Subscriber for Collector {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() == Level::WARN && metadata.target().starts_with("jta_sql")
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| write!(line, "{value:?} ").unwrap());
        WARNINGS.lock().unwrap().push(line.replace("\\\"", "\""));
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// Takes the warnings about a database.
fn take_warnings(database: &Database) -> Vec<String> {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| tracing::subscriber::set_global_default(Collector).unwrap());
    let address = format!(":{}/{} ", database.port(), database.name());
    WARNINGS.lock().unwrap().extract_if(.., |line| line.contains(&address)).collect()
}

fn drivers(database: &Database) -> &'static [Driver] {
    if database.url().starts_with("postgres") { Driver::POSTGRES } else { Driver::MARIADB }
}

/// What `jta check` does.
fn inspect(driver: Driver, url: &str, last_resource: bool) -> XaResult<()> {
    macro_rules! check {
        ($source:ty, $finish:expr) => {{
            let source = <$source>::new(url)?.for_inspection();
            let source = if last_resource { source.last_resource() } else { source };
            $finish(source.check())
        }};
    }
    match driver {
        Driver::Postgres => check!(jta_postgres::PgSource, std::convert::identity),
        Driver::TokioPostgres => check!(jta_postgres::AsyncPgSource, wait),
        Driver::SqlxPostgres => check!(jta_sqlx::AsyncPgSource, wait),
        Driver::MySql => check!(jta_mysql::MySqlSource, std::convert::identity),
        Driver::SqlxMySql => check!(jta_sqlx::AsyncMySqlSource, wait),
        Driver::Orm(_) => unreachable!("an ORM's tests leave this file out"),
    }
}

/// With every driver, an inspection fails and a registration warns once, in all these words.
#[track_caller]
fn is_risky(database: &Database, url: &str, words: &[&str]) {
    for (&driver, lazy) in drivers(database).iter().zip([false, true, false]) {
        take_warnings(database);
        let refusal = inspect(driver, url, false).unwrap_err().to_string();
        let (tm, source) = (Manager::with_log(MemoryLog::new()).unwrap(), driver.source(url));
        match lazy {
            true => tm.register_lazy("risky", Arc::new(source.clone())).unwrap(),
            false => tm.register("risky", Arc::new(source.clone())).unwrap(),
        }
        assert!(tm.recover(PATIENCE).is_clean());
        source.check().unwrap();
        let warnings = take_warnings(database);
        assert_eq!(warnings.len(), 1, "{warnings:?}");
        for words in words {
            assert!(refusal.contains(words), "{words:?} is not in {refusal:?}");
            assert!(warnings[0].contains(words), "{words:?} is not in {warnings:?}");
        }
    }
}

#[track_caller]
fn is_fit(database: &Database, url: &str) {
    for &driver in drivers(database) {
        take_warnings(database);
        inspect(driver, url, false).unwrap();
        driver.source(url).check().unwrap();
        assert_eq!(take_warnings(database), [""; 0]);
    }
}

/// A new account with these privileges in the database, and its URL.
fn account(database: &Database, privileges: &str) -> (String, String) {
    let user = fresh();
    database.sql(&format!("CREATE USER {user}; GRANT {privileges} TO {user}"));
    (format!("{}?user={user}", database.url()), user)
}

#[test]
fn postgres_settings_that_lose_commits_are_risks() {
    let server = Postgres::start_with(Settings::new().set("synchronous_commit", "off"));
    let database = server.default_database();
    is_fit(&database, &database.url());
    database.sql(
        "ALTER SYSTEM SET full_page_writes = off; ALTER SYSTEM SET data_sync_retry = on; \
         ALTER SYSTEM SET synchronous_standby_names = 'standby'",
    );
    server.restart();
    let words = ["full_page_writes is off", "data_sync_retry is on", "synchronous_commit is off"];
    is_risky(&database, &database.url(), &words);
}

#[test]
fn unlogged_tables_that_the_account_can_write_are_a_risk() {
    let database = with_table(Postgres::shared().database());
    database.sql("CREATE UNLOGGED TABLE \"Cache\" (n int)");
    let (url, user) = account(&database, "ALL ON item");
    is_fit(&database, &url);
    database.sql(&format!("GRANT UPDATE (n) ON \"Cache\" TO {user}"));
    is_risky(&database, &url, &["unlogged tables", "Cache", "SET LOGGED"]);
}

#[test]
fn tables_that_cannot_roll_back_are_a_risk() {
    let database = with_table(MariaDb::shared().database());
    database.sql("CREATE VIEW items AS SELECT * FROM item; CREATE SEQUENCE numbers");
    is_fit(&database, &database.url());
    for (number, engine) in ["MyISAM", "Aria", "MEMORY", "CSV", "Aria", "Aria"].iter().enumerate() {
        database.sql(&format!("CREATE TABLE t{number} (n int NOT NULL) ENGINE={engine}"));
    }
    let words = ["t0 (MyISAM)", "t1 (Aria)", "t2 (MEMORY)", "t3 (CSV)", "and 1 more"];
    is_risky(&database, &database.url(), &words);
}

#[test]
fn mariadb_settings_that_lose_commits_are_risks() {
    let server = MariaDb::start_with(Settings::new().set("innodb_doublewrite", 0));
    server.sql("SET GLOBAL default_storage_engine = MRG_MyISAM");
    let database = server.default_database();
    is_risky(&database, &server.url(), &["innodb_doublewrite is OFF", "engine is MRG_MyISAM"]);
    server.sql("SET GLOBAL default_storage_engine = InnoDB, enforce_storage_engine = Aria");
    is_risky(&database, &server.url(), &["enforce_storage_engine is Aria"]);
}

#[test]
fn mysql_settings_that_lose_commits_are_risks() {
    let server = Product::MySql.start_with(Settings::new().set("binlog_ignore_db", "test"));
    let database = with_table(server.default_database());
    let (url, user) = account(&database, "ALL ON test.*");
    for &driver in Driver::MARIADB {
        fails(driver.source(&url).check(), "XA_RECOVER_ADMIN");
    }
    database.sql(&format!(
        "GRANT XA_RECOVER_ADMIN, REPLICATION CLIENT ON *.* TO {user}; \
         CREATE TABLE old (n int) ENGINE=MyISAM; ALTER INSTANCE DISABLE INNODB REDO_LOG; \
         SET GLOBAL binlog_error_action = IGNORE_ERROR, GLOBAL innodb_doublewrite = DETECT_ONLY"
    ));
    let words = [
        "binlog_ignore_db",
        "old (MyISAM)",
        "redo_log_enabled is OFF",
        "IGNORE_ERROR",
        "DETECT_ONLY",
    ];
    is_risky(&database, &url, &words);
    database.sql(&format!(
        "GRANT SESSION_VARIABLES_ADMIN ON *.* TO {user}; SET GLOBAL init_connect = 'SET sql_log_bin = 0'"
    ));
    is_risky(&database, &url, &["sql_log_bin is off"]);
}

#[test]
fn mysql_is_fit_as_it_comes() {
    let database = with_table(MySql::shared().database());
    is_fit(&database, &database.url());
}

fn a_vote_that_mysql_would_not_log_is_a_no(driver: Driver) {
    let (rig, key) = (Rig::on(driver, &with_table(MySql::shared().database())), fresh());
    let (url, _) =
        account(&rig.database, "INSERT, SESSION_VARIABLES_ADMIN, XA_RECOVER_ADMIN ON *.*");
    let connection = driver.source(&url).connect().unwrap();
    connection.run("SET sql_log_bin = 0").unwrap();
    let xid = connection.ended(&insert(&key));
    let vote = connection.prepare(&xid);
    assert!(code(vote.clone()).is_rollback());
    fails(vote, "sql_log_bin is off");
    assert!(!connection.lists(&xid) && !rig.has(&key));
}

#[test]
fn mysql_before_8_0_30_is_refused_by_name() {
    let server = MariaDb::start_with(Settings::new().set("version", "8.0.29"));
    for &driver in Driver::MARIADB {
        fails(driver.source(&server.url()).check(), "MySQL 8.0.29 can lose");
        fails(driver.source(&server.url()).connect(), "use MySQL 8.0.30 or later");
    }
}

#[test]
#[ignore = "scripts/matrix runs it"]
fn the_real_mysql_8_0_29_is_refused_by_name() {
    let server = MySql::start_version("8.0.29", Settings::new());
    for &driver in Driver::MARIADB {
        fails(driver.source(&server.url()).check(), "MySQL 8.0.29 can lose");
    }
}

/// A restart empties the server's cache of passwords, and so does `ALTER USER`.
#[test]
fn a_login_that_needs_the_password_itself_works_without_tls_or_names_the_cure() {
    let database = MySql::shared().database();
    let (url, user) = account(&database, "ALL ON *.*");
    database.sql(&format!("ALTER USER {user} IDENTIFIED WITH caching_sha2_password BY 'secret'"));
    let url = format!("{url}&password=secret");
    for words in ["caching_sha2_password", "`tls`", "`mysql-rsa`"] {
        fails(Driver::SqlxMySql.source(&url).connect(), words);
    }
    Driver::MySql.source(&url).check().unwrap();
    Driver::SqlxMySql.source(&url).check().unwrap();
}

#[test]
fn a_mysql_replica_is_one_while_it_applies_changes() {
    let replica = MySql::start_with(Settings::new().set("server_id", 2));
    let is_replica = || Driver::MySql.source(&replica.url()).connect().unwrap().info().is_replica();
    replica.sql("CHANGE REPLICATION SOURCE TO SOURCE_HOST = '127.0.0.1'; START REPLICA SQL_THREAD");
    wait_until("the replica applies changes", is_replica);
    replica.sql("STOP REPLICA");
    assert!(!is_replica());
}

#[test]
fn an_inspection_creates_no_table_and_names_the_privileges_that_creating_takes() {
    let databases = [
        (Postgres::shared().database(), "USAGE ON SCHEMA public", "CREATE ON SCHEMA public"),
        (MariaDb::shared().database(), "SELECT, INSERT, UPDATE, DELETE ON *", "CREATE ON *"),
    ];
    for (database, at_first, missing) in databases {
        let tables = format!(
            "SELECT count(*) FROM information_schema.tables WHERE table_schema IN ('public', '{}')",
            database.name()
        );
        let (url, user) = account(&database, at_first);
        for &driver in drivers(&database) {
            fails(inspect(driver, &url, true), "CREATE");
            assert_eq!(inspect(driver, &url, false).is_ok(), driver.is_postgres());
        }
        database.sql(&format!("GRANT {missing} TO {user}"));
        for &driver in drivers(&database) {
            inspect(driver, &url, true).unwrap();
        }
        assert_eq!(database.number(&tables), 0);

        database.sql("CREATE TABLE jta_markers (id int PRIMARY KEY, payload int, settled int)");
        let revoke = drivers(&database)[0].pick("ALL ON jta_markers", "DELETE ON *");
        database.sql(&format!("REVOKE {revoke} FROM {user}"));
        fails(inspect(drivers(&database)[0], &url, true), "DELETE on jta_markers");
    }
}

#[test]
fn an_inspection_lists_branches_and_finishes_none() {
    let rig = Rig::new(Driver::MySql);
    let owner = rig.connect();
    let prepared = owner.prepared(&insert(&fresh()));
    let source = jta_mysql::MySqlSource::new(rig.database.url()).unwrap().for_inspection();
    let inspector = source.connect().unwrap();
    assert_eq!(inspector.info().identity(), owner.info().identity());
    assert!(inspector.recover(Flags::FULL_SCAN).unwrap().contains(&prepared));
    assert_eq!(code(inspector.start(&xid(), Flags::NONE)), XaCode::PROTO);
    assert_eq!(code(inspector.commit(&prepared, false)), XaCode::PROTO);
    assert_eq!(code(inspector.rollback(&prepared)), XaCode::PROTO);
    let (markers, id) = (inspector.marker_store().unwrap(), prepared.transaction_id().unwrap());
    assert_eq!(code(markers.settle(&id)), XaCode::PROTO);
    owner.rollback(&prepared).unwrap();
}

on!(mariadb: a_vote_that_mysql_would_not_log_is_a_no);
