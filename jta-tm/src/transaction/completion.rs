//! The driver: it runs the callbacks, ends the associations, and does what the machine asks until
//! the transaction is over. Blocking callers, tasks and timeouts all come through here.
//!
//! [`Completion::proceed`] does all that needs no waiting, and [`Completion::finish`] awaits the
//! rest. A completion that never waits thus builds no future at all.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Instant;

use jta_api::{Cause, Error, Fault, Result, Status};
use jta_log::WriteError;
use jta_xa::{Flags, XaError};
use tracing::{Instrument, Span};

use super::callbacks::{Callbacks, Turns};
use super::roster::{Association, Member, Members};
use super::{Callback, Phase, Rank, State, Tx, Verdict};
use crate::machine::{Goal, Intent, Machine, Outcome, Step, Write};
use crate::platform::{block_on, now};
use crate::resource::{Answer, BranchId, Driver};
use crate::stats::Ending;

/// One run of the machine.
pub(super) struct Completion<'a> {
    pub(super) transaction: &'a Tx,
    pub(super) driver: Driver,
    /// Every member until the associations have ended, and then the one that started each leg.
    pub(super) branches: Members,
    pub(super) machine: Machine,
    /// The last write that failed.
    pub(super) log_failure: Option<WriteError>,
    progress: Progress,
    started: Instant,
}

#[derive(Clone, Copy)]
enum Progress {
    /// Nobody has been found to complete it yet.
    Unclaimed,
    Callbacks(Turns),
    /// The associations from this member on have yet to end.
    Ending(usize),
    Machine(Step),
}

/// What a completion cannot go on without waiting for.
enum Wait {
    Before(Callback),
    End(usize, Answer<()>),
    Calls,
    Write(Write),
    After(Box<Callbacks>, Verdict),
    /// The manager's own rollback, which came first.
    Abort,
    Over(Result<Verdict>),
}

impl Tx {
    /// Completes an open transaction, or reports on one that the manager has aborted.
    pub(crate) async fn complete(&self, intent: Intent, driver: Driver) -> Result<Verdict> {
        Completion::new(self, intent, driver, Progress::Unclaimed).run().await
    }

    /// The same for a blocking caller.
    #[inline]
    pub(super) fn complete_blocking(&self, intent: Intent) -> Result<Verdict> {
        match self.span() {
            Some(span) => span.in_scope(|| self.complete_here(intent)),
            None => self.complete_here(intent),
        }
    }

    fn complete_here(&self, intent: Intent) -> Result<Verdict> {
        let mut completion = Completion::new(self, intent, Driver::Thread, Progress::Unclaimed);
        match completion.proceed() {
            Wait::Over(verdict) => verdict,
            wait => completion.finish_blocking(wait),
        }
    }

    #[inline]
    fn span(&self) -> Option<Span> {
        let wanted = tracing::level_filters::LevelFilter::current() >= tracing::Level::DEBUG;
        wanted.then(|| tracing::debug_span!("complete", transaction = %self.serial))
    }

    async fn verdict_of_abort(&self) -> Verdict {
        poll_fn(|context| {
            let mut state = self.state.lock();
            if let Some(verdict) = &state.aborted {
                return Poll::Ready(Verdict::clone(verdict));
            }
            state.waiters.add(context.waker());
            Poll::Pending
        })
        .await
    }

    /// Rolls back a transaction whose phase the caller has set to `Aborting`.
    pub(super) async fn finish_abort(&self, driver: Driver) {
        let mut completion = Completion::new(self, Intent::Rollback, driver, Progress::Ending(0));
        completion.branches = self.state.lock().roster.members.clone();
        // The verdict is kept for the transaction's user.
        let _ = completion.run().await;
    }

    /// Ends a transaction in doubt as its superior says, or with `None` leaves it to recovery.
    /// Returns `None` if it is not in doubt.
    pub(crate) async fn decide(&self, goal: Option<Goal>, driver: Driver) -> Option<Verdict> {
        let left = Progress::Machine(Step::Done(Outcome::Undecided));
        let mut completion = Completion::new(self, Intent::Prepare, driver, left);
        {
            let mut state = self.state.lock();
            completion.machine = *state.parked.take()?;
            state.phase = Phase::Decided;
            completion.branches = state.roster.members.clone();
        }
        completion.keep_leaders();
        if let Some(goal) = goal {
            completion.progress = Progress::Machine(completion.machine.decide(goal));
        }
        completion.run().await.ok()
    }
}

impl<'a> Completion<'a> {
    #[inline]
    fn new(transaction: &'a Tx, intent: Intent, driver: Driver, progress: Progress) -> Self {
        let (branches, machine) = (Members::new(), Machine::new(intent));
        Self { transaction, driver, branches, machine, log_failure: None, progress, started: now() }
    }

    async fn run(&mut self) -> Result<Verdict> {
        let span = self.transaction.span().unwrap_or_else(Span::none);
        let wait = span.in_scope(|| self.proceed());
        self.finish(wait).instrument(span).await
    }

