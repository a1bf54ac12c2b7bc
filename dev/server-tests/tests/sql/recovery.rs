//! Finding prepared branches again, and knowing whose they are.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jta_servers::{Database, Fault, MariaDb, PATIENCE, Postgres, Proxy, Settings, wait_until};
use jta_tm::{Manager, MemoryLog, TransactionManager, UserTransaction};
use jta_xa::{Flags, XaCode, XaDataSource, XaResource, Xid};

use crate::driver::{Driver, Setup};
use crate::rig::{Outsider, Rig, code, fails, fresh, insert, with_table};

fn a_branch_that_one_driver_prepared_is_recovered_by_each(driver: Driver) {
    let rig = Rig::new(driver);
    let connection = rig.connect();
    for other in driver.pick(Driver::POSTGRES, Driver::MARIADB) {
        let key = fresh();
        let bytes = [key.as_bytes(), b"\0'\\\xff_", &[0x80; 42]].concat();
        let xid = Xid::new(i32::MAX, &bytes, &[0; 64]).unwrap();
        connection.start(&xid, Flags::NONE).unwrap();
        connection.run(&insert(&key)).unwrap();
        connection.end(&xid, Flags::SUCCESS).unwrap();
        connection.prepare(&xid).unwrap();

        let recovery = other.source(&rig.database.url()).connect().unwrap();
        assert_eq!(recovery.info(), connection.info());
        assert!(recovery.lists(&xid));
        recovery.commit(&xid, false).unwrap();
        assert!(rig.has(&key) && !connection.lists(&xid));
    }
}

fn a_scan_tells_when_a_branch_was_prepared(driver: Driver) {
    let connection = Rig::new(driver).connect();
    let before = SystemTime::now() - Duration::from_millis(1);
    let xid = connection.prepared(&insert(&fresh()));
    assert!(connection.lists(&xid));
    assert!((before..=SystemTime::now()).contains(&connection.prepared_at(&xid).unwrap()));
    connection.rollback(&xid).unwrap();
}

fn another_database_of_the_cluster_is_another_resource(driver: Driver) {
    let connection = Rig::new(driver).connect();
    let other = driver.source(&Postgres::shared().url()).connect().unwrap();
    let xid = connection.prepared(&insert(&fresh()));
    assert_ne!(connection.info().identity(), other.info().identity());
    assert!(!other.lists(&xid));
    assert_eq!(code(other.rollback(&xid)), XaCode::NOTA);
    connection.rollback(&xid).unwrap();
}

fn a_duplicate_of_another_programs_branch_is_a_no_vote_that_spares_it(driver: Driver) {
    let (rig, keys) = (Rig::new(driver), [fresh(), fresh()]);
    let (first, second) = (rig.connect(), Rig::new(driver).connect());
    let xid = first.prepared(&insert(&keys[0]));
    second.start(&xid, Flags::NONE).unwrap();
    second.run(&insert(&keys[1])).unwrap();
    second.end(&xid, Flags::SUCCESS).unwrap();
    assert!(code(second.prepare(&xid)).is_rollback());
    first.commit(&xid, false).unwrap();
    assert!(rig.has(&keys[0]) && !rig.has(&keys[1]));
}

/// MariaDB can acknowledge and lose such a commit if the branch is still attached to its session.
#[test]
fn a_commit_that_races_with_the_close_of_the_preparing_session_is_not_lost() {
    let rig = Rig::new(Driver::MySql);
    let recovery = rig.connect();
    for _ in 0..100 {
        let key = fresh();
        let xid = rig.connect().prepared(&insert(&key));
        while let Err(error) = recovery.commit(&xid, false) {
            assert_eq!(error.code(), XaCode::RETRY);
        }
        assert!(rig.has(&key));
    }
}

