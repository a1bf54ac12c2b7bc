//! The caller's side: a peer as an XA resource. `start` and `end` stay in this process.
//!
//! # Invariants
//!
//! - A branch is asked to prepare only if one import has answered each of its requests.
//! - `commit` is sent only after a yes vote, even for a commit in one phase.
//! - One call at a time completes a branch.

mod pending;
mod table;

use std::sync::Arc;
use std::time::Duration;

use jta_xa::{
    Characteristics, Flags, ResourceInfo, Vote, XaCode, XaError, XaResource, XaResult, Xid,
};

use super::message::{MAX_REQUESTS, Message, Request};
pub(crate) use super::peer::Transport;
use super::peer::{MAX_TRIES, Peer, recode};
use crate::platform::Mutex;
pub(crate) use pending::Pending;
use table::{Branch, Session, State, Table, protocol, unknown};

/// Opens connections to one peer. Clones share their branches.
#[derive(Clone)]
pub(crate) struct Caller(Arc<Shared>);

struct Shared {
    peer: Peer,
    table: Mutex<Table>,
}

/// A connection holds no socket. It only owns branches.
pub(crate) struct Connection {
    caller: Caller,
    info: ResourceInfo,
    /// Locked before the table.
    session: Mutex<Session>,
}

fn check_call(xid: &Xid, flags: Flags, allowed: [Flags; 3]) -> XaResult<()> {
    if xid.is_null() || !allowed.contains(&flags) {
        let message = format!("cannot do that for {xid} with {flags:?}");
        return Err(XaError::new(XaCode::INVAL, message));
    }
    Ok(())
}

impl Caller {
    pub(crate) fn new(transport: Arc<dyn Transport>) -> Self {
        Self(Arc::new(Shared { peer: Peer::new(transport), table: Mutex::default() }))
    }

    /// Asks the peer for its identity.
    pub(crate) fn connect(&self) -> XaResult<Connection> {
        Ok(self.connection(self.0.peer.identify()?))
    }

    /// Makes no call, if the peer's identity is known. Each answer is checked against it.
    pub(crate) fn connect_if_known(&self) -> Option<Connection> {
        Some(self.connection(self.0.peer.known()?))
    }

    fn connection(&self, info: ResourceInfo) -> Connection {
        Connection { caller: self.clone(), info, session: Mutex::default() }
    }
}

impl Connection {
    fn shared(&self) -> &Shared {
        &self.caller.0
    }

    /// The `start` of the branch that it is associated with.
    pub(crate) fn association(&self) -> Option<u64> {
        let session = self.session.lock();
        session.started.get(session.active.as_ref()?).copied()
    }

    pub(crate) fn holds_no_branch(&self) -> bool {
        let (session, mut table) = (self.session.lock(), self.shared().table.lock());
        session.started.iter().all(|(xid, start)| table.get(xid, *start).is_none())
    }

    /// Counts a request in the branch that it is associated with. `remaining` is the time that the
    /// transaction has left.
    pub(crate) fn request(&self, remaining: Option<Duration>) -> XaResult<Pending> {
        let (session, mut table) = (self.session.lock(), self.shared().table.lock());
        let xid =
            session.active.clone().ok_or_else(|| protocol("the branch takes no more work"))?;
        let branch = table.own(&session, &xid)?;
        if branch.requests == MAX_REQUESTS {
            let reason = format!("a transaction can send a peer at most {MAX_REQUESTS} requests");
            branch.fail(XaCode::RB_OTHER, &reason);
        }
        branch.check()?;
        branch.requests += 1;
        branch.unanswered += 1;
        let request = Request {
            xid,
            start: branch.start.unwrap_or_default(),
            number: branch.requests,
            import: branch.import.clone(),
            timeout: remaining.or(branch.timeout),
            characteristics: branch.characteristics,
        };
        Ok(Pending { caller: self.caller.clone(), info: self.info.clone(), request, over: false })
    }

