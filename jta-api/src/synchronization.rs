use std::future::ready;

use jta_xa::{BoxError, BoxFuture};

use crate::Status;

/// Callbacks around the completion of a transaction.
pub trait Synchronization: Send + Sync {
    /// Runs on the way to a commit, never to a rollback, before any branch votes. It runs inside
    /// the transaction, and may do work, enlist resources and register more callbacks.
    ///
    /// If the transaction times out meanwhile, an async commit need not wait for it. The rollback
    /// and `after_completion` may then come while it is still running, and its statements fail.
    ///
    /// # Errors
    /// An error or a panic rolls the transaction back, and becomes the cause.
    #[doc(alias = "beforeCompletion")]
    fn before_completion(&self) -> Result<(), BoxError> {
        Ok(())
    }

    /// Runs exactly once, outside the transaction, on any thread, with [`Status::Committed`],
    /// [`Status::RolledBack`] or [`Status::Unknown`]. A panic changes nothing.
    #[doc(alias = "afterCompletion")]
    fn after_completion(&self, status: Status) {
        let _ = status;
    }
}

/// The async twin of [`Synchronization`]. Implementors must not block the thread that polls them.
pub trait AsyncSynchronization: Send + Sync {
    /// See [`Synchronization::before_completion`]. The manager never cancels it.
    fn before_completion(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        Box::pin(ready(Ok(())))
    }

    /// See [`Synchronization::after_completion`]. The manager never cancels it.
    fn after_completion(&self, status: Status) -> BoxFuture<'_, ()> {
        let _ = status;
        Box::pin(ready(()))
    }
}
