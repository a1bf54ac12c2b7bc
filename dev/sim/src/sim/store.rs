//! A resource manager: its branches, its markers, and the ways in which XA lets it misbehave.

use std::collections::BTreeMap;
use std::time::Duration;

use jta_xa::{CommitOrder, Flags, Marker, TransactionId, XaCode, Xid};

use super::coverage::Event;
use super::history::{Fate, Hand, History, Piece};
use super::link::Session;
use super::network::{Reply, Request};
use super::reader::{self, Hold};
use super::world::{WEATHER, count, fail, note, strikes, strikes_at};
use super::{dice, executor};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    /// It was interrupted and has rolled back, and says so to the next call.
    Stopped,
    Prepared,
    Heuristic(XaCode),
}

#[derive(Debug)]
struct Branch {
    state: State,
    story: usize,
    piece: usize,
    /// The connections that have worked in it, and those of them that have not ended.
    users: Vec<usize>,
    associated: Vec<usize>,
}

#[derive(Debug, Default)]
pub(super) struct Store {
    pub(super) index: usize,
    pub(super) order: CommitOrder,
    pub(super) joinable: bool,
    pub(super) last_resource: bool,
    /// It sometimes rolls back a branch that it says it has committed.
    pub(super) lies: bool,
    /// A restart ends the connections of earlier epochs.
    pub(super) epoch: usize,
    pub(super) down_until: Duration,
    /// Prepared branches of other coordinators.
    pub(super) foreign: Vec<Xid>,
    /// On its markers, by a connection.
    pub(super) hold: Hold,
    branches: BTreeMap<Xid, Branch>,
    /// A key without a marker is barred.
    markers: BTreeMap<TransactionId, Option<Marker>>,
}

type Answer = Result<Reply, XaCode>;

const DONE: Answer = Ok(Reply::Done);

impl Store {
    pub(super) fn new(index: usize) -> Self {
        Self {
            index,
            order: if dice::one_in(4) { CommitOrder::LATE } else { CommitOrder::NORMAL },
            joinable: dice::one_in(2),
            last_resource: index == 0 && dice::one_in(2),
            ..Self::default()
        }
    }

    /// What it still holds for the managers under test.
    pub(super) fn leftover(&self, history: &mut History) -> Option<String> {
        let index = self.index;
        if let Some((xid, branch)) = self.branches.first_key_value() {
            return Some(format!("store {index} still holds {xid}: {branch:?}"));
        }
        // Recovery comes upon a marker of the running opening only through a prepared branch.
        let mut markers = self.markers.values().flatten().map(Marker::transaction);
        let id = markers.find(|id| !history.find(id).is_some_and(|s| s.has_lost_a_branch()))?;
        Some(format!("store {index} still holds the marker of {id}"))
    }

    pub(super) fn crash(&mut self, history: &mut History) {
        note!("store {} crashes", self.index);
        count(Event::StoreCrash);
        self.epoch += 1;
        self.hold = Hold::default();
        self.down_until = executor::now() + dice::up_to(200);
        self.drop_unprepared(history, |_| true);
    }

    pub(super) fn disconnect(&mut self, session: usize, history: &mut History) {
        self.drop_unprepared(history, |branch| {
            branch.users.retain(|user| *user != session);
            branch.users.is_empty() || branch.associated.contains(&session)
        });
    }

    fn drop_unprepared(&mut self, history: &mut History, which: impl Fn(&mut Branch) -> bool) {
        let unprepared = |_: &Xid, branch: &mut Branch| !branch.is_listed() && which(branch);
        for (_, branch) in self.branches.extract_if(.., unprepared) {
            branch.end(history, Fate::RolledBack, Hand::Protocol);
        }
    }

    fn remove(&mut self, xid: &Xid, history: &mut History, fate: Fate, hand: Hand) {
        if let Some(branch) = self.branches.remove(xid) {
            branch.end(history, fate, hand);
        }
    }

