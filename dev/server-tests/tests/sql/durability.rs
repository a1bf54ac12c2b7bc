//! What the adapter acknowledges survives a crash of the server that follows at once.

use std::sync::Arc;

use jta_servers::{Database, Fault, PATIENCE, Product, Settings, SqlServer, wait_until};
use jta_tm::{Manager, MemoryLog, TransactionManager, UserTransaction};
use jta_xa::{Flags, Marker, MarkerStore, XaCode, XaDataSource, XaResource, Xid};

use crate::driver::{Driver, Setup, Source};
use crate::outcomes::Bank;
use crate::rig::{Outsider, Rig, code, fresh, insert, update, with_table};

/// A way in which the adapter tells its caller that something is settled.
#[derive(Debug, Clone, Copy)]
enum Path {
    OnePhase,
    Marker,
    Prepare,
    SecondPhase,
    RollbackOfPrepared,
    Tombstone,
}

const PATHS: [Path; 6] = [
    Path::OnePhase,
    Path::Marker,
    Path::Prepare,
    Path::SecondPhase,
    Path::RollbackOfPrepared,
    Path::Tombstone,
];

/// A server that writes its log only when a commit demands it. A kill then loses what a power cut
/// would.
fn start(product: Product, settings: Settings) -> SqlServer {
    let server = product.start_with(match product {
        Product::Postgres => {
            settings.set("synchronous_commit", "off").set("wal_writer_delay", "10s")
        }
        _ => settings
            .set("innodb_flush_log_at_timeout", 2700)
            .set("loose_innodb_log_writer_threads", "OFF"),
    });
    with_table(server.default_database());
    server
}

fn drivers(product: Product) -> &'static [Driver] {
    if product == Product::Postgres { Driver::POSTGRES } else { Driver::MARIADB }
}

fn last_resource(driver: Driver, url: &str) -> Source {
    driver.source_with(url, Setup { last_resource: true, ..Setup::default() }).unwrap()
}

fn marker(xid: &Xid) -> Marker {
    Marker::new(xid.transaction_id().unwrap(), b"payload".to_vec())
}

fn has(database: &Database, key: &str) -> bool {
    database.number(&format!("SELECT count(*) FROM item WHERE k = '{key}'")) == 1
}

/// Takes `path` on a session that has run `first`, crashes the server, and looks at what is left.
fn survives(server: &SqlServer, driver: Driver, path: Path, first: &str) {
    let (database, key) = (server.default_database(), fresh());
    let source = match path {
        Path::Marker | Path::Tombstone => last_resource(driver, &database.url()),
        _ => driver.source(&database.url()),
    };
    let connection = source.connect().unwrap();
    connection.run(first).unwrap();
    let xid = connection.ended(&insert(&key));
    if matches!(path, Path::Prepare | Path::SecondPhase | Path::RollbackOfPrepared) {
        connection.prepare(&xid).unwrap();
    }
    match path {
        Path::OnePhase => connection.commit(&xid, true).unwrap(),
        Path::Marker => connection.commit_with_marker(&xid, &marker(&xid)).unwrap(),
        Path::Prepare => {}
        Path::SecondPhase => connection.commit(&xid, false).unwrap(),
        Path::RollbackOfPrepared => connection.rollback(&xid).unwrap(),
        Path::Tombstone => {
            connection.rollback(&xid).unwrap();
            assert_eq!(connection.settle(marker(&xid).transaction()).unwrap(), None);
        }
    }
    server.restart();

    let (connection, case) = (source.connect().unwrap(), format!("{driver:?}, {path:?}, {first}"));
    assert_eq!(connection.lists(&xid), matches!(path, Path::Prepare), "{case}");
    match path {
        Path::Prepare => connection.commit(&xid, false).unwrap(),
        Path::Marker => {
            let settled = connection.settle(marker(&xid).transaction()).unwrap();
            assert_eq!(settled, Some(marker(&xid)), "{case}");
        }
        Path::Tombstone => {
            let late =
                connection.commit_with_marker(&connection.ended(&insert(&key)), &marker(&xid));
            assert_eq!(code(late), XaCode::RB_INTEGRITY, "{case}");
        }
        _ => {}
    }
    let committed = !matches!(path, Path::RollbackOfPrepared | Path::Tombstone);
    assert_eq!(has(&database, &key), committed, "{case}");
}

