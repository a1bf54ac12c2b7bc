//! Other calls while a stream of rows is open, and streams that are dropped or fail.

use std::pin::pin;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{FutureExt, StreamExt, stream};
use jta_pool::Pool;
use jta_servers::wait_until;
use jta_tm::{Attribute, BoxError, Manager, MemoryLog, Status, UserTransaction};
use jta_xa::{Flags, Gate, XaCode, XaConnection, XaResource, XaResult, Xid};

use crate::driver::{Connection, Driver, Setup, wait};
use crate::rig::{Rig, code, fails, fresh, insert, update, xid};

/// A query for the numbers from 1 to `last` as text, each followed by `padding` spaces.
pub(crate) fn numbers(driver: Driver, last: u32, padding: u32) -> String {
    driver.pick(
        format!("SELECT n || repeat(' ', {padding}) FROM generate_series(1, {last}) n"),
        format!("SELECT CONCAT(seq, REPEAT(' ', {padding})) FROM seq_1_to_{last}"),
    )
}

pub(crate) fn commit(connection: &Connection, xid: &Xid) -> XaResult<()> {
    let _ = connection.end(xid, Flags::SUCCESS);
    connection.commit(xid, true)
}

fn each_row_of_an_open_stream_is_updated_in_its_transaction(driver: Driver) {
    let (rig, prefix) = (Rig::new(driver), fresh());
    let (connection, xid) = (rig.connect(), xid());
    connection.start(&xid, Flags::NONE).unwrap();
    let mut reader = connection.client(Gate::open());
    let mut seen = 0;
    for row in reader.rows(&numbers(driver, 3000, 100)).unwrap() {
        seen += 1;
        assert_eq!(row.unwrap().trim(), seen.to_string());
        if seen % 1000 == 1 {
            connection.run(&insert(&format!("{prefix}-{seen}"))).unwrap();
        }
    }
    commit(&connection, &xid).unwrap();
    assert!(seen == 3000 && rig.has(&format!("{prefix}-2001")) && connection.is_reusable());
}

fn a_commit_with_a_stream_open_commits_and_the_stream_goes_on(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let connection = rig.connect();
    let xid = connection.begin(&insert(&key));
    let mut reader = connection.client(Gate::open());
    let mut rows = reader.rows(&numbers(driver, 3000, 100)).unwrap();
    rows.next().unwrap().unwrap();
    commit(&connection, &xid).unwrap();
    assert!(rig.has(&key));
    assert_eq!(rows.map(Result::unwrap).count(), 2999);
}

fn a_statement_fails_if_more_than_64_mib_of_a_stream_are_unread(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let (connection, xid) = (rig.connect(), xid());
    connection.start(&xid, Flags::NONE).unwrap();
    let mut reader = connection.client(Gate::open());
    let mut rows = reader.rows(&numbers(driver, 7000, 10 << 10)).unwrap();
    rows.next().unwrap().unwrap();
    fails(connection.run(&insert(&key)), "more than 64 MiB unread");
    assert_eq!(rows.by_ref().take(1000).map(Result::unwrap).count(), 1000);
    connection.run(&insert(&key)).unwrap();
    assert_eq!(rows.map(Result::unwrap).count(), 5999);
    commit(&connection, &xid).unwrap();
    assert!(rig.has(&key));
}

#[test]
fn an_open_mysql_result_fails_its_threads_statements_and_the_commit_at_once() {
    // A wait for the network timeout would outlast the test's patience.
    let setup = Setup { timeout: Some(Duration::from_secs(3600)), ..Setup::default() };
    let (rig, keys) = (Rig::new(Driver::MySql).with(setup), [fresh(), fresh()]);
    let connection = rig.connect();
    let xid = connection.begin(&insert(&keys[0]));
    let mut reader = connection.client(Gate::open());
    let mut rows = reader.rows(&numbers(Driver::MySql, 3000, 100)).unwrap();
    rows.next().unwrap().unwrap();
    fails(connection.run(&insert(&keys[1])), "query_iter or exec_iter is still open");
    assert_eq!(rows.count(), 2999);
    connection.run(&insert(&keys[1])).unwrap();

    let rows = reader.rows("SELECT 'open'").unwrap();
    let refused = thread::scope(|scope| scope.spawn(|| commit(&connection, &xid)).join().unwrap());
    assert_eq!(code(refused.clone()), XaCode::RB_ROLLBACK);
    fails(refused, "is still open");
    drop(rows);
    assert!(!rig.has(&keys[0]) && !connection.is_reusable());
}

