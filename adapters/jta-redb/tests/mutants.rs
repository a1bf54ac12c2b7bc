//! The resource suite, as `scripts/mutants` runs it: quick cases first, up to the first failure.

#[path = "store/fixture.rs"]
mod fixture;
#[allow(dead_code)]
#[path = "store/store.rs"]
mod store;

use std::process::exit;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use jta_tck::{Options, ResourceSuite};

fn main() {
    let mut cases: Vec<_> = ResourceSuite::cases().iter().map(|case| case.id()).collect();
    let slow = ["timeout", "racing", "restart_", "long_"];
    cases.sort_by_key(|id| slow.iter().position(|word| id.contains(word)));
    let next = AtomicUsize::new(0);
    let work = || {
        // Each case has a store of its own, so all of them can run side by side.
        while let Some(id) = cases.get(next.fetch_add(1, Ordering::Relaxed)) {
            let options =
                Options::new().patience(Duration::from_secs(15)).exploration(Duration::ZERO);
            let longer = cases.iter().filter(|other| other.contains(id) && other != &id);
            let options = longer.fold(options.only(id), |options, other| options.except(other));
            let report = ResourceSuite::new(fixture::Fixture::new()).run_with(&options);
            if report.failed() > 0 {
                println!("{report}");
                exit(1);
            }
        }
    };
    thread::scope(|scope| (0..6).for_each(|_| drop(scope.spawn(work))));
}
