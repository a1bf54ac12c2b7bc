//! What a [`Server`](super::Server) has in its memory, and how it gets that back after a crash.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use jta_xa::{XaCode, XaResult, Xid};

use super::log::{Log, Record, Writes};
use super::quirk::Quirk::*;
use super::quirk::{Entry, Exit, Quirk};

#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum Phase {
    #[default]
    Open,
    Prepared,
    Heuristic(XaCode),
}

#[derive(Clone, Default)]
pub(super) struct Branch {
    pub(super) phase: Phase,
    pub(super) members: BTreeSet<u64>,
    pub(super) suspended: BTreeSet<u64>,
    /// Why it can only roll back.
    pub(super) rollback_only: Option<Exit>,
    pub(super) deadline: Option<Instant>,
    pub(super) writes: Writes,
    pub(super) recovered: bool,
    pub(super) commits_put_off: usize,
    pub(super) committing: bool,
}

#[derive(Default)]
pub(super) struct Session {
    pub(super) association: Option<Xid>,
    pub(super) local: Option<Writes>,
    pub(super) timeout: Duration,
    pub(super) timer: Option<Instant>,
    pub(super) interrupted: bool,
    /// The last XID that its scan has returned, and how many.
    pub(super) cursor: Option<(Option<Xid>, usize)>,
    pub(super) first_scan: Option<Vec<Xid>>,
    pub(super) scans: usize,
    /// How its latest branch ended, and what that had written.
    pub(super) previous: Option<(Exit, Writes)>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Owner {
    Branch(Xid),
    Local(u64),
    Nobody,
}

#[derive(Default)]
pub(crate) struct State {
    pub(super) quirks: Vec<Quirk>,
    pub(super) crashes: usize,
    pub(super) log: Log,
    pub(super) data: Writes,
    pub(super) branches: BTreeMap<Xid, Branch>,
    pub(super) kept_xids: BTreeSet<Xid>,
    pub(super) locks: HashMap<String, Owner>,
    pub(super) sessions: HashMap<u64, Session>,
    pub(super) shared_cursor: Option<(Option<Xid>, usize)>,
    pub(super) connections_made: u64,
}

impl State {
    pub(super) fn has(&self, quirk: Quirk) -> bool {
        self.quirks.contains(&quirk)
    }

    pub(super) fn number(&self, pick: impl Fn(Quirk) -> Option<usize>) -> Option<usize> {
        self.quirks.iter().copied().find_map(pick)
    }

    pub(super) fn session(&mut self, id: u64) -> &mut Session {
        self.sessions.entry(id).or_default()
    }

    pub(super) fn branch(&mut self, xid: &Xid) -> XaResult<&mut Branch> {
        self.branches.get_mut(xid).ok_or_else(|| XaCode::NOTA.into())
    }

    pub(super) fn is_associated(&self, xid: &Xid) -> bool {
        self.sessions.values().any(|session| session.association.as_ref() == Some(xid))
    }

    pub(super) fn write_log(&mut self, entry: Entry, records: Vec<Record>) {
        self.log.append(records);
        if !self.has(DoesNotForce(entry)) && !self.has(ForcesOnlyOnClose) {
            self.log.force();
        }
    }

    pub(super) fn expire(&mut self) {
        let now = Instant::now();
        let late = |branch: &Branch| {
            branch.phase == Phase::Open && branch.deadline.is_some_and(|at| at <= now)
        };
        let expired = self.branches.iter().filter(|(_, branch)| late(branch));
        for xid in expired.map(|(xid, _)| xid.clone()).collect::<Vec<_>>() {
            let only_data = self.has(TimesOutOnlyItsData) && !self.is_associated(&xid);
            let branch = self.branch(&xid).unwrap();
            branch.deadline = None;
            if only_data {
                branch.writes.clear();
            } else {
                branch.rollback_only.get_or_insert(Exit::Timeout);
            }
        }
    }

    pub(super) fn unlock(&mut self, owner: &Owner, exit: Exit) {
        let held = self.locks.iter().filter(|(_, holder)| *holder == owner).map(|(key, _)| key);
        let mut held: Vec<_> = held.cloned().collect();
        held.sort();
        let kept = match () {
            () if self.has(KeepsLocks(exit)) => held.len(),
            () => usize::from(self.has(KeepsTheLastLock(exit)) && held.len() > 1),
        };
        for (position, key) in held.into_iter().rev().enumerate() {
            if position < kept {
                self.locks.insert(key, Owner::Nobody);
            } else {
                self.locks.remove(&key);
            }
        }
    }

