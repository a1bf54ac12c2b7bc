//! A connection as a case sees it: every call is recorded, and runs on another thread under a
//! deadline.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use jta_xa::{Dispatch, Flags, ResourceInfo, Vote, XaCode, XaError, XaResult, Xid};

use super::Capability;
use super::answer::{Answer, RETRY, RM_FAIL};
use super::barrier::Barrier;
use super::context::{Branch, Context, Stage, as_skip};
use super::driver::{DynConnection, Op, Reply};
use crate::verdict::{Check, fail, skip};
use crate::wait;
use crate::worker::{Job, Worker};

pub(super) struct Session {
    label: String,
    info: ResourceInfo,
    inner: RefCell<Option<Arc<dyn DynConnection>>>,
    thread: Worker,
    started: RefCell<Vec<Xid>>,
    /// The keys that it has written since it last started a branch.
    written: RefCell<Vec<String>>,
    /// A call hung or panicked, so nobody waits for this connection again.
    lost: Cell<bool>,
    /// The latest `recover` returned nothing, not even another case's branch.
    scan_was_empty: Cell<bool>,
    /// A call answered `XAER_RMFAIL`.
    failed: Cell<bool>,
}

impl Session {
    pub(super) fn new(
        label: String,
        info: ResourceInfo,
        inner: Arc<dyn DynConnection>,
        thread: Worker,
    ) -> Self {
        let inner = RefCell::new(Some(inner));
        Self {
            label,
            info,
            inner,
            thread,
            started: RefCell::default(),
            written: RefCell::default(),
            lost: Cell::new(false),
            scan_was_empty: Cell::new(false),
            failed: Cell::new(false),
        }
    }

    /// Rolls back those of `branches` that it started, and closes. Behind a call that hangs, that
    /// happens whenever the call returns.
    pub(super) fn abandon(&self, branches: &[Xid]) -> Option<Job<()>> {
        let inner = self.inner.take()?;
        let mut own = self.started.take();
        own.retain(|xid| branches.contains(xid));
        let ends = own.iter().map(|xid| Op::End(xid.clone(), Flags::FAIL));
        for op in ends.chain(own.iter().cloned().map(Op::Rollback)) {
            let inner = inner.clone();
            self.thread.submit(move || drop(inner.call(&op)));
        }
        let closing = self.thread.submit(move || drop(inner));
        (!self.lost.get()).then_some(closing)
    }
}

#[derive(Clone)]
pub(super) struct Connection<'t> {
    pub(super) context: &'t Context,
    session: Rc<Session>,
}

/// A call that may still be running.
#[must_use]
pub(super) struct Pending<'c> {
    connection: &'c Connection<'c>,
    call: String,
    op: Op,
    job: Check<Job<XaResult<Reply>>>,
}

impl Pending<'_> {
    pub(super) fn ends_within(&mut self, time: Duration) -> bool {
        self.job.as_mut().map_or(true, |job| job.ends_within(time))
    }

    pub(super) fn has_failed(&mut self) -> bool {
        self.ends_within(Duration::ZERO)
            && !self.job.as_ref().is_ok_and(|job| matches!(job.peek(), Some(Ok(_))))
    }

    pub(super) fn wait(self) -> Answer {
        let Self { connection: Connection { context, session }, call, op, job } = self;
        let result = job.and_then(|job| {
            let mut result = job.join(&call, context.options.patience).inspect_err(|_| {
                session.lost.set(true);
                context.hung_or_panicked.set(true);
                context.record(format!("{call} -> ?"));
            })?;
            let shown = match &mut result {
                Ok(Reply::Xids(xids)) => {
                    session.scan_was_empty.set(xids.is_empty());
                    xids.retain(|xid| context.owns(xid));
                    let mut labels: Vec<_> =
                        xids.iter().take(20).map(|xid| context.label(xid)).collect();
                    labels
                        .extend((xids.len() > 20).then(|| format!("and {} more", xids.len() - 20)));
                    format!("[{}] of this case", labels.join(", "))
                }
                Ok(reply) => reply.to_string(),
                Err(error) => {
                    error.get_ref().map_or(Ok(()), as_skip)?;
                    session.failed.set(session.failed.get() || error.code() == XaCode::RM_FAIL);
                    error.to_string()
                }
            };
            context.record(format!("{call} -> {shown}"));
            if let Some((xid, stage)) = stage_after(&op, &result) {
                context.advance(xid, stage);
            }
            Ok(result)
        });
        Answer { call, clause: op.clause(), result }
    }
}

