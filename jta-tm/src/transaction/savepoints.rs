//! Nested scopes: setting a savepoint in every branch, and later keeping or undoing the work since.
//!
//! # Invariants
//!
//! - A scope is undone only if every branch has its savepoint, set before the scope's first
//!   statement there, and no code outside the scope has used the transaction meanwhile.
//! - In every other case, and after any call that fails or is cancelled half way, the whole
//!   transaction is marked for rollback. The list of scopes then no longer matters.
//! - A transaction with an open scope does not commit.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;

use jta_api::{Cause, Error, ErrorKind, Fault, Result, Status};
use jta_xa::{XaCode, XaError};

use super::enlistments::{Association, Enlistment};
use super::nesting::{Level, Nesting};
use super::synchronizations::Synchronizations;
use super::tx::{Inner, Tx};
use crate::io::{BranchId, Caller, Resource, SavepointCall};
use crate::limits::MAX_NESTING;
use crate::platform::block_on;

const OPEN: &str = "open a nested scope";
const CLOSE: &str = "end a nested scope";
const SHARED: &str = "a nested scope failed while other work went on in the transaction, and \
    could not be undone without that work";

/// An open nested scope. Dropping it marks the whole transaction for rollback.
pub(crate) struct NestedScope<'a> {
    transaction: &'a Arc<Tx>,
    pub(crate) number: u32,
}

/// What a scope leaves that has been undone.
#[derive(Default)]
struct Undone {
    /// Why, if its work had marked it for rollback.
    mark: Option<Error>,
    callbacks: Option<Box<Synchronizations>>,
}

/// The sole right to set and end savepoints. Unless it is given back, nobody knows which are set.
struct Turn<'a>(&'a Tx);

impl Turn<'_> {
    fn give_back(self) {
        std::mem::ManuallyDrop::new(self).release();
    }

    fn release(&self) {
        let mut inner = self.0.inner.lock();
        inner.nesting().busy = false;
        Inner::wake(inner);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let reason = "a task was cancelled while it set or ended a savepoint";
        self.0.mark(self.0.reason(Cause::Application, reason));
        self.release();
    }
}

impl Drop for NestedScope<'_> {
    fn drop(&mut self) {
        let reason = "a nested scope was dropped, and could not wait for its work to be undone";
        self.transaction.mark(self.transaction.reason(Cause::Application, reason));
    }
}

impl NestedScope<'_> {
    /// Keeps the scope's work if it has `succeeded` and is not marked, and otherwise undoes it.
    ///
    /// Fails if the whole transaction can only roll back, or work that succeeded was undone.
    pub(crate) async fn close(self, succeeded: bool, caller: Caller) -> Result<()> {
        let (transaction, number) = (self.transaction, self.number);
        let turn = transaction.take_turn(CLOSE).await?;
        std::mem::forget(self);
        let closed = transaction.close_in_turn(number, succeeded, caller).await;
        turn.give_back();
        let Undone { mark, callbacks } = closed?;
        if let Some(callbacks) = callbacks {
            transaction.after_undo(callbacks, caller).await;
        }
        let message = "the nested scope's work is undone, and the transaction goes on";
        let mark = mark.filter(|_| succeeded);
        mark.map_or(Ok(()), |mark| Err(mark.with_context(ErrorKind::Rollback, message)))
    }
}

