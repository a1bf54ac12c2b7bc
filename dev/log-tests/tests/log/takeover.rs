//! Several instances on one log in PostgreSQL.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{slice, thread};

use jta_log::{Log, LogErrorKind, MarkerSite, WriteError};
use jta_log_postgres::PgLog;
use jta_log_tests::{decision, records, refusal};
use jta_servers::{Database, Fault, PATIENCE, Postgres, Proxy, wait_until};

use crate::postgres::patient;

fn row(log: &PgLog) -> String {
    format!("incarnation = {}", log.incarnation().number().cast_signed())
}

/// Moves the database's clock past the lease, as far as this instance is concerned.
pub(crate) fn expire(database: &Database, log: &PgLog) {
    database.sql(&format!("UPDATE jta_log_lease SET expires = now() WHERE {}", row(log)));
}

#[test]
fn a_live_instance_keeps_its_transactions_and_a_closed_one_yields_them_at_once() {
    let url = Postgres::shared().database().url();
    let [one, other] = [(); 2].map(|()| patient().open(&url).unwrap());
    let record = decision(&one, 1);
    one.force(slice::from_ref(&record)).unwrap();

    let contents = other.claim().unwrap();
    assert_eq!((contents.claimed, contents.records), (vec![other.incarnation()], vec![]));
    assert_eq!(contents.elsewhere, [one.incarnation()]);
    assert_eq!(refusal(other.amend(&record)), LogErrorKind::Fenced);
    other.retire(record.serial);
    other.flush().unwrap();

    one.close().unwrap();
    let seen = patient().inspect(&url).unwrap();
    assert_eq!(
        (seen.claimed, seen.elsewhere),
        (vec![one.incarnation()], vec![other.incarnation()])
    );
    assert_eq!(other.claim().unwrap().records, [record]);
}

#[test]
fn an_idle_instance_renews_its_lease_and_a_silent_one_is_taken_over() {
    let database = Postgres::shared().database();
    let proxy = Proxy::start(database.port());
    let brief = patient().lease(Duration::from_millis(200));
    let silent = brief.open(database.url_through(&proxy)).unwrap();
    let record = decision(&silent, 1);
    silent.force(slice::from_ref(&record)).unwrap();
    let first_end = database.sql("SELECT expires FROM jta_log_lease");
    let renewed = format!("SELECT expires > '{first_end}' FROM jta_log_lease");
    wait_until("the lease is renewed", || database.sql(&renewed) == "t");

    proxy.stall();
    let survivor = patient().open(database.url()).unwrap();
    wait_until("the survivor takes over", || !survivor.claim().unwrap().records.is_empty());
    proxy.restore();
    wait_until("the other carries on", || silent.incarnation() != record.serial.incarnation);
}

#[test]
fn an_instance_that_was_taken_over_changes_nothing_and_carries_on_anew() {
    let database = Postgres::shared().database();
    let [paused, survivor] = [(); 2].map(|()| patient().open(database.url()).unwrap());
    let [decided, undecided] = [1, 2].map(|counter| decision(&paused, counter));
    let site = MarkerSite::new(paused.incarnation(), "orders", "pg:1");
    paused.force(slice::from_ref(&decided)).unwrap();
    paused.add_marker_site(&site).unwrap();
    expire(&database, &paused);
    let taken = survivor.claim().unwrap();
    assert_eq!(
        (&taken.records[..], &taken.marker_sites[..]),
        (&[decided.clone()][..], &[site][..])
    );

    paused.retire(decided.serial);
    assert_eq!(refusal(paused.force(slice::from_ref(&undecided))), LogErrorKind::Fenced);
    assert_ne!(paused.incarnation(), decided.serial.incarnation);
    assert_eq!(refusal(paused.force(slice::from_ref(&undecided))), LogErrorKind::Fenced);
    assert_eq!(refusal(paused.amend(&undecided)), LogErrorKind::Fenced);
    let fresh = decision(&paused, 3);
    paused.force(slice::from_ref(&fresh)).unwrap();
    assert_eq!(paused.claim().unwrap().records, [fresh]);
    assert_eq!(survivor.claim().unwrap().records, [decided]);
}

#[test]
fn a_lease_that_ran_out_unnoticed_is_simply_renewed() {
    let database = Postgres::shared().database();
    let [late, other] = [(); 2].map(|()| patient().open(database.url()).unwrap());
    expire(&database, &late);
    late.force(&[decision(&late, 1)]).unwrap();
    assert_eq!(other.claim().unwrap().elsewhere, [late.incarnation()]);
}

#[test]
fn what_a_survivor_took_over_passes_on_when_it_dies_too() {
    let database = Postgres::shared().database();
    let [first, second, third] = [(); 3].map(|()| patient().open(database.url()).unwrap());
    let written = [decision(&first, 1), decision(&second, 2)];
    first.force(&written[..1]).unwrap();
    second.force(&written[1..]).unwrap();
    expire(&database, &first);
    second.claim().unwrap();
    assert_eq!(third.claim().unwrap().records, []);
    expire(&database, &second);
    assert_eq!(records(third.claim().unwrap()), written);
    assert_eq!(refusal(second.amend(&written[0])), LogErrorKind::Fenced);
    assert_eq!(first.claim().unwrap().claimed, [first.incarnation()]);
}

