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
    let all: Vec<_> = ResourceSuite::cases().iter().map(|case| case.id()).collect();
    let run = |id: &str| {
        let options = Options::new().patience(Duration::from_secs(10)).exploration(Duration::ZERO);
        let longer = all.iter().filter(|other| other.contains(id) && **other != id);
        let options = longer.fold(options.only(id), |options, other| options.except(other));
        let report = ResourceSuite::new(fixture::Fixture::new()).run_with(&options);
        if report.failed() > 0 {
            println!("{report}");
            exit(1);
        }
    };
    // Each case has a store of its own, so those that sleep can all do so at once.
    let sleeps = |id: &&str| id.contains("timeout") || id.contains("every_outcome");
    let (sleepers, mut others): (Vec<_>, Vec<_>) = all.iter().copied().partition(sleeps);
    others.sort_by_key(|id| {
        ["racing", "restart_", "long_"].iter().position(|word| id.contains(word))
    });
    let next = AtomicUsize::new(0);
    thread::scope(|scope| {
        for id in sleepers {
            scope.spawn(move || run(id));
        }
        for _ in 0..8 {
            scope.spawn(|| {
                while let Some(id) = others.get(next.fetch_add(1, Ordering::Relaxed)) {
                    run(id);
                }
            });
        }
    });
}
