//! The idle connections of a pool, and the thread that closes them when they expire.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::admission::Permits;
use crate::connections::Pooled;
use crate::lock;
use crate::mode::Mode;

/// How soon the evictor tries again if borrowers have all the permits.
const RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Idle<M: Mode> {
    permits: Arc<Permits>,
    state: Mutex<State<M::Connection>>,
}

struct State<C> {
    /// Each connection, and when it expires. The last one is lent first, so that the connections
    /// that the pool does not need stay idle and are closed.
    connections: Vec<(Pooled<C>, Option<Instant>)>,
    /// The evictor, and when it will wake. It runs only while some idle connection can expire.
    evictor: Option<(Thread, Instant)>,
}

impl<M: Mode> Idle<M> {
    pub(crate) fn new(permits: Arc<Permits>) -> Arc<Self> {
        let state = Mutex::new(State { connections: Vec::new(), evictor: None });
        Arc::new(Self { permits, state })
    }

    pub(crate) fn len(&self) -> usize {
        lock(&self.state).connections.len()
    }

    /// Takes the connection that was returned last. If it has expired, closes it instead.
    pub(crate) fn pop(&self, now: Instant) -> Option<Pooled<M::Connection>> {
        let (pooled, expiry) = lock(&self.state).connections.pop()?;
        expiry.is_none_or(|expiry| now < expiry).then_some(pooled)
    }

    pub(crate) fn push(self: &Arc<Self>, pooled: Pooled<M::Connection>, expiry: Option<Instant>) {
        let mut state = lock(&self.state);
        state.connections.push((pooled, expiry));
        if let Some(expiry) = expiry {
            self.evict_at(&mut state, expiry);
        }
    }

    pub(crate) fn expire_all(self: &Arc<Self>, now: Instant) {
        let mut state = lock(&self.state);
        state.connections.iter_mut().for_each(|(_, expiry)| *expiry = Some(now));
        self.evict_at(&mut state, now);
    }

    /// Makes sure that the evictor is awake at `time`.
    fn evict_at(self: &Arc<Self>, state: &mut State<M::Connection>, time: Instant) {
        match &mut state.evictor {
            Some((_, wake)) if *wake <= time => {}
            Some((thread, wake)) => {
                *wake = time;
                thread.unpark();
            }
            None => {
                let idle = Arc::downgrade(self);
                let evict = M::for_background(move || Self::evict(&idle));
                // If no thread can be started, the next return tries again. `pop` checks the
                // expiry in any case.
                let spawned = thread::Builder::new().name("jta-pool".to_owned()).spawn(evict);
                state.evictor = spawned.ok().map(|handle| (handle.thread().clone(), time));
            }
        }
    }

    /// The evictor's thread. It does not keep the pool alive while it sleeps.
    fn evict(idle: &Weak<Self>) {
        while let Some(wake) = idle.upgrade().and_then(|idle| idle.evict_one()) {
            thread::park_timeout(wake.saturating_duration_since(Instant::now()));
        }
    }

    /// Closes one connection if any has expired. Says when to look again, if ever.
    fn evict_one(&self) -> Option<Instant> {
        let now = Instant::now();
        let mut state = lock(&self.state);
        let expiries = state.connections.iter().enumerate();
        let Some((expiry, index)) = expiries.filter_map(|(i, (_, at))| Some(((*at)?, i))).min()
        else {
            state.evictor = None;
            return None;
        };
        let due = expiry <= now;
        // The permit keeps a borrower from opening the replacement before this one is closed.
        let permit = due.then(|| self.permits.take_free()).flatten();
        let closing = permit.is_some().then(|| state.connections.remove(index));
        let next = if due && permit.is_none() { now + RETRY } else { expiry };
        if let Some((_, wake)) = &mut state.evictor {
            *wake = next;
        }
        drop(state);
        // A driver that panics here must not end eviction.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(closing)));
        Some(next)
    }
}

impl<M: Mode> Drop for Idle<M> {
    fn drop(&mut self) {
        let state = self.state.get_mut().unwrap_or_else(std::sync::PoisonError::into_inner);
        if self.permits.inherited_from().is_some() {
            // Closing them would end the parent's sessions, which use the same sockets.
            mem::forget(mem::take(&mut state.connections));
        } else if let Some((thread, _)) = &state.evictor {
            thread.unpark();
        }
    }
}
