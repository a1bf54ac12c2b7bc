//! What really happened to each transaction, and the invariants. It knows nothing of the protocol:
//! it hears from the stores, the callers and the operators, and compares.

use jta_api::{Cause, Error, ErrorKind, Status};
use jta_xa::{CommitOrder, TransactionId};

use super::coverage::Event;
use super::network::Target;
use super::world::{count, fail, note};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Committed,
    RolledBack,
    Mixed,
}

/// Who ended a branch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Hand {
    /// A manager did, or the store while it was free to.
    Protocol,
    /// The store broke its promise, and remembers that.
    Heuristic,
    /// The store broke its promise, and keeps no trace of the branch.
    Loss,
}

/// Where work belongs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Part {
    pub(super) story: usize,
    /// It is done under the subordinate.
    pub(super) nested: bool,
}

/// One branch in one store.
#[derive(Debug)]
pub(super) struct Piece {
    pub(super) store: usize,
    pub(super) nested: bool,
    /// A last resource has none.
    pub(super) order: Option<CommitOrder>,
    pub(super) wrote: bool,
    pub(super) end: Option<(Fate, Hand)>,
    /// For a reader: the pieces, each after its story, that had committed when it took its snapshot.
    pub(super) view: Option<Vec<(usize, usize)>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Answer {
    Committed,
    Failed(ErrorKind),
}

/// One transaction, with its subordinate's share.
#[derive(Debug, Default)]
pub(super) struct Story {
    number: usize,
    pub(super) ids: Vec<TransactionId>,
    pub(super) pieces: Vec<Piece>,
    /// Its caller has asked for a commit.
    pub(super) asked: bool,
    /// Why it must not commit.
    doom: Option<&'static str>,
    /// How the first of its writes to follow the protocol ended.
    course: Option<Fate>,
    /// The subordinate was told to commit in one phase.
    pub(super) delegated: bool,
    /// The subordinate's operator has decided in the superior's place.
    pub(super) overruled: bool,
    /// One of that operator's orders was to commit.
    pub(super) ordered_to_commit: bool,
    /// An operator has been shown damage.
    pub(super) reported: bool,
    answer: Option<Answer>,
    /// What its after-completion callback was told.
    status: Option<Status>,
}

#[derive(Debug, Default)]
pub(super) struct History {
    pub(super) stories: Vec<Story>,
    /// The run has no faults.
    pub(super) calm: bool,
    /// Some write to a log has failed.
    pub(super) log_failed: bool,
    /// Some instance has lost its lease while it was alive.
    pub(super) fenced: bool,
}

impl History {
    pub(super) fn begin(&mut self, id: TransactionId) -> usize {
        let number = self.stories.len();
        self.stories.push(Story { number, ids: vec![id], ..Story::default() });
        count(Event::Transaction);
        note!("T{number} begins as {id}");
        number
    }

    pub(super) fn find(&mut self, id: &TransactionId) -> Option<&mut Story> {
        self.stories.iter_mut().find(|story| story.ids.contains(id))
    }

    /// The caller is told of a commit, with the resources that are pending.
    pub(super) fn committed(&mut self, story: usize, pending: Option<&[String]>) {
        let (fenced, story) = (self.fenced, &mut self.stories[story]);
        story.tell(Answer::Committed);
        let Some(pending) = pending else { return };
        count(if pending.is_empty() { Event::Committed } else { Event::CommittedWithPending });
        for piece in story.writes() {
            let target =
                if piece.nested { Target::Subordinate } else { Target::Store(piece.store) };
            let excused = match piece.end {
                Some((Fate::Committed, _)) => true,
                _ if pending.iter().any(|name| name == target.name()) => true,
                // XA gives a one-phase commit no way to say "committed, but pending".
                _ if piece.nested && story.delegated => true,
                // Its absence is taken for a commit by whoever took over, or by an earlier try.
                Some((_, Hand::Loss)) => fenced || piece.nested,
                // Whoever took over has met the damage, and an operator has cleared it.
                Some((_, Hand::Heuristic)) => fenced && story.reported,
                Some(_) if piece.nested && story.overruled => fenced && story.reported,
                _ => false,
            };
            story.require(excused, "commit succeeded, but a write is neither visible nor pending");
        }
    }

    /// The caller's rollback succeeds.
    pub(super) fn rolled_back(&mut self, story: usize) {
        self.stories[story].tell(Answer::Failed(ErrorKind::Rollback));
        count(Event::RolledBack);
    }

    pub(super) fn failed(&mut self, story: usize, error: &Error) {
        let story = &mut self.stories[story];
        note!("T{} fails: {error}", story.number);
        story.tell(Answer::Failed(error.kind()));
        let timed_out = error.cause() == Some(Cause::Timeout);
        let explained = timed_out || story.doom.is_some() || !self.calm;
        story.require(explained, "it failed although nothing went wrong");
        count(match error.kind() {
            ErrorKind::Rollback if timed_out => Event::TimedOut,
            ErrorKind::Rollback => Event::RolledBack,
            ErrorKind::HeuristicCommit => Event::HeuristicCommit,
            ErrorKind::HeuristicRollback => Event::HeuristicRollback,
            ErrorKind::HeuristicMixed => Event::HeuristicMixed,
            ErrorKind::OutcomeUnknown => Event::OutcomeUnknown,
            _ => return story.require(false, "its caller got an error that tells no outcome"),
        });
    }

    /// Without its log, a branch that is still prepared could never learn of a commit.
    pub(super) fn check_drained(&self, nested: bool) {
        for story in self.stories.iter().filter(|story| story.course == Some(Fate::Committed)) {
            let owed = story.writes().any(|piece| piece.nested == nested && piece.end.is_none());
            story.require(!owed, "a manager says that it is drained, and owes it a commit");
        }
    }

