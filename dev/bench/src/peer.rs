//! The round trips that a peer adds to a commit, counted where the peer receives them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Result, ensure};
use axum::Router;
use axum::extract::Request;
use axum::middleware::map_request;
use axum::routing::put;
use jta_http::{Callee, Peer, PeerSource};
use jta_pool::Pool;
use jta_redb::RedbSource;
use jta_tm::Manager;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

const TRANSACTIONS: usize = 100;
const TOKEN: &str = "benchmark";

pub(crate) fn run() -> Result<()> {
    let (folder, runtime) = (tempfile::tempdir()?, Runtime::new()?);
    let service = |name: &str| -> Result<_> {
        // Recovery's scans belong to no commit.
        let tm = Manager::builder().automatic_recovery(false).open(folder.path().join(name))?;
        let store = RedbSource::open(folder.path().join(format!("{name}.redb")))?;
        Ok((Pool::new(&tm, "store", store)?, tm))
    };
    let ((theirs, their_tm), (own, tm)) = (service("callee")?, service("caller")?);
    let (callee, received) = (Callee::new(&their_tm), Arc::new(AtomicUsize::new(0)));
    callee.allow("caller", &[TOKEN])?;
    let counter = received.clone();
    let app = Router::new()
        .route("/write", put(async move || theirs.get().unwrap().put("key", "value").unwrap()))
        .route("/read", put(async || ()))
        .route_layer(callee.layer())
        .nest_service("/jta", callee.router())
        .layer(map_request(move |request: Request| {
            counter.fetch_add(1, Ordering::Relaxed);
            std::future::ready(request)
        }));
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0"))?;
    let url = format!("http://{}", listener.local_addr()?);
    runtime.spawn(axum::serve(listener, app).into_future());
    let peer = Peer::new(&tm, "peer", PeerSource::new(&url, TOKEN)?)?;

    println!("| A transaction with | Round trips in its commit |\n|---|--:|");
    for (label, writes_own, path, requests) in [
        ("a store, and one request that writes", true, "write", 1),
        ("a store, and ten requests that write", true, "write", 10),
        ("a store, and one request that changes nothing", true, "read", 1),
        ("one request that writes, and nothing else", false, "write", 1),
    ] {
        let mut trips = 0;
        for _ in 0..TRANSACTIONS {
            let before = tm.run(|| -> Result<_> {
                if writes_own {
                    own.get()?.put("key", "value")?;
                }
                for _ in 0..requests {
                    let response = peer.send(Request::put(format!("{url}/{path}")).body("")?)?;
                    ensure!(response.status().is_success(), "the peer answered {response:?}");
                }
                Ok(received.load(Ordering::Relaxed))
            })?;
            trips += received.load(Ordering::Relaxed) - before;
        }
        println!("| {label} | {:.2} |", trips as f64 / TRANSACTIONS as f64);
    }
    Ok(())
}
