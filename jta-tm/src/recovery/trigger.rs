//! When a background task runs its next round.

use std::time::Duration;

use crate::io::{Io, Watch, before, from_now};

/// The pause after something has happened. It doubles with every round.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// The longest pause while there is something to retry.
const LONGEST_RETRY: Duration = Duration::from_secs(2);

/// Rounds come quickly after a failure, and then ever less often. The later ones also catch a
/// prepare that reaches its server late.
pub(super) struct Backoff {
    pause: Duration,
    longest: Duration,
    failing: bool,
}

impl Backoff {
    pub(super) fn new(longest: Duration) -> Self {
        Self { pause: Duration::ZERO, longest, failing: false }
    }

    pub(super) fn after_round(&mut self, failing: bool) {
        let longest = if failing { self.longest.min(LONGEST_RETRY) } else { self.longest };
        let pause =
            if failing == self.failing { self.pause.saturating_mul(2) } else { FIRST_PAUSE };
        self.pause = pause.max(FIRST_PAUSE).min(longest);
        self.failing = failing;
    }
}

#[derive(Default)]
struct Rounds {
    woken: bool,
    requested: u64,
    served: u64,
}

#[derive(Default)]
pub(super) struct Trigger(Watch<Rounds>);

impl Trigger {
    /// Asks for a round soon. A task that is backing off after a failure keeps to its pause.
    pub(super) fn wake(&self) {
        if !self.0.read(|rounds| rounds.woken) {
            self.0.update(|rounds| rounds.woken = true);
        }
    }

    /// Asks for a round that begins after now. The future is ready once that round has ended.
    pub(super) fn request(&self) -> impl Future<Output = ()> {
        let request = self.0.update(|rounds| {
            rounds.requested += 1;
            rounds.requested
        });
        self.0.until(move |rounds| rounds.served >= request)
    }

    /// Waits for the next round, and returns the requests that it will [serve](Self::serve).
    pub(super) async fn next(&self, io: &Io, backoff: &mut Backoff) -> u64 {
        let automatic = io.config.automatic_recovery;
        let eager = automatic && !backoff.failing;
        let due =
            self.0.until(|rounds| rounds.requested > rounds.served || (eager && rounds.woken));
        if automatic {
            before(&io.platform, from_now(backoff.pause), due).await;
        } else {
            due.await;
        }
        self.0.update(|rounds| {
            if std::mem::take(&mut rounds.woken) && eager {
                backoff.pause = Duration::ZERO;
            }
            rounds.requested
        })
    }

    pub(super) fn serve(&self, requests: u64) {
        self.0.update(|rounds| rounds.served = requests);
    }
}
