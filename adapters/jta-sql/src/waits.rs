//! What a manager needs to find deadlocks: which session works for a branch, and who waits for whom.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use jta_xa::{LockOwner, LockWait, SessionActivity, XaCode, XaError, XaResult, Xid};

use crate::branch::{Phase, Work};
use crate::dialect::Cause;
use crate::session::Session;
use crate::{Connection, Wire};

#[derive(Clone, Copy, Default)]
pub(crate) enum Use {
    #[default]
    Idle,
    /// A call has had the session locked since then.
    Call(Instant),
    /// That call has left a result with the application, which may still wait for rows.
    Result(Instant),
}

/// Shows how a session is used, to those who must not take its lock.
#[derive(Default)]
pub(crate) struct UseCell(Mutex<Use>);

impl UseCell {
    fn lock(&self) -> MutexGuard<'_, Use> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn begin_call(&self) {
        *self.lock() = Use::Call(Instant::now());
    }

    pub(crate) fn leave_result(&self) {
        *self.lock() = Use::Result(Instant::now());
    }

    pub(crate) fn end_call(&self) {
        let mut usage = self.lock();
        if let Use::Call(_) = *usage {
            *usage = Use::Idle;
        }
    }
}

impl<W: Wire> Session<W> {
    fn running_for(&self) -> Option<Duration> {
        let usage = *self.usage.lock();
        match usage {
            Use::Idle => None,
            Use::Call(since) => Some(since.elapsed()),
            Use::Result(since) => match self.try_acquire() {
                Some(_locked) => {
                    *self.usage.lock() = Use::Idle;
                    None
                }
                None => Some(since.elapsed()),
            },
        }
    }
}

impl<W: Wire> Connection<W> {
    /// See `XaResource::session_activity`.
    pub fn session_activity(&self, xid: Option<&Xid>) -> Option<SessionActivity> {
        // A pooler lends a server's session only for as long as a transaction is open in it.
        let (session, is_open) = match xid {
            Some(xid) => self.table().find(xid).map(|branch| {
                let is_open = branch.work != Work::NotBegun && branch.phase != Phase::Sent;
                (Arc::clone(&branch.session), is_open)
            })?,
            None => (Arc::clone(self.table().free.first()?), false),
        };
        let facts = &session.facts;
        let owner = match facts.pooler {
            _ if session.stop.reason().is_some() => return None,
            Some(_) => session.pooled().as_ref().filter(|_| is_open)?.session.clone(),
            None => LockOwner::Session { server: facts.server, number: facts.session_id },
        };
        Some(SessionActivity::new(owner, session.running_for()))
    }

    /// See `XaResource::lock_waits`.
    ///
    /// # Errors
    /// As there.
    pub async fn lock_waits(&self) -> XaResult<Vec<LockWait>> {
        let mut guard = self.lock_free_session().await?;
        let (session, dialect) = (Arc::clone(&guard.session), self.dialect());
        match dialect.lock_waits(&mut guard, &session.facts).await {
            Ok(Some(waits)) => Ok(waits),
            Ok(None) => Err(XaError::new(XaCode::RETRY, "the server's list of waits is stale")),
            Err(failure) if dialect.cause(&failure) == Cause::Denied => Err(failure.context(
                format_args!("cannot list lock waits; {}", dialect.wait_privileges(&session.facts)),
            )),
            Err(failure) => Err(failure.context("cannot list lock waits")),
        }
    }
}

/// FNV-1a. Instances compare these numbers, so the function must never change.
pub(crate) fn fingerprint<P: AsRef<[u8]>>(parts: impl IntoIterator<Item = P>) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    let add = |hash, part: P| part.as_ref().iter().chain(&[0]).fold(hash, step);
    parts.into_iter().fold(0xcbf2_9ce4_8422_2325, add)
}
