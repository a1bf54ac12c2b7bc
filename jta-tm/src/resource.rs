//! Calling a resource, blocking or async, in the way that suits whoever is driving.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use jta_log::Serial;
use jta_xa::{
    AsyncXaResource, BoxFuture, Dispatch, Flags, Marker, ResourceInfo, SentCall, TransactionId,
    Vote, XaCode, XaError, XaResource, XaResult, Xid,
};

use crate::coordinator::Coordinator;
use crate::directory::Ticket;
use crate::job::{Job, Panic, guarded, poll_guarded};
use crate::machine::{Call, Reply};
use crate::platform::Runtime;
use crate::watch::{from_now, unless};

/// Who is driving, and so where a blocking call may run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Driver {
    /// A blocking caller, which makes the call itself.
    Thread,
    /// An async caller, or a blocking one that wants the call made beside its own.
    Task,
    /// The manager, which gives each call a deadline.
    Background,
}

#[derive(Clone, Copy)]
pub(crate) struct Via<'a> {
    pub(crate) coordinator: &'a Coordinator,
    pub(crate) driver: Driver,
}

impl Via<'_> {
    /// Runs blocking code where the driver allows it.
    pub(crate) async fn run<T: Send + 'static>(
        self,
        code: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Panic> {
        match self.driver {
            Driver::Thread => guarded(code),
            _ => Job::start(&self.coordinator.platform, || guarded(code)).await,
        }
    }

    /// Drops a value whose destructor may block, such as a connection.
    #[inline]
    pub(crate) fn discard(self, value: impl Send + 'static) {
        match self.driver {
            Driver::Thread => drop(guarded(|| drop(value))),
            _ => self.coordinator.platform.offload(Box::new(|| drop(value))),
        }
    }

    #[inline(never)]
    pub(crate) fn offload<T: Send + 'static>(
        self,
        call: impl FnOnce() -> XaResult<T> + Send + 'static,
    ) -> Answer<T> {
        self.bound(Answer::Helper(Job::start(&self.coordinator.platform, || {
            flatten(guarded(call))
        })))
    }

    #[inline(never)]
    pub(crate) fn poll<T: Send + 'static>(
        self,
        runtime: &Runtime,
        call: BoxFuture<'static, XaResult<T>>,
    ) -> Answer<T> {
        self.bound(Answer::Foreign(runtime.clone(), call))
    }

    fn bound<T: Send + 'static>(self, answer: Answer<T>) -> Answer<T> {
        if self.driver != Driver::Background {
            return answer;
        }
        let limit = self.coordinator.settings.call_deadline;
        let alarm = self.coordinator.platform.alarm(from_now(limit));
        Answer::Future(Box::pin(async move {
            let silence = || XaError::new(XaCode::RM_FAIL, format!("no answer within {limit:?}"));
            unless(alarm, answer).await.unwrap_or_else(|| Err(silence()))
        }))
    }
}

/// After a panic nobody knows what the resource did.
#[inline]
fn flatten<T>(result: Result<XaResult<T>, Panic>) -> XaResult<T> {
    result.unwrap_or_else(|panic| Err(XaError::new(XaCode::RM_FAIL, panic)))
}

/// The answer to a call, now or later.
pub(crate) enum Answer<T> {
    Ready(Option<XaResult<T>>),
    Helper(Job<XaResult<T>>),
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
            Self::Helper(job) => Pin::new(job).poll(context),
            Self::Foreign(runtime, future) => poll_guarded(runtime, future, context).map(flatten),
            Self::Future(future) => future.as_mut().poll(context),
        }
    }
}

#[derive(Clone)]
enum Handle {
    /// The ticket comes second, so that it is dropped once the connection has closed.
    Blocking(Arc<dyn XaResource>, Option<Arc<Ticket>>),
    #[cfg_attr(not(feature = "tokio"), expect(dead_code))]
    Async(Arc<dyn AsyncXaResource>, Runtime),
}

/// One connection, with what it said of itself.
#[derive(Clone)]
pub(crate) struct Resource {
    handle: Handle,
    pub(crate) info: ResourceInfo,
}

/// Makes one call, written once, on either kind of resource.
macro_rules! call {
    ($self:ident, $via:ident, $arguments:expr, |$resource:ident, $names:pat_param| $call:expr, $then:expr) => {
        $self.dispatch(
            $via,
            $arguments,
            |$resource, $names| $call.map($then),
            |$resource, $names| Box::pin(async move { $call.await.map($then) }),
        )
    };
}

