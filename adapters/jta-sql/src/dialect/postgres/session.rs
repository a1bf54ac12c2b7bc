//! The state of a session: how it is set up, how a branch begins and is rolled back in it, and how
//! it is reset and ended.
//!
//! `COMMIT` and `PREPARE TRANSACTION` succeed on a transaction that has failed or ended, so each
//! follows [`ALIVE`], which fails then. It reads the setting `jta.branch`, which a branch sets to
//! `on` for its transaction.
//!
//! A session that is ours alone keeps two more settings. `jta.branch` holds the serial number of the
//! last branch that committed, which tells a hidden commit from a hidden rollback. The safeguard is
//! `default_transaction_read_only`, which a branch overrides for itself alone.
//!
//! Behind a pooler each transaction may get another session, so nothing is set for a session.

use jta_xa::{Characteristics, LockOwner, XaCode, XaError, XaResult};

use super::waits::SERVER;
use super::{cause, literal};
use crate::branch::Local;
use crate::dialect::{
    BinaryLog, Cause, Facts, PooledTransaction, Pooler, Safeguard, Sql, Undone, last_row, number,
};
use crate::pooler::{EVIDENCE, is_direct};
use crate::{Failure, Options, Rows};

/// A value to select, whose cast fails unless the branch's transaction is the open one.
pub(super) const ALIVE: &str = "(CASE pg_catalog.current_setting('jta.branch', true) \
    WHEN 'on' THEN 'on' ELSE 'jta ended' END)::boolean";
pub(super) const ENDED: &str = "jta ended";
/// With this the server notices a closed socket even while it waits for a lock.
const WATCH_SOCKET: &str = "client_connection_check_interval = 500";
/// With these the server probes a silent client, whichever driver that uses. A firewall then keeps
/// the connection, and the locks of a machine that has lost power are freed in two minutes.
const KEEPALIVE: &str =
    "SET tcp_keepalives_idle = 60;SET tcp_keepalives_interval = 10;SET tcp_keepalives_count = 6";
/// The drivers send an empty `application_name`, which hides that of `ALTER ROLE` or
/// `ALTER DATABASE`.
const CONFIGURED_NAME: &str = "SELECT pg_catalog.set_config('application_name', name, false) \
    FROM (SELECT pg_catalog.substr(setting, 18) AS name \
    FROM pg_catalog.pg_db_role_setting, pg_catalog.unnest(setconfig) AS setting, \
    pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid()) \
    WHERE pg_catalog.left(setting, 17) = 'application_name=' AND application_name = '' \
    AND setrole IN (0, usesysid) AND setdatabase IN (0, datid) \
    ORDER BY setrole = 0, setdatabase = 0 LIMIT 1) AS configured";
/// A role that the URL switches to can neither see nor end the sessions of the account.
pub(super) const OWN_ROLE: &str = "SET LOCAL ROLE NONE";
const STARTED_AT: &str = "(extract(epoch FROM backend_start) * 1000000)::bigint";
/// The two times are equal only in the first message of a transaction.
const IDLE: &str = "pg_catalog.statement_timestamp() = pg_catalog.transaction_timestamp()";

pub(super) async fn open(sql: &mut dyn Sql, options: &Options) -> Result<Facts, Failure> {
    let query = format!(
        "{OWN_ROLE};SELECT system_identifier, datid, pg_catalog.pg_is_in_recovery(), read_only, \
         pid, {STARTED_AT}, pg_catalog.pg_get_userbyid(usesysid), from_startup, application, \
         default_keepalive, {SERVER} \
         FROM pg_catalog.pg_control_system(), \
         pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid()), \
         (SELECT {EVIDENCE}, pg_catalog.bool_or(name = 'default_transaction_read_only' \
         AND reset_val = 'on') AS read_only, pg_catalog.bool_and(source = 'default') \
         FILTER (WHERE name LIKE 'tcp%keepalives%') AS default_keepalive \
         FROM pg_catalog.pg_settings) AS settings"
    );
    let [
        cluster,
        database,
        replica,
        read_only,
        pid,
        started_at,
        account,
        from_startup,
        application,
        default_keepalive,
        server,
    ] = last_row(sql.run(&query).await?)?;
    let (pid, started_at) = (number::<u64>(pid)?, number::<i64>(started_at)?);
    let mut facts = Facts {
        server: number(server)?,
        session_id: pid,
        identity: format!("postgres:{}:{}", number::<i64>(cluster)?, number::<u32>(database)?),
        replica: replica == "t",
        read_only: replica == "t" || read_only == "t",
        handle: format!("pid = {pid} AND {STARTED_AT} = {started_at}"),
        markers: "public.jta_markers".to_owned(),
        flush: None,
        binary_log: BinaryLog::Off,
        logs_statements: false,
        account,
        sets_keepalive: default_keepalive == "t",
        isolation_level: options.isolation_level,
        pooler: None,
    };
    if is_direct(&from_startup, &application, options) {
        set_up(sql, &facts).await?;
    } else {
        let watches_socket = accepts(sql, &format!("SET LOCAL {WATCH_SOCKET};SELECT")).await?;
        facts.pooler = Some(Pooler { watches_socket });
    }
    Ok(facts)
}

