//! `COPY` inside a transaction.

use std::thread;
use std::time::Duration;

use jta_servers::wait_until;
use jta_xa::{Flags, Gate, Vote, XaCode, XaConnection, XaResource};

use crate::driver::{Client, Driver, Setup};
use crate::rig::{Outsider, Rig, code, fails, fresh, insert, update, xid};
use crate::streams::{commit, numbers};

const COPY_IN: &str = "COPY item FROM STDIN";

fn line(key: &str) -> String {
    format!("{key}\tcopied\n")
}

fn a_copy_is_prepared_and_ends_with_its_transaction(driver: Driver) {
    let rig = Rig::new(driver);
    let connection = rig.connect();
    for commits in [true, false] {
        let (xid, prefix) = (xid(), fresh());
        connection.start(&xid, Flags::NONE).unwrap();
        let mut client = connection.client(Gate::open());
        let mut copy = client.lines_in(COPY_IN).unwrap();
        let data: String = (0..5000).map(|n| line(&format!("{prefix}-{n}"))).collect();
        copy.put(&data[..7]).and_then(|()| copy.put(&data[7..])).unwrap();
        assert_eq!(copy.complete().unwrap(), 5000);
        let out = format!("COPY (SELECT v FROM item WHERE k LIKE '{prefix}%') TO STDOUT");
        let lines: Vec<_> = client.lines_out(&out).unwrap().map(Result::unwrap).collect();
        assert_eq!(lines, ["copied"; 5000]);
        connection.end(&xid, Flags::SUCCESS).unwrap();
        assert_eq!(connection.prepare(&xid).unwrap(), Vote::Commit);
        assert!(!rig.has(&format!("{prefix}-0")));
        if commits { connection.commit(&xid, false) } else { connection.rollback(&xid) }.unwrap();
        assert_eq!(rig.has(&format!("{prefix}-4999")), commits);
        assert!(connection.is_reusable());
    }
}

fn an_open_copy_fails_its_threads_statements_and_holds_up_other_threads(driver: Driver) {
    let (rig, keys) = (Rig::new(driver), [fresh(), fresh()]);
    let connection = rig.connect();
    let xid = connection.begin("SELECT 1");
    let mut copy = connection.client(Gate::open()).lines_in(COPY_IN).unwrap();
    fails(connection.run("SELECT 1"), "COPY FROM STDIN is still open");
    thread::scope(|scope| {
        let other = scope.spawn(|| connection.run(&insert(&keys[1])));
        (0..200).for_each(|_| copy.put(&line(&fresh())).unwrap());
        copy.put(&line(&keys[0])).unwrap();
        assert!(!other.is_finished());
        assert_eq!(copy.complete().unwrap(), 201);
        other.join().unwrap().unwrap();
    });
    commit(&connection, &xid).unwrap();
    assert!(rig.has(&keys[0]) && rig.has(&keys[1]));
}

fn a_statement_waits_for_an_idle_copy_no_longer_than_the_network_timeout(driver: Driver) {
    let setup = Setup { timeout: Some(Duration::from_secs(1)), ..Setup::default() };
    let rig = Rig::new(driver).with(setup);
    let connection = rig.connect_in_time();
    let _copy = connection.client(Gate::open()).lines_in(COPY_IN).unwrap();
    let waited = thread::scope(|scope| scope.spawn(|| connection.run("SELECT 1")).join().unwrap());
    fails(waited, "COPY FROM STDIN is still open");
}

fn an_unfinished_copy_rolls_its_transaction_back(driver: Driver) {
    let rig = Rig::new(driver);
    for (dropped, words) in [(true, "COPY was dropped unfinished"), (false, "is still open")] {
        let (connection, keys) = (rig.connect(), [fresh(), fresh()]);
        let xid = connection.begin(&insert(&keys[0]));
        let mut copy = Some(connection.client(Gate::open()).lines_in(COPY_IN).unwrap());
        copy.as_mut().unwrap().put(&line(&keys[1])).unwrap();
        drop(copy.take_if(|_| dropped));
        let refused = commit(&connection, &xid);
        assert!(code(refused.clone()).is_rollback());
        fails(refused, words);
        assert!(copy.is_none_or(|copy| copy.complete().is_err()));
        assert!(!rig.has(&keys[0]) && !rig.has(&keys[1]));
    }
}

fn a_savepoint_survives_bad_data_and_an_aborted_copy(driver: Driver) {
    let (rig, keys) = (Rig::new(driver), [fresh(), fresh()]);
    let connection = rig.connect();
    let xid = connection.begin(&format!("{}; SAVEPOINT s", insert(&keys[0])));
    let mut client = connection.client(Gate::open());
    for aborts in [false, true] {
        let mut copy = client.lines_in(COPY_IN).unwrap();
        copy.put(&line(&keys[1])).unwrap();
        if aborts {
            copy.give_up().unwrap();
        } else {
            copy.put(&line(&keys[0])).unwrap();
            fails(copy.complete(), "duplicate key");
        }
        fails(client.run("SELECT 1"), "aborted");
        client.run("ROLLBACK TO s").unwrap();
    }
    commit(&connection, &xid).unwrap();
    assert!(rig.has(&keys[0]) && !rig.has(&keys[1]) && connection.is_reusable());
}

