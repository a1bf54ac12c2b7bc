use jta_xa::Xid;

use crate::{Incarnation, LogError, Record, WriteError};

/// What a shared log must offer so that a manager on it can be a subordinate. A log hands it out
/// through [`Log::subordinates`](crate::Log::subordinates).
///
/// A superior's call may reach any instance. So every instance can read and replace the records
/// that have a [superior](Record::superior), whoever owns their incarnation. Only the owner
/// [retires](crate::Log::retire) one, as with any other record.
///
/// Calls block, and come from many threads at once.
///
/// # Implementors must
///
/// - return from a write only once it is durable, and every instance's next read would show it;
/// - make the check and the write of each method one step, against all instances;
/// - never repeat a vote whose fate they do not know: the first may have been stored, decided and
///   retired since.
pub trait SubordinateRecords: Send + Sync {
    /// Stores a yes vote of the current incarnation. Returns `false`, and stores nothing, if the log
    /// has a record with the same [`superior`](Record::superior) and
    /// [`superior_name`](Record::superior_name) that this instance has not retired.
    ///
    /// # Errors
    /// As for [`Log::force`](crate::Log::force).
    fn force_vote(&self, record: &Record) -> Result<bool, WriteError>;

    /// Stores `new` in place of `old`, which is a record of the same transaction. Returns `false`,
    /// and stores nothing, if the log has another record for that transaction, or none.
    ///
    /// # Errors
    /// If the write fails. It does not fail because another instance owns the incarnation.
    fn replace(&self, old: &Record, new: &Record) -> Result<bool, WriteError>;

    /// The records that were imported under `xid` from the superior with this name.
    ///
    /// # Errors
    /// If it would return none, and cannot be sure that the log had none at some moment of this
    /// call. A superior takes that absence for the end of the branch.
    fn by_superior(&self, name: Option<&str>, xid: &Xid) -> Result<Vec<Record>, LogError>;

    /// The records of one incarnation that have a superior. The manager calls this many times a
    /// second while it waits for a superior, so the answer may be out of date if that is cheaper.
    ///
    /// # Errors
    /// If the log cannot be read.
    fn by_incarnation(&self, incarnation: Incarnation) -> Result<Vec<Record>, LogError>;

    /// Every record that has a superior.
    ///
    /// # Errors
    /// If it cannot be sure that these were all of them at some moment of this call.
    fn all(&self) -> Result<Vec<Record>, LogError>;
}
