//! One run of one case: its names, its connections, its trace, and the cleaning up after it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::error::Error;
use std::fmt::Display;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use jta_xa::{Flags, XaCode, Xid};

use super::answer::{Allowed, Answer, OK, RB, REFUSAL};
use super::barrier::Barrier;
use super::connection::{Connection, Session};
use super::driver::{Driver, Op};
use super::{Capabilities, Capability, FixtureResult, Unsupported};
use crate::verdict::{Check, Stop, Verdict, ensure, equal, fail, skip};
use crate::worker::Worker;
use crate::{Options, Warning, random, wait};

/// "tck" in ASCII.
pub(super) const FORMAT_ID: i32 = 0x0074_636b;

/// A branch and the one value that it writes.
#[derive(Clone)]
pub(super) struct Branch {
    pub(super) xid: Xid,
    pub(super) key: String,
    pub(super) value: String,
}

/// Where a branch stands, going by the calls that succeeded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Unstarted,
    Associated,
    Suspended,
    Ended,
    /// `end` answered `XA_RB*`.
    RollbackOnly,
    Prepared,
    Heuristic,
    Finished,
}

pub(super) struct Context {
    pub(super) driver: Arc<dyn Driver>,
    pub(super) options: Options,
    pub(super) capabilities: Capabilities,
    /// Begins every key, and a part of every XID.
    pub(super) name: String,
    counter: Cell<usize>,
    stages: RefCell<Vec<(Xid, Stage)>>,
    pub(super) sessions: RefCell<Vec<Rc<Session>>>,
    /// The branches that have been asked to prepare.
    pub(super) voters: RefCell<BTreeSet<Xid>>,
    restarted: Cell<bool>,
    /// How much of the name an XID must share to be this case's.
    own_prefix: Cell<usize>,
    pub(super) hung_or_panicked: Cell<bool>,
    /// Why the case counts as skipped even if it runs to its end.
    skip_reason: RefCell<Option<String>>,
    pub(super) calls: RefCell<Vec<String>>,
    warnings: RefCell<Vec<Warning>>,
}

