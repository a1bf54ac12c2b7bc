//! The imported transactions that are in flight, by their superior's XID. Afterwards, the recovery
//! table has those that are unfinished.

use std::collections::BTreeMap;
use std::sync::Arc;

use jta_api::{Error, ErrorKind, Result};
use jta_xa::Xid;

use crate::platform::Mutex;

pub(crate) struct Import<T> {
    transaction: Arc<T>,
    /// Connections that have started the branch and not ended it.
    pub(crate) associations: usize,
    /// Connections that have worked in the branch and are still open.
    pub(crate) connections: usize,
}

pub(crate) struct Imports<T>(Mutex<BTreeMap<Xid, Import<T>>>);

impl<T> Imports<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    /// Adds the transaction that `begin` makes, unless `xid` is in flight or `is_recorded`.
    pub(crate) fn insert(
        &self,
        xid: &Xid,
        is_recorded: impl FnOnce() -> bool,
        begin: impl FnOnce() -> Result<Arc<T>>,
    ) -> Result<Arc<T>> {
        // The lock is held to the end, so that a timeout cannot remove the import before it is added.
        let mut imports = self.0.lock();
        if imports.contains_key(xid) || is_recorded() {
            return Err(Error::new(ErrorKind::IllegalState, format!("{xid} is imported already")));
        }
        let transaction = begin()?;
        let import = Import { transaction: transaction.clone(), associations: 0, connections: 0 };
        imports.insert(xid.clone(), import);
        Ok(transaction)
    }

    pub(crate) fn remove(&self, xid: &Xid) {
        let _import = self.0.lock().remove(xid);
    }

    /// The transaction, and whether a connection is still associated with it.
    pub(crate) fn get(&self, xid: &Xid) -> Option<(Arc<T>, bool)> {
        self.0.lock().get(xid).map(|import| (import.transaction.clone(), import.associations > 0))
    }

    /// Visits the import of `xid`, if that is still `transaction`.
    pub(crate) fn with<R>(
        &self,
        xid: &Xid,
        transaction: &Arc<T>,
        visit: impl FnOnce(&mut Import<T>) -> R,
    ) -> Option<R> {
        let mut imports = self.0.lock();
        let import = imports.get_mut(xid)?;
        Arc::ptr_eq(&import.transaction, transaction).then(|| visit(import))
    }
}
