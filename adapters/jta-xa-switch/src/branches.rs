//! The unprepared branches of one source. A switch need not refuse what a correct manager never
//! asks, and some do not: Berkeley DB prepares a branch that is active, or was ended as failed.
//! So the rules whose breach could commit wrong work are kept here.

use std::collections::HashMap;
use std::thread::ThreadId;

use jta_xa::{Flags, XaCode, XaError, XaResult, Xid};

use crate::thread::closed;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BranchState {
    Active,
    Suspended,
    Ended,
    /// Some thread is preparing, committing or undoing it.
    Completing,
}

pub(crate) struct Branch {
    /// The thread of control that started it.
    pub(crate) owner: ThreadId,
    /// Tells it from a later branch with the same XID.
    pub(crate) serial: u64,
    pub(crate) state: BranchState,
    /// Why it can only roll back.
    pub(crate) rollback_only: Option<XaError>,
}

/// What a connection's thread is doing.
#[derive(Default)]
pub(crate) struct ThreadState {
    /// The branches that it owns.
    owned: Vec<Xid>,
    /// Why it takes no more work.
    pub(crate) broken: Option<XaError>,
    /// How many of the application's closures are running or waiting to.
    pub(crate) closures: usize,
    /// Whether a closure has run outside a branch, and may have left a local transaction open.
    pub(crate) local_work: bool,
    /// Stops the closure that is running.
    pub(crate) cancel: Option<Box<dyn FnOnce() + Send>>,
}

#[derive(Default)]
pub(crate) struct Branches {
    by_xid: HashMap<Xid, Branch>,
    pub(crate) threads: HashMap<ThreadId, ThreadState>,
    serial: u64,
}

impl Branches {
    pub(crate) fn get(&mut self, xid: &Xid) -> Option<&mut Branch> {
        self.by_xid.get_mut(xid)
    }

    pub(crate) fn owned_by(&self, thread: ThreadId) -> impl Iterator<Item = (&Xid, &Branch)> {
        let owned =
            self.threads.get(&thread).into_iter().flat_map(|thread_state| &thread_state.owned);
        owned.filter_map(|xid| self.by_xid.get_key_value(xid))
    }

    pub(crate) fn active_on(&self, thread: ThreadId) -> Option<(&Xid, &Branch)> {
        self.owned_by(thread).find(|(_, branch)| branch.state == BranchState::Active)
    }

    /// Whether the thread has no association, suspended or not, and no closure.
    pub(crate) fn is_free(&self, thread: ThreadId) -> bool {
        self.threads.get(&thread).is_some_and(|thread_state| thread_state.closures == 0)
            && !self.has_association(thread)
    }

    pub(crate) fn has_association(&self, thread: ThreadId) -> bool {
        self.owned_by(thread).any(|(_, branch)| branch.is_associated())
    }

    pub(crate) fn check_usable(&self, thread: ThreadId) -> XaResult<()> {
        let thread_state = self.threads.get(&thread).ok_or_else(closed)?;
        thread_state.broken.clone().map_or(Ok(()), Err)
    }

    /// From now on the thread takes no work from the application, so its active branch is lost.
    pub(crate) fn set_broken(&mut self, thread: ThreadId, why: &dyn std::fmt::Display) {
        let message = format!("the connection takes no more work: {why}");
        if let Some(xid) = self.active_on(thread).map(|(xid, _)| xid.clone()) {
            self.set_rollback_only(&xid, XaError::new(XaCode::RB_OTHER, message.clone()));
        }
        if let Some(thread_state) = self.threads.get_mut(&thread) {
            thread_state.broken.get_or_insert(XaError::new(XaCode::RM_FAIL, message));
        }
    }

    pub(crate) fn set_rollback_only(&mut self, xid: &Xid, cause: XaError) {
        if let Some(branch) = self.get(xid) {
            branch.rollback_only.get_or_insert(cause);
        }
    }

    pub(crate) fn remove(&mut self, xid: &Xid) {
        let owner = self.by_xid.remove(xid).and_then(|branch| self.threads.get_mut(&branch.owner));
        if let Some(thread_state) = owner {
            thread_state.owned.retain(|owned| owned != xid);
        }
    }

    /// Checks a `start`, and enters it before the switch is called, so that no other thread can
    /// take or complete the branch meanwhile. Returns the state that the branch had.
    pub(crate) fn start(
        &mut self,
        thread: ThreadId,
        xid: &Xid,
        flags: Flags,
    ) -> XaResult<Option<BranchState>> {
        self.check_usable(thread)?;
        if self.active_on(thread).is_some() {
            return Err(protocol("the connection is associated with a branch already"));
        }
        let Some(branch) = self.by_xid.get_mut(xid) else {
            if flags != Flags::NONE {
                return Err(XaError::new(XaCode::NOTA, format!("{xid} is no open branch")));
            }
            self.serial += 1;
            let (owner, serial, state) = (thread, self.serial, BranchState::Active);
            self.by_xid.insert(xid.clone(), Branch { owner, serial, state, rollback_only: None });
            self.threads.entry(thread).or_default().owned.push(xid.clone());
            return Ok(None);
        };
        match (flags, branch.state) {
            (Flags::NONE, _) => Err(XaError::new(XaCode::DUP_ID, format!("{xid} exists already"))),
            _ if branch.owner != thread => Err(protocol("another connection has the branch")),
            (Flags::RESUME, BranchState::Suspended) | (Flags::JOIN, BranchState::Ended) => {
                match &branch.rollback_only {
                    Some(cause) => Err(cause.clone()),
                    None => Ok(Some(std::mem::replace(&mut branch.state, BranchState::Active))),
                }
            }
            (Flags::RESUME, _) => Err(protocol("the branch is not suspended")),
            _ => Err(protocol("the branch is suspended, or is being completed")),
        }
    }

    /// Checks an `end`, and returns why the branch can only roll back, if so.
    pub(crate) fn check_end(
        &mut self,
        thread: ThreadId,
        xid: &Xid,
        flags: Flags,
    ) -> XaResult<Option<XaError>> {
        match self.get(xid) {
            None => Err(XaError::new(XaCode::NOTA, format!("{xid} is no open branch"))),
            Some(branch) if branch.owner != thread || !branch.is_associated() => {
                Err(protocol("the connection is not associated with the branch"))
            }
            Some(Branch { state: BranchState::Suspended, .. }) if flags == Flags::SUSPEND => {
                Err(protocol("the branch is suspended already"))
            }
            Some(branch) => Ok(branch.rollback_only.clone()),
        }
    }
}

impl Branch {
    fn is_associated(&self) -> bool {
        matches!(self.state, BranchState::Active | BranchState::Suspended)
    }
}

pub(crate) fn protocol(message: &'static str) -> XaError {
    XaError::new(XaCode::PROTO, message)
}
