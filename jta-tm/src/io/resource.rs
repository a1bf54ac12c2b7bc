//! One connection to a resource, blocking or async, and the XA calls on it.

use std::sync::Arc;
use std::time::Duration;

use jta_log::Serial;
use jta_xa::{
    AsyncXaResource, BoxFuture, Characteristics, Dispatch, Flags, LockWait, Marker, ResourceInfo,
    SentCall, SessionActivity, TransactionId, Vote, XaCode, XaError, XaResource, XaResult, Xid,
};

use super::dispatcher::{Answer, Caller, Dispatcher, flatten};
use super::job::catch_panic;
use super::watch::Watch;
use crate::platform::Runtime;
use crate::protocol::{Call, Reply};

/// Counts one connection, until it is dropped.
pub(super) struct Permit(Arc<Watch<usize>>);

impl Permit {
    pub(super) fn take(count: &Arc<Watch<usize>>) -> Self {
        count.update(|open| *open += 1);
        Self(count.clone())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.update(|open| *open -= 1);
    }
}

#[derive(Clone)]
enum Handle {
    /// The permit comes second, so that it is dropped once the connection has closed.
    Blocking(Arc<dyn XaResource>, Option<Arc<Permit>>),
    #[cfg_attr(not(feature = "tokio"), expect(dead_code))]
    Async(Arc<dyn AsyncXaResource>, Runtime),
}

/// One connection, with what it said of itself.
#[derive(Clone)]
pub(crate) struct Resource {
    handle: Handle,
    pub(crate) info: ResourceInfo,
    /// The index in the registry of the name that it is used under.
    pub(crate) index: u32,
}

/// Makes one call, written once, on either kind of resource.
macro_rules! call {
    ($self:ident, $dispatcher:ident, $arguments:expr, |$resource:ident, $names:pat_param| $call:expr, $then:expr) => {
        $self.dispatch(
            $dispatcher,
            $arguments,
            |$resource, $names| $call.map($then),
            |$resource, $names| Box::pin(async move { $call.await.map($then) }),
        )
    };
}

#[inline(always)]
fn checked_info<'a>(info: impl FnOnce() -> &'a ResourceInfo) -> XaResult<ResourceInfo> {
    let info = flatten(catch_panic(|| Ok(info())))?;
    match info.identity().len() {
        size if size > ResourceInfo::MAX_IDENTITY_SIZE => Err(too_long(size)),
        _ => Ok(info.clone()),
    }
}

#[cold]
fn too_long(size: usize) -> XaError {
    let most = ResourceInfo::MAX_IDENTITY_SIZE;
    XaError::new(XaCode::INVAL, format!("its identity takes {size} bytes, and the limit is {most}"))
}

fn no_markers() -> XaError {
    XaError::new(XaCode::PROTO, "the resource offers no marker store")
}

