use std::sync::{Arc, Weak};
use std::time::Duration;

use jta_xa::{AsyncRecoverySource, BoxFuture, Characteristics, RecoverySource, TransactionId};

use crate::{AsyncTransaction, Borrower, Error, ErrorKind, Receipt, Result, Status, Transaction};

/// Begins and ends the calling thread's transaction.
///
/// # Implementors must
///
/// Keep the association per manager, so that two managers in one process never see each other's
/// transactions.
pub trait UserTransaction: Send + Sync {
    /// Begins a transaction, which becomes the calling thread's.
    ///
    /// # Errors
    /// `NotSupported` if the thread has one already; `IllegalState` if the caller is an async task,
    /// which has no thread of its own; `System` if the manager takes no more.
    fn begin(&self) -> Result<()>;

    /// Like [`begin`](Self::begin), for a transaction that is read-only or has an isolation level.
    /// It takes only resources that enforce its `characteristics`. The default refuses all but the
    /// default ones.
    ///
    /// # Errors
    /// `NotSupported` if the manager has no such transactions; otherwise as for `begin`.
    fn begin_with(&self, characteristics: Characteristics) -> Result<()> {
        check_default(characteristics)?;
        self.begin()
    }

    /// Whether the thread has a transaction that was begun as read-only.
    #[doc(alias = "isReadOnly")]
    fn is_read_only(&self) -> bool {
        false
    }

    /// Commits the thread's transaction. Whatever the outcome, the thread has none afterwards. It
    /// keeps one that is not its own to end: an imported one, a scope's, or inside a callback.
    ///
    /// # Errors
    /// `IllegalState` if it has none; otherwise as for [`Transaction::commit`].
    fn commit(&self) -> Result<Receipt>;

    /// Rolls back the thread's transaction. The thread has none afterwards, as after a
    /// [`commit`](Self::commit).
    ///
    /// # Errors
    /// `IllegalState` if it has none; otherwise as for [`Transaction::rollback`].
    fn rollback(&self) -> Result<()>;

    /// Makes rollback the only possible outcome of the thread's transaction.
    ///
    /// # Errors
    /// `IllegalState` if it has none, or it is too late.
    #[doc(alias = "setRollbackOnly")]
    fn set_rollback_only(&self) -> Result<()>;

    /// The status of the thread's transaction, or [`Status::NoTransaction`].
    #[doc(alias = "getStatus")]
    fn status(&self) -> Status;

    /// Sets the timeout of the transactions that this thread begins from now on. Zero restores the
    /// manager's default.
    ///
    /// # Errors
    /// `System` if the manager cannot apply it.
    #[doc(alias = "setTransactionTimeout")]
    fn set_transaction_timeout(&self, timeout: Duration) -> Result<()>;
}

/// What a pool or a framework needs beyond [`UserTransaction`].
///
/// # Implementors must
///
/// - keep a transaction with its thread until that thread ends or suspends it, also after a timeout;
/// - finish, after any crash, every prepared branch of a resource that is registered.
///
/// `jta-tck` has a suite for managers.
pub trait TransactionManager: UserTransaction {
    /// The calling thread's transaction. One that has timed out stays the thread's until the thread
    /// ends it, so that its later work fails instead of running outside any transaction.
    #[doc(alias = "getTransaction")]
    fn transaction(&self) -> Option<Arc<dyn Transaction>>;

    /// Takes the transaction off the calling thread and returns it. Its timeout runs on, and its
    /// resources stay enlisted.
    ///
    /// # Errors
    /// `System` if the manager cannot do it.
    fn suspend(&self) -> Result<Option<Arc<dyn Transaction>>>;

    /// Makes `transaction` the calling thread's. Several threads may have the same one.
    ///
    /// # Errors
    /// `IllegalState` if the thread has another; `InvalidTransaction` if it has been completed, or
    /// belongs to another manager.
    fn resume(&self, transaction: Arc<dyn Transaction>) -> Result<()>;

    /// Registers a data source for recovery, and so allows its connections to be enlisted under
    /// `name`. The log refers to it by that name, so keep the name from one run to the next.
    ///
    /// # Errors
    /// `InvalidArgument` if the name is malformed or taken; `System` if the server is out of reach
    /// or unfit. Nothing is registered then.
    fn register(&self, name: &str, source: Arc<dyn RecoverySource>) -> Result<()>;

    /// The transactions that the caller has set aside, and that cannot go on until its current work
    /// returns. A pool uses this to tell a wait from a deadlock. The default knows of none.
    fn set_aside(&self) -> Vec<TransactionId> {
        Vec::new()
    }

    /// Tells the manager that `transaction` has lost to other work outside any resource, as in a
    /// deadlock over a pool's connections. It may be the caller's own, or one that is set aside.
    ///
    /// This does not mark it for rollback. If it does roll back, and not for a timeout, its error
    /// carries the faults of `error` and [is transient](Error::is_transient), so a scope
    /// that retries runs it again. An unknown id is ignored. The default does nothing.
    fn note_conflict(&self, transaction: &TransactionId, error: &Error) {
        let _ = (transaction, error);
    }

    /// Tells the manager that the caller's transaction, and those that it has
    /// [set aside](Self::set_aside), cannot end before `borrower` goes on. That holds for as long as
    /// `borrower` lives. `pool` is the name of its resource. The default does nothing.
    fn note_borrower(&self, pool: &str, borrower: Weak<dyn Borrower>) {
        let _ = (pool, borrower);
    }
}

