//! Callbacks, resources and logs that block must not hold up what does not depend on them.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use jta_tck::script::{Answer, BranchState, Latch, Method, ScriptedSource};
use jta_tm::{
    AsyncSynchronization, AsyncTransaction, AsyncTransactionManager, BoxError, BoxFuture, Cause,
    Manager, Status, Synchronization, UserTransaction,
};
use jta_xa::{AsyncRecoverySource, AsyncXaDataSource, AsyncXaResource, Dispatch, XaCode, XaResult};

use crate::recovery::orphan;
use crate::rig::{Noting, PATIENCE, Rig, enlist, wait_until};

const SHORT: Duration = Duration::from_millis(200);
/// More than the threads that one kind of work may have.
const CROWD: usize = 520;

fn begin(rig: &Rig, timeout: Duration, sources: &[&ScriptedSource]) -> Arc<dyn AsyncTransaction> {
    let transaction = rig.tm.begin_detached(timeout).unwrap();
    sources.iter().for_each(|source| drop(enlist(&*transaction, source).unwrap()));
    transaction
}

async fn in_time<F: Future>(future: F) -> F::Output {
    tokio::time::timeout(PATIENCE, future).await.expect("it has not ended in time")
}

async fn until(mut condition: impl FnMut() -> bool) {
    in_time(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    })
    .await;
}

/// Forces a decision, times a transaction out, and recovers a branch.
async fn assert_the_manager_works(rig: &Rig) {
    let (x, y) = (rig.resource("x"), rig.resource("y"));
    in_time(begin(rig, PATIENCE, &[&x, &y]).commit_async()).await.unwrap();
    let forgotten = rig.tm.begin_detached(SHORT).unwrap();
    drop(enlist(&*forgotten, &x));
    until(|| forgotten.status() == Status::RolledBack).await;
    y.plant_prepared(&orphan(rig, 0));
    assert!(in_time(rig.tm.recover_async(PATIENCE)).await.is_clean());
    assert_eq!(y.states(), [BranchState::Committed, BranchState::RolledBack]);
}

/// Opens the latch at the end of a test, so that a failure leaves no thread behind.
struct Held(Latch);

impl Drop for Held {
    fn drop(&mut self) {
        self.0.open();
    }
}

#[tokio::test]
async fn nine_hundred_tasks_whose_callbacks_wait_for_32_row_locks_all_commit() {
    #[derive(Default)]
    struct Row(Mutex<bool>, Condvar);

    /// Takes a row's lock before completion. The resource frees it when the branch commits.
    struct Lock(Arc<Row>, Latch, Arc<AtomicUsize>);

    impl Synchronization for Lock {
        fn before_completion(&self) -> Result<(), BoxError> {
            self.2.fetch_add(1, Ordering::SeqCst);
            self.1.wait();
            *self.0.1.wait_while(self.0.0.lock().unwrap(), |held| *held).unwrap() = true;
            Ok(())
        }
    }

    let (rig, start, waiting) = (Rig::new(), Latch::new(), Arc::new(AtomicUsize::new(0)));
    let other = rig.resource("other");
    let rows = [(); 32].map(|()| Arc::new(Row::default()));
    let tables = rows.iter().enumerate().map(|(number, row)| {
        let (table, row) = (rig.resource(&number.to_string()), row.clone());
        let unlock = move |_: &_| {
            *row.0.lock().unwrap() = false;
            row.1.notify_one();
        };
        table.always(Method::Commit, Answer::normal().after(unlock));
        table
    });
    let tables: Vec<_> = tables.collect();
    let commits = (0..900).map(|number| {
        let transaction = begin(&rig, 2 * PATIENCE, &[&tables[number % 32], &other]);
        let lock = Lock(rows[number % 32].clone(), start.clone(), waiting.clone());
        transaction.register_synchronization(Arc::new(lock)).unwrap();
        tokio::spawn(async move { transaction.commit_async().await })
    });
    let commits: Vec<_> = commits.collect();
    until(|| waiting.load(Ordering::SeqCst) >= 512).await;
    start.open();
    for result in in_time(join_all(commits)).await {
        result.unwrap().unwrap();
    }
}

