//! Many more tasks than connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use jta_pool::AsyncPool;
use jta_tck::script::{AsyncScriptedSource, ScriptedSource};
use jta_tm::{Attribute, Manager};
use tokio::task::{JoinSet, yield_now};

use crate::bench::{Outcome, manager};
use crate::overload::Service;

type Pool = AsyncPool<AsyncScriptedSource>;

async fn pool(tm: &Manager, name: &str, size: usize) -> Pool {
    let builder = AsyncPool::builder().max_size(size).wait_limit(Duration::MAX);
    builder.build(tm, name, ScriptedSource::new(name).to_async()).await.unwrap()
}

async fn take(pool: &Pool) -> Outcome {
    pool.get().await?;
    yield_now().await;
    Ok(())
}

/// Runs `work` in a transaction on each of `tasks` tasks. Gives the failed attempts.
async fn burst<W>(
    tm: &Manager,
    tasks: usize,
    work: impl Fn(usize) -> W + Send + Sync + 'static,
) -> usize
where
    W: Future<Output = Outcome> + Send,
{
    let (shared, mut running) = (Arc::new((work, AtomicUsize::new(0))), JoinSet::new());
    for number in 0..tasks {
        let (tm, shared) = (tm.clone(), Arc::clone(&shared));
        running.spawn(async move {
            let attempt = || {
                shared.1.fetch_add(1, Relaxed);
                shared.0(number)
            };
            tm.scope(Attribute::Required).run_retrying_async(5, attempt).await.unwrap();
        });
    }
    running.join_all().await;
    shared.1.load(Relaxed) - tasks
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_thousand_tasks_commit_whatever_order_they_borrow_in() {
    for size in [16, 2] {
        let tm = manager();
        let (a, b) = (pool(&tm, "a", size).await, pool(&tm, "b", size).await);
        let manager = tm.clone();
        let work = move |number| {
            let (tm, a, b) = (manager.clone(), a.clone(), b.clone());
            async move {
                match number % 4 {
                    0 => take(&a).await.and(take(&b).await),
                    1 => take(&b).await.and(take(&a).await),
                    2 => tokio::try_join!(take(&a), take(&b)).map(drop),
                    _ => {
                        take(&a).await?;
                        tm.scope(Attribute::RequiresNew).run_async(take(&a)).await
                    }
                }
            }
        };
        let failed = burst(&tm, 1_000, work).await;
        assert!(failed <= 5, "{failed} attempts failed with size {size}");
    }
}

#[tokio::test]
async fn tasks_that_hold_a_client_outside_their_transactions_all_commit() {
    let tm = manager();
    let (pool, mut running) = (pool(&tm, "a", 16).await, JoinSet::new());
    for _ in 0..200 {
        let (tm, pool) = (tm.clone(), pool.clone());
        running.spawn(async move {
            let _outside = pool.get().await.unwrap();
            tm.run_async(take(&pool)).await.unwrap();
        });
    }
    running.join_all().await;
    assert_eq!(pool.stats().in_use, 0);
}

/// Each caller has a thread, on which its future can also wait for the blocking pool.
#[test]
fn callers_that_mix_a_blocking_and_an_async_pool_all_commit() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for size in [16, 1] {
        let Service { tm, pools, .. } = &Service::new(&[size]);
        let other = &runtime.block_on(pool(tm, "async", size));
        let work = async |number: usize| -> Outcome {
            if number.is_multiple_of(2) {
                pools[0].get()?;
            }
            take(other).await?;
            Ok(pools[0].get().map(drop)?)
        };
        let serve = |number| {
            let scope = tm.scope(Attribute::Required);
            runtime.block_on(scope.run_retrying_async(2, || work(number))).unwrap();
        };
        std::thread::scope(|scope| (0..100).for_each(|n| drop(scope.spawn(move || serve(n)))));
        assert_eq!((pools[0].stats().in_use, other.stats().in_use), (0, 0));
    }
}