/// The async twin of [`TransactionManager`]. Here a transaction belongs to a future, and follows it
/// across threads and await points.
///
/// # Implementors must
///
/// - while they poll a future [`within`](Self::within) a transaction, show that transaction through
///   the blocking traits too, so that a registry or a library over those serves async code as it
///   is;
/// - never block the thread that polls them.
pub trait AsyncTransactionManager: TransactionManager {
    /// Begins a transaction that belongs to nobody yet, with the given timeout or, for zero, the
    /// default. If nobody ends it, it times out.
    ///
    /// # Errors
    /// `System` if the manager takes no more.
    fn begin_detached(&self, timeout: Duration) -> Result<Arc<dyn AsyncTransaction>>;

    /// Like [`begin_detached`](Self::begin_detached), with the `characteristics` that
    /// [`begin_with`](UserTransaction::begin_with) describes.
    ///
    /// # Errors
    /// `NotSupported` if the manager has no such transactions; `System` if it takes no more.
    fn begin_detached_with(
        &self,
        timeout: Duration,
        characteristics: Characteristics,
    ) -> Result<Arc<dyn AsyncTransaction>> {
        check_default(characteristics)?;
        self.begin_detached(timeout)
    }

    /// The transaction of the future that is being polled. A spawned task has none unless it is
    /// handed one, and the polling thread's own never counts.
    fn async_transaction(&self) -> Option<Arc<dyn AsyncTransaction>>;

    /// Runs `work` with `transaction` as its own, or with none. Cancelling drops `work`, and leaves
    /// the transaction to whoever began it.
    ///
    /// Fails with `InvalidTransaction`, and does not run `work`, if the transaction belongs to
    /// another manager.
    fn within<'a>(
        &'a self,
        transaction: Option<Arc<dyn AsyncTransaction>>,
        work: BoxFuture<'a, ()>,
    ) -> BoxFuture<'a, Result<()>>;

    /// See [`TransactionManager::register`]. If cancelled, nothing is registered.
    fn register_async<'a>(
        &'a self,
        name: &'a str,
        source: Arc<dyn AsyncRecoverySource>,
    ) -> BoxFuture<'a, Result<()>>;
}

fn check_default(characteristics: Characteristics) -> Result<()> {
    if characteristics.is_default() {
        return Ok(());
    }
    let message = format!("this manager cannot begin a transaction as {characteristics}");
    Err(Error::new(ErrorKind::NotSupported, message))
}

impl<M: UserTransaction + ?Sized> UserTransaction for Arc<M> {
    fn begin(&self) -> Result<()> {
        (**self).begin()
    }

    fn begin_with(&self, characteristics: Characteristics) -> Result<()> {
        (**self).begin_with(characteristics)
    }

    fn is_read_only(&self) -> bool {
        (**self).is_read_only()
    }

    fn commit(&self) -> Result<Receipt> {
        (**self).commit()
    }

    fn rollback(&self) -> Result<()> {
        (**self).rollback()
    }

    fn set_rollback_only(&self) -> Result<()> {
        (**self).set_rollback_only()
    }

    fn status(&self) -> Status {
        (**self).status()
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> Result<()> {
        (**self).set_transaction_timeout(timeout)
    }
}

impl<M: TransactionManager + ?Sized> TransactionManager for Arc<M> {
    fn transaction(&self) -> Option<Arc<dyn Transaction>> {
        (**self).transaction()
    }

    fn suspend(&self) -> Result<Option<Arc<dyn Transaction>>> {
        (**self).suspend()
    }

    fn resume(&self, transaction: Arc<dyn Transaction>) -> Result<()> {
        (**self).resume(transaction)
    }

    fn register(&self, name: &str, source: Arc<dyn RecoverySource>) -> Result<()> {
        (**self).register(name, source)
    }

    fn set_aside(&self) -> Vec<TransactionId> {
        (**self).set_aside()
    }

    fn note_conflict(&self, transaction: &TransactionId, error: &Error) {
        (**self).note_conflict(transaction, error);
    }

    fn note_borrower(&self, pool: &str, borrower: Weak<dyn Borrower>) {
        (**self).note_borrower(pool, borrower);
    }
}

impl<M: AsyncTransactionManager + ?Sized> AsyncTransactionManager for Arc<M> {
    fn begin_detached(&self, timeout: Duration) -> Result<Arc<dyn AsyncTransaction>> {
        (**self).begin_detached(timeout)
    }

    fn begin_detached_with(
        &self,
        timeout: Duration,
        characteristics: Characteristics,
    ) -> Result<Arc<dyn AsyncTransaction>> {
        (**self).begin_detached_with(timeout, characteristics)
    }

    fn async_transaction(&self) -> Option<Arc<dyn AsyncTransaction>> {
        (**self).async_transaction()
    }

    fn within<'a>(
        &'a self,
        transaction: Option<Arc<dyn AsyncTransaction>>,
        work: BoxFuture<'a, ()>,
    ) -> BoxFuture<'a, Result<()>> {
        (**self).within(transaction, work)
    }

    fn register_async<'a>(
        &'a self,
        name: &'a str,
        source: Arc<dyn AsyncRecoverySource>,
    ) -> BoxFuture<'a, Result<()>> {
        (**self).register_async(name, source)
    }
}
