//! PostgreSQL.
//!
//! `COMMIT` and `PREPARE TRANSACTION` succeed on a transaction that has failed or ended, so each
//! follows a query that fails then. That query reads the setting `jta.branch`, which a branch sets
//! twice: to `on` for the transaction, and to its serial number for the session. The first value
//! ends with the transaction; the second outlives it only if it commits.
//!
//! The fence is `default_transaction_read_only`, which a branch overrides for itself alone.

mod durability;

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jta_xa::{BoxFuture, XaCode, XaError, XaResult, Xid};

use super::{
    Answer, BinaryLog, Cause, Dialect, Facts, Safeguard, Sql, Undone, last_row, malformed, number,
    to_hex,
};
use crate::{Failure, Options};

const ALIVE: &str = "SELECT pg_catalog.current_setting('jta.branch')::boolean";
const ENDED: &str = "jta ended";
const DURABLE: &str = "CASE pg_catalog.current_setting('synchronous_commit') WHEN 'off' \
    THEN pg_catalog.set_config('synchronous_commit', 'on', true) END";
/// A role that the URL switches to can neither see nor end the sessions of the account.
const OWN_ROLE: &str = "SET LOCAL ROLE NONE";
const STARTED_AT: &str = "(extract(epoch FROM backend_start) * 1000000)::bigint";

pub(super) struct Postgres;

/// The name of a prepared transaction, as pgjdbc and psycopg write it: at most 189 bytes.
fn encode(xid: &Xid) -> String {
    let transaction = STANDARD.encode(xid.global_transaction_id());
    format!("{}_{transaction}_{}", xid.format_id(), STANDARD.encode(xid.branch_qualifier()))
}

/// The XID that [`encode`] turns into exactly this name.
fn decode(name: &[u8]) -> Option<Xid> {
    let name = str::from_utf8(name).ok()?;
    let (format_id, rest) = name.split_once('_')?;
    let (transaction, qualifier) = rest.split_once('_')?;
    let (transaction, qualifier) =
        (STANDARD.decode(transaction).ok()?, STANDARD.decode(qualifier).ok()?);
    let xid = Xid::new(format_id.parse().ok()?, &transaction, &qualifier).ok()?;
    (encode(&xid) == name).then_some(xid)
}

impl Dialect for Postgres {
    fn open<'a>(&self, sql: &'a mut dyn Sql, options: &'a Options) -> Answer<'a, Facts> {
        Box::pin(async move {
            let isolation = options.isolation_level.map_or(String::new(), |level| {
                format!("SET default_transaction_isolation = '{}';", level.sql())
            });
            let query = format!(
                "{isolation}{OWN_ROLE};SELECT system_identifier, datid, \
                 pg_catalog.pg_is_in_recovery(), \
                 pg_catalog.current_setting('transaction_read_only'), pid, {STARTED_AT} \
                 FROM pg_catalog.pg_control_system(), \
                 pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())"
            );
            let [cluster, database, replica, read_only, pid, started_at] =
                last_row(sql.run(&query).await?)?;
            // With this the server notices a closed socket even while it waits for a lock. Versions
            // before 14 and some systems refuse it, and rely on `kill` alone.
            match sql.run("SET client_connection_check_interval = 500").await {
                Err(failure) if failure.is_lost() => return Err(failure),
                _ => {}
            }
            let (pid, started_at) = (number::<i32>(pid)?, number::<i64>(started_at)?);
            let handle = format!("pid = {pid} AND {STARTED_AT} = {started_at}");
            Ok(Facts {
                identity: format!(
                    "postgres:{}:{}",
                    number::<i64>(cluster)?,
                    number::<u32>(database)?
                ),
                replica: replica == "t",
                read_only: read_only == "on",
                handle,
                markers: "public.jta_markers".to_owned(),
                flush: None,
                binary_log: BinaryLog::Off,
                logs_statements: false,
            })
        })
    }

    fn faults<'a>(&self, sql: &'a mut dyn Sql, options: &'a Options) -> Answer<'a, Vec<String>> {
        Box::pin(durability::faults(sql, options))
    }

    fn risks<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Vec<String>> {
        Box::pin(durability::risks(sql))
    }

