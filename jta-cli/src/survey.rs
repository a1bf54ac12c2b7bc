//! What a log and its resources hold at one moment.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::thread;

use jta_log::{BranchState, Contents, Decision, LogError, Record, Serial};
use jta_tm::{Plan, PreparedBranch, list_branches};
use jta_xa::TransactionId;
use serde::Serialize;

use crate::log::LogAddress;
use crate::resource::Named;

/// Something that stands in the way.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub(crate) struct Problem {
    /// `None` if it is not a resource's.
    pub(crate) resource: Option<String>,
    pub(crate) message: String,
}

impl Problem {
    pub(crate) fn new(resource: Option<&str>, message: impl Display) -> Self {
        Self { resource: resource.map(str::to_owned), message: message.to_string() }
    }

    pub(crate) fn line(&self) -> String {
        match &self.resource {
            Some(resource) => format!("problem: resource {resource:?}: {}", self.message),
            None => format!("problem: {}", self.message),
        }
    }
}

#[derive(Default)]
pub(crate) struct Survey {
    pub(crate) log: Option<Contents>,
    /// Each with the name of the resource that lists it.
    pub(crate) branches: Vec<(String, PreparedBranch)>,
    /// The resources that answered.
    pub(crate) scanned: BTreeSet<String>,
    pub(crate) problems: Vec<Problem>,
}

/// Calls `visit` on all items side by side, so that one dead server delays no other.
pub(crate) fn each<I: Sync, T: Send>(items: &[I], visit: impl Fn(&I) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let visits: Vec<_> = items.iter().map(|item| scope.spawn(|| visit(item))).collect();
        let ended = visits.into_iter().map(thread::ScopedJoinHandle::join);
        ended.map(|end| end.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    })
}

fn is_finished(record: &Record) -> bool {
    record.superior.is_some()
        && record.decision != Decision::InDoubt
        && !record.by_operator
        && record.branches.iter().all(|branch| branch.state == BranchState::Finished)
}

impl Survey {
    pub(crate) fn take(log: Option<&LogAddress>, sources: &[Named]) -> Result<Self, LogError> {
        let mut survey = Self { log: log.map(LogAddress::inspect).transpose()?, ..Self::default() };
        let scans = each(sources, |(_, source)| list_branches(&**source, survey.log.as_ref()));
        for ((name, _), scan) in sources.iter().zip(scans) {
            match scan {
                Ok(mut branches) => {
                    branches.sort_by(|a, b| a.xid.cmp(&b.xid));
                    survey.branches.extend(branches.into_iter().map(|found| (name.clone(), found)));
                    survey.scanned.insert(name.clone());
                }
                Err(error) => survey.problems.push(Problem::new(Some(name), error)),
            }
        }
        // On a shared log, a subordinate's record stays for a moment after it has finished.
        survey.log.iter_mut().for_each(|log| log.records.retain(|record| !is_finished(record)));
        Ok(survey)
    }

    pub(crate) fn records(&self) -> &[Record] {
        self.log.as_ref().map_or(&[], |contents| &contents.records)
    }

    /// The log's transactions that have a record or a prepared branch.
    pub(crate) fn unfinished(&self) -> BTreeSet<Serial> {
        let ours = self.branches.iter().filter(|(_, branch)| is_ours(branch.plan));
        let prepared = ours.filter_map(|(_, branch)| Some(Serial::from_xid(&branch.xid)?.0));
        prepared.chain(self.records().iter().map(|record| record.serial)).collect()
    }

    /// Whether an instance that holds the log, or a lease on it, answers for the transaction.
    pub(crate) fn is_running(&self, serial: &Serial) -> bool {
        self.log.as_ref().is_some_and(|contents| contents.elsewhere.contains(&serial.incarnation))
    }

    /// Drops the records and branches of every transaction that is not `wanted`.
    pub(crate) fn retain(&mut self, wanted: impl Fn(&TransactionId) -> bool) {
        self.branches.retain(|(_, found)| found.xid.transaction_id().is_some_and(|id| wanted(&id)));
        if let Some(contents) = &mut self.log {
            contents.records.retain(|record| wanted(&record.serial.transaction_id()));
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.records().is_empty() && self.branches.is_empty()
    }
}

pub(crate) fn is_ours(plan: Plan) -> bool {
    !matches!(plan, Plan::OtherLog | Plan::Foreign)
}
