//! The backends `Mysql` and `Mariadb`. Their two drivers share the types of values and rows.

#[cfg(feature = "async-mysql")]
pub(crate) mod asynchronous;
#[cfg(feature = "mysql")]
pub(crate) mod blocking;
#[cfg(feature = "async-mysql")]
mod config;
#[cfg(feature = "mysql")]
mod declared;
mod parameters;
mod row;
#[cfg(feature = "async-mysql")]
mod wire;

use diesel::QueryResult;
use diesel::mariadb::Mariadb;
use diesel::mysql::Mysql;
use diesel::mysql_like::MapErrorNumber;
use diesel::query_builder::QueryFragment;
use diesel::result::DatabaseErrorKind;
use jta_sql::{Server, Source, Url, Wire};
use jta_xa::XaResult;
use mysql_common::params::Params;

use self::row::MySqlRow;
use crate::driver::Dialect;

/// A source whose sessions are set up as those of diesel's own connections are.
fn source<W: Wire>(url: &str) -> XaResult<Source<W>> {
    let mut url = Url::parse(Server::MySql, url)?;
    url.counts_matched_rows = true;
    let mut source = Source::from_url(url)?;
    source.options.session_settings = Some(
        "SET time_zone = '+00:00', character_set_client = 'utf8mb4', \
         character_set_connection = 'utf8mb4', character_set_results = 'utf8mb4'",
    );
    Ok(source)
}

macro_rules! dialect {
    ($($backend:ty),*) => {$(
        impl Dialect for $backend {
            type Parameters = Params;

            fn bind(query: &dyn QueryFragment<Self>, sql: &mut String) -> QueryResult<Params> {
                parameters::bind(query, sql)
            }

            fn error_kind(_: &str, number: u16) -> DatabaseErrorKind {
                Self::map_error_number(number.into())
            }
        }
    )*};
}

dialect!(Mysql, Mariadb);

/// What diesel's `execute` returns: the rows of a query, or else those that the statement matched.
fn row_count(returned: usize, affected: u64) -> u64 {
    if returned > 0 { returned as u64 } else { affected }
}
