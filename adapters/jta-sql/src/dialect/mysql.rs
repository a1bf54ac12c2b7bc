//! MariaDB and MySQL.
//!
//! Sessions are set up so that `XA PREPARE` detaches the branch before it answers. Otherwise
//! MariaDB detaches it when the session ends, in two steps, and an `XA COMMIT` from another session
//! that falls between them reports success and commits nothing.
//!
//! The server itself refuses `COMMIT` inside a branch. The fence is `autocommit = 0`, until the
//! branch ends. It costs the server two statements a branch, so a session goes without for as long
//! as it runs only plain statements and sees all their errors.

use std::time::SystemTime;

use jta_xa::{BoxFuture, XaCode, XaError, XaResult, Xid};

use super::{
    Answer, Cause, Dialect, Facts, Safeguard, Sql, Undone, last_row, malformed, number, to_hex,
};
use crate::{Failure, Options};

const AUTOCOMMIT_OFF: &str = "SET autocommit=0";
const AUTOCOMMIT_ON: &str = "SET autocommit=1";
const OUTSIDE: u16 = 1400;
const DUPLICATE_XID: u16 = 1440;

pub(super) struct MySql;

fn encode(xid: &Xid) -> String {
    let transaction = to_hex(xid.global_transaction_id());
    format!("X'{transaction}',X'{}',{}", to_hex(xid.branch_qualifier()), xid.format_id())
}

/// Reads a row of `XA RECOVER`. MySQL also takes ids that are no [`Xid`], and so cannot be ours.
fn decode(row: &[Vec<u8>]) -> Result<Option<Xid>, Failure> {
    let [format_id, length, _, data] = row else { return Err(malformed()) };
    let (transaction, qualifier) = data.split_at_checked(number(length)?).ok_or_else(malformed)?;
    Ok(number(format_id).ok().and_then(|id| Xid::new(id, transaction, qualifier).ok()))
}

fn followed_by(message: String, wanted: bool, statement: &str) -> String {
    if wanted { format!("{message};{statement}") } else { message }
}

fn error_number(failure: &Failure) -> Option<u16> {
    match failure {
        Failure::Refused { number, .. } => Some(*number),
        _ => None,
    }
}

fn random_name() -> Result<String, Failure> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| Failure::Unfit(format!("no entropy: {error}")))?;
    Ok(to_hex(&bytes))
}

/// Whether the server is read-only, or applies another one's changes.
async fn is_replica(sql: &mut dyn Sql, mariadb: bool, read_only: &str) -> Result<bool, Failure> {
    if !matches!(read_only, "0" | "OFF") {
        return Ok(true);
    }
    let query = if mariadb {
        "SHOW GLOBAL STATUS WHERE Variable_name = 'Slaves_running' AND Value <> '0'"
    } else {
        "SELECT 1 FROM performance_schema.replication_connection_configuration"
    };
    match sql.run(query).await {
        Err(failure) if MySql.cause(&failure) == Cause::Denied => Ok(false),
        rows => Ok(!rows?.is_empty()),
    }
}

/// MariaDB has no id of its data, so one is stored with the data. Replicas receive the row too,
/// but not the same prepared branches, so it counts only under the `server_id` that wrote it.
async fn stored_identity(sql: &mut dyn Sql, table: &str, replica: bool) -> Result<String, Failure> {
    let read = format!("SELECT id FROM {table} WHERE server_id = @@global.server_id");
    let create = format!(
        "CREATE TABLE IF NOT EXISTS {table} (server_id bigint PRIMARY KEY, \
         id char(32) CHARACTER SET ascii NOT NULL, flushes bigint NOT NULL) ENGINE=InnoDB"
    );
    let insert =
        format!("INSERT IGNORE INTO {table} VALUES (@@global.server_id, '{}', 0)", random_name()?);
    let found = match sql.run(&read).await {
        Ok(rows) if !rows.is_empty() => Ok(rows),
        Err(failure) if MySql.cause(&failure) != Cause::NoTable => Err(failure),
        _ if replica => return Ok("replica".to_owned()),
        Ok(_) => sql.run(&format!("{insert};{read}")).await,
        Err(_) => sql.run(&format!("{create};{insert};{read}")).await,
    };
    match found {
        Err(failure) if !failure.is_lost() => Err(Failure::Unfit(format!(
            "the account needs SELECT on {table}, and the first connection also CREATE and \
             INSERT: {failure}"
        ))),
        rows => last_row(rows?).map(|[id]| id),
    }
}

