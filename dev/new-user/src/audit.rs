//! Kills a service again and again while it takes orders, and then audits both databases in SQL.
//!
//! The service reads lines `ID AMOUNT` and answers each with `ok ID` or `failed ID`. An order adds a
//! row and counts a sale in PostgreSQL, and then adds a payment and lowers a balance in MariaDB. One
//! with a negative amount fails in MariaDB, after its work in PostgreSQL.

use std::collections::BTreeSet;
use std::fmt;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use jta_servers::{Database, MariaDb, PATIENCE, Postgres};

/// What an audit that held has seen.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    pub(crate) kills: usize,
    /// The kills that left a branch prepared, which the next start had to finish.
    pub(crate) in_doubt: usize,
    pub(crate) committed: usize,
    pub(crate) failed: usize,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kills, in_doubt, committed, failed } = self;
        write!(
            f,
            "{committed} orders are in both databases and {failed} failed ones in neither, "
        )?;
        write!(f, "after {kills} kills, of which {in_doubt} left a branch prepared")
    }
}

/// A running service. Dropping it kills it.
struct Service {
    child: Child,
    orders: ChildStdin,
    answers: Receiver<String>,
}

impl Service {
    fn start(command: &mut Command) -> Self {
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = piped.spawn().expect("start the service");
        let (orders, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
        let (sender, answers) = mpsc::channel();
        let mut lines = BufReader::new(output).lines().map_while(Result::ok);
        thread::spawn(move || lines.try_for_each(|line| sender.send(line)));
        Self { child, orders, answers }
    }

    fn send(&mut self, id: u64) -> Result<(), String> {
        let amount = if is_bad(id) { -1 } else { 1 + id.cast_signed() % 90 };
        let line = format!("{id} {amount}\n");
        self.orders.write_all(line.as_bytes()).map_err(|_| "the service has exited".to_owned())
    }

    /// Places an order, and returns how long its answer took.
    fn place(&mut self, id: u64) -> Result<Duration, String> {
        let start = Instant::now();
        self.send(id)?;
        let answer = self.answers.recv_timeout(PATIENCE);
        let expected = format!("{} {id}", if is_bad(id) { "failed" } else { "ok" });
        match answer {
            Ok(answer) if answer == expected => Ok(start.elapsed()),
            other => Err(format!("the service should have answered {expected:?}: {other:?}")),
        }
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn is_bad(id: u64) -> bool {
    id % 4 == 1
}

/// Runs `command` on new databases. It is killed at least `kills` times, and then until a kill has
/// left a branch prepared.
///
/// # Errors
/// What is wrong with the service or its data.
pub(crate) fn audit(command: &mut Command, kills: usize) -> Result<Tally, String> {
    // MariaDB lists the prepared branches of all its databases together, so the server is our own.
    let server = MariaDb::start();
    let (shop, bank) = (Postgres::shared().database(), server.database());
    shop.sql(
        "CREATE TABLE orders (id bigint PRIMARY KEY, amount bigint NOT NULL);\
         CREATE TABLE stock (id bigint PRIMARY KEY, sold bigint NOT NULL);\
         INSERT INTO stock VALUES (1, 0)",
    );
    bank.sql(
        "CREATE TABLE payments (id bigint PRIMARY KEY, amount bigint NOT NULL CHECK (amount > 0));\
         CREATE TABLE account (id bigint PRIMARY KEY, balance bigint NOT NULL);\
         INSERT INTO account VALUES (1, 0)",
    );
    let folder = tempfile::tempdir().expect("make a folder for the service's log");
    command.current_dir(&folder).env("PG_URL", shop.url()).env("MARIADB_URL", bank.url());
    let prepared = || [shop.prepared(), bank.prepared()].concat();

    let (mut tally, mut acknowledged) = (Tally::default(), BTreeSet::new());
    let mut random = fastrand::Rng::with_seed(1);
    for first in (0..).step_by(4) {
        // These wait for the locks of any branch in doubt, and so for recovery.
        let (mut service, mut took) = (Service::start(command), Duration::ZERO);
        for id in first..first + 3 {
            took = service.place(id)?;
        }
        acknowledged.extend([first, first + 2]);
        tally.failed += 1;
        if tally.kills >= kills && (tally.in_doubt > 0 || kills == 0 || tally.kills >= kills + 100)
        {
            break;
        }
        // The kill comes at any moment of an order like the last.
        service.send(first + 3)?;
        thread::sleep(took.mul_f64(random.f64()));
        drop(service);
        tally.kills += 1;
        tally.in_doubt += usize::from(!prepared().is_empty());
    }
    tally.committed = check_rows(&shop, &bank, &acknowledged)?;
    match prepared() {
        left if !left.is_empty() => Err(format!("branches are still prepared: {left:?}")),
        _ if kills > 0 && tally.in_doubt == 0 => Err("no kill left a branch prepared".to_owned()),
        _ => Ok(tally),
    }
}

/// Returns how many orders there are.
fn check_rows(
    shop: &Database,
    bank: &Database,
    acknowledged: &BTreeSet<u64>,
) -> Result<usize, String> {
    let rows = |database: &Database, table: &str| -> BTreeSet<String> {
        database.sql(&format!("SELECT id, amount FROM {table}")).lines().map(Into::into).collect()
    };
    let (orders, payments) = (rows(shop, "orders"), rows(bank, "payments"));
    if let Some(row) = orders.symmetric_difference(&payments).next() {
        return Err(format!("the order {row:?} is in one database only"));
    }
    let ids: BTreeSet<u64> =
        shop.sql("SELECT id FROM orders").lines().flat_map(str::parse).collect();
    if let Some(id) = acknowledged.difference(&ids).next() {
        return Err(format!("the order {id} was acknowledged, and is lost"));
    }
    let unsold = shop.number("SELECT (SELECT count(*) FROM orders) - sold FROM stock");
    let unpaid = bank.number("SELECT (SELECT sum(amount) FROM payments) + balance FROM account");
    if (unsold, unpaid) != (0, 0) {
        return Err(format!("the stock is off by {unsold}, and the balance by {unpaid}"));
    }
    Ok(ids.len())
}
