//! What the manager has to know about its caller's thread: whether an async runtime is polling a
//! future on it, and when it exits.

use std::cell::Cell;
use std::mem::ManuallyDrop;

/// A thread-local value that has no destructor, so that other thread-locals' destructors can still
/// use it. Its owner empties it in [`at_thread_exit`].
pub(crate) type Lasting<T> = ManuallyDrop<T>;

pub(crate) const fn lasting<T>(value: T) -> Lasting<T> {
    ManuallyDrop::new(value)
}

/// Sets the one function that runs when this thread exits, unless it has run already.
pub(crate) fn at_thread_exit(clean_up: fn()) {
    struct Hook(Cell<fn()>);

    impl Drop for Hook {
        fn drop(&mut self) {
            self.0.get()();
        }
    }

    thread_local!(static HOOK: Hook = const { Hook(Cell::new(|| ())) });
    let _ = HOOK.try_with(|hook| hook.0.set(clean_up));
}

#[cfg(feature = "tokio")]
pub(crate) use with_tokio::{TaskId, current_task, in_runtime, is_polled};
#[cfg(not(feature = "tokio"))]
pub(crate) use without_tokio::{TaskId, current_task, in_runtime, is_polled};

#[cfg(feature = "tokio")]
mod with_tokio {
    use std::task::{Context, Poll, Waker};

    use tokio::task::coop::{has_budget_remaining, poll_proceed};
    pub(crate) use tokio::task::{Id as TaskId, try_id as current_task};

    #[inline]
    pub(crate) fn in_runtime() -> bool {
        tokio::runtime::Handle::try_current().is_ok()
    }

    /// Whether tokio is polling a future on this thread. It is not, in `spawn_blocking` and
    /// `block_in_place`, although code there has a task id and a runtime too.
    ///
    /// What sets a polled future apart is its budget for cooperative scheduling, which fits in a
    /// byte. This tries to spend it all, and then restores it.
    pub(crate) fn is_polled() -> bool {
        let spend = || match has_budget_remaining() {
            true => poll_proceed(&mut Context::from_waker(Waker::noop())),
            false => Poll::Pending,
        };
        let Poll::Ready(_restore) = spend() else { return true };
        (0..=u8::MAX).any(|_| spend().map(|spent| spent.made_progress()).is_pending())
    }
}

#[cfg(not(feature = "tokio"))]
mod without_tokio {
    pub(crate) type TaskId = u64;

    pub(crate) fn current_task() -> Option<TaskId> {
        None
    }

    pub(crate) fn in_runtime() -> bool {
        false
    }

    pub(crate) fn is_polled() -> bool {
        false
    }
}