impl Dialect for MySql {
    fn open<'a>(&self, sql: &'a mut dyn Sql, options: &'a Options) -> Answer<'a, Facts> {
        Box::pin(async move {
            // The server reuses ids of sessions, but this lock is held by ours or by none.
            let handle = format!("'jta:{}'", random_name()?);
            let isolation = options.isolation_level.map_or(String::new(), |level| {
                format!("SET SESSION TRANSACTION ISOLATION LEVEL {};", level.sql())
            });
            let query = format!(
                "{AUTOCOMMIT_ON}, completion_type=0, sql_select_limit=18446744073709551615;{isolation}\
                 DO GET_LOCK({handle}, 0);SELECT VERSION(), DATABASE(), @@global.read_only"
            );
            let [version, database, read_only] = last_row(sql.run(&query).await?)?;
            let mariadb = version.contains("MariaDB");
            let numbers = version.split(['.', '-']).map_while(|part| part.parse().ok());
            let oldest: &[u32] = if mariadb { &[10, 5, 2] } else { &[8, 0, 29] };
            if numbers.collect::<Vec<u32>>().as_slice() < oldest {
                return Err(Failure::Unfit(format!(
                    "version {version} cannot detach a prepared branch from its session: use \
                     MariaDB 10.5.2, MySQL 8.0.29 or later"
                )));
            }
            let schema = format!("`{}`", database.replace('`', "``"));
            let replica = is_replica(sql, mariadb, &read_only).await?;
            let table = format!("{schema}.jta_identity");
            let flush = mariadb.then(|| {
                format!(
                    "UPDATE {table} SET flushes = flushes + 1 WHERE server_id = @@global.server_id"
                )
            });
            let identity = if mariadb {
                let id = stored_identity(sql, &table, replica).await?;
                sql.run("SET pseudo_slave_mode=1").await?;
                format!("mariadb:{id}")
            } else {
                let query = "SELECT @@global.server_uuid, @@xa_detach_on_prepare";
                let [id, detaches] = last_row(sql.run(query).await?)?;
                // It is on by default, and setting it may take a privilege.
                if detaches != "1" {
                    sql.run("SET xa_detach_on_prepare=ON").await?;
                }
                format!("mysql:{id}:{database}")
            };
            let markers = format!("{schema}.jta_markers");
            Ok(Facts { identity, replica, read_only: replica, handle, markers, flush })
        })
    }

    fn faults<'a>(&self, sql: &'a mut dyn Sql, _: &'a Options) -> Answer<'a, Vec<String>> {
        Box::pin(async move {
            let query = "SELECT @@global.innodb_flush_log_at_trx_commit, @@global.log_bin, \
                @@global.sync_binlog, @@default_storage_engine";
            let [flush, log_bin, sync_binlog, engine] = last_row(sql.run(query).await?)?;
            let mut faults = Vec::new();
            if !matches!(flush.as_str(), "1" | "3") {
                faults.push(format!(
                    "innodb_flush_log_at_trx_commit is {flush}, so a power cut loses votes: \
                     set it to 1"
                ));
            }
            if log_bin != "0" && sync_binlog != "1" {
                faults.push(format!(
                    "sync_binlog is {sync_binlog}, so a power cut loses commits: set it to 1"
                ));
            }
            if ["MyISAM", "Aria", "MEMORY"].contains(&engine.as_str()) {
                faults.push(format!(
                    "default_storage_engine is {engine}, which cannot roll back: set it to InnoDB"
                ));
            }
            Ok(faults)
        })
    }

    fn kill<'a>(&self, sql: &'a mut dyn Sql, handle: &'a str) -> Answer<'a, ()> {
        const UNKNOWN_SESSION: u16 = 1094;
        Box::pin(async move {
            // A restart between the two messages would end this session too.
            let [id] = last_row(sql.run(&format!("SELECT IS_USED_LOCK({handle})")).await?)?;
            if id.is_empty() {
                return Ok(());
            }
            match sql.run(&format!("KILL CONNECTION {}", number::<u64>(id)?)).await {
                Err(failure) if error_number(&failure) != Some(UNKNOWN_SESSION) => Err(failure),
                _ => Ok(()),
            }
        })
    }

    fn cause(&self, failure: &Failure) -> Cause {
        let Failure::Refused { state, number, message } = failure else { return Cause::Other };
        match number {
            1213 | 1614 => Cause::RolledBack(XaCode::RB_DEADLOCK),
            // A row changed after the snapshot was taken.
            1020 => Cause::RolledBack(XaCode::RB_TRANSIENT),
            1613 => Cause::RolledBack(XaCode::RB_TIMEOUT),
            1402 => Cause::RolledBack(XaCode::RB_ROLLBACK),
            // Only the loss of a fight for locks leads to this state. The name is never translated.
            1399 if message.contains("ROLLBACK ONLY") => Cause::RolledBack(XaCode::RB_TRANSIENT),
            1399 if message.contains("NON-EXISTING") => Cause::Ended,
            1397 => Cause::UnknownXid,
            1146 => Cause::NoTable,
            // MySQL answers 1401 to XA RECOVER without the privilege.
            1044 | 1142 | 1227 | 1290 | 1401 => Cause::Denied,
            _ if state.starts_with("23") => Cause::Constraint,
            _ => Cause::Other,
        }
    }

