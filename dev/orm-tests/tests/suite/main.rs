//! The generic tests of `dev/server-tests/tests/sql`, on the ORMs and on sqlx's raw connection.
//! `scripts/orms` runs them, and leaves out the tests of those files that name their own driver.

#![allow(dead_code, reason = "some tests of the included files are for other drivers alone")]

/// Runs each of the functions as a test on each of the drivers.
macro_rules! on {
    (every_driver: $($test:ident),* $(,)?) => {
        $(on!(@one $test [postgres mariadb]);)*
    };
    (each_server: $($test:ident),* $(,)?) => {
        on!(every_driver: $($test),*);
    };
    ([$($driver:ident),*]: $test:ident $(, $($more:ident),* $(,)?)?) => {
        on!(@one $test [$($driver)*]);
        on!([$($driver),*]: $($($more),*)?);
    };
    ([$($driver:ident),*]:) => {};
    ($server:ident: $($test:ident),* $(,)?) => {
        $(on!(@one $test [$server]);)*
    };
    (@one $test:ident [$($group:ident)*]) => {
        #[allow(non_snake_case, reason = "each test has the name of its driver")]
        mod $test {
            $(on!(@group $group $test);)*
        }
    };
    (@group postgres $test:ident) => {
        on!(@group Postgres $test);
        on!(@group TokioPostgres $test);
        on!(@group SqlxPostgres $test);
    };
    (@group mariadb $test:ident) => {
        on!(@group MySql $test);
        on!(@group SqlxMySql $test);
    };
    // A test for one of the adapters also runs on what is built on that adapter.
    (@group SqlxPostgres $test:ident) => {
        on!(@tests $test on_sqlx: RawPostgres SeaOrmPostgres);
    };
    (@group SqlxMySql $test:ident) => {
        on!(@tests $test on_sqlx: RawMySql SeaOrmMySql);
        on!(@tests $test on_diesel: DieselAsyncMySql);
    };
    (@group Postgres $test:ident) => {
        on!(@tests $test on_diesel: DieselPostgres);
    };
    (@group TokioPostgres $test:ident) => {
        on!(@tests $test on_diesel: DieselAsyncPostgres);
    };
    (@group MySql $test:ident) => {
        on!(@tests $test on_diesel: DieselMySql);
    };
    (@tests $test:ident $module:ident: $($driver:ident)*) => {$(
        #[test]
        fn $driver() {
            super::$test($crate::driver::Driver::Orm(&$crate::$module::$driver));
        }
    )*};
}

mod diesel_connections;
mod on_diesel;
mod on_sqlx;

#[path = "../../../server-tests/tests/sql/clients.rs"]
mod clients;
#[path = "../../../server-tests/tests/sql/conflicts.rs"]
mod conflicts;
#[path = "../../../server-tests/tests/sql/connecting.rs"]
mod connecting;
#[path = "../../../server-tests/tests/sql/credentials.rs"]
mod credentials;
#[path = "../../../server-tests/tests/sql/driver.rs"]
mod driver;
#[path = "../../../server-tests/tests/sql/failover.rs"]
mod failover;
#[path = "../../../server-tests/tests/sql/interrupts.rs"]
mod interrupts;
#[path = "../../../server-tests/tests/sql/last_resource.rs"]
mod last_resource;
#[path = "../../../server-tests/tests/sql/outcomes.rs"]
mod outcomes;
#[path = "../../../server-tests/tests/sql/pgbouncer.rs"]
mod pgbouncer;
#[path = "../../../server-tests/tests/sql/read_only_votes.rs"]
mod read_only_votes;
#[path = "../../../server-tests/tests/sql/recovery.rs"]
mod recovery;
#[path = "../../../server-tests/tests/sql/rig.rs"]
mod rig;
#[path = "../../../server-tests/tests/sql/roles.rs"]
mod roles;
#[path = "../../../server-tests/tests/sql/scenarios.rs"]
mod scenarios;
#[path = "../../../server-tests/tests/sql/session_state.rs"]
mod session_state;
#[path = "../../../server-tests/tests/sql/stream_clients.rs"]
mod stream_clients;
#[path = "../../../server-tests/tests/sql/streams.rs"]
mod streams;
#[path = "../../../server-tests/tests/sql/suite.rs"]
mod suite;
#[path = "../../../server-tests/tests/sql/time_limits.rs"]
mod time_limits;

fn passes_the_resource_suite_on_mysql(driver: driver::Driver) {
    let quick = jta_tck::Options::new().except("restart").except("open_connections");
    suite::passes_on(jta_servers::Product::MySql, driver, &quick);
}

fn a_lock_timeout_that_rolls_the_whole_branch_back_is_retried(driver: driver::Driver) {
    conflicts::lock_timeouts_roll_the_whole_branch_back(&[driver]);
}

on!(mariadb:
    passes_the_resource_suite_on_mysql,
    a_lock_timeout_that_rolls_the_whole_branch_back_is_retried,
);
