use std::any::Any;
use std::fmt::Debug;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use jta_xa::{AsyncXaResource, BoxFuture, Characteristics, Flags, TransactionId, XaResource};

use crate::{AsyncSynchronization, Receipt, Result, Status, Synchronization};

/// One global transaction. Any thread may use it, whether or not it is that thread's own.
///
/// Two `dyn Transaction` are equal, and hash alike, when they have the same [`id`](Self::id).
///
/// # Implementors must
///
/// - report only what is true: an outcome that is not known is never reported as a commit or a
///   rollback;
/// - leave the [open](Status::is_open) statuses before they end any association;
/// - hold no lock while they call a resource or a callback.
pub trait Transaction: Any + Debug + Send + Sync {
    /// The id, which no other transaction has or will have.
    fn id(&self) -> TransactionId;

    /// Where it stands. Does no I/O, and never waits for any.
    #[doc(alias = "getStatus")]
    fn status(&self) -> Status;

    /// What it was [begun with](crate::UserTransaction::begin_with).
    fn characteristics(&self) -> Characteristics {
        Characteristics::default()
    }

    /// Whether it was begun as read-only.
    #[doc(alias = "isReadOnly")]
    fn is_read_only(&self) -> bool {
        self.characteristics().is_read_only()
    }

    /// Commits all of the work or none. It ends every association that is still open or suspended.
    /// If this is the caller's own transaction, the caller has none afterwards.
    ///
    /// # Errors
    /// `Rollback` if it rolled back instead; `HeuristicMixed`, `HeuristicRollback`,
    /// `HeuristicCommit` or `OutcomeUnknown`; `IllegalState` if it is already completing or
    /// complete; `Security` if only its superior may end it.
    fn commit(&self) -> Result<Receipt>;

    /// Undoes all of the work. If this is the caller's own transaction, the caller has none
    /// afterwards.
    ///
    /// # Errors
    /// `IllegalState` if a commit has begun; `HeuristicCommit`, `HeuristicMixed` or
    /// `OutcomeUnknown` if a resource went its own way; `Security` if only its superior may end it.
    fn rollback(&self) -> Result<()>;

    /// Makes rollback the only possible outcome.
    ///
    /// # Errors
    /// `IllegalState` if it is too late for that.
    #[doc(alias = "setRollbackOnly")]
    fn set_rollback_only(&self) -> Result<()>;

    /// Makes the work on `resource` part of the transaction: it resumes the resource's suspended
    /// branch, joins a branch of the same resource manager, or starts a new one. If the resource is
    /// associated already, nothing happens. `name` is what its data source is
    /// [registered](crate::TransactionManager::register) under.
    ///
    /// # Errors
    /// `Rollback` if the transaction can only roll back; `IllegalState` if it is completing or
    /// complete, or `name` is not registered; `NotSupported` for a second last resource; `System`
    /// if `start` fails, which marks the transaction for rollback. So does `NotSupported` for a
    /// resource that cannot enforce the [characteristics](Self::characteristics), or that is no
    /// part of the transaction's snapshot.
    #[doc(alias = "enlistResource")]
    fn enlist_resource(&self, name: &str, resource: Arc<dyn XaResource>) -> Result<()>;

    /// Ends the association of an enlisted resource with [`Flags::SUCCESS`], suspends it with
    /// [`Flags::SUSPEND`], or ends it and marks the transaction for rollback with [`Flags::FAIL`].
    ///
    /// # Errors
    /// `InvalidArgument` for other flags; `IllegalState` if the resource is not associated, or the
    /// transaction is completing or complete; `System` if `end` fails, which marks the transaction
    /// for rollback.
    #[doc(alias = "delistResource")]
    fn delist_resource(&self, resource: &dyn XaResource, flags: Flags) -> Result<()>;

    /// Adds callbacks around completion.
    ///
    /// # Errors
    /// `Rollback` if the transaction can only roll back; `IllegalState` once the interposed
    /// callbacks or the vote have begun.
    #[doc(alias = "registerSynchronization")]
    fn register_synchronization(&self, synchronization: Arc<dyn Synchronization>) -> Result<()>;

    /// Adds callbacks that run nearest to completion: after all ordinary ones before it, and before
    /// them after it. It works on a transaction that is marked for rollback, too.
    ///
    /// # Errors
    /// `IllegalState` once the vote or the rollback has begun.
    fn register_interposed_synchronization(
        &self,
        synchronization: Arc<dyn Synchronization>,
    ) -> Result<()>;
}

/// A [`Transaction`] that async code can use. The blocking trait's methods that make no call to a
/// resource (`id`, `status`, `set_rollback_only` and the registrations) serve async code as they
/// are.
///
/// # Implementors must
///
/// keep the promises of [`Transaction`], never block the thread that polls a future, and do on
/// cancellation what each method says.
pub trait AsyncTransaction: Transaction {
    /// See [`Transaction::commit`]. Dropped before its first poll, the future does nothing. Dropped
    /// later, the manager finishes the commit by itself.
    fn commit_async(&self) -> BoxFuture<'_, Result<Receipt>>;

    /// See [`Transaction::rollback`]. Dropped before its first poll, the future does nothing.
    /// Dropped later, the manager finishes the rollback by itself.
    fn rollback_async(&self) -> BoxFuture<'_, Result<()>>;

    /// See [`Transaction::enlist_resource`]. Cancelling it while the resource is being called marks
    /// the transaction for rollback.
    fn enlist_async_resource<'a>(
        &'a self,
        name: &'a str,
        resource: Arc<dyn AsyncXaResource>,
    ) -> BoxFuture<'a, Result<()>>;

    /// See [`Transaction::delist_resource`]. Cancelling it while the resource is being called marks
    /// the transaction for rollback.
    fn delist_async_resource<'a>(
        &'a self,
        resource: &'a dyn AsyncXaResource,
        flags: Flags,
    ) -> BoxFuture<'a, Result<()>>;

    /// Adds async callbacks, in one order with the blocking ones.
    ///
    /// # Errors
    /// As for [`Transaction::register_synchronization`].
    fn register_async_synchronization(
        &self,
        synchronization: Arc<dyn AsyncSynchronization>,
    ) -> Result<()>;

    /// Adds interposed async callbacks, in one order with the blocking ones.
    ///
    /// # Errors
    /// As for [`Transaction::register_interposed_synchronization`].
    fn register_interposed_async_synchronization(
        &self,
        synchronization: Arc<dyn AsyncSynchronization>,
    ) -> Result<()>;
}

macro_rules! equal_by_id {
    ($($object:ty),*) => {$(
        impl PartialEq for $object {
            fn eq(&self, other: &Self) -> bool {
                self.id() == other.id()
            }
        }

        impl Eq for $object {}

        impl Hash for $object {
            fn hash<H: Hasher>(&self, state: &mut H) {
                self.id().hash(state);
            }
        }
    )*};
}

equal_by_id!(dyn Transaction, dyn AsyncTransaction);
