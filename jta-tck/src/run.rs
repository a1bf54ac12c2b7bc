//! What the three suites share: their settings, their tables, and the running of many cases.

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{OnceLock, PoisonError, RwLock};
use std::thread;
use std::time::Duration;

use crate::verdict::Verdict;
use crate::{Case, CaseReport, Outcome, Report};

/// How to run a suite.
///
/// ```
/// use std::time::Duration;
///
/// let options = jta_tck::Options::new().patience(Duration::from_secs(5)).only("commit");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Options {
    pub(crate) patience: Duration,
    pub(crate) seed: u64,
    pub(crate) threads: NonZeroUsize,
    pub(crate) exploration: Duration,
    filters: Vec<String>,
    exceptions: Vec<String>,
    exact: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            patience: Duration::from_secs(60),
            seed: 1,
            threads: NonZeroUsize::MIN.saturating_add(7),
            exploration: Duration::from_secs(1),
            filters: Vec::new(),
            exceptions: Vec::new(),
            exact: false,
        }
    }
}

impl Options {
    /// Every case, eight at a time, with a minute's patience, a second of exploration and seed 1.
    pub fn new() -> Self {
        Self::default()
    }

    /// How long to wait for one call or condition before the case fails. The thread of a call that
    /// hangs is left behind.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Picks the random call sequences. One seed always gives the same ones.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// How long a case may go on with further races, histories, crashes or branches. Each such case
    /// has a least number of rounds, which it runs in any event, and a greatest. Less time can only
    /// miss a defect.
    pub fn exploration(self, exploration: Duration) -> Self {
        Self { exploration, ..self }
    }

    /// How many cases run at once.
    pub fn threads(self, threads: NonZeroUsize) -> Self {
        Self { threads, ..self }
    }

    /// Runs only the cases whose id contains `text`. Call it again to add more.
    pub fn only(mut self, text: &str) -> Self {
        self.filters.push(text.to_owned());
        self
    }

    /// Leaves out the cases whose id contains `text`. Call it again to leave out more.
    pub fn except(mut self, text: &str) -> Self {
        self.exceptions.push(text.to_owned());
        self
    }

    fn one_case(id: &str) -> Self {
        Self { exact: true, ..Self::new().only(id) }
    }

    fn selects(&self, id: &str) -> bool {
        let matches = |text: &String| if self.exact { id == text } else { id.contains(text) };
        (self.filters.is_empty() || self.filters.iter().any(matches))
            && !self.exceptions.iter().any(matches)
    }
}

/// A row of a suite's table.
#[derive(Clone, Copy)]
pub(crate) struct Entry<Body> {
    pub(crate) case: Case,
    pub(crate) body: Body,
}

/// Whether the case stops the resource, or takes most of its room for prepared branches.
fn runs_alone(id: &str) -> bool {
    id.starts_with("restart_") || id.starts_with("long_scan_")
}

/// Runs the selected cases side by side, and then those that run alone, in turn.
pub(crate) fn run_table<Body: Copy + Sync>(
    suite: &'static str,
    table: &[Entry<Body>],
    options: &Options,
    run: impl Fn(Body) -> Verdict + Sync,
) -> Report {
    let selected = table.iter().filter(|entry| options.selects(entry.case.id));
    let slots: Vec<_> = selected.map(|entry| (entry, OnceLock::new())).collect();
    let next = AtomicUsize::new(0);
    thread::scope(|scope| {
        for _ in 0..options.threads.get().min(slots.len()) {
            // What a thread that fails to start leaves undone runs below.
            let _ = thread::Builder::new().spawn_scoped(scope, || {
                while let Some((entry, slot)) = slots.get(next.fetch_add(1, Ordering::Relaxed)) {
                    if !runs_alone(entry.case.id) {
                        slot.get_or_init(|| run(entry.body));
                    }
                }
            });
        }
    });
    let report = |(entry, slot): (&Entry<Body>, OnceLock<Verdict>)| {
        slot.into_inner().unwrap_or_else(|| run(entry.body)).report(entry.case)
    };
    Report { suite, cases: slots.into_iter().map(report).collect() }
}

/// The body of each `#[test]` that the macros make.
#[doc(hidden)]
pub fn __run_test(module: &str, id: &str, run: fn(&Options) -> Report) {
    // One lock for the whole process, since several suites may share a server.
    static SERVERS: RwLock<()> = RwLock::new(());
    let report = {
        let alone = runs_alone(id);
        let _exclusive = alone.then(|| SERVERS.write().unwrap_or_else(PoisonError::into_inner));
        let _shared = (!alone).then(|| SERVERS.read().unwrap_or_else(PoisonError::into_inner));
        run(&Options::one_case(id))
    };
    assert!(report.failed() == 0 && !report.cases.is_empty(), "\n{report}");
    for CaseReport { outcome, warnings, .. } in &report.cases {
        for warning in warnings {
            let _ = writeln!(io::stderr(), "warning {module}::{id}: {warning}");
        }
        if let Outcome::Skipped(reason) = outcome {
            // The harness would capture `eprintln!`, and a skip must not look like a pass.
            let _ = writeln!(io::stderr(), "skipped {module}::{id}: {reason}");
        }
    }
}

/// Turns a suite's list of cases into its table.
#[doc(hidden)]
#[macro_export]
macro_rules! __table {
    ([] $($module:ident { $($id:ident $clause:literal,)* })*) => {
        &[$($($crate::run::Entry {
            case: $crate::Case { id: stringify!($id), clause: $clause },
            body: $module::$id,
        },)*)*]
    };
}

/// Turns a suite's list of cases into a module of tests.
#[doc(hidden)]
#[macro_export]
macro_rules! __tests {
    ([$name:ident, $suite:expr] $($module:ident { $($id:ident $clause:literal,)* })*) => {
        mod $name {
            #[allow(unused_imports)]
            use super::*;

            #[allow(dead_code)]
            fn __run_suite(options: &$crate::Options) -> $crate::Report {
                $suite.run_with(options)
            }

            $($(
                #[test]
                fn $id() {
                    $crate::__run_test(module_path!(), stringify!($id), __run_suite);
                }
            )*)*
        }
    };
}
