//! `jta drill --serve`: the drill as a callee, which works only in its callers' transactions.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::serve::ListenerExt;
use jta_http::Callee;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use super::routes::{self, Served};
use super::tally::{Event, Tally};
use super::workload::{DrillConfig, Workload};
use super::{Monitor, child, prepare};
use crate::arguments::Drill;
use crate::failure::{Failure, Result};
use crate::output::{Report, counted, json_line, note, progress};
use crate::resource::Address;
use crate::survey::Problem;

/// The name under which the log keeps the branches of whoever has the token.
const CALLER: &str = "drill";
/// Each transaction of a caller that was killed holds a connection until its timeout.
const LEAST_POOL_SIZE: usize = 64;
/// How long the callers get, at the end, to finish what they have begun.
const DRAIN_TIME: Duration = Duration::from_secs(2);

pub(super) fn address(text: &str) -> Result<SocketAddr> {
    let text = text.trim().trim_start_matches("http://").trim_end_matches('/');
    let first = text.to_socket_addrs().ok().and_then(|mut found| found.next());
    first.ok_or_else(|| Failure::usage("--serve takes HOST:PORT, such as 127.0.0.1:7070"))
}

/// Dropping it stops the serving.
struct Server {
    runtime: Option<Runtime>,
    served: Arc<Served>,
    workload: Workload,
}

impl Server {
    fn start(config: &DrillConfig, address: SocketAddr, patience: Duration) -> Result<Self> {
        let workload = Workload::open(config, patience)?;
        let callee = Callee::new(&workload.recoverer.manager);
        callee.allow(CALLER, &[&crate::peer::token()?]).map_err(Failure::usage)?;
        let served = Arc::new(Served::new(config, &workload));
        let runtime = Runtime::new().map_err(Failure::trouble)?;
        let deaf = |error| Failure::trouble(error).of(format!("cannot listen on {address}"));
        let listener = runtime.block_on(TcpListener::bind(address)).map_err(deaf)?;
        note(&format!("serving on http://{}", listener.local_addr().map_err(deaf)?));
        let listener = listener.tap_io(|socket| drop(socket.set_nodelay(true)));
        runtime.spawn(axum::serve(listener, routes::app(&callee, served.clone())).into_future());
        Ok(Self { runtime: Some(runtime), served, workload })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A handler may be waiting for a server that is down.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

pub(super) fn run(mut config: DrillConfig, address: SocketAddr, options: &Drill) -> Result<Report> {
    if config.resources.iter().any(|resource| resource.last_resource) {
        return Err(Failure::usage("--serve takes no last resource: a callee must prepare"));
    }
    if address.port() == 0 && options.kills > 0 {
        return Err(Failure::usage("--serve with --kills needs a port that stays the same"));
    }
    // Before any table or log is created.
    crate::peer::token()?;
    config.threads = config.threads.max(LEAST_POOL_SIZE);
    // The services of a chain can start in any order.
    let mut own = config.clone();
    own.resources.retain(|resource| !matches!(resource.address, Address::Peer(_)));
    prepare(&own)?;

    let mut monitor = Monitor::begin(Arc::new(Tally::new(None)?), options.seconds)?;
    if options.kills > 0 {
        crate::jdbc::stop_jvms();
        child::kill_repeatedly(&config, options.kills, &mut monitor)?;
    }
    let server = Server::start(&config, address, options.wait)?;
    let (end, manager) = (monitor.start + monitor.length, &server.workload.recoverer.manager);
    monitor.until(|| Instant::now() >= end);
    progress("");

    let left = manager.drain(DRAIN_TIME);
    let faults = left.problems.iter().map(|f| Problem::new(Some(f.resource()), f.error()));
    let mut problems: Vec<_> = faults.collect();
    problems.extend(left.log_error.iter().map(|error| Problem::new(None, error)));
    problems.extend(server.workload.recoverer.close());
    let (requests, unfinished) = (server.served.requests(), left.unfinished.len());
    let mut lines = vec![
        match monitor.kills {
            0 => format!("served {}", counted(requests, "request", "requests")),
            kills => format!("served through {}", counted(kills as usize, "kill", "kills")),
        },
        format!("{} left unfinished", counted(unfinished, "transaction", "transactions")),
    ];
    lines.extend(problems.iter().map(Problem::line));
    Ok(Report {
        ok: unfinished == 0 && problems.is_empty(),
        lines,
        json: json!({
            "requests": (monitor.kills == 0).then_some(requests),
            "kills": monitor.kills,
            "unfinished": unfinished,
            "problems": problems,
        }),
    })
}

/// Serves until it is killed. Its one event tells the parent that it has started.
pub(super) fn run_child(config: &DrillConfig, address: SocketAddr) -> Result<Report> {
    let _server = Server::start(config, address, Duration::MAX)?;
    print!("{}", json_line(&json!(Event { id: String::new(), failure: None })));
    loop {
        std::thread::park();
    }
}
