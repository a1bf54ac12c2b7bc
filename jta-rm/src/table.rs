//! The branch table and the association rules. Nothing here calls the storage: what it must be
//! told is left in [`Deferred`].

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::Instant;

use jta_xa::{Flags, XaCode, XaError, XaResult, Xid};

use crate::branch::{Association, Branch, BranchId, ConnectionId, Holder, Phase};
use crate::error::protocol;

/// What the table knows of a connection. It lasts as long as the connection or one of its sessions.
#[derive(Default)]
pub(crate) struct ConnectionState {
    /// The branch that it is associated with.
    pub(crate) active: Option<BranchId>,
    /// Its open local transaction.
    pub(crate) local: Option<BranchId>,
    /// Every branch that it is a member of.
    pub(crate) branches: HashSet<BranchId>,
    pub(crate) interrupted: bool,
}

/// Calls to the storage, for when the table's lock has been let go.
pub(crate) struct Deferred<W> {
    pub(crate) release: Vec<W>,
    pub(crate) wake: bool,
}

impl<W> Default for Deferred<W> {
    fn default() -> Self {
        Self { release: Vec::new(), wake: false }
    }
}

pub(crate) struct Table<W> {
    branches: HashMap<BranchId, Branch<W>>,
    xids: BTreeMap<Xid, BranchId>,
    connections: HashMap<ConnectionId, ConnectionState>,
    deadlines: BTreeSet<(Instant, BranchId)>,
    serial: u64,
    halted: Option<XaError>,
    pub(crate) deferred: Deferred<W>,
}

impl<W> Table<W> {
    pub(crate) fn new() -> Self {
        Self {
            branches: HashMap::new(),
            xids: BTreeMap::new(),
            connections: HashMap::new(),
            deadlines: BTreeSet::new(),
            serial: 0,
            halted: None,
            deferred: Deferred::default(),
        }
    }

    pub(crate) fn check_running(&self) -> XaResult<()> {
        self.halted.clone().map_or(Ok(()), Err)
    }

    /// Stops all work. Prepared branches keep their locks, so nobody may be left waiting for one.
    pub(crate) fn halt(&mut self, cause: &dyn std::fmt::Display) {
        if self.halted.is_none() {
            let message = format!("the resource has halted until it is opened again: {cause}");
            self.halted = Some(XaError::new(XaCode::RM_FAIL, message));
            self.branches.values().for_each(|branch| branch.stop.set(true));
            self.deferred.wake = true;
        }
    }

    pub(crate) fn find(&self, xid: &Xid) -> XaResult<BranchId> {
        check_xid(xid)?;
        let unknown = || XaError::new(XaCode::NOTA, format!("there is no branch {xid}"));
        self.xids.get(xid).copied().ok_or_else(unknown)
    }

    pub(crate) fn branch(&mut self, id: BranchId) -> XaResult<&mut Branch<W>> {
        self.branches.get_mut(&id).ok_or_else(|| XaError::new(XaCode::NOTA, "the branch is over"))
    }

    /// The global branches, in the order of their XIDs.
    pub(crate) fn global(&self) -> impl Iterator<Item = (&Xid, &Branch<W>)> {
        self.xids.iter().filter_map(|(xid, id)| Some((xid, self.branches.get(id)?)))
    }

    /// The local work in which a statement of `connection` is running.
    pub(crate) fn running_local(&self, connection: ConnectionId) -> Option<&Branch<W>> {
        let holder = Some(Holder::Statement(connection));
        self.branches.values().find(|branch| branch.xid.is_none() && branch.holder == holder)
    }

    pub(crate) fn insert(&mut self, branch: Branch<W>) -> BranchId {
        self.serial += 1;
        let id = BranchId(self.serial);
        self.xids.extend(branch.xid.clone().map(|xid| (xid, id)));
        self.deadlines.extend(branch.deadline.map(|deadline| (deadline, id)));
        self.branches.insert(id, branch);
        id
    }

