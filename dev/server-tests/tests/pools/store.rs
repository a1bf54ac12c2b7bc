//! The data under test, and a look at it that goes past the pools.

use std::fmt::Debug;

use jta_redb::RedbSource;
use jta_servers::{Database, MariaDb, MySql, Postgres};
use jta_tm::Manager;
use tempfile::TempDir;

pub(crate) type Outcome = anyhow::Result<()>;

/// Holds entries, which tests insert, and the accounts 1 and 2, which they lock.
pub(crate) enum Store {
    Postgres(Database),
    MariaDb(Database),
    Redb { source: RedbSource, _folder: TempDir },
}

const SCHEMA: &str = "CREATE TABLE entry (id bigint PRIMARY KEY);
    CREATE TABLE account (id bigint PRIMARY KEY, n bigint NOT NULL);
    INSERT INTO account VALUES (1, 0), (2, 0);";

pub(crate) fn insert(id: i64) -> String {
    format!("INSERT INTO entry VALUES ({id})")
}

pub(crate) fn lock(account: i64) -> String {
    format!("UPDATE account SET n = n + 1 WHERE id = {account}")
}

impl Store {
    pub(crate) fn postgres() -> Self {
        Self::on_postgres(Postgres::shared())
    }

    pub(crate) fn mariadb() -> Self {
        Self::on_mariadb(MariaDb::shared())
    }

    /// MySQL takes the same driver and statements as MariaDB.
    pub(crate) fn mysql() -> Self {
        Self::MariaDb(with_schema(MySql::shared().database()))
    }

    pub(crate) fn on_postgres(server: &Postgres) -> Self {
        Self::Postgres(with_schema(server.database()))
    }

    pub(crate) fn on_mariadb(server: &MariaDb) -> Self {
        Self::MariaDb(with_schema(server.database()))
    }

    pub(crate) fn redb() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let source = RedbSource::open(folder.path().join("store.redb")).unwrap();
        Self::Redb { source, _folder: folder }
    }

    pub(crate) fn database(&self) -> &Database {
        match self {
            Self::Postgres(database) | Self::MariaDb(database) => database,
            Self::Redb { .. } => panic!("redb is no server"),
        }
    }

    /// The committed entries, in order.
    pub(crate) fn entries(&self) -> Vec<i64> {
        let mut ids: Vec<_> = match self {
            Self::Redb { source, .. } => {
                let pairs = source.client().unwrap().scan("entry ").unwrap();
                pairs.iter().map(|(_, id)| i64::from_be_bytes(id[..].try_into().unwrap())).collect()
            }
            _ => {
                let rows = self.database().sql("SELECT id FROM entry");
                rows.lines().map(|id| id.parse().unwrap()).collect()
            }
        };
        ids.sort_unstable();
        ids
    }

    /// How many branches of `tm` are prepared here. MariaDB lists those of other tests too.
    pub(crate) fn prepared(&self, tm: &Manager) -> usize {
        let (names, log) = (self.database().prepared(), tm.log_id().to_string());
        let is_ours = |name: &&String| matches!(self, Self::Postgres(_)) || name.contains(&log);
        names.iter().filter(is_ours).count()
    }
}

pub(crate) fn with_schema(database: Database) -> Database {
    database.sql(SCHEMA);
    database
}

#[track_caller]
pub(crate) fn assert_fails<T: Debug>(result: Result<T, impl ToString>, words: &str) {
    let message = result.map_err(|error| error.to_string()).unwrap_err();
    assert!(message.contains(words), "{message}");
}
