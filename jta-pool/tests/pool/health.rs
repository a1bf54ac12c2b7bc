use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use jta_api::Cause;
use jta_pool::Pool;
use jta_tck::script::{Answer, Method};
use jta_xa::XaCode;

use crate::bench::Bench;

/// A pool that pings only when it has a reason, with `idle` connections.
fn trusting(idle: usize) -> Bench {
    let bench = Bench::new(Pool::builder().check_after(Duration::MAX));
    drop((0..idle).map(|_| bench.pool.get().unwrap()).collect::<Vec<_>>());
    bench
}

#[test]
fn a_connection_in_steady_use_is_never_pinged() {
    let bench = trusting(1);
    for _ in 0..20 {
        bench.tm.run(|| bench.write("k")).unwrap();
    }
    assert_eq!(bench.bank.count(Method::Ping), 0);
    assert_eq!(bench.connections(), [bench.connections()[0]; 20]);
}

#[test]
fn a_failed_ping_costs_the_borrower_nothing() {
    let bench = Bench::new(Pool::builder().check_after(Duration::ZERO));
    bench.tm.run(|| bench.write("a")).unwrap();
    bench.bank.once(Method::Ping, XaCode::RM_FAIL);
    bench.tm.run(|| bench.write("b")).unwrap();
    assert_ne!(bench.connections()[0], bench.connections()[1]);
    assert_eq!(bench.load(), (0, 1));
}

#[test]
fn one_broken_connection_has_each_other_one_checked_once() {
    let bench = trusting(3);
    // Left inside a local transaction, it cannot be reused.
    bench.pool.get().unwrap().begin().unwrap();
    assert_eq!(bench.load(), (0, 2));
    for _ in 0..3 {
        drop((bench.pool.get().unwrap(), bench.pool.get().unwrap()));
    }
    assert_eq!(bench.bank.count(Method::Ping), 2);
}

#[test]
fn a_connection_that_is_known_to_be_broken_is_never_lent() {
    let bench = trusting(2);
    bench.bank.restart();
    bench.tm.run(|| bench.write("k")).unwrap();
    assert!(bench.has("k"));
}

#[test]
fn an_unreachable_resource_gives_its_own_error_and_takes_no_permit() {
    let bench = Bench::of_size(1);
    bench.bank.set_reachable(false);
    let error = bench.pool.get().unwrap_err();
    assert_eq!(error.cause(), Some(Cause::Resource));
    assert_eq!(error.faults()[0].error().code(), XaCode::RM_FAIL);
    bench.bank.set_reachable(true);
    bench.write("k").unwrap();
}

#[test]
fn a_panicking_driver_takes_no_permit() {
    let bench = Bench::new(Pool::builder().max_size(1).check_after(Duration::ZERO));
    bench.write("k").unwrap();
    bench.bank.once(Method::Ping, Answer::panic());
    assert!(catch_unwind(AssertUnwindSafe(|| bench.pool.get())).is_err());
    assert_eq!(bench.load(), (0, 0));
}

#[test]
fn old_and_long_idle_connections_are_replaced_but_never_while_in_use() {
    let zero = Duration::ZERO;
    for builder in [Pool::builder().max_lifetime(zero), Pool::builder().idle_timeout(zero)] {
        let bench = Bench::new(builder);
        for _ in 0..2 {
            bench.tm.run(|| bench.write("a").and_then(|()| bench.write("b"))).unwrap();
        }
        assert!(matches!(bench.connections()[..], [first, second] if first != second));
        assert_eq!(bench.load(), (0, 0));
    }
}

#[test]
fn a_pool_that_nobody_uses_closes_its_old_and_idle_connections() {
    let short = Duration::from_millis(50);
    for builder in [Pool::builder().max_lifetime(short), Pool::builder().idle_timeout(short)] {
        let bench = Bench::new(builder.skip_registration());
        // The second round needs a new evictor, because the first one ends with its work.
        for _ in 0..2 {
            drop([(); 3].map(|()| bench.pool.get().unwrap()));
            bench.wait_until(|| bench.bank.open_connections() == 0);
        }
    }
}

#[test]
fn dropping_a_pool_closes_its_idle_connections() {
    let Bench { pool, bank, .. } = Bench::new(Pool::builder().skip_registration());
    drop([(); 3].map(|()| pool.get().unwrap()));
    drop(pool);
    assert!(bank.wait_until(|bank| bank.open_connections() == 0));
}
