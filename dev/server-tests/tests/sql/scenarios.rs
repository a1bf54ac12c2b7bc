//! The example scenarios on real PostgreSQL and MariaDB.

use std::sync::Mutex;

use anyhow::{Error, Result};
use jta_examples::{Client, Store, scenario};
use jta_servers::{Database, MariaDb, Postgres};
use jta_xa::{XaDataSource, XaResult};

use crate::driver::{Connection, Driver, Source};

struct Table(Source, Database);

impl Table {
    fn new(driver: Driver) -> Self {
        let database = match driver.is_postgres() {
            true => Postgres::shared().database(),
            false => MariaDb::shared().database(),
        };
        database.sql("CREATE TABLE notes (note varchar(40) PRIMARY KEY)");
        Self(driver.source(&database.url()), database)
    }
}

impl Store for Table {
    type Connection = Connection;

    fn connection(&self) -> XaResult<Connection> {
        self.0.connect()
    }

    fn add(client: &mut Client<Self>, note: &str) -> Result<()> {
        let insert = format!("INSERT INTO notes VALUES ('{note}')");
        client.query(&insert, &[]).map(drop).map_err(Error::from_boxed)
    }

    fn notes(&self) -> Result<Vec<String>> {
        Ok(self.1.sql("SELECT note FROM notes ORDER BY note").lines().map(Into::into).collect())
    }
}

macro_rules! scenarios {
    ($($scenario:ident),*) => {$(
        fn $scenario(driver: Driver) {
            // A scenario has fixed XIDs, which a server takes once at a time.
            static TURN: Mutex<()> = Mutex::new(());
            let _turn = TURN.lock();
            scenario::$scenario(&Table::new(driver)).unwrap();
        }

        on!(each_server: $scenario);
    )*};
}

scenarios!(two_phase, rollback, suspend, sharing, join, recovery);
