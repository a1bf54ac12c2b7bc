//! One pass over one resource, on a new connection. It scans the resource, and retries each branch
//! that has yet to follow its decision.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use jta_log::Serial;
use jta_xa::{XaCode, XaError, XaResult, Xid};

use super::presumed_abort::SiteConnections;
use super::resource::{Findings, Problem};
use super::service::RecoveryService;
use super::table::RecoveryState;
use crate::io::{BranchId, Registered, Resource, before, from_now, yield_now};
use crate::protocol::{Branch, Call, Reply, Retry};

/// After this many lost replies in a row, the connection counts as dead.
const MAX_LOST_REPLIES: usize = 3;
/// How many branches a pass retries before it lets other tasks run.
const BRANCHES_PER_TURN: usize = 64;

/// A branch to retry, and whether the scan listed it.
type Work = (BranchId, bool);

pub(super) struct Pass<'a> {
    service: &'a RecoveryService,
    index: u32,
    registered: &'a Registered,
    /// An operator's pass touches this transaction alone.
    only: Option<Serial>,
    findings: Findings,
}

impl<'a> Pass<'a> {
    pub(super) async fn run(
        service: &'a RecoveryService,
        index: u32,
        only: Option<Serial>,
        round: usize,
    ) -> Findings {
        let registered = service.io.registry.get(index);
        let mut pass = Self { service, index, registered, only, findings: Findings::default() };
        if let Err(error) = pass.scan_and_retry(round).await {
            pass.findings.fail(Problem::Unreachable, error);
            // Nothing was learnt of them, so they are still there and need no second warning.
            pass.findings.orphans.clone_from(&service.resource(index).last_pass.lock().orphans);
        }
        pass.findings
    }

    async fn scan_and_retry(&mut self, round: usize) -> XaResult<()> {
        let dispatcher = self.service.dispatcher();
        // This comes before the scan: a branch that prepared after the scan would seem to be gone.
        let expected = self.expected_branches();
        let connection = self.registered.connect(dispatcher).await?;
        let scanned = connection.scan(dispatcher).await?;
        let (listed, unlogged) = self.classify(&scanned).await;
        // `listed` would not do here, since it leaves out a transaction that is still in flight.
        let present = our_format(&scanned);
        let absent = expected.into_iter().filter(|id| !present.contains(id));
        let mut work: Vec<Work> = listed.iter().map(|id| (*id, true)).collect();
        work.extend(absent.map(|id| (id, false)));
        // Branches that always fail must not always come first.
        let turn = (round * MAX_LOST_REPLIES) % work.len().max(1);
        work.rotate_left(turn);
        self.retry(&connection, work).await;
        if !unlogged.is_empty() {
            let work = self.decide(&connection, unlogged).await?;
            self.retry(&connection, work).await;
        }
        if connection.info.is_replica() {
            // Even if nothing is pending, the primary may have branches that no entry tells of.
            self.findings.note(Problem::Identity, connection.mismatch(connection.info.identity()));
        }
        if self.only.is_none() {
            self.service.pass_over_markers(self.index, &connection, &mut self.findings).await;
        }
        Ok(())
    }

    /// The unfinished branches that the table places in this resource.
    fn expected_branches(&self) -> Vec<BranchId> {
        let mut expected = Vec::new();
        for entry in self.service.table.lock().entries() {
            let (serial, transaction) = (entry.serial(), &entry.transaction);
            if transaction.is_in_doubt() || self.only.is_some_and(|only| only != serial) {
                continue;
            }
            for (branch, stored) in
                transaction.branches().iter().zip(&transaction.header().branches)
            {
                if stored.resource == self.registered.name && branch.needs_recovery() {
                    expected.push(BranchId { serial, number: stored.number });
                }
            }
        }
        expected
    }

    /// Sorts a scan into the branches that have an entry, and those that have no logged decision.
    async fn classify(&mut self, scanned: &[Xid]) -> (BTreeSet<BranchId>, Vec<BranchId>) {
        let (service, io) = (self.service, &self.service.io);
        let (ours, others): (Vec<_>, Vec<_>) = scanned
            .iter()
            .filter_map(BranchId::from_xid)
            .filter(|id| self.only.is_none_or(|only| only == id.serial))
            .partition(|id| id.serial.log == io.log_id);
        self.findings.orphans.extend(others.into_iter().map(BranchId::xid));
        let unknown =
            |id: &BranchId| service.state(&id.serial) == Some(RecoveryState::UnknownIncarnation);
        if io.lease.is_some() && ours.iter().any(unknown) {
            // On a shared log, it is most likely an instance that has just started.
            let deadline = from_now(io.config.call_deadline);
            before(&io.platform, deadline, service.log_trigger.request()).await;
        }
        let (mut listed, mut unlogged) = (BTreeSet::new(), Vec::new());
        for id in ours {
            match service.state(&id.serial) {
                None => {}
                Some(RecoveryState::Listed) => drop(listed.insert(id)),
                Some(RecoveryState::Unlogged) => unlogged.push(id),
                Some(RecoveryState::Elsewhere) => self.findings.elsewhere += 1,
                Some(RecoveryState::Unreadable) => self.findings.retry = true,
                Some(RecoveryState::UnknownIncarnation) => {
                    let xid = id.xid();
                    let message = format!(
                        "branch {xid} bears this log's id, but an opening that the log does not \
                         know: the log may be a copy, or restored from a backup"
                    );
                    let error = XaError::new(XaCode::NOTA, message);
                    self.findings.note(Problem::UnknownIncarnation, error);
                    self.findings.orphans.push(xid);
                }
            }
        }
        (listed, unlogged)
    }