#[cold]
fn too_long(size: usize) -> XaError {
    let most = ResourceInfo::MAX_IDENTITY_SIZE;
    XaError::new(XaCode::INVAL, format!("its identity takes {size} bytes, and the limit is {most}"))
}

fn no_markers() -> XaError {
    XaError::new(XaCode::PROTO, "the resource offers no marker store")
}

fn done((): ()) -> Reply {
    Reply::Done
}

fn voted(vote: Vote) -> Reply {
    match vote {
        Vote::Commit => Reply::Done,
        Vote::ReadOnly => Reply::ReadOnly,
    }
}

fn same<T>(value: T) -> T {
    value
}

impl Resource {
    #[inline]
    pub(crate) fn blocking(resource: Arc<dyn XaResource>) -> XaResult<Self> {
        let info = flatten(guarded(|| Ok(resource.info().clone())))?;
        Self { handle: Handle::Blocking(resource, None), info }.checked()
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn from_async(
        resource: Arc<dyn AsyncXaResource>,
        runtime: Runtime,
    ) -> XaResult<Self> {
        let info = flatten(guarded(|| Ok(resource.info().clone())))?;
        Self { handle: Handle::Async(resource, runtime), info }.checked()
    }

    #[inline]
    fn checked(self) -> XaResult<Self> {
        let size = self.info.identity().len();
        if size > ResourceInfo::MAX_IDENTITY_SIZE {
            return Err(too_long(size));
        }
        Ok(self)
    }

    /// Keeps `ticket` for as long as the connection, or any call on it, lives.
    pub(crate) fn holding(mut self, ticket: Arc<Ticket>) -> Self {
        if let Handle::Blocking(_, held) = &mut self.handle {
            *held = Some(ticket);
        }
        self
    }

    /// Tells this object from every other that is alive.
    #[inline]
    pub(crate) fn address(&self) -> usize {
        match &self.handle {
            Handle::Blocking(resource, _) => Arc::as_ptr(resource).addr(),
            Handle::Async(resource, _) => Arc::as_ptr(resource).addr(),
        }
    }

    pub(crate) fn is_blocking(&self) -> bool {
        matches!(self.handle, Handle::Blocking(..))
    }

    /// Whether `driver` makes a call to it on its own thread, and not beside the others. A blocking
    /// driver has a hand to `spare` for one remote call.
    #[inline]
    pub(crate) fn stays_here(&self, driver: Driver, spare: &mut bool) -> bool {
        self.is_blocking()
            && match self.info.dispatch() {
                Dispatch::Inline => true,
                Dispatch::ThreadBound => driver == Driver::Thread,
                _ => driver == Driver::Thread && std::mem::take(spare),
            }
    }

    /// Whether a branch's absence from its scan shows that the branch is finished in `identity`.
    pub(crate) fn speaks_for(&self, identity: &str) -> bool {
        !self.info.is_replica() && self.info.identity() == identity
    }

    #[inline(always)]
    fn dispatch<A: Send + 'static, T: Send + 'static>(
        &self,
        via: Via<'_>,
        arguments: A,
        blocking: impl FnOnce(&dyn XaResource, A) -> XaResult<T> + Send + 'static,
        nonblocking: impl FnOnce(Arc<dyn AsyncXaResource>, A) -> BoxFuture<'static, XaResult<T>>,
    ) -> Answer<T> {
        match &self.handle {
            Handle::Blocking(resource, ticket) => {
                if via.driver == Driver::Thread || self.info.dispatch() == Dispatch::Inline {
                    Answer::Ready(Some(flatten(guarded(|| blocking(&**resource, arguments)))))
                } else {
                    let held = (resource.clone(), ticket.clone());
                    via.offload(move || {
                        let held = held;
                        blocking(&*held.0, arguments)
                    })
                }
            }
            Handle::Async(resource, runtime) => {
                via.poll(runtime, nonblocking(resource.clone(), arguments))
            }
        }
    }

    #[inline(always)]
    pub(crate) fn start(&self, via: Via<'_>, id: BranchId, flags: Flags) -> Answer<()> {
        call!(self, via, (id, flags), |r, (id, flags)| r.start(&id.xid(), flags), same)
    }

    #[inline(always)]
    pub(crate) fn end(&self, via: Via<'_>, id: BranchId, flags: Flags) -> Answer<()> {
        call!(self, via, (id, flags), |r, (id, flags)| r.end(&id.xid(), flags), same)
    }

    pub(crate) fn interrupt(&self, via: Via<'_>, id: BranchId) -> Answer<()> {
        call!(self, via, id, |r, id| r.interrupt(&id.xid()), same)
    }

    /// Makes a call that the machine asked for. Only [`Call::CommitWithMarker`] needs `marker`.
    #[inline]
    pub(crate) fn perform(
        &self,
        via: Via<'_>,
        id: BranchId,
        call: Call,
        marker: Option<&Marker>,
    ) -> Answer<Reply> {
        match call {
            Call::Prepare => call!(self, via, id, |r, id| r.prepare(&id.xid()), voted),
            Call::CommitOnePhase => call!(self, via, id, |r, id| r.commit(&id.xid(), true), done),
            Call::Commit => call!(self, via, id, |r, id| r.commit(&id.xid(), false), done),
            Call::Rollback => call!(self, via, id, |r, id| r.rollback(&id.xid()), done),
            Call::Forget => call!(self, via, id, |r, id| r.forget(&id.xid()), done),
            Call::Scan => call!(self, via, id, |r, id| r.recover(Flags::FULL_SCAN), |listed| {
                if listed.contains(&id.xid()) { Reply::Listed } else { Reply::Absent }
            }),
            Call::CommitWithMarker => call!(
                self,
                via,
                (id, marker.cloned()),
                |r, (id, marker)| r
                    .marker_store()
                    .ok_or_else(no_markers)?
                    .commit_with_marker(&id.xid(), marker.as_ref().ok_or_else(no_markers)?),
                done
            ),
        }
    }

    /// Begins a call on this thread without waiting, if the resource can do that.
    pub(crate) fn send(&self, id: BranchId, call: Call) -> Option<SentCall<'_, Reply>> {
        fn replying<'a, T: 'a>(
            rest: SentCall<'a, T>,
            reply: fn(T) -> Reply,
        ) -> SentCall<'a, Reply> {
            Box::new(move || flatten(guarded(rest)).map(reply))
        }

