//! Locks on keys and prefixes, granted in the order of asking, with deadlock detection.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Bound;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use jta_rm::{StopSignal, StorageError};
use jta_xa::XaCode;

/// One transaction.
pub(crate) type Owner = u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Shared,
    Exclusive,
    /// Shares every key that begins with the name.
    Prefix,
}

struct Request {
    /// Tells it from every other request.
    number: u64,
    owner: Owner,
    mode: Mode,
    name: Vec<u8>,
}

impl Request {
    fn conflicts_with(&self, other: &Self) -> bool {
        let excludes = |writer: &Self, other: &Self| match (writer.mode, other.mode) {
            (Mode::Exclusive, Mode::Prefix) => writer.name.starts_with(&other.name),
            (Mode::Exclusive, _) => writer.name == other.name,
            _ => false,
        };
        excludes(self, other) || excludes(other, self)
    }
}

#[derive(Default)]
struct State {
    writers: BTreeMap<Vec<u8>, Owner>,
    readers: HashMap<Vec<u8>, HashSet<Owner>>,
    scanners: HashMap<Vec<u8>, HashSet<Owner>>,
    /// Oldest first. An owner has at most one request, since its statements run one at a time.
    queue: Vec<Request>,
    requests: u64,
}

impl State {
    /// The others who hold a lock that the request conflicts with.
    fn holders(&self, Request { owner, mode, name, .. }: &Request) -> Vec<Owner> {
        let mut holders = Vec::new();
        if *mode == Mode::Prefix {
            holders.extend(with_prefix(&self.writers, name).map(|(_, writer)| *writer));
        } else {
            holders.extend(self.writers.get(name));
        }
        if *mode == Mode::Exclusive {
            holders.extend(self.readers.get(name).into_iter().flatten());
            let scans = self.scanners.iter().filter(|(prefix, _)| name.starts_with(prefix));
            holders.extend(scans.flat_map(|(_, scanners)| scanners));
        }
        holders.retain(|holder| holder != owner);
        holders
    }

    /// Those whom `owner` is waiting for: holders, and earlier requests that it must not overtake.
    /// It does overtake one that is waiting for it, which could never go first.
    fn blockers(&self, owner: Owner) -> Vec<Owner> {
        let Some(request) = self.queue.iter().find(|request| request.owner == owner) else {
            return Vec::new();
        };
        let earlier = self.queue.iter().take_while(|earlier| earlier.owner != owner);
        let ahead = earlier.filter(|earlier| {
            earlier.conflicts_with(request) && !self.holders(earlier).contains(&owner)
        });
        ahead.map(|earlier| earlier.owner).chain(self.holders(request)).collect()
    }

    fn waits_for_itself(&self, owner: Owner) -> bool {
        let (mut seen, mut next) = (HashSet::new(), self.blockers(owner));
        while let Some(blocker) = next.pop() {
            if blocker == owner {
                return true;
            }
            if seen.insert(blocker) {
                next.extend(self.blockers(blocker));
            }
        }
        false
    }

    fn grant(&mut self, Request { owner, mode, name, .. }: Request) {
        match mode {
            Mode::Exclusive => _ = self.writers.insert(name, owner),
            Mode::Shared => _ = self.readers.entry(name).or_default().insert(owner),
            Mode::Prefix => _ = self.scanners.entry(name).or_default().insert(owner),
        }
    }
}

#[derive(Default)]
pub(crate) struct Locks {
    state: Mutex<State>,
    changed: Condvar,
}

impl Locks {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn acquire(
        &self,
        owner: Owner,
        mode: Mode,
        name: &[u8],
        stop: &StopSignal,
    ) -> Result<(), StorageError> {
        let mut state = self.state();
        state.requests += 1;
        let number = state.requests;
        state.queue.push(Request { number, owner, mode, name: name.to_vec() });
        // Only a new request can close a cycle: a grant makes others wait for one who is running.
        let mut result = Ok(());
        if state.waits_for_itself(owner) {
            let message = format!("deadlock while waiting for \"{}\"", name.escape_ascii());
            result = Err(StorageError::rollback(XaCode::RB_DEADLOCK, message));
        }
        while result.is_ok() && !state.blockers(owner).is_empty() {
            if stop.is_raised() {
                result = Err(StorageError::rollback(XaCode::RB_TIMEOUT, "the wait was stopped"));
            } else {
                state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
            }
        }
        let request = state.queue.extract_if(.., |request| request.owner == owner).next();
        match request {
            Some(request) if result.is_ok() => state.grant(request),
            _ => self.changed.notify_all(),
        }
        result
    }

    /// Gives a prepared branch a lock that it held before the store was closed.
    pub(crate) fn restore(&self, owner: Owner, mode: Mode, name: &[u8]) {
        self.state().grant(Request { number: 0, owner, mode, name: name.to_vec() });
    }

    pub(crate) fn release<'a>(&self, owner: Owner, locks: impl Iterator<Item = (Mode, &'a [u8])>) {
        let mut guard = self.state();
        let state = &mut *guard;
        for (mode, name) in locks {
            if mode == Mode::Exclusive {
                state.writers.remove(name);
            }
            // The writer of a key may have read it first.
            let shared =
                if mode == Mode::Prefix { &mut state.scanners } else { &mut state.readers };
            if shared.get_mut(name).is_some_and(|owners| owners.remove(&owner) && owners.is_empty())
            {
                shared.remove(name);
            }
        }
        if !state.queue.is_empty() {
            self.changed.notify_all();
        }
    }

    /// The number and the owner of each waiting request, with each owner that it waits for.
    pub(crate) fn waits(&self) -> Vec<(u64, Owner, Owner)> {
        let (state, mut waits) = (self.state(), Vec::new());
        for &Request { number, owner, .. } in &state.queue {
            waits.extend(state.blockers(owner).into_iter().map(|other| (number, owner, other)));
        }
        waits
    }

    pub(crate) fn wake(&self) {
        // With the mutex held, no waiter is between its look at the signal and its wait.
        let _state = self.state();
        self.changed.notify_all();
    }
}

pub(crate) fn with_prefix<'a, V>(
    map: &'a BTreeMap<Vec<u8>, V>,
    prefix: &'a [u8],
) -> impl Iterator<Item = (&'a Vec<u8>, &'a V)> {
    map.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded))
        .take_while(move |(key, _)| key.starts_with(prefix))
}