/// The drivers of a server send the same SQL, so they take the paths in turn.
fn every_path_survives(product: Product, settings: Settings, first: &str) {
    let server = start(product, settings);
    for (path, &driver) in PATHS.into_iter().zip(drivers(product).iter().cycle()) {
        survives(&server, driver, path, first);
    }
}

#[test]
fn postgres_keeps_what_was_acknowledged_although_its_commits_are_asynchronous() {
    every_path_survives(Product::Postgres, Settings::new(), "SET synchronous_commit = off");
}

#[test]
fn mariadb_keeps_what_was_acknowledged() {
    every_path_survives(Product::MariaDb, Settings::new(), "DO 0");
}

#[test]
fn mariadb_with_a_binary_log_keeps_what_was_acknowledged() {
    let server = start(Product::MariaDbWithBinaryLog, Settings::new());
    for (path, &driver) in PATHS.into_iter().zip(Driver::MARIADB.iter().cycle()) {
        survives(&server, driver, path, "DO 0");
    }
    survives(&server, Driver::SqlxMySql, Path::OnePhase, "SET sql_mode = ORACLE");
    survives(&server, Driver::MySql, Path::Marker, "SET sql_log_bin = 0");
}

#[test]
fn mysql_keeps_what_was_acknowledged() {
    every_path_survives(Product::MySql, Settings::new(), "DO 0");
}

/// `scripts/matrix` runs these.
mod binary_logs {
    use super::*;

    macro_rules! variants {
        ($($name:ident: $product:ident, $settings:expr, $first:expr;)*) => {$(
            #[test]
            #[ignore = "scripts/matrix runs it"]
            fn $name() {
                every_path_survives(Product::$product, $settings, $first);
            }
        )*};
    }

    fn with(name: &str, value: &str) -> Settings {
        Settings::new().set(name, value)
    }

    variants! {
        mariadb_unlogged_session: MariaDbWithBinaryLog, Settings::new(), "SET sql_log_bin = 0";
        mariadb_filtered: MariaDbWithBinaryLog, with("binlog_ignore_db", "test"), "DO 0";
        mariadb_statements: MariaDbWithBinaryLog, with("binlog_format", "STATEMENT"), "DO 0";
        mariadb_rows: MariaDbWithBinaryLog, with("binlog_format", "ROW"), "DO 0";
        mysql_without: MySql, with("disable_log_bin", "1"), "DO 0";
        mysql_statements: MySql, with("binlog_format", "STATEMENT"), "DO 0";
        mysql_gtids: MySql, with("gtid_mode", "ON").set("enforce_gtid_consistency", "ON"), "DO 0";
    }
}

#[test]
fn a_lone_writer_and_a_last_resource_survive_on_mariadb_with_a_binary_log() {
    let server = start(Product::MariaDbWithBinaryLog, Settings::new());
    let database = server.default_database();
    for (&driver, last_resource) in Driver::MARIADB.iter().zip([false, true]) {
        let rig = Rig::on(driver, &database).with(Setup { last_resource, ..Setup::default() });
        let (bank, key) = (Bank::new(&rig), fresh());
        let beside = last_resource.then_some(key.as_str());
        bank.commit(beside, |client| drop(client.run(&insert(&key)).unwrap())).unwrap();
        server.restart();
        assert_eq!(database.prepared(), [""; 0]);
        assert!(has(&database, &key) && bank.other.has(&key) == last_resource);
    }
}

