//! Timeouts, lost connections and silent servers.

use std::thread;
use std::time::Duration;

use jta_servers::{Database, Fault, MariaDb, Postgres, Server, wait_until};
use jta_xa::{Flags, XaCode, XaConnection, XaDataSource, XaResource};

use crate::driver::{Driver, Setup};
use crate::rig::{Outsider, Rig, code, fails, fresh, insert, update, with_table, xid};

fn an_interrupt_frees_the_locks_of_a_branch_that_is_stuck(driver: Driver) {
    let rig = Rig::new(driver);
    let (ours, theirs, late) = (rig.row(), rig.row(), fresh());
    let mut blocker = Outsider::new(&rig.database);
    blocker.run("BEGIN");
    blocker.run(&update(&theirs));
    let connection = rig.connect();
    let xid = connection.begin(&update(&ours));
    thread::scope(|scope| {
        let stuck = scope.spawn(|| connection.run(&update(&theirs)));
        rig.wait_for_statement(&theirs);
        assert!(rig.is_locked(&ours));
        connection.interrupt(&xid).unwrap();
        fails(stuck.join().unwrap(), driver.timed_out());
    });
    wait_until("the branch's lock is free", || !rig.is_locked(&ours));
    fails(connection.run(&insert(&late)), "timed out");
    assert_eq!(code(connection.end(&xid, Flags::FAIL)), XaCode::RB_TIMEOUT);
    connection.rollback(&xid).unwrap();
    fails(connection.run(&insert(&late)), "timeout");
    assert!(!rig.has(&late) && !connection.is_reusable());
}

fn an_interrupt_ends_the_session_that_the_network_has_orphaned(driver: Driver) {
    let (rig, proxy) = Rig::new(driver).proxied(Setup::default());
    let (connection, row) = (rig.connect(), rig.row());
    let xid = connection.begin(&update(&row));
    let trap = proxy.trap("orphan", Fault::HoldRequest);
    thread::scope(|scope| {
        let stuck = scope.spawn(|| connection.run("SELECT 'orphan'"));
        trap.wait();
        connection.interrupt(&xid).unwrap();
        assert!(stuck.join().unwrap().is_err());
    });
    wait_until("the branch's lock is free", || !rig.is_locked(&row));
}

fn a_late_interrupt_harms_neither_a_prepared_branch_nor_the_next(driver: Driver) {
    let (rig, keys) = (Rig::new(driver), [fresh(), fresh()]);
    let connection = rig.connect();
    let first = connection.prepared(&insert(&keys[0]));
    connection.interrupt(&first).unwrap();
    connection.commit(&first, false).unwrap();
    let second = connection.ended(&insert(&keys[1]));
    connection.interrupt(&first).unwrap();
    connection.commit(&second, true).unwrap();
    assert!(rig.has(&keys[0]) && rig.has(&keys[1]) && connection.is_reusable());
}

fn an_interrupt_during_prepare_fails_it_and_leaves_the_rollback_to_recovery(driver: Driver) {
    let (rig, proxy) = Rig::new(driver).proxied(Setup::default());
    let (connection, key) = (rig.connect(), fresh());
    let xid = connection.ended(&insert(&key));
    let trap = proxy.trap("PREPARE", Fault::HoldReply);
    let recovery = rig.connect();
    thread::scope(|scope| {
        let vote = scope.spawn(|| connection.prepare(&xid));
        trap.wait();
        wait_until("the branch is prepared", || recovery.lists(&xid));
        connection.interrupt(&xid).unwrap();
        assert_eq!(code(vote.join().unwrap()), XaCode::RM_FAIL);
    });
    assert_eq!(code(connection.rollback(&xid)), XaCode::RM_FAIL);
    recovery.rollback(&xid).unwrap();
    assert!(!rig.has(&key));
}

#[test]
fn an_interrupt_ends_a_postgres_session_that_switched_its_role() {
    // A table of its own, because PostgreSQL fails one of two grants that come at once.
    let rig = Rig::on(Driver::Postgres, &with_table(jta_servers::Postgres::shared().database()));
    let ((mut rig, proxy), role) = (rig.proxied(Setup::default()), fresh());
    rig.sql(&format!("CREATE ROLE {role}; GRANT ALL ON item TO {role}"));
    let url = format!("{}?options=-c%20role={role}", rig.database.url_through(&proxy));
    rig.source = rig.driver.source(&url);
    let (connection, row) = (rig.connect(), rig.row());
    let xid = connection.begin(&update(&row));
    assert_eq!(connection.run("SELECT current_user").unwrap(), Some(role));
    let _trap = proxy.trap("ROLLBACK", Fault::HoldRequest);
    connection.interrupt(&xid).unwrap();
    wait_until("the branch's lock is free", || !rig.is_locked(&row));
}

/// After a restart, fills the server with sessions, and interrupts a branch from before.
fn restart_and_interrupt(drivers: &[Driver], server: &Server, database: &Database) -> Vec<bool> {
    let own_id = drivers[0].pick("SELECT pg_backend_pid()", "SELECT CONNECTION_ID()");
    let old = drivers.iter().map(|driver| {
        let connection = driver.source(&database.url()).connect().unwrap();
        let xid = connection.begin(&insert(&fresh()));
        let id = connection.run(own_id).unwrap();
        (connection, xid, id)
    });
    let old: Vec<_> = old.collect();
    server.restart();
    let source = drivers[0].source(&database.url());
    let new: Vec<_> = (0..16).map(|_| source.connect().unwrap()).collect();
    let ids: Vec<_> = new.iter().map(|connection| connection.run(own_id).unwrap()).collect();
    for (connection, xid, _) in &old {
        connection.interrupt(xid).unwrap();
    }
    new.iter().for_each(|connection| connection.ping().unwrap());
    old.iter().map(|(_, _, id)| ids.contains(id)).collect()
}

