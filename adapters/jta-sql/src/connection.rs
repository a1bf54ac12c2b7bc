use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use jta_xa::{Flags, Gate, ResourceInfo, XaCode, XaError, XaResult, Xid};

use crate::branch::{Phase, Table};
use crate::claims::Claim;
use crate::dialect::{Cause, Dialect};
use crate::session::{Session, SessionGuard};
use crate::{Client, Deadline, Failure, Process, Source, Wire};

/// An XA connection. Its methods are those of `XaResource`, `XaConnection` and `MarkerStore`,
/// which describe them.
///
/// A session on either server holds one transaction at a time. So the connection opens a further
/// session whenever it is asked for something while all that it has are taken: a second branch,
/// local work beside a suspended branch, or finishing a prepared branch beside an active one.
pub struct Connection<W: Wire>(Arc<Shared<W>>);

struct Shared<W: Wire> {
    source: Source<W>,
    info: ResourceInfo,
    process: Process,
    begin_local: String,
    table: Mutex<Table<W>>,
}

impl<W: Wire> Connection<W> {
    pub(crate) fn new(source: Source<W>, session: Arc<Session<W>>) -> Self {
        let info = ResourceInfo::new(session.facts.identity.as_str())
            .with_replica(session.facts.replica)
            .with_last_resource(source.options.last_resource);
        Self(Arc::new(Shared {
            source,
            info,
            process: Process::current(),
            begin_local: W::SERVER.dialect().begin_local(&session.facts),
            table: Mutex::new(Table::new(session)),
        }))
    }

    pub(crate) fn share(&self) -> Self {
        Self(Arc::clone(&self.0))
    }

    /// A way back to the connection for what one of its sessions keeps.
    pub(crate) fn downgrade(&self) -> impl Fn() -> Option<Self> + Send + use<W> {
        let shared = Arc::downgrade(&self.0);
        move || shared.upgrade().map(Self)
    }

    pub(crate) fn source(&self) -> &Source<W> {
        &self.0.source
    }

