//! What XA lets a resource answer to any call in any state, for a few connections and branches.

use jta_xa::{Flags, XaCode};

use super::answer::{Allowed, DUP_ID, INVAL, NOTA, OK, PROTO, RB};
use super::{Capabilities, Capability};

/// The most branches that are open at once.
pub(super) const BRANCHES: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Move {
    Start(Flags),
    End(Flags),
    Write,
    Prepare,
    Commit {
        one_phase: bool,
    },
    Rollback,
    Forget,
    Scan,
    /// Writes a key that other branches write too.
    Overwrite,
    WriteLocally,
    /// An operator ends the branch.
    Heuristic {
        commit: bool,
    },
    /// Closes the connection. The next step that needs it opens a new one.
    Close,
    Restart,
}

/// Each move with its weight. Those that keep a branch going weigh most, so that branches live
/// long.
pub(super) const MOVES: [(Move, usize); 13] = [
    (Move::Start(Flags::NONE), 2),
    (Move::Start(Flags::JOIN), 6),
    (Move::Start(Flags::RESUME), 6),
    (Move::End(Flags::SUCCESS), 4),
    (Move::End(Flags::SUSPEND), 4),
    (Move::End(Flags::FAIL), 1),
    (Move::Write, 5),
    (Move::Prepare, 4),
    (Move::Commit { one_phase: true }, 2),
    (Move::Commit { one_phase: false }, 4),
    (Move::Rollback, 2),
    (Move::Forget, 1),
    (Move::Scan, 1),
];

/// The further moves of a history.
pub(super) const MORE_MOVES: [(Move, usize); 7] = [
    (Move::Start(Flags::NONE), 2),
    (Move::Prepare, 8),
    (Move::Overwrite, 6),
    (Move::WriteLocally, 1),
    (Move::Heuristic { commit: true }, 1),
    (Move::Heuristic { commit: false }, 1),
    (Move::Close, 1),
];

#[derive(Debug, Clone, Copy)]
pub(super) struct Step {
    pub(super) connection: usize,
    pub(super) branch: usize,
    pub(super) action: Move,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum State {
    #[default]
    Unknown,
    Associated,
    Suspended,
    Ended,
    Failed,
    Prepared,
    Heuristic {
        commit: bool,
    },
}

impl State {
    /// Whether a scan lists the branch, and so whether it outlasts its connection and a restart.
    pub(super) fn is_listed(self) -> bool {
        matches!(self, Self::Prepared | Self::Heuristic { .. })
    }
}

/// The answers that a step may get, and the branch's state after it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Rule {
    pub(super) allowed: Allowed,
    pub(super) next: State,
    pub(super) legal: bool,
}

pub(super) struct Model<'a> {
    capabilities: &'a Capabilities,
    pub(super) states: [State; BRANCHES],
    /// Whether a connection can join the branch of another.
    joinable: bool,
    /// The open connections that have worked for each branch. The latest comes last.
    members: [Vec<usize>; BRANCHES],
}

impl<'a> Model<'a> {
    pub(super) fn new(capabilities: &'a Capabilities, joinable: bool) -> Self {
        Self { capabilities, joinable, states: Default::default(), members: Default::default() }
    }

    pub(super) fn apply(&mut self, step: Step, next: State) {
        if matches!(step.action, Move::Close | Move::Restart) {
            for (state, members) in self.states.iter_mut().zip(&mut self.members) {
                members.retain(|member| step.action == Move::Close && *member != step.connection);
                if members.is_empty() && !state.is_listed() {
                    *state = State::Unknown;
                }
            }
            return;
        }
        let members = &mut self.members[step.branch];
        if next == State::Unknown {
            members.clear();
        } else if next == State::Associated && self.states[step.branch] != next {
            members.retain(|member| *member != step.connection);
            members.push(step.connection);
        }
        self.states[step.branch] = next;
    }

    /// Whether every connection that worked for the branch has closed.
    pub(super) fn is_orphan(&self, branch: usize) -> bool {
        self.states[branch].is_listed() && self.members[branch].is_empty()
    }

    /// The states of the branches that `connection` has worked for, but for `except`.
    fn states_on(&self, connection: usize, except: Option<usize>) -> impl Iterator<Item = State> {
        let held = (0..BRANCHES)
            .filter(move |&b| Some(b) != except && self.members[b].contains(&connection));
        held.map(move |branch| match self.states[branch] {
            State::Associated | State::Suspended
                if self.members[branch].last() != Some(&connection) =>
            {
                State::Ended
            }
            State::Heuristic { .. } => State::Prepared,
            state => state,
        })
    }

    /// Whether the step, which names no branch, can be taken.
    fn allows(&self, step: Step) -> bool {
        let has = |capability| self.capabilities.has(capability);
        match step.action {
            // The resource may or may not give up a branch that loses one of its connections.
            Move::Close => (0..BRANCHES).all(|branch| {
                let members = &self.members[branch];
                members.len() < 2
                    || !members.contains(&step.connection)
                    || self.states[branch].is_listed()
            }),
            Move::WriteLocally => {
                has(Capability::LocalWork)
                    && self.states_on(step.connection, None).all(|state| match state {
                        State::Associated | State::Failed => false,
                        State::Prepared => has(Capability::WorkWhilePrepared),
                        _ => has(Capability::Interleave),
                    })
            }
            _ => true,
        }
    }

    /// Whether the step's connection has another branch in one of `states`.
    fn holds(&self, step: Step, states: &[State]) -> bool {
        self.states_on(step.connection, Some(step.branch)).any(|state| states.contains(&state))
    }