    /// Runs `calls` on a branch in one of `states`. A branch that this process does not know may be
    /// prepared. The branch is forgotten, unless `calls` leaves it prepared or unsettled for a
    /// connection that is still open.
    fn complete<T>(
        &self,
        xid: &Xid,
        states: &[State],
        calls: impl FnOnce(&mut Branch) -> XaResult<T>,
    ) -> XaResult<T> {
        if xid.is_null() {
            return Err(XaError::new(XaCode::INVAL, "the null XID names no branch"));
        }
        let mut table = self.shared().table.lock();
        if !states.contains(&State::Prepared) && !table.branches.contains_key(xid) {
            return Err(unknown(xid));
        }
        let held = table.branches.entry(xid.clone()).or_default();
        match held.state {
            state if states.contains(&state) => {}
            State::Completing if states == [State::Prepared] => {
                return Err(XaError::new(XaCode::RETRY, "another call is completing the branch"));
            }
            _ => return Err(protocol("the branch is not in a state for that call")),
        }
        let mut branch = held.clone();
        held.state = State::Completing;
        drop(table);

        let result = calls(&mut branch);
        let mut table = self.shared().table.lock();
        match table.branches.get_mut(xid) {
            Some(held) if held.owned && branch.state != State::Completing => {
                held.state = branch.state;
            }
            _ => drop(table.branches.remove(xid)),
        }
        result
    }

    /// Leaves `branch` prepared, unsettled, or `Completing` if it is over.
    fn vote(&self, xid: &Xid, branch: &mut Branch) -> XaResult<Vote> {
        branch.state = State::Completing;
        if branch.unanswered > 0 {
            branch.fail(XaCode::RB_PROTO, "a request to the peer was still waiting for its answer");
        }
        if let Err(failure) = branch.check() {
            let transient = self.abandon(xid, branch).err().filter(|e| e.code().is_transient());
            return Err(transient.unwrap_or(failure));
        }
        let (Some(start), Some(import)) = (branch.start, branch.import.clone()) else {
            return Ok(Vote::ReadOnly);
        };
        let call = Message::Prepare { xid: xid.clone(), start, import, requests: branch.requests };
        let vote = self.shared().peer.prepare(&self.info, &call);
        match &vote {
            Ok(Vote::Commit) => branch.state = State::Prepared,
            Err(error) if !error.code().is_rollback() => branch.state = State::Unsettled,
            _ => {}
        }
        vote
    }

    fn abandon(&self, xid: &Xid, branch: &Branch) -> XaResult<()> {
        match branch.start {
            Some(start) if branch.requests > 0 => self.shared().peer.abandon(xid, start),
            _ => Ok(()),
        }
    }

    /// Both phases. Until the commit is sent, any failure is a certain rollback.
    fn commit_alone(&self, xid: &Xid, branch: &mut Branch) -> XaResult<()> {
        let peer = &self.shared().peer;
        match self.vote(xid, branch) {
            Ok(Vote::Commit) => branch.state = State::Completing,
            Ok(Vote::ReadOnly) => return Ok(()),
            Err(error) if error.code().is_rollback() => return Err(error),
            Err(error) => {
                let code = match peer.rollback(&self.info, xid, branch.start).map_err(|e| e.code())
                {
                    Err(code) if code.is_heuristic() || code.is_rollback() => code,
                    Ok(()) | Err(XaCode::NOTA) => XaCode::RB_COMM_FAIL,
                    // This code makes the manager send the rollback again, until it arrives.
                    Err(_) => return Err(recode(XaCode::PROTO, &error)),
                };
                branch.state = State::Completing;
                return Err(recode(code, &error));
            }
        }
        let mut answer = peer.commit(&self.info, xid, branch.start);
        for _ in 1..MAX_TRIES {
            if answer.as_ref().is_err_and(|error| error.code() == XaCode::RETRY) {
                answer = peer.commit(&self.info, xid, branch.start);
            }
        }
        // From a commit in one phase, most other codes would mean that nothing was committed.
        answer.map_err(|e| if e.code().is_heuristic() { e } else { recode(XaCode::RM_FAIL, &e) })
    }
}

