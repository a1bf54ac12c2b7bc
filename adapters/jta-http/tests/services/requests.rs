//! Requests that are repeated, lost, late or misdirected.

use axum::response::IntoResponse;
use http::StatusCode;
use jta_tm::{TransactionManager, UserTransaction};

use crate::rig::{Message, Pair, RUNTIME, Service, answer, assert_rolled_back, send};

#[test]
fn a_request_that_is_delivered_twice_works_once() {
    let pair = Pair::new();
    pair.commit_after(|| {
        pair.send("/ok/a").unwrap();
        let copy = RUNTIME.block_on(pair.front.latest("/ok/a").to(&pair.billing.app()));
        assert!(answer(&copy).starts_with("XAER_DUPID"), "{copy:?}");
    })
    .unwrap();
    assert_eq!(pair.billing.seen.lock().len(), 1);
    pair.stores(&["a"]);
}

#[test]
fn a_copy_of_one_request_does_not_make_up_for_the_loss_of_another() {
    let pair = Pair::new();
    let outcome = pair.commit_after(|| {
        pair.send("/ok/a").unwrap();
        let (first, app) = (pair.front.latest("/ok/a"), pair.billing.app());
        // The proxy even answers the lost request as the callee would have.
        pair.front.route((first, app), |(first, app), message| async move {
            if !message.is("/ok/b") {
                return message.to(&app).await;
            }
            let refusal = first.to(&app).await;
            let identity = answer(&refusal).split(' ').nth(1).unwrap();
            let import = message.0.headers()["jta-import"].to_str().unwrap();
            [("jta-answer", format!("XA_OK {identity} {import}"))].into_response()
        });
        pair.send("/ok/b").unwrap();
    });
    assert_rolled_back(outcome, "the caller sent 2 requests, and 1");
    pair.stores_nothing();
}

#[test]
fn a_response_that_a_proxy_made_or_replaced_rolls_the_transaction_back() {
    let pair = Pair::new();
    pair.front.route(pair.billing.app(), |app, message| async move {
        let response = message.to(&app).await;
        if message.is("/ok/a") { "fine".into_response() } else { response }
    });
    assert_rolled_back(pair.commit_after(|| pair.send("/ok/a").unwrap_err()), "HTTP 200");
    pair.stores_nothing();
}

#[test]
fn a_route_without_the_layer_is_an_error_and_the_caller_does_not_commit() {
    let pair = Pair::new();
    pair.front.lead_to(pair.billing.serve(pair.billing.routes()));
    let outcome = pair.commit_after(|| pair.send("/read/a").unwrap_err());
    assert_rolled_back(outcome, "takes no part in transactions");
    pair.stores_nothing();
}

#[test]
fn a_service_without_the_router_is_never_sent_a_request() {
    let pair = Pair::new();
    let bare = crate::rig::Front::of(pair.billing.routes());
    let peer = pair.shop.peer("bare", &bare);
    let error = pair.shop.tm.run(|| send(&peer, "/ok/a")).unwrap_err();
    assert!(error.to_string().contains("\"bare\""), "{error}");
    assert!(error.to_string().contains("no router at /jta"), "{error}");
    pair.stores_nothing();
}

#[test]
fn a_request_to_a_route_that_the_peer_lacks_says_so() {
    let pair = Pair::new();
    assert_rolled_back(pair.commit_after(|| pair.send("/none").unwrap_err()), "no such route");
    pair.stores_nothing();
}

#[cfg(feature = "tls")]
#[test]
fn https_to_a_plain_port_says_that_the_server_speaks_no_tls() {
    use jta_xa::XaDataSource;
    let url = Pair::new().front.url.replace("http:", "https:");
    let source = jta_http::PeerSource::new(&url, crate::rig::TOKEN).unwrap();
    let error = source.connect().map(drop).unwrap_err();
    assert!(error.to_string().contains("does not speak TLS"), "{error}");
}

#[test]
fn a_request_without_a_transaction_works_only_where_the_layer_is_optional() {
    let pair = Pair::new();
    let Pair { billing, .. } = &pair;
    assert_eq!(pair.send("/ok/a").unwrap().status(), StatusCode::BAD_REQUEST);
    let optional = billing.callee.layer().optional();
    let both = billing.routes().route_layer(billing.callee.layer()).route_layer(optional.clone());
    pair.front.lead_to(billing.serve(both));
    assert_eq!(pair.send("/ok/b").unwrap().status(), StatusCode::BAD_REQUEST);
    pair.commit_after(|| pair.send("/ok/c").unwrap()).unwrap();
    pair.front.lead_to(billing.serve(billing.routes().route_layer(optional)));
    assert_eq!(pair.send("/ok/d").unwrap().status(), StatusCode::OK);
    pair.stores(&["c", "d"]);
}

