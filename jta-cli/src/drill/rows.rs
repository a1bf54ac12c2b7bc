//! How each kind of resource keeps the drill's ids and amounts.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use jta_activemq::{ActiveMqSource, AsyncActiveMqSource, Message, Value};
use jta_http::Peer;
use jta_jdbc::{AsyncJdbcSource, JdbcSource};
use jta_mysql::{MySqlSource, Queryable};
use jta_pool::{AsyncPool, Pool};
use jta_postgres::{AsyncPgSource, PgSource};
use jta_redb::RedbSource;
use jta_rusqlite::{SqliteSource, rusqlite};
use jta_sqlx::sqlx;
use jta_tm::Manager;
use jta_xa::{AsyncXaDataSource, BoxError, Gate, XaConnection, XaDataSource};

use crate::resource::{Address, Resource, Source};

pub(super) const TABLE: &str = "jta_drill (id varchar(64) primary key, amount bigint)";
const POSTGRES_INSERT: &str = "INSERT INTO jta_drill (id, amount) VALUES ($1, $2)";
const MYSQL_INSERT: &str = "INSERT INTO jta_drill (id, amount) VALUES (?, ?)";
const JDBC_INSERT: &str = MYSQL_INSERT;
pub(super) const REDB_PREFIX: &str = "jta_drill/";

/// The least time that one reading gets, however little patience is left.
const LEAST_READ_TIME: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub(super) type Rows = Vec<(String, i64)>;

/// The queue of the run that `id` begins with. A broker can list a queue only as a whole.
fn queue(id: &str) -> String {
    format!("jta_drill.{}", id.split('-').next().unwrap_or_default())
}

fn message(id: &str, amount: i64) -> Message {
    Message::text(id).with_property("amount", amount)
}

/// A pool, of one of the kinds that the drill writes through.
pub(super) enum Writer {
    Postgres(Pool<PgSource>),
    MySql(Pool<MySqlSource>),
    ActiveMq(Pool<ActiveMqSource>),
    Peer(Peer),
    Redb(Pool<RedbSource>),
    Sqlite(Pool<SqliteSource>),
    Jdbc(Pool<JdbcSource>),
    AsyncJdbc(AsyncPool<AsyncJdbcSource>),
    AsyncPostgres(AsyncPool<AsyncPgSource>),
    AsyncMySql(AsyncPool<jta_sqlx::AsyncMySqlSource>),
    AsyncActiveMq(AsyncPool<AsyncActiveMqSource>),
}

/// Makes pools that are registered without waiting for their servers, since the work must be able
/// to start while one is down.
pub(super) struct Pools<'a> {
    pub(super) manager: &'a Manager,
    pub(super) size: usize,
}

impl Pools<'_> {
    pub(super) fn blocking(&self, name: &str, source: Source) -> Result<Writer, BoxError> {
        Ok(match source {
            Source::Postgres(source) => Writer::Postgres(self.pool(name, source)?),
            Source::MySql(source) => Writer::MySql(self.pool(name, source)?),
            Source::Peer(source) => Writer::Peer(Peer::new(self.manager, name, source)?),
            Source::ActiveMq(source) => Writer::ActiveMq(self.pool(name, source)?),
            Source::Redb(source) => Writer::Redb(self.pool(name, source)?),
            Source::Sqlite(source) => Writer::Sqlite(self.pool(name, source)?),
            Source::Jdbc(source) => Writer::Jdbc(self.pool(name, source)?),
        })
    }

    /// The embedded store has no async form, and needs none: a put of a fresh key never waits.
    pub(super) async fn asynchronous(
        &self,
        resource: &Resource,
        blocking: Source,
    ) -> Result<Writer, BoxError> {
        let (name, last) = (&resource.name, resource.last_resource);
        Ok(match &resource.address {
            Address::Postgres(url) => {
                let source = AsyncPgSource::new(url)?;
                let source = if last { source.last_resource() } else { source };
                Writer::AsyncPostgres(self.async_pool(name, source).await?)
            }
            Address::MySql(url) => {
                let source = jta_sqlx::AsyncMySqlSource::new(url)?;
                let source = if last { source.last_resource() } else { source };
                Writer::AsyncMySql(self.async_pool(name, source).await?)
            }
            Address::Peer(_) => self.blocking(name, blocking)?,
            Address::ActiveMq(url) => {
                Writer::AsyncActiveMq(self.async_pool(name, AsyncActiveMqSource::new(url)?).await?)
            }
            Address::Jdbc(address) => {
                Writer::AsyncJdbc(self.async_pool(name, address.source()?.into()).await?)
            }
            Address::Redb(_) | Address::Sqlite(_) => self.blocking(name, blocking)?,
        })
    }

    fn pool<S: XaDataSource + Clone>(&self, name: &str, source: S) -> jta_tm::Result<Pool<S>> {
        self.manager.register_lazy(name, Arc::new(source.clone()))?;
        Pool::builder().max_size(self.size).skip_registration().build(self.manager, name, source)
    }

    async fn async_pool<S: AsyncXaDataSource + Clone>(
        &self,
        name: &str,
        source: S,
    ) -> jta_tm::Result<AsyncPool<S>> {
        self.manager.register_lazy_async(name, Arc::new(source.clone()))?;
        let builder = AsyncPool::builder().max_size(self.size).skip_registration();
        builder.build(self.manager, name, source).await
    }
}

