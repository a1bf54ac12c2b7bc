//! The example scenarios on real PostgreSQL and MariaDB.

use anyhow::Result;
use jta_examples::{Client, Store, scenario};
use jta_mysql::MySqlSource;
use jta_mysql::mysql::prelude::Queryable;
use jta_postgres::PgSource;
use jta_servers::{Database, MariaDb, Postgres};
use jta_xa::{XaDataSource, XaResult};

/// An adapter's source, and the one statement that the scenarios need.
trait Adapter: XaDataSource + Sized {
    fn create() -> (Self, Database);
    fn insert(client: &mut Client<Table<Self>>, note: &str) -> Result<()>;
}

impl Adapter for PgSource {
    fn create() -> (Self, Database) {
        let database = Postgres::shared().database();
        (Self::new(database.url()).unwrap(), database)
    }

    fn insert(client: &mut Client<Table<Self>>, note: &str) -> Result<()> {
        Ok(client.execute("INSERT INTO notes VALUES ($1)", &[&note]).map(drop)?)
    }
}

impl Adapter for MySqlSource {
    fn create() -> (Self, Database) {
        let database = MariaDb::shared().database();
        (Self::new(database.url()).unwrap(), database)
    }

    fn insert(client: &mut Client<Table<Self>>, note: &str) -> Result<()> {
        Ok(client.exec_drop("INSERT INTO notes VALUES (?)", (note,))?)
    }
}

struct Table<A>(A, Database);

impl<A: Adapter> Table<A> {
    fn new() -> Self {
        let (source, database) = A::create();
        database.sql("CREATE TABLE notes (note varchar(40) PRIMARY KEY)");
        Self(source, database)
    }
}

impl<A: Adapter> Store for Table<A> {
    type Connection = A::Connection;

    fn connection(&self) -> XaResult<A::Connection> {
        self.0.connect()
    }

    fn add(client: &mut Client<Self>, note: &str) -> Result<()> {
        A::insert(client, note)
    }

    fn notes(&self) -> Result<Vec<String>> {
        Ok(self.1.sql("SELECT note FROM notes ORDER BY note").lines().map(Into::into).collect())
    }
}

macro_rules! on_both_servers {
    ($($scenario:ident),*) => {$(
        mod $scenario {
            use super::*;

            #[test]
            fn runs_on_postgresql() -> Result<()> {
                scenario::$scenario(&Table::<PgSource>::new())
            }

            #[test]
            fn runs_on_mariadb() -> Result<()> {
                scenario::$scenario(&Table::<MySqlSource>::new())
            }
        }
    )*};
}

on_both_servers!(two_phase, rollback, suspend, sharing, join, recovery);
