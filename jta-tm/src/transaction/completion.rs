//! Commit and rollback. Blocking callers, tasks and timeouts all come through here.
//!
//! The protocol machine decides, and this file does what the machine asks. It reads from top to
//! bottom in the order of a commit. The code is async but names no runtime: a blocking caller drives
//! it with `block_on`. What may have to wait is boxed, so a commit that never waits stays cheap.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Instant;

use jta_api::{Cause, Fault, Result, Status};
use jta_log::{BranchRecord, Decision, LogError, LogErrorKind, MarkerSite, Record, WriteError};
use jta_xa::{Flags, Marker, XaError};
use tracing::Instrument;

use super::enlistments::{Association, Enlistment, EnlistmentList};
use super::result::{CompletionResult, Evidence};
use super::stats::Sample;
use super::synchronizations::{Callback, Kind, Synchronizations};
use super::tx::{Inner, Tx, TxState};
use crate::io::{BranchId, Caller, Phase, Resource, catch_panic};
use crate::platform::{block_on, now, wall_clock};
use crate::protocol::{
    BranchState, Call, Intent, Machine, Outcome, Remainder, Step, Unfinished, Write, Written,
};
use crate::recovery::Entry;

/// The ways in.
impl Tx {
    /// Ends it, and takes it off the calling thread if it is there.
    #[inline]
    pub(crate) fn end_released(&self, intent: Intent) -> Result<CompletionResult> {
        let context = self.coordinator().context();
        let released = context.release(self);
        self.end_blocking(intent).inspect_err(|_| context.restore(released))
    }

    #[inline]
    pub(crate) fn end_blocking(&self, intent: Intent) -> Result<CompletionResult> {
        self.check_own()?;
        self.complete_blocking(intent)
    }

    /// Completes an active transaction, or reports on one that the manager has aborted.
    pub(crate) async fn complete(
        &self,
        intent: Intent,
        caller: Caller,
    ) -> Result<CompletionResult> {
        Completion::new(self, intent, caller).run_traced(Start::Active).await
    }

    /// The same for a blocking caller.
    #[inline]
    pub(super) fn complete_blocking(&self, intent: Intent) -> Result<CompletionResult> {
        let mut completion = Completion::new(self, intent, Caller::Thread);
        if is_traced() {
            return completion.block_on_traced();
        }
        block_on(completion.run(Start::Active))
    }

    /// Rolls back a transaction whose state the caller has set to `Aborting`. The result stays with
    /// the transaction, for its user.
    pub(super) async fn complete_abort(&self) {
        let mut completion = Completion::new(self, Intent::Rollback, Caller::Abort);
        completion.enlistments = self.inner.lock().enlistments.all.clone();
        let _ = completion.run_traced(Start::Aborting).await;
    }

    /// Ends a transaction in doubt as its superior says. `Decision::InDoubt` leaves it to recovery.
    /// Returns `None` if it is not in doubt.
    pub(crate) async fn decide(
        &self,
        decision: Decision,
        caller: Caller,
    ) -> Option<CompletionResult> {
        let mut completion = Completion::new(self, Intent::Prepare, caller);
        {
            let mut inner = self.inner.lock();
            completion.machine = inner.rare.as_mut()?.parked.take()?;
            inner.state = TxState::Decided;
            completion.enlistments = inner.enlistments.all.clone();
        }
        completion.keep_one_for_each_branch();
        let step = completion.machine.on_superior_decision(decision);
        completion.run_traced(Start::At(step)).await.ok()
    }

    /// Ends a subordinate on a shared log, whose branches have been told the decision already.
    pub(super) async fn conclude(&self, outcome: Outcome, pending: Vec<String>, caller: Caller) {
        let result = CompletionResult { pending, ..CompletionResult::plain(outcome) };
        let synchronizations = Completion::new(self, Intent::Prepare, caller).leave(&result);
        if let Some(synchronizations) = synchronizations {
            self.after_completion(synchronizations, &result, caller).await;
        }
    }
}

/// Where a completion begins.
#[derive(Clone, Copy)]
enum Start {
    Active,
    /// The transaction takes no more work, so no before-completion callback runs.
    Aborting,
    /// Phase one is over, and a superior has decided.
    At(Step),
}

#[inline]
fn is_traced() -> bool {
    tracing::level_filters::LevelFilter::current() >= tracing::Level::DEBUG
}

