//! A forked child cannot harm its parent's connections. This is a program of its own, because a
//! fork copies the locks that other tests' threads hold.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fork::{Fork, fork, waitpid};
use jta_mysql::Queryable;
use jta_servers::{Database, MariaDb, Postgres};
use jta_sqlx::sqlx::{self, AssertSqlSafe};
use jta_xa::{BoxError, Flags, Gate, Xid};
use tokio::runtime::Builder;

#[track_caller]
fn assert_refused<T, E: Display>(result: Result<T, E>) {
    let text = result.err().expect("the child should have been refused").to_string();
    assert!(text.contains("forked"), "{text}");
}

/// Forks with one idle connection and one inside a branch. `$wait` finishes a call, and `$run` runs
/// `$sql` on `$client`.
macro_rules! check {
    ($database:expr, $source:ty, $wait:expr, |$client:ident, $sql:ident| $run:expr) => {{
        let database: Database = $database;
        database.sql("CREATE TABLE item (n int)");
        let source = <$source>::new(database.url()).unwrap();
        let [idle, busy, dropped] = [(); 3].map(|()| $wait(source.connect()).unwrap());
        #[allow(unused_mut, reason = "one driver's client needs no `mut`")]
        let run = |mut $client: <<$source as Source>::Connection as Connection>::Client, n: u8| {
            let $sql = format!("INSERT INTO item VALUES ({n})");
            $wait($run).map(drop).map_err(BoxError::from)
        };
        let xid = Xid::new(1, database.name().as_bytes(), b"").unwrap();
        $wait(busy.start(&xid, Flags::NONE)).unwrap();
        run(busy.client(Gate::open()), 1).unwrap();

        let Fork::Parent(child) = fork().unwrap() else {
            let checks = AssertUnwindSafe(|| {
                drop(dropped);
                assert!(!idle.is_reusable());
                assert_refused(run(idle.client(Gate::open()), 100));
                assert_refused($wait(idle.ping()));
                assert_refused(run(busy.client(Gate::open()), 100));
                assert_refused($wait(busy.recover(Flags::FULL_SCAN)));
                assert_refused($wait(busy.interrupt(&xid)));
                let _ = $wait(busy.end(&xid, Flags::SUCCESS));
                assert!($wait(busy.commit(&xid, true)).is_err());
                drop((idle, busy));
                run($wait(source.connect()).unwrap().client(Gate::open()), 2).unwrap();
            });
            std::process::exit(catch_unwind(checks).map_or(1, |()| 0));
        };
        assert_eq!(waitpid(child).unwrap(), 0, "the child's checks failed");
        for connection in [&idle, &busy, &dropped] {
            run(connection.client(Gate::open()), 4).unwrap();
        }
        $wait(busy.end(&xid, Flags::SUCCESS)).unwrap();
        $wait(busy.commit(&xid, true)).unwrap();
        assert_eq!(database.number("SELECT sum(n) FROM item"), 15);
    }};
}

fn wait<F: Future>(future: F) -> F::Output {
    Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

fn check_open_stream(database: &Database) {
    use jta_postgres::postgres::fallible_iterator::FallibleIterator;
    use jta_xa::{XaConnection, XaDataSource};

    let connection = jta_postgres::PgSource::new(database.url()).unwrap().connect().unwrap();
    let query = "SELECT generate_series(1, $1)";
    let mut rows = connection.client(Gate::open()).query_raw(query, [20_000]).unwrap();
    rows.next().unwrap();
    let Fork::Parent(child) = fork().unwrap() else {
        let check = AssertUnwindSafe(|| assert_refused(rows.count()));
        std::process::exit(catch_unwind(check).map_or(1, |()| 0));
    };
    assert_eq!(waitpid(child).unwrap(), 0, "the child's check failed");
    assert_eq!(rows.count().unwrap(), 19_999);
}

#[test]
fn a_child_that_uses_or_drops_inherited_connections_leaves_the_parents_whole() {
    let (postgres, mariadb) = (Postgres::start(), MariaDb::start());
    check_open_stream(&postgres.database());
    {
        use std::convert::identity;

        use jta_xa::{XaConnection as Connection, XaDataSource as Source, XaResource};

        check!(postgres.database(), jta_postgres::PgSource, identity, |client, sql| client
            .batch_execute(&sql));
        check!(mariadb.database(), jta_mysql::MySqlSource, identity, |client, sql| client
            .query_drop(sql));
    }
    use jta_xa::{AsyncXaConnection as Connection, AsyncXaDataSource as Source, AsyncXaResource};

    check!(postgres.database(), jta_postgres::AsyncPgSource, wait, |client, sql| client
        .batch_execute(&sql));
    check!(postgres.database(), jta_sqlx::AsyncPgSource, wait, |client, sql| {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut client)
    });
    check!(mariadb.database(), jta_sqlx::AsyncMySqlSource, wait, |client, sql| {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut client)
    });
}
