use std::time::SystemTime;

use jta_xa::{CommitOrder, Xid};

use crate::{LogError, LogErrorKind, Serial};

/// The most bytes in the name or the identity of a resource.
const MAX_NAME_SIZE: usize = 255;

/// What is to become of a transaction's branches.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Decision {
    /// They commit.
    Commit,
    /// They roll back. A rollback is logged only to keep a heuristic outcome, or to end a prepared
    /// subordinate.
    Rollback,
    /// They stay prepared until the superior decides.
    InDoubt,
}

/// What a resource did with a branch, against the decision or beyond our knowledge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Heuristic {
    /// It committed the branch.
    Committed,
    /// It rolled the branch back.
    RolledBack,
    /// It committed some of the work and undid the rest.
    Mixed,
    /// Nobody knows.
    Unknown,
}

/// How far a branch had come when its record was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum BranchState {
    /// It may still be prepared.
    Pending,
    /// It has followed the decision.
    Finished,
    /// It has not, and waits for an operator.
    Damaged(Heuristic),
    /// An operator has seen the heuristic outcome, and the resource has yet to get `forget`.
    Forgetting,
}

/// One branch of a [`Record`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BranchRecord {
    /// Its number, which gives its [XID](Serial::xid).
    pub number: u32,
    /// The name that its resource is registered under: at most 255 bytes.
    pub resource: String,
    /// The identity of that resource's data: at most 255 bytes.
    pub identity: String,
    /// When it commits, among the others.
    pub commit_order: CommitOrder,
    /// How far it has come.
    pub state: BranchState,
}

impl BranchRecord {
    /// A pending branch of the normal commit order.
    pub fn new(number: u32, resource: impl Into<String>, identity: impl Into<String>) -> Self {
        Self {
            number,
            resource: resource.into(),
            identity: identity.into(),
            commit_order: CommitOrder::NORMAL,
            state: BranchState::Pending,
        }
    }
}

/// All that a log keeps of one unfinished transaction.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The transaction. A log holds at most one record for it.
    pub serial: Serial,
    /// What is to become of its branches.
    pub decision: Decision,
    /// When the record was first written, kept to the millisecond. It is only shown to operators.
    pub time: SystemTime,
    /// The branches that voted to commit, or have a heuristic outcome.
    pub branches: Vec<BranchRecord>,
    /// The XID under which the transaction was imported, if it is a subordinate.
    pub superior: Option<Xid>,
    /// Whether an operator decided in the superior's place. The record then stays until the
    /// superior has been told.
    pub by_operator: bool,
    /// The name of that superior, if it was imported under one: at most 255 bytes. A record with no
    /// superior stores none.
    pub superior_name: Option<String>,
    /// The name is stored as a finished branch, whose state an earlier release may change. Keeping
    /// that state lets a record encode to the bytes that it was read from.
    pub(crate) name_state: BranchState,
}

impl Record {
    /// The most branches that a log takes in one record.
    pub const MAX_BRANCHES: usize = 65_536;

    /// The record of a transaction that has no superior.
    pub fn new(
        serial: Serial,
        decision: Decision,
        time: SystemTime,
        branches: Vec<BranchRecord>,
    ) -> Self {
        Self {
            serial,
            decision,
            time,
            branches,
            superior: None,
            by_operator: false,
            superior_name: None,
            name_state: BranchState::Finished,
        }
    }

    /// Checks the limits that every log sets on one record. A log calls this before it writes.
    ///
    /// # Errors
    /// `Limit` if there are more than [`MAX_BRANCHES`](Self::MAX_BRANCHES) branches, or a name or
    /// an identity is longer than 255 bytes.
    pub fn check_limits(&self) -> Result<(), LogError> {
        let (count, limit) = (self.branches.len(), Self::MAX_BRANCHES);
        if count > limit {
            let message = format!("a record takes at most {limit} branches, not {count}");
            return Err(LogError::new(LogErrorKind::Limit, message));
        }
        let size = self.superior_name.as_ref().map_or(0, String::len);
        if size > MAX_NAME_SIZE {
            let message =
                format!("a superior's name takes at most {MAX_NAME_SIZE} bytes, not {size}");
            return Err(LogError::new(LogErrorKind::Limit, message));
        }
        self.branches.iter().try_for_each(|branch| check_names(&branch.resource, &branch.identity))
    }
}

pub(crate) fn check_names(resource: &str, identity: &str) -> Result<(), LogError> {
    for (what, size) in [("name", resource.len()), ("identity", identity.len())] {
        if size > MAX_NAME_SIZE {
            let message =
                format!("a resource's {what} takes at most {MAX_NAME_SIZE} bytes, not {size}");
            return Err(LogError::new(LogErrorKind::Limit, message));
        }
    }
    Ok(())
}