#[tokio::test]
async fn callbacks_that_never_return_stop_nothing_else_and_their_commits_can_still_be_ended() {
    let (rig, held, running) = (Rig::new(), Held(Latch::new()), Arc::new(AtomicUsize::new(0)));
    let a = rig.resource("a");
    let commits = (0..CROWD).map(|_| {
        let transaction = begin(&rig, 2 * PATIENCE, &[&a]);
        let (latch, running) = (held.0.clone(), running.clone());
        let stuck = Noting::doing(&rig, "s", move || {
            running.fetch_add(1, Ordering::SeqCst);
            latch.wait();
            Ok(())
        });
        transaction.register_synchronization(stuck).unwrap();
        tokio::spawn(async move { transaction.commit_async().await })
    });
    let commits: Vec<_> = commits.collect();
    until(|| running.load(Ordering::SeqCst) == 512).await;
    assert_the_manager_works(&rig).await;

    // This callback never gets a thread.
    let late = rig.tm.begin_detached(SHORT).unwrap();
    drop(late.register_synchronization(Noting::new(&rig, "late")));
    assert_eq!(in_time(late.commit_async()).await.unwrap_err().cause(), Some(Cause::Timeout));

    in_time(rig.tm.shutdown_async(Duration::ZERO)).await.unwrap();
    for result in in_time(join_all(commits)).await {
        assert_eq!(result.unwrap().unwrap_err().cause(), Some(Cause::Shutdown));
    }
    assert_eq!(a.states(), [BranchState::RolledBack; CROWD]);
    assert_eq!(running.load(Ordering::SeqCst), 512);
}

#[tokio::test]
async fn a_resource_that_is_stuck_in_every_call_delays_no_other() {
    let (rig, held) = (Rig::new(), Held(Latch::new()));
    let stuck = rig.resource("stuck");
    stuck.always(Method::Commit, Answer::normal().held_by(&held.0));
    let commits = (0..CROWD).map(|_| {
        let transaction = begin(&rig, PATIENCE, &[&stuck]);
        tokio::spawn(async move { transaction.commit_async().await })
    });
    let commits: Vec<_> = commits.collect();
    until(|| stuck.count(Method::Commit) == 512).await;
    assert_the_manager_works(&rig).await;

    // Its own timeouts and its own recovery still reach it.
    let forgotten = begin(&rig, 5 * SHORT, &[&stuck]);
    until(|| forgotten.status() == Status::RolledBack).await;
    assert_eq!((stuck.count(Method::Interrupt), stuck.count(Method::Commit)), (1, 512));
    drop(held);
    assert!(in_time(join_all(commits)).await.into_iter().all(|result| result.unwrap().is_ok()));
}

/// Notes its end, after `before_completion` has waited or `after_completion` has blocked.
struct Slow {
    release: Arc<tokio::sync::Notify>,
    latch: Latch,
    steps: AtomicUsize,
}

impl AsyncSynchronization for Slow {
    fn before_completion(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        Box::pin(async {
            self.release.notified().await;
            self.steps.fetch_add(1, Ordering::SeqCst);
            Ok(())
        })
    }

    fn after_completion(&self, _: Status) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.steps.fetch_add(1, Ordering::SeqCst);
            self.latch.wait();
        })
    }
}

fn slow(latch: &Latch) -> Arc<Slow> {
    Arc::new(Slow { release: Arc::default(), latch: latch.clone(), steps: AtomicUsize::new(0) })
}

#[tokio::test]
async fn an_async_commit_ends_at_its_timeout_and_its_waiting_callback_is_not_cancelled() {
    let (rig, open) = (Rig::new(), Latch::new());
    open.open();
    let (transaction, callback) = (begin(&rig, 5 * SHORT, &[]), slow(&open));
    transaction.register_async_synchronization(callback.clone()).unwrap();
    let error = in_time(transaction.commit_async()).await.unwrap_err();
    assert_eq!((error.cause(), callback.steps.load(Ordering::SeqCst)), (Some(Cause::Timeout), 1));
    callback.release.notify_one();
    until(|| callback.steps.load(Ordering::SeqCst) == 2).await;
}

