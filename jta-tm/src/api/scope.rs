//! Running a closure in a transaction, under a transaction attribute.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jta_api::{Enlister, Error, ErrorKind, IsolationLevel, Receipt, Result};

use super::ending::{Failure, Ownership, Participation, conclude, conclude_nested, left_open};
use super::isolation::{Declared, Target};
use super::manager::Manager;
use crate::io::Caller;
use crate::platform::{block_on, now};
use crate::protocol::Intent;
use crate::transaction::{Frame, Tx};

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
/// | `Nested` | joins it, [behind a savepoint](Scope#nested-scopes) | begins one |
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
    /// In the caller's transaction, which goes on without this work if it fails. Or else in a new
    /// transaction.
    Nested,
}

/// How to run a piece of work: an [`Attribute`], and perhaps a timeout, an
/// [isolation level](Self::isolation_level), [read-only](Self::read_only) or [one snapshot](Self::snapshot).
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
///
/// # Nested scopes
///
/// Under [`Attribute::Nested`], `Err` or a panic undoes the scope's own work in every resource, also
/// in those that it was the first to use. The transaction goes on. After `Ok` the work commits or
/// rolls back with the transaction.
///
/// ```
/// # use jta_pool::Pool;
/// # use jta_redb::RedbSource;
/// use jta_tm::{Attribute, BoxError};
///
/// # let folder = tempfile::tempdir()?;
/// # let tm = jta_tm::Manager::with_log(jta_tm::MemoryLog::new())?;
/// # let shop = Pool::new(&tm, "shop", RedbSource::open(folder.path().join("shop.redb"))?)?;
/// tm.run(|| -> Result<(), BoxError> {
///     shop.get()?.put("order", "a kettle")?;
///     let gift = tm.scope(Attribute::Nested).run(|| -> Result<(), BoxError> {
///         shop.get()?.put("gift", "a mug")?;
///         Err("no mugs are left".into())
///     });
///     assert!(gift.is_err());
///     Ok(())
/// })?;
/// assert!(shop.get()?.get("order")?.is_some() && shop.get()?.get("gift")?.is_none());
/// # Ok::<(), BoxError>(())
/// ```
///
/// | Inside the scope | What happens |
/// |---|---|
/// | `set_rollback_only`, or a joined scope that fails | Only the nested scope is undone. If its work returns `Ok`, it fails with `Rollback`. |
/// | an after-commit action, or a synchronization | If the scope is undone, the action is dropped, and the synchronization hears `RolledBack` at once. An interposed one stays with the transaction. |
/// | a resource without [savepoints](jta_xa::Savepoints) | It is refused by name, with `NotSupported`. If the transaction has one already, the scope is refused. |
/// | a deadlock, a serialization failure, a timeout or a lost connection | The whole transaction can only roll back. |
/// | `Ok` after a statement that PostgreSQL has failed | The same. Return the error instead. |
/// | the future is dropped | The same. |
/// | a failure, after other tasks or threads have used the transaction meanwhile | The same, because their work would be undone too. Tasks that the work [hands over](Manager::hand_over) are its own while it runs. |
/// | another task opens a nested scope beside it | That one is refused with `IllegalState`. |
///
/// When the whole transaction can only roll back, the scope fails with the manager's error in place
/// of the work's, and [`status`](crate::UserTransaction::status) is no longer `Active`. The manager
/// learns of other tasks through the pools, so it cannot see a client that no pool has lent.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct Scope<'a> {
    pub(crate) manager: &'a Manager,
    attribute: Attribute,
    timeout: Duration,
    pub(super) declared: Declared<'a>,
    /// When the first try began, if this is a later one.
    pub(super) first_try: Option<Instant>,
    /// The last try was the victim of a deadlock.
    pub(super) was_victim: bool,
}

/// Where the work runs.
pub(crate) enum Placement {
    Joined(Arc<Tx>),
    /// The frame has the level of the scope around it.
    Nested(Arc<Tx>),
    Begun(Arc<Tx>),
    Outside,
}

/// Runs `work` behind a savepoint. The thread is in the work's frame.
#[cold]
fn nest<T, E: From<Error>>(
    transaction: &Arc<Tx>,
    parent: u32,
    work: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    let scope = block_on(transaction.open_nested(parent, Caller::Thread))?;
    transaction.coordinator().context().with(|frame| frame.level = scope.number);
    let result = catch_unwind(AssertUnwindSafe(work));
    let closed = block_on(scope.close(matches!(result, Ok(Ok(_))), Caller::Thread));
    conclude_nested(result, closed)
}

