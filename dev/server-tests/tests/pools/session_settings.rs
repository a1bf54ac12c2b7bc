//! What one borrower's session settings mean for the next.

use crate::drivers::{AnyPool, Driver, Options, on_drivers};
use crate::store::assert_fails;

on_drivers!(
    a_setting_outlasts_its_borrower_unless_sessions_are_reset,
    a_hook_that_the_server_refuses_fails_the_borrow_with_the_servers_answer,
);

/// The statements that change a harmless setting, and that store `base` plus its value.
fn set(driver: Driver, value: i64) -> String {
    let name = if driver.is_postgres() { "geqo_threshold" } else { "div_precision_increment" };
    format!("SET SESSION {name} = {value}")
}

fn record(driver: Driver, base: i64) -> String {
    let value = match driver.is_postgres() {
        true => "current_setting('geqo_threshold')::int",
        false => "@@div_precision_increment",
    };
    format!("INSERT INTO entry SELECT {base} + {value}")
}

fn a_setting_outlasts_its_borrower_unless_sessions_are_reset(driver: Driver) {
    let default = if driver.is_postgres() { 12 } else { 4 };
    for (reset_sessions, hook, expected) in [
        (false, Some(7), [107, 220, 321]),
        (true, Some(7), [107, 207, 307]),
        (true, None, [100, 200, 300].map(|base| base + default)),
    ] {
        let (store, hook) = (driver.store(), hook.map(|value| set(driver, value)));
        let options = Options { reset_sessions, hook, ..Options::default() };
        let pool = AnyPool::new(driver, &store.database().url(), options);
        pool.commit(&record(driver, 100)).unwrap();
        pool.run(&set(driver, 20)).unwrap();
        pool.commit(&record(driver, 200)).unwrap();
        pool.commit(&set(driver, 21)).unwrap();
        pool.run(&record(driver, 300)).unwrap();
        assert_eq!(store.entries(), expected);
    }
}

fn a_hook_that_the_server_refuses_fails_the_borrow_with_the_servers_answer(driver: Driver) {
    let store = driver.store();
    let options = Options { hook: Some("DELETE FROM later".to_owned()), ..Options::default() };
    let pool = AnyPool::new(driver, &store.database().url(), options);
    assert_fails(pool.commit(&record(driver, 0)), "cannot set up a connection with on_connect");
    store.database().sql("CREATE TABLE later (id int)");
    pool.commit(&record(driver, 0)).unwrap();
    assert_eq!(store.entries().len(), 1);
}
