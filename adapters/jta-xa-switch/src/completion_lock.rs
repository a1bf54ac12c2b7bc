//! Makes the calls that complete one branch take turns. A switch need not expect two at once, and
//! Berkeley DB panics and ends the process.

use std::collections::HashSet;
use std::sync::{Condvar, Mutex, PoisonError};

use jta_xa::Xid;

use crate::source::lock;

#[derive(Default)]
pub(crate) struct CompletionLocks {
    held: Mutex<HashSet<Xid>>,
    released: Condvar,
}

pub(crate) struct CompletionLock<'a> {
    locks: &'a CompletionLocks,
    xid: &'a Xid,
}

impl CompletionLocks {
    pub(crate) fn acquire<'a>(&'a self, xid: &'a Xid) -> CompletionLock<'a> {
        let held = self.released.wait_while(lock(&self.held), |held| held.contains(xid));
        held.unwrap_or_else(PoisonError::into_inner).insert(xid.clone());
        CompletionLock { locks: self, xid }
    }
}

impl Drop for CompletionLock<'_> {
    fn drop(&mut self) {
        lock(&self.locks.held).remove(self.xid);
        self.locks.released.notify_all();
    }
}
