//! The quick run across services.

use jta_sim::Simulation;

/// `scripts/planted-bugs` reads this line.
const QUICK_RUN: u64 = 600;

#[test]
fn transactions_across_services_keep_every_invariant_and_meet_every_kind_of_event() {
    let simulation = Simulation::default().across_services();
    let coverage = simulation.run(0..QUICK_RUN).unwrap_or_else(|f| panic!("{f}"));
    assert_eq!(coverage.missing(), [""; 0], "the seeds met only:\n{coverage}");
}

#[test]
fn a_failure_across_services_prints_its_seed_and_replays_exactly() {
    let simulation = Simulation::default().across_services().with_lying_stores();
    let failure = simulation.run(0..100).expect_err("the lies go unnoticed");
    let advice = format!("scripts/simulate --wire --seed {}", failure.seed);
    assert!(failure.to_string().contains(&advice), "{failure}");
    assert_eq!(simulation.replay(failure.seed).1, Err(failure));
}

#[test]
fn a_seed_across_services_runs_the_same_after_others_and_without_a_trace() {
    let simulation = Simulation::default().across_services();
    let alone = (0..20).map(|seed| simulation.replay(seed).1.unwrap());
    assert_eq!(simulation.run(0..20).unwrap(), alone.sum());
}
