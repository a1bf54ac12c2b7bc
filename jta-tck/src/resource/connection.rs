//! A connection as a case sees it: every call is recorded, and runs on another thread under a
//! deadline.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use jta_xa::{Dispatch, Flags, ResourceInfo, Vote, XaResult, Xid};

use super::Capability;
use super::answer::{Allowed, Answer, NOTA, OK, RB, RB_PROTO, REFUSAL, RETRY, RM_FAIL};
use super::subject::{Link, Op, Reply};
use super::trial::{Branch, Stage, Trial, as_skip};
use crate::verdict::{Check, Stop, ensure, fail, skip};
use crate::wait;
use crate::worker::{Job, Worker};

pub(super) struct Session {
    label: String,
    info: ResourceInfo,
    link: RefCell<Option<Arc<dyn Link>>>,
    home: Worker,
    started: RefCell<Vec<Xid>>,
    /// A call hung or panicked, so nobody waits for this connection again.
    lost: Cell<bool>,
    /// The latest `recover` returned nothing, not even another case's branch.
    scan_was_empty: Cell<bool>,
}

impl Session {
    pub(super) fn new(
        label: String,
        info: ResourceInfo,
        link: Arc<dyn Link>,
        home: Worker,
    ) -> Self {
        let link = RefCell::new(Some(link));
        Self {
            label,
            info,
            link,
            home,
            started: RefCell::default(),
            lost: Cell::new(false),
            scan_was_empty: Cell::new(false),
        }
    }

    /// Rolls back those of `branches` that it started, and closes. Behind a call that hangs, that
    /// happens whenever the call returns.
    pub(super) fn abandon(&self, branches: &[Xid]) -> Option<Job<()>> {
        let link = self.link.take()?;
        let mut own = self.started.take();
        own.retain(|xid| branches.contains(xid));
        let ends = own.iter().map(|xid| Op::End(xid.clone(), Flags::FAIL));
        for op in ends.chain(own.iter().cloned().map(Op::Rollback)) {
            let link = link.clone();
            self.home.submit(move || drop(link.call(&op)));
        }
        let closing = self.home.submit(move || drop(link));
        (!self.lost.get()).then_some(closing)
    }
}

