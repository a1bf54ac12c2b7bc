//! What the transactions' callers were told.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use jta_tm::{Error, ErrorKind};
use jta_xa::BoxError;
use serde::{Deserialize, Serialize};

use super::readers::{Reading, Readings};
use crate::failure::{Failure, Result};
use crate::secret::mask;

/// How a transaction failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    /// It could not begin, borrow a connection or insert, and never came to commit.
    Work,
    Timeout,
    /// Commit answered that it had rolled back.
    Rollback,
    Unknown,
    Heuristic,
}

impl Kind {
    /// `reached_commit` tells whether the work itself succeeded. A timeout shows in each driver's
    /// own error, so the clock tells it: `overdue`.
    pub(super) fn of(error: &BoxError, reached_commit: bool, overdue: bool) -> Self {
        let error = error.downcast_ref::<Error>();
        match error.map(Error::kind) {
            Some(
                ErrorKind::HeuristicMixed
                | ErrorKind::HeuristicCommit
                | ErrorKind::HeuristicRollback,
            ) => Self::Heuristic,
            _ if reached_commit && !error.is_some_and(Error::is_retry_safe) => Self::Unknown,
            _ if overdue => Self::Timeout,
            _ if reached_commit => Self::Rollback,
            _ => Self::Work,
        }
    }

    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Work => "failed before commit",
            Self::Timeout => "timed out",
            Self::Rollback => "rolled back at commit",
            Self::Unknown => "with an unknown outcome",
            Self::Heuristic => "with a heuristic outcome",
        }
    }
}

/// The end of one transaction.
#[derive(Serialize, Deserialize)]
pub(super) struct Event {
    pub(super) id: String,
    pub(super) failure: Option<(Kind, String)>,
}

#[derive(Serialize)]
pub(super) struct Failures {
    pub(super) count: usize,
    /// The message of the first.
    pub(super) first: String,
}

#[derive(Default)]
pub(super) struct Counts {
    /// The ids whose commit returned success.
    pub(super) acknowledged: Vec<String>,
    /// The ids whose callers were told that nothing of them is stored.
    pub(super) denied: Vec<String>,
    pub(super) failures: BTreeMap<Kind, Failures>,
    pub(super) acks_error: Option<String>,
    pub(super) readings: Readings,
}

pub(super) struct Tally {
    counts: Mutex<Counts>,
    acks: Option<File>,
}

impl Tally {
    pub(super) fn new(acks: Option<&Path>) -> Result<Self> {
        let open = |path: &Path| {
            let file = File::options().append(true).create(true).open(path);
            let shown = mask(&path.to_string_lossy());
            file.map_err(|error| Failure::usage(format!("cannot append to {shown}: {error}")))
        };
        Ok(Self { counts: Mutex::default(), acks: acks.map(open).transpose()? })
    }

    pub(super) fn record(&self, Event { id, failure }: Event) {
        let mut counts = self.counts();
        let Some((kind, first)) = failure else {
            // One write for the line, so that drills can share a file.
            let line = format!("{id}\n");
            if let Some(Err(error)) = self.acks.as_ref().map(|mut f| f.write_all(line.as_bytes())) {
                counts.acks_error = Some(format!("cannot append to the --acks file: {error}"));
            }
            return counts.acknowledged.push(id);
        };
        counts.failures.entry(kind).or_insert(Failures { count: 0, first }).count += 1;
        if matches!(kind, Kind::Work | Kind::Timeout | Kind::Rollback) {
            counts.denied.push(id);
        }
    }

    pub(super) fn read(&self, reading: Reading) {
        self.counts().readings.add(reading);
    }

    /// How many have committed, and how many have failed.
    pub(super) fn so_far(&self) -> (usize, usize) {
        let counts = self.counts();
        (counts.acknowledged.len(), counts.failures.values().map(|kind| kind.count).sum())
    }

    pub(super) fn is_broken(&self) -> bool {
        self.counts().acks_error.is_some()
    }

    pub(super) fn finish(&self) -> Counts {
        std::mem::take(&mut self.counts())
    }

    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
