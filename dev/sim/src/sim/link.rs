//! A connection, as a manager sees it: blocking or async, with markers.

use std::panic::resume_unwind;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::ready;
use futures_util::{FutureExt, TryFutureExt};
use jta_xa::{
    AsyncMarkerStore, AsyncRecoverySource, AsyncXaResource, BoxFuture, Characteristics, Dispatch,
    Flags, Marker, MarkerStore, RecoverySource, ResourceInfo, SentCall, TransactionId, Vote,
    XaCode, XaResource, XaResult, Xid,
};

use super::coverage::Event;
use super::dice;
use super::executor::{self, Pid, sleep, wait};
use super::history::Part;
use super::network::{self, Reply, Request, Target};
use super::world::{count, strikes, world};

/// What a connection has really reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Facade {
    Genuine,
    /// A copy that has not caught up, and says that it is one.
    Replica,
    /// An empty store under the same name.
    OtherIdentity,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Session {
    pub(super) id: usize,
    pub(super) node: usize,
    pub(super) process: Pid,
    pub(super) target: Target,
    pub(super) epoch: usize,
    pub(super) facade: Facade,
    pub(super) last_resource: bool,
    /// `None` on the connections of recovery.
    pub(super) part: Option<Part>,
}

impl Session {
    /// The store notices some time later, perhaps after a call that was still on its way.
    pub(super) fn close(self) {
        executor::spawn(executor::OUTSIDE, async move {
            sleep(dice::up_to(if strikes(|weather| weather.late_call.min(2)) { 600 } else { 2 }))
                .await;
            world(|world| {
                world.sessions.retain(|open| open.id != self.id);
                if let Target::Store(index) = self.target {
                    world.stores[index].disconnect(self.id, &mut world.history);
                }
            });
        });
    }
}

/// The way from one process to one resource.
#[derive(Clone, Copy)]
pub(super) struct Route {
    pub(super) node: usize,
    pub(super) process: Pid,
    pub(super) target: Target,
}

impl Route {
    pub(super) fn connect(self, part: Option<Part>, dispatch: Dispatch) -> Arc<Link> {
        let Self { node, process, target } = self;
        let mut facade = Facade::Genuine;
        if part.is_none() && strikes(|weather| weather.impostor) {
            let choices =
                [(Facade::Replica, Event::Replica), (Facade::OtherIdentity, Event::OtherIdentity)];
            let (chosen, event) = dice::pick(&choices);
            count(event);
            facade = chosen;
        }
        let identity = if facade == Facade::OtherIdentity { "other" } else { target.name() };
        let mut info = ResourceInfo::new(identity)
            .with_dispatch(dispatch)
            .with_replica(facade == Facade::Replica);
        world(|world| {
            let mut epoch = 0;
            if let Target::Store(index) = target {
                let store = &world.stores[index];
                let last = store.last_resource && part.is_some_and(|part| !part.nested);
                epoch = store.epoch;
                info = info
                    .with_commit_order(store.order)
                    .with_last_resource(last)
                    .with_joinable(store.joinable && !last);
            }
            world.sessions_opened += 1;
            let (id, last_resource) = (world.sessions_opened, info.is_last_resource());
            let session = Session { id, node, process, target, epoch, facade, last_resource, part };
            if part.is_some() && executor::is_alive(process) {
                world.sessions.push(session);
            }
            Arc::new(Link { session, info, branch: OnceLock::new() })
        })
    }
}

impl RecoverySource for Route {
    fn open_resource(&self) -> XaResult<Arc<dyn XaResource>> {
        Ok(self.connect(None, Dispatch::Parallel))
    }
}

impl AsyncRecoverySource for Route {
    fn open_resource(&self) -> BoxFuture<'_, XaResult<Arc<dyn AsyncXaResource>>> {
        ready(Ok(self.connect(None, Dispatch::Parallel) as _)).boxed()
    }
}

