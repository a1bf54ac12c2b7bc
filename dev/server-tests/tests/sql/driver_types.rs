//! Each driver's own methods and types, and what they cost in round trips.

use futures_util::TryStreamExt;
use jta_mysql::mysql::{self, params};
use jta_mysql::{MySqlSource, Queryable};
use jta_postgres::PgSource;
use jta_postgres::postgres::error::SqlState;
use jta_servers::Proxy;
use jta_sqlx::sqlx::{self, Executor, SqlSafeStr, Statement};
use jta_xa::{Flags, Gate, XaCode};

use crate::driver::{Driver, RUNTIME};
use crate::rig::{Outsider, Rig, code, fails, fresh, insert, update, xid};

mod blocking {
    use jta_xa::{XaConnection, XaDataSource, XaResource};

    use super::*;

    /// The round trips of the second of two equal two-phase transactions.
    fn round_trips<S: XaDataSource>(
        driver: Driver,
        new: impl Fn(String) -> S,
        work: impl Fn(<S::Connection as XaConnection>::Client),
    ) -> usize {
        let database = Rig::new(driver).database;
        let proxy = Proxy::start(database.port());
        let connection = new(database.url_through(&proxy)).connect().unwrap();
        let transact = || {
            let (xid, before) = (xid(), proxy.requests());
            connection.start(&xid, Flags::NONE).unwrap();
            work(connection.client(Gate::open()));
            connection.end(&xid, Flags::SUCCESS).unwrap();
            connection.prepare(&xid).unwrap();
            connection.commit(&xid, false).unwrap();
            proxy.requests() - before
        };
        transact();
        transact()
    }

    #[test]
    fn a_two_phase_write_takes_three_round_trips_on_postgres_and_four_on_mariadb() {
        let postgres = round_trips(
            Driver::Postgres,
            |url| PgSource::new(url).unwrap(),
            |mut client| {
                client.execute("INSERT INTO item VALUES ($1, 'x')", &[&fresh()]).unwrap();
            },
        );
        let mariadb = round_trips(
            Driver::MySql,
            |url| MySqlSource::new(url).unwrap(),
            |mut client| {
                client.exec_drop("INSERT INTO item VALUES (?, 'x')", (fresh(),)).unwrap();
            },
        );
        assert_eq!((postgres, mariadb), (3, 4));
    }

    fn postgres() -> (Rig, jta_postgres::PgConnection) {
        let rig = Rig::new(Driver::Postgres);
        let connection = PgSource::new(rig.database.url()).unwrap().connect().unwrap();
        (rig, connection)
    }

    fn mariadb() -> (Rig, MySqlSource) {
        let rig = Rig::new(Driver::MySql);
        let source = MySqlSource::new(rig.database.url()).unwrap();
        (rig, source)
    }

    #[test]
    fn a_postgres_client_has_the_drivers_rows_statements_and_errors() {
        let ((rig, connection), xid, key) = (postgres(), xid(), fresh());
        connection.start(&xid, Flags::NONE).unwrap();
        let mut client = connection.client(Gate::open());
        let statement = client.prepare("INSERT INTO item VALUES ($1, $2)").unwrap();
        assert!(client.execute(&statement, &[&key, &7]).is_err(), "7 is no text");
        assert_eq!(client.execute(&statement, &[&key, &"v"]).unwrap(), 1);
        assert!(client.query_one("SELECT generate_series(1, 1000)", &[]).is_err());
        let row = client.query_one("SELECT v FROM item WHERE k = $1", &[&key]).unwrap();
        assert_eq!(row.get::<_, &str>("v"), "v");
        fails(client.prepare("COMMIT"), "not allowed");
        connection.end(&xid, Flags::SUCCESS).unwrap();
        connection.commit(&xid, true).unwrap();
        assert!(rig.has(&key));

        let error = connection.client(Gate::open()).execute(&statement, &[&key, &"v"]).unwrap_err();
        assert_eq!(error.code(), Some(&SqlState::UNIQUE_VIOLATION));
    }

    #[test]
    fn a_commit_that_was_prepared_outside_the_branch_is_detected() {
        let ((_rig, connection), xid) = (postgres(), xid());
        let commit = connection.client(Gate::open()).prepare("COMMIT").unwrap();
        connection.start(&xid, Flags::NONE).unwrap();
        let mut client = connection.client(Gate::open());
        client.execute(&commit, &[]).unwrap();
        fails(client.batch_execute(&insert(&fresh())), "read-only");
        assert_eq!(code(connection.rollback(&xid)), XaCode::HEUR_HAZ);
    }

