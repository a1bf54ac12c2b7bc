//! A last resource's tombstones go once no commit can come that they must stop, and never before.

use std::thread;

use jta_servers::{Database, PgBouncer, Product, SqlServer, wait_until};
use jta_xa::{
    Flags, Marker, MarkerStore, TransactionId, XaCode, XaConnection, XaDataSource, XaResource, Xid,
};

use crate::driver::{Connection, Driver, Setup};
use crate::rig::{Outsider, code, fresh, insert, with_table, xid};

/// A server of its own, since any idle session of another test would hold the collection back.
struct Site {
    server: SqlServer,
    database: Database,
    driver: Driver,
}

fn marker(xid: &Xid) -> Marker {
    Marker::new(xid.transaction_id().unwrap(), b"payload".to_vec())
}

impl Site {
    fn start(product: Product, driver: Driver) -> Self {
        let server = product.start();
        Self { database: with_table(server.default_database()), server, driver }
    }

    fn connect_to(&self, url: &str) -> Connection {
        let setup = Setup { last_resource: true, ..Setup::default() };
        self.driver.source_with(url, setup).unwrap().connect().unwrap()
    }

    fn connect(&self) -> Connection {
        self.connect_to(&self.database.url())
    }

    fn now(&self) -> i64 {
        let now = self.driver.pick("extract(epoch FROM now())::bigint", "UNIX_TIMESTAMP()");
        self.database.number(&format!("SELECT {now}"))
    }

    /// Has a new source collect, and counts the tombstones that are left.
    fn collect_as(&self, url: &str) -> i64 {
        self.connect_to(url).delete_markers(&[]).unwrap();
        self.database.number("SELECT count(*) FROM jta_markers WHERE length(payload) = 0")
    }

    fn collect(&self) -> i64 {
        self.collect_as(&self.database.url())
    }

    fn stamp(&self) -> i64 {
        self.database.number("SELECT settled FROM jta_markers WHERE length(payload) = 0")
    }

    /// Writes a tombstone, and takes away the hour that it would stay on MySQL in any case.
    fn settle_long_ago(&self, id: &TransactionId) {
        let (before, margin) = (self.now(), self.driver.pick(0, 3600));
        assert_eq!(self.connect().settle(id).unwrap(), None);
        assert_eq!(self.collect(), 1);
        let stamp = self.stamp() - margin;
        assert!((before..=self.now()).contains(&stamp), "{stamp} is not the time");
        if margin > 0 {
            assert_eq!(self.collect(), 1);
            // The ages that these servers give are whole seconds.
            let update = format!("UPDATE jta_markers SET settled = {stamp} + 2");
            self.database.sql(&format!("{update} WHERE length(payload) = 0"));
        }
        wait_until("the tombstone is old enough", || self.now() > stamp + 3);
    }

    fn wait_until_collected(&self) {
        // InnoDB renews its list of transactions only once nobody has read it for 0.1 s.
        let pause = self.driver.pick("SELECT 0", "DO SLEEP(0.2)");
        wait_until("the tombstone is collected", || {
            self.database.sql(pause);
            self.collect() == 0
        });
    }
}

fn a_tombstone_outlasts_a_frozen_branch(product: Product, driver: Driver) {
    let site = Site::start(product, driver);
    let (frozen, key) = (site.connect(), fresh());
    let kept = frozen.ended(&insert(&fresh()));
    frozen.commit_with_marker(&kept, &marker(&kept)).unwrap();
    let xid = frozen.ended(&insert(&key));
    site.settle_long_ago(marker(&xid).transaction());
    assert_eq!(site.collect(), 1);
    assert_eq!(code(frozen.commit_with_marker(&xid, &marker(&xid))), XaCode::RB_INTEGRITY);

    // The session has moved on, so it need not close.
    site.wait_until_collected();
    assert_eq!(frozen.settle(marker(&kept).transaction()).unwrap(), Some(marker(&kept)));
    assert_eq!(site.database.number("SELECT count(*) FROM item"), 1);
}

#[test]
fn a_tombstone_outlasts_a_frozen_branch_on_postgres() {
    a_tombstone_outlasts_a_frozen_branch(Product::Postgres, Driver::SqlxPostgres);
}

#[test]
fn a_tombstone_outlasts_a_frozen_branch_on_mariadb() {
    a_tombstone_outlasts_a_frozen_branch(Product::MariaDbWithBinaryLog, Driver::SqlxMySql);
}