/// One run of the machine.
struct Completion<'a> {
    transaction: &'a Tx,
    caller: Caller,
    /// All of them until the associations have ended. From then on, the one that started each of
    /// the machine's branches.
    enlistments: EnlistmentList,
    machine: Machine,
    /// Why the last write that failed did so.
    log_error: Option<LogError>,
    started: Instant,
    /// A callback or a call may have taken time since `started`.
    waited: bool,
}

impl<'a> Completion<'a> {
    #[inline]
    fn new(transaction: &'a Tx, intent: Intent, caller: Caller) -> Self {
        let (enlistments, machine) = (EnlistmentList::new(), Machine::new(intent));
        Self {
            transaction,
            caller,
            enlistments,
            machine,
            log_error: None,
            started: now(),
            waited: false,
        }
    }

    /// The whole of a commit. Each step has its section below.
    async fn run(&mut self, start: Start) -> Result<CompletionResult> {
        if let Start::Active = start {
            let Some(mut next) = self.claim() else { return Box::pin(self.not_active()).await };
            while let Some(callback) = next {
                Box::pin(self.transaction.before_completion(callback, self.caller)).await;
                next = self.next_callback(&mut self.transaction.inner.lock());
            }
        }
        let mut step = match start {
            Start::Active | Start::Aborting => {
                self.end_associations().await;
                self.start_machine()
            }
            Start::At(step) => step,
        };
        let outcome = loop {
            step = match step {
                Step::Call => {
                    self.show_progress(step);
                    if !self.phase().run_here() {
                        Box::pin(self.call_side_by_side()).await;
                    }
                    self.machine.on_replies()
                }
                Step::Confirm => self.machine.on_confirmation(self.confirm()),
                Step::Write(write) => {
                    self.show_progress(step);
                    let written = Box::pin(self.force(write)).await;
                    self.machine.on_write(write, written)
                }
                Step::Done(outcome) => break outcome,
            };
        };
        // Recovery gets what is left before the transaction leaves the table of those in flight.
        let remainder = self.machine.remainder(outcome);
        let result = match (outcome, remainder) {
            (Outcome::Committed, Remainder::Nothing) => CompletionResult::plain(outcome),
            _ => {
                self.hand_over(remainder);
                if outcome == Outcome::Prepared {
                    return Ok(self.park());
                }
                self.result(outcome)
            }
        };
        if let Some(synchronizations) = self.leave(&result) {
            Box::pin(self.transaction.after_completion(synchronizations, &result, self.caller))
                .await;
        }
        Ok(result)
    }

    async fn run_traced(&mut self, start: Start) -> Result<CompletionResult> {
        let span = tracing::debug_span!("complete", transaction = %self.transaction.serial);
        self.run(start).instrument(span).await
    }

    #[cold]
    fn block_on_traced(&mut self) -> Result<CompletionResult> {
        block_on(self.run_traced(Start::Active))
    }

    // The before-completion callbacks.

    /// Takes the transaction out of `Active`, and returns its first callback if it has one. Returns
    /// `None` if another completion came first.
    #[inline]
    fn claim(&mut self) -> Option<Option<Callback>> {
        let mut inner = self.transaction.inner.lock();
        if inner.state != TxState::Active {
            return None;
        }
        inner.state = TxState::BeforeCompletion(Kind::Ordinary);
        if self.machine.intent() == Intent::Rollback {
            self.mark(&mut inner, "a rollback was asked for");
        }
        Some(self.next_callback(&mut inner))
    }

    /// The result of the manager's own rollback, if that is what came first.
    async fn not_active(&self) -> Result<CompletionResult> {
        let doing = if self.machine.intent() == Intent::Rollback { "roll back" } else { "commit" };
        poll_fn(|context| {
            let mut inner = self.transaction.inner.lock();
            match inner.result_of_abort() {
                Some(result) => Poll::Ready(Ok(result.clone())),
                None if inner.state == TxState::Aborting => {
                    inner.waiters.add(context.waker());
                    Poll::Pending
                }
                None => Poll::Ready(Err(self.transaction.too_late(&inner, doing))),
            }
        })
        .await
    }

