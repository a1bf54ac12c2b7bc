//! A service's database. The other runs try every answer that one may give, so this one only takes
//! time, loses calls, votes no, and ends branches on its own.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use jta_xa::{Flags, RecoverySource, ResourceInfo, Vote, XaCode, XaResource, XaResult, Xid};

use super::ledger::{Story, Write};
use super::{WireEvent, met, wire};
use crate::sim::executor::{self, Pid, is_alive, pause};
use crate::sim::world::{note, strikes};
use crate::sim::{dice, node};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    Prepared,
    Heuristic(XaCode),
}

#[derive(Debug)]
struct Branch {
    state: State,
    process: Pid,
    /// The connection that started it, until that closes.
    connection: Option<usize>,
    /// Its story, and its place there.
    write: Option<(usize, usize)>,
}

#[derive(Debug)]
pub(super) struct Store {
    /// It sometimes rolls back a branch that it says it has committed.
    lies: bool,
    /// Like MariaDB, it keeps a prepared branch for its connection while that is open.
    pub(super) possessive: bool,
    connections: usize,
    branches: BTreeMap<Xid, Branch>,
}

impl Store {
    pub(super) fn new(lies: bool) -> Self {
        Self { lies, possessive: dice::one_in(4), connections: 0, branches: BTreeMap::new() }
    }

    /// An open branch goes with its process.
    pub(super) fn leftover(&self) -> Option<String> {
        let holds = |branch: &Branch| branch.state != State::Open || is_alive(branch.process);
        let (xid, branch) = self.branches.iter().find(|(_, branch)| holds(branch))?;
        Some(format!("a store still holds {xid}: {branch:?}"))
    }

    fn end(&mut self, xid: &Xid, stories: &mut [Story], commit: bool) {
        let write = self.branches.remove(xid).and_then(|branch| branch.write);
        if let (Some((story, place)), true) = (write, commit && !(self.lies && dice::one_in(3))) {
            stories[story].commit(place);
        }
    }
}

/// The way from one process to one store.
#[derive(Clone, Copy)]
pub(super) struct Door {
    store: usize,
    process: Pid,
}

impl Door {
    pub(super) fn both(service: usize, process: Pid) -> [Self; 2] {
        [0, 1].map(|own| Self { store: 2 * service + own, process })
    }

    pub(super) fn name(self) -> &'static str {
        ["left", "right"][self.store % 2]
    }

    pub(super) fn connect(self) -> Arc<Connection> {
        let id = wire(|wire| {
            wire.stores[self.store].connections += 1;
            wire.stores[self.store].connections
        });
        let info = ResourceInfo::new(self.name());
        Arc::new(Connection { door: self, id, info, branch: OnceLock::new() })
    }
}

impl RecoverySource for Door {
    fn open_resource(&self) -> XaResult<Arc<dyn XaResource>> {
        Ok(self.connect())
    }
}

pub(super) struct Connection {
    door: Door,
    id: usize,
    info: ResourceInfo,
    branch: OnceLock<Xid>,
}

impl Connection {
    /// Makes a call, of which one in `shelter` is open to faults.
    fn call<T: std::fmt::Debug>(
        &self,
        (what, xid, shelter): (&str, &Xid, usize),
        serve: impl FnOnce(&mut Store, &mut [Story]) -> Result<T, XaCode>,
    ) -> XaResult<T> {
        let (Door { store, process }, exposed) = (self.door, dice::one_in(shelter));
        let way = || {
            if exposed {
                node::tempt_fate(process);
            }
            pause(dice::up_to(2));
            let lost = !is_alive(process) || (exposed && strikes(|weather| weather.lost_call));
            if lost { Err(XaCode::RM_FAIL) } else { Ok(()) }
        };
        executor::check_unlocked();
        way()?;
        let answer = wire(|wire| serve(&mut wire.stores[store], &mut wire.stories));
        note!("p{process} store {store}: {what} {xid} -> {answer:?}");
        way()?;
        Ok(answer?)
    }

