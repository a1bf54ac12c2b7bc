//! The routes of a drill that serves, and how a drill that calls it uses them.
//!
//! | Route | Does |
//! |---|---|
//! | `POST /jta-drill/ID` | inserts the id into every resource, with amounts that sum to the body |
//! | `GET /jta-drill/RUN?AFTER` | lists the run's committed ids that sort after `AFTER` |
//! | `PUT` and `GET /jta-tck/KEY` | let `jta tck` write to and read from the first resource |

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::{Method, StatusCode, Uri};
use axum::routing::{post, put};
use axum::{Extension, Router};
use jta_http::{Callee, Caller, Peer, PeerSource};
use jta_xa::{BoxError, Gate, XaConnection, XaDataSource};
use tokio::task::block_in_place;

use super::rows::{self, Rows, Writer};
use super::workload::{DrillConfig, Worker, Workload};
use crate::fixture::{self, Store};
use crate::resource::Source;
use crate::{peer, table};

/// The most ids in one response.
const PAGE_SIZE: usize = 100_000;
const MAX_ID_SIZE: usize = 64;
const MAX_KEY_SIZE: usize = 32;

type Reply = Result<String, (StatusCode, String)>;

pub(super) struct Served {
    worker: Arc<Worker>,
    sources: Vec<Source>,
    asynchronous: bool,
    requests: AtomicUsize,
    has_suite_table: OnceLock<()>,
}

impl Served {
    pub(super) fn new(config: &DrillConfig, workload: &Workload) -> Self {
        Self {
            worker: workload.worker.clone(),
            sources: workload.sources.clone(),
            asynchronous: config.asynchronous,
            requests: AtomicUsize::new(0),
            has_suite_table: OnceLock::new(),
        }
    }

    pub(super) fn requests(&self) -> usize {
        self.requests.load(Ordering::Relaxed)
    }

    /// Sets a key of the suite's if there is a `value`, and otherwise reads it.
    fn store(&self, key: &str, value: Option<&str>) -> Reply {
        fn on(store: &mut impl Store, key: &str, value: Option<&str>) -> Result<String, BoxError> {
            match value {
                Some(value) => store.set(key, value).map(|()| String::new()),
                None => Ok(store.value(key)?.unwrap_or_default()),
            }
        }
        [key].into_iter().chain(value).try_for_each(|word| check(word, MAX_KEY_SIZE))?;
        let work = || {
            if self.has_suite_table.get().is_none() {
                table::create(&self.sources[0], fixture::TABLE)?;
                self.has_suite_table.get_or_init(|| ());
            }
            match &self.worker.writers[0] {
                Writer::Postgres(pool) => on(&mut pool.get()?, key, value),
                Writer::MySql(pool) => on(&mut pool.get()?, key, value),
                Writer::Redb(pool) => on(&mut pool.get()?, key, value),
                _ => Err("the suite needs postgres://, mysql:// or redb: as the first resource, \
                          without --async"
                    .into()),
            }
        };
        block_in_place(work).map_err(failed)
    }
}

pub(super) fn app(callee: &Callee, served: Arc<Served>) -> Router {
    // Only the writes need a transaction.
    Router::new()
        .route("/jta-drill/{id}", post(insert).layer(callee.layer()).get(list))
        .route("/jta-tck/{key}", put(set).layer(callee.layer()).get(value))
        .route_layer(callee.layer().optional())
        .nest_service("/jta", callee.router())
        .with_state(served)
}

fn failed(error: BoxError) -> (StatusCode, String) {
    (StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
}

fn check(word: &str, most: usize) -> Result<(), (StatusCode, String)> {
    let plain = word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if plain && (1..=most).contains(&word.len()) {
        return Ok(());
    }
    Err((StatusCode::BAD_REQUEST, format!("expected 1 to {most} letters, digits, '-' or '_'")))
}

fn check_caller(caller: Option<Extension<Caller>>) -> Result<(), (StatusCode, String)> {
    caller.map(drop).ok_or((StatusCode::UNAUTHORIZED, "give the header JTA-Token".to_owned()))
}

async fn insert(State(served): State<Arc<Served>>, Path(id): Path<String>, body: String) -> Reply {
    check(&id, MAX_ID_SIZE)?;
    let malformed = |_| (StatusCode::BAD_REQUEST, "the body is an amount".to_owned());
    let total = i64::from(body.trim().parse::<i32>().map_err(malformed)?);
    served.requests.fetch_add(1, Ordering::Relaxed);
    let (writers, each) = (&served.worker.writers, fastrand::i64(1..=1_000));
    for (position, writer) in writers.iter().enumerate() {
        let amount = if position == 0 { total - each * (writers.len() as i64 - 1) } else { each };
        match served.asynchronous {
            true => writer.insert_async(&id, amount).await,
            false => block_in_place(|| writer.insert(&id, amount)),
        }
        .map_err(failed)?;
    }
    Ok(String::new())
}

/// Each line has an id and the sum of its amounts. An id that is not once in every resource gets
/// two lines, so that the caller's audit finds it split.
async fn list(
    State(served): State<Arc<Served>>,
    caller: Option<Extension<Caller>>,
    Path(run): Path<String>,
    url: Uri,
) -> Reply {
    check_caller(caller)?;
    check(&run, MAX_ID_SIZE)?;
    let mut found: BTreeMap<String, (Vec<usize>, i64)> = BTreeMap::new();
    for (position, source) in served.sources.iter().enumerate() {
        let held = block_in_place(|| rows::read(source, &run, Duration::ZERO)).map_err(failed)?;
        for (id, amount) in held.into_iter().filter(|(id, _)| Some(id.as_str()) > url.query()) {
            let (holders, sum) = found.entry(id).or_default();
            holders.push(position);
            *sum = sum.saturating_add(amount);
        }
    }
    let lines = found.into_iter().take(PAGE_SIZE).map(|(id, (holders, sum))| {
        let whole = holders.into_iter().eq(0..served.sources.len());
        format!("{id} {sum}\n").repeat(if whole { 1 } else { 2 })
    });
    Ok(lines.collect())
}

async fn set(State(served): State<Arc<Served>>, Path(key): Path<String>, body: String) -> Reply {
    served.store(&key, Some(&body))
}

async fn value(
    State(served): State<Arc<Served>>,
    caller: Option<Extension<Caller>>,
    Path(key): Path<String>,
) -> Reply {
    check_caller(caller)?;
    served.store(&key, None)
}

pub(super) fn insert_at(peer: &Peer, id: &str, amount: i64) -> Result<(), BoxError> {
    let (base, path) = (peer.source().url(), format!("/jta-drill/{id}"));
    peer::text(peer.send(peer::request(base, Method::POST, &path, &amount.to_string())?)?).map(drop)
}

pub(super) fn rows_at(source: &PeerSource, run: &str) -> Result<Rows, BoxError> {
    let (client, mut rows) = (source.connect()?.client(Gate::open()), Rows::new());
    loop {
        let path = format!("/jta-drill/{run}?{}", rows.last().map_or("", |(id, _)| id));
        let page =
            peer::text(client.send(peer::request(source.url(), Method::GET, &path, "")?)?)?;
        for line in page.lines() {
            let (id, amount) = line.split_once(' ').ok_or("the peer is no drill")?;
            rows.push((id.to_owned(), amount.parse()?));
        }
        if page.lines().count() < PAGE_SIZE {
            return Ok(rows);
        }
    }
}