    #[inline(never)]
    fn finish_blocking(&mut self, wait: Wait) -> Result<Verdict> {
        block_on(self.finish(wait))
    }

    async fn finish(&mut self, mut wait: Wait) -> Result<Verdict> {
        let (transaction, driver) = (self.transaction, self.driver);
        loop {
            match wait {
                Wait::Before(callback) => transaction.before_completion(callback, driver).await,
                Wait::End(position, answer) => {
                    if let Err(error) = answer.await {
                        self.end_failed(position, error);
                    }
                }
                Wait::Calls => {
                    self.make_calls().await;
                    self.progress = Progress::Machine(self.machine.called());
                }
                Wait::Write(write) => {
                    let written = self.write(write).await;
                    self.progress = Progress::Machine(self.machine.written(write, written));
                }
                Wait::After(callbacks, verdict) => {
                    transaction
                        .after_completion(*callbacks, verdict.outcome.status(), driver)
                        .await;
                    return Ok(verdict);
                }
                Wait::Abort => return Ok(transaction.verdict_of_abort().await),
                Wait::Over(verdict) => return verdict,
            }
            wait = self.proceed();
        }
    }

    /// Goes as far as it can without waiting: callbacks, associations, and then the machine.
    fn proceed(&mut self) -> Wait {
        if let Progress::Unclaimed | Progress::Callbacks(_) = self.progress
            && let Some(wait) = self.next_callback()
        {
            return wait;
        }
        let mut step = match self.progress {
            Progress::Machine(step) => step,
            Progress::Ending(from) => match self.end_associations(from) {
                Some(wait) => return wait,
                None => self.start(),
            },
            Progress::Unclaimed | Progress::Callbacks(_) => unreachable!("it has been closed"),
        };
        loop {
            step = match step {
                Step::Confirm => self.machine.confirmed(self.confirm()),
                Step::Call => {
                    self.transaction.advance(self.machine.status(step));
                    if !self.make_calls_at_once() {
                        return Wait::Calls;
                    }
                    self.machine.called()
                }
                Step::Write(write) => {
                    self.transaction.show(self.machine.status(step));
                    return Wait::Write(write);
                }
                Step::Done(outcome) => return self.conclude(outcome),
            };
        }
    }

    /// Claims the transaction if need be, and closes it once no callback is left to run.
    #[inline]
    fn next_callback(&mut self) -> Option<Wait> {
        let transaction = self.transaction;
        let mut state = transaction.state.lock();
        let mut turns = match self.progress {
            Progress::Callbacks(turns) => turns,
            _ if state.phase != Phase::Open => return Some(self.not_open(&state)),
            _ => Turns::default(),
        };
        state.phase = Phase::Calling(Rank::Ordinary);
        if self.machine.has_given_up() {
            self.doom(&mut state, "that was asked for");
        }
        if state.doom.is_none()
            && let Some(callback) = turns.next(&mut state)
        {
            self.progress = Progress::Callbacks(turns);
            return Some(Wait::Before(callback));
        }
        self.close(&mut state);
        None
    }

    #[cold]
    fn not_open(&self, state: &State) -> Wait {
        if state.is_aborted() {
            return Wait::Abort;
        }
        let doing = if self.machine.has_given_up() { "roll back" } else { "commit" };
        Wait::Over(Err(self.transaction.too_late(state, doing)))
    }

    #[cold]
    fn doom(&self, state: &mut State, reason: &str) {
        self.transaction.condemn(state, self.transaction.reason(Cause::Application, reason));
    }

    /// From here on the transaction takes no work.
    #[inline]
    fn close(&mut self, state: &mut State) {
        let mut changing = false;
        for member in &state.roster.members {
            changing |= member.association == Association::Changing;
            self.branches.push(member.clone());
        }
        if changing {
            self.doom(state, "another thread was still enlisting or delisting a resource");
        }
        if state.doom.is_some() {
            state.phase = Phase::Undoing;
            self.machine.give_up();
            self.transaction.show(Status::RollingBack);
        } else {
            state.phase = Phase::Voting;
            self.transaction.show(Status::Preparing);
        }
        self.progress = Progress::Ending(0);
    }

    #[inline]
    fn end_associations(&mut self, from: usize) -> Option<Wait> {
        let via = self.transaction.via(self.driver);
        let mut next = from;
        while let Some(member) = self.branches.get(next) {
            let position = next;
            next += 1;
            if matches!(member.association, Association::Active | Association::Suspended) {
                let flags = if self.machine.has_given_up() { Flags::FAIL } else { Flags::SUCCESS };
                match member.resource.end(via, self.id(member), flags).now() {
                    Ok(Ok(())) => {}
                    Ok(Err(error)) => self.end_failed(position, error),
                    Err(answer) => {
                        self.progress = Progress::Ending(next);
                        return Some(Wait::End(position, answer));
                    }
                }
            }
        }
        None
    }