/// The instance is as good as frozen while its write is held up. Then it loses the connection, so
/// it can tell the write's fate only from the row.
#[test]
fn an_instance_frozen_in_a_write_blocks_no_takeover_and_learns_the_truth() {
    let database = Postgres::shared().database();
    let proxy = Proxy::start(database.port());
    let survivor = patient().open(database.url()).unwrap();
    for (fault, lands) in [(Fault::HoldRequest, false), (Fault::HoldReply, true)] {
        let frozen = patient().open(database.url_through(&proxy)).unwrap();
        let record = decision(&frozen, 1);
        let trap = proxy.trap("jta_log_write", fault);
        let result = thread::scope(|scope| {
            let writer = scope.spawn(|| frozen.force(slice::from_ref(&record)));
            trap.wait();
            expire(&database, &frozen);
            let taken = survivor.claim().unwrap();
            assert!(taken.claimed.contains(&record.serial.incarnation));
            assert_eq!(taken.records.contains(&record), lands);
            proxy.cut();
            trap.release();
            writer.join().unwrap()
        });
        assert_eq!(survivor.claim().unwrap().records.contains(&record), lands);
        if lands {
            result.unwrap();
        } else {
            assert_eq!(refusal(result), LogErrorKind::Fenced);
        }
    }
}

/// Claims race with each other and with writes, all the time: the rivals see every lease as over.
#[test]
fn under_constant_takeover_a_claim_shows_exactly_the_acknowledged_records() {
    let database = Postgres::shared().database();
    let logs = [(); 3].map(|()| patient().open(database.url()).unwrap());
    database.sql(
        "CREATE FUNCTION expire() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
             NEW.expires := now(); RETURN NEW; END $$; \
         CREATE TRIGGER expire BEFORE UPDATE ON jta_log_lease \
             FOR EACH ROW WHEN (NEW.expires IS NOT NULL) EXECUTE FUNCTION expire()",
    );
    let [writer, rivals @ ..] = &logs;
    let done = AtomicBool::new(false);
    let rival = |log: &PgLog| {
        let mut claims = Vec::new();
        while !done.load(SeqCst) {
            claims.extend(log.claim().ok());
        }
        claims
    };
    let (mut acknowledged, mut refused) = (BTreeSet::new(), 0);
    let claims = thread::scope(|scope| {
        let rivals = rivals.each_ref().map(|log| scope.spawn(|| rival(log)));
        let start = Instant::now();
        for counter in (0..).take_while(|_| start.elapsed() < PATIENCE) {
            let record = decision(writer, counter);
            match writer.force(slice::from_ref(&record)) {
                Ok(()) => drop(acknowledged.insert(record.serial)),
                Err(WriteError::NotWritten(_)) => refused += 1,
                Err(WriteError::Unknown(_)) => break,
            }
            if refused >= 30 && acknowledged.len() >= 30 {
                break;
            }
        }
        done.store(true, SeqCst);
        rivals.map(|rival| rival.join().unwrap())
    });
    assert!(refused >= 30 && acknowledged.len() >= 30);
    for claim in claims.iter().flatten() {
        let due = acknowledged.iter().filter(|serial| claim.claimed.contains(&serial.incarnation));
        assert!(due.eq(claim.records.iter().map(|record| &record.serial)));
    }
}

#[test]
fn the_shared_log_forgets_incarnations_beyond_4096_unless_they_have_a_record() {
    let database = Postgres::shared().database();
    let [long_running, with_record, idle] =
        [(); 3].map(|()| patient().open(database.url()).unwrap());
    with_record.force(&[decision(&with_record, 1)]).unwrap();
    idle.add_marker_site(&MarkerSite::new(idle.incarnation(), "orders", "pg:1")).unwrap();
    let log = patient().open(database.url()).unwrap();
    for ended in [&with_record, &idle] {
        ended.close().unwrap();
        log.claim().unwrap();
    }
    let owner = log.incarnation().number().cast_signed();
    let pass = |openings: &str| {
        database.sql(&format!(
            "INSERT INTO jta_log_incarnation SELECT n, {owner} \
             FROM generate_series({openings}) n"
        ));
        log.claim().unwrap()
    };
    assert!(pass("1, 4095").claimed.contains(&idle.incarnation()));
    let contents = pass("4096, 4096");
    assert!(!contents.claimed.contains(&idle.incarnation()));
    assert_eq!((contents.records.len(), contents.marker_sites.len()), (1, 0));

    long_running.close().unwrap();
    log.claim().unwrap();
    assert!(log.claim().unwrap().claimed.contains(&long_running.incarnation()));
}
