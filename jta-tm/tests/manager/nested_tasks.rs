//! Nested scopes among futures: dropped, side by side, and outlived by their tasks.

use std::future::pending;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use jta_tm::{Attribute, ErrorKind};
use tokio::sync::oneshot;
use tokio::task::yield_now;

use crate::nested::{Outcome, Shop, failure};

fn nested(shop: &Shop, work: impl Future<Output = Outcome>) -> impl Future<Output = Outcome> {
    shop.rig.tm.scope(Attribute::Nested).run_async(work)
}

#[tokio::test]
async fn an_error_or_a_panic_undoes_the_future_and_the_tasks_that_it_waited_for() {
    let shop = Arc::new(Shop::new());
    let work = async {
        shop.put("a")?;
        let spawning = async {
            let theirs = shop.clone();
            tokio::spawn(shop.rig.tm.hand_over(async move { theirs.put("x") })).await??;
            shop.spoil("y")
        };
        assert_eq!(nested(&shop, spawning).await.unwrap_err().to_string(), "out of stock");
        let panicking = nested(&shop, async { shop.put("z").map(|()| panic!("lost")) });
        AssertUnwindSafe(panicking).catch_unwind().await.unwrap_err();
        nested(&shop, async { shop.put("b") }).await
    };
    shop.rig.tm.run_async(work).await.unwrap();
    assert_eq!(shop.keys(), "ab");
}

/// Starts a nested scope that writes and then waits for ever, and returns it once it has written.
async fn stuck(shop: &Shop) -> impl Future<Output = Outcome> {
    let (written, has_written) = oneshot::channel();
    let mut scope = Box::pin(nested(shop, async {
        written.send(shop.put("x")).unwrap();
        pending().await
    }));
    tokio::select! {
        _ = &mut scope => unreachable!(),
        put = has_written => put.unwrap().unwrap(),
    }
    scope
}

#[tokio::test]
async fn half_of_a_scope_never_commits() {
    let shop = Shop::new();
    let tm = &shop.rig.tm;
    let dropped = tm.run_async(async {
        drop(stuck(&shop).await);
        Ok(())
    });
    failure(dropped.await, ErrorKind::Rollback, "was dropped");

    let mut running = None;
    let left = tm.run_async(async {
        running = Some(stuck(&shop).await);
        Ok(())
    });
    failure(left.await, ErrorKind::Rollback, "still inside a nested scope");

    let inside_another = tm.run_async(async {
        let enclosing = nested(&shop, async {
            running = Some(stuck(&shop).await);
            Ok(())
        });
        enclosing.await.or(Ok(()))
    });
    failure(inside_another.await, ErrorKind::Rollback, "had one open inside it");
    assert_eq!(shop.keys(), "");
}

#[tokio::test]
async fn a_failure_beside_other_work_rolls_everything_back() {
    let shop = Shop::new();
    let ((opened, is_open), (done, is_done)) = (oneshot::channel(), oneshot::channel());
    let inner = nested(&shop, async {
        opened.send(()).unwrap();
        is_done.await?;
        shop.spoil("x")
    });
    let beside = async {
        is_open.await?;
        shop.put("a").inspect(|()| done.send(()).unwrap())
    };
    let result = shop.rig.tm.run_async(async { tokio::join!(inner, beside).1 }).await;
    failure(result, ErrorKind::Rollback, "other work went on");
    assert_eq!(shop.keys(), "");
}

#[tokio::test]
async fn of_two_scopes_side_by_side_the_second_is_refused_and_harms_nothing() {
    let shop = Shop::new();
    let first = nested(&shop, async {
        yield_now().await;
        shop.spoil("x")
    });
    let work = async {
        let (first, second) = tokio::join!(first, nested(&shop, async { shop.put("y") }));
        assert_eq!(first.unwrap_err().to_string(), "out of stock");
        failure(second, ErrorKind::IllegalState, "one after another");
        shop.put("a")
    };
    shop.rig.tm.run_async(work).await.unwrap();
    assert_eq!(shop.keys(), "a");
}

#[tokio::test]
async fn a_task_may_outlive_a_scope_that_is_kept_but_not_one_that_is_undone() {
    for fails in [false, true] {
        let shop = Shop::new();
        let (tm, mut late) = (&shop.rig.tm, None);
        let result = tm.run_async(async {
            let inner = nested(&shop, async {
                late = Some(tm.hand_over(async { shop.put("b") }));
                if fails { shop.spoil("a") } else { shop.put("a") }
            });
            let _ = inner.await;
            late.take().unwrap().await.or(Ok(()))
        });
        let result = result.await;
        assert_eq!(shop.keys(), if fails { "" } else { "ab" });
        if fails {
            failure(result, ErrorKind::Rollback, "went on after");
        }
    }
}