impl XaResource for Connection {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        check_call(xid, flags, [Flags::NONE, Flags::JOIN, Flags::RESUME])?;
        let (mut session, mut table) = (self.session.lock(), self.shared().table.lock());
        if session.active.is_some() {
            return Err(protocol("the connection is associated already"));
        }
        if flags == Flags::NONE {
            if table.branches.contains_key(xid) {
                return Err(XaError::new(XaCode::DUP_ID, format!("{xid} is in use")));
            }
            session.started.retain(|xid, start| table.get(xid, *start).is_some());
            table.starts += 1;
            session.started.insert(xid.clone(), table.starts);
            let (start, timeout) = (Some(table.starts), Some(session.timeout));
            let timeout = timeout.filter(|timeout| !timeout.is_zero());
            let state = State::Active;
            let branch = Branch { start, owned: true, state, timeout, ..Branch::default() };
            table.branches.insert(xid.clone(), branch);
        } else {
            let branch = table.own(&session, xid)?;
            if branch.state != if flags == Flags::JOIN { State::Ended } else { State::Suspended } {
                return Err(protocol("the branch is not in a state for that call"));
            }
            branch.state = if branch.failure.is_none() { State::Active } else { State::Ended };
            branch.check()?;
        }
        session.active = Some(xid.clone());
        Ok(())
    }

    /// The callee enforces them, or refuses the first request.
    fn start_with(&self, xid: &Xid, characteristics: Characteristics) -> XaResult<()> {
        self.start(xid, Flags::NONE)?;
        let (session, mut table) = (self.session.lock(), self.shared().table.lock());
        table.own(&session, xid).map(|branch| branch.characteristics = characteristics)
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        check_call(xid, flags, [Flags::SUCCESS, Flags::FAIL, Flags::SUSPEND])?;
        let (mut session, mut table) = (self.session.lock(), self.shared().table.lock());
        let branch = table.own(&session, xid)?;
        match branch.state {
            State::Active => session.active = None,
            State::Suspended if flags != Flags::SUSPEND => {}
            _ => return Err(protocol("the connection is not associated with that branch")),
        }
        let health = branch.check();
        let suspends = flags == Flags::SUSPEND && health.is_ok();
        branch.state = if suspends { State::Suspended } else { State::Ended };
        if flags == Flags::FAIL {
            branch.fail(XaCode::RB_ROLLBACK, "the branch was ended as failed");
        }
        health
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        self.complete(xid, &[State::Ended], |branch| self.vote(xid, branch))
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        if one_phase {
            return self.complete(xid, &[State::Ended], |branch| self.commit_alone(xid, branch));
        }
        self.complete(xid, &[State::Prepared], |branch| {
            branch.state = State::Completing;
            self.shared().peer.commit(&self.info, xid, branch.start)
        })
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        self.complete(xid, &[State::Ended, State::Unsettled, State::Prepared], |branch| {
            match std::mem::replace(&mut branch.state, State::Completing) {
                State::Ended => self.abandon(xid, branch),
                _ => self.shared().peer.rollback(&self.info, xid, branch.start),
            }
        })
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        self.complete(xid, &[State::Prepared], |branch| {
            let forgotten = self.shared().peer.forget(&self.info, xid);
            if forgotten.is_ok() {
                branch.state = State::Completing;
            }
            forgotten
        })
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        let (mut session, starts) = (self.session.lock(), flags.contains(Flags::START_SCAN));
        if !Flags::FULL_SCAN.contains(flags) || !(starts || session.scanning) {
            return Err(XaError::new(XaCode::INVAL, format!("cannot scan with {flags:?} now")));
        }
        // After a failure, an empty next step would pass for a whole list.
        session.scanning = false;
        drop(session);
        let listed = if starts { self.shared().peer.recover(&self.info)? } else { Vec::new() };
        self.session.lock().scanning = !flags.contains(Flags::END_SCAN);
        Ok(listed)
    }

    fn transaction_timeout(&self) -> XaResult<Duration> {
        Ok(self.session.lock().timeout)
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> XaResult<bool> {
        self.session.lock().timeout = timeout;
        Ok(true)
    }

    /// A prepare that is under way ends at the peer's own timeout, which is no later than ours.
    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        let (session, mut table) = (self.session.lock(), self.shared().table.lock());
        let Some(branch) = table.own(&session, xid).ok().filter(|branch| !branch.has_voted())
        else {
            return Ok(());
        };
        branch.fail(XaCode::RB_TIMEOUT, "the branch was stopped");
        let branch = branch.clone();
        drop((table, session));
        self.abandon(xid, &branch).or_else(|e| if e.code().is_rollback() { Ok(()) } else { Err(e) })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let started = std::mem::take(&mut self.session.lock().started);
        for (xid, start) in started {
            let mut table = self.shared().table.lock();
            let Some(branch) = table.get(&xid, start) else { continue };
            branch.owned = false;
            if branch.state == State::Completing {
                continue;
            }
            let branch = table.branches.remove(&xid);
            drop(table);
            if let Some(branch) = branch.filter(|branch| !branch.has_voted()) {
                let _ = self.abandon(&xid, &branch);
            }
        }
    }
}