impl Writer {
    pub(super) fn insert(&self, id: &str, amount: i64) -> Result<(), BoxError> {
        match self {
            Self::Postgres(pool) => drop(pool.get()?.execute(POSTGRES_INSERT, &[&id, &amount])?),
            Self::MySql(pool) => pool.get()?.exec_drop(MYSQL_INSERT, (id, amount))?,
            Self::Peer(peer) => super::routes::insert_at(peer, id, amount)?,
            Self::ActiveMq(pool) => pool.get()?.send(&queue(id), &message(id, amount))?,
            Self::Redb(pool) => {
                pool.get()?.put(format!("{REDB_PREFIX}{id}"), amount.to_string())?
            }
            Self::Sqlite(pool) => drop(pool.get()?.execute(MYSQL_INSERT, (id, amount))?),
            Self::Jdbc(pool) => drop(pool.get()?.execute(JDBC_INSERT, &[&id, &amount])?),
            _ => return Err("an async pool needs a task".into()),
        }
        Ok(())
    }

    pub(super) async fn insert_async(&self, id: &str, amount: i64) -> Result<(), BoxError> {
        match self {
            Self::AsyncPostgres(pool) => {
                pool.get().await?.execute(POSTGRES_INSERT, &[&id, &amount]).await?;
            }
            Self::AsyncMySql(pool) => {
                let mut client = pool.get().await?;
                sqlx::query(MYSQL_INSERT).bind(id).bind(amount).execute(&mut client).await?;
            }
            Self::Peer(_) => tokio::task::block_in_place(|| self.insert(id, amount))?,
            Self::AsyncActiveMq(pool) => {
                pool.get().await?.send(&queue(id), &message(id, amount)).await?;
            }
            Self::AsyncJdbc(pool) => {
                pool.get().await?.execute(JDBC_INSERT, &[&id, &amount]).await?;
            }
            // It waits for the write lock, whose holder needs a worker to go on.
            Self::Sqlite(_) => tokio::task::block_in_place(|| self.insert(id, amount))?,
            blocking => blocking.insert(id, amount)?,
        }
        Ok(())
    }
}

/// The committed rows of a run. A server that is down or hangs gets `patience` to come back.
pub(super) fn read(source: &Source, run: &str, patience: Duration) -> Result<Rows, BoxError> {
    let start = Instant::now();
    loop {
        let (sender, receiver) = mpsc::channel();
        let (source, run) = (source.clone(), run.to_owned());
        // A statement outside a transaction has no timeout.
        thread::spawn(move || sender.send(read_once(&source, &run)));
        let rows = receiver.recv_timeout(patience.max(LEAST_READ_TIME));
        match rows.unwrap_or_else(|_| Err("no answer in time".into())) {
            Err(_) if start.elapsed() < patience => thread::sleep(RETRY_PAUSE),
            rows => return rows.map_err(|error| format!("cannot read its rows: {error}").into()),
        }
    }
}

fn read_once(source: &Source, run: &str) -> Result<Rows, BoxError> {
    let pattern = format!("{run}-%");
    match source {
        Source::Postgres(source) => {
            let query = "SELECT id, amount FROM jta_drill WHERE id LIKE $1";
            let rows = source.connect()?.client(Gate::open()).query(query, &[&pattern])?;
            rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
        }
        Source::MySql(source) => {
            let query = "SELECT id, amount FROM jta_drill WHERE id LIKE ?";
            let rows = source.connect()?.client(Gate::open()).exec_opt(query, (pattern,))?;
            Ok(rows.into_iter().collect::<Result<_, _>>()?)
        }
        Source::Jdbc(source) => {
            let query = "SELECT id, amount FROM jta_drill WHERE id LIKE ?";
            let rows = source.client()?.query(query, &[&pattern])?;
            rows.iter().map(|row| Ok((row.get(0)?, row.get(1)?))).collect()
        }
        Source::Peer(source) => super::routes::rows_at(source, run),
        Source::Sqlite(source) => source.connect()?.client(Gate::open()).with(|db| {
            let mut query = db.prepare("SELECT id, amount FROM jta_drill WHERE id LIKE ?")?;
            let rows = query.query_map([pattern], |row| row.try_into())?;
            Ok(rows.collect::<rusqlite::Result<_>>()?)
        }),
        Source::ActiveMq(source) => {
            let messages =
                source.connect()?.client(Gate::open()).browse(&queue(run), usize::MAX)?;
            let row = |message: &Message| match (message.as_text(), message.property("amount")) {
                (Some(id), Some(Value::Long(amount))) => Ok((id.to_owned(), *amount)),
                _ => Err("the drill's queue holds a message that the drill did not send".into()),
            };
            messages.iter().map(row).collect()
        }
        Source::Redb(source) => {
            let row = |(key, value): (Vec<u8>, Vec<u8>)| {
                let id = String::from_utf8_lossy(&key).replacen(REDB_PREFIX, "", 1);
                Ok((id, str::from_utf8(&value)?.parse()?))
            };
            source.client()?.scan(format!("{REDB_PREFIX}{run}-"))?.into_iter().map(row).collect()
        }
    }
}