    /// When no callback is left to run, the transaction takes no more work.
    #[inline(always)]
    fn next_callback(&mut self, inner: &mut Inner) -> Option<Callback> {
        if inner.rollback_cause.is_none()
            && let Some(synchronizations) = &mut inner.synchronizations
            && let Some((kind, callback)) = synchronizations.next_before()
        {
            inner.state = TxState::BeforeCompletion(kind);
            self.waited = true;
            return Some(callback);
        }
        let mut changing = false;
        for enlistment in &inner.enlistments.all {
            changing |= enlistment.association == Association::Changing;
            self.waited |= !enlistment.resource.never_waits();
            self.enlistments.push(enlistment.clone());
        }
        if changing {
            self.mark(inner, "another thread was still enlisting or delisting a resource");
        }
        if inner.has_open_scope() {
            self.mark(inner, "another task or thread was still inside a nested scope");
        }
        if inner.rollback_cause.is_some() {
            inner.state = TxState::RollingBack;
            self.machine.on_rollback_only();
            self.transaction.show(Status::RollingBack);
        } else {
            inner.state = TxState::Preparing;
            self.transaction.show(Status::Preparing);
        }
        None
    }

    #[cold]
    fn mark(&self, inner: &mut Inner, reason: &str) {
        self.transaction.mark_locked(inner, self.transaction.reason(Cause::Application, reason));
    }

    // An `end` for each association that is still open.

    #[inline(always)]
    async fn end_associations(&mut self) {
        let mut next = 0;
        while let Some(enlistment) = self.enlistments.get(next) {
            next += 1;
            if !matches!(enlistment.association, Association::Active | Association::Suspended) {
                continue;
            }
            let failing = self.machine.intent() == Intent::Rollback;
            let flags = if failing { Flags::FAIL } else { Flags::SUCCESS };
            let id = BranchId { serial: self.transaction.serial, number: enlistment.branch };
            let dispatcher = self.transaction.dispatcher(self.caller);
            let answer = match enlistment.resource.end(dispatcher, id, flags).now() {
                Ok(answer) => answer,
                Err(later) => later.await,
            };
            if let Err(error) = answer {
                self.end_failed(next - 1, error);
            }
        }
    }

    #[cold]
    fn end_failed(&mut self, position: usize, error: XaError) {
        let (transaction, name) = (self.transaction, self.name(&self.enlistments[position]));
        let mut inner = transaction.inner.lock();
        inner.rollback_cause = Some(match inner.rollback_cause.take() {
            None => transaction.resource_failed("end its work", name, error),
            Some(cause) if error.code().is_transient() => cause.with_fault(Fault::new(name, error)),
            Some(cause) => cause,
        });
        self.machine.on_rollback_only();
    }

    // The machine's calls, for phase one and later for phase two.

    #[inline]
    fn start_machine(&mut self) -> Step {
        if self.enlistments.len() > 1 || self.machine.intent() == Intent::Rollback {
            self.keep_one_for_each_branch();
        }
        for enlistment in &self.enlistments {
            let info = &enlistment.resource.info;
            self.machine.add(info.commit_order(), info.is_last_resource(), enlistment.recoverable);
        }
        if self.transaction.characteristics.is_read_only() {
            return self.machine.start_read_only();
        }
        if self.machine.intent() == Intent::Prepare && self.transaction.io().shares_subordinates {
            self.machine.share_vote();
        }
        self.machine.start()
    }

    /// Drops the connections that joined another's branch, and those that refused to start.
    fn keep_one_for_each_branch(&mut self) {
        let mut position = 0;
        self.enlistments.retain(|enlistment| {
            position += 1;
            enlistment.branch == position - 1 && enlistment.association != Association::Refused
        });
    }

    /// Once a no vote has turned the transaction round, a later timeout or mark is not its cause.
    #[inline]
    fn show_progress(&self, step: Step) {
        let status = self.machine.status(step);
        if status == Status::RollingBack {
            let mut inner = self.transaction.inner.lock();
            if inner.state == TxState::Preparing {
                inner.state = TxState::RollingBack;
            }
        }
        self.transaction.show(status);
    }

