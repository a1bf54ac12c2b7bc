//! The state of a session: how it is set up, guarded, freed and ended, and what its errors mean.
//!
//! The server itself refuses `COMMIT` inside a branch. The safeguard is `autocommit = 0`, until the
//! branch ends. It costs the server two statements a branch, so a session goes without for as long
//! as it runs only plain statements and sees all their errors.

use jta_xa::{Characteristics, XaCode, XaError, XaResult, Xid};

use super::random_name;
use super::xa::encode;
use crate::branch::Local;
use crate::dialect::{Cause, Facts, Safeguard, Sql, Undone, last_row, number};
use crate::{Failure, IsolationLevel, Options};

pub(super) const AUTOCOMMIT_OFF: &str = "SET autocommit=0";
const AUTOCOMMIT_ON: &str = "SET autocommit=1";
/// A plain `ROLLBACK` obeys the application's `completion_type`.
pub(super) const ROLLBACK: &str = "ROLLBACK AND NO CHAIN NO RELEASE";
const OUTSIDE: u16 = 1400;
const DUPLICATE_XID: u16 = 1440;
/// The answer to `SET TRANSACTION` inside a transaction.
const IN_TRANSACTION: u16 = 1568;

/// The statements that set a new session up, each with its `;`, and the session's handle.
pub(super) fn set_up(options: &Options) -> Result<(String, String), Failure> {
    // The server reuses ids of sessions, but this lock is held by ours or by none.
    let handle = format!("'jta:{}'", random_name()?);
    Ok((settings(options.isolation_level, &handle), handle))
}

fn settings(isolation_level: Option<IsolationLevel>, handle: &str) -> String {
    let isolation = isolation_level
        .map_or(String::new(), |level| format!("SET SESSION TRANSACTION ISOLATION LEVEL {level};"));
    // The server's `init_connect` may have left a transaction open.
    format!(
        "{AUTOCOMMIT_ON}, completion_type=0, sql_select_limit=18446744073709551615;COMMIT;\
         {isolation}DO GET_LOCK({handle}, 0);"
    )
}

/// Sets a session up again that the driver has reset. That does not run the server's
/// `init_connect`, and MariaDB keeps the role. Either calls for a new session.
pub(super) async fn reset(sql: &mut dyn Sql, facts: &Facts) -> Result<bool, Failure> {
    let mariadb = facts.identity.starts_with("mariadb:");
    let detaches =
        if mariadb { "SET pseudo_slave_mode=1;SELECT 1" } else { "SELECT @@xa_detach_on_prepare" };
    let settings = settings(facts.isolation_level, &facts.handle);
    let query = format!("{settings}{detaches}, LENGTH(@@global.init_connect), CURRENT_ROLE()");
    Ok(last_row(sql.run(&query).await?)? == ["1", "0", &facts.account])
}

/// Only MariaDB has a variable for an open transaction. But both servers refuse `XA START` in a
/// transaction, in a branch, and under `LOCK TABLES`.
pub(super) async fn local_state(sql: &mut dyn Sql, facts: &Facts) -> Result<Local, Failure> {
    let query = format!(
        "XA START {0};XA END {0};XA ROLLBACK {0};SELECT @@autocommit + 0 LIMIT 1",
        facts.handle
    );
    match sql.run(&query).await {
        Ok(rows) if rows == [[b"1"]] => Ok(Local::AutoCommit),
        Ok(_) => Ok(Local::Manual),
        Err(failure) if matches!(error_number(&failure), Some(OUTSIDE | 1399)) => Ok(Local::Open),
        Err(failure) => Err(failure),
    }
}

pub(super) async fn last_error(sql: &mut dyn Sql) -> Result<Option<Failure>, Failure> {
    let rows = sql.run("SHOW ERRORS LIMIT 1").await?;
    if rows.is_empty() {
        return Ok(None);
    }
    let [_, code, message] = last_row(rows)?;
    Ok(Some(Failure::mysql("HY000", number(code)?, &message)))
}

