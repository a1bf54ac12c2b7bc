//! A survey, as lines and as JSON.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use jta_log::{BranchState, Decision, Heuristic, Record};
use jta_tm::{Plan, PreparedBranch};
use jta_xa::Xid;
use serde::Serialize;
use serde_json::json;

use crate::output::Report;
use crate::survey::{Problem, Survey, is_ours};

/// A record of the log.
#[derive(Serialize)]
pub(crate) struct Transaction {
    id: String,
    decision: &'static str,
    age_seconds: Option<f64>,
    running: bool,
    superior: Option<String>,
    superior_name: Option<String>,
    by_operator: bool,
    branches: Vec<LoggedBranch>,
}

#[derive(Serialize)]
struct LoggedBranch {
    resource: String,
    xid: String,
    identity: String,
    state: &'static str,
    /// Whether a resource lists it; `None` if its own was not asked, or did not answer.
    listed: Option<bool>,
}

/// A branch that a resource lists.
#[derive(Serialize)]
pub(crate) struct Branch {
    resource: String,
    xid: Option<String>,
    transaction: Option<String>,
    /// In place of those two, for a prepared transaction whose name is no XID.
    name: Option<String>,
    owner: &'static str,
    plan: &'static str,
    age_seconds: Option<f64>,
    #[serde(skip)]
    meaning: &'static str,
}

pub(crate) struct View {
    log: Option<String>,
    transactions: Vec<Transaction>,
    pub(crate) branches: Vec<Branch>,
    pub(crate) problems: Vec<Problem>,
}

impl View {
    pub(crate) fn of(survey: &Survey) -> Self {
        let listed: BTreeSet<_> = survey.branches.iter().map(|(_, branch)| &branch.xid).collect();
        let describe =
            |(name, branch): &(String, _)| Branch::new(name, branch, survey.log.is_some());
        let records = survey.records().iter();
        Self {
            log: survey.log.as_ref().map(|contents| contents.log.to_string()),
            transactions: records.map(|record| Transaction::new(record, survey, &listed)).collect(),
            branches: survey.branches.iter().map(describe).collect(),
            problems: survey.problems.clone(),
        }
    }

    /// All of it, and then the `verdict`.
    pub(crate) fn report(self, ok: bool, verdict: String) -> Report {
        let mut lines = Vec::new();
        self.transactions.iter().for_each(|transaction| transaction.describe(&mut lines));
        for branches in self.branches.chunk_by(|a, b| a.resource == b.resource) {
            lines.push(format!("prepared in {:?}", branches[0].resource));
            lines.extend(branches.iter().flat_map(Branch::lines));
        }
        lines.extend(self.problems.iter().map(Problem::line));
        lines.push(verdict);
        let Self { log, transactions, branches, problems } = self;
        let json = json!({
            "log": log, "transactions": transactions, "branches": branches, "problems": problems,
        });
        Report { ok, lines, json }
    }
}

impl Transaction {
    fn new(record: &Record, survey: &Survey, listed: &BTreeSet<&Xid>) -> Self {
        let branches = record.branches.iter().map(|branch| {
            let xid = record.serial.xid(branch.number);
            let found = listed.contains(&xid);
            LoggedBranch {
                resource: branch.resource.clone(),
                xid: xid.to_string(),
                identity: branch.identity.clone(),
                state: state(branch.state),
                listed: (found || survey.scanned.contains(&branch.resource)).then_some(found),
            }
        });
        Self {
            id: record.serial.to_string(),
            decision: match record.decision {
                Decision::Commit => "commit",
                Decision::Rollback => "rollback",
                Decision::InDoubt => "in_doubt",
            },
            age_seconds: age(Some(record.time)),
            running: survey.is_running(&record.serial),
            superior: record.superior.as_ref().map(Xid::to_string),
            superior_name: record.superior_name.clone(),
            by_operator: record.by_operator,
            branches: branches.collect(),
        }
    }

    fn describe(&self, lines: &mut Vec<String>) {
        lines.push(format!("transaction {}", self.id));
        lines.push(format!(
            "  decision: {}{}{}{}",
            self.decision.replace('_', " "),
            if self.by_operator { ", by an operator" } else { "" },
            aged(self.age_seconds),
            if self.running { "; a running instance answers for it" } else { "" },
        ));
        lines.extend(self.superior.iter().map(|xid| match &self.superior_name {
            Some(name) => format!("  superior: {name:?}, under its XID {xid}"),
            None => format!("  superior: {xid}"),
        }));
        for LoggedBranch { resource, identity, state, listed, .. } in &self.branches {
            let found = match listed {
                Some(true) => "the resource lists it",
                Some(false) => "the resource no longer lists it",
                None => "the resource was not reached",
            };
            let state = state.replace('_', " ");
            lines.push(format!("  branch in {resource:?} ({identity}): {state}; {found}"));
        }
    }
}

