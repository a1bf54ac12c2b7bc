//! When a message that has failed before is delivered again, and in what company.
//!
//! A rollback counts as a failure of every message that the transaction took. Three rules keep one
//! failure from causing more, and one bad message from taking others to the dead-letter queue:
//!
//! - A transaction waits for the redelivery delay once, however many such messages it takes.
//! - A delay that a timeout or a cancelled call cuts short is not started again, and a transaction
//!   that timed out after a delay is repeated without one.
//! - A message gets its last deliveries in a transaction with no other message of its queue.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::channel::lock;
use crate::wire::MessageId;

/// The most messages whose delay one source remembers. A forgotten one waits again.
const MAX_REMEMBERED: usize = 4096;

/// The redelivery settings of one source, and the delays that its connections have begun.
#[derive(Debug)]
pub(crate) struct RedeliveryPolicy {
    pub(crate) max_redeliveries: Option<u32>,
    pub(crate) delay: Duration,
    /// When each delay ends, by the broker's sequence number of its message. Newest first.
    delays: Mutex<VecDeque<(i64, Instant)>>,
}

impl Default for RedeliveryPolicy {
    fn default() -> Self {
        Self { max_redeliveries: Some(6), delay: Duration::from_secs(1), delays: Mutex::default() }
    }
}

impl Clone for RedeliveryPolicy {
    fn clone(&self) -> Self {
        Self { delays: Mutex::default(), ..*self }
    }
}

impl RedeliveryPolicy {
    /// Whether a message that has failed so often goes to the dead-letter queue.
    pub(crate) fn is_exhausted(&self, failures: u32) -> bool {
        self.max_redeliveries.is_some_and(|most| failures > most)
    }

    /// Whether this delivery is one of the last two. The first redelivery is left out unless it is
    /// the last, so that a batch which fails once is repeated whole.
    pub(crate) fn isolates(&self, failures: u32) -> bool {
        self.max_redeliveries.is_some_and(|most| {
            let first = if most >= 3 { most - 1 } else { most.max(1) };
            (first..=most).contains(&failures)
        })
    }

    /// Starts the delay of a message unless it has begun, and returns when it ends.
    pub(crate) fn start_delay(&self, id: &MessageId) -> Instant {
        let mut delays = lock(&self.delays);
        if let Some(&(_, end)) = delays.iter().find(|(known, _)| *known == id.broker_sequence) {
            return end;
        }
        let end = Instant::now() + self.delay;
        delays.push_front((id.broker_sequence, end));
        delays.truncate(MAX_REMEMBERED);
        end
    }

    /// The message is being delivered, so a further failure starts a new delay.
    pub(crate) fn forget_delay(&self, id: &MessageId) {
        lock(&self.delays).retain(|(known, _)| *known != id.broker_sequence);
    }

    /// A transaction has timed out. If a delay took some of its time, the next attempt gets all.
    pub(crate) fn timed_out(&self, received: &Received) {
        if received.delayed {
            let (mut delays, now) = (lock(&self.delays), Instant::now());
            received.messages.iter().for_each(|&sequence| delays.push_front((sequence, now)));
            delays.truncate(MAX_REMEMBERED);
        }
    }
}

/// What one branch has received.
#[derive(Debug, Default)]
pub(crate) struct Received {
    /// Whether it has begun its one delay, and whether that is over.
    delayed: bool,
    has_waited: bool,
    /// The sequence numbers of its first messages.
    messages: Vec<i64>,
    /// Each queue that it has taken from, and whether the message must stay the only one.
    queues: Vec<(String, bool)>,
}

impl Received {
    /// Whether the branch has a message of `queue` that must stay the only one.
    pub(crate) fn is_full(&self, queue: &str) -> bool {
        self.queues.iter().any(|(name, isolated)| name == queue && *isolated)
    }

    pub(crate) fn has_taken_from(&self, queue: &str) -> bool {
        self.queues.iter().any(|(name, _)| name == queue)
    }

    /// Notes a message that has arrived for the branch. Returns whether it has to wait.
    pub(crate) fn arrive(&mut self, id: &MessageId, failures: u32) -> bool {
        if self.messages.len() < MAX_REMEMBERED {
            self.messages.push(id.broker_sequence);
        }
        self.delayed |= failures > 0;
        failures > 0 && !self.has_waited
    }

    pub(crate) fn end_delay(&mut self) {
        self.has_waited = true;
    }

    pub(crate) fn take_from(&mut self, queue: &str, isolated: bool) {
        if !self.has_taken_from(queue) {
            self.queues.push((queue.to_owned(), isolated));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_two_deliveries_are_isolated_but_never_a_first_retry_that_has_a_second() {
        for (max_redeliveries, expected) in [
            (None, &[][..]),
            (Some(0), &[]),
            (Some(1), &[1]),
            (Some(2), &[2]),
            (Some(3), &[2, 3]),
            (Some(6), &[5, 6]),
        ] {
            let policy = RedeliveryPolicy { max_redeliveries, ..RedeliveryPolicy::default() };
            let isolated: Vec<_> = (0..10).filter(|&failures| policy.isolates(failures)).collect();
            assert_eq!(isolated, expected, "{max_redeliveries:?}");
        }
    }

    #[test]
    fn the_delays_of_the_last_4096_messages_are_remembered() {
        let policy = RedeliveryPolicy::default();
        let start = |sequence| {
            let mut id = MessageId::default();
            id.broker_sequence = sequence;
            policy.start_delay(&id)
        };
        let first = start(0);
        (1..4_096).for_each(|sequence| _ = start(sequence));
        assert_eq!(start(0), first);
        start(4_096);
        assert!(start(0) > first);
    }
}
