//! Who may end a transaction. One that a scope began or joined is not for the scope's work to end,
//! and an imported one is its superior's.

use std::sync::atomic::Ordering;

use jta_api::{Cause, Error, ErrorKind, Result};

use super::result::CompletionResult;
use super::tx::Tx;
use crate::protocol::Intent;

impl Tx {
    /// Says whether the work of the scope that began it is running.
    #[inline]
    pub(crate) fn set_scoped(&self, scoped: bool) {
        self.scoped.store(scoped, Ordering::Release);
    }

    /// Checks a call of the application's. `inside` says that it comes from a scope that runs in
    /// this transaction. From outside, a rollback is allowed: that is how a watchdog stops a scope.
    #[inline]
    pub(crate) fn check_may_end(&self, intent: Intent, inside: bool) -> Result<()> {
        if inside || (self.scoped.load(Ordering::Acquire) && intent == Intent::Commit) {
            self.check_own()?;
            return Err(self.belongs_to_scope(intent));
        }
        Ok(())
    }

    /// The work takes the transaction for ended or failed now, so the scope must not commit it.
    #[cold]
    fn belongs_to_scope(&self, intent: Intent) -> Error {
        let call = if intent == Intent::Commit { "commit" } else { "roll back" };
        let reason = format!("the work of a scope tried to {call} the scope's transaction");
        self.mark(self.reason(Cause::Application, reason));
        let message = format!(
            "cannot {call}: the transaction belongs to a scope, which ends it when its work returns \
             Ok or Err; it is now marked for rollback"
        );
        self.error(ErrorKind::Security, message)
    }

    /// The check for a caller that has a handle of the transaction.
    #[inline]
    pub(crate) fn check_caller_may_end(&self, intent: Intent) -> Result<()> {
        let inside = self.coordinator().context().with(|frame| frame.scoped == Some(self.serial));
        self.check_may_end(intent, inside)
    }

    #[inline]
    pub(crate) fn check_own(&self) -> Result<()> {
        self.io().check_process()?;
        if self.superior.is_some() {
            let message = "only its superior may end an imported transaction";
            return Err(self.error(ErrorKind::Security, message));
        }
        Ok(())
    }

    /// The error of work that began this transaction and returned without ending it. `rollback` is
    /// how the rollback of it went.
    #[cold]
    pub(crate) fn left_open(&self, rollback: Result<CompletionResult>) -> Error {
        match rollback.and_then(CompletionResult::into_rollback) {
            Ok(()) => {
                let message = "the work began a transaction and left it open, so it was rolled \
                               back; commit, roll back or suspend it before the work returns";
                self.error(ErrorKind::IllegalState, message).with_cause(Cause::Application)
            }
            Err(error) => {
                let kind = error.kind();
                error.with_context(kind, "the work began a transaction and left it open")
            }
        }
    }
}
