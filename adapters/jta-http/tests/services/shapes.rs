//! Transactions that go well, through each kind of client and each shape of calls.

use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Path;
use axum::routing::put;
use http::Request;
use jta_http::{Peer, PeerLayer, reqwest_client};
use jta_pool::Pool;
use jta_tm::{Attribute, Error, ErrorKind, IsolationLevel};
use tower::{Layer, ServiceExt};

use crate::rig::{Front, Outcome, Pair, RUNTIME, Service, send};

#[test]
fn a_peer_adds_two_round_trips_to_a_commit_however_many_requests_it_got() {
    let pair = Pair::new();
    let paths = ["/ok/a", "/ok/b", "/ok/c"];
    pair.commit_after(|| {
        paths.iter().for_each(|path| assert_eq!(pair.send(path).unwrap().body(), b"done"));
        assert_eq!(pair.front.paths(), paths);
        assert_eq!(pair.billing.keys(), [""; 0]);
    })
    .unwrap();
    assert_eq!(pair.front.paths(), ["/jta/prepare", "/jta/commit"]);
    pair.stores(&["a", "b", "c"]);

    pair.shop.tm.run(|| pair.send("/ok/d")).unwrap();
    assert_eq!(pair.front.paths(), ["/ok/d", "/jta/prepare", "/jta/commit"]);
    pair.commit_after(|| pair.send("/read/e").unwrap()).unwrap();
    assert_eq!(pair.front.paths(), ["/read/e", "/jta/prepare"]);
    pair.stores(&["a", "b", "c", "d"]);
}

#[test]
fn the_callers_rollback_undoes_the_peers_work() {
    let pair = Pair::new();
    let failed = pair.shop.tm.run(|| -> Outcome {
        pair.send("/ok/a")?;
        Err("no".into())
    });
    assert_eq!(failed.unwrap_err().to_string(), "no");
    pair.stores_nothing();
}

#[test]
fn reqwest_and_tower_clients_share_one_branch_also_at_the_same_time() {
    let pair = Pair::new();
    let peers = [pair.peer.clone()];
    let client = reqwest_client(reqwest::Client::builder().no_proxy(), peers.clone());
    let client = client.unwrap().build();
    let service = PeerLayer::new(peers).layer(pair.billing.app());
    let work = pair.shop.tm.run_async(async {
        pair.shop.put("own")?;
        let through_tower = service.oneshot(Request::put(pair.url("/ok/c")).body(Body::empty())?);
        let [a, b] = ["/ok/a", "/ok/b"].map(|path| client.put(pair.url(path)).send());
        let (a, b, c) = tokio::join!(a, b, through_tower);
        assert_eq!([a?.status(), b?.status(), c?.status()], [200; 3]);
        assert_eq!(pair.billing.tm.stats().begun, 1);
        Outcome::Ok(())
    });
    RUNTIME.block_on(work).unwrap();
    pair.stores(&["a", "b", "c"]);
}

#[test]
fn any_other_client_takes_the_headers_and_gives_back_the_answer() {
    let pair = Pair::new();
    let (client, url) = (reqwest::Client::builder().no_proxy().build().unwrap(), pair.url("/ok/a"));
    pair.commit_after(|| {
        let request = pair.peer.request(&url.parse().unwrap()).unwrap();
        let sent = async { client.put(&url).headers(request.headers().clone()).send().await };
        let response = RUNTIME.block_on(sent).unwrap();
        let answer = response.headers().get("jta-answer").map(|value| value.as_bytes());
        request.finish(response.status().as_u16(), answer).unwrap();
    })
    .unwrap();
    pair.stores(&["a"]);
}

#[test]
fn an_import_gets_the_shorter_of_the_two_timeouts() {
    let pair = Pair::new();
    for (asked, most) in [(30, 30), (3_000, 60)] {
        let scope = pair.shop.tm.scope(Attribute::Required).timeout(Duration::from_secs(asked));
        let body = scope.run(|| pair.send("/time/a")).unwrap().into_body();
        let left: u64 = String::from_utf8(body).unwrap().parse().unwrap();
        assert!((most / 2..most).contains(&left), "{left}");
    }
}

