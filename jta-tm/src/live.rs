//! The transactions in flight, and their deadlines. Each thread keeps to one shard, so that begin
//! and commit share no lock and no counter with other threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use jta_api::{Cause, Error, ErrorKind, Result};
use jta_log::Serial;
use rustc_hash::FxHashMap;

use crate::coordinator::Coordinator;
use crate::platform::{Mutex, SHARDS, now, per_thread};
use crate::stats::{Ending, Tally};
use crate::transaction::Tx;
use crate::watch::{Watch, before, give_way, later, unless};

/// How many places a shard takes from the common stock at once.
const RATION: usize = 64;
/// Sweeps keep at least this far apart, however close the deadlines are.
const SWEEP_GAP: Duration = Duration::from_millis(10);

struct Place {
    transaction: Arc<Tx>,
    /// Cleared when it has fired.
    deadline: Option<Instant>,
}

/// A shard's transactions, by counter. A thread mostly ends its newest, which needs no hashing.
#[derive(Default)]
struct Places {
    newest: Option<(u64, Place)>,
    rest: FxHashMap<u64, Place>,
}

impl Places {
    #[inline]
    fn insert(&mut self, counter: u64, place: Place) {
        if let Some((counter, place)) = self.newest.replace((counter, place)) {
            self.rest.insert(counter, place);
        }
    }

    #[inline]
    fn remove(&mut self, counter: u64) -> Option<Place> {
        match self.newest.take_if(|(newest, _)| *newest == counter) {
            Some((_, place)) => Some(place),
            None => self.rest.remove(&counter),
        }
    }

    fn get(&self, counter: u64) -> Option<&Place> {
        match &self.newest {
            Some((newest, place)) if *newest == counter => Some(place),
            _ => self.rest.get(&counter),
        }
    }

    fn all(&mut self) -> impl Iterator<Item = &mut Place> {
        self.newest.iter_mut().map(|(_, place)| place).chain(self.rest.values_mut())
    }

    fn len(&self) -> usize {
        usize::from(self.newest.is_some()) + self.rest.len()
    }
}

#[derive(Default)]
struct Shard {
    places: Places,
    spare: usize,
    begun: u64,
    /// No deadline here is earlier, and the sweeper knows of it.
    due: Option<Instant>,
    closed: bool,
    tally: Tally,
}

