//! Every rule about timeouts: which deadline a transaction gets, when that is checked, and what
//! happens then. A shutdown and a dropped task stop a transaction in the same way.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use jta_api::{Cause, Error, Status};
use jta_xa::Dispatch;

use super::enlistments::{Association, EnlistmentList};
use super::tx::{Coordinator, Inner, Tx, TxState};
use crate::io::{BranchId, Caller, later, unless, yield_now};
use crate::platform::now;

impl Coordinator {
    /// The timeout and the deadline of a transaction that begins now. Zero stands for the default.
    #[inline]
    pub(super) fn deadline_for(&self, timeout: Duration) -> (Duration, Instant) {
        let timeout = if timeout.is_zero() { self.io.config.default_timeout } else { timeout };
        (timeout, later(now(), timeout))
    }

    /// The background task that times transactions out.
    pub(super) async fn enforce_deadlines(self: Arc<Self>) {
        let enforce = async {
            loop {
                for transaction in self.transactions.next_overdue(&self.io.platform).await {
                    transaction.expire();
                    yield_now().await;
                }
            }
        };
        unless(self.io.stopped(), enforce).await;
    }
}

impl Tx {
    /// A completion asks this just before the decision, because the background task may be late.
    #[inline]
    pub(super) fn is_overdue(&self, now: Instant) -> bool {
        now >= self.deadline
    }

    pub(crate) fn remaining_time(&self) -> Duration {
        self.deadline.saturating_duration_since(now())
    }

    #[cold]
    pub(super) fn timeout_reason(&self) -> Error {
        self.reason(Cause::Timeout, format!("it timed out after {:?}", self.timeout))
    }

    fn expire(&self) {
        if self.abort(self.timeout_reason()) {
            tracing::warn!(transaction = %self.serial, timeout = ?self.timeout, "timed out");
        }
    }

    /// Stops the work in every resource, unless the decision is made. Returns whether it was in
    /// time, and never blocks.
    ///
    /// If nobody is completing the transaction, the manager then rolls it back in the background.
    /// Otherwise the completion finds the mark. A thread-bound resource waits for its own thread.
    pub(crate) fn abort(&self, reason: Error) -> bool {
        let in_time = |state: TxState| state.can_be_marked() || state == TxState::RollingBack;
        self.abort_if(reason, |inner| in_time(inner.state))
    }

    /// The same, if `allowed` says so under the transaction's lock.
    pub(super) fn abort_if(&self, reason: Error, allowed: impl FnOnce(&Inner) -> bool) -> bool {
        if self.io().check_process().is_err() {
            return false;
        }
        let Some(transaction) = self.shared() else { return false };
        let mut inner = self.inner.lock();
        if !allowed(&inner) {
            return false;
        }
        self.mark_locked(&mut inner, reason);
        inner.rare.get_or_insert_default().interrupted = true;
        let enlistments = inner.enlistments.all.clone();
        let bound = enlistments.iter().any(|e| e.resource.info.dispatch() == Dispatch::ThreadBound);
        let roll_back = inner.state == TxState::Active && !bound;
        if roll_back {
            inner.state = TxState::Aborting;
            self.show(Status::RollingBack);
        }
        Inner::wake(inner);
        self.io().platform.spawn(Box::pin(async move {
            transaction.interrupt(enlistments).await;
            if roll_back {
                transaction.complete_abort().await;
            }
        }));
        true
    }

    async fn interrupt(&self, enlistments: EnlistmentList) {
        let dispatcher = self.dispatcher(Caller::Interrupt);
        let working = enlistments.iter().filter(|e| e.association != Association::Refused);
        join_all(working.map(|enlistment| async move {
            let id = BranchId { serial: self.serial, number: enlistment.branch };
            if let Err(error) = enlistment.resource.interrupt(dispatcher, id).await {
                let resource = &self.io().registry.get(enlistment.resource.index).name;
                tracing::warn!(transaction = %self.serial, resource, %error, "could not stop the work");
            }
        }))
        .await;
        let dispatcher = self.dispatcher(Caller::Abort);
        enlistments.into_iter().for_each(|enlistment| enlistment.resource.release(dispatcher));
    }

    /// Whether [`abort`](Self::abort) has stopped its work.
    pub(super) fn is_interrupted(&self) -> bool {
        self.inner.lock().is_interrupted()
    }

    /// Waits until it [is interrupted](Self::is_interrupted).
    pub(super) async fn interrupted(&self) {
        poll_fn(|context| {
            let mut inner = self.inner.lock();
            if inner.is_interrupted() {
                return Poll::Ready(());
            }
            inner.waiters.add(context.waker());
            Poll::Pending
        })
        .await;
    }
}

impl Inner {
    pub(super) fn is_interrupted(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| rare.interrupted)
    }
}
