//! One blocking face for all drivers, so that each test is written once. `dev/orm-tests` includes
//! this folder's files, and runs their tests on each [`Orm`].

use std::any::Any;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use jta_mysql::Queryable;
use jta_postgres::IsolationLevel;
use jta_postgres::postgres::SimpleQueryMessage;
use jta_postgres::postgres::types::ToSql;
use jta_sqlx::sqlx::{self, AssertSqlSafe, Row};
use jta_xa::{
    AsyncMarkerStore, AsyncXaConnection, AsyncXaDataSource, BoxError, Flags, Gate, Marker,
    MarkerStore, ResourceInfo, TransactionId, Vote, XaConnection, XaDataSource, XaResource,
    XaResult, Xid,
};
use tokio::runtime::Runtime;

use crate::stream_clients::{AsyncStreams, Streams};

pub(crate) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// The first column of the first row, as text.
pub(crate) type Value = Result<Option<String>, BoxError>;

pub(crate) trait Client: Streams + Send + Any {
    /// Sends text, which may hold several statements.
    fn run(&mut self, sql: &str) -> Value;

    /// Runs one statement as the driver does when it has parameters: prepared, and from its cache.
    fn query(&mut self, sql: &str, parameters: &[&str]) -> Value;

    /// Runs the lines of `sql` one by one, in a local transaction that is committed, rolled back
    /// or, for `None`, dropped.
    fn run_locally(&mut self, sql: &str, commit: Option<bool>) -> Result<(), BoxError>;
}

pub(crate) trait AsyncClient: AsyncStreams + Send + 'static {
    fn run(&mut self, sql: &str) -> impl Future<Output = Value> + Send;

    async fn query(&mut self, sql: &str, parameters: &[&str]) -> Value;

    async fn run_locally(&mut self, sql: &str, commit: Option<bool>) -> Result<(), BoxError>;
}

macro_rules! run_locally {
    ($($asynchronous:ident)?, $begin:ident $(, $wait:tt)?) => {
        $($asynchronous)? fn run_locally(
            &mut self,
            sql: &str,
            commit: Option<bool>,
        ) -> Result<(), BoxError> {
            let mut transaction = self.$begin()$(.$wait)??;
            // A careless application: it is for the commit to tell.
            for statement in sql.lines() {
                let _ = transaction.run(statement)$(.$wait)?;
            }
            match commit {
                Some(true) => transaction.commit()$(.$wait)??,
                Some(false) => transaction.rollback()$(.$wait)??,
                None => drop(transaction),
            }
            Ok(())
        }
    };
}

fn first_value(messages: &[SimpleQueryMessage]) -> Option<String> {
    messages.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
        _ => None,
    })
}

fn bound<'a>(parameters: &'a [&str]) -> Vec<&'a (dyn ToSql + Sync)> {
    parameters.iter().map(|parameter| parameter as _).collect()
}

impl Client for jta_postgres::PgClient {
    fn query(&mut self, sql: &str, parameters: &[&str]) -> Value {
        let rows = Self::query(self, sql, &bound(parameters))?;
        Ok(rows.first().map(|row| row.try_get(0)).transpose()?.flatten())
    }

    fn run(&mut self, sql: &str) -> Value {
        Ok(first_value(&self.simple_query(sql)?))
    }

    run_locally!(, transaction);
}

impl Client for jta_mysql::MySqlClient {
    fn query(&mut self, sql: &str, parameters: &[&str]) -> Value {
        let row: Option<jta_mysql::mysql::Row> = self.exec_first(sql, parameters.to_vec())?;
        Ok(row.and_then(|row| row.get(0)).flatten())
    }

    fn run(&mut self, sql: &str) -> Value {
        Ok(self.query_first::<Option<String>, _>(sql)?.flatten())
    }

    run_locally!(, transaction);
}

impl AsyncClient for jta_postgres::AsyncPgClient {
    async fn query(&mut self, sql: &str, parameters: &[&str]) -> Value {
        let rows = Self::query(self, sql, &bound(parameters)).await?;
        Ok(rows.first().map(|row| row.try_get(0)).transpose()?.flatten())
    }

    async fn run(&mut self, sql: &str) -> Value {
        Ok(first_value(&self.simple_query(sql).await?))
    }

    run_locally!(async, transaction, await);
}

