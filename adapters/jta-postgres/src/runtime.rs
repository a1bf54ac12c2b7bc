use std::io;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::thread;

use jta_sql::{Park, Process, Reactor, Runner};
use jta_xa::{SentCall, XaCode, XaError, XaResult};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;

/// The private runtime of one blocking connection. It runs on the calling thread.
#[derive(Debug, Clone)]
pub struct PgRunner(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    runtime: Arc<PrivateRuntime>,
    process: Process,
    /// Dropping the sender ends the thread of [`PgRunner::start_thread`].
    thread: OnceLock<oneshot::Sender<()>>,
}

#[derive(Debug)]
struct PrivateRuntime {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl PrivateRuntime {
    fn block_on<F: Future>(&self, future: F) -> F::Output {
        match &self.runtime {
            Some(runtime) => runtime.block_on(future),
            None => self.handle.block_on(future),
        }
    }
}

impl Drop for PrivateRuntime {
    fn drop(&mut self) {
        // The ordinary drop waits for name look-ups, and panics inside another runtime.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

impl PgRunner {
    /// Tokio will not run one runtime on a thread of another, nor on one that is exiting. For
    /// callers there, a thread of our own watches the socket and the clock.
    fn start_thread(&self) -> io::Result<()> {
        if self.0.thread.get().is_none() {
            let (sender, dropped) = oneshot::channel();
            let runtime = Arc::clone(&self.0.runtime);
            let watch = move || drop(runtime.block_on(dropped));
            thread::Builder::new().name("jta-postgres".to_owned()).spawn(watch)?;
            let _ = self.0.thread.set(sender);
        }
        Ok(())
    }
}

impl Runner for PgRunner {
    fn new() -> XaResult<Self> {
        let runtime = Builder::new_current_thread().name(Reactor::PRIVATE).enable_all().build();
        let runtime = runtime.map_err(|error| XaError::new(XaCode::RM_ERR, error))?;
        let runtime =
            Arc::new(PrivateRuntime { handle: runtime.handle().clone(), runtime: Some(runtime) });
        Ok(Self(Arc::new(Shared { runtime, process: Process::current(), thread: OnceLock::new() })))
    }

    fn block_on<F: Future>(&self, future: F) -> F::Output {
        // A forked child would take the parent's events from the runtime. Its call fails at once.
        if !self.0.process.is_current() {
            return Park.block_on(future);
        }
        if Reactor::is_thread_exiting() && self.start_thread().is_ok() {
            return Park.block_on(future);
        }
        if Handle::try_current().is_ok() && self.start_thread().is_ok() {
            let _entered = self.0.runtime.handle.enter();
            return Park.block_on(tokio::task::unconstrained(future));
        }
        self.0.runtime.block_on(future)
    }

    fn send<'a, T: 'a>(
        &'a self,
        call: impl Future<Output = XaResult<T>> + 'a,
    ) -> Option<SentCall<'a, T>> {
        if Reactor::is_thread_exiting() {
            return None;
        }
        let mut call = Box::pin(tokio::task::unconstrained(call));
        let _entered = self.0.runtime.handle.enter();
        Some(match call.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(answer) => Box::new(|| answer),
            Poll::Pending => Box::new(|| self.block_on(call)),
        })
    }
}
