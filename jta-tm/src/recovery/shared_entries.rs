//! The owner's part in a subordinate on a shared log. Its entry in the recovery table is a copy of
//! a record that any instance may change. Passes work on the entry as on any other, and this file
//! keeps the two in step.

use jta_api::Result;
use jta_log::{Record, Serial};

use super::service::RecoveryService;
use super::table::Entry;
use crate::io::{Caller, log_failure};
use crate::protocol::Unfinished;

impl RecoveryService {
    /// Brings the entry up to date, if this instance has one, after it has changed the record.
    pub(crate) async fn refresh(&self, changed: &Record, caller: Caller) {
        if self.table.lock().get(&changed.serial).is_none() {
            return;
        }
        if Unfinished::is_finished_in(changed) {
            return self.take_in(changed.clone());
        }
        // `changed` may be older than what a reading has put into the table since.
        let _rewrite_lock = self.rewrite_lock.lock().await;
        if let Ok(Some(stored)) = self.read_again(changed, caller).await {
            self.take_in(stored);
        }
    }

    /// Retires the record if it is finished, and otherwise has the passes go on with it.
    pub(crate) fn follow_up(&self, serial: &Serial) {
        self.retire_if_finished(serial);
        if self.look(serial, Unfinished::is_pending) == Some(true) {
            self.wake_all();
        }
    }

    /// Stores what the passes have done. Returns whether the log has all of it.
    pub(super) async fn save_shared_entries(&self) -> bool {
        let unsaved = self.table.lock().find(Entry::is_ahead_of_shared_record);
        let mut all = true;
        for serial in unsaved {
            all &= self.save_shared_entry(serial).await.is_ok();
            self.retire_if_finished(&serial);
        }
        all
    }

    async fn save_shared_entry(&self, serial: Serial) -> Result<()> {
        let _rewrite_lock = self.rewrite_lock.lock().await;
        let entry = self.table.lock().get(&serial).cloned();
        let Some(entry) = entry.filter(Entry::is_ahead_of_shared_record) else { return Ok(()) };
        let (progress, caller) = (&entry.transaction, Caller::Recovery);
        let saved = match self.read_again(progress.header(), caller).await? {
            Some(stored) => self.save_progress(stored, progress, caller).await?,
            // A heuristic outcome that came before any vote may never have reached the log.
            None if entry.unrecorded => {
                let written = self.io.log.amend(self.dispatcher(), progress.to_record()).await;
                written.map_err(|failure| {
                    log_failure("the log did not take the change", failure.error().clone())
                })?;
                Some(progress.to_record())
            }
            None => None,
        };
        match saved {
            Some(stored) => self.take_in(stored),
            None => self.table.lock().remove(&serial),
        }
        Ok(())
    }

    fn take_in(&self, stored: Record) {
        if let Some(entry) = self.table.lock().get_mut(&stored.serial) {
            entry.take_in(stored);
        }
    }
}
