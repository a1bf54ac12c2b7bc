//! The layer, over a service that writes to two scripted resources.

use std::convert::Infallible;
use std::future::{pending, ready};
use std::time::Duration;

use axum::body::{Body, to_bytes};
use http::{Request, Response, StatusCode};
use jta_pool::AsyncPool;
use jta_tck::script::{Answer, AsyncScriptedSource, Latch, Method, ScriptedSource};
use jta_tm::jta_xa::{XaCode, XaTerminator, Xid};
use jta_tm::{
    AsyncTransactionManager, BoxError, BoxFuture, Cause, Error, IsolationLevel, Manager, MemoryLog,
    Status, TransactionManager, UserTransaction,
};
use jta_tower::{OUTCOME, TransactionBody, TransactionLayer};
use tower::{Layer, Service, ServiceExt, service_fn};

type Answered = Result<Response<Body>, BoxError>;
type Reply = Response<TransactionBody<Body>>;

/// A request's body, which is the answer that its handler is to give.
struct Later(BoxFuture<'static, Answered>);

#[derive(Clone)]
struct Shop {
    tm: Manager,
    sources: [ScriptedSource; 2],
    pools: Vec<AsyncPool<AsyncScriptedSource>>,
}

impl Shop {
    async fn new() -> Self {
        let tm = Manager::with_log(MemoryLog::new()).unwrap();
        let (sources, mut pools) = (["orders", "billing"].map(ScriptedSource::new), Vec::new());
        for source in &sources {
            pools.push(AsyncPool::new(&tm, source.name(), source.to_async()).await.unwrap());
        }
        Self { tm, sources, pools }
    }

    async fn write(&self, key: &str) -> Result<(), BoxError> {
        for pool in &self.pools {
            pool.get().await?.write(key, "a kettle")?;
        }
        Ok(())
    }

    fn committed(&self, key: &str) -> [bool; 2] {
        self.sources.each_ref().map(|source| source.committed(key).is_some())
    }

    fn layer(&self) -> TransactionLayer {
        TransactionLayer::new(&self.tm)
    }

    /// A request whose handler writes, and then gives `answer`.
    fn request(
        &self,
        layer: TransactionLayer,
        answer: impl Future<Output = Answered> + Send + 'static,
    ) -> BoxFuture<'static, Result<Reply, BoxError>> {
        let shop = self.clone();
        let handler = service_fn(move |request: Request<Later>| {
            let shop = shop.clone();
            async move {
                shop.write("order").await?;
                request.into_body().0.await
            }
        });
        // A `service_fn` is always ready.
        layer.layer(handler).call(Request::new(Later(Box::pin(answer))))
    }

    async fn answer(&self, layer: TransactionLayer, status: u16) -> Reply {
        let response = Response::builder().status(status).header("set-cookie", "paid");
        self.request(layer, ready(Ok(response.body("thanks".into()).unwrap()))).await.unwrap()
    }

    async fn until(&self, condition: impl Fn(&Self) -> bool) {
        let wait = async {
            while !condition(self) {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
    }
}

async fn text(reply: Reply) -> Result<String, BoxError> {
    Ok(String::from_utf8(to_bytes(Body::new(reply.into_body()), 100).await?.to_vec())?)
}

#[tokio::test]
async fn a_response_below_400_has_committed_when_it_leaves_and_any_other_has_not() {
    for status in [200, 303, 399, 400, 500] {
        let shop = Shop::new().await;
        let reply = shop.answer(shop.layer(), status).await;
        assert_eq!(shop.committed("order"), [status < 400; 2]);
        assert_eq!((reply.status().as_u16(), reply.headers().get(OUTCOME)), (status, None));
        assert_eq!(text(reply).await.unwrap(), "thanks");
    }
}

#[tokio::test]
async fn a_setting_chooses_the_responses_that_commit() {
    for status in [200, 401] {
        let shop = Shop::new().await;
        shop.answer(shop.layer().commit_if(|head| head.status == 401), status).await;
        assert_eq!(shop.committed("order"), [status == 401; 2]);
    }
}

#[tokio::test]
async fn a_grpc_error_a_failed_service_and_a_panic_roll_back() {
    let shop = Shop::new().await;
    let refusal = Response::builder().header("grpc-status", "9").body(Body::empty()).unwrap();
    assert_eq!(shop.request(shop.layer(), ready(Ok(refusal))).await.unwrap().status(), 200);
    let error = shop.request(shop.layer(), ready(Err("broken".into()))).await.unwrap_err();
    assert_eq!(error.to_string(), "broken");
    tokio::spawn(shop.request(shop.layer(), async { panic!("lost") })).await.unwrap_err();
    shop.until(|shop| shop.tm.stats().open == 0).await;
    assert_eq!(shop.committed("order"), [false; 2]);
}

#[tokio::test]
async fn a_failed_commit_tells_rolled_back_from_unknown_and_nothing_else() {
    for (method, code, handler_says, status, outcome) in [
        (Method::Prepare, XaCode::RB_INTEGRITY, 201, 503, "rolled-back"),
        (Method::Commit, XaCode::HEUR_RB, 201, 500, "unknown"),
        (Method::Commit, XaCode::HEUR_HAZ, 201, 500, "unknown"),
        (Method::Rollback, XaCode::HEUR_COM, 409, 500, "unknown"),
    ] {
        let shop = Shop::new().await;
        shop.sources[1].once(method, code);
        let reply = shop.answer(shop.layer(), handler_says).await;
        assert_eq!(reply.status(), status);
        assert_eq!(Vec::from_iter(reply.headers()), [(&OUTCOME, &outcome.parse().unwrap())]);
        assert!(reply.extensions().get::<Error>().unwrap().to_string().contains("billing"));
        assert_eq!(text(reply).await.unwrap(), "");
    }
}

#[tokio::test]
async fn a_request_that_times_out_or_cannot_begin_may_be_sent_again() {
    let shop = Shop::new().await;
    let theirs = shop.clone();
    let slow = service_fn(move |_: Request<()>| {
        let shop = theirs.clone();
        async move {
            shop.until(|shop| shop.tm.status() == Status::RolledBack).await;
            Ok::<_, Infallible>(Response::new(Body::empty()))
        }
    });
    let service = shop.layer().timeout(Duration::from_millis(1)).layer(slow);
    for cause in [Cause::Timeout, Cause::Shutdown] {
        let reply = service.clone().oneshot(Request::new(())).await.unwrap();
        assert_eq!(reply.status(), StatusCode::SERVICE_UNAVAILABLE);
        assert_eq!(reply.extensions().get::<Error>().unwrap().cause(), Some(cause));
        assert!(shop.tm.drain_async(Duration::ZERO).await.is_clean());
    }
}

#[tokio::test]
async fn a_client_that_hangs_up_leaves_all_of_its_work_or_none() {
    for held in [Method::Start, Method::Prepare, Method::Commit] {
        let (shop, latch) = (Shop::new().await, Latch::new());
        shop.sources[1].once(held, Answer::normal().held_by(&latch));
        let answer = async move {
            if held == Method::Start { pending().await } else { Ok(Response::default()) }
        };
        tokio::select! {
            _ = shop.request(shop.layer(), answer) => unreachable!(),
            () = shop.until(|shop| shop.sources[1].count(held) > 0) => {}
        }
        latch.open();
        shop.until(|shop| shop.tm.stats().open == 0).await;
        assert_eq!(shop.committed("order"), [held != Method::Start; 2]);
    }
}

#[tokio::test]
async fn a_body_that_outlives_the_transaction_gets_an_error_and_commits_nothing() {
    for status in [200, 400] {
        let shop = Shop::new().await;
        let theirs = shop.clone();
        let late = async move {
            tokio::task::yield_now().await;
            theirs.write("late").await.map(|()| "written")
        };
        let body = Body::from_stream(futures_util::stream::once(late));
        let response = Response::builder().status(status).body(body).unwrap();
        let reply = shop.request(shop.layer(), ready(Ok(response))).await.unwrap();
        let error = text(reply).await.unwrap_err().to_string();
        assert!(error.contains("takes no work"), "{error}");
        assert_eq!(shop.committed("late"), [false; 2]);
    }
}

#[tokio::test]
async fn what_a_service_does_in_call_itself_is_in_a_transaction_with_the_layers_settings() {
    let tm = Shop::new().await.tm;
    let layer =
        TransactionLayer::new(&tm).read_only().isolation_level(IsolationLevel::Serializable);
    let eager = service_fn(move |_: Request<()>| {
        let declared = tm.transaction().unwrap().characteristics();
        assert!(declared.is_read_only());
        assert_eq!(declared.isolation_level(), Some(IsolationLevel::Serializable));
        ready(Ok::<_, Infallible>(Response::new(Body::empty())))
    });
    assert_eq!(layer.layer(eager).oneshot(Request::new(())).await.unwrap().status(), 200);
}

#[tokio::test]
async fn an_imported_transaction_is_joined_and_left_to_its_superior() {
    for status in [201, 409] {
        let (shop, xid) = (Shop::new().await, Xid::new(1, b"order", b"").unwrap());
        shop.tm.resume(shop.tm.import(&xid, Duration::ZERO).unwrap()).unwrap();
        let look = shop.tm.hand_over(async { shop.tm.async_transaction() });
        shop.tm.suspend().unwrap();
        let request =
            async { assert_eq!(shop.answer(shop.layer(), status).await.status(), status) };
        let misfit = async {
            let reply = shop.answer(shop.layer().read_only(), 200).await;
            assert_eq!(reply.status(), 500);
            assert_eq!(reply.headers()[OUTCOME], "rolled-back");
            request.await;
        };
        shop.tm.within(look.await, Box::pin(misfit)).await.unwrap();
        assert_eq!(shop.committed("order"), [false; 2]);
        assert_eq!(shop.tm.terminator().commit(&xid, true).is_ok(), status == 201);
        assert_eq!(shop.committed("order"), [status == 201; 2]);
    }
}