/// Opening and closing.
impl Tx {
    /// Opens a scope inside the scope `parent`.
    pub(crate) async fn open_nested(
        self: &Arc<Self>,
        parent: u32,
        caller: Caller,
    ) -> Result<NestedScope<'_>> {
        self.nests.store(true, Ordering::Release);
        let turn = self.take_turn(OPEN).await?;
        let opened = self.open_in_turn(parent, caller).await;
        turn.give_back();
        opened.map(|number| NestedScope { transaction: self, number })
    }

    async fn take_turn(&self, doing: &str) -> Result<Turn<'_>> {
        poll_fn(|context| {
            let mut inner = self.inner.lock();
            self.check_can_commit(&mut inner, doing)?;
            if std::mem::replace(&mut inner.nesting().busy, true) {
                inner.waiters.add(context.waker());
                return Poll::Pending;
            }
            Poll::Ready(Ok(Turn(self)))
        })
        .await
    }

    async fn open_in_turn(&self, parent: u32, caller: Caller) -> Result<u32> {
        let (number, branches) = self.push_level(parent)?;
        let mut refusal = branches.iter().find_map(|own| self.lacks_savepoints(&own.resource));
        for branch in branches {
            if refusal.is_some() {
                branch.resource.release(self.dispatcher(caller));
            } else if let Err(fault) = self.set_savepoint(branch, number, caller).await {
                if ![XaCode::RM_ERR, XaCode::PROTO].contains(&fault.error().code()) {
                    self.mark(self.savepoint_failed("set", fault.clone()));
                }
                let error = self.error(ErrorKind::System, format!("cannot {OPEN}"));
                refusal = Some(error.with_cause(Cause::Resource).with_fault(fault));
            }
        }
        let Some(refusal) = refusal else { return Ok(number) };
        self.close_in_turn(number, true, caller).await?;
        Err(refusal)
    }

    /// Returns the new scope's number, and the branches that need its savepoint now.
    fn push_level(&self, parent: u32) -> Result<(u32, Vec<Enlistment>)> {
        let inner = &mut *self.inner.lock();
        if inner.nesting().innermost() > parent {
            let message = format!(
                "cannot {OPEN}: another task or thread has one open in the transaction; run them \
                 one after another"
            );
            return Err(self.error(ErrorKind::IllegalState, message));
        }
        self.note_use_locked(inner, parent);
        self.check_active(inner, OPEN)?;
        let nesting = inner.nesting();
        let number = nesting.latest.checked_add(1).filter(|_| nesting.levels.len() < MAX_NESTING);
        let number = number.ok_or_else(|| {
            let most = u32::MAX;
            let message = format!("cannot {OPEN}: the limit is {MAX_NESTING} deep, {most} in all");
            self.error(ErrorKind::System, message).with_cause(Cause::Limit)
        })?;
        let is_changing = |own: &Enlistment| own.association == Association::Changing;
        let level = Level {
            number,
            branches: BTreeSet::new(),
            callbacks: inner.synchronizations.as_ref().map(|all| all.counts()).unwrap_or_default(),
            undoing: false,
            shared: inner.enlistments.all.iter().any(is_changing),
        };
        inner.nesting().latest = number;
        inner.nesting().levels.push(level);
        // A branch that is still starting gets the savepoint from whoever enlists it.
        Ok((
            number,
            inner.enlistments.branches().filter(|own| !is_changing(own)).cloned().collect(),
        ))
    }

    async fn close_in_turn(&self, number: u32, succeeded: bool, caller: Caller) -> Result<Undone> {
        let (call, branches) = self.begin_closing(number, succeeded)?;
        for branch in branches {
            if let Err(fault) = self.call_savepoint(branch, call, number, caller).await {
                let doing = if call == SavepointCall::Release { "release" } else { "roll back to" };
                self.mark(self.savepoint_failed(doing, fault));
            }
        }
        let inner = &mut *self.inner.lock();
        let level = inner.nesting().levels.pop().filter(|_| call == SavepointCall::Rollback);
        let Some(level) = level else {
            // A mark that came too late to undo the scope is the whole transaction's.
            inner.nesting().marked = false;
            return self.check_active(inner, CLOSE).map(|()| Undone::default());
        };
        if level.shared {
            self.mark_locked(inner, self.reason(Cause::Application, SHARED));
        }
        self.check_can_commit(inner, CLOSE)?;
        let nesting = inner.nesting();
        (nesting.undone_up_to, nesting.marked) = (nesting.latest, false);
        self.show(Status::Active);
        let callbacks = inner.synchronizations.as_mut().and_then(|all| all.since(level.callbacks));
        Ok(Undone { mark: inner.rollback_cause.take(), callbacks })
    }

    /// Chooses between keeping and undoing, and returns the branches that have the savepoint.
    fn begin_closing(
        &self,
        number: u32,
        succeeded: bool,
    ) -> Result<(SavepointCall, Vec<Enlistment>)> {
        let inner = &mut *self.inner.lock();
        let (nesting, enlistments) =
            (&mut inner.rare.get_or_insert_default().nesting, &inner.enlistments);
        let keep = succeeded && !nesting.marked;
        let branches = match nesting.levels.last_mut().filter(|level| level.number == number) {
            None => Err("a nested scope ended while another task had one open inside it"),
            Some(level) => {
                level.undoing = !keep;
                let has_it = |own: &&Enlistment| level.branches.contains(&own.branch);
                match keep || !level.shared && enlistments.branches().all(|own| has_it(&own)) {
                    true => Ok(enlistments.branches().filter(has_it).cloned().collect()),
                    false => Err(SHARED),
                }
            }
        };
        if let Err(reason) = branches {
            self.mark_locked(inner, self.reason(Cause::Application, reason));
        }
        self.check_can_commit(inner, CLOSE)?;
        let call = if keep { SavepointCall::Release } else { SavepointCall::Rollback };
        Ok((call, branches.unwrap_or_default()))
    }

    /// Checks that nothing but the innermost scope's own mark keeps the transaction from committing.
    fn check_can_commit(&self, inner: &mut Inner, doing: &str) -> Result<()> {
        match inner.nesting().marked && inner.state.takes_work() {
            true => Ok(()),
            false => self.check_active(inner, doing),
        }
    }
}