fn a_branch_that_a_live_session_still_holds_is_not_taken_for_finished(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let (xid, mut holder) =
        (Xid::new(1, key.as_bytes(), b"").unwrap(), Outsider::new(&rig.database));
    for sql in [format!("XA START '{key}'"), insert(&key), format!("XA END '{key}'")] {
        holder.run(&sql);
    }
    holder.run(&format!("XA PREPARE '{key}'"));
    let recovery = rig.connect();
    assert_eq!(code(recovery.commit(&xid, false)), XaCode::RETRY);
    assert_eq!(code(recovery.rollback(&xid)), XaCode::RM_ERR);
    holder.run(&format!("XA COMMIT '{key}'"));
    assert_eq!(code(recovery.commit(&xid, false)), XaCode::NOTA);
}

/// Commits across `rig`, which `fault` keeps from hearing of it, and the other server.
fn leave_pending(
    rig: &Rig,
    proxy: &Proxy,
    key: &str,
    fault: Fault,
) -> (Manager, jta_servers::Trap) {
    let tm = Manager::builder().automatic_recovery(false).with_log(MemoryLog::new()).unwrap();
    let other = Rig::new(rig.driver.pick(Driver::MySql, Driver::Postgres));
    let trap = proxy.trap(rig.driver.pick("COMMIT PREPARED", "XA COMMIT"), fault);
    tm.begin().unwrap();
    for (name, rig) in [("ours", rig), ("theirs", &other)] {
        tm.register_lazy(name, Arc::new(rig.source.clone())).unwrap();
        let connection = Arc::new(rig.connect());
        tm.transaction().unwrap().enlist_resource(name, connection.clone()).unwrap();
        connection.run(&insert(key)).unwrap();
    }
    tm.commit().unwrap();
    assert!(trap.is_sprung() && other.has(key) && !rig.has(key));
    (tm, trap)
}

fn a_commit_lands_while_the_server_still_has_the_old_connection(driver: Driver) {
    let setup = Setup { timeout: Some(Duration::from_secs(5)), ..Setup::default() };
    let ((rig, proxy), key) = (Rig::new(driver).proxied(setup), fresh());
    let (tm, _trap) = leave_pending(&rig, &proxy, &key, Fault::HoldRequest);
    assert_eq!(tm.unfinished().len(), 1);
    wait_until("recovery has committed", || tm.recover(PATIENCE).unfinished.is_empty());
    assert!(rig.has(&key));
}

/// Checks that a decision waits while the address leads to `wrong`, and lands once it leads back.
fn redirect(driver: Driver, right: &Database, wrong: &Database, words: &str) {
    let ((rig, proxy), key) = (Rig::on(driver, right).proxied(Setup::default()), fresh());
    let (tm, _trap) = leave_pending(&rig, &proxy, &key, Fault::DropRequest);
    proxy.redirect(wrong.port());
    let recovery = tm.recover(Duration::from_millis(300));
    assert_eq!(recovery.unfinished.len(), 1);
    let mut problems = String::new();
    wait_until("the mismatch is reported", || {
        let problems_now = tm.recover(Duration::from_millis(300)).problems;
        problems = problems_now.iter().map(ToString::to_string).collect();
        problems.contains(words)
    });
    assert_eq!(tm.unfinished().len(), 1, "{problems}");
    proxy.redirect(right.port());
    wait_until("recovery has committed", || tm.recover(PATIENCE).unfinished.is_empty());
    assert!(rig.has(&key));
}

#[test]
fn postgres_keeps_a_decision_while_its_address_leads_to_a_replica_or_another_server() {
    let server = Postgres::start();
    let database = with_table(server.default_database());
    let replica = server.replica();
    for &driver in Driver::POSTGRES {
        let [primary, copy] =
            [&server, &replica].map(|at| driver.source(&at.url()).connect().unwrap());
        assert_eq!(primary.info().identity(), copy.info().identity());
        assert!(copy.info().is_replica() && !primary.info().is_replica());
        fails(driver.source(&replica.url()).check(), "replica");
    }
    redirect(Driver::Postgres, &database, &replica.default_database(), "replica");
    redirect(Driver::SqlxPostgres, &database, &Postgres::shared().default_database(), "postgres:");
}

