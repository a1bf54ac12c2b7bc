//! The branches of one connection. The broker knows nothing of associations and checks few
//! states, so XA's rules are kept here.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, Mutex, Weak};

use jta_xa::{Flags, XaCode, XaError, XaResult, Xid};

use crate::Error;
use crate::channel::{Channel, lock};
use crate::consumer::Consumer;
use crate::redelivery::Received;
use crate::session::Session;

/// A broker's identity, and a branch on it.
pub(crate) type Key = (String, Xid);

/// Which connection of this process holds each unprepared branch. The broker would merge two
/// branches with one XID, and lets only the connection that began a branch prepare it.
static OWNERS: Mutex<BTreeMap<Key, Weak<Session>>> = Mutex::new(BTreeMap::new());

/// The latest branches that lost their connection. The broker holds their work until it notices.
static ABANDONED: Mutex<VecDeque<Key>> = Mutex::new(VecDeque::new());
const MAX_ABANDONED: usize = 4096;

/// An entry of [`OWNERS`], which goes when this is dropped.
pub(crate) struct Ownership(Key, Arc<Channel>);

impl Ownership {
    pub(crate) fn new(session: &Arc<Session>, xid: &Xid) -> Option<Self> {
        let key = (session.info.identity().to_owned(), xid.clone());
        let mut owners = lock(&OWNERS);
        if owners.contains_key(&key) {
            return None;
        }
        owners.insert(key.clone(), Arc::downgrade(session));
        Some(Self(key, Arc::clone(&session.channel)))
    }

    /// Whether the broker may still hold an earlier branch with this XID, of a lost connection.
    pub(crate) fn was_abandoned(&self) -> bool {
        lock(&ABANDONED).contains(&self.0)
    }

    /// The connection on which the branch is open.
    pub(crate) fn owner(identity: &str, xid: &Xid) -> Option<Arc<Session>> {
        let owner = lock(&OWNERS).get(&(identity.to_owned(), xid.clone())).cloned()?;
        owner.upgrade().filter(|owner| lock(&owner.branches).open.contains_key(xid))
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        if self.1.alive().is_err() {
            remember(&mut lock(&ABANDONED), self.0.clone());
        }
        lock(&OWNERS).remove(&self.0);
    }
}

fn remember(abandoned: &mut VecDeque<Key>, key: Key) {
    abandoned.push_front(key);
    abandoned.truncate(MAX_ABANDONED);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Association {
    Active,
    Suspended,
    Ended,
}

/// A branch that has not begun to complete.
pub(crate) struct Branch {
    /// Tells it from an earlier branch with the same XID.
    pub(crate) serial: i64,
    pub(crate) association: Association,
    /// Whether the broker has been told of it, which waits for its first send or acknowledgement.
    pub(crate) begun: bool,
    /// Sends and acknowledgements whose success is not known: under way, or cancelled.
    pub(crate) unconfirmed: usize,
    /// Why it can only roll back.
    pub(crate) rollback_only: Option<XaError>,
    /// The consumers that no `receive` is using now.
    pub(crate) consumers: Vec<Consumer>,
    pub(crate) received: Received,
    _ownership: Ownership,
}

/// How far a branch is that the broker's side of this connection still knows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Completion {
    Preparing,
    /// Prepared, or told to commit in one phase: too late to interrupt.
    Decided,
}

#[derive(Default)]
pub(crate) struct Branches {
    pub(crate) open: HashMap<Xid, Branch>,
    pub(crate) completing: HashMap<Xid, Completion>,
}

/// The branch that a client belongs to. A client for local work has none.
pub(crate) type Scope = Option<(Xid, i64)>;

pub(crate) fn refusal<T>(code: XaCode, cause: &str) -> XaResult<T> {
    Err(XaError::new(code, cause))
}

impl Branches {
    /// The branch that the connection is associated with.
    pub(crate) fn scope(&self) -> Scope {
        let mut branches = self.open.iter();
        let (xid, branch) = branches.find(|(_, one)| one.association == Association::Active)?;
        Some((xid.clone(), branch.serial))
    }

    /// The branch of `scope`, unless it has begun to complete.
    pub(crate) fn find(&mut self, scope: &Scope) -> Option<&mut Branch> {
        let (xid, serial) = scope.as_ref()?;
        self.open.get_mut(xid).filter(|branch| branch.serial == *serial)
    }

