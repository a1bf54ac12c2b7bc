//! The transactions in flight, and their deadlines. Each thread keeps to one shard, so that begin
//! and commit share no lock and no counter with other threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use jta_api::{Cause, Error, ErrorKind, Result};
use jta_log::Serial;
use rustc_hash::FxHashMap;

use super::stats::{Counters, Sample};
use crate::io::{Watch, before, later, shutting_down};
use crate::platform::{Mutex, Platform, SHARDS, now, per_thread};
use crate::recovery::InFlight;

/// A shard takes this many permits at once. Each lets one transaction begin.
const BATCH: usize = 64;
/// Sweeps keep at least this far apart, however close the deadlines are.
const SWEEP_GAP: Duration = Duration::from_millis(10);

/// The table knows no more of a transaction than this.
pub(crate) trait HasSerial {
    fn serial(&self) -> Serial;
}

struct Slot<T> {
    transaction: Arc<T>,
    /// Cleared when it has fired.
    deadline: Option<Instant>,
}

/// A shard's transactions, by counter. A thread mostly ends its newest, which needs no hashing.
struct Slots<T> {
    newest: Option<(u64, Slot<T>)>,
    rest: FxHashMap<u64, Slot<T>>,
}

impl<T> Slots<T> {
    #[inline]
    fn insert(&mut self, counter: u64, slot: Slot<T>) {
        if let Some((counter, slot)) = self.newest.replace((counter, slot)) {
            self.rest.insert(counter, slot);
        }
    }

    #[inline]
    fn remove(&mut self, counter: u64) -> Option<Slot<T>> {
        match self.newest.take_if(|(newest, _)| *newest == counter) {
            Some((_, slot)) => Some(slot),
            None => self.rest.remove(&counter),
        }
    }

    fn get(&self, counter: u64) -> Option<&Slot<T>> {
        match &self.newest {
            Some((newest, slot)) if *newest == counter => Some(slot),
            _ => self.rest.get(&counter),
        }
    }

    fn all(&mut self) -> impl Iterator<Item = &mut Slot<T>> {
        self.newest.iter_mut().map(|(_, slot)| slot).chain(self.rest.values_mut())
    }

    fn len(&self) -> usize {
        usize::from(self.newest.is_some()) + self.rest.len()
    }
}

struct Shard<T> {
    slots: Slots<T>,
    /// Its unused permits.
    spare: usize,
    begun: u64,
    /// No deadline here is earlier, and the sweeper knows of it.
    due: Option<Instant>,
    closed: bool,
    counters: Counters,
}

impl<T> Shard<T> {
    fn new() -> Self {
        let slots = Slots { newest: None, rest: FxHashMap::default() };
        Self { slots, spare: 0, begun: 0, due: None, closed: false, counters: Counters::default() }
    }
}

pub(crate) struct TransactionTable<T> {
    shards: Box<[CachePadded<Mutex<Shard<T>>>]>,
    limit: usize,
    /// The permits that no shard has taken.
    unused: Mutex<usize>,
    next_sweep: Watch<Option<Instant>>,
    /// Updated when a closed shard loses a transaction.
    departures: Watch<()>,
}

#[inline]
pub(crate) fn own_shard() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    per_thread! {
        static SHARD: usize = NEXT.fetch_add(1, Ordering::Relaxed) % SHARDS;
    }
    SHARD.try_with(|shard| *shard).unwrap_or(0)
}

