//! The transactions, through the API that applications use.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use jta_log::LogErrorKind;
use jta_tm::Manager;
use jta_xa::BoxError;
use serde::{Deserialize, Serialize};
use tokio::runtime::Runtime;

use super::rows::{Pools, Writer};
use super::tally::{Event, Kind};
use crate::failure::{Failure, Result};
use crate::log::{IfAbsent, LogAddress};
use crate::recovery::Recoverer;
use crate::resource::{Resource, Source};

/// Keeps a worker from spinning while a server is down.
pub(super) const FAILURE_PAUSE: Duration = Duration::from_millis(25);

/// All that a process needs to do the drill's work.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct DrillConfig {
    pub(super) log: LogAddress,
    pub(super) resources: Vec<Resource>,
    /// What every id of this drill begins with.
    pub(super) run: String,
    /// Tells this process's ids from those of the drill's other processes.
    pub(super) process_number: u32,
    /// Where it listens, if it is a callee.
    pub(super) serve: Option<std::net::SocketAddr>,
    pub(super) threads: usize,
    pub(super) timeout: Duration,
    pub(super) asynchronous: bool,
    pub(super) readers: usize,
    pub(super) without_snapshot: bool,
}

type Sink = Arc<dyn Fn(Event) + Send + Sync>;
/// What one thread or task gets: the last is its signal to stop.
type WorkerArguments = (Arc<Worker>, Sink, Arc<AtomicBool>);

pub(super) struct Workload {
    pub(super) recoverer: Recoverer,
    pub(super) sources: Vec<Source>,
    pub(super) worker: Arc<Worker>,
    threads: usize,
    /// Last, since the pools' connections and the manager's recovery run on it.
    pub(super) runtime: Option<Runtime>,
}

pub(super) struct Worker {
    manager: Manager,
    pub(super) writers: Vec<Writer>,
    prefix: String,
    counter: AtomicU64,
    timeout: Duration,
}

impl Workload {
    /// The server of a shared log gets `patience` to come back.
    pub(super) fn open(config: &DrillConfig, patience: Duration) -> Result<Self> {
        let (start, shared) = (Instant::now(), matches!(config.log, LogAddress::Shared { .. }));
        let (manager, lease) = loop {
            let settings = Manager::builder().default_timeout(config.timeout);
            match config.log.open(settings, IfAbsent::Fail) {
                Err(e) if shared && e.kind() == LogErrorKind::Io && start.elapsed() < patience => {
                    thread::sleep(4 * FAILURE_PAUSE);
                }
                opened => break opened?,
            }
        };
        let runtime =
            config.asynchronous.then(Runtime::new).transpose().map_err(Failure::trouble)?;
        let pools = Pools { manager: &manager, size: config.threads + config.readers };
        let (mut sources, mut named, mut writers) = (Vec::new(), Vec::new(), Vec::new());
        for resource in &config.resources {
            let name = &resource.name;
            let failure = |error| Failure::trouble(error).of(format!("resource {name:?}"));
            let source = resource.open().map_err(|error| failure(error.into()))?;
            let writer = match &runtime {
                Some(runtime) => runtime.block_on(pools.asynchronous(resource, source.clone())),
                None => pools.blocking(name, source.clone()),
            };
            writers.push(writer.map_err(failure)?);
            named.push((name.clone(), source.clone().for_recovery()));
            sources.push(source);
        }
        let prefix = format!("{}-{}", config.run, config.process_number);
        let worker = Worker {
            manager: manager.clone(),
            writers,
            prefix,
            counter: 0.into(),
            timeout: config.timeout,
        };
        Ok(Self {
            recoverer: Recoverer { manager, lease, log: config.log.clone(), sources: named },
            sources,
            worker: Arc::new(worker),
            threads: config.threads,
            runtime,
        })
    }

    /// Runs transactions until `meanwhile` returns, and lets those in flight end.
    pub(super) fn work(&self, sink: Sink, meanwhile: impl FnOnce()) -> Result<()> {
        let stop = Arc::new(AtomicBool::new(false));
        let shares = (0..self.threads).map(|_| (self.worker.clone(), sink.clone(), stop.clone()));
        let finish = || {
            meanwhile();
            stop.store(true, Ordering::Relaxed);
        };
        let panics = if let Some(runtime) = &self.runtime {
            let start = |(worker, sink, stop): WorkerArguments| {
                runtime.spawn(async move { worker.run_async(&sink, &stop).await })
            };
            let tasks: Vec<_> = shares.map(start).collect();
            finish();
            tasks.into_iter().filter_map(|task| runtime.block_on(task).err()).count()
        } else {
            let start = |(worker, sink, stop): WorkerArguments| {
                thread::spawn(move || worker.run(&sink, &stop))
            };
            let threads: Vec<_> = shares.map(start).collect();
            finish();
            threads.into_iter().filter_map(|thread| thread.join().err()).count()
        };
        if panics == 0 { Ok(()) } else { Err(Failure::trouble("a worker panicked")) }
    }
}

impl Worker {
    fn run(&self, sink: &Sink, stop: &AtomicBool) {
        while !stop.load(Ordering::Relaxed) {
            let (id, begun, mut worked) = (self.fresh_id(), Instant::now(), false);
            let result = self.manager.run(|| {
                self.amounts().try_for_each(|(writer, amount)| writer.insert(&id, amount))?;
                worked = true;
                Ok(())
            });
            if !self.report(sink, id, begun, worked, result) {
                thread::sleep(FAILURE_PAUSE);
            }
        }
    }

    async fn run_async(&self, sink: &Sink, stop: &AtomicBool) {
        while !stop.load(Ordering::Relaxed) {
            let (id, begun, mut worked) = (self.fresh_id(), Instant::now(), false);
            let work = async {
                for (writer, amount) in self.amounts() {
                    writer.insert_async(&id, amount).await?;
                }
                worked = true;
                Ok(())
            };
            let result = self.manager.run_async(work).await;
            if !self.report(sink, id, begun, worked, result) {
                tokio::time::sleep(FAILURE_PAUSE).await;
            }
        }
    }

    fn fresh_id(&self) -> String {
        format!("{}-{}", self.prefix, self.counter.fetch_add(1, Ordering::Relaxed))
    }

    /// The first resource pays each of the others the same.
    fn amounts(&self) -> impl Iterator<Item = (&Writer, i64)> {
        let (amount, others) = (fastrand::i64(1..=1_000), self.writers.len() as i64 - 1);
        self.writers.iter().zip(std::iter::once(-amount * others).chain(std::iter::repeat(amount)))
    }

    /// Returns whether the transaction committed.
    fn report(
        &self,
        sink: &Sink,
        id: String,
        begun: Instant,
        worked: bool,
        result: Result<(), BoxError>,
    ) -> bool {
        let kind = |error: &BoxError| Kind::of(error, worked, begun.elapsed() >= self.timeout);
        let failure = result.err().map(|error| (kind(&error), error.to_string()));
        let committed = failure.is_none();
        sink(Event { id, failure });
        committed
    }
}
