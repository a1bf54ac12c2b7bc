//! The twin of the `platform` module of `jta-tm`, which says what each item is for.

#[path = "thread.rs"]
mod thread;

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::{LazyLock, TryLockError};
use std::time::{Instant, SystemTime};

use jta_xa::BoxFuture;
pub(crate) use thread::{
    Lasting, Runtime, SourceRuntime, TaskId, at_thread_exit, current_task, in_runtime, is_polled,
    lasting,
};

use crate::limits::Lane;
use crate::sim::executor::{self, Pid, Role};
pub(crate) use crate::sim::executor::{Alarm, block_on};

/// Which shard a thread gets depends on earlier threads, and so on earlier seeds.
pub(crate) const SHARDS: usize = 1;

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

macro_rules! per_thread {
    (static $name:ident: $kind:ty = $first:expr;) => {
        static $name: $crate::platform::PerThread<$kind> = $crate::platform::PerThread(|| $first);
    };
}
pub(crate) use per_thread;

/// A value for each simulated thread, and how to make it.
pub(crate) struct PerThread<T>(pub(crate) fn() -> T);

impl<T: 'static> PerThread<T> {
    pub(crate) fn try_with<R>(&'static self, visit: impl FnOnce(&T) -> R) -> Result<R, ()> {
        Ok(visit(&executor::local(std::ptr::from_ref(self).addr(), self.0)))
    }
}

/// A thread can lose its turn wherever it takes its first lock.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

pub(crate) struct MutexGuard<'a, T>(std::sync::MutexGuard<'a, T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    #[track_caller]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        executor::before_lock(std::panic::Location::caller().line());
        MutexGuard(match self.0.try_lock() {
            Ok(guard) => guard,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => {
                executor::after_unlock();
                panic!("a thread takes a lock that it holds")
            }
        })
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    fn drop(&mut self) {
        executor::after_unlock();
    }
}

pub(crate) fn now() -> Instant {
    *ORIGIN + executor::now()
}

pub(crate) fn wall_clock() -> SystemTime {
    SystemTime::UNIX_EPOCH + executor::now()
}

pub(crate) struct Platform(Pid);

impl Platform {
    pub(crate) fn start() -> io::Result<Self> {
        Ok(Self(executor::current()))
    }

    pub(crate) fn spawn(&self, task: BoxFuture<'static, ()>) {
        executor::spawn_as(self.0, Role::Executor, task);
    }

    /// A dead process must not wait for anything either.
    pub(crate) fn is_executor_thread(&self) -> bool {
        !executor::is_alive(self.0) || executor::role() == Role::Executor
    }

    pub(crate) fn is_inherited(&self) -> bool {
        false
    }

    pub(crate) fn spawn_blocking(&self, _: Lane, job: Box<dyn FnOnce() + Send>) {
        crate::sim::threads::spawn_job(self.0, job);
    }

    pub(crate) fn timer(&self, time: Instant) -> Alarm {
        Alarm::at(time.saturating_duration_since(*ORIGIN))
    }
}
