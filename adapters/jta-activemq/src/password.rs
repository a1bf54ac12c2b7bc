//! The application's callback for a password that changes.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Instant;

use jta_xa::BoxError;

use crate::Error;
use crate::channel::{Channel, lock};
use crate::error::printable;

/// The most calls that run at once. A provider that hangs would otherwise collect threads.
const MAX_CALLS: usize = 32;

type Callback = dyn Fn() -> Result<String, BoxError> + Send + Sync;

pub(crate) struct PasswordProvider {
    // It is called only under `catch_unwind`, on a thread that does nothing else.
    callback: AssertUnwindSafe<Box<Callback>>,
    running: AtomicUsize,
}

/// One of the [`MAX_CALLS`].
struct Permit(Arc<PasswordProvider>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, Ordering::Relaxed);
    }
}

impl PasswordProvider {
    pub(crate) fn new(callback: Box<Callback>) -> Self {
        Self { callback: AssertUnwindSafe(callback), running: AtomicUsize::new(0) }
    }

    /// Calls the provider on a thread of its own, since it may block, and waits until `deadline`.
    pub(crate) async fn get(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        deadline: Instant,
    ) -> Result<String, Error> {
        let failed = |what: &str| channel.settings.lost(format!("the password provider {what}"));
        let running = self.running.fetch_add(1, Ordering::Relaxed);
        let permit = Permit(Arc::clone(self));
        if running >= MAX_CALLS {
            return Err(failed(&format!("has not returned from {MAX_CALLS} earlier calls")));
        }
        let answer = Arc::new(Mutex::new(None));
        let (slot, waiting) = (Arc::clone(&answer), Arc::downgrade(channel));
        let call = move || {
            let password = catch_unwind(AssertUnwindSafe(|| {
                (permit.0.callback.0)().map_err(|error| format!("failed: {error}"))
            }));
            drop(permit);
            // The panic's own message may hold a secret.
            *lock(&slot) = Some(password.unwrap_or_else(|_| Err("panicked".to_owned())));
            waiting.upgrade().inspect(|channel| channel.wake_waiters());
        };
        let thread = thread::Builder::new().name("jta-activemq-password".into()).spawn(call);
        thread.map_err(|error| failed(&format!("got no thread: {error}")))?;
        match channel.wait(Some(deadline), || Ok(lock(&answer).take())).await? {
            Some(password) => password.map_err(|what| failed(&printable(&what))),
            None => Err(failed(&format!("did not answer within {:?}", channel.settings.timeout))),
        }
    }
}
