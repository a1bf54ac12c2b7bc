use std::any::{Any, TypeId};
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use jta_xa::TransactionId;

use crate::{Result, Status, Synchronization};

/// A value in a [`TransactionSynchronizationRegistry`].
pub type RegistryValue = Arc<dyn Any + Send + Sync>;

/// A key in a [`TransactionSynchronizationRegistry`]: any hashable value. Keys of different types
/// never collide, so a library keeps its entries to itself by using a private type.
#[derive(Clone)]
pub struct RegistryKey(Arc<dyn Key>);

trait Key: Any + Send + Sync {
    fn equals(&self, other: &dyn Any) -> bool;
    fn hash_into(&self, state: &mut dyn Hasher);
}

impl<K: Any + Eq + Hash + Send + Sync> Key for K {
    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }

    fn hash_into(&self, mut state: &mut dyn Hasher) {
        (TypeId::of::<K>(), self).hash(&mut state);
    }
}

impl RegistryKey {
    /// Wraps a value of any type.
    pub fn new(key: impl Any + Eq + Hash + Send + Sync) -> Self {
        Self(Arc::new(key))
    }
}

impl PartialEq for RegistryKey {
    fn eq(&self, other: &Self) -> bool {
        (*self.0).equals(&*other.0)
    }
}

impl Eq for RegistryKey {}

impl Hash for RegistryKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (*self.0).hash_into(state);
    }
}

impl fmt::Debug for RegistryKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RegistryKey").finish_non_exhaustive()
    }
}

/// What a library needs of the caller's transaction, without the power to end it. `jta-registry`
/// implements it over any manager, and adds typed keys.
///
/// # Implementors must
///
/// Keep each transaction's values apart, and drop them when it completes.
pub trait TransactionSynchronizationRegistry: Send + Sync {
    /// Identifies the caller's transaction, if it has one.
    #[doc(alias = "getTransactionKey")]
    fn transaction_key(&self) -> Option<TransactionId>;

    /// Keeps `value` with the caller's transaction, in place of any other under this key.
    ///
    /// # Errors
    /// `IllegalState` if the caller has no transaction, or it is over.
    #[doc(alias = "putResource")]
    fn put_resource(&self, key: RegistryKey, value: RegistryValue) -> Result<()>;

    /// The value that the caller's transaction keeps under this key.
    ///
    /// # Errors
    /// `IllegalState` if the caller has no transaction.
    #[doc(alias = "getResource")]
    fn get_resource(&self, key: &RegistryKey) -> Result<Option<RegistryValue>>;

    /// Adds [interposed](crate::Transaction::register_interposed_synchronization) callbacks to the
    /// caller's transaction.
    ///
    /// # Errors
    /// `IllegalState` if the caller has no transaction, or its vote or rollback has begun.
    #[doc(alias = "registerInterposedSynchronization")]
    fn register_interposed_synchronization(
        &self,
        synchronization: Arc<dyn Synchronization>,
    ) -> Result<()>;

    /// The status of the caller's transaction, or [`Status::NoTransaction`].
    #[doc(alias = "getTransactionStatus")]
    fn transaction_status(&self) -> Status;

    /// Makes rollback the only possible outcome of the caller's transaction.
    ///
    /// # Errors
    /// `IllegalState` if the caller has no transaction, or it is too late.
    #[doc(alias = "setRollbackOnly")]
    fn set_rollback_only(&self) -> Result<()>;

    /// Whether the caller's transaction can only roll back, or has.
    ///
    /// # Errors
    /// `IllegalState` if the caller has no transaction.
    #[doc(alias = "getRollbackOnly")]
    fn is_rollback_only(&self) -> Result<bool>;

    /// Whether the caller has a transaction that was begun as read-only.
    #[doc(alias = "isReadOnly")]
    fn is_read_only(&self) -> bool {
        false
    }
}