fn stage_after<'a>(op: &'a Op, result: &XaResult<Reply>) -> Option<(&'a Xid, Stage)> {
    let rolled_back = result.as_ref().is_err_and(|error| error.code().is_rollback());
    Some(match (op, result) {
        (Op::Send(op), _) => return stage_after(op, result),
        (Op::Start(xid, _), Ok(_)) => (xid, Stage::Associated),
        (Op::End(xid, Flags::SUSPEND), Ok(_)) => (xid, Stage::Suspended),
        (Op::End(xid, _), Ok(_)) => (xid, Stage::Ended),
        (Op::End(xid, _), _) if rolled_back => (xid, Stage::RollbackOnly),
        (Op::Prepare(xid), Ok(Reply::Vote(Vote::Commit))) => (xid, Stage::Prepared),
        (Op::Prepare(xid) | Op::Commit(xid, _) | Op::Rollback(xid), Ok(_))
        | (Op::Forget(xid) | Op::CommitWithMarker(xid, _), Ok(_)) => (xid, Stage::Finished),
        _ => return None,
    })
}

fn flag_names(flags: Flags) -> String {
    let mut names: Vec<_> = flags.iter_names().map(|(name, _)| name.to_owned()).collect();
    match flags.difference(Flags::all()).bits() {
        0 if flags.is_empty() => names.push("NONE".to_owned()),
        0 => {}
        unknown => names.push(format!("{unknown:#x}")),
    }
    names.join("|")
}

impl<'t> Connection<'t> {
    pub(super) fn new(context: &'t Context, session: Rc<Session>) -> Self {
        Self { context, session }
    }

    pub(super) fn info(&self) -> &ResourceInfo {
        &self.session.info
    }

    fn describe(&self, op: &Op) -> String {
        let x = |xid| self.context.label(xid);
        match op {
            Op::Start(xid, flags) => format!("start({}, {})", x(xid), flag_names(*flags)),
            Op::End(xid, flags) => format!("end({}, {})", x(xid), flag_names(*flags)),
            Op::Prepare(xid) => format!("prepare({})", x(xid)),
            Op::Commit(xid, true) => format!("commit({}, one phase)", x(xid)),
            Op::Commit(xid, false) => format!("commit({})", x(xid)),
            Op::Rollback(xid) => format!("rollback({})", x(xid)),
            Op::Forget(xid) => format!("forget({})", x(xid)),
            Op::Recover(flags) => format!("recover({})", flag_names(*flags)),
            Op::Interrupt(xid) => format!("interrupt({})", x(xid)),
            Op::IsSameRm(_) => "is_same_rm(..)".to_owned(),
            Op::Timeout => "transaction_timeout()".to_owned(),
            Op::SetTimeout(time) => format!("set_transaction_timeout({time:?})"),
            Op::CommitWithMarker(xid, marker) => {
                format!("commit_with_marker({}, {})", x(xid), marker.transaction())
            }
            Op::Settle(key) => format!("settle({key})"),
            Op::Markers(prefix) => format!("markers({})", prefix.escape_ascii()),
            Op::DeleteMarkers(keys) => format!("delete_markers({keys:?})"),
            Op::Write(key, value) => format!("write({key}, {value})"),
            Op::Read(key) => format!("read_through({key})"),
            Op::BeginLocal => "begin_local()".to_owned(),
            Op::CommitLocal => "commit_local()".to_owned(),
            Op::FailStatement => "fail_statement()".to_owned(),
            Op::Cancel(op, polls) => format!("{} dropped after {polls} polls", self.describe(op)),
            Op::Send(op) => format!("send_{}", self.describe(op)),
        }
    }

    fn inner(&self) -> Check<Arc<dyn DynConnection>> {
        self.session.inner.borrow().clone().map_or_else(|| fail("an open connection", "none"), Ok)
    }

