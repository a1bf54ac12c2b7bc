//! The shared log's database stops answering.

use std::sync::mpsc;
use std::time::Duration;
use std::{slice, thread};

use jta_log::{Log, LogErrorKind, WriteError};
use jta_log_postgres::PgLog;
use jta_log_tests::{decision, records, refusal};
use jta_servers::{Database, Fault, Postgres, Proxy, wait_until};

use crate::postgres::patient;

fn open(database: &Database, proxy: &Proxy, timeout: Duration) -> PgLog {
    let mut opened = None;
    wait_until("the log opens", || {
        opened = patient().timeout(timeout).open(database.url_through(proxy)).ok();
        opened.is_some()
    });
    opened.unwrap()
}

#[test]
fn every_call_stops_waiting_at_the_timeout_however_many_are_ahead_of_it() {
    let database = Postgres::shared().database();
    let proxy = Proxy::start(database.port());
    let log = open(&database, &proxy, Duration::from_secs(1));
    let [retired, sent, queued] = [1, 2, 3].map(|counter| decision(&log, counter));
    wait_until("a write succeeds", || log.force(slice::from_ref(&retired)).is_ok());

    let first = proxy.trap("jta_log_write", Fault::HoldRequest);
    let (ended, order) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(|| ended.send(log.force(slice::from_ref(&sent))).unwrap());
        first.wait();
        proxy.stall();
        let claim = scope.spawn(|| log.claim().unwrap_err());
        assert_eq!(refusal(log.force(slice::from_ref(&queued))), LogErrorKind::Io);
        assert!(claim.join().unwrap().to_string().contains("did not answer within 1s"));
    });
    assert!(matches!(order.recv().unwrap(), Err(WriteError::Unknown(_))));
    log.retire(retired.serial);
    assert_eq!(log.flush().unwrap_err().kind(), LogErrorKind::Io);

    // The write that was refused is never sent, though it was still queued when its caller left.
    proxy.restore();
    wait_until("the log works again", || log.claim().is_ok());
    assert!(!records(patient().inspect(database.url()).unwrap()).contains(&queued));
    proxy.stall();
    assert_eq!(log.close().unwrap_err().kind(), LogErrorKind::Io);
}

#[test]
fn a_write_on_a_connection_that_was_silently_dropped_succeeds_on_a_new_one() {
    let database = Postgres::shared().database();
    let proxy = Proxy::start(database.port());
    let log = open(&database, &proxy, Duration::from_secs(1));
    // A loaded machine can miss the second half of the timeout.
    wait_until("a write succeeds at its second attempt", || {
        let lost = proxy.trap("jta_log_write", Fault::HoldRequest);
        log.force(&[decision(&log, 1)]).is_ok() && lost.is_sprung()
    });
}

#[test]
fn retirements_go_ten_thousand_to_a_statement() {
    let database = Postgres::shared().database();
    let log = patient().open(database.url()).unwrap();
    let written: Vec<_> = (0..10_001).map(|counter| decision(&log, counter)).collect();
    log.force(&written).unwrap();
    written.iter().for_each(|record| log.retire(record.serial));
    log.flush().unwrap();
    assert_eq!(database.number("SELECT epoch FROM jta_log_lease"), 3);
    assert_eq!(database.number("SELECT count(*) FROM jta_log_record"), 0);
}
