//! One snapshot beside the writers of another instance, on the log in PostgreSQL.

use std::thread;
use std::time::Duration;

use jta_log::Log;
use jta_log_postgres::PgLog;
use jta_mysql::MySqlSource;
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_servers::{Database, Fault, PATIENCE, PgBouncer, Postgres, Proxy, wait_until};
use jta_tm::{Attribute, Error, ErrorKind, Manager};

use crate::bank::Bank;
use crate::store::{Outcome, Store};

/// Which database is the last resource, if any.
type Last = Option<usize>;

const PATHS: [Last; 3] = [None, Some(0), Some(1)];

struct Site {
    log: Database,
    stores: [Store; 2],
}

/// It reaches each database through a proxy of its own.
struct Instance {
    tm: Manager,
    banks: [Bank; 2],
    proxies: [Proxy; 2],
}

impl Site {
    fn new() -> Self {
        Self { log: Postgres::shared().database(), stores: [Store::postgres(), Store::mariadb()] }
    }

    fn instance(&self, last: Last, hold: Duration) -> Instance {
        self.instance_at(&self.log.url(), last, hold)
    }

    fn instance_at(&self, log: &str, last: Last, hold: Duration) -> Instance {
        let log = PgLog::builder().lease(PATIENCE * 4).timeout(PATIENCE * 5).open(log).unwrap();
        let settings = Manager::builder().automatic_recovery(false).default_timeout(PATIENCE);
        let tm = settings.snapshot_hold(hold).snapshot_wait(hold * 4).with_log(log).unwrap();
        let proxies = self.stores.each_ref().map(|store| Proxy::start(store.database().port()));
        let url = |at: usize| self.stores[at].database().url_through(&proxies[at]);
        let (mut a, mut b) = (PgSource::new(url(0)).unwrap(), MySqlSource::new(url(1)).unwrap());
        match last {
            Some(0) => a = a.last_resource(),
            Some(_) => b = b.last_resource(),
            None => {}
        }
        let a = Bank::Postgres(Pool::new(&tm, "a", a).unwrap());
        let b = Bank::MariaDb(Pool::new(&tm, "b", b).unwrap());
        Instance { tm, banks: [a, b], proxies }
    }

    /// Waits until a writer stands before the hold, in the log or in its last resource.
    fn wait_for_writer(&self, last: Last) {
        let locks = "SELECT count(*) FROM pg_stat_activity \
                     WHERE datname = current_database() AND wait_event_type = 'Lock'";
        let inserts = "SELECT count(*) FROM information_schema.processlist \
                       WHERE db = database() AND info LIKE 'INSERT INTO%jta_markers%'";
        let (database, query) = match last {
            None => (&self.log, locks),
            Some(at) => (self.stores[at].database(), [locks, inserts][at]),
        };
        wait_until("the writer waits", || database.number(query) > 0);
    }
}

impl Instance {
    fn write(&self, id: i64) -> Outcome {
        self.tm.run(|| self.banks.iter().try_for_each(|bank| bank.insert(id)))
    }

    fn read(&self) -> Result<[i64; 2], Error> {
        let [a, b] = &self.banks;
        let count = || Ok([a.count().unwrap(), b.count().unwrap()]);
        self.tm.scope(Attribute::Required).snapshot(&[a.pool(), b.pool()]).run(count)
    }

    /// On a busy machine a short hold may fail in other ways first.
    fn assert_meets_a_half_done_commit(&self) {
        wait_until("the reader names the obstacle", || {
            let error = self.read().unwrap_err();
            assert!(error.is_transient(), "{error}");
            error.to_string().contains("but not yet here")
        });
    }

    /// Stops the next reader under its hold, between its two snapshots.
    fn stop_between_snapshots(&self) -> jta_servers::Trap {
        self.proxies[1].trap("SQL_NO_CACHE", Fault::HoldRequest)
    }
}

#[test]
fn another_instance_decides_nothing_while_a_snapshot_opens() {
    let site = Site::new();
    let pooler = PgBouncer::start(&site.log);
    for (done, last) in (0..).step_by(2).zip(PATHS) {
        let writer = site.instance(last, PATIENCE);
        let reader = site.instance_at(&pooler.url(), None, PATIENCE);
        writer.write(done).unwrap();
        let trap = reader.stop_between_snapshots();
        thread::scope(|threads| {
            let reading = threads.spawn(|| reader.read().unwrap());
            trap.wait();
            threads.spawn(|| {
                let work = || {
                    writer.write(done + 1)?;
                    // The application's limit is not for the marker.
                    let limit = if last == Some(0) { 1 } else { 0 };
                    writer.banks[0].get()?.run(&format!("SET LOCAL lock_timeout = {limit}"))
                };
                writer.tm.run(work).unwrap();
            });
            site.wait_for_writer(last);
            trap.release();
            assert_eq!(reading.join().unwrap(), [done + 1; 2], "{last:?}");
        });
    }
}

