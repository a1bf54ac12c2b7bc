//! Recovery on demand, and what it leaves.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use jta_api::Fault;
use jta_log::{LogError, LogErrorKind, Record};
use jta_xa::{XaCode, XaError, Xid};

use super::Entry;
use crate::coordinator::Coordinator;
use crate::platform::{now, wall_clock};
use crate::stats::Stats;
use crate::watch::{before, from_now};

/// The pause between the rounds of a recovery that somebody waits for.
const ROUND_PAUSE: Duration = Duration::from_millis(50);

/// What is left after [`Manager::recover`](crate::Manager::recover) or
/// [`Manager::drain`](crate::Manager::drain).
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
#[must_use]
pub struct Recovery {
    /// The transactions that wait for a resource, a superior or an operator.
    pub unfinished: Vec<Record>,
    /// What stands in the way, by resource.
    pub problems: Vec<Fault>,
    /// Why the log could not be read or written. While it cannot be read, nothing is rolled back.
    pub log_error: Option<LogError>,
    /// Prepared branches in our format that this log knows nothing of. They are left alone.
    pub strangers: Vec<Stranger>,
    /// How many prepared branches another live instance of a shared log answers for.
    pub elsewhere: usize,
    /// How many transactions are in flight.
    pub open: usize,
    drained: bool,
}

/// A prepared branch of another log, or of an opening that this log does not know.
/// [`list_branches`](crate::list_branches) tells which.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stranger {
    /// The registered name of the resource that lists it.
    pub resource: String,
    /// Its XID.
    pub xid: Xid,
}

impl Recovery {
    /// Whether every registered resource has been scanned, and this manager owes nothing.
    /// Transactions in flight, and those of other logs and instances, do not count.
    pub fn is_clean(&self) -> bool {
        self.unfinished.is_empty() && self.problems.is_empty() && self.log_error.is_none()
    }

    /// Whether the manager [is clean](Self::is_clean), and had no transaction in flight and took no
    /// more when that was checked. If every resource that it ever used was registered, its own log
    /// may then be thrown away.
    pub fn is_drained(&self) -> bool {
        self.drained && self.is_clean()
    }
}

impl Coordinator {
    /// Goes round until nothing is left, or only what no further round can change.
    pub(crate) async fn recover(&self, deadline: Instant) -> Recovery {
        loop {
            let (report, retry) = self.round(deadline).await;
            if !retry || now() + ROUND_PAUSE >= deadline {
                return report;
            }
            self.platform.alarm(from_now(ROUND_PAUSE)).await;
        }
    }

    pub(crate) async fn drain(&self, deadline: Instant) -> Recovery {
        self.live.close();
        let drained = before(&self.platform, deadline, self.live.emptied()).await.is_some();
        Recovery { drained, ..self.recover(deadline).await }
    }

    /// Reads the log and passes over every resource. Also returns whether another round may help.
    pub(crate) async fn round(&self, deadline: Instant) -> (Recovery, bool) {
        let mut report = Recovery::default();
        if self.check_running().is_err() {
            report.log_error =
                Some(LogError::new(LogErrorKind::Closed, "the manager has shut down"));
            report.unfinished = self.unfinished();
            return (report, false);
        }
        // A round always gets to finish a first try, unless something hangs.
        let deadline = deadline.max(from_now(self.settings.call_deadline));
        let silent = || LogError::new(LogErrorKind::Io, "the log did not answer in time");
        let read = before(&self.platform, deadline, self.supervisor.demand()).await;
        let resources: Vec<_> = self.directory.recoverable().collect();
        let passes =
            resources.iter().map(|r| before(&self.platform, deadline, r.station.duty.demand()));
        let passes = join_all(passes).await;
        before(&self.platform, deadline, self.retire_leftovers()).await;
        let mut retry = false;
        for (registered, passed) in resources.into_iter().zip(passes) {
            let findings = registered.station.findings.lock().clone();
            let silence =
                passed.is_none().then(|| XaError::new(XaCode::RM_FAIL, "no answer in time"));
            let mut problems: Vec<_> = findings.problems.into_values().chain(silence).collect();
            if problems.is_empty() && findings.retry {
                problems
                    .push(XaError::new(XaCode::RETRY, "it has branches that are not settled yet"));
            }
            let name = &registered.name;
            report.problems.extend(problems.into_iter().map(|error| Fault::new(name, error)));
            let stranger = |xid| Stranger { resource: name.clone(), xid };
            report.strangers.extend(findings.strangers.into_iter().map(stranger));
            report.elsewhere += findings.elsewhere;
            retry |= findings.retry
                || (self.live.count() == 0 && !registered.station.spent.lock().is_empty());
        }
        // One look, and before the flush: what it no longer shows is then gone from the log too.
        let (failure, unsettled) = {
            let ledger = self.ledger.lock();
            report.unfinished = ledger.entries.values().map(Entry::to_record).collect();
            (ledger.failure.clone(), !ledger.unsettled.is_empty())
        };
        report.open = self.live.count();
        let flushed = before(&self.platform, deadline, self.flush_log()).await;
        report.log_error = match (read, flushed) {
            (Some(()), Some(flushed)) => failure.or(flushed.err()),
            _ => Some(silent()),
        };
        if unsettled {
            let message = "the log has yet to tell whether it took a decision";
            report.log_error.get_or_insert(LogError::new(LogErrorKind::Io, message));
        }
        report.problems.extend(self.unregistered(&report.unfinished));
        let hopeless =
            report.log_error.as_ref().map(|error| error.kind() == LogErrorKind::Poisoned);
        (report, hopeless.map_or(retry, |hopeless| !hopeless))
    }

    /// One problem for each resource that a record names, and that recovery cannot reach.
    fn unregistered(&self, records: &[Record]) -> Vec<Fault> {
        use jta_log::BranchState::{Forgetting, Pending};
        let branches = records.iter().flat_map(|record| &record.branches);
        let names: std::collections::BTreeSet<_> = branches
            .filter(|branch| matches!(branch.state, Pending | Forgetting))
            .map(|branch| branch.resource.as_str())
            .filter(|name| !self.directory.named(name).is_some_and(|known| known.recoverable))
            .collect();
        let error = XaError::new(
            XaCode::RM_FAIL,
            "the log names it, but it is not registered for recovery",
        );
        names.into_iter().map(|name| Fault::new(name, error.clone())).collect()
    }

    pub(crate) fn unfinished(&self) -> Vec<Record> {
        self.ledger.lock().entries.values().map(Entry::to_record).collect()
    }

    pub(crate) fn stats(&self) -> Stats {
        let (begun, tally) = self.live.tally();
        let mut stats = tally.into_stats(begun);
        let stations = self.directory.recoverable().map(|registered| &registered.station);
        stats.failing_resources =
            stations.filter(|s| !s.findings.lock().problems.is_empty()).count() as u64;
        let ledger = self.ledger.lock();
        let times = ledger.entries.values().map(|entry| entry.record.time);
        let oldest = times.chain(ledger.unsettled.values().copied()).min();
        stats.oldest_in_doubt =
            oldest.map(|time| wall_clock().duration_since(time).unwrap_or_default());
        stats.in_doubt = (ledger.entries.len() + ledger.unsettled.len()) as u64;
        stats.damaged = ledger.entries.values().filter(|entry| entry.is_damaged()).count() as u64;
        stats.recovered = self.recovered.load(Ordering::Relaxed);
        stats
    }
}
