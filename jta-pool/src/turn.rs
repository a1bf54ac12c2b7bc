//! A lock that threads and tasks can both wait for.

use std::mem;
use std::sync::Mutex;
use std::task::{Poll, Waker};

use crate::lock;

/// Lets the borrowers of one transaction take turns. There are few, so it keeps no order.
#[derive(Default)]
pub(crate) struct Turns(Mutex<State>);

#[derive(Default)]
struct State {
    taken: bool,
    waiters: Vec<Waker>,
}

/// Ends the turn when it is dropped.
pub(crate) struct Turn<'a>(&'a Turns);

impl Turns {
    pub(crate) fn try_take(&self) -> Option<Turn<'_>> {
        let was_taken = mem::replace(&mut lock(&self.0).taken, true);
        (!was_taken).then(|| Turn(self))
    }

    /// Ready if nobody has the turn. Otherwise it keeps `waker` until the turn ends.
    pub(crate) fn poll(&self, waker: &Waker) -> Poll<()> {
        let waker = waker.clone();
        let mut state = lock(&self.0);
        if !state.taken {
            return Poll::Ready(());
        }
        if !state.waiters.iter().any(|waiter| waiter.will_wake(&waker)) {
            state.waiters.push(waker);
        }
        Poll::Pending
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let state = mem::take(&mut *lock(&self.0.0));
        state.waiters.into_iter().for_each(Waker::wake);
    }
}
