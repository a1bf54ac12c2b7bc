//! Running a closure in a transaction, under a transaction attribute.

use std::sync::Arc;
use std::time::Duration;

use jta_api::{Cause, Error, ErrorKind, Result};

use super::manager::Manager;
use crate::protocol::Intent;
use crate::transaction::{CompletionResult, Frame, Tx};

/// Which transaction a piece of work runs in.
///
/// | Attribute | The caller has a transaction | It has none |
/// |---|---|---|
/// | `Required` | joins it | begins one |
/// | `RequiresNew` | sets it aside, and begins one | begins one |
/// | `Mandatory` | joins it | fails |
/// | `Supports` | joins it | runs without |
/// | `NotSupported` | sets it aside, and runs without | runs without |
/// | `Never` | fails | runs without |
///
/// A transaction that is begun for the work commits on `Ok`, and rolls back on `Err` or a panic. One
/// that is joined is marked for rollback on `Err` or a panic; if it can only roll back already, the
/// work is not run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[doc(alias = "TransactionAttribute", alias = "Transactional", alias = "TxType")]
pub enum Attribute {
    /// In the caller's transaction, or else in a new one.
    Required,
    /// In a new transaction, whatever becomes of the caller's.
    RequiresNew,
    /// In the caller's transaction, which must exist.
    Mandatory,
    /// In the caller's transaction, if there is one.
    Supports,
    /// Outside any transaction.
    NotSupported,
    /// Outside any transaction, and the caller must have none.
    Never,
}

/// How to run a piece of work: an [`Attribute`], and perhaps a timeout.
///
/// ```
/// use jta_tm::{Attribute, Error, Status, UserTransaction};
/// use std::time::Duration;
///
/// # let tm = jta_tm::Manager::with_log(jta_tm::MemoryLog::new())?;
/// let audit = tm.scope(Attribute::RequiresNew).timeout(Duration::from_secs(2));
/// let status = audit.run_retrying(3, || Ok::<_, Error>(tm.status()))?;
/// assert_eq!(status, Status::Active);
/// # Ok::<(), Error>(())
/// ```
///
/// # A scope owns its transaction
///
/// The work ends the transaction by returning `Ok` or `Err`, and in no other way.
///
/// | The work | What happens |
/// |---|---|
/// | calls `commit` or `rollback` on the scope's transaction | The call fails with `Security` and marks the transaction for rollback. The transaction stays the work's, so no later statement runs in auto-commit. |
/// | begins a transaction of its own, and returns without ending or suspending it | The scope rolls that transaction back, and fails with `IllegalState`. |
/// | calls `set_rollback_only` | The scope rolls back, and fails with `Rollback`. |
///
/// Another thread may roll back a transaction that the scope began, but not commit it.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct Scope<'a> {
    pub(crate) manager: &'a Manager,
    attribute: Attribute,
    timeout: Duration,
}

/// Where the work runs.
pub(crate) enum Placement {
    Joined(Arc<Tx>),
    Begun(Arc<Tx>),
    Outside,
}

/// A failed try, and whether it lost to other work and rolled back.
pub(crate) struct Failure<E> {
    pub(crate) error: E,
    pub(crate) transient: bool,
}

impl<E: From<Error>> From<Error> for Failure<E> {
    fn from(error: Error) -> Self {
        Self { transient: error.is_transient(), error: error.into() }
    }
}

impl<E> Failure<E> {
    /// The work's own error, in a transaction that is not ours to run again.
    pub(crate) fn last(error: E) -> Self {
        Self { error, transient: false }
    }
}

/// Joins what the work returned with how its own transaction ended.
pub(crate) fn conclude<T, E: From<Error>>(
    result: Result<T, E>,
    ended: Result<CompletionResult>,
) -> Result<T, Failure<E>> {
    match result {
        Ok(value) => Ok(ended?.into_commit().map(|_| value)?),
        Err(error) => {
            let ended = ended.ok();
            let transient = ended
                .as_ref()
                .and_then(|ended| ended.error.as_ref())
                .is_some_and(Error::is_transient);
            // A heuristic outcome matters more than the error that led to the rollback.
            ended.map_or(Ok(()), CompletionResult::into_rollback)?;
            Err(Failure { error, transient })
        }
    }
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

/// Ends the transaction that a blocking scope began, also after a panic.
struct Ownership<'a>(Option<&'a Tx>);

impl Ownership<'_> {
    #[inline]
    fn end(transaction: &Tx, intent: Intent) -> Result<CompletionResult> {
        transaction.set_scoped(false);
        transaction.coordinator().context().with(|frame| frame.scoped = None);
        transaction.end_released(intent)
    }
}

impl Drop for Ownership<'_> {
    fn drop(&mut self) {
        if let Some(transaction) = self.0 {
            // A heuristic outcome is logged and recorded, and the panic says the rest.
            let _ = Self::end(transaction, Intent::Rollback);
        }
    }
}

