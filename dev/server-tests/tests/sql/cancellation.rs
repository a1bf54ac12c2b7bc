//! Futures that are dropped half-way.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use jta_servers::wait_until;
use jta_xa::{AsyncXaConnection, AsyncXaDataSource, AsyncXaResource, Flags, Gate, XaResource, Xid};

use crate::driver::{AsyncClient, Driver};
use crate::rig::{Outsider, Rig, fresh, insert, update, xid};

/// Runs `future`, and drops it when it is pending for the `waits`th time.
async fn drop_after<F: Future>(mut waits: usize, future: F) -> Option<F::Output> {
    let mut future = pin!(future);
    poll_fn(|context| match future.as_mut().poll(context) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending if waits == 0 => Poll::Ready(None),
        Poll::Pending => {
            waits -= 1;
            Poll::Pending
        }
    })
    .await
}

async fn transact<C>(connection: &C, xid: &Xid, statements: [&str; 2], committing: &mut bool)
where
    C: AsyncXaConnection<Client: AsyncClient>,
{
    connection.start(xid, Flags::NONE).await.unwrap();
    for sql in statements {
        connection.client(Gate::open()).run(sql).await.unwrap();
    }
    connection.end(xid, Flags::SUCCESS).await.unwrap();
    connection.prepare(xid).await.unwrap();
    *committing = true;
    connection.commit(xid, false).await.unwrap();
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

pub(crate) fn drop_at_every_wait<S>(rig: &Rig, source: &S)
where
    S: AsyncXaDataSource<Connection: AsyncXaConnection<Client: AsyncClient>>,
{
    let (runtime, recovery) = (runtime(), rig.connect());
    for waits in 0.. {
        let (xid, row, key, mut committing) = (xid(), rig.row(), fresh(), false);
        let connection = runtime.block_on(source.connect()).unwrap();
        let statements = [&*update(&row), &*insert(&key)];
        let work = transact(&connection, &xid, statements, &mut committing);
        if runtime.block_on(drop_after(waits, work)).is_some() {
            assert!(waits > 0 && rig.has(&key) && connection.is_reusable());
            return;
        }
        assert!(!connection.is_reusable(), "after {waits} waits");
        let late = fresh();
        assert!(runtime.block_on(connection.client(Gate::open()).run(&insert(&late))).is_err());
        if !committing {
            let _ = runtime.block_on(connection.rollback(&xid));
        }
        // What recovery does: it follows the decision, for as long as the branch shows up.
        wait_until("the server holds nothing of the branch", || {
            let _ = if committing { recovery.commit(&xid, false) } else { recovery.rollback(&xid) };
            !recovery.lists(&xid) && !rig.is_locked(&row)
        });
        assert_eq!((rig.has(&key), rig.has(&late)), (committing, false), "after {waits} waits");
    }
}

pub(crate) fn drop_a_stuck_statement<S>(rig: &Rig, source: &S)
where
    S: AsyncXaDataSource<Connection: AsyncXaConnection<Client: AsyncClient>>,
{
    let (runtime, xid, ours, theirs) = (runtime(), xid(), rig.row(), rig.row());
    let mut blocker = Outsider::new(&rig.database);
    blocker.run("BEGIN");
    blocker.run(&update(&theirs));
    let connection = runtime.block_on(source.connect()).unwrap();
    runtime.block_on(connection.start(&xid, Flags::NONE)).unwrap();
    let (mut client, stuck) = (connection.client(Gate::open()), update(&theirs));
    runtime.block_on(client.run(&update(&ours))).unwrap();
    let mut statement = Box::pin(client.run(&stuck));
    assert!(runtime.block_on(drop_after(0, &mut statement)).is_none());
    rig.wait_for_statement(&theirs);
    drop(statement);

    assert!(runtime.block_on(connection.end(&xid, Flags::SUCCESS)).is_err());
    runtime.block_on(connection.rollback(&xid)).unwrap();
    wait_until("the branch's lock is free", || !rig.is_locked(&ours));
}

macro_rules! with_source {
    ($driver:ident, $test:ident) => {{
        let rig = Rig::new($driver);
        let url = rig.database.url();
        match $driver {
            Driver::TokioPostgres => $test(&rig, &jta_postgres::AsyncPgSource::new(url).unwrap()),
            Driver::SqlxPostgres => $test(&rig, &jta_sqlx::AsyncPgSource::new(url).unwrap()),
            _ => $test(&rig, &jta_sqlx::AsyncMySqlSource::new(url).unwrap()),
        }
    }};
}

fn a_branch_dropped_at_any_wait_has_one_outcome_and_is_never_reused(driver: Driver) {
    with_source!(driver, drop_at_every_wait);
}

fn the_rollback_after_a_dropped_statement_stops_it_on_the_server(driver: Driver) {
    with_source!(driver, drop_a_stuck_statement);
}

on!([TokioPostgres, SqlxPostgres, SqlxMySql]:
    a_branch_dropped_at_any_wait_has_one_outcome_and_is_never_reused,
    the_rollback_after_a_dropped_statement_stops_it_on_the_server,
);
