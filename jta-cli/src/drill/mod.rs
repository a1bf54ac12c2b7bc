//! `jta drill`: set up, work and kill, recover, audit.

mod audit;
mod child;
mod readers;
mod routes;
mod rows;
mod serve;
mod summary;
mod tally;
mod workload;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use jta_tm::Manager;
use signal_hook::consts::SIGINT;
use tempfile::TempDir;

pub(crate) use child::run_child;

use crate::arguments::Drill;
use crate::failure::{Failure, Result};
use crate::log::{IfAbsent, LogAddress};
use crate::output::{Report, note, progress};
use crate::recovery::Awaited;
use crate::resource::{Address, Resource, Source};
use crate::setup::Setup;
use crate::survey::{Problem, each};
use crate::table;
use audit::Audit;
use summary::Summary;
use tally::Tally;
use workload::{DrillConfig, Workload};

/// How often the drill looks at the clock, at the user and at its child.
const TICK: Duration = Duration::from_millis(10);

/// Follows the drill's work: it shows progress, counts kills and notices Ctrl-C.
struct Monitor {
    tally: Arc<Tally>,
    interrupted: Arc<AtomicBool>,
    start: Instant,
    length: Duration,
    kills: u32,
    shown: Instant,
}

pub(crate) fn run(mut setup: Setup, options: &Drill) -> Result<Report> {
    let mut scratch = fill_in(&mut setup)?;
    let config = config_of(setup.with_last_resource(options.last_resource.as_deref())?, options)?;
    if let Some(address) = config.serve {
        return serve::run(config, address, options);
    }
    readers::check(&config)?;
    let tally = Arc::new(Tally::new(options.acks.as_deref())?);
    prepare(&config)?;

    let mut monitor = Monitor::begin(tally.clone(), options.seconds)?;
    let result = work_and_audit(&config, options, &mut monitor);
    progress("");
    if !result.as_ref().is_ok_and(|report| report.ok)
        && let Some(scratch) = scratch.take()
    {
        note(&format!("the drill's files are kept in {}", scratch.keep().display()));
    }
    result
}

fn work_and_audit(config: &DrillConfig, options: &Drill, monitor: &mut Monitor) -> Result<Report> {
    let mut problems = Vec::new();
    if options.kills > 0 {
        crate::jdbc::stop_jvms();
        problems.extend(child::kill_repeatedly(config, options.kills, monitor).err());
    }
    let workload = Workload::open(config, options.wait)?;
    if options.kills == 0 {
        let (tally, end) = (monitor.tally.clone(), monitor.start + monitor.length);
        let writers = tally.clone();
        let worked = readers::beside(
            &workload,
            config,
            |reading| tally.read(reading),
            || {
                workload.work(Arc::new(move |event| writers.record(event)), || {
                    monitor.until(|| Instant::now() >= end);
                })
            },
        );
        problems.extend(worked.err());
    }
    let worked = monitor.start.elapsed();
    let mut problems: Vec<_> = problems.iter().map(|f| Problem::new(None, f.message())).collect();

    let left = workload.recoverer.finish(options.wait, Awaited::Earlier);
    progress("auditing");
    let counts = monitor.tally.finish();
    let held = each(&workload.sources, |source| rows::read(source, &config.run, options.wait));
    problems.extend(counts.acks_error.iter().map(|error| Problem::new(None, error)));
    problems.extend(workload.recoverer.close());
    let mut tables = Vec::new();
    for (resource, rows) in config.resources.iter().zip(held) {
        match rows {
            Ok(rows) => tables.push((resource.name.clone(), rows)),
            Err(error) => problems.push(Problem::new(Some(&resource.name), error)),
        }
    }
    let audit = (tables.len() == config.resources.len()).then(|| Audit::of(&tables, &counts));
    Ok(Summary { config, worked, kills: monitor.kills, counts, left, audit, problems }.report())
}

