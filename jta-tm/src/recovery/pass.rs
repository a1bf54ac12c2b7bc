//! One pass over one resource, on a fresh connection: scan it, and finish what can be finished.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;

use jta_log::Serial;
use jta_xa::{XaCode, XaError, XaResult, Xid};

use super::ledger::Standing;
use super::presumption::{Sites, from_marker};
use super::station::MARKER_BATCH;
use crate::coordinator::Coordinator;
use crate::directory::Registered;
use crate::machine::{Call, Leg, Reply, Stage};
use crate::resource::{BranchId, Resource};
use crate::watch::{before, from_now, give_way};

/// After this many lost replies in a row, the connection counts as dead.
const PATIENCE: usize = 3;
/// How many branches a pass finishes before it lets other tasks run.
const STRIDE: usize = 64;

/// Tells problems apart, so that each is reported once however often it is met.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Topic {
    Reach,
    Branch,
    Identity,
    LastResource,
    Markers,
    UnknownIncarnation,
}

#[derive(Default, Clone)]
pub(super) struct Findings {
    pub(super) problems: BTreeMap<Topic, XaError>,
    /// Branches in our format that are not this log's to end.
    pub(super) strangers: Vec<Xid>,
    /// Branches of this log that another live instance answers for.
    pub(super) elsewhere: usize,
    /// Another pass may get further.
    pub(super) retry: bool,
}

pub(super) struct Pass<'a> {
    coordinator: &'a Coordinator,
    index: u32,
    registered: &'a Registered,
    /// An operator's pass touches this transaction alone.
    only: Option<Serial>,
    findings: Findings,
}

impl<'a> Pass<'a> {
    pub(super) async fn run(
        coordinator: &'a Coordinator,
        index: u32,
        only: Option<Serial>,
        round: usize,
    ) -> Findings {
        let registered = coordinator.directory.get(index);
        let mut pass = Self { coordinator, index, registered, only, findings: Findings::default() };
        if let Err(error) = pass.visit(round).await {
            pass.fail(Topic::Reach, error);
            // Nothing was learnt of them, so they are still there and need no second warning.
            pass.findings.strangers.clone_from(&registered.station.findings.lock().strangers);
        }
        pass.findings
    }

    async fn visit(&mut self, round: usize) -> XaResult<()> {
        let via = self.coordinator.background();
        // Before the scan: a branch that prepared after it would seem to be gone.
        let owed = self.owed();
        let connection = self.registered.connect(via).await?;
        let scanned = connection.scan(via).await?;
        let (listed, undecided) = self.sort(&scanned).await;
        // Not by `listed`, which leaves out a transaction that is still handing itself over.
        let present: BTreeSet<_> = scanned.iter().filter_map(BranchId::from_xid).collect();
        let absent = owed.into_iter().filter(|id| !present.contains(id));
        let mut work: Vec<_> = listed.iter().map(|id| (*id, true)).collect();
        work.extend(absent.map(|id| (id, false)));
        // Branches that always fail must not always come first.
        let turn = (round * PATIENCE) % work.len().max(1);
        work.rotate_left(turn);
        self.finish(&connection, work).await;
        if !undecided.is_empty() {
            let work = self.decide(&connection, undecided).await?;
            self.finish(&connection, work).await;
        }
        if connection.info.is_replica() {
            // Even with nothing owed: the primary may have branches that no entry tells of.
            let problem = mismatch(&connection, connection.info.identity());
            self.findings.problems.entry(Topic::Identity).or_insert(problem);
        }
        if self.only.is_none() {
            self.ask_after_lost_replies().await;
            if let Err(error) = self.tend_markers(&connection).await {
                self.fail(Topic::Markers, error);
            }
        }
        Ok(())
    }

    fn fail(&mut self, topic: Topic, error: XaError) {
        self.findings.problems.entry(topic).or_insert(error);
        self.findings.retry = true;
    }

