//! Where a call runs. That depends on who makes it: a task and the executor must never block.

use std::pin::Pin;
use std::task::{Context, Poll};

use jta_xa::{BoxFuture, XaCode, XaError, XaResult};

use super::job::{Job, Panic, catch_panic, poll_catching_panic};
use super::watch::{from_now, unless};
use crate::config::Config;
use crate::limits::Lane;
use crate::platform::{Platform, Runtime};

/// Who is making a call, and so where a blocking call may run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caller {
    /// A blocking caller, which makes the call itself.
    Thread,
    /// An async caller, or a blocking one that wants the call made beside its own.
    Task,
    /// The manager, stopping a transaction's statements.
    Interrupt,
    /// The manager, rolling a transaction back without its user.
    Abort,
    /// The manager, in recovery, at registration and at shutdown.
    Recovery,
}

impl Caller {
    /// The lane for its blocking calls to the resource at `index` of the registry.
    pub(super) fn lane(self, index: u32) -> Lane {
        match self {
            Self::Thread | Self::Task => Lane::Calls(index),
            Self::Interrupt => Lane::Interrupts(index),
            Self::Abort => Lane::Aborts(index),
            Self::Recovery => Lane::Recovery(index),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Dispatcher<'a> {
    pub(super) platform: &'a Platform,
    pub(super) config: &'a Config,
    pub(crate) caller: Caller,
}

impl Dispatcher<'_> {
    /// Runs blocking code where the caller allows it.
    pub(crate) async fn run<T: Send + 'static>(
        self,
        lane: Lane,
        code: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Panic> {
        match self.caller {
            Caller::Thread => catch_panic(code),
            _ => Job::start(self.platform, lane, || catch_panic(code)).await,
        }
    }

    /// Lets the executor wait for `answer`, so that it makes progress while this thread blocks.
    pub(super) fn detach<T: Send + 'static>(self, answer: Answer<T>) -> Answer<T> {
        if self.platform.is_executor_thread() {
            return answer;
        }
        let (ours, theirs) = Job::pair();
        self.platform.spawn(Box::pin(async move { theirs.complete(answer.await) }));
        Answer::Job(ours)
    }

    #[inline(never)]
    pub(crate) fn spawn_blocking<T: Send + 'static>(
        self,
        lane: Lane,
        call: impl FnOnce() -> XaResult<T> + Send + 'static,
    ) -> Answer<T> {
        self.bound(Answer::Job(Job::start(self.platform, lane, || flatten(catch_panic(call)))))
    }

    #[inline(never)]
    pub(crate) fn poll<T: Send + 'static>(
        self,
        runtime: &Runtime,
        call: BoxFuture<'static, XaResult<T>>,
    ) -> Answer<T> {
        self.bound(Answer::Foreign(runtime.clone(), call))
    }

    /// The manager gives each of its own calls a deadline.
    fn bound<T: Send + 'static>(self, answer: Answer<T>) -> Answer<T> {
        if matches!(self.caller, Caller::Thread | Caller::Task) {
            return answer;
        }
        let limit = self.config.call_deadline;
        let timer = self.platform.timer(from_now(limit));
        Answer::Future(Box::pin(async move {
            let silence = || XaError::new(XaCode::RM_FAIL, format!("no answer within {limit:?}"));
            unless(timer, answer).await.unwrap_or_else(|| Err(silence()))
        }))
    }
}

/// After a panic nobody knows what the resource did.
#[inline]
pub(super) fn flatten<T>(result: Result<XaResult<T>, Panic>) -> XaResult<T> {
    result.unwrap_or_else(|panic| Err(XaError::new(XaCode::RM_FAIL, panic)))
}

/// The answer to a call, now or later.
pub(crate) enum Answer<T> {
    Ready(Option<XaResult<T>>),
    Job(Job<XaResult<T>>),
    /// The future of a resource, which may panic and needs its runtime.
    Foreign(Runtime, BoxFuture<'static, XaResult<T>>),
    Future(BoxFuture<'static, XaResult<T>>),
}

impl<T> Answer<T> {
    /// The answer, if there is no need to wait for it.
    #[inline(always)]
    pub(crate) fn now(self) -> Result<XaResult<T>, Self> {
        match self {
            Self::Ready(Some(answer)) => Ok(answer),
            later => Err(later),
        }
    }
}

impl<T> Unpin for Answer<T> {}

impl<T> Future for Answer<T> {
    type Output = XaResult<T>;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<XaResult<T>> {
        match self.get_mut() {
            Self::Ready(answer) => answer.take().map_or(Poll::Pending, Poll::Ready),
            Self::Job(job) => Pin::new(job).poll(context),
            Self::Foreign(runtime, future) => {
                poll_catching_panic(runtime, future, context).map(flatten)
            }
            Self::Future(future) => future.as_mut().poll(context),
        }
    }
}
