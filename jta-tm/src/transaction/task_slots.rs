//! Keeps apart the blocking transactions of tasks that share one thread.

use std::sync::{Arc, Weak};

use super::tx::Tx;
use crate::platform::{TaskId, current_task};

/// Which task the thread's own frame serves now, and the transactions of the others. The future
/// that a runtime blocks on has no id, and counts as one more task.
pub(crate) struct Tasks {
    current: Option<TaskId>,
    /// Each guard that the current task holds has a strong reference to this.
    pub(super) guards: Weak<()>,
    waiting: Vec<Waiting>,
}

struct Waiting {
    task: Option<TaskId>,
    guards: Weak<()>,
    transaction: Arc<Tx>,
}

impl Tasks {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self { current: current_task(), guards: Weak::new(), waiting: Vec::new() })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Asked from blocking code. Blocking tasks run one after another, so the earlier ones are over,
    /// and only a future can still come back for its transaction.
    pub(super) fn others_have_finished(&self) -> bool {
        self.waiting
            .iter()
            .all(|waiting| waiting.task.is_some() && waiting.guards.strong_count() == 0)
    }

    /// If another task is running now, puts that one's transaction in `slot`.
    #[cold]
    pub(super) fn switch(&mut self, slot: &mut Option<Arc<Tx>>) {
        let running = current_task();
        if running == self.current {
            return;
        }
        let (task, guards) = (self.current, std::mem::take(&mut self.guards));
        self.waiting.extend(slot.take().map(|transaction| Waiting { task, guards, transaction }));
        let position = self.waiting.iter().position(|waiting| waiting.task == running);
        let own = position.map(|position| self.waiting.swap_remove(position));
        self.current = running;
        self.guards = own.as_ref().map(|own| own.guards.clone()).unwrap_or_default();
        *slot = own.map(|own| own.transaction);
    }
}
