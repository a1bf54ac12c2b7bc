//! The branches and the data of a scripted resource, under the rules of XA.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use jta_xa::{Characteristics, Flags, Marker, TransactionId, Vote, XaCode, XaError, XaResult, Xid};

/// Where a branch of a scripted resource stands, or how it ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BranchState {
    /// A connection works for it.
    Active,
    /// Its work is set aside.
    Suspended,
    /// Its work has ended, and it has not voted.
    Idle,
    /// It has voted to commit.
    Prepared,
    /// It voted read-only.
    ReadOnly,
    /// It committed.
    Committed,
    /// It rolled back.
    RolledBack,
    /// The resource ended it by itself, in the way that the `XA_HEUR*` code says.
    Heuristic(XaCode),
    /// It was heuristic, and has been forgotten.
    Forgotten(XaCode),
}

impl BranchState {
    /// Whether the resource is done with the branch, and answers `XAER_NOTA` for it.
    pub fn is_finished(self) -> bool {
        matches!(self, Self::ReadOnly | Self::Committed | Self::RolledBack | Self::Forgotten(_))
    }

    fn is_open(self) -> bool {
        matches!(self, Self::Active | Self::Suspended | Self::Idle)
    }
}

pub(super) type Writes = BTreeMap<String, String>;

#[derive(Debug, Default)]
struct Branch {
    /// Its place in the history, which holds its state.
    position: usize,
    active: BTreeSet<u64>,
    suspended: BTreeSet<u64>,
    connections: BTreeSet<u64>,
    rollback_only: Option<XaCode>,
    deadline: Option<Instant>,
    declared: Characteristics,
    snapshot: Option<Writes>,
    writes: Writes,
}

impl Branch {
    fn mark_rollback_only(&mut self, code: XaCode) {
        self.rollback_only.get_or_insert(code);
        self.writes.clear();
    }
}

#[derive(Debug, Default)]
pub(super) struct Session {
    pub(super) local: Option<Writes>,
    pub(super) timeout: Duration,
    pub(super) interrupted: bool,
    scanning: bool,
}

#[derive(Debug, Default)]
pub(super) struct Store {
    branches: BTreeMap<Xid, Branch>,
    pub(super) history: Vec<(Xid, BranchState)>,
    pub(super) sessions: HashMap<u64, Session>,
    pub(super) data: Writes,
    /// `None` is a tombstone.
    pub(super) markers: BTreeMap<TransactionId, Option<Marker>>,
    pub(super) read_only_votes: bool,
}

pub(super) fn refuse<T>(code: XaCode, why: &'static str) -> XaResult<T> {
    Err(XaError::new(code, why))
}

impl Store {
    pub(super) fn session(&mut self, connection: u64) -> XaResult<&mut Session> {
        let lost = || XaError::new(XaCode::RM_FAIL, "the connection was lost in a restart");
        self.sessions.get_mut(&connection).ok_or_else(lost)
    }

    /// The branch that the connection works for.
    pub(super) fn association(&self, connection: u64) -> Option<&Xid> {
        self.branches.iter().find(|(_, branch)| branch.active.contains(&connection)).map(|b| b.0)
    }

    pub(super) fn holds_branch(&self, connection: u64) -> bool {
        self.branches.values().any(|branch| {
            branch.connections.contains(&connection) && self.history[branch.position].1.is_open()
        })
    }