macro_rules! sqlx_client {
    ($($client:ty),*) => {$(
        impl AsyncClient for $client {
            async fn query(&mut self, sql: &str, parameters: &[&str]) -> Value {
                let query = sqlx::query(AssertSqlSafe(sql));
                let query = parameters.iter().fold(query, |query, value| query.bind(*value));
                let rows = query.fetch_all(self).await?;
                Ok(rows.first().map(|row| row.try_get_unchecked(0)).transpose()?.flatten())
            }

            async fn run(&mut self, sql: &str) -> Value {
                let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(self).await?;
                Ok(rows.first().map(|row| row.try_get_unchecked(0)).transpose()?.flatten())
            }

            run_locally!(async, begin, await);
        }
    )*};
}

sqlx_client!(jta_sqlx::AsyncPgClient, jta_sqlx::AsyncMySqlClient);

impl Client for Box<dyn Client> {
    fn query(&mut self, sql: &str, parameters: &[&str]) -> Value {
        (**self).query(sql, parameters)
    }

    fn run(&mut self, sql: &str) -> Value {
        (**self).run(sql)
    }

    fn run_locally(&mut self, sql: &str, commit: Option<bool>) -> Result<(), BoxError> {
        (**self).run_locally(sql, commit)
    }
}

/// An async connection or client, called from a thread that may block.
pub(crate) struct Blocked<T>(pub(crate) T);

impl<C: AsyncClient> Client for Blocked<C> {
    fn query(&mut self, sql: &str, parameters: &[&str]) -> Value {
        RUNTIME.block_on(self.0.query(sql, parameters))
    }

    fn run(&mut self, sql: &str) -> Value {
        RUNTIME.block_on(self.0.run(sql))
    }

    fn run_locally(&mut self, sql: &str, commit: Option<bool>) -> Result<(), BoxError> {
        RUNTIME.block_on(self.0.run_locally(sql, commit))
    }
}

/// Implements both resource traits by the same calls on others, whose results `$finish` awaits.
macro_rules! pass_on {
    ([$($generics:tt)*] $type:ty, $this:ident, $resource:expr, $markers:expr, $finish:expr
        $(, $more:item)*) => {
        impl<$($generics)*> XaResource for $type {
            fn info(&self) -> &ResourceInfo {
                let $this = self;
                $resource.info()
            }

            fn prepared_at(&self, xid: &Xid) -> Option<SystemTime> {
                let $this = self;
                $resource.prepared_at(xid)
            }

            fn marker_store(&self) -> Option<&dyn MarkerStore> {
                Some(self)
            }

            $($more)*

            pass_on!(@calls $this, $resource, $finish,
                start(xid: &Xid, flags: Flags) -> (),
                end(xid: &Xid, flags: Flags) -> (),
                prepare(xid: &Xid) -> Vote,
                commit(xid: &Xid, one_phase: bool) -> (),
                rollback(xid: &Xid) -> (),
                forget(xid: &Xid) -> (),
                recover(flags: Flags) -> Vec<Xid>,
                interrupt(xid: &Xid) -> ());
        }

        impl<$($generics)*> MarkerStore for $type {
            pass_on!(@calls $this, $markers, $finish,
                commit_with_marker(xid: &Xid, marker: &Marker) -> (),
                settle(id: &TransactionId) -> Option<Marker>,
                markers(prefix: &[u8]) -> Vec<Marker>,
                delete_markers(ids: &[TransactionId]) -> ());
        }
    };
    (@calls $this:ident, $target:expr, $finish:expr,
        $($name:ident($($argument:ident: $type:ty),*) -> $output:ty),*) => {$(
        fn $name(&self, $($argument: $type),*) -> XaResult<$output> {
            let $this = self;
            $finish($target.$name($($argument),*))
        }
    )*};
}

pub(crate) fn wait<F: Future>(future: F) -> F::Output {
    RUNTIME.block_on(future)
}

fn markers_of(connection: &impl AsyncXaConnection) -> &dyn AsyncMarkerStore {
    connection.marker_store().expect("every SQL connection offers its markers")
}

pass_on!([C: AsyncXaConnection] Blocked<C>, this, this.0, markers_of(&this.0), wait);
pass_on!([] Connection, this, this.0, this.0.marker_store().unwrap(), std::convert::identity,
    fn send_prepare(&self, xid: &Xid) -> Option<jta_xa::SentCall<'_, Vote>> {
        self.0.send_prepare(xid)
    },
    fn send_commit(&self, xid: &Xid) -> Option<jta_xa::SentCall<'_, ()>> {
        self.0.send_commit(xid)
    }
);

