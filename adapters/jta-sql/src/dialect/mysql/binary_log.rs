//! What a binary log changes.
//!
//! A server with a binary log recovers from a crash by that log. For an XA branch, this goes wrong
//! in two cases:
//!
//! - MariaDB neither flushes `XA COMMIT ... ONE PHASE` in InnoDB nor redoes it. The branch comes
//!   back prepared, and recovery would roll it back. MariaDB does flush the commit of a prepared
//!   branch, so there a commit in one phase prepares first, in the same message.
//! - MySQL rolls back every prepared branch that its binary log lacks. So a session in which the
//!   application has turned `sql_log_bin` off votes no, and a filter is a risk.

use crate::dialect::{BinaryLog, Facts, Sql, last_row};
use crate::{Failure, Rows};

const UNLOGGED: &str = "sql_log_bin is off, and after a crash MySQL rolls back a prepared branch \
    that it has not logged: leave it on";

/// The statements that prepare the branch `xid`, which is encoded.
pub(super) fn prepare(log: BinaryLog, xid: &str) -> String {
    let first = match log {
        BinaryLog::Off => "",
        BinaryLog::MariaDb => "SET pseudo_slave_mode=1;",
        BinaryLog::MySql => "SELECT 'jta unlogged' FROM DUAL WHERE NOT @@sql_log_bin LIMIT 1;",
    };
    format!("{first}XA END {xid};XA PREPARE {xid}")
}

/// Fails if the answer to [`prepare`] says that the session logs nothing.
pub(super) fn check_vote(answer: &Rows) -> Result<(), Failure> {
    if answer.iter().flatten().any(|value| value == b"jta unlogged") {
        return Err(Failure::Unfit(UNLOGGED.to_owned()));
    }
    Ok(())
}

/// The statements that commit the branch `xid`, which is encoded and not prepared.
pub(super) fn commit(log: BinaryLog, xid: &str) -> String {
    match log {
        // A branch that leaves its session loses its changes to temporary tables, so this one stays.
        BinaryLog::MariaDb => {
            format!("SET pseudo_slave_mode=0;XA END {xid};XA PREPARE {xid};XA COMMIT {xid}")
        }
        BinaryLog::Off | BinaryLog::MySql => format!("XA END {xid};XA COMMIT {xid} ONE PHASE"),
    }
}

/// The isolation level of the adapter's own transactions. READ COMMITTED locks no gaps, but InnoDB
/// refuses to write at that level while statements are logged in place of rows.
pub(super) fn isolation_level(facts: &Facts) -> &'static str {
    if facts.logs_statements { "REPEATABLE READ" } else { "READ COMMITTED" }
}

/// Says why MySQL would leave this account's branches out of its binary log, if it would.
pub(super) async fn risk(sql: &mut dyn Sql) -> Result<Option<String>, Failure> {
    let query = "SELECT @@global.log_bin AND VERSION() NOT LIKE '%MariaDB%', @@sql_log_bin";
    let [applies, logs] = last_row(sql.run(query).await?)?;
    if applies == "0" || logs == "0" {
        return Ok((applies != "0").then(|| UNLOGGED.to_owned()));
    }
    // The first is the name since MySQL 8.2. Either takes the privilege REPLICATION CLIENT.
    for query in ["SHOW BINARY LOG STATUS", "SHOW MASTER STATUS"] {
        let row = match sql.run(query).await {
            Ok(rows) => rows.concat(),
            Err(failure) if failure.is_lost() => return Err(failure),
            Err(_) => continue,
        };
        // These two columns list the databases that are logged, and those that are not.
        return Ok(row.iter().skip(2).take(2).any(|list| !list.is_empty()).then(|| {
            "binlog_do_db or binlog_ignore_db is set, and after a crash MySQL rolls back a \
             prepared branch that it has not logged: remove the filter"
                .to_owned()
        }));
    }
    Ok(None)
}
