//! The holds of one manager, one after another. Readers that arrive together share one.
//!
//! A task of the executor takes each hold and ends it, so a reader that is stuck or cancelled
//! cannot make it last longer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jta_api::{Cause, Error, ErrorKind, Result};
use jta_log::Serial;

use crate::io::{Io, SharedHold, SiteConnections, Watch, before, from_now, later};
use crate::limits::MAX_STUCK_TRANSACTIONS;
use crate::platform::{Mutex, now};

/// How many holds of the longest kind fit into a lease.
const HOLDS_PER_LEASE: u32 = 4;
/// After a hold, writers get this many times its length before the next.
const TURN: u32 = 2;
/// How long a transaction counts as stuck, before a hold finds out whether it still is.
const STUCK_FOR: Duration = Duration::from_secs(5);

pub(super) struct Holds {
    io: Arc<Io>,
    /// The longest that a hold lasts.
    limit: Duration,
    queue: Mutex<Queue>,
    /// The transactions that were still committing when a reader gave a hold up, and since when.
    /// No reader asks for a hold while it can see one of them.
    stuck: Mutex<BTreeMap<Serial, Instant>>,
}

#[derive(Default)]
struct Queue {
    /// The hold that readers can still join.
    next: Option<Arc<Watch<Hold>>>,
    running: bool,
    /// When the writers' turn ends.
    not_before: Option<Instant>,
    /// The last resources that the latest hold has found in a shared log.
    sites: BTreeSet<u32>,
}

#[derive(Default)]
struct Hold {
    readers: usize,
    phase: Phase,
}

#[derive(Default)]
enum Phase {
    #[default]
    Requested,
    Held(Held),
    Releasing,
    /// With whether it was taken, and lasted until its release.
    Ended(Result<()>),
}

/// A hold that has begun.
#[derive(Clone)]
pub(super) struct Held {
    /// `None` for a local hold.
    pub(super) shared: Option<Arc<SharedHold>>,
    /// Readers wait for no commit after this, so that they have time left to open.
    pub(super) patience: Instant,
}

/// One reader's part in a hold. The hold ends when the last part is dropped.
pub(super) struct Share(Arc<Watch<Hold>>);

impl Holds {
    pub(super) fn new(io: Arc<Io>) -> Self {
        let setting = io.config.snapshot_hold;
        let limit = io.lease.map_or(setting, |lease| setting.min(lease / HOLDS_PER_LEASE));
        Self { io, limit, queue: Mutex::default(), stuck: Mutex::default() }
    }

    pub(super) fn join(self: &Arc<Self>) -> Share {
        let mut queue = self.queue.lock();
        let hold = queue.next.get_or_insert_default().clone();
        hold.update(|hold| hold.readers += 1);
        let idle = !std::mem::replace(&mut queue.running, true);
        drop(queue);
        if idle {
            self.io.platform.spawn(Box::pin(self.clone().run()));
        }
        Share(hold)
    }

    async fn run(self: Arc<Self>) {
        loop {
            let not_before = self.queue.lock().not_before;
            if let Some(time) = not_before.filter(|time| now() < *time) {
                self.io.platform.timer(time).await;
            }
            let (hold, mut sites) = {
                let mut queue = self.queue.lock();
                queue.next.take_if(|hold| hold.read(|hold| hold.readers == 0));
                let Some(hold) = queue.next.clone() else {
                    queue.running = false;
                    return;
                };
                (hold, queue.sites.clone())
            };
            let connections = SharedHold::connect(&self.io, &sites).await;
            let started = now();
            let intact = self.hold(&hold, connections, &mut sites).await;
            hold.update(|hold| hold.phase = Phase::Ended(intact));
            let turn = now().saturating_duration_since(started) * TURN;
            let mut queue = self.queue.lock();
            (queue.not_before, queue.sites) = (Some(from_now(turn.min(self.limit))), sites);
        }
    }

    async fn hold(
        &self,
        hold: &Watch<Hold>,
        connections: SiteConnections<'_>,
        sites: &mut BTreeSet<u32>,
    ) -> Result<()> {
        let io = &self.io;
        let shared = match io.lease {
            Some(_) => SharedHold::take(io, self.limit, connections, sites)
                .await
                .map(|it| Some(Arc::new(it))),
            None => {
                io.hold.begin();
                Ok(None)
            }
        };
        self.queue.lock().next = None;
        let shared = shared?;
        let since = shared.as_ref().map_or_else(now, |shared| shared.since);
        let held = Held { shared: shared.clone(), patience: later(since, self.limit / 2) };
        hold.update(|hold| hold.phase = Phase::Held(held));
        // A server ends its part at the limit, so the release must come before that.
        let deadline = later(since, self.limit - self.limit / 4);
        before(&io.platform, deadline, hold.until(|hold| hold.readers == 0)).await;
        hold.update(|hold| hold.phase = Phase::Releasing);
        match shared {
            Some(shared) => shared.release().await,
            None => {
                io.hold.end();
                Ok(())
            }
        }
    }

    pub(super) fn note_stuck(&self, transactions: impl Iterator<Item = Serial>) {
        let mut stuck = self.stuck.lock();
        let room = MAX_STUCK_TRANSACTIONS.saturating_sub(stuck.len());
        stuck.extend(transactions.take(room).map(|serial| (serial, now())));
    }

    pub(super) fn stuck(&self) -> BTreeSet<Serial> {
        let mut stuck = self.stuck.lock();
        stuck.retain(|_, since| now() < later(*since, STUCK_FOR));
        stuck.keys().copied().collect()
    }
}

impl Share {
    /// Waits until the hold has begun.
    pub(super) async fn held(&self) -> Result<Held> {
        self.0.until(|hold| !matches!(hold.phase, Phase::Requested)).await;
        self.0.read(|hold| match &hold.phase {
            Phase::Held(held) => Ok(held.clone()),
            Phase::Ended(Err(error)) => Err(error.clone()),
            _ => Err(lapsed()),
        })
    }

    /// Gives the part up. Success proves that the hold has lasted until now.
    pub(super) async fn finish(self) -> Result<()> {
        let hold = self.0.clone();
        if !hold.read(|hold| matches!(hold.phase, Phase::Held(_))) {
            return Err(lapsed());
        }
        drop(self);
        hold.until(|hold| matches!(hold.phase, Phase::Ended(_))).await;
        hold.read(|hold| match &hold.phase {
            Phase::Ended(intact) => intact.clone(),
            _ => Err(lapsed()),
        })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.update(|hold| hold.readers -= 1);
    }
}

fn lapsed() -> Error {
    let message = "its hold on the writers ran out first; if that is usual, raise `snapshot_hold`";
    Error::new(ErrorKind::System, message).with_cause(Cause::Limit)
}
