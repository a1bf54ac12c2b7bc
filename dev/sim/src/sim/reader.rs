//! Readers of one snapshot, and their invariant: each sees a transaction in all of its stores or
//! in none.

use std::sync::OnceLock;
use std::time::Duration;

use jta_api::{BoxFuture, Enlister, Error, ErrorKind, Result, Transaction};
use jta_xa::Dispatch;

use super::coverage::Event;
use super::dice;
use super::executor::{self, is_alive, sleep};
use super::history::{Fate, Hand, History, Part, Piece};
use super::network::Target;
use super::node::Host;
use super::world::{WEATHER, count, fail, note, world};
use crate::Attribute;
use crate::io::{Caller, Resource, unless};
use crate::platform::Runtime;

pub(super) const HOLD: Duration = Duration::from_millis(40);
pub(super) const WAIT: Duration = Duration::from_millis(100);
/// How often a writer looks whether a server's hold has ended.
pub(super) const POLL: Duration = Duration::from_millis(1);

/// A server's lock against writers, which ends by itself: its owner, and its end.
#[derive(Debug, Default)]
pub(super) struct Hold(Option<(usize, Duration)>);

impl Hold {
    pub(super) fn is_on(&self) -> bool {
        self.0.is_some_and(|(_, end)| executor::now() < end)
    }

    pub(super) fn is_held_by(&self, owner: usize) -> bool {
        self.is_on() && self.0.is_some_and(|(holder, _)| holder == owner)
    }

    /// Returns whether it was free. A server may end the session long before the limit.
    pub(super) fn take(&mut self, owner: usize, limit: Duration) -> bool {
        let free = !self.is_on();
        if free {
            let cut_short = !WEATHER.get().is_calm() && dice::one_in(4);
            self.0 =
                Some((owner, executor::now() + if cut_short { dice::up_to(8) } else { limit }));
        }
        free
    }

    /// Returns whether it has lasted.
    pub(super) fn release(&mut self, owner: usize) -> bool {
        self.is_held_by(owner) && self.0.take().is_some()
    }
}

/// The writes that a snapshot of `store` shows now.
pub(super) fn committed_in(store: usize, history: &History) -> Vec<(usize, usize)> {
    let mut committed = Vec::new();
    for (number, story) in history.stories.iter().enumerate() {
        let shows = |piece: &Piece| {
            piece.store == store && piece.wrote && matches!(piece.end, Some((Fate::Committed, _)))
        };
        let pieces = story.pieces.iter().enumerate();
        committed.extend(pieces.filter(|(_, piece)| shows(piece)).map(|(at, _)| (number, at)));
    }
    committed
}

/// Stands in for the pool of one store.
struct Pool<'a> {
    host: &'a Host,
    target: Target,
    /// The reader's, once it has begun.
    part: &'a OnceLock<Part>,
}

impl Enlister for Pool<'_> {
    fn name(&self) -> &str {
        self.target.name()
    }

    fn enlist(&self) -> Result<()> {
        unreachable!("the readers are tasks")
    }

    fn enlist_async(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            let context = self.host.manager.coordinator().context();
            let transaction = context.transaction().ok_or_else(Error::no_transaction)?;
            let part = *self.part.get_or_init(|| {
                world(|world| {
                    let nested = world.nodes[self.host.node].is_subordinate;
                    let story = world.history.begin(transaction.id());
                    world.history.stories[story].ids.extend(nested.then(|| transaction.id()));
                    Part { story, nested }
                })
            });
            let link = self.host.route(self.target).connect(Some(part), Dispatch::Parallel);
            transaction.enlist(self.name(), Resource::from_async(link, Runtime), Caller::Task).await
        })
    }
}

pub(super) async fn run(host: Host) {
    loop {
        sleep(dice::up_to(60)).await;
        let Some(left) = world(|world| world.snapshots_left.checked_sub(1)) else { return };
        world(|world| world.snapshots_left = left);
        read(&host).await;
    }
}

async fn read(host: &Host) {
    let mut stores: Vec<_> = (0..world(|world| world.stores.len())).collect();
    if stores.len() > 2 && dice::one_in(3) {
        stores.remove(dice::within(..stores.len()));
    }
    let (part, impostors) = (OnceLock::new(), WEATHER.get().impostor != 0);
    let pool = |store: &usize| Pool { host, target: Target::Store(*store), part: &part };
    let pools: Vec<_> = stores.iter().map(pool).collect();
    let pools: Vec<_> = pools.iter().map(|pool| pool as &dyn Enlister).collect();
    let shared = world(|world| world.nodes[host.node].disk.is_none());
    let mut opened = false;
    let scope = host.manager.scope(Attribute::Required).timeout(Duration::from_millis(500));
    let reading = scope.snapshot(&pools).run_async(async {
        opened = true;
        if let Some(part) = part.get().filter(|_| is_alive(host.process)) {
            count(if shared { Event::SnapshotOnSharedLog } else { Event::Snapshot });
            world(|world| check(&world.history, *part, impostors));
        }
        Ok::<_, Error>(())
    });
    let patience = if dice::one_in(8) { dice::up_to(20) } else { Duration::from_secs(3600) };
    let Some(Err(error)) = unless(sleep(patience), reading).await else { return };
    note!("p{} reader: {error}", host.process);
    if opened || !is_alive(host.process) {
        return;
    }
    count(Event::SnapshotRefused);
    // The simulated stores also answer `XAER_INVAL` at random, and a manager may be shutting down.
    let excused = error.kind() == ErrorKind::NotSupported && !world(|world| world.history.calm);
    if !(error.is_retry_safe() || excused || part.get().is_none()) {
        fail(format!("a reader got an error that does not invite a retry: {error}"));
    }
}

fn check(history: &History, reader: Part, impostors: bool) {
    let own = &history.stories[reader.story];
    own.require(own.pieces.iter().all(|it| it.view.is_some()), "it reads without a snapshot");
    for (number, story) in history.stories.iter().enumerate() {
        let mut seen = Vec::new();
        for (at, piece) in story.pieces.iter().enumerate() {
            // The promise covers the transactions of the reader's own log.
            let view =
                own.pieces.iter().find(|it| it.store == piece.store && it.nested == piece.nested);
            if let Some(view) = view.and_then(|it| it.view.as_ref()).filter(|_| piece.wrote) {
                seen.push(view.contains(&(number, at)));
            }
        }
        if story.asked && seen.len() > 1 && !seen.contains(&true) {
            count(Event::SnapshotBesideVotes);
        }
        // An instance that was taken over may go on in a last resource that seems to be retired.
        let out_of_reach =
            impostors && history.fenced && story.pieces.iter().any(|piece| piece.order.is_none());
        let excused = story.any(Hand::Heuristic) || story.any(Hand::Loss) || out_of_reach;
        let torn = seen.contains(&true) && seen.contains(&false);
        story.require(!torn || excused, &format!("the snapshot of T{} is torn", reader.story));
    }
}