impl<C: AsyncXaConnection<Client: AsyncClient>> XaConnection for Blocked<C> {
    type Client = Blocked<C::Client>;

    fn client(&self, gate: Gate) -> Self::Client {
        Blocked(self.0.client(gate))
    }

    fn is_reusable(&self) -> bool {
        self.0.is_reusable()
    }

    fn ping(&self) -> XaResult<()> {
        wait(self.0.ping())
    }

    fn reset(&self) -> XaResult<bool> {
        wait(self.0.reset())
    }

    fn session_generation(&self) -> u64 {
        self.0.session_generation()
    }
}

impl<S> XaDataSource for Blocked<S>
where
    S: AsyncXaDataSource<Connection: AsyncXaConnection<Client: AsyncClient>>,
{
    type Connection = Blocked<S::Connection>;

    fn connect(&self) -> XaResult<Self::Connection> {
        wait(self.0.connect()).map(Blocked)
    }

    fn connect_before(&self, deadline: Instant) -> XaResult<Self::Connection> {
        wait(self.0.connect_before(deadline)).map(Blocked)
    }

    fn check(&self) -> XaResult<()> {
        wait(self.0.check())
    }
}

/// [`XaConnection`] without its client's type.
trait AnyConnection: XaResource {
    fn any_client(&self, gate: Gate) -> Box<dyn Client>;
    fn may_be_reused(&self) -> bool;
    fn answers(&self) -> XaResult<()>;
    fn limit(&self, deadline: Option<Instant>);
    fn reset_session(&self) -> XaResult<bool>;
    fn generation(&self) -> u64;
}

impl<C: XaConnection<Client: Client>> AnyConnection for C {
    fn any_client(&self, gate: Gate) -> Box<dyn Client> {
        Box::new(self.client(gate))
    }

    fn may_be_reused(&self) -> bool {
        self.is_reusable()
    }

    fn answers(&self) -> XaResult<()> {
        self.ping()
    }

    fn limit(&self, deadline: Option<Instant>) {
        self.set_deadline(deadline);
    }

    fn reset_session(&self) -> XaResult<bool> {
        self.reset()
    }

    fn generation(&self) -> u64 {
        self.session_generation()
    }
}

/// Puts an ORM on top of a client.
pub(crate) type Wrap = fn(Box<dyn Client>) -> Box<dyn Client>;

pub(crate) struct Connection(Box<dyn AnyConnection>, Wrap);

impl XaConnection for Connection {
    type Client = Box<dyn Client>;

    fn client(&self, gate: Gate) -> Box<dyn Client> {
        self.1(self.0.any_client(gate))
    }

    fn is_reusable(&self) -> bool {
        self.0.may_be_reused()
    }

    fn ping(&self) -> XaResult<()> {
        self.0.answers()
    }

    fn set_deadline(&self, deadline: Option<Instant>) {
        self.0.limit(deadline);
    }

    fn reset(&self) -> XaResult<bool> {
        self.0.reset_session()
    }

    fn session_generation(&self) -> u64 {
        self.0.generation()
    }
}

pub(crate) type Provider = Box<dyn Fn() -> Result<String, BoxError> + Send + Sync>;
type Call<T> = Arc<dyn Fn() -> XaResult<T> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Source {
    connect: Arc<dyn Fn(Option<Instant>) -> XaResult<Connection> + Send + Sync>,
    check: Call<()>,
    /// The `Debug` form of the adapter's own source.
    pub(crate) shown: String,
}

impl Source {
    pub(crate) fn new<S>(shown: String, source: S, wrap: Wrap) -> Self
    where
        S: XaDataSource<Connection: XaConnection<Client: Client>>,
    {
        let one = Arc::new(source);
        let other = Arc::clone(&one);
        Self {
            connect: Arc::new(move |deadline| {
                let connected = deadline.map_or_else(|| one.connect(), |at| one.connect_before(at));
                Ok(Connection(Box::new(connected?), wrap))
            }),
            check: Arc::new(move || other.check()),
            shown,
        }
    }
}

impl XaDataSource for Source {
    type Connection = Connection;

    fn connect(&self) -> XaResult<Connection> {
        (self.connect)(None)
    }

    fn connect_before(&self, deadline: Instant) -> XaResult<Connection> {
        (self.connect)(Some(deadline))
    }

