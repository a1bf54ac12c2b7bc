//! The log in PostgreSQL: its tables, its settings, and a server that fails.

use std::sync::Barrier;
use std::time::Duration;
use std::{slice, thread};

use jta_log::{Log, LogErrorKind, WriteError};
use jta_log_postgres::{Builder, PgLog};
use jta_log_tests::{decision, records, refusal};
use jta_servers::{Fault, PATIENCE, Postgres, Proxy, Settings, wait_until};

/// Settings under which no timeout fires and no renewal is sent during a test.
pub(crate) fn patient() -> Builder {
    PgLog::builder().lease(Duration::from_hours(24)).timeout(PATIENCE)
}

#[test]
fn instances_that_race_create_one_log() {
    let database = Postgres::shared().database();
    database.sql(&format!(
        "ALTER DATABASE {} SET default_transaction_isolation = serializable",
        database.name()
    ));
    let start = Barrier::new(8);
    let open = || {
        start.wait();
        let log = patient().open(database.url()).unwrap();
        log.force(&[decision(&log, 1)]).unwrap();
        log.claim().unwrap().log
    };
    let ids = thread::scope(|scope| [(); 8].map(|()| scope.spawn(open)).map(|t| t.join().unwrap()));
    let contents = patient().verify(database.url()).unwrap();
    assert_eq!(ids, [contents.log; 8]);
    assert_eq!(contents.records.len(), 8);
}

/// Without the lease, a manager would never look for instances that have died.
#[test]
fn a_log_chosen_at_run_time_keeps_its_lease() {
    let url = Postgres::shared().database().url();
    let boxed: Box<dyn Log> = Box::new(patient().open(&url).unwrap());
    assert_eq!(<Box<dyn Log> as Log>::lease(&boxed), Some(Duration::from_hours(24)));
}

#[test]
fn only_open_creates_the_tables() {
    let database = Postgres::shared().database();
    let url = database.url();
    assert_eq!(PgLog::open_existing(&url).unwrap_err().kind(), LogErrorKind::NotFound);
    assert_eq!(PgLog::inspect(&url).unwrap_err().kind(), LogErrorKind::NotFound);
    assert_eq!(PgLog::verify(&url).unwrap_err().kind(), LogErrorKind::NotFound);
    assert_eq!(database.number("SELECT count(*) FROM pg_class WHERE relname LIKE 'jta%'"), 0);
    let id = PgLog::open(&url).unwrap().id();
    assert_eq!(PgLog::open_existing(&url).unwrap().id(), id);
}

#[test]
fn each_schema_has_its_own_log() {
    let database = Postgres::shared().database();
    database.sql("CREATE SCHEMA billing");
    let public = patient().open(database.url()).unwrap();
    let url = format!("{}?options=-csearch_path%3Dbilling", database.url());
    let billing = patient().open(&url).unwrap();
    billing.force(&[decision(&billing, 1)]).unwrap();
    assert_ne!(public.id(), billing.id());
    assert_eq!(database.number("SELECT count(*) FROM billing.jta_log_record"), 1);
}

#[test]
fn a_later_instance_needs_only_to_read_and_write_the_tables() {
    let database = Postgres::shared().database();
    let url = database.url().replace("postgres@", "log_writer@");
    database.sql("CREATE ROLE log_writer LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC");
    let error = patient().open(&url).unwrap_err();
    assert!(error.to_string().contains("permission denied for schema"), "{error}");

    drop(patient().open(database.url()).unwrap());
    database.sql("GRANT SELECT ON ALL TABLES IN SCHEMA public TO log_writer");
    patient().verify(&url).unwrap();
    database.sql("GRANT INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO log_writer");
    let log = patient().open(&url).unwrap();
    log.force(&[decision(&log, 1)]).unwrap();
    assert_eq!(log.claim().unwrap().claimed.len(), 2);
}

