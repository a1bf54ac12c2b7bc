//! Counts and latencies.

use std::time::Duration;

use jta_log::Heuristic;

use crate::protocol::Outcome;
use crate::recovery::Backlog;

/// A snapshot of what a manager has done since it was opened, and of what it still owes.
///
/// With the `metrics` feature the same figures go to the `metrics` crate, under the names given
/// here. Each has the label `log`, the manager's [log id](crate::Manager::log_id).
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Transactions begun.
    pub begun: u64,
    /// Transactions in flight now (`jta_transactions_open`).
    pub open: u64,
    /// Transactions committed (`jta_transactions_total`, with `outcome="committed"`).
    pub committed: u64,
    /// Transactions rolled back, timeouts included (`outcome="rolled_back"`).
    pub rolled_back: u64,
    /// Transactions in which a resource went its own way (`outcome="heuristic"`).
    pub heuristic: u64,
    /// Transactions whose caller was told that the outcome is unknown (`outcome="unknown"`).
    pub unknown: u64,
    /// Transactions that timed out (`jta_timeouts_total`).
    pub timed_out: u64,
    /// Transactions that the manager rolled back to end a deadlock (`jta_deadlocks_total`).
    pub deadlocks: u64,
    /// Branches that recovery has finished (`jta_branches_recovered_total`).
    pub recovered: u64,
    /// Transactions that wait for a resource, the log, a superior or an operator
    /// (`jta_transactions_in_doubt`).
    pub in_doubt: u64,
    /// Those among them that only an operator can end (`jta_transactions_damaged`).
    pub damaged: u64,
    /// The age of the oldest transaction in doubt (`jta_oldest_in_doubt_seconds`).
    pub oldest_in_doubt: Option<Duration>,
    /// Resources in which the last pass of recovery met a problem (`jta_resources_failing`). They may
    /// hold prepared branches that no other figure counts.
    pub failing_resources: u64,
    /// How long successful calls to commit took (`jta_commit_seconds`).
    pub commit_latency: Latency,
}

/// Each doubling of the time is split into this many buckets.
const STEPS: u32 = 4;
/// Enough to reach from a nanosecond to a quarter of an hour.
const BUCKETS: usize = 40 * STEPS as usize;

/// A histogram of durations.
#[derive(Clone, Default)]
pub struct Latency {
    /// Empty until the first value.
    buckets: Vec<u64>,
}

impl Latency {
    #[inline]
    fn record(&mut self, duration: Duration) {
        let nanos = (duration.as_nanos() as u64).max(STEPS.into());
        let power = nanos.ilog2();
        let step = (nanos >> (power - STEPS.ilog2())) as u32 - STEPS;
        if self.buckets.is_empty() {
            self.buckets = vec![0; BUCKETS];
        }
        self.buckets[((power * STEPS + step) as usize).min(BUCKETS - 1)] += 1;
    }

    /// How many durations it holds.
    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// The duration that this share of all (0.5 for the median) did not exceed, rounded up by at
    /// most a quarter. `None` if there are none.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        let rank = ((self.count() as f64 * share.clamp(0.0, 1.0)).ceil() as u64).max(1);
        let mut seen = 0;
        let bucket = self.buckets.iter().position(|count| {
            seen += count;
            seen >= rank
        })? as u32;
        let (power, step) = (bucket / STEPS, bucket % STEPS);
        Some(Duration::from_nanos((u64::from(STEPS + step + 1) << power) / u64::from(STEPS)))
    }
}

impl std::fmt::Debug for Latency {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Latency")
            .field("count", &self.count())
            .field("p50", &self.quantile(0.5))
            .field("p99", &self.quantile(0.99))
            .finish()
    }
}

#[derive(Clone, Copy)]
enum Kind {
    Committed,
    RolledBack,
    Heuristic,
    Unknown,
}

/// How one transaction ended.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    kind: Kind,
    timed_out: bool,
    took: Duration,
}

impl Sample {
    #[inline]
    pub(crate) fn new(outcome: Outcome, timed_out: bool, took: Duration) -> Self {
        let kind = match outcome {
            Outcome::Committed | Outcome::ReadOnly => Kind::Committed,
            Outcome::RolledBack => Kind::RolledBack,
            Outcome::Heuristic(Heuristic::Unknown) | Outcome::Undecided | Outcome::Prepared => {
                Kind::Unknown
            }
            Outcome::Heuristic(_) => Kind::Heuristic,
        };
        Self { kind, timed_out, took }
    }

    #[cfg(feature = "metrics")]
    pub(crate) fn publish(self, log: &metrics::Label) {
        let outcome = ["committed", "rolled_back", "heuristic", "unknown"][self.kind as usize];
        let labels = vec![log.clone(), metrics::Label::new("outcome", outcome)];
        metrics::counter!("jta_transactions_total", labels).increment(1);
        if self.timed_out {
            metrics::counter!("jta_timeouts_total", vec![log.clone()]).increment(1);
        }
        if let Kind::Committed = self.kind {
            metrics::histogram!("jta_commit_seconds", vec![log.clone()]).record(self.took);
        }
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    kinds: [u64; 4],
    timed_out: u64,
    latency: Latency,
}

impl Counters {
    #[inline]
    pub(crate) fn count(&mut self, sample: Sample) {
        self.kinds[sample.kind as usize] += 1;
        self.timed_out += u64::from(sample.timed_out);
        if let Kind::Committed = sample.kind {
            self.latency.record(sample.took);
        }
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.timed_out += other.timed_out;
        self.latency.buckets.resize(BUCKETS, 0);
        let kinds = self.kinds.iter_mut().zip(&other.kinds);
        for (sum, count) in kinds.chain(self.latency.buckets.iter_mut().zip(&other.latency.buckets))
        {
            *sum += count;
        }
    }

    pub(crate) fn into_stats(self, begun: u64, deadlocks: u64, backlog: &Backlog) -> Stats {
        let [committed, rolled_back, heuristic, unknown] = self.kinds;
        Stats {
            begun,
            open: begun - self.kinds.iter().sum::<u64>(),
            committed,
            rolled_back,
            heuristic,
            unknown,
            timed_out: self.timed_out,
            deadlocks,
            commit_latency: self.latency,
            recovered: backlog.recovered,
            in_doubt: backlog.in_doubt,
            damaged: backlog.heuristic,
            oldest_in_doubt: backlog.oldest,
            failing_resources: backlog.failing_resources,
        }
    }
}

#[cfg(feature = "metrics")]
impl Stats {
    pub(crate) fn publish(&self, log: &metrics::Label) {
        let gauge = |name: &'static str| metrics::gauge!(name, vec![log.clone()]);
        gauge("jta_transactions_open").set(self.open as f64);
        gauge("jta_transactions_in_doubt").set(self.in_doubt as f64);
        gauge("jta_resources_failing").set(self.failing_resources as f64);
        gauge("jta_transactions_damaged").set(self.damaged as f64);
        gauge("jta_oldest_in_doubt_seconds").set(self.oldest_in_doubt.unwrap_or_default());
        metrics::counter!("jta_branches_recovered_total", vec![log.clone()])
            .absolute(self.recovered);
    }
}