#[test]
fn an_import_is_read_only_and_isolated_as_its_callers_transaction_is() {
    let pair = Pair::new();
    let scope = pair.shop.tm.scope(Attribute::Required);
    let strict = scope.read_only().isolation_level(IsolationLevel::RepeatableRead);
    for (scope, terms) in
        [(scope, "READ WRITE"), (strict, "ISOLATION LEVEL REPEATABLE READ, READ ONLY")]
    {
        assert_eq!(scope.run(|| pair.send("/terms/a")).unwrap().body(), terms.as_bytes());
    }
    strict.run(|| pair.send("/ok/a")).unwrap_err();
    pair.stores_nothing();
}

#[test]
fn a_nested_scope_refuses_a_peer_by_name_since_it_could_not_undo_its_work() {
    let pair = Pair::new();
    let nested = || pair.shop.tm.scope(Attribute::Nested).run(|| pair.send("/ok/b"));
    for before in [false, true] {
        let _ = pair.shop.tm.run(|| {
            if before {
                pair.send("/read/a")?;
            }
            let error = nested().unwrap_err();
            assert!(error.to_string().contains("\"billing\""), "{error}");
            Outcome::Ok(())
        });
    }
    pair.stores_nothing();
}

#[test]
fn a_snapshot_scope_refuses_a_peer_by_name_and_sends_it_no_request() {
    let pair = Pair::new();
    let Service { tm, pool, .. } = &pair.shop;
    let pooled = Pool::new(tm, "pooled", pair.peer.source().clone()).unwrap();
    let scope = tm.scope(Attribute::Required);
    let called = scope.snapshot(&[pool]).run(|| pair.send("/read/a").map(drop));
    let named = scope.snapshot(&[pool, &pooled]).run(|| Outcome::Ok(()));
    for (outcome, name) in [(called, "\"billing\""), (named, "\"pooled\"")] {
        let error = outcome.unwrap_err();
        assert_eq!(error.downcast_ref().map(Error::kind), Some(ErrorKind::NotSupported), "{error}");
        assert!(error.to_string().contains(name), "{error}");
    }
    assert_eq!(pair.front.paths(), [""; 0]);
    pair.stores_nothing();
}

#[test]
fn a_transaction_layer_inside_joins_the_import_or_else_begins_its_own() {
    let pair = Pair::new();
    let Pair { billing, .. } = &pair;
    let routes = billing.routes().route_layer(jta_tower::TransactionLayer::new(&billing.tm));
    pair.front.lead_to(billing.serve(routes.route_layer(billing.callee.layer().optional())));
    pair.commit_after(|| {
        pair.send("/ok/a").unwrap();
        assert_eq!(billing.keys(), [""; 0]);
    })
    .unwrap();
    assert_eq!(["/ok/b", "/500/c"].map(|path| pair.send(path).unwrap().status()), [200, 500]);
    pair.stores(&["a", "b"]);
}

/// Makes `service` write its key, and then have `next` write that key with a `+`.
fn relay(service: &Service, next: Peer) -> Router {
    let own = service.clone();
    let handler = async move |Path(key): Path<String>| {
        own.put(&key).unwrap();
        tokio::task::block_in_place(|| send(&next, &format!("/ok/{key}+")).unwrap());
    };
    let routes = Router::new().route("/relay/{key}", put(handler));
    service.serve(routes.route_layer(service.callee.layer()))
}

#[test]
fn a_diamond_and_a_cycle_commit_whole_or_not_at_all() {
    let [a, b, c, d, e] = [(); 5].map(|()| Service::new());
    let (to_a, to_d) = (Front::of(a.app()), Front::of(d.app()));
    let peers =
        [("b", &b, &to_d), ("c", &c, &to_d), ("e", &e, &to_a)].map(|(name, middle, next)| {
            (name, a.peer(name, &Front::of(relay(middle, middle.peer("next", next)))))
        });
    let run = |outcome: Outcome| {
        a.tm.run(|| {
            a.put("a")?;
            peers
                .iter()
                .try_for_each(|(key, peer)| send(peer, &format!("/relay/{key}")).map(drop))?;
            outcome
        })
    };
    run(Err("no".into())).unwrap_err();
    [&a, &b, &c, &d, &e].into_iter().for_each(|service| service.settles_on(&[]));
    run(Ok(())).unwrap();
    let keys = [&a, &b, &c, &d, &e].map(|service| service.keys().join(" "));
    assert_eq!(keys, ["a e+", "b", "c", "b+ c+", "e"]);
}