#[test]
fn tables_that_cannot_be_trusted_are_refused_by_name() {
    use LogErrorKind::{Damaged, Foreign, NewerFormat};
    let database = Postgres::shared().database();
    for (change, kind, words) in [
        ("UPDATE jta_log SET format = 2", NewerFormat, "format 2"),
        ("DELETE FROM jta_log", Damaged, "one row"),
        ("DROP TABLE jta_log", Damaged, "lacks its table jta_log"),
        ("DROP TABLE jta_log_site", Damaged, "jta_log_site"),
        ("ALTER TABLE jta_log_record SET UNLOGGED", Damaged, "logged table jta_log_record"),
        ("DROP FUNCTION jta_log_claim", Damaged, "jta_log_claim"),
        ("DROP TABLE jta_log; CREATE TABLE jta_log (line text)", Foreign, "not a transaction log"),
    ] {
        database.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
        drop(patient().open(database.url()).unwrap());
        database.sql(change);
        let error = patient().open(database.url()).unwrap_err();
        assert_eq!(error.kind(), kind, "{change}: {error}");
        assert!(error.to_string().contains(words), "{change}: {error}");
        assert!(patient().verify(database.url()).is_err(), "{change}");
    }
}

#[test]
fn a_changed_record_fails_every_reading() {
    let database = Postgres::shared().database();
    let log = patient().open(database.url()).unwrap();
    let record = decision(&log, 1);
    log.force(slice::from_ref(&record)).unwrap();
    for change in ["counter = 2", "counter = 1, record = set_byte(record, 33, 2)"] {
        database.sql(&format!("UPDATE jta_log_record SET {change}"));
        assert_eq!(log.claim().unwrap_err().kind(), LogErrorKind::Damaged);
        let error = patient().verify(database.url()).unwrap_err();
        assert!(error.to_string().contains(&log.incarnation().to_string()), "{error}");
    }
}

#[test]
fn settings_are_taken_from_100_ms_to_a_day() {
    let url = Postgres::shared().database().url();
    let (shortest, longest) = (Duration::from_millis(100), Duration::from_hours(24));
    let tick = Duration::from_nanos(1);
    for span in [shortest - tick, longest + tick] {
        for builder in [patient().lease(span), patient().timeout(span)] {
            assert_eq!(builder.open(&url).unwrap_err().kind(), LogErrorKind::InvalidSetting);
        }
    }
    for span in [shortest, longest] {
        let log = patient().lease(span).timeout(longest).open(&url).unwrap();
        assert_eq!(log.lease(), Some(span));
    }
    wait_until("the shortest timeout is met", || patient().timeout(shortest).inspect(&url).is_ok());
}

#[test]
fn no_error_shows_the_password() {
    let database = Postgres::shared().database();
    let unknown_account = database.url().replace("postgres@", "nobody:s3cret@");
    let wrong_scheme = unknown_account.replace("postgres://", "mysql://");
    for (url, kind) in
        [(unknown_account, LogErrorKind::Io), (wrong_scheme, LogErrorKind::InvalidSetting)]
    {
        let error = patient().open(&url).unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        assert!(!format!("{error} {error:?}").contains("s3cret"));
    }
}

#[tokio::test]
async fn it_may_be_opened_and_dropped_inside_an_async_task() {
    let url = Postgres::shared().database().url();
    let id = patient().open(&url).unwrap().id();
    assert_eq!(patient().inspect(&url).unwrap().log, id);
}

#[test]
fn a_decision_takes_one_round_trip_and_retirements_take_none() {
    let database = Postgres::shared().database();
    let proxy = Proxy::start(database.port());
    let log = patient().open(database.url_through(&proxy)).unwrap();
    let opened = proxy.requests();
    for counter in 0..20 {
        let record = decision(&log, counter);
        log.force(slice::from_ref(&record)).unwrap();
        log.flush().unwrap();
        log.retire(record.serial);
    }
    assert_eq!(proxy.requests() - opened, 20);
    assert_eq!(database.number("SELECT count(*) FROM jta_log_record"), 1);
    log.flush().unwrap();
    assert_eq!(database.number("SELECT count(*) FROM jta_log_record"), 0);
}

