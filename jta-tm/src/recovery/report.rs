//! Recovery on demand, and what it leaves.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use jta_api::Fault;
use jta_log::{LogError, LogErrorKind, Record};
use jta_xa::{XaCode, XaError, Xid};

use super::service::RecoveryService;
use crate::io::{before, from_now};
use crate::platform::{now, wall_clock};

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

/// A prepared branch of another log, or of an incarnation that this log does not know.
/// [`list_branches`](crate::list_branches) tells which.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias = "orphan")]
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

/// Recovery's share of the manager's statistics.
pub(crate) struct Backlog {
    pub(crate) recovered: u64,
    pub(crate) in_doubt: u64,
    pub(crate) heuristic: u64,
    pub(crate) oldest: Option<Duration>,
    pub(crate) failing_resources: u64,
}

impl RecoveryService {
    /// Runs rounds until nothing is left, or only what no further round can change. `drained` says
    /// that no transaction is in flight, and none will begin.
    pub(crate) async fn recover(&self, deadline: Instant, drained: bool) -> Recovery {
        loop {
            let (report, retry) = self.round(deadline).await;
            if !retry || now() + ROUND_PAUSE >= deadline {
                return Recovery { drained, ..report };
            }
            self.io.platform.timer(from_now(ROUND_PAUSE)).await;
        }
    }

    /// Reads the log and passes over every resource. Also returns whether another round may help.
    pub(crate) async fn round(&self, deadline: Instant) -> (Recovery, bool) {
        let (io, mut report) = (&self.io, Recovery::default());
        if io.check_running().is_err() {
            report.log_error =
                Some(LogError::new(LogErrorKind::Closed, "the manager has shut down"));
            report.unfinished = self.unfinished();
            return (report, false);
        }
        // A round always gets to finish a first try, unless something hangs.
        let deadline = deadline.max(from_now(io.config.call_deadline));
        let read = before(&io.platform, deadline, self.log_trigger.request()).await;
        let retry = self.pass_over_all(deadline, &mut report).await;
        // One look, before the flush: what it no longer shows is then gone from the log too.
        let (failure, unknown_writes) = {
            let table = self.table.lock();
            report.unfinished = table.entries().map(|e| e.transaction.to_record()).collect();
            (table.failure.clone(), !table.unknown_writes.is_empty())
        };
        report.open = self.in_flight.count();
        let flushed = before(&io.platform, deadline, io.log.flush(self.dispatcher())).await;
        report.log_error = match (read, flushed) {
            (Some(()), Some(flushed)) => failure.or(flushed.err()),
            _ => Some(LogError::new(LogErrorKind::Io, "the log did not answer in time")),
        };
        if unknown_writes {
            let message = "the log has yet to tell whether it took a decision";
            report.log_error.get_or_insert(LogError::new(LogErrorKind::Io, message));
        }
        report.problems.extend(self.unregistered(&report.unfinished));
        let hopeless =
            report.log_error.as_ref().map(|error| error.kind() == LogErrorKind::Poisoned);
        (report, hopeless.map_or(retry, |hopeless| !hopeless))
    }

    /// Adds what each pass found to `report`. Returns whether another pass may get further.
    async fn pass_over_all(&self, deadline: Instant, report: &mut Recovery) -> bool {
        let platform = &self.io.platform;
        let resources: Vec<_> = self.io.registry.recoverable().collect();
        let passes = resources.iter().map(|(index, _)| self.resource(*index).trigger.request());
        let passes = join_all(passes.map(|pass| before(platform, deadline, pass))).await;
        before(platform, deadline, self.retire_leftovers()).await;
        let mut retry = false;
        for ((index, registered), passed) in resources.into_iter().zip(passes) {
            let (name, resource) = (&registered.name, self.resource(index));
            let findings = resource.last_pass.lock().clone();
            let silence =
                passed.is_none().then(|| XaError::new(XaCode::RM_FAIL, "no answer in time"));
            let mut problems: Vec<_> = findings.problems.into_values().chain(silence).collect();
            if problems.is_empty() && findings.retry {
                problems
                    .push(XaError::new(XaCode::RETRY, "it has branches that are not settled yet"));
            }
            report.problems.extend(problems.into_iter().map(|error| Fault::new(name, error)));
            let stranger = |xid| Stranger { resource: name.clone(), xid };
            report.strangers.extend(findings.orphans.into_iter().map(stranger));
            report.elsewhere += findings.elsewhere;
            retry |= findings.retry
                || (self.in_flight.count() == 0 && !resource.spent_markers.lock().is_empty());
        }
        retry
    }

    /// One problem for each resource that a record names, and that recovery cannot reach.
    fn unregistered(&self, records: &[Record]) -> Vec<Fault> {
        use jta_log::BranchState::{Forgetting, Pending};
        let branches = records.iter().flat_map(|record| &record.branches);
        let names: std::collections::BTreeSet<_> = branches
            .filter(|branch| matches!(branch.state, Pending | Forgetting))
            .map(|branch| branch.resource.as_str())
            .filter(|name| !self.io.registry.find(name).is_some_and(|(_, known)| known.recoverable))
            .collect();
        let error = XaError::new(
            XaCode::RM_FAIL,
            "the log names it, but it is not registered for recovery",
        );
        names.into_iter().map(|name| Fault::new(name, error.clone())).collect()
    }

    pub(crate) fn unfinished(&self) -> Vec<Record> {
        self.table.lock().entries().map(|entry| entry.transaction.to_record()).collect()
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let failing =
            self.resources.iter().filter(|(_, r)| !r.last_pass.lock().problems.is_empty());
        let failing_resources = failing.count() as u64;
        let table = self.table.lock();
        let times = table.entries().map(|entry| entry.transaction.header().time);
        let oldest = times.chain(table.unknown_writes.values().copied()).min();
        Backlog {
            recovered: self.recovered.load(Ordering::Relaxed),
            in_doubt: (table.entries().len() + table.unknown_writes.len()) as u64,
            heuristic: table.entries().filter(|e| e.transaction.has_heuristic()).count() as u64,
            oldest: oldest.map(|time| wall_clock().duration_since(time).unwrap_or_default()),
            failing_resources,
        }
    }
}
