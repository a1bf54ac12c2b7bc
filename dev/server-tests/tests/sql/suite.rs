//! The resource suite of `jta-tck`, on each driver.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use jta_servers::{Database, MariaDb, MySql, PgBouncer, Product, Settings, SqlServer};
use jta_tck::{
    AsyncResourceFixture, Capabilities, Capability, FixtureResult, Options, Report,
    ResourceFixture, ResourceSuite,
};
use jta_xa::{AsyncXaConnection, AsyncXaDataSource, Gate, XaConnection, XaDataSource};

use crate::driver::{AsyncClient, Client, Driver, RUNTIME, Setup, Value};
use crate::rig::{Outsider, with_table};

/// A server that the suite may restart, and another resource of its kind.
struct Site {
    driver: Driver,
    database: Database,
    another: Database,
    server: SqlServer,
    /// The adapter goes through it, if it is there.
    bouncer: Option<PgBouncer>,
    outsiders: Mutex<Vec<Outsider>>,
}

impl Site {
    fn start(product: Product, driver: Driver) -> Self {
        let server = product.start();
        let another = match product {
            Product::Postgres => server.database(),
            Product::MySql => MySql::shared().database(),
            _ => MariaDb::shared().database(),
        };
        let database = with_table(server.default_database());
        Self { driver, database, another, server, bouncer: None, outsiders: Mutex::default() }
    }

    fn upsert(&self, key: &str, value: &str) -> String {
        let clause = self.driver.pick("ON CONFLICT (k) DO UPDATE SET", "ON DUPLICATE KEY UPDATE");
        format!("INSERT INTO item VALUES ('{key}', '{value}') {clause} v = '{value}'")
    }

    fn read(&self, key: &str) -> Value {
        // The blocking driver cannot run on a thread that is inside a runtime.
        let read = || {
            let idle = self.outsiders.lock().unwrap().pop();
            let mut outsider = idle.unwrap_or_else(|| Outsider::new(&self.database));
            let value = outsider.try_run(&select(key));
            self.outsiders.lock().unwrap().push(outsider);
            value
        };
        std::thread::scope(|scope| scope.spawn(read).join().unwrap())
    }

    fn restart(&self) -> FixtureResult {
        self.outsiders.lock().unwrap().clear();
        self.server.restart();
        // PgBouncer would wait a while before it tries a server again that has refused it.
        self.bouncer.iter().for_each(|bouncer| bouncer.restart());
        Ok(())
    }

    fn capabilities(&self) -> Capabilities {
        let both = Capabilities::all().with(Capability::RestartWhileConnected).without(
            Capability::PrepareElsewhere,
            "a transaction belongs to its session until it is prepared",
        );
        if self.driver.is_postgres() {
            return both;
        }
        both.without(Capability::DistinctFormatIds, "the server ignores the format id")
            .without(Capability::NegativeFormatIds, "the server's syntax has no sign there")
    }
}

fn select(key: &str) -> String {
    format!("SELECT v FROM item WHERE k = '{key}'")
}

struct Fixture<S> {
    site: Arc<Site>,
    source: S,
    another: S,
}

/// The methods of a blocking or an async fixture.
macro_rules! fixture_methods {
    ($($asynchronous:ident $wait:tt)?) => {
        type Connection = S::Connection;

        $($asynchronous)? fn connect(&self) -> FixtureResult<S::Connection> {
            Ok(self.source.connect()$(.$wait)??)
        }

        $($asynchronous)? fn connect_to_another(&self) -> FixtureResult<S::Connection> {
            Ok(self.another.connect()$(.$wait)??)
        }

        $($asynchronous)? fn write(
            &self,
            to: &S::Connection,
            key: &str,
            value: &str,
        ) -> FixtureResult {
            to.client(Gate::open()).run(&self.site.upsert(key, value))$(.$wait)?.map(drop)
        }

        $($asynchronous)? fn read(&self, key: &str) -> Value {
            self.site.read(key)
        }

        $($asynchronous)? fn read_through(&self, connection: &S::Connection, key: &str) -> Value {
            connection.client(Gate::open()).run(&select(key))$(.$wait)?
        }

        $($asynchronous)? fn begin_local(&self, connection: &S::Connection) -> FixtureResult {
            connection.client(Gate::open()).run("BEGIN")$(.$wait)?.map(drop)
        }

        $($asynchronous)? fn commit_local(&self, connection: &S::Connection) -> FixtureResult {
            connection.client(Gate::open()).run("COMMIT")$(.$wait)?.map(drop)
        }

        $($asynchronous)? fn fail_statement(&self, connection: &S::Connection) -> FixtureResult {
            let sql = "INSERT INTO item VALUES (NULL, 'no key')";
            assert!(connection.client(Gate::open()).run(sql)$(.$wait)?.is_err());
            Ok(())
        }

        fn capabilities(&self) -> Capabilities {
            self.site.capabilities()
        }

        fn restart(&self) -> FixtureResult {
            self.site.restart()
        }
    };
}

impl<S: XaDataSource<Connection: XaConnection<Client: Client>>> ResourceFixture for Fixture<S> {
    fixture_methods!();
}

impl<S> AsyncResourceFixture for Fixture<S>
where
    S: AsyncXaDataSource<Connection: AsyncXaConnection<Client: AsyncClient>>,
{
    fixture_methods!(async await);

    fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        RUNTIME.block_on(future)
    }
}