pub(super) fn as_skip(error: &(dyn Error + Send + Sync + 'static)) -> Check {
    error.downcast_ref::<Unsupported>().map_or(Ok(()), skip)
}

impl Context {
    pub(super) fn new(
        driver: Arc<dyn Driver>,
        capabilities: Capabilities,
        options: Options,
    ) -> Self {
        Self {
            driver,
            options,
            capabilities,
            name: random::fresh_name(),
            counter: Cell::new(0),
            stages: RefCell::default(),
            sessions: RefCell::default(),
            voters: RefCell::default(),
            restarted: Cell::new(false),
            own_prefix: Cell::new(usize::MAX),
            hung_or_panicked: Cell::new(false),
            skip_reason: RefCell::default(),
            calls: RefCell::default(),
            warnings: RefCell::default(),
        }
    }

    /// Runs `body` and cleans up.
    pub(super) fn run(&self, body: impl FnOnce(&Self) -> Check) -> Verdict {
        let result = body(self).and_then(|()| self.skip_reason.take().map_or(Ok(()), skip));
        let failed = matches!(result, Err(Stop::Fail { .. }));
        let calls = self.calls.borrow().clone();
        self.record("(the case cleans up)".to_owned());
        let (result, calls) = match self.clean_up(failed) {
            Err(left @ Stop::Fail { .. }) if !failed => (Err(left), self.calls.take()),
            _ => (result, calls),
        };
        Verdict { result, calls, warnings: self.warnings.take() }
    }

    pub(super) fn warn(&self, clause: &'static str, advice: impl Display, got: impl Display) {
        self.add_warning(Warning { advice: advice.to_string(), got: got.to_string(), clause });
    }

    /// Keeps the first warning under each clause, since a case may meet one many times.
    pub(super) fn add_warning(&self, warning: Warning) {
        let mut warnings = self.warnings.borrow_mut();
        if warnings.iter().all(|earlier| earlier.clause != warning.clause) {
            warnings.push(warning);
        }
    }

    /// Checks that the answer is one of `best`, or warns if it is only one of `lawful`.
    pub(super) fn prefer(&self, answer: Answer, best: Allowed, lawful: Allowed) -> Check<Allowed> {
        if answer.is(best) || !answer.is(lawful) {
            return answer.among(best);
        }
        let (clause, advice) = (answer.clause, format!("{} answers {best}", answer.call));
        let got = answer.among(lawful)?;
        self.warn(clause, advice, got);
        Ok(got)
    }

    /// Checks that a call which no correct manager makes is refused. JTA lists the codes of each
    /// method without saying which mistake gets which, so `codes` is advice.
    pub(super) fn refused(&self, answer: Answer, codes: Allowed) -> Check<Allowed> {
        self.prefer(answer, codes, REFUSAL)
    }

    fn clean_up(&self, failed: bool) -> Check {
        let open = |(_, stage): &(Xid, Stage)| !matches!(stage, Stage::Unstarted | Stage::Finished);
        let stages = self.stages.borrow().clone();
        let leftovers: Vec<_> =
            stages.into_iter().filter(|b| failed || open(b)).map(|b| b.0).collect();
        let sessions = self.sessions.borrow().clone();
        // All are queued before any is awaited: one connection may be waiting for another's lock.
        let jobs: Vec<_> = sessions.iter().filter_map(|s| s.abandon(&leftovers)).collect();
        let closed: Vec<_> =
            jobs.into_iter().map(|job| job.join("closing", self.options.patience)).collect();
        if !self.voters.borrow().is_empty() && !leftovers.is_empty() {
            let sweeper = self.connect()?;
            self.sweep(&sweeper).and(sweeper.close())?;
        }
        if self.restarted.get() {
            // Trouble here is not this case's.
            let _ = self.sweep_after_earlier_cases();
        }
        closed.into_iter().collect()
    }

    /// A restart may bring back branches that earlier cases have rolled back or forgotten. No other
    /// case is running.
    fn sweep_after_earlier_cases(&self) -> Check {
        self.own_prefix.set(random::PROCESS_PREFIX);
        let sweeper = self.connect()?;
        let swept = sweeper.scan().and_then(|listed| {
            listed.into_iter().try_for_each(|xid| {
                if !sweeper.call(Op::Rollback(xid.clone())).is(OK | RB) {
                    sweeper.call(Op::Forget(xid)).succeeded()?;
                }
                Ok(())
            })
        });
        swept.and(sweeper.close())
    }

    /// Numbers the rounds of a case: `least` of them, and up to `most` while there is time.
    pub(super) fn rounds(&self, least: usize, most: usize) -> impl Iterator<Item = usize> + use<> {
        let (began, time) = (Instant::now(), self.options.exploration);
        (0..most).take_while(move |round| *round < least || began.elapsed() < time)
    }

    /// Runs a part of a case that the case can do without.
    pub(super) fn if_possible<T>(&self, part: impl FnOnce() -> Check<T>) -> Check<Option<T>> {
        let skip_reason = self.skip_reason.take();
        let result = part();
        self.skip_reason.replace(skip_reason);
        match result {
            Err(Stop::Skip(_)) => Ok(None),
            result => result.map(Some),
        }
    }

    fn sweep(&self, sweeper: &Connection) -> Check {
        let mut seen = Vec::new();
        self.eventually("nothing is left prepared", || {
            let listed = sweeper.scan()?;
            for xid in &listed {
                sweeper.call(Op::Rollback(xid.clone())).succeeded()?;
                // What outlasts a rollback may be heuristic.
                if seen.contains(xid) {
                    sweeper.call(Op::Forget(xid.clone())).succeeded()?;
                }
            }
            seen = listed;
            Ok(seen.is_empty())
        })
    }

    pub(super) fn record(&self, line: String) {
        let mut calls = self.calls.borrow_mut();
        if calls.last() != Some(&line) {
            calls.push(line);
        }
    }

    /// A name that is fresh on any server.
    pub(super) fn fresh(&self) -> String {
        self.counter.set(self.counter.get() + 1);
        format!("{}_{}", self.name, self.counter.get())
    }

    pub(super) fn branch(&self) -> Check<Branch> {
        self.branch_named(FORMAT_ID, self.fresh().as_bytes(), b"b")
    }

    pub(super) fn branch_named(
        &self,
        format_id: i32,
        global: &[u8],
        qualifier: &[u8],
    ) -> Check<Branch> {
        let xid = Xid::new(format_id, global, qualifier).or_else(|e| fail("a valid XID", e))?;
        self.stages.borrow_mut().push((xid.clone(), Stage::Unstarted));
        self.record(format!("{} is {xid}", self.label(&xid)));
        Ok(self.more_work(&xid))
    }

    /// Another value to write in the same branch.
    pub(super) fn more_work(&self, xid: &Xid) -> Branch {
        Branch { xid: xid.clone(), key: self.fresh(), value: format!("v{}", self.counter.get()) }
    }

    /// A new branch that writes another value to the same key.
    pub(super) fn rival(&self, branch: &Branch) -> Check<Branch> {
        Ok(Branch { key: branch.key.clone(), ..self.branch()? })
    }

    pub(super) fn label(&self, xid: &Xid) -> String {
        let position = self.stages.borrow().iter().position(|(other, _)| other == xid);
        position.map_or_else(|| xid.to_string(), |position| format!("x{}", position + 1))
    }

    /// Whether this case made the XID, even if the resource has garbled it.
    pub(super) fn owns(&self, xid: &Xid) -> bool {
        let parts = [xid.global_transaction_id(), xid.branch_qualifier()];
        let prefix = &self.name.as_bytes()[..self.name.len().min(self.own_prefix.get())];
        parts.iter().any(|part| part.starts_with(prefix))
    }

    pub(super) fn stage(&self, xid: &Xid) -> Stage {
        let stages = self.stages.borrow();
        stages.iter().find(|(other, _)| other == xid).map_or(Stage::Unstarted, |entry| entry.1)
    }

    pub(super) fn advance(&self, xid: &Xid, stage: Stage) {
        if let Some(entry) = self.stages.borrow_mut().iter_mut().find(|(other, _)| other == xid) {
            entry.1 = stage;
        }
    }

    /// Runs a method of the fixture on `worker`.
    fn ask<T: Send + 'static>(
        &self,
        worker: &Worker,
        what: &str,
        method: impl FnOnce(&dyn Driver) -> FixtureResult<T> + Send + 'static,
    ) -> Check<T> {
        let driver = self.driver.clone();
        let result = worker.submit(move || method(&*driver)).join(what, self.options.patience);
        result.inspect_err(|_| self.hung_or_panicked.set(true))?.or_else(|error| {
            as_skip(&*error)?;
            fail(format_args!("{what} succeeds"), error)
        })
    }

    pub(super) fn connect(&self) -> Check<Connection<'_>> {
        self.open(false)
    }

    pub(super) fn connect_to_another(&self) -> Check<Connection<'_>> {
        self.open(true)
    }

    fn open(&self, to_another: bool) -> Check<Connection<'_>> {
        let thread = Worker::spawn();
        let (info, inner) = self.ask(&thread, "connect", move |driver| {
            let inner = driver.connect(to_another)?;
            Ok((inner.info()?, inner))
        })?;
        let label = format!("c{}", self.sessions.borrow().len() + 1);
        let session = Rc::new(Session::new(label, info, inner, thread));
        self.sessions.borrow_mut().push(session.clone());
        Ok(Connection::new(self, session))
    }

    /// A connection that is associated with a new branch, and has written its value.
    pub(super) fn working(&self) -> Check<(Connection<'_>, Branch)> {
        let (connection, branch) = (self.connect()?, self.branch()?);
        connection.begin(&branch)?;
        Ok((connection, branch))
    }

    pub(super) fn suspended(&self) -> Check<(Connection<'_>, Branch)> {
        let (connection, branch) = self.working()?;
        let suspension = connection.end(&branch, Flags::SUSPEND);
        self.attempt(Capability::Suspend, suspension, || connection.complete(&branch))?;
        Ok((connection, branch))
    }

    pub(super) fn ended(&self) -> Check<(Connection<'_>, Branch)> {
        let (connection, branch) = self.working()?;
        connection.end(&branch, Flags::SUCCESS).ok()?;
        Ok((connection, branch))
    }

    /// A branch whose association has ended with `FAIL`.
    pub(super) fn failed(&self) -> Check<(Connection<'_>, Branch)> {
        let (connection, branch) = self.working()?;
        connection.end(&branch, Flags::FAIL).must_be(OK | RB)?;
        Ok((connection, branch))
    }

    pub(super) fn prepared(&self) -> Check<(Connection<'_>, Branch)> {
        let (connection, branch) = self.working()?;
        connection.vote(&branch)?;
        Ok((connection, branch))
    }

    pub(super) fn read(&self, key: &str) -> Check<Option<String>> {
        let owned = key.to_owned();
        let value = self.ask(&Worker::spawn(), "read", move |driver| driver.read(&owned))?;
        self.record(format!("read({key}) -> {value:?}"));
        Ok(value)
    }

    pub(super) fn visible(&self, branch: &Branch) -> Check {
        let what = format!("the committed value of {}", branch.key);
        equal(&what, self.read(&branch.key)?.as_ref(), Some(&branch.value))
    }

    pub(super) fn invisible(&self, branch: &Branch) -> Check {
        let value = self.read(&branch.key)?;
        let expected = format_args!("the write of {} is not visible", self.label(&branch.xid));
        ensure(value.is_none(), expected, format_args!("{value:?}"))
    }

    pub(super) fn restart(&self) -> Check {
        let sessions = self.sessions.borrow().clone();
        sessions.into_iter().try_for_each(|session| Connection::new(self, session).close())?;
        self.crash(|| ())
    }

    /// Restarts the resource as soon as `wait` returns, and closes no connection first.
    pub(super) fn crash(&self, wait: impl FnOnce() + Send + 'static) -> Check {
        self.record("restart()".to_owned());
        self.ask(&Worker::spawn(), "restart", |driver| {
            wait();
            driver.restart()
        })?;
        self.restarted.set(true);
        Ok(())
    }

    /// Tries to roll a branch back heuristically, and tells whether that worked.
    pub(super) fn race_heuristically(&self, branch: &Branch, barrier: Barrier) -> Check<bool> {
        let xid = branch.xid.clone();
        let done = self.ask(&Worker::spawn(), "complete_heuristically", move |driver| {
            barrier.wait();
            match driver.complete_heuristically(&xid, XaCode::HEUR_RB) {
                Err(error) if error.is::<Unsupported>() => Err(error),
                result => Ok(result.is_ok()),
            }
        })?;
        if done {
            self.advance(&branch.xid, Stage::Heuristic);
        }
        let label = self.label(&branch.xid);
        self.record(format!("complete_heuristically({label}, XA_HEURRB) in a race -> {done}"));
        Ok(done)
    }

    pub(super) fn complete_heuristically(&self, branch: &Branch, outcome: XaCode) -> Check {
        let xid = branch.xid.clone();
        self.record(format!("complete_heuristically({}, {outcome})", self.label(&xid)));
        self.ask(&Worker::spawn(), "complete_heuristically", move |driver| {
            driver.complete_heuristically(&xid, outcome)
        })?;
        self.advance(&branch.xid, Stage::Heuristic);
        Ok(())
    }

    pub(super) fn has(&self, capability: Capability) -> bool {
        self.capabilities.has(capability)
    }

    pub(super) fn require(&self, capability: Capability) -> Check {
        self.capabilities.skip_reason(capability).map_or(Ok(()), skip)
    }

    /// Judges a call that needs `capability`. A resource that lacks it may refuse the call, and
    /// then `intact` must hold.
    pub(super) fn attempt(
        &self,
        capability: Capability,
        answer: Answer,
        intact: impl FnOnce() -> Check,
    ) -> Check {
        let Some(skip_reason) = self.capabilities.skip_reason(capability) else {
            return answer.ok();
        };
        if answer.among(OK | REFUSAL)? == OK {
            self.skip_reason.replace(Some(skip_reason));
            return Ok(());
        }
        intact()?;
        skip(skip_reason)
    }

    /// Repeats `attempt` until it returns true.
    pub(super) fn eventually(
        &self,
        expected: &str,
        mut attempt: impl FnMut() -> Check<bool>,
    ) -> Check {
        let mut last = Ok(false);
        wait::until(self.options.patience, || {
            last = attempt();
            !matches!(last, Ok(false))
        });
        ensure(last?, expected, format_args!("not so after {:?}", self.options.patience))
    }
}
