//! Everything of a run that lies outside the managers.

use std::cell::{Cell, RefCell};
use std::fmt;

use super::coverage::{Coverage, Event};
use super::executor;
use super::history::History;
use super::link::Session;
use super::network::Method;
use super::node::Node;
use super::shared_log::Database;
use super::store::Store;
use super::weather::Weather;
use crate::Manager;

#[derive(Default)]
pub(super) struct World {
    pub(super) stores: Vec<Store>,
    pub(super) nodes: Vec<Node>,
    pub(super) database: Database,
    pub(super) history: History,
    /// The connections that were opened for work, and have not closed.
    pub(super) sessions: Vec<Session>,
    pub(super) sessions_opened: usize,
    /// Calls that could still change a branch.
    pub(super) calls_in_flight: usize,
    pub(super) transactions_left: usize,
    pub(super) snapshots_left: usize,
    pub(super) clients_at_work: usize,
    /// How many more times a manager may crash or freeze.
    pub(super) mishaps_left: usize,
    /// Every manager of the run. None is dropped before its end, since a crash runs no destructor.
    pub(super) managers: Vec<Manager>,
}

/// What a run leaves.
#[derive(Default)]
pub(super) struct Minutes {
    pub(super) coverage: Coverage,
    pub(super) violation: Option<String>,
    /// Kept only on request.
    pub(super) trace: Option<Vec<String>>,
}

thread_local! {
    pub(super) static WORLD: RefCell<World> = RefCell::default();
    pub(super) static MINUTES: RefCell<Minutes> = RefCell::default();
    pub(super) static WEATHER: Cell<Weather> = Cell::default();
}

/// `visit` must not call a manager.
pub(super) fn world<R>(visit: impl FnOnce(&mut World) -> R) -> R {
    WORLD.with_borrow_mut(visit)
}

/// Whether the fault that `rate` picks from the weather strikes now.
pub(super) fn strikes(rate: fn(Weather) -> usize) -> bool {
    super::dice::one_in(rate(WEATHER.get()))
}

/// Like [`strikes`], for a fault of one call.
pub(super) fn strikes_at(method: Method, rate: fn(Weather) -> usize) -> bool {
    let weather = WEATHER.get();
    super::dice::one_in(rate(weather).min(if weather.focus == Some(method) {
        3
    } else {
        usize::MAX
    }))
}

pub(super) fn count(event: Event) {
    MINUTES.with_borrow_mut(|minutes| minutes.coverage.count(event));
}

/// Adds a line to the trace.
macro_rules! note {
    ($($line:tt)*) => { $crate::sim::world::write_line(format_args!($($line)*)) };
}
pub(super) use note;

pub(super) fn write_line(line: fmt::Arguments<'_>) {
    MINUTES.with_borrow_mut(|minutes| {
        if let (Some(trace), None) = (&mut minutes.trace, &minutes.violation) {
            trace.push(format!("{:9.3} ms  {line}", executor::now().as_secs_f64() * 1e3));
        }
    });
}

/// Ends the run. The first violation is the one that counts.
pub(super) fn fail(violation: String) {
    MINUTES.with_borrow_mut(|minutes| {
        if minutes.violation.is_none() {
            minutes.violation = Some(violation);
            executor::spawn(executor::OUTSIDE, async { executor::kill_all() });
        }
    });
}

pub(super) fn has_failed() -> bool {
    MINUTES.with_borrow(|minutes| minutes.violation.is_some())
}
