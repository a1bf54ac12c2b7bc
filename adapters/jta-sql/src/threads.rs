use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;

use async_lock::Semaphore;

use crate::Failure;

/// The most calls of one [`Threads`] that run at once. Further calls wait.
const MAX_THREADS: usize = 32;

/// Runs calls that may block without end, each on a thread of its own, so that the caller can give
/// up. A call that was given up keeps its thread until it returns.
#[derive(Clone)]
pub struct Threads(Arc<Semaphore>);

impl Threads {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_THREADS)))
    }

    /// Runs `call`, which errors name as `what`.
    ///
    /// # Errors
    /// If it panics, or no thread can be started.
    pub async fn run<T: Send + 'static>(
        &self,
        what: &str,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let permit = self.0.acquire_arc().await;
        let (sender, receiver) = futures_channel::oneshot::channel();
        let run = move || {
            let _permit = permit;
            // The panic's message is left out, for it may hold a secret.
            if let Ok(output) = catch_unwind(AssertUnwindSafe(call)) {
                let _ = sender.send(output);
            }
        };
        thread::Builder::new()
            .name("jta-connect".to_owned())
            .spawn(run)
            .map_err(|error| Failure::Lost(format!("no thread for {what}: {error}")))?;
        receiver.await.map_err(|_| Failure::Lost(format!("{what} panicked")))
    }
}

impl fmt::Debug for Threads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Threads").finish_non_exhaustive()
    }
}
