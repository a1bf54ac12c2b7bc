//! The adapter under a pool and a manager, beside PostgreSQL.

use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use jta_activemq::{ActiveMqSource, Message};
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_servers::{ActiveMq, Fault, PATIENCE, Postgres, Proxy};
use jta_tm::{Attribute, Manager};
use tempfile::TempDir;

use crate::broker::*;

fn set_up() -> (Manager, Pool<ActiveMqSource>, TempDir) {
    let log = tempfile::tempdir().unwrap();
    let tm = Manager::open(log.path()).unwrap();
    let source = ActiveMqSource::new(url(ActiveMq::shared().port(), "")).unwrap();
    let pool = Pool::new(&tm, "broker", source).unwrap();
    (tm, pool, log)
}

#[test]
fn a_message_arrives_only_after_the_row_that_was_written_with_it() {
    let (tm, broker, _log) = set_up();
    let database = Postgres::shared().database();
    database.sql("CREATE TABLE t (n int)");
    let proxy = Proxy::start(database.port());
    let rows = Pool::new(&tm, "db", PgSource::new(database.url_through(&proxy)).unwrap()).unwrap();
    let (consumer, queue) = (connect(), fresh_queue());
    let slow_commit = proxy.trap("COMMIT PREPARED", Fault::HoldRequest);
    thread::scope(|threads| {
        threads.spawn(|| {
            let committed = tm.run(|| -> Result<()> {
                broker.get()?.send(&queue, &Message::text("look"))?;
                rows.get()?.execute("INSERT INTO t VALUES (1)", &[])?;
                Ok(())
            });
            committed.unwrap();
        });
        slow_commit.wait();
        assert_eq!(client(&consumer).receive(&queue, Duration::from_millis(200)).unwrap(), None);
        slow_commit.release();
        take(&client(&consumer), &queue);
        assert_eq!(database.number("SELECT count(*) FROM t"), 1);
    });
}

#[test]
fn a_failed_transaction_gives_its_message_back_and_its_connection_to_the_pool() {
    let (tm, broker, _log) = set_up();
    let (input, output) = (queue_of(&connect(), &["m"]), fresh_queue());
    let relay = |succeed: bool| {
        tm.run(|| -> Result<Message> {
            let message = take(&broker.get()?, &input);
            broker.get()?.send(&output, &message)?;
            if succeed { Ok(message) } else { bail!("no") }
        })
    };
    relay(false).unwrap_err();
    assert_eq!(relay(true).unwrap().redeliveries(), 1);
    assert_eq!(drain(&connect(), &output), ["m"]);
    assert_eq!(broker.stats().idle, 1);
}

#[test]
fn a_timeout_stops_a_receive_and_gives_back_what_was_taken() {
    let (tm, broker, _log) = set_up();
    let queue = queue_of(&connect(), &["m"]);
    let timed_out: Result<()> =
        tm.scope(Attribute::Required).timeout(Duration::from_millis(500)).run(|| {
            let queues = broker.get()?;
            while queues.receive(&queue, PATIENCE)?.is_some() {}
            panic!("the receive waited to its end")
        });
    assert!(timed_out.is_err());
    assert_eq!(take(&broker.get().unwrap(), &queue).as_text(), Some("m"));
}