    #[test]
    fn a_cached_statement_outlives_a_change_of_its_table() {
        let ((rig, connection), table) = (postgres(), fresh());
        rig.sql(&format!("CREATE TABLE {table} AS SELECT 1 AS a"));
        let mut client = connection.client(Gate::open());
        let mut columns = |sql: &str| {
            client.batch_execute(sql).unwrap();
            client.query_one(&format!("SELECT * FROM {table}"), &[]).unwrap().len()
        };
        assert_eq!(columns(""), 1);
        assert_eq!(columns(&format!("ALTER TABLE {table} ADD b int")), 2);
        assert_eq!(columns("DEALLOCATE ALL"), 2);
    }

    #[test]
    fn the_cache_keeps_256_statements_and_closes_the_rest() {
        let (_rig, connection) = postgres();
        let mut client = connection.client(Gate::open());
        let mut kept_after = |numbers: std::ops::Range<i32>| {
            numbers.for_each(|n| drop(client.query(&format!("SELECT {n}"), &[]).unwrap()));
            let count = "SELECT count(*) FROM pg_prepared_statements";
            client.query_typed_one(count, &[]).unwrap().get::<_, i64>(0)
        };
        assert_eq!((kept_after(0..256), kept_after(256..260)), (256, 256));
    }

    #[test]
    fn a_blocking_connection_works_and_is_dropped_inside_a_runtime() {
        let (rig, key) = (Rig::new(Driver::Postgres), fresh());
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(async {
            let connection = PgSource::new(rig.database.url()).unwrap().connect().unwrap();
            let mut client = connection.client(Gate::open());
            (0..200).for_each(|_| client.batch_execute("SELECT 1").unwrap());
            client.batch_execute(&insert(&key)).unwrap();
        });
        assert!(rig.has(&key));
    }

    #[test]
    fn a_mysql_client_is_queryable_and_its_branch_commits_after_a_stream() {
        let ((rig, source), xid, keys) = (mariadb(), xid(), [fresh(), fresh()]);
        let connection = source.connect().unwrap();
        connection.start(&xid, Flags::NONE).unwrap();
        let (mut client, mut second) =
            (connection.client(Gate::open()), connection.client(Gate::open()));
        let rows = keys.iter().map(|key| params! { "key" => key });
        client.exec_batch("INSERT INTO item VALUES (:key, 'v')", rows).unwrap();
        assert!(client.exec_drop("DO ?", (1, 2)).is_err(), "one parameter too many");
        let look_up = |n: u8| second.exec_first::<u8, _, _>("SELECT ? + 1", (n,)).unwrap().unwrap();
        assert_eq!(client.query_map("SELECT 1 UNION SELECT 2", look_up).unwrap(), [2, 3]);
        assert_eq!(Queryable::query_iter(&mut client, "SELECT 1").unwrap().count(), 1);
        assert_eq!(client.exec_iter("SELECT * FROM seq_1_to_500", ()).unwrap().take(3).count(), 3);
        assert_eq!(client.query_iter("DO 1").unwrap().affected_rows(), 0);
        fails(client.query_drop("DO 1; SELECT * FROM nowhere"), "doesn't exist");
        connection.end(&xid, Flags::SUCCESS).unwrap();
        connection.commit(&xid, true).unwrap();
        assert!(rig.has(&keys[0]) && rig.has(&keys[1]));
    }

