//! How a scope ends, for blocking and async callers alike: with its work's result, or without one.

use std::panic::resume_unwind;
use std::sync::Arc;

use jta_api::{Cause, Error, ErrorKind, Receipt, Result};

use crate::io::Caller;
use crate::protocol::Intent;
use crate::transaction::{CompletionResult, Tx, is_worth_retrying};

/// A failed try, and whether it lost to other work and rolled back.
pub(crate) struct Failure<E> {
    pub(crate) error: E,
    pub(crate) transient: bool,
    /// It was the victim of a deadlock.
    pub(crate) victim: bool,
}

impl<E: From<Error>> From<Error> for Failure<E> {
    fn from(error: Error) -> Self {
        let victim = error.cause() == Some(Cause::Deadlock);
        Self { transient: is_worth_retrying(&error), victim, error: error.into() }
    }
}

impl<E> Failure<E> {
    /// The work's own error, in a transaction that is not ours to run again.
    pub(crate) fn last(error: E) -> Self {
        Self { error, transient: false, victim: false }
    }
}

/// Joins what the work returned with how its own transaction ended.
pub(crate) fn conclude<T, E: From<Error>>(
    result: Result<T, E>,
    ended: Result<CompletionResult>,
    keep: impl FnOnce(Receipt),
) -> Result<T, Failure<E>> {
    match result {
        Ok(value) => Ok(ended?.into_commit().map(keep).map(|()| value)?),
        Err(error) => {
            let ended = ended.ok();
            let own = ended.as_ref().and_then(|ended| ended.error.as_ref());
            // A victim's work knows only that its statement was stopped.
            if let Some(deadlock) = own.filter(|own| own.cause() == Some(Cause::Deadlock)) {
                return Err(deadlock.clone().into());
            }
            let transient = own.is_some_and(is_worth_retrying);
            // A heuristic outcome matters more than the error that led to the rollback.
            ended.map_or(Ok(()), CompletionResult::into_rollback)?;
            Err(Failure { error, transient, victim: false })
        }
    }
}

/// Joins what the work of a nested scope returned with how that scope was closed.
pub(crate) fn conclude_nested<T, E: From<Error>>(
    result: std::thread::Result<Result<T, E>>,
    closed: Result<()>,
) -> Result<T, E> {
    let result = result.unwrap_or_else(|panic| resume_unwind(panic));
    closed.map_err(E::from).and(result)
}

/// The result of work that left `transaction` open, which has been rolled back since.
#[cold]
pub(crate) fn left_open<T, E: From<Error>>(
    result: Result<T, E>,
    transaction: &Tx,
    rollback: Result<CompletionResult>,
) -> Result<T, E> {
    let error = transaction.left_open(rollback);
    match result {
        // An early return is the usual way to leave one open, and its error is the cause.
        Err(own) if error.kind() == ErrorKind::IllegalState => Err(own),
        _ => Err(error.into()),
    }
}

/// Rolls back the transaction that a scope began, if its work panics or is dropped.
pub(crate) struct Ownership<'a>(pub(crate) &'a Tx, pub(crate) Caller);

impl Ownership<'_> {
    /// Lets go of the transaction, and says how the work's `result` ends it.
    #[inline]
    pub(crate) fn close<T, E>(self, result: &Result<T, E>) -> Intent {
        std::mem::ManuallyDrop::new(self).release();
        if result.is_ok() { Intent::Commit } else { Intent::Rollback }
    }

    #[inline]
    fn release(&self) {
        let Self(transaction, caller) = *self;
        transaction.set_scoped(false);
        // A task has left the work's frame by now, and a thread is still in it.
        if caller == Caller::Thread {
            transaction.coordinator().context().with(|frame| frame.scoped = None);
        }
    }
}

impl Drop for Ownership<'_> {
    fn drop(&mut self) {
        let Self(transaction, caller) = *self;
        self.release();
        if caller == Caller::Thread {
            // A heuristic outcome is logged and recorded, and the panic says the rest.
            let _ = transaction.end_released(Intent::Rollback);
        } else {
            transaction
                .abort(transaction.reason(Cause::Application, "its task was dropped or panicked"));
        }
    }
}

/// Marks a joined transaction for rollback, unless the work is known to have gone well. It has the
/// level of the nested scope that the work runs in.
pub(crate) struct Participation(pub(crate) Option<Arc<Tx>>, pub(crate) u32);

impl Participation {
    pub(crate) fn close<T, E>(mut self, result: Result<T, E>) -> Result<T, Failure<E>> {
        if result.is_ok() {
            self.0 = None;
        }
        result.map_err(Failure::last)
    }
}

impl Drop for Participation {
    fn drop(&mut self) {
        if let Some(transaction) = &self.0 {
            let reason = "work that joined it did not succeed";
            transaction.mark_from(self.1, transaction.reason(Cause::Application, reason));
        }
    }
}
