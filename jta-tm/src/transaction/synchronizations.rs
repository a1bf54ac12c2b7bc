//! A transaction's synchronizations and after-commit actions, and the order in which they run.

use std::sync::Arc;

use jta_api::{Receipt, Synchronization};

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

/// What runs after a commit, and only then.
pub(crate) enum Action {
    Blocking(Box<dyn FnOnce(Receipt) + Send>),
    #[cfg(feature = "tokio")]
    Async(
        Box<dyn FnOnce(Receipt) -> jta_api::BoxFuture<'static, ()> + Send>,
        crate::platform::Runtime,
    ),
}

/// How many there are of those that belong to the nested scope that registers them.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    ordinary: usize,
    actions: usize,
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
    pub(super) actions: Vec<Action>,
}

impl Synchronizations {
    pub(super) fn len(&self) -> usize {
        self.ordinary.callbacks.len() + self.interposed.callbacks.len() + self.actions.len()
    }

    pub(super) fn counts(&self) -> Counts {
        Counts { ordinary: self.ordinary.callbacks.len(), actions: self.actions.len() }
    }

    /// Takes those that have come since `counts`. Interposed ones serve the whole transaction, as
    /// a pool's does, so they stay.
    pub(super) fn since(&mut self, counts: Counts) -> Option<Box<Self>> {
        let mut taken = Self::default();
        taken.ordinary.callbacks = self.ordinary.callbacks.split_off(counts.ordinary);
        taken.actions = self.actions.split_off(counts.actions);
        self.ordinary.called = self.ordinary.called.min(counts.ordinary);
        (taken.len() > 0).then(|| Box::new(taken))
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