pub(super) struct Connection<'t> {
    trial: &'t Trial,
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
        let Self { connection: Connection { trial, session }, call, op, job } = self;
        let result = job.and_then(|job| {
            let mut result = job.join(&call, trial.options.patience).inspect_err(|_| {
                session.lost.set(true);
                trial.hung_or_panicked.set(true);
                trial.record(format!("{call} -> ?"));
            })?;
            let shown = match &mut result {
                Ok(Reply::Xids(xids)) => {
                    session.scan_was_empty.set(xids.is_empty());
                    xids.retain(|xid| trial.owns(xid));
                    let labels: Vec<_> = xids.iter().map(|xid| trial.label(xid)).collect();
                    format!("[{}] of this case", labels.join(", "))
                }
                Ok(reply) => reply.to_string(),
                Err(error) => {
                    error.get_ref().map_or(Ok(()), as_skip)?;
                    error.to_string()
                }
            };
            trial.record(format!("{call} -> {shown}"));
            if let Some((xid, stage)) = stage_after(&op, &result) {
                trial.advance(xid, stage);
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
    pub(super) fn new(trial: &'t Trial, session: Rc<Session>) -> Self {
        Self { trial, session }
    }

    pub(super) fn info(&self) -> &ResourceInfo {
        &self.session.info
    }

    fn describe(&self, op: &Op) -> String {
        let x = |xid| self.trial.label(xid);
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

    fn link(&self) -> Check<Arc<dyn Link>> {
        self.session.link.borrow().clone().map_or_else(|| fail("an open connection", "none"), Ok)
    }

    fn submit(&self, worker: &Worker, op: Op, place: &str) -> Pending<'_> {
        let call = format!("{}.{}{place}", self.session.label, self.describe(&op));
        let job = self.link().and_then(|link| {
            match if let Op::Send(sent) = &op { sent } else { &op } {
                Op::Prepare(_) if self.info().is_last_resource() => {
                    return skip("a last resource is never asked to prepare");
                }
                Op::Prepare(_) => self.trial.voted.set(true),
                Op::Start(xid, _) => self.session.started.borrow_mut().push(xid.clone()),
                _ => {}
            }
            let op = op.clone();
            Ok(worker.submit(move || link.call(&op)))
        });
        Pending { connection: self, call, op, job }
    }

    /// Queues a call on the connection's own thread.
    pub(super) fn send(&self, op: Op) -> Pending<'_> {
        self.submit(&self.session.home, op, "")
    }

    /// Begins a call on a thread that the connection has never seen.
    pub(super) fn send_from_afar(&self, op: Op) -> Pending<'_> {
        self.submit(&Worker::spawn(), op, " on another thread")
    }

    /// Makes a call. Like a manager, it repeats a commit that answers `XA_RETRY`.
    pub(super) fn call(&self, op: Op) -> Answer {
        self.repeat(op, |op| self.send(op).wait())
    }

    pub(super) fn call_from_afar(&self, op: Op) -> Answer {
        self.repeat(op, |op| self.send_from_afar(op).wait())
    }

    fn repeat(&self, op: Op, call: impl Fn(Op) -> Answer) -> Answer {
        let mut answer = call(op.clone());
        let sent = if let Op::Send(sent) = &op { sent } else { &op };
        if let (&Op::Commit(_, one_phase), true) = (sent, answer.is(RETRY)) {
            if one_phase {
                self.trial.warn(op.clause(), "only the second phase is put off", "XA_RETRY");
            }
            wait::until(self.trial.options.patience, || {
                answer = call(op.clone());
                !answer.is(RETRY)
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
        self.trial.record(format!("{} is dropped", self.session.label));
        closing.join("dropping the connection", self.trial.options.patience)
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
        if self.trial.has(capability) { self.commit(branch) } else { self.commit_once(branch) }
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
        self.send_from_afar(Op::Interrupt(branch.xid.clone())).wait()
    }

    pub(super) fn is_same_rm(&self, other: &Self) -> Check<bool> {
        Ok(self.call(Op::IsSameRm(other.link()?)).reply()? == Reply::Bool(true))
    }

    pub(super) fn send_write(&self, branch: &Branch) -> Pending<'_> {
        self.send(Op::Write(branch.key.clone(), branch.value.clone()))
    }

    pub(super) fn write(&self, branch: &Branch) -> Answer {
        self.send_write(branch).wait()
    }

    /// This case's branches among those that one call of `recover` returns.
    pub(super) fn recover(&self, flags: Flags) -> Check<Vec<Xid>> {
        match self.call(Op::Recover(flags)).reply()? {
            Reply::Xids(xids) => Ok(xids),
            other => fail("a list of XIDs", other),
        }
    }

    pub(super) fn last_scan_was_empty(&self) -> bool {
        self.session.scan_was_empty.get()
    }

    pub(super) fn scan(&self) -> Check<Vec<Xid>> {
        self.recover(Flags::FULL_SCAN)
    }

    /// Checks that a scan lists just these of the case's branches, once each.
    pub(super) fn lists(&self, branches: &[&Branch]) -> Check {
        same_branches(self.trial, self.scan()?, branches)
    }

    /// Starts the branch and writes its value.
    pub(super) fn begin(&self, branch: &Branch) -> Check {
        self.start(branch, Flags::NONE).ok()?;
        self.write(branch).ok()
    }

    fn dissociate(&self, branch: &Branch) -> Check {
        match self.trial.stage(&branch.xid) {
            Stage::Associated | Stage::Suspended => self.end(branch, Flags::SUCCESS).ok(),
            _ => Ok(()),
        }
    }

    /// Takes a branch that has written from where it stands to a yes vote.
    pub(super) fn vote(&self, branch: &Branch) -> Check {
        self.dissociate(branch)?;
        self.prepare(branch).returns(Reply::Vote(Vote::Commit))
    }

    /// Takes a branch from where it stands to its commit, and checks that its value shows.
    pub(super) fn complete(&self, branch: &Branch) -> Check {
        if self.info().is_last_resource() {
            self.dissociate(branch)?;
            self.commit_one_phase(branch).ok()?;
        } else {
            if self.trial.stage(&branch.xid) != Stage::Prepared {
                self.vote(branch)?;
            }
            self.commit(branch).ok()?;
        }
        self.trial.visible(branch)
    }

    /// Checks that the connection can take a new branch all the way.
    pub(super) fn still_works(&self) -> Check {
        let branch = self.trial.branch()?;
        self.begin(&branch)?;
        self.complete(&branch)
    }

    /// Rolls back a branch that the resource may have rolled back already.
    pub(super) fn discard(&self, branch: &Branch) -> Check {
        if matches!(self.trial.stage(&branch.xid), Stage::Associated | Stage::Suspended) {
            self.end(branch, Flags::FAIL).must_be(OK | RB | REFUSAL)?;
        }
        self.rollback(branch).must_be(OK | RB | NOTA)?;
        self.trial.advance(&branch.xid, Stage::Finished);
        self.trial.invisible(branch)
    }

    /// Finishes a prepared branch whose own connection has closed. A server may take a moment to
    /// notice that, and may refuse meanwhile, for as long as it lists the branch.
    pub(super) fn adopt(&self, branch: &Branch, commit: bool) -> Check {
        self.trial.eventually("another connection can finish the branch", || {
            let answer = if commit { self.commit_once(branch) } else { self.rollback(branch) };
            if answer.is(REFUSAL | RM_FAIL) && self.scan()?.contains(&branch.xid) {
                return Ok(false);
            }
            answer.must_be(OK | RB.when(!commit)).map(|()| true)
        })?;
        if commit { self.trial.visible(branch) } else { self.trial.invisible(branch) }
    }

    /// Checks that an illegal call got one of `codes`, and that `branch` can still commit. Until a
    /// branch has voted, X/Open also lets the resource roll it back with `XA_RBPROTO`.
    pub(super) fn refuses(&self, answer: Answer, codes: Allowed, branch: &Branch) -> Check {
        let voted = self.trial.stage(&branch.xid) == Stage::Prepared;
        if self.trial.refused(answer, codes | RB_PROTO.when(!voted))? == RB_PROTO {
            return self.discard(branch);
        }
        self.complete(branch)
    }

    /// Judges the answer to a prepare or a one-phase commit of a branch that ended with `FAIL`, and
    /// tells whether the work committed. `stage` is where `end` left the branch. A resource that
    /// answered `end` with success need not have marked it, but must then do what it says.
    pub(super) fn completes_failed_work(
        &self,
        stage: Stage,
        answer: Answer,
        branch: &Branch,
    ) -> Check<bool> {
        if stage == Stage::RollbackOnly || !answer.is(OK) {
            answer.must_be(RB | NOTA)?;
            return self.trial.invisible(branch).map(|()| false);
        }
        let call = answer.call.clone();
        self.trial.warn(
            "XAResource.end",
            "FAIL marks the branch rollback-only",
            format_args!("success from {call}"),
        );
        let kept = match answer.reply()? {
            Reply::Vote(Vote::ReadOnly) => return self.trial.invisible(branch).map(|()| false),
            Reply::Vote(_) => self.complete(branch),
            _ => self.trial.visible(branch),
        };
        match kept {
            Err(Stop::Fail { got, .. }) => {
                fail(format_args!("{call} answers XA_RB*, or the work commits"), got)
            }
            kept => kept.map(|()| true),
        }
    }
}

pub(super) fn same_branches(trial: &Trial, listed: Vec<Xid>, branches: &[&Branch]) -> Check {
    let sorted = |mut labels: Vec<String>| {
        labels.sort();
        labels.join(", ")
    };
    let got = sorted(listed.iter().map(|xid| trial.label(xid)).collect());
    let expected = sorted(branches.iter().map(|branch| trial.label(&branch.xid)).collect());
    ensure(got == expected, format_args!("the scan lists [{expected}]"), format_args!("[{got}]"))
}