    /// The checks that need every branch to have ended.
    pub(super) fn judge(&self) {
        self.stories.iter().for_each(|story| story.judge(self.log_failed));
    }
}

impl Story {
    pub(super) fn require(&self, holds: bool, otherwise: &str) {
        if !holds {
            fail(format!("T{}: {otherwise}\n{self:?}", self.number));
        }
    }

    fn writes(&self) -> impl Iterator<Item = &Piece> {
        self.pieces.iter().filter(|piece| piece.wrote)
    }

    pub(super) fn any(&self, hand: Hand) -> bool {
        self.pieces.iter().any(|piece| piece.end.is_some_and(|(_, by)| by == hand))
    }

    pub(super) fn has_lost_a_branch(&self) -> bool {
        self.any(Hand::Loss)
    }

    pub(super) fn doom(&mut self, why: &'static str) {
        note!("T{} must not commit: {why}", self.number);
        self.doom.get_or_insert(why);
        self.require(self.course != Some(Fate::Committed), "it was doomed after it had committed");
    }

    fn tell(&mut self, answer: Answer) {
        note!("T{} is answered: {answer:?}", self.number);
        self.answer = Some(answer);
        let committed = answer == Answer::Committed;
        self.require(!committed || self.doom.is_none(), "commit succeeded although it was doomed");
    }

    pub(super) fn completed(&mut self, status: Status) {
        let before = self.status.replace(status);
        self.require(before.is_none(), "its after-completion callback ran twice");
    }

    pub(super) fn end(&mut self, index: usize, fate: Fate, hand: Hand) {
        let piece = &mut self.pieces[index];
        if piece.end.is_some() {
            return;
        }
        piece.end = Some((fate, hand));
        let piece = &self.pieces[index];
        if !piece.wrote || hand != Hand::Protocol {
            return;
        }
        if let (Fate::Committed, Some(order)) = (fate, piece.order) {
            let peers = self.writes().filter(|peer| peer.nested == piece.nested);
            for earlier in peers.filter(|peer| peer.order.is_some_and(|other| other < order)) {
                count(Event::OrderedCommit);
                self.require(earlier.end.is_some(), "a branch committed ahead of its order");
            }
        }
        if piece.nested && self.overruled {
            return;
        }
        if fate == Fate::Committed {
            self.require(self.asked, "a write committed although nobody asked for that");
            self.require(self.doom.is_none(), "a write committed although it was doomed");
        }
        // Not even a report excuses this: no store went its own way.
        let course = *self.course.get_or_insert(fate);
        self.require(course == fate, "split: one write committed and another rolled back");
    }

    /// Every write has committed, as far as a manager can see. A subordinate that its operator told
    /// to commit takes the absence of a branch after a lost reply for that commit.
    fn seems_committed(&self) -> bool {
        self.writes().all(|piece| match piece.end {
            Some((Fate::Committed, _)) => true,
            Some((_, Hand::Loss)) => piece.nested && self.ordered_to_commit,
            _ => false,
        })
    }

    fn judge(&self, log_failed: bool) {
        let fates = || self.writes().map(|piece| piece.end.map(|(fate, _)| fate));
        let all = |fate| fates().all(|other| other == Some(fate));
        let (committed, rolled_back) = (all(Fate::Committed), all(Fate::RolledBack));
        let broken = self.any(Hand::Heuristic) || self.any(Hand::Loss) || self.overruled;
        // A store that drops a branch without trace is outside the guarantee.
        let excused = broken && (self.reported || self.any(Hand::Loss));
        self.require(committed || rolled_back || excused, "split, and no operator was told");
        if !committed && !rolled_back && self.reported {
            count(Event::ReportedSplit);
        }
        let (truthful, status) = match self.answer {
            None => {
                let truthful = match self.status {
                    Some(Status::Committed) => committed || excused,
                    Some(Status::RolledBack) => rolled_back || excused,
                    _ => true,
                };
                return self.require(truthful, "its after-completion callback was told a lie");
            }
            Some(Answer::Committed) => (committed || excused, Status::Committed),
            Some(Answer::Failed(ErrorKind::Rollback)) => {
                (rolled_back || excused, Status::RolledBack)
            }
            Some(Answer::Failed(ErrorKind::OutcomeUnknown)) => {
                if committed != rolled_back {
                    count(match committed {
                        true => Event::UnknownThenCommitted,
                        false => Event::UnknownThenRolledBack,
                    });
                }
                (true, Status::Unknown)
            }
            Some(Answer::Failed(kind)) => {
                self.require(broken, "a heuristic outcome was reported, and there was none");
                self.require(self.reported || log_failed, "its heuristic outcome was not recorded");
                match kind {
                    ErrorKind::HeuristicCommit => (self.seems_committed(), Status::Committed),
                    ErrorKind::HeuristicRollback => (rolled_back, Status::RolledBack),
                    // Branches that wrote nothing, or that strayed later, also go into the sum.
                    _ if self.doom.is_some() || self.overruled => (true, Status::Unknown),
                    _ => {
                        let strays = |piece: &&Piece| {
                            !piece.wrote || piece.end.is_some_and(|(_, by)| by != Hand::Protocol)
                        };
                        let plain = self.pieces.iter().filter(strays).count() == 1;
                        (!(plain && (committed || rolled_back)), Status::Unknown)
                    }
                }
            }
        };
        self.require(truthful, "its caller was told a lie");
        let agrees = self.status.is_none_or(|told| told == status);
        self.require(agrees, "its caller and its after-completion callback were told apart");
    }
}
