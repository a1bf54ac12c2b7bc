use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle, ThreadId};
use std::time::Instant;

use jta_xa::{XaCode, XaError, XaResult};

use crate::SwitchSource;

/// Client libraries are written for the stack that C gives a thread, which is four times Rust's.
const STACK_SIZE: usize = 8 << 20;

enum Command {
    Run(Box<dyn FnOnce() + Send>),
    Close,
}

/// A thread of control: it calls `xa_open`, runs jobs in order, and calls `xa_close`.
#[derive(Clone)]
pub(crate) struct ControlThread {
    commands: Sender<Command>,
    pub(crate) id: ThreadId,
    process: forkguard::Guard,
}

impl ControlThread {
    /// If `xa_open` returns after the deadline, the thread closes and ends by itself.
    pub(crate) fn open(
        source: &SwitchSource,
        deadline: Option<Instant>,
    ) -> XaResult<(Self, JoinHandle<()>)> {
        let process = forkguard::Guard::try_new();
        let process = process.map_err(|error| XaError::new(XaCode::RM_ERR, error))?;
        let (commands, inbox) = mpsc::channel();
        let (report, opened) = mpsc::channel();
        let source = source.clone();
        let serve = move || {
            let result = source.open();
            let is_open = result.is_ok();
            let _ = report.send(result);
            if is_open {
                while let Ok(Command::Run(job)) = inbox.recv() {
                    // What a job owns may panic as it is dropped; the branches must still be ended.
                    let _ = catch_unwind(AssertUnwindSafe(job));
                }
                source.close();
            }
        };
        let builder = thread::Builder::new().name("jta-xa-switch".into()).stack_size(STACK_SIZE);
        let handle = builder.spawn(serve).map_err(|error| {
            XaError::new(XaCode::RM_ERR, format!("cannot start a thread of control: {error}"))
        })?;
        receive(&opened, deadline).ok_or_else(too_late)??;
        Ok((Self { commands, id: handle.thread().id(), process }, handle))
    }

    /// Runs `job` on the thread, and waits for its answer.
    pub(crate) fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> XaResult<T> + Send + 'static,
    ) -> XaResult<T> {
        self.run_before(None, job).unwrap_or_else(|| Err(too_late()))
    }

    /// Returns `None` at the deadline. The job is then still running, or yet to run.
    pub(crate) fn run_before<T: Send + 'static>(
        &self,
        deadline: Option<Instant>,
        job: impl FnOnce() -> XaResult<T> + Send + 'static,
    ) -> Option<XaResult<T>> {
        if self.is_inherited() {
            let message = "the connection was opened before this process forked";
            return Some(Err(XaError::new(XaCode::RM_FAIL, message)));
        }
        if self.is_current() {
            let message = "a connection cannot be used from inside one of its own closures";
            return Some(Err(XaError::new(XaCode::PROTO, message)));
        }
        let (reply, answer) = mpsc::channel();
        self.post(move || _ = reply.send(job()));
        receive(&answer, deadline)
    }

    pub(crate) fn post(&self, job: impl FnOnce() + Send + 'static) {
        let _ = self.commands.send(Command::Run(Box::new(job)));
    }

    /// Ends the thread after the jobs that it has been given so far.
    pub(crate) fn close(&self) {
        let _ = self.commands.send(Command::Close);
    }

    /// Whether this is a forked child, in which the thread does not exist.
    pub(crate) fn is_inherited(&self) -> bool {
        self.process.clone().detected_fork()
    }

    pub(crate) fn is_current(&self) -> bool {
        thread::current().id() == self.id
    }
}

fn receive<T>(answer: &Receiver<XaResult<T>>, deadline: Option<Instant>) -> Option<XaResult<T>> {
    let received = match deadline {
        Some(deadline) => answer.recv_timeout(deadline.saturating_duration_since(Instant::now())),
        None => answer.recv().map_err(RecvTimeoutError::from),
    };
    match received {
        Err(RecvTimeoutError::Timeout) => None,
        received => Some(received.unwrap_or_else(|_| Err(closed()))),
    }
}

pub(crate) fn too_late() -> XaError {
    XaError::new(XaCode::RM_FAIL, "the switch did not answer before the caller's deadline")
}

pub(crate) fn closed() -> XaError {
    XaError::new(XaCode::RM_FAIL, "the connection is closed")
}