async fn set_up(sql: &mut dyn Sql, facts: &Facts) -> Result<(), Failure> {
    let mut settings = format!("SET jta.branch = '{ENDED}'");
    if let Some(level) = facts.isolation_level {
        settings += &format!(";SET default_transaction_isolation = '{level}'");
    }
    if facts.sets_keepalive {
        settings += &format!(";{KEEPALIVE}");
    }
    let name = format!("{OWN_ROLE};{CONFIGURED_NAME}");
    // Versions before 14 and some systems refuse to watch the socket, and rely on `kill` alone.
    if !accepts(sql, &format!("{settings};SET {WATCH_SOCKET};{name}")).await? {
        sql.run(&settings).await?;
        accepts(sql, &format!("SET {WATCH_SOCKET}")).await?;
        accepts(sql, &name).await?;
    }
    Ok(())
}

async fn accepts(sql: &mut dyn Sql, statements: &str) -> Result<bool, Failure> {
    match sql.run(statements).await {
        Err(failure) if failure.is_lost() => Err(failure),
        answer => Ok(answer.is_ok()),
    }
}

/// Does what `DISCARD ALL` does, but keeps the statements that the driver has prepared. Some of
/// them tokio-postgres would never prepare again.
pub(super) async fn reset(sql: &mut dyn Sql, facts: &Facts) -> Result<(), Failure> {
    let discard = format!(
        "{}CLOSE ALL;SET SESSION AUTHORIZATION DEFAULT;RESET ROLE;RESET ALL;UNLISTEN *;\
         DISCARD TEMP;DISCARD SEQUENCES;SELECT WHERE pg_catalog.pg_advisory_unlock_all() IS NULL;\
         SELECT pg_catalog.quote_ident(name) FROM pg_catalog.pg_prepared_statements WHERE from_sql",
        if facts.replica { "" } else { "SET TRANSACTION READ WRITE;" }
    );
    let names = sql.run(&discard).await?.concat();
    let deallocate = |name: &Vec<u8>| format!("DEALLOCATE {};", String::from_utf8_lossy(name));
    if !names.is_empty() {
        sql.run(&names.iter().map(deallocate).collect::<String>()).await?;
    }
    set_up(sql, facts).await
}

pub(super) async fn local_state(sql: &mut dyn Sql) -> Result<Local, Failure> {
    match sql.run(&format!("SELECT 1 WHERE {IDLE}")).await {
        Ok(rows) if !rows.is_empty() => Ok(Local::AutoCommit),
        Err(failure) if cause(&failure) != Cause::Aborted => Err(failure),
        _ => Ok(Local::Open),
    }
}

/// Checks that no transaction is open, and puts the safeguard up. Returns whether it is up.
pub(super) async fn start(
    sql: &mut dyn Sql,
    facts: &Facts,
    safeguard: Safeguard,
) -> XaResult<bool> {
    if safeguard.active || facts.pooler.is_some() {
        return Ok(safeguard.active);
    }
    // The application's `RESET ALL` or `DISCARD ALL` empties `jta.branch` too.
    let isolation = facts.isolation_level.map_or(String::new(), |level| {
        format!(
            "CASE pg_catalog.current_setting('jta.branch') WHEN '' \
             THEN pg_catalog.set_config('default_transaction_isolation', '{level}', false) END, "
        )
    });
    let query = format!(
        "SELECT {isolation}pg_catalog.set_config('default_transaction_read_only', 'on', false), \
         pg_catalog.set_config('jta.branch', '{ENDED}', false) WHERE {IDLE}"
    );
    match sql.run(&query).await {
        Ok(rows) if !rows.is_empty() => Ok(true),
        Err(failure) if cause(&failure) != Cause::Aborted => Err(failure.into()),
        _ => Err(XaError::from(XaCode::OUTSIDE)),
    }
}

