//! A database that commits with a marker and is never prepared.

use std::thread;

use jta_servers::{Fault, Postgres, Settings, wait_until};
use jta_tm::ErrorKind;
use jta_xa::{Marker, MarkerStore, TransactionId, XaCode, XaDataSource, XaResource, Xid};

use crate::driver::{Driver, Setup};
use crate::outcomes::Bank;
use crate::rig::{Outsider, Rig, code, fails, fresh, insert, with_table};

const LAST: Setup = Setup { last_resource: true, isolation_level: None, timeout: None };

fn marker(xid: &Xid) -> Marker {
    Marker::new(xid.transaction_id().unwrap(), b"\0\xff'payload".to_vec())
}

#[test]
fn a_postgres_that_cannot_prepare_says_so_and_serves_as_the_last_resource() {
    let server = Postgres::start_with(Settings::new().set("max_prepared_transactions", 0));
    let database = with_table(server.default_database());
    for &driver in Driver::POSTGRES {
        let (rig, key) = (Rig::on(driver, &database), fresh());
        fails(rig.source.check(), "max_prepared_transactions is 0");
        let connection = rig.connect();
        let vote = connection.prepare(&connection.ended(&insert(&key)));
        assert!(code(vote.clone()).is_rollback());
        fails(vote, "max_prepared_transactions");

        let rig = rig.with(LAST);
        let bank = Bank::new(&rig);
        bank.commit(Some(&key), |client| drop(client.run(&insert(&key)).unwrap())).unwrap();
        assert!(rig.has(&key) && bank.other.has(&key));
    }
    server.sql("ALTER SYSTEM SET fsync = off; SELECT pg_reload_conf()");
    let source = Driver::Postgres.source_with(&database.url(), LAST).unwrap();
    wait_until("check names fsync", || {
        source.check().is_err_and(|error| error.to_string().contains("fsync is off"))
    });
}

fn a_transfer_with_a_last_resource_is_all_or_nothing(driver: Driver) {
    let ((rig, proxy), [kept, lost]) = (Rig::new(driver).proxied(LAST), [fresh(), fresh()]);
    let bank = Bank::new(&rig);
    bank.commit(Some(&kept), |client| drop(client.run(&insert(&kept)).unwrap())).unwrap();
    assert!(rig.has(&kept) && bank.other.has(&kept));

    let _trap = proxy.trap("jta_markers (id, payload", Fault::DropRequest);
    let result = bank.commit(Some(&lost), |client| drop(client.run(&insert(&lost)).unwrap()));
    let kind = result.unwrap_err().kind();
    assert!(matches!(kind, ErrorKind::Rollback | ErrorKind::OutcomeUnknown), "{kind:?}");
    wait_until("the other branch is rolled back", || !bank.other.is_locked(&lost));
    assert!(!rig.has(&lost) && !bank.other.has(&lost));
}

fn the_marker_and_the_commit_take_one_round_trip(driver: Driver) {
    let ((rig, proxy), key) = (Rig::new(driver).proxied(LAST), fresh());
    let connection = rig.connect();
    let (xid, before) = (connection.ended(&insert(&key)), proxy.requests());
    connection.commit_with_marker(&xid, &marker(&xid)).unwrap();
    assert_eq!(proxy.requests() - before, 1);
    let recovery = Rig::new(driver).connect();
    assert_eq!(recovery.settle(marker(&xid).transaction()).unwrap(), Some(marker(&xid)));
    assert!(rig.has(&key) && !recovery.info().is_last_resource());
}

fn a_commit_that_arrives_after_settling_fails(driver: Driver) {
    let ((rig, proxy), key) = (Rig::new(driver).proxied(LAST), fresh());
    let connection = rig.connect();
    let xid = connection.ended(&insert(&key));
    let trap = proxy.trap("jta_markers (id, payload", Fault::HoldRequest);
    thread::scope(|scope| {
        let commit = scope.spawn(|| connection.commit_with_marker(&xid, &marker(&xid)));
        trap.wait();
        assert_eq!(rig.connect().settle(marker(&xid).transaction()).unwrap(), None);
        trap.release();
        assert_eq!(code(commit.join().unwrap()), XaCode::RB_INTEGRITY);
    });
    assert!(!rig.has(&key));
}

fn settling_waits_for_a_commit_in_flight(driver: Driver) {
    let rig = Rig::new(driver).with(LAST);
    let (recovery, mut writer) = (rig.connect(), Outsider::new(&rig.database));
    for (end, committed) in [("COMMIT", true), ("ROLLBACK", false)] {
        let key = fresh();
        let id = TransactionId::new(key.as_bytes()).unwrap();
        writer.run("BEGIN");
        writer.run(&format!("INSERT INTO jta_markers (id, payload) VALUES ('{key}', 'p')"));
        let settled = thread::scope(|scope| {
            let settling = scope.spawn(|| recovery.settle(&id));
            rig.wait_for_statement(&id.to_string());
            writer.run(end);
            settling.join().unwrap().unwrap()
        });
        assert_eq!(settled, committed.then(|| Marker::new(id, b"p".to_vec())));
    }
}

fn more_markers_than_one_statement_takes_are_deleted(driver: Driver) {
    let (rig, prefix) = (Rig::new(driver).with(LAST), fresh());
    let connection = rig.connect();
    let keys: Vec<_> = (0..1001).map(|n| format!("{prefix}{n}")).collect();
    let rows: Vec<_> = keys.iter().map(|key| format!("('{key}', 'p')")).collect();
    rig.sql(&format!("INSERT INTO jta_markers (id, payload) VALUES {}", rows.join(",")));
    assert_eq!(connection.markers(prefix.as_bytes()).unwrap().len(), 1001);
    let ids: Vec<_> = keys.iter().map(|key| TransactionId::new(key.as_bytes()).unwrap()).collect();
    connection.delete_markers(&ids).unwrap();
    assert_eq!(connection.markers(prefix.as_bytes()).unwrap(), []);
}

fn a_one_phase_commit_is_flushed_whatever_the_sessions_default(driver: Driver) {
    let (rig, name) = (Rig::new(driver), fresh());
    rig.sql(&format!(
        "CREATE TABLE {name} (n int); CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS \
         $$BEGIN ASSERT current_setting('synchronous_commit') = 'on'; RETURN NULL; END$$; \
         CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON {name} INITIALLY DEFERRED \
         FOR EACH ROW EXECUTE FUNCTION {name}()"
    ));
    let (connection, write) = (rig.connect(), format!("INSERT INTO {name} VALUES (1)"));
    connection.run("SET synchronous_commit = off").unwrap();
    fails(connection.run(&write), "assertion failed");
    connection.commit(&connection.ended(&write), true).unwrap();
}

on!(every_driver:
    a_transfer_with_a_last_resource_is_all_or_nothing,
    the_marker_and_the_commit_take_one_round_trip,
    a_commit_that_arrives_after_settling_fails,
    settling_waits_for_a_commit_in_flight,
);
on!([Postgres, MySql]: more_markers_than_one_statement_takes_are_deleted);
on!([Postgres]: a_one_phase_commit_is_flushed_whatever_the_sessions_default);
