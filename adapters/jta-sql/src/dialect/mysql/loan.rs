//! A branch whose session is lent to the application.
//!
//! The server refuses `COMMIT`, `ROLLBACK` and whatever commits implicitly. The savepoint is gone if
//! the server has rolled the branch back, or the application has ended it by its XID.

use jta_xa::Xid;

use super::session::{AUTOCOMMIT_OFF, cause};
use super::xa::encode;
use crate::Failure;
use crate::dialect::{AfterLoan, Cause, Facts, Sql, echo, expect_echo, number};

pub(super) async fn begin(sql: &mut dyn Sql, facts: &Facts, xid: &Xid) -> Result<String, Failure> {
    sql.run(&format!("{AUTOCOMMIT_OFF};SAVEPOINT jta_loan")).await?;
    // No other session can start the branch while it exists.
    Ok(format!(
        "XA START {0};XA END {0};XA ROLLBACK {0};\
         SELECT 1 FROM DUAL WHERE IS_USED_LOCK({1}) IS NOT NULL LIMIT 1",
        encode(xid),
        facts.handle
    ))
}

pub(super) async fn end(sql: &mut dyn Sql, xid: &Xid, nonce: &str) -> Result<AfterLoan, Failure> {
    let query = format!("SHOW ERRORS LIMIT 1;RELEASE SAVEPOINT jta_loan;SELECT '{nonce}' LIMIT 1");
    match sql.run(&query).await {
        Ok(rows) => {
            let last_error = rows.first().and_then(|row| match row.as_slice() {
                [_, code, text] => {
                    Some(Failure::mysql("HY000", number(code).ok()?, str::from_utf8(text).ok()?))
                }
                _ => None,
            });
            expect_echo(rows, nonce)?;
            // MariaDB may still show an error of an earlier branch, so this must decide nothing.
            return Ok(AfterLoan::Intact(last_error.filter(|it| cause(it) == Cause::Conflict)));
        }
        Err(failure) if failure.is_lost() => return Err(failure),
        Err(_) => echo(sql, nonce).await?,
    }
    // The server says why it has rolled a branch back only to a statement that would end it.
    match sql.run(&format!("XA END {}", encode(xid))).await {
        Err(failure) if failure.is_lost() => Err(failure),
        Err(failure) if cause(&failure) != Cause::Ended => Ok(AfterLoan::Failed(failure)),
        _ => Ok(AfterLoan::Ended),
    }
}
