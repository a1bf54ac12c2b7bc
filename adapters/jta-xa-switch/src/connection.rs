use std::fmt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Instant;

use jta_xa::{
    Flags, Gate, ResourceInfo, Vote, XaCode, XaConnection, XaError, XaResource, XaResult, Xid,
};

use crate::branches::{BranchState, ThreadState};
use crate::source::lock;
use crate::switch::Call;
use crate::thread::{ControlThread, too_late};
use crate::{SwitchClient, SwitchSource};

/// A thread on which the resource manager is open. Any thread may use the connection.
///
/// It can suspend and resume its branches, and finish any branch. It does not join the branches of
/// other connections, and has no timeout of its own. The switch's answers keep their codes.
///
/// Dropping it rolls back its unprepared branches and calls `xa_close`. That is waited for, unless
/// a closure or a call that missed its deadline is still running. In a forked child every call
/// fails with `XAER_RMFAIL`, and dropping it calls nothing.
pub struct SwitchConnection {
    source: SwitchSource,
    thread: ControlThread,
    handle: Option<JoinHandle<()>>,
    /// For completion and recovery while the connection's own thread is not free.
    completion_thread: Mutex<Option<(ControlThread, JoinHandle<()>)>>,
    scanning: AtomicBool,
    /// A pool's deadline for `start` and `ping`.
    deadline: Mutex<Option<Instant>>,
    /// Whether a call has missed it, and may still hold a thread.
    stuck: AtomicBool,
}

impl SwitchConnection {
    pub(crate) fn open(source: &SwitchSource, deadline: Option<Instant>) -> XaResult<Self> {
        let (thread, handle) = ControlThread::open(source, deadline)?;
        source.branches().threads.insert(thread.id, ThreadState::default());
        let (completion_thread, scanning, deadline, stuck) = Default::default();
        Ok(Self {
            source: source.clone(),
            thread,
            handle: Some(handle),
            completion_thread,
            scanning,
            deadline,
            stuck,
        })
    }

    fn on<T: Send + 'static>(
        &self,
        thread: &ControlThread,
        deadline: Option<Instant>,
        job: impl FnOnce(&SwitchSource) -> XaResult<T> + Send + 'static,
    ) -> XaResult<T> {
        let (source, own) = (self.source.clone(), self.thread.id);
        let answer = thread.run_before(deadline, move || {
            job(&source).inspect_err(|error| {
                // After these the resource manager is, or may be, no longer open on the thread.
                if error.code() == XaCode::RM_FAIL || error.code().name().is_none() {
                    source.branches().set_broken(own, error);
                }
            })
        });
        answer.unwrap_or_else(|| {
            self.stuck.store(true, Ordering::SeqCst);
            self.source.branches().set_broken(own, &too_late());
            Err(too_late())
        })
    }

    fn deadline(&self) -> Option<Instant> {
        *lock(&self.deadline)
    }

    /// Runs a job that must not disturb an association or wait for a closure.
    fn on_free_thread<T: Send + 'static>(
        &self,
        deadline: Option<Instant>,
        job: impl Fn(&SwitchSource) -> XaResult<T> + Clone + Send + 'static,
    ) -> XaResult<T> {
        let own = self.thread.id;
        if self.thread.is_inherited() || self.source.branches().is_free(own) {
            let job = job.clone();
            // A start may get there first.
            let answer = self.on(&self.thread, deadline, move |source| {
                let still_free = source.branches().is_free(own);
                still_free.then(|| job(source)).transpose()
            })?;
            if let Some(answer) = answer {
                return Ok(answer);
            }
        }
        self.on(&self.completion_thread()?, deadline, job)
    }

    fn completion_thread(&self) -> XaResult<ControlThread> {
        let mut completion_thread = lock(&self.completion_thread);
        if let Some((thread, _)) = &*completion_thread {
            return Ok(thread.clone());
        }
        // Its `XAER_RMERR` would be taken for the answer to the call that was never made.
        let opened = ControlThread::open(&self.source, None);
        let opened = opened.map_err(|error| XaError::new(XaCode::RM_FAIL, error))?;
        Ok(completion_thread.insert(opened).0.clone())
    }

    fn complete(&self, call: Call, xid: &Xid, flags: Flags) -> XaResult<()> {
        let xid = named(xid)?;
        self.on_free_thread(None, move |source| source.complete(call, &xid, flags))
    }
}

fn named(xid: &Xid) -> XaResult<Xid> {
    if xid.is_null() { Err(invalid("the null XID names no branch")) } else { Ok(xid.clone()) }
}

fn invalid(message: &'static str) -> XaError {
    XaError::new(XaCode::INVAL, message)
}