fn threads_that_share_a_transaction_take_turns(driver: Driver) {
    let (rig, keys) = (Rig::new(driver), [(); 20].map(|()| fresh()));
    let (connection, xid) = (&rig.connect(), xid());
    connection.start(&xid, Flags::NONE).unwrap();
    thread::scope(|scope| {
        for keys in keys.chunks(5) {
            scope.spawn(move || {
                let mut client = connection.client(Gate::open());
                for key in keys {
                    let rows = client.rows(&numbers(driver, 500, 100)).unwrap();
                    let slowly = rows.map(Result::unwrap).inspect(|_| thread::yield_now());
                    assert_eq!(slowly.count(), 500);
                    client.run(&insert(key)).unwrap();
                }
            });
        }
    });
    commit(connection, &xid).unwrap();
    assert!(keys.iter().all(|key| rig.has(key)));
}

#[test]
fn futures_of_one_task_that_fetch_side_by_side_take_turns() {
    use jta_sqlx::sqlx::{AssertSqlSafe, query};
    use jta_xa::{AsyncXaConnection, AsyncXaDataSource, AsyncXaResource};

    let source = jta_sqlx::AsyncPgSource::new(Rig::new(Driver::SqlxPostgres).database.url());
    wait(async {
        let (connection, xid) = (source.unwrap().connect().await.unwrap(), xid());
        connection.start(&xid, Flags::NONE).await.unwrap();
        let fetch = async || {
            let sql = AssertSqlSafe(numbers(Driver::SqlxPostgres, 3000, 100));
            query(sql).fetch_all(&mut connection.client(Gate::open())).await.unwrap().len()
        };
        assert_eq!(tokio::join!(fetch(), fetch(), fetch()), (3000, 3000, 3000));
    });
}

/// Runs `work` on a client inside a branch.
fn with_tokio_postgres(work: impl AsyncFnOnce(&jta_postgres::AsyncPgClient)) {
    use jta_xa::{AsyncXaConnection, AsyncXaDataSource, AsyncXaResource};

    let source = jta_postgres::AsyncPgSource::new(Rig::new(Driver::TokioPostgres).database.url());
    wait(async {
        let connection = source.unwrap().connect().await.unwrap();
        connection.start(&xid(), Flags::NONE).await.unwrap();
        work(&connection.client(Gate::open())).await;
    });
}

#[test]
fn a_statement_inside_a_loop_over_buffered_statements_works_or_says_why_not() {
    with_tokio_postgres(async |client| {
        let queries = stream::iter(0..50).map(|_| client.batch_execute("SELECT pg_sleep(0.01)"));
        let mut queries = queries.buffered(4);
        while let Some(result) = queries.next().await {
            result.unwrap();
            if let Err(error) = client.batch_execute("SELECT 1").await {
                return fails(Err::<(), _>(error), "does not poll it");
            }
        }
    });
}

#[test]
fn a_statement_fails_behind_one_that_its_task_does_not_poll_and_waits_for_one_that_it_does() {
    with_tokio_postgres(async |client| {
        let mut slow = pin!(client.batch_execute("SELECT pg_sleep(1.5)"));
        assert!(slow.as_mut().now_or_never().is_none());
        fails(client.batch_execute("SELECT 1").await, "does not poll it");
        slow.await.unwrap();
        let slow = client.batch_execute("SELECT pg_sleep(1.5)");
        tokio::try_join!(slow, client.batch_execute("SELECT 1")).unwrap();
        try_join_all((0..300).map(|_| client.batch_execute("SELECT 1"))).await.unwrap();
    });
}

fn the_error_of_a_stream_that_times_out_says_each_thing_once(driver: Driver) {
    let rig = Rig::new(driver);
    let tm = Manager::builder().automatic_recovery(false).with_log(MemoryLog::new()).unwrap();
    let pool = Pool::new(&tm, "p", rig.source.clone()).unwrap();
    let mut errors = Vec::new();
    let scope = tm.scope(Attribute::Required).timeout(Duration::from_secs(3));
    let result = scope.run(|| -> Result<(), BoxError> {
        let (mut reader, mut writer) = (pool.get()?, pool.get()?);
        let mut rows = reader.rows(&numbers(driver, 100_000, 1000))?;
        rows.next().transpose()?;
        wait_until("the timeout has struck", || tm.status() != Status::Active);
        errors.extend(writer.run("SELECT 1").err());
        errors.extend(rows.find_map(Result::err));
        Ok(())
    });
    errors.push(result.unwrap_err());
    assert_eq!(errors.len(), 3);
    for error in errors {
        let text = error.to_string();
        // The rows of the mysql driver tell only that the socket was closed.
        let times = text.matches("timed out").count();
        assert!(times == 1 || times == 0 && driver == Driver::MySql, "{text}");
    }
}

