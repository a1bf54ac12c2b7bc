//! A service with one store, and a front that stands for whatever lies between two services.

use std::future::pending;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, Bytes, to_bytes};
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, put};
use axum::serve::ListenerExt;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, StatusCode};
use jta_http::{Callee, Peer, PeerSource};
use jta_pool::Pool;
use jta_redb::RedbSource;
use jta_tm::jta_log::Log;
use jta_tm::{Error, ErrorKind, Manager, MemoryLog};
use jta_xa::{BoxError, BoxFuture, Flags, XaDataSource, XaResource};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tower::ServiceExt;

pub(crate) const TOKEN: &str = "s3cret";

pub(crate) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub(crate) type Outcome<T = ()> = Result<T, BoxError>;

#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(50), "it never happens that {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
pub(crate) fn assert_rolled_back<T: std::fmt::Debug>(outcome: Outcome<T>, reason: &str) {
    let error = outcome.unwrap_err();
    assert_eq!(error.downcast_ref().map(Error::kind), Some(ErrorKind::Rollback), "{error}");
    assert!(error.to_string().contains(reason), "{reason:?} is not in: {error}");
}

#[derive(Clone)]
pub(crate) struct Service {
    pub(crate) tm: Manager,
    pub(crate) pool: Pool<RedbSource>,
    pub(crate) callee: Callee,
    /// The headers that its handlers have seen.
    pub(crate) seen: Arc<Mutex<Vec<HeaderMap>>>,
    store: RedbSource,
    folder: Arc<TempDir>,
}

impl Service {
    pub(crate) fn new() -> Self {
        let folder = Arc::new(TempDir::new().unwrap());
        let store = RedbSource::open(folder.path().join("store")).unwrap();
        Self::of(Manager::with_log(MemoryLog::new()).unwrap(), store, folder)
    }

    /// One whose log outlasts a [`restart`](Self::restart).
    pub(crate) fn on_disk() -> Self {
        let Self { store, folder, .. } = Self::new();
        Self::of(Manager::open(folder.path().join("log")).unwrap(), store, folder)
    }

    pub(crate) fn restart(&self) -> Self {
        self.tm.shutdown(Duration::ZERO).unwrap();
        let tm = Manager::open(self.folder.path().join("log")).unwrap();
        Self::of(tm, self.store.clone(), self.folder.clone())
    }

    /// Another instance with the same identity, which knows none of this one's imports.
    pub(crate) fn replica(&self) -> Self {
        let callee = Callee::new(&self.tm);
        callee.allow("shop", &[TOKEN]).unwrap();
        Self { callee, ..self.clone() }
    }

    /// Another process, with the same store.
    pub(crate) fn with_log(&self, log: impl Log) -> Self {
        Self::of(Manager::with_log(log).unwrap(), self.store.clone(), self.folder.clone())
    }

    fn of(tm: Manager, store: RedbSource, folder: Arc<TempDir>) -> Self {
        let pool = Pool::new(&tm, "store", store.clone()).unwrap();
        Self { callee: Callee::new(&tm), tm, pool, seen: Arc::default(), store, folder }.replica()
    }

    pub(crate) fn put(&self, key: &str) -> Outcome {
        Ok(self.pool.get()?.put(key, "x")?)
    }

    pub(crate) fn keys(&self) -> Vec<String> {
        let rows = self.store.client().unwrap().scan("").unwrap();
        rows.into_iter().map(|(key, _)| String::from_utf8(key).unwrap()).collect()
    }

    /// Waits until it has no open transaction, no record and no prepared branch.
    #[track_caller]
    pub(crate) fn settles_on(&self, keys: &[&str]) {
        wait_until("the service has nothing unfinished", || {
            let prepared = self.store.connect().unwrap().recover(Flags::FULL_SCAN).unwrap();
            self.tm.stats().open == 0 && self.tm.unfinished().is_empty() && prepared.is_empty()
        });
        assert_eq!(self.keys(), keys);
    }

    pub(crate) fn peer(&self, name: &str, front: &Front) -> Peer {
        Peer::new(&self.tm, name, PeerSource::new(&front.url, TOKEN).unwrap()).unwrap()
    }

    /// `PUT /HOW/KEY` writes the key, and then goes on as `HOW` says.
    pub(crate) fn routes(&self) -> Router {
        Router::new().route("/{how}/{key}", put(handle)).with_state(self.clone())
    }

    pub(crate) fn app(&self) -> Router {
        self.serve(self.routes().route_layer(self.callee.layer()))
    }

    pub(crate) fn serve(&self, routes: Router) -> Router {
        routes.nest_service("/jta", self.callee.router())
    }
}