#[test]
fn a_write_reads_no_more_rows_while_an_old_transaction_keeps_dead_ones_alive() {
    let database = Postgres::shared().database();
    let log = patient().open(database.url()).unwrap();
    database.sql("BEGIN; SELECT txid_current(); PREPARE TRANSACTION 'old'");
    for counter in 0..300 {
        let record = decision(&log, counter);
        log.force(slice::from_ref(&record)).unwrap();
        log.retire(record.serial);
    }
    let me = log.incarnation().number().cast_signed();
    let visited = database.sql(&format!(
        "BEGIN; \
         SELECT jta_log_write({me}, 300, 301, '1h', '{{{me},299}}', '{{{me},300}}', '{{00}}', '{{}}'); \
         SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class WHERE relname ~ '^jta'; \
         ROLLBACK; ROLLBACK PREPARED 'old'"
    ));
    assert_eq!(visited, "\n3", "one row each: the lease, the retired record, the incarnation");
}

#[test]
fn decisions_commit_synchronously_whatever_the_default() {
    let database = Postgres::shared().database();
    database.sql(&format!("ALTER DATABASE {} SET synchronous_commit = off", database.name()));
    let log = patient().open(database.url()).unwrap();
    // A deferred trigger sees the setting that the commit itself will use.
    database.sql(
        "CREATE TABLE seen (setting text); \
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
             INSERT INTO seen VALUES (current_setting('synchronous_commit')); RETURN NULL; END $$; \
         CREATE CONSTRAINT TRIGGER note AFTER INSERT ON jta_log_record INITIALLY DEFERRED \
             FOR EACH ROW EXECUTE FUNCTION note()",
    );
    log.force(&[decision(&log, 1)]).unwrap();
    assert_eq!(database.sql("SELECT setting FROM seen"), "on");
}

#[test]
fn a_write_whose_request_or_reply_is_lost_is_sent_again() {
    let database = Postgres::shared().database();
    let proxy = Proxy::start(database.port());
    let log = patient().open(database.url_through(&proxy)).unwrap();
    let written = [1, 2].map(|counter| decision(&log, counter));
    for (record, fault) in written.iter().zip([Fault::DropRequest, Fault::DropReply]) {
        let trap = proxy.trap("jta_log_write", fault);
        log.force(slice::from_ref(record)).unwrap();
        assert!(trap.is_sprung());
    }
    assert_eq!(records(log.claim().unwrap()), written);
}

#[test]
fn a_claim_is_final_for_a_write_that_is_still_on_its_way() {
    let database = Postgres::shared().database();
    let proxy = Proxy::start(database.port());
    let url = format!("{}?application_name=late", database.url_through(&proxy));
    let mut opened = None;
    wait_until("the log opens", || {
        opened = patient().timeout(Duration::from_millis(500)).open(&url).ok();
        opened.is_some()
    });
    let log = opened.unwrap();
    let (record, incarnation) = (decision(&log, 1), log.incarnation());
    let sessions = "FROM pg_stat_activity WHERE application_name = 'late'";
    wait_until("one session is left", || {
        database.number(&format!("SELECT count(*) {sessions}")) == 1
    });
    let backend = database.number(&format!("SELECT pid {sessions}"));

    // The first attempt is held up in the network, and the second finds no server.
    let late = proxy.trap("jta_log_write", Fault::HoldRequest);
    let nowhere = Proxy::start(database.port());
    nowhere.refuse();
    proxy.redirect(nowhere.port());
    assert!(matches!(log.force(&[record]), Err(WriteError::Unknown(_))));
    assert!(log.claim().is_err());
    proxy.redirect(database.port());
    wait_until("the claim succeeds", || log.claim().is_ok_and(|found| found.records.is_empty()));

    assert!(late.is_sprung());
    late.release();
    let still_there = format!("SELECT count(*) {sessions} AND pid = {backend}");
    wait_until("the late write has run", || database.number(&still_there) == 0);
    assert_eq!(database.number("SELECT count(*) FROM jta_log_record"), 0);
    assert_eq!(log.incarnation(), incarnation);
}

