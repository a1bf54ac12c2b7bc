//! A transaction as the application sees it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use jta_api::{Cause, Receipt, Result, Status, Synchronization, Transaction};
use jta_xa::{Characteristics, Flags, TransactionId, XaResource};

use super::synchronizations::{Callback, Kind};
use super::tx::Tx;
use crate::io::{Caller, Resource};
use crate::platform::block_on;
use crate::protocol::Intent;

impl Transaction for Tx {
    fn id(&self) -> TransactionId {
        self.serial.transaction_id()
    }

    #[inline]
    fn status(&self) -> Status {
        Status::from_number(self.status.load(Ordering::Acquire)).unwrap_or(Status::Unknown)
    }

    fn characteristics(&self) -> Characteristics {
        self.characteristics
    }

    fn commit(&self) -> Result<Receipt> {
        self.check_caller_may_end(Intent::Commit)?;
        self.end_released(Intent::Commit)?.into_commit()
    }

    fn rollback(&self) -> Result<()> {
        self.check_caller_may_end(Intent::Rollback)?;
        self.end_released(Intent::Rollback)?.into_rollback()
    }

    fn set_rollback_only(&self) -> Result<()> {
        let level = self.caller_level();
        let mut inner = self.inner.lock();
        if inner.state.can_be_marked() {
            let reason = self.reason(Cause::Application, "it was marked for rollback");
            self.mark_from_locked(&mut inner, level, reason);
        } else if !inner.is_aborted() {
            return Err(self.too_late(&inner, "mark it for rollback"));
        }
        Ok(())
    }

    fn enlist_resource(&self, name: &str, resource: Arc<dyn XaResource>) -> Result<()> {
        self.enlist_blocking(name, Resource::blocking(resource))
    }

    fn delist_resource(&self, resource: &dyn XaResource, flags: Flags) -> Result<()> {
        block_on(self.delist(std::ptr::from_ref(resource).addr(), flags, Caller::Thread))
    }

    fn register_synchronization(&self, synchronization: Arc<dyn Synchronization>) -> Result<()> {
        self.register(Kind::Ordinary, Callback::Blocking(synchronization))
    }

    fn register_interposed_synchronization(
        &self,
        synchronization: Arc<dyn Synchronization>,
    ) -> Result<()> {
        self.register(Kind::Interposed, Callback::Blocking(synchronization))
    }
}