#[test]
fn a_commit_that_another_instance_has_left_half_done_fails_the_reader() {
    let site = Site::new();
    for (id, last) in (1..).zip(PATHS) {
        let writer = site.instance(last, PATIENCE);
        let reader = site.instance(None, Duration::from_millis(400));
        let (late, call) = if last == Some(1) { (0, "COMMIT PREPARED") } else { (1, "XA COMMIT") };
        let trap = writer.proxies[late].trap(call, Fault::DropRequest);
        writer.write(id).unwrap();
        assert!(trap.is_sprung());
        reader.assert_meets_a_half_done_commit();
        assert!(writer.tm.recover(PATIENCE).is_clean());
        assert_eq!(site.instance(None, PATIENCE).read().unwrap(), [id; 2], "{last:?}");
    }
}

#[test]
fn the_servers_end_the_hold_of_an_instance_that_has_frozen() {
    let site = Site::new();
    let log_proxy = Proxy::start(site.log.port());
    for (id, last) in (0..).step_by(2).zip(PATHS) {
        let writer = site.instance(last, PATIENCE);
        let hold = Duration::from_secs(1);
        let reader = site.instance_at(&site.log.url_through(&log_proxy), None, hold);
        writer.write(id).unwrap();
        let mut traps = vec![log_proxy.trap("SAVEPOINT held", Fault::HoldRequest)];
        if last.is_some() {
            // The first hold only learns of the last resources.
            traps.clear();
            wait_until("a snapshot opens", || reader.read().is_ok());
            traps.push(reader.proxies[0].trap("ROLLBACK", Fault::HoldRequest));
        }
        thread::scope(|threads| {
            let reading = threads.spawn(|| reader.read());
            traps[0].wait();
            writer.write(id + 1).unwrap();
            traps.clear();
            assert!(reading.join().unwrap().unwrap_err().is_transient());
        });
    }
}

#[test]
fn a_hold_that_has_ended_early_is_not_released_and_the_next_one_works() {
    let site = Site::new();
    let (log, other) = (PgLog::open(site.log.url()).unwrap(), PgLog::open(site.log.url()).unwrap());
    wait_until("the log is held", || log.hold(Duration::from_millis(200)).is_ok());
    let locks = "SELECT count(*) FROM pg_locks WHERE relation = 'jta_log_record'::regclass \
                 AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
    wait_until("the hold has ended", || site.log.number(locks) == 0);
    log.release_hold().unwrap_err();
    assert!(log.hold(PATIENCE).unwrap().elsewhere.contains(&other.incarnation()));
    log.release_hold().unwrap();
}

#[test]
fn a_last_resource_that_only_another_instance_knows_is_refused_by_name() {
    let site = Site::new();
    let (writer, reader) = (site.instance(None, PATIENCE), site.instance(None, PATIENCE));
    let third = Store::postgres();
    let source = PgSource::new(third.database().url()).unwrap().last_resource();
    let third = Bank::Postgres(Pool::new(&writer.tm, "third", source).unwrap());
    writer.tm.run(|| third.insert(1).and(writer.write(1))).unwrap();

    let error = reader.read().unwrap_err();
    assert_eq!((error.kind(), error.faults()[0].resource()), (ErrorKind::NotSupported, "third"));
    writer.tm.shutdown(PATIENCE).unwrap();
    assert_eq!(reader.read().unwrap(), [1, 1]);
}

#[test]
fn two_last_resources_that_are_copies_of_one_database_are_both_asked() {
    let (site, original) = (Site::new(), Postgres::start());
    let copy = original.replica();
    copy.promote();
    let shards = |instance: &Instance| {
        [("shard 1", &original), ("shard 2", &copy)].map(|(name, server)| {
            let source = PgSource::new(server.url()).unwrap().last_resource();
            Bank::Postgres(Pool::new(&instance.tm, name, source).unwrap())
        })
    };
    let writer = site.instance(None, PATIENCE);
    let reader = site.instance(None, Duration::from_millis(400));
    let (written, _registered) = (shards(&writer), shards(&reader));
    let write = |id, shard: &Bank| {
        writer.tm.run(|| shard.get()?.run("SELECT 1").and(writer.banks[1].insert(id))).unwrap();
    };
    write(1, &written[0]);
    let _trap = writer.proxies[1].trap("XA COMMIT", Fault::DropRequest);
    write(2, &written[1]);
    reader.assert_meets_a_half_done_commit();
    assert!(writer.tm.recover(PATIENCE).is_clean());
}