    /// Checks that a client of `scope` may work now, and gives its branch.
    pub(crate) fn check_client(&mut self, scope: &Scope) -> Result<Option<&mut Branch>, Error> {
        if self.scope() != *scope {
            let cause = match scope {
                Some(_) => "the transaction that this client belongs to is suspended or over",
                None => "this client is for local work, and its connection is in a transaction",
            };
            return Err(Error::Transaction(XaError::new(XaCode::PROTO, cause)));
        }
        match self.find(scope) {
            Some(Branch { rollback_only: Some(rollback_only), .. }) => {
                Err(Error::Transaction(rollback_only.clone()))
            }
            branch => Ok(branch),
        }
    }

    pub(crate) fn unassociated(&self) -> XaResult<()> {
        match self.scope() {
            Some(_) => refusal(XaCode::PROTO, "the connection is associated with a branch already"),
            None => Ok(()),
        }
    }

    pub(crate) fn create(&mut self, xid: &Xid, serial: i64, ownership: Ownership) -> XaResult<()> {
        self.unassociated()?;
        let branch = Branch {
            serial,
            association: Association::Active,
            begun: false,
            unconfirmed: 0,
            rollback_only: None,
            consumers: Vec::new(),
            received: Received::default(),
            _ownership: ownership,
        };
        self.open.insert(xid.clone(), branch);
        Ok(())
    }

    /// Joins or resumes a branch of this connection. `None` if there is no such branch.
    pub(crate) fn join_or_resume(&mut self, xid: &Xid, flags: Flags) -> XaResult<Option<()>> {
        self.unassociated()?;
        let Some(branch) = self.open.get_mut(xid) else { return Ok(None) };
        match (branch.association, flags) {
            (Association::Ended, Flags::JOIN) | (Association::Suspended, Flags::RESUME) => {}
            (Association::Suspended, _) => {
                return refusal(XaCode::PROTO, "the branch is suspended");
            }
            _ => return refusal(XaCode::PROTO, "the branch is not suspended"),
        }
        if let Some(rollback_only) = &branch.rollback_only {
            branch.association = Association::Ended;
            return Err(rollback_only.clone());
        }
        branch.association = Association::Active;
        Ok(Some(()))
    }

    /// Ends or suspends an association. `None` if this connection has no such branch.
    pub(crate) fn end(&mut self, xid: &Xid, flags: Flags) -> XaResult<Option<()>> {
        let Some(branch) = self.open.get_mut(xid) else { return Ok(None) };
        branch.association = match (branch.association, flags) {
            (Association::Ended, _) | (Association::Suspended, Flags::SUSPEND) => {
                return refusal(XaCode::PROTO, "the branch is not associated");
            }
            (_, Flags::SUSPEND) if branch.rollback_only.is_none() => Association::Suspended,
            _ => Association::Ended,
        };
        if let Some(rollback_only) = &branch.rollback_only {
            return Err(rollback_only.clone());
        }
        if flags == Flags::FAIL {
            branch.rollback_only =
                Some(XaError::new(XaCode::RB_ROLLBACK, "its work ended in failure"));
        }
        Ok(Some(()))
    }

    /// Takes out a branch that is to prepare or commit. `None` if there is no such branch.
    pub(crate) fn complete(&mut self, xid: &Xid, how: Completion) -> XaResult<Option<Branch>> {
        let Entry::Occupied(entry) = self.open.entry(xid.clone()) else { return Ok(None) };
        if entry.get().association != Association::Ended {
            return refusal(XaCode::PROTO, "the branch is still associated");
        }
        self.completing.insert(xid.clone(), how);
        Ok(Some(entry.remove()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_4096_abandoned_branches_are_remembered() {
        let key = |number: u32| (String::new(), Xid::new(1, &number.to_be_bytes(), b"").unwrap());
        let mut abandoned = VecDeque::new();
        (0..4_096).for_each(|number| remember(&mut abandoned, key(number)));
        assert!(abandoned.contains(&key(0)));
        remember(&mut abandoned, key(4_096));
        assert!(!abandoned.contains(&key(0)) && abandoned.contains(&key(1)));
    }
}
