//! What an operator can do without a manager: look at a resource beside a running one, and end
//! branches whose log is lost.

use std::collections::BTreeMap;
use std::time::SystemTime;

use jta_log::{BranchState, Contents, Decision, Record, Serial};
use jta_xa::{Flags, RecoverySource, TransactionId, XaCode, XaError, XaResult, Xid};

use crate::recovery::Resolution;

/// Whose a prepared branch is, and what recovery would do with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Plan {
    /// Ours, with a decision: it will be committed.
    Commit,
    /// Ours, with no decision to commit: it will be rolled back.
    Rollback,
    /// Ours, and its heuristic outcome has been dealt with: it will be forgotten.
    Forget,
    /// Ours: a last resource will say whether it commits.
    AskLastResource,
    /// Ours, and a running manager has yet to decide it.
    Running,
    /// Ours, and in doubt until its superior decides.
    AwaitSuperior,
    /// Ours, with a heuristic outcome that waits for an operator.
    AwaitOperator,
    /// It bears the log's id, but an incarnation that the log does not know. It is left alone.
    UnknownIncarnation,
    /// It has our format, but belongs to another log. It is left alone.
    OtherLog,
    /// Another transaction manager's. It is left alone.
    Foreign,
}

/// A branch that a resource lists.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PreparedBranch {
    /// Its XID.
    pub xid: Xid,
    /// When it was prepared or decided, if the resource or the log knows.
    pub since: Option<SystemTime>,
    /// What recovery would do with it.
    pub plan: Plan,
}

/// Lists every prepared branch of a resource, and what recovery would do with it given a log's
/// `contents`. It changes no branch, though an adapter may store its identity when it first connects.
/// Beside a running manager the two are seen at different moments, so a branch in flight may be shown
/// a step behind.
///
/// # Errors
/// If the resource cannot be reached or scanned.
pub fn list_branches(
    source: &dyn RecoverySource,
    contents: Option<&Contents>,
) -> XaResult<Vec<PreparedBranch>> {
    let resource = source.open_resource()?;
    let records = contents.iter().flat_map(|contents| &contents.records);
    let records: BTreeMap<Serial, &Record> =
        records.map(|record| (record.serial, record)).collect();
    let describe = |xid: Xid| {
        let ours = Serial::from_xid(&xid);
        let record = ours.and_then(|(serial, _)| records.get(&serial).copied());
        let plan = match (ours, contents) {
            (None, _) => Plan::Foreign,
            (Some((serial, number)), Some(contents)) if serial.log == contents.log => record
                .map_or_else(
                    || without_record(serial, contents),
                    |record| by_record(record, number),
                ),
            _ => Plan::OtherLog,
        };
        let since = resource.prepared_at(&xid).or(record.map(|record| record.time));
        PreparedBranch { xid, since, plan }
    };
    Ok(resource.recover(Flags::FULL_SCAN)?.into_iter().map(describe).collect())
}

fn by_record(record: &Record, number: u32) -> Plan {
    let branch = record.branches.iter().find(|branch| branch.number == number);
    match (branch.map(|branch| branch.state), record.decision) {
        (Some(BranchState::Damaged(_)), _) => Plan::AwaitOperator,
        (Some(BranchState::Forgetting), _) => Plan::Forget,
        (_, Decision::Commit) => Plan::Commit,
        (_, Decision::Rollback) => Plan::Rollback,
        (_, Decision::InDoubt) => Plan::AwaitSuperior,
    }
}

fn without_record(serial: Serial, contents: &Contents) -> Plan {
    if contents.elsewhere.contains(&serial.incarnation) {
        Plan::Running
    } else if !contents.claimed.contains(&serial.incarnation) {
        Plan::UnknownIncarnation
    } else if contents.marker_sites.iter().any(|site| site.incarnation == serial.incarnation) {
        Plan::AskLastResource
    } else {
        Plan::Rollback
    }
}

/// Commits, rolls back or forgets the branches of transaction `id` that a resource lists, whoever's
/// they are, and returns them. No log is asked or told, so this can split a transaction: it is for
/// branches whose log is lost. Otherwise use [`Manager::resolve`](crate::Manager::resolve).
///
/// # Errors
/// The first failure of the resource. The branches before it are finished; call it again for the
/// rest.
pub fn resolve_branches(
    source: &dyn RecoverySource,
    id: &TransactionId,
    resolution: Resolution,
) -> XaResult<Vec<Xid>> {
    let resource = source.open_resource()?;
    let mut branches = resource.recover(Flags::FULL_SCAN)?;
    branches.retain(|xid| xid.global_transaction_id() == id.as_bytes());
    for xid in &branches {
        let answer = match resolution {
            Resolution::Commit => resource.commit(xid, false),
            Resolution::Rollback => resource.rollback(xid),
            Resolution::Forget => resource.forget(xid),
        };
        let Err(error) = answer else { continue };
        match (resolution, error.code()) {
            (Resolution::Commit, XaCode::HEUR_COM) | (Resolution::Rollback, XaCode::HEUR_RB) => {
                resource.forget(xid)?;
            }
            (Resolution::Rollback, code) if code.is_rollback() => {}
            (_, code) => return Err(XaError::new(code, format!("branch {xid}: {error}"))),
        }
    }
    Ok(branches)
}