/// Running work in a transaction.
impl Manager {
    /// Runs `work` in a transaction. `Ok` commits it; `Err` or a panic rolls it back. If the thread
    /// has a transaction already, the work joins that one, as [`Attribute::Required`] describes.
    ///
    /// `Ok` means that every write will commit. One whose resource failed after the decision is not
    /// visible until recovery has reached it. To learn of that, use
    /// [`run_with_receipt`](Self::run_with_receipt).
    ///
    /// # Errors
    /// The work's own, or the manager's if the transaction could not begin or did not commit. The
    /// work [must not end the transaction](Scope#a-scope-owns-its-transaction) itself.
    pub fn run<T, E: From<Error>>(&self, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.scope(Attribute::Required).run(work)
    }

    /// Like [`run`](Self::run), and also gives the commit's [`Receipt`]. There is none if the work
    /// has joined the caller's transaction; [`after_commit`](Self::after_commit) gets it then.
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    pub fn run_with_receipt<T, E: From<Error>>(
        &self,
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<(T, Option<Receipt>), E> {
        self.scope(Attribute::Required).run_with_receipt(work)
    }

    /// Like [`run`](Self::run), with any attribute, a timeout, or retries.
    pub fn scope(&self, attribute: Attribute) -> Scope<'_> {
        Scope {
            manager: self,
            attribute,
            timeout: Duration::ZERO,
            declared: Declared::default(),
            first_try: None,
            was_victim: false,
        }
    }
}

/// What the work declares. A transaction that it joins must have been begun with the same, or the
/// scope fails with `InvalidTransaction`. Where the work would run outside any transaction, the
/// scope fails with `TransactionRequired`. A resource that cannot enforce what is declared is
/// refused with `NotSupported` when it is enlisted.
impl<'a> Scope<'a> {
    /// Makes the transaction read-only. Each resource fails its writes, and it is never prepared or
    /// logged.
    #[doc(alias = "readOnly", alias = "isReadOnly")]
    pub fn read_only(mut self) -> Self {
        self.declared.characteristics = self.declared.characteristics.with_read_only(true);
        self
    }

    /// Gives every branch this level or a stronger one. It holds inside each resource, and not
    /// across them.
    pub fn isolation_level(mut self, level: IsolationLevel) -> Self {
        self.declared.characteristics = self.declared.characteristics.with_isolation_level(level);
        self
    }