async fn handle(
    State(service): State<Service>,
    Path((how, key)): Path<(String, String)>,
    headers: HeaderMap,
) -> Response {
    if how != "read" && how != "terms" {
        service.put(&key).unwrap();
    }
    service.seen.lock().push(headers);
    let head = stream::iter([Ok("head")]);
    match how.as_str() {
        "ok" | "read" => "done".into_response(),
        "time" => service.tm.remaining_time().unwrap().as_secs().to_string().into_response(),
        "panic" => panic!("the handler panics"),
        "hang" => pending().await,
        "stream" => {
            let later = stream::once(async move {
                tokio::task::yield_now().await;
                service.put("streamed").map(|()| "tail")
            });
            Body::from_stream(head.chain(later)).into_response()
        }
        "sized" => {
            let body = Body::from_stream(head.chain(stream::pending()));
            ([("content-length", "4")], body).into_response()
        }
        "terms" => {
            let transaction = jta_tm::TransactionManager::transaction(&service.tm).unwrap();
            transaction.characteristics().to_string().into_response()
        }
        "endless" => Body::from_stream(head.chain(stream::pending())).into_response(),
        "broken" => Body::from_stream(head.chain(stream::iter([Err("no".into())]))).into_response(),
        status => status.parse::<StatusCode>().unwrap().into_response(),
    }
}

/// A message that has reached a [`Front`], and can be delivered any number of times.
#[derive(Clone)]
pub(crate) struct Message(pub(crate) Request<Bytes>);

impl Message {
    pub(crate) fn is(&self, path: &str) -> bool {
        self.0.uri().path() == path
    }

    /// The same headers, for another path.
    pub(crate) fn at(&self, path: &str) -> Self {
        let mut other = self.clone();
        *other.0.uri_mut() = path.parse().unwrap();
        other
    }

    pub(crate) async fn to(&self, app: &Router) -> Response {
        app.clone().oneshot(self.0.clone().map(Body::from)).await.unwrap()
    }
}

type Route = Arc<dyn Fn(Message) -> BoxFuture<'static, Response> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Front {
    pub(crate) url: String,
    route: Arc<Mutex<Route>>,
    pub(crate) messages: Arc<Mutex<Vec<Message>>>,
}

impl Front {
    pub(crate) fn of(app: Router) -> Self {
        let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let front = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            route: Arc::new(Mutex::new(Arc::new(|_| Box::pin(pending())))),
            messages: Arc::default(),
        };
        front.lead_to(app);
        let own = front.clone();
        let relay = any(async move |request: Request<Body>| {
            let (head, body) = request.into_parts();
            let message =
                Message(Request::from_parts(head, to_bytes(body, 1 << 20).await.unwrap()));
            own.messages.lock().push(message.clone());
            let route = own.route.lock().clone();
            route(message).await
        });
        let listener = listener.tap_io(|socket| socket.set_nodelay(true).unwrap());
        RUNTIME.spawn(axum::serve(listener, relay.into_make_service()).into_future());
        front
    }

    /// `route` gets a clone of `state` with each message.
    pub(crate) fn route<S: Clone + Send + Sync + 'static, F>(
        &self,
        state: S,
        route: fn(S, Message) -> F,
    ) where
        F: Future<Output = Response> + Send + 'static,
    {
        *self.route.lock() = Arc::new(move |message| Box::pin(route(state.clone(), message)));
    }

    pub(crate) fn lead_to(&self, app: Router) {
        self.route(app, |app, message| async move { message.to(&app).await });
    }

    /// The paths of the messages about branches, since this was last asked.
    pub(crate) fn paths(&self) -> Vec<String> {
        let messages = std::mem::take(&mut *self.messages.lock());
        let about = messages.iter().filter(|m| m.0.headers().contains_key("jta-branch"));
        about.map(|message| message.0.uri().path().to_owned()).collect()
    }

    pub(crate) fn latest(&self, path: &str) -> Message {
        self.messages.lock().iter().rfind(|message| message.is(path)).unwrap().clone()
    }
}

/// A caller, and the callee that it knows as `billing`.
pub(crate) struct Pair {
    pub(crate) shop: Service,
    pub(crate) billing: Service,
    pub(crate) front: Front,
    pub(crate) peer: Peer,
}

impl Pair {
    pub(crate) fn new() -> Self {
        Self::with(Service::new())
    }

    pub(crate) fn with(billing: Service) -> Self {
        let (shop, front) = (Service::new(), Front::of(billing.app()));
        Self { peer: shop.peer("billing", &front), shop, billing, front }
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("{}{path}", self.front.url)
    }

    pub(crate) fn send(&self, path: &str) -> Outcome<http::Response<Vec<u8>>> {
        send(&self.peer, path)
    }

    /// Writes a key of the caller's own, does `work`, and commits whatever that returned.
    pub(crate) fn commit_after<T>(&self, work: impl FnOnce() -> T) -> Outcome<T> {
        self.shop.tm.run(|| self.shop.put("own").map(|()| work()))
    }

    #[track_caller]
    pub(crate) fn stores_nothing(&self) {
        self.shop.settles_on(&[]);
        self.billing.settles_on(&[]);
    }

    #[track_caller]
    pub(crate) fn stores(&self, keys: &[&str]) {
        self.shop.settles_on(&["own"]);
        self.billing.settles_on(keys);
    }
}

pub(crate) fn send(peer: &Peer, path: &str) -> Outcome<http::Response<Vec<u8>>> {
    Ok(peer.send(Request::put(format!("{}{path}", peer.source().url())).body("")?)?)
}

pub(crate) fn answer(response: &Response) -> &str {
    response.headers()["jta-answer"].to_str().unwrap()
}
