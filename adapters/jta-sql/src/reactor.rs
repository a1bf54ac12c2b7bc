//! The tokio runtime that watches a connection's socket and runs its timers.
//!
//! A socket works only while its runtime runs. The caller's runtime will do if it has worker
//! threads and has not shut down. A current-thread runtime stands still between two calls of its
//! `block_on`, while recovery, a timeout or another runtime may need the connection. So those
//! sockets go to a thread of ours, which ends with the last of them.

use std::future::{pending, poll_fn};
use std::io;
use std::panic::resume_unwind;
use std::pin::pin;
use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};
use std::task::{Context, Poll};
use std::thread;
use std::time::Duration;

use futures_channel::oneshot;
use tokio::runtime::{Builder, Handle, RuntimeFlavor};
use tokio::task::JoinHandle;

use crate::{Failure, Process};

/// A runtime that is running, for as long as [`fault`](Self::fault) finds none.
#[derive(Debug)]
pub struct Reactor {
    handle: Handle,
    owner: Owner,
}

#[derive(Debug)]
enum Owner {
    /// The task never finishes, unless its runtime shuts down.
    Application(JoinHandle<()>),
    BlockingConnection,
    Background(#[expect(dead_code, reason = "it keeps the thread alive")] Arc<Background>),
}

#[derive(Debug)]
struct Background {
    handle: Handle,
    process: Process,
    /// Dropping it ends the thread.
    _running: oneshot::Sender<()>,
}

impl Reactor {
    /// The name of a runtime that belongs to one blocking connection, which runs it in each call.
    pub const PRIVATE: &str = "jta-blocking-connection";

    /// Chooses the runtime for a new connection.
    ///
    /// # Errors
    /// If the caller is in no tokio runtime, or no thread can be started.
    pub fn choose() -> Result<Self, Failure> {
        // The runtime of a forked child may be its parent's, which would get the child's events.
        static FIRST_USER: LazyLock<Process> = LazyLock::new(Process::current);
        let is_own = FIRST_USER.is_current();
        match Handle::try_current() {
            Ok(handle) if handle.name() == Some(Self::PRIVATE) => {
                return Ok(Self { handle, owner: Owner::BlockingConnection });
            }
            Ok(handle) if is_own && handle.runtime_flavor() != RuntimeFlavor::CurrentThread => {
                let reactor = Self { owner: Owner::Application(handle.spawn(pending())), handle };
                if reactor.fault().is_none() {
                    return Ok(reactor);
                }
            }
            Err(error) if error.is_missing_context() => {
                return Err(Failure::Unfit("the driver needs a tokio runtime".to_owned()));
            }
            _ => {}
        }
        let background = Background::shared()
            .map_err(|error| Failure::Lost(format!("no thread to watch the socket: {error}")))?;
        Ok(Self { handle: background.handle.clone(), owner: Owner::Background(background) })
    }

    /// Why the sockets of this runtime no longer work, if that is so.
    pub fn fault(&self) -> Option<Failure> {
        let text = "the tokio runtime that opened the connection has shut down";
        matches!(&self.owner, Owner::Application(task) if task.is_finished())
            .then(|| Failure::Lost(text.to_owned()))
    }

    /// Whether this thread is exiting, and tokio's state for it is gone.
    pub fn is_thread_exiting() -> bool {
        Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed())
    }

    /// Runs `code` with this runtime as the current one. An exiting thread can enter no runtime, so
    /// another thread stands in for it.
    fn in_context<T: Send>(&self, code: impl FnOnce() -> T + Send) -> Result<T, Failure> {
        let entered = || {
            let _entered = self.handle.enter();
            code()
        };
        if !Self::is_thread_exiting() {
            return Ok(entered());
        }
        thread::scope(|scope| {
            let helper = thread::Builder::new().spawn_scoped(scope, entered);
            let helper = helper.map_err(|error| Failure::lost(&error))?;
            Ok(helper.join().unwrap_or_else(|panic| resume_unwind(panic)))
        })
    }

    /// Runs `future` so that the sockets that it opens belong to this runtime.
    ///
    /// # Errors
    /// If it needs a thread, and none can be started.
    pub async fn enter<F: Future<Output: Send> + Send>(
        &self,
        future: F,
    ) -> Result<F::Output, Failure> {
        let mut future = pin!(future);
        poll_fn(|context| {
            let waker = context.waker();
            self.in_context(|| future.as_mut().poll(&mut Context::from_waker(waker)))?.map(Ok)
        })
        .await
    }

    /// Runs `future` for at most `limit`.
    ///
    /// # Errors
    /// If the time runs out, or the runtime shuts down.
    pub async fn timeout<F: Future + Send>(
        &self,
        limit: Duration,
        future: F,
    ) -> Result<F::Output, Failure> {
        let mut timed = pin!(self.in_context(|| tokio::time::timeout(limit, future))?);
        // A timer panics once its runtime has shut down, which ends the tasks first.
        poll_fn(|context| match self.fault() {
            Some(fault) => Poll::Ready(Err(fault)),
            None => timed.as_mut().poll(context).map_err(|_| Failure::silence(limit)),
        })
        .await
    }

    /// [`Wire::within`](crate::Wire::within) for a driver on tokio. Without a runtime there is no
    /// limit, and the driver refuses to connect.
    pub async fn within<F: Future + Send>(limit: Duration, future: F) -> Option<F::Output> {
        match Self::choose() {
            Ok(reactor) => reactor.timeout(limit, future).await.ok(),
            Err(_) => Some(future.await),
        }
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        if let Owner::Application(task) = &self.owner {
            task.abort();
        }
    }
}

impl Background {
    fn shared() -> io::Result<Arc<Self>> {
        static SHARED: Mutex<Weak<Background>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(running) = shared.upgrade().filter(|running| running.process.is_current()) {
            return Ok(running);
        }
        // The runtime is built and dropped on its thread: dropping one inside a task panics.
        let (built, handle) = std::sync::mpsc::channel();
        let (running, stopped) = oneshot::channel();
        let run = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let _ = built.send(Ok(runtime.handle().clone()));
                let _ = runtime.block_on(stopped);
                runtime.shutdown_background();
            }
            Err(error) => drop(built.send(Err(error))),
        };
        thread::Builder::new().name("jta-reactor".to_owned()).spawn(run)?;
        let handle = handle.recv().map_err(io::Error::other)??;
        let started = Arc::new(Self { handle, process: Process::current(), _running: running });
        *shared = Arc::downgrade(&started);
        Ok(started)
    }
}
