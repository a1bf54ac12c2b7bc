//! A request on its way, and what its answer means for its branch.

use jta_xa::{ResourceInfo, XaCode, XaError, XaResult};

use super::super::message::{Answer, Reply, Request};
use super::super::peer::{recode, unwanted};
use super::Caller;

/// A request that has been counted. Dropping it without an answer fails the branch, since nobody
/// knows how much of its work was done.
pub(crate) struct Pending {
    pub(super) caller: Caller,
    pub(super) info: ResourceInfo,
    pub(super) request: Request,
    pub(super) over: bool,
}

impl Pending {
    pub(crate) fn request(&self) -> &Request {
        &self.request
    }

    /// Takes the answer that came with the response, or why there is none. After an error the
    /// branch can only roll back.
    pub(crate) fn finish(mut self, answer: Result<Answer, String>) -> XaResult<()> {
        self.settle(answer)
    }

    fn settle(&mut self, answer: Result<Answer, String>) -> XaResult<()> {
        self.over = true;
        let answer = answer.map_err(|reason| XaError::new(XaCode::RB_COMM_FAIL, reason));
        let import = match answer.and_then(|answer| self.caller.0.peer.check(&self.info, answer)) {
            Ok(Reply::Imported(import)) => Ok(import),
            Ok(reply) => Err(unwanted(reply)),
            Err(error) => Err(error),
        };
        let mut table = self.caller.0.table.lock();
        let Some(branch) = table.get(&self.request.xid, self.request.start) else {
            return Err(XaError::new(XaCode::RB_ROLLBACK, "the branch has rolled back"));
        };
        branch.unanswered -= 1;
        let failure = match import {
            Ok(import) if *branch.import.get_or_insert_with(|| import.clone()) == import => {
                return Ok(());
            }
            Ok(_) => recode(XaCode::RB_COMM_FAIL, &unwanted(Reply::Elsewhere)),
            Err(error) if error.code().is_rollback() => error,
            Err(error) => recode(XaCode::RB_COMM_FAIL, &error),
        };
        branch.failure.get_or_insert(failure.clone());
        Err(failure)
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        if !self.over {
            let _ = self.settle(Err("a request to the peer was dropped, or got no answer".into()));
        }
    }
}