        let Handle::Blocking(resource, _) = &self.handle else { return None };
        let sent = guarded(|| match call {
            Call::Prepare => Some(replying(resource.send_prepare(&id.xid())?, voted)),
            Call::Commit => Some(replying(resource.send_commit(&id.xid())?, done)),
            _ => None,
        });
        sent.unwrap_or_else(|panic| Some(Box::new(|| flatten(Err(panic)))))
    }

    pub(crate) fn scan(&self, via: Via<'_>) -> Answer<Vec<Xid>> {
        call!(self, via, (), |r, ()| r.recover(Flags::FULL_SCAN), same)
    }

    pub(crate) fn settle(&self, via: Via<'_>, id: TransactionId) -> Answer<Option<Marker>> {
        call!(self, via, id, |r, id| r.marker_store().ok_or_else(no_markers)?.settle(&id), same)
    }

    pub(crate) fn markers(&self, via: Via<'_>, prefix: [u8; 16]) -> Answer<Vec<Marker>> {
        call!(self, via, prefix, |r, p| r.marker_store().ok_or_else(no_markers)?.markers(&p), same)
    }

    pub(crate) fn delete_markers(&self, via: Via<'_>, ids: Vec<TransactionId>) -> Answer<()> {
        call!(
            self,
            via,
            ids,
            |r, ids| r.marker_store().ok_or_else(no_markers)?.delete_markers(&ids),
            same
        )
    }

    pub(crate) fn is_same_rm(&self, via: Via<'_>, other: &Self) -> Answer<bool> {
        self.dispatch(
            via,
            other.handle.clone(),
            |resource, other| match other {
                Handle::Blocking(other, _) => resource.is_same_rm(&*other),
                Handle::Async(..) => Ok(false),
            },
            |resource, other| {
                Box::pin(async move {
                    match other {
                        Handle::Async(other, _) => resource.is_same_rm(&*other).await,
                        Handle::Blocking(..) => Ok(false),
                    }
                })
            },
        )
    }
}

/// One of our XIDs, in a quarter of the room.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct BranchId {
    pub(crate) serial: Serial,
    pub(crate) number: u32,
}

impl BranchId {
    pub(crate) fn from_xid(xid: &Xid) -> Option<Self> {
        Serial::from_xid(xid).map(|(serial, number)| Self { serial, number })
    }

    #[inline]
    pub(crate) fn xid(self) -> Xid {
        self.serial.xid(self.number)
    }
}
