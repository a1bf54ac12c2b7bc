//! Many more threads than connections. No wait here ends by the clock, so a deadlock that the pools
//! miss ends in a transaction's timeout, and fails the test.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, Mutex};
use std::thread;
use std::time::Duration;

use jta_api::{Cause, Error, ErrorKind, TransactionManager, UserTransaction};
use jta_pool::Pool;
use jta_tck::script::{Method, ScriptedSource};
use jta_tm::{Attribute, Manager, MemoryLog};

use crate::bench::{Outcome, assert_fails};

pub(crate) struct Service {
    pub(crate) tm: Manager,
    pub(crate) pools: Vec<Pool<ScriptedSource>>,
    sources: Vec<(ScriptedSource, usize)>,
}

impl Service {
    pub(crate) fn new(sizes: &[usize]) -> Self {
        let tm = Manager::builder().automatic_recovery(false).with_log(MemoryLog::new()).unwrap();
        let (mut pools, mut sources) = (Vec::new(), Vec::new());
        for (number, size) in sizes.iter().enumerate() {
            let source = ScriptedSource::new(&format!("pool{number}"));
            let builder = Pool::builder().max_size(*size).wait_limit(Duration::MAX);
            pools.push(builder.build(&tm, source.name(), source.clone()).unwrap());
            source.journal().clear();
            sources.push((source, *size));
        }
        Self { tm, pools, sources }
    }

    /// Borrows, and lets other threads run while the transaction holds the connection.
    fn take(&self, pool: usize) -> Outcome {
        self.pools[pool].get()?;
        thread::yield_now();
        Ok(())
    }

    fn nest(&self, attributes: &[Attribute]) -> Outcome {
        self.take(0)?;
        let Some((attribute, rest)) = attributes.split_first() else { return Ok(()) };
        self.tm.scope(*attribute).run(|| self.nest(rest))
    }

    /// Starts all threads at once. Each must finish `work` three times. Gives the failed attempts.
    fn burst(&self, threads: usize, work: impl Fn(usize) -> Outcome + Sync) -> usize {
        let (start, attempts) = (Barrier::new(threads), AtomicUsize::new(0));
        let serve = |number| {
            start.wait();
            for _ in 0..3 {
                let attempt = || {
                    attempts.fetch_add(1, Relaxed);
                    work(number)
                };
                self.tm.scope(Attribute::Required).run_retrying(5, attempt).unwrap();
            }
        };
        thread::scope(|scope| (0..threads).for_each(|n| drop(scope.spawn(move || serve(n)))));
        for ((source, size), pool) in self.sources.iter().zip(&self.pools) {
            assert!(source.count(Method::Connect) <= *size, "{pool:?}");
            assert_eq!((pool.stats().in_use, pool.stats().waiting), (0, 0));
        }
        attempts.into_inner() - threads * 3
    }
}

#[test]
fn threads_that_take_two_pools_in_opposite_orders_all_commit() {
    for (sizes, threads) in [([16, 16], 200), ([1, 1], 50), ([16, 1], 50), ([16, 16], 1_000)] {
        let service = Service::new(&sizes);
        let work = |n: usize| service.take(n % 2).and_then(|()| service.take(1 - n % 2));
        let failed = service.burst(threads, work);
        assert!(failed <= 2, "{failed} attempts failed with {sizes:?}");
    }
}

#[test]
fn threads_that_take_four_pools_in_any_order_all_commit() {
    for size in [16, 4, 1] {
        let service = Service::new(&[size; 4]);
        let failed = service.burst(100, |number| {
            let mut order = [0, 1, 2, 3];
            fastrand::Rng::with_seed(number as u64).shuffle(&mut order);
            order.into_iter().try_for_each(|pool| service.take(pool))
        });
        assert!(failed <= 20, "{failed} attempts failed with size {size}");
    }
}

