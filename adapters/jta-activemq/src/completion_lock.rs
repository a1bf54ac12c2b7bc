//! Makes the commits and rollbacks of one prepared branch take turns within this process.
//!
//! The broker looks a branch up and finishes it in two steps, with no lock between them. Two calls
//! that overlap would both be told that they succeeded, even a commit and a rollback.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use jta_xa::Xid;

use crate::Error;
use crate::branch::Key;
use crate::channel::{Channel, lock};
use crate::session::Session;

/// The branches that are being finished, each with the connections that wait for it.
static LOCKED: Mutex<BTreeMap<Key, Vec<Weak<Channel>>>> = Mutex::new(BTreeMap::new());

pub(crate) struct CompletionLock(Key);

impl CompletionLock {
    /// Waits as long as for a reply of the broker.
    pub(crate) async fn acquire(session: &Session, xid: &Xid) -> Result<Self, Error> {
        let (key, channel) = ((session.info.identity().to_owned(), xid.clone()), &session.channel);
        channel.alive()?;
        let try_lock = || match lock(&LOCKED).entry(key.clone()) {
            Entry::Vacant(free) => {
                free.insert(Vec::new());
                Ok(Some(Self(key.clone())))
            }
            Entry::Occupied(mut held) => {
                let (waiters, me) = (held.get_mut(), Arc::downgrade(channel));
                waiters.retain(|waiter| waiter.strong_count() > 0 && !waiter.ptr_eq(&me));
                waiters.push(me);
                Ok(None)
            }
        };
        // Most calls meet no other, and need not wake the event loop for a deadline.
        if let Some(acquired) = try_lock()? {
            return Ok(acquired);
        }
        let deadline = Instant::now() + channel.settings.timeout;
        let acquired = channel.wait(Some(deadline), try_lock).await?;
        acquired.ok_or_else(|| channel.settings.lost("another call is still finishing the branch"))
    }
}

impl Drop for CompletionLock {
    fn drop(&mut self) {
        let waiters = lock(&LOCKED).remove(&self.0).unwrap_or_default();
        waiters.iter().filter_map(Weak::upgrade).for_each(|channel| channel.wake_waiters());
    }
}
