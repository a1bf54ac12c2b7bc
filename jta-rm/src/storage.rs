use std::time::SystemTime;

use jta_xa::{Characteristics, LockOwner, LockWait, ResourceInfo, Vote, Xid};

use crate::{Session, StopSignal, StorageError};

/// How a prepared branch ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Outcome {
    /// Its work takes effect.
    Commit,
    /// Its work is undone.
    Rollback,
}

/// A branch that [`Storage::restore`] found.
#[derive(Debug)]
pub struct StoredBranch<W> {
    pub(crate) xid: Xid,
    pub(crate) content: Content<W>,
    pub(crate) prepared_at: Option<SystemTime>,
}

#[derive(Debug)]
pub(crate) enum Content<W> {
    Prepared(W),
    Heuristic(Outcome),
}

impl<W> StoredBranch<W> {
    /// A prepared branch, whose `work` holds its locks again.
    pub fn prepared(xid: Xid, work: W) -> Self {
        Self { xid, content: Content::Prepared(work), prepared_at: None }
    }

    /// A branch that an operator ended, and that has not been forgotten.
    pub fn heuristic(xid: Xid, outcome: Outcome) -> Self {
        Self { xid, content: Content::Heuristic(outcome), prepared_at: None }
    }

    /// Says when the branch was prepared, so that operators can see its age.
    #[must_use]
    pub fn with_prepared_at(self, time: SystemTime) -> Self {
        Self { prepared_at: Some(time), ..self }
    }
}

fn no_savepoints() -> StorageError {
    StorageError::no_effect("this storage has no savepoints")
}

