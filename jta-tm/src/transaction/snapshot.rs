//! Opening one snapshot across the resources of a read-only transaction.
//!
//! A transaction commits in no resource before all its branches are prepared, and a branch stays
//! in its resource's scan until its commit shows. So the reader:
//!
//! 1. takes part in a hold, during which no transaction is decided;
//! 2. scans its resources, until they list no branch of a transaction that was decided before;
//! 3. opens a snapshot in each;
//! 4. makes sure that the hold has lasted.
//!
//! Who finishes a branch does not matter: its completion, recovery, or another instance.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use jta_api::{Cause, Error, ErrorKind, Fault, Result};
use jta_log::{BranchRecord, BranchState, Decision, Serial};
use jta_xa::{XaCode, XaError};

use super::enlistments::{Association, Enlistment};
use super::holds::{Held, Share};
use super::tx::{Tx, TxState};
use crate::io::{BranchId, Caller, before, from_now};
use crate::platform::now;

/// The pauses between two scans under a hold double from the first to the second.
const SCAN_PAUSES: (Duration, Duration) = (Duration::from_micros(250), Duration::from_millis(8));
/// The same between two tries to get a hold.
const RETRY_PAUSES: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(200));

/// The transactions of this log that have a prepared branch, each with one of its resources.
type Prepared<'a> = BTreeMap<Serial, &'a Enlistment>;

struct Reader<'a> {
    transaction: &'a Tx,
    caller: Caller,
    /// The enlistment that started each branch.
    branches: Vec<Enlistment>,
}

impl Tx {
    /// Opens the snapshot in the resources that are enlisted by now. No other can follow.
    pub(crate) async fn open_snapshot(&self, caller: Caller) -> Result<()> {
        let branches = {
            let mut inner = self.inner.lock();
            inner.rare.get_or_insert_default().snapshot = true;
            let all = inner.enlistments.all.iter().enumerate();
            let started = all.filter(|(position, own)| {
                own.branch as usize == *position && own.association != Association::Refused
            });
            started.map(|(_, own)| own.clone()).collect()
        };
        Reader { transaction: self, caller, branches }.open().await
    }

    /// The error of a scope that did not get its snapshot. The failure of a resource, the log or a
    /// hold becomes transient, with `resource` at fault if no other is.
    #[cold]
    pub(crate) fn no_snapshot(&self, resource: &str, error: Error) -> Error {
        let kind = error.kind();
        let error = error.with_transaction(self.serial.transaction_id());
        if kind != ErrorKind::System {
            return error.with_context(kind, "cannot open the snapshot");
        }
        let resource = error.faults().first().map_or(resource, Fault::resource).to_owned();
        let answer = XaError::new(XaCode::RB_TRANSIENT, "running the work again may succeed");
        let error = error.with_fault(Fault::new(resource, answer));
        let error = error.with_context(ErrorKind::Rollback, "cannot open the snapshot");
        self.note_conflict(error.clone());
        error
    }
}

