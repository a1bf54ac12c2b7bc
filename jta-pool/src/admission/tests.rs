//! The scheduler alone, with callers that are plain data and a clock that the test sets.

use std::time::{Duration, Instant};

use jta_xa::TransactionId;

use super::scheduler::{PoolId, RequestId, Scheduler};
use super::{Caller, Deadlock, State};

const LIMIT: Duration = Duration::from_secs(30);

fn id(number: u64) -> TransactionId {
    TransactionId::new(&number.to_be_bytes()).unwrap()
}

/// A caller in the last of these transactions, which has set the others aside.
fn caller(transactions: &[u64]) -> Caller {
    let mut set_aside: Vec<_> = transactions.iter().copied().map(id).collect();
    Caller { transaction: set_aside.pop(), set_aside, context: None }
}

struct Rig {
    scheduler: Scheduler,
    pools: Vec<PoolId>,
    now: Instant,
}

impl Rig {
    fn new(sizes: &[usize]) -> Self {
        let mut scheduler = Scheduler::default();
        let pools = sizes.iter().map(|size| scheduler.add_pool(*size)).collect();
        Self { scheduler, pools, now: Instant::now() }
    }

    fn ask(&mut self, pool: usize, transactions: &[u64]) -> RequestId {
        self.scheduler.request(self.pools[pool], caller(transactions), self.now)
    }

    fn release(&mut self, request: RequestId) {
        self.scheduler.release(request, self.now);
    }

    fn has(&self, request: RequestId) -> bool {
        self.scheduler.state(request) == State::Granted
    }

    fn has_after(&mut self, time: Duration, request: RequestId) -> bool {
        self.now += time;
        self.scheduler.review(request, LIMIT, self.now) == State::Granted
    }

    /// Runs one caller that takes `first`, and then `second` under `RequiresNew`.
    fn teach(&mut self, first: usize, second: usize) {
        let requests = [self.ask(first, &[900]), self.ask(second, &[900, 901])];
        requests.into_iter().for_each(|request| self.release(request));
    }
}

fn refused(transactions: &[u64]) -> State {
    State::Refused(Deadlock { worth_retrying: transactions.iter().copied().map(id).collect() })
}

#[test]
fn a_holder_goes_before_later_callers_but_not_before_earlier_ones() {
    let mut rig = Rig::new(&[1, 1]);
    let (busy, earlier) = (rig.ask(1, &[1]), rig.ask(1, &[2]));
    rig.ask(0, &[3]);
    let (later, holder) = (rig.ask(1, &[4]), rig.ask(1, &[3]));
    rig.release(busy);
    assert!(rig.has(earlier));
    rig.release(earlier);
    assert!(rig.has(holder) && !rig.has(later));
}

#[test]
fn the_youngest_of_a_deadlock_is_refused_whoever_closes_it() {
    let mut rig = Rig::new(&[1, 1]);
    rig.ask(0, &[1]);
    let held = rig.ask(1, &[2]);
    let (young, old) = (rig.ask(0, &[2]), rig.ask(1, &[1]));
    assert_eq!(rig.scheduler.state(young), refused(&[2]));
    rig.release(held);
    assert!(rig.has(old));
}

#[test]
fn only_transactions_whose_rollback_helps_are_worth_retrying() {
    let mut rig = Rig::new(&[2]);
    rig.ask(0, &[1]);
    rig.ask(0, &[2, 3]);
    rig.ask(0, &[1, 4]);
    let victim = rig.ask(0, &[2, 3, 5]);
    assert_eq!(rig.scheduler.state(victim), refused(&[2, 3]));

    let mut rig = Rig::new(&[1]);
    rig.ask(0, &[1]);
    let alone = rig.ask(0, &[1, 2]);
    assert_eq!(rig.scheduler.state(alone), refused(&[]));
}

