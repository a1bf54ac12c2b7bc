use std::time::{Duration, SystemTime};

use crate::characteristics::no_snapshots;
use crate::{
    Characteristics, Flags, LockWait, MarkerStore, ResourceInfo, Savepoints, SessionActivity, Vote,
    XaResult, Xid,
};

/// A call that is on its way. Calling it waits for the answer.
///
/// Its holder calls it on the thread that sent it. Until then the connection gets no other call for
/// that branch, except [`interrupt`](XaResource::interrupt).
pub type SentCall<'a, T> = Box<dyn FnOnce() -> XaResult<T> + 'a>;

/// One connection to a resource manager, as a transaction manager sees it.
///
/// # Implementors must
///
/// - accept calls from any thread, also at the same time;
/// - answer `XAER_RMFAIL`, never `XAER_RMERR`, whenever they cannot know what the server did;
/// - let any connection to the same data finish a prepared branch;
/// - roll back a branch that is not prepared, once its last connection is dropped;
/// - answer `XA_RBDEADLOCK` or `XA_RBTRANSIENT` from `end`, `prepare`, one-phase `commit` or
///   `rollback` if the branch lost to other work, for that is what lets an application retry.
///
/// `jta-tck` checks an implementation, and `jta-rm` supplies one over your own storage.
#[doc(alias = "XAResource")]
pub trait XaResource: Send + Sync {
    /// Describes the resource. Does no I/O.
    fn info(&self) -> &ResourceInfo;

    /// Associates the connection with a branch: a new one ([`Flags::NONE`]), one that exists
    /// ([`Flags::JOIN`]) or one that it suspended ([`Flags::RESUME`]).
    ///
    /// # Errors
    /// `XAER_DUPID` if a new branch exists already; `XAER_NOTA` if an old one does not;
    /// `XAER_PROTO` if the connection is associated already; `XAER_OUTSIDE` inside a local
    /// transaction; `XAER_INVAL` for other flags or the null XID; `XA_RB*` if the branch can only
    /// roll back; `XAER_RMERR`; `XAER_RMFAIL`.
    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()>;

    /// Like [`start`](Self::start) with [`Flags::NONE`], for a branch that has `characteristics`.
    /// The default refuses all but the default ones.
    ///
    /// A manager ends a read-only branch with a one-phase [`commit`](Self::commit), even beside
    /// other branches.
    ///
    /// # Implementors must
    ///
    /// - fail every write of a read-only branch;
    /// - give the branch its isolation level or a stronger one;
    /// - apply both to the connections that join the branch, and to no later work.
    ///
    /// # Errors
    /// `XAER_INVAL` if it cannot enforce them; otherwise as for [`start`](Self::start).
    #[doc(alias = "setReadOnly", alias = "ExtendedXAResource")]
    fn start_with(&self, xid: &Xid, characteristics: Characteristics) -> XaResult<()> {
        if characteristics.is_default() {
            return self.start(xid, Flags::NONE);
        }
        Err(characteristics.not_enforced())
    }

    /// Fixes what the connection's branch reads from now on: all that had committed before this
    /// call, and nothing that commits after it. The branch was [started](Self::start_with) as
    /// read-only and `REPEATABLE READ`, and has done no work. The default refuses.
    ///
    /// A manager holds its writers back during this call, so make it quick.
    ///
    /// # Implementors must
    ///
    /// - take the snapshot before they return, and not at the first read;
    /// - answer [`recover`](Self::recover) on this connection before this call, without taking it;
    /// - list a prepared branch there until a new snapshot would show its commit;
    /// - let the snapshot's reads make no writer wait.
    ///
    /// # Errors
    /// `XAER_INVAL` if it has no snapshots; `XAER_PROTO` for any other branch; `XA_RB*`;
    /// `XAER_NOTA`; `XAER_RMERR`; `XAER_RMFAIL`.
    fn open_snapshot(&self, xid: &Xid) -> XaResult<()> {
        let _ = xid;
        Err(no_snapshots())
    }

    /// Ends the association ([`Flags::SUCCESS`], [`Flags::FAIL`]) or suspends it
    /// ([`Flags::SUSPEND`]).
    ///
    /// Managers end one branch after another and prepare them side by side, so put off any round
    /// trip until `prepare`.
    ///
    /// # Errors
    /// `XA_RB*` if the association has ended but the branch can only roll back; `XAER_NOTA`;
    /// `XAER_PROTO` if it is not associated; `XAER_INVAL`; `XAER_RMERR`; `XAER_RMFAIL`.
    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()>;

    /// Asks for the branch's vote. After [`Vote::Commit`] the branch must survive any crash, keep
    /// its locks, and be able to commit.
    ///
    /// # Errors
    /// `XA_RB*` if the branch has been rolled back and is gone; `XAER_NOTA`; `XAER_PROTO` while it
    /// is associated; `XAER_INVAL`; `XAER_RMERR`; `XAER_RMFAIL`.
    fn prepare(&self, xid: &Xid) -> XaResult<Vote>;

    /// Commits a prepared branch or, with `one_phase`, one that has only ended. On success the work
    /// is durable and visible.
    ///
    /// # Errors
    /// `XA_HEUR*` if the resource ended the branch by itself; `XA_RETRY`; `XA_RB*` if a one-phase
    /// commit rolled back; `XAER_NOTA`; `XAER_PROTO`; `XAER_INVAL`; `XAER_RMERR`, which in one
    /// phase means that nothing was committed; `XAER_RMFAIL`.
    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()>;