impl Branch {
    fn new(resource: &str, branch: &PreparedBranch, has_log: bool) -> Self {
        let (owner, (plan, meaning)) = match branch.plan {
            plan if is_ours(plan) => ("ours", own_plan(plan)),
            Plan::OtherLog if has_log => ("other_log", ("leave", "another log's: left alone")),
            Plan::OtherLog => ("other_log", ("leave", "of a log that was not given: left alone")),
            _ => return Self::foreign(resource, Ok(&branch.xid), branch.since),
        };
        Self { owner, plan, meaning, ..Self::foreign(resource, Ok(&branch.xid), branch.since) }
    }

    /// Another manager's branch, by its XID or else by its name.
    pub(crate) fn foreign(
        resource: &str,
        id: Result<&Xid, String>,
        since: Option<SystemTime>,
    ) -> Self {
        let xid = id.as_ref().ok();
        Self {
            resource: resource.to_owned(),
            xid: xid.map(ToString::to_string),
            transaction: xid.and_then(|xid| xid.transaction_id()).map(|id| id.to_string()),
            name: id.err(),
            owner: "foreign",
            plan: "leave",
            age_seconds: age(since),
            meaning: "foreign: left alone",
        }
    }

    pub(crate) fn resource(&self) -> &str {
        &self.resource
    }

    fn lines(&self) -> [String; 2] {
        let id = match (&self.xid, &self.name) {
            (Some(xid), _) => format!("{xid}{}", readable(xid)),
            (None, name) => format!("{:?}", name.as_deref().unwrap_or_default()),
        };
        [format!("  {id}"), format!("    {}{}", self.meaning, aged(self.age_seconds))]
    }
}

/// The transaction id as text, where its manager wrote it as such.
fn readable(xid: &str) -> String {
    let id = xid.parse::<Xid>().ok().map(|xid| xid.global_transaction_id().to_vec());
    let text = id.filter(|id| id.iter().all(|byte| matches!(byte, b' '..=b'~')));
    text.map_or(String::new(), |id| format!(" ({:?})", String::from_utf8_lossy(&id)))
}

fn own_plan(plan: Plan) -> (&'static str, &'static str) {
    match plan {
        Plan::Commit => ("commit", "ours: recovery commits it"),
        Plan::Rollback => ("rollback", "ours: recovery rolls it back"),
        Plan::Forget => ("forget", "ours: recovery has the resource forget it"),
        Plan::AskLastResource => ("ask_last_resource", "ours: recovery asks the last resource"),
        Plan::Running => ("running", "ours: a running instance has yet to decide it"),
        Plan::AwaitSuperior => ("await_superior", "ours: it waits for its superior"),
        Plan::UnknownIncarnation => (
            "unknown_incarnation",
            "ours, but of an opening that the log does not know, as after a restore: left alone",
        ),
        _ => ("await_operator", "ours: it waits for an operator"),
    }
}

fn state(state: BranchState) -> &'static str {
    match state {
        BranchState::Pending => "pending",
        BranchState::Finished => "finished",
        BranchState::Damaged(Heuristic::Committed) => "heuristic_commit",
        BranchState::Damaged(Heuristic::RolledBack) => "heuristic_rollback",
        BranchState::Damaged(Heuristic::Mixed) => "heuristic_mixed",
        BranchState::Damaged(Heuristic::Unknown) => "outcome_unknown",
        BranchState::Forgetting => "forgetting",
    }
}

fn age(since: Option<SystemTime>) -> Option<f64> {
    since.map(|time| time.elapsed().unwrap_or(Duration::ZERO).as_millis() as f64 / 1_000.0)
}

fn aged(seconds: Option<f64>) -> String {
    match seconds.map(|seconds| seconds as u64) {
        None => String::new(),
        Some(seconds @ ..120) => format!("; {seconds} s old"),
        Some(seconds @ ..7_200) => format!("; {} min old", seconds / 60),
        Some(seconds @ ..172_800) => format!("; {} h old", seconds / 3_600),
        Some(seconds) => format!("; {} days old", seconds / 86_400),
    }
}
