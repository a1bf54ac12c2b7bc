use std::time::Duration;

use crate::Xid;

/// Whatever holds locks in a resource, or waits for one.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum LockOwner {
    /// A branch, where the resource knows its XID.
    Branch(Xid),
    /// A session of a server, which may work for a branch or for anybody else.
    Session {
        /// Tells the server from every other. All its connections give the same, in every process.
        server: u64,
        /// Tells the session from the server's others.
        number: u64,
    },
}

/// One wait for a lock. A manager joins those of all its resources, to find the deadlocks that none
/// of them sees alone.
///
/// ```
/// use jta_xa::{LockOwner, LockWait};
///
/// let session = |number| LockOwner::Session { server: 0x5f1c, number };
/// let wait = LockWait::new(90, session(7), session(8));
/// assert_eq!(wait.holders(), [session(8)]);
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct LockWait {
    id: u64,
    waiter: LockOwner,
    holders: Vec<LockOwner>,
}

impl LockWait {
    /// `waiter` cannot go on before `holder` does. A waiter that needs several to go on has one wait
    /// for each.
    pub fn new(id: u64, waiter: LockOwner, holder: LockOwner) -> Self {
        Self::one_of(id, waiter, vec![holder])
    }

    /// `waiter` waits for one of `holders`, and the resource cannot tell which. The wait is part of a
    /// deadlock only if none of them can go on.
    pub fn one_of(id: u64, waiter: LockOwner, holders: Vec<LockOwner>) -> Self {
        Self { id, waiter, holders }
    }

    /// The same for as long as the wait lasts, and another if the waiter waits again later.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Who waits.
    pub fn waiter(&self) -> &LockOwner {
        &self.waiter
    }

    /// For whom: one owner, or [one of several](Self::one_of).
    pub fn holders(&self) -> &[LockOwner] {
        &self.holders
    }
}

/// What a connection is doing for one branch, or for its local work.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SessionActivity {
    owner: LockOwner,
    running_for: Option<Duration>,
}

impl SessionActivity {
    /// Work that the resource's [`LockWait`]s call `owner`.
    pub fn new(owner: LockOwner, running_for: Option<Duration>) -> Self {
        Self { owner, running_for }
    }

    /// The name of the work in the resource's [`LockWait`]s.
    pub fn owner(&self) -> &LockOwner {
        &self.owner
    }

    /// How long its statement or other call has been running, if one is.
    pub fn running_for(&self) -> Option<Duration> {
        self.running_for
    }
}