impl Reader<'_> {
    async fn open(&self) -> Result<()> {
        if let Some(replica) = self.branches.iter().find(|own| own.resource.info.is_replica()) {
            let text = "it is a replica, which may lag behind the other resources";
            let error = XaError::new(XaCode::INVAL, text);
            return Err(self.failure(ErrorKind::NotSupported, replica, error));
        }
        let share = self.wait_for_hold().await?;
        let (serial, dispatcher) =
            (self.transaction.serial, self.transaction.dispatcher(self.caller));
        let open = |own: &Enlistment| {
            own.resource.open_snapshot(dispatcher, BranchId { serial, number: own.branch })
        };
        let opened = join_all(self.branches.iter().map(open)).await;
        for (own, answer) in self.branches.iter().zip(opened) {
            answer.map_err(|error| match error.code() {
                XaCode::INVAL => self.failure(ErrorKind::NotSupported, own, error),
                _ => self.failure(ErrorKind::System, own, error),
            })?;
        }
        // A server cannot take a branch's snapshot again, so from here on there is no second try.
        share.finish().await
    }

    /// Gets a hold under which no transaction has committed in only some of the resources.
    async fn wait_for_hold(&self) -> Result<Share> {
        let io = self.transaction.io();
        let (deadline, mut pause) = (from_now(io.config.snapshot_wait), RETRY_PAUSES.0);
        loop {
            self.transaction.check_takes_work()?;
            let obstacle = match self.try_hold(deadline).await? {
                Ok(share) => return Ok(share),
                Err(obstacle) => obstacle,
            };
            let next = from_now(pause);
            if obstacle.kind() != ErrorKind::System || next >= deadline {
                return Err(obstacle);
            }
            io.platform.timer(next).await;
            pause = (pause * 2).min(RETRY_PAUSES.1);
        }
    }

    /// The inner error is one that may pass in a moment.
    async fn try_hold(&self, deadline: Instant) -> Result<Result<Share>> {
        let (holds, io) = (&self.transaction.coordinator().holds, self.transaction.io());
        let stuck = holds.stuck();
        if !stuck.is_empty() {
            let mut prepared = self.scan().await?;
            prepared.retain(|serial, _| stuck.contains(serial));
            if let Some(obstacle) = self.still_committing(&prepared) {
                return Ok(Err(obstacle));
            }
        }
        let share = holds.join();
        let held = match before(&io.platform, deadline, share.held()).await {
            Some(Ok(held)) => held,
            Some(Err(obstacle)) => return Ok(Err(obstacle)),
            None => {
                let message = format!("it got no hold within {:?}", io.config.snapshot_wait);
                return Err(Error::new(ErrorKind::System, message).with_cause(Cause::Limit));
            }
        };
        let mut pause = SCAN_PAUSES.0;
        loop {
            let mut prepared = self.scan().await?;
            if let Err(obstacle) = self.keep_committing(&mut prepared, &held).await {
                return Ok(Err(obstacle));
            }
            self.check_unbroken(&held)?;
            let Some(obstacle) = self.still_committing(&prepared) else { return Ok(Ok(share)) };
            if now() >= held.patience {
                holds.note_stuck(prepared.into_keys());
                return Ok(Err(obstacle));
            }
            io.platform.timer(from_now(pause)).await;
            pause = (pause * 2).min(SCAN_PAUSES.1);
        }
    }

    async fn scan(&self) -> Result<Prepared<'_>> {
        let (dispatcher, log) =
            (self.transaction.dispatcher(self.caller), self.transaction.serial.log);
        let scans: Vec<_> = self.branches.iter().map(|own| own.resource.scan(dispatcher)).collect();
        let mut prepared = Prepared::new();
        for (own, scan) in self.branches.iter().zip(join_all(scans).await) {
            let listed = scan.map_err(|error| self.failure(ErrorKind::System, own, error))?;
            let serials = listed.iter().filter_map(BranchId::from_xid).map(|id| id.serial);
            prepared.extend(serials.filter(|serial| serial.log == log).map(|serial| (serial, own)));
        }
        Ok(prepared)
    }

    /// Drops the transactions that can commit nowhere until the hold ends.
    async fn keep_committing(&self, prepared: &mut Prepared<'_>, held: &Held) -> Result<()> {
        if let Some(shared) = &held.shared {
            let committing = shared.committing(prepared.keys().copied().collect()).await?;
            prepared.retain(|serial, _| committing.contains(serial));
            return Ok(());
        }
        let coordinator = self.transaction.coordinator();
        prepared.retain(|serial, _| {
            // A completion tells recovery before it leaves, so ask the two in the opposite order.
            let state = coordinator.transactions.get(serial).map(|other| other.inner.lock().state);
            let decided =
                state == Some(TxState::Decided) && !coordinator.io.hold.is_waiting(serial);
            decided || coordinator.recovery.may_be_committing(serial, state.is_some())
        });
        Ok(())
    }

    fn still_committing(&self, prepared: &Prepared<'_>) -> Option<Error> {
        let (serial, own) = prepared.first_key_value()?;
        let text = format!("transaction {serial} may have committed elsewhere, but not yet here");
        Some(self.failure(ErrorKind::System, own, XaError::new(XaCode::RETRY, text)))
    }

    /// Fails if the log tells of a transaction that is split for good, which no scan would show.
    fn check_unbroken(&self, held: &Held) -> Result<()> {
        let broken = |serial: Serial, decision, stored: &BranchRecord, state| {
            let own = self.branches.iter().find(|own| {
                self.name(own) == stored.resource || own.resource.speaks_for(&stored.identity)
            })?;
            let why = match state {
                BranchState::Damaged(_) => "has a heuristic outcome here",
                BranchState::Pending
                    if decision == Decision::Commit
                        && !own.resource.speaks_for(&stored.identity) =>
                {
                    "has a branch in data of another identity"
                }
                _ => return None,
            };
            let text = format!("transaction {serial} {why}, and waits for an operator");
            Some(self.failure(ErrorKind::System, own, XaError::new(XaCode::RETRY, text)))
        };
        let found = match &held.shared {
            None => self.transaction.coordinator().recovery.find_in_branches(broken),
            Some(shared) => shared.records.values().find_map(|record| {
                let mut branches = record.branches.iter();
                branches.find_map(|it| broken(record.serial, record.decision, it, it.state))
            }),
        };
        found.map_or(Ok(()), Err)
    }

    fn name(&self, own: &Enlistment) -> &str {
        &self.transaction.io().registry.get(own.resource.index).name
    }

    fn failure(&self, kind: ErrorKind, own: &Enlistment, error: XaError) -> Error {
        Error::new(kind, "a resource cannot take part")
            .with_cause(Cause::Resource)
            .with_fault(Fault::new(self.name(own), error))
    }
}
