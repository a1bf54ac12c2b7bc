use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle, ThreadId};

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
}

impl ControlThread {
    pub(crate) fn open(source: &SwitchSource) -> XaResult<(Self, JoinHandle<()>)> {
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
        opened.recv().map_err(|_| closed())??;
        Ok((Self { commands, id: handle.thread().id() }, handle))
    }

    /// Runs `job` on the thread, and waits for its answer.
    pub(crate) fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> XaResult<T> + Send + 'static,
    ) -> XaResult<T> {
        if self.is_current() {
            let message = "a connection cannot be used from inside one of its own closures";
            return Err(XaError::new(XaCode::PROTO, message));
        }
        let (reply, answer) = mpsc::channel();
        self.post(move || _ = reply.send(job()));
        answer.recv().map_err(|_| closed())?
    }

    pub(crate) fn post(&self, job: impl FnOnce() + Send + 'static) {
        let _ = self.commands.send(Command::Run(Box::new(job)));
    }

    /// Ends the thread after the jobs that it has been given so far.
    pub(crate) fn close(&self) {
        let _ = self.commands.send(Command::Close);
    }

    pub(crate) fn is_current(&self) -> bool {
        thread::current().id() == self.id
    }
}

pub(crate) fn closed() -> XaError {
    XaError::new(XaCode::RM_FAIL, "the connection is closed")
}