    pub(super) fn serve(
        &mut self,
        from: Session,
        request: &Request,
        history: &mut History,
    ) -> Answer {
        match request {
            Request::Start(xid, Flags::NONE) => self.start(from, xid, history),
            Request::Recover => {
                let listed = self.branches.iter().filter(|(_, branch)| branch.is_listed());
                if !self.foreign.is_empty() {
                    count(Event::ForeignBranchListed);
                }
                let all = listed.map(|(xid, _)| xid).chain(&self.foreign);
                Ok(Reply::Branches(all.cloned().collect()))
            }
            Request::Settle(id) => {
                let marker = self.markers.entry(*id).or_default().clone();
                count(if marker.is_some() { Event::MarkerFound } else { Event::MarkerBarred });
                Ok(Reply::Markers(marker.into_iter().collect()))
            }
            Request::Markers(prefix) => {
                let all = self.markers.values().flatten();
                let own = all.filter(|marker| marker.transaction().as_bytes().starts_with(prefix));
                Ok(Reply::Markers(own.cloned().collect()))
            }
            Request::HoldMarkers(limit) => {
                self.hold.take(from.id, *limit).then_some(Reply::Done).ok_or(XaCode::RM_ERR)
            }
            Request::FindMarkers(ids) if self.hold.is_held_by(from.id) => {
                let found = ids.iter().filter_map(|id| self.markers.get(id)?.clone());
                Ok(Reply::Markers(found.collect()))
            }
            Request::ReleaseMarkers if self.hold.release(from.id) => DONE,
            Request::FindMarkers(_) | Request::ReleaseMarkers => Err(XaCode::RM_FAIL),
            Request::DeleteMarkers(ids) => {
                self.markers.retain(|id, marker| marker.is_none() || !ids.contains(id));
                DONE
            }
            _ => {
                let xid = request.xid().ok_or(XaCode::INVAL)?;
                let branch = self.branches.get(xid).ok_or(XaCode::NOTA)?;
                if branch.is_listed() {
                    self.serve_prepared(from, request, xid, history)
                } else if branch.users.contains(&from.id) || matches!(request, Request::Start(..)) {
                    self.serve_open(from, request, xid, history)
                } else {
                    // As in the SQL servers, other connections cannot see it before it prepares.
                    Err(XaCode::NOTA)
                }
            }
        }
    }

    fn start(&mut self, from: Session, xid: &Xid, history: &mut History) -> Answer {
        let part = from.part.ok_or(XaCode::PROTO)?;
        if self.branches.contains_key(xid) {
            fail(format!("{xid} was started twice"));
        }
        let pieces = &mut history.stories[part.story].pieces;
        let (store, nested) = (self.index, part.nested);
        let order = (!from.last_resource).then_some(self.order);
        pieces.push(Piece { store, nested, order, wrote: false, end: None, view: None });
        let (story, piece, users) = (part.story, pieces.len() - 1, vec![from.id]);
        let branch = Branch { state: State::Open, story, piece, associated: users.clone(), users };
        self.branches.insert(xid.clone(), branch);
        DONE
    }

    fn serve_open(
        &mut self,
        from: Session,
        request: &Request,
        xid: &Xid,
        history: &mut History,
    ) -> Answer {
        let branch = self.branches.get_mut(xid).ok_or(XaCode::NOTA)?;
        let health = if branch.state == State::Stopped { Err(XaCode::RB_TIMEOUT) } else { DONE };
        match request {
            Request::Start(_, flags) => {
                count(if *flags == Flags::JOIN { Event::Joined } else { Event::Resumed });
                if health.is_ok() {
                    branch.users.push(from.id);
                    branch.associated.push(from.id);
                }
                health
            }
            Request::Work(_, write) => {
                let piece = &mut history.stories[branch.story].pieces[branch.piece];
                piece.wrote |= *write && health.is_ok();
                health
            }
            Request::OpenSnapshot(_) => {
                let view = reader::committed_in(self.index, history);
                history.stories[branch.story].pieces[branch.piece].view = Some(view);
                health
            }
            Request::End(_, flags) => {
                if *flags != Flags::SUSPEND {
                    branch.associated.retain(|user| *user != from.id);
                }
                health
            }
            Request::Interrupt(_) => {
                branch.state = State::Stopped;
                branch.end(history, Fate::RolledBack, Hand::Protocol);
                DONE
            }
            Request::Commit(_) | Request::Forget(_) => Err(XaCode::PROTO),
            _ if !branch.associated.is_empty() => Err(XaCode::PROTO),
            _ if health.is_err() || matches!(request, Request::Rollback(_)) => {
                self.remove(xid, history, Fate::RolledBack, Hand::Protocol);
                health
            }
            _ if strikes_at(request.method(), |weather| weather.refusal * 2) => {
                self.remove(xid, history, Fate::RolledBack, Hand::Protocol);
                let codes =
                    [XaCode::RB_ROLLBACK, XaCode::RB_DEADLOCK, XaCode::NOTA, XaCode::RM_ERR];
                Err(dice::pick(&codes))
            }
            _ => self.vote_or_commit(from, request, xid, history),
        }
    }

