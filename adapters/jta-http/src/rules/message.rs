//! What a caller and a callee say to each other.

use std::time::Duration;

use jta_xa::{Characteristics, XaCode, XaError, Xid};

/// The most requests in one branch.
pub(crate) const MAX_REQUESTS: u32 = 65_536;

/// What a request of the application says of its transaction.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Request {
    pub(crate) xid: Xid,
    /// Tells this use of the XID from earlier ones.
    pub(crate) start: u64,
    /// From 1 up, in its branch.
    pub(crate) number: u32,
    /// Known once an earlier request has been answered.
    pub(crate) import: Option<String>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) characteristics: Characteristics,
}

/// A call. Recovery knows no `start`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Message {
    Identify,
    Prepare { xid: Xid, start: u64, import: String, requests: u32 },
    Commit { xid: Xid, start: Option<u64> },
    Rollback { xid: Xid, start: Option<u64> },
    Forget { xid: Xid },
    Recover,
}

/// The answer to a request or a call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Answer {
    /// Names the place where the callee keeps this caller's prepared branches.
    pub(crate) identity: String,
    pub(crate) reply: Reply,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Reply {
    Done,
    ReadOnly,
    /// The request ran in the import with this id.
    Imported(String),
    Branches(Vec<Xid>),
    /// This instance holds no such import and has done nothing. Another one may hold it.
    Elsewhere,
    Error(XaCode, String),
}

impl Reply {
    pub(crate) fn error(code: XaCode, reason: impl Into<String>) -> Self {
        Self::Error(code, reason.into())
    }
}

impl From<XaError> for Reply {
    fn from(error: XaError) -> Self {
        Self::Error(error.code(), error.get_ref().map(ToString::to_string).unwrap_or_default())
    }
}
