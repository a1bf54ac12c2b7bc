//! The settings and tables with which PostgreSQL can lose what it has acknowledged.
//!
//! `synchronous_commit` is not among them. The server always flushes both phases of a two-phase
//! commit, and every other commit of the adapter turns the setting on for itself.

use crate::dialect::{Sql, last_row};
use crate::fitness::some_names;
use crate::{Failure, Options};

pub(super) async fn faults(sql: &mut dyn Sql, options: &Options) -> Result<Vec<String>, Failure> {
    let [slots, fsync] = settings(sql, ["max_prepared_transactions", "fsync"]).await?;
    let mut faults = Vec::new();
    if slots == "0" && !options.last_resource {
        faults.push(
            "max_prepared_transactions is 0: set it to at least max_connections and restart the \
             server, or make this database the last resource"
                .to_owned(),
        );
    }
    if fsync != "on" {
        faults.push("fsync is off, so a power cut loses votes: set fsync = on".to_owned());
    }
    Ok(faults)
}

pub(super) async fn risks(sql: &mut dyn Sql) -> Result<Vec<String>, Failure> {
    let names =
        ["full_page_writes", "data_sync_retry", "synchronous_commit", "synchronous_standby_names"];
    let [full_pages, retries, commits, standbys] = settings(sql, names).await?;
    let mut risks = Vec::new();
    if full_pages != "on" {
        risks.push(
            "full_page_writes is off, so a power cut can corrupt committed rows: set it to on"
                .to_owned(),
        );
    }
    if retries == "on" {
        risks.push(
            "data_sync_retry is on, so a failed write can go unnoticed: set it to off".to_owned(),
        );
    }
    // COMMIT PREPARED runs outside a transaction, so it cannot have a setting of its own.
    if !standbys.is_empty() && matches!(commits.as_str(), "off" | "local") {
        risks.push(format!(
            "synchronous_commit is {commits}, so votes do not wait for the synchronous standby \
             and a failover loses them: set it to on for this account"
        ));
    }
    // Writing to a partition takes only a privilege on its parent.
    let query = "SELECT oid::pg_catalog.regclass FROM pg_catalog.pg_class \
        WHERE relpersistence = 'u' AND relkind = 'r' AND (relispartition \
        OR pg_catalog.has_any_column_privilege(oid, 'INSERT, UPDATE') \
        OR pg_catalog.has_table_privilege(oid, 'DELETE, TRUNCATE')) ORDER BY relname";
    let unlogged = sql.run(query).await?;
    if !unlogged.is_empty() {
        risks.push(format!(
            "a crash empties the unlogged tables {}: run ALTER TABLE ... SET LOGGED, or revoke \
             this account's right to write them",
            some_names(&unlogged)?
        ));
    }
    Ok(risks)
}

pub(super) async fn missing_privileges(
    sql: &mut dyn Sql,
    options: &Options,
) -> Result<Vec<String>, Failure> {
    if !options.last_resource {
        return Ok(Vec::new());
    }
    let query = "SELECT markers IS NULL, coalesce(\
        (SELECT pg_catalog.bool_and(pg_catalog.has_table_privilege(markers, privilege)) \
        FROM pg_catalog.unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) privilege), \
        (SELECT pg_catalog.has_schema_privilege(oid, 'CREATE') FROM pg_catalog.pg_namespace \
        WHERE nspname = 'public')) FROM pg_catalog.to_regclass('public.jta_markers') markers";
    let [absent, allowed] = last_row(sql.run(query).await?)?;
    let needed = match absent.as_str() {
        "t" => "CREATE on the schema public, to create the table jta_markers",
        _ => "SELECT, INSERT, UPDATE and DELETE on jta_markers",
    };
    Ok(Vec::from_iter((allowed != "t").then(|| format!("the account needs {needed}"))))
}

async fn settings<const N: usize>(
    sql: &mut dyn Sql,
    names: [&str; N],
) -> Result<[String; N], Failure> {
    let values = names.map(|name| format!("pg_catalog.current_setting('{name}')"));
    last_row(sql.run(&format!("SELECT {}", values.join(","))).await?)
}
