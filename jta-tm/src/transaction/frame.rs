//! What one thread, future, scope or callback knows of one manager.

use std::sync::{Arc, Weak};
use std::time::Duration;

use jta_api::{Cause, Error, ErrorKind, Result};
use jta_log::Serial;

use super::borrowers::Suspension;
use super::task_slots::Tasks;
use super::tx::Tx;
use crate::platform::{current_task, in_runtime, is_polled};

/// A thread has a frame of its own. A scope, a future or a callback runs in a nested frame, which
/// takes the place of the caller's until the work returns.
pub(crate) struct Frame {
    pub(crate) transaction: Option<Arc<Tx>>,
    /// For the transactions that begin here. Zero stands for the manager's default.
    pub(crate) timeout: Duration,
    /// The transactions that wait for this frame's work to return.
    pub(crate) set_aside: Vec<SetAside>,
    /// Whether the frame is a future's.
    pub(crate) in_task: bool,
    /// Whether the frame is a before-completion callback's.
    pub(crate) in_callback: bool,
    /// The transaction that the scope began or joined, and that its work may not end.
    pub(crate) scoped: Option<Serial>,
    /// The number of the nested scope of that transaction that the work runs in, or 0.
    pub(crate) level: u32,
    nested: bool,
    /// In a nested frame, the transactions that its work began by itself, and so has to end.
    begun: Vec<Arc<Tx>>,
    /// In a thread's own frame, set once a task has put a transaction there.
    pub(super) tasks: Option<Box<Tasks>>,
}

/// A transaction that waits for a scope. Copies may outlive that scope, as in a task that was handed
/// its frame, so only the scope's own keeps the token alive.
pub(crate) struct SetAside {
    pub(crate) serial: Serial,
    token: Weak<()>,
    own: Option<Arc<()>>,
}

impl SetAside {
    #[cold]
    fn new(serial: Serial) -> Self {
        let own = Arc::new(());
        Self { serial, token: Arc::downgrade(&own), own: Some(own) }
    }

    pub(super) fn suspension(&self) -> Suspension {
        Suspension { outer: self.serial, token: Some(self.token.clone()) }
    }

    /// For the transaction that this frame's scope has begun. If the same scope has set this one
    /// aside, that lasts through its commit, when the frame may be gone.
    pub(crate) fn suspension_for_scope(&self) -> Suspension {
        Suspension { outer: self.serial, token: self.own.is_none().then(|| self.token.clone()) }
    }
}

impl Clone for SetAside {
    fn clone(&self) -> Self {
        Self { serial: self.serial, token: self.token.clone(), own: None }
    }
}

/// How a transaction comes onto a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Attachment {
    Begin,
    /// A guard cannot move to another thread, and takes the transaction off when it is dropped.
    Guard,
    Resume,
}

impl Default for Frame {
    fn default() -> Self {
        Self::new(true)
    }
}

impl Frame {
    /// Whether its work can wait without keeping the locks of any transaction.
    pub(crate) fn holds_nothing(&self) -> bool {
        self.transaction.is_none() && self.set_aside.is_empty()
    }

    pub(super) const fn new(nested: bool) -> Self {
        Self {
            transaction: None,
            timeout: Duration::ZERO,
            set_aside: Vec::new(),
            in_task: false,
            in_callback: false,
            scoped: None,
            level: 0,
            nested,
            begun: Vec::new(),
            tasks: None,
        }
    }

    /// A nested frame for work that goes on in the same transaction.
    #[inline]
    pub(crate) fn share(&self) -> Self {
        let mut frame = Self::default();
        frame.transaction.clone_from(&self.transaction);
        frame.set_aside.clone_from(&self.set_aside);
        (frame.timeout, frame.scoped, frame.level) = (self.timeout, self.scoped, self.level);
        (frame.in_task, frame.in_callback) = (self.in_task, self.in_callback);
        frame
    }

    /// A nested frame for work that runs in `transaction`, or in none, while this one waits.
    #[inline]
    pub(crate) fn beneath(&self, transaction: Option<Arc<Tx>>) -> Self {
        let inner = transaction.as_ref().map(|inner| inner.serial);
        let outer = self.transaction.as_ref().map(|outer| outer.serial);
        let mut frame = Self::default();
        frame.set_aside.clone_from(&self.set_aside);
        frame.set_aside.extend(outer.filter(|outer| Some(*outer) != inner).map(SetAside::new));
        frame.scoped = self.scoped.filter(|scoped| Some(*scoped) == inner);
        frame.level = frame.scoped.map_or(0, |_| self.level);
        (frame.transaction, frame.timeout) = (transaction, self.timeout);
        frame
    }

