//! Ending a transaction without its user: at its deadline, when its task is dropped, at shutdown.

use futures_util::future::join_all;
use jta_api::{Cause, Error, Status};
use jta_xa::Dispatch;

use super::roster::{Association, Members};
use super::{Phase, State, Tx};
use crate::resource::{BranchId, Driver};

impl Tx {
    pub(super) fn timeout_reason(&self) -> Error {
        self.reason(Cause::Timeout, format!("it timed out after {:?}", self.timeout))
    }

    pub(crate) fn expire(&self) {
        if self.abort(self.timeout_reason()) {
            tracing::warn!(transaction = %self.serial, timeout = ?self.timeout, "timed out");
        }
    }

    /// Stops the work in every resource, unless the decision is made. If nobody is completing the
    /// transaction, it is then rolled back in the background; otherwise its driver finds the doom.
    /// Never blocks. Returns whether it was in time.
    pub(crate) fn abort(&self, reason: Error) -> bool {
        if self.coordinator().check_process().is_err() {
            return false;
        }
        let Some(transaction) = self.shared() else { return false };
        let mut state = self.state.lock();
        if !state.phase.takes_work() && !matches!(state.phase, Phase::Voting | Phase::Undoing) {
            return false;
        }
        self.condemn(&mut state, reason);
        let members = state.roster.members.clone();
        let bound = members.iter().any(|m| m.resource.info.dispatch() == Dispatch::ThreadBound);
        let roll_back = state.phase == Phase::Open && !bound;
        if roll_back {
            state.phase = Phase::Aborting;
            self.show(Status::RollingBack);
        }
        State::wake(state);
        self.coordinator().platform.spawn(Box::pin(async move {
            transaction.interrupt(members).await;
            if roll_back {
                transaction.finish_abort(Driver::Background).await;
            }
        }));
        true
    }

    async fn interrupt(&self, members: Members) {
        let via = self.coordinator().background();
        let working = members.iter().filter(|member| member.association != Association::Refused);
        join_all(working.map(|member| async move {
            let id = BranchId { serial: self.serial, number: member.branch };
            if let Err(error) = member.resource.interrupt(via, id).await {
                let resource = &self.coordinator().directory.get(member.registered).name;
                tracing::warn!(transaction = %self.serial, resource, %error, "could not stop the work");
            }
        }))
        .await;
        if members.iter().any(|member| member.resource.is_blocking()) {
            via.discard(members);
        }
    }
}