#[test]
fn threads_that_nest_borrows_of_one_pool_all_commit() {
    use Attribute::{NotSupported, RequiresNew};
    let deep = [RequiresNew, NotSupported, RequiresNew, RequiresNew, RequiresNew, NotSupported];
    for (size, attributes) in [(16, &deep[..1]), (2, &deep[..1]), (2, &deep[1..2]), (16, &deep)] {
        let service = Service::new(&[size]);
        let failed = service.burst(200, |_| service.nest(attributes));
        assert!(failed <= 2 * attributes.len(), "{failed} attempts failed with {attributes:?}");
    }
}

#[test]
fn threads_that_suspend_by_hand_all_commit() {
    let service = Service::new(&[16]);
    service.burst(200, |_| {
        service.take(0)?;
        let outer = service.tm.suspend()?.unwrap();
        service.tm.run(|| service.take(0))?;
        Ok(service.tm.resume(outer)?)
    });
}

#[test]
fn threads_that_hold_a_client_outside_their_transactions_all_commit() {
    let service = Service::new(&[16]);
    service.burst(200, |_| {
        service.tm.scope(Attribute::NotSupported).run(|| {
            let _outside = service.pools[0].get()?;
            thread::yield_now();
            service.tm.run(|| service.take(0))
        })
    });
}

#[test]
fn holders_that_wait_for_the_row_lock_of_a_waiter_all_commit() {
    // The pools cannot see this lock, as they cannot see a database's.
    let row = Mutex::new(());
    let service = Service::new(&[16]);
    service.burst(200, |_| {
        service.take(0)?;
        let _locked = row.lock().unwrap();
        service.tm.scope(Attribute::RequiresNew).run(|| service.nest(&[Attribute::RequiresNew]))
    });

    let service = Service::new(&[16, 16]);
    service.burst(200, |number| {
        if number % 2 == 0 {
            service.take(1)?;
        }
        service.take(0)?;
        let _locked = row.lock().unwrap();
        service.take(1)
    });
}

#[test]
fn callers_that_stop_nesting_get_every_connection_again() {
    let service = Service::new(&[4]);
    service.burst(20, |_| service.nest(&[Attribute::RequiresNew]));
    let all_hold = Barrier::new(4);
    let failed = service.burst(4, |_| {
        service.take(0)?;
        all_hold.wait();
        Ok(())
    });
    assert_eq!(failed, 0);
}

#[test]
fn the_victim_of_a_deadlock_gets_a_transient_error_and_runs_again() {
    for inner in [Attribute::Required, Attribute::RequiresNew, Attribute::NotSupported] {
        let (service, both_hold) = (Service::new(&[1, 1]), Barrier::new(2));
        let errors = Mutex::new(Vec::new());
        let cross = |first: usize| {
            let mut attempts = 0;
            service.tm.scope(Attribute::Required).run_retrying(1, || -> Result<(), Error> {
                attempts += 1;
                service.pools[first].get()?;
                if attempts == 1 {
                    both_hold.wait();
                }
                let second = || service.pools[1 - first].get().map(drop);
                let result = service.tm.scope(inner).run(second);
                result.inspect_err(|error| errors.lock().unwrap().push(error.clone()))
            })
        };
        thread::scope(|scope| (0..2).for_each(|n| drop(scope.spawn(move || cross(n).unwrap()))));
        let [error] = &errors.into_inner().unwrap()[..] else { panic!("not one victim") };
        assert_eq!(error.cause(), Some(Cause::Limit));
        assert_eq!(error.is_transient(), inner != Attribute::NotSupported, "{error}");
    }
}

#[test]
fn a_caller_that_waits_only_for_itself_is_not_run_again() {
    let (service, mut attempts) = (Service::new(&[1]), 0);
    let result = service.tm.scope(Attribute::Required).run_retrying(5, || {
        attempts += 1;
        service.nest(&[Attribute::RequiresNew])
    });
    assert_fails(result, "is deadlocked");
    assert_eq!(attempts, 1);

    service.tm.begin().unwrap();
    service.take(0).unwrap();
    let inner = service.tm.scope(Attribute::RequiresNew).run(|| service.pools[0].get());
    assert_eq!(inner.unwrap_err().kind(), ErrorKind::System);
    service.tm.commit().unwrap();
}
