//! Keeps the values of each transaction, and drops them when it completes.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use jta_api::{
    Error, ErrorKind, RegistryKey, RegistryValue, Result, Status, Synchronization, Transaction,
    TransactionId,
};
use rustc_hash::FxHashMap;

/// One transaction's values. They have a lock of their own, because hashing a key runs the
/// application's code, which must not hold up other transactions.
pub(crate) type Values = Mutex<HashMap<RegistryKey, RegistryValue>>;

/// A key that panics when hashed leaves its map sound, so poison means nothing.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
pub(crate) struct Table(Mutex<FxHashMap<TransactionId, Arc<Values>>>);

/// Drops a transaction's values when it completes.
struct Cleanup {
    table: Arc<Table>,
    transaction: TransactionId,
    /// Read and written under the table's lock.
    done: AtomicBool,
}

impl Table {
    pub(crate) fn find(&self, transaction: &TransactionId) -> Option<Arc<Values>> {
        lock(&self.0).get(transaction).cloned()
    }

    /// Finds or makes the values of a transaction. Fails once it is too late to add any.
    pub(crate) fn open(self: &Arc<Self>, transaction: &dyn Transaction) -> Result<Arc<Values>> {
        let id = transaction.id();
        let too_late = || {
            let message =
                format!("cannot keep a value: the transaction is {}", transaction.status());
            Error::new(ErrorKind::IllegalState, message).with_transaction(id)
        };
        if !transaction.status().is_open() {
            return Err(too_late());
        }
        if let Some(values) = self.find(&id) {
            return Ok(values);
        }
        let cleanup =
            Arc::new(Cleanup { table: Arc::clone(self), transaction: id, done: false.into() });
        // The interposed kind is accepted from other callbacks, and when marked for rollback.
        transaction.register_interposed_synchronization(cleanup.clone())?;
        let mut table = lock(&self.0);
        let values =
            (!cleanup.done.load(Relaxed)).then(|| Arc::clone(table.entry(id).or_default()));
        drop(table);
        values.ok_or_else(too_late)
    }
}

impl Synchronization for Cleanup {
    fn after_completion(&self, _: Status) {
        let mut table = lock(&self.table.0);
        self.done.store(true, Relaxed);
        // Dropped after the lock: a value's destructor may use the registry.
        let _values = table.remove(&self.transaction);
        drop(table);
    }
}