    /// The unfinished branches that the ledger places in this resource.
    fn owed(&self) -> Vec<BranchId> {
        let ledger = self.coordinator.ledger.lock();
        let mut owed = Vec::new();
        for (serial, entry) in &ledger.entries {
            for (leg, branch) in entry.legs.iter().zip(&entry.record.branches) {
                if branch.resource == self.registered.name
                    && self.only.is_none_or(|only| only == *serial)
                    && entry.goal().is_some()
                    && !leg.is_over()
                    && leg.damage().is_none()
                {
                    owed.push(BranchId { serial: *serial, number: branch.number });
                }
            }
        }
        owed
    }

    /// `None` while the transaction is in flight.
    fn standing(&self, serial: &Serial) -> Option<Standing> {
        let coordinator = self.coordinator;
        (!coordinator.live.contains(serial)).then(|| coordinator.ledger.lock().standing(serial))
    }

    /// Sorts a scan into the branches that have an entry, and those that have no decision.
    async fn sort(&mut self, scanned: &[Xid]) -> (BTreeSet<BranchId>, Vec<BranchId>) {
        let coordinator = self.coordinator;
        let (ours, others): (Vec<_>, Vec<_>) = scanned
            .iter()
            .filter_map(BranchId::from_xid)
            .filter(|id| self.only.is_none_or(|only| only == id.serial))
            .partition(|id| id.serial.log == coordinator.log_id);
        self.findings.strangers.extend(others.into_iter().map(BranchId::xid));
        let unknown =
            |id: &BranchId| self.standing(&id.serial) == Some(Standing::UnknownIncarnation);
        if coordinator.lease.is_some() && ours.iter().any(unknown) {
            // On a shared log, it is most likely an instance that has just started.
            let deadline = from_now(coordinator.settings.call_deadline);
            before(&coordinator.platform, deadline, coordinator.supervisor.demand()).await;
        }
        let (mut entered, mut undecided) = (BTreeSet::new(), Vec::new());
        for id in ours {
            match self.standing(&id.serial) {
                None => {}
                Some(Standing::Entered) => drop(entered.insert(id)),
                Some(Standing::Undecided) => undecided.push(id),
                Some(Standing::Elsewhere) => self.findings.elsewhere += 1,
                Some(Standing::Unreadable) => self.findings.retry = true,
                Some(Standing::UnknownIncarnation) => {
                    let xid = id.xid();
                    let message = format!(
                        "branch {xid} bears this log's id, but an opening that the log does not \
                         know: the log may be a copy, or restored from a backup"
                    );
                    let problem = XaError::new(XaCode::NOTA, message);
                    self.findings.problems.entry(Topic::UnknownIncarnation).or_insert(problem);
                    self.findings.strangers.push(xid);
                }
            }
        }
        (entered, undecided)
    }

    /// Gives an entry to each branch for which the log has no decision: a commit if a last resource
    /// holds its marker, and otherwise a rollback.
    async fn decide(
        &mut self,
        connection: &Resource,
        undecided: Vec<BranchId>,
    ) -> XaResult<Vec<(BranchId, bool)>> {
        let coordinator = self.coordinator;
        // The transaction may simply have finished since the first scan.
        let scanned = connection.scan(coordinator.background()).await?;
        let still: BTreeSet<_> = scanned.iter().filter_map(BranchId::from_xid).collect();
        let (mut work, mut sites) = (Vec::new(), Sites::new());
        for id in undecided.into_iter().filter(|id| still.contains(id)) {
            match coordinator.enter_undecided(id.serial, &mut sites).await {
                Ok(true) => {
                    // Owed from now on, even if this pass gives up and the next does not list it.
                    if let Some(entry) = coordinator.ledger.lock().entries.get_mut(&id.serial) {
                        entry.include(id.number, &self.registered.name, connection.info.identity());
                    }
                    work.push((id, true));
                }
                Ok(false) => self.findings.retry = true,
                Err(error) => self.fail(Topic::LastResource, error),
            }
        }
        Ok(work)
    }