    fn find(&mut self, xid: &Xid) -> XaResult<(&mut Branch, &mut BranchState)> {
        let Some(branch) = self.branches.get_mut(xid) else {
            return refuse(XaCode::NOTA, "there is no such branch");
        };
        let state = &mut self.history[branch.position].1;
        if state.is_open() && branch.deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            branch.mark_rollback_only(XaCode::RB_TIMEOUT);
        }
        Ok((branch, state))
    }

    pub(super) fn open_branch(&mut self, xid: &Xid, state: BranchState) {
        let position = self.history.len();
        self.history.push((xid.clone(), state));
        self.branches.insert(xid.clone(), Branch { position, ..Branch::default() });
    }

    /// Moves a branch to a state in which it holds no work, applying that work or dropping it.
    pub(super) fn complete(&mut self, xid: &Xid, state: BranchState) {
        let Some(branch) = self.branches.remove(xid) else { return };
        let position = branch.position;
        self.history[position].1 = state;
        if matches!(state, BranchState::Committed | BranchState::Heuristic(XaCode::HEUR_COM)) {
            self.data.extend(branch.writes);
        }
        if !state.is_finished() {
            self.branches.insert(xid.clone(), Branch { position, ..Branch::default() });
        }
    }

    pub(super) fn start(&mut self, connection: u64, xid: &Xid, flags: Flags) -> XaResult<()> {
        if xid.is_null() || ![Flags::NONE, Flags::JOIN, Flags::RESUME].contains(&flags) {
            return refuse(XaCode::INVAL, "start takes a real XID, and JOIN, RESUME or no flag");
        }
        if self.association(connection).is_some() {
            return refuse(XaCode::PROTO, "the connection is associated already");
        }
        let session = self.session(connection)?;
        if session.local.is_some() {
            return refuse(XaCode::OUTSIDE, "the connection is inside a local transaction");
        }
        let timeout = Some(session.timeout).filter(|timeout| !timeout.is_zero());
        if flags == Flags::NONE {
            if self.branches.contains_key(xid) {
                return refuse(XaCode::DUP_ID, "the branch exists already");
            }
            self.open_branch(xid, BranchState::Idle);
            self.find(xid)?.0.deadline = timeout.and_then(|t| Instant::now().checked_add(t));
        }
        let (branch, state) = self.find(xid)?;
        if !state.is_open() || branch.suspended.contains(&connection) != (flags == Flags::RESUME) {
            return refuse(XaCode::PROTO, "the branch cannot be entered in this way");
        }
        branch.suspended.remove(&connection);
        if branch.rollback_only.is_none() {
            branch.active.insert(connection);
            branch.connections.insert(connection);
        }
        reassess(branch, state)
    }

    pub(super) fn declare(&mut self, xid: &Xid, declared: Characteristics) -> XaResult<()> {
        self.find(xid)?.0.declared = declared;
        Ok(())
    }

    pub(super) fn declared(&self, xid: Option<&Xid>) -> Characteristics {
        xid.and_then(|xid| self.branches.get(xid)).map(|it| it.declared).unwrap_or_default()
    }

    pub(super) fn open_snapshot(&mut self, xid: &Xid) -> XaResult<()> {
        let data = self.data.clone();
        let (branch, state) = self.find(xid)?;
        if *state != BranchState::Active || !branch.declared.is_read_only() {
            return refuse(XaCode::PROTO, "the branch is not active and read-only");
        }
        branch.snapshot = Some(data);
        Ok(())
    }

    /// The committed data, as a branch or local work sees it.
    pub(super) fn visible(&self, xid: Option<&Xid>) -> &Writes {
        xid.and_then(|xid| self.branches.get(xid)?.snapshot.as_ref()).unwrap_or(&self.data)
    }

    pub(super) fn end(&mut self, connection: u64, xid: &Xid, flags: Flags) -> XaResult<()> {
        if ![Flags::SUCCESS, Flags::FAIL, Flags::SUSPEND].contains(&flags) {
            return refuse(XaCode::INVAL, "end takes SUCCESS, FAIL or SUSPEND");
        }
        let (branch, state) = self.find(xid)?;
        let suspending = flags == Flags::SUSPEND;
        if !(branch.active.remove(&connection)
            || !suspending && branch.suspended.remove(&connection))
        {
            return refuse(XaCode::PROTO, "the connection is not associated with the branch");
        }
        if suspending && branch.rollback_only.is_none() {
            branch.suspended.insert(connection);
        }
        let answer = reassess(branch, state);
        if flags == Flags::FAIL {
            branch.mark_rollback_only(XaCode::RB_ROLLBACK);
        }
        answer
    }

    /// Checks that the branch may vote or commit in one phase, and tells whether it wrote.
    fn ready(&mut self, xid: &Xid) -> XaResult<bool> {
        let (branch, state) = self.find(xid)?;
        match (*state, branch.rollback_only) {
            (BranchState::Idle, None) => Ok(!branch.writes.is_empty()),
            (BranchState::Idle, Some(code)) => {
                self.complete(xid, BranchState::RolledBack);
                refuse(code, "the branch could only roll back")
            }
            _ => refuse(XaCode::PROTO, "the branch is associated, or has voted"),
        }
    }

    pub(super) fn prepare(&mut self, xid: &Xid, read_only: bool) -> XaResult<Vote> {
        let wrote = self.ready(xid)?;
        if read_only || self.read_only_votes && !wrote {
            self.complete(xid, BranchState::ReadOnly);
            return Ok(Vote::ReadOnly);
        }
        *self.find(xid)?.1 = BranchState::Prepared;
        Ok(Vote::Commit)
    }

    pub(super) fn commit(&mut self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        match *self.find(xid)?.1 {
            BranchState::Heuristic(code) => return refuse(code, "the resource ended the branch"),
            _ if one_phase => drop(self.ready(xid)?),
            BranchState::Prepared => {}
            _ => return refuse(XaCode::PROTO, "the branch is not prepared"),
        }
        self.complete(xid, BranchState::Committed);
        Ok(())
    }

    pub(super) fn rollback(&mut self, xid: &Xid) -> XaResult<()> {
        if let BranchState::Heuristic(code) = *self.find(xid)?.1 {
            return refuse(code, "the resource ended the branch");
        }
        self.complete(xid, BranchState::RolledBack);
        Ok(())
    }

    pub(super) fn forget(&mut self, xid: &Xid) -> XaResult<()> {
        let BranchState::Heuristic(code) = *self.find(xid)?.1 else {
            return refuse(XaCode::PROTO, "the branch is not heuristic");
        };
        self.complete(xid, BranchState::Forgotten(code));
        Ok(())
    }

    pub(super) fn in_doubt(&self) -> Vec<Xid> {
        let listed = |(_, branch): &(&Xid, &Branch)| !self.history[branch.position].1.is_open();
        self.branches.iter().filter(listed).map(|(xid, _)| xid.clone()).collect()
    }

    pub(super) fn recover(&mut self, connection: u64, flags: Flags) -> XaResult<Vec<Xid>> {
        let (session, opens) = (self.session(connection)?, flags.contains(Flags::START_SCAN));
        if !Flags::FULL_SCAN.contains(flags) || !(opens || session.scanning) {
            return refuse(XaCode::INVAL, "no scan is open, or the flags are not a scan's");
        }
        session.scanning = !flags.contains(Flags::END_SCAN);
        Ok(if opens { self.in_doubt() } else { Vec::new() })
    }

    pub(super) fn interrupt(&mut self, connection: u64, xid: &Xid) -> XaResult<()> {
        if let Ok((branch, state)) = self.find(xid)
            && state.is_open()
            && branch.connections.contains(&connection)
        {
            branch.mark_rollback_only(XaCode::RB_TIMEOUT);
            self.session(connection)?.interrupted = true;
        }
        Ok(())
    }

    pub(super) fn commit_with_marker(&mut self, xid: &Xid, marker: &Marker) -> XaResult<()> {
        self.ready(xid)?;
        if self.markers.contains_key(marker.transaction()) {
            self.complete(xid, BranchState::RolledBack);
            return refuse(XaCode::RB_INTEGRITY, "the marker's key is taken, or has a tombstone");
        }
        self.markers.insert(*marker.transaction(), Some(marker.clone()));
        self.complete(xid, BranchState::Committed);
        Ok(())
    }

    /// Makes a scripted rollback code from `start` or `end` true.
    pub(super) fn mark_rollback_only(&mut self, connection: u64, xid: &Xid, code: XaCode) {
        if let Ok((branch, state)) = self.find(xid)
            && state.is_open()
        {
            branch.active.remove(&connection);
            branch.suspended.remove(&connection);
            branch.mark_rollback_only(code);
            let _ = reassess(branch, state);
        }
    }

    /// Rolls back the open branches that have lost their last connection.
    pub(super) fn disconnect(&mut self, connection: u64) {
        self.sessions.remove(&connection);
        let mut orphans = Vec::new();
        for (xid, branch) in &mut self.branches {
            let state = &mut self.history[branch.position].1;
            if !(state.is_open() && branch.connections.remove(&connection)) {
                continue;
            }
            if branch.active.remove(&connection) || branch.suspended.remove(&connection) {
                branch.mark_rollback_only(XaCode::RB_COMM_FAIL);
                let _ = reassess(branch, state);
            }
            if branch.connections.is_empty() {
                orphans.push(xid.clone());
            }
        }
        orphans.iter().for_each(|xid| self.complete(xid, BranchState::RolledBack));
    }

    /// The writes of a branch that may still work.
    pub(super) fn writes(&mut self, xid: &Xid) -> XaResult<&mut Writes> {
        let (branch, _) = self.find(xid)?;
        match branch.rollback_only {
            Some(code) => refuse(code, "the branch can only roll back"),
            None => Ok(&mut branch.writes),
        }
    }

    /// Fails if another branch has written `key`, and then marks the branch that asked rollback-only.
    pub(super) fn check_lock(&mut self, xid: Option<&Xid>, key: &str) -> XaResult<()> {
        if !self.branches.iter().any(|(x, other)| Some(x) != xid && other.writes.contains_key(key))
        {
            return Ok(());
        }
        if let Some(xid) = xid {
            self.find(xid)?.0.mark_rollback_only(XaCode::RB_TRANSIENT);
        }
        refuse(XaCode::RB_TRANSIENT, "another branch holds the key")
    }
}

/// Derives an open branch's state from its associations, and reports whether it can still commit.
fn reassess(branch: &Branch, state: &mut BranchState) -> XaResult<()> {
    *state = match (branch.active.is_empty(), branch.suspended.is_empty()) {
        (false, _) => BranchState::Active,
        (true, false) => BranchState::Suspended,
        (true, true) => BranchState::Idle,
    };
    branch.rollback_only.map_or(Ok(()), |code| refuse(code, "the branch can only roll back"))
}
