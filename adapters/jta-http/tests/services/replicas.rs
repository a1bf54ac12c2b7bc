//! Two instances of a callee on one shared log, behind a proxy that repeats messages.

use std::time::Duration;

use axum::response::IntoResponse;
use http::StatusCode;
use jta_tm::jta_log::SubordinateRecords;
use jta_tm::{Error, ErrorKind, Resolution};
use tokio::task::block_in_place;

use crate::rig::{Pair, RUNTIME, Service, answer, wait_until};
use crate::shared_log::SharedLog;

#[derive(Clone)]
struct Replicas {
    /// It gets the requests and the vote.
    one: Service,
    other: Service,
    /// As `other` sees it.
    log: SharedLog,
}

impl Replicas {
    fn behind_a_front() -> (Self, Pair) {
        let ([first, log], store) = (SharedLog::instances(), Service::new());
        let (one, other) = (store.with_log(first), store.with_log(log.clone()));
        (Self { one: one.clone(), other, log }, Pair::with(one))
    }

    fn wait_for_an_empty_log(&self) {
        wait_until("the finished record is retired", || {
            let _ = self.one.tm.recover(Duration::ZERO);
            self.log.all().unwrap().is_empty()
        });
    }
}

#[test]
fn a_rollback_that_finds_a_stray_import_still_reports_the_prepared_ones_heuristic_outcome() {
    let (replicas, pair) = Replicas::behind_a_front();
    let state = (replicas.clone(), pair.front.messages.clone());
    pair.front.route(state, |(Replicas { one, other, log }, messages), message| async move {
        let app = if message.is("/jta/rollback") { other.app() } else { one.app() };
        let response = message.to(&app).await;
        if !message.is("/jta/prepare") {
            return response;
        }
        assert!(answer(&response).starts_with("XA_OK"));
        let id = log.all().unwrap()[0].serial.transaction_id();
        block_in_place(|| one.tm.resolve(&id, Resolution::Commit, false).unwrap());
        let copy = messages.lock().iter().find(|m| m.is("/ok/a")).unwrap().at("/ok/stray");
        copy.to(&other.app()).await;
        // The vote is lost, so the caller rolls back.
        StatusCode::BAD_GATEWAY.into_response()
    });
    let error = pair.commit_after(|| pair.send("/ok/a").unwrap()).unwrap_err();
    assert_eq!(error.downcast_ref().map(Error::kind), Some(ErrorKind::HeuristicMixed), "{error}");
    assert_eq!(pair.shop.tm.unfinished().len(), 1);
    assert_eq!(replicas.other.seen.lock().len(), 1);
    wait_until("the stray import has ended", || replicas.other.tm.stats().open == 0);
    assert_eq!(replicas.other.keys(), ["a"]);
    assert_eq!(pair.shop.keys(), [""; 0]);
}

#[test]
fn a_commit_that_its_own_copy_overtakes_in_one_instance_succeeds() {
    let (replicas, pair) = Replicas::behind_a_front();
    pair.front.route(replicas, |replicas, message| async move {
        if !message.is("/jta/commit") {
            return message.to(&replicas.one.app()).await;
        }
        let (same, copy) = (replicas.clone(), message.clone());
        replicas.log.before_next_lookup(move || {
            RUNTIME.block_on(copy.to(&same.other.app()));
            same.wait_for_an_empty_log();
        });
        message.to(&replicas.other.app()).await
    });
    pair.commit_after(|| pair.send("/ok/a").unwrap()).unwrap();
    pair.stores(&["a"]);
}

/// The other instance cannot tell this from a branch that was rolled back by hand and forgotten.
#[test]
fn a_commit_that_a_proxy_repeats_at_another_instance_is_whole_and_its_error_names_the_proxy() {
    let (replicas, pair) = Replicas::behind_a_front();
    pair.front.route(replicas, |replicas, message| async move {
        let response = message.to(&replicas.one.app()).await;
        if !message.is("/jta/commit") {
            return response;
        }
        block_in_place(|| replicas.wait_for_an_empty_log());
        message.to(&replicas.other.app()).await
    });
    let error = pair.commit_after(|| pair.send("/ok/a").unwrap()).unwrap_err();
    assert_eq!(error.downcast_ref().map(Error::kind), Some(ErrorKind::OutcomeUnknown), "{error}");
    assert!(error.to_string().contains("a proxy sends one twice"), "{error}");
    let id = pair.shop.tm.unfinished()[0].serial.transaction_id();
    pair.shop.tm.resolve(&id, Resolution::Forget, false).unwrap();
    pair.stores(&["a"]);
}