fn a_dropped_stream_leaves_its_transaction_whole(driver: Driver) {
    let (rig, keys) = (Rig::new(driver), [fresh(), fresh()]);
    let connection = rig.connect();
    let xid = connection.begin(&insert(&keys[0]));
    let mut client = connection.client(Gate::open());
    for taken in [0, 1] {
        let rows = client.rows(&numbers(driver, 3000, 100)).unwrap();
        assert_eq!(rows.take(taken).count(), taken);
    }
    client.run(&insert(&keys[1])).unwrap();
    client.rows(&numbers(driver, 3000, 100)).unwrap().next().unwrap().unwrap();
    commit(&connection, &xid).unwrap();
    assert!(rig.has(&keys[0]) && rig.has(&keys[1]) && connection.is_reusable());
}

fn an_error_in_a_stream_rolls_back_whether_it_is_read_dropped_or_buffered(driver: Driver) {
    let rig = Rig::new(driver);
    let failing = "SELECT repeat('x', 100) || 1 / (3000 - n) FROM generate_series(1, 3000) n";
    for way in ["read", "dropped", "buffered"] {
        let (connection, key) = (rig.connect(), fresh());
        let xid = connection.begin(&insert(&key));
        let mut client = connection.client(Gate::open());
        let mut rows = client.rows(failing).unwrap();
        rows.next().unwrap().unwrap();
        if way == "buffered" {
            fails(connection.run("SELECT 1"), "aborted");
        }
        match way {
            "dropped" => drop(rows),
            _ => fails(rows.collect::<Result<Vec<_>, _>>(), "division by zero"),
        }
        assert!(code(commit(&connection, &xid)).is_rollback(), "{way}");
        assert!(!rig.has(&key), "{way}");
    }
}

fn a_timeout_ends_a_stream_and_frees_its_locks(driver: Driver) {
    let rig = Rig::new(driver);
    let (connection, row) = (rig.connect(), rig.row());
    let xid = connection.begin(&update(&row));
    let mut client = connection.client(Gate::open());
    let mut rows = client.rows(&numbers(driver, 100_000, 1000)).unwrap();
    rows.next().unwrap().unwrap();
    connection.interrupt(&xid).unwrap();
    wait_until("the branch's lock is free", || !rig.is_locked(&row));
    let error = rows.find_map(Result::err).expect("a stream that was cut short must not just end");
    assert!(driver == Driver::MySql || error.to_string().contains("timed out"), "{error}");
    assert!(code(commit(&connection, &xid)).is_rollback());
}

fn a_timeout_wakes_a_statement_that_waits_behind_a_stream(driver: Driver) {
    let rig = Rig::new(driver);
    let (connection, (started, has_started)) = (&rig.connect(), mpsc::channel());
    let xid = connection.begin("SELECT 1");
    let mut client = connection.client(Gate::open());
    let mut rows = client.rows(&numbers(driver, 100_000, 1000)).unwrap();
    rows.next().unwrap().unwrap();
    thread::scope(|scope| {
        let waiter = scope.spawn(move || {
            started.send(()).unwrap();
            connection.run("SELECT 1")
        });
        has_started.recv().unwrap();
        connection.interrupt(&xid).unwrap();
        assert!(waiter.join().unwrap().is_err());
    });
}

on!([Postgres, TokioPostgres, SqlxPostgres, SqlxMySql]:
    each_row_of_an_open_stream_is_updated_in_its_transaction,
    a_commit_with_a_stream_open_commits_and_the_stream_goes_on,
    a_statement_fails_if_more_than_64_mib_of_a_stream_are_unread,
);
on!(every_driver:
    the_error_of_a_stream_that_times_out_says_each_thing_once,
    threads_that_share_a_transaction_take_turns,
    a_dropped_stream_leaves_its_transaction_whole,
    a_timeout_ends_a_stream_and_frees_its_locks,
    a_timeout_wakes_a_statement_that_waits_behind_a_stream,
);
on!(postgres: an_error_in_a_stream_rolls_back_whether_it_is_read_dropped_or_buffered);