    pub(crate) fn remove(&mut self, id: BranchId) {
        self.detach(id);
        let Some(branch) = self.branches.remove(&id) else { return };
        if let Some(xid) = &branch.xid {
            self.xids.remove(xid);
        }
        self.deferred.release.extend(branch.work);
    }

    /// Frees a branch from its connections and its deadline.
    pub(crate) fn detach(&mut self, id: BranchId) {
        let Some(branch) = self.branches.get_mut(&id) else { return };
        if let Some(deadline) = branch.deadline.take() {
            self.deadlines.remove(&(deadline, id));
        }
        for (member, _) in branch.members.drain(..) {
            if let Some(entry) = self.connections.get_mut(&member) {
                entry.branches.remove(&id);
                entry.active.take_if(|active| *active == id);
                entry.local.take_if(|local| *local == id);
            }
        }
    }

    /// Leaves an open branch no way but rollback, and frees what it holds. The first cause stays.
    pub(crate) fn mark_rollback_only(&mut self, id: BranchId, cause: XaError) {
        let Some(branch) = self.branches.get_mut(&id) else { return };
        match branch.phase {
            Phase::Open => {
                branch.phase = Phase::RollbackOnly(cause);
                self.deferred.release.extend(branch.work.take());
            }
            // Only the storage can tell whether it is too late.
            Phase::Voting => {}
            Phase::RollbackOnly(_) | Phase::Prepared | Phase::Heuristic(_) => return,
        }
        branch.stop.set(true);
        self.deferred.wake |= branch.holder.is_some();
    }

