//! Waiting: for a value to change, for a time, or for other tasks to have their turn.

use std::future::{Future, poll_fn};
use std::pin::pin;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};

use crate::platform::{Mutex, Platform, now};

/// The tasks that wait for whatever the surrounding lock guards.
#[derive(Default)]
pub(crate) struct Waiters(Vec<Waker>);

impl Waiters {
    pub(crate) fn add(&mut self, waker: &Waker) {
        if !self.0.iter().any(|known| known.will_wake(waker)) {
            self.0.push(waker.clone());
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Call it on a value that was taken out from under the lock.
    #[inline]
    pub(crate) fn wake(self) {
        self.0.into_iter().for_each(Waker::wake);
    }
}

/// A value that tasks can wait on.
#[derive(Default)]
pub(crate) struct Watch<T>(Mutex<(T, Waiters)>);

impl<T> Watch<T> {
    pub(crate) fn read<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.0.lock().0)
    }

    pub(crate) fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut guard = self.0.lock();
        let result = change(&mut guard.0);
        let waiters = std::mem::take(&mut guard.1);
        drop(guard);
        waiters.wake();
        result
    }

    pub(crate) async fn until(&self, holds: impl Fn(&T) -> bool) {
        poll_fn(|context| {
            let mut guard = self.0.lock();
            if holds(&guard.0) {
                return Poll::Ready(());
            }
            guard.1.add(context.waker());
            Poll::Pending
        })
        .await;
    }
}

/// Longer than any process runs, and short enough to add to an `Instant` on every system.
const FOR_EVER: Duration = Duration::from_secs(50 * 365 * 24 * 3600);

#[inline]
pub(crate) fn later(start: Instant, span: Duration) -> Instant {
    if span.as_secs() < FOR_EVER.as_secs() { start + span } else { start + FOR_EVER }
}

/// Undoes [`later`].
pub(crate) fn earlier(end: Instant, span: Duration) -> Instant {
    end.checked_sub(span.min(FOR_EVER)).unwrap_or(end)
}

pub(crate) fn from_now(span: Duration) -> Instant {
    later(now(), span)
}

/// The output of `future`, unless `deadline` comes first.
pub(crate) async fn before<F: Future>(
    platform: &Platform,
    deadline: Instant,
    future: F,
) -> Option<F::Output> {
    unless(platform.timer(deadline), future).await
}

/// The output of `future`, unless `stop` is ready first.
pub(crate) async fn unless<F: Future>(stop: impl Future, future: F) -> Option<F::Output> {
    match select(pin!(future), pin!(stop)).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}

/// Lets the other background tasks run, timeouts above all.
pub(crate) async fn yield_now() {
    let mut first = true;
    poll_fn(|context| {
        if !std::mem::take(&mut first) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