#[test]
fn a_caller_that_only_waits_for_a_deadlock_is_not_its_victim() {
    let mut rig = Rig::new(&[1, 2]);
    rig.ask(1, &[1]);
    rig.ask(1, &[2]);
    rig.ask(0, &[3]);
    let (bystander, _, victim) = (rig.ask(1, &[3]), rig.ask(1, &[1, 4]), rig.ask(1, &[2, 5]));
    assert_eq!(rig.scheduler.state(bystander), State::Waiting);
    assert_eq!(rig.scheduler.state(victim), refused(&[2]));
}

#[test]
fn a_transaction_that_asks_two_pools_at_once_is_seen_in_a_deadlock() {
    let mut rig = Rig::new(&[1, 1]);
    let busy = rig.ask(0, &[1]);
    rig.ask(1, &[2]);
    let (_, second) = (rig.ask(0, &[3]), rig.ask(1, &[3]));
    rig.release(busy);
    rig.ask(0, &[2]);
    assert_eq!(rig.scheduler.state(second), refused(&[3]));
}

#[test]
fn pools_that_are_taken_in_one_order_reserve_nothing() {
    let mut rig = Rig::new(&[2, 2]);
    rig.teach(0, 1);
    let requests = [rig.ask(0, &[1]), rig.ask(0, &[2]), rig.ask(1, &[3]), rig.ask(1, &[4])];
    assert!(requests.iter().all(|request| rig.has(*request)));
}

#[test]
fn in_a_first_burst_a_holder_can_nest_even_if_no_other_ever_finishes() {
    // The others may all wait for a row that this one has locked.
    let mut rig = Rig::new(&[16]);
    (0..200).for_each(|number| _ = rig.ask(0, &[number]));
    let transactions = [0, 201, 202, 203];
    for depth in 1..transactions.len() {
        let inner = rig.ask(0, &transactions[..=depth]);
        assert!(rig.has(inner), "at depth {depth}");
    }
}

#[test]
fn a_new_pool_lends_its_last_connections_after_a_moment() {
    let mut rig = Rig::new(&[16]);
    let requests: Vec<_> = (0..16).map(|number| rig.ask(0, &[number])).collect();
    assert_eq!(rig.scheduler.load(rig.pools[0]), (13, 3));
    assert!(rig.has_after(Duration::from_millis(100), requests[15]));
}

#[test]
fn an_unused_reservation_ends_with_time_and_a_used_one_does_not() {
    let mut rig = Rig::new(&[2]);
    rig.teach(0, 0);
    let (_, second) = (rig.ask(0, &[1]), rig.ask(0, &[2]));
    for _ in 0..10 {
        assert!(!rig.has_after(Duration::from_secs(1), second));
        let inner = rig.ask(0, &[1, 3]);
        assert!(rig.has(inner));
        rig.release(inner);
    }
    assert!(rig.has_after(LIMIT / 2, second));
}

#[test]
fn a_busy_pool_soon_ends_the_reservations_that_nobody_uses() {
    let mut rig = Rig::new(&[16]);
    rig.teach(0, 0);
    let mut queue: std::collections::VecDeque<_> = (0..50).map(|n| rig.ask(0, &[n])).collect();
    let mut in_use = Vec::new();
    for number in 1_000..2_100 {
        rig.release(queue.pop_front().unwrap());
        queue.push_back(rig.ask(0, &[number]));
        in_use.push(rig.scheduler.load(rig.pools[0]).0);
    }
    in_use.dedup();
    assert_eq!(in_use, [13, 15, 16]);
}

/// A caller of the simulation. It takes the pools of `plan` in order, each in a transaction inside
/// the last, and then gives them back one at a time.
#[derive(Default)]
struct Worker {
    plan: Vec<usize>,
    transactions: Vec<u64>,
    requests: Vec<RequestId>,
    done: usize,
}

