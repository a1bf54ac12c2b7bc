//! Savepoints in a branch: the manager's, for a nested scope, and a client's, for an ORM's own
//! `transaction` call.
//!
//! The server keeps their order. Ending one destroys all later ones, whoever set them, and the call
//! that then finds its savepoint gone leaves the branch only to roll back.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use jta_xa::{Gate, XaCode, XaError, XaResult, Xid};

use crate::branch::{Branch, Phase, rollback_error};
use crate::client::Binding;
use crate::dialect::{Cause, Sql};
use crate::effect::Effect;
use crate::session::SessionGuard;
use crate::{Client, Connection, Failure, Statement, Wire};

/// The most savepoints that the clients of one branch have set at a time.
const MAX_CLIENT_SAVEPOINTS: usize = 64;

pub(crate) const UNFINISHED: &str = "an inner transaction was neither committed nor rolled back";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    Set,
    Release,
    Rollback,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Name {
    Scope(u32),
    Client(u64),
}

impl Name {
    pub(crate) fn sql(self, step: Step) -> String {
        let name = match self {
            Self::Scope(number) => format!("jta_scope_{number}"),
            Self::Client(number) => format!("jta_client_{number}"),
        };
        match step {
            Step::Set => format!("SAVEPOINT {name}"),
            Step::Release => format!("RELEASE SAVEPOINT {name}"),
            Step::Rollback => format!("ROLLBACK TO SAVEPOINT {name};RELEASE SAVEPOINT {name}"),
        }
    }
}

/// The savepoints that a branch's clients have set. The clients share one session, so returning to
/// a savepoint would undo the others' statements too.
#[derive(Debug, Default)]
pub(crate) struct ClientSavepoints(
    Vec<Entry>,
    /// The oldest one that was abandoned, and that the server has yet to return to.
    Option<u64>,
);

#[derive(Debug)]
struct Entry {
    number: u64,
    /// The address of the client that set it.
    owner: usize,
    /// Another client has used the session since.
    shared: bool,
}

impl ClientSavepoints {
    /// Notes that `client` has the session for a statement.
    pub(crate) fn note_use<W: Wire>(&mut self, client: &Arc<Binding<W>>) {
        let client = Arc::as_ptr(client).addr();
        self.0.iter_mut().for_each(|entry| entry.shared |= entry.owner != client);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn has_abandoned(&self) -> bool {
        self.1.is_some()
    }

    fn take(&mut self, number: u64) -> Option<Entry> {
        let position = self.0.iter().position(|entry| entry.number == number)?;
        Some(self.0.remove(position))
    }
}

impl<W: Wire> Connection<W> {
    /// See `Savepoints::set_savepoint`.
    ///
    /// # Errors
    /// As there.
    pub async fn set_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()> {
        self.scope_step(xid, savepoint, Step::Set).await
    }

    /// See `Savepoints::release_savepoint`.
    ///
    /// # Errors
    /// As there.
    pub async fn release_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()> {
        self.scope_step(xid, savepoint, Step::Release).await
    }

    /// See `Savepoints::rollback_to_savepoint`.
    ///
    /// # Errors
    /// As there.
    pub async fn rollback_to_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()> {
        self.scope_step(xid, savepoint, Step::Rollback).await
    }

    /// Returns to an [abandoned](Savepoint::abandon) savepoint, before any other use of the session.
    pub(crate) async fn undo_abandoned(
        &self,
        guard: &mut SessionGuard<W>,
        serial: u64,
    ) -> XaResult<()> {
        let number = self.table().numbered(serial).and_then(|branch| branch.savepoints.1.take());
        let Some(number) = number else { return Ok(()) };
        let Err(failure) = guard.run(&Name::Client(number).sql(Step::Rollback)).await else {
            return Ok(());
        };
        let mut table = self.table();
        let cause = table.numbered(serial).map(|it| it.savepoint_failed(Step::Rollback, &failure));
        Err(cause.unwrap_or_else(|| failure.into()))
    }

