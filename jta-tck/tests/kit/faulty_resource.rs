//! A resource that is sound, unless it is given one defect.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};
use std::time::Duration;

use jta_tck::script::{BranchState, ScriptedConnection, ScriptedSource};
use jta_tck::{Capabilities, FixtureResult, ResourceFixture};
use jta_xa::{
    Flags, Gate, Marker, MarkerStore, ResourceInfo, SentCall, TransactionId, Vote, XaCode,
    XaConnection, XaDataSource, XaResource, XaResult, Xid,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Defect {
    LosesPreparedWorkOnRestart,
    ChangesIdentityOnRestart,
    VotesYesOnFailedWork,
    VotesYesAfterAFailedStatement,
    VotesReadOnlyAfterWrites,
    VotesYesWithoutWaiting,
    CommitsWithoutWaiting,
    ShowsWritesAtPrepare,
    AutoCommits,
    TakesNoLocks,
    StopsAtAZeroByte,
    TruncatesLongIds,
    FoldsLetterCase,
    ConcatenatesIds,
    IgnoresTheFormatId,
    CommitsUnknownXids,
    CallsUnknownXidsAnError,
    JoinsDuplicates,
    IgnoresUnknownFlags,
    CallsStateErrorsAFailure,
    CommitsWithoutAVote,
    IgnoresSuspend,
    LosesWorkOnJoinAfterResume,
    CommitsLocalWorkOnStart,
    ListsBranchesWithoutAVote,
    ListsTenBranches,
    ListsItsOwnBranchesOnly,
    RepeatsTheScan,
    RollsBackPreparedWorkOnClose,
    CommitsOnClose,
    RollsBackOnForget,
    ForgetsOnReporting,
    HidesHeuristics,
    KeepsStateInItsThread,
    IsTheSameAsAnyResource,
    PretendsToSetTimeouts,
    InterruptsAnyBranch,
    IgnoresInterrupts,
    SettlesWithoutBarring,
    RefusesSuspendAndLosesTheWork,
    RefusesSuspendAsAFailure,
    /// No defect, if it is declared: no suspend, no join, and one branch to a connection.
    IsPlain,
    /// No defect: a write waits for a key's lock.
    WaitsForLocks,
}

use Defect::*;

#[derive(Clone)]
pub(crate) struct Store {
    pub(crate) source: ScriptedSource,
    pub(crate) capabilities: Capabilities,
    defect: Option<Defect>,
    /// Each key's latest writer and value.
    writes: Arc<Mutex<HashMap<String, (Xid, String)>>>,
}

impl Store {
    pub(crate) fn sound(source: ScriptedSource) -> Self {
        Self { source, capabilities: Capabilities::all(), defect: None, writes: Arc::default() }
    }

    pub(crate) fn with(defect: Defect) -> Self {
        let last = defect == SettlesWithoutBarring;
        let source = ScriptedSource::new("store").with_info(|info| info.with_last_resource(last));
        Self { defect: Some(defect), ..Self::sound(source) }
    }

    fn has(&self, defect: Defect) -> bool {
        self.defect == Some(defect)
    }

    /// The state and the value of the branch that wrote `key` last.
    fn writer(&self, key: &str) -> Option<(BranchState, String)> {
        let (xid, value) = self.writes.lock().unwrap().get(key).cloned()?;
        Some((self.source.state(&xid)?, value))
    }
}

pub(crate) struct Connection {
    store: Store,
    inner: ScriptedConnection,
    thread: ThreadId,
    /// Its branches, by their place in the source's history.
    own: Mutex<Vec<usize>>,
    resumed: Mutex<HashSet<Xid>>,
    spoiled: AtomicBool,
    interrupted: AtomicBool,
}

impl Connection {
    fn has(&self, defect: Defect) -> bool {
        self.store.has(defect)
    }

    fn client(&self) -> jta_tck::script::ScriptedClient {
        self.inner.client(Gate::open())
    }

    /// The XID as the resource stores it.
    fn stored(&self, xid: &Xid) -> Xid {
        let (format, global, branch) =
            (xid.format_id(), xid.global_transaction_id(), xid.branch_qualifier());
        let stored = match self.store.defect {
            Some(StopsAtAZeroByte) => {
                Xid::new(format, global.split(|b| *b == 0).next().unwrap(), branch)
            }
            Some(TruncatesLongIds) => Xid::new(format, &global[..global.len().min(63)], branch),
            Some(FoldsLetterCase) => Xid::new(format, global, &branch.to_ascii_lowercase()),
            Some(ConcatenatesIds) => Xid::new(format, &[global, branch].concat(), b""),
            Some(IgnoresTheFormatId) => Xid::new(0, global, branch),
            _ => Ok(xid.clone()),
        };
        stored.unwrap_or_else(|_| xid.clone())
    }

    fn unfinished(&self) -> Vec<Xid> {
        let (own, branches) = (self.own.lock().unwrap(), self.store.source.branches());
        let own = own.iter().map(|&index| branches[index].clone());
        own.filter(|(_, state)| !state.is_finished()).map(|(xid, _)| xid).collect()
    }

    /// A plain resource knows its own branch, and those that other connections have prepared.
    fn reach(&self, xid: &Xid) -> XaResult<()> {
        if !self.has(IsPlain) || self.unfinished().contains(xid) {
            return Ok(());
        }
        match (self.unfinished().is_empty(), self.store.source.in_doubt().contains(xid)) {
            (true, true) => Ok(()),
            (false, true) => Err(XaCode::PROTO.into()),
            (_, false) => Err(XaCode::NOTA.into()),
        }
    }

    fn reported(&self, xid: &Xid, result: XaResult<()>) -> XaResult<()> {
        match (self.store.defect, result.as_ref().map_err(|error| error.code())) {
            (Some(HidesHeuristics), Err(code)) if code.is_heuristic() => Ok(()),
            (Some(ForgetsOnReporting), Err(code)) if code.is_heuristic() => {
                self.inner.forget(xid).and(result)
            }
            (Some(CommitsUnknownXids | VotesYesAfterAFailedStatement), Err(XaCode::NOTA)) => Ok(()),
            (Some(CallsUnknownXidsAnError), Err(XaCode::NOTA)) => Err(XaCode::RM_ERR.into()),
            _ => result,
        }
    }
}

impl XaResource for Connection {
    fn info(&self) -> &ResourceInfo {
        self.inner.info()
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        let xid = &self.stored(xid);
        let known = self.store.source.state(xid).is_some_and(|state| !state.is_finished());
        let flags = match self.store.defect {
            Some(IgnoresUnknownFlags) => flags & (Flags::JOIN | Flags::RESUME),
            Some(JoinsDuplicates) if known => Flags::JOIN,
            Some(IsPlain) if !flags.is_empty() => return Err(XaCode::INVAL.into()),
            Some(IsPlain) if !known && !self.unfinished().is_empty() => {
                return Err(XaCode::PROTO.into());
            }
            Some(IgnoresSuspend) if flags == Flags::RESUME => return Ok(()),
            Some(CommitsLocalWorkOnStart) => self.client().commit().map_or(flags, |()| flags),
            _ => flags,
        };
        match self.inner.start(xid, flags) {
            Err(error) if self.has(CallsStateErrorsAFailure) && error.code() == XaCode::PROTO => {
                return Err(XaCode::RM_FAIL.into());
            }
            result => result?,
        }
        if flags == Flags::RESUME {
            self.resumed.lock().unwrap().insert(xid.clone());
        }
        let index = self.store.source.branches().iter().rposition(|branch| branch.0 == *xid);
        self.own.lock().unwrap().extend(index);
        if self.has(LosesWorkOnJoinAfterResume)
            && flags == Flags::JOIN
            && self.resumed.lock().unwrap().contains(xid)
        {
            self.inner.rollback(xid)?;
        }
        Ok(())
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        let xid = &self.stored(xid);
        match (self.store.defect, flags) {
            (Some(VotesYesOnFailedWork), Flags::FAIL) => {
                self.inner.end(xid, Flags::SUCCESS).and(Err(XaCode::RB_ROLLBACK.into()))
            }
            (Some(IgnoresSuspend), Flags::SUSPEND) => Ok(()),
            (Some(IsPlain), Flags::SUSPEND) => Err(XaCode::INVAL.into()),
            (Some(RefusesSuspendAsAFailure), Flags::SUSPEND) => Err(XaCode::RM_FAIL.into()),
            (Some(RefusesSuspendAndLosesTheWork), Flags::SUSPEND) => {
                self.inner.rollback(xid).and(Err(XaCode::INVAL.into()))
            }
            (Some(KeepsStateInItsThread), _) if thread::current().id() != self.thread => {
                Err(XaCode::PROTO.into())
            }
            _ => self.inner.end(xid, flags),
        }
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        let xid = &self.stored(xid);
        self.reach(xid)?;
        match self.store.defect {
            Some(VotesReadOnlyAfterWrites) => self.inner.rollback(xid).map(|()| Vote::ReadOnly),
            Some(VotesYesAfterAFailedStatement) if self.spoiled.load(SeqCst) => {
                self.inner.rollback(xid).map(|()| Vote::Commit)
            }
            _ => self.inner.prepare(xid),
        }
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        let xid = &self.stored(xid);
        self.reach(xid)?;
        let unvoted = self.store.source.state(xid) == Some(BranchState::Idle);
        self.reported(
            xid,
            self.inner.commit(xid, one_phase || self.has(CommitsWithoutAVote) && unvoted),
        )
    }

    fn send_prepare(&self, xid: &Xid) -> Option<SentCall<'_, Vote>> {
        let vote = self.prepare(xid);
        Some(Box::new(|| if self.has(VotesYesWithoutWaiting) { Ok(Vote::Commit) } else { vote }))
    }

    fn send_commit(&self, xid: &Xid) -> Option<SentCall<'_, ()>> {
        let answer = self.commit(xid, false);
        Some(Box::new(|| if self.has(CommitsWithoutWaiting) { Ok(()) } else { answer }))
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        let xid = &self.stored(xid);
        self.reach(xid)?;
        self.reported(xid, self.inner.rollback(xid))
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        if self.has(RollsBackOnForget) { self.inner.rollback(xid) } else { self.inner.forget(xid) }
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        let mut listed =
            self.inner.recover(if self.has(RepeatsTheScan) { Flags::FULL_SCAN } else { flags })?;
        match self.store.defect {
            Some(ListsTenBranches) => listed.truncate(10),
            Some(ListsItsOwnBranchesOnly) => listed.retain(|xid| self.unfinished().contains(xid)),
            Some(ListsBranchesWithoutAVote) => {
                let branches = self.store.source.branches().into_iter();
                listed.extend(branches.filter(|b| b.1 == BranchState::Idle).map(|b| b.0));
            }
            _ => {}
        }
        Ok(listed)
    }

    fn is_same_rm(&self, other: &dyn XaResource) -> XaResult<bool> {
        Ok(self.has(IsTheSameAsAnyResource) || self.inner.is_same_rm(other)?)
    }

    fn transaction_timeout(&self) -> XaResult<Duration> {
        self.inner.transaction_timeout()
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> XaResult<bool> {
        match self.store.defect {
            Some(defect) => Ok(defect == PretendsToSetTimeouts),
            None => self.inner.set_transaction_timeout(timeout),
        }
    }

    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        match self.store.defect {
            Some(IgnoresInterrupts) => Ok(()),
            Some(InterruptsAnyBranch) => {
                self.unfinished().iter().try_for_each(|xid| self.inner.interrupt(xid))
            }
            _ => self.inner.interrupt(xid).inspect(|()| self.interrupted.store(true, SeqCst)),
        }
    }

    fn marker_store(&self) -> Option<&dyn MarkerStore> {
        if self.has(SettlesWithoutBarring) { Some(self) } else { self.inner.marker_store() }
    }
}

