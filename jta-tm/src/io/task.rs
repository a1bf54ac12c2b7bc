//! Futures that may move from the task that began them to the manager's own threads.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use jta_xa::BoxFuture;

use super::job::{Job, Panic, poll_catching_panic};
use super::watch::Watch;
use crate::limits::Lane;
use crate::platform::{Platform, Runtime};

/// Awaits an async callback. The executor does not poll one itself, because a callback that blocked
/// there would stop every timeout. It has the blocking pool make each poll, in `lane`.
pub(crate) async fn await_callback<T: Send + 'static>(
    platform: &Platform,
    lane: Lane,
    runtime: Runtime,
    mut future: BoxFuture<'static, T>,
) -> Result<T, Panic> {
    let polled_here = poll_fn(|context| match platform.is_executor_thread() {
        true => Poll::Ready(None),
        false => poll_catching_panic(&runtime, &mut future, context).map(Some),
    });
    if let Some(output) = polled_here.await {
        return output;
    }
    let woken = Arc::new(Woken::default());
    loop {
        let (runtime, waker) = (runtime.clone(), Waker::from(woken.clone()));
        let poll = Job::start(platform, lane, move || {
            match poll_catching_panic(&runtime, &mut future, &mut Context::from_waker(&waker)) {
                Poll::Ready(output) => Ok(output),
                Poll::Pending => Err(future),
            }
        });
        future = match poll.await {
            Ok(output) => return output,
            Err(pending) => pending,
        };
        woken.0.until(|woken| *woken).await;
        woken.0.update(|woken| *woken = false);
    }
}

#[derive(Default)]
struct Woken(Watch<bool>);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.update(|woken| *woken = true);
    }
}

/// A future that the executor finishes if it is dropped.
pub(crate) struct Unstoppable<'a, T: 'static> {
    platform: &'a Platform,
    rest: Option<BoxFuture<'static, T>>,
}

impl<'a, T> Unstoppable<'a, T> {
    pub(crate) fn new(platform: &'a Platform, future: BoxFuture<'static, T>) -> Self {
        Self { platform, rest: Some(future) }
    }
}

impl<T> Future for Unstoppable<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(mut rest) = self.rest.take() else { return Poll::Pending };
        let poll = rest.as_mut().poll(context);
        self.rest = poll.is_pending().then_some(rest);
        poll
    }
}

impl<T> Drop for Unstoppable<'_, T> {
    fn drop(&mut self) {
        if let Some(rest) = self.rest.take() {
            self.platform.spawn(Box::pin(async { drop(rest.await) }));
        }
    }
}