impl XaResource for SwitchConnection {
    fn info(&self) -> &ResourceInfo {
        &self.source.info
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        if ![Flags::NONE, Flags::JOIN, Flags::RESUME].contains(&flags) {
            return Err(invalid("start takes no flag, or JOIN, or RESUME"));
        }
        let xid = named(xid)?;
        self.on(&self.thread, self.deadline(), move |source| source.start(&xid, flags))
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        if ![Flags::SUCCESS, Flags::FAIL, Flags::SUSPEND].contains(&flags) {
            return Err(invalid("end takes one of SUCCESS, FAIL and SUSPEND"));
        }
        let xid = named(xid)?;
        self.on(&self.thread, None, move |source| source.end(&xid, flags))
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        match self.complete(Call::Prepare, xid, Flags::NONE) {
            Err(answer) if answer.code() == XaCode::READ_ONLY => Ok(Vote::ReadOnly),
            answer => answer.map(|()| Vote::Commit),
        }
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        self.complete(Call::Commit, xid, if one_phase { Flags::ONE_PHASE } else { Flags::NONE })
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        self.complete(Call::Rollback, xid, Flags::NONE)
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        self.complete(Call::Forget, xid, Flags::NONE)
    }

    /// The call that opens a scan reads all of the switch's pages. If one XID among them is
    /// malformed, it fails with `XAER_RMERR` and shows that one's bytes.
    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        let listed = match flags.difference(Flags::END_SCAN) {
            Flags::START_SCAN => self.on_free_thread(None, SwitchSource::scan)?,
            Flags::NONE if self.scanning.load(Ordering::SeqCst) => Vec::new(),
            _ => return Err(invalid("recover takes only scan flags, and START_SCAN first")),
        };
        self.scanning.store(!flags.contains(Flags::END_SCAN), Ordering::SeqCst);
        Ok(listed)
    }

    /// X/Open has no call that stops work. So this refuses all further work at once and runs the
    /// closure's own [way to stop](SwitchClient::run_interruptible), if it has one. The branch is
    /// ended and rolled back on its own thread, as soon as that closure has returned.
    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        let own = self.thread.id;
        let mut branches = self.source.branches();
        if branches.get(xid).is_none_or(|at| at.owner != own || at.state == BranchState::Completing)
        {
            return Ok(());
        }
        branches
            .set_rollback_only(xid, XaError::new(XaCode::RB_TIMEOUT, "the branch was interrupted"));
        if branches.active_on(own).is_some_and(|(active, _)| active != xid) {
            return Ok(());
        }
        branches.set_broken(own, &"it was interrupted");
        let cancel =
            branches.threads.get_mut(&own).and_then(|thread_state| thread_state.cancel.take());
        drop(branches);
        let (source, xid) = (self.source.clone(), xid.clone());
        self.thread.post(move || source.roll_back_interrupted(&xid));
        cancel.into_iter().for_each(|cancel| cancel());
        Ok(())
    }
}

impl XaConnection for SwitchConnection {
    type Client = SwitchClient;

    fn client(&self, gate: Gate) -> SwitchClient {
        let branch = self.source.branches().active_on(self.thread.id).map(|(_, at)| at.serial);
        SwitchClient::new(self.source.clone(), self.thread.clone(), branch, gate)
    }

    fn is_reusable(&self) -> bool {
        if self.thread.is_inherited() {
            return false;
        }
        let (branches, own) = (self.source.branches(), self.thread.id);
        branches.check_usable(own).is_ok()
            && branches.owned_by(own).next().is_none()
            && branches.threads.get(&own).is_some_and(|own| !own.local_work)
    }

    fn set_deadline(&self, deadline: Option<Instant>) {
        *lock(&self.deadline) = deadline;
    }

    fn ping(&self) -> XaResult<()> {
        self.source.branches().check_usable(self.thread.id)?;
        match self.on_free_thread(self.deadline(), SwitchSource::probe) {
            Err(error) if error.code() != XaCode::RM_FAIL => {
                Err(XaError::new(XaCode::RM_FAIL, error))
            }
            answer => answer,
        }
    }
}

impl Drop for SwitchConnection {
    fn drop(&mut self) {
        if self.thread.is_inherited() {
            // The threads, and the resource manager that is open on them, are the parent's.
            std::mem::forget((self.handle.take(), std::mem::take(&mut self.completion_thread)));
            return;
        }
        let stuck = self.stuck.load(Ordering::SeqCst);
        if let Some((completion_thread, handle)) = lock(&self.completion_thread).take() {
            completion_thread.close();
            if !stuck {
                let _ = handle.join();
            }
        }
        let mut branches = self.source.branches();
        // No closure may slip in between the rollbacks and the close.
        branches.set_broken(self.thread.id, &"it is closed");
        let idle =
            !stuck && branches.threads.get(&self.thread.id).is_some_and(|own| own.closures == 0);
        drop(branches);
        let source = self.source.clone();
        self.thread.post(move || source.roll_back_owned());
        self.thread.close();
        if let Some(handle) = self.handle.take().filter(|_| idle && !self.thread.is_current()) {
            let _ = handle.join();
        }
    }
}

impl fmt::Debug for SwitchConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SwitchConnection").field("source", &self.source).finish_non_exhaustive()
    }
}
