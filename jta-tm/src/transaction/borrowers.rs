//! What a manager keeps for finding deadlocks: the callers that pools have told of, and a clock.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use jta_api::Borrower;
use jta_log::Serial;

use crate::platform::{Mutex, now, wall_clock};

/// That a transaction waits for some work.
#[derive(Clone)]
pub(crate) struct Suspension {
    pub(super) outer: Serial,
    /// If there is one, the wait ends with it.
    pub(super) token: Option<Weak<()>>,
}

impl Suspension {
    /// The transaction, if it still waits.
    pub(super) fn waiter(&self) -> Option<Serial> {
        self.token.as_ref().is_none_or(|token| token.strong_count() > 0).then_some(self.outer)
    }
}

/// A pool's caller, for which a transaction waits.
#[derive(Clone)]
pub(super) struct Noted {
    pub(super) suspension: Suspension,
    /// The index of its pool in the registry.
    pub(super) resource: u32,
    pub(super) number: u64,
    borrower: Weak<dyn Borrower>,
}

pub(crate) struct Waits {
    /// With how many there have been.
    borrowers: Mutex<(Vec<Noted>, u64)>,
    /// One moment, by both clocks.
    origin: (Instant, Duration),
    /// Transactions rolled back to end a deadlock.
    pub(super) victims: AtomicU64,
}

impl Waits {
    pub(super) fn new() -> Self {
        let since_1970 = wall_clock().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self {
            borrowers: Mutex::default(),
            origin: (now(), since_1970),
            victims: AtomicU64::new(0),
        }
    }

    /// The time since 1970, on a clock that is never set. Instances compare ages by it, so a wrong
    /// clock changes only who loses a deadlock.
    pub(super) fn clock(&self, time: Instant) -> Duration {
        self.origin.1 + time.saturating_duration_since(self.origin.0)
    }

    pub(super) fn note(&self, suspension: Suspension, resource: u32, borrower: Weak<dyn Borrower>) {
        let (all, count) = &mut *self.borrowers.lock();
        if all.len() == all.capacity() {
            all.retain(|noted| noted.borrower.strong_count() > 0);
            all.reserve(all.len());
        }
        *count += 1;
        all.push(Noted { suspension, resource, number: *count, borrower });
    }

    pub(super) fn borrowers(&self) -> Vec<(Noted, Arc<dyn Borrower>)> {
        let all = &mut self.borrowers.lock().0;
        all.retain(|noted| noted.borrower.strong_count() > 0);
        all.iter().filter_map(|noted| Some((noted.clone(), noted.borrower.upgrade()?))).collect()
    }
}