    /// Takes a branch out of the table. Committing its work is the caller's job.
    pub(super) fn remove(&mut self, xid: &Xid, exit: Exit) {
        let Some(branch) = self.branches.remove(xid) else { return };
        let exit =
            branch.rollback_only.filter(|cause| *cause != Exit::RollbackOfFailed).unwrap_or(exit);
        self.unlock(&Owner::Branch(xid.clone()), exit);
        if self.has(FreesEveryLockOfTheConnection) {
            let shared = self
                .branches
                .iter()
                .filter(|(_, other)| !other.members.is_disjoint(&branch.members));
            let owners: Vec<_> = shared.map(|(xid, _)| Owner::Branch(xid.clone())).collect();
            self.locks.retain(|_, owner| !owners.contains(owner));
        }
        if self.has(KeepsTheXid(exit)) {
            self.kept_xids.insert(xid.clone());
        }
        if self.has(AppliesTheWork(exit)) {
            self.data.extend(branch.writes.clone());
        }
        for member in &branch.members {
            if let Some(session) = self.sessions.get_mut(member) {
                session.previous = Some((exit, branch.writes.clone()));
            }
        }
    }

    pub(super) fn disconnect(&mut self, id: u64) {
        let Some(session) = self.sessions.remove(&id) else { return };
        if !self.has(KeepsTheLocksOfAClosedLocalTransaction) {
            self.locks.retain(|_, owner| *owner != Owner::Local(id));
        }
        if self.has(ForcesOnlyOnClose) {
            self.log.force();
        }
        let own = self.branches.iter().filter(|(_, branch)| branch.members.contains(&id));
        for xid in own.map(|(xid, _)| xid.clone()).collect::<Vec<_>>() {
            let branch = self.branch(&xid).unwrap();
            branch.members.remove(&id);
            let exit = match () {
                () if session.association.as_ref() == Some(&xid) => Exit::CloseOfAssociated,
                () if branch.suspended.remove(&id) => Exit::CloseOfSuspended,
                () if branch.rollback_only.is_some() => Exit::CloseOfFailed,
                () => Exit::CloseOfEnded,
            };
            if branch.phase != Phase::Open {
                if self.has(FreesPreparedLocksOnClose) {
                    self.unlock(&Owner::Branch(xid), exit);
                }
            } else if branch.members.is_empty() {
                self.remove(&xid, exit);
            } else if exit != Exit::CloseOfEnded {
                if self.quirks.contains(&DropsTheWorkOfAClosedMember) {
                    self.branch(&xid).unwrap().writes.pop_last();
                } else {
                    self.branch(&xid).unwrap().rollback_only.get_or_insert(exit);
                }
            }
        }
    }

    pub(super) fn crash(&mut self) {
        let backwards = self.has(ReplaysBackwards);
        let image = self.log.replay(backwards);
        *self = Self {
            quirks: self.quirks.clone(),
            crashes: self.crashes + 1,
            connections_made: self.connections_made,
            data: image.data,
            ..Self::default()
        };
        let mut checkpoint = vec![(Entry::Commit, Record::Data(self.data.clone()))];
        for (xid, mut writes) in image.prepared {
            checkpoint.push((Entry::Prepare, Record::Prepared(xid.clone(), writes.clone())));
            let locks = match () {
                () if self.has(RestoresLocksOnce) && self.crashes > 1 => 0,
                () if self.has(RestoresOneLock) => 1,
                () => writes.len(),
            };
            self.locks.extend(
                writes.keys().take(locks).map(|key| (key.clone(), Owner::Branch(xid.clone()))),
            );
            if self.has(RestoresOneWrite) {
                writes = writes.into_iter().take(1).collect();
            }
            let branch =
                Branch { phase: Phase::Prepared, writes, recovered: true, ..Branch::default() };
            self.branches.insert(xid, branch);
        }
        for (xid, code) in image.heuristic {
            checkpoint.push((Entry::Heuristic, Record::Heuristic(xid.clone(), code)));
            self.branches
                .insert(xid, Branch { phase: Phase::Heuristic(code), ..Branch::default() });
        }
        checkpoint.retain(|(entry, _)| !self.has(LeavesOutOfTheCheckpoint(*entry)));
        self.log.append(checkpoint.into_iter().map(|(_, record)| record));
        self.log.force();
    }
}
