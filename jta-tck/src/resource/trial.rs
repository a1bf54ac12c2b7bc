//! One run of one case: its names, its connections, its trace, and the cleaning up after it.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::fmt::Display;
use std::rc::Rc;
use std::sync::Arc;

use jta_xa::{Flags, XaCode, Xid};

use super::answer::{Allowed, Answer, OK, RB, REFUSAL};
use super::connection::{Connection, Session};
use super::subject::{Op, Subject};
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
    Finished,
}

pub(super) struct Trial {
    pub(super) subject: Arc<dyn Subject>,
    pub(super) options: Options,
    pub(super) capabilities: Capabilities,
    /// Begins every key, and a part of every XID.
    pub(super) name: String,
    counter: Cell<usize>,
    stages: RefCell<Vec<(Xid, Stage)>>,
    sessions: RefCell<Vec<Rc<Session>>>,
    /// Set once a branch may be prepared.
    pub(super) voted: Cell<bool>,
    pub(super) hung_or_panicked: Cell<bool>,
    /// Why the case counts as skipped even if it runs to its end.
    excuse: RefCell<Option<String>>,
    pub(super) calls: RefCell<Vec<String>>,
    warnings: RefCell<Vec<Warning>>,
}

pub(super) fn as_skip(error: &(dyn Error + Send + Sync + 'static)) -> Check {
    error.downcast_ref::<Unsupported>().map_or(Ok(()), skip)
}

impl Trial {
    pub(super) fn new(
        subject: Arc<dyn Subject>,
        capabilities: Capabilities,
        options: Options,
    ) -> Self {
        Self {
            subject,
            options,
            capabilities,
            name: random::fresh_name(),
            counter: Cell::new(0),
            stages: RefCell::default(),
            sessions: RefCell::default(),
            voted: Cell::new(false),
            hung_or_panicked: Cell::new(false),
            excuse: RefCell::default(),
            calls: RefCell::default(),
            warnings: RefCell::default(),
        }
    }

    /// Runs `body` and cleans up.
    pub(super) fn run(&self, body: impl FnOnce(&Self) -> Check) -> Verdict {
        let result = body(self).and_then(|()| self.excuse.take().map_or(Ok(()), skip));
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
        if self.voted.get() && !leftovers.is_empty() {
            let sweeper = self.connect()?;
            self.sweep(&sweeper).and(sweeper.close())?;
        }
        closed.into_iter().collect()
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
        parts.iter().any(|part| part.starts_with(self.name.as_bytes()))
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
        method: impl FnOnce(&dyn Subject) -> FixtureResult<T> + Send + 'static,
    ) -> Check<T> {
        let subject = self.subject.clone();
        let result = worker.submit(move || method(&*subject)).join(what, self.options.patience);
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
        let home = Worker::spawn();
        let (info, link) = self.ask(&home, "connect", move |subject| {
            let link = subject.connect(to_another)?;
            Ok((link.info()?, link))
        })?;
        let label = format!("c{}", self.sessions.borrow().len() + 1);
        let session = Rc::new(Session::new(label, info, link, home));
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
        let value = self.ask(&Worker::spawn(), "read", move |subject| subject.read(&owned))?;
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
        self.record("restart()".to_owned());
        self.ask(&Worker::spawn(), "restart", |subject| subject.restart())
    }

    pub(super) fn complete_heuristically(&self, branch: &Branch, outcome: XaCode) -> Check {
        let xid = branch.xid.clone();
        self.record(format!("complete_heuristically({}, {outcome})", self.label(&xid)));
        self.ask(&Worker::spawn(), "complete_heuristically", move |subject| {
            subject.complete_heuristically(&xid, outcome)
        })
    }

    pub(super) fn has(&self, capability: Capability) -> bool {
        self.capabilities.has(capability)
    }

    pub(super) fn require(&self, capability: Capability) -> Check {
        self.capabilities.excuse(capability).map_or(Ok(()), skip)
    }

    /// Judges a call that needs `capability`. A resource that lacks it may refuse the call, and
    /// then `intact` must hold.
    pub(super) fn attempt(
        &self,
        capability: Capability,
        answer: Answer,
        intact: impl FnOnce() -> Check,
    ) -> Check {
        let Some(excuse) = self.capabilities.excuse(capability) else { return answer.ok() };
        if answer.among(OK | REFUSAL)? == OK {
            self.excuse.replace(Some(excuse));
            return Ok(());
        }
        intact()?;
        skip(excuse)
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
