//! One phase's calls to the branches, side by side.

use futures_util::future::join_all;
use smallvec::SmallVec;

use super::completion::Completion;
use crate::machine::{Call, Reply};
use crate::resource::{Answer, BranchId, Driver};

/// A value for each of some legs.
type ByLeg<T> = SmallVec<[(usize, T); 2]>;

impl Completion<'_> {
    /// Makes the calls that the legs want, if they are all to be made on this thread.
    #[inline]
    pub(super) fn make_calls_at_once(&mut self) -> bool {
        let (serial, via) = (self.transaction.serial, self.transaction.via(self.driver));
        let (legs, branches) = (&mut self.machine.legs[..], &self.branches[..]);
        let mut spare = true;
        for (index, leg) in legs.iter().enumerate() {
            let Some(call) = leg.call() else { continue };
            let member = &branches[index];
            if call == Call::CommitWithMarker
                || !member.resource.stays_here(self.driver, &mut spare)
            {
                return false;
            }
        }
        for (index, leg) in legs.iter_mut().enumerate() {
            let Some(call) = leg.call() else { continue };
            let member = &branches[index];
            let id = BranchId { serial, number: member.branch };
            let Ok(answer) = member.resource.perform(via, id, call, None).now() else {
                unreachable!("a call on this thread is answered at once");
            };
            leg.answer(answer);
        }
        true
    }

    /// Makes the call that each leg wants.
    pub(super) async fn make_calls(&mut self) {
        let mut awaited = Vec::new();
        for (index, answer) in self.begin_calls() {
            match answer.now() {
                Ok(answer) => self.machine.legs[index].answer(answer),
                Err(answer) => awaited.push(async move { (index, answer.await) }),
            }
        }
        for (index, answer) in join_all(awaited).await {
            self.machine.legs[index].answer(answer);
        }
    }

    /// Sets all remote calls going before it waits for any. A blocking caller sends those that can
    /// be sent ahead, keeps one other for itself, and gives the rest to helpers.
    fn begin_calls(&self) -> ByLeg<Answer<Reply>> {
        let (transaction, marker) = (self.transaction, self.marker());
        let blocking = self.driver == Driver::Thread;
        let perform = |driver, index: usize, call| {
            let (member, via) = (&self.branches[index], transaction.via(driver));
            (index, member.resource.perform(via, self.id(member), call, marker.as_ref()))
        };
        let (mut answers, mut sent, mut here) = (ByLeg::new(), ByLeg::new(), ByLeg::new());
        let mut spare = true;
        for (index, leg) in self.machine.legs.iter().enumerate() {
            let (Some(call), member) = (leg.call(), &self.branches[index]) else { continue };
            if blocking && let Some(rest) = member.resource.send(self.id(member), call) {
                sent.push((index, rest));
            } else if member.resource.stays_here(self.driver, &mut spare) {
                here.push((index, call));
            } else {
                answers.push(perform(
                    if blocking { Driver::Task } else { self.driver },
                    index,
                    call,
                ));
            }
        }
        answers.extend(here.into_iter().map(|(index, call)| perform(self.driver, index, call)));
        for (_, answer) in &answers {
            // When the helpers are all busy, waiting for one would only be slower.
            if let (true, Answer::Helper(job)) = (blocking, answer) {
                job.help();
            }
        }
        answers.extend(sent.into_iter().map(|(index, rest)| (index, Answer::Ready(Some(rest())))));
        answers
    }
}
