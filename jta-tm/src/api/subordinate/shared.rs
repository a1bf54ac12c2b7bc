//! The terminator on a shared log. A call may reach any instance, so the log says whether a branch
//! is prepared, and this instance's own tables do not.

use jta_api::{Cause, Error};
use jta_log::{Decision, Record};
use jta_xa::{XaCode, XaError, XaResult, Xid};

use super::answers::{protocol, refused_forget, standing, undecided, unknown};
use crate::io::Caller;
use crate::protocol::{Superior, Unfinished};
use crate::recovery::{Action, Resolution, is_gone};
use crate::transaction::Coordinator;

fn failed(error: Error) -> XaError {
    XaError::new(XaCode::RM_FAIL, error)
}

pub(super) struct SharedTerminator<'a> {
    pub(super) coordinator: &'a Coordinator,
    pub(super) caller: Caller,
}

impl SharedTerminator<'_> {
    async fn records(&self, superior: &Superior) -> XaResult<Vec<Record>> {
        self.coordinator.recovery.shared_records(superior, self.caller).await.map_err(failed)
    }

    /// Whether the log has an unfinished record of the branch.
    pub(super) async fn has_voted(&self, superior: &Superior) -> XaResult<bool> {
        Ok(!self.records(superior).await?.iter().all(Unfinished::is_finished_in))
    }

    /// Phase two, or a rollback at any time.
    pub(super) async fn decide(&self, superior: &Superior, decision: Decision) -> XaResult<()> {
        let Coordinator { imports, recovery, .. } = self.coordinator;
        let local = imports.get(superior);
        // The swap finds out if this copy is out of date.
        let known = recovery.imported_as(superior).filter(|entry| entry.transaction.is_in_doubt());
        let records = match known {
            Some(entry) => Ok(vec![entry.transaction.to_record()]),
            None => self.records(superior).await,
        };
        let recorded = |serial| records.iter().flatten().any(|record| record.serial == serial);
        let unvoted = local.filter(|transaction| !recorded(transaction.serial));
        let mut answers = Vec::new();
        for stored in records.iter().flatten() {
            answers.extend(self.follow(stored.clone(), decision).await);
        }
        match unvoted {
            // Another instance has prepared the branch, so this import is a copy that cannot vote.
            Some(copy) if !answers.is_empty() => {
                copy.abort(copy.reason(Cause::Application, "another import has voted for it"));
            }
            Some(transaction) if records.is_ok() || decision == Decision::Rollback => {
                return undecided(&transaction, superior, decision, self.caller).await;
            }
            _ => {}
        }
        records?;
        // The superior must go on asking while any record is pending, and then hear of a heuristic.
        let urgency = |answer: &XaResult<()>| match answer.as_ref().map_err(XaError::code) {
            Err(XaCode::RETRY | XaCode::RM_FAIL) => 3,
            Err(code) if code.is_heuristic() => 2,
            Err(_) => 1,
            Ok(()) => 0,
        };
        answers.into_iter().max_by_key(urgency).unwrap_or_else(|| Err(unknown(&superior.xid)))
    }

    /// `None` if nothing was left of the transaction.
    async fn follow(&self, stored: Record, decision: Decision) -> Option<XaResult<()>> {
        let was_finished = Unfinished::is_finished_in(&stored);
        let action = Action::Decide(decision);
        let record = match self.coordinator.carry_out(stored, action, self.caller).await {
            Ok(record) => record,
            Err(error) => return (!is_gone(&error)).then(|| Err(failed(error))),
        };
        // To a commit, an absence would mean an unknown outcome, so a finished record still tells it
        // more. A superior also rolls back what an old scan has listed, and then must hear nothing.
        match (decision, record.decision) {
            (Decision::Rollback, _) if was_finished => None,
            (Decision::Commit, Decision::Rollback) if Unfinished::is_finished_in(&record) => {
                Some(Err(XaError::new(XaCode::HEUR_RB, "an operator has rolled the branch back")))
            }
            _ => Some(standing(&Unfinished::from_record(record), false, decision)),
        }
    }

    pub(super) async fn forget(&self, superior: &Superior) -> XaResult<()> {
        let mut records = self.records(superior).await?;
        records.retain(|record| !Unfinished::is_finished_in(record));
        if records.is_empty() {
            return Err(match self.coordinator.imports.get(superior) {
                Some(_) => protocol("the transaction has no heuristic outcome"),
                None => unknown(&superior.xid),
            });
        }
        let mut answer = Ok(());
        for stored in records {
            let action = Action::Resolve(Resolution::Forget, false);
            match self.coordinator.carry_out(stored, action, self.caller).await {
                Err(error) if !is_gone(&error) => answer = Err(refused_forget(error)),
                _ => {}
            }
        }
        answer
    }

    /// The branches of one superior that any instance has prepared.
    pub(super) async fn scan(&self, name: Option<&str>) -> XaResult<Vec<Xid>> {
        let all =
            self.coordinator.recovery.all_shared_records(self.caller).await.map_err(failed)?;
        let own = all.into_iter().filter(|record| {
            record.superior_name.as_deref() == name && !Unfinished::is_finished_in(record)
        });
        let mut listed: Vec<_> = own.filter_map(|record| record.superior).collect();
        listed.sort_unstable();
        listed.dedup();
        Ok(listed)
    }
}
