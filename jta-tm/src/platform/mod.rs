//! Threads, locks and clocks. The rest of the crate reaches them only through this module.
//!
//! That makes it the seam for simulation: a crate that supplies its own `platform`, with the same
//! items, can compile every other module unchanged. So the files below must not use each other
//! through `crate::platform`.

mod blocking_pool;
mod executor;
mod runtime;
mod thread;

use std::future::Future;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::{Duration, Instant, SystemTime};

use jta_xa::BoxFuture;

use blocking_pool::BlockingPool;
use executor::Executor;
pub(crate) use executor::Timer;
// It does not poison: no code of others runs under a lock, so no panic leaves one half done.
pub(crate) use parking_lot::Mutex;
pub(crate) use runtime::Runtime;
#[cfg(feature = "tokio")]
pub(crate) use runtime::SourceRuntime;
pub(crate) use std::thread_local as per_thread;
pub(crate) use thread::{
    Lasting, TaskId, at_thread_exit, current_task, in_runtime, is_polled, lasting,
};

use crate::limits::Lane;

/// A thread of the blocking pool ends after this long with no job.
const IDLE_LIMIT: Duration = Duration::from_secs(30);

/// How many parts the transaction table has, so that threads seldom share one.
pub(crate) const SHARDS: usize = 32;

#[inline]
pub(crate) fn now() -> Instant {
    Instant::now()
}

/// For what operators read, and for which of two instances loses a deadlock. No outcome depends on it.
pub(crate) fn wall_clock() -> SystemTime {
    SystemTime::now()
}

/// One manager's threads. They end when it is dropped.
pub(crate) struct Platform {
    executor: Executor,
    pool: BlockingPool,
    process: forkguard::Guard,
}

impl Platform {
    pub(crate) fn start() -> io::Result<Self> {
        let process = forkguard::Guard::try_new().map_err(io::Error::other)?;
        Ok(Self { executor: Executor::start()?, pool: BlockingPool::start(IDLE_LIMIT)?, process })
    }

    /// Whether this process is a forked child of the one that has the threads. Makes no system call.
    #[inline]
    pub(crate) fn is_inherited(&self) -> bool {
        self.process.clone().detected_fork()
    }

    /// Runs a task, which must never block, on the executor.
    pub(crate) fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.executor.spawn(task);
    }

    /// Whether the calling thread is the executor's, and so must not wait.
    pub(crate) fn is_executor_thread(&self) -> bool {
        self.executor.is_current()
    }

    /// Runs a job, which may block, in the blocking pool.
    pub(crate) fn spawn_blocking(&self, lane: Lane, job: Box<dyn FnOnce() + Send>) {
        self.pool.submit(lane, job);
    }

    /// A future that is ready at `time`.
    pub(crate) fn timer(&self, time: Instant) -> Timer {
        self.executor.timer(time)
    }
}

/// Drives a future on the calling thread. One that never waits costs no system call.
#[inline]
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        return output;
    }
    let sleeper =
        Arc::new(Sleeper { thread: std::thread::current(), woken: AtomicBool::new(false) });
    let waker = Waker::from(sleeper.clone());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        while !sleeper.woken.swap(false, Ordering::Acquire) {
            std::thread::park();
        }
    }
}

/// The flag keeps a wake-up that a resource or the log would otherwise swallow by parking.
struct Sleeper {
    thread: Thread,
    woken: AtomicBool,
}

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}
