//! The calls that a caller makes to a peer, and what each answer means in XA's terms.

use jta_xa::{BoxError, ResourceInfo, Vote, XaCode, XaError, XaResult, Xid};

use super::message::{Answer, Message, Reply};
use crate::platform::Mutex;

/// How often a call is sent, while it keeps reaching an instance that does not hold its import.
pub(crate) const MAX_TRIES: usize = 8;

/// Carries calls to one peer.
pub(crate) trait Transport: Send + Sync {
    /// Waits a bounded time for the answer. Anything but the protocol's own words is an error, and
    /// the call may then have taken effect.
    fn call(&self, message: &Message) -> Result<Answer, BoxError>;
}

pub(super) struct Peer {
    transport: std::sync::Arc<dyn Transport>,
    /// The identity that it last gave.
    known: Mutex<Option<ResourceInfo>>,
}

/// The error that `reply` stands for, where another was hoped for.
pub(super) fn unwanted(reply: Reply) -> XaError {
    match reply {
        Reply::Error(code, reason) if reason.is_empty() => XaError::new(code, "the peer refused"),
        Reply::Error(code, reason) => XaError::new(code, format!("the peer says: {reason}")),
        Reply::Elsewhere => XaError::new(
            XaCode::NOTA,
            "the peer does not hold the branch: it has restarted, or its load balancer does not \
             route by the header JTA-Branch",
        ),
        _ => XaError::new(XaCode::RM_FAIL, "the peer's answer does not fit what was asked"),
    }
}

fn done(reply: Reply) -> XaResult<()> {
    if reply == Reply::Done { Ok(()) } else { Err(unwanted(reply)) }
}

/// The same error under another code.
pub(super) fn recode(code: XaCode, error: &XaError) -> XaError {
    error.get_ref().map_or(code.into(), |cause| XaError::new(code, cause.to_string()))
}

impl Peer {
    pub(super) fn new(transport: std::sync::Arc<dyn Transport>) -> Self {
        Self { transport, known: Mutex::default() }
    }

    pub(super) fn known(&self) -> Option<ResourceInfo> {
        self.known.lock().clone()
    }

    pub(super) fn identify(&self) -> XaResult<ResourceInfo> {
        let answer = self.send(&Message::Identify)?;
        done(answer.reply)?;
        let info = ResourceInfo::new(answer.identity);
        *self.known.lock() = Some(info.clone());
        Ok(info)
    }

    fn send(&self, message: &Message) -> XaResult<Answer> {
        let call = || self.transport.call(message).map_err(|e| XaError::new(XaCode::RM_FAIL, e));
        for _ in 1..MAX_TRIES {
            let answer = call()?;
            if answer.reply != Reply::Elsewhere {
                return Ok(answer);
            }
        }
        call()
    }

    /// What another log says of a branch proves nothing, so it counts as a lost reply.
    pub(super) fn check(&self, info: &ResourceInfo, answer: Answer) -> XaResult<Reply> {
        let (found, expected) = (&answer.identity, info.identity());
        if found == expected {
            return Ok(answer.reply);
        }
        *self.known.lock() = None;
        let message = format!(
            "the peer answered as {found:?}, and was {expected:?} before: its log has been \
             replaced, or its instances do not share one"
        );
        Err(XaError::new(XaCode::RM_FAIL, message))
    }

    fn ask(&self, info: &ResourceInfo, message: &Message) -> XaResult<Reply> {
        self.check(info, self.send(message)?)
    }

    pub(super) fn prepare(&self, info: &ResourceInfo, message: &Message) -> XaResult<Vote> {
        match self.ask(info, message)? {
            Reply::Done => Ok(Vote::Commit),
            Reply::ReadOnly => Ok(Vote::ReadOnly),
            reply => Err(match unwanted(reply) {
                // A copy of the call may have prepared the branch, so a rollback must follow.
                error if error.code() == XaCode::NOTA => recode(XaCode::RM_ERR, &error),
                error => error,
            }),
        }
    }

    pub(super) fn commit(
        &self,
        info: &ResourceInfo,
        xid: &Xid,
        start: Option<u64>,
    ) -> XaResult<()> {
        match self.ask(info, &Message::Commit { xid: xid.clone(), start })? {
            // Only an answer from the log shows that a branch is gone.
            Reply::Elsewhere => Err(recode(XaCode::RETRY, &unwanted(Reply::Elsewhere))),
            Reply::Error(XaCode::NOTA, _) => Err(XaError::new(
                XaCode::NOTA,
                "the peer said that it has no such branch: an earlier commit has finished it, as \
                 when a proxy sends one twice, or somebody has ended it by hand",
            )),
            reply => done(reply),
        }
    }

    pub(super) fn rollback(
        &self,
        info: &ResourceInfo,
        xid: &Xid,
        start: Option<u64>,
    ) -> XaResult<()> {
        done(self.ask(info, &Message::Rollback { xid: xid.clone(), start })?)
    }

    /// Rolls back a branch that was never asked to prepare. It can never commit, so it does not
    /// matter who answers, or whether the import is found: at worst its timeout ends it.
    pub(super) fn abandon(&self, xid: &Xid, start: u64) -> XaResult<()> {
        let answer = self.send(&Message::Rollback { xid: xid.clone(), start: Some(start) })?;
        done(answer.reply).or_else(|e| if e.code() == XaCode::NOTA { Ok(()) } else { Err(e) })
    }

    pub(super) fn forget(&self, info: &ResourceInfo, xid: &Xid) -> XaResult<()> {
        done(self.ask(info, &Message::Forget { xid: xid.clone() })?)
    }

    pub(super) fn recover(&self, info: &ResourceInfo) -> XaResult<Vec<Xid>> {
        match self.ask(info, &Message::Recover)? {
            Reply::Branches(xids) => Ok(xids),
            reply => Err(unwanted(reply)),
        }
    }
}