    fn check(&self) -> XaResult<()> {
        (self.check)()
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Setup {
    pub(crate) last_resource: bool,
    pub(crate) isolation_level: Option<IsolationLevel>,
    pub(crate) timeout: Option<Duration>,
}

pub(crate) type Settings<'a> = (&'a str, Setup, Option<Provider>);

/// Makes a [`Source`] of an adapter's source type, with [`Settings`]. `$blocking` is [`Blocked`] for an
/// async one, and `$wrap` is a [`Wrap`].
macro_rules! build_source {
    ($source:ty, $blocking:expr, $settings:expr) => {
        $crate::driver::build_source!($source, $blocking, $settings, |client| client)
    };
    ($source:ty, $blocking:expr, $settings:expr, $wrap:expr) => {{
        let (url, setup, provider): $crate::driver::Settings<'_> = $settings;
        let mut source = <$source>::new(url)?;
        if let Some(provider) = provider {
            source = source.password_provider(provider);
        }
        if setup.last_resource {
            source = source.last_resource();
        }
        if let Some(level) = setup.isolation_level {
            source = source.isolation_level(level);
        }
        if let Some(timeout) = setup.timeout {
            source = source.connect_timeout(timeout).network_timeout(timeout);
        }
        $crate::driver::Source::new(format!("{source:?}"), $blocking(source), $wrap)
    }};
}

pub(crate) use build_source;

/// A driver that `dev/orm-tests` adds.
#[derive(Debug)]
pub(crate) struct Orm {
    pub(crate) postgres: bool,
    /// The adapter sees neither its statements nor their ends.
    pub(crate) raw: bool,
    pub(crate) diesel: bool,
    pub(crate) build: fn(Settings<'_>) -> XaResult<Source>,
}

impl PartialEq for Orm {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Driver {
    Postgres,
    TokioPostgres,
    SqlxPostgres,
    MySql,
    SqlxMySql,
    #[allow(dead_code, reason = "only `dev/orm-tests` has any")]
    Orm(&'static Orm),
}

impl Driver {
    pub(crate) const POSTGRES: &[Self] = &[Self::Postgres, Self::TokioPostgres, Self::SqlxPostgres];
    pub(crate) const MARIADB: &[Self] = &[Self::MySql, Self::SqlxMySql];

    pub(crate) fn is_postgres(self) -> bool {
        Self::POSTGRES.contains(&self) || matches!(self, Self::Orm(orm) if orm.postgres)
    }

    pub(crate) fn is_raw(self) -> bool {
        matches!(self, Self::Orm(orm) if orm.raw)
    }

    pub(crate) fn is_diesel(self) -> bool {
        matches!(self, Self::Orm(orm) if orm.diesel)
    }

    /// What the error of a statement says when a timeout has stopped it.
    pub(crate) fn timed_out(self) -> &'static str {
        if self.is_raw() {
            self.pick("terminating connection", "communicating")
        } else {
            "timed out"
        }
    }

    /// One value for PostgreSQL, another for MariaDB.
    pub(crate) fn pick<T>(self, postgres: T, mariadb: T) -> T {
        if self.is_postgres() { postgres } else { mariadb }
    }

    pub(crate) fn source(self, url: &str) -> Source {
        self.source_with(url, Setup::default()).unwrap()
    }

    pub(crate) fn source_with(self, url: &str, setup: Setup) -> XaResult<Source> {
        self.build(url, setup, None)
    }

    pub(crate) fn source_with_provider(
        self,
        url: &str,
        setup: Setup,
        provider: impl Fn() -> Result<String, BoxError> + Send + Sync + 'static,
    ) -> Source {
        self.build(url, setup, Some(Box::new(provider))).unwrap()
    }

    fn build(self, url: &str, setup: Setup, provider: Option<Provider>) -> XaResult<Source> {
        use std::convert::identity;
        let settings = (url, setup, provider);
        Ok(match self {
            Self::Postgres => build_source!(jta_postgres::PgSource, identity, settings),
            Self::TokioPostgres => build_source!(jta_postgres::AsyncPgSource, Blocked, settings),
            Self::SqlxPostgres => build_source!(jta_sqlx::AsyncPgSource, Blocked, settings),
            Self::MySql => build_source!(jta_mysql::MySqlSource, identity, settings),
            Self::SqlxMySql => build_source!(jta_sqlx::AsyncMySqlSource, Blocked, settings),
            Self::Orm(orm) => (orm.build)(settings)?,
        })
    }
}