    pub(crate) fn dialect(&self) -> &'static dyn Dialect {
        W::SERVER.dialect()
    }

    /// The statement that begins a local transaction.
    pub(crate) fn begin_local(&self) -> &str {
        &self.0.begin_local
    }

    pub(crate) fn table(&self) -> MutexGuard<'_, Table<W>> {
        self.0.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// See `XaResource::info`.
    pub fn info(&self) -> &ResourceInfo {
        &self.0.info
    }

    /// See `XaConnection::client`.
    pub fn client(&self, gate: Gate) -> Client<W> {
        let branch = self.table().active().map(|branch| branch.serial);
        Client::new(self.share(), branch, gate)
    }

    /// See `XaResource::recover`. The first call of a scan returns all of it.
    ///
    /// # Errors
    /// As there.
    pub async fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        if !Flags::FULL_SCAN.contains(flags) {
            return Err(bad_flags("recover", flags));
        }
        let stays_open = !flags.contains(Flags::END_SCAN);
        if !flags.contains(Flags::START_SCAN) {
            let mut table = self.table();
            if !table.scanning {
                return Err(XaError::new(XaCode::INVAL, "no recovery scan is open"));
            }
            table.scanning = stays_open;
            return Ok(Vec::new());
        }
        self.source().prefer_primary();
        let prepared = self.prepared().await?;
        Box::pin(self.warn_once()).await;
        let mut table = self.table();
        table.scanning = stays_open;
        table.prepared_at =
            prepared.iter().filter_map(|(xid, time)| Some((xid.clone(), (*time)?))).collect();
        Ok(prepared.into_iter().map(|(xid, _)| xid).chain(table.heuristic.clone()).collect())
    }

    /// See `XaResource::prepared_at`.
    pub fn prepared_at(&self, xid: &Xid) -> Option<SystemTime> {
        self.table().prepared_at.get(xid).copied()
    }

    async fn prepared(&self) -> XaResult<Vec<(Xid, Option<SystemTime>)>> {
        let listed = self.dialect().recover(&mut self.lock_session_for_scan().await?).await;
        listed.map_err(|failure| self.recovery_error("cannot list prepared branches", &failure))
    }

    pub(crate) async fn is_prepared(&self, xid: &Xid) -> XaResult<bool> {
        Ok(self.prepared().await?.iter().any(|(prepared, _)| prepared == xid))
    }

    pub(crate) fn recovery_error(&self, attempt: &str, failure: &Failure) -> XaError {
        match self.dialect().cause(failure) {
            Cause::Denied => {
                failure.context(format_args!("{attempt}; {}", self.dialect().recovery_privileges()))
            }
            _ => failure.context(attempt),
        }
    }

    pub(crate) fn check_xid(&self, xid: &Xid) -> XaResult<()> {
        self.check_not_inspection()?;
        if xid.is_null() {
            Err(XaError::new(XaCode::INVAL, "the null XID names no branch"))
        } else if !self.dialect().accepts(xid) {
            Err(XaError::new(XaCode::INVAL, "this server takes no negative format id"))
        } else {
            Ok(())
        }
    }

    /// The answer to a call that needs an unprepared branch of this connection, and finds none.
    pub(crate) async fn not_held(&self, xid: &Xid) -> XaError {
        if self.table().heuristic.contains(xid) {
            return ended_by_application(xid);
        }
        if self.source().claims().get(xid) == Some(Claim::Open) {
            return held_elsewhere(xid);
        }
        match self.is_prepared(xid).await {
            Ok(true) => XaError::new(XaCode::PROTO, format!("branch {xid} is prepared")),
            Ok(false) => unknown(xid),
            Err(error) => error,
        }
    }

    /// Takes a session that is inside no transaction.
    pub(crate) async fn lock_free_session(&self) -> XaResult<SessionGuard<W>> {
        self.verify_local().await?;
        let pick =
            |table: &Table<W>| Ok(table.free.get(usize::from(!table.is_in_auto_commit())).cloned());
        self.lock_picked(pick).await
    }

    /// Takes the session that local work and the next branch use.
    pub(crate) async fn lock_first_session(&self) -> XaResult<SessionGuard<W>> {
        self.lock_picked(|table| table.check_unassociated().map(|()| table.free.first().cloned()))
            .await
    }

    /// Takes the session that `pick` chooses, opening one if it finds none. A session changes its
    /// role only while it is locked, so the choice holds until the guard is dropped.
    async fn lock_picked(
        &self,
        pick: impl Fn(&Table<W>) -> XaResult<Option<Arc<Session<W>>>>,
    ) -> XaResult<SessionGuard<W>> {
        loop {
            let picked = pick(&self.table())?;
            let Some(session) = picked else {
                self.add_session().await?;
                continue;
            };
            let mut guard = session.lock().await?;
            let table = self.table();
            if pick(&table)?.is_some_and(|now| Arc::ptr_eq(&now, &session)) {
                if let Some(deadline) = table.deadline {
                    guard.limit = Deadline::after(guard.limit).at_most(Some(deadline)).remaining();
                }
                return Ok(guard);
            }
        }
    }

    async fn add_session(&self) -> XaResult<()> {
        self.table().check_intact()?;
        self.0.process.check()?;
        let deadline = self.table().deadline;
        let session = self.source().open_session(deadline).await?;
        let facts = &session.facts;
        if facts.identity != self.info().identity() || facts.replica != self.info().is_replica() {
            let text = "the connection's address now leads to another server";
            return Err(XaError::new(XaCode::RM_FAIL, text));
        }
        self.table().free.push(session);
        Ok(())
    }

    /// Drops a branch that is over, or prepared.
    pub(crate) fn release(&self, xid: &Xid, serial: u64) {
        if self.table().remove(serial).is_some_and(|phase| phase != Phase::Sent) {
            self.source().claims().release(xid, Claim::Open);
        }
    }
}

impl<W: Wire> Drop for Shared<W> {
    fn drop(&mut self) {
        let table = self.table.get_mut().unwrap_or_else(PoisonError::into_inner);
        for branch in table.branches.iter().filter(|branch| branch.phase != Phase::Sent) {
            self.source.claims().release(&branch.xid, Claim::Open);
        }
    }
}

impl<W: Wire> fmt::Debug for Connection<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("source", self.source())
            .field("identity", &self.info().identity())
            .finish_non_exhaustive()
    }
}

pub(crate) fn bad_flags(call: &str, flags: Flags) -> XaError {
    XaError::new(XaCode::INVAL, format!("{call} does not take {flags:?}"))
}

pub(crate) fn unknown(xid: &Xid) -> XaError {
    XaError::new(XaCode::NOTA, format!("the database has no branch {xid}"))
}

pub(crate) fn held_elsewhere(xid: &Xid) -> XaError {
    let text = format!("branch {xid} belongs to another connection until it is prepared");
    XaError::new(XaCode::PROTO, text)
}

pub(crate) fn ended_by_application(xid: &Xid) -> XaError {
    let text = format!("the application ended branch {xid} itself, and its work may be committed");
    XaError::new(XaCode::HEUR_HAZ, text)
}