    fn missing_privileges<'a>(
        &self,
        sql: &'a mut dyn Sql,
        _: &'a Facts,
        options: &'a Options,
    ) -> Answer<'a, Vec<String>> {
        Box::pin(durability::missing_privileges(sql, options))
    }

    fn kill<'a>(&self, sql: &'a mut dyn Sql, handle: &'a str) -> Answer<'a, ()> {
        Box::pin(async move {
            let query = format!(
                "{OWN_ROLE};SELECT pg_catalog.pg_terminate_backend(pid) \
                 FROM pg_catalog.pg_stat_get_activity(NULL) WHERE {handle}"
            );
            sql.run(&query).await.map(drop)
        })
    }

    fn cause(&self, failure: &Failure) -> Cause {
        let Failure::Refused { state, message, .. } = failure else { return Cause::Other };
        match state.as_str() {
            "40P01" => Cause::RolledBack(XaCode::RB_DEADLOCK),
            "40001" => Cause::RolledBack(XaCode::RB_TRANSIENT),
            "25P02" => Cause::Aborted,
            "22P02" if message.contains(ENDED) => Cause::Ended,
            // The second is the answer for a branch of another database: another resource.
            "42704" | "0A000" => Cause::UnknownXid,
            "55000" => Cause::Busy,
            "42P01" => Cause::NoTable,
            "42501" => Cause::Denied,
            state if state.starts_with("23") => Cause::Constraint,
            _ => Cause::Other,
        }
    }

    fn errors_abort(&self) -> bool {
        true
    }

    fn accepts(&self, _: &Xid) -> bool {
        true
    }

    fn start<'a>(
        &self,
        sql: &'a mut dyn Sql,
        _: &'a Xid,
        safeguard: Safeguard,
    ) -> BoxFuture<'a, XaResult<bool>> {
        Box::pin(async move {
            if safeguard.active {
                return Ok(true);
            }
            // The two times are equal only in the first message of a transaction.
            let safeguard = format!(
                "SELECT pg_catalog.set_config('default_transaction_read_only', 'on', false), \
                 pg_catalog.set_config('jta.branch', '{ENDED}', false) \
                 WHERE pg_catalog.statement_timestamp() = pg_catalog.transaction_timestamp()"
            );
            match sql.run(&safeguard).await {
                Ok(rows) if !rows.is_empty() => Ok(true),
                Err(failure) if Self.cause(&failure) != Cause::Aborted => Err(failure.into()),
                _ => Err(XaError::from(XaCode::OUTSIDE)),
            }
        })
    }

    fn safeguard(&self) -> Option<&'static str> {
        None
    }

    fn lift_safeguard(&self) -> Option<&'static str> {
        Some("RESET default_transaction_read_only")
    }

    fn begins_late(&self) -> bool {
        true
    }

    fn begin(&self, facts: &Facts, serial: u64) -> Option<String> {
        let access = if facts.read_only { "" } else { " READ WRITE" };
        Some(format!("BEGIN{access};SET jta.branch='{ENDED} {serial}';SET LOCAL jta.branch=on"))
    }

    fn may_have_written<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, bool> {
        Box::pin(async move {
            let [id] = last_row(sql.run("SELECT pg_catalog.txid_current_if_assigned()").await?)?;
            Ok(!id.is_empty())
        })
    }

    fn prepare(&self, _: &Facts, xid: &Xid, _: Safeguard) -> String {
        format!("{ALIVE};PREPARE TRANSACTION '{}'", encode(xid))
    }

    fn commit(&self, _: &Facts, _: &Xid, _: Safeguard, last: &str) -> String {
        format!("{ALIVE},{DURABLE};{last}COMMIT")
    }

    fn undo<'a>(&self, sql: &'a mut dyn Sql, _: &'a Xid, serial: u64) -> Answer<'a, Undone> {
        Box::pin(async move {
            let query = "ROLLBACK;SELECT pg_catalog.current_setting('jta.branch', true)";
            let [value] = last_row(sql.run(query).await?)?;
            Ok(if value == format!("{ENDED} {serial}") { Undone::Gone } else { Undone::RolledBack })
        })
    }

    fn finish(&self, xid: &Xid, commit: bool) -> String {
        format!("{} PREPARED '{}'", if commit { "COMMIT" } else { "ROLLBACK" }, encode(xid))
    }

    fn recover<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Vec<(Xid, Option<SystemTime>)>> {
        Box::pin(async move {
            let query = "SELECT gid, (extract(epoch FROM prepared) * 1000000)::bigint \
                FROM pg_catalog.pg_prepared_xacts WHERE database = pg_catalog.current_database()";
            let mut branches = Vec::new();
            for row in sql.run(query).await? {
                let [name, time] = row.as_slice() else { return Err(malformed()) };
                let since_epoch = number(time).ok().map(Duration::from_micros);
                let time = since_epoch.and_then(|time| SystemTime::UNIX_EPOCH.checked_add(time));
                branches.extend(decode(name).map(|xid| (xid, time)));
            }
            Ok(branches)
        })
    }

    fn recovery_privileges(&self) -> &'static str {
        "the account needs SELECT on pg_prepared_xacts and EXECUTE on pg_prepared_xact(), and \
         must be the role that prepared the branch or a superuser"
    }

    fn bytes(&self, bytes: &[u8]) -> String {
        format!("E'\\\\x{}'::bytea", to_hex(bytes))
    }

    fn hex(&self, column: &str) -> String {
        format!("pg_catalog.encode({column}, 'hex')")
    }

    fn transaction(&self, _: &Facts, statements: &str) -> String {
        format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE;\
             SELECT WHERE {DURABLE} = 'no row';{statements};COMMIT"
        )
    }

    fn create_markers(&self, table: &str) -> String {
        format!(
            "CREATE TABLE IF NOT EXISTS {table} (id bytea PRIMARY KEY, payload bytea NOT NULL, \
             settled bigint NOT NULL DEFAULT 0)"
        )
    }

    fn on_duplicate_marker(&self) -> &'static str {
        "ON CONFLICT (id) DO UPDATE SET settled = jta_markers.settled + 1"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_those_of_pgjdbc() {
        let xid = Xid::new(42, b"gtrid", b"bqual").unwrap();
        assert_eq!(encode(&xid), "42_Z3RyaWQ=_YnF1YWw=");
        assert_eq!(decode(b"42_Z3RyaWQ=_YnF1YWw="), Some(xid));
    }

    #[test]
    fn the_longest_name_fits_the_servers_limit_and_comes_back() {
        let xid = Xid::new(i32::MIN, &[0xff; 64], &[0; 64]).unwrap();
        assert_eq!(encode(&xid).len(), 189);
        assert_eq!(decode(encode(&xid).as_bytes()), Some(xid));
    }

    #[test]
    fn a_name_that_could_not_be_finished_by_its_xid_is_no_xid() {
        for name in ["batch-7", "+1_YQ==_", "01_YQ==_", "1_YQ_", "1__YQ==", "-1_YQ==_", "1_YQ==__"]
        {
            assert_eq!(decode(name.as_bytes()), None, "{name}");
        }
    }
}