fn run(site: &Arc<Site>, last_resource: bool, options: &Options) -> Report {
    let url = site.bouncer.as_ref().map_or(site.database.application_url(), PgBouncer::url);
    macro_rules! run {
        ($source:ty, $new:ident) => {{
            let source = <$source>::new(url).unwrap();
            let source = if last_resource { source.last_resource() } else { source };
            let another = <$source>::new(site.another.url()).unwrap();
            ResourceSuite::$new(Fixture { site: Arc::clone(site), source, another })
                .run_with(options)
        }};
    }
    match site.driver {
        Driver::Postgres => run!(jta_postgres::PgSource, new),
        Driver::TokioPostgres => run!(jta_postgres::AsyncPgSource, new_async),
        Driver::SqlxPostgres => run!(jta_sqlx::AsyncPgSource, new_async),
        Driver::MySql => run!(jta_mysql::MySqlSource, new),
        Driver::SqlxMySql => run!(jta_sqlx::AsyncMySqlSource, new_async),
        orm @ Driver::Orm(_) => {
            let source =
                orm.source_with(&url, Setup { last_resource, ..Setup::default() }).unwrap();
            let another = orm.source(&site.another.url());
            ResourceSuite::new(Fixture { site: Arc::clone(site), source, another })
                .run_with(options)
        }
    }
}

/// The cases that cancel a call, which the blocking face of an ORM's driver hides.
#[allow(dead_code, reason = "only `dev/orm-tests` calls it")]
pub(crate) fn passes_the_cancelled_calls<S>(driver: Driver, new: fn(String) -> jta_xa::XaResult<S>)
where
    S: AsyncXaDataSource<Connection: AsyncXaConnection<Client: AsyncClient>>,
{
    let site = Arc::new(Site::start(driver.pick(Product::Postgres, Product::MariaDb), driver));
    let [source, another] = [&site.database, &site.another].map(|it| new(it.url()).unwrap());
    let suite = ResourceSuite::new_async(Fixture { site, source, another });
    let report = suite.run_with(&Options::new().only("cancelled"));
    assert!(report.is_success() && report.passed() >= 3, "{report}");
}

/// Restarts are slow, and the drivers share their SQL. So each driver runs the restarts that test
/// its own handling of a lost connection, and one runs those that test what PostgreSQL stores.
fn quick(driver: Driver) -> Options {
    let slow: &[&str] = match driver {
        Driver::Postgres => {
            &["long_list", "another_connection_keeps", "local_work_keeps", "local_commit_keeps"]
        }
        // The kit wants a clean rollback after a stray COMMIT. Here that is a heuristic hazard.
        Driver::Orm(orm) if orm.raw && orm.postgres => {
            &["local_transaction_cannot_run_inside_a_branch", "local_commit_cannot_commit_a_branch"]
        }
        // These have a long run of their own.
        Driver::Orm(_) => &[],
        _ => &[
            "restart_right_after",
            "restart_after_restart",
            "restart_in_",
            "restart_frees",
            "long_",
        ],
    };
    slow.iter().fold(Options::new().exploration(Duration::ZERO), |options, id| options.except(id))
}

fn passes_the_resource_suite(driver: Driver) {
    passes_on(driver.pick(Product::Postgres, Product::MariaDb), driver, &quick(driver));
}

macro_rules! whole_suite {
    ($($test:ident: $product:ident $driver:ident,)*) => {$(
        #[test]
        #[ignore = "scripts/matrix runs it"]
        fn $test() {
            passes_on(Product::$product, Driver::$driver, &Options::new());
        }
    )*};
}

whole_suite! {
    passes_the_whole_resource_suite_on_postgres: Postgres Postgres,
    passes_the_whole_resource_suite_on_postgres_with_tokio: Postgres TokioPostgres,
    passes_the_whole_resource_suite_on_postgres_with_sqlx: Postgres SqlxPostgres,
    passes_the_whole_resource_suite_on_mariadb: MariaDb MySql,
    passes_the_whole_resource_suite_on_mariadb_with_sqlx: MariaDb SqlxMySql,
}

/// MySQL takes long to restart, so the other driver is left to `scripts/matrix`.
#[test]
fn passes_the_resource_suite_on_mysql() {
    passes_on(Product::MySql, Driver::MySql, &quick(Driver::MySql).except("open_connections"));
}

#[test]
#[ignore = "scripts/matrix runs it"]
fn passes_the_resource_suite_on_mysql_with_sqlx() {
    passes_on(Product::MySql, Driver::SqlxMySql, &Options::new());
}

fn passes_the_resource_suite_through_pgbouncer(driver: Driver) {
    let site = Site::start(Product::Postgres, driver);
    let settings = Settings::new().set("default_pool_size", 100);
    let bouncer = Some(PgBouncer::start_with(&site.database, &[], settings));
    // The server behind it is the same, so this leaves out the slow restarts for every driver.
    passes_at(Site { bouncer, ..site }, &quick(Driver::SqlxPostgres));
}

pub(crate) fn passes_on(product: Product, driver: Driver, options: &Options) {
    passes_at(Site::start(product, driver), options);
}

fn passes_at(site: Site, options: &Options) {
    let site = Arc::new(site);
    let report = run(&site, false, options);
    println!("{report}");
    assert!(report.is_success() && report.passed() >= 120, "{report}");

    for (cases, least) in [("marker", 6), ("settling_agrees", 1)] {
        let report = run(&site, true, &Options::new().only(cases));
        println!("{report}");
        assert!(report.is_success() && report.passed() >= least, "{report}");
    }
    assert_eq!(site.database.prepared(), [""; 0]);
}

on!(every_driver: passes_the_resource_suite);
on!([Postgres, SqlxPostgres]: passes_the_resource_suite_through_pgbouncer);