#[test]
#[ignore = "scripts/matrix runs it"]
fn a_tombstone_outlasts_a_frozen_branch_on_mysql() {
    a_tombstone_outlasts_a_frozen_branch(Product::MySql, Driver::MySql);
}

/// On PostgreSQL such a branch has no transaction on the server until its commit.
#[test]
fn a_tombstone_outlasts_a_frozen_branch_that_ran_no_statement() {
    let site = Site::start(Product::Postgres, Driver::Postgres);
    let (frozen, xid) = (site.connect(), xid());
    frozen.start(&xid, Flags::NONE).unwrap();
    frozen.end(&xid, Flags::SUCCESS).unwrap();
    site.settle_long_ago(marker(&xid).transaction());
    assert_eq!(site.collect(), 1);
    assert_eq!(code(frozen.commit_with_marker(&xid, &marker(&xid))), XaCode::RB_INTEGRITY);
    site.wait_until_collected();
}

#[test]
fn a_tombstone_outlasts_such_a_branch_behind_pgbouncer() {
    let site = Site::start(Product::Postgres, Driver::TokioPostgres);
    let bouncer = PgBouncer::start(&site.database);
    let (frozen, other, xid) =
        (site.connect_to(&bouncer.url()), site.connect_to(&bouncer.url()), xid());
    frozen.start(&xid, Flags::NONE).unwrap();
    frozen.end(&xid, Flags::SUCCESS).unwrap();
    site.settle_long_ago(marker(&xid).transaction());
    // Another client ends the silence of each session that is in no transaction.
    (0..4).for_each(|_| other.ping().unwrap());
    assert_eq!(site.collect(), 1);
    assert_eq!(code(frozen.commit_with_marker(&xid, &marker(&xid))), XaCode::RB_INTEGRITY);
    wait_until("the tombstone is collected", || other.ping().is_ok() && site.collect() == 0);

    let empty = crate::rig::xid();
    frozen.start(&empty, Flags::NONE).unwrap();
    frozen.end(&empty, Flags::SUCCESS).unwrap();
    frozen.commit_with_marker(&empty, &marker(&empty)).unwrap();
    assert_eq!(other.settle(marker(&empty).transaction()).unwrap(), Some(marker(&empty)));
}

fn a_tombstone_outlasts_an_old_transaction_and_a_busy_or_hidden_session(driver: Driver) {
    let site = Site::start(driver.pick(Product::Postgres, Product::MariaDb), driver);
    let mut talker = Outsider::new(&site.database);
    talker.run(&format!("BEGIN;{}", insert("old")));
    site.settle_long_ago(&xid().transaction_id().unwrap());
    talker.run("SELECT 1");
    assert_eq!(site.collect(), 1);
    talker.run("ROLLBACK");
    // InnoDB shows its transactions with a delay.
    let open = driver.pick(
        "SELECT 0",
        "SELECT count(*) FROM information_schema.innodb_trx WHERE NOT SLEEP(0.2)",
    );
    wait_until("the transaction is gone", || site.database.number(open) == 0);

    // The server now shows both sessions as younger than the tombstone.
    let [mut holder, mut waiter] = [(); 2].map(|()| Outsider::new(&site.database));
    holder.run(&format!("BEGIN;{}", insert("taken")));
    thread::scope(|scope| {
        scope.spawn(|| waiter.run(&insert("taken")));
        let running = driver.pick(
            "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'INSERT%' AND state = 'active'",
            "SELECT count(*) FROM information_schema.processlist WHERE info LIKE 'INSERT%'",
        );
        wait_until("the statement runs", || site.database.number(running) == 1);
        let left = site.collect();
        holder.run("ROLLBACK");
        assert_eq!(left, 1);
    });

    site.database.sql("CREATE USER clerk");
    site.database.sql(driver.pick("GRANT ALL ON jta_markers TO clerk", "GRANT ALL ON * TO clerk"));
    let clerk = format!("{}?user=clerk", site.database.url());
    assert_eq!(site.collect_as(&clerk), 1);
    site.server.restart();
    let _hidden = Outsider::new(&site.database);
    site.database.sql("UPDATE jta_markers SET settled = settled - 2");
    assert_eq!(site.collect_as(&clerk), 0);

    // The hidden session may have begun before a jump of the clock, so the next one stays an hour.
    let before = site.now();
    assert_eq!(site.connect().settle(&xid().transaction_id().unwrap()).unwrap(), None);
    assert_eq!(site.collect_as(&clerk), 1);
    assert!(site.stamp() >= before + 3600);
}

on!([TokioPostgres, MySql]: a_tombstone_outlasts_an_old_transaction_and_a_busy_or_hidden_session);
