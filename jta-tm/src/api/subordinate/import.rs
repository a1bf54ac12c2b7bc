//! Importing a transaction from a superior.

use std::sync::Arc;
use std::time::Duration;

use jta_api::{Error, ErrorKind, Result, Transaction};
use jta_xa::Xid;

use super::connection::SubordinateSource;
use super::terminator::Terminator;
use crate::api::manager::Manager;
use crate::transaction::Tx;

/// Working under another coordinator.
impl Manager {
    /// Begins a transaction under a superior's XID, with the given timeout or, for zero, the
    /// default. [Resume](crate::TransactionManager::resume) it to work in it. Only the
    /// [terminator](Self::terminator) can end it, and no timeout applies once it has voted.
    ///
    /// To go on with one that was imported before, use [`imported`](Self::imported): importing its
    /// XID again after a timeout or a crash would let the later work commit without the earlier.
    ///
    /// # Errors
    /// `InvalidArgument` for the null XID; `IllegalState` if the XID is imported already;
    /// `NotSupported` on a shared log, where the superior could not tell which instance to ask;
    /// otherwise as for [`begin`](crate::UserTransaction::begin).
    pub fn import(&self, xid: &Xid, timeout: Duration) -> Result<Arc<dyn Transaction>> {
        Ok(self.import_own(xid, timeout)?)
    }

    /// The transaction in flight that was imported under `xid`.
    pub fn imported(&self, xid: &Xid) -> Option<Arc<dyn Transaction>> {
        Some(self.coordinator().imports.get(xid)?.0)
    }

    /// The calls with which a superior ends imported transactions.
    pub fn terminator(&self) -> Terminator {
        Terminator::new(self.clone())
    }

    /// This manager as a data source, to register and enlist in another manager.
    pub fn subordinate(&self) -> SubordinateSource {
        SubordinateSource::new(self.clone())
    }

    pub(super) fn import_own(&self, xid: &Xid, timeout: Duration) -> Result<Arc<Tx>> {
        let coordinator = self.coordinator();
        if xid.is_null() {
            return Err(Error::new(ErrorKind::InvalidArgument, "cannot import the null XID"));
        }
        self.check_own_log()?;
        coordinator.imports.insert(
            xid,
            || coordinator.recovery.imported_as(xid).is_some(),
            || self.shards().begin(timeout, Some(Box::new(xid.clone()))),
        )
    }

    pub(super) fn check_own_log(&self) -> Result<()> {
        if self.coordinator().io.lease.is_some() {
            let message = "a manager on a shared log cannot be a subordinate: give it a file log";
            return Err(Error::new(ErrorKind::NotSupported, message));
        }
        Ok(())
    }
}
