//! Which server a new session has reached, and what that server needs of it.
//!
//! Sessions are set up so that `XA PREPARE` detaches the branch before it answers. Otherwise
//! MariaDB detaches it when the session ends, in two steps, and an `XA COMMIT` from another session
//! that falls between them reports success and commits nothing.

use super::{random_name, session};
use crate::dialect::{BinaryLog, Cause, Facts, Sql, last_row, number};
use crate::waits::fingerprint;
use crate::{Failure, Options};

/// What an inspection calls a MariaDB database that has no identity yet.
pub(super) const UNASSIGNED: &str = "mariadb:unassigned";

pub(super) async fn open(sql: &mut dyn Sql, options: &Options) -> Result<Facts, Failure> {
    let (set_up, handle) = session::set_up(options)?;
    let query = format!(
        "{set_up}SELECT VERSION(), DATABASE(), @@global.read_only, @@global.log_bin, \
         @@sql_log_bin, @@binlog_format, CURRENT_ROLE(), CONNECTION_ID(), RIGHT(UUID(), 12), \
         @@hostname, @@port"
    );
    let [
        version,
        database,
        read_only,
        log_bin,
        logs,
        format,
        account,
        session_id,
        node,
        host,
        port,
    ] = last_row(sql.run(&query).await?)?;
    let mariadb = is_mariadb(&version)?;
    let schema = format!("`{}`", database.replace('`', "``"));
    let replica = is_replica(sql, mariadb, &read_only).await?;
    let table = format!("{schema}.jta_identity");
    let flush = mariadb.then(|| {
        format!("UPDATE {table} SET flushes = flushes + 1 WHERE server_id = @@global.server_id")
    });
    let identity = if mariadb {
        sql.run("SET pseudo_slave_mode=1").await?;
        match stored_identity(sql, &table, !replica && !options.inspection).await? {
            Some(id) => format!("mariadb:{id}"),
            None if replica => "mariadb:replica".to_owned(),
            None => UNASSIGNED.to_owned(),
        }
    } else {
        let query = "SELECT @@global.server_uuid, @@xa_detach_on_prepare";
        let [id, detaches] = last_row(sql.run(query).await?)?;
        // It is on by default, and setting it may take a privilege.
        if detaches != "1" {
            sql.run("SET xa_detach_on_prepare=ON").await?;
        }
        format!("mysql:{id}:{database}")
    };
    let binary_log = match (log_bin.as_str(), mariadb) {
        ("0", _) => BinaryLog::Off,
        (_, true) => BinaryLog::MariaDb,
        // The administrator has chosen this, and a registration warns of it.
        (_, false) if logs == "0" => BinaryLog::Off,
        (_, false) => BinaryLog::MySql,
    };
    Ok(Facts {
        sets_keepalive: false,
        identity,
        account,
        isolation_level: options.isolation_level,
        pooler: None,
        replica,
        read_only: replica,
        handle,
        // Locks span the databases of a server, and an identity names only one.
        server: fingerprint([node, host, port]),
        session_id: number(session_id)?,
        markers: format!("{schema}.jta_markers"),
        flush,
        binary_log,
        logs_statements: log_bin != "0" && format == "STATEMENT",
    })
}

/// Whether `version` is MariaDB's. A version that can lose a branch is refused.
fn is_mariadb(version: &str) -> Result<bool, Failure> {
    let mariadb = version.contains("MariaDB");
    let parts = version.split(|character: char| !character.is_ascii_digit());
    let numbers: Vec<u32> = parts.map_while(|part| part.parse().ok()).take(3).collect();
    match mariadb {
        true if numbers < vec![10, 5, 2] => Err(Failure::Unfit(format!(
            "MariaDB {version} loses a prepared branch when its session ends: use MariaDB 10.5.2 \
             or later"
        ))),
        false if numbers < vec![8, 0, 30] => Err(Failure::Unfit(format!(
            "MySQL {version} can lose a prepared or committed branch when it crashes: use MySQL \
             8.0.30 or later"
        ))),
        _ => Ok(mariadb),
    }
}

/// Whether the server is read-only, or applies another one's changes.
async fn is_replica(sql: &mut dyn Sql, mariadb: bool, read_only: &str) -> Result<bool, Failure> {
    if !matches!(read_only, "0" | "OFF") {
        return Ok(true);
    }
    let query = if mariadb {
        "SHOW GLOBAL STATUS WHERE Variable_name = 'Slaves_running' AND Value <> '0'"
    } else {
        // A promoted replica may keep a stopped channel. Every member of a replication group has
        // channels, and its secondaries are read-only.
        "SELECT 1 FROM performance_schema.replication_applier_status \
         WHERE service_state = 'ON' AND LEFT(channel_name, 18) <> 'group_replication_'"
    };
    match sql.run(query).await {
        Err(failure) if session::cause(&failure) == Cause::Denied => Ok(false),
        rows => Ok(!rows?.is_empty()),
    }
}

pub(super) fn create_identity(table: &str) -> String {
    format!(
        "CREATE TABLE IF NOT EXISTS {table} (server_id bigint PRIMARY KEY, \
         id char(32) CHARACTER SET ascii NOT NULL, flushes bigint NOT NULL) ENGINE=InnoDB"
    )
}

/// MariaDB has no id of its data, so one is stored with the data. Replicas receive the row too,
/// but not the same prepared branches, so it counts only under the `server_id` that wrote it.
async fn stored_identity(
    sql: &mut dyn Sql,
    table: &str,
    may_write: bool,
) -> Result<Option<String>, Failure> {
    let read = format!("SELECT id FROM {table} WHERE server_id = @@global.server_id");
    let create = create_identity(table);
    let insert =
        format!("INSERT IGNORE INTO {table} VALUES (@@global.server_id, '{}', 0)", random_name()?);
    let found = match sql.run(&read).await {
        Ok(rows) if !rows.is_empty() => Ok(rows),
        Err(failure) if session::cause(&failure) != Cause::NoTable => Err(failure),
        _ if !may_write => return Ok(None),
        Ok(_) => sql.run(&format!("{insert};{read}")).await,
        Err(_) => sql.run(&format!("{create};{insert};{read}")).await,
    };
    match found {
        Err(failure) if !failure.is_lost() => Err(Failure::Unfit(format!(
            "the account needs SELECT on {table}, and the first connection also CREATE and \
             INSERT: {failure}"
        ))),
        rows => last_row(rows?).map(|[id]| Some(id)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_read_whatever_a_vendor_appends() {
        for version in ["8.0.30", "8.0.36-28", "8.4.2+vendor", "9.6.0", "10.5.2-MariaDB-log"] {
            assert!(is_mariadb(version).is_ok(), "{version}");
        }
        for version in ["8.0.29", "8.0.29-31", "8.0.4-rc", "5.7.44-log", "10.4.34-MariaDB", ""] {
            assert!(is_mariadb(version).is_err(), "{version}");
        }
    }
}