#[test]
fn an_interrupt_spares_the_mariadb_session_that_has_its_id_after_a_restart() {
    let server = MariaDb::start();
    let database = with_table(server.default_database());
    let reused = restart_and_interrupt(Driver::MARIADB, &server, &database);
    assert_eq!(reused, [true, true], "the test must make the server reuse both ids");
}

/// No test can choose a process id. So an operator in the test's database shifts the start time
/// that the adapter reads, which is how a later owner of its id looks.
#[test]
fn an_interrupt_spares_a_postgres_session_with_its_id_and_another_start_time() {
    let database = with_table(Postgres::shared().database());
    let shift = |seconds: u32| {
        database.sql(&format!(
            "CREATE OR REPLACE FUNCTION times(numeric, int) RETURNS numeric \
             LANGUAGE sql AS 'SELECT ($1 + {seconds}::numeric) * $2::numeric'"
        ))
    };
    shift(0);
    database.sql("CREATE OPERATOR public.* (leftarg = numeric, rightarg = int, function = times)");
    for (round, &driver) in (1..).zip(Driver::POSTGRES) {
        let (rig, proxy) = Rig::on(driver, &database).proxied(Setup::default());
        let (connection, row) = (rig.connect(), rig.row());
        let xid = connection.begin(&update(&row));
        let _trap = proxy.trap("ROLLBACK", Fault::HoldRequest);
        shift(round);
        connection.interrupt(&xid).unwrap();
        assert_eq!(proxy.accepted(), 2, "the interrupt opens a session to look for the old one");
        assert!(rig.is_locked(&row));
    }
}

fn a_silent_server_gives_rmfail_and_never_a_hang(driver: Driver) {
    let setup = Setup { timeout: Some(Duration::from_millis(400)), ..Setup::default() };
    let (rig, proxy) = Rig::new(driver).proxied(setup);
    // So short a deadline may also pass on a busy machine, before the server falls silent.
    let mut ready = None;
    wait_until("a branch has ended", || {
        ready = rig.source.connect().ok().and_then(|connection| {
            let xid = xid();
            connection.start(&xid, Flags::NONE).ok()?;
            connection.run("SELECT 1").ok()?;
            connection.end(&xid, Flags::SUCCESS).ok().map(|()| (connection, xid))
        });
        ready.is_some()
    });
    let (connection, xid) = ready.unwrap();
    proxy.stall();
    let answer = connection.commit(&xid, true);
    // After a raw connection it is the check that meets the silence, and no commit is sent.
    let expected = if driver.is_raw() { XaCode::RB_COMM_FAIL } else { XaCode::RM_FAIL };
    assert_eq!(code(answer.clone()), expected);
    fails(answer, "did not answer within 400ms");
    assert_eq!(code(rig.source.connect()), XaCode::RM_FAIL);
    assert!(!connection.is_reusable());
}

fn a_statement_may_take_longer_than_the_network_timeout(driver: Driver) {
    let setup = Setup { timeout: Some(Duration::from_millis(300)), ..Setup::default() };
    let rig = Rig::new(driver).with(setup);
    let mut connection = None;
    wait_until("a connection opens in time", || {
        connection = rig.source.connect().ok();
        connection.is_some()
    });
    connection.unwrap().run(driver.pick("SELECT pg_sleep(0.5)", "DO SLEEP(0.5)")).unwrap();
}

fn a_lost_reply_to_a_commit_is_rmfail(driver: Driver) {
    let (rig, proxy) = Rig::new(driver).proxied(Setup::default());
    for one_phase in [true, false] {
        let (connection, key) = (rig.connect(), fresh());
        let sql = insert(&key);
        let xid = if one_phase { connection.ended(&sql) } else { connection.prepared(&sql) };
        let _trap = proxy.trap("COMMIT", Fault::DropReply);
        assert_eq!(code(connection.commit(&xid, one_phase)), XaCode::RM_FAIL);
        wait_until("the commit has landed", || rig.has(&key));
        assert!(!connection.is_reusable());
    }
}

fn a_connection_lost_between_statements_never_reconnects(driver: Driver) {
    let (rig, proxy) = Rig::new(driver).proxied(Setup::default());
    let (connection, keys) = (rig.connect(), [fresh(), fresh()]);
    let xid = connection.begin(&insert(&keys[0]));
    proxy.cut();
    for _ in 0..2 {
        assert!(connection.run(&insert(&keys[1])).is_err());
    }
    connection.end_failed(driver, &xid, XaCode::RB_COMM_FAIL);
    assert_eq!(code(connection.prepare(&xid)), XaCode::RB_COMM_FAIL);
    assert!(connection.run(&insert(&keys[1])).is_err());
    assert!(!rig.has(&keys[0]) && !rig.has(&keys[1]));
}

on!(every_driver:
    an_interrupt_frees_the_locks_of_a_branch_that_is_stuck,
    an_interrupt_ends_the_session_that_the_network_has_orphaned,
    a_late_interrupt_harms_neither_a_prepared_branch_nor_the_next,
    an_interrupt_during_prepare_fails_it_and_leaves_the_rollback_to_recovery,
    a_silent_server_gives_rmfail_and_never_a_hang,
    a_lost_reply_to_a_commit_is_rmfail,
    a_connection_lost_between_statements_never_reconnects,
);
on!([MySql]: a_statement_may_take_longer_than_the_network_timeout);