    /// The number of the nested scope of `transaction` that the work runs in, or 0.
    pub(crate) fn level_in(&self, transaction: Serial) -> u32 {
        if self.scoped == Some(transaction) { self.level } else { 0 }
    }

    pub(super) fn is_blank(&self) -> bool {
        !self.nested
            && self.transaction.is_none()
            && self.timeout.is_zero()
            && self.tasks.as_ref().is_none_or(|tasks| tasks.is_empty())
    }

    /// The frame's transaction, unless another may take its place. A scope's transaction stays
    /// even after it has ended, so that the rest of the scope's statements fail.
    #[inline]
    pub(crate) fn occupant(&self) -> Option<&Arc<Tx>> {
        let current = self.transaction.as_ref()?;
        (self.scoped == Some(current.serial) || !current.is_ended()).then_some(current)
    }

    /// Checks that the running code may put a transaction on this frame. Returns what finished
    /// tasks have left behind, for the caller to drop.
    ///
    /// A runtime lends its threads to one task after another, so what a task puts on the thread's
    /// own frame is kept from the others. An async task can also move to another thread at any
    /// await point, where its statements would run in auto-commit. It may only use a guard.
    #[inline]
    pub(crate) fn admit(&mut self, attachment: Attachment) -> Result<Option<Box<Tasks>>> {
        if self.nested || (!in_runtime() && self.tasks.is_none()) {
            return Ok(None);
        }
        self.admit_task(attachment)
    }

    #[cold]
    fn admit_task(&mut self, attachment: Attachment) -> Result<Option<Box<Tasks>>> {
        let (polled, spawned) = (is_polled(), current_task().is_some());
        let guards = self.tasks.as_ref().map(|tasks| tasks.guards.clone()).unwrap_or_default();
        let guarded = guards.strong_count() > 0;
        if polled && spawned && !guarded && attachment != Attachment::Guard {
            let remedy = match attachment {
                Attachment::Resume => "use within or hand_over",
                _ => "use run_async, or run or guard for work that does not await",
            };
            let message = format!(
                "an async task cannot make a transaction its thread's, because it shares that \
                 thread with other tasks; {remedy}"
            );
            return Err(Error::new(ErrorKind::IllegalState, message));
        }
        let finished = self.tasks.take_if(|tasks| !polled && tasks.others_have_finished());
        if polled || spawned {
            self.tasks.get_or_insert_with(Tasks::new).guards = guards;
        }
        Ok(finished)
    }

    /// What a task's guard holds, to show that the task cannot move to another thread.
    pub(crate) fn pin_task(&mut self) -> Option<Arc<()>> {
        let tasks = self.tasks.as_mut()?;
        let pin = tasks.guards.upgrade().unwrap_or_default();
        tasks.guards = Arc::downgrade(&pin);
        Some(pin)
    }

    /// Notes a transaction that the work began by itself. Returns the earlier ones that have ended,
    /// or that nobody else holds any more.
    #[inline]
    pub(crate) fn note_begun(&mut self, transaction: &Arc<Tx>) -> Option<Vec<Arc<Tx>>> {
        self.nested.then(|| {
            let gone =
                |earlier: &mut Arc<Tx>| Arc::strong_count(earlier) == 1 || earlier.is_ended();
            let ended = self.begun.extract_if(.., gone).collect();
            if let Some(outer) = self.set_aside.last() {
                transaction.set_outer(outer.suspension());
            }
            self.begun.push(transaction.clone());
            ended
        })
    }

    /// Takes the transaction that the work began, and has neither ended nor suspended.
    #[inline]
    pub(crate) fn take_left_open(&mut self) -> Option<Arc<Tx>> {
        let Self { transaction, begun, .. } = self;
        transaction.take_if(|current| {
            begun.iter().any(|begun| Arc::ptr_eq(begun, current)) && !current.is_ended()
        })
    }
}

/// Work that panicked, was cancelled, or has no caller to tell still frees its locks.
impl Drop for Frame {
    #[inline]
    fn drop(&mut self) {
        if !self.begun.is_empty()
            && let Some(transaction) = self.take_left_open()
        {
            let reason = "the work that began it returned without ending it";
            tracing::warn!(transaction = %transaction.serial, "rolled back: {reason}");
            transaction.abort(transaction.reason(Cause::Application, reason));
        }
    }
}
