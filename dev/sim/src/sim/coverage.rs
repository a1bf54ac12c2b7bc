//! What the runs have met, so that a test can tell when they stop meeting something.

use std::collections::BTreeMap;
use std::fmt;

use jta_xa::XaCode;

use super::network::Method;
use super::wire::{WIRE_EVENTS, WireEvent};

macro_rules! events {
    ($($name:ident,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub(super) enum Event {
            $($name,)*
            /// The manager got this code from that call, where zero is success.
            Answer(Method, i32),
            Wire(WireEvent),
        }

        const EVENTS: &[Event] = &[$(Event::$name,)*];
    };
}

events! {
    Run,
    Transaction,
    BlockingCaller,
    DroppedFuture,
    Abandoned,
    MarkedFromElsewhere,
    FailedCallback,
    Joined,
    Resumed,
    SentAhead,
    Preemption,
    Committed,
    CommittedWithPending,
    RolledBack,
    TimedOut,
    HeuristicCommit,
    HeuristicRollback,
    HeuristicMixed,
    OutcomeUnknown,
    UnknownThenCommitted,
    UnknownThenRolledBack,
    ReportedSplit,
    LostRequest,
    LostReply,
    LateCall,
    LatePrepare,
    SlowCall,
    Panic,
    StoreCrash,
    LostBranch,
    Replica,
    OtherIdentity,
    ForeignBranchListed,
    OrderedCommit,
    CommittedByRecovery,
    RolledBackByRecovery,
    MarkerFound,
    MarkerBarred,
    CommitAfterBar,
    Kill,
    PowerCut,
    Shutdown,
    Drained,
    CrashInRecovery,
    FaultInLogWrite,
    FaultInLogOpening,
    PoisonedLog,
    Freeze,
    Takeover,
    Fenced,
    SharedWriteUnknown,
    SharedWriteLate,
    OperatorForgot,
    OperatorDecided,
    OperatorRefused,
    SubordinateVoted,
    SubordinateAlone,
    SubordinateInDoubtAfterCrash,
    SubordinateOverruled,
CommitterInDeadlock, DeadlockOfInstances, DeadlockWithOuter, FailedLook, MarkerHeld, Snapshot, SnapshotBesideVotes, SnapshotOnSharedLog, SnapshotRefused, VictimRetried, WaitGivenUp, WriteHeld,
}

/// What runs across services must meet, beside their own events.
const ALSO_ON_THE_WIRE: [Event; 6] =
    [Event::Kill, Event::PowerCut, Event::Shutdown, Event::Freeze, Event::Takeover, Event::Fenced];

/// A code that XA does not have.
pub(super) const UNLISTED: XaCode = XaCode::from_number(-99);

/// Every answer that `docs/outcomes.md` has a row for.
fn answers() -> impl Iterator<Item = Event> {
    use XaCode as X;
    const ANY: &[X] = &[X::from_number(0), X::RM_FAIL, X::RM_ERR, X::NOTA, X::PROTO, X::INVAL];
    const ROLLED_BACK: &[X] = &[X::RB_ROLLBACK, X::RB_DEADLOCK];
    const HEURISTIC: &[X] = &[X::HEUR_COM, X::HEUR_RB, X::HEUR_MIX, X::HEUR_HAZ];
    const TABLE: &[(Method, &[&[X]])] = &[
        (Method::Start, &[ANY, &[X::DUP_ID, X::OUTSIDE]]),
        (Method::End, &[ANY, &[X::RB_TIMEOUT, UNLISTED]]),
        (Method::Prepare, &[ANY, ROLLED_BACK, &[X::READ_ONLY, UNLISTED]]),
        (Method::CommitOnePhase, &[ANY, ROLLED_BACK, HEURISTIC]),
        (Method::CommitWithMarker, &[ANY, ROLLED_BACK]),
        (Method::Commit, &[ANY, HEURISTIC, &[X::RB_ROLLBACK, X::RETRY, UNLISTED]]),
        (Method::Rollback, &[ANY, HEURISTIC, &[X::RB_TIMEOUT, UNLISTED]]),
        (Method::Forget, &[ANY]),
    ];
    TABLE.iter().flat_map(|(method, codes)| {
        codes.iter().copied().flatten().map(|code| Event::Answer(*method, code.number()))
    })
}

fn name(event: Event) -> String {
    match event {
        Event::Answer(method, 0) => format!("{method:?}: XA_OK"),
        Event::Answer(method, code) => format!("{method:?}: {}", XaCode::from_number(code)),
        _ => format!("{event:?}"),
    }
}

/// How often each kind of event, XA answer and outcome has occurred.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Coverage(BTreeMap<Event, u64>);

impl Coverage {
    pub(super) fn count(&mut self, event: Event) {
        *self.0.entry(event).or_default() += 1;
    }

    pub(super) fn add(&mut self, other: &Self) {
        other.0.iter().for_each(|(event, times)| *self.0.entry(*event).or_default() += times);
    }

    /// The kinds that never occurred.
    pub fn missing(&self) -> Vec<String> {
        let all: Vec<_> = match self.0.keys().any(|event| matches!(event, Event::Wire(_))) {
            true => WIRE_EVENTS.iter().copied().map(Event::Wire).chain(ALSO_ON_THE_WIRE).collect(),
            false => EVENTS.iter().copied().chain(answers()).collect(),
        };
        all.into_iter().filter(|event| !self.0.contains_key(event)).map(name).collect()
    }
}

impl std::iter::Sum for Coverage {
    fn sum<I: Iterator<Item = Self>>(shares: I) -> Self {
        let mut total = Self::default();
        shares.for_each(|share| total.add(&share));
        total
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(event, times)| writeln!(f, "{times:>12}  {}", name(*event)))
    }
}