    /// Makes the work read one snapshot of `resources`, which are usually pools. It sees each
    /// transaction of this manager's log in all of them or in none.
    ///
    /// The transaction is read-only and `REPEATABLE READ`, and refuses every other resource. Writers
    /// wait while the snapshot opens, but not while it is read. If it cannot be had, the work does
    /// not run, and the error [is transient](Error::is_transient). `docs/isolation.md` in the
    /// repository has the exact promise.
    ///
    /// ```
    /// # use {jta_pool::Pool, jta_redb::RedbSource, jta_tm::{Attribute, BoxError, Manager}};
    /// # let folder = tempfile::tempdir()?;
    /// # let path = |name| folder.path().join(name);
    /// # let tm = Manager::open(path("txlog"))?;
    /// # let orders = Pool::new(&tm, "orders", RedbSource::open(path("orders.redb"))?)?;
    /// # let billing = Pool::new(&tm, "billing", RedbSource::open(path("billing.redb"))?)?;
    /// tm.scope(Attribute::Required).snapshot(&[&orders, &billing]).run_retrying(3, || {
    ///     assert_eq!(orders.get()?.scan("order")?.len(), billing.get()?.scan("order")?.len());
    ///     Ok::<_, BoxError>(())
    /// })?;
    /// # Ok::<(), BoxError>(())
    /// ```
    pub fn snapshot(mut self, resources: &'a [&'a dyn Enlister]) -> Self {
        self.declared.resources = Some(resources);
        let chosen = self.declared.characteristics.isolation_level();
        self.read_only().isolation_level(chosen.unwrap_or(IsolationLevel::RepeatableRead))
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
    /// under `Never`, `TransactionRolledBack` if the transaction to join can only roll back,
    /// those of [nested scopes](Self#nested-scopes), and those of
    /// [`begin`](crate::UserTransaction::begin) and [`commit`](crate::Transaction::commit).
    /// If its transaction was the victim of a [deadlock](jta_api::Cause::Deadlock), that error takes the place
    /// of the work's own.
    pub fn run<T, E: From<Error>>(self, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.attempt(work, drop).map_err(|failure| failure.error)
    }

    /// Like [`run`](Self::run), and also gives the [`Receipt`] if a transaction was begun for the
    /// work.
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    pub fn run_with_receipt<T, E: From<Error>>(
        self,
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<(T, Option<Receipt>), E> {
        let mut receipt = None;
        let result = self.attempt(work, |given| receipt = Some(given));
        result.map(|value| (value, receipt)).map_err(|failure| failure.error)
    }

    /// Like [`run`](Self::run), but runs `work` again, at once and up to `retries` more times, if
    /// the transaction that was begun for it [lost to other work](Error::is_transient) and rolled
    /// back. It never does so in a joined transaction, or when the outcome is unknown. Nor does it
    /// after a deadlock with the caller's own locks, which the next try would meet again.
    ///
    /// Each try counts as old as the first when the manager chooses the victim of a deadlock.
    /// Such victims do not try again at once, but take turns, so that they make no new deadlock.
    ///
    /// # Errors
    /// Those of the last try.
    pub fn run_retrying<T, E: From<Error>>(
        mut self,
        mut retries: u32,
        mut work: impl FnMut() -> Result<T, E>,
    ) -> Result<T, E> {
        let began = now();
        let coordinator = self.manager.coordinator();
        loop {
            let queues =
                self.was_victim && coordinator.context().with(|frame| frame.holds_nothing());
            let _turn = queues
                .then(|| block_on(Box::pin(coordinator.retries.wait(&coordinator.io, began))));
            match self.attempt(&mut work, drop) {
                Err(failure) if failure.transient && retries > 0 => {
                    self.was_victim = failure.victim
                }
                result => return result.map_err(|failure| failure.error),
            }
            (self.first_try, retries) = (Some(began), retries - 1);
        }
    }

    fn attempt<T, E: From<Error>>(
        self,
        work: impl FnOnce() -> Result<T, E>,
        keep: impl FnOnce(Receipt),
    ) -> Result<T, Failure<E>> {
        let context = self.manager.coordinator().context();
        let outer = context.with(|frame| frame.share());
        let (placement, mut frame) =
            self.place(&outer).map_err(|error| Failure::last(error.into()))?;
        let work = || {
            self.declared.open_snapshot(self.manager)?;
            let result = work();
            match context.with(Frame::take_left_open) {
                None => result,
                Some(open) => left_open(result, &open, open.end_blocking(Intent::Rollback)),
            }
        };
        let level = frame.level;
        context.enter(&mut frame, || match placement {
            Placement::Outside => work().map_err(Failure::last),
            Placement::Joined(transaction) => Participation(Some(transaction), level).close(work()),
            Placement::Nested(transaction) => {
                nest(&transaction, level, work).map_err(Failure::last)
            }
            Placement::Begun(transaction) => {
                let ownership = Ownership(&transaction, Caller::Thread);
                let result = work();
                let intent = ownership.close(&result);
                conclude(result, transaction.end_released(intent), keep)
            }
        })
    }

    /// Applies the attribute to the caller's frame, and gives the frame for the work.
    #[inline]
    pub(crate) fn place(self, outer: &Frame) -> Result<(Placement, Frame)> {
        use Attribute::{Mandatory, Nested, Never, NotSupported, Required, RequiresNew, Supports};
        if !self.declared.characteristics.is_default() {
            self.declared.check(match (self.attribute, &outer.transaction) {
                (NotSupported | Never, _) | (Supports, None) => Target::Outside,
                (RequiresNew, _) | (_, None) => Target::New,
                (_, Some(current)) => Target::Joined(current),
            })?;
        }
        let (placement, mut frame) = match (self.attribute, &outer.transaction) {
            (Required | Mandatory | Supports | Nested, Some(current)) => {
                let placement = if self.attribute == Nested {
                    Placement::Nested(current.clone())
                } else {
                    current.note_use();
                    Placement::Joined(current.clone())
                };
                current.check_joinable()?;
                let mut frame = outer.share();
                frame.level = outer.level_in(current.serial);
                (placement, frame)
            }
            (Required | Nested, None) | (RequiresNew, _) => {
                let timeout = if self.timeout.is_zero() { outer.timeout } else { self.timeout };
                let transaction =
                    self.manager.shards().begin(timeout, None, self.declared.characteristics)?;
                transaction.set_scoped(true);
                let frame = outer.beneath(Some(transaction.clone()));
                if let Some(outer) = frame.set_aside.last() {
                    transaction.set_outer(outer.suspension_for_scope());
                }
                if let Some(began) = self.first_try {
                    transaction.set_first_try(began);
                }
                (Placement::Begun(transaction), frame)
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
