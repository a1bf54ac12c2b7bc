use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use jta_xa::{
    BoxFuture, Characteristics, Flags, Gate, Marker, MarkerStore, ResourceInfo, TransactionId,
    Vote, XaConnection, XaError, XaResource, XaResult, Xid,
};

use super::answer::Effect;
use super::store::{Session, Store};
use super::{Answer, BranchState, Call, Method, ScriptedClient, ScriptedSource};

/// A connection to a [`ScriptedSource`].
#[derive(Debug)]
pub struct ScriptedConnection {
    source: ScriptedSource,
    id: u64,
    info: ResourceInfo,
    pub(super) offers_markers: bool,
}

type Work<'a, T> = Box<dyn FnOnce(&mut Store, Effect) -> XaResult<T> + Send + 'a>;

/// A call that has not been made yet. The blocking and the async connection differ only in how they
/// run it.
pub(super) struct Request<'a, T> {
    connection: &'a ScriptedConnection,
    method: Method,
    xid: Option<&'a Xid>,
    flags: Flags,
    work: Work<'a, T>,
}

impl<'a, T: Send + 'a> Request<'a, T> {
    fn about(self, xid: &'a Xid, flags: Flags) -> Self {
        Self { xid: Some(xid), flags, ..self }
    }

    pub(super) fn wait(self) -> XaResult<T> {
        let (position, call, answer) = self.announce();
        if let Some(latch) = &answer.latch {
            latch.wait();
        }
        self.perform(position, call, &answer)
    }

    /// Pends on both sides of the effect, as a round trip does, so that a test can cancel there.
    pub(super) fn into_future(self) -> BoxFuture<'a, XaResult<T>> {
        Box::pin(async move {
            let (position, call, answer) = self.announce();
            yield_once().await;
            if let Some(latch) = &answer.latch {
                latch.opened().await;
            }
            let result = self.perform(position, call, &answer);
            yield_once().await;
            result
        })
    }

    fn announce(&self) -> (usize, Call, Answer) {
        let source = &self.connection.source;
        let call = Call::new(source.name(), self.connection.id, self.method);
        let call = Call { xid: self.xid.cloned(), flags: self.flags, ..call };
        // The answer is taken first: a test that sees the call may script the next one.
        let answer = source.lock().next_answer(self.method);
        let position = source.journal().record(call.clone());
        if let Some(hook) = &answer.before {
            hook(&call);
        }
        (position, call, answer)
    }

    fn perform(self, position: usize, mut call: Call, answer: &Answer) -> XaResult<T> {
        if let Effect::Panic = answer.effect {
            panic!("{call} panics, as scripted");
        }
        let source = &self.connection.source;
        let result = self.apply(answer.effect);
        let outcome = result.as_ref().map(drop).map_err(XaError::code);
        source.journal().complete(position, outcome);
        if let Some(hook) = &answer.after {
            call.result = Some(outcome);
            hook(&call);
        }
        result
    }

    fn apply(self, effect: Effect) -> XaResult<T> {
        let Self { connection: ScriptedConnection { source, id, .. }, method, xid, work, .. } =
            self;
        let mut state = source.lock();
        state.check_reachable()?;
        let store = &mut state.store;
        if method != Method::Connect {
            store.session(*id)?;
        }
        let scripted = |code| Err(XaError::new(code, format!("{method} fails, as scripted")));
        match (effect, xid) {
            (Effect::FailAfter(code), _) => work(store, effect).and(scripted(code)),
            (Effect::Vanish(code), Some(xid)) => {
                store.complete(xid, BranchState::RolledBack);
                scripted(code)
            }
            (Effect::Fail(code), Some(xid)) => {
                if code.is_heuristic() {
                    store.complete(xid, BranchState::Heuristic(code));
                } else if code.is_rollback() && matches!(method, Method::Start | Method::End) {
                    store.mark_rollback_only(*id, xid, code);
                } else if code.is_rollback() {
                    store.complete(xid, BranchState::RolledBack);
                }
                scripted(code)
            }
            (Effect::Fail(code) | Effect::Vanish(code), None) => scripted(code),
            (Effect::Normal | Effect::ReadOnly | Effect::Panic, _) => work(store, effect),
        }
    }
}