    fn errors_abort(&self) -> bool {
        false
    }

    fn accepts(&self, xid: &Xid) -> bool {
        xid.format_id() >= 0
    }

    fn start<'a>(
        &self,
        sql: &'a mut dyn Sql,
        xid: &'a Xid,
        safeguard: Safeguard,
    ) -> BoxFuture<'a, XaResult<bool>> {
        Box::pin(async move {
            let query =
                followed_by(format!("XA START {}", encode(xid)), safeguard.needed, AUTOCOMMIT_OFF);
            sql.run(&query).await.map(|_| safeguard.needed).map_err(|failure| {
                match error_number(&failure) {
                    Some(OUTSIDE | 1399) => XaCode::OUTSIDE.into(),
                    Some(DUPLICATE_XID) => XaError::new(XaCode::DUP_ID, failure),
                    _ => failure.into(),
                }
            })
        })
    }

    fn safeguard(&self) -> Option<&'static str> {
        Some(AUTOCOMMIT_OFF)
    }

    fn lift_safeguard(&self) -> Option<&'static str> {
        None
    }

    fn begins_late(&self) -> bool {
        false
    }

    fn begin(&self, _: &Facts, _: u64) -> Option<String> {
        None
    }

    fn may_have_written<'a>(&self, _: &'a mut dyn Sql) -> Answer<'a, bool> {
        Box::pin(async { Ok(true) })
    }

    fn prepare(&self, xid: &Xid, safeguard: Safeguard) -> String {
        followed_by(
            format!("XA END {0};XA PREPARE {0}", encode(xid)),
            safeguard.active,
            AUTOCOMMIT_ON,
        )
    }

    fn commit(&self, xid: &Xid, safeguard: Safeguard, last: &str) -> String {
        let commit = format!("{last}XA END {0};XA COMMIT {0} ONE PHASE", encode(xid));
        followed_by(commit, safeguard.active, AUTOCOMMIT_ON)
    }

    fn undo<'a>(&self, sql: &'a mut dyn Sql, xid: &'a Xid, _: u64) -> Answer<'a, Undone> {
        Box::pin(async move {
            let xid = encode(xid);
            let Err(first) =
                sql.run(&format!("XA END {xid};XA ROLLBACK {xid};{AUTOCOMMIT_ON}")).await
            else {
                return Ok(Undone::RolledBack);
            };
            let rolled_back = |failure| matches!(Self.cause(failure), Cause::RolledBack(_));
            // A branch that has ended already, or can only roll back, refuses XA END.
            let undone = match &sql.run(&format!("XA ROLLBACK {xid}")).await {
                Err(second) if second.is_lost() => return Err(first),
                Err(second) if !rolled_back(second) && !rolled_back(&first) => Undone::Gone,
                _ => Undone::RolledBack,
            };
            sql.run(&format!("ROLLBACK;{AUTOCOMMIT_ON}")).await?;
            Ok(undone)
        })
    }

    fn finish(&self, xid: &Xid, commit: bool) -> String {
        format!("XA {} {}", if commit { "COMMIT" } else { "ROLLBACK" }, encode(xid))
    }

    fn recover<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Vec<(Xid, Option<SystemTime>)>> {
        Box::pin(async move {
            let rows = sql.run("XA RECOVER").await?;
            let xids = rows.iter().filter_map(|row| decode(row).transpose());
            xids.map(|xid| Ok((xid?, None))).collect()
        })
    }

    fn recovery_privileges(&self) -> &'static str {
        "the account needs XA_RECOVER_ADMIN on MySQL, and READ_ONLY ADMIN or CONNECTION_ADMIN \
         while read_only is on"
    }

    fn bytes(&self, bytes: &[u8]) -> String {
        format!("X'{}'", to_hex(bytes))
    }

    fn hex(&self, column: &str) -> String {
        format!("HEX({column})")
    }

    fn transaction(&self, statements: &str) -> String {
        format!(
            "SET TRANSACTION ISOLATION LEVEL READ COMMITTED;START TRANSACTION;{statements};COMMIT"
        )
    }

    fn create_markers(&self, table: &str) -> String {
        format!(
            "CREATE TABLE IF NOT EXISTS {table} (id varbinary(64) PRIMARY KEY, \
             payload longblob NOT NULL, settled bigint NOT NULL DEFAULT 0) ENGINE=InnoDB"
        )
    }

    fn on_duplicate_marker(&self) -> &'static str {
        "ON DUPLICATE KEY UPDATE settled = settled + 1"
    }
}