impl MarkerStore for Connection {
    fn commit_with_marker(&self, xid: &Xid, marker: &Marker) -> XaResult<()> {
        self.inner.commit_with_marker(xid, marker)
    }

    fn settle(&self, transaction: &TransactionId) -> XaResult<Option<Marker>> {
        Ok(self.inner.markers(transaction.as_bytes())?.pop())
    }

    fn markers(&self, prefix: &[u8]) -> XaResult<Vec<Marker>> {
        self.inner.markers(prefix)
    }

    fn delete_markers(&self, transactions: &[TransactionId]) -> XaResult<()> {
        self.inner.delete_markers(transactions)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        for xid in self.unfinished() {
            let _ = match self.store.defect {
                Some(RollsBackPreparedWorkOnClose) => self.inner.rollback(&xid),
                Some(CommitsOnClose) => self.inner.commit(&xid, true),
                _ => Ok(()),
            };
        }
    }
}

impl ResourceFixture for Store {
    type Connection = Connection;

    fn connect(&self) -> FixtureResult<Connection> {
        Ok(Connection {
            store: self.clone(),
            inner: self.source.connect()?,
            thread: thread::current().id(),
            own: Mutex::default(),
            resumed: Mutex::default(),
            spoiled: AtomicBool::new(false),
            interrupted: AtomicBool::new(false),
        })
    }

