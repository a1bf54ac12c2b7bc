//! The permits and the waiting requests of all pools. It does no I/O and reads no clock.
//!
//! Three rules keep borrowers from stopping each other:
//!
//! 1. The oldest caller goes first. A caller is as old as the first connection that it holds, so
//!    it finishes before those who came later start. A caller that gives a connection back
//!    counts as new again, so nobody waits for ever.
//! 2. Pools that callers take in a cycle, such as `a` then `b` and `b` then `a`, or `a` and `a`
//!    again, keep a [`Reserve`]. Those that are too small for that serve one caller at a time.
//!    Neither makes a borrower wait for a connection that has been held for long.
//! 3. If callers [deadlock](super::deadlock) all the same, the youngest is refused.

use std::collections::BTreeSet;
use std::mem;
use std::task::{Poll, Waker};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use jta_xa::TransactionId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Deadlock;
use super::reserve::Reserve;

/// A thread or task may have handed the connections that it borrowed to others. So they raise the
/// level of its next request only up to this one.
const HIGHEST_PRESUMED_LEVEL: usize = 3;

/// Callers at any level may wait for the one that holds the exclusive pools of a cycle. So that one
/// asks the other pools at a level above theirs, and has a reservation of its own there.
const EXCLUSIVE_LEVEL: usize = 16;

/// A permit that has been held for this long, or for half of the wait limit, may never come back.
const LONG_HOLD: Duration = Duration::from_secs(15);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct PoolId(u64);

/// Later requests have higher ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct RequestId(u64);

/// The age of the caller's oldest permit, and then the request's own. The lowest goes first.
type Rank = (RequestId, RequestId);

/// Who holds a permit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Owner {
    Transaction(TransactionId),
    Thread(ThreadId),
    #[cfg(feature = "tokio")]
    Task(tokio::task::Id),
}

/// Who asks for a permit.
#[derive(Debug, Clone, Default)]
pub(crate) struct Caller {
    pub(crate) transaction: Option<TransactionId>,
    /// The transactions that cannot go on until the caller's work returns, the outermost first.
    pub(crate) set_aside: Vec<TransactionId>,
    /// The caller's thread or task. It probably still holds what it borrowed outside a
    /// transaction, or in one that it suspended by hand.
    pub(crate) context: Option<Owner>,
}

impl Caller {
    /// The transactions that cannot end while the caller waits, the outermost first.
    pub(super) fn blocked(&self) -> impl Iterator<Item = TransactionId> {
        self.set_aside.iter().copied().chain(self.transaction)
    }

