use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use jta_xa::BoxError;

use crate::{Failure, Threads, Wire};

const NAME: &str = "the password provider";

/// The application's callback for the current password or token.
#[derive(Clone)]
pub struct PasswordProvider {
    callback: Arc<dyn Fn() -> Result<String, BoxError> + Send + Sync>,
    threads: Threads,
}

impl PasswordProvider {
    /// Wraps `callback`, and does not call it.
    pub fn new(callback: impl Fn() -> Result<String, BoxError> + Send + Sync + 'static) -> Self {
        Self { callback: Arc::new(callback), threads: Threads::new() }
    }

    pub(crate) async fn password<W: Wire>(&self, limit: Duration) -> Result<String, Failure> {
        let callback = Arc::clone(&self.callback);
        let call = move || {
            callback().map_err(|error| format!("{NAME} failed: {}", Failure::describe(&*error)))
        };
        let answer = W::within(limit, self.threads.run(NAME, call)).await;
        let late = || Failure::Lost(format!("{NAME} did not answer within {limit:?}"));
        answer.ok_or_else(late)??.map_err(Failure::Lost)
    }
}

impl fmt::Debug for PasswordProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PasswordProvider").finish_non_exhaustive()
    }
}
