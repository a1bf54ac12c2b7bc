//! Finds transactions that wait for each other's connections, and ends one of the waits.
//!
//! Only certain knowledge counts here. A connection that was borrowed outside a transaction, or
//! whose transaction does not wait for a pool, may come back at any time.

use std::time::Instant;

use jta_xa::TransactionId;

use super::scheduler::{PoolId, RequestId, Scheduler, State};

/// Why a request was refused.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Deadlock {
    /// The caller's transactions whose rollback frees a connection for another caller, so that a
    /// new attempt can succeed. There are none if the caller waits only for itself.
    pub(crate) worth_retrying: Vec<TransactionId>,
}

/// Pools whose connections are all held by transactions that wait for one of these pools.
struct Knot {
    pools: Vec<PoolId>,
    waits: Vec<RequestId>,
}

impl Scheduler {
    /// Ends one deadlock in the cycle of `pool`, if there is any. If one of the waiting callers can
    /// have a reserved connection, it gets that. Otherwise the youngest caller is refused.
    pub(super) fn resolve_deadlock(&mut self, pool: PoolId, now: Instant) {
        let cycle = self.pools[&pool].cycle.iter();
        let asked = cycle.filter(|pool| !self.pools[pool].further.is_empty());
        // A larger knot also has callers that only wait for a smaller one, and can go on after it.
        let knots = asked.filter_map(|pool| self.knot_from(*pool));
        let Some(knot) = knots.min_by_key(|knot| knot.pools.len()) else { return };

        let waits = knot.waits.iter().map(|id| &self.requests[id]);
        let with_room = waits.clone().filter(|wait| self.pools[&wait.pool].free() > 0);
        if let Some((_, oldest)) = with_room.map(|wait| wait.rank).min() {
            self.grant(oldest, now);
        } else if let Some((_, youngest)) = waits.map(|wait| wait.rank).max() {
            let worth_retrying = self.worth_retrying(youngest, &knot);
            self.answer(youngest, State::Refused(Deadlock { worth_retrying }));
        }
        self.touch(pool);
    }

    /// The transactions that hold all permits of the pool for which `id` waits, if that is so.
    pub(super) fn holders(&self, id: RequestId) -> Option<Vec<TransactionId>> {
        let pool = &self.pools[&self.requests.get(&id)?.pool];
        if self.state(id) != State::Waiting || pool.free() > 0 {
            return None;
        }
        pool.granted.iter().map(|permit| self.requests[permit].caller.transaction).collect()
    }

    /// Follows the waits of the holders of `start`. Gives up at the first holder that can go on.
    fn knot_from(&self, start: PoolId) -> Option<Knot> {
        let mut knot = Knot { pools: Vec::new(), waits: Vec::new() };
        let mut next = vec![start];
        while let Some(id) = next.pop() {
            if knot.pools.contains(&id) {
                continue;
            }
            knot.pools.push(id);
            let pool = &self.pools[&id];
            if pool.free() > 0 && pool.is_exclusive() {
                next.extend(pool.cycle.iter().filter(|other| self.pools[other].is_exclusive()));
            }
            for permit in &pool.granted {
                let waits = self.waits.get(&self.requests[permit].caller.transaction?)?;
                next.extend(waits.iter().map(|wait| self.requests[wait].pool));
                knot.waits.extend(waits);
            }
        }
        Some(knot).filter(|knot| !knot.waits.is_empty())
    }

    /// The victim's transactions, from the outermost to the last that holds a connection of the
    /// knot. Running one further in again would free nothing, and meet the same deadlock.
    fn worth_retrying(&self, victim: RequestId, knot: &Knot) -> Vec<TransactionId> {
        let permits = knot.pools.iter().flat_map(|pool| &self.pools[pool].granted);
        let holders: Vec<_> =
            permits.filter_map(|permit| self.requests[permit].caller.transaction).collect();
        let mut own: Vec<_> = self.requests[&victim].caller.blocked().collect();
        if holders.iter().all(|holder| own.contains(holder)) {
            return Vec::new();
        }
        own.truncate(own.iter().rposition(|own| holders.contains(own)).map_or(0, |last| last + 1));
        own
    }
}
