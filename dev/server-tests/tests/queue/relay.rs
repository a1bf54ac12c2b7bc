//! The relay example, while it and its broker are killed.

use std::process::{Child, Command};

use jta_servers::{ActiveMq, Fault, Postgres, Proxy, wait_until};
use jta_xa::{Flags, XaResource};

use crate::broker::*;

const MESSAGES: usize = 1000;
const WORKER_KILLS: usize = 20;

/// Where a kill lands, as the request to PostgreSQL at which the worker is held. The queue commits
/// after the database, so at the last two its branch is prepared and the decision is logged.
const MOMENTS: [Option<(&str, Fault)>; 5] = [
    None,
    Some(("item 0", Fault::HoldReply)),
    Some(("PREPARE TRANSACTION", Fault::HoldReply)),
    Some(("COMMIT PREPARED", Fault::HoldRequest)),
    Some(("COMMIT PREPARED", Fault::HoldReply)),
];

/// Dropping it is SIGKILL.
struct Worker(Child);

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn each_message_gives_one_row_and_one_message_through_twenty_worker_and_two_broker_kills() {
    let (broker, database) =
        (ActiveMq::start_declaring(&["orders"]), Postgres::shared().database());
    let (proxy, log) = (Proxy::start(database.port()), tempfile::tempdir().unwrap());
    database.sql("CREATE TABLE orders (item text NOT NULL)");
    let items: Vec<_> = (0..MESSAGES).map(|number| format!("item {number:04}")).collect();
    let start = || {
        let mut relay = Command::new(env!("CARGO_BIN_EXE_relay"));
        relay.arg(log.path()).args([url(broker.port(), ""), database.url_through(&proxy)]);
        Worker(relay.spawn().unwrap())
    };
    let rows = || database.number("SELECT count(*) FROM orders") as usize;
    let in_doubt = || connect_to(broker.port(), "").recover(Flags::FULL_SCAN).unwrap().len();

    // The messages come in a batch for each kill, so that every kill finds work under way.
    let (mut fed, mut left_in_doubt) = (0, 0);
    let mut worker = start();
    for (round, batch) in items.chunks(MESSAGES / WORKER_KILLS).enumerate() {
        let feed = |items: &[String]| {
            let feeder = connect_to(broker.port(), "");
            let sent = ended(&feeder, |to| items.iter().for_each(|item| send(to, "orders", item)));
            feeder.commit(&sent, true).unwrap();
        };
        let (first, rest) = batch.split_at(batch.len() / 2);
        feed(first);
        wait_until("the worker is at work on this batch", || rows() > fed);

        // The worker lives through these: once when the broker has a prepared receive and send
        // that are decided, and once at no chosen moment.
        let (second, rest) = rest.split_at(rest.len() / 2);
        let decided = (round == 6).then(|| proxy.trap("COMMIT PREPARED", Fault::HoldRequest));
        feed(second);
        decided.iter().for_each(|trap| trap.wait());
        if round == 6 || round == 13 {
            broker.restart();
            assert!(decided.is_none() || in_doubt() > 0);
            drop(decided);
            wait_until("the worker has carried on", || rows() >= fed + batch.len() - rest.len());
        }

        let held = MOMENTS[round % MOMENTS.len()].map(|(at, fault)| proxy.trap(at, fault));
        feed(rest);
        held.iter().for_each(|trap| trap.wait());
        fed += batch.len();
        drop(worker);
        left_in_doubt += in_doubt();
        worker = start();
    }
    assert!(left_in_doubt >= 4, "only {left_in_doubt} kills fell between the phases");

    let auditor = connect_to(broker.port(), "");
    wait_until("all is relayed", || {
        rows() >= MESSAGES
            && texts(&auditor, "orders").is_empty()
            && in_doubt() == 0
            && database.prepared().is_empty()
    });
    drop(worker);
    assert_eq!(database.sql("SELECT item FROM orders ORDER BY item"), items.join("\n"));
    // What is still left shows for certain once the broker has only its disk to go by.
    broker.restart();
    let auditor = connect_to(broker.port(), "");
    let mut shipped = drain(&auditor, "shipments");
    shipped.sort();
    assert_eq!(shipped, items);
    assert!(drain(&auditor, "orders").is_empty() && drain(&auditor, DEAD_LETTERS).is_empty());
}