    /// Notes what the case must clean up after this call.
    fn announce(&self, op: &Op) -> Check {
        match op {
            Op::Send(op) | Op::Cancel(op, _) => return self.announce(op),
            Op::Prepare(_) if self.info().is_last_resource() => {
                return skip("a last resource is never asked to prepare");
            }
            Op::Prepare(xid) => _ = self.context.voters.borrow_mut().insert(xid.clone()),
            Op::Start(xid, flags) => {
                self.session.started.borrow_mut().push(xid.clone());
                if flags.is_empty() {
                    self.session.written.take();
                }
            }
            Op::Write(key, _) => {
                self.require_turn(Some(key))?;
                self.session.written.borrow_mut().push(key.clone());
            }
            Op::End(_, flags)
                if *flags != Flags::FAIL && self.session.written.borrow().is_empty() =>
            {
                self.require_turn(None)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Skips a case in which a single writer would wait for another branch, unless the case has
    /// chosen that branch's key in order to wait.
    fn require_turn(&self, key: Option<&String>) -> Check {
        let t = self.context;
        let is_in_the_way = |other: &Rc<Session>| {
            let stage = other.started.borrow().last().map(|xid| t.stage(xid));
            let written = other.written.borrow();
            let holds = match stage {
                Some(Stage::Associated) => !written.is_empty(),
                stage => matches!(stage, Some(Stage::Suspended | Stage::Ended)),
            };
            holds && !Rc::ptr_eq(other, &self.session) && key.is_none_or(|k| !written.contains(k))
        };
        if t.has(Capability::SingleWriter) && t.sessions.borrow().iter().any(is_in_the_way) {
            return skip("SingleWriter: the case needs two branches that write at once");
        }
        Ok(())
    }

    fn submit(
        &self,
        worker: &Worker,
        op: Op,
        place: &str,
        barrier: Option<Barrier>,
    ) -> Pending<'_> {
        let race = if barrier.is_some() { " in a race" } else { "" };
        let call = format!("{}.{}{place}{race}", self.session.label, self.describe(&op));
        let job = self.inner().and_then(|inner| {
            self.announce(&op)?;
            let op = op.clone();
            Ok(worker.submit(move || {
                if let Some(barrier) = barrier {
                    barrier.wait();
                }
                inner.call(&op)
            }))
        });
        Pending { connection: self, call, op, job }
    }

    /// Queues a call on the connection's own thread.
    pub(super) fn send(&self, op: Op) -> Pending<'_> {
        self.submit(&self.session.thread, op, "", None)
    }

    /// Begins a call on a thread that the connection has never seen.
    pub(super) fn send_on_new_thread(&self, op: Op) -> Pending<'_> {
        self.submit(&Worker::spawn(), op, " on another thread", None)
    }

