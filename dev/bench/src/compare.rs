//! Every workload beside its baseline, alternating, each run in a process of its own.

use std::collections::BTreeMap;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::chart;
use crate::databases::Databases;

const BITRONIX: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/bitronix/bitronix-bench");
/// The JVM needs this long to warm up for `transfer`.
const JVM_WARM_UP: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Run {
    Ours(&'static str, usize),
    Bitronix(&'static str, usize),
}

use Run::{Bitronix, Ours};

/// Each run, and the baseline that it is divided by.
const RATIOS: [(Run, Run); 10] = [
    (Ours("noop-1pc", 2), Ours("noop-1pc", 1)),
    (Ours("noop-2pc", 1), Ours("fsync", 1)),
    (Ours("noop-2pc-async", 4_096), Ours("fsync", 1)),
    (Ours("noop-2pc", 64), Bitronix("noop-2pc", 64)),
    (Ours("transfer", 1), Bitronix("transfer", 1)),
    (Ours("transfer", 1), Ours("bare-transfer", 1)),
    (Ours("transfer", 16), Bitronix("transfer", 16)),
    (Ours("transfer", 16), Ours("bare-transfer", 16)),
    (Ours("transfer-last-resource", 16), Ours("bare-transfer", 16)),
    (Ours("transfer-shared-log", 16), Ours("transfer", 16)),
];

impl std::fmt::Display for Run {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Ours(workload, threads) => write!(f, "{workload}, {threads}"),
            Bitronix(workload, threads) => write!(f, "Bitronix {workload}, {threads}"),
        }
    }
}

/// The numbers in a run's lines of JSON, by name.
type Figures = BTreeMap<String, f64>;

impl Run {
    fn once(self, time: Duration, databases: &Databases) -> Result<Figures> {
        let (program, workload, threads, time) = match self {
            Ours(workload, threads) => (std::env::current_exe()?, workload, threads, time),
            Bitronix(name @ "transfer", threads) => {
                (BITRONIX.into(), name, threads, time.max(JVM_WARM_UP))
            }
            Bitronix(workload, threads) => (BITRONIX.into(), workload, threads, time),
        };
        let output = Command::new(program)
            .args([workload, &threads.to_string(), &time.as_secs_f64().to_string()])
            .envs(databases.environment())
            .stderr(Stdio::inherit())
            .output()?;
        ensure!(output.status.success(), "{self} failed");
        let mut figures = Figures::new();
        for line in String::from_utf8(output.stdout)?.lines() {
            let fields: BTreeMap<String, Value> =
                serde_json::from_str(line).context(line.to_owned())?;
            figures.extend(
                fields.into_iter().filter_map(|(name, value)| Some((name, value.as_f64()?))),
            );
        }
        Ok(figures)
    }
}

pub(crate) fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    Some((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0)
}

/// The clock ticks since boot that a hypervisor gave to other guests, and all ticks.
fn stolen_ticks() -> Option<(f64, f64)> {
    let stat = std::fs::read_to_string("/proc/stat").ok()?;
    // Steal is the eighth number. Those after it repeat time that the first two include.
    let fields = stat.split_whitespace().skip(1).take(8);
    let ticks: Vec<f64> = fields.map(|field| field.parse().ok()).collect::<Option<_>>()?;
    Some((*ticks.get(7)?, ticks.iter().sum()))
}

pub(crate) fn run(time: Duration, rounds: usize, chart: Option<&str>) -> Result<()> {
    let databases = Databases::open()?;
    let mut order: Vec<Run> = Vec::new();
    for run in RATIOS.iter().flat_map(|(run, baseline)| [*run, *baseline]) {
        if !order.contains(&run) {
            order.push(run);
        }
    }
    let mut results: BTreeMap<Run, Vec<Figures>> = BTreeMap::new();
    let mut stolen = Vec::new();
    for round in 1..=rounds {
        let before = stolen_ticks();
        // A disk can stay slow for a while after a heavy run, so each run gets both its neighbours.
        let mut runs = order.clone();
        if round % 2 == 0 {
            runs.reverse();
        }
        for run in &runs {
            let figures = run.once(time, &databases)?;
            eprintln!("round {round}: {run}: {figures:?}");
            results.entry(*run).or_default().push(figures);
        }
        if let Some((before, after)) = before.zip(stolen_ticks()) {
            stolen.push(format!("{:.0}%", 100.0 * (after.0 - before.0) / (after.1 - before.1)));
        }
    }
    let figure = |run: &Run, name: &str| {
        median(results[run].iter().filter_map(|f| f.get(name).copied()).collect())
    };
    println!("| Workload, threads | Commits a second | p50, µs | p99, µs |\n|---|--:|--:|--:|");
    for run in &order {
        let cell = |name| match figure(run, name) {
            Some(value) if value < 10.0 => format!("{value:.2}"),
            value => value.map_or(String::new(), |value| format!("{value:.0}")),
        };
        let cells = ["commits_per_second", "p50_microseconds", "p99_microseconds"].map(cell);
        println!("| {run} | {} |", cells.join(" | "));
    }
    println!("\n| Workload, threads | Against | Ratio | Single rounds |");
    println!("|---|---|--:|--:|");
    let rates = |run: &Run| -> Result<Vec<f64>> {
        let rate = |figures: &Figures| figures.get("commits_per_second").copied();
        results[run].iter().map(rate).collect::<Option<_>>().context("a run gave no rate")
    };
    let mut bars = Vec::new();
    for (run, baseline) in RATIOS {
        let (ours, theirs) = (rates(&run)?, rates(&baseline)?);
        let mut single: Vec<f64> = ours.iter().zip(&theirs).map(|(a, b)| a / b).collect();
        single.sort_by(f64::total_cmp);
        let (ours, theirs) = median(ours).zip(median(theirs)).context("no round was run")?;
        let ratio = ours / theirs;
        let range = format!("{:.2} to {:.2}", single[0], single[rounds - 1]);
        println!("| {run} | {baseline} | {ratio:.2} | {range} |");
        bars.push(chart::Bar { label: format!("{run} ÷ {baseline}"), ratio });
    }
    if !stolen.is_empty() {
        println!("\nCPU time that the host took away, by round: {}.", stolen.join(", "));
    }
    if let Some(path) = chart {
        std::fs::write(path, chart::draw(&bars)).with_context(|| format!("cannot write {path}"))?;
    }
    Ok(())
}