    #[test]
    fn a_deadlock_in_a_dropped_stream_lets_no_later_write_commit() {
        let ((rig, source), xid, late) = (mariadb(), xid(), fresh());
        let (ours, theirs, mut rival) = (rig.row(), rig.row(), Outsider::new(&rig.database));
        // InnoDB picks the transaction with less to undo.
        rival.run("BEGIN");
        (0..10).for_each(|_| drop(rival.run(&insert(&fresh()))));
        rival.run(&update(&theirs));
        let connection = source.connect().unwrap();
        connection.start(&xid, Flags::NONE).unwrap();
        let mut client = connection.client(Gate::open());
        client.query_drop(update(&ours)).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| rival.run(&update(&ours)));
            rig.wait_for_statement(&ours);
            let lock =
                format!("SELECT v FROM item WHERE k BETWEEN '{theirs}' AND '{theirs}0' FOR UPDATE");
            drop(client.query_iter(lock).unwrap());
        });
        assert!(client.query_drop(insert(&late)).is_err());
        assert!(code(connection.end(&xid, Flags::SUCCESS)).is_transient());
        assert!(code(connection.commit(&xid, true)).is_transient());
        assert!(!rig.has(&late) && connection.is_reusable());
    }

    #[test]
    fn a_mysql_statement_is_refused_on_another_connection() {
        let (_rig, source) = mariadb();
        let [mut one, mut other] = [(); 2].map(|()| source.connect().unwrap().client(Gate::open()));
        let statement = one.prep("SELECT 'one'").unwrap();
        other.prep("SELECT 'other'").unwrap();
        let result: mysql::Result<Option<String>> = other.exec_first(&statement, ());
        fails(result, "prepared on another connection");
        assert_eq!(one.exec_first(&statement, ()).unwrap(), Some("one".to_owned()));
    }
}

mod asynchronous {
    use jta_xa::{AsyncXaConnection, AsyncXaDataSource, AsyncXaResource};

    use super::*;

    macro_rules! executor_test {
        ($name:ident, $driver:expr, $source:ty, $insert:literal, $many:literal) => {
            #[test]
            fn $name() {
                let (rig, xid, key) = (Rig::new($driver), xid(), fresh());
                let (source, bound) = (<$source>::new(rig.database.url()).unwrap(), key.clone());
                let task = RUNTIME.spawn(async move {
                    let connection = source.connect().await.unwrap();
                    connection.start(&xid, Flags::NONE).await.unwrap();
                    let mut client = connection.client(Gate::open());
                    let statement = client.prepare($insert.into_sql_str()).await.unwrap();
                    let done = statement.query().bind(bound).execute(&mut client).await.unwrap();
                    assert_eq!(done.rows_affected(), 1);
                    let mut rows = sqlx::query_scalar::<_, i64>($many).fetch(&mut client);
                    assert_eq!(rows.try_next().await.unwrap(), Some(1));
                    drop(rows);
                    let first = sqlx::query_scalar::<_, i64>($many).fetch_one(&mut client).await;
                    assert_eq!(first.unwrap(), 1);
                    connection.end(&xid, Flags::SUCCESS).await.unwrap();
                    connection.commit(&xid, true).await.unwrap();
                    assert!(connection.is_reusable());
                });
                RUNTIME.block_on(task).unwrap();
                assert!(rig.has(&key));
            }
        };
    }

    executor_test!(
        a_sqlx_postgres_client_is_an_executor_whose_stream_may_be_dropped,
        Driver::SqlxPostgres,
        jta_sqlx::AsyncPgSource,
        "INSERT INTO item VALUES ($1, 'v')",
        "SELECT generate_series(1::int8, 5000)"
    );
    executor_test!(
        a_sqlx_mysql_client_is_an_executor_whose_stream_may_be_dropped,
        Driver::SqlxMySql,
        jta_sqlx::AsyncMySqlSource,
        "INSERT INTO item VALUES (?, 'v')",
        "SELECT CAST(seq AS SIGNED) FROM seq_1_to_5000"
    );

    #[test]
    fn a_tokio_postgres_client_takes_calls_side_by_side_in_a_spawned_task() {
        let (rig, keys) = (Rig::new(Driver::TokioPostgres), [fresh(), fresh()]);
        let source = jta_postgres::AsyncPgSource::new(rig.database.url()).unwrap();
        let [one, other] = keys.clone();
        let task = RUNTIME.spawn(async move {
            let (connection, xid) = (source.connect().await.unwrap(), xid());
            connection.start(&xid, Flags::NONE).await.unwrap();
            let mut client = connection.client(Gate::open());
            fails(client.transaction().await, "not allowed");
            let sql = "INSERT INTO item VALUES ($1, 'v')";
            let one = async { client.execute(sql, &[&one]).await };
            let other = async { client.query(sql, &[&other]).await };
            tokio::try_join!(one, other).unwrap();
            client.prepare(sql).await.unwrap();
            connection.end(&xid, Flags::SUCCESS).await.unwrap();
            connection.commit(&xid, true).await.unwrap();
        });
        RUNTIME.block_on(task).unwrap();
        assert!(rig.has(&keys[0]) && rig.has(&keys[1]));
    }
}
