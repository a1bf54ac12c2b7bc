//! Deciding a transaction that the log has no record of. It rolls back, unless a last resource
//! holds its marker.

use std::collections::BTreeMap;

use jta_log::{Decision, MarkerSite, Record, Serial};
use jta_xa::{Marker, XaCode, XaError, XaResult};

use super::service::RecoveryService;
use super::table::{Entry, RecoveryState};
use crate::io::Connection;
use crate::platform::wall_clock;
use crate::protocol::Unfinished;

/// The connections to last resources that a pass has opened, or failed to open.
pub(super) type SiteConnections<'a> = BTreeMap<u32, XaResult<Connection<'a>>>;

impl RecoveryService {
    /// Decides an unlogged transaction, and gives it an entry. Returns whether it has one now.
    pub(super) async fn decide_unlogged<'a>(
        &'a self,
        serial: Serial,
        connections: &mut SiteConnections<'a>,
    ) -> XaResult<bool> {
        match self.follow_marker(serial, connections).await? {
            Some(listed) => Ok(listed),
            None => Ok(self.insert_if_unlogged(presumed_abort(serial))),
        }
    }

    /// Asks the last resources for a transaction's marker. If one has it, returns whether the
    /// transaction has an entry now.
    pub(super) async fn follow_marker<'a>(
        &'a self,
        serial: Serial,
        connections: &mut SiteConnections<'a>,
    ) -> XaResult<Option<bool>> {
        let sites = self.table.lock().sites_of(serial.incarnation).to_vec();
        for site in sites {
            let marker = self.ask(&site, serial, connections).await.map_err(|error| {
                let message = format!(
                    "the last resource {:?} may hold the decision for {serial}, but: {error}",
                    site.resource
                );
                XaError::new(error.code(), message)
            });
            if let Some(entry) = marker? {
                let listed = self.insert_if_unlogged(entry);
                self.wake_all();
                return Ok(Some(listed));
            }
        }
        Ok(None)
    }

    async fn ask<'a>(
        &'a self,
        site: &MarkerSite,
        serial: Serial,
        connections: &mut SiteConnections<'a>,
    ) -> XaResult<Option<Entry>> {
        let dispatcher = self.dispatcher();
        let unregistered = || XaError::new(XaCode::RM_FAIL, "it is not registered");
        let (index, registered) = self.io.registry.find(&site.resource).ok_or_else(unregistered)?;
        let connection = match connections.remove(&index) {
            Some(connection) => connection,
            None => registered.connect(dispatcher).await,
        };
        let answer = match &connection {
            Ok(open) if !open.speaks_for(&site.identity) => Err(open.mismatch(&site.identity)),
            Ok(open) => open.settle(dispatcher, serial.transaction_id()).await,
            Err(error) => Err(error.clone()),
        };
        // One that has failed is not asked again in this pass, where each try could cost a deadline.
        connections.insert(index, answer.clone().and(connection));
        answer?.map(|marker| from_marker(&marker, index)).transpose()
    }

    /// Adds `entry` if its transaction is still unlogged. Returns whether it has an entry now.
    pub(super) fn insert_if_unlogged(&self, entry: Entry) -> bool {
        let mut table = self.table.lock();
        let state = table.state(&entry.serial());
        if state == RecoveryState::Unlogged {
            table.insert(entry);
        }
        matches!(state, RecoveryState::Unlogged | RecoveryState::Listed)
    }
}

/// The entry of a transaction that rolls back. Scans add its branches.
pub(super) fn presumed_abort(serial: Serial) -> Entry {
    let record = Record::new(serial, Decision::Rollback, wall_clock(), Vec::new());
    Entry::new(Unfinished::from_record(record))
}

/// The entry of a transaction that commits because `last_resource` holds its marker.
pub(super) fn from_marker(marker: &Marker, last_resource: u32) -> XaResult<Entry> {
    let corrupt = |why: &dyn std::fmt::Display| {
        let message = format!("the marker of {} is damaged: {why}", marker.transaction());
        XaError::new(XaCode::RM_ERR, message)
    };
    let record = Record::decode(marker.payload()).map_err(|error| corrupt(&error))?;
    if record.serial.transaction_id() != *marker.transaction() {
        return Err(corrupt(&"it names another transaction"));
    }
    Ok(Entry { marker: Some(last_resource), ..Entry::new(Unfinished::from_record(record)) })
}
