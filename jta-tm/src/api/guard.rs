//! A transaction that rolls back unless it is committed.

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use jta_api::{Characteristics, Receipt, Result, Transaction};

use super::manager::Manager;
use crate::protocol::Intent;
use crate::transaction::{Attachment, CompletionResult, Frame, Tx};

/// The calling thread's transaction, which rolls back when this is dropped. It dereferences to the
/// [`Transaction`].
///
/// ```
/// # let tm = jta_tm::Manager::with_log(jta_tm::MemoryLog::new())?;
/// let guard = tm.guard()?;
/// // Work on pooled connections belongs to the transaction here.
/// guard.commit()?;
/// # Ok::<(), jta_tm::Error>(())
/// ```
///
/// It stays on its thread, so it cannot be held across an await point of a spawned task.
#[derive(Debug)]
#[must_use = "dropping the guard rolls the transaction back"]
pub struct Guard {
    transaction: Arc<Tx>,
    ended: bool,
    _task: Option<Arc<()>>,
    thread: PhantomData<*const ()>,
}

impl Manager {
    /// Begins the thread's transaction, and returns a guard that rolls it back unless it is
    /// committed.
    ///
    /// # Errors
    /// As for [`UserTransaction::begin`](crate::UserTransaction::begin).
    pub fn guard(&self) -> Result<Guard> {
        self.guard_with(Characteristics::default())
    }

    /// Like [`guard`](Self::guard), for a transaction that is read-only or has an isolation level.
    ///
    /// # Errors
    /// As for [`guard`](Self::guard).
    pub fn guard_with(&self, characteristics: Characteristics) -> Result<Guard> {
        let transaction = self.begin_here(Attachment::Guard, characteristics, Arc::clone)?;
        let _task = self.coordinator().context().with(Frame::pin_task);
        Ok(Guard { transaction, ended: false, _task, thread: PhantomData })
    }
}

impl Guard {
    /// Commits the transaction.
    ///
    /// # Errors
    /// As for [`Transaction::commit`].
    pub fn commit(self) -> Result<Receipt> {
        self.end(Intent::Commit)?.into_commit()
    }

    /// Rolls it back, as dropping does, and tells how that went.
    ///
    /// # Errors
    /// As for [`Transaction::rollback`].
    pub fn rollback(self) -> Result<()> {
        self.end(Intent::Rollback)?.into_rollback()
    }

    #[inline]
    fn end(mut self, intent: Intent) -> Result<CompletionResult> {
        self.end_once(intent)
    }

    /// A guard that is used up inside a scope that joined its transaction leaves nobody to end
    /// that transaction. So it rolls back, and reports the misuse.
    #[inline]
    fn end_once(&mut self, intent: Intent) -> Result<CompletionResult> {
        self.ended = true;
        match self.transaction.check_caller_may_end(intent) {
            Ok(()) => self.transaction.end_released(intent),
            Err(refusal) => {
                self.transaction.end_released(Intent::Rollback)?.into_rollback()?;
                Err(refusal)
            }
        }
    }
}

impl Deref for Guard {
    type Target = dyn Transaction;

    fn deref(&self) -> &Self::Target {
        &*self.transaction
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if !self.ended {
            // Either it has been ended by other means, or a heuristic outcome is logged and recorded.
            let _ = self.end_once(Intent::Rollback);
        }
    }
}