/// What a resource author supplies: data, isolation and durability, without any XA state rule.
///
/// Each piece of work goes one of these ways, and no other call is ever made for it:
///
/// ```text
/// begin, statements ─┬──────────────────────────────────────┬─ release
///                    ├─ commit ─────────────────────────────┤
///                    └─ prepare ─┬─ (read-only, or failed) ─┤
///           restore ─────────────┼─ finish ─────────────────┤
///                                └─ complete_heuristically ─┘   and later: forget
/// ```
///
/// Calls for different work come side by side, from any thread, with no lock of this crate held.
/// A panic counts as [`StorageError::unknown`]; in a statement, as [`StorageError::rollback`].
///
/// # Implementors must
///
/// - show the changes of a piece of work to no other until it commits;
/// - make each call that writes atomic, and durable before it returns;
/// - lose work that is not prepared in a crash;
/// - return [`StorageError::no_effect`] and [`StorageError::rollback`] only when certain;
/// - keep a second process, or a second [`ResourceManager`](crate::ResourceManager), from opening
///   the same data.
pub trait Storage: Sized + Send + Sync + 'static {
    /// The changes and locks of one branch, one local transaction or one auto-commit statement.
    /// Dropping it must leave what [`prepare`](Self::prepare) stored in place.
    type Work: Send + 'static;

    /// What the application runs its statements on.
    type Client;

    /// Whether it supplies [`set_savepoint`](Self::set_savepoint) and the two calls that end one.
    /// Without them it takes no part in a nested scope.
    const HAS_SAVEPOINTS: bool = false;

    /// Describes the resource. Store its [identity](ResourceInfo::identity) with the data. The
    /// manager asks once, and makes the resource joinable.
    fn info(&self) -> ResourceInfo;

    /// Wraps a session in the application's client.
    fn client(session: Session<Self>) -> Self::Client;

    /// Lists every branch that is stored as prepared or as heuristically ended. It is called once,
    /// before any work begins.
    ///
    /// # Errors
    /// If any of them cannot be read. Never leave one out: its absence counts as proof that it is
    /// finished.
    fn restore(&self) -> Result<Vec<StoredBranch<Self::Work>>, StorageError>;

    /// Begins a piece of work. A storage that never waits can ignore `stop`.
    ///
    /// # Errors
    /// If the storage takes no more.
    fn begin(&self, stop: StopSignal) -> Result<Self::Work, StorageError>;

    /// Like [`begin`](Self::begin), for a branch that is read-only or has an isolation level. Fail
    /// each write of read-only work, and give the work its level or a stronger one.
    ///
    /// # Errors
    /// [`StorageError::not_supported`] if it cannot enforce them, as the default answers.
    fn begin_with(
        &self,
        stop: StopSignal,
        characteristics: Characteristics,
    ) -> Result<Self::Work, StorageError> {
        let _ = stop;
        Err(StorageError::not_supported(format!("it cannot enforce {characteristics}")))
    }

    /// Makes read-only work see what has committed by now, and nothing later. Its reads must make
    /// no writer wait. [`XaResource::open_snapshot`](jta_xa::XaResource::open_snapshot) has the
    /// rules.
    ///
    /// # Errors
    /// [`StorageError::not_supported`] if it has no snapshots, as the default answers.
    fn open_snapshot(&self, work: &mut Self::Work) -> Result<(), StorageError> {
        let _ = work;
        Err(StorageError::not_supported("it cannot open a snapshot"))
    }

    /// Commits work that was not prepared. Local reads end here too, so make it cheap for work
    /// that changed nothing.
    ///
    /// # Errors
    /// Any but [`StorageError::unknown`] means that nothing was committed.
    fn commit(&self, work: &mut Self::Work) -> Result<(), StorageError>;

    /// Checks all that could keep the work from committing, and stores it under `xid` so that
    /// [`restore`](Self::restore) finds it. For work that changed nothing it may store nothing, and
    /// vote [`Vote::ReadOnly`].
    ///
    /// # Errors
    /// Any but [`StorageError::unknown`] is a vote against, and means that nothing was stored.
    fn prepare(&self, xid: &Xid, work: &mut Self::Work) -> Result<Vote, StorageError>;

    /// Commits or undoes prepared work and deletes what `prepare` stored, in one atomic step.
    ///
    /// # Errors
    /// After any but [`StorageError::unknown`] the call is made again, so leave `work` whole.
    fn finish(
        &self,
        xid: &Xid,
        work: &mut Self::Work,
        outcome: Outcome,
    ) -> Result<(), StorageError>;

    /// Like [`finish`](Self::finish), but in the same atomic step it stores `outcome` under `xid`,
    /// for `restore` to find. Supply it together with [`forget`](Self::forget).
    ///
    /// # Errors
    /// As for `finish`. The default refuses.
    fn complete_heuristically(
        &self,
        xid: &Xid,
        work: &mut Self::Work,
        outcome: Outcome,
    ) -> Result<(), StorageError> {
        let _ = (xid, work, outcome);
        Err(StorageError::no_effect("this storage cannot end a branch heuristically"))
    }

    /// Deletes what [`complete_heuristically`](Self::complete_heuristically) stored.
    ///
    /// # Errors
    /// If it cannot. The default refuses.
    fn forget(&self, xid: &Xid) -> Result<(), StorageError> {
        let _ = xid;
        Err(StorageError::no_effect("this storage cannot forget a branch"))
    }

    /// Sets a savepoint after the changes that the work has so far. Like the two calls below, it
    /// counts as one of the work's statements.
    ///
    /// # Errors
    /// As for a statement. The default refuses.
    fn set_savepoint(&self, work: &mut Self::Work, savepoint: u32) -> Result<(), StorageError> {
        let _ = (work, savepoint);
        Err(no_savepoints())
    }

    /// Removes the latest savepoint, and keeps the changes since.
    ///
    /// # Errors
    /// If that is not `savepoint`. The default refuses.
    fn release_savepoint(&self, work: &mut Self::Work, savepoint: u32) -> Result<(), StorageError> {
        let _ = (work, savepoint);
        Err(no_savepoints())
    }

    /// Undoes the changes since the latest savepoint, and removes it. The work may keep its locks.
    ///
    /// # Errors
    /// If that is not `savepoint`. The default refuses.
    fn rollback_to_savepoint(
        &self,
        work: &mut Self::Work,
        savepoint: u32,
    ) -> Result<(), StorageError> {
        let _ = (work, savepoint);
        Err(no_savepoints())
    }

    /// Frees the locks of work that is over, and undoes it if it was neither committed nor
    /// prepared. The default drops it.
    fn release(&self, work: Self::Work) {
        drop(work);
    }

    /// The name that [`lock_waits`](Self::lock_waits) gives a piece of work that has just begun.
    /// Supply the two together, and a manager finds the deadlocks that span this storage and other
    /// resources. The default has none.
    fn lock_owner(&self, work: &Self::Work) -> Option<LockOwner> {
        let _ = work;
        None
    }

    /// Which work waits for which now, as [`XaResource::lock_waits`](jta_xa::XaResource::lock_waits)
    /// describes. The default lists nothing.
    fn lock_waits(&self) -> Vec<LockWait> {
        Vec::new()
    }

    /// Makes every call that is waiting look at its [`StopSignal`] again. The default does nothing,
    /// which suits a storage that never waits.
    fn wake(&self) {}
}