/// Resources that are enlisted while a scope is open.
impl Tx {
    /// Refuses a resource whose work could not be undone, before it starts.
    #[cold]
    pub(super) fn admit_nested(&self, resource: &Resource) -> Result<()> {
        self.note_use();
        let is_open = self.inner.lock().has_open_scope();
        is_open.then(|| self.lacks_savepoints(resource)).flatten().map_or(Ok(()), Err)
    }

    /// Gives the branch of a resource that has just been enlisted the savepoints that it lacks.
    pub(super) async fn catch_up(&self, resource: &Resource, caller: Caller) -> Result<()> {
        if self.nests() { Box::pin(self.set_missing(resource, caller)).await } else { Ok(()) }
    }

    #[cold]
    pub(super) fn catch_up_blocking(&self, resource: &Resource) -> Result<()> {
        block_on(self.catch_up(resource, Caller::Thread))
    }

    async fn set_missing(&self, resource: &Resource, caller: Caller) -> Result<()> {
        let doing = "enlist a resource";
        let turn = self.take_turn(doing).await?;
        while let Some((branch, number)) = self.next_missing(resource) {
            if let Err(fault) = self.set_savepoint(branch, number, caller).await {
                self.mark(self.savepoint_failed("set", fault));
                break;
            }
        }
        turn.give_back();
        self.check_active(&self.inner.lock(), doing)
    }

    fn next_missing(&self, resource: &Resource) -> Option<(Enlistment, u32)> {
        let inner = &mut *self.inner.lock();
        let branch = inner.enlistments.all[inner.enlistments.position(resource.address())?].branch;
        let level = inner.nesting().levels.iter().find(|level| !level.branches.contains(&branch));
        let number = level?.number;
        Some((inner.enlistments.all[branch as usize].clone(), number))
    }

    fn lacks_savepoints(&self, resource: &Resource) -> Option<Error> {
        (!resource.has_savepoints()).then(|| {
            let name = &self.io().registry.get(resource.index).name;
            let message = format!(
                "resource {name:?} has no savepoints, so it cannot be in a transaction while a \
                 nested scope is open; use it only after the nested scopes"
            );
            let fault = Fault::new(name, XaError::new(XaCode::INVAL, "no savepoints"));
            self.error(ErrorKind::NotSupported, message).with_fault(fault)
        })
    }

