//! What diesel's and diesel-async's users rely on, against real servers. The tests that every SQL
//! driver shares are in the target `suite`.
//!
//! Each case is written once. The macros below make it blocking or async.

#![allow(clippy::duplicate_mod, reason = "each client compiles the cases for itself")]

mod schema;

macro_rules! blocking {
    ($source:ident, $client:ident) => {
        use diesel::connection::{AnsiTransactionManager, SimpleConnection, TransactionManager};
        use diesel::{Connection, RunQueryDsl, SaveChangesDsl};
        use jta_diesel::{$client as Client, $source as Source};
        use jta_pool::Pool;

        macro_rules! wait {
            ($call:expr) => {
                $call
            };
        }
        macro_rules! case {
            ($body:block) => {{
                let case: Box<dyn FnOnce() -> $crate::schema::Outcome> = Box::new(|| $body);
                case().unwrap()
            }};
        }
        macro_rules! global {
            ($scope:expr, $body:block) => {
                $scope.run(|| -> $crate::schema::Outcome { $body })
            };
        }
        macro_rules! retrying {
            ($scope:expr, $body:block) => {
                $scope.run_retrying(1, || -> $crate::schema::Outcome { $body })
            };
        }
        macro_rules! work {
            (|$conn:ident| $body:block) => {
                |$conn: &mut Client| -> diesel::QueryResult<_> { $body }
            };
        }
        macro_rules! hook {
            (|$conn:ident| $body:block) => {
                move |mut $conn: Client| $body
            };
        }
    };
}

macro_rules! asynchronous {
    ($source:ident, $client:ident) => {
        use diesel_async::{
            AnsiTransactionManager, AsyncConnection, RunQueryDsl, SaveChangesDsl,
            SimpleAsyncConnection, TransactionManager,
        };
        use jta_diesel::{$client as Client, $source as Source};
        use jta_pool::AsyncPool as Pool;

        macro_rules! wait {
            ($call:expr) => {
                $call.await
            };
        }
        macro_rules! case {
            ($body:block) => {
                $crate::schema::block_on(async { $body }).unwrap()
            };
        }
        macro_rules! global {
            ($scope:expr, $body:block) => {
                $scope.run_async($crate::schema::is_send(async { $body })).await
            };
        }
        macro_rules! retrying {
            ($scope:expr, $body:block) => {
                $scope.run_retrying_async(1, || $crate::schema::is_send(async { $body })).await
            };
        }
        macro_rules! work {
            (|$conn:ident| $body:block) => {
                async |$conn: &mut Client| -> diesel::QueryResult<_> { $body }
            };
        }
        macro_rules! hook {
            (|$conn:ident| $body:block) => {
                move |mut $conn: Client| std::future::ready($body)
            };
        }
    };
}

mod async_mysql;
mod async_postgres;
mod mysql;
mod postgres;