pub(super) struct Link {
    session: Session,
    info: ResourceInfo,
    branch: OnceLock<Xid>,
}

impl Drop for Link {
    fn drop(&mut self) {
        if self.session.part.is_some() && executor::is_alive(self.session.process) {
            self.session.close();
        }
    }
}

impl Link {
    async fn call(&self, request: Request) -> XaResult<Reply> {
        executor::check_unlocked();
        if !executor::is_alive(self.session.process) {
            return Err(XaCode::RM_FAIL.into());
        }
        let (method, (caller, delivery)) = (request.method(), oneshot::channel());
        network::send(self.session, request, caller);
        let Some(answer) = delivery.await.unwrap_or(Some(Err(XaCode::RM_FAIL))) else {
            count(Event::Panic);
            resume_unwind(Box::new("the driver has a bug"));
        };
        let code = match &answer {
            Ok(Reply::ReadOnly) => XaCode::READ_ONLY.number(),
            Ok(_) => 0,
            Err(code) => code.number(),
        };
        count(Event::Answer(method, code));
        Ok(answer?)
    }

    fn order(&self, request: Request) -> BoxFuture<'_, XaResult<()>> {
        self.call(request).map_ok(drop).boxed()
    }

    fn read_markers(&self, request: Request) -> BoxFuture<'_, XaResult<Vec<Marker>>> {
        let markers = |reply| if let Reply::Markers(markers) = reply { markers } else { vec![] };
        self.call(request).map_ok(markers).boxed()
    }

    /// Runs one of the application's statements.
    pub(super) async fn work(&self, write: bool) -> XaResult<()> {
        let xid = self.branch.get().ok_or(XaCode::PROTO)?;
        self.order(Request::Work(xid.clone(), write)).await
    }
}

impl AsyncXaResource for Link {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn start<'a>(&'a self, xid: &'a Xid, flags: Flags) -> BoxFuture<'a, XaResult<()>> {
        self.branch.get_or_init(|| xid.clone());
        self.order(Request::Start(xid.clone(), flags))
    }

    fn start_with<'a>(&'a self, xid: &'a Xid, _: Characteristics) -> BoxFuture<'a, XaResult<()>> {
        AsyncXaResource::start(self, xid, Flags::NONE)
    }

    fn open_snapshot<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        self.order(Request::OpenSnapshot(xid.clone()))
    }

    fn end<'a>(&'a self, xid: &'a Xid, flags: Flags) -> BoxFuture<'a, XaResult<()>> {
        self.order(Request::End(xid.clone(), flags))
    }

    fn prepare<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<Vote>> {
        let vote = |reply| if let Reply::ReadOnly = reply { Vote::ReadOnly } else { Vote::Commit };
        self.call(Request::Prepare(xid.clone())).map_ok(vote).boxed()
    }

    fn commit<'a>(&'a self, xid: &'a Xid, one_phase: bool) -> BoxFuture<'a, XaResult<()>> {
        let request = if one_phase { Request::CommitOnePhase } else { Request::Commit };
        self.order(request(xid.clone()))
    }

    fn rollback<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        self.order(Request::Rollback(xid.clone()))
    }

    fn forget<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        self.order(Request::Forget(xid.clone()))
    }

    fn recover(&self, _: Flags) -> BoxFuture<'_, XaResult<Vec<Xid>>> {
        let listed = |reply| if let Reply::Branches(listed) = reply { listed } else { vec![] };
        self.call(Request::Recover).map_ok(listed).boxed()
    }

    fn interrupt<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        self.order(Request::Interrupt(xid.clone()))
    }

    fn marker_store(&self) -> Option<&dyn AsyncMarkerStore> {
        Some(self)
    }
}