    fn write(&self, connection: &Connection, key: &str, value: &str) -> FixtureResult {
        let client = connection.client();
        let locked = || self.writer(key).is_some_and(|(state, _)| !state.is_finished());
        match self.defect {
            Some(AutoCommits) => {
                return Ok(self.source.connect()?.client(Gate::open()).write(key, value)?);
            }
            Some(TakesNoLocks) if locked() => return Ok(()),
            Some(IsPlain) if client.branch().is_none() && !connection.unfinished().is_empty() => {
                return Err("the connection is busy".into());
            }
            Some(WaitsForLocks) => {
                assert!(
                    self.source.wait_until(|_| !locked() || connection.interrupted.load(SeqCst))
                );
            }
            _ => {}
        }
        client.write(key, value)?;
        if let Some(xid) = client.branch() {
            self.writes.lock().unwrap().insert(key.to_owned(), (xid.clone(), value.to_owned()));
        }
        Ok(())
    }

    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        Ok(match self.writer(key) {
            Some((BranchState::Prepared, value)) if self.has(ShowsWritesAtPrepare) => Some(value),
            _ => self.source.committed(key),
        })
    }

    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    fn restart(&self) -> FixtureResult {
        if self.has(LosesPreparedWorkOnRestart) {
            let connection = self.source.connect()?;
            self.source.in_doubt().iter().try_for_each(|xid| connection.rollback(xid))?;
        }
        if self.has(ChangesIdentityOnRestart) {
            self.source.set_info(ResourceInfo::new("the next process"));
        }
        self.source.restart();
        Ok(())
    }

    fn complete_heuristically(&self, xid: &Xid, outcome: XaCode) -> FixtureResult {
        Ok(self.source.complete_heuristically(xid, outcome)?)
    }

    fn read_through(&self, connection: &Connection, key: &str) -> FixtureResult<Option<String>> {
        Ok(connection.client().read(key)?)
    }

    fn begin_local(&self, connection: &Connection) -> FixtureResult {
        Ok(connection.client().begin()?)
    }

    fn commit_local(&self, connection: &Connection) -> FixtureResult {
        Ok(connection.client().commit()?)
    }

    fn fail_statement(&self, connection: &Connection) -> FixtureResult {
        connection.spoiled.store(connection.client().begin().is_err(), SeqCst);
        Ok(())
    }

    fn connect_to_another(&self) -> FixtureResult<Connection> {
        Self::sound(ScriptedSource::new("another")).connect()
    }
}
