//! Deciding a transaction that the log has no record of: it rolls back, unless a last resource
//! holds its marker.

use std::collections::BTreeMap;

use jta_log::{Decision, MarkerSite, Record, Serial};
use jta_xa::{Marker, XaCode, XaError, XaResult};

use super::Entry;
use super::ledger::Standing;
use super::pass::mismatch;
use crate::coordinator::Coordinator;
use crate::directory::Connection;
use crate::platform::wall_clock;

/// The connections to last resources that a pass has opened, or failed to.
pub(super) type Sites<'a> = BTreeMap<u32, XaResult<Connection<'a>>>;

impl Coordinator {
    /// Settles a transaction that the log has no decision for, and gives it an entry. Returns
    /// whether it has one now.
    pub(super) async fn enter_undecided<'a>(
        &'a self,
        serial: Serial,
        connections: &mut Sites<'a>,
    ) -> XaResult<bool> {
        if let Some(entered) = self.enter_marked(serial, connections).await? {
            return Ok(entered);
        }
        let record = Record::new(serial, Decision::Rollback, wall_clock(), Vec::new());
        Ok(self.enter(Entry::new(record, Vec::new())))
    }

    /// Asks the last resources for a transaction's marker. If one has it, returns whether the
    /// transaction has an entry now.
    pub(super) async fn enter_marked<'a>(
        &'a self,
        serial: Serial,
        connections: &mut Sites<'a>,
    ) -> XaResult<Option<bool>> {
        let sites = self.ledger.lock().sites_of(serial.incarnation).to_vec();
        for site in sites {
            let marker = self.ask(&site, serial, connections).await.map_err(|error| {
                let message = format!(
                    "the last resource {:?} may hold the decision for {serial}, but: {error}",
                    site.resource
                );
                XaError::new(error.code(), message)
            });
            if let Some(entry) = marker? {
                let entered = self.enter(entry);
                self.nudge_all();
                return Ok(Some(entered));
            }
        }
        Ok(None)
    }

    async fn ask<'a>(
        &'a self,
        site: &MarkerSite,
        serial: Serial,
        connections: &mut Sites<'a>,
    ) -> XaResult<Option<Entry>> {
        let via = self.background();
        let unregistered = || XaError::new(XaCode::RM_FAIL, "it is not registered");
        let (index, registered) = self.directory.find(&site.resource).ok_or_else(unregistered)?;
        let connection = match connections.remove(&index) {
            Some(connection) => connection,
            None => registered.connect(via).await,
        };
        let answer = match &connection {
            Ok(open) if !open.speaks_for(&site.identity) => Err(mismatch(open, &site.identity)),
            Ok(open) => open.settle(via, serial.transaction_id()).await,
            Err(error) => Err(error.clone()),
        };
        // One that has failed is not asked again in this pass, where each try could cost a deadline.
        connections.insert(index, answer.clone().and(connection));
        answer?.map(|marker| from_marker(&marker, index)).transpose()
    }

    /// Adds an entry for a transaction that is still undecided. Returns whether it has one now.
    pub(super) fn enter(&self, entry: Entry) -> bool {
        let mut ledger = self.ledger.lock();
        let standing = ledger.standing(&entry.record.serial);
        if standing == Standing::Undecided {
            ledger.insert(entry);
        }
        matches!(standing, Standing::Undecided | Standing::Entered)
    }
}

pub(super) fn from_marker(marker: &Marker, site: u32) -> XaResult<Entry> {
    let damaged = |why: &dyn std::fmt::Display| {
        let message = format!("the marker of {} is damaged: {why}", marker.transaction());
        XaError::new(XaCode::RM_ERR, message)
    };
    let record = Record::decode(marker.payload()).map_err(|error| damaged(&error))?;
    if record.serial.transaction_id() != *marker.transaction() {
        return Err(damaged(&"it names another transaction"));
    }
    let mut entry = Entry::adopted(record);
    (entry.logged, entry.marker) = (false, Some(site));
    Ok(entry)
}