/// The state that MariaDB is in if it crashes between the two steps of a last resource's commit.
#[test]
fn recovery_commits_a_last_resource_that_a_crash_left_prepared_with_its_marker() {
    let server = start(Product::MariaDbWithBinaryLog, Settings::new());
    let (database, sibling) = (server.default_database(), with_table(server.database()));
    for &driver in Driver::MARIADB {
        let setup = Setup { last_resource: true, ..Setup::default() };
        let ((rig, proxy), key) = (Rig::on(driver, &database).proxied(setup), fresh());
        let tm = Manager::builder().automatic_recovery(false).with_log(MemoryLog::new()).unwrap();
        // The same server lists the transaction's other branch too.
        let sources = [("other", driver.source(&sibling.url())), ("last", rig.source.clone())];
        tm.begin().unwrap();
        for (name, source) in sources {
            let connection = Arc::new(source.connect().unwrap());
            tm.register_lazy(name, Arc::new(source)).unwrap();
            tm.transaction().unwrap().enlist_resource(name, connection.clone()).unwrap();
            connection.run(&insert(&key)).unwrap();
        }
        let trap = proxy.trap("XA COMMIT", Fault::Overwrite("DO 0 --  "));
        let crash = || {
            trap.wait();
            let prepared = database.prepared().len();
            server.restart();
            proxy.cut();
            trap.release();
            assert_eq!(prepared, 2);
        };
        let _unknown = std::thread::scope(|scope| {
            scope.spawn(crash);
            tm.commit()
        });
        wait_until("recovery has finished", || {
            tm.recover(PATIENCE).is_clean() && database.prepared().is_empty()
        });
        assert!(has(&database, &key) && has(&sibling, &key));
        assert_eq!(tm.unfinished(), []);
    }
}

#[test]
fn a_commit_in_one_phase_on_mariadb_with_a_binary_log_is_as_it_is_without() {
    let statements = Settings::new().set("binlog_format", "STATEMENT");
    let server = start(Product::MariaDbWithBinaryLog, statements);
    for &driver in Driver::MARIADB {
        let (rig, proxy) = Rig::on(driver, &server.default_database()).proxied(Setup::default());
        let connection = rig.connect();
        connection.run("CREATE TEMPORARY TABLE scratch (n int)").unwrap();
        for sql in ["INSERT INTO scratch VALUES (1)", "SELECT k FROM item", &insert(&fresh())] {
            let (xid, before) = (connection.ended(sql), proxy.requests());
            connection.commit(&xid, true).unwrap();
            assert_eq!(proxy.requests() - before, 1);
        }
        assert_eq!(connection.run("SELECT count(*) FROM scratch").unwrap().unwrap(), "1");
        let logged = rig.database.sql("SHOW MASTER STATUS");
        connection.commit(&connection.ended("SELECT k FROM item"), true).unwrap();
        assert_eq!(rig.database.sql("SHOW MASTER STATUS"), logged);

        // The next prepared branch leaves its session as ever, and the markers work.
        let xid = connection.prepared(&insert(&fresh()));
        rig.connect().commit(&xid, false).unwrap();
        assert_eq!(connection.settle(marker(&xid).transaction()).unwrap(), None);
        connection.delete_markers(&[xid.transaction_id().unwrap()]).unwrap();
    }
}

fn a_lock_timeout_that_rolls_everything_back_is_never_taken_for_a_commit(product: Product) {
    let settings =
        Settings::new().set("innodb_rollback_on_timeout", "ON").set("innodb_lock_wait_timeout", 1);
    let server = start(product, settings);
    let database = server.default_database();
    for (&driver, one_phase) in Driver::MARIADB.iter().zip([true, false]) {
        let (rig, mut holder) = (Rig::on(driver, &database), Outsider::new(&database));
        let (connection, taken, keys) = (rig.connect(), rig.row(), [fresh(), fresh()]);
        holder.run(&format!("BEGIN;{}", update(&taken)));
        let xid = connection.begin(&insert(&keys[0]));
        // A careless application goes on after the error.
        assert!(connection.run(&update(&taken)).is_err());
        let _ = connection.run(&insert(&keys[1]));
        let answer = connection.end(&xid, Flags::SUCCESS).and_then(|()| match one_phase {
            true => connection.commit(&xid, true),
            false => connection.prepare(&xid).map(drop),
        });
        assert!(code(answer).is_rollback());
        assert!(!rig.has(&keys[0]) && !rig.has(&keys[1]));
    }
}

#[test]
fn a_rollback_on_timeout_is_a_no_vote_on_mariadb() {
    a_lock_timeout_that_rolls_everything_back_is_never_taken_for_a_commit(
        Product::MariaDbWithBinaryLog,
    );
}

#[test]
#[ignore = "scripts/matrix runs it"]
fn a_rollback_on_timeout_is_a_no_vote_on_mysql() {
    a_lock_timeout_that_rolls_everything_back_is_never_taken_for_a_commit(Product::MySql);
}
