//! The calls of one phase, made side by side.

use futures_util::future::join_all;
use jta_log::Serial;
use jta_xa::{Dispatch, Marker};
use smallvec::SmallVec;

use super::dispatcher::{Answer, Caller, Dispatcher};
use super::resource::{BranchId, Resource};
use crate::protocol::{Branch, Call, Reply};

/// A value for each of some branches, by position.
type ByBranch<T> = SmallVec<[(usize, T); 2]>;

/// Makes the call that each branch waits for, and gives the branch its answer.
pub(crate) struct Phase<'a, F> {
    pub(crate) dispatcher: Dispatcher<'a>,
    pub(crate) serial: Serial,
    pub(crate) branches: &'a mut [Branch],
    /// The connection and the number of the branch at a position.
    pub(crate) locate: F,
}

impl<'a, F: Fn(usize) -> (&'a Resource, u32)> Phase<'a, F> {
    /// Makes the calls one after another, if they would all run on this thread anyway. Returns
    /// whether it did.
    #[inline(always)]
    pub(crate) fn run_here(&mut self) -> bool {
        let (dispatcher, serial, mut spare) = (self.dispatcher, self.serial, true);
        let mut stays_here = |position, call| {
            let (resource, _) = (self.locate)(position);
            call != Call::CommitWithMarker && resource.stays_here(dispatcher.caller, &mut spare)
        };
        let all_here = match &*self.branches {
            [only] => only.call().is_none_or(|call| stays_here(0, call)),
            several => several.iter().enumerate().all(|(position, branch)| {
                branch.call().is_none_or(|call| stays_here(position, call))
            }),
        };
        if !all_here {
            return false;
        }
        for (position, branch) in self.branches.iter_mut().enumerate() {
            let Some(call) = branch.call() else { continue };
            let (resource, number) = (self.locate)(position);
            let id = BranchId { serial, number };
            let Ok(answer) = resource.perform(dispatcher, id, call, None).now() else {
                unreachable!("a call on this thread is answered at once");
            };
            branch.on_answer(answer);
        }
        true
    }

    /// Only [`Call::CommitWithMarker`] needs `marker`.
    pub(crate) async fn run(self, marker: Option<Marker>) {
        let mut awaited = Vec::new();
        for (position, answer) in self.start_calls(marker.as_ref()) {
            match answer.now() {
                Ok(answer) => self.branches[position].on_answer(answer),
                Err(answer) => awaited.push(async move { (position, answer.await) }),
            }
        }
        for (position, answer) in join_all(awaited).await {
            self.branches[position].on_answer(answer);
        }
    }

    fn calls_any(&self, test: impl Fn(&Resource) -> bool) -> bool {
        let mut branches = self.branches.iter().enumerate();
        branches.any(|(at, branch)| branch.call().is_some() && test((self.locate)(at).0))
    }

    /// Starts every remote call before it waits for any. A blocking caller sends the calls that can
    /// be sent ahead, keeps one other for itself, and gives the rest to the blocking pool.
    fn start_calls(&self, marker: Option<&Marker>) -> ByBranch<Answer<Reply>> {
        // An async call gets nowhere while its thread blocks. So beside one, a blocking caller acts
        // as a task does. If a thread-bound resource forbids that, the executor polls the async call.
        let mixed =
            self.dispatcher.caller == Caller::Thread && self.calls_any(|r| !r.is_blocking());
        let bound = |r: &Resource| r.is_blocking() && r.info.dispatch() == Dispatch::ThreadBound;
        let caller =
            if mixed && !self.calls_any(bound) { Caller::Task } else { self.dispatcher.caller };
        let blocking = caller == Caller::Thread;
        let perform = |caller, position, call| {
            let (resource, number) = (self.locate)(position);
            let id = BranchId { serial: self.serial, number };
            (position, resource.perform(Dispatcher { caller, ..self.dispatcher }, id, call, marker))
        };
        let (mut answers, mut sent, mut here) = (ByBranch::new(), ByBranch::new(), ByBranch::new());
        let mut spare = true;
        for (position, branch) in self.branches.iter().enumerate() {
            let Some(call) = branch.call() else { continue };
            let (resource, number) = (self.locate)(position);
            let id = BranchId { serial: self.serial, number };
            if blocking && let Some(rest) = resource.send(id, call) {
                sent.push((position, rest));
            } else if resource.stays_here(caller, &mut spare) {
                here.push((position, call));
            } else if blocking && !resource.is_blocking() {
                answers.push((position, self.dispatcher.detach(perform(caller, position, call).1)));
            } else {
                answers.push(perform(if blocking { Caller::Task } else { caller }, position, call));
            }
        }
        answers.extend(here.into_iter().map(|(position, call)| perform(caller, position, call)));
        for (_, answer) in &answers {
            // If no thread of the pool has taken the call up yet, waiting would only be slower.
            if let (true, Answer::Job(job)) = (blocking, answer) {
                job.run_here();
            }
        }
        answers.extend(sent.into_iter().map(|(at, rest)| (at, Answer::Ready(Some(rest())))));
        answers
    }
}
