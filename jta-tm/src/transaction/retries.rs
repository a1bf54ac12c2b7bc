//! The queue in which the victims of deadlocks wait for their next try.
//!
//! Victims that all came back at once would make the next deadlock at once, and under heavy
//! contention few transactions would ever finish. Here they hold no lock and no connection, and go
//! on one at a time, oldest first. So the load falls until deadlocks are rare enough.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::io::{Io, Watch, before, from_now, later, unless};
use crate::platform::now;

/// How long one try keeps the others waiting. It may be slow for reasons of its own.
const LONGEST_TURN: Duration = Duration::from_secs(1);

/// When its first try began, and a number that tells it from others of that age.
type Place = (Instant, u64);

#[derive(Default)]
pub(crate) struct Retries(Watch<Queue>);

#[derive(Default)]
struct Queue {
    waiting: BTreeSet<Place>,
    /// The try that has the turn, and when that ends at the latest.
    turn: Option<(Place, Instant)>,
    arrivals: u64,
}

impl Queue {
    /// Passes the turn on if it is over, and returns when the present one ends.
    fn advance(&mut self, time: Instant) -> Option<Instant> {
        if self.turn.is_none_or(|(_, end)| end <= time) {
            self.turn = self.waiting.pop_first().map(|next| (next, later(time, LONGEST_TURN)));
        }
        self.turn.map(|(_, end)| end)
    }
}

/// A place in the queue, and then the turn. Dropping it gives up either.
pub(crate) struct Turn<'a>(&'a Retries, Place);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let Self(Retries(queue), place) = *self;
        queue.update(|queue| {
            queue.waiting.remove(&place);
            queue.turn.take_if(|(holder, _)| *holder == place);
            queue.advance(now());
        });
    }
}

impl Retries {
    /// Waits for a victim's turn, but no longer than the default timeout.
    pub(crate) async fn wait(&self, io: &Io, first_try: Instant) -> Turn<'_> {
        let (queue, limit) = (&self.0, from_now(io.config.default_timeout));
        let place = queue.update(|queue| {
            queue.arrivals += 1;
            queue.waiting.insert((first_try, queue.arrivals));
            (first_try, queue.arrivals)
        });
        let turn = Turn(self, place);
        let is_due = |queue: &Queue| !queue.waiting.contains(&place);
        while let Some(end) = queue.update(|queue| queue.advance(now()).filter(|_| !is_due(queue)))
        {
            let wait = before(&io.platform, end.min(limit), queue.until(is_due));
            if unless(io.stopped(), wait).await.is_none() || now() >= limit {
                break;
            }
        }
        turn
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_goes_first_and_a_slow_try_keeps_the_next_for_one_turn() {
        let start = Instant::now();
        let (old, young) = ((start, 2), (start + LONGEST_TURN, 1));
        let mut queue = Queue { waiting: [young, old].into(), ..Queue::default() };
        let end = start + LONGEST_TURN;
        for time in [start, start + LONGEST_TURN / 2] {
            assert_eq!((queue.advance(time), queue.turn), (Some(end), Some((old, end))));
        }
        assert_eq!(queue.advance(end), Some(end + LONGEST_TURN));
        assert_eq!(queue.turn.map(|(place, _)| place), Some(young));
        assert_eq!(queue.advance(end + LONGEST_TURN), None);
    }
}