    /// The owners of a permit that this caller gets. One task can run many transactions side by
    /// side, so a task owns only what it borrows outside them.
    fn owners(&self) -> impl Iterator<Item = Owner> + use<> {
        let owns =
            |context: &Owner| self.transaction.is_none() || matches!(context, Owner::Thread(_));
        self.transaction.map(Owner::Transaction).into_iter().chain(self.context.filter(owns))
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum State {
    Waiting,
    Granted,
    Refused(Deadlock),
}

pub(super) struct Request {
    pub(super) pool: PoolId,
    pub(super) caller: Caller,
    pub(super) rank: Rank,
    /// Its own id, or the latest id at the time when its holder last gave another permit back.
    age: RequestId,
    level: usize,
    state: State,
    /// When it began to wait or, once it is granted, when that happened.
    since: Instant,
    waker: Option<Waker>,
}

pub(super) struct Pool {
    size: usize,
    pub(super) granted: FxHashSet<RequestId>,
    /// The waiting requests at level 0.
    first: BTreeSet<Rank>,
    /// The waiting requests of callers that hold a connection.
    pub(super) further: BTreeSet<Rank>,
    reserve: Reserve,
    /// [`LONG_HOLD`], or less if a waiter has told of a short wait limit.
    long_hold: Duration,
    /// The pools that callers have asked while they held a connection of this one.
    successors: FxHashSet<PoolId>,
    /// The pools that share a cycle of successors with this one, itself included. It is empty if
    /// there is no such cycle.
    pub(super) cycle: Vec<PoolId>,
}

impl Pool {
    pub(super) fn free(&self) -> usize {
        self.size - self.granted.len()
    }

    fn waiting(&self) -> usize {
        self.first.len() + self.further.len()
    }

    /// Whether borrowers wait although a permit is free.
    fn holds_back(&self) -> bool {
        self.free() > 0 && self.waiting() > 0
    }

    /// Whether it is one of the pools of its cycle that together serve one caller at a time.
    pub(super) fn is_exclusive(&self) -> bool {
        !self.cycle.is_empty() && self.reserve.is_too_small()
    }

    fn queue(&mut self, level: usize) -> &mut BTreeSet<Rank> {
        if level == 0 { &mut self.first } else { &mut self.further }
    }
}

/// Each id in its tables names an entry of `pools` or `requests`: a pool is removed only after all
/// its requests, and a request only with all mentions of it.
#[derive(Default)]
pub(super) struct Scheduler {
    last_id: u64,
    pub(super) pools: FxHashMap<PoolId, Pool>,
    pub(super) requests: FxHashMap<RequestId, Request>,
    /// The granted requests of each owner.
    held: FxHashMap<Owner, Vec<RequestId>>,
    /// The waiting requests that keep each transaction from ending.
    pub(super) waits: FxHashMap<TransactionId, Vec<RequestId>>,
    /// The pools that `dispatch` has yet to look at.
    changed: Vec<PoolId>,
    wakers: Vec<Waker>,
}

impl Scheduler {
    pub(super) fn add_pool(&mut self, size: usize) -> PoolId {
        self.last_id += 1;
        let pool = Pool {
            size,
            granted: FxHashSet::default(),
            first: BTreeSet::new(),
            further: BTreeSet::new(),
            reserve: Reserve::new(size),
            long_hold: LONG_HOLD,
            successors: FxHashSet::default(),
            cycle: Vec::new(),
        };
        self.pools.insert(PoolId(self.last_id), pool);
        PoolId(self.last_id)
    }

    pub(super) fn remove_pool(&mut self, id: PoolId) {
        self.pools.remove(&id);
        for pool in self.pools.values_mut() {
            pool.successors.remove(&id);
            pool.cycle.retain(|other| *other != id);
        }
    }

    pub(super) fn load(&self, pool: PoolId) -> (usize, usize) {
        (self.pools[&pool].granted.len(), self.pools[&pool].waiting())
    }

    pub(super) fn state(&self, request: RequestId) -> State {
        self.requests[&request].state.clone()
    }

    /// The wakers of the requests that have been answered since the last call.
    pub(super) fn take_wakers(&mut self) -> Vec<Waker> {
        mem::take(&mut self.wakers)
    }

    /// If the request still waits, swaps its waker for `waker`.
    pub(super) fn poll(&mut self, id: RequestId, waker: &mut Option<Waker>) -> Poll<()> {
        match self.requests.get_mut(&id).filter(|request| request.state == State::Waiting) {
            Some(request) => mem::swap(&mut request.waker, waker),
            None => return Poll::Ready(()),
        }
        Poll::Pending
    }

    pub(super) fn request(&mut self, pool: PoolId, caller: Caller, now: Instant) -> RequestId {
        let id = self.add_request(pool, caller, now);
        self.enqueue(id, now);
        self.dispatch(now);
        id
    }

    pub(super) fn take_free(&mut self, pool: PoolId, now: Instant) -> Option<RequestId> {
        (self.pools[&pool].free() > 0).then(|| {
            let id = self.add_request(pool, Caller::default(), now);
            self.grant(id, now);
            id
        })
    }

    /// Gives the state of a request. A waiter calls this from time to time, which lets unused
    /// reservations expire even in a pool where nothing else happens.
    pub(super) fn review(&mut self, id: RequestId, wait_limit: Duration, now: Instant) -> State {
        let Request { pool: pool_id, since, ref state, .. } = self.requests[&id];
        if *state == State::Waiting
            && let Some(pool) = self.pools.get_mut(&pool_id)
        {
            pool.long_hold = LONG_HOLD.min(wait_limit / 2);
            if pool.holds_back() {
                let waited = now.saturating_duration_since(since);
                pool.reserve.expire(waited, wait_limit, pool.waiting() > pool.free(), now);
                self.changed.push(pool_id);
                self.dispatch(now);
            }
        }
        self.state(id)
    }

    /// Gives back a permit, or withdraws a request.
    pub(super) fn release(&mut self, id: RequestId, now: Instant) {
        if self.requests[&id].state == State::Waiting {
            self.dequeue(id);
        }
        let Some(request) = self.requests.remove(&id) else { return };
        self.wakers.extend(request.waker);
        self.changed.push(request.pool);
        if request.state != State::Granted {
            return self.dispatch(now);
        }
        request.caller.owners().for_each(|owner| remove_entry(&mut self.held, owner, id));
        // Otherwise a worker that keeps one connection and borrows others would always go first.
        for kept in self.permits_of(&request.caller).collect::<Vec<_>>() {
            self.requests.entry(kept).and_modify(|kept| kept.age = RequestId(self.last_id));
        }
        if let Some(pool) = self.pools.get_mut(&request.pool) {
            pool.granted.remove(&id);
            pool.reserve.release(request.level);
        }
        self.dispatch(now);
        for id in self.group(request.pool).collect::<Vec<_>>() {
            if let Some(pool) = self.pools.get_mut(&id).filter(|pool| pool.holds_back()) {
                pool.reserve.count_return();
                self.changed.push(id);
            }
        }
        self.dispatch(now);
    }

    fn add_request(&mut self, pool: PoolId, caller: Caller, since: Instant) -> RequestId {
        self.last_id += 1;
        let (id, state) = (RequestId(self.last_id), State::Waiting);
        let (rank, age) = ((id, id), id);
        let request = Request { pool, caller, rank, age, level: 0, state, since, waker: None };
        self.requests.insert(id, request);
        id
    }

    /// The pool and the others of its cycle.
    fn group(&self, pool: PoolId) -> impl Iterator<Item = PoolId> {
        let cycle = &self.pools[&pool].cycle;
        cycle.iter().copied().chain(cycle.is_empty().then_some(pool))
    }

    fn held_by(&self, owners: impl Iterator<Item = Owner>) -> impl Iterator<Item = RequestId> {
        owners.filter_map(|owner| self.held.get(&owner)).flatten().copied()
    }

    /// The permits that the caller holds or probably holds. Some may come twice.
    fn permits_of(&self, caller: &Caller) -> impl Iterator<Item = RequestId> {
        self.held_by(caller.blocked().map(Owner::Transaction).chain(caller.context))
    }

    /// Ranks a request by what its caller holds now, learns from that, and queues it.
    fn enqueue(&mut self, id: RequestId, now: Instant) {
        let Request { pool: pool_id, ref caller, .. } = self.requests[&id];
        let certain = self.held_by(caller.blocked().map(Owner::Transaction));
        let certain = certain.map(|held| self.requests[&held].level + 1).max().unwrap_or(0);
        let presumed = self.held_by(caller.context.into_iter()).take(HIGHEST_PRESUMED_LEVEL);
        let mut level = certain.max(presumed.count());
        let target = &self.pools[&pool_id];
        let is_exclusive = |pool| target.cycle.contains(pool) && self.pools[pool].is_exclusive();
        if !target.is_exclusive()
            && self.permits_of(caller).any(|held| is_exclusive(&self.requests[&held].pool))
        {
            level = level.max(EXCLUSIVE_LEVEL);
        }
        let oldest = self.permits_of(caller).min();
        let age = self.permits_of(caller).map(|held| self.requests[&held].age).min();
        let rank = (age.unwrap_or(id), id);
        let held_since = oldest.map(|oldest| self.requests[&oldest].since);
        let sources = self.permits_of(caller).map(|held| self.requests[&held].pool);
        let new_sources: Vec<_> =
            sources.filter(|source| !self.pools[source].successors.contains(&pool_id)).collect();
        for transaction in caller.blocked() {
            self.waits.entry(transaction).or_default().push(id);
        }
        new_sources.into_iter().for_each(|source| self.add_successor(source, pool_id));
        if let Some(request) = self.requests.get_mut(&id) {
            (request.level, request.rank) = (level, rank);
        }
        if let Some(pool) = self.pools.get_mut(&pool_id) {
            pool.queue(level).insert(rank);
            if let Some(held_since) = held_since {
                pool.reserve.learn(level, now.saturating_duration_since(held_since), now);
            }
        }
        self.changed.push(pool_id);
    }

    fn dequeue(&mut self, id: RequestId) {
        let request = &self.requests[&id];
        request.caller.blocked().for_each(|blocked| remove_entry(&mut self.waits, blocked, id));
        if let Some(pool) = self.pools.get_mut(&request.pool) {
            pool.queue(request.level).remove(&request.rank);
        }
    }

    fn add_successor(&mut self, source: PoolId, target: PoolId) {
        if let Some(pool) = self.pools.get_mut(&source) {
            pool.successors.insert(target);
        }
        let reached = self.reachable(target);
        if !reached.contains(&source) {
            return;
        }
        let cycle: Vec<_> =
            reached.into_iter().filter(|pool| self.reachable(*pool).contains(&target)).collect();
        for id in &cycle {
            if let Some(pool) = self.pools.get_mut(id) {
                pool.cycle.clone_from(&cycle);
            }
        }
    }

    /// The successors of `start`, their successors, and so on.
    fn reachable(&self, start: PoolId) -> FxHashSet<PoolId> {
        let (mut reached, mut next) = (FxHashSet::default(), vec![start]);
        while let Some(pool) = next.pop() {
            next.extend(self.pools[&pool].successors.iter().filter(|pool| reached.insert(**pool)));
        }
        reached
    }

    /// Grants all that can be granted in the pools that have changed, and ends their deadlocks.
    fn dispatch(&mut self, now: Instant) {
        while let Some(pool) = self.changed.pop() {
            while let Some((_, id)) = self.group(pool).filter_map(|id| self.next_in(id, now)).min()
            {
                self.grant(id, now);
            }
            self.resolve_deadlock(pool, now);
        }
    }

    /// The oldest request that the pool may grant now.
    fn next_in(&self, pool: PoolId, now: Instant) -> Option<Rank> {
        let pool = Some(&self.pools[&pool]).filter(|pool| pool.holds_back())?;
        let may_go = |rank: &&Rank| self.may_grant(pool, &self.requests[&rank.1], now);
        // The rules treat all requests at level 0 alike, so only the oldest needs a look.
        let first = pool.first.first().filter(may_go);
        first.into_iter().chain(pool.further.iter().find(may_go)).min().copied()
    }

    fn may_grant(&self, pool: &Pool, request: &Request, now: Instant) -> bool {
        let is_long = |held: &Request| now.saturating_duration_since(held.since) >= pool.long_hold;
        if !pool.is_exclusive() {
            // If it could only wait for long holders, one request at a time uses the reserve.
            let granted = pool.granted.iter().map(|id| &self.requests[id]);
            let mut awaited = granted.filter(|held| held.level <= request.level).peekable();
            return pool.reserve.allows(request.level, !pool.cycle.is_empty())
                || awaited.peek().is_some() && awaited.all(is_long);
        }
        let exclusive = pool.cycle.iter().map(|id| &self.pools[id]).filter(|p| p.is_exclusive());
        let mut granted = exclusive.flat_map(|pool| &pool.granted);
        granted.all(|permit| {
            let held = &self.requests[permit];
            // A caller whose borrows overlap could otherwise keep the pools for ever.
            let came_later = held.rank.0 > request.rank.1;
            came_later
                || is_long(held)
                || self.permits_of(&request.caller).any(|own| own == *permit)
        })
    }

    pub(super) fn grant(&mut self, id: RequestId, now: Instant) {
        self.answer(id, State::Granted);
        let Some(request) = self.requests.get_mut(&id) else { return };
        request.since = now;
        request.caller.owners().for_each(|owner| self.held.entry(owner).or_default().push(id));
        if let Some(pool) = self.pools.get_mut(&request.pool) {
            pool.granted.insert(id);
            pool.reserve.grant(request.level, now);
        }
        // A transaction can wait for several pools at once. Its other requests are now a holder's.
        let others = request.caller.transaction.and_then(|owner| self.waits.get(&owner));
        for other in others.cloned().unwrap_or_default() {
            self.dequeue(other);
            self.enqueue(other, now);
        }
    }

    /// Ends the wait of a request.
    pub(super) fn answer(&mut self, id: RequestId, state: State) {
        self.dequeue(id);
        if let Some(request) = self.requests.get_mut(&id) {
            request.state = state;
            self.wakers.extend(request.waker.take());
        }
    }

    /// Has `dispatch` look at the pool once more.
    pub(super) fn touch(&mut self, pool: PoolId) {
        self.changed.push(pool);
    }
}

fn remove_entry<K: Eq + std::hash::Hash>(
    table: &mut FxHashMap<K, Vec<RequestId>>,
    key: K,
    id: RequestId,
) {
    if let Some(ids) = table.get_mut(&key) {
        ids.retain(|other| *other != id);
        if ids.is_empty() {
            table.remove(&key);
        }
    }
}
