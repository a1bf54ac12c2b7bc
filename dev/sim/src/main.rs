//! Runs many seeds, or replays one. `scripts/simulate` builds and calls this.

use std::process::ExitCode;
use std::time::Instant;

use jta_sim::Simulation;

const USAGE: &str = "usage: simulate [COUNT [FIRST_SEED]]   run COUNT seeds; a million by default
       simulate --seed SEED             show all that happens under one seed
       simulate --wire ...              either of those, across services";

fn main() -> ExitCode {
    let mut arguments: Vec<String> = std::env::args().skip(1).collect();
    let mut simulation = Simulation::default();
    if arguments.first().is_some_and(|first| first == "--wire") {
        arguments.remove(0);
        simulation = simulation.across_services();
    }
    let run = |count, first| run(simulation, count, first);
    let replay = arguments.first().is_some_and(|first| first == "--seed");
    let numbers = arguments[usize::from(replay)..].iter().map(|number| number.parse().ok());
    let result = match (replay, numbers.collect::<Option<Vec<u64>>>().as_deref()) {
        (true, Some(&[seed])) => {
            let (trace, result) = simulation.replay(seed);
            println!("{}", trace.join("\n"));
            result.map(|_| format!("seed {seed} passes"))
        }
        (false, Some(&[])) => run(1_000_000, 0),
        (false, Some(&[count])) => run(count, 0),
        (false, Some(&[count, first])) if first.checked_add(count).is_some() => run(count, first),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    match result {
        Ok(summary) => println!("{summary}"),
        Err(failure) => {
            eprintln!("{failure}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

fn run(simulation: Simulation, count: u64, first: u64) -> Result<String, jta_sim::Failure> {
    let started = Instant::now();
    let coverage = simulation.run(first..first + count)?;
    let missing = coverage.missing().into_iter().map(|name| format!("{:>12}  {name}\n", 0));
    let (missing, took) = (missing.collect::<String>(), started.elapsed());
    Ok(format!("{coverage}{missing}{count} seeds from {first} pass, in {took:.1?}"))
}