impl AsyncMarkerStore for Link {
    fn commit_with_marker<'a>(
        &'a self,
        xid: &'a Xid,
        marker: &'a Marker,
    ) -> BoxFuture<'a, XaResult<()>> {
        self.order(Request::CommitWithMarker(xid.clone(), marker.clone()))
    }

    fn settle<'a>(&'a self, id: &'a TransactionId) -> BoxFuture<'a, XaResult<Option<Marker>>> {
        self.read_markers(Request::Settle(*id)).map_ok(|mut found| found.pop()).boxed()
    }

    fn markers<'a>(&'a self, prefix: &'a [u8]) -> BoxFuture<'a, XaResult<Vec<Marker>>> {
        self.read_markers(Request::Markers(prefix.to_vec()))
    }

    fn delete_markers<'a>(&'a self, ids: &'a [TransactionId]) -> BoxFuture<'a, XaResult<()>> {
        self.order(Request::DeleteMarkers(ids.to_vec()))
    }

    fn hold_markers(&self, limit: Duration) -> BoxFuture<'_, XaResult<()>> {
        self.order(Request::HoldMarkers(limit))
    }

    fn find_markers<'a>(
        &'a self,
        ids: &'a [TransactionId],
    ) -> BoxFuture<'a, XaResult<Vec<TransactionId>>> {
        let keys = |found: Vec<Marker>| found.iter().map(|it| *it.transaction()).collect();
        self.read_markers(Request::FindMarkers(ids.to_vec())).map_ok(keys).boxed()
    }

    fn release_markers(&self) -> BoxFuture<'_, XaResult<()>> {
        self.order(Request::ReleaseMarkers)
    }
}

/// Writes each method of a blocking trait as a wait for its async twin.
macro_rules! waiting_for {
    ($twin:ident: $($method:ident($($name:ident: $kind:ty),*) -> $value:ty;)*) => {$(
        fn $method(&self, $($name: $kind),*) -> XaResult<$value> {
            wait($twin::$method(self, $($name),*))
        }
    )*};
}

/// Half of the time, puts a call on its way and returns the wait for its answer.
fn send_ahead<'a, T: 'a>(call: impl Future<Output = XaResult<T>> + 'a) -> Option<SentCall<'a, T>> {
    if dice::one_in(2) {
        return None;
    }
    count(Event::SentAhead);
    let mut call = Box::pin(call);
    let answer = call.as_mut().now_or_never();
    Some(Box::new(|| answer.unwrap_or_else(|| wait(call))))
}

impl XaResource for Link {
    waiting_for! { AsyncXaResource:
        start(xid: &Xid, flags: Flags) -> ();
        end(xid: &Xid, flags: Flags) -> ();
        prepare(xid: &Xid) -> Vote;
        commit(xid: &Xid, one_phase: bool) -> ();
        rollback(xid: &Xid) -> ();
        forget(xid: &Xid) -> ();
        recover(flags: Flags) -> Vec<Xid>;
        interrupt(xid: &Xid) -> ();
    }

    fn send_prepare(&self, xid: &Xid) -> Option<SentCall<'_, Vote>> {
        let xid = xid.clone();
        send_ahead(async move { AsyncXaResource::prepare(self, &xid).await })
    }

    fn send_commit(&self, xid: &Xid) -> Option<SentCall<'_, ()>> {
        let xid = xid.clone();
        send_ahead(async move { AsyncXaResource::commit(self, &xid, false).await })
    }

    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn marker_store(&self) -> Option<&dyn MarkerStore> {
        Some(self)
    }
}

impl MarkerStore for Link {
    waiting_for! { AsyncMarkerStore:
        commit_with_marker(xid: &Xid, marker: &Marker) -> ();
        settle(id: &TransactionId) -> Option<Marker>;
        markers(prefix: &[u8]) -> Vec<Marker>;
        delete_markers(ids: &[TransactionId]) -> ();
        hold_markers(limit: Duration) -> ();
        find_markers(ids: &[TransactionId]) -> Vec<TransactionId>;
        release_markers() -> ();
    }
}
