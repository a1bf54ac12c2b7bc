//! Importing a transaction from a superior.

use std::sync::Arc;
use std::time::Duration;

use jta_api::{Error, ErrorKind, Result, Transaction};
use jta_xa::{Characteristics, Xid};

use super::connection::SubordinateSource;
use super::terminator::Terminator;
use crate::api::manager::Manager;
use crate::io::check_name;
use crate::protocol::Superior;
use crate::transaction::Tx;

/// Working under another coordinator.
impl Manager {
    /// Begins a transaction under a superior's XID, with the given timeout or, for zero, the
    /// default. [Resume](crate::TransactionManager::resume) it to work in it. Only the
    /// [terminator](Self::terminator) can end it, and no timeout applies once it has voted.
    ///
    /// To go on with one that was imported before, use [`imported`](Self::imported): importing its
    /// XID again after a timeout or a crash would let the later work commit without the earlier.
    /// So would importing it on a second instance of a shared log. The log takes only one vote for
    /// an XID, but the superior must make sure that the import which votes has done all the work.
    ///
    /// # Errors
    /// `InvalidArgument` for the null XID; `IllegalState` if the XID is imported already;
    /// `NotSupported` on a shared log that lacks [`Log::subordinates`](jta_log::Log::subordinates);
    /// otherwise as for [`begin`](crate::UserTransaction::begin).
    pub fn import(&self, xid: &Xid, timeout: Duration) -> Result<Arc<dyn Transaction>> {
        self.import_with(xid, timeout, Characteristics::default())
    }

    /// Like [`import`](Self::import), for a superior's transaction that is read-only or has an
    /// isolation level.
    ///
    /// # Errors
    /// As for [`import`](Self::import).
    pub fn import_with(
        &self,
        xid: &Xid,
        timeout: Duration,
        characteristics: Characteristics,
    ) -> Result<Arc<dyn Transaction>> {
        Ok(self.import_own(&Superior { name: None, xid: xid.clone() }, timeout, characteristics)?)
    }

    /// The transaction in flight that was imported under `xid`.
    pub fn imported(&self, xid: &Xid) -> Option<Arc<dyn Transaction>> {
        Some(self.coordinator().imports.get(&Superior { name: None, xid: xid.clone() })?)
    }

    /// The calls with which a superior ends imported transactions.
    pub fn terminator(&self) -> Terminator {
        Terminator::new(self.clone(), None)
    }

    /// This manager as a data source, to register and enlist in another manager.
    pub fn subordinate(&self) -> SubordinateSource {
        SubordinateSource::new(self.clone(), None)
    }

    /// Like [`subordinate`](Self::subordinate), for one of several superiors. Its connections start,
    /// list and end only that superior's branches, which no other source or terminator sees. The
    /// name is stored with each vote, so an operator can tell whom a transaction is waiting for.
    ///
    /// # Errors
    /// `InvalidArgument` unless the name has 1 to 255 bytes and no control character.
    pub fn subordinate_for(&self, superior: &str) -> Result<SubordinateSource> {
        check_name("superior", superior)?;
        Ok(SubordinateSource::new(self.clone(), Some(superior.into())))
    }

    pub(super) fn import_own(
        &self,
        superior: &Superior,
        timeout: Duration,
        declared: Characteristics,
    ) -> Result<Arc<Tx>> {
        let coordinator = self.coordinator();
        if superior.xid.is_null() {
            return Err(Error::new(ErrorKind::InvalidArgument, "cannot import the null XID"));
        }
        self.check_log()?;
        coordinator.imports.insert(
            superior,
            || coordinator.recovery.imported_as(superior).is_some(),
            || self.shards().begin(timeout, Some(Box::new(superior.clone())), declared),
        )
    }

    pub(super) fn check_log(&self) -> Result<()> {
        let io = &self.coordinator().io;
        if io.lease.is_some() && !io.shares_subordinates {
            let message = "a manager on this shared log cannot be a subordinate, because the log does \
                           not implement `Log::subordinates`: use a file log, or jta-log-postgres";
            return Err(Error::new(ErrorKind::NotSupported, message));
        }
        Ok(())
    }
}