#[test]
fn writes_fail_cleanly_while_the_server_is_down_or_hung_and_resume_after() {
    let server = Postgres::start_with(Settings::new().set("max_prepared_transactions", 0));
    let log = patient().open(server.url()).unwrap();
    let [before, retired, during, after] = [1, 2, 3, 4].map(|counter| decision(&log, counter));
    log.force(&[before.clone(), retired.clone()]).unwrap();
    server.crash();
    log.retire(retired.serial);
    assert_eq!(refusal(log.force(&[during])), LogErrorKind::Io);
    assert_eq!(log.claim().unwrap_err().kind(), LogErrorKind::Io);
    assert_eq!(log.flush().unwrap_err().kind(), LogErrorKind::Io);
    server.restart();
    log.force(slice::from_ref(&after)).unwrap();
    assert_eq!(records(patient().inspect(server.url()).unwrap()), [before, after]);

    let hasty = patient().timeout(Duration::from_millis(200));
    let mut opened = None;
    wait_until("the log opens", || {
        opened = hasty.open(server.url()).ok();
        opened.is_some()
    });
    let log = opened.unwrap();
    server.freeze();
    let Err(WriteError::Unknown(error)) = log.force(&[decision(&log, 5)]) else { panic!() };
    assert!(error.to_string().contains("did not answer within 200ms"), "{error}");
    assert_eq!(refusal(log.force(&[decision(&log, 6)])), LogErrorKind::Io);
    assert_eq!(hasty.inspect(server.url()).unwrap_err().kind(), LogErrorKind::Io);
    server.thaw();
    wait_until("writes resume", || log.force(&[decision(&log, 7)]).is_ok());
    server.freeze();
    assert_eq!(log.close().unwrap_err().kind(), LogErrorKind::Io);
    server.thaw();
}

#[test]
fn a_database_that_went_back_in_time_is_refused_for_good() {
    let database = Postgres::shared().database();
    let log = patient().open(database.url()).unwrap();
    log.force(&[decision(&log, 1)]).unwrap();
    database.sql("DELETE FROM jta_log_record; UPDATE jta_log_lease SET epoch = epoch - 1");
    let error = log.claim().unwrap_err();
    assert!(error.to_string().contains("has lost writes"), "{error}");
    assert_eq!(refusal(log.force(&[decision(&log, 2)])), LogErrorKind::Damaged);
}

#[test]
fn another_log_at_the_same_address_is_not_written_to() {
    let database = Postgres::shared().database();
    let log = patient().open(database.url()).unwrap();
    database.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
    assert_eq!(refusal(log.force(&[decision(&log, 1)])), LogErrorKind::Io);
    let other = patient().open(database.url()).unwrap();
    assert_eq!(log.claim().unwrap_err().kind(), LogErrorKind::Foreign);
    assert_eq!(refusal(log.force(&[decision(&log, 1)])), LogErrorKind::Foreign);
    let contents = other.claim().unwrap();
    assert_eq!((contents.elsewhere, contents.records), (vec![], vec![]));
}

#[test]
fn tls_works_and_a_wrong_certificate_is_refused() {
    let server = Postgres::start_with(Settings::new().require_tls());
    let url = |ca: &std::path::Path| {
        format!("{}?sslmode=verify-full&sslrootcert={}", server.url(), ca.display())
    };
    let log = patient().open(url(&server.certificates().ca)).unwrap();
    log.force(&[decision(&log, 1)]).unwrap();
    let error = patient().open(url(&server.certificates().wrong_ca)).unwrap_err();
    assert!(error.to_string().contains("certificate"), "{error}");
    assert!(patient().open(format!("{}?sslmode=disable", server.url())).is_err());
}