    /// Takes back the work of a statement, whatever became of its branch meanwhile.
    pub(crate) fn check_in(&mut self, id: BranchId, work: Option<W>) {
        let Some(branch) = self.branches.get_mut(&id) else {
            return self.deferred.release.extend(work);
        };
        branch.holder = None;
        match branch.phase {
            Phase::RollbackOnly(_) => self.deferred.release.extend(work),
            _ => branch.work = work,
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    pub(crate) fn expire(&mut self) {
        while self.next_deadline().is_some_and(|deadline| deadline <= Instant::now()) {
            if let Some((_, id)) = self.deadlines.pop_first() {
                self.mark_rollback_only(
                    id,
                    XaError::new(XaCode::RB_TIMEOUT, "the resource's timeout passed"),
                );
            }
        }
    }

    pub(crate) fn connect(&mut self) -> ConnectionId {
        self.serial += 1;
        ConnectionId(self.serial)
    }

    pub(crate) fn connection(&mut self, connection: ConnectionId) -> &mut ConnectionState {
        self.connections.entry(connection).or_default()
    }

    /// The state of a connection that may take new work.
    pub(crate) fn usable_connection(
        &mut self,
        connection: ConnectionId,
    ) -> XaResult<&mut ConnectionState> {
        let entry = self.connection(connection);
        if entry.interrupted {
            return Err(XaError::new(XaCode::RM_FAIL, "the connection has been interrupted"));
        }
        Ok(entry)
    }

    /// Rolls back what the connection leaves half done, and what no other connection has a part in.
    pub(crate) fn disconnect(&mut self, connection: ConnectionId) {
        let entry = self.connection(connection);
        (entry.active, entry.local) = (None, None);
        for id in std::mem::take(&mut entry.branches) {
            let Ok(branch) = self.branch(id) else { continue };
            let ended = branch.association(connection) == Some(Association::Ended);
            branch.members.retain(|(member, _)| *member != connection);
            if branch.holder == Some(Holder::Completion) {
                continue;
            }
            let orphan = branch.members.is_empty();
            if orphan || !ended {
                self.mark_rollback_only(
                    id,
                    XaError::new(XaCode::RB_COMM_FAIL, "its connection was closed"),
                );
            }
            if orphan {
                self.remove(id);
            }
        }
    }

    pub(crate) fn remove_connection(&mut self, connection: ConnectionId) {
        self.disconnect(connection);
        self.connections.remove(&connection);
    }

    pub(crate) fn associate(&mut self, connection: ConnectionId, id: BranchId, state: Association) {
        let Ok(branch) = self.branch(id) else { return };
        branch.members.retain(|(member, _)| *member != connection);
        branch.members.push((connection, state));
        let global = branch.xid.is_some();
        let entry = self.connection(connection);
        entry.branches.insert(id);
        entry.active.take_if(|active| *active == id);
        if global && state == Association::Active {
            entry.active = Some(id);
        }
    }

    /// Checks that the connection is free to start any branch.
    pub(crate) fn check_free(&mut self, connection: ConnectionId) -> XaResult<()> {
        let entry = self.usable_connection(connection)?;
        if entry.active.is_some() {
            return Err(protocol("the connection is associated with a branch already"));
        }
        if entry.local.is_some() {
            return Err(XaError::new(XaCode::OUTSIDE, "the connection is in a local transaction"));
        }
        Ok(())
    }

    /// `start` with [`Flags::JOIN`] or [`Flags::RESUME`].
    pub(crate) fn enter(&mut self, conn: ConnectionId, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.check_free(conn)?;
        let id = self.find(xid)?;
        let branch = self.branch(id)?;
        let suspended = branch.association(conn) == Some(Association::Suspended);
        match (flags == Flags::RESUME, suspended) {
            (true, false) => return Err(protocol(format!("{xid} is not suspended here"))),
            (false, true) => return Err(protocol(format!("{xid} is suspended here: resume it"))),
            _ => {}
        }
        match &branch.phase {
            Phase::Open => {
                self.associate(conn, id, Association::Active);
                Ok(())
            }
            Phase::RollbackOnly(cause) => {
                let cause = cause.clone();
                if suspended {
                    self.associate(conn, id, Association::Ended);
                }
                Err(cause)
            }
            _ => Err(protocol(format!("{xid} takes no more work: its vote has been asked for"))),
        }
    }

    /// `end`, or `None` while a statement of this connection is still running in the branch.
    pub(crate) fn leave(
        &mut self,
        connection: ConnectionId,
        xid: &Xid,
        flags: Flags,
    ) -> XaResult<Option<()>> {
        let id = self.find(xid)?;
        let branch = self.branch(id)?;
        match branch.association(connection) {
            Some(Association::Active) => {}
            Some(Association::Suspended) if flags != Flags::SUSPEND => {}
            _ => return Err(protocol(format!("the connection is not associated with {xid}"))),
        }
        let cause = branch.rollback_cause();
        let running = branch.holder == Some(Holder::Statement(connection));
        if flags == Flags::FAIL {
            self.mark_rollback_only(
                id,
                XaError::new(XaCode::RB_ROLLBACK, "the branch was ended as failed"),
            );
        } else if running && cause.is_none() {
            return Ok(None);
        }
        let suspend = flags == Flags::SUSPEND && cause.is_none();
        let state = if suspend { Association::Suspended } else { Association::Ended };
        self.associate(connection, id, state);
        cause.map_or(Ok(Some(())), Err)
    }

    pub(crate) fn interrupt(&mut self, connection: ConnectionId, xid: &Xid) {
        let Ok(id) = self.find(xid) else { return };
        let entry = self.connection(connection);
        if entry.branches.contains(&id) {
            // A connection that has moved on to other work must be able to finish that.
            entry.interrupted |= entry.active.or(entry.local).is_none_or(|current| current == id);
            self.mark_rollback_only(
                id,
                XaError::new(XaCode::RB_TIMEOUT, "the branch was interrupted"),
            );
        }
    }
}

pub(crate) fn check_xid(xid: &Xid) -> XaResult<()> {
    if xid.is_null() {
        return Err(XaError::new(XaCode::INVAL, "the null XID names no branch"));
    }
    Ok(())
}
