//! Which server a new session has reached, and what that server needs of it.
//!
//! Sessions are set up so that `XA PREPARE` detaches the branch before it answers. Otherwise
//! MariaDB detaches it when the session ends, in two steps, and an `XA COMMIT` from another session
//! that falls between them reports success and commits nothing.

use super::{random_name, session};
use crate::dialect::{Cause, Facts, Sql, last_row};
use crate::{Failure, Options};

pub(super) async fn open(sql: &mut dyn Sql, options: &Options) -> Result<Facts, Failure> {
    let (set_up, handle) = session::set_up(options)?;
    let query = format!("{set_up}SELECT VERSION(), DATABASE(), @@global.read_only");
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
        format!("UPDATE {table} SET flushes = flushes + 1 WHERE server_id = @@global.server_id")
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
        Err(failure) if session::cause(&failure) == Cause::Denied => Ok(false),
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
        Err(failure) if session::cause(&failure) != Cause::NoTable => Err(failure),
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