#[tokio::test]
async fn an_async_callback_that_blocks_after_a_timeout_stops_nothing_else() {
    let rig = Rig::new();
    let held = Held(Latch::new());
    let callback = slow(&held.0);
    begin(&rig, 5 * SHORT, &[]).register_async_synchronization(callback.clone()).unwrap();
    until(|| callback.steps.load(Ordering::SeqCst) == 1).await;
    let witness = begin(&rig, SHORT, &[]);
    until(|| witness.status() == Status::RolledBack).await;
}

#[test]
fn a_blocking_commit_calls_blocking_and_async_resources_side_by_side() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    for dispatch in [Dispatch::Parallel, Dispatch::ThreadBound] {
        let rig = Rig::new();
        let blocking = rig.add(rig.journal.source("a").with_info(|i| i.with_dispatch(dispatch)));
        let other = rig.resource("b");
        // The blocking call returns only once the async one has taken effect.
        for (method, state) in
            [(Method::Prepare, BranchState::Prepared), (Method::Commit, BranchState::Committed)]
        {
            let other = other.clone();
            let wait = move |_: &_| assert!(other.wait_until(|other| other.states() == [state]));
            blocking.once(method, Answer::normal().before(wait));
        }
        let transaction = begin(&rig, 2 * PATIENCE, &[&blocking]);
        runtime.block_on(async {
            let connection = Arc::new(other.to_async().connect().await.unwrap());
            transaction.enlist_async_resource("b", connection).await.unwrap();
        });
        assert!(transaction.commit().unwrap().pending().is_empty());
        let here = std::thread::current().id();
        let mut commits = blocking.calls().into_iter().filter(|call| call.method == Method::Commit);
        assert!(dispatch == Dispatch::Parallel || commits.all(|call| call.thread == here));
    }
}

#[test]
fn an_async_resource_is_recovered_after_its_runtime_has_ended() {
    /// Needs a runtime's timer and a task of its own to connect, as drivers do.
    struct Driver(ScriptedSource);

    impl AsyncRecoverySource for Driver {
        fn open_resource(&self) -> BoxFuture<'_, XaResult<Arc<dyn AsyncXaResource>>> {
            Box::pin(async {
                tokio::spawn(tokio::time::sleep(Duration::from_millis(1))).await.unwrap();
                Ok(Arc::new(self.0.to_async().connect().await?) as _)
            })
        }
    }

    let rig = Rig::with(Manager::builder().recovery_interval(SHORT));
    let (a, b) = (rig.journal.source("a"), rig.resource("b"));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(rig.tm.register_async("a", Arc::new(Driver(a.clone())))).unwrap();
    drop(runtime);
    a.once(Method::Commit, XaCode::RM_FAIL);
    rig.begin(&[&a, &b]);
    assert_eq!(rig.tm.commit().unwrap().pending(), ["a"]);
    wait_until("recovery has committed it", || a.states() == [BranchState::Committed]);
}

#[test]
fn shutdown_does_not_wait_for_ever_for_the_callback_of_a_transaction_in_doubt() {
    let (rig, superior) = (Rig::new(), jta_xa::Xid::new(9, b"head office", b"1").unwrap());
    let held = Held(Latch::new());

    struct Stuck(Latch);

    impl Synchronization for Stuck {
        fn after_completion(&self, _: Status) {
            self.0.wait();
        }
    }

    let transaction = rig.tm.import(&superior, Duration::ZERO).unwrap();
    enlist(&*transaction, &rig.resource("a")).unwrap();
    transaction.register_synchronization(Arc::new(Stuck(held.0.clone()))).unwrap();
    jta_xa::XaTerminator::prepare(&rig.tm.terminator(), &superior).unwrap();
    let tm = rig.tm.clone();
    let stopper = std::thread::spawn(move || tm.shutdown(Duration::ZERO));
    wait_until("the manager has shut down", || stopper.is_finished());
    stopper.join().unwrap().unwrap();
    assert_eq!(rig.restart(&[]).tm.unfinished().len(), 1);
}