    /// Runs each branch's leg as far as it goes. The scans that legs ask for are made as one.
    async fn finish(&mut self, connection: &Resource, work: Vec<(BranchId, bool)>) {
        let via = self.coordinator.background();
        let (mut to_scan, mut silences) = (Vec::new(), 0);
        for (count, (id, listed)) in work.into_iter().enumerate() {
            if count % STRIDE == STRIDE - 1 {
                give_way().await;
            }
            let Some((mut leg, proof)) = self.take_up(connection, id, listed) else { continue };
            while let Some(call) = leg.call().filter(|call| *call != Call::Scan) {
                let answer = connection.perform(via, id, call, None).await;
                let silent = answer.as_ref().is_err_and(|error| error.code() == XaCode::RM_FAIL);
                silences = if silent { silences + 1 } else { 0 };
                leg.answer(answer);
            }
            match leg.call() {
                Some(_) => to_scan.push((id, leg, proof)),
                None => self.put_back(id, leg),
            }
            if silences >= PATIENCE {
                break;
            }
        }
        if to_scan.is_empty() {
            return;
        }
        let scanned = connection.scan(via).await;
        let still =
            scanned.map(|xids| xids.iter().filter_map(BranchId::from_xid).collect::<BTreeSet<_>>());
        for (id, mut leg, proof) in to_scan {
            leg.answer(match &still {
                Ok(still) if proof && !still.contains(&id) => Ok(Reply::Absent),
                Ok(_) => Ok(Reply::Listed),
                Err(error) => Err(error.clone()),
            });
            self.put_back(id, leg);
        }
    }

    /// Takes a branch's leg out of the ledger, with whether its absence here would be proof. The
    /// leg that stays behind shows as busy, so that no other pass touches the branch.
    fn take_up(
        &mut self,
        connection: &Resource,
        id: BranchId,
        listed: bool,
    ) -> Option<(Leg, bool)> {
        if self.coordinator.live.contains(&id.serial) {
            // A completion that is handing it over nudges us once it has left.
            return None;
        }
        let mut ledger = self.coordinator.ledger.lock();
        let entry = ledger.entries.get_mut(&id.serial)?;
        entry.goal()?;
        if entry.pinned {
            self.findings.retry = true;
            return None;
        }
        let position = match listed {
            true => entry.include(id.number, &self.registered.name, connection.info.identity()),
            false => entry.position(id.number)?,
        };
        let expected = &entry.record.branches[position].identity;
        let proof = connection.speaks_for(expected);
        let leg = &entry.legs[position];
        if leg.damage().is_some() || (leg.is_over() && !listed) {
            return None;
        }
        if !listed && !proof {
            self.findings.problems.entry(Topic::Identity).or_insert(mismatch(connection, expected));
            return None;
        }
        if leg.call().is_some() || entry.holds_back(position) {
            self.findings.retry = true;
            return None;
        }
        let behind = &mut entry.legs[position];
        let mut leg = behind.clone();
        leg.fault = None;
        leg.maybe_told |= leg.is_over();
        leg.retry(listed);
        behind.stage = Stage::Calling(leg.call().unwrap_or(Call::Scan));
        Some((leg, proof))
    }

