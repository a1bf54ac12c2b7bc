//! Keeps apart the blocking transactions of tasks that share one thread.

use std::sync::Arc;

use super::tx::Tx;
use crate::platform::{TaskId, current_task};

/// Which task the thread's own frame serves now, and the transactions of the others. The future
/// that a runtime blocks on has no id, and counts as one more task.
pub(crate) struct Tasks {
    current: Option<TaskId>,
    /// Whether the current task has taken a guard.
    pub(super) guarded: bool,
    waiting: Vec<Waiting>,
}

struct Waiting {
    task: Option<TaskId>,
    guarded: bool,
    transaction: Arc<Tx>,
}

impl Tasks {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self { current: current_task(), guarded: false, waiting: Vec::new() })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Asked from blocking code. Blocking tasks run one after another, so the earlier ones are over,
    /// and only a future can still come back for its transaction.
    pub(super) fn others_have_finished(&self) -> bool {
        self.waiting.iter().all(|waiting| waiting.task.is_some() && !waiting.guarded)
    }

    /// If another task is running now, puts that one's transaction in `slot`.
    #[cold]
    pub(super) fn switch(&mut self, slot: &mut Option<Arc<Tx>>) {
        let running = current_task();
        if running == self.current {
            return;
        }
        let (task, guarded) = (self.current, self.guarded);
        self.waiting.extend(slot.take().map(|transaction| Waiting { task, guarded, transaction }));
        let position = self.waiting.iter().position(|waiting| waiting.task == running);
        let own = position.map(|position| self.waiting.swap_remove(position));
        (self.current, self.guarded) = (running, own.as_ref().is_some_and(|own| own.guarded));
        *slot = own.map(|own| own.transaction);
    }
}
