//! `start` and `end`. Neither server can suspend or join, so both are kept here: the branch keeps
//! its session, and the server sees one transaction from the first statement to the vote.

use std::sync::Arc;

use jta_xa::{Characteristics, Flags, XaCode, XaError, XaResult, Xid};

use crate::branch::{Branch, Local, Phase, Work};
use crate::calls::Calls;
use crate::claims::Claim;
use crate::connection::bad_flags;
use crate::savepoint::{ClientSavepoints, UNFINISHED};
use crate::{Connection, Wire};

/// The most unprepared branches of one connection, each of which takes a session on the server.
const MAX_BRANCHES: usize = 32;

fn duplicate(xid: &Xid) -> XaError {
    XaError::new(XaCode::DUP_ID, format!("branch {xid} exists already"))
}

fn outside() -> XaError {
    XaError::new(XaCode::OUTSIDE, "the connection is inside a local transaction")
}

fn wrong_phase(call: &str, xid: &Xid, phase: Phase) -> XaError {
    let state = match phase {
        Phase::Active => "is active",
        Phase::Suspended => "is suspended",
        Phase::Ended => "has ended",
        Phase::Sent => "is completing",
    };
    XaError::new(XaCode::PROTO, format!("cannot {call} branch {xid}, which {state}"))
}

impl<W> Branch<W> {
    pub(crate) fn expect(&self, call: &str, phases: &[Phase]) -> XaResult<()> {
        if phases.contains(&self.phase) {
            return Ok(());
        }
        Err(wrong_phase(call, &self.xid, self.phase))
    }
}

