//! Running other people's code: in the blocking pool where it may block, and never letting a panic out.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use jta_xa::BoxFuture;

use crate::limits::Lane;
use crate::platform::{Mutex, Platform, Runtime};

/// The message of a panic that was caught.
#[derive(Debug)]
pub(crate) struct Panic(String);

impl std::fmt::Display for Panic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "it panicked: {}", self.0)
    }
}

impl std::error::Error for Panic {}

#[cold]
fn describe(payload: Box<dyn Any + Send>) -> Panic {
    let text = payload.downcast_ref::<&str>().copied();
    let text = text.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    Panic(text.unwrap_or("no message").to_owned())
}

#[inline]
pub(crate) fn catch_panic<T>(code: impl FnOnce() -> T) -> Result<T, Panic> {
    catch_unwind(AssertUnwindSafe(code)).map_err(describe)
}

/// Polls another's future inside its runtime.
pub(crate) fn poll_catching_panic<T>(
    runtime: &Runtime,
    future: &mut BoxFuture<'_, T>,
    context: &mut Context<'_>,
) -> Poll<Result<T, Panic>> {
    match catch_panic(|| runtime.enter(|| future.as_mut().poll(context))) {
        Ok(poll) => poll.map(Ok),
        Err(panic) => Poll::Ready(Err(panic)),
    }
}

type Work<T> = Box<dyn FnOnce() -> T + Send>;

enum Progress<T> {
    Waiting(Option<Work<T>>, Option<Waker>),
    Done(Option<T>),
}

/// A value that another thread will supply. Dropping it does not stop the work.
pub(crate) struct Job<T>(Arc<Mutex<Progress<T>>>);

impl<T: Send + 'static> Job<T> {
    /// Hands `work`, which must not panic, to the blocking pool.
    pub(crate) fn start(
        platform: &Platform,
        lane: Lane,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Self {
        let job = Self(Arc::new(Mutex::new(Progress::Waiting(Some(Box::new(work)), None))));
        let theirs = Self(job.0.clone());
        platform.spawn_blocking(lane, Box::new(move || theirs.run_here()));
        job
    }

    /// Two ends of one job: one to await, and one to [`complete`](Self::complete).
    pub(crate) fn pair() -> (Self, Self) {
        let progress = Arc::new(Mutex::new(Progress::Waiting(None, None)));
        (Self(progress.clone()), Self(progress))
    }

    /// Does the work on this thread, unless another has taken it up.
    pub(crate) fn run_here(&self) {
        let work = match &mut *self.0.lock() {
            Progress::Waiting(work, _) => work.take(),
            Progress::Done(_) => None,
        };
        if let Some(work) = work {
            self.complete(work());
        }
    }

    pub(crate) fn complete(&self, value: T) {
        let before = std::mem::replace(&mut *self.0.lock(), Progress::Done(Some(value)));
        if let Progress::Waiting(_, Some(waker)) = before {
            waker.wake();
        }
    }
}

impl<T> Future for Job<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        match &mut *self.0.lock() {
            Progress::Done(value) => value.take().map_or(Poll::Pending, Poll::Ready),
            Progress::Waiting(_, waker) => {
                *waker = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }
}
