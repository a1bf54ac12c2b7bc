//! What a client may do, inside a branch and outside.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use jta_postgres::IsolationLevel;
use jta_xa::{Flags, Gate, XaCode, XaConnection, XaError, XaResource};

use crate::driver::{Driver, Setup};
use crate::rig::{Rig, code, fails, fresh, insert, xid};

fn an_enlisted_client_refuses_to_end_its_transaction(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let connection = rig.connect();
    let xid = connection.begin(&insert(&key));
    let own = driver.pick(
        ["END", "ABORT", "PREPARE TRANSACTION 'mine'", "RESET ALL"],
        ["SET autocommit = 1", "SET @@session.autocommit=1", "XA END 'x'", "/*!50000 COMMIT */"],
    );
    let common = ["COMMIT", "rollback", "BEGIN", "SELECT 1; /* now */ commit", "START TRANSACTION"];
    let mut client = connection.client(Gate::open());
    for sql in own.iter().chain(&common) {
        fails(client.run(sql), "not allowed inside a global transaction");
    }
    match (driver, client.run_locally("SELECT 1", Some(true))) {
        (Driver::Orm(_), savepoint) => savepoint.unwrap(),
        (_, refused) => fails(refused, "not allowed inside a global transaction"),
    }
    assert_eq!(client.run("SELECT '; COMMIT'").unwrap().unwrap(), "; COMMIT");
    assert!(!rig.has(&key));
    connection.end(&xid, Flags::SUCCESS).unwrap();
    connection.commit(&xid, true).unwrap();
    assert!(rig.has(&key));
}

fn a_client_works_only_in_the_branch_that_it_was_made_for(driver: Driver) {
    let (rig, key, same) = (Rig::new(driver), fresh(), xid());
    let connection = rig.connect();
    let mut local = connection.client(Gate::open());
    connection.start(&same, Flags::NONE).unwrap();
    let mut enlisted = connection.client(Gate::open());
    fails(local.run(&insert(&key)), "associated with branch");
    connection.end(&same, Flags::SUSPEND).unwrap();
    fails(enlisted.run(&insert(&key)), "suspended");
    connection.start(&same, Flags::RESUME).unwrap();
    enlisted.run("SELECT 1").unwrap();
    connection.end(&same, Flags::SUCCESS).unwrap();
    fails(enlisted.run(&insert(&key)), "has ended");
    connection.commit(&same, true).unwrap();
    fails(enlisted.run(&insert(&key)), "is over");

    connection.start(&same, Flags::NONE).unwrap();
    fails(enlisted.run(&insert(&key)), "is over");
    connection.end(&same, Flags::SUCCESS).unwrap();
    connection.commit(&same, true).unwrap();
    assert!(!rig.has(&key));
    local.run(&insert(&key)).unwrap();
    assert!(rig.has(&key));
}

fn a_closed_gate_stops_each_statement(driver: Driver) {
    let (rig, key, closed) = (Rig::new(driver), fresh(), Arc::new(AtomicBool::new(false)));
    let (connection, xid) = (rig.connect(), xid());
    let gate = || {
        let closed = Arc::clone(&closed);
        Gate::new(move || match closed.load(Ordering::SeqCst) {
            true => Err(XaError::new(XaCode::PROTO, "the gate is closed")),
            false => Ok(()),
        })
    };
    let mut local = connection.client(gate());
    connection.start(&xid, Flags::NONE).unwrap();
    let mut enlisted = connection.client(gate());
    enlisted.run("SELECT 1").unwrap();
    closed.store(true, Ordering::SeqCst);
    fails(enlisted.run(&insert(&key)), "the gate is closed");
    connection.end(&xid, Flags::SUCCESS).unwrap();
    connection.commit(&xid, true).unwrap();
    fails(local.run(&insert(&key)), "the gate is closed");
    assert!(!rig.has(&key));
    drop((local, enlisted));
    assert_eq!(Arc::strong_count(&closed), 1);
}

fn a_local_transaction_commits_only_when_told_to(driver: Driver) {
    let rig = Rig::new(driver);
    let connection = rig.connect();
    let mut client = connection.client(Gate::open());
    for end in [Some(true), Some(false), None] {
        let (key, next) = (fresh(), fresh());
        client.run_locally(&insert(&key), end).unwrap();
        client.run(&insert(&next)).unwrap();
        assert_eq!(rig.has(&key), end == Some(true));
        assert!(rig.has(&next) && connection.is_reusable_on(driver));
    }
}

