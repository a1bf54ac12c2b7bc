//! Guards rusqlite's own connection while the application has it.
//!
//! The adapter does not see the statements, so SQLite's hooks watch them. They keep a statement from
//! ending the branch's transaction, and from running for a transaction that is not the client's.

use std::sync::Arc;
use std::thread::{self, ThreadId};

use jta_rm::StopSignal;
use jta_xa::{Gate, XaCode, XaError, XaResult};
use parking_lot::Mutex;
use rusqlite::hooks::{Action, AuthAction, AuthContext, Authorization, TransactionOperation};
use rusqlite::{Connection, Result};

/// How many instructions SQLite runs between two looks at the stop signal.
const PROGRESS_STEP: i32 = 1000;

pub(crate) const ENDED: &str = "SQLite has rolled the transaction back: a statement has failed in \
    a way that ends it, or was a COMMIT or ROLLBACK, which only the manager may run";

#[derive(Default)]
pub(crate) struct Hooks {
    /// The thread that is running the application's closure, and the gate of its client.
    user: Mutex<Option<(ThreadId, Arc<Gate>)>>,
    /// Why the present work must not commit.
    fault: Mutex<Option<String>>,
}

impl Hooks {
    /// Fails where a call would wait for its own thread.
    pub(crate) fn check_not_inside(&self) -> XaResult<()> {
        if self.user.lock().as_ref().is_none_or(|(user, _)| *user != thread::current().id()) {
            return Ok(());
        }
        let message = "this thread is inside `with` on the same SQLite connection; use the \
                       connection that the closure was given, or let the closure return first";
        Err(XaError::new(XaCode::PROTO, message))
    }

    /// Runs the application's closure.
    pub(crate) fn watch<T>(&self, gate: &Arc<Gate>, closure: impl FnOnce() -> T) -> T {
        struct Watching<'a>(&'a Hooks);
        impl Drop for Watching<'_> {
            fn drop(&mut self) {
                *self.0.user.lock() = None;
            }
        }
        *self.user.lock() = Some((thread::current().id(), Arc::clone(gate)));
        let _watching = Watching(self);
        closure()
    }

    pub(crate) fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }

    fn note(&self, fault: &dyn ToString) {
        self.fault.lock().get_or_insert_with(|| fault.to_string());
    }

    /// Whether the closure has moved on to a transaction that is not its client's.
    fn gate_refuses(&self) -> bool {
        let gate = self.user.lock().as_ref().map(|(_, gate)| Arc::clone(gate));
        gate.is_some_and(|gate| gate.check().inspect_err(|error| self.note(error)).is_err())
    }

    fn authorize(&self, action: &AuthAction<'_>) -> Authorization {
        let ends = matches!(action, AuthAction::Transaction { operation }
            if *operation != TransactionOperation::Begin);
        if ends && self.user.lock().is_some() {
            self.note(&ENDED);
            return Authorization::Deny;
        }
        if self.gate_refuses() { Authorization::Deny } else { Authorization::Allow }
    }

    /// For work outside any branch.
    pub(crate) fn guard_local(self: &Arc<Self>, db: &mut Connection) -> Result<()> {
        let hooks = Arc::clone(self);
        db.commit_hook(Some(move || hooks.gate_refuses()))
    }

    /// From now on SQLite commits nothing.
    pub(crate) fn guard_branch(
        self: &Arc<Self>,
        db: &mut Connection,
        stop: StopSignal,
    ) -> Result<()> {
        let [rollbacks, statements, rows] = [(); 3].map(|()| Arc::clone(self));
        db.commit_hook(Some(|| true))?;
        db.rollback_hook(Some(move || rollbacks.note(&ENDED)))?;
        db.authorizer(Some(move |it: AuthContext<'_>| statements.authorize(&it.action)))?;
        // A statement that was prepared earlier meets no authorizer.
        db.update_hook(Some(move |_: Action, _: &str, _: &str, _| _ = rows.gate_refuses()))?;
        db.progress_handler(PROGRESS_STEP, Some(move || stop.is_raised()))
    }

    pub(crate) fn remove(&self, db: &mut Connection) -> Result<()> {
        *self.fault.lock() = None;
        db.progress_handler(0, None::<fn() -> bool>)?;
        db.update_hook(None::<fn(Action, &str, &str, i64)>)?;
        db.authorizer(None::<fn(AuthContext<'_>) -> Authorization>)?;
        db.rollback_hook(None::<fn()>)?;
        db.commit_hook(None::<fn() -> bool>)
    }
}
