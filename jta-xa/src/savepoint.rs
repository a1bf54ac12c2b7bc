use crate::{BoxFuture, XaResult, Xid};

/// Lets a branch undo its latest work and go on. XA has no such calls; a manager needs them for
/// nested scopes. A resource offers them through [`savepoints`](crate::XaResource::savepoints).
///
/// The manager numbers the savepoints, and uses no number twice in a branch. It always ends the
/// latest one that is still set. It calls the connection that started the branch, which need not be
/// associated with it any more. A branch may be rolled back while savepoints are set.
///
/// # Implementors must
///
/// - run each call between two statements of the branch, never beside one;
/// - run a client's [`Gate`](crate::Gate) only when its statement has that turn, because the gate
///   tells the manager on which side of a savepoint the statement falls;
/// - answer `XA_RB*` if the whole branch has rolled back or has lost a deadlock, with the code that
///   its `rollback` would give.
#[doc(alias = "setSavepoint")]
pub trait Savepoints: Send + Sync {
    /// Sets a savepoint after all the work that the branch has done so far.
    ///
    /// # Errors
    /// `XAER_RMERR` or `XAER_PROTO` if nothing has changed, and the branch can go on; `XA_RB*`;
    /// `XAER_NOTA`; `XAER_RMFAIL`.
    fn set_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()>;

    /// Removes the savepoint, and keeps the work since.
    ///
    /// # Errors
    /// After any, the manager rolls the whole transaction back.
    fn release_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()>;

    /// Undoes the work since the savepoint, and removes it. A branch that a failed statement had
    /// aborted takes work again. It may keep the locks of the undone work.
    ///
    /// # Errors
    /// After any, the manager rolls the whole transaction back.
    fn rollback_to_savepoint(&self, xid: &Xid, savepoint: u32) -> XaResult<()>;
}

/// The async twin of [`Savepoints`], which describes each method, its errors, and what implementors
/// must guarantee. If a call is cancelled, roll the branch back.
pub trait AsyncSavepoints: Send + Sync {
    /// See [`Savepoints::set_savepoint`].
    fn set_savepoint<'a>(&'a self, xid: &'a Xid, savepoint: u32) -> BoxFuture<'a, XaResult<()>>;

    /// See [`Savepoints::release_savepoint`].
    fn release_savepoint<'a>(&'a self, xid: &'a Xid, savepoint: u32)
    -> BoxFuture<'a, XaResult<()>>;

    /// See [`Savepoints::rollback_to_savepoint`].
    fn rollback_to_savepoint<'a>(
        &'a self,
        xid: &'a Xid,
        savepoint: u32,
    ) -> BoxFuture<'a, XaResult<()>>;
}
