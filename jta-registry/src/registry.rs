use std::any::Any;
use std::fmt;
use std::sync::Arc;

use jta_api::{
    Error, RegistryKey, RegistryValue, Result, Status, Synchronization, Transaction, TransactionId,
    TransactionManager, TransactionSynchronizationRegistry,
};

use crate::Key;
use crate::values::{Table, lock};

/// Keeps values with the caller's transaction, under [typed keys](Key) or through the
/// operations of [`TransactionSynchronizationRegistry`].
///
/// Before-completion callbacks see the values. They are dropped when the transaction completes,
/// however it does, so an after-completion callback should own an `Arc` of what it needs.
///
/// Clones share their values; two registries that were made apart do not.
#[derive(Clone)]
pub struct Registry {
    manager: Arc<dyn TransactionManager>,
    table: Arc<Table>,
}

impl Registry {
    /// An empty registry for the transactions of `manager`.
    pub fn new<M: TransactionManager + Clone + 'static>(manager: &M) -> Self {
        Self { manager: Arc::new(manager.clone()), table: Arc::default() }
    }

    /// Keeps `value` with the caller's transaction, in place of any other under this key.
    ///
    /// # Errors
    /// `IllegalState` if the caller has no transaction, or its vote or rollback has begun.
    pub fn put<T: Any + Send + Sync>(&self, key: &Key<T>, value: T) -> Result<()> {
        self.put_resource(key.untyped().clone(), Arc::new(value))
    }

    /// The value that the caller's transaction keeps under this key.
    ///
    /// # Errors
    /// `IllegalState` if the caller has no transaction.
    pub fn get<T: Any + Send + Sync>(&self, key: &Key<T>) -> Result<Option<Arc<T>>> {
        Ok(self.get_resource(key.untyped())?.and_then(|value| value.downcast().ok()))
    }

    /// The value under this key, which `make` supplies if there is none. `make` may use the
    /// registry. If threads of one transaction race, each may run it, and all get the same value.
    ///
    /// # Errors
    /// As for [`put`](Self::put).
    pub fn get_or_put_with<T: Any + Send + Sync>(
        &self,
        key: &Key<T>,
        make: impl FnOnce() -> T,
    ) -> Result<Arc<T>> {
        if let Some(value) = self.get(key)? {
            return Ok(value);
        }
        let values = self.table.open(&*self.transaction()?)?;
        let made = Arc::new(make());
        let kept = lock(&values).entry(key.untyped().clone()).or_insert(made.clone()).clone();
        Ok(kept.downcast().unwrap_or(made))
    }

    fn transaction(&self) -> Result<Arc<dyn Transaction>> {
        self.manager.transaction().ok_or_else(Error::no_transaction)
    }
}

impl TransactionSynchronizationRegistry for Registry {
    fn transaction_key(&self) -> Option<TransactionId> {
        self.manager.transaction().map(|transaction| transaction.id())
    }

    fn put_resource(&self, key: RegistryKey, value: RegistryValue) -> Result<()> {
        let values = self.table.open(&*self.transaction()?)?;
        // Dropped after the lock: a destructor may use the registry.
        let _replaced = lock(&values).insert(key.clone(), value);
        Ok(())
    }

    fn get_resource(&self, key: &RegistryKey) -> Result<Option<RegistryValue>> {
        let values = self.table.find(&self.transaction()?.id());
        Ok(values.and_then(|values| lock(&values).get(key).cloned()))
    }

    fn register_interposed_synchronization(
        &self,
        synchronization: Arc<dyn Synchronization>,
    ) -> Result<()> {
        self.transaction()?.register_interposed_synchronization(synchronization)
    }

    fn transaction_status(&self) -> Status {
        self.manager.status()
    }

    fn set_rollback_only(&self) -> Result<()> {
        self.manager.set_rollback_only()
    }

    fn is_read_only(&self) -> bool {
        self.manager.transaction().is_some_and(|transaction| transaction.is_read_only())
    }

    fn is_rollback_only(&self) -> Result<bool> {
        use Status::{MarkedRollback, RolledBack, RollingBack};
        Ok(matches!(self.transaction()?.status(), MarkedRollback | RollingBack | RolledBack))
    }
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Registry").finish_non_exhaustive()
    }
}