    /// Like `send`, but the call waits at `barrier` first.
    pub(super) fn race(&self, op: Op, barrier: Barrier) -> Pending<'_> {
        self.submit(&self.session.thread, op, "", Some(barrier))
    }

    pub(super) fn race_on_new_thread(&self, op: Op, barrier: Barrier) -> Pending<'_> {
        self.submit(&Worker::spawn(), op, " on another thread", Some(barrier))
    }

    /// Makes one call right after another, and counts them in `made`. The first error ends the run,
    /// but a call that answers `XA_RETRY` gets three more tries.
    pub(super) fn send_all(
        &self,
        ops: Vec<Op>,
        made: Arc<AtomicUsize>,
    ) -> Check<Job<Option<(Op, XaError)>>> {
        ops.iter().try_for_each(|op| self.announce(op))?;
        let inner = self.inner()?;
        Ok(self.session.thread.submit(move || {
            ops.into_iter().find_map(|op| {
                let mut result = inner.call(&op);
                for _ in 0..3 {
                    if result.as_ref().is_err_and(|error| error.code() == XaCode::RETRY) {
                        result = inner.call(&op);
                    }
                }
                made.fetch_add(1, Ordering::SeqCst);
                result.err().map(|error| (op, error))
            })
        }))
    }

    /// Puts the call that ended such a run in the trace.
    pub(super) fn record_error(&self, op: &Op, error: &XaError) {
        let (label, call) = (&self.session.label, self.describe(op));
        self.context.record(format!("{label} runs branch after branch, until {call} -> {error}"));
    }

    /// Whether a pool would throw the connection away.
    pub(super) fn has_failed(&self) -> bool {
        self.session.failed.get()
    }

    pub(super) fn is_open(&self) -> bool {
        self.session.inner.borrow().is_some()
    }

    /// Makes a call. Like a manager, it repeats a commit that answers `XA_RETRY`.
    pub(super) fn call(&self, op: Op) -> Answer {
        self.repeat(op, |op| self.send(op).wait())
    }

    pub(super) fn call_on_new_thread(&self, op: Op) -> Answer {
        self.repeat(op, |op| self.send_on_new_thread(op).wait())
    }

    fn repeat(&self, op: Op, call: impl Fn(Op) -> Answer) -> Answer {
        let mut answer = call(op.clone());
        let sent = if let Op::Send(sent) = &op { sent } else { &op };
        let later = match sent {
            // The resource may still be carrying the operator's order out.
            Op::Commit(xid, _) | Op::Rollback(xid)
                if self.context.stage(xid) == Stage::Heuristic =>
            {
                RETRY | RM_FAIL
            }
            Op::Commit(..) => RETRY,
            _ => return answer,
        };
        if answer.is(later) {
            if matches!(sent, Op::Commit(_, true)) {
                self.context.warn(op.clause(), "only the second phase is put off", "XA_RETRY");
            }
            wait::until(self.context.options.patience, || {
                answer = call(op.clone());
                !answer.is(later)
            });
        }
        answer
    }

    pub(super) fn require_any_thread(&self) -> Check {
        match self.info().dispatch() {
            Dispatch::ThreadBound => skip("the resource is bound to its thread"),
            _ => Ok(()),
        }
    }

    pub(super) fn close(&self) -> Check {
        let Some(closing) = self.session.abandon(&[]) else { return Ok(()) };
        self.context.record(format!("{} is dropped", self.session.label));
        closing.join("dropping the connection", self.context.options.patience)
    }

    pub(super) fn start(&self, branch: &Branch, flags: Flags) -> Answer {
        self.call(Op::Start(branch.xid.clone(), flags))
    }

    pub(super) fn end(&self, branch: &Branch, flags: Flags) -> Answer {
        self.call(Op::End(branch.xid.clone(), flags))
    }

    pub(super) fn prepare(&self, branch: &Branch) -> Answer {
        self.call(Op::Prepare(branch.xid.clone()))
    }

    pub(super) fn commit(&self, branch: &Branch) -> Answer {
        self.call(Op::Commit(branch.xid.clone(), false))
    }

    /// The second phase, without a repeat after `XA_RETRY`.
    pub(super) fn commit_once(&self, branch: &Branch) -> Answer {
        self.send(Op::Commit(branch.xid.clone(), false)).wait()
    }

    /// The second phase, where a resource without `capability` may answer `XA_RETRY` for ever.
    pub(super) fn commit_needing(&self, capability: Capability, branch: &Branch) -> Answer {
        if self.context.has(capability) { self.commit(branch) } else { self.commit_once(branch) }
    }

    pub(super) fn commit_one_phase(&self, branch: &Branch) -> Answer {
        self.call(Op::Commit(branch.xid.clone(), true))
    }

    pub(super) fn rollback(&self, branch: &Branch) -> Answer {
        self.call(Op::Rollback(branch.xid.clone()))
    }

    pub(super) fn forget(&self, branch: &Branch) -> Answer {
        self.call(Op::Forget(branch.xid.clone()))
    }

    pub(super) fn interrupt(&self, branch: &Branch) -> Answer {
        self.send_on_new_thread(Op::Interrupt(branch.xid.clone())).wait()
    }

    pub(super) fn is_same_rm(&self, other: &Self) -> Check<bool> {
        Ok(self.call(Op::IsSameRm(other.inner()?)).reply()? == Reply::Bool(true))
    }

    pub(super) fn send_write(&self, branch: &Branch) -> Pending<'_> {
        self.send(Op::Write(branch.key.clone(), branch.value.clone()))
    }

    pub(super) fn write(&self, branch: &Branch) -> Answer {
        self.send_write(branch).wait()
    }

    pub(super) fn last_scan_was_empty(&self) -> bool {
        self.session.scan_was_empty.get()
    }
}
