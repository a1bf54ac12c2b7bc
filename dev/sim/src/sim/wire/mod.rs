//! Runs across services, with the real rules of `jta-http` on both ends of each call.
//!
//! Two to four services form a chain or a diamond, and one may be several instances on the shared
//! log. Each `instance` runs an `application` that works in its own `store`s and calls its peers
//! through the `proxy`. The `ledger` hears of everything, and is the judge.

mod application;
mod instance;
mod ledger;
mod proxy;
mod store;

use std::cell::RefCell;
use std::collections::BTreeMap;

use jta_lying_disk::Disk;

use self::instance::Instance;
pub(super) use self::instance::boot;
use self::ledger::Story;
use self::proxy::Balancer;
use self::store::Store;
use super::coverage::Event;
use super::executor::{self, Pid};
use super::node::Node;
use super::world::{WEATHER, World, count};
use super::{dice, threads};

macro_rules! events {
    ($($name:ident,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub(super) enum WireEvent { $($name,)* }

        pub(super) const WIRE_EVENTS: &[WireEvent] = &[$(WireEvent::$name,)*];
    };
}

events! {
    Committed,
    CommittedInAChain,
    CommittedInADiamond,
    CommittedWithPending,
    RolledBack,
    OutcomeUnknown,
    HeuristicAtTheRoot,
    ReportedSplit,
    LostMessage,
    LostAnswer,
    LateMessage,
    RepeatedMessage,
    ProxyAnswered,
    OtherLogAnswered,
    WrongInstance,
    RequestRefused,
    RequestRanTwice,
    FailureIgnored,
    FinishedBesideItsInstance,
    FinishedAfterItsInstance,
    HeldByItsConnection,
    SwapLost,
    SwapUnknown,
    VoteUnknown,
    EarlierRelease,
    Overruled,
}

fn met(event: WireEvent) {
    count(Event::Wire(event));
}

/// The services that each service calls. The first begins the transactions.
type Shape = &'static [&'static [usize]];

const PAIR: Shape = &[&[1], &[]];
const CHAIN: Shape = &[&[1], &[2], &[]];
const TRIANGLE: Shape = &[&[1, 2], &[2], &[]];
const DIAMOND: Shape = &[&[1, 2], &[3], &[3], &[]];
const NAMES: [&str; 4] = ["shop", "orders", "billing", "stock"];

#[derive(Default)]
struct Wire {
    /// Empty in any other kind of run.
    shape: Shape,
    /// The service that each node runs.
    services: Vec<usize>,
    /// A node that runs a release which cannot be a subordinate on the shared log, until the faults
    /// stop. It gets no calls, and may take over the others' records.
    earlier_release: Option<usize>,
    instances: BTreeMap<Pid, Instance>,
    balancer: Balancer,
    /// A commit has been delivered twice.
    repeated_commit: bool,
    /// Two for each service.
    stores: Vec<Store>,
    stories: Vec<Story>,
}

thread_local! {
    static WIRE: RefCell<Wire> = RefCell::default();
}

/// `visit` must not call a manager, or drop anything of one.
fn wire<R>(visit: impl FnOnce(&mut Wire) -> R) -> R {
    WIRE.with_borrow_mut(visit)
}

pub(super) fn is_on() -> bool {
    wire(|wire| !wire.shape.is_empty())
}

pub(super) fn build(lying_stores: bool) -> World {
    let shape = dice::pick(&[PAIR, PAIR, CHAIN, CHAIN, TRIANGLE, DIAMOND]);
    let first = usize::from(!dice::one_in(8));
    let replicated = (!dice::one_in(5)).then(|| dice::within(first..shape.len()));
    // The instances of the shared log come first, because the first node always comes back.
    let mut services: Vec<_> = replicated.into_iter().collect();
    services = services.repeat(dice::within(2..=3));
    let mut nodes: Vec<_> = services.iter().map(|_| Node::default()).collect();
    let upgrading = services.len() == 3 && !WEATHER.get().is_calm() && dice::one_in(2);
    for service in (0..shape.len()).filter(|service| Some(*service) != replicated) {
        services.push(service);
        let disk = Disk::new(dice::number()).with_segment_slots(4);
        nodes.push(Node { disk: Some(disk), ..Node::default() });
    }
    WIRE.set(Wire {
        shape,
        services,
        earlier_release: upgrading.then_some(2),
        balancer: Balancer::draw(),
        stores: (0..2 * shape.len()).map(|_| Store::new(lying_stores)).collect(),
        ..Wire::default()
    });
    threads::FOR_JOBS.set(true);
    World {
        nodes,
        transactions_left: dice::within(2..=6),
        mishaps_left: dice::within(1..=6),
        ..World::default()
    }
}

/// The first thing that is not yet at rest.
pub(super) fn leftover() -> Option<String> {
    wire(|wire| wire.stores.iter().find_map(Store::leftover))
}

pub(super) fn judge() {
    wire(|wire| wire.stories.iter().for_each(Story::judge));
}

/// Lets the threads of the dead processes unwind.
pub(super) fn tear_down() {
    if threads::FOR_JOBS.replace(false) {
        while executor::step() {}
        drop(WIRE.take());
    }
}
