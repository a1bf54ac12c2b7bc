use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread::ThreadId;

use jta_xa::{Gate, XaResult};

use crate::SwitchSource;
use crate::branches::{Branches, ThreadState, protocol};
use crate::thread::ControlThread;

type Cancel = Box<dyn FnOnce() + Send>;

/// Runs the application's calls to the product on the connection's thread, in the transaction that
/// the client was borrowed in.
///
/// Calls to the product from any other thread are no part of that transaction. A handle that the
/// product wants once for each thread belongs in a `thread_local!`.
///
/// Dropping a client that has worked outside a transaction starts an empty branch and rolls it
/// back. If the product answers that a local transaction is open, a pool closes the connection
/// instead of lending it again.
pub struct SwitchClient {
    source: SwitchSource,
    thread: ControlThread,
    /// The serial number of its branch.
    branch: Option<u64>,
    // Dropped last: a pool takes that as the sign that the client is gone.
    gate: Gate,
}

impl SwitchClient {
    pub(crate) fn new(
        source: SwitchSource,
        thread: ControlThread,
        branch: Option<u64>,
        gate: Gate,
    ) -> Self {
        Self { source, thread, branch, gate }
    }

    /// Runs `work` on the connection's thread, and waits for what it returns.
    ///
    /// This crate sees neither the calls that `work` makes nor their results. So `work` must not
    /// commit or roll back in a global transaction, nor leave a local one open; and if a call
    /// fails, it is for the caller to roll the transaction back.
    ///
    /// # Errors
    /// `XAER_PROTO` if the client's branch is suspended or over, or if it is for local work and the
    /// connection is in a branch, even a suspended one; `XA_RB*` if the branch can only roll back,
    /// also when it timed out while `work` ran; `XAER_RMFAIL` if the connection is broken,
    /// interrupted or closed; the error of the client's [`Gate`].
    ///
    /// # Panics
    /// If `work` does. The branch can then only roll back, and the connection takes no more work.
    pub fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> XaResult<T> {
        self.dispatch(work, None)
    }

    /// Like [`run`](Self::run), for work that may wait. If the transaction times out meanwhile,
    /// `cancel` is called on another thread, and should make `work` return: it is the place for the
    /// product's call that breaks off a statement. It may come just after `work` has returned.
    ///
    /// Without this, a branch that times out keeps its locks until `work` returns by itself.
    ///
    /// # Errors
    /// As for `run`.
    ///
    /// # Panics
    /// As for `run`.
    pub fn run_interruptible<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
        cancel: impl FnOnce() + Send + 'static,
    ) -> XaResult<T> {
        self.dispatch(work, Some(Box::new(cancel)))
    }

    fn dispatch<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
        mut cancel: Option<Cancel>,
    ) -> XaResult<T> {
        // The gate asks about the caller's thread. The association is checked on the connection's,
        // where no `end` can come between the check and the work.
        self.gate.check()?;
        let (source, own, branch) = (self.source.clone(), self.thread.id, self.branch);
        let count =
            |change: fn(&mut ThreadState)| self.source.branches().threads.get_mut(&own).map(change);
        count(|thread_state| thread_state.closures += 1);
        let answer = self.thread.run(move || {
            let mut branches = source.branches();
            check(&branches, own, branch)?;
            swap_cancel(&mut branches, own, &mut cancel);
            branches.threads.entry(own).and_modify(|own| own.local_work |= branch.is_none());
            drop(branches);

            let result = catch_unwind(AssertUnwindSafe(work));

            let mut branches = source.branches();
            swap_cancel(&mut branches, own, &mut cancel);
            if result.is_err() {
                branches.set_broken(own, &"a closure panicked");
            } else if let Some(rollback_only) =
                branches.active_on(own).and_then(|(_, at)| at.rollback_only.clone())
            {
                return Err(rollback_only);
            }
            Ok(result)
        });
        count(|thread_state| thread_state.closures -= 1);
        Ok(answer?.unwrap_or_else(|panic| resume_unwind(panic)))
    }
}

impl Drop for SwitchClient {
    fn drop(&mut self) {
        if self.branch.is_some() || self.thread.is_inherited() {
            return;
        }
        let (branches, own) = (self.source.branches(), self.thread.id);
        let due = branches.threads.get(&own).is_some_and(|own| own.local_work);
        if due && branches.is_free(own) {
            drop(branches);
            // Unless this succeeds, the connection stays unfit for another borrower.
            let source = self.source.clone();
            let _ = self.thread.run(move || source.check_local_work());
        }
    }
}

/// Swaps instead of dropping, since the application's closure must not be dropped under the lock.
fn swap_cancel(branches: &mut Branches, thread: ThreadId, cancel: &mut Option<Cancel>) {
    if let Some(thread_state) = branches.threads.get_mut(&thread) {
        std::mem::swap(&mut thread_state.cancel, cancel);
    }
}

fn check(branches: &Branches, thread: ThreadId, own_branch: Option<u64>) -> XaResult<()> {
    branches.check_usable(thread)?;
    match (own_branch, branches.active_on(thread)) {
        (Some(own), Some((_, active))) if active.serial == own => {
            active.rollback_only.clone().map_or(Ok(()), Err)
        }
        // Berkeley DB, for one, would make the work part of the suspended branch.
        (None, None) if branches.has_association(thread) => {
            Err(protocol("no local work can run while the connection has a suspended branch"))
        }
        (None, None) => Ok(()),
        (Some(_), _) => Err(protocol("the client's branch is suspended or has ended")),
        (None, _) => Err(protocol("the client is for local work; its connection is in a branch")),
    }
}

impl fmt::Debug for SwitchClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SwitchClient").field("source", &self.source).finish_non_exhaustive()
    }
}
