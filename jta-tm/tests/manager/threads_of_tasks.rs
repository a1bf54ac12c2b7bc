//! Tasks share threads, and never each other's transactions. An async scope owns its transaction as
//! a blocking one does.

use std::time::Duration;

use jta_tm::{
    AsyncTransactionManager, Attribute, Error, ErrorKind, Manager, Status, TransactionManager,
    UserTransaction,
};
use tokio::sync::oneshot;
use tokio::task::{LocalSet, block_in_place, spawn_blocking, spawn_local};

use crate::rig::{Rig, wait_until};

async fn status_in_another_task(tm: &Manager) -> Status {
    let tm = tm.clone();
    tokio::spawn(async move { tm.status() }).await.unwrap()
}

#[tokio::test]
async fn a_spawned_task_is_refused_begin_and_resume_and_leaves_nothing_on_its_thread() {
    let tm = Rig::new().tm;
    let manager = tm.clone();
    let task = tokio::spawn(async move {
        let detached = manager.begin_detached(Duration::ZERO).unwrap();
        [(manager.begin(), "run_async"), (manager.resume(detached), "within")]
    });
    for (result, remedy) in task.await.unwrap() {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::IllegalState);
        assert!(error.to_string().contains(remedy), "{error}");
    }
    assert_eq!(status_in_another_task(&tm).await, Status::NoTransaction);
    assert_eq!((tm.status(), tm.stats().open), (Status::NoTransaction, 1));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn blocking_code_in_a_runtime_keeps_every_form() {
    let tm = Rig::new().tm;
    let by_hand = |tm: &Manager| {
        tm.begin()?;
        tm.resume(tm.suspend()?.unwrap())?;
        tm.commit()
    };
    by_hand(&tm).unwrap();
    let manager = tm.clone();
    spawn_blocking(move || by_hand(&manager)).await.unwrap().unwrap();
    let task = tokio::spawn(async move {
        tm.scope(Attribute::NotSupported).run(|| by_hand(&tm))?;
        tm.scope(Attribute::NotSupported).run_async(async { by_hand(&tm) }).await?;
        block_in_place(|| by_hand(&tm))?;
        let guard = tm.guard()?;
        let own = tm.suspend()?.unwrap();
        by_hand(&tm)?;
        tm.resume(own)?;
        guard.commit()
    });
    task.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_guard_leaves_its_task_the_whole_budget_for_cooperative_scheduling() {
    let tm = Rig::new().tm;
    let task = tokio::spawn(async move {
        drop(tm.guard().unwrap());
        tokio::task::coop::has_budget_remaining()
    });
    assert!(task.await.unwrap());
}

#[tokio::test]
async fn the_transaction_of_the_future_that_a_runtime_blocks_on_is_hidden_from_its_tasks() {
    let tm = Rig::new().tm;
    tm.begin().unwrap();
    assert_eq!(status_in_another_task(&tm).await, Status::NoTransaction);
    tm.commit().unwrap();
}

#[tokio::test]
async fn local_tasks_that_hold_guards_across_await_points_keep_their_own() {
    let tm = Rig::new().tm;
    let ((to_first, first), (to_second, second)) = (oneshot::channel(), oneshot::channel());
    let hold = |tell: oneshot::Sender<()>, hear: oneshot::Receiver<()>| {
        let tm = tm.clone();
        spawn_local(async move {
            assert_eq!(tm.status(), Status::NoTransaction);
            let guard = tm.guard().unwrap();
            tell.send(()).unwrap();
            hear.await.unwrap();
            assert_eq!(tm.transaction().unwrap().id(), guard.id());
            guard.commit().unwrap();
        })
    };
    let both = async { tokio::try_join!(hold(to_second, first), hold(to_first, second)) };
    LocalSet::new().run_until(both).await.unwrap();
}

#[test]
fn a_blocking_task_that_returns_early_leaves_nothing_to_the_next_on_its_thread() {
    let tm = Rig::new().tm;
    let runtime = tokio::runtime::Builder::new_current_thread().max_blocking_threads(1).build();
    let runtime = runtime.unwrap();
    let tasks = [(); 3].map(|()| {
        let tm = tm.clone();
        runtime.spawn_blocking(move || (tm.status(), tm.begin()))
    });
    for task in tasks {
        let (status, begun) = runtime.block_on(task).unwrap();
        assert_eq!(status, Status::NoTransaction);
        begun.unwrap();
    }
}

#[tokio::test]
async fn an_async_scopes_transaction_is_not_ended_from_inside_or_from_a_task_that_shares_it() {
    let tm = Rig::new().tm;
    for way in 0..5 {
        let work = async {
            let (own, manager) = (tm.async_transaction().unwrap(), tm.clone());
            let ended = match way {
                0 => own.commit_async().await.map(drop),
                1 => own.rollback_async().await,
                2 => tm.rollback(),
                3 => tokio::spawn(tm.hand_over(async move { manager.rollback() })).await.unwrap(),
                _ => tokio::spawn(async move { own.commit_async().await.map(drop) }).await.unwrap(),
            };
            assert_eq!(ended.unwrap_err().kind(), ErrorKind::Security);
            assert_eq!(tm.async_transaction().unwrap().status(), Status::MarkedRollback);
            Ok::<_, Error>(())
        };
        assert_eq!(tm.run_async(work).await.unwrap_err().kind(), ErrorKind::Rollback);
    }
}

#[tokio::test]
async fn a_transaction_that_a_future_leaves_open_is_rolled_back() {
    let tm = Manager::builder().default_timeout(Duration::MAX);
    let tm = Rig::with(tm).tm;
    let scope = tm.scope(Attribute::NotSupported);
    let from_scope = scope.run_async(async { tm.begin() }).await;
    let from_within = tm.within(None, Box::pin(async { tm.begin().unwrap() })).await;
    for error in [from_scope.unwrap_err(), from_within.unwrap_err()] {
        assert!(error.to_string().contains("left it open"), "{error}");
    }
    assert_eq!(tm.stats().open, 0);

    tm.hand_over(async { tm.begin() }).await.unwrap();
    let never_ends = async { tm.begin().and(std::future::pending::<Result<(), _>>().await) };
    tokio::time::timeout(Duration::ZERO, scope.run_async(never_ends)).await.unwrap_err();
    wait_until("both have rolled back", || tm.stats().open == 0);
}

#[tokio::test]
async fn a_spawned_task_cannot_begin_once_its_guard_has_ended() {
    let tm = Rig::new().tm;
    let task = tokio::spawn(async move {
        tm.guard().unwrap().commit().unwrap();
        tm.begin()
    });
    assert_eq!(task.await.unwrap().unwrap_err().kind(), ErrorKind::IllegalState);
}
