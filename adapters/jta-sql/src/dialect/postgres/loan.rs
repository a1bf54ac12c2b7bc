//! A branch whose session is lent to the application.
//!
//! Nothing stops a `ROLLBACK`, but a cursor `WITH HOLD` stops a commit. The server runs its query at
//! `COMMIT`, and rolls back if that fails; and it does not prepare a transaction that has one. After
//! either, the session's safeguard refuses writes.
//!
//! The savepoint tells the branch from any later transaction, even once an error has aborted it.

use super::cause;
use super::session::{ALIVE, OWN_ROLE};
use crate::Failure;
use crate::dialect::{AfterLoan, Cause, Facts, Sql, expect_echo, last_row, number};

/// The server's error quotes the name of the setting, which does not exist.
const BEGIN: &str = "SAVEPOINT jta_loan;DECLARE jta_loan CURSOR WITH HOLD FOR SELECT \
    pg_catalog.current_setting('COMMIT is not allowed inside a global transaction')";
/// The cursor outlasts this.
pub(super) const RENEW: &str = "RELEASE jta_loan;SAVEPOINT jta_loan";

fn microseconds(time: &str) -> String {
    format!("(extract(epoch FROM {time}) * 1000000)::bigint")
}

pub(super) async fn begin(sql: &mut dyn Sql, facts: &Facts) -> Result<String, Failure> {
    let query = format!("{BEGIN};SELECT {}", microseconds("pg_catalog.transaction_timestamp()"));
    let [began_at] = last_row(sql.run(&query).await?)?;
    Ok(format!(
        "{OWN_ROLE};SELECT 1 FROM pg_catalog.pg_stat_get_activity(NULL) \
         WHERE {} AND state <> 'disabled' AND {} IS DISTINCT FROM {}",
        facts.handle,
        microseconds("xact_start"),
        number::<i64>(began_at)?
    ))
}

pub(super) async fn end(sql: &mut dyn Sql, nonce: &str) -> Result<AfterLoan, Failure> {
    // The application may have taken the safeguard down, which the next branch relies on.
    let query = format!(
        "SELECT WHERE {ALIVE};CLOSE jta_loan;RELEASE jta_loan;\
         SET default_transaction_read_only=on;SELECT '{nonce}'"
    );
    match sql.run(&query).await {
        Ok(rows) => return expect_echo(rows, nonce).map(|()| AfterLoan::Intact(None)),
        Err(failure) if failure.is_lost() => return Err(failure),
        Err(failure) if matches!(cause(&failure), Cause::Aborted | Cause::Ended) => {}
        // The branch is alive, but the application has closed the cursor or ended the savepoint.
        Err(failure) => return Ok(AfterLoan::Failed(failure)),
    }
    // The second statement fails too, so that the branch stays aborted.
    let query = format!("ROLLBACK TO jta_loan;SELECT pg_catalog.current_setting('{nonce}')");
    match sql.run(&query).await {
        Err(failure) if failure.is_lost() => Err(failure),
        Err(failure) if failure.to_string().contains(nonce) => Ok(AfterLoan::Aborted),
        _ => Ok(AfterLoan::Ended),
    }
}