fn no_savepoints() -> XaError {
    XaError::new(XaCode::PROTO, "the resource has no savepoints")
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
        let info = checked_info(|| resource.info())?;
        Ok(Self { handle: Handle::Blocking(resource, None), info, index: 0 })
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn from_async(
        resource: Arc<dyn AsyncXaResource>,
        runtime: Runtime,
    ) -> XaResult<Self> {
        let info = checked_info(|| resource.info())?;
        Ok(Self { handle: Handle::Async(resource, runtime), info, index: 0 })
    }

    /// Keeps `permit` for as long as the connection, or any call on it, lives.
    pub(super) fn holding(mut self, permit: Arc<Permit>) -> Self {
        if let Handle::Blocking(_, held) = &mut self.handle {
            *held = Some(permit);
        }
        self
    }

    /// Lets go of the connection. Closing a blocking one may block, or panic.
    pub(crate) fn release(self, dispatcher: Dispatcher<'_>) {
        if self.is_blocking() && dispatcher.caller != Caller::Thread {
            let lane = dispatcher.caller.lane(self.index);
            dispatcher.platform.spawn_blocking(lane, Box::new(|| drop(self)));
        } else {
            let _ = catch_panic(|| drop(self));
        }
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

    /// Whether it has promised that its calls never wait.
    #[inline]
    pub(crate) fn never_waits(&self) -> bool {
        self.is_blocking() && self.info.dispatch() == Dispatch::Inline
    }

    /// Whether `caller` makes a call to it on its own thread, and not beside the others. A blocking
    /// caller makes one remote call itself, which uses up `spare`.
    #[inline]
    pub(crate) fn stays_here(&self, caller: Caller, spare: &mut bool) -> bool {
        self.is_blocking()
            && match self.info.dispatch() {
                Dispatch::Inline => true,
                Dispatch::ThreadBound => caller == Caller::Thread,
                _ => caller == Caller::Thread && std::mem::take(spare),
            }
    }

    /// Whether a branch's absence from its scan shows that the branch is finished in `identity`.
    pub(crate) fn speaks_for(&self, identity: &str) -> bool {
        !self.info.is_replica() && self.info.identity() == identity
    }

    /// Says why it does not [speak for](Self::speaks_for) the identity `expected`.
    pub(crate) fn mismatch(&self, expected: &str) -> XaError {
        let found = self.info.identity();
        let message = if found == expected {
            "it is a replica, where an absence proves nothing".to_owned()
        } else {
            format!("its data has the identity {found:?}, and the log expects {expected:?}")
        };
        XaError::new(XaCode::RM_ERR, message)
    }

    #[inline(always)]
    fn dispatch<A: Send + 'static, T: Send + 'static>(
        &self,
        dispatcher: Dispatcher<'_>,
        arguments: A,
        blocking: impl FnOnce(&dyn XaResource, A) -> XaResult<T> + Send + 'static,
        nonblocking: impl FnOnce(Arc<dyn AsyncXaResource>, A) -> BoxFuture<'static, XaResult<T>>,
    ) -> Answer<T> {
        match &self.handle {
            Handle::Blocking(resource, permit) => {
                if dispatcher.caller == Caller::Thread || self.info.dispatch() == Dispatch::Inline {
                    Answer::Ready(Some(flatten(catch_panic(|| blocking(&**resource, arguments)))))
                } else {
                    let held = (resource.clone(), permit.clone());
                    dispatcher.spawn_blocking(dispatcher.caller.lane(self.index), move || {
                        let held = held;
                        blocking(&*held.0, arguments)
                    })
                }
            }
            Handle::Async(resource, runtime) => {
                dispatcher.poll(runtime, nonblocking(resource.clone(), arguments))
            }
        }
    }

    #[inline(always)]
    pub(crate) fn start(
        &self,
        dispatcher: Dispatcher<'_>,
        id: BranchId,
        flags: Flags,
    ) -> Answer<()> {
        call!(self, dispatcher, (id, flags), |r, (id, flags)| r.start(&id.xid(), flags), same)
    }

    #[inline(always)]
    pub(crate) fn end(&self, dispatcher: Dispatcher<'_>, id: BranchId, flags: Flags) -> Answer<()> {
        call!(self, dispatcher, (id, flags), |r, (id, flags)| r.end(&id.xid(), flags), same)
    }

    pub(crate) fn start_with(
        &self,
        dispatcher: Dispatcher<'_>,
        id: BranchId,
        declared: Characteristics,
    ) -> Answer<()> {
        call!(self, dispatcher, (id, declared), |r, (id, it)| r.start_with(&id.xid(), it), same)
    }

    pub(crate) fn open_snapshot(&self, dispatcher: Dispatcher<'_>, id: BranchId) -> Answer<()> {
        call!(self, dispatcher, id, |r, id| r.open_snapshot(&id.xid()), same)
    }

    pub(crate) fn interrupt(&self, dispatcher: Dispatcher<'_>, id: BranchId) -> Answer<()> {
        call!(self, dispatcher, id, |r, id| r.interrupt(&id.xid()), same)
    }

    pub(crate) fn has_savepoints(&self) -> bool {
        let answer = catch_panic(|| match &self.handle {
            Handle::Blocking(resource, _) => resource.savepoints().is_some(),
            Handle::Async(resource, _) => resource.savepoints().is_some(),
        });
        answer.unwrap_or(false)
    }

    pub(crate) fn savepoint(
        &self,
        dispatcher: Dispatcher<'_>,
        id: BranchId,
        call: SavepointCall,
        number: u32,
    ) -> Answer<()> {
        macro_rules! make {
            ($method:ident) => {
                call!(
                    self,
                    dispatcher,
                    (id, number),
                    |r, (id, n)| r.savepoints().ok_or_else(no_savepoints)?.$method(&id.xid(), n),
                    same
                )
            };
        }
        match call {
            SavepointCall::Set => make!(set_savepoint),
            SavepointCall::Release => make!(release_savepoint),
            SavepointCall::Rollback => make!(rollback_to_savepoint),
        }
    }

    /// Makes a call that the machine asked for. Only [`Call::CommitWithMarker`] needs `marker`.
    #[inline]
    pub(crate) fn perform(
        &self,
        dispatcher: Dispatcher<'_>,
        id: BranchId,
        call: Call,
        marker: Option<&Marker>,
    ) -> Answer<Reply> {
        match call {
            Call::Prepare => call!(self, dispatcher, id, |r, id| r.prepare(&id.xid()), voted),
            Call::CommitOnePhase | Call::CommitReadOnly => {
                call!(self, dispatcher, id, |r, id| r.commit(&id.xid(), true), done)
            }
            Call::Commit => call!(self, dispatcher, id, |r, id| r.commit(&id.xid(), false), done),
            Call::Rollback => call!(self, dispatcher, id, |r, id| r.rollback(&id.xid()), done),
            Call::Forget => call!(self, dispatcher, id, |r, id| r.forget(&id.xid()), done),
            Call::Scan => {
                call!(self, dispatcher, id, |r, id| r.recover(Flags::FULL_SCAN), |listed| {
                    if listed.contains(&id.xid()) { Reply::Listed } else { Reply::Absent }
                })
            }
            Call::CommitWithMarker => call!(
                self,
                dispatcher,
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
            Box::new(move || flatten(catch_panic(rest)).map(reply))
        }

        let Handle::Blocking(resource, _) = &self.handle else { return None };
        let sent = catch_panic(|| match call {
            Call::Prepare => Some(replying(resource.send_prepare(&id.xid())?, voted)),
            Call::Commit => Some(replying(resource.send_commit(&id.xid())?, done)),
            _ => None,
        });
        sent.unwrap_or_else(|panic| Some(Box::new(|| flatten(Err(panic)))))
    }

    pub(crate) fn scan(&self, dispatcher: Dispatcher<'_>) -> Answer<Vec<Xid>> {
        call!(self, dispatcher, (), |r, ()| r.recover(Flags::FULL_SCAN), same)
    }

    pub(super) fn lock_waits(&self, dispatcher: Dispatcher<'_>) -> Answer<Vec<LockWait>> {
        call!(self, dispatcher, (), |r, ()| r.lock_waits(), same)
    }

    /// Never waits.
    pub(crate) fn session_activity(&self, id: BranchId) -> Option<SessionActivity> {
        let activity = catch_panic(|| match &self.handle {
            Handle::Blocking(resource, _) => resource.session_activity(Some(&id.xid())),
            Handle::Async(resource, _) => resource.session_activity(Some(&id.xid())),
        });
        activity.ok()?
    }

    pub(crate) fn settle(
        &self,
        dispatcher: Dispatcher<'_>,
        id: TransactionId,
    ) -> Answer<Option<Marker>> {
        call!(
            self,
            dispatcher,
            id,
            |r, id| r.marker_store().ok_or_else(no_markers)?.settle(&id),
            same
        )
    }

    pub(crate) fn markers(
        &self,
        dispatcher: Dispatcher<'_>,
        prefix: [u8; 16],
    ) -> Answer<Vec<Marker>> {
        call!(
            self,
            dispatcher,
            prefix,
            |r, p| r.marker_store().ok_or_else(no_markers)?.markers(&p),
            same
        )
    }

    pub(crate) fn delete_markers(
        &self,
        dispatcher: Dispatcher<'_>,
        ids: Vec<TransactionId>,
    ) -> Answer<()> {
        call!(
            self,
            dispatcher,
            ids,
            |r, ids| r.marker_store().ok_or_else(no_markers)?.delete_markers(&ids),
            same
        )
    }

    pub(super) fn hold_markers(&self, dispatcher: Dispatcher<'_>, limit: Duration) -> Answer<()> {
        call!(
            self,
            dispatcher,
            limit,
            |r, limit| r.marker_store().ok_or_else(no_markers)?.hold_markers(limit),
            same
        )
    }

    pub(super) fn find_markers(
        &self,
        dispatcher: Dispatcher<'_>,
        ids: Vec<TransactionId>,
    ) -> Answer<Vec<TransactionId>> {
        call!(
            self,
            dispatcher,
            ids,
            |r, ids| r.marker_store().ok_or_else(no_markers)?.find_markers(&ids),
            same
        )
    }

    pub(super) fn release_markers(&self, dispatcher: Dispatcher<'_>) -> Answer<()> {
        call!(
            self,
            dispatcher,
            (),
            |r, ()| r.marker_store().ok_or_else(no_markers)?.release_markers(),
            same
        )
    }

    pub(crate) fn is_same_rm(&self, dispatcher: Dispatcher<'_>, other: &Self) -> Answer<bool> {
        self.dispatch(
            dispatcher,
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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SavepointCall {
    Set,
    Release,
    Rollback,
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
