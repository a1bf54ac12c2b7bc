//! One run from its seed to its verdict, and many side by side.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{fmt, thread};

use jta_lying_disk::Disk;

use super::coverage::{Coverage, Event};
use super::executor::{self, OUTSIDE, sleep};
use super::history::History;
use super::node::{self, Node};
use super::store::Store;
use super::weather::Weather;
use super::world::{MINUTES, Minutes, WEATHER, WORLD, World, count, fail, has_failed, note, world};
use super::{deadlocks, dice, wire};
use crate::Manager;
use crate::protocol::Outcome;
use crate::recovery::InFlight;
use crate::transaction::stats::Sample;

/// The longest that faults go on, in simulated time.
const STORM: Duration = Duration::from_secs(3);
/// How long recovery then has, with no help but the operator's.
const AFTERMATH: Duration = Duration::from_secs(20);
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// Simulated threads that block pile up on the stack.
const STACK_SIZE: usize = 64 << 20;

/// A seed whose run broke an invariant.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Failure {
    /// The seed.
    pub seed: u64,
    /// What did not hold.
    pub violation: String,
    /// Whether it ran [across services](Simulation::across_services).
    pub across_services: bool,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, violation, across_services } = self;
        let wire = if *across_services { " --wire" } else { "" };
        write!(
            f,
            "seed {seed} fails: {violation}\nReplay it with `scripts/simulate{wire} --seed {seed}`."
        )
    }
}

impl std::error::Error for Failure {}

/// Runs seeds.
#[derive(Debug, Default, Clone, Copy)]
pub struct Simulation {
    lying_stores: bool,
    across_services: bool,
}

impl Simulation {
    /// Lets the stores roll back branches that they say they have committed. No manager can be
    /// right then, which shows that the checks can fail.
    #[must_use]
    pub fn with_lying_stores(self) -> Self {
        Self { lying_stores: true, ..self }
    }

    /// Runs transactions across services, over the rules of `jta-http`.
    #[must_use]
    pub fn across_services(self) -> Self {
        Self { across_services: true, ..self }
    }

    /// Runs the seeds on every core.
    ///
    /// # Errors
    /// The failure with the lowest seed.
    pub fn run(self, seeds: Range<u64>) -> Result<Coverage, Failure> {
        let (next, end) = (AtomicU64::new(seeds.start), AtomicU64::new(seeds.end));
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let shares = on_threads(cores, || {
            let mut coverage = Coverage::default();
            loop {
                let seed = next.fetch_add(1, Ordering::Relaxed);
                if seed >= end.load(Ordering::Relaxed) {
                    return Ok(coverage);
                }
                let minutes = self.play(seed, None);
                if let Some(violation) = minutes.violation {
                    end.fetch_min(seed, Ordering::Relaxed);
                    return Err(Failure { seed, violation, across_services: self.across_services });
                }
                coverage.add(&minutes.coverage);
            }
        });
        let total = shares.iter().flatten().cloned().sum();
        let failures = shares.into_iter().filter_map(Result::err);
        failures.min_by_key(|failure| failure.seed).map_or(Ok(total), Err)
    }

    /// Runs one seed, and also returns a line for each thing that happened.
    pub fn replay(self, seed: u64) -> (Vec<String>, Result<Coverage, Failure>) {
        let minutes = on_threads(1, || self.play(seed, Some(Vec::new()))).swap_remove(0);
        let failure = minutes.violation.map(|violation| Failure {
            seed,
            violation,
            across_services: self.across_services,
        });
        (minutes.trace.unwrap_or_default(), failure.map_or(Ok(minutes.coverage), Err))
    }

    fn play(self, seed: u64, trace: Option<Vec<String>>) -> Minutes {
        dice::seed(seed);
        executor::reset(dice::pick(&[0, 0, 30, 100, 300]));
        MINUTES.set(Minutes { trace, ..Minutes::default() });
        WEATHER.set(Weather::draw());
        let fights = deadlocks::is_run_of(seed) && !self.lying_stores && !self.across_services;
        if self.across_services {
            WORLD.set(wire::build(self.lying_stores));
        } else if !fights {
            WORLD.set(self.build());
        }
        count(Event::Run);
        note!("{:?}", WEATHER.get());
        (0..world(|world| world.nodes.len())).for_each(node::start);
        let over = Rc::new(Cell::new(false));
        let ending = over.clone();
        executor::spawn(OUTSIDE, async move {
            if fights {
                deadlocks::run().await
            } else {
                oversee().await
            }
            ending.set(true);
        });
        while !over.get() && !has_failed() && executor::step() {}
        let minutes = MINUTES.take();
        tear_down();
        minutes
    }

