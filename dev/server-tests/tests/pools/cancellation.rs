//! Drops a transfer at each of its await points in turn.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use jta_sqlx::sqlx;

use crate::async_bank::{AsyncBank, Driver, until};

on_runtimes!(with_sqlx, with_tokio_postgres, with_a_last_resource, while_connecting);

async fn with_sqlx() {
    sweep(Driver::Sqlx).await;
}

async fn with_tokio_postgres() {
    sweep(Driver::TokioPostgres).await;
}

async fn with_a_last_resource() {
    sweep(Driver::SqlxLastResource).await;
}

async fn while_connecting() {
    sweep(Driver::SqlxUnpooled).await;
}

/// Runs `future` for some steps and drops it. A step is a poll or a wake-up, so it is dropped both
/// while each request is on its way and when the answer is there but unread.
async fn cut_short<F: Future>(mut steps: i64, future: F) -> Option<F::Output> {
    let mut future = pin!(future);
    poll_fn(|context| {
        if steps == 0 {
            return Poll::Ready(None);
        }
        steps -= 2;
        match future.as_mut().poll(context) {
            Poll::Pending if steps < 0 => Poll::Ready(None),
            poll => poll.map(Some),
        }
    })
    .await
}

/// Borrows the connections that came back last. That also gives each run the same start.
async fn assert_no_connection_is_in_a_transaction(bank: &AsyncBank) {
    let mut billing = bank.billing.get().await.unwrap();
    let query = sqlx::query_scalar::<_, u64>("SELECT @@in_transaction");
    assert_eq!(query.fetch_one(&mut billing).await.unwrap(), 0);
    // PostgreSQL refuses this inside a transaction.
    bank.run(0, "VACUUM (SKIP_LOCKED, INDEX_CLEANUP false) account".into()).await.unwrap();
}

async fn sweep(driver: Driver) {
    let bank = AsyncBank::open(driver).await;
    let (mut finished, mut dropped) = (Vec::new(), Vec::new());
    let mut steps = 0;
    for id in 0..5000 {
        match cut_short(steps, bank.tm.run_async(bank.transfer(id))).await {
            Some(result) => finished.push(result.map(|()| id).unwrap()),
            None => dropped.push(id),
        }
        bank.settle().await;
        if driver != Driver::SqlxUnpooled {
            assert_no_connection_is_in_a_transaction(&bank).await;
        }
        steps += 1;
        // The number of await points varies with timing. So it takes four whole runs to end the
        // sweep, and one that has by chance missed the commit starts over.
        if finished.last() == Some(&id) && finished.len() % 4 == 0 {
            if bank.tm.stats().committed > finished.len() as u64 {
                break;
            }
            steps = 0;
        }
    }

    let entries = bank.entries().await;
    assert!(finished.iter().all(|id| entries.contains(id)));
    let (committed, undone): (Vec<i64>, Vec<_>) =
        dropped.iter().partition(|id| entries.contains(id));
    assert!(
        !committed.is_empty() && undone.len() > 2,
        "committed {committed:?}, undone {undone:?}"
    );
    let stats = bank.tm.stats();
    assert_eq!((stats.committed, stats.unknown + stats.heuristic), (entries.len() as u64, 0));

    // No session still has an uncommitted entry, on either server.
    for id in undone {
        bank.transfer(id).await.unwrap();
    }
    let busy = "SELECT count(*) FROM pg_stat_activity
        WHERE datname = current_database() AND state LIKE 'idle in transaction%'";
    until("no session is in a transaction", || bank.stores[0].database().number(busy) == 0).await;
}