    async fn scope_step(&self, xid: &Xid, savepoint: u32, step: Step) -> XaResult<()> {
        self.check_xid(xid)?;
        let serial = self.table().find(xid).map(|branch| branch.serial);
        let Some(serial) = serial else { return Err(self.not_held(xid).await) };
        let client = Client::new(self.share(), Some(serial), Gate::open());
        client.savepoint_step(Name::Scope(savepoint), step).await
    }
}

impl<W: Wire> Client<W> {
    /// Whether the client works in a global transaction.
    pub fn is_enlisted(&self) -> bool {
        self.0.is_enlisted()
    }

    /// Sets a savepoint in the client's branch.
    ///
    /// # Errors
    /// `XAER_PROTO` if the client is not enlisted, or may run no statement now; `XAER_RMERR` past
    /// the limit; `XA_RB*` if the branch has failed.
    pub async fn savepoint(&self) -> XaResult<Savepoint<W>> {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let number = NEXT.fetch_add(1, Relaxed);
        self.savepoint_step(Name::Client(number), Step::Set).await?;
        Ok(Savepoint { client: self.share(), number, ended: false })
    }

    fn with_branch<T>(&self, visit: impl FnOnce(&mut Branch<W>) -> XaResult<T>) -> XaResult<T> {
        let mut table = self.0.connection.table();
        let branch = self.0.branch.and_then(|serial| table.numbered(serial));
        let none = || XaError::new(XaCode::PROTO, "the client is in no global transaction");
        visit(branch.ok_or_else(none)?)
    }

    async fn savepoint_step(&self, name: Name, step: Step) -> XaResult<()> {
        let session = self.with_branch(|branch| Ok(Arc::clone(&branch.session)));
        let guard = async { XaResult::Ok(session?.lock().await?) }.await;
        self.0.gate.check()?;
        // Waiting for the session may have read the end of a stream, so the branch is looked at now.
        let unseen = self.with_branch(|branch| {
            branch.admit_savepoint(name, step)?;
            if let Name::Client(_) = name {
                branch.savepoints.note_use(&self.0);
            }
            Ok(branch.unseen)
        })?;
        let mut statement = Statement::new(Arc::clone(&self.0), guard?, Effect::default(), false);
        let unread = statement.guard.state.unread;
        statement.guard.state.safeguard.needed |= unread;
        statement.begin().await?;
        if let Some(serial) = self.0.branch {
            self.0.connection.undo_abandoned(&mut statement.guard, serial).await?;
        }
        let (dialect, guard) = (self.0.connection.dialect(), &mut statement.guard);
        // The next statement would clear the error that the application has read from a stream.
        let earlier = if unseen { dialect.last_error(guard).await.ok().flatten() } else { None };
        let answer = guard.run(&name.sql(step)).await;
        self.with_branch(|branch| {
            branch.unseen = false;
            earlier.inspect(|failure| branch.note(failure, false));
            answer.map_err(|failure| branch.savepoint_failed(step, &failure))?;
            if step == Step::Rollback {
                branch.mend();
            }
            if let (Name::Client(number), Step::Set) = (name, step) {
                let owner = Arc::as_ptr(&self.0).addr();
                branch.savepoints.0.push(Entry { number, owner, shared: false });
            }
            branch.rollback_only.clone().map_or(Ok(()), Err)
        })
    }
}

impl<W: Wire> Branch<W> {
    fn admit_savepoint(&mut self, name: Name, step: Step) -> XaResult<()> {
        match (name, step) {
            (Name::Client(_), Step::Set) if self.savepoints.0.len() >= MAX_CLIENT_SAVEPOINTS => {
                let text = format!("transactions nest at most {MAX_CLIENT_SAVEPOINTS} deep");
                return Err(XaError::new(XaCode::RM_ERR, text));
            }
            (Name::Client(_), Step::Set) => {}
            (Name::Client(number), _) => {
                let shared = self.savepoints.take(number).is_none_or(|entry| entry.shared);
                if shared && step == Step::Rollback {
                    let reason = "an inner transaction failed, and undoing it alone would also \
                        undo what another client of the same pool did meanwhile";
                    self.mark_rollback_only(XaCode::RB_ROLLBACK, reason);
                }
            }
            // PostgreSQL could go on, but the other servers cannot, and only a new try of the whole
            // transaction cures a serialization failure.
            (Name::Scope(_), _) if self.has_lost() => self.rollback_only = self.rollback_cause(),
            (Name::Scope(_), _) => {}
        }
        let mendable = step == Step::Rollback
            && self.rollback_only.is_none()
            && self.session.stop.reason().is_none();
        if !mendable && let Some(cause) = self.rollback_cause() {
            return Err(cause);
        }
        let phases: &[Phase] = match name {
            Name::Scope(_) => &[Phase::Active, Phase::Suspended, Phase::Ended],
            Name::Client(_) => &[Phase::Active],
        };
        self.expect("use a savepoint in", phases)
    }

