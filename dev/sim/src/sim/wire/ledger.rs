//! What really happened to each transaction, and the invariants. It knows nothing of the protocol:
//! a transaction is a list of writes, of which all must commit, once each, or none.

use jta_api::{ErrorKind, Receipt, Result, Status};
use jta_xa::TransactionId;

use super::{CHAIN, DIAMOND, Shape, WireEvent, met};
use crate::sim::world::{fail, note};

/// One write that a transaction is meant to make.
#[derive(Debug, Clone, Copy)]
pub(super) struct Write {
    pub(super) story: usize,
    pub(super) number: usize,
    /// Which of its service's stores it goes to.
    pub(super) store: usize,
}

#[derive(Debug, Default)]
pub(super) struct Story {
    number: usize,
    /// Its own id, and those of its imports.
    pub(super) ids: Vec<TransactionId>,
    /// The service of each write.
    planned: Vec<usize>,
    /// Each time that a write was made: its number, and whether it has committed.
    made: Vec<(usize, bool)>,
    /// What after-completion callbacks were told of those.
    told: Vec<(usize, Status)>,
    /// Nothing stands in the way of its commit.
    sure: bool,
    /// Its caller has asked for a commit.
    pub(super) asked: bool,
    /// A store or an operator has ended a part of it, or tried to.
    pub(super) broken: bool,
    /// An operator has been shown damage.
    reported: bool,
    /// What its caller was told, if that was certain: whether it committed.
    answer: Option<bool>,
}

impl Story {
    pub(super) fn new(number: usize, planned: Vec<usize>, sure: bool) -> Self {
        Self { number, planned, sure, ..Self::default() }
    }

    fn require(&self, holds: bool, otherwise: &str) {
        if !holds {
            fail(format!("T{}: {otherwise}\n{self:?}", self.number));
        }
    }

    fn commits(&self) -> usize {
        self.made.iter().filter(|(_, committed)| *committed).count()
    }

    /// Returns the write's place.
    pub(super) fn write(&mut self, write: Write) -> usize {
        if self.made.iter().any(|(number, _)| *number == write.number) {
            met(WireEvent::RequestRanTwice);
        }
        self.made.push((write.number, false));
        self.made.len() - 1
    }

    pub(super) fn commit(&mut self, place: usize) {
        let committed = (self.made[place].0, true);
        self.require(!self.made.contains(&committed), "a write committed twice");
        self.made[place] = committed;
        self.require(self.asked, "a write committed although nobody asked for that");
    }

    pub(super) fn completed(&mut self, places: &[usize], status: Status) {
        self.told.extend(places.iter().map(|place| (*place, status)));
    }

    /// A commit that was `overtaken`, by a survivor's or by a copy of itself, misses the branch, and
    /// cannot know why.
    pub(super) fn report(&mut self, overtaken: bool) {
        self.require(self.broken || overtaken, "damage was reported, and there was none");
        self.reported = true;
    }

    /// Takes the answer to a commit, which has a receipt, or to a rollback.
    pub(super) fn hear(&mut self, answer: Result<Option<Receipt>>, shape: Shape) {
        note!("T{} is answered: {answer:?}", self.number);
        self.require(answer.is_ok() || !self.sure, "it failed although nothing went wrong");
        let (event, answer) = match answer.map_err(|error| error.kind()) {
            Ok(Some(receipt)) if receipt.pending().is_empty() => {
                let visible = self.commits() == self.planned.len() || self.broken;
                self.require(
                    visible,
                    "commit succeeded, but a write is neither visible nor pending",
                );
                let everywhere = (1..shape.len()).all(|service| self.planned.contains(&service));
                match shape {
                    CHAIN if everywhere => (WireEvent::CommittedInAChain, Some(true)),
                    DIAMOND if everywhere => (WireEvent::CommittedInADiamond, Some(true)),
                    _ => (WireEvent::Committed, Some(true)),
                }
            }
            Ok(Some(_)) => (WireEvent::CommittedWithPending, Some(true)),
            Ok(None) | Err(ErrorKind::Rollback) => (WireEvent::RolledBack, Some(false)),
            Err(ErrorKind::OutcomeUnknown) => (WireEvent::OutcomeUnknown, None),
            Err(
                ErrorKind::HeuristicCommit
                | ErrorKind::HeuristicRollback
                | ErrorKind::HeuristicMixed,
            ) => {
                self.require(self.broken, "a heuristic outcome was reported, and there was none");
                (WireEvent::HeuristicAtTheRoot, None)
            }
            Err(_) => return self.require(false, "its caller got an error that tells no outcome"),
        };
        met(event);
        self.answer = answer;
    }

    /// The checks that need every branch to have ended.
    pub(super) fn judge(&self) {
        let (all, none) = (self.commits() == self.planned.len(), self.commits() == 0);
        let excused = self.broken && self.reported;
        self.require(all || none || excused, "split, and no operator was told");
        if !all && !none {
            met(WireEvent::ReportedSplit);
        }
        let truthful = self.answer.is_none_or(|committed| if committed { all } else { none });
        self.require(truthful || excused, "its caller was told a lie");
        let truthful = self.told.iter().all(|(place, status)| match status {
            Status::Committed => self.made[*place].1,
            Status::RolledBack => !self.made[*place].1,
            _ => true,
        });
        self.require(truthful || self.broken, "an after-completion callback was told a lie");
    }
}