    fn own<'a>(&self, store: &'a mut Store, xid: &Xid) -> Result<&'a mut Branch, XaCode> {
        let own = |b: &&mut Branch| b.state == State::Open && b.connection == Some(self.id);
        store.branches.get_mut(xid).filter(own).ok_or(XaCode::NOTA)
    }

    /// Returns the write's place in its story.
    pub(super) fn write(&self, write: Write) -> XaResult<usize> {
        let xid = self.branch.get().ok_or(XaCode::PROTO)?;
        self.call(("write", xid, 40), |store, stories| {
            let branch = self.own(store, xid)?;
            let place = stories[write.story].write(write);
            branch.write = Some((write.story, place));
            Ok(place)
        })
    }

    fn finish(&self, xid: &Xid, commit: bool) -> XaResult<()> {
        self.call((if commit { "commit" } else { "rollback" }, xid, 3), |store, stories| {
            let branch = store.branches.get_mut(xid).ok_or(XaCode::NOTA)?;
            let (own, lives) = (branch.connection == Some(self.id), is_alive(branch.process));
            match branch.state {
                State::Open if commit || !own => return Err(XaCode::NOTA),
                State::Open => {}
                State::Heuristic(code) => return Err(code),
                _ if store.possessive && lives && !own && branch.connection.is_some() => {
                    met(WireEvent::HeldByItsConnection);
                    return Err(XaCode::NOTA);
                }
                _ if strikes(|weather| weather.heuristic * 4) => {
                    let code = dice::pick(&[XaCode::HEUR_COM, XaCode::HEUR_RB]);
                    branch.state = State::Heuristic(code);
                    if let Some((story, place)) = branch.write {
                        stories[story].broken = true;
                        (code == XaCode::HEUR_COM).then(|| stories[story].commit(place));
                    }
                    return Err(code);
                }
                _ if branch.process == self.door.process => {}
                _ if lives => met(WireEvent::FinishedBesideItsInstance),
                _ => met(WireEvent::FinishedAfterItsInstance),
            }
            store.end(xid, stories, commit);
            Ok(())
        })
    }
}

impl XaResource for Connection {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn start(&self, xid: &Xid, _: Flags) -> XaResult<()> {
        self.branch.get_or_init(|| xid.clone());
        let (process, connection) = (self.door.process, Some(self.id));
        self.call(("start", xid, 40), |store, _| {
            let branch = Branch { state: State::Open, process, connection, write: None };
            store.branches.insert(xid.clone(), branch);
            Ok(())
        })
    }

    fn end(&self, _: &Xid, _: Flags) -> XaResult<()> {
        Ok(())
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        self.call(("prepare", xid, 12), |store, stories| {
            self.own(store, xid)?.state = State::Prepared;
            if strikes(|weather| weather.refusal * 6) {
                store.end(xid, stories, false);
                return Err(XaCode::RB_DEADLOCK);
            }
            Ok(Vote::Commit)
        })
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        if !one_phase {
            return self.finish(xid, true);
        }
        self.call(("commit in one phase", xid, 3), |store, stories| {
            self.own(store, xid)?;
            store.end(xid, stories, true);
            Ok(())
        })
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        self.finish(xid, false)
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        self.call(("forget", xid, 3), |store, _| match store.branches.get(xid) {
            Some(Branch { state: State::Heuristic(_), .. }) => {
                store.branches.remove(xid);
                Ok(())
            }
            Some(_) => Err(XaCode::PROTO),
            None => Err(XaCode::NOTA),
        })
    }

    fn recover(&self, _: Flags) -> XaResult<Vec<Xid>> {
        self.call(("recover", &Xid::NULL, 20), |store, _| {
            let listed = store.branches.iter().filter(|(_, branch)| branch.state != State::Open);
            Ok(listed.map(|(xid, _)| xid.clone()).collect())
        })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let Some(xid) = self.branch.get().filter(|_| is_alive(self.door.process)) else { return };
        wire(|wire| {
            let branches = &mut wire.stores[self.door.store].branches;
            match branches.get_mut(xid) {
                Some(branch) if branch.state != State::Open => branch.connection = None,
                _ => drop(branches.remove(xid)),
            }
        });
    }
}
