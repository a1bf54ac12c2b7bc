//! The generic tests of TLS, cancelling and runtimes, which take a driver in a form of their own.

use jta_diesel::{AsyncMySqlSource, AsyncPgSource};
use jta_servers::{MariaDb, Postgres, Settings};

use crate::connecting::check_tls;
use crate::driver::Driver::Orm;
use crate::on_diesel::{DieselAsyncMySql, DieselAsyncPostgres, DieselMySql, DieselPostgres};
use crate::rig::Rig;

/// The tests that the two files below declare know only the adapters' own sources.
macro_rules! on {
    ($($tests:tt)*) => {};
}

#[path = "../../../server-tests/tests/sql/cancellation.rs"]
mod cancellation;
#[path = "../../../server-tests/tests/sql/runtimes.rs"]
mod runtimes;

#[test]
fn tls_accepts_the_right_certificate_only() {
    let server = Postgres::start_with(Settings::new().require_tls());
    check_tls(&[Orm(&DieselPostgres), Orm(&DieselAsyncPostgres)], &server, &server.url());
    let server = MariaDb::start_with(Settings::new().require_tls());
    check_tls(&[Orm(&DieselMySql), Orm(&DieselAsyncMySql)], &server, &server.url());
}

macro_rules! asynchronous {
    ($($module:ident: $driver:ident, $source:ident;)*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn a_branch_dropped_at_any_wait_has_one_outcome_and_is_never_reused() {
                let rig = Rig::new(Orm(&$driver));
                cancellation::drop_at_every_wait(&rig, &$source::new(rig.database.url()).unwrap());
            }

            #[test]
            fn the_rollback_after_a_dropped_statement_stops_it_on_the_server() {
                let rig = Rig::new(Orm(&$driver));
                cancellation::drop_a_stuck_statement(&rig, &$source::new(rig.database.url()).unwrap());
            }

            #[test]
            fn passes_the_cancelled_calls_of_the_resource_suite() {
                crate::suite::passes_the_cancelled_calls(Orm(&$driver), $source::new);
            }

            #[test]
            fn a_pool_works_on_another_runtime_and_recovery_finishes_its_branches() {
                runtimes::check(Orm(&$driver), $source::new);
            }
        }
    )*};
}

asynchronous! {
    postgres: DieselAsyncPostgres, AsyncPgSource;
    mysql: DieselAsyncMySql, AsyncMySqlSource;
}