    fn build(self) -> World {
        let on_disk = |is_subordinate| {
            let disk = Disk::new(dice::number()).with_segment_slots(dice::pick(&[2, 4]));
            Node { disk: Some(disk), is_subordinate, ..Node::default() }
        };
        let mut nodes = match dice::one_in(3) {
            true => (0..dice::within(2..=3)).map(|_| Node::default()).collect(),
            false => vec![on_disk(false)],
        };
        nodes.extend((dice::within(..5) < 2).then(|| on_disk(true)));
        let mut stores: Vec<_> = (0..dice::within(2..=3)).map(Store::new).collect();
        stores.iter_mut().for_each(|store| store.lies = self.lying_stores);
        World {
            history: History { calm: WEATHER.get().is_calm(), ..History::default() },
            nodes,
            stores,
            transactions_left: dice::within(2..=10),
            snapshots_left: dice::pick(&[0, 0, 0, 12]),
            mishaps_left: dice::within(1..=5),
            ..World::default()
        }
    }
}

fn on_threads<T: Send>(count: usize, work: impl Fn() -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let start = |_| thread::Builder::new().stack_size(STACK_SIZE).spawn_scoped(scope, &work);
        let threads: Vec<_> = (0..count).map(start).collect();
        let join = |thread: std::io::Result<thread::ScopedJoinHandle<'_, T>>| {
            thread.expect("a thread starts").join().unwrap_or_else(|p| std::panic::resume_unwind(p))
        };
        threads.into_iter().map(join).collect()
    })
}

async fn oversee() {
    let working = || world(|world| world.transactions_left + world.clients_at_work > 0);
    while working() && executor::now() < STORM {
        sleep(LOOK_EVERY / 5).await;
    }
    sleep(dice::up_to(600)).await;
    note!("the faults stop");
    WEATHER.set(Weather::default());
    world(|world| world.transactions_left = 0);
    let deadline = executor::now() + AFTERMATH;
    while let Some(leftover) = leftover() {
        if executor::now() > deadline {
            return fail(format!("{AFTERMATH:?} after the last fault, {leftover}"));
        }
        sleep(LOOK_EVERY).await;
    }
    world(|world| world.history.judge());
    wire::judge();
}

/// The first thing that is not yet at rest.
fn leftover() -> Option<String> {
    let outside = world(|World { stores, history, nodes, database, .. }| {
        let starting = |node: &Node| !node.gone && (node.manager.is_none() || node.condemned);
        (stores.iter().find_map(|store| store.leftover(history)))
            .or_else(|| nodes.iter().any(starting).then(|| "a manager is down".to_owned()))
            .or_else(|| database.records.values().next().map(|r| format!("the log holds {r:?}")))
    });
    let busy = || world(|world| world.calls_in_flight + world.clients_at_work > 0);
    let managers = || -> Vec<Manager> {
        world(|world| world.nodes.iter().filter_map(|node| node.manager.clone()).collect())
    };
    outside
        .or_else(wire::leftover)
        .or_else(|| managers().iter().find_map(owed))
        .or_else(|| busy().then(|| "a call has not returned".to_owned()))
        .or_else(|| world(|world| world.nodes.iter().find_map(|node| logged(node.disk.as_ref()?))))
}

fn owed(manager: &Manager) -> Option<String> {
    let (open, in_doubt) = (manager.coordinator().transactions.count(), manager.stats().in_doubt);
    (open > 0 || in_doubt > 0).then(|| {
        format!("a manager has {open} open and {in_doubt} in doubt: {:?}", manager.unfinished())
    })
}

fn logged(disk: &Disk) -> Option<String> {
    match disk.inspect() {
        Ok(contents) => contents.records.first().map(|record| format!("the log holds {record:?}")),
        Err(error) => Some(format!("the log cannot be read: {error}")),
    }
}

fn tear_down() {
    executor::kill_all();
    executor::kill(OUTSIDE);
    wire::tear_down();
    let world = WORLD.take();
    world.nodes.iter().filter_map(|node| node.disk.as_ref()).for_each(Disk::kill);
    // A transaction in flight and its coordinator hold each other.
    for coordinator in world.managers.iter().map(Manager::coordinator) {
        for transaction in coordinator.transactions.all() {
            let sample = Sample::new(Outcome::Undecided, false, Duration::ZERO);
            coordinator.transactions.remove(&transaction.serial, sample);
            transaction.superior.iter().for_each(|xid| coordinator.imports.remove(xid));
        }
    }
    drop(world);
    executor::drop_locals();
}