impl<T: HasSerial + Send + Sync> TransactionTable<T> {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| CachePadded::new(Mutex::new(Shard::new()))).collect(),
            limit,
            unused: Mutex::new(limit),
            next_sweep: Watch::default(),
            departures: Watch::default(),
        }
    }

    fn shard_of(&self, serial: &Serial) -> &Mutex<Shard<T>> {
        &self.shards[(serial.counter % SHARDS as u64) as usize]
    }

    /// Adds the transaction that `make` builds from a fresh counter.
    #[inline]
    pub(crate) fn admit(
        &self,
        index: usize,
        deadline: Instant,
        make: impl FnOnce(u64) -> Arc<T>,
    ) -> Result<Arc<T>> {
        let mut shard = self.shards[index].lock();
        if shard.spare == 0 && !shard.closed {
            drop(shard);
            let permits = self.take_permits()?;
            shard = self.shards[index].lock();
            shard.spare += permits;
        }
        if shard.closed {
            return Err(shutting_down());
        }
        shard.spare -= 1;
        shard.begun += 1;
        let counter = shard.begun * SHARDS as u64 + index as u64;
        let transaction = make(counter);
        let slot = Slot { transaction: transaction.clone(), deadline: Some(deadline) };
        shard.slots.insert(counter, slot);
        if shard.due.is_none_or(|due| deadline < due) {
            shard.due = Some(deadline);
            drop(shard);
            self.sweep_by(deadline);
        }
        Ok(transaction)
    }

    #[cold]
    fn take_permits(&self) -> Result<usize> {
        let mut unused = self.unused.lock();
        if *unused == 0 {
            *unused = self.shards.iter().map(|shard| std::mem::take(&mut shard.lock().spare)).sum();
        }
        // Near the limit permits go one by one, so that none is out of sight when they run out.
        let permits = if *unused >= BATCH * SHARDS { BATCH } else { 1 };
        *unused = unused.checked_sub(permits).ok_or_else(|| {
            let message = format!("cannot begin: the limit is {} open transactions", self.limit);
            Error::new(ErrorKind::System, message).with_cause(Cause::Limit)
        })?;
        Ok(permits)
    }

    #[inline]
    pub(crate) fn remove(&self, serial: &Serial, sample: Sample) {
        let mut shard = self.shard_of(serial).lock();
        let _slot = shard.slots.remove(serial.counter);
        shard.spare += 1;
        shard.counters.count(sample);
        let closed = shard.closed;
        drop(shard);
        if closed {
            self.departures.update(|()| ());
        }
    }

    pub(crate) fn get(&self, serial: &Serial) -> Option<Arc<T>> {
        let shard = self.shard_of(serial).lock();
        let transaction = &shard.slots.get(serial.counter)?.transaction;
        (transaction.serial() == *serial).then(|| transaction.clone())
    }

    pub(crate) fn all(&self) -> Vec<Arc<T>> {
        self.matching(|_| true)
    }

    pub(super) fn matching(&self, test: impl Fn(&T) -> bool) -> Vec<Arc<T>> {
        let mut found = Vec::new();
        for shard in &self.shards {
            let mut shard = shard.lock();
            let all = shard.slots.all().map(|slot| &slot.transaction);
            found.extend(all.filter(|transaction| test(transaction)).cloned());
        }
        found
    }

    /// Waits while the table is certain to hold no transaction that has time left. That costs those
    /// that begin nothing, for they tell the sweeper of their deadline anyway.
    pub(super) async fn in_use(&self) {
        self.next_sweep.until(Option::is_some).await;
    }

    /// How many have begun, and how those that are over ended.
    pub(crate) fn counters(&self) -> (u64, Counters) {
        let (mut begun, mut counters) = (0, Counters::default());
        for shard in &self.shards {
            let shard = shard.lock();
            begun += shard.begun;
            counters.add(&shard.counters);
        }
        (begun, counters)
    }

    /// Admits no more.
    pub(crate) fn close(&self) {
        self.shards.iter().for_each(|shard| shard.lock().closed = true);
    }

    /// After [`close`](Self::close), waits until all have ended.
    pub(crate) async fn emptied(&self) {
        self.departures.until(|()| self.count() == 0).await;
    }

    /// After [`close`](Self::close), waits until all that are left pass `test`. It looks again only
    /// when one has ended.
    pub(super) async fn only(&self, test: impl Fn(&T) -> bool) {
        self.departures
            .until(|()| {
                self.shards
                    .iter()
                    .all(|shard| shard.lock().slots.all().all(|slot| test(&slot.transaction)))
            })
            .await;
    }

    /// Waits until the earliest deadline, and returns the transactions that are overdue then. Each
    /// is returned only once.
    pub(super) async fn next_overdue(&self, platform: &Platform) -> Vec<Arc<T>> {
        loop {
            let planned = self.next_sweep.read(|next| *next);
            let moved = self.next_sweep.until(|next| *next != planned);
            let Some(time) = planned else {
                moved.await;
                continue;
            };
            if before(platform, time, moved).await.is_none() {
                return self.sweep(now());
            }
        }
    }

    #[cold]
    fn sweep_by(&self, time: Instant) {
        if self.next_sweep.read(|next| next.is_none_or(|next| time < next)) {
            self.next_sweep.update(|next| *next = Some(next.map_or(time, |next| next.min(time))));
        }
    }

    /// The transactions whose deadline has come.
    fn sweep(&self, time: Instant) -> Vec<Arc<T>> {
        self.next_sweep.update(|next| *next = None);
        let mut expired = Vec::new();
        for shard in &self.shards {
            let mut shard = shard.lock();
            if shard.due.is_some_and(|due| due <= time) {
                for slot in shard.slots.all() {
                    if slot.deadline.take_if(|deadline| *deadline <= time).is_some() {
                        expired.push(slot.transaction.clone());
                    }
                }
                shard.due = shard.slots.all().filter_map(|slot| slot.deadline).min();
                let room = 2 * shard.slots.len().max(BATCH);
                shard.slots.rest.shrink_to(room);
            }
            let due = shard.due;
            drop(shard);
            if let Some(due) = due {
                self.sweep_by(due.max(later(time, SWEEP_GAP)));
            }
        }
        expired
    }
}

impl<T: HasSerial + Send + Sync> InFlight for TransactionTable<T> {
    fn contains(&self, serial: &Serial) -> bool {
        self.get(serial).is_some()
    }

    fn count(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().slots.len()).sum()
    }
}
