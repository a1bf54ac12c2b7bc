//! The twin of the `platform` module of `jta-tm`, on shuttle. Time stands still until a test moves
//! it, and every task and job has a thread of its own.

#[path = "../../src/thread.rs"]
mod thread;

use std::io;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use jta_xa::BoxFuture;
pub(crate) use shuttle::future::block_on;
use shuttle::sync::MutexGuard;
pub(crate) use shuttle::thread_local as per_thread;
pub(crate) use thread::{
    Lasting, Runtime, SourceRuntime, TaskId, at_thread_exit, current_task, in_runtime, is_polled,
    lasting,
};

use crate::io::Watch;
use crate::limits::Lane;

pub(crate) const SHARDS: usize = 1;

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

shuttle::lazy_static! {
    static ref ELAPSED: Arc<Watch<Duration>> = Arc::default();
}

/// Moves the clock, and rings the alarms that are due.
pub(crate) fn advance(span: Duration) {
    ELAPSED.update(|elapsed| *elapsed += span);
}

pub(crate) fn now() -> Instant {
    *ORIGIN + ELAPSED.read(|elapsed| *elapsed)
}

pub(crate) fn wall_clock() -> SystemTime {
    SystemTime::UNIX_EPOCH
}

#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(shuttle::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(shuttle::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}

pub(crate) struct Platform;

impl Platform {
    pub(crate) fn start() -> io::Result<Self> {
        Ok(Self)
    }

    pub(crate) fn spawn(&self, task: BoxFuture<'static, ()>) {
        shuttle::thread::spawn(|| block_on(task));
    }

    pub(crate) fn is_executor_thread(&self) -> bool {
        false
    }

    pub(crate) fn is_inherited(&self) -> bool {
        false
    }

    pub(crate) fn spawn_blocking(&self, _: Lane, job: Box<dyn FnOnce() + Send>) {
        shuttle::thread::spawn(job);
    }

    pub(crate) fn timer(&self, time: Instant) -> BoxFuture<'static, ()> {
        let elapsed = ELAPSED.clone();
        Box::pin(async move { elapsed.until(|elapsed| *ORIGIN + *elapsed >= time).await })
    }
}