async fn yield_once() {
    let mut yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

impl ScriptedConnection {
    pub(super) fn new(source: &ScriptedSource) -> Self {
        let mut state = source.lock();
        state.connections_made += 1;
        let (id, info) = (state.connections_made, state.info.clone());
        Self { source: source.clone(), id, info, offers_markers: state.offers_markers }
    }

    /// The number that its [calls](Call::connection) are recorded with.
    pub fn id(&self) -> u64 {
        self.id
    }

    fn request<'a, T>(
        &'a self,
        method: Method,
        work: impl FnOnce(&mut Store) -> XaResult<T> + Send + 'a,
    ) -> Request<'a, T> {
        let work = Box::new(|store: &mut Store, _| work(store));
        Request { connection: self, method, xid: None, flags: Flags::NONE, work }
    }

    pub(super) fn connecting(&self) -> Request<'_, ()> {
        self.request(Method::Connect, |store| {
            store.sessions.insert(self.id, Session::default());
            Ok(())
        })
    }

    pub(super) fn pinging(&self) -> Request<'_, ()> {
        self.request(Method::Ping, |_| Ok(()))
    }

    pub(super) fn starting<'a>(&'a self, xid: &'a Xid, flags: Flags) -> Request<'a, ()> {
        self.request(Method::Start, move |store| store.start(self.id, xid, flags)).about(xid, flags)
    }

    pub(super) fn declaring<'a>(
        &'a self,
        xid: &'a Xid,
        declared: Characteristics,
    ) -> Request<'a, ()> {
        let start = move |store: &mut Store| {
            store.start(self.id, xid, Flags::NONE)?;
            store.declare(xid, declared)
        };
        self.request(Method::Start, start).about(xid, Flags::NONE)
    }

    pub(super) fn opening_snapshot<'a>(&'a self, xid: &'a Xid) -> Request<'a, ()> {
        self.request(Method::OpenSnapshot, |store| store.open_snapshot(xid)).about(xid, Flags::NONE)
    }

    pub(super) fn ending<'a>(&'a self, xid: &'a Xid, flags: Flags) -> Request<'a, ()> {
        self.request(Method::End, move |store| store.end(self.id, xid, flags)).about(xid, flags)
    }

    pub(super) fn preparing<'a>(&'a self, xid: &'a Xid) -> Request<'a, Vote> {
        let work: Work<'a, Vote> =
            Box::new(|store, effect| store.prepare(xid, matches!(effect, Effect::ReadOnly)));
        let method = Method::Prepare;
        Request { connection: self, method, xid: Some(xid), flags: Flags::NONE, work }
    }

    pub(super) fn committing<'a>(&'a self, xid: &'a Xid, one_phase: bool) -> Request<'a, ()> {
        let flags = if one_phase { Flags::ONE_PHASE } else { Flags::NONE };
        self.request(Method::Commit, move |store| store.commit(xid, one_phase)).about(xid, flags)
    }

    pub(super) fn rolling_back<'a>(&'a self, xid: &'a Xid) -> Request<'a, ()> {
        self.request(Method::Rollback, |store| store.rollback(xid)).about(xid, Flags::NONE)
    }

    pub(super) fn forgetting<'a>(&'a self, xid: &'a Xid) -> Request<'a, ()> {
        self.request(Method::Forget, |store| store.forget(xid)).about(xid, Flags::NONE)
    }

    pub(super) fn recovering(&self, flags: Flags) -> Request<'_, Vec<Xid>> {
        Request {
            flags,
            ..self.request(Method::Recover, move |store| store.recover(self.id, flags))
        }
    }

    pub(super) fn interrupting<'a>(&'a self, xid: &'a Xid) -> Request<'a, ()> {
        self.request(Method::Interrupt, |store| store.interrupt(self.id, xid))
            .about(xid, Flags::NONE)
    }

    pub(super) fn comparing(&self, other: &ResourceInfo) -> Request<'_, bool> {
        let same = std::ptr::eq(&self.info, other) || self.info.can_join(other);
        self.request(Method::IsSameRm, move |_| Ok(same))
    }

    pub(super) fn setting_timeout(&self, timeout: Duration) -> Request<'_, bool> {
        self.request(Method::SetTransactionTimeout, move |store| {
            store.session(self.id)?.timeout = timeout;
            Ok(true)
        })
    }

    pub(super) fn marking<'a>(&'a self, xid: &'a Xid, marker: &'a Marker) -> Request<'a, ()> {
        self.request(Method::CommitWithMarker, |store| store.commit_with_marker(xid, marker))
            .about(xid, Flags::NONE)
    }

    pub(super) fn settling(&self, transaction: TransactionId) -> Request<'_, Option<Marker>> {
        self.request(Method::Settle, move |store| {
            Ok(store.markers.entry(transaction).or_default().clone())
        })
    }

    pub(super) fn listing<'a>(&'a self, prefix: &'a [u8]) -> Request<'a, Vec<Marker>> {
        self.request(Method::Markers, |store| {
            let markers = store.markers.values().flatten();
            Ok(markers
                .filter(|m| m.transaction().as_bytes().starts_with(prefix))
                .cloned()
                .collect())
        })
    }

    pub(super) fn deleting<'a>(&'a self, transactions: &'a [TransactionId]) -> Request<'a, ()> {
        self.request(Method::DeleteMarkers, |store| {
            store.markers.retain(|key, marker| marker.is_none() || !transactions.contains(key));
            Ok(())
        })
    }
}

