//! A transaction's synchronizations, and the order in which they run.

use std::sync::Arc;

use jta_api::Synchronization;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Ordinary,
    Interposed,
}

#[derive(Clone)]
pub(super) enum Callback {
    Blocking(Arc<dyn Synchronization>),
    #[cfg(feature = "tokio")]
    Async(Arc<dyn jta_api::AsyncSynchronization>, crate::platform::Runtime),
}

#[derive(Default)]
struct List {
    callbacks: Vec<Callback>,
    /// How many have had their `before_completion`.
    called: usize,
}

#[derive(Default)]
pub(super) struct Synchronizations {
    ordinary: List,
    interposed: List,
}

impl Synchronizations {
    pub(super) fn len(&self) -> usize {
        self.ordinary.callbacks.len() + self.interposed.callbacks.len()
    }

    fn list(&mut self, kind: Kind) -> &mut List {
        match kind {
            Kind::Ordinary => &mut self.ordinary,
            Kind::Interposed => &mut self.interposed,
        }
    }

    pub(super) fn push(&mut self, kind: Kind, callback: Callback) {
        self.list(kind).callbacks.push(callback);
    }

    /// The next to run before completion. Ordinary ones go first, and any may have added more.
    pub(super) fn next_before(&mut self) -> Option<(Kind, Callback)> {
        [Kind::Ordinary, Kind::Interposed].into_iter().find_map(|kind| {
            let list = self.list(kind);
            let callback = list.callbacks.get(list.called)?.clone();
            list.called += 1;
            Some((kind, callback))
        })
    }

    /// All of them, in their order after completion.
    pub(super) fn into_after(self) -> impl Iterator<Item = Callback> {
        self.interposed.callbacks.into_iter().chain(self.ordinary.callbacks)
    }
}
