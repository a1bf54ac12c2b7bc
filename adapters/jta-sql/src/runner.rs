use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use jta_xa::{SentCall, XaResult};

/// Runs the futures of one blocking connection, on the calling thread.
pub trait Runner: Clone + Send + Sync + 'static {
    /// Makes the runner of a new connection.
    ///
    /// # Errors
    /// `XAER_RMERR` if the system is out of resources.
    fn new() -> XaResult<Self>;

    /// Runs `future` to its end.
    fn block_on<F: Future>(&self, future: F) -> F::Output;

    /// Runs `call` until it has to wait, and returns the rest. A runner whose wire blocks the thread
    /// cannot do that, and leaves `call` untouched.
    fn send<'a, T: 'a>(
        &'a self,
        call: impl Future<Output = XaResult<T>> + 'a,
    ) -> Option<SentCall<'a, T>> {
        drop(call);
        None
    }
}

/// The runner for futures that need no runtime. It parks the thread while one is pending.
#[derive(Debug, Clone, Copy)]
pub struct Park;

impl Park {
    /// Runs `future` for at most `limit`. It cannot stop a future that blocks the thread itself.
    pub fn within<F: Future>(limit: Duration, future: F) -> Option<F::Output> {
        let (mut future, start) = (pin!(future), Instant::now());
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        let output = loop {
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(output) => break Some(output),
                Poll::Pending => match limit.checked_sub(start.elapsed()) {
                    Some(left) => thread::park_timeout(left),
                    None => break None,
                },
            }
        };
        // Parking here may have taken a wake-up that was meant for the caller's own future.
        thread::current().unpark();
        output
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Runner for Park {
    fn new() -> XaResult<Self> {
        Ok(Self)
    }

    fn block_on<F: Future>(&self, future: F) -> F::Output {
        let mut future = pin!(future);
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(output) => return output,
                Poll::Pending => thread::park(),
            }
        }
    }
}
