//! The one thread that runs a manager's background tasks and timers.

use std::collections::BTreeMap;
use std::future::Future;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender, unbounded};
use jta_xa::BoxFuture;
use parking_lot::Mutex;

enum Message {
    Poll(Arc<Task>),
    EarlierTimer,
    Stop,
}

struct Shared {
    inbox: Sender<Message>,
    timers: Mutex<BTreeMap<(Instant, u64), Waker>>,
    next_timer: AtomicU64,
}

pub(super) struct Executor(Arc<Shared>, thread::ThreadId);

impl Executor {
    pub(super) fn start() -> io::Result<Self> {
        let (inbox, messages) = unbounded();
        let shared =
            Arc::new(Shared { inbox, timers: Mutex::default(), next_timer: AtomicU64::new(0) });
        let own = shared.clone();
        let thread =
            thread::Builder::new().name("jta-executor".into()).spawn(move || own.run(&messages))?;
        Ok(Self(shared, thread.thread().id()))
    }

    pub(super) fn is_current(&self) -> bool {
        thread::current().id() == self.1
    }

    pub(super) fn spawn(&self, future: BoxFuture<'static, ()>) {
        Arc::new(Task {
            future: Mutex::new(Some(future)),
            queued: AtomicBool::new(false),
            inbox: self.0.inbox.clone(),
        })
        .wake();
    }

    pub(super) fn timer(&self, time: Instant) -> Timer {
        let key = (time, self.0.next_timer.fetch_add(1, Ordering::Relaxed));
        Timer { shared: self.0.clone(), key }
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        let _ = self.0.inbox.send(Message::Stop);
    }
}

impl Shared {
    fn run(&self, messages: &Receiver<Message>) {
        loop {
            let message = match self.fire_timers() {
                Some(next) => messages.recv_deadline(next).ok(),
                None => messages.recv().ok(),
            };
            match message {
                Some(Message::Poll(task)) => task.poll(),
                Some(Message::Stop) => return,
                Some(Message::EarlierTimer) | None => {}
            }
        }
    }

    /// Wakes the timers that are due, and returns the time of the next.
    fn fire_timers(&self) -> Option<Instant> {
        loop {
            let mut timers = self.timers.lock();
            let first = timers.first_entry()?;
            if first.key().0 > Instant::now() {
                return Some(first.key().0);
            }
            let waker = first.remove();
            drop(timers);
            waker.wake();
        }
    }
}

struct Task {
    future: Mutex<Option<BoxFuture<'static, ()>>>,
    queued: AtomicBool,
    inbox: Sender<Message>,
}

impl Task {
    fn poll(self: Arc<Self>) {
        self.queued.swap(false, Ordering::AcqRel);
        let Some(mut future) = self.future.lock().take() else { return };
        let waker = Waker::from(self.clone());
        // Calls to others' code catch their panics one by one. This also covers their destructors.
        let _ = catch_unwind(AssertUnwindSafe(move || {
            if future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
                *self.future.lock() = Some(future);
            }
        }));
    }
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        if !self.queued.swap(true, Ordering::AcqRel) {
            let _ = self.inbox.send(Message::Poll(self.clone()));
        }
    }
}

/// A future that is ready at a given time.
pub(crate) struct Timer {
    shared: Arc<Shared>,
    key: (Instant, u64),
}

impl Future for Timer {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if Instant::now() >= self.key.0 {
            return Poll::Ready(());
        }
        let mut timers = self.shared.timers.lock();
        let earliest = timers.first_key_value().is_none_or(|(first, _)| self.key < *first);
        let _replaced = timers.insert(self.key, context.waker().clone());
        drop(timers);
        if earliest {
            let _ = self.shared.inbox.send(Message::EarlierTimer);
        }
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let _waker = self.shared.timers.lock().remove(&self.key);
    }
}
