//! What each service does in a transaction. It is not always careful: it may ignore a request that
//! failed, or not wait for one, and the protocol must then refuse the commit.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use jta_api::{BoxError, Status, Synchronization, TransactionManager, UserTransaction};

use super::instance::Instance;
use super::ledger::{Story, Write};
use super::proxy::{Line, Payload, Response};
use super::store::Door;
use super::{NAMES, Shape, WireEvent, met, wire};
use crate::rules::callee::Callee;
use crate::rules::caller::Pending;
use crate::rules::message::{Reply, Request};
use crate::sim::client::AtWork;
use crate::sim::executor::{self, Pid, is_alive, pause};
use crate::sim::world::{WEATHER, note, strikes};
use crate::sim::{dice, node, threads};

/// Small, so that a callee must make room for new imports.
const MAX_IMPORTS: usize = 24;

/// The work of one request, or of the transaction's own caller.
#[derive(Debug)]
pub(super) struct Job {
    story: usize,
    service: usize,
    writes: Vec<Write>,
    calls: Vec<Arc<Job>>,
}

impl Job {
    /// Adds the writes of the job and of all that it calls to `planned`.
    fn plan(shape: Shape, story: usize, service: usize, planned: &mut Vec<usize>) -> Arc<Self> {
        let mut writes = Vec::new();
        for store in (0..2).filter(|_| !dice::one_in(3)) {
            writes.push(Write { story, number: planned.len(), store });
            planned.push(service);
        }
        let peers =
            shape[service].iter().flat_map(|&peer| vec![peer; dice::pick(&[0, 1, 1, 1, 2])]);
        let calls = peers.map(|peer| Self::plan(shape, story, peer, planned)).collect();
        Arc::new(Self { story, service, writes, calls })
    }
}

fn is_careless() -> bool {
    !WEATHER.get().is_calm() && dice::one_in(2)
}

/// Begins transactions, until the run has had enough.
pub(super) fn run(instance: &Instance) {
    let (process, manager) = (instance.process, &instance.manager);
    pause(Duration::from_millis(60));
    while let Some(_at_work) = is_alive(process).then(AtWork::next_transaction).flatten() {
        let hurried = is_careless() && dice::one_in(4);
        let timeout = Duration::from_millis(if hurried { dice::within(1..80) as u64 } else { 900 });
        // A commit in one phase cannot say that a store has made it wait, and ends as unknown.
        let sure = wire(|w| w.balancer.is_sticky() && !w.stores.iter().any(|s| s.possessive));
        let shape = wire(|wire| wire.shape);
        let job = wire(|wire| {
            let mut planned = Vec::new();
            let job = Job::plan(shape, wire.stories.len(), 0, &mut planned);
            wire.stories.push(Story::new(job.story, planned, sure && WEATHER.get().is_calm()));
            job
        });
        if manager.set_transaction_timeout(timeout).and_then(|()| manager.begin()).is_err() {
            return;
        }
        let commit = work(instance, &job, Some(timeout)).is_ok() && !dice::one_in(12);
        wire(|wire| wire.stories[job.story].asked = commit);
        let answer = match commit {
            true => manager.commit().map(Some),
            false => manager.rollback().map(|()| None),
        };
        if is_alive(process) {
            wire(|wire| wire.stories[job.story].hear(answer, shape));
        }
        if strikes(|weather| weather.crash * 2) {
            // Any service may be restarted in good order.
            let running: Vec<_> = wire(|wire| wire.instances.keys().copied().collect());
            node::condemn(dice::pick(&running));
        }
        pause(dice::up_to(20));
    }
}

/// Serves one request, as the callee's layer does.
pub(super) fn serve(
    instance: &Instance,
    callee: &Callee,
    request: &Request,
    job: &Job,
) -> Response {
    let admitted = match callee.admit(request, MAX_IMPORTS) {
        Ok(admitted) => admitted,
        Err(answer) => {
            met(WireEvent::RequestRefused);
            return Response { answer, succeeded: false };
        }
    };
    let (answer, done) = (admitted.answer(), admitted.run(|| work(instance, job, request.timeout)));
    let succeeded = done.is_ok() && !strikes(|weather| weather.refusal * 2);
    match succeeded {
        true => admitted.succeed(),
        false if dice::one_in(2) => admitted.fail("the handler failed".to_owned()),
        false => drop(admitted),
    }
    Response { answer, succeeded }
}

/// Does a job in the thread's transaction.
fn work(instance: &Instance, job: &Job, timeout: Option<Duration>) -> Result<(), BoxError> {
    let process = instance.process;
    let transaction = instance.manager.transaction().ok_or("the thread has no transaction")?;
    let id = transaction.id();
    note!("p{process} T{} works in {id}: {:?}", job.story, job.writes);
    wire(|wire| wire.stories[job.story].ids.push(id));
    let mut made = Vec::new();
    for write in &job.writes {
        let door = Door::both(job.service, process)[write.store];
        let connection = door.connect();
        transaction.enlist_resource(door.name(), connection.clone())?;
        made.push(connection.write(*write)?);
    }
    transaction.register_synchronization(Arc::new(Callback { process, story: job.story, made }))?;

    let mut connections = BTreeMap::new();
    for call in &job.calls {
        let peer = call.service;
        if let Entry::Vacant(place) = connections.entry(peer) {
            let caller = &instance.callers[&peer];
            let connection = caller.connect_if_known().map_or_else(|| caller.connect(), Ok)?;
            let connection = Arc::new(connection);
            transaction.enlist_resource(NAMES[peer], connection.clone())?;
            place.insert(connection);
        }
        let pending = connections[&peer].request(timeout)?;
        let line = Line { process, log: instance.log, from: job.service, to: peer };
        let call = call.clone();
        if is_careless() && dice::one_in(6) {
            threads::spawn(process, move || drop(send(line, pending, &call)));
            pause(dice::up_to(30));
        } else if let Err(error) = send(line, pending, &call) {
            if !is_careless() {
                return Err(error);
            }
            met(WireEvent::FailureIgnored);
        }
    }
    Ok(())
}

/// Sends a request, as the caller's middleware does.
fn send(line: Line, pending: Pending, job: &Arc<Job>) -> Result<(), BoxError> {
    let send = || line.exchange(Payload::Request(pending.request().clone(), job.clone()));
    let mut response = send();
    for _ in 0..dice::pick(&[0, 8]) {
        if response.as_ref().is_ok_and(|response| response.answer.reply == Reply::Elsewhere) {
            response = send();
        }
    }
    let succeeded = response.as_ref().is_ok_and(|response| response.succeeded);
    pending.finish(response.map(|response| response.answer).map_err(str::to_owned))?;
    succeeded.then_some(()).ok_or_else(|| "the peer's handler failed".into())
}

struct Callback {
    process: Pid,
    story: usize,
    /// The writes of its own job, by their place in the story.
    made: Vec<usize>,
}

impl Synchronization for Callback {
    fn after_completion(&self, status: Status) {
        executor::check_unlocked();
        if is_alive(self.process) {
            wire(|wire| wire.stories[self.story].completed(&self.made, status));
        }
    }
}
