//! Who may call, what each caller sees, and where a token goes.

use axum::Router;
use axum::response::{IntoResponse, Redirect};
use http::{HeaderValue, Request, StatusCode};
use jta_http::{PeerSource, reqwest_client};
use jta_tm::ErrorKind;
use jta_xa::{Flags, Gate, Vote, XaCode, XaConnection, XaDataSource, XaResource, Xid};

use crate::rig::{Front, Outcome, Pair, RUNTIME, TOKEN, answer, assert_rolled_back};

#[test]
fn nothing_is_imported_or_answered_without_the_right_token() {
    let pair = Pair::new();
    pair.commit_after(|| {
        pair.send("/ok/a").unwrap();
        for path in ["/ok/a", "/jta/rollback", "/jta/prepare", "/jta/recover"] {
            for token in [None, Some("s3cre"), Some("s3cret2"), Some("")] {
                let mut message = pair.front.latest("/ok/a");
                *message.0.uri_mut() = path.parse().unwrap();
                *message.0.method_mut() =
                    if path == "/ok/a" { "PUT" } else { "POST" }.parse().unwrap();
                message.0.headers_mut().remove("jta-token");
                if let Some(token) = token {
                    message.0.headers_mut().insert("jta-token", HeaderValue::from_static(token));
                }
                let response = RUNTIME.block_on(message.to(&pair.billing.app()));
                assert_eq!(response.status(), StatusCode::UNAUTHORIZED);
                assert!(!response.headers().contains_key("jta-answer"));
            }
        }
    })
    .unwrap();
    pair.stores(&["a"]);
}

#[test]
fn a_malformed_header_or_another_version_is_refused_by_name() {
    let pair = Pair::new();
    pair.shop.tm.run(|| pair.send("/read/a")).unwrap();
    for (name, value, reason) in [
        ("jta-version", "2".to_owned(), "only version 1"),
        ("jta-branch", format!("1:{}:", "ab".repeat(65)), "jta-branch is malformed"),
        ("jta-timeout", "-5".to_owned(), "jta-timeout is malformed"),
        ("jta-request", "65537".to_owned(), "from 1 to 65536"),
        ("jta-import", "x".repeat(129), "jta-import is malformed"),
    ] {
        let mut message = pair.front.latest("/read/a");
        message.0.headers_mut().insert(name, value.parse().unwrap());
        let response = RUNTIME.block_on(message.to(&pair.billing.app()));
        assert_eq!(response.status(), StatusCode::BAD_REQUEST);
        assert!(answer(&response).contains(reason), "{response:?}");
    }
}

#[test]
fn two_callers_under_one_xid_neither_see_nor_end_each_others_branch() {
    let pair = Pair::new();
    let longest = ("n".repeat(64), "t".repeat(1_024));
    pair.billing.callee.allow(&longest.0, &[&longest.1]).unwrap();
    pair.billing.callee.allow("third", &["third"]).unwrap();
    let connect = |token| PeerSource::new(&pair.front.url, token).unwrap().connect().unwrap();
    let (one, other, third) = (connect("third"), connect(&longest.1), connect(TOKEN));
    let xid = Xid::new(7, b"same", b"same").unwrap();
    for (connection, path) in [(&one, "/ok/a"), (&other, "/ok/b")] {
        connection.start(&xid, Flags::NONE).unwrap();
        let request = Request::put(pair.url(path)).body("").unwrap();
        connection.client(Gate::open()).send(request).unwrap();
        connection.end(&xid, Flags::SUCCESS).unwrap();
        assert_eq!(connection.recover(Flags::FULL_SCAN).unwrap(), []);
        assert_eq!(third.rollback(&xid).unwrap_err().code(), XaCode::NOTA);
        assert_eq!(connection.prepare(&xid).unwrap(), Vote::Commit);
    }
    assert_eq!(third.commit(&xid, false).unwrap_err().code(), XaCode::NOTA);
    one.rollback(&xid).unwrap();
    assert_eq!(other.recover(Flags::FULL_SCAN).unwrap(), std::slice::from_ref(&xid));
    other.commit(&xid, false).unwrap();
    pair.billing.settles_on(&["b"]);
}

#[test]
fn a_token_rotates_in_the_middle_of_a_transaction() {
    let pair = Pair::new();
    pair.commit_after(|| {
        pair.send("/ok/a").unwrap();
        pair.billing.callee.allow("shop", &[TOKEN, "new"]).unwrap();
        pair.send("/ok/b").unwrap();
        pair.peer.source().set_token("new").unwrap();
        pair.billing.callee.allow("shop", &["new"]).unwrap();
    })
    .unwrap();
    pair.stores(&["a", "b"]);
    pair.peer.source().set_token(TOKEN).unwrap();
    assert_rolled_back(pair.shop.tm.run(|| pair.send("/ok/c")), "token");
}

#[test]
fn a_token_shows_to_no_handler_and_in_no_error_or_debug_form() {
    let pair = Pair::new();
    let (callee, mut shown) = (&pair.billing.callee, String::new());
    let _ = pair.commit_after(|| {
        pair.send("/ok/a").unwrap();
        let request = pair.peer.request(&pair.url("/ok/b").parse().unwrap()).unwrap();
        shown = format!("{request:?} {:?} {:?}", request.headers(), pair.billing.seen.lock());
    });
    for (name, token) in [("other", TOKEN), ("x", "s3cret and more"), (&"n".repeat(65), "t")] {
        shown += &format!("{:?}", callee.allow(name, &[token]).unwrap_err());
    }
    let too_long = TOKEN.repeat(200)[..1_025].to_owned();
    shown += &format!("{:?}", PeerSource::new(&pair.front.url, &too_long).unwrap_err());
    shown += &format!("{:?} {:?} {callee:?}", pair.peer, pair.peer.source());
    assert!(!shown.contains(TOKEN), "{shown}");
}

#[test]
fn no_header_goes_to_another_url_or_along_a_redirect() {
    let (pair, stranger) = (Pair::new(), Front::of(Router::new()));
    let client = reqwest_client(reqwest::Client::builder().no_proxy(), [pair.peer.clone()]);
    let client = client.unwrap().build();
    let elsewhere = format!("{}/ok/a", stranger.url);
    let refusal = pair.peer.request(&elsewhere.parse().unwrap()).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::InvalidArgument);
    let work = async { Outcome::Ok(client.put(&elsewhere).send().await?) };
    RUNTIME.block_on(pair.shop.tm.run_async(work)).unwrap();
    let headers = stranger.messages.lock().pop().unwrap().0.headers().clone();
    assert!(!format!("{headers:?}").contains("jta-"), "{headers:?}");

    pair.shop.tm.run(|| pair.send("/read/a")).unwrap();
    pair.front.route(elsewhere, |to, _| async move { Redirect::temporary(&to).into_response() });
    let work = async { Outcome::Ok(client.put(pair.url("/ok/b")).send().await?) };
    let error = RUNTIME.block_on(pair.shop.tm.run_async(work)).unwrap_err();
    assert!(error.to_string().contains("HTTP 307"), "{error}");
    assert_rolled_back(pair.shop.tm.run(|| pair.send("/ok/c")), "HTTP 307");
    assert!(stranger.messages.lock().is_empty());
}
