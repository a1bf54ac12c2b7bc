//! The lock of a session.
//!
//! A future may be started and then not polled for a while, as those of a `buffered` stream are
//! while the loop over it runs a statement. An ordinary async mutex would hang then: it reserves the
//! lock for the first waiter, and cannot tell a holder that is waiting from one that nobody polls.

use std::future::poll_fn;
use std::ops::{Deref, DerefMut};
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Duration;

use async_lock::{Mutex, MutexGuardArc};
use event_listener::Event;

use crate::{Caller, Failure, Stop, Wire};

/// How long a newcomer leaves a free lock to those who were waiting before.
const FIRST_RETRY: Duration = Duration::from_millis(5);
/// How often a waiter tries the lock unprompted, and looks at its holder.
const RETRY: Duration = Duration::from_millis(200);
/// How many wake-ups a holder in the waiter's own task may leave unanswered.
const MISSED_WAKE_UPS: u32 = 3;

pub(crate) struct Lock<T> {
    value: Arc<Mutex<T>>,
    released: Arc<Event>,
    waiters: AtomicUsize,
}

pub(crate) struct Locked<T> {
    value: MutexGuardArc<T>,
    // After the value, so that the waiter finds the lock free.
    _release: Release,
}

struct Release(Arc<Event>);

struct Waiter<'a>(&'a AtomicUsize);

impl<T: Send> Lock<T> {
    pub(crate) fn new(value: T) -> Self {
        let (released, waiters) = Default::default();
        Self { value: Arc::new(Mutex::new(value)), released, waiters }
    }

    pub(crate) fn try_lock(&self) -> Option<Locked<T>> {
        let value = self.value.try_lock_arc()?;
        Some(Locked { value, _release: Release(Arc::clone(&self.released)) })
    }

    /// Takes the lock if it is free and nobody waits for it.
    pub(crate) fn try_lock_in_turn(&self) -> Option<Locked<T>> {
        if self.waiters.load(Relaxed) == 0 { self.try_lock() } else { None }
    }

    /// Waits for the lock, unless the session ends or its holder will never let go.
    pub(crate) async fn lock<W: Wire>(&self, stop: &Stop) -> Result<Locked<T>, Failure> {
        let mut is_behind = self.waiters.fetch_add(1, Relaxed) > 0;
        let _waiter = Waiter(&self.waiters);
        let (mut released, mut seen) = (self.released.listen(), Observation::default());
        loop {
            if !is_behind && let Some(locked) = self.try_lock() {
                return Ok(locked);
            }
            let pause = if std::mem::take(&mut is_behind) { FIRST_RETRY } else { RETRY };
            if W::within(pause, stop.unless_raised(&mut released)).await.transpose()?.is_some() {
                released = self.released.listen();
            } else if stop.running_call().is_ignoring_wake_ups(&mut seen) {
                let text = "this task has started another statement on the connection, and does not \
                    poll it: await that one first, or collect a buffered stream before the loop";
                return Err(Failure::Busy(text.to_owned()));
            }
        }
    }
}

impl<T> Deref for Locked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Locked<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl Drop for Release {
    fn drop(&mut self) {
        self.0.notify_additional(1);
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// The call of the lock's holder, while it waits for the server.
#[derive(Default)]
pub(crate) struct RunningCall {
    pending: std::sync::Mutex<Option<(Caller, Waker)>>,
    /// How often calls were polled and had to wait.
    polls: AtomicUsize,
}

/// What one waiter has seen of the running call.
#[derive(Default)]
struct Observation {
    polls: usize,
    missed_wake_ups: u32,
}

impl RunningCall {
    fn pending(&self) -> MutexGuard<'_, Option<(Caller, Waker)>> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) async fn track<F: Future>(&self, call: F) -> F::Output {
        struct Done<'a>(&'a RunningCall);

        impl Drop for Done<'_> {
            fn drop(&mut self) {
                *self.0.pending() = None;
            }
        }

        let (mut call, mut done) = (pin!(call), None);
        poll_fn(|context| {
            let polled = call.as_mut().poll(context);
            if polled.is_pending() {
                *self.pending() = Some((Caller::current(), context.waker().clone()));
                self.polls.fetch_add(1, Relaxed);
                done.get_or_insert_with(|| Done(self));
            }
            polled
        })
        .await
    }

    /// Wakes a call of the caller's own task, and counts how often it was not polled since. The task
    /// itself is being polled, so a busy machine cannot be the reason.
    fn is_ignoring_wake_ups(&self, seen: &mut Observation) -> bool {
        let ours = self.pending().clone().filter(|(caller, _)| *caller == Caller::current());
        let polls = self.polls.load(Relaxed);
        let missed = ours.is_some() && polls == seen.polls;
        *seen = Observation {
            polls,
            missed_wake_ups: if missed { seen.missed_wake_ups + 1 } else { 0 },
        };
        if let Some((_, waker)) = ours {
            waker.wake();
        }
        seen.missed_wake_ups >= MISSED_WAKE_UPS
    }
}
