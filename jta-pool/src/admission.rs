//! Decides which borrower gets a connection next.
//!
//! A borrower needs a permit before it takes or opens a connection, and a pool has `max_size`
//! permits. Borrowers of several pools can wait for each other, so one [`Scheduler`] serves all the
//! pools of the process. This module puts it behind a lock and gives it the time.

mod deadlock;
mod reserve;
mod scheduler;
#[cfg(test)]
mod tests;

use std::process;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use jta_xa::TransactionId;

pub(crate) use deadlock::Deadlock;
pub(crate) use scheduler::{Caller, Owner, State};
use scheduler::{PoolId, RequestId, Scheduler};

use crate::lock;

/// The scheduler of one process. A forked child makes its own, because it inherits the parent's
/// with the parent's permits in it, and perhaps with its lock taken.
struct Process {
    id: u32,
    /// Notices a fork without a system call. It is missing if the system had no memory for it.
    guard: Option<forkguard::Guard>,
    scheduler: Mutex<Scheduler>,
    child: OnceLock<Box<Process>>,
}

impl Process {
    fn current() -> &'static Self {
        static FIRST: OnceLock<Box<Process>> = OnceLock::new();
        let new = || {
            let (id, guard) = (process::id(), forkguard::Guard::try_new().ok());
            Box::new(Self { id, guard, scheduler: Mutex::default(), child: OnceLock::new() })
        };
        let mut link = &FIRST;
        loop {
            let process = link.get_or_init(new);
            if process.is_current() {
                return process;
            }
            link = &process.child;
        }
    }

    fn is_current(&self) -> bool {
        match self.guard.clone() {
            Some(mut guard) => !guard.detected_fork(),
            None => self.id == process::id(),
        }
    }

    /// Runs `change`, and then wakes the borrowers that it answered.
    fn with<R>(&self, change: impl FnOnce(&mut Scheduler) -> R) -> R {
        let mut scheduler = lock(&self.scheduler);
        let result = change(&mut scheduler);
        let answered = scheduler.take_wakers();
        drop(scheduler);
        answered.into_iter().for_each(Waker::wake);
        result
    }
}

/// The permits of one pool.
pub(crate) struct Permits {
    process: &'static Process,
    pool: PoolId,
}

/// A request for a permit and, once it is granted, the permit. Dropping it gives up either.
pub(crate) struct Permit {
    permits: Arc<Permits>,
    request: RequestId,
}

/// A view of a request, which may outlive it.
pub(crate) struct Queued {
    process: &'static Process,
    request: RequestId,
}

impl Queued {
    /// See [`Scheduler::holders`].
    pub(crate) fn holders(&self) -> Vec<TransactionId> {
        self.process.with(|scheduler| scheduler.holders(self.request)).unwrap_or_default()
    }
}

impl Permits {
    pub(crate) fn new(size: usize) -> Arc<Self> {
        let process = Process::current();
        Arc::new(Self { process, pool: process.with(|scheduler| scheduler.add_pool(size)) })
    }

    /// The process that made the pool, if this one is a forked child of it.
    pub(crate) fn inherited_from(&self) -> Option<u32> {
        (!self.process.is_current()).then_some(self.process.id)
    }

    /// Asks for a permit, and gives the first answer.
    pub(crate) fn request(self: &Arc<Self>, caller: Caller, now: Instant) -> (Permit, State) {
        let (request, state) = self.process.with(|scheduler| {
            let request = scheduler.request(self.pool, caller, now);
            (request, scheduler.state(request))
        });
        (Permit { permits: Arc::clone(self), request }, state)
    }

    /// Takes any free permit, reserved or not, for the pool's own brief use.
    pub(crate) fn take_free(self: &Arc<Self>) -> Option<Permit> {
        let now = Instant::now();
        let request = self.process.with(|scheduler| scheduler.take_free(self.pool, now))?;
        Some(Permit { permits: Arc::clone(self), request })
    }

    /// How many permits are granted, and how many borrowers wait for one.
    pub(crate) fn load(&self) -> (usize, usize) {
        self.process.with(|scheduler| scheduler.load(self.pool))
    }
}

impl Drop for Permits {
    fn drop(&mut self) {
        if self.inherited_from().is_none() {
            self.process.with(|scheduler| scheduler.remove_pool(self.pool));
        }
    }
}

impl Permit {
    /// Ready once the request is granted or refused. Until then, it keeps `waker`.
    pub(crate) fn poll(&self, waker: &Waker) -> Poll<()> {
        // The scheduler swaps the wakers, so that none is cloned or dropped under its lock.
        let mut waker = Some(waker.clone());
        self.permits.process.with(|scheduler| scheduler.poll(self.request, &mut waker))
    }

    pub(crate) fn queued(&self) -> Queued {
        Queued { process: self.permits.process, request: self.request }
    }

    /// See [`Scheduler::review`].
    pub(crate) fn review(&self, wait_limit: Duration) -> State {
        let now = Instant::now();
        self.permits.process.with(|scheduler| scheduler.review(self.request, wait_limit, now))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if self.permits.inherited_from().is_none() {
            let now = Instant::now();
            self.permits.process.with(|scheduler| scheduler.release(self.request, now));
        }
    }
}