/// Marks a joined transaction for rollback, unless the work is known to have gone well.
pub(crate) struct Participation(pub(crate) Option<Arc<Tx>>);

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
            transaction.mark(
                transaction.reason(Cause::Application, "work that joined it did not succeed"),
            );
        }
    }
}

/// Running work in a transaction.
impl Manager {
    /// Runs `work` in a transaction. `Ok` commits it; `Err` or a panic rolls it back. If the thread
    /// has a transaction already, the work joins that one, as [`Attribute::Required`] describes.
    ///
    /// `Ok` means that every write will commit. One whose resource failed after the decision is not
    /// visible until recovery has reached it. To learn of that, commit a [`guard`](Self::guard) and
    /// read its [`Receipt`](crate::Receipt).
    ///
    /// # Errors
    /// The work's own, or the manager's if the transaction could not begin or did not commit. The
    /// work [must not end the transaction](Scope#a-scope-owns-its-transaction) itself.
    pub fn run<T, E: From<Error>>(&self, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.scope(Attribute::Required).run(work)
    }

    /// Like [`run`](Self::run), with any attribute, a timeout, or retries.
    pub fn scope(&self, attribute: Attribute) -> Scope<'_> {
        Scope { manager: self, attribute, timeout: Duration::ZERO }
    }
}

impl Scope<'_> {
    /// The timeout of a transaction that is begun for the work. A joined one keeps its own.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Runs `work` once. Afterwards the thread has the transaction that it had before.
    ///
    /// # Errors
    /// The work's own, or the manager's: `TransactionRequired` under `Mandatory`, `IllegalState`
    /// under `Never`, `TransactionRolledBack` if the transaction to join can only roll back, and
    /// those of [`begin`](crate::UserTransaction::begin) and [`commit`](crate::Transaction::commit).
    pub fn run<T, E: From<Error>>(self, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.attempt(work).map_err(|failure| failure.error)
    }

    /// Like [`run`](Self::run), but runs `work` again, at once and up to `retries` more times, if
    /// the transaction that was begun for it [lost to other work](Error::is_transient) and rolled
    /// back. It never does so in a joined transaction, or when the outcome is unknown.
    ///
    /// # Errors
    /// Those of the last try.
    pub fn run_retrying<T, E: From<Error>>(
        self,
        mut retries: u32,
        mut work: impl FnMut() -> Result<T, E>,
    ) -> Result<T, E> {
        loop {
            match self.attempt(&mut work) {
                Err(failure) if failure.transient && retries > 0 => retries -= 1,
                result => return result.map_err(|failure| failure.error),
            }
        }
    }

    fn attempt<T, E: From<Error>>(
        self,
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, Failure<E>> {
        let context = self.manager.coordinator().context();
        let outer = context.with(|frame| frame.share());
        let (placement, mut frame) =
            self.place(&outer).map_err(|error| Failure::last(error.into()))?;
        let work = || {
            let result = work();
            match context.with(Frame::take_left_open) {
                None => result,
                Some(open) => left_open(result, &open, open.end_blocking(Intent::Rollback)),
            }
        };
        context.enter(&mut frame, || match placement {
            Placement::Outside => work().map_err(Failure::last),
            Placement::Joined(transaction) => Participation(Some(transaction)).close(work()),
            Placement::Begun(transaction) => {
                let mut ownership = Ownership(Some(&transaction));
                let result = work();
                ownership.0 = None;
                let intent = if result.is_ok() { Intent::Commit } else { Intent::Rollback };
                conclude(result, Ownership::end(&transaction, intent))
            }
        })
    }

    /// Applies the attribute to the caller's frame, and gives the frame for the work.
    #[inline]
    pub(crate) fn place(self, outer: &Frame) -> Result<(Placement, Frame)> {
        use Attribute::{Mandatory, Never, NotSupported, Required, RequiresNew, Supports};
        let (placement, mut frame) = match (self.attribute, &outer.transaction) {
            (Required | Mandatory | Supports, Some(current)) => {
                current.check_joinable()?;
                (Placement::Joined(current.clone()), outer.share())
            }
            (Required, None) | (RequiresNew, _) => {
                let timeout = if self.timeout.is_zero() { outer.timeout } else { self.timeout };
                let transaction = self.manager.shards().begin(timeout, None)?;
                transaction.set_scoped(true);
                (Placement::Begun(transaction.clone()), outer.beneath(Some(transaction)))
            }
            (Supports | Never, None) | (NotSupported, _) => {
                (Placement::Outside, outer.beneath(None))
            }
            (Mandatory, None) => {
                let message = "the work is Mandatory, and the caller has no transaction";
                return Err(Error::new(ErrorKind::TransactionRequired, message));
            }
            (Never, Some(current)) => {
                let message = "the work must Never run in a transaction, and the caller has one";
                return Err(current.error(ErrorKind::IllegalState, message));
            }
        };
        frame.scoped = frame.transaction.as_ref().map(|transaction| transaction.serial);
        Ok((placement, frame))
    }
}