    /// Whether the step ends a suspended association while the connection has another. The
    /// association table has no cell for that. Such a step is left out when a sequence is played,
    /// and not when it is made, so that a seed keeps its sequences.
    pub(super) fn is_undefined(&self, step: Step) -> bool {
        matches!((step.action, self.states[step.branch]), (Move::End(_), State::Suspended))
            && self.holds(step, &[State::Associated])
    }

    /// Whether the resource has declared all that the step needs.
    fn supports(&self, step: Step) -> bool {
        use State::{Associated, Ended, Failed, Prepared, Suspended, Unknown};
        let state = self.states[step.branch];
        let has = |capability| self.capabilities.has(capability);
        let finishes = matches!(step.action, Move::Commit { one_phase: false } | Move::Rollback)
            || step.action == Move::Forget && matches!(state, State::Heuristic { .. });
        let completes = finishes || matches!(step.action, Move::Prepare | Move::Commit { .. });
        let flags_known = match step.action {
            Move::Start(Flags::JOIN) => has(Capability::Join),
            Move::Start(Flags::RESUME) | Move::End(Flags::SUSPEND) => has(Capability::Suspend),
            _ => true,
        };
        let in_reach = match state {
            _ if state == Unknown || self.members[step.branch].last() == Some(&step.connection) => {
                true
            }
            _ if state.is_listed() => {
                finishes && (self.is_orphan(step.branch) || has(Capability::FinishElsewhere))
            }
            Ended if step.action == Move::Start(Flags::JOIN) => {
                self.joinable && has(Capability::FinishElsewhere)
            }
            Ended => completes && has(Capability::PrepareElsewhere),
            _ => false,
        };
        let unvoted = self.holds(step, &[Suspended, Ended, Failed]);
        let associated = self.holds(step, &[Associated]);
        let needed = if state.is_listed() {
            Capability::FinishWhileAssociated
        } else {
            Capability::Interleave
        };
        let busy = associated && completes && !has(needed)
            || unvoted && !has(Capability::Interleave)
            || self.holds(step, &[Prepared]) && !has(Capability::WorkWhilePrepared);
        flags_known && in_reach && !busy
    }

    /// The rule for a step. There is none where the standard leaves the effect open, or the
    /// resource has declared that it cannot take the step.
    pub(super) fn rule(&self, step: Step) -> Option<Rule> {
        use State::{Associated, Ended, Failed, Prepared, Suspended, Unknown};
        let state = self.states[step.branch];
        let legal = |allowed, next| Some(Rule { allowed, next, legal: true });
        let illegal = |allowed| Some(Rule { allowed, next: state, legal: false });
        let engaged = state == Associated || self.holds(step, &[Associated]);
        match step.action {
            Move::Scan | Move::Close | Move::Restart | Move::WriteLocally => {
                return legal(OK, state).filter(|_| self.allows(step));
            }
            Move::Heuristic { commit } => {
                return legal(OK, State::Heuristic { commit }).filter(|_| state == Prepared);
            }
            _ if !self.supports(step) => return None,
            _ => {}
        }
        match (step.action, state) {
            (Move::Write | Move::Overwrite, Associated) => legal(OK, state),
            (Move::Rollback, Associated | Suspended) => None,

            (Move::Forget, State::Heuristic { .. }) => legal(OK, Unknown),
            (Move::Rollback, State::Heuristic { commit: true }) => {
                legal(Allowed::code(XaCode::HEUR_COM), state)
            }
            (Move::Commit { one_phase: false }, State::Heuristic { commit: false }) => {
                legal(Allowed::code(XaCode::HEUR_RB), state)
            }
            (_, State::Heuristic { .. }) => None,

            (Move::Rollback, Failed) => legal(OK | RB | NOTA, Unknown),
            (Move::Prepare | Move::Commit { one_phase: true }, Failed) => legal(RB | NOTA, Unknown),
            (_, Failed) => None,

            (Move::Start(Flags::NONE), Unknown)
            | (Move::Start(Flags::JOIN), Ended)
            | (Move::Start(Flags::RESUME), Suspended) => {
                if engaged {
                    illegal(PROTO)
                } else {
                    legal(OK, Associated)
                }
            }
            (Move::Start(Flags::NONE), _) => {
                illegal(DUP_ID | PROTO.when(engaged || state == Suspended))
            }
            (Move::Start(Flags::JOIN), Unknown) => illegal(NOTA | PROTO.when(engaged)),

            (Move::End(Flags::SUSPEND), Associated) => legal(OK, Suspended),
            (Move::End(Flags::SUCCESS), Associated | Suspended) => legal(OK, Ended),
            (Move::End(Flags::FAIL), Associated | Suspended) => legal(OK | RB, Failed),
            (Move::Start(_) | Move::End(_), _) => {
                illegal(PROTO | NOTA.when(matches!(state, Unknown | Prepared)))
            }

            (Move::Forget, _) => illegal(NOTA | PROTO),
            (Move::Prepare | Move::Commit { .. } | Move::Rollback, Unknown) => {
                illegal(NOTA | PROTO.when(engaged))
            }
            (Move::Prepare, Ended) => legal(OK, Prepared),
            (Move::Commit { one_phase: true }, Ended)
            | (Move::Commit { one_phase: false }, Prepared) => legal(OK, Unknown),
            (Move::Rollback, _) => legal(OK | RB, Unknown),
            (Move::Commit { .. }, Ended | Prepared) => illegal(PROTO | INVAL),
            (Move::Prepare | Move::Commit { .. }, _) => illegal(PROTO),
            _ => None,
        }
    }
}
