//! The shared log on servers that are not set up as usual.

use std::slice;
use std::sync::{Arc, Mutex};

use jta_log::{Log, LogErrorKind};
use jta_log_tests::{decision, records, refusal};
use jta_servers::{Postgres, Proxy, Settings, wait_until};

use crate::postgres::patient;

/// With these settings a commit stays in the server's memory for ten seconds, so a kill loses it.
#[test]
fn a_decision_survives_a_crash_whatever_level_turns_synchronous_commit_off() {
    let lazy = Settings::new().set("synchronous_commit", "off").set("wal_writer_delay", "10s");
    let server = Postgres::start_with(lazy);
    server.sql(
        "SET synchronous_commit = on; ALTER ROLE postgres SET synchronous_commit = off; \
         ALTER DATABASE postgres SET synchronous_commit = off",
    );
    let url = format!("{}?options=-csynchronous_commit%3Doff", server.url());
    let log = patient().open(&url).unwrap();
    let record = decision(&log, 1);
    log.force(slice::from_ref(&record)).unwrap();
    server.restart();
    assert_eq!(records(log.claim().unwrap()), [record]);
}

#[test]
fn settings_that_the_log_cannot_override_are_named() {
    assert_eq!(patient().durability_problems(Postgres::shared().url()).unwrap(), [""; 0]);
    let careless = Settings::new().set("fsync", "off").set("full_page_writes", "off");
    let server = Postgres::start_with(careless);
    let problems = patient().durability_problems(server.url()).unwrap();
    assert_eq!(problems.len(), 2);
    assert!(problems[0].contains("fsync = off") && problems[1].contains("full_page_writes = off"));
    patient().open(server.url()).expect("it only warns");
}

#[test]
fn looking_at_the_log_needs_no_right_to_write() {
    let database = Postgres::shared().database();
    let log = patient().open(database.url()).unwrap();
    let record = decision(&log, 1);
    log.force(slice::from_ref(&record)).unwrap();
    log.close().unwrap();
    let url = format!("{}?options=-cdefault_transaction_read_only%3Don", database.url());
    assert_eq!(patient().inspect(&url).unwrap().records, slice::from_ref(&record));
    assert_eq!(patient().verify(&url).unwrap().records, [record]);
    patient().durability_problems(&url).unwrap();
    patient().open(&url).expect_err("the session cannot write");
}

#[test]
fn a_new_connection_uses_the_password_that_the_provider_gives_then() {
    let database = Postgres::shared().database();
    database.sql(
        "DO $$ BEGIN CREATE ROLE with_password; EXCEPTION WHEN OTHERS THEN END $$; \
         CREATE ROLE log_rotating LOGIN PASSWORD 's3cret-1' IN ROLE with_password; \
         GRANT CREATE ON SCHEMA public TO log_rotating",
    );
    let (proxy, vault) = (Proxy::start(database.port()), Arc::new(Mutex::new(Some("s3cret-1"))));
    let current = Arc::clone(&vault);
    let builder = patient()
        .password_provider(move || Ok(current.lock().unwrap().ok_or("it is sealed")?.to_owned()));
    let url =
        database.url_through(&proxy).replace("postgres@", "log_rotating@") + "?password=stale";
    let log = builder.open(&url).unwrap();

    database.sql("ALTER ROLE log_rotating PASSWORD 's3cret-2'");
    proxy.cut();
    wait_until("the old password fails", || log.claim().is_err());
    assert_eq!(refusal(log.force(&[decision(&log, 1)])), LogErrorKind::Io);
    *vault.lock().unwrap() = None;
    assert!(log.claim().unwrap_err().to_string().contains("it is sealed"));
    *vault.lock().unwrap() = Some("s3cret-2");
    log.force(&[decision(&log, 1)]).unwrap();
    assert_eq!(builder.inspect(&url).unwrap().records.len(), 1);
    assert!(!format!("{builder:?} {log:?}").contains("s3cret"));
}
