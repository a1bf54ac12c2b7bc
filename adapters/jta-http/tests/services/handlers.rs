//! A handler that does not end well, and the caller that commits all the same.

use std::time::Duration;

use http::StatusCode;
use jta_http::reqwest_client;
use jta_tm::Attribute;

use crate::rig::{Outcome, Pair, RUNTIME, assert_rolled_back, wait_until};

fn client(pair: &Pair) -> reqwest_middleware::ClientWithMiddleware {
    reqwest_client(reqwest::Client::builder().no_proxy(), [pair.peer.clone()]).unwrap().build()
}

#[test]
fn an_error_status_a_panic_or_a_broken_body_rolls_everything_back() {
    let pair = Pair::new();
    for (path, reason) in [
        ("/500/a", "status 500"),
        ("/404/a", "status 404"),
        ("/panic/a", "no response"),
        ("/broken/a", "no response"),
    ] {
        assert_rolled_back(pair.commit_after(|| pair.send(path)), reason);
        pair.stores_nothing();
    }
}

#[test]
fn the_callee_chooses_the_statuses_that_may_commit() {
    let pair = Pair::new();
    let layer = pair.billing.callee.layer().commit_if(|head| head.status == StatusCode::NOT_FOUND);
    pair.front.lead_to(pair.billing.serve(pair.billing.routes().route_layer(layer)));
    assert_rolled_back(pair.commit_after(|| pair.send("/ok/a")), "status 200");
    pair.commit_after(|| pair.send("/404/b").unwrap()).unwrap();
    pair.stores(&["b"]);
}

#[test]
fn of_two_layers_around_a_handler_the_stricter_holds() {
    let pair = Pair::new();
    let Pair { billing, .. } = &pair;
    let inner = billing.callee.layer().commit_if(|head| head.status == StatusCode::OK);
    let routes = billing.routes().route_layer(inner);
    pair.front.lead_to(billing.serve(routes.route_layer(billing.callee.layer())));
    assert_rolled_back(pair.commit_after(|| pair.send("/202/a")), "status 202");

    let routes = billing.routes().route_layer(billing.replica().callee.layer().optional());
    pair.front.lead_to(billing.serve(routes.route_layer(billing.callee.layer())));
    assert_rolled_back(pair.commit_after(|| pair.send("/ok/b")), "status 401");
    pair.stores_nothing();
}

#[test]
fn a_stream_ends_at_the_length_that_its_head_gives() {
    let pair = Pair::new();
    pair.commit_after(|| assert_eq!(pair.send("/sized/a").unwrap().body(), b"head")).unwrap();
    pair.stores(&["a"]);
}

#[test]
fn work_in_a_streaming_body_belongs_to_the_transaction() {
    let pair = Pair::new();
    pair.commit_after(|| {
        assert_eq!(pair.send("/stream/a").unwrap().body(), b"headtail");
        assert_eq!(pair.billing.keys(), [""; 0]);
    })
    .unwrap();
    pair.stores(&["a", "streamed"]);
}

#[test]
fn a_body_that_is_still_streaming_at_the_commit_makes_the_callee_vote_no() {
    let pair = Pair::new();
    let work = async { Outcome::Ok(client(&pair).put(pair.url("/endless/a")).send().await?) };
    assert_rolled_back(RUNTIME.block_on(pair.shop.tm.run_async(work)), "still running");
    pair.stores_nothing();
}

#[test]
fn a_hang_up_frees_the_callees_locks_at_once_and_the_caller_cannot_commit() {
    let pair = Pair::new();
    let request = client(&pair).put(pair.url("/hang/a")).send();
    let outcome = pair.commit_after(|| {
        let task = RUNTIME.spawn(pair.shop.tm.hand_over(request));
        wait_until("the handler has written", || !pair.billing.seen.lock().is_empty());
        task.abort();
        pair.billing.settles_on(&[]);
    });
    assert_rolled_back(outcome, "dropped");
    pair.stores_nothing();
}

#[test]
fn a_request_in_flight_at_the_commit_rolls_it_back() {
    let pair = Pair::new();
    let request = client(&pair).put(pair.url("/hang/b")).send();
    let outcome = pair.commit_after(|| {
        pair.send("/ok/a").unwrap();
        RUNTIME.spawn(pair.shop.tm.hand_over(request));
        wait_until("the handler has written", || pair.billing.seen.lock().len() == 2);
    });
    assert_rolled_back(outcome, "still waiting");
    pair.stores_nothing();
}

#[test]
fn a_handler_that_never_answers_costs_the_caller_no_more_than_its_timeout() {
    let pair = Pair::new();
    let scope = pair.shop.tm.scope(Attribute::Required).timeout(Duration::from_millis(200));
    assert_rolled_back(scope.run(|| pair.send("/hang/a")), "roll back");
    let work = async { Outcome::Ok(client(&pair).put(pair.url("/hang/b")).send().await?) };
    let error = RUNTIME.block_on(scope.run_async(work)).unwrap_err();
    assert!(error.to_string().contains("timed out"), "{error}");
    pair.stores_nothing();
}