    /// Gives an entry to each branch for which the log has no decision.
    async fn decide(
        &mut self,
        connection: &Resource,
        unlogged: Vec<BranchId>,
    ) -> XaResult<Vec<Work>> {
        let service = self.service;
        // The transaction may simply have finished since the first scan.
        let still = our_format(&connection.scan(service.dispatcher()).await?);
        let (mut work, mut sites) = (Vec::new(), SiteConnections::new());
        for id in unlogged.into_iter().filter(|id| still.contains(id)) {
            match service.decide_unlogged(id.serial, &mut sites).await {
                Ok(true) => {
                    // It is pending from now on, even if this pass gives up and the next misses it.
                    if let Some(entry) = service.table.lock().get_mut(&id.serial) {
                        let (name, identity) = (&self.registered.name, connection.info.identity());
                        entry.transaction.include(id.number, name, identity);
                    }
                    work.push((id, true));
                }
                Ok(false) => self.findings.retry = true,
                Err(error) => self.findings.fail(Problem::LastResource, error),
            }
        }
        Ok(work)
    }

    /// Makes the calls that each branch asks for. The scans that they ask for are made as one.
    async fn retry(&mut self, connection: &Resource, work: Vec<Work>) {
        let dispatcher = self.service.dispatcher();
        let (mut to_scan, mut lost_replies) = (Vec::new(), 0);
        for (count, (id, listed)) in work.into_iter().enumerate() {
            if count % BRANCHES_PER_TURN == BRANCHES_PER_TURN - 1 {
                yield_now().await;
            }
            let Some((mut branch, proof)) = self.take(connection, id, listed) else { continue };
            while let Some(call) = branch.call().filter(|call| *call != Call::Scan) {
                let answer = connection.perform(dispatcher, id, call, None).await;
                let lost = answer.as_ref().is_err_and(|error| error.code() == XaCode::RM_FAIL);
                lost_replies = if lost { lost_replies + 1 } else { 0 };
                branch.on_answer(answer);
            }
            match branch.call() {
                Some(_) => to_scan.push((id, branch, proof)),
                None => self.put_back(id, branch),
            }
            if lost_replies >= MAX_LOST_REPLIES {
                break;
            }
        }
        if to_scan.is_empty() {
            return;
        }
        let still = connection.scan(dispatcher).await.map(|scanned| our_format(&scanned));
        for (id, mut branch, proof) in to_scan {
            branch.on_answer(match &still {
                Ok(still) if proof && !still.contains(&id) => Ok(Reply::Absent),
                Ok(_) => Ok(Reply::Listed),
                Err(error) => Err(error.clone()),
            });
            self.put_back(id, branch);
        }
    }

    /// Takes a branch out of the table, with whether its absence from this connection is proof.
    fn take(
        &mut self,
        connection: &Resource,
        id: BranchId,
        listed: bool,
    ) -> Option<(Branch, bool)> {
        if self.service.in_flight.contains(&id.serial) {
            // Its completion wakes this resource's task once it has left the transaction table.
            return None;
        }
        let mut table = self.service.table.lock();
        let entry = table.get_mut(&id.serial).filter(|entry| !entry.transaction.is_in_doubt())?;
        if entry.rewriting {
            self.findings.retry = true;
            return None;
        }
        let transaction = &mut entry.transaction;
        let position = match listed {
            true => {
                transaction.include(id.number, &self.registered.name, connection.info.identity())
            }
            false => transaction.position(id.number)?,
        };
        let proof = connection.speaks_for(&transaction.header().branches[position].identity);
        match transaction.retry(position, listed, proof) {
            Retry::Now(branch) => return Some((branch, proof)),
            Retry::Later => self.findings.retry = true,
            Retry::NoProof => {
                let expected = &transaction.header().branches[position].identity;
                self.findings.note(Problem::Identity, connection.mismatch(expected));
            }
            Retry::Never => {}
        }
        None
    }

    fn put_back(&mut self, id: BranchId, branch: Branch) {
        let service = self.service;
        self.report(id, &branch);
        let (heuristic, done) = (branch.heuristic().is_some(), !branch.needs_recovery());
        let mut table = service.table.lock();
        let Some(entry) = table.get_mut(&id.serial) else { return };
        let Some(position) = entry.transaction.position(id.number) else { return };
        let stored = entry.transaction.header().branches.iter();
        let waiting = stored.filter(|other| done && other.commit_order > branch.order());
        let waiting: Vec<_> =
            waiting.filter_map(|other| service.io.registry.find(&other.resource)).collect();
        entry.unrecorded |= heuristic;
        let unsaved = heuristic || (done && entry.shared);
        entry.transaction.put_back(position, branch);
        drop(table);
        waiting.into_iter().for_each(|(index, _)| service.wake(index));
        if unsaved {
            service.wake_log_reader();
        }
        service.retire_if_finished(&id.serial);
    }

    fn report(&mut self, id: BranchId, branch: &Branch) {
        let (transaction, resource) = (id.serial, &self.registered.name);
        if let Some(heuristic) = branch.heuristic() {
            let error = branch.fault().map(tracing::field::display);
            tracing::error!(%transaction, resource, ?heuristic, error, "heuristic outcome");
            self.findings.retry = true;
        } else if branch.is_over() {
            tracing::debug!(%transaction, resource, goal = ?branch.decision(), "recovered a branch");
            self.service.recovered.fetch_add(1, Ordering::Relaxed);
        } else {
            let error = branch.fault().cloned().unwrap_or_else(|| XaCode::NOTA.into());
            let message = format!("branch {} is not finished yet: {error}", id.xid());
            self.findings.fail(Problem::Branch, XaError::new(error.code(), message));
        }
    }
}

fn our_format(scanned: &[Xid]) -> BTreeSet<BranchId> {
    scanned.iter().filter_map(BranchId::from_xid).collect()
}
