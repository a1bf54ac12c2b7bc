//! A hold on a shared log. It is taken where decisions are stored: in the log, and in each last
//! resource. So it needs no help from the other instances, which may be paused, or older.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use jta_api::{Cause, Error, ErrorKind, Fault, Result};
use jta_log::{Contents, Decision, Incarnation, LogErrorKind, MarkerSite, Record, Serial};
use jta_xa::{XaCode, XaError, XaResult};

use super::dispatcher::{Caller, Dispatcher};
use super::log_writer::log_failure;
use super::registry::Connection;
use super::resource::Resource;
use super::shared::Io;
use crate::platform::now;

pub(crate) type SiteConnections<'a> = BTreeMap<u32, XaResult<Connection<'a>>>;

/// Its errors are `NotSupported` if no later hold can do better, and otherwise `System`.
pub(crate) struct SharedHold {
    io: Arc<Io>,
    /// When the log's writers began to wait.
    pub(crate) since: Instant,
    /// The records of all instances.
    pub(crate) records: BTreeMap<Serial, Record>,
    /// The last resources whose markers are held back.
    sites: Vec<Resource>,
    /// Incarnations that have ended, and may have left markers out of our reach.
    unreachable: BTreeSet<Incarnation>,
}

impl SharedHold {
    /// Connects to the last resources that the previous hold has found, so that no writer waits for
    /// that.
    pub(crate) async fn connect<'a>(io: &'a Io, sites: &BTreeSet<u32>) -> SiteConnections<'a> {
        let dispatcher = io.dispatcher(Caller::Recovery);
        let connect =
            |index: u32| async move { (index, io.registry.get(index).connect(dispatcher).await) };
        let connecting: Vec<_> = sites.iter().copied().map(connect).collect();
        join_all(connecting).await.into_iter().collect()
    }

    /// Leaves in `sites` the last resources that the log knows of.
    pub(crate) async fn take(
        io: &Arc<Io>,
        limit: Duration,
        connections: SiteConnections<'_>,
        sites: &mut BTreeSet<u32>,
    ) -> Result<Self> {
        let dispatcher = io.dispatcher(Caller::Recovery);
        let mut contents = io.log.hold(dispatcher, limit).await.map_err(|error| {
            let supported = error.kind() != LogErrorKind::NotSupported;
            let kind = if supported { ErrorKind::System } else { ErrorKind::NotSupported };
            Error::new(kind, "the log was not held").with_cause(Cause::Log).with_source(error)
        })?;
        let records = contents.records.drain(..).map(|record| (record.serial, record)).collect();
        let (since, unreachable) = (now(), BTreeSet::new());
        let mut hold = Self { io: io.clone(), since, records, sites: Vec::new(), unreachable };
        *sites = contents.marker_sites.iter().filter_map(|site| hold.index_of(site)).collect();
        match hold.hold_markers(&contents, &connections, limit).await {
            Ok(()) => Ok(hold),
            Err(error) => {
                let _ = hold.release().await;
                Err(error)
            }
        }
    }

    fn dispatcher(&self) -> Dispatcher<'_> {
        self.io.dispatcher(Caller::Recovery)
    }

    fn index_of(&self, site: &MarkerSite) -> Option<u32> {
        let (index, registered) = self.io.registry.find(&site.resource)?;
        registered.recoverable.then_some(index)
    }

    async fn hold_markers(
        &mut self,
        contents: &Contents,
        connections: &SiteConnections<'_>,
        limit: Duration,
    ) -> Result<()> {
        // Copies of one database share an identity, so each name gets a hold of its own. Two names
        // may also lead to one table, where a writer must not come between the two requests.
        let wanted = |open: &&Connection<'_>| {
            let mut sites = contents.marker_sites.iter();
            sites.any(|it| self.index_of(it) == Some(open.index) && open.speaks_for(&it.identity))
        };
        let opened = connections.values().flatten().filter(wanted);
        let opened: Vec<_> = opened.map(|open| Resource::clone(open)).collect();
        let holding: Vec<_> =
            opened.iter().map(|open| open.hold_markers(self.dispatcher(), limit)).collect();
        let mut answers = BTreeMap::new();
        for (open, answer) in opened.into_iter().zip(join_all(holding).await) {
            let index = open.index;
            self.sites.extend(answer.is_ok().then_some(open));
            answers.insert(index, answer);
        }
        for site in &contents.marker_sites {
            let failed = |kind, error| site_failure(kind, &site.resource, error);
            let refusal = match self.index_of(site).map(|index| connections.get(&index)) {
                None => {
                    let text = "an instance uses it so; register it with this manager too";
                    failed(ErrorKind::NotSupported, XaError::new(XaCode::INVAL, text))
                }
                Some(None) => {
                    let error = XaError::new(XaCode::RETRY, "it has only just come into use");
                    return Err(failed(ErrorKind::System, error));
                }
                Some(Some(Err(error))) => return Err(failed(ErrorKind::System, error.clone())),
                Some(Some(Ok(open))) if open.info.is_replica() => {
                    return Err(failed(ErrorKind::System, open.mismatch(open.info.identity())));
                }
                Some(Some(Ok(open))) => {
                    match answers.get(&open.index).filter(|_| open.speaks_for(&site.identity)) {
                        None => failed(ErrorKind::System, open.mismatch(&site.identity)),
                        Some(Ok(())) => continue,
                        Some(Err(error)) if error.code() == XaCode::INVAL => {
                            failed(ErrorKind::NotSupported, error.clone())
                        }
                        Some(Err(error)) => return Err(failed(ErrorKind::System, error.clone())),
                    }
                }
            };
            // The log remembers a site long after its resource has been retired.
            let own = site.incarnation == self.io.log.incarnation();
            if own || contents.elsewhere.contains(&site.incarnation) {
                return Err(refusal);
            }
            self.unreachable.insert(site.incarnation);
        }
        Ok(())
    }

    /// Those of `prepared` that are decided for a commit, or may be.
    pub(crate) async fn committing(&self, prepared: BTreeSet<Serial>) -> Result<BTreeSet<Serial>> {
        let (mut committing, unlogged): (BTreeSet<_>, BTreeSet<_>) =
            prepared.into_iter().partition(|serial| match self.records.get(serial) {
                Some(record) => record.decision == Decision::Commit,
                None => self.unreachable.contains(&serial.incarnation),
            });
        if !unlogged.is_empty() {
            let ids: Vec<_> = unlogged.iter().map(|serial| serial.transaction_id()).collect();
            for site in &self.sites {
                let marked = site.find_markers(self.dispatcher(), ids.clone()).await;
                let marked = marked.map_err(|error| self.lost(site, error))?;
                committing.extend(marked.iter().filter_map(Serial::from_transaction_id));
            }
        }
        Ok(committing)
    }

    /// Success proves that every part of the hold has lasted until now.
    pub(crate) async fn release(&self) -> Result<()> {
        let mut intact = Ok(());
        for site in &self.sites {
            let released = site.release_markers(self.dispatcher()).await;
            intact = intact.and(released.map_err(|error| self.lost(site, error)));
        }
        let released = self.io.log.release_hold(self.dispatcher()).await;
        intact.and(released.map_err(|error| log_failure("the hold on the log was lost", error)))
    }

    fn lost(&self, site: &Resource, error: XaError) -> Error {
        site_failure(ErrorKind::System, &self.io.registry.get(site.index).name, error)
    }
}

impl Drop for SharedHold {
    fn drop(&mut self) {
        let dispatcher = self.io.dispatcher(Caller::Recovery);
        self.sites.drain(..).for_each(|site| site.release(dispatcher));
    }
}

fn site_failure(kind: ErrorKind, name: &str, error: XaError) -> Error {
    Error::new(kind, "the decisions of a last resource were not held")
        .with_cause(Cause::Resource)
        .with_fault(Fault::new(name, error))
}
