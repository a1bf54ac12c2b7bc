//! The five SQL drivers against real servers.

/// Runs each of the functions as a test on each of the drivers.
macro_rules! on {
    (every_driver: $($test:ident),* $(,)?) => {
        on!([Postgres, TokioPostgres, SqlxPostgres, MySql, SqlxMySql]: $($test),*);
    };
    (postgres: $($test:ident),* $(,)?) => {
        on!([Postgres, TokioPostgres, SqlxPostgres]: $($test),*);
    };
    (mariadb: $($test:ident),* $(,)?) => {
        on!([MySql, SqlxMySql]: $($test),*);
    };
    (each_server: $($test:ident),* $(,)?) => {
        on!([Postgres, MySql]: $($test),*);
    };
    ($drivers:tt: $($test:ident),* $(,)?) => {
        $(on!(@one $test $drivers);)*
    };
    (@one $test:ident [$($driver:ident),*]) => {
        #[allow(non_snake_case, reason = "each test has the name of its driver")]
        mod $test {
            $(
                #[test]
                fn $driver() {
                    super::$test($crate::driver::Driver::$driver);
                }
            )*
        }
    };
}

mod async_pools;
mod cancellation;
mod clients;
mod conflicts;
mod connecting;
mod copies;
mod credentials;
mod driver;
mod driver_types;
mod durability;
mod failover;
mod fitness;
mod interrupts;
mod last_resource;
mod logged_commits;
mod outcomes;
mod pgbouncer;
mod read_only_votes;
mod recovery;
mod rig;
mod roles;
mod runtimes;
mod scenarios;
mod session_state;
mod stream_clients;
mod streams;
mod suite;
mod time_limits;
mod tombstones;