    fn put_back(&mut self, id: BranchId, leg: Leg) {
        let coordinator = self.coordinator;
        let (transaction, resource) = (id.serial, &self.registered.name);
        if let Some(heuristic) = leg.damage() {
            let error = leg.fault.as_ref().map(tracing::field::display);
            tracing::error!(%transaction, resource, ?heuristic, error, "heuristic outcome");
            self.findings.retry = true;
        } else if leg.is_over() {
            tracing::debug!(%transaction, resource, goal = ?leg.goal, "recovered a branch");
            coordinator.recovered.fetch_add(1, Ordering::Relaxed);
        } else {
            let error = leg.fault.clone().unwrap_or_else(|| XaCode::NOTA.into());
            let message = format!("branch {} is not finished yet: {error}", id.xid());
            self.fail(Topic::Branch, XaError::new(error.code(), message));
        }
        let mut ledger = coordinator.ledger.lock();
        let Some(entry) = ledger.entries.get_mut(&id.serial) else { return };
        let Some(position) = entry.position(id.number) else { return };
        let damaged = leg.damage().is_some();
        if entry.legs[position].call().is_none() && !damaged {
            // A reading of the log, or an operator, has settled the branch in the meantime.
            return;
        }
        let freed = leg.is_over() || damaged;
        let later = entry.record.branches.iter().filter(|b| freed && b.commit_order > leg.order);
        let later: Vec<_> =
            later.filter_map(|b| coordinator.directory.named(&b.resource)).collect();
        entry.unrecorded |= damaged;
        entry.legs[position] = leg;
        drop(ledger);
        later.into_iter().for_each(|registered| registered.station.duty.nudge());
        if damaged {
            coordinator.supervisor.nudge();
        }
        coordinator.retire_if_finished(&id.serial);
    }

    /// Finds out whether the commits that this last resource never answered have left a marker.
    async fn ask_after_lost_replies(&mut self) {
        let (coordinator, index, mut sites) = (self.coordinator, self.index, Sites::new());
        let unasked = coordinator.ledger.lock().unasked.clone();
        for (serial, _) in unasked.into_iter().filter(|(_, site)| *site == index) {
            let found = match self.standing(&serial) {
                None | Some(Standing::Unreadable) => Ok(Some(false)),
                Some(Standing::Undecided) => coordinator.enter_marked(serial, &mut sites).await,
                Some(_) => Ok(None),
            };
            match found {
                Ok(None) => drop(coordinator.ledger.lock().unasked.remove(&serial)),
                Ok(Some(_)) => self.findings.retry = true,
                Err(error) => self.fail(Topic::LastResource, error),
            }
        }
    }

    /// Deletes the markers that are spent, and takes up those that earlier openings left.
    async fn tend_markers(&mut self, connection: &Resource) -> XaResult<()> {
        let (coordinator, station) = (self.coordinator, &self.registered.station);
        let via = coordinator.background();
        let spent = std::mem::take(&mut *station.spent.lock());
        for (done, batch) in spent.chunks(MARKER_BATCH).enumerate() {
            let ids = batch.iter().map(|serial| serial.transaction_id()).collect();
            if let Err(error) = connection.delete_markers(via, ids).await {
                spent[done * MARKER_BATCH..]
                    .iter()
                    .for_each(|serial| station.spend_marker(*serial));
                return Err(error);
            }
        }
        let current = coordinator.journal.log.incarnation();
        let (name, identity) = (&self.registered.name, connection.info.identity());
        if connection.info.is_replica()
            || !coordinator.ledger.lock().has_left_markers(name, identity, current)
        {
            return Ok(());
        }
        for marker in connection.markers(via, *coordinator.log_id.as_bytes()).await? {
            let Some(serial) = Serial::from_transaction_id(marker.transaction()) else { continue };
            if serial.incarnation != current && self.standing(&serial) == Some(Standing::Undecided)
            {
                coordinator.enter(from_marker(&marker, self.index)?);
                coordinator.nudge_all();
                self.findings.retry = true;
            }
        }
        Ok(())
    }
}

pub(super) fn mismatch(connection: &Resource, expected: &str) -> XaError {
    let found = connection.info.identity();
    let message = if found == expected {
        "it is a replica, where an absence proves nothing".to_owned()
    } else {
        format!("its data has the identity {found:?}, and the log expects {expected:?}")
    };
    XaError::new(XaCode::RM_ERR, message)
}
