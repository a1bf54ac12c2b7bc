use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use jta_xa::BoxError;

use crate::{Failure, Threads, Wire};

const NAME: &str = "the password provider";

/// The application's callback for the current password or token.
#[derive(Clone)]
pub struct PasswordProvider {
    callback: Arc<dyn Fn() -> Result<String, BoxError> + Send + Sync>,
    threads: Threads,
    last: Arc<Mutex<Option<String>>>,
}

impl PasswordProvider {
    /// Wraps `callback`, and does not call it.
    pub fn new(callback: impl Fn() -> Result<String, BoxError> + Send + Sync + 'static) -> Self {
        Self { callback: Arc::new(callback), threads: Threads::new(), last: Arc::default() }
    }

    pub(crate) async fn password<W: Wire>(&self, limit: Duration) -> Result<String, Failure> {
        let callback = Arc::clone(&self.callback);
        let call = move || {
            callback().map_err(|error| format!("{NAME} failed: {}", Failure::describe(&*error)))
        };
        let answer = W::within(limit, self.threads.run(NAME, call)).await;
        let late = || Failure::Lost(format!("{NAME} did not answer within {limit:?}"));
        let password = answer.ok_or_else(late)??.map_err(Failure::Lost)?;
        *self.last() = Some(password.clone());
        Ok(password)
    }

    /// The password for stopping a statement, whose locks must not stay because a store of secrets
    /// is down. The last one may still be right, so half of the time is kept for trying it.
    pub(crate) async fn password_or_last<W: Wire>(&self, limit: Duration) -> Option<String> {
        self.password::<W>(limit / 2).await.ok().or_else(|| self.last().clone())
    }

    fn last(&self) -> MutexGuard<'_, Option<String>> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl fmt::Debug for PasswordProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PasswordProvider").finish_non_exhaustive()
    }
}
