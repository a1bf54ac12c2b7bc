//! The shared log's database changes its primary.

use std::thread;
use std::time::Duration;

use jta_log::{Log, LogErrorKind, WriteError};
use jta_log_tests::{decision, records};
use jta_servers::{Postgres, PostgresPair, Proxy, Settings, wait_until};

use crate::postgres::patient;

fn host_list(ports: &[u16]) -> String {
    let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    format!("postgres://postgres@{}/postgres", hosts.join(","))
}

fn reload(server: &Postgres, setting: &str, value: &str) {
    server.sql(&format!("ALTER SYSTEM SET {setting} = '{value}'"));
    server.sql("SELECT pg_reload_conf()");
    wait_until("the setting holds", || server.sql(&format!("SHOW {setting}")) == value);
}

#[test]
fn the_log_follows_the_primary_through_a_crash_and_a_demotion_and_no_write_fails() {
    let mut pair = PostgresPair::start();
    // The standby comes first, and the URL does not ask for a primary.
    let log = patient().open(host_list(&[pair.standby().port(), pair.primary().port()])).unwrap();
    let written = [1, 2, 3].map(|counter| decision(&log, counter));
    log.force(&written[..1]).unwrap();

    pair.fail_over();
    pair.rejoin();
    log.force(&written[1..2]).unwrap();

    // The log's session stays open this time, and turns read-only.
    reload(pair.primary(), "default_transaction_read_only", "on");
    reload(pair.standby(), "synchronous_standby_names", "");
    pair.standby().promote();
    log.force(&written[2..]).unwrap();
    assert_eq!(records(log.claim().unwrap()), written);
    assert_eq!(pair.standby().sql("SELECT count(*) FROM jta_log_record"), "3");
    assert_eq!(patient().open(pair.primary().url()).unwrap_err().kind(), LogErrorKind::Io);
}

#[test]
fn a_write_whose_wait_for_the_standby_is_cancelled_is_not_acknowledged() {
    let server = Postgres::start_with(Settings::new().set("client_min_messages", "error"));
    let log = patient().open(server.url()).unwrap();
    reload(&server, "synchronous_standby_names", "absent");
    let waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    let cancel = format!("SELECT count(pg_cancel_backend(pid)) {waiting}");
    // Commits wait only once the checkpointer has seen the setting, which a checkpoint makes sure.
    server.sql("CHECKPOINT");
    thread::scope(|scope| {
        let writer = scope.spawn(|| log.force(&[decision(&log, 1)]));
        wait_until("the write ends", || {
            server.sql(&cancel);
            writer.is_finished()
        });
        let Err(WriteError::Unknown(error)) = writer.join().unwrap() else {
            panic!("acknowledged")
        };
        assert!(error.to_string().contains("synchronous standby"), "{error}");
    });
    reload(&server, "synchronous_standby_names", "");
    assert_eq!(log.claim().unwrap().records.len(), 1);
}

#[test]
fn a_silent_host_leaves_time_for_the_next_in_the_list() {
    let database = Postgres::shared().database();
    let silent = Proxy::start(database.port());
    silent.stall();
    let url = host_list(&[silent.port(), database.port()]);
    let url = format!("{}{}", url.trim_end_matches("postgres"), database.name());
    wait_until("the log opens", || patient().timeout(Duration::from_secs(2)).open(&url).is_ok());
}