/// After some of these the drivers would take each answer for that of the next statement.
fn a_copy_that_fails_early_rolls_back_and_leaves_no_wrong_answers(driver: Driver) {
    let (rig, view) = (Rig::new(driver), fresh());
    rig.sql(&format!("CREATE VIEW {view} AS SELECT 1 AS n"));
    for (sql, inward, words) in [
        ("COPY nowhere FROM STDIN", true, "does not exist"),
        (&format!("COPY {view} FROM STDIN"), true, "cannot copy to view"),
        ("COPY nowhere TO STDOUT", false, "does not exist"),
        ("COPY (SELECT 1 / (3 - n) FROM generate_series(1, 5) n) TO STDOUT", false, "by zero"),
        ("SELECT 1", true, ""),
        ("SELECT 1", false, ""),
        (COPY_IN, false, ""),
    ] {
        let (connection, key) = (rig.connect(), fresh());
        let xid = connection.begin(&insert(&key));
        let mut client = connection.client(Gate::open());
        let copy = |client: &mut Box<dyn Client>| match inward {
            true => client.lines_in(sql).and_then(|copy| copy.complete()).map(drop),
            false => {
                client.lines_out(sql).and_then(|mut lines| lines.try_for_each(|l| l.map(drop)))
            }
        };
        fails(copy(&mut client), words);
        assert!(client.run("SELECT 1").is_err(), "{sql}");
        assert!(code(commit(&connection, &xid)).is_rollback(), "{sql}");
        assert!(!rig.has(&key), "{sql}");

        let mut client = rig.connect().client(Gate::open());
        fails(copy(&mut client), words);
        for text in ["one", "two"] {
            let answer = client.run(&format!("SELECT '{text}'"));
            assert!(answer.is_err() || answer.unwrap().as_deref() == Some(text), "{sql}");
        }
    }
}

fn a_copy_out_may_be_dropped_or_left_open(driver: Driver) {
    let (rig, keys) = (Rig::new(driver), [fresh(), fresh()]);
    let connection = rig.connect();
    let xid = connection.begin(&insert(&keys[0]));
    let mut client = connection.client(Gate::open());
    let out = format!("COPY ({}) TO STDOUT", numbers(driver, 3000, 100));
    for taken in [0, 1] {
        assert_eq!(client.lines_out(&out).unwrap().take(taken).count(), taken);
    }
    let lines = client.lines_out(&out).unwrap();
    connection.run(&insert(&keys[1])).unwrap();
    assert_eq!(lines.map(Result::unwrap).count(), 3000);
    drop(client.lines_out(&out).unwrap());
    commit(&connection, &xid).unwrap();
    assert!(rig.has(&keys[0]) && rig.has(&keys[1]) && connection.is_reusable());
}

fn an_error_in_a_dropped_copy_out_rolls_back(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let connection = rig.connect();
    let xid = connection.begin(&insert(&key));
    let out = "COPY (SELECT 1 / (30000 - n) FROM generate_series(1, 30000) n) TO STDOUT";
    drop(connection.client(Gate::open()).lines_out(out).unwrap());
    assert!(code(commit(&connection, &xid)).is_rollback());
    assert!(!rig.has(&key));
}

fn a_timeout_stops_a_copy_that_waits_for_a_lock(driver: Driver) {
    let (rig, theirs) = (Rig::new(driver), fresh());
    let (ours, mut blocker) = (rig.row(), Outsider::new(&rig.database));
    blocker.run(&format!("BEGIN; {}", insert(&theirs)));
    let connection = rig.connect();
    let xid = connection.begin(&update(&ours));
    let sql = format!("{COPY_IN} -- {theirs}");
    let mut copy = connection.client(Gate::open()).lines_in(&sql).unwrap();
    copy.put(&line(&theirs)).unwrap();
    thread::scope(|scope| {
        let stuck = scope.spawn(|| copy.complete());
        rig.wait_for_statement(&theirs);
        connection.interrupt(&xid).unwrap();
        fails(stuck.join().unwrap(), "timed out");
    });
    wait_until("the branch's lock is free", || !rig.is_locked(&ours));
    assert_eq!(code(commit(&connection, &xid)), XaCode::RB_TIMEOUT);
}

fn a_copy_outside_a_transaction_reports_a_commit_that_fails(driver: Driver) {
    let (rig, table) = (Rig::new(driver), fresh());
    rig.sql(&format!("CREATE TABLE {table} (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)"));
    let mut client = rig.connect().client(Gate::open());
    let mut copy = |data| {
        let mut copy = client.lines_in(&format!("COPY {table} FROM STDIN")).unwrap();
        copy.put(data).and_then(|()| copy.complete())
    };
    fails(copy("1\n1\n"), "duplicate key");
    assert_eq!(copy("1\n2\n").unwrap(), 2);
    assert_eq!(rig.sql(&format!("SELECT count(*) FROM {table}")).unwrap(), "2");
}

on!(postgres:
    a_copy_is_prepared_and_ends_with_its_transaction,
    an_open_copy_fails_its_threads_statements_and_holds_up_other_threads,
    a_statement_waits_for_an_idle_copy_no_longer_than_the_network_timeout,
    an_unfinished_copy_rolls_its_transaction_back,
    a_savepoint_survives_bad_data_and_an_aborted_copy,
    a_copy_that_fails_early_rolls_back_and_leaves_no_wrong_answers,
    a_copy_out_may_be_dropped_or_left_open,
    an_error_in_a_dropped_copy_out_rolls_back,
    a_timeout_stops_a_copy_that_waits_for_a_lock,
    a_copy_outside_a_transaction_reports_a_commit_that_fails,
);
