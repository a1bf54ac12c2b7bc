//! Takes each message from the queue `orders`, stores it in PostgreSQL and sends it on to
//! `shipments`: exactly once, whichever of the three programs is killed, and when.
//!
//! ```text
//! relay LOG_FOLDER activemq://HOST:PORT postgres://USER@HOST/DATABASE
//! ```
//!
//! The broker's configuration must declare the queue `orders`, as docs/activemq.md shows.

use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, bail};
use jta_activemq::{ActiveMqSource, Message};
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_tm::Manager;

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [log, broker, database] = arguments.as_slice() else {
        bail!("usage: relay LOG_FOLDER activemq://HOST:PORT postgres://USER@HOST/DATABASE");
    };

    // Creating the pools also finishes whatever an earlier run left half done.
    let tm = Manager::open(log)?;
    let broker = Pool::new(&tm, "broker", ActiveMqSource::new(broker)?)?;
    let database = Pool::new(&tm, "database", PgSource::new(database)?)?;

    // No unique key, and no check for a message seen before: the transaction makes both needless.
    database.get()?.execute("CREATE TABLE IF NOT EXISTS orders (item text NOT NULL)", &[])?;

    loop {
        let relayed = tm.run(|| -> Result<()> {
            // The database first: while it is down, no order uses up its deliveries.
            let (mut rows, queues) = (database.get()?, broker.get()?);
            let Some(order) = queues.receive("orders", Duration::from_secs(1))? else {
                return Ok(());
            };
            let item = order.as_text().context("an order must be text")?;
            rows.execute("INSERT INTO orders VALUES ($1)", &[&item])?;
            queues.send("shipments", &Message::text(item))?;
            Ok(())
        });

        // Nothing needs undoing. The order comes again unless all three steps took effect, and one
        // that keeps failing ends in the broker's dead-letter queue.
        if let Err(error) = relayed {
            eprintln!("relay: {error:#}");
            thread::sleep(Duration::from_millis(200));
        }
    }
}