impl<W: Wire> Connection<W> {
    /// See `XaResource::start`.
    ///
    /// # Errors
    /// As there.
    pub async fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.check_xid(xid)?;
        if flags == Flags::NONE {
            return self.start_new(xid, Characteristics::default()).await;
        }
        self.verify_local().await?;
        let found = match flags {
            Flags::JOIN => self.take_up(xid, "join", Phase::Ended)?,
            Flags::RESUME => self.take_up(xid, "resume", Phase::Suspended)?,
            _ => return Err(bad_flags("start", flags)),
        };
        if found { Ok(()) } else { Err(self.not_held(xid).await) }
    }

    /// See `XaResource::start_with`.
    ///
    /// # Errors
    /// As there.
    pub async fn start_with(&self, xid: &Xid, declared: Characteristics) -> XaResult<()> {
        self.check_xid(xid)?;
        self.start_new(xid, declared).await
    }

    async fn start_new(&self, xid: &Xid, declared: Characteristics) -> XaResult<()> {
        self.check_room(xid)?;
        let claims = self.source().claims();
        if claims.get(xid) == Some(Claim::Sent) && self.is_prepared(xid).await? {
            return Err(duplicate(xid));
        }
        let mut guard = self.lock_first_session().await?;
        self.roll_back_abandoned(&mut guard).await?;
        let session = Arc::clone(&guard.session);
        // Behind a pooler nothing is sent now, so this is the only look at local work.
        if session.facts.pooler.is_some() {
            *session.pooled() = None;
            self.verify_local_in(&mut guard).await?;
            if self.table().local != Local::AutoCommit {
                return Err(outside());
            }
        }
        let serial = {
            let mut table = self.table();
            table.check_unassociated()?;
            if !claims.open(xid) {
                return Err(duplicate(xid));
            }
            let serial = table.next_serial;
            table.next_serial += 1;
            table.free.retain(|session| !Arc::ptr_eq(session, &guard.session));
            table.branches.push(Branch {
                xid: xid.clone(),
                serial,
                session: Arc::clone(&guard.session),
                phase: Phase::Active,
                declared,
                work: if self.dialect().begins_late() { Work::NotBegun } else { Work::Empty },
                writes: false,
                calls: Calls::default(),
                conflict: None,
                unseen: false,
                reported: None,
                rollback_only: None,
                aborted: None,
                savepoints: ClientSavepoints::default(),
            });
            serial
        };
        // Whether a local transaction is open is for the server to say: text can mislead.
        let safeguard = guard.state.safeguard;
        let started =
            self.dialect().start(&mut guard, &session.facts, xid, safeguard, declared).await;
        let mut table = self.table();
        let error = match started {
            Ok(active) => {
                guard.state.safeguard.active = active;
                (table.local, table.unverified) = (Local::AutoCommit, false);
                return Ok(());
            }
            Err(error) => error,
        };
        table.branches.retain(|branch| branch.serial != serial);
        table.free.insert(0, Arc::clone(&guard.session));
        claims.release(xid, Claim::Open);
        match error.code() {
            XaCode::OUTSIDE => {
                if table.local == Local::AutoCommit {
                    table.local = Local::Open;
                }
                return Err(outside());
            }
            XaCode::DUP_ID | XaCode::RM_FAIL => {}
            _ => guard.session.close("the connection was closed because a branch failed to start"),
        }
        Err(error)
    }

    fn check_room(&self, xid: &Xid) -> XaResult<()> {
        let mut table = self.table();
        table.check_unassociated()?;
        if table.find(xid).is_some() || table.heuristic.contains(xid) {
            return Err(duplicate(xid));
        }
        if table.branches.len() >= MAX_BRANCHES {
            let text = format!("a connection holds at most {MAX_BRANCHES} unprepared branches");
            return Err(XaError::new(XaCode::RM_ERR, text));
        }
        Ok(())
    }

    /// Makes a branch active again. Returns whether this connection has it.
    fn take_up(&self, xid: &Xid, call: &str, from: Phase) -> XaResult<bool> {
        let mut table = self.table();
        let unassociated = table.check_unassociated();
        let (local, associated) = (table.local, table.active().is_some());
        let Some(branch) = table.find(xid).filter(|_| !associated) else {
            return unassociated.map(|()| false);
        };
        branch.expect(call, &[from])?;
        if let Some(rollback_only) = &branch.rollback_only {
            branch.phase = Phase::Ended;
            return Err(rollback_only.clone());
        }
        unassociated?;
        if matches!(local, Local::Open | Local::Manual) {
            return Err(outside());
        }
        branch.phase = Phase::Active;
        Ok(true)
    }

    /// See `XaResource::end`. It does not tell the server: that goes with the vote.
    ///
    /// # Errors
    /// As there.
    pub async fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.check_xid(xid)?;
        if ![Flags::SUCCESS, Flags::FAIL, Flags::SUSPEND].contains(&flags) {
            return Err(bad_flags("end", flags));
        }
        let ended = self.table().find(xid).map(|branch| branch.end(flags));
        match ended {
            Some(Ok(())) if flags == Flags::SUCCESS && self.info().is_last_resource() => {
                self.begin_behind_pooler(xid).await
            }
            Some(result) => result,
            None => Err(self.not_held(xid).await),
        }
    }
}

impl<W: Wire> Branch<W> {
    fn end(&mut self, flags: Flags) -> XaResult<()> {
        if flags == Flags::SUSPEND {
            self.expect("suspend", &[Phase::Active])?;
            if self.rollback_only.is_none() {
                self.phase = Phase::Suspended;
                return Ok(());
            }
        }
        self.expect("end", &[Phase::Active, Phase::Suspended])?;
        self.phase = Phase::Ended;
        self.rollback_only = self.rollback_cause();
        if !self.savepoints.is_empty() {
            self.mark_rollback_only(XaCode::RB_ROLLBACK, UNFINISHED);
        }
        if let Some(rollback_only) = &self.rollback_only {
            return Err(rollback_only.clone());
        }
        if flags == Flags::FAIL {
            self.mark_rollback_only(XaCode::RB_ROLLBACK, "the work was ended as failed");
        }
        Ok(())
    }
}
