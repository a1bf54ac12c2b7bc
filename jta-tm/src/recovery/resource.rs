//! What recovery remembers of one resource between two passes.

use std::collections::{BTreeMap, BTreeSet};

use jta_log::Serial;
use jta_xa::{XaError, Xid};

use super::trigger::Trigger;
use crate::limits::MAX_SPENT_MARKERS;
use crate::platform::Mutex;

/// Markers are deleted this many at a time.
pub(super) const MARKER_BATCH: usize = 1_000;

#[derive(Default)]
pub(super) struct ResourceRecovery {
    pub(super) trigger: Trigger,
    /// Transactions whose markers, in this resource, are no longer needed.
    pub(super) spent_markers: Mutex<Vec<Serial>>,
    pub(super) last_pass: Mutex<Findings>,
}

impl ResourceRecovery {
    pub(super) fn spend_marker(&self, serial: Serial) {
        let mut spent = self.spent_markers.lock();
        // One that does not fit stays in the resource, until the next incarnation lists it there.
        if spent.len() < MAX_SPENT_MARKERS {
            spent.push(serial);
        }
        if spent.len() == MARKER_BATCH {
            drop(spent);
            self.trigger.wake();
        }
    }
}

/// Tells problems apart, so that each is reported once however often a pass meets it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Problem {
    Unreachable,
    Branch,
    Identity,
    LastResource,
    Markers,
    UnknownIncarnation,
}

/// What one pass found.
#[derive(Default, Clone)]
pub(super) struct Findings {
    pub(super) problems: BTreeMap<Problem, XaError>,
    /// Branches in our format that are not this log's to end.
    pub(super) orphans: Vec<Xid>,
    /// Branches of this log that another live instance answers for.
    pub(super) elsewhere: usize,
    /// Another pass may get further.
    pub(super) retry: bool,
}

impl Findings {
    /// Notes a problem that will last until somebody mends it.
    pub(super) fn note(&mut self, problem: Problem, error: XaError) {
        self.problems.entry(problem).or_insert(error);
    }

    /// Notes a problem that another pass may not meet.
    pub(super) fn fail(&mut self, problem: Problem, error: XaError) {
        self.note(problem, error);
        self.retry = true;
    }

    /// Warns of each problem that the pass `before` did not have.
    pub(super) fn warn(&self, resource: &str, before: &Self) {
        for (problem, error) in &self.problems {
            if !before.problems.contains_key(problem) {
                tracing::warn!(resource, %error, "recovery cannot finish");
            }
        }
        if self.problems.is_empty() && !before.problems.is_empty() {
            tracing::info!(resource, "recovery works again");
        }
        let known: BTreeSet<_> = before.orphans.iter().collect();
        for xid in self.orphans.iter().filter(|xid| !known.contains(xid)) {
            tracing::warn!(
                resource,
                %xid,
                "a prepared branch in our format belongs to another log, or to an opening that this \
                 log does not know; it is left alone, and holds its locks"
            );
        }
    }
}
