//! Waiting on locks, conditions and futures.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

/// Locks `mutex`. Panics are part of the job here, and none leaves a value half changed.
pub(crate) fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Polls `condition`, ever less often, until it holds or `patience` runs out.
pub(crate) fn until(patience: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let (began, mut pause) = (Instant::now(), Duration::from_micros(200));
    while !condition() {
        if began.elapsed() >= patience {
            return false;
        }
        thread::sleep(pause);
        // A poll may leave a read waiting on the server, so a long wait must not make thousands.
        let longest =
            (began.elapsed() / 8).clamp(Duration::from_millis(20), Duration::from_secs(1));
        pause = (pause * 2).min(longest);
    }
    true
}
