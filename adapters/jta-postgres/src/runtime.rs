use std::io;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::thread;

use jta_sql::{Park, Runner};
use jta_xa::{SentCall, XaCode, XaError, XaResult};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;

/// The private runtime of one blocking connection. It runs on the calling thread.
#[derive(Debug, Clone)]
pub(crate) struct PgRunner(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    reactor: Arc<Reactor>,
    /// Dropping the sender ends the thread of [`PgRunner::lend_thread`].
    thread: OnceLock<oneshot::Sender<()>>,
}

#[derive(Debug)]
struct Reactor {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Reactor {
    fn block_on<F: Future>(&self, future: F) -> F::Output {
        match &self.runtime {
            Some(runtime) => runtime.block_on(future),
            None => self.handle.block_on(future),
        }
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        // The ordinary drop waits for name look-ups, and panics inside another runtime.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

impl PgRunner {
    /// Tokio will not run one runtime on a thread of another. For callers there, a thread of our
    /// own watches the socket and the clock.
    fn lend_thread(&self) -> io::Result<()> {
        if self.0.thread.get().is_none() {
            let (sender, dropped) = oneshot::channel();
            let reactor = Arc::clone(&self.0.reactor);
            let watch = move || drop(reactor.block_on(dropped));
            thread::Builder::new().name("jta-postgres".to_owned()).spawn(watch)?;
            let _ = self.0.thread.set(sender);
        }
        Ok(())
    }
}

impl Runner for PgRunner {
    fn new() -> XaResult<Self> {
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| XaError::new(XaCode::RM_ERR, error))?;
        let reactor =
            Arc::new(Reactor { handle: runtime.handle().clone(), runtime: Some(runtime) });
        Ok(Self(Arc::new(Shared { reactor, thread: OnceLock::new() })))
    }

    fn block_on<F: Future>(&self, future: F) -> F::Output {
        if Handle::try_current().is_ok() && self.lend_thread().is_ok() {
            let _entered = self.0.reactor.handle.enter();
            return Park.block_on(tokio::task::unconstrained(future));
        }
        self.0.reactor.block_on(future)
    }

    fn send<'a, T: 'a>(
        &'a self,
        call: impl Future<Output = XaResult<T>> + 'a,
    ) -> Option<SentCall<'a, T>> {
        let mut call = Box::pin(tokio::task::unconstrained(call));
        let _entered = self.0.reactor.handle.enter();
        Some(match call.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(answer) => Box::new(|| answer),
            Poll::Pending => Box::new(|| self.block_on(call)),
        })
    }
}