    /// Begins [`prepare`](Self::prepare) without waiting, or does nothing and returns `None`. The
    /// answer must be the one that `prepare` would give.
    ///
    /// This only saves time: a manager that gets `None` calls `prepare` on another thread, to run
    /// it beside the other branches.
    #[doc(alias = "TMASYNC")]
    fn send_prepare(&self, xid: &Xid) -> Option<SentCall<'_, Vote>> {
        let _ = xid;
        None
    }

    /// Like [`send_prepare`](Self::send_prepare), for the [`commit`](Self::commit) of a prepared
    /// branch.
    fn send_commit(&self, xid: &Xid) -> Option<SentCall<'_, ()>> {
        let _ = xid;
        None
    }

    /// Undoes a branch, prepared or not, and frees all that it holds.
    ///
    /// # Errors
    /// `XA_RB*` if it had been rolled back already, which counts as success; `XA_HEUR*`;
    /// `XAER_NOTA`; `XAER_PROTO`; `XAER_INVAL`; `XAER_RMERR`; `XAER_RMFAIL`.
    fn rollback(&self, xid: &Xid) -> XaResult<()>;

    /// Discards what the resource remembers of a branch that it ended by itself.
    ///
    /// # Errors
    /// `XAER_NOTA` or `XAER_PROTO` if it remembers no such thing; `XAER_INVAL`; `XAER_RMERR`;
    /// `XAER_RMFAIL`.
    fn forget(&self, xid: &Xid) -> XaResult<()>;

    /// Lists the branches that are prepared, or were ended by the resource itself and not yet
    /// forgotten. [`Flags::START_SCAN`] opens a scan, [`Flags::NONE`] goes on with it until a call
    /// returns nothing, and [`Flags::END_SCAN`] closes it. [`Flags::FULL_SCAN`] lists them all.
    ///
    /// A manager takes a branch's absence as proof that it is finished: fail rather than leave one
    /// out.
    ///
    /// # Errors
    /// `XAER_INVAL` or `XAER_PROTO` for other flags, or with no scan open; `XAER_RMERR`, naming
    /// any privilege that is missing; `XAER_RMFAIL`.
    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>>;

    /// Whether `other` can join this resource's branches. A manager need only ask when both are
    /// [joinable](ResourceInfo::is_joinable) and have the same identity.
    ///
    /// # Errors
    /// `XAER_RMERR`; `XAER_RMFAIL`.
    #[doc(alias = "isSameRM")]
    fn is_same_rm(&self, other: &dyn XaResource) -> XaResult<bool> {
        Ok(std::ptr::eq(self.info(), other.info()) || self.info().can_join(other.info()))
    }

    /// How long the resource itself lets a branch stay unprepared. Zero means no limit.
    ///
    /// # Errors
    /// `XAER_RMERR`; `XAER_RMFAIL`.
    #[doc(alias = "getTransactionTimeout")]
    fn transaction_timeout(&self) -> XaResult<Duration> {
        Ok(Duration::ZERO)
    }

    /// Sets that limit for later branches; zero restores the resource's default. Returns whether
    /// the resource has such a setting.
    ///
    /// # Errors
    /// `XAER_INVAL`; `XAER_RMERR`; `XAER_RMFAIL`.
    #[doc(alias = "setTransactionTimeout")]
    fn set_transaction_timeout(&self, timeout: Duration) -> XaResult<bool> {
        let _ = timeout;
        Ok(false)
    }

    /// Stops the work of a branch that has timed out or lost a deadlock, even while another thread
    /// is stuck in one of its statements, or in `prepare`. That call fails, the branch's locks are
    /// freed, and the branch can only roll back. The manager follows with `end` and `rollback`.
    ///
    /// From then on no work of the application may succeed on this connection. The call can come
    /// late: if the connection no longer works for `xid`, or the branch is prepared, do nothing.
    ///
    /// The default does nothing, which suits a resource whose calls never wait.
    ///
    /// # Errors
    /// `XAER_RMERR` or `XAER_RMFAIL` if the server could not be told.
    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        let _ = xid;
        Ok(())
    }

    /// The resource's savepoints, if it has any. Without them it takes no part in a nested scope.
    /// Does no I/O.
    fn savepoints(&self) -> Option<&dyn Savepoints> {
        None
    }

    /// What the connection is doing for a branch or, with `None`, for its local work. A manager asks
    /// for [`lock_waits`](Self::lock_waits) only once this shows a statement that has run for long.
    ///
    /// It does no I/O, never waits for a statement, and comes from any thread. The default, `None`,
    /// keeps the resource out of the search for deadlocks.
    fn session_activity(&self, xid: Option<&Xid>) -> Option<SessionActivity> {
        let _ = xid;
        None
    }

    /// Lists who waits for whose locks, among all who use the resource. A manager calls it on a
    /// connection of its own. The default lists nothing.
    ///
    /// # Implementors must
    ///
    /// - list only waits that existed at some moment of this call, and so none from a cache. A wait
    ///   that is left out lasts until its timeout, but one too many can roll a transaction back;
    /// - list a waiter in a queue with the holder of the lock, and not only with those ahead of it.
    ///
    /// # Errors
    /// `XAER_RMERR`, naming any privilege that is missing; `XA_RETRY` if there is no fresh answer
    /// just now; `XAER_RMFAIL`.
    fn lock_waits(&self) -> XaResult<Vec<LockWait>> {
        Ok(Vec::new())
    }

    /// When a branch of the latest scan was prepared, if the resource knows. Does no I/O.
    fn prepared_at(&self, xid: &Xid) -> Option<SystemTime> {
        let _ = xid;
        None
    }

    /// The resource's markers, if it can serve as a last resource. Offer them whether or not this
    /// connection [is one](ResourceInfo::is_last_resource): recovery may need those of an earlier
    /// run.
    fn marker_store(&self) -> Option<&dyn MarkerStore> {
        None
    }
}
