//! The imported transactions that are in flight, by their superior's XID. Afterwards, the recovery
//! table has those that are unfinished.

use std::collections::BTreeMap;
use std::sync::Arc;

use jta_api::{Error, ErrorKind, Result};

use crate::platform::Mutex;
use crate::protocol::Superior;

pub(crate) struct Import<T> {
    transaction: Arc<T>,
    /// Connections that have started the branch and not ended it.
    pub(crate) associations: usize,
    /// Connections that have worked in the branch and are still open.
    pub(crate) connections: usize,
    /// Its superior has begun to complete it.
    pub(crate) closed: bool,
}

pub(crate) struct Imports<T>(Mutex<BTreeMap<Superior, Import<T>>>);

impl<T> Imports<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    /// Adds the transaction that `begin` makes, unless `superior` is in flight or `is_recorded`.
    pub(crate) fn insert(
        &self,
        superior: &Superior,
        is_recorded: impl FnOnce() -> bool,
        begin: impl FnOnce() -> Result<Arc<T>>,
    ) -> Result<Arc<T>> {
        // The lock is held to the end, so that a timeout cannot remove the import before it is added.
        let mut imports = self.0.lock();
        if imports.contains_key(superior) || is_recorded() {
            return Err(Error::new(
                ErrorKind::IllegalState,
                format!("{superior} is imported already"),
            ));
        }
        let transaction = begin()?;
        let import = Import {
            transaction: transaction.clone(),
            associations: 0,
            connections: 0,
            closed: false,
        };
        imports.insert(superior.clone(), import);
        Ok(transaction)
    }

    pub(crate) fn remove(&self, superior: &Superior) {
        let _import = self.0.lock().remove(superior);
    }

    pub(crate) fn get(&self, superior: &Superior) -> Option<Arc<T>> {
        self.0.lock().get(superior).map(|import| import.transaction.clone())
    }

    /// Lets no further connection start the branch, so that it can be completed. Returns `false`,
    /// and does nothing, while one is associated with it.
    pub(crate) fn close(&self, superior: &Superior, transaction: &T) -> bool {
        let close = |import: &mut Import<T>| {
            import.closed |= import.associations == 0;
            import.closed
        };
        self.with(superior, transaction, close).unwrap_or(true)
    }

    pub(super) fn all(&self) -> Vec<Arc<T>> {
        self.0.lock().values().map(|import| import.transaction.clone()).collect()
    }

    /// Visits the import of `superior`, if that is still `transaction`.
    pub(crate) fn with<R>(
        &self,
        superior: &Superior,
        transaction: &T,
        visit: impl FnOnce(&mut Import<T>) -> R,
    ) -> Option<R> {
        let mut imports = self.0.lock();
        let import = imports.get_mut(superior)?;
        std::ptr::eq(&*import.transaction, transaction).then(|| visit(import))
    }
}