pub(super) async fn start(
    sql: &mut dyn Sql,
    xid: &Xid,
    safeguard: Safeguard,
    declared: Characteristics,
) -> XaResult<bool> {
    let mut query =
        followed_by(format!("XA START {}", encode(xid)), safeguard.needed, AUTOCOMMIT_OFF);
    if !declared.is_default() {
        query = format!("SET TRANSACTION {declared};{query}");
    }
    let Err(failure) = sql.run(&query).await else { return Ok(safeguard.needed) };
    if !declared.is_default() && matches!(error_number(&failure), Some(OUTSIDE | DUPLICATE_XID)) {
        // `SET TRANSACTION` has succeeded, so none is open, and the next would inherit the setting.
        sql.run(ROLLBACK).await?;
    }
    Err(match error_number(&failure) {
        Some(OUTSIDE | IN_TRANSACTION | 1399) => XaCode::OUTSIDE.into(),
        Some(DUPLICATE_XID) => XaError::new(XaCode::DUP_ID, failure),
        _ => failure.into(),
    })
}

/// Adds what the session needs once `message` has ended its branch.
pub(super) fn after_branch(message: String, safeguard: Safeguard) -> String {
    followed_by(message, safeguard.active, AUTOCOMMIT_ON)
}

pub(super) async fn undo(sql: &mut dyn Sql, xid: &Xid) -> Result<Undone, Failure> {
    let xid = encode(xid);
    let Err(first) = sql.run(&format!("XA END {xid};XA ROLLBACK {xid};{AUTOCOMMIT_ON}")).await
    else {
        return Ok(Undone::RolledBack);
    };
    let rolled_back = |failure| matches!(cause(failure), Cause::RolledBack(_));
    // A branch that has ended already, or can only roll back, refuses XA END.
    let undone = match &sql.run(&format!("XA ROLLBACK {xid}")).await {
        Err(second) if second.is_lost() => return Err(first),
        Err(second) if !rolled_back(second) && !rolled_back(&first) => Undone::Gone,
        // The name of the state is never translated.
        _ if first.to_string().contains("PREPARED") => Undone::RolledBackAfterPrepare,
        _ => Undone::RolledBack,
    };
    sql.run(&format!("{ROLLBACK};{AUTOCOMMIT_ON}")).await?;
    Ok(undone)
}

pub(super) async fn kill(sql: &mut dyn Sql, handle: &str) -> Result<(), Failure> {
    const UNKNOWN_SESSION: u16 = 1094;
    // A restart between the two messages would end this session too.
    let [id] = last_row(sql.run(&format!("SELECT IS_USED_LOCK({handle})")).await?)?;
    if id.is_empty() {
        return Ok(());
    }
    match sql.run(&format!("KILL CONNECTION {}", number::<u64>(id)?)).await {
        Err(failure) if error_number(&failure) != Some(UNKNOWN_SESSION) => Err(failure),
        _ => Ok(()),
    }
}

pub(super) fn cause(failure: &Failure) -> Cause {
    let Failure::Refused { state, number, message } = failure else { return Cause::Other };
    match number {
        1213 | 1614 => Cause::RolledBack(XaCode::RB_DEADLOCK),
        // A row changed after the snapshot was taken.
        1020 => Cause::RolledBack(XaCode::RB_TRANSIENT),
        // The server gives this only after a wait for a lock has timed out.
        1613 => Cause::RolledBack(XaCode::RB_TRANSIENT),
        // A lock was not granted in time or at once; a table was altered after the snapshot.
        1205 | 3572 | 1412 => Cause::Conflict,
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

fn followed_by(message: String, wanted: bool, statement: &str) -> String {
    if wanted { format!("{message};{statement}") } else { message }
}

fn error_number(failure: &Failure) -> Option<u16> {
    match failure {
        Failure::Refused { number, .. } => Some(*number),
        _ => None,
    }
}
