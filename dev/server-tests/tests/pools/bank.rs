//! A blocking pool on any of the stores.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use jta_mysql::{MySqlClient, MySqlSource, Queryable};
use jta_pool::{Pool, Stats};
use jta_postgres::{PgClient, PgSource};
use jta_redb::{RedbClient, RedbSource};
use jta_servers::{PATIENCE, Proxy};
use jta_tm::{Enlister, Manager, MemoryLog};
use jta_xa::XaDataSource;

use crate::store::{self, Outcome, Store};

pub(crate) fn manager() -> Manager {
    Manager::builder().default_timeout(PATIENCE).with_log(MemoryLog::new()).unwrap()
}

/// A resource name that no other pool has.
pub(crate) fn fresh_name() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("bank{}", NEXT.fetch_add(1, Relaxed))
}

#[derive(Clone)]
pub(crate) enum Bank {
    Postgres(Pool<PgSource>),
    MariaDb(Pool<MySqlSource>),
    Redb(Pool<RedbSource>),
}

#[derive(Debug)]
pub(crate) enum Teller {
    Postgres(PgClient),
    MariaDb(MySqlClient),
    Redb(RedbClient),
}

/// A pool that pings only after a breakage, and never gives up a wait by the clock.
pub(crate) fn pool<S: XaDataSource>(tm: &Manager, size: usize, source: S) -> Pool<S> {
    let builder = Pool::builder().max_size(size).check_after(Duration::MAX);
    builder.wait_limit(Duration::MAX).build(tm, &fresh_name(), source).unwrap()
}

impl Bank {
    pub(crate) fn new(tm: &Manager, store: &Store, size: usize) -> Self {
        match store {
            Store::Redb { source, .. } => Self::Redb(pool(tm, size, source.clone())),
            _ => Self::at(tm, &store.database().url(), size),
        }
    }

    pub(crate) fn behind_proxy(tm: &Manager, store: &Store) -> (Self, Proxy) {
        let proxy = Proxy::start(store.database().port());
        (Self::at(tm, &store.database().url_through(&proxy), 1), proxy)
    }

    pub(crate) fn at(tm: &Manager, url: &str, size: usize) -> Self {
        match url.starts_with("postgres") {
            true => Self::Postgres(pool(tm, size, PgSource::new(url).unwrap())),
            false => Self::MariaDb(pool(tm, size, MySqlSource::new(url).unwrap())),
        }
    }

    pub(crate) fn get(&self) -> jta_tm::Result<Teller> {
        match self {
            Self::Postgres(pool) => pool.get().map(Teller::Postgres),
            Self::MariaDb(pool) => pool.get().map(Teller::MariaDb),
            Self::Redb(pool) => pool.get().map(Teller::Redb),
        }
    }

    pub(crate) fn pool(&self) -> &dyn Enlister {
        match self {
            Self::Postgres(pool) => pool,
            Self::MariaDb(pool) => pool,
            Self::Redb(pool) => pool,
        }
    }

    /// How many entries the caller's transaction sees.
    pub(crate) fn count(&self) -> anyhow::Result<i64> {
        let query = "SELECT count(*) FROM entry";
        Ok(match self.get()? {
            Teller::Postgres(mut client) => client.query_one(query, &[])?.get(0),
            Teller::MariaDb(mut client) => client.query_first(query)?.unwrap(),
            Teller::Redb(client) => client.scan("entry ")?.len() as i64,
        })
    }

    pub(crate) fn stats(&self) -> Stats {
        match self {
            Self::Postgres(pool) => pool.stats(),
            Self::MariaDb(pool) => pool.stats(),
            Self::Redb(pool) => pool.stats(),
        }
    }

    pub(crate) fn insert(&self, id: i64) -> Outcome {
        self.get()?.insert(id)
    }

    pub(crate) fn lock(&self, account: i64) -> Outcome {
        self.get()?.lock(account)
    }
}

impl Teller {
    pub(crate) fn insert(&mut self, id: i64) -> Outcome {
        match self {
            Self::Redb(client) => Ok(client.put(format!("entry {id}"), id.to_be_bytes())?),
            _ => self.run(&store::insert(id)),
        }
    }

    pub(crate) fn lock(&mut self, account: i64) -> Outcome {
        match self {
            Self::Redb(client) => Ok(client.put(format!("account {account}"), "locked")?),
            _ => self.run(&store::lock(account)),
        }
    }

    pub(crate) fn run(&mut self, sql: &str) -> Outcome {
        match self {
            Self::Postgres(client) => Ok(client.batch_execute(sql)?),
            Self::MariaDb(client) => Ok(client.query_drop(sql)?),
            Self::Redb(_) => panic!("redb speaks no SQL"),
        }
    }
}
