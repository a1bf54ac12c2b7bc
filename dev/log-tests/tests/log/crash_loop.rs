//! An instance on the shared log that starts and ends again and again.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{slice, thread};

use jta_log::{Incarnation, Log, Serial};
use jta_log_postgres::PgLog;
use jta_log_tests::decision;
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_servers::{Database, PATIENCE, Postgres, Proxy, wait_until};
use jta_tm::Manager;
use jta_xa::{Flags, Gate, XaConnection, XaDataSource, XaResource};

use crate::postgres::patient;

/// Long enough to be kept on a loaded machine. An instance is established after an eighth of it.
const LEASE: Duration = Duration::from_secs(8);

fn expire(database: &Database, incarnation: Incarnation) {
    let number = incarnation.number().cast_signed();
    database.sql(&format!("UPDATE jta_log_lease SET expires = now() WHERE incarnation = {number}"));
}

fn is_established(database: &Database) -> bool {
    database.number("SELECT count(*) FROM jta_log_lease WHERE epoch > 1::bigint << 62") > 0
}

fn established(database: &Database) -> PgLog {
    let log = patient().lease(LEASE).open(database.url()).unwrap();
    wait_until("it is established", || log.claim().is_ok() && is_established(database));
    log
}

/// Opens a manager as a service would, and ends before it registers a resource. Returns what the
/// manager's first claim gave it.
fn start_and_end(database: &Database, killed: bool) -> Vec<Incarnation> {
    let proxy = Proxy::start(database.port());
    let log = patient().open(database.url_through(&proxy)).unwrap();
    let (me, claimed) = (log.incarnation(), log.claim().unwrap().claimed);
    if killed {
        proxy.refuse();
        expire(database, me);
    }
    claimed.into_iter().filter(|incarnation| *incarnation != me).collect()
}

#[test]
fn a_crash_loop_does_not_keep_a_survivor_from_finishing_a_dead_instances_branch() {
    for killed in [false, true] {
        let database = Postgres::shared().database();
        database.sql("CREATE TABLE t (n int)");
        let source = PgSource::new(database.url()).unwrap();
        let dead = patient().open(database.url()).unwrap();
        let xid = Serial { log: dead.id(), incarnation: dead.incarnation(), counter: 1 }.xid(1);
        let connection = source.connect().unwrap();
        connection.start(&xid, Flags::NONE).unwrap();
        connection.client(Gate::open()).execute("INSERT INTO t VALUES (1)", &[]).unwrap();
        connection.end(&xid, Flags::SUCCESS).unwrap();
        connection.prepare(&xid).unwrap();

        let log = patient().lease(LEASE).open(database.url()).unwrap();
        let survivor = Manager::with_log(log).unwrap();
        let _pool = Pool::new(&survivor, "db", source).unwrap();
        wait_until("the survivor is established", || is_established(&database));
        expire(&database, dead.incarnation());

        let (finished, start) = (AtomicBool::new(false), Instant::now());
        thread::scope(|scope| {
            scope.spawn(|| {
                while !finished.load(SeqCst) && start.elapsed() < PATIENCE {
                    assert_eq!(start_and_end(&database, killed), [], "killed: {killed}");
                    thread::sleep(Duration::from_millis(50));
                }
            });
            wait_until("the branch is rolled back", || database.prepared().is_empty());
            finished.store(true, SeqCst);
        });
        assert_eq!(database.number("SELECT count(*) FROM t"), 0);
    }
}

#[test]
fn a_new_instance_takes_over_once_the_older_one_has_ended_or_has_had_a_lease_to_do_it() {
    let database = Postgres::shared().database();
    let dead = patient().open(database.url()).unwrap();
    let record = decision(&dead, 1);
    dead.force(slice::from_ref(&record)).unwrap();
    // It claims no more after this, as a manager without automatic recovery.
    let idle = established(&database);
    dead.close().unwrap();

    let new = patient().open(database.url()).unwrap();
    assert_eq!(new.claim().unwrap().records, []);
    let brief = patient().lease(Duration::from_millis(300)).open(database.url()).unwrap();
    wait_until("it is a lease old", || brief.claim().is_ok_and(|found| !found.records.is_empty()));
    brief.close().unwrap();

    assert_eq!(new.claim().unwrap().records, []);
    idle.close().unwrap();
    assert_eq!(new.claim().unwrap().records, [record]);
}

#[test]
fn a_crash_loop_with_no_other_instance_does_not_grow_the_tables() {
    let database = Postgres::shared().database();
    let first = patient().open(database.url()).unwrap();
    let owner = first.incarnation().number().cast_signed();
    database.sql(&format!(
        "INSERT INTO jta_log_incarnation SELECT n, {owner} FROM generate_series(1, 4095) n"
    ));
    drop(first);
    for killed in [false, true, false, true] {
        start_and_end(&database, killed);
        assert_eq!(database.number("SELECT count(*) FROM jta_log_incarnation"), 4096);
    }
}