/// Runs random callers in a random order until each has finished `rounds` times, and counts the
/// refusals. The clock stands still, so no wait ends by time.
fn simulate(
    seed: u64,
    sizes: &[usize],
    plans: &[Vec<usize>],
    taught: bool,
    rounds: usize,
) -> usize {
    let (mut rig, mut random) = (Rig::new(sizes), fastrand::Rng::with_seed(seed));
    for plan in plans.iter().filter(|_| taught) {
        let own: Vec<_> = (0..plan.len() as u64).collect();
        let held: Vec<_> = (0..plan.len()).map(|at| rig.ask(plan[at], &own[..=at])).collect();
        held.into_iter().for_each(|request| rig.release(request));
    }
    let mut workers: Vec<Worker> = (0..40).map(|_| Worker::default()).collect();
    let (mut refusals, mut next) = (0, 100);
    while workers.iter().any(|worker| worker.done < rounds) {
        let state = |worker: &Worker| worker.requests.last().map(|last| rig.scheduler.state(*last));
        let ready = (0..workers.len()).filter(|at| state(&workers[*at]) != Some(State::Waiting));
        let chosen = random.choice(ready.collect::<Vec<_>>());
        let chosen = chosen.unwrap_or_else(|| panic!("all wait: seed {seed}, sizes {sizes:?}"));
        let state = state(&workers[chosen]);
        let worker = &mut workers[chosen];
        if let Some(State::Refused(_)) = state {
            refusals += 1;
            worker.plan.clear();
        } else if state.is_none() {
            worker.plan.clone_from(&plans[random.usize(..plans.len())]);
            worker.transactions.clear();
        }
        if let Some(pool) = worker.plan.get(worker.transactions.len()) {
            next += 1;
            worker.transactions.push(next);
            worker.requests.push(rig.ask(*pool, &worker.transactions));
        } else {
            rig.release(worker.requests.swap_remove(random.usize(..worker.requests.len())));
            worker.done += usize::from(worker.requests.is_empty() && !worker.plan.is_empty());
        }
        assert!(
            rig.pools.iter().zip(sizes).all(|(pool, size)| rig.scheduler.load(*pool).0 <= *size)
        );
        let most = workers.iter().map(|worker| worker.done).max().unwrap();
        assert!(most < rounds * 20, "a caller starves: seed {seed}, sizes {sizes:?}");
    }
    workers.into_iter().flat_map(|worker| worker.requests).for_each(|request| rig.release(request));
    assert!(rig.scheduler.requests.is_empty() && rig.scheduler.waits.is_empty());
    refusals
}

#[test]
fn once_the_pools_know_the_orders_no_caller_is_refused() {
    let three = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]].map(Vec::from);
    let two = [vec![0, 1], vec![1, 0], vec![0], vec![1]];
    let cases: [(&[usize], &[Vec<usize>]); 9] = [
        (&[16, 16], &two),
        (&[1, 1], &two),
        (&[16, 1], &two),
        (&[3, 3, 3], &three),
        (&[1, 1, 1], &three),
        (&[2, 2, 2], &three),
        (&[2], &[vec![0, 0], vec![0]]),
        (&[5], &[vec![0; 5], vec![0, 0]]),
        (&[4, 4], &[vec![0, 1, 0, 1], vec![1, 0, 0]]),
    ];
    for (sizes, plans) in cases {
        for seed in 0..5 {
            assert_eq!(simulate(seed, sizes, plans, true, 5), 0, "seed {seed}, sizes {sizes:?}");
        }
    }
}

#[test]
fn with_any_sizes_and_orders_every_caller_finishes_and_few_are_refused() {
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let sizes: Vec<_> = (0..random.usize(1..=4)).map(|_| random.usize(1..=6)).collect();
        let mut plan = || {
            let mut plan = Vec::new();
            for _ in 0..random.usize(1..=4) {
                let pool = random.usize(..sizes.len());
                if plan.iter().filter(|taken| **taken == pool).count() < sizes[pool] {
                    plan.push(pool);
                }
            }
            plan
        };
        let plans = [plan(), plan(), plan(), plan()];
        let refusals = simulate(seed, &sizes, &plans, false, 5);
        assert!(refusals <= 10, "{refusals} refusals: seed {seed}, {sizes:?}, {plans:?}");
    }
}
