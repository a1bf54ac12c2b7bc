//! Prepare, commit and rollback, through proxies and balancers that mishandle them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::response::IntoResponse;
use http::StatusCode;
use jta_tm::{Error, ErrorKind};

use crate::rig::{Outcome, Pair, Service, assert_rolled_back};

/// Has a proxy answer `path` with `status`, and deliver it first if `delivers`.
fn intercept(pair: &Pair, path: &'static str, status: StatusCode, delivers: bool) {
    let state = (pair.billing.app(), path, status, delivers);
    pair.front.route(state, |(app, path, status, delivers), message| async move {
        if !message.is(path) {
            return message.to(&app).await;
        }
        if delivers {
            message.to(&app).await;
        }
        (status, "XA_OK").into_response()
    });
}

#[test]
fn a_proxys_200_is_no_vote() {
    for delivers in [false, true] {
        let pair = Pair::new();
        intercept(&pair, "/jta/prepare", StatusCode::OK, delivers);
        assert_rolled_back(pair.commit_after(|| pair.send("/ok/a")), "HTTP 200");
        assert_rolled_back(pair.shop.tm.run(|| pair.send("/ok/b")), "HTTP 200");
        pair.stores_nothing();
    }
}

#[test]
fn a_proxys_200_or_404_leaves_the_commit_to_recovery_even_across_a_restart() {
    for status in [StatusCode::OK, StatusCode::NOT_FOUND] {
        let pair = Pair::with(Service::on_disk());
        intercept(&pair, "/jta/commit", status, false);
        pair.commit_after(|| pair.send("/ok/a").unwrap()).unwrap();
        assert_eq!(pair.shop.tm.recover(Duration::ZERO).unfinished.len(), 1);
        assert_eq!(pair.billing.keys(), [""; 0]);
        let billing = pair.billing.restart();
        pair.front.lead_to(billing.app());
        pair.shop.settles_on(&["own"]);
        billing.settles_on(&["a"]);
    }
}

#[test]
fn a_lone_peer_whose_commit_gets_no_answer_has_an_unknown_outcome() {
    for delivers in [false, true] {
        let pair = Pair::new();
        intercept(&pair, "/jta/commit", StatusCode::BAD_GATEWAY, delivers);
        let error = pair.shop.tm.run(|| pair.send("/ok/a")).unwrap_err();
        assert_eq!(error.downcast_ref().map(Error::kind), Some(ErrorKind::OutcomeUnknown));
        pair.billing.settles_on(if delivers { &["a"] } else { &[] });
    }
}

#[test]
fn another_logs_empty_scan_does_not_finish_a_decision() {
    let pair = Pair::new();
    intercept(&pair, "/jta/commit", StatusCode::BAD_GATEWAY, false);
    pair.commit_after(|| pair.send("/ok/a").unwrap()).unwrap();
    // The token now stands for another caller, who has no branches.
    pair.billing.callee.allow("shop", &[]).unwrap();
    pair.billing.callee.allow("renamed", &[crate::rig::TOKEN]).unwrap();
    pair.front.lead_to(pair.billing.app());
    crate::rig::wait_until("recovery reports the identity", || {
        let recovery = pair.shop.tm.recover(Duration::ZERO);
        assert_eq!(recovery.unfinished.len(), 1);
        format!("{:?}", recovery.problems).contains("the log expects")
    });
    pair.billing.callee.allow("renamed", &[]).unwrap();
    pair.billing.callee.allow("shop", &[crate::rig::TOKEN]).unwrap();
    pair.stores(&["a"]);
}

#[test]
fn every_call_may_be_delivered_twice() {
    let pair = Pair::new();
    pair.front.route(pair.billing.app(), |app, message| async move {
        if message.0.uri().path().starts_with("/jta/") {
            message.to(&app).await;
        }
        message.to(&app).await
    });
    pair.commit_after(|| pair.send("/ok/a").unwrap()).unwrap();
    pair.commit_after(|| pair.send("/read/b").unwrap()).unwrap();
    pair.shop.tm.run(|| pair.send("/ok/c")).unwrap();
    pair.shop.tm.run(|| pair.send("/ok/d").and(Outcome::<()>::Err("no".into()))).unwrap_err();
    pair.stores(&["a", "c"]);
}

#[test]
fn a_branch_that_is_gone_at_the_first_commit_is_an_unknown_outcome_and_is_recorded() {
    let pair = Pair::new();
    pair.front.route(pair.billing.app(), |app, message| async move {
        if message.is("/jta/commit") {
            message.at("/jta/rollback").to(&app).await;
        }
        message.to(&app).await
    });
    let error = pair.commit_after(|| pair.send("/ok/a").unwrap()).unwrap_err();
    assert_eq!(error.downcast_ref().map(Error::kind), Some(ErrorKind::OutcomeUnknown), "{error}");
    assert_eq!(pair.shop.tm.unfinished().len(), 1);
}

#[test]
fn a_vote_at_the_wrong_instance_is_never_yes_or_read_only() {
    let pair = Pair::new();
    let apps = [pair.billing.app(), pair.billing.replica().app()];
    pair.front.route(apps, |[own, other], message| async move {
        message.to(if message.is("/jta/prepare") { &other } else { &own }).await
    });
    assert_rolled_back(pair.commit_after(|| pair.send("/ok/a")), "JTA-Branch");
    assert_eq!(pair.front.paths().iter().filter(|path| *path == "/jta/prepare").count(), 8);
    assert_rolled_back(pair.shop.tm.run(|| pair.send("/ok/b")), "JTA-Branch");
    pair.stores_nothing();
}

#[test]
fn a_prepare_that_a_balancer_sends_in_turn_finds_its_instance() {
    let pair = Pair::new();
    let state = (pair.billing.app(), pair.billing.replica().app(), Arc::new(AtomicUsize::new(0)));
    pair.front.route(state, |(own, other, turn), message| async move {
        let wrong = message.is("/jta/prepare") && turn.fetch_add(1, Ordering::Relaxed) < 7;
        message.to(if wrong { &other } else { &own }).await
    });
    pair.commit_after(|| pair.send("/ok/a").unwrap()).unwrap();
    pair.stores(&["a"]);
}

#[test]
fn a_prepare_that_gets_no_answer_ends_at_the_call_timeout() {
    let pair = Pair::new();
    pair.front.route(pair.billing.app(), |app, message| async move {
        if message.is("/jta/prepare") {
            std::future::pending().await
        } else {
            message.to(&app).await
        }
    });
    let outcome = pair.commit_after(|| {
        pair.send("/ok/a").unwrap();
        pair.peer.source().set_call_timeout(Duration::from_millis(200));
    });
    pair.peer.source().set_call_timeout(Duration::from_secs(30));
    assert_rolled_back(outcome, "no answer in time");
    pair.stores_nothing();
}