    async fn set_savepoint(
        &self,
        branch: Enlistment,
        number: u32,
        caller: Caller,
    ) -> Result<(), Fault> {
        let position = branch.branch;
        self.call_savepoint(branch, SavepointCall::Set, number, caller).await?;
        let mut inner = self.inner.lock();
        if let Some(level) = inner.nesting().levels.iter_mut().find(|it| it.number == number) {
            level.branches.insert(position);
        }
        Ok(())
    }

    async fn call_savepoint(
        &self,
        Enlistment { resource, branch, .. }: Enlistment,
        call: SavepointCall,
        number: u32,
        caller: Caller,
    ) -> Result<(), Fault> {
        let (dispatcher, name) =
            (self.dispatcher(caller), &self.io().registry.get(resource.index).name);
        let id = BranchId { serial: self.serial, number: branch };
        let answer = resource.savepoint(dispatcher, id, call, number).await;
        resource.release(dispatcher);
        answer.map_err(|error| Fault::new(name, error))
    }

    fn savepoint_failed(&self, doing: &str, fault: Fault) -> Error {
        let message = format!("a resource could not {doing} a savepoint");
        self.reason(Cause::Resource, message).with_fault(fault)
    }
}

/// Telling a scope's own work from other work.
impl Tx {
    /// Whether a nested scope has ever been opened in it.
    #[inline]
    pub(super) fn nests(&self) -> bool {
        self.nests.load(Ordering::Acquire)
    }

    /// The number of the scope that the running code is in.
    pub(super) fn caller_level(&self) -> u32 {
        if !self.nests() {
            return 0;
        }
        self.coordinator().context().with(|frame| frame.level_in(self.serial))
    }

    /// Notes that the running code is about to work in the transaction. A pool asks for the
    /// caller's transaction before each statement, so every statement comes through here.
    #[inline]
    pub(crate) fn note_use(&self) {
        if self.nests() {
            self.note_use_of_nesting();
        }
    }

    #[cold]
    fn note_use_of_nesting(&self) {
        // A forked child may have inherited the lock as taken.
        if self.io().check_process().is_ok() {
            let level = self.caller_level();
            self.note_use_locked(&mut self.inner.lock(), level);
        }
    }

    pub(super) fn note_use_locked(&self, inner: &mut Inner, level: u32) {
        if inner.rare.as_mut().is_some_and(|rare| !rare.nesting.note_use(level)) {
            let reason =
                "work that a nested scope had started went on after a nested scope was undone";
            self.mark_locked(inner, self.reason(Cause::Application, reason));
        }
    }

    /// Marks it for rollback on behalf of code in the scope `level`. If that is the innermost one,
    /// undoing the scope lifts the mark.
    pub(crate) fn mark_from(&self, level: u32, reason: Error) {
        self.mark_from_locked(&mut self.inner.lock(), level, reason);
    }

    pub(super) fn mark_from_locked(&self, inner: &mut Inner, level: u32, reason: Error) {
        // A pool marks the transaction that has lost a deadlock, and that loses as a whole.
        let is_own = inner.rare.as_ref().is_some_and(|rare| {
            rare.nesting.innermost() == level && level > rare.nesting.conflict_up_to
        });
        if !is_own {
            self.mark_locked(inner, reason);
        } else if inner.rollback_cause.is_none() {
            self.mark_locked(inner, reason);
            inner.nesting().marked = true;
        }
    }
}

impl Inner {
    fn nesting(&mut self) -> &mut Nesting {
        &mut self.rare.get_or_insert_default().nesting
    }

    #[inline]
    pub(super) fn has_open_scope(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| !rare.nesting.levels.is_empty())
    }
}