#[test]
fn a_request_that_comes_after_its_branch_has_ended_does_no_work() {
    let pair = Pair::new();
    pair.commit_after(|| pair.send("/ok/a").unwrap()).unwrap();
    // This one is held up until after its rollback.
    pair.front.route(pair.billing.app(), |app, message| async move {
        if message.is("/ok/b") { "".into_response() } else { message.to(&app).await }
    });
    pair.shop.tm.run(|| pair.send("/ok/b")).unwrap_err();
    for path in ["/ok/a", "/ok/b"] {
        let late = RUNTIME.block_on(pair.front.latest(path).to(&pair.billing.app()));
        assert!(answer(&late).contains("after its branch had ended"), "{late:?}");
    }
    assert_eq!(pair.billing.seen.lock().len(), 1);
    pair.stores(&["a"]);
}

#[test]
fn a_late_request_to_a_callee_that_has_forgotten_its_branch_works_and_never_commits() {
    for forget in [Service::restart, Service::replica] {
        let pair = Pair::with(Service::on_disk());
        pair.commit_after(|| pair.send("/ok/a").unwrap()).unwrap();
        let billing = forget(&pair.billing);
        let deliver = |message: Message| RUNTIME.block_on(message.to(&billing.app()));
        assert_eq!(deliver(pair.front.latest("/ok/a").at("/ok/late")).status(), StatusCode::OK);
        assert_eq!(billing.tm.stats().open, 1);
        // Late copies of the calls follow, with the same branch, start and count.
        for call in ["/jta/prepare", "/jta/commit"] {
            let response = deliver(pair.front.latest(call));
            assert!(!answer(&response).starts_with("XA_OK"), "{response:?}");
        }
        billing.settles_on(&["a"]);
    }
}

#[test]
fn a_restart_between_two_requests_or_before_the_vote_rolls_back() {
    for (more, alone) in [(true, false), (false, false), (false, true)] {
        let (pair, mut restarted) = (Pair::with(Service::on_disk()), None);
        let mut work = || {
            pair.send("/ok/a").unwrap();
            let billing = restarted.insert(pair.billing.restart());
            pair.front.lead_to(billing.app());
            // A copy of the first request gives the new process an import with the right count.
            let copy = RUNTIME.block_on(pair.front.latest("/ok/a").to(&billing.app()));
            assert_eq!(copy.status(), StatusCode::OK);
            assert!(!more || pair.send("/ok/b").is_err());
            Ok(())
        };
        let outcome =
            if alone { pair.shop.tm.run(work) } else { pair.commit_after(|| work().unwrap()) };
        assert_rolled_back(outcome, "does not hold the branch");
        restarted.unwrap().settles_on(&[]);
        pair.shop.settles_on(&[]);
    }
}

#[test]
fn a_callee_with_a_new_log_fails_one_transaction_and_serves_the_next() {
    let (pair, other) = (Pair::new(), Service::new());
    let outcome = pair.commit_after(|| {
        pair.send("/ok/a").unwrap();
        pair.front.lead_to(other.app());
        pair.send("/ok/b").unwrap_err()
    });
    assert_rolled_back(outcome, "its log has been replaced");
    pair.commit_after(|| pair.send("/ok/c").unwrap()).unwrap();
    other.settles_on(&["c"]);
}

#[test]
fn a_caller_past_its_limit_of_imports_is_refused_until_one_has_ended() {
    let pair = Pair::new();
    pair.billing.callee.set_max_imports(2);
    let tm = &pair.shop.tm;
    let [first, second] = ["/ok/a", "/ok/b"].map(|path| {
        tm.begin().unwrap();
        pair.send(path).unwrap();
        tm.suspend().unwrap().unwrap()
    });
    assert_rolled_back(tm.run(|| pair.send("/ok/c")), "which is the limit");
    first.commit().unwrap();
    tm.run(|| pair.send("/ok/d")).unwrap();
    second.rollback().unwrap();
    pair.billing.settles_on(&["a", "d"]);
}

#[test]
fn a_transaction_sends_a_peer_at_most_65_536_requests() {
    let pair = Pair::new();
    let url = pair.url("/ok/a").parse().unwrap();
    let outcome = pair.commit_after(|| {
        let _counted: Vec<_> = (0..65_536).map(|_| pair.peer.request(&url).unwrap()).collect();
        pair.peer.request(&url).unwrap_err();
    });
    assert_rolled_back(outcome, "at most 65536 requests");
}