fn the_commit_of_a_failed_local_transaction_is_an_error(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let connection = rig.connect();
    let sql = format!("{}; SELECT 1 / 0", insert(&key));
    fails(connection.client(Gate::open()).run_locally(&sql, Some(true)), "aborted");
    assert!(!rig.has(&key) && connection.is_reusable());

    // The server raises this at the commit, as it does a conflict between serializable transactions.
    let conflict = "CREATE TEMP TABLE t (id int); \
        CREATE FUNCTION pg_temp.lose() RETURNS trigger LANGUAGE plpgsql \
        AS 'BEGIN RAISE serialization_failure; END'; \
        CREATE CONSTRAINT TRIGGER lose AFTER INSERT ON t INITIALLY DEFERRED \
        FOR EACH ROW EXECUTE FUNCTION pg_temp.lose(); INSERT INTO t VALUES (1)";
    fails(connection.client(Gate::open()).run_locally(conflict, Some(true)), "XA_RBTRANSIENT");
}

fn an_open_local_transaction_keeps_branches_and_pools_away(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let connection = rig.connect();
    connection.run(&format!("BEGIN; {}", insert(&key))).unwrap();
    assert!(!connection.is_reusable());
    assert_eq!(code(connection.start(&xid(), Flags::NONE)), XaCode::OUTSIDE);
    assert!(!rig.has(&key));
    connection.run("COMMIT").unwrap();
    assert!(rig.has(&key) && connection.is_reusable_on(driver));
}

fn a_local_transaction_that_text_does_not_show_is_found_by_the_server(driver: Driver) {
    let connection = Rig::new(driver).connect();
    connection.run("SET standard_conforming_strings = off").ok();
    let hidden = driver.pick(r"SELECT '\''; BEGIN; --'", "EXECUTE IMMEDIATE 'START TRANSACTION'");
    connection.run(hidden).unwrap();
    assert_eq!(code(connection.start(&xid(), Flags::NONE)), XaCode::OUTSIDE);
}

fn the_isolation_level_of_the_source_holds_in_a_branch(driver: Driver) {
    let setup = Setup { isolation_level: Some(IsolationLevel::Serializable), ..Setup::default() };
    let connection = Rig::new(driver).with(setup).connect();
    let query = driver.pick("SHOW transaction_isolation", "SELECT lower(@@tx_isolation)");
    for _ in 0..2 {
        let xid = connection.begin("SELECT 1");
        assert_eq!(connection.run(query).unwrap().unwrap(), "serializable");
        connection.rollback(&xid).unwrap();
    }
}

fn a_branch_may_set_its_own_isolation_level(driver: Driver) {
    let connection = Rig::new(driver).connect();
    connection.begin("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ");
    assert_eq!(connection.run("SHOW transaction_isolation").unwrap().unwrap(), "repeatable read");
}

fn a_connection_holds_32_unprepared_branches_and_no_more(driver: Driver) {
    let connection = Rig::new(driver).connect();
    let xids: Vec<_> = (0..32).map(|_| connection.ended("SELECT 1")).collect();
    fails(connection.start(&xid(), Flags::NONE), "at most 32 unprepared branches");
    connection.rollback(&xids[0]).unwrap();
    connection.start(&xid(), Flags::NONE).unwrap();
}

on!(every_driver:
    an_enlisted_client_refuses_to_end_its_transaction,
    a_client_works_only_in_the_branch_that_it_was_made_for,
    a_closed_gate_stops_each_statement,
    a_local_transaction_commits_only_when_told_to,
    an_open_local_transaction_keeps_branches_and_pools_away,
    a_local_transaction_that_text_does_not_show_is_found_by_the_server,
    the_isolation_level_of_the_source_holds_in_a_branch,
);
on!(postgres:
    the_commit_of_a_failed_local_transaction_is_an_error,
    a_branch_may_set_its_own_isolation_level,
);
on!([MySql]: a_connection_holds_32_unprepared_branches_and_no_more);
