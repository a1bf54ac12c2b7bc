//! The connections that a pool keeps back for callers that already hold one.
//!
//! A request has a *level*: 0 if its caller holds no connection, and otherwise one more than the
//! highest level that the caller holds. A pool reserves one connection for each level above 0 at
//! which callers ask it, and lower levels cannot use that connection. The callers at the highest
//! level therefore get a connection, need no other, and finish. Then the same holds for the level
//! below. Packet networks avoid deadlock in this way, and call it a structured buffer pool.
//!
//! Callers declare nothing, so the pool learns the levels from their requests. It drops a
//! reservation that makes others wait and that nobody uses.

use std::time::{Duration, Instant};

/// A new pool knows nothing of its callers yet. It reserves a quarter of its connections, and at
/// most this many, so that a first burst does not deadlock.
const MOST_ASSUMED: usize = 3;

/// How many connections may be returned, while borrowers wait beside a free one, before the pool
/// drops the levels that it assumed.
const ASSUMED_RETURNS: u32 = 256;

/// The same for a level that callers have used before, counted from its last use.
const LEARNED_RETURNS: u32 = 1024;

/// How long a borrower waits beside a reserved connection that nobody uses.
const UNUSED_TIME: Duration = Duration::from_secs(2);

/// The same for the assumed levels, if they are all that keeps the pool from serving every waiter.
const UNUSED_TIME_WITHOUT_OVERLOAD: Duration = Duration::from_millis(100);

pub(super) struct Reserve {
    size: usize,
    /// How many permits are granted at each level.
    granted: Vec<usize>,
    /// The levels from 1 to this one are reserved although no caller may ever use them.
    assumed: usize,
    assumed_returns: u32,
    learned: Vec<Level>,
}

struct Level {
    number: usize,
    last_used: Instant,
    /// How long the last caller held another connection before it asked for this one.
    delay: Duration,
    returns: u32,
}

impl Reserve {
    pub(super) fn new(size: usize) -> Self {
        let assumed = (size / 4).min(MOST_ASSUMED);
        Self { size, granted: Vec::new(), assumed, assumed_returns: 0, learned: Vec::new() }
    }

    /// Notes a request at `level`, from a caller that has held a connection for `delay`.
    pub(super) fn learn(&mut self, level: usize, delay: Duration, now: Instant) {
        match self.learned.iter_mut().find(|learned| learned.number == level) {
            Some(learned) => learned.delay = delay,
            None => self.learned.push(Level { number: level, last_used: now, delay, returns: 0 }),
        }
    }

    /// Whether the pool has too few connections to keep one for each level, level 0 included.
    pub(super) fn is_too_small(&self) -> bool {
        self.learned.len() >= self.size
    }

    /// Whether a permit at `level` leaves a connection for each higher level. The learned levels
    /// count only for a pool in a cycle, because no other can be part of a deadlock.
    pub(super) fn allows(&self, level: usize, in_cycle: bool) -> bool {
        let learned = self.learned.iter().map(|learned| learned.number);
        let learned = learned.filter(|number| in_cycle && *number > self.assumed);
        let higher = learned.chain(1..=self.assumed).filter(|number| *number > level);
        higher.clone().all(|number| {
            let reserved = higher.clone().filter(|other| *other >= number).count();
            let below: usize = self.granted.iter().take(number).sum();
            below < self.size.saturating_sub(reserved).max(1)
        })
    }

    pub(super) fn grant(&mut self, level: usize, now: Instant) {
        if self.granted.len() <= level {
            self.granted.resize(level + 1, 0);
        }
        self.granted[level] += 1;
        if let Some(learned) = self.learned.iter_mut().find(|learned| learned.number == level) {
            (learned.last_used, learned.returns) = (now, 0);
        }
    }

    pub(super) fn release(&mut self, level: usize) {
        self.granted[level] -= 1;
    }

    /// Notes that a connection was returned, and that borrowers still wait beside a free one.
    pub(super) fn count_return(&mut self) {
        self.assumed_returns = self.assumed_returns.saturating_add(1);
        if self.assumed_returns >= ASSUMED_RETURNS {
            self.assumed = 0;
        }
        self.learned.retain_mut(|learned| {
            learned.returns += 1;
            learned.returns < LEARNED_RETURNS
        });
    }

    /// Drops the reservations that a borrower has `waited` beside for long enough. Half of the
    /// wait limit is always enough, so an unused reservation never makes a borrow fail.
    pub(super) fn expire(
        &mut self,
        waited: Duration,
        wait_limit: Duration,
        overloaded: bool,
        now: Instant,
    ) {
        let time = if overloaded { UNUSED_TIME } else { UNUSED_TIME_WITHOUT_OVERLOAD };
        if waited >= time.min(wait_limit / 2) {
            self.assumed = 0;
        }
        self.learned.retain(|learned| {
            let unused = now.saturating_duration_since(learned.last_used).min(waited);
            unused < (UNUSED_TIME + learned.delay * 2).min(wait_limit / 2)
        });
    }
}