    /// Notes a return to a savepoint.
    fn mend(&mut self) {
        let last_error = self.aborted.take().or(self.conflict.take());
        self.conflict = last_error.filter(|error| error.code().is_transient());
    }

    /// Whether a deadlock or a serialization failure has aborted it.
    fn has_lost(&self) -> bool {
        let failure = self.aborted.as_ref().and_then(|error| error.get_ref()?.downcast_ref());
        failure.is_some_and(|it| matches!(W::SERVER.dialect().cause(it), Cause::RolledBack(_)))
    }

    fn savepoint_failed(&mut self, step: Step, failure: &Failure) -> XaError {
        // With `innodb_rollback_on_timeout`, a conflict has taken the savepoint with it.
        let conflict = self.conflict.take();
        self.note(failure, false);
        if step != Step::Set {
            let cause = self.rollback_cause().or(conflict);
            self.rollback_only = cause.or(Some(rollback_error(W::SERVER.dialect(), failure)));
        }
        self.rollback_cause().unwrap_or_else(|| failure.context("cannot set a savepoint"))
    }
}

/// A savepoint that a client has set. Unless it is ended with success, the branch can only roll
/// back, so half of the work since the savepoint never commits.
#[must_use = "dropping a savepoint rolls the whole transaction back"]
pub struct Savepoint<W: Wire> {
    client: Client<W>,
    number: u64,
    ended: bool,
}

impl<W: Wire> Savepoint<W> {
    /// Keeps the work since the savepoint.
    ///
    /// # Errors
    /// Why the branch can only roll back, such as a failed statement on PostgreSQL.
    pub async fn release(self) -> XaResult<()> {
        self.end(Step::Release).await
    }

    /// Undoes the work since the savepoint.
    ///
    /// # Errors
    /// Why the branch can only roll back. One reason is that another client has run a statement in
    /// it since the savepoint, whose work would be lost.
    pub async fn rollback(self) -> XaResult<()> {
        self.end(Step::Rollback).await
    }

    /// Like [`rollback`](Self::rollback), for a destructor. The server hears of it before the
    /// branch's next statement or vote.
    pub fn abandon(mut self) {
        let number = self.number;
        let abandoned = self.client.with_branch(|branch| {
            branch.admit_savepoint(Name::Client(number), Step::Rollback)?;
            branch.mend();
            branch.savepoints.1 = Some(branch.savepoints.1.map_or(number, |it| it.min(number)));
            Ok(())
        });
        self.ended = abandoned.is_ok();
    }

    /// Fails if an error has aborted the branch, which only a rollback can mend.
    ///
    /// # Errors
    /// That error.
    pub fn check_releasable(&self) -> XaResult<()> {
        self.client.with_branch(|branch| branch.aborted.clone().map_or(Ok(()), Err))
    }

    async fn end(mut self, step: Step) -> XaResult<()> {
        self.client.savepoint_step(Name::Client(self.number), step).await?;
        self.ended = true;
        Ok(())
    }
}

impl<W: Wire> Drop for Savepoint<W> {
    fn drop(&mut self) {
        if !self.ended {
            // A branch that is over needs nothing.
            let _ = self.client.with_branch(|branch| {
                branch.mark_rollback_only(XaCode::RB_ROLLBACK, UNFINISHED);
                Ok(())
            });
        }
    }
}

impl<W: Wire> fmt::Debug for Savepoint<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Savepoint").field(&self.number).finish()
    }
}
