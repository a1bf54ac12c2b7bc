//! Checks that nothing keeps growing over the second half of a run.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::compare::median;

#[derive(Clone, Copy)]
pub(super) enum Unit {
    Memory,
    /// Threads, descriptors or sessions.
    Handles,
    Rows,
    StoredBytes,
}

impl Unit {
    /// The most that still counts as level after `before`. Pools fill and empty with the bursts,
    /// markers are deleted in batches, and a table's file follows the rhythm of autovacuum.
    fn allowance(self, before: f64) -> f64 {
        match self {
            Self::Memory => before * 1.05 + 256.0 * 1024.0,
            Self::Handles => before * 1.1 + 4.0,
            Self::Rows => before * 1.1 + 40.0,
            Self::StoredBytes => before * 1.1 + 64.0 * 1024.0,
        }
    }
}

pub(super) struct Measure {
    name: String,
    unit: Unit,
    value: u64,
}

impl Measure {
    pub(super) fn new(name: &str, unit: Unit, value: u64) -> Self {
        Self { name: name.to_owned(), unit, value }
    }
}

#[derive(Default)]
pub(super) struct Samples(BTreeMap<String, (Unit, Vec<(Duration, u64)>)>);

impl Samples {
    pub(super) fn add(&mut self, time: Duration, measures: impl IntoIterator<Item = Measure>) {
        for Measure { name, unit, value } in measures {
            self.0.entry(name).or_insert((unit, Vec::new())).1.push((time, value));
        }
    }

    /// Compares each measure's median in the last quarter of the run with that in the third.
    pub(super) fn check(&self, run: Duration) -> Result<()> {
        println!("\n| Median of each quarter | 1 | 2 | 3 | 4 | Allowed in 4 |");
        println!("|---|--:|--:|--:|--:|--:|");
        let mut growing = Vec::new();
        for (name, (unit, samples)) in &self.0 {
            let quarter = |number: u32| {
                let range = run * (number - 1) / 4..run * number / 4;
                let within = samples.iter().filter(|(time, _)| range.contains(time));
                median(within.map(|(_, value)| *value as f64).collect())
                    .with_context(|| format!("quarter {number} has no sample of the {name}"))
            };
            let [first, second, third, last] = [quarter(1)?, quarter(2)?, quarter(3)?, quarter(4)?];
            let allowed = unit.allowance(third);
            println!(
                "| {name} | {first:.0} | {second:.0} | {third:.0} | {last:.0} | {allowed:.0} |"
            );
            if last > allowed {
                growing.push(name.as_str());
            }
        }
        ensure!(growing.is_empty(), "these are not level: {}", growing.join(", "));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(unit: Unit, value: impl Fn(u64) -> u64) -> Result<()> {
        let mut samples = Samples::default();
        for second in (0..1_800).step_by(10) {
            samples.add(Duration::from_secs(second), [Measure::new("things", unit, value(second))]);
        }
        samples.check(Duration::from_secs(1_800))
    }

    #[test]
    fn steady_growth_fails_and_growth_that_has_ended_passes() {
        let leaks = [
            (Unit::Memory, 20 << 20, 300_000),
            (Unit::Handles, 100, 4),
            (Unit::Rows, 0, 60),
            (Unit::StoredBytes, 100_000, 300_000),
        ];
        for (unit, start, each_minute) in leaks {
            let error = check(unit, |second| start + each_minute * second / 60).unwrap_err();
            assert_eq!(error.to_string(), "these are not level: things");
            check(unit, |second| start + each_minute * second.min(900) / 60).unwrap();
        }
    }
}