impl XaResource for ScriptedConnection {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.starting(xid, flags).wait()
    }

    fn start_with(&self, xid: &Xid, characteristics: Characteristics) -> XaResult<()> {
        self.declaring(xid, characteristics).wait()
    }

    fn open_snapshot(&self, xid: &Xid) -> XaResult<()> {
        self.opening_snapshot(xid).wait()
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.ending(xid, flags).wait()
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        self.preparing(xid).wait()
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        self.committing(xid, one_phase).wait()
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        self.rolling_back(xid).wait()
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        self.forgetting(xid).wait()
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        self.recovering(flags).wait()
    }

    fn is_same_rm(&self, other: &dyn XaResource) -> XaResult<bool> {
        self.comparing(other.info()).wait()
    }

    fn transaction_timeout(&self) -> XaResult<Duration> {
        Ok(self.source.lock().store.session(self.id)?.timeout)
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> XaResult<bool> {
        self.setting_timeout(timeout).wait()
    }

    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        self.interrupting(xid).wait()
    }

    fn marker_store(&self) -> Option<&dyn MarkerStore> {
        self.offers_markers.then_some(self)
    }
}

impl MarkerStore for ScriptedConnection {
    fn commit_with_marker(&self, xid: &Xid, marker: &Marker) -> XaResult<()> {
        self.marking(xid, marker).wait()
    }

    fn settle(&self, transaction: &TransactionId) -> XaResult<Option<Marker>> {
        self.settling(*transaction).wait()
    }

    fn markers(&self, prefix: &[u8]) -> XaResult<Vec<Marker>> {
        self.listing(prefix).wait()
    }

    fn delete_markers(&self, transactions: &[TransactionId]) -> XaResult<()> {
        self.deleting(transactions).wait()
    }
}

impl XaConnection for ScriptedConnection {
    type Client = ScriptedClient;

    fn client(&self, gate: Gate) -> ScriptedClient {
        ScriptedClient::new(&self.source, self.id, gate)
    }

    fn is_reusable(&self) -> bool {
        let store = &self.source.lock().store;
        let clean = |session: &Session| !session.interrupted && session.local.is_none();
        store.sessions.get(&self.id).is_some_and(clean) && !store.holds_branch(self.id)
    }

    fn ping(&self) -> XaResult<()> {
        self.pinging().wait()
    }
}

impl Drop for ScriptedConnection {
    fn drop(&mut self) {
        self.source.lock().store.disconnect(self.id);
    }
}