/// Puts a log and two embedded stores in a temporary folder, where the user has named none.
fn fill_in(setup: &mut Setup) -> Result<Option<TempDir>> {
    if setup.log.is_some() && !setup.resources.is_empty() {
        return Ok(None);
    }
    let scratch = TempDir::with_prefix("jta-drill-")
        .map_err(|error| Failure::trouble(error).of("cannot create a temporary folder"))?;
    setup.log.get_or_insert_with(|| LogAddress::Folder(scratch.path().join("log")));
    if setup.resources.is_empty() {
        setup.resources.extend(["a", "b"].map(|name| Resource {
            name: name.to_owned(),
            address: Address::Redb(scratch.path().join(format!("{name}.redb"))),
            last_resource: false,
        }));
    }
    Ok(Some(scratch))
}

fn config_of(setup: Setup, options: &Drill) -> Result<DrillConfig> {
    let mut log = setup.log()?.clone();
    match &mut log {
        LogAddress::Shared { lease, .. } => *lease = options.lease,
        LogAddress::Folder(_) if options.lease.is_some() => {
            return Err(Failure::usage("--lease needs a shared log: --log postgres://..."));
        }
        LogAddress::Folder(_) => {}
    }
    if setup.resources.iter().filter(|resource| resource.last_resource).count() > 1 {
        return Err(Failure::usage("a transaction can have only one last resource"));
    }
    Ok(DrillConfig {
        log,
        resources: setup.resources,
        run: format!("{:016x}", getrandom::u64().map_err(Failure::trouble)?),
        process_number: 0,
        serve: options.serve.as_deref().map(serve::address).transpose()?,
        threads: options.threads.into(),
        timeout: options.timeout,
        asynchronous: options.asynchronous,
        readers: options.readers.into(),
        without_snapshot: options.without_snapshot,
    })
}

/// Checks the resources and gives them their tables, and only then creates the log.
fn prepare(config: &DrillConfig) -> Result<()> {
    let identities = each(&config.resources, |resource| -> Result<_, jta_xa::BoxError> {
        let source = resource.open()?;
        if let Source::Peer(peer) = &source {
            crate::peer::await_start(peer);
        }
        let recovery = source.clone().for_recovery();
        recovery.check_resource()?;
        table::create(&source, rows::TABLE)?;
        Ok(recovery.open_resource()?.info().identity().to_owned())
    });
    let mut seen = BTreeMap::new();
    for (Resource { name, .. }, identity) in config.resources.iter().zip(identities) {
        let identity =
            identity.map_err(|e| Failure::trouble(e).of(format!("resource {name:?}")))?;
        if let Some(twin) = seen.insert(identity, name) {
            return Err(Failure::usage(format!(
                "resources {twin:?} and {name:?} are the same data, which cannot take an id twice"
            )));
        }
    }
    let (manager, _) =
        config.log.open(Manager::builder().automatic_recovery(false), IfAbsent::Create)?;
    manager.shutdown(Duration::ZERO).map_err(Failure::trouble)
}

impl Monitor {
    /// From here on, Ctrl-C ends the work early, and a second one ends the drill.
    fn begin(tally: Arc<Tally>, length: Duration) -> Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        signal_hook::flag::register_conditional_default(SIGINT, interrupted.clone())
            .and_then(|_| signal_hook::flag::register(SIGINT, interrupted.clone()))
            .map_err(Failure::trouble)?;
        let start = Instant::now();
        Ok(Self { tally, interrupted, start, length, kills: 0, shown: start })
    }

    fn is_cut_short(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed) || self.tally.is_broken()
    }

    /// Shows progress until `done`, or until the work is cut short.
    fn until(&mut self, mut done: impl FnMut() -> bool) {
        while !done() && !self.is_cut_short() {
            if self.shown.elapsed() >= 10 * TICK {
                let (committed, failed) = self.tally.so_far();
                progress(&format!(
                    "{} of {} s, {} kills, {committed} committed, {failed} failed",
                    self.start.elapsed().as_secs(),
                    self.length.as_secs_f64(),
                    self.kills,
                ));
                self.shown = Instant::now();
            }
            // An even beat would let a kill fall only on certain moments of the work.
            sleep(TICK.mul_f64(fastrand::f64()));
        }
    }
}
