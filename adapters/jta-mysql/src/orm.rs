//! What `jta-diesel` builds on. That crate pins the exact version of this one, and anything here
//! may change in any release.

use jta_sql::Outcome::{Done, Failed, Neutral, Stale};
use jta_sql::{Client, Park, Runner, Text};
use mysql::prelude::Queryable;
use mysql::{Params, Result, Row};

use crate::client::{is_stale, read, refusal, run};
pub use crate::config::failure;
pub use crate::wire::MySqlWire;

/// Runs statements that semicolons separate, and drops their rows.
///
/// # Errors
/// If the driver fails it, or the client's transaction does not allow it.
pub fn batch(core: &Client<MySqlWire>, sql: &str) -> Result<()> {
    run(Park, core, Text::Run(sql), None, Done, |mut own| read(own.query_iter(sql)?, 0).map(drop))
}

/// Runs a statement, and returns its rows and the number of rows that it changed. The session keeps
/// it prepared if `keep` says so.
///
/// # Errors
/// If the driver fails it, or the client's transaction does not allow it.
pub fn execute(
    core: &Client<MySqlWire>,
    sql: &str,
    params: Params,
    keep: bool,
) -> Result<(Vec<Row>, u64)> {
    // All in one turn at the session: another thread with the same text could close the statement.
    let mut statement = Park.block_on(core.statement(Text::Run(sql))).map_err(refusal)?;
    let wire = statement.wire().map_err(refusal)?;
    let result = wire.take(None).and_then(|mut own| {
        let prepared = own.prep(sql)?;
        let rows = own.exec_iter(&prepared, params).and_then(|rows| read(rows, usize::MAX));
        let answer = rows.map(|rows| (rows, own.affected_rows()));
        if !keep || answer.as_ref().is_err_and(is_stale) {
            // The statement has its answer. A connection that breaks now fails the next one.
            let _ = own.close(prepared);
        }
        answer
    });
    let outcome = match &result {
        Ok(_) => Done,
        Err(error) => failure(error).map_or(Neutral, if is_stale(error) { Stale } else { Failed }),
    };
    statement.finish(outcome).map_err(refusal)?;
    result
}
