//! The shared log behind PgBouncer in transaction mode.

use std::{slice, thread};

use jta_log::{Log, LogErrorKind};
use jta_log_tests::{decision, records};
use jta_postgres::PgSource;
use jta_postgres::postgres::SimpleQueryMessage;
use jta_servers::{PgBouncer, Postgres, Settings};

use crate::postgres::patient;

#[test]
fn instances_share_one_server_session_and_leave_nothing_in_it() {
    let database = Postgres::shared().database();
    let bouncer =
        PgBouncer::start_with(&database, &[], Settings::new().set("default_pool_size", 1));
    let mut stranger = PgSource::new(bouncer.url()).unwrap().connect_plain().unwrap();
    stranger.batch_execute("SET synchronous_commit = off").unwrap();
    let mut session = || {
        let state = "SELECT pg_backend_pid(), string_agg(name || '=' || setting, ' '), \
                         (SELECT count(*) FROM pg_prepared_statements), \
                         (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' \
                             AND pid = pg_backend_pid()) \
                     FROM pg_settings WHERE source <> 'default'";
        let text = format!("SELECT state::text FROM ({state}) state");
        match &stranger.simple_query(&text).unwrap()[1] {
            SimpleQueryMessage::Row(row) => row.get(0).unwrap().to_owned(),
            other => panic!("{other:?}"),
        }
    };
    let before = session();
    assert!(before.contains("synchronous_commit=off"), "{before}");

    let [one, other] = [(); 2].map(|()| patient().open(bouncer.url()).unwrap());
    let written = [decision(&one, 1), decision(&other, 2)];
    thread::scope(|scope| {
        for (log, record) in [&one, &other].into_iter().zip(&written) {
            scope.spawn(|| (0..20).for_each(|_| log.force(slice::from_ref(record)).unwrap()));
        }
    });
    one.close().unwrap();
    assert_eq!(records(other.claim().unwrap()), written);
    assert_eq!(records(patient().verify(bouncer.url()).unwrap()), written);
    assert_eq!(session(), before);
}

#[test]
fn the_log_works_when_each_statement_meets_another_session() {
    let database = Postgres::shared().database();
    let fresh_each_time = Settings::new().set("server_lifetime", 0);
    let bouncer = PgBouncer::start_with(&database, &[], fresh_each_time);
    let [dead, survivor] = [(); 2].map(|()| patient().open(bouncer.url()).unwrap());
    let record = decision(&dead, 1);
    dead.force(slice::from_ref(&record)).unwrap();
    drop(dead);
    assert_eq!(survivor.claim().unwrap().records, slice::from_ref(&record));
    survivor.retire(record.serial);
    survivor.flush().unwrap();
    assert_eq!(database.number("SELECT count(*) FROM jta_log_record"), 0);
}

#[test]
fn a_search_path_that_pgbouncer_refuses_or_drops_is_an_error_that_names_it() {
    let database = Postgres::shared().database();
    database.sql("CREATE SCHEMA billing");
    let open = |settings| {
        let bouncer = PgBouncer::start_with(&database, &[], settings);
        patient().open(format!("{}?options=-csearch_path%3Dbilling", bouncer.url())).unwrap_err()
    };
    let refused = open(Settings::new());
    assert!(refused.to_string().contains("startup parameter"), "{refused}");
    let dropped = open(Settings::new().set("ignore_startup_parameters", "options"));
    assert_eq!(dropped.kind(), LogErrorKind::InvalidSetting);
    assert!(dropped.to_string().contains("ALTER ROLE"), "{dropped}");
    assert_eq!(database.number("SELECT count(*) FROM pg_class WHERE relname = 'jta_log'"), 0);
}