    #[inline(always)]
    fn phase<'b>(&'b mut self) -> Phase<'b, impl Fn(usize) -> (&'b Resource, u32) + use<'b>> {
        let enlistments = &self.enlistments[..];
        Phase {
            dispatcher: self.transaction.dispatcher(self.caller),
            serial: self.transaction.serial,
            branches: self.machine.branches_mut(),
            locate: move |at: usize| (&enlistments[at].resource, enlistments[at].branch),
        }
    }

    async fn call_side_by_side(&mut self) {
        let id = self.transaction.serial.transaction_id();
        let wanted = self.machine.any(BranchState::Calling(Call::CommitWithMarker));
        let marker = wanted.then(|| Marker::new(id, self.record().encode()));
        self.phase().run(marker).await;
    }

    // The decision, and forcing it to the log.

    /// The last look before the decision. After a yes, no mark and no timeout has any effect.
    #[inline]
    fn confirm(&self) -> bool {
        let expired = self.transaction.is_overdue(if self.waited { now() } else { self.started });
        let mut inner = self.transaction.inner.lock();
        if expired {
            self.transaction.mark_locked(&mut inner, self.transaction.timeout_reason());
        }
        let may_commit = inner.rollback_cause.is_none();
        inner.state = if may_commit { TxState::Decided } else { TxState::RollingBack };
        may_commit
    }

    async fn force(&mut self, write: Write) -> Written {
        let (coordinator, dispatcher) =
            (self.transaction.coordinator(), self.transaction.dispatcher(self.caller));
        if matches!(write, Write::MarkerSite | Write::Decision) {
            coordinator.io.hold.wait(self.transaction.serial).await;
        }
        let result = match write {
            Write::MarkerSite => {
                coordinator.recovery.add_marker_site(dispatcher, self.marker_site()).await
            }
            Write::Decision | Write::LateDecision => match coordinator.recovery.admit_decision() {
                Ok(()) => coordinator.io.log.force(dispatcher, self.record()).await,
                Err(refusal) => Err(refusal),
            },
            Write::SharedVote => {
                coordinator.recovery.force_shared_vote(dispatcher, self.record()).await
            }
            Write::Vote | Write::Heuristic => {
                coordinator.io.log.force(dispatcher, self.record()).await
            }
        };
        let Err(failure) = result else { return Written::Yes };
        self.log_error = Some(failure.error().clone());
        match failure {
            WriteError::NotWritten(error) if error.kind() == LogErrorKind::Fenced => {
                Written::Fenced
            }
            WriteError::NotWritten(_) => Written::No,
            WriteError::Unknown(_) => Written::Unknown,
        }
    }

    /// The transaction as it stands, for the log or a marker. The last resource needs no recovery.
    fn record(&self) -> Record {
        let machine = &self.machine;
        let branches = machine.branches().iter().zip(&self.enlistments);
        let branches = branches.filter_map(|(branch, enlistment)| {
            let (name, info) = (self.name(enlistment), &enlistment.resource.info);
            let mut stored = BranchRecord::new(enlistment.branch, name, info.identity());
            (stored.commit_order, stored.state) = (branch.order(), branch.stored_state()?);
            (!info.is_last_resource() || branch.heuristic().is_some()).then_some(stored)
        });
        let (serial, decision) = (self.transaction.serial, machine.decision());
        let mut record = Record::new(serial, decision, wall_clock(), branches.collect());
        // A superior that committed in one phase has forgotten us, unless we report a heuristic.
        if let Some(superior) = &self.transaction.superior
            && (decision == Decision::InDoubt || machine.has_voted() || machine.has_heuristic())
        {
            superior.write_into(&mut record);
        }
        record
    }

    fn marker_site(&self) -> MarkerSite {
        let last = self.last_resource().expect("only a last resource has a marker site");
        let incarnation = self.transaction.serial.incarnation;
        MarkerSite::new(incarnation, self.name(last), last.resource.info.identity())
    }

    // What is left goes to recovery, and the transaction leaves.

    fn hand_over(&self, remainder: Remainder) {
        let (recovery, serial) =
            (&self.transaction.coordinator().recovery, self.transaction.serial);
        let last_resource = self.last_resource().map(|last| last.resource.index);
        match remainder {
            Remainder::Nothing => {}
            Remainder::Retire { record, marker } => {
                if self.machine.has_voted() {
                    recovery.remove(&serial);
                }
                recovery.retire(serial, record, last_resource.filter(|_| marker));
            }
            Remainder::Keep { record, marker, unrecorded } => {
                let mut entry = Entry::new(self.unfinished());
                (entry.logged, entry.unrecorded) = (record, unrecorded);
                entry.marker = last_resource.filter(|_| marker);
                recovery.keep(entry);
            }
            // A shared vote got its entry as it was stored.
            Remainder::AwaitSuperior if self.transaction.io().shares_subordinates => {}
            Remainder::AwaitSuperior => recovery.keep(Entry::logged(self.record())),
            Remainder::AskLog => recovery.ask_log(serial),
            Remainder::AskLastResource => {
                last_resource.into_iter().for_each(|last| recovery.ask_last_resource(serial, last));
            }
        }
    }

    fn unfinished(&self) -> Unfinished {
        let record = self.record();
        let mut numbers = record.branches.iter().map(|stored| stored.number).peekable();
        let branches = self.machine.branches().iter().zip(&self.enlistments);
        let branches = branches.filter(|(_, own)| numbers.next_if_eq(&own.branch).is_some());
        let branches = branches.map(|(branch, _)| branch.clone()).collect();
        Unfinished::new(record, branches)
    }

    /// Leaves the machine with the transaction, until its superior decides.
    #[cold]
    fn park(&mut self) -> CompletionResult {
        let machine = std::mem::replace(&mut self.machine, Machine::new(Intent::Prepare));
        self.enlistments.clear();
        let mut inner = self.transaction.inner.lock();
        inner.state = TxState::InDoubt;
        inner.rare.get_or_insert_default().parked = Some(machine);
        self.transaction.show(Status::Prepared);
        drop(inner);
        self.transaction.coordinator().last_vote.update(|last| *last = Some(now()));
        CompletionResult::plain(Outcome::Prepared)
    }

    fn result(&self, outcome: Outcome) -> CompletionResult {
        if outcome == Outcome::Committed && self.machine.is_finished() {
            return CompletionResult::plain(outcome);
        }
        self.explain(outcome)
    }

    #[cold]
    fn explain(&self, outcome: Outcome) -> CompletionResult {
        let inner = self.transaction.inner.lock();
        let rollback_cause = inner.rollback_cause.clone();
        let conflict = inner.rare.as_ref().and_then(|rare| rare.conflict.clone());
        drop(inner);
        let evidence = Evidence {
            serial: self.transaction.serial,
            machine: &self.machine,
            names: self.enlistments.iter().map(|enlistment| self.name(enlistment)).collect(),
            rollback_cause,
            conflict,
            log_error: self.log_error.as_ref(),
        };
        evidence.into_result(outcome)
    }

    /// Takes the transaction out of flight, and returns its synchronizations.
    #[inline]
    fn leave(&mut self, result: &CompletionResult) -> Option<Box<Synchronizations>> {
        let (transaction, outcome) = (self.transaction, result.outcome);
        let coordinator = transaction.coordinator();
        let took = now().saturating_duration_since(self.started);
        let sample = Sample::new(outcome, result.timed_out(), took);
        #[cfg(feature = "metrics")]
        sample.publish(&coordinator.label);
        if let Some(superior) = &transaction.superior {
            coordinator.imports.remove(superior);
        }
        coordinator.transactions.remove(&transaction.serial, sample);
        if !result.finished {
            self.wake_recovery();
        }
        let mut inner = transaction.inner.lock();
        if inner.state == TxState::Aborting {
            inner.rare.get_or_insert_default().aborted = Some(result.clone());
        }
        inner.state = TxState::Completed;
        transaction.show(outcome.status());
        // The last reference to a resource must not be dropped under the lock.
        if self.enlistments.len() != inner.enlistments.all.len() {
            self.enlistments.clear();
            self.enlistments.append(&mut inner.enlistments.all);
        }
        inner.enlistments.clear();
        let synchronizations = inner.synchronizations.take();
        Inner::wake(inner);
        self.release_resources();
        tracing::debug!(transaction = %transaction.serial, ?outcome, "completed");
        synchronizations
    }

    #[cold]
    fn wake_recovery(&self) {
        let recovery = &self.transaction.coordinator().recovery;
        if self.log_error.is_some() {
            recovery.wake_log_reader();
        }
        for (branch, enlistment) in self.machine.branches().iter().zip(&self.enlistments) {
            if !branch.is_over() {
                recovery.wake(enlistment.resource.index);
            }
        }
    }

    #[inline]
    fn release_resources(&mut self) {
        if self.caller == Caller::Thread {
            let _ = catch_panic(|| self.enlistments.clear());
        } else {
            let dispatcher = self.transaction.dispatcher(self.caller);
            self.enlistments.drain(..).for_each(|own| own.resource.release(dispatcher));
        }
    }

    fn last_resource(&self) -> Option<&Enlistment> {
        self.enlistments.get(self.machine.last_resource()?)
    }

    fn name(&self, enlistment: &Enlistment) -> &'a str {
        &self.transaction.io().registry.get(enlistment.resource.index).name
    }
}