/// `BEGIN`, with what a session of our own would have as its defaults.
pub(super) fn begin_local(facts: &Facts) -> String {
    match facts.isolation_level.filter(|_| facts.pooler.is_some()) {
        Some(level) => format!("BEGIN ISOLATION LEVEL {level}"),
        None => "BEGIN".to_owned(),
    }
}

pub(super) fn begin(facts: &Facts, serial: u64, declared: Characteristics) -> String {
    let begin = match declared.isolation_level() {
        Some(level) => format!("BEGIN ISOLATION LEVEL {level}"),
        None => begin_local(facts),
    };
    // The first query takes the snapshot, and after it the server refuses `READ WRITE`.
    let (begin, query) = match (declared.is_read_only(), facts.read_only) {
        (true, _) => (begin + " READ ONLY", ";SELECT WHERE false"),
        (false, true) => (begin, ""),
        (false, false) => (begin + " READ WRITE", ""),
    };
    let Some(pooler) = &facts.pooler else {
        return format!("{begin};SET jta.branch='{ENDED} {serial}';SET LOCAL jta.branch=on{query}");
    };
    let watch =
        if pooler.watches_socket { format!(";SET LOCAL {WATCH_SOCKET}") } else { String::new() };
    // After a query the branch could not set its isolation level, so the query has a transaction of
    // its own. One message stays in one session, and its transactions all start at the same time.
    format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED;SELECT pg_catalog.pg_backend_pid(), \
         (extract(epoch FROM pg_catalog.transaction_timestamp()) * 1000000)::bigint, \
         pg_catalog.current_setting('role'), {SERVER};COMMIT;{begin};SET LOCAL jta.branch=on{watch}{query}"
    )
}

/// Reads the answer to [`begin`] behind a pooler.
pub(super) fn pooled_transaction(rows: Rows) -> Result<PooledTransaction, Failure> {
    let [pid, began_at, role, server] = last_row(rows)?;
    let (pid, began_at) = (number::<u64>(pid)?, number::<i64>(began_at)?);
    let handle =
        format!("pid = {pid} AND (extract(epoch FROM xact_start) * 1000000)::bigint = {began_at}");
    let session = LockOwner::Session { server: number(server)?, number: pid };
    Ok(PooledTransaction { handle, session, role: literal(&role) })
}

pub(super) async fn undo(sql: &mut dyn Sql, facts: &Facts, serial: u64) -> Result<Undone, Failure> {
    if facts.pooler.is_none() {
        let query = "ROLLBACK;SELECT pg_catalog.current_setting('jta.branch', true)";
        let [value] = last_row(sql.run(query).await?)?;
        return Ok(if value == format!("{ENDED} {serial}") {
            Undone::Gone
        } else {
            Undone::RolledBack
        });
    }
    let Err(failure) = sql.run(&format!("SELECT {ALIVE};ROLLBACK")).await else {
        return Ok(Undone::RolledBack);
    };
    undo_after(sql, &failure).await
}

/// Rolls back behind a pooler, after a message that began with [`ALIVE`] has failed. Nothing there
/// tells a hidden commit from a hidden rollback.
pub(super) async fn undo_after(sql: &mut dyn Sql, failure: &Failure) -> Result<Undone, Failure> {
    sql.run("ROLLBACK").await?;
    Ok(if cause(failure) == Cause::Ended { Undone::Gone } else { Undone::RolledBack })
}

pub(super) async fn kill(sql: &mut dyn Sql, handle: &str) -> Result<(), Failure> {
    let query = format!(
        "{OWN_ROLE};SELECT pg_catalog.pg_terminate_backend(pid) \
         FROM pg_catalog.pg_stat_get_activity(NULL) WHERE {handle}"
    );
    sql.run(&query).await.map(drop)
}