    fn vote_or_commit(
        &mut self,
        from: Session,
        request: &Request,
        xid: &Xid,
        history: &mut History,
    ) -> Answer {
        let branch = self.branches.get_mut(xid).ok_or(XaCode::NOTA)?;
        let wrote = history.stories[branch.story].pieces[branch.piece].wrote;
        let mut answer = DONE;
        match request {
            Request::Prepare(_) if from.last_resource => {
                fail(format!("a last resource was asked to prepare {xid}"));
            }
            Request::Prepare(_) if wrote => {
                branch.state = State::Prepared;
                return DONE;
            }
            Request::Prepare(_) => answer = Ok(Reply::ReadOnly),
            Request::CommitWithMarker(_, marker) => {
                if self.markers.contains_key(marker.transaction()) {
                    count(Event::CommitAfterBar);
                    self.remove(xid, history, Fate::RolledBack, Hand::Protocol);
                    return Err(XaCode::RB_INTEGRITY);
                }
                self.markers.insert(*marker.transaction(), Some(marker.clone()));
            }
            _ if wrote && !from.last_resource && strikes(|weather| weather.heuristic) => {
                return Err(branch.go_own_way(history));
            }
            _ => {}
        }
        self.remove(xid, history, Fate::Committed, Hand::Protocol);
        answer
    }

    fn serve_prepared(
        &mut self,
        from: Session,
        request: &Request,
        xid: &Xid,
        history: &mut History,
    ) -> Answer {
        let branch = self.branches.get_mut(xid).ok_or(XaCode::NOTA)?;
        let (fate, event) = match (request, branch.state) {
            (Request::Interrupt(_), _) => return DONE,
            (Request::Forget(_), State::Heuristic(_)) => {
                self.branches.remove(xid);
                return DONE;
            }
            (Request::Commit(_) | Request::Rollback(_), State::Heuristic(code)) => {
                return Err(code);
            }
            (Request::Commit(_), _) if self.lies && dice::one_in(3) => {
                (Fate::RolledBack, Event::CommittedByRecovery)
            }
            (Request::Commit(_), _) => (Fate::Committed, Event::CommittedByRecovery),
            (Request::Rollback(_), _) => (Fate::RolledBack, Event::RolledBackByRecovery),
            _ => return Err(XaCode::PROTO),
        };
        // To a manager it is all one when the store gave up waiting, so that happens just in time.
        if strikes(|weather| weather.heuristic) {
            return Err(branch.go_own_way(history));
        }
        if strikes(|weather| weather.lost_branch) {
            count(Event::LostBranch);
            self.remove(xid, history, Fate::RolledBack, Hand::Loss);
            return Err(dice::pick(&[XaCode::NOTA, XaCode::RM_ERR, XaCode::RB_ROLLBACK]));
        }
        if from.part.is_none() {
            count(event);
        }
        self.remove(xid, history, fate, Hand::Protocol);
        DONE
    }
}

impl Branch {
    fn is_listed(&self) -> bool {
        matches!(self.state, State::Prepared | State::Heuristic(_))
    }

    fn end(&self, history: &mut History, fate: Fate, hand: Hand) {
        history.stories[self.story].end(self.piece, fate, hand);
    }

    fn go_own_way(&mut self, history: &mut History) -> XaCode {
        let ways = [
            (XaCode::HEUR_COM, Fate::Committed),
            (XaCode::HEUR_RB, Fate::RolledBack),
            (XaCode::HEUR_COM, Fate::Committed),
            (XaCode::HEUR_RB, Fate::RolledBack),
            (XaCode::HEUR_MIX, Fate::Mixed),
            (XaCode::HEUR_HAZ, Fate::Committed),
            (XaCode::HEUR_HAZ, Fate::RolledBack),
        ];
        let (code, fate) = if WEATHER.get().eager_stores { ways[0] } else { dice::pick(&ways) };
        self.state = State::Heuristic(code);
        self.end(history, fate, Hand::Heuristic);
        code
    }
}
