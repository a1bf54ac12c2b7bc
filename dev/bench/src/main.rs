//! The benchmark and the soak test. `docs/performance.md` describes the workloads and the method.

mod chart;
mod compare;
mod cost;
mod databases;
mod growth;
mod meter;
mod noop;
mod overload;
mod peer;
mod promptness;
mod snapshots;
mod soak;
mod transfer;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use meter::Load;

const USAGE: &str = "usage: jta-bench WORKLOAD THREADS SECONDS
       jta-bench compare SECONDS ROUNDS [CHART.svg]
       jta-bench cost
       jta-bench growth
       jta-bench overload SECONDS ROUNDS
       jta-bench peer
       jta-bench promptness
       jta-bench snapshots SECONDS ROUNDS
       jta-bench soak SECONDS
workloads: noop-1pc, noop-2pc, noop-2pc-async, fsync,
           transfer, transfer-last-resource, transfer-shared-log, bare-transfer";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &[&str]) -> Result<()> {
    match *arguments {
        ["compare", time, rounds] => compare::run(seconds(time)?, count(rounds)?, None),
        ["compare", time, rounds, chart] => {
            compare::run(seconds(time)?, count(rounds)?, Some(chart))
        }
        ["cost"] => cost::run(),
        ["cost", transactions, branches] => cost::repeat(count(transactions)?, count(branches)?),
        ["overload", time, rounds] => overload::run(seconds(time)?, count(rounds)?),
        ["snapshots", time, rounds] => snapshots::run(seconds(time)?, count(rounds)?),
        ["soak", time] => soak::run(seconds(time)?),
        ["soak-service", postgres, mariadb, process, first, end, ref log @ ..] => {
            let callers = first.parse()?..end.parse()?;
            soak::service::run([postgres, mariadb], process.parse()?, callers, log.first().copied())
        }
        ["peer"] => peer::run(),
        ["promptness"] => promptness::run(),
        ["growth"] => growth::run(),
        ["growth", part, size] => growth::part(part, count(size)?),
        [workload, threads, time] => {
            measure(workload, Load { threads: count(threads)?, time: seconds(time)? })
        }
        _ => bail!(USAGE),
    }
}

fn count(text: &str) -> Result<usize> {
    text.parse()
        .ok()
        .filter(|count| *count > 0)
        .with_context(|| format!("{text:?} is not a count above zero"))
}

fn seconds(text: &str) -> Result<Duration> {
    let time = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    time.filter(|time| !time.is_zero())
        .with_context(|| format!("{text:?} is not a number of seconds"))
}

fn measure(workload: &str, load: Load) -> Result<()> {
    let reading = match workload {
        "fsync" => noop::fsync(load),
        "noop-1pc" => noop::blocking(load, 1),
        "noop-2pc" => noop::blocking(load, 2),
        "noop-2pc-async" => noop::tasks(load),
        "transfer" => transfer::managed(load, transfer::Form::Plain),
        "transfer-last-resource" => transfer::managed(load, transfer::Form::LastResource),
        "transfer-shared-log" => transfer::managed(load, transfer::Form::SharedLog),
        "bare-transfer" => transfer::bare(load),
        _ => bail!("no workload is called {workload:?}\n{USAGE}"),
    }?;
    let [p50, p99] = [0.5, 0.99].map(|share| reading.latency(share).as_secs_f64() * 1e6);
    ensure!(reading.rate > 0.0, "nothing committed in that time");
    println!(r#"{{"p50_microseconds":{p50:.2},"p99_microseconds":{p99:.2}}}"#);
    let (threads, rate) = (load.threads, reading.rate);
    println!(r#"{{"workload":"{workload}","threads":{threads},"commits_per_second":{rate:.0}}}"#);
    Ok(())
}
