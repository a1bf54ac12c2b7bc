//! The part of a pass that only a last resource needs.

use jta_log::Serial;
use jta_xa::XaResult;

use super::presumed_abort::{SiteConnections, from_marker};
use super::resource::{Findings, MARKER_BATCH, Problem};
use super::service::RecoveryService;
use super::table::RecoveryState;
use crate::io::Resource;

impl RecoveryService {
    pub(super) async fn pass_over_markers(
        &self,
        index: u32,
        connection: &Resource,
        findings: &mut Findings,
    ) {
        self.ask_after_lost_replies(index, findings).await;
        let tidied = async {
            self.delete_spent_markers(index, connection).await?;
            self.adopt_left_markers(index, connection, findings).await
        };
        if let Err(error) = tidied.await {
            findings.fail(Problem::Markers, error);
        }
    }

    /// Finds out whether the commits that this last resource never answered have left a marker.
    async fn ask_after_lost_replies(&self, index: u32, findings: &mut Findings) {
        let mut connections = SiteConnections::new();
        let unknown = self.table.lock().unknown_markers.clone();
        for (serial, _) in unknown.into_iter().filter(|(_, site)| *site == index) {
            let found = match self.state(&serial) {
                None | Some(RecoveryState::Unreadable) => Ok(Some(false)),
                Some(RecoveryState::Unlogged) => self.follow_marker(serial, &mut connections).await,
                Some(_) => Ok(None),
            };
            match found {
                Ok(None) => drop(self.table.lock().unknown_markers.remove(&serial)),
                Ok(Some(_)) => findings.retry = true,
                Err(error) => findings.fail(Problem::LastResource, error),
            }
        }
    }

    async fn delete_spent_markers(&self, index: u32, connection: &Resource) -> XaResult<()> {
        let resource = self.resource(index);
        let spent = std::mem::take(&mut *resource.spent_markers.lock());
        for (done, batch) in spent.chunks(MARKER_BATCH).enumerate() {
            let ids = batch.iter().map(|serial| serial.transaction_id()).collect();
            if let Err(error) = connection.delete_markers(self.dispatcher(), ids).await {
                let rest = &spent[done * MARKER_BATCH..];
                rest.iter().for_each(|serial| resource.spend_marker(*serial));
                return Err(error);
            }
        }
        Ok(())
    }

    /// Gives an entry to each marker of an earlier incarnation. Recovery then finishes its
    /// branches, and deletes it.
    async fn adopt_left_markers(
        &self,
        index: u32,
        connection: &Resource,
        findings: &mut Findings,
    ) -> XaResult<()> {
        let current = self.io.log.incarnation();
        let (name, identity) = (&self.io.registry.get(index).name, connection.info.identity());
        if connection.info.is_replica()
            || !self.table.lock().has_left_markers(name, identity, current)
        {
            return Ok(());
        }
        for marker in connection.markers(self.dispatcher(), *self.io.log_id.as_bytes()).await? {
            let Some(serial) = Serial::from_transaction_id(marker.transaction()) else { continue };
            if serial.incarnation != current && self.state(&serial) == Some(RecoveryState::Unlogged)
            {
                self.insert_if_unlogged(from_marker(&marker, index)?);
                self.wake_all();
                findings.retry = true;
            }
        }
        Ok(())
    }
}
