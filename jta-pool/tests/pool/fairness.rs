//! One caller that holds a connection for long, or runs much work side by side, keeps no other out.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::thread;
use std::time::Duration;

use jta_pool::{AsyncPool, Pool};
use jta_tck::script::{AsyncScriptedSource, ScriptedSource};
use jta_tm::{Attribute, Manager};
use tokio::task::yield_now;

use crate::bench::{Outcome, manager};

async fn pool(tm: &Manager, size: usize, limit: Duration) -> AsyncPool<AsyncScriptedSource> {
    let builder = AsyncPool::builder().max_size(size).wait_limit(limit);
    builder.build(tm, "a", ScriptedSource::new("a").to_async()).await.unwrap()
}

/// Runs 32 futures side by side in the caller's task, as `for_each_concurrent` does.
async fn side_by_side<F: Future<Output = ()>>(work: impl Fn() -> F) {
    let mut running: Vec<_> = (0..32).map(|_| Box::pin(work())).collect();
    poll_fn(|context| {
        running.retain_mut(|future| future.as_mut().poll(context).is_pending());
        if running.is_empty() { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

/// A job keeps the pool full, with each item under `inner`, until another task has borrowed or has
/// failed to. Gives how many items it began meanwhile, and stops at `most`.
async fn items_before_another_borrow(
    (size, limit): (usize, Duration),
    (outer, holds, inner): (Attribute, bool, Attribute),
    most: usize,
) -> usize {
    let tm = manager();
    let pool = pool(&tm, size, limit).await;
    let progress = Arc::new((AtomicUsize::new(0), AtomicBool::new(false)));
    let (job_pool, job_progress) = (pool.clone(), Arc::clone(&progress));
    let job = tokio::spawn(async move {
        let (pool, (items, served)) = (&job_pool, &*job_progress);
        let item = async || -> Outcome {
            let _client = pool.get().await?;
            yield_now().await;
            Ok(())
        };
        let worker = async || {
            while !served.load(Relaxed) && items.fetch_add(1, Relaxed) < most {
                // An item may run into a short wait limit.
                let _ = tm.scope(inner).run_async(item()).await;
            }
        };
        let job = async {
            let _held = if holds { Some(pool.get().await?) } else { None };
            side_by_side(&worker).await;
            Outcome::Ok(())
        };
        tm.scope(outer).run_async(job).await.unwrap();
    });
    // A task of its own, because the runtime polls the test's future only now and then.
    let other = tokio::spawn(async move {
        while progress.0.load(Relaxed) < 100 {
            yield_now().await;
        }
        let before = progress.0.load(Relaxed);
        let borrowed = pool.get().await.map(drop);
        progress.1.store(true, Relaxed);
        borrowed.map(|()| progress.0.load(Relaxed) - before)
    });
    job.await.unwrap();
    other.await.unwrap().unwrap()
}

#[tokio::test]
async fn a_job_that_holds_a_connection_and_works_side_by_side_lets_others_borrow() {
    use Attribute::{NotSupported, Required, RequiresNew};
    for job in [
        (NotSupported, true, Required),
        (NotSupported, true, NotSupported),
        (Required, true, RequiresNew),
    ] {
        let items = items_before_another_borrow((16, Duration::MAX), job, 2_000).await;
        assert!(items < 200, "{items} items went first with {job:?}");
    }
}

#[tokio::test]
async fn a_job_that_works_side_by_side_does_not_keep_a_small_pool_to_itself() {
    for size in [2, 3, 1, 4] {
        let job = (Attribute::NotSupported, false, Attribute::NotSupported);
        let items = items_before_another_borrow((size, Duration::MAX), job, 2_000).await;
        assert!(items < 200, "{items} items went first with size {size}");
    }
}

#[tokio::test]
async fn a_job_that_holds_a_connection_of_a_small_pool_lets_others_borrow_within_their_limit() {
    for size in [3, 4] {
        let job = (Attribute::NotSupported, true, Attribute::NotSupported);
        items_before_another_borrow((size, Duration::from_secs(3)), job, usize::MAX).await;
    }
}

#[test]
fn a_long_transaction_that_keeps_nesting_lets_others_borrow_within_their_limit() {
    let tm = manager();
    let builder = Pool::builder().max_size(2).wait_limit(Duration::from_secs(3));
    let pool = builder.build(&tm, "a", ScriptedSource::new("a")).unwrap();
    let item = || tm.scope(Attribute::RequiresNew).run(|| pool.get().map(drop));
    thread::scope(|scope| {
        tm.run(|| -> Outcome {
            pool.get()?;
            item()?;
            let other = scope.spawn(|| (0..20).try_for_each(|_| pool.get().map(drop)));
            while !other.is_finished() {
                item()?;
                thread::yield_now();
            }
            Ok(other.join().unwrap()?)
        })
        .unwrap();
    });
}

#[tokio::test]
async fn workers_that_each_keep_a_client_of_another_pool_let_others_borrow() {
    let (brokers, tm) = (pool(&manager(), 3, Duration::MAX).await, manager());
    let pool = pool(&tm, 2, Duration::MAX).await;
    let items = Arc::new(AtomicUsize::new(0));
    let worker = |_| {
        let (brokers, pool, items) = (brokers.clone(), pool.clone(), Arc::clone(&items));
        tokio::spawn(async move {
            let _kept = brokers.get().await.unwrap();
            while items.fetch_add(1, Relaxed) < 1_000 {
                let _client = pool.get().await.unwrap();
                yield_now().await;
            }
        })
    };
    let workers: Vec<_> = (0..3).map(worker).collect();
    let other = tokio::spawn(async move {
        while items.load(Relaxed) < 100 {
            yield_now().await;
        }
        pool.get().await.unwrap();
        items.load(Relaxed)
    });
    let items = other.await.unwrap();
    assert!(items < 200, "{items} items went first");
    for worker in workers {
        worker.await.unwrap();
    }
}
