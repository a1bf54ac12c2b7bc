//! The threads on which calls run. They are the callee's own, because the runtime's may all be in
//! handlers that wait for the locks which a commit would free.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use tokio::runtime::{Builder, Handle, Runtime};

/// The most calls that run at once. None waits in line.
const MAX_CALLS: usize = 512;
/// Other calls are refused from here on, so that there is room for those that free locks.
const MAX_OTHER_CALLS: usize = 256;

#[derive(Default)]
pub(super) struct Threads {
    /// Only its blocking pool is used.
    runtime: OnceLock<Option<Runtime>>,
    running: Arc<AtomicUsize>,
}

struct Place(Arc<AtomicUsize>);

impl Drop for Place {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Threads {
    /// Runs `call` to its end, inside the caller's runtime, even if the future is dropped. Gives
    /// `None` if there is no room for it, or it panics.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        frees_locks: bool,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let others = self.running.fetch_add(1, Ordering::Relaxed);
        let place = Place(self.running.clone());
        if others >= if frees_locks { MAX_CALLS } else { MAX_OTHER_CALLS } {
            return None;
        }
        let runtime = self.runtime.get_or_init(|| {
            let mut builder = Builder::new_current_thread();
            builder.max_blocking_threads(MAX_CALLS).thread_name("jta-http").build().ok()
        });
        let outer = Handle::try_current().ok();
        let job = runtime.as_ref()?.spawn_blocking(move || {
            let (_place, _entered) = (place, outer.as_ref().map(Handle::enter));
            call()
        });
        job.await.ok()
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        // The ordinary drop panics inside another runtime.
        self.runtime.take().flatten().into_iter().for_each(Runtime::shutdown_background);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_last_places_are_kept_for_calls_that_free_locks() {
        let threads = Threads::default();
        for (running, served) in [
            (MAX_OTHER_CALLS - 1, [true, true]),
            (MAX_OTHER_CALLS, [false, true]),
            (MAX_CALLS - 1, [false, true]),
            (MAX_CALLS, [false, false]),
        ] {
            threads.running.store(running, Ordering::Relaxed);
            let ran = [threads.run(false, || ()).await, threads.run(true, || ()).await];
            assert_eq!(ran.map(|ran| ran.is_some()), served);
            assert_eq!(threads.running.load(Ordering::Relaxed), running);
        }
    }
}
