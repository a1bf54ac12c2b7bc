//! A manager shuts down while the shared log's database is silent. The log itself would wait for
//! two minutes, so only the manager's own limit can end these tests in time.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_servers::{Fault, PATIENCE, Postgres, Proxy, wait_until};
use jta_tm::{BoxError, Cause, Manager};

use crate::postgres::patient;

const WAIT: Duration = Duration::from_secs(1);

/// Runs `shut_down` and then drops the manager, and fails if that waits for the log.
fn ends_without_the_log(tm: Manager, shut_down: fn(&Manager) -> Result<(), jta_tm::Error>) {
    let (sender, ended) = mpsc::channel();
    thread::spawn(move || {
        let result = shut_down(&tm);
        drop(tm);
        sender.send(result)
    });
    let result = ended.recv_timeout(PATIENCE / 4).expect("the shutdown waited for the log");
    assert_eq!(result.unwrap_err().cause(), Some(Cause::Log));
}

#[test]
fn shutdown_does_not_wait_for_a_silent_log() {
    let blocking = |tm: &Manager| tm.shutdown(WAIT);
    let asynchronous =
        |tm: &Manager| tokio::runtime::Runtime::new().unwrap().block_on(tm.shutdown_async(WAIT));
    for shut_down in [blocking, asynchronous] {
        let database = Postgres::shared().database();
        let proxy = Proxy::start(database.port());
        let tm = Manager::with_log(patient().open(database.url_through(&proxy)).unwrap()).unwrap();
        proxy.stall();
        ends_without_the_log(tm, shut_down);
    }
}

#[test]
fn shutdown_does_not_wait_for_a_decision_on_its_way_to_a_silent_log() {
    let [log, a, b] = [(); 3].map(|()| Postgres::shared().database());
    let proxy = Proxy::start(log.port());
    let tm = Manager::with_log(patient().open(log.url_through(&proxy)).unwrap()).unwrap();
    let pools = |tm: &Manager| {
        [("a", &a), ("b", &b)]
            .map(|(name, db)| Pool::new(tm, name, PgSource::new(db.url()).unwrap()).unwrap())
    };
    let (writer, first_pools) = (tm.clone(), pools(&tm));
    let decision = proxy.trap("jta_log_write", Fault::HoldRequest);
    let commit = thread::spawn(move || {
        writer.run(|| -> Result<(), BoxError> {
            for pool in &first_pools {
                pool.get()?.batch_execute("CREATE TABLE t (n int)")?;
            }
            Ok(())
        })
    });
    decision.wait();
    ends_without_the_log(tm, |tm| tm.shutdown(WAIT));

    // The decision lands after all, and the next instance finishes whatever is left.
    decision.release();
    let _ = commit.join().unwrap();
    let next = Manager::with_log(patient().open(log.url()).unwrap()).unwrap();
    let _pools = pools(&next);
    wait_until("both have committed", || {
        let _ = next.recover(WAIT);
        [&a, &b].iter().all(|db| db.prepared().is_empty() && db.try_sql("TABLE t").is_ok())
    });
}