    #[cold]
    fn end_failed(&mut self, position: usize, error: XaError) {
        let (transaction, name) = (self.transaction, self.name(&self.branches[position]));
        let mut state = transaction.state.lock();
        state.doom = Some(match state.doom.take() {
            None => transaction.resource_failed("end its work", name, error),
            Some(doom) if error.code().is_transient() => doom.with_fault(Fault::new(name, error)),
            Some(doom) => doom,
        });
        self.machine.give_up();
    }

    #[inline]
    fn start(&mut self) -> Step {
        if self.branches.len() > 1 || self.machine.has_given_up() {
            self.keep_leaders();
        }
        for member in &self.branches {
            let info = &member.resource.info;
            self.machine.add(info.commit_order(), info.is_last_resource(), member.recoverable);
        }
        self.machine.start()
    }

    /// Keeps one member for each branch that exists.
    fn keep_leaders(&mut self) {
        let mut position = 0;
        self.branches.retain(|member| {
            position += 1;
            member.branch == position - 1 && member.association != Association::Refused
        });
    }

    /// The last look before the decision. Past a yes, the transaction cannot be marked or time out.
    #[inline]
    fn confirm(&self) -> bool {
        let transaction = self.transaction;
        // The keeper's thread may be late, and a callback, an `end` or a vote may have been slow.
        let expired = now() >= transaction.deadline;
        let mut state = transaction.state.lock();
        if expired {
            transaction.condemn(&mut state, transaction.timeout_reason());
        }
        state.phase = if state.doom.is_none() { Phase::Decided } else { Phase::Undoing };
        state.doom.is_none()
    }

    /// Hands recovery what is left, and only then leaves the table of live transactions: recovery
    /// looks at the two in the opposite order, so it always finds the transaction in one.
    #[inline]
    fn conclude(&mut self, outcome: Outcome) -> Wait {
        let transaction = self.transaction;
        let coordinator = transaction.coordinator();
        let finished = self.machine.is_finished();
        if !finished || self.machine.logged || self.machine.marked || self.log_failure.is_some() {
            self.hand_over(outcome);
        }
        if outcome == Outcome::Prepared {
            return self.park();
        }
        let clean = outcome == Outcome::Committed && finished;
        let verdict = if clean { Verdict::plain(outcome) } else { self.verdict(outcome) };
        let took = now().saturating_duration_since(self.started);
        let ending = Ending::new(outcome, verdict.timed_out(), took);
        #[cfg(feature = "metrics")]
        ending.publish(&coordinator.label);
        if let Some(superior) = &transaction.superior {
            coordinator.imports.remove(superior);
        }
        coordinator.live.remove(&transaction.serial, ending);
        if !finished {
            self.call_recovery(outcome);
        }
        let mut state = transaction.state.lock();
        if state.phase == Phase::Aborting {
            state.aborted = Some(Box::new(verdict.clone()));
        }
        state.phase = Phase::Over;
        transaction.show(outcome.status());
        // The last reference to a resource must not be dropped under the lock.
        if self.branches.len() != state.roster.members.len() {
            self.branches.clear();
            self.branches.append(&mut state.roster.members);
        }
        state.roster.clear();
        let callbacks = state.callbacks.take();
        State::wake(state);
        self.release_resources();
        tracing::debug!(transaction = %transaction.serial, ?outcome, "completed");
        match callbacks {
            Some(callbacks) => Wait::After(callbacks, verdict),
            None => Wait::Over(Ok(verdict)),
        }
    }

    /// Leaves the machine with the transaction, until its superior decides.
    #[cold]
    fn park(&mut self) -> Wait {
        let machine = std::mem::replace(&mut self.machine, Machine::new(Intent::Prepare));
        self.branches.clear();
        let mut state = self.transaction.state.lock();
        (state.phase, state.parked) = (Phase::InDoubt, Some(Box::new(machine)));
        self.transaction.show(Status::Prepared);
        Wait::Over(Ok(Verdict::plain(Outcome::Prepared)))
    }

    /// Closing a blocking connection may block, or panic.
    #[inline]
    fn release_resources(&mut self) {
        if self.driver != Driver::Thread && self.branches.iter().any(|m| m.resource.is_blocking()) {
            self.transaction.via(self.driver).discard(std::mem::take(&mut self.branches));
        } else {
            let _ = crate::job::guarded(|| self.branches.clear());
        }
    }

    #[inline]
    pub(super) fn id(&self, member: &Member) -> BranchId {
        BranchId { serial: self.transaction.serial, number: member.branch }
    }

    pub(super) fn name(&self, member: &Member) -> &'a str {
        &self.transaction.coordinator().directory.get(member.registered).name
    }
}

impl Tx {
    /// Once a no vote has turned the transaction round, a later timeout or mark is not its cause.
    #[inline]
    fn advance(&self, status: Status) {
        if status == Status::RollingBack {
            let mut state = self.state.lock();
            if state.phase == Phase::Voting {
                state.phase = Phase::Undoing;
            }
        }
        self.show(status);
    }

    pub(super) fn doom(&self) -> Option<Error> {
        self.state.lock().doom.clone()
    }
}
