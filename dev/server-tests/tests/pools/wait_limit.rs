//! A borrow on a silent network. The sources' own timeouts are 10 s to connect and 30 s to answer,
//! so a borrow that ends within 8 s has kept the pool's limit.

use std::time::{Duration, Instant};

use jta_servers::{Fault, Proxy};

use crate::drivers::{AnyPool, Driver, Options, on_drivers};
use crate::store::{Outcome, Store, assert_fails, insert};

on_drivers!(
    a_silently_dropped_connection_is_replaced_within_the_limit,
    a_borrow_keeps_its_limit_while_the_network_is_silent,
    a_pool_that_never_waits_still_connects,
);

fn behind_proxy(driver: Driver, wait_limit: Duration) -> (Store, Proxy, AnyPool) {
    let store = driver.store();
    let proxy = Proxy::start(store.database().port());
    let options = Options { wait_limit, check_after: Duration::ZERO, ..Options::default() };
    let pool = AnyPool::new(driver, &store.database().url_through(&proxy), options);
    pool.commit(&insert(1)).unwrap();
    (store, proxy, pool)
}

#[track_caller]
fn before_the_sources_timeouts(borrow: impl FnOnce() -> Outcome) -> Outcome {
    let began = Instant::now();
    let result = borrow();
    assert!(began.elapsed() < Duration::from_secs(8), "{:?}: {result:?}", began.elapsed());
    result
}

fn a_silently_dropped_connection_is_replaced_within_the_limit(driver: Driver) {
    let (store, proxy, pool) = behind_proxy(driver, Duration::from_secs(4));
    // Whatever its text is, the ping is the next request that holds a zero byte.
    let dropped = proxy.trap([0], Fault::HoldRequest);
    before_the_sources_timeouts(|| pool.commit(&insert(2))).unwrap();
    assert!(dropped.is_sprung());
    assert_eq!(store.entries(), [1, 2]);
}

fn a_borrow_keeps_its_limit_while_the_network_is_silent(driver: Driver) {
    let (store, proxy, pool) = behind_proxy(driver, Duration::from_secs(2));
    proxy.stall();
    assert_fails(before_the_sources_timeouts(|| pool.commit(&insert(2))), "cannot connect");
    proxy.restore();
    pool.commit(&insert(3)).unwrap();
    assert_eq!(store.entries(), [1, 3]);
}

fn a_pool_that_never_waits_still_connects(driver: Driver) {
    let (store, proxy, pool) = behind_proxy(driver, Duration::ZERO);
    proxy.cut();
    pool.commit(&insert(2)).unwrap();
    assert_eq!(store.entries(), [1, 2]);
}

#[test]
fn a_connection_that_is_dropped_too_soon_for_a_ping_keeps_the_limit_too() {
    // MariaDB starts a branch with a round trip, which is part of the borrow.
    for driver in [Driver::MySql, Driver::SqlxMySql] {
        let store = driver.store();
        let proxy = Proxy::start(store.database().port());
        let options = Options { wait_limit: Duration::from_secs(2), ..Options::default() };
        let pool = AnyPool::new(driver, &store.database().url_through(&proxy), options);
        pool.commit(&insert(1)).unwrap();
        let _dropped = proxy.trap("XA START", Fault::HoldRequest);
        assert!(before_the_sources_timeouts(|| pool.commit(&insert(2))).is_err());
        pool.commit(&insert(3)).unwrap();
        assert_eq!(store.entries(), [1, 3]);
    }
}
