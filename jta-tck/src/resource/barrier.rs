//! Makes two calls begin together, or a set time apart.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

/// How far the second call begins behind the first, in microseconds, round after round.
const LAGS: [u64; 7] = [0, 300, 0, 20, 1500, 5, 100];

/// One of the two sides of a barrier. It spins, since waking a thread takes longer than many races.
pub(super) struct Barrier {
    arrived: Arc<AtomicUsize>,
    lag: Duration,
}

impl Barrier {
    pub(super) fn pair(round: usize) -> [Self; 2] {
        let (arrived, lag) = (Arc::<AtomicUsize>::default(), LAGS[round % LAGS.len()]);
        // The sides take turns to lag, and each lag comes to both.
        [0, 1].map(|side| Self {
            arrived: arrived.clone(),
            lag: Duration::from_micros(if (round / 2) % 2 == side { lag } else { 0 }),
        })
    }

    pub(super) fn wait(self) {
        self.arrived.fetch_add(1, Ordering::SeqCst);
        // The other side may never come, if its case has been skipped.
        spin(Duration::from_millis(100), || self.arrived.load(Ordering::SeqCst) == 2);
        spin(self.lag, || false);
    }
}

pub(super) fn spin(limit: Duration, done: impl Fn() -> bool) {
    let began = Instant::now();
    while !done() && began.elapsed() < limit {
        if began.elapsed() > Duration::from_micros(100) {
            thread::sleep(Duration::from_micros(20));
        }
    }
}