pub(crate) struct Live {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    limit: usize,
    stock: Mutex<usize>,
    next_sweep: Watch<Option<Instant>>,
    /// Stirred when a closed shard loses a transaction.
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

impl Live {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| CachePadded::default()).collect(),
            limit,
            stock: Mutex::new(limit),
            next_sweep: Watch::default(),
            departures: Watch::default(),
        }
    }

    fn shard_of(&self, serial: &Serial) -> &Mutex<Shard> {
        &self.shards[(serial.counter % SHARDS as u64) as usize]
    }

    /// Adds the transaction that `make` builds from a fresh counter.
    #[inline]
    pub(crate) fn admit(
        &self,
        index: usize,
        deadline: Instant,
        make: impl FnOnce(u64) -> Arc<Tx>,
    ) -> Result<Arc<Tx>> {
        let mut shard = self.shards[index].lock();
        if shard.spare == 0 && !shard.closed {
            drop(shard);
            let ration = self.ration()?;
            shard = self.shards[index].lock();
            shard.spare += ration;
        }
        if shard.closed {
            return Err(closed());
        }
        shard.spare -= 1;
        shard.begun += 1;
        let counter = shard.begun * SHARDS as u64 + index as u64;
        let transaction = make(counter);
        let place = Place { transaction: transaction.clone(), deadline: Some(deadline) };
        shard.places.insert(counter, place);
        if shard.due.is_none_or(|due| deadline < due) {
            shard.due = Some(deadline);
            drop(shard);
            self.sweep_by(deadline);
        }
        Ok(transaction)
    }

    #[cold]
    fn ration(&self) -> Result<usize> {
        let mut stock = self.stock.lock();
        if *stock == 0 {
            *stock = self.shards.iter().map(|shard| std::mem::take(&mut shard.lock().spare)).sum();
        }
        // Near the limit places go one by one, so that none is out of sight when the stock runs dry.
        let ration = if *stock >= RATION * SHARDS { RATION } else { 1 };
        *stock = stock.checked_sub(ration).ok_or_else(|| {
            let message = format!("cannot begin: the limit is {} open transactions", self.limit);
            Error::new(ErrorKind::System, message).with_cause(Cause::Limit)
        })?;
        Ok(ration)
    }

    #[inline]
    pub(crate) fn remove(&self, serial: &Serial, ending: Ending) {
        let mut shard = self.shard_of(serial).lock();
        let _place = shard.places.remove(serial.counter);
        shard.spare += 1;
        shard.tally.count(ending);
        let closed = shard.closed;
        drop(shard);
        if closed {
            self.departures.update(|()| ());
        }
    }

    pub(crate) fn get(&self, serial: &Serial) -> Option<Arc<Tx>> {
        let shard = self.shard_of(serial).lock();
        let transaction = &shard.places.get(serial.counter)?.transaction;
        (transaction.serial == *serial).then(|| transaction.clone())
    }

    pub(crate) fn contains(&self, serial: &Serial) -> bool {
        self.get(serial).is_some()
    }

    pub(crate) fn all(&self) -> Vec<Arc<Tx>> {
        let mut all = Vec::new();
        for shard in &self.shards {
            all.extend(shard.lock().places.all().map(|place| place.transaction.clone()));
        }
        all
    }

    pub(crate) fn count(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().places.len()).sum()
    }

    /// How many have begun, and how those that are over ended.
    pub(crate) fn tally(&self) -> (u64, Tally) {
        let (mut begun, mut tally) = (0, Tally::default());
        for shard in &self.shards {
            let shard = shard.lock();
            begun += shard.begun;
            tally.add(&shard.tally);
        }
        (begun, tally)
    }

    /// Admits no more.
    pub(crate) fn close(&self) {
        self.shards.iter().for_each(|shard| shard.lock().closed = true);
    }

    /// After [`close`](Self::close), waits until all have ended.
    pub(crate) async fn emptied(&self) {
        self.departures.until(|()| self.count() == 0).await;
    }

    #[cold]
    fn sweep_by(&self, time: Instant) {
        if self.next_sweep.read(|next| next.is_none_or(|next| time < next)) {
            self.next_sweep.update(|next| *next = Some(next.map_or(time, |next| next.min(time))));
        }
    }

    /// The transactions whose deadline has come.
    fn sweep(&self, time: Instant) -> Vec<Arc<Tx>> {
        self.next_sweep.update(|next| *next = None);
        let mut expired = Vec::new();
        for shard in &self.shards {
            let mut shard = shard.lock();
            if shard.due.is_some_and(|due| due <= time) {
                for place in shard.places.all() {
                    if place.deadline.take_if(|deadline| *deadline <= time).is_some() {
                        expired.push(place.transaction.clone());
                    }
                }
                shard.due = shard.places.all().filter_map(|place| place.deadline).min();
                let room = 2 * shard.places.len().max(RATION);
                shard.places.rest.shrink_to(room);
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

pub(crate) fn closed() -> Error {
    Error::new(ErrorKind::System, "the manager is draining or has shut down")
        .with_cause(Cause::Shutdown)
}

/// The background task that times transactions out.
pub(crate) async fn enforce_deadlines(coordinator: Arc<Coordinator>) {
    let live = &coordinator.live;
    let enforce = async {
        loop {
            let planned = live.next_sweep.read(|next| *next);
            let moved = live.next_sweep.until(|next| *next != planned);
            let Some(time) = planned else {
                moved.await;
                continue;
            };
            if before(&coordinator.platform, time, moved).await.is_none() {
                for transaction in live.sweep(now()) {
                    transaction.expire();
                    give_way().await;
                }
            }
        }
    };
    unless(coordinator.stopped(), enforce).await;
}