#[test]
fn mariadb_keeps_a_decision_while_its_address_leads_to_a_replica_or_another_server() {
    let logging = Settings::new().set("log_bin", "binlog").set("sync_binlog", 1);
    let server = MariaDb::start_with(logging);
    let replica = MariaDb::start_with(Settings::new().set("server_id", 2));
    let database = with_table(server.default_database());
    let info =
        |driver: Driver, at: &MariaDb| driver.source(&at.url()).connect().unwrap().info().clone();
    let identity = info(Driver::MySql, &server).identity().to_owned();
    replica.sql(&format!(
        "SET GLOBAL slave_ddl_exec_mode = IDEMPOTENT; CHANGE MASTER TO MASTER_HOST = '127.0.0.1', \
         MASTER_PORT = {}, MASTER_USER = 'root'; START SLAVE",
        server.port()
    ));
    wait_until("the replica has the primary's identity row", || {
        replica.default_database().try_sql("SELECT count(*) FROM jta_identity") == Ok("1".into())
    });
    for &driver in Driver::MARIADB {
        assert!(info(driver, &replica).is_replica() && !info(driver, &server).is_replica());
        fails(driver.source(&replica.url()).check(), "replica");
    }
    replica.sql("STOP SLAVE");
    assert_ne!(info(Driver::MySql, &replica).identity(), identity);
    redirect(Driver::MySql, &database, &replica.default_database(), "mariadb:");
    redirect(Driver::SqlxMySql, &database, &MariaDb::shared().default_database(), "mariadb:");

    server.sql("SET GLOBAL sync_binlog = 0, GLOBAL innodb_flush_log_at_trx_commit = 2");
    for &driver in Driver::MARIADB {
        fails(driver.source(&server.url()).check(), "sync_binlog is 0");
        fails(driver.source(&server.url()).check(), "innodb_flush_log_at_trx_commit is 2");
    }
}

#[test]
fn a_postgres_account_that_may_not_list_or_finish_is_told_the_privilege() {
    let (database, role) = (with_table(Postgres::shared().database()), fresh());
    let owner = Rig::on(Driver::Postgres, &database).connect();
    let xid = owner.prepared(&insert(&fresh()));
    database.sql(&format!("CREATE ROLE {role} LOGIN; REVOKE ALL ON pg_prepared_xacts FROM PUBLIC"));
    for driver in Driver::POSTGRES {
        let source = driver.source(&format!("{}?user={role}", database.url()));
        let connection = source.connect().unwrap();
        assert_eq!(code(connection.recover(Flags::FULL_SCAN)), XaCode::RM_ERR);
        fails(source.check(), "SELECT on pg_prepared_xacts");
        assert_eq!(code(connection.commit(&xid, false)), XaCode::RM_ERR);
        fails(connection.rollback(&xid), "the role that prepared the branch or a superuser");
        fails(
            source
                .connect()
                .unwrap()
                .marker_store()
                .unwrap()
                .settle(&xid.transaction_id().unwrap()),
            "CREATE TABLE",
        );
    }
    owner.rollback(&xid).unwrap();
}

#[test]
fn a_mariadb_account_that_may_not_identify_or_finish_is_told_the_privilege() {
    let server = MariaDb::start();
    let database = with_table(server.default_database());
    server.sql("CREATE USER clerk; GRANT SELECT ON test.* TO clerk");
    let url = format!("{}?user=clerk", database.url());
    for driver in Driver::MARIADB {
        fails(driver.source(&url).connect(), "CREATE and INSERT");
    }
    let xid = Rig::on(Driver::MySql, &database).connect().prepared(&insert(&fresh()));
    server.sql("SET GLOBAL read_only = ON");
    for driver in Driver::MARIADB {
        let connection = driver.source(&url).connect().unwrap();
        assert!(connection.info().is_replica());
        fails(connection.commit(&xid, false), "READ_ONLY ADMIN");
        assert!(connection.lists(&xid));
    }
}

on!(every_driver: a_branch_that_one_driver_prepared_is_recovered_by_each);
on!(postgres:
    a_scan_tells_when_a_branch_was_prepared,
    another_database_of_the_cluster_is_another_resource,
    a_duplicate_of_another_programs_branch_is_a_no_vote_that_spares_it,
);
on!(mariadb: a_branch_that_a_live_session_still_holds_is_not_taken_for_finished);
on!([MySql]: a_commit_lands_while_the_server_still_has_the_old_connection);
