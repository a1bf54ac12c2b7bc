use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use jta_api::{AsyncTransactionManager, UserTransaction};
use jta_pool::AsyncPool;
use jta_tck::script::{AsyncScriptedSource, ScriptedSource};
use jta_tm::{Attribute, Manager};

use crate::bench::{Outcome, assert_fails, manager};

/// A pool of one connection, which is pinged at every borrow.
async fn bench() -> (Manager, ScriptedSource, AsyncPool<AsyncScriptedSource>) {
    let (tm, bank) = (manager(), ScriptedSource::new("bank"));
    let builder = AsyncPool::builder().max_size(1).wait_limit(Duration::MAX);
    let pool = builder.check_after(Duration::ZERO).build(&tm, "bank", bank.to_async()).await;
    (tm, bank, pool.unwrap())
}

/// Polls `future` at most `polls` times, and tells whether it finished.
async fn poll_at_most(polls: usize, future: impl Future) -> bool {
    let mut future = pin!(future);
    for _ in 0..polls {
        if poll_fn(|context| Poll::Ready(future.as_mut().poll(context).is_ready())).await {
            return true;
        }
        tokio::task::yield_now().await;
    }
    false
}

#[tokio::test]
async fn a_borrow_can_be_dropped_at_every_await_point() {
    let (tm, bank, pool) = bench().await;
    for polls in 0.. {
        drop(pool.get().await.unwrap());
        let transaction = tm.begin_detached(Duration::ZERO).unwrap();
        let mut finished = false;
        let borrow = async { finished = poll_at_most(polls, pool.get()).await };
        tm.within(Some(transaction.clone()), Box::pin(borrow)).await.unwrap();
        transaction.rollback_async().await.unwrap();

        assert_eq!(pool.stats().in_use, 0, "after {polls} polls");
        assert_eq!(pool.get().await.unwrap().branch(), None);
        assert!(bank.states().iter().all(|state| state.is_finished()), "{bank:?}");
        if finished {
            assert!(polls > 4, "the ping and the start each pend twice");
            break;
        }
    }
}

#[tokio::test]
async fn a_waiter_that_is_dropped_as_it_is_served_passes_its_permit_on() {
    let (_tm, _bank, pool) = bench().await;
    let held = pool.get().await.unwrap();
    let (mut first, mut second) = (Box::pin(pool.get()), Box::pin(pool.get()));
    assert!(!poll_at_most(1, &mut first).await && !poll_at_most(1, &mut second).await);
    drop(held);
    drop(first);
    assert_eq!(pool.stats().waiting, 0);
    second.await.unwrap();
}

#[tokio::test]
async fn concurrent_borrows_of_one_transaction_share_a_branch() {
    let (tm, bank, pool) = bench().await;
    let write = async |key| -> Outcome { Ok(pool.get().await?.write(key, "v")?) };
    tm.run_async(async { tokio::try_join!(write("a"), write("b"), write("c")) }).await.unwrap();
    assert_eq!(bank.branches().len(), 1);
    assert!(["a", "b", "c"].iter().all(|key| bank.committed(key).is_some()));
}

#[tokio::test]
async fn a_task_that_waits_for_its_own_connection_fails_promptly() {
    let (tm, _bank, pool) = bench().await;
    let write = async |key| -> Outcome { Ok(pool.get().await?.write(key, "v")?) };
    let nested = async {
        write("outer").await?;
        tm.scope(Attribute::RequiresNew).run_async(write("inner")).await
    };
    assert_fails(tm.run_async(nested).await, "is deadlocked");
}

#[tokio::test]
async fn a_threads_blocking_transaction_is_refused_rather_than_ignored() {
    let (tm, _bank, pool) = bench().await;
    let local = pool.get().await.unwrap();
    tm.begin().unwrap();
    assert_fails(local.write("k", "v"), "blocking transaction");
    assert_fails(pool.get().await, "blocking transaction");
}

#[test]
fn waiting_outside_a_runtime_is_an_error() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (_tm, _bank, pool) = runtime.block_on(bench());
    let _held = runtime.block_on(pool.get()).unwrap();
    let Poll::Ready(result) = pin!(pool.get()).poll(&mut Context::from_waker(Waker::noop())) else {
        panic!("nothing would ever wake it");
    };
    assert_fails(result, "tokio runtime");
}
