//! The branches that this process has at one peer, and the connections that own them.

use std::collections::BTreeMap;
use std::time::Duration;

use jta_xa::{Characteristics, XaCode, XaError, XaResult, Xid};

#[derive(Default)]
pub(super) struct Table {
    pub(super) branches: BTreeMap<Xid, Branch>,
    pub(super) starts: u64,
}

#[derive(Clone, Default)]
pub(super) struct Branch {
    /// `None` for one that this process knows only by its XID.
    pub(super) start: Option<u64>,
    /// The connection that started it is open.
    pub(super) owned: bool,
    pub(super) state: State,
    pub(super) timeout: Option<Duration>,
    pub(super) characteristics: Characteristics,
    pub(super) requests: u32,
    pub(super) unanswered: u32,
    pub(super) import: Option<String>,
    /// Why it can only roll back.
    pub(super) failure: Option<XaError>,
}

#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum State {
    Active,
    Suspended,
    Ended,
    /// A call that completes it is under way.
    Completing,
    /// Its prepare failed, and may have taken effect.
    Unsettled,
    #[default]
    Prepared,
}

#[derive(Default)]
pub(super) struct Session {
    pub(super) active: Option<Xid>,
    /// The branches that it has started, some of which may be over.
    pub(super) started: BTreeMap<Xid, u64>,
    pub(super) timeout: Duration,
    pub(super) scanning: bool,
}

pub(super) fn protocol(message: &str) -> XaError {
    XaError::new(XaCode::PROTO, message)
}

pub(super) fn unknown(xid: &Xid) -> XaError {
    XaError::new(XaCode::NOTA, format!("this process has no branch {xid} at the peer"))
}

impl Table {
    pub(super) fn get(&mut self, xid: &Xid, start: u64) -> Option<&mut Branch> {
        self.branches.get_mut(xid).filter(|branch| branch.start == Some(start))
    }

    /// A branch that `session` has started.
    pub(super) fn own(&mut self, session: &Session, xid: &Xid) -> XaResult<&mut Branch> {
        let branch = self.branches.get_mut(xid).ok_or_else(|| unknown(xid))?;
        if branch.start.is_none() || branch.start.as_ref() != session.started.get(xid) {
            return Err(protocol("the branch belongs to another connection"));
        }
        Ok(branch)
    }
}

impl Branch {
    pub(super) fn fail(&mut self, code: XaCode, reason: &str) {
        self.failure.get_or_insert_with(|| XaError::new(code, reason));
    }

    pub(super) fn check(&self) -> XaResult<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    pub(super) fn has_voted(&self) -> bool {
        !matches!(self.state, State::Active | State::Suspended | State::Ended)
    }
}
