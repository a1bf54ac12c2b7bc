//! The settings and tables with which MariaDB and MySQL can lose what they have acknowledged.

use super::{binary_log, server, session};
use crate::dialect::{Cause, Dialect, Facts, Sql, last_row, malformed, to_hex};
use crate::fitness::some_names;
use crate::{Failure, Options};

const REFUSED_ENGINES: [&str; 3] = ["MyISAM", "Aria", "MEMORY"];

/// The engines that cannot prepare. The sequence engine of MariaDB stores nothing.
const WITHOUT_XA: &str =
    "(SELECT engine FROM information_schema.engines WHERE xa <> 'YES' AND engine <> 'SEQUENCE')";

/// A variable, the values that are a risk, and what follows. Not every server has each.
const RISKS: &[(&str, &[&str], &str)] = &[
    (
        "innodb_doublewrite",
        &["OFF", "DETECT_ONLY"],
        "a power cut can corrupt committed rows: set it to ON",
    ),
    (
        "innodb_flush_method",
        &["nosync", "littlesync"],
        "a power cut loses commits: leave it at its default",
    ),
    (
        "innodb_force_recovery",
        &["1", "2", "3", "4", "5", "6"],
        "InnoDB skips a part of its recovery: set it to 0",
    ),
    (
        "Innodb_redo_log_enabled",
        &["OFF"],
        "a crash loses everything: run ALTER INSTANCE ENABLE INNODB REDO_LOG",
    ),
    (
        "binlog_error_action",
        &["IGNORE_ERROR"],
        "commits go on without the log that redoes them: set it to ABORT_SERVER",
    ),
    (
        "wsrep_on",
        &["ON"],
        "branches fail, for Galera does not replicate XA: use a server outside the cluster",
    ),
];

pub(super) async fn faults(sql: &mut dyn Sql) -> Result<Vec<String>, Failure> {
    let query = "SELECT @@global.innodb_flush_log_at_trx_commit, @@global.log_bin, \
        @@global.sync_binlog, @@default_storage_engine";
    let [flush, log_bin, sync_binlog, engine] = last_row(sql.run(query).await?)?;
    let mut faults = Vec::new();
    if !matches!(flush.as_str(), "1" | "3") {
        faults.push(format!(
            "innodb_flush_log_at_trx_commit is {flush}, so a power cut loses votes: set it to 1"
        ));
    }
    if log_bin != "0" && sync_binlog != "1" {
        faults.push(format!(
            "sync_binlog is {sync_binlog}, so a power cut loses commits: set it to 1"
        ));
    }
    if REFUSED_ENGINES.contains(&engine.as_str()) {
        faults.push(format!(
            "default_storage_engine is {engine}, which cannot roll back: set it to InnoDB"
        ));
    }
    Ok(faults)
}

pub(super) async fn risks(sql: &mut dyn Sql) -> Result<Vec<String>, Failure> {
    let mut risks = risky_settings(sql).await?;
    risks.extend(binary_log::risk(sql).await?);
    let query = format!(
        "SELECT CONCAT(table_name, ' (', engine, ')') FROM information_schema.tables \
         WHERE table_schema = DATABASE() AND engine IN {WITHOUT_XA} ORDER BY table_name"
    );
    let tables = sql.run(&query).await?;
    if !tables.is_empty() {
        risks.push(format!(
            "the tables {} cannot roll back, and a crash can lose their rows: run \
             ALTER TABLE ... ENGINE=InnoDB, or move them to another database",
            some_names(&tables)?
        ));
    }
    Ok(risks)
}

async fn risky_settings(sql: &mut dyn Sql) -> Result<Vec<String>, Failure> {
    let names = RISKS.iter().map(|(name, ..)| format!("'{name}'")).collect::<Vec<_>>().join(",");
    let engines = "'default_storage_engine','enforce_storage_engine'";
    let query = format!(
        "SHOW VARIABLES WHERE Variable_name IN ({names},{engines});\
         SHOW GLOBAL STATUS WHERE Variable_name IN ({names})"
    );
    let unprepared = sql.run(&format!("SELECT engine FROM {WITHOUT_XA} found")).await?.concat();
    let mut risks = Vec::new();
    for row in sql.run(&query).await? {
        let [name, value] = row.as_slice() else { return Err(malformed()) };
        let cannot_prepare = unprepared.iter().any(|engine| engine.eq_ignore_ascii_case(value));
        let (name, value) = (String::from_utf8_lossy(name), String::from_utf8_lossy(value));
        let is_fault = name == "default_storage_engine" && REFUSED_ENGINES.contains(&&*value);
        if name.ends_with("_storage_engine") && cannot_prepare && !is_fault {
            risks.push(format!("{name} is {value}, which cannot roll back: set it to InnoDB"));
        }
        let found = RISKS.iter().find(|risk| risk.0 == name && risk.1.contains(&&*value));
        risks.extend(found.map(|(.., result)| format!("{name} is {value}, so {result}")));
    }
    Ok(risks)
}

/// Asks whether the account may create and use the adapter's tables, without doing so.
pub(super) async fn missing_privileges(
    sql: &mut dyn Sql,
    facts: &Facts,
    options: &Options,
) -> Result<Vec<String>, Failure> {
    let mut missing = Vec::new();
    if facts.identity == server::UNASSIGNED {
        let uses = ["INSERT INTO jta_identity VALUES (0, '', 0)"];
        if !may_use(sql, &server::create_identity("jta_identity"), &uses).await? {
            missing.push("the first connection needs CREATE and INSERT on jta_identity".to_owned());
        }
    }
    let uses = [
        "SELECT id FROM jta_markers",
        "INSERT INTO jta_markers (id, payload) VALUES (0, 0) ON DUPLICATE KEY UPDATE settled = 0",
        "DELETE FROM jta_markers",
    ];
    let create = super::MySql.create_markers("jta_markers");
    if options.last_resource && !may_use(sql, &create, &uses).await? {
        missing.push(
            "the account needs SELECT, INSERT, UPDATE and DELETE on jta_markers, and CREATE if \
             that table is missing"
                .to_owned(),
        );
    }
    Ok(missing)
}

/// Whether the account may run `uses`, and also `create` if their table is missing.
async fn may_use(sql: &mut dyn Sql, create: &str, uses: &[&str]) -> Result<bool, Failure> {
    for statement in uses {
        let obstacle = match obstacle_to(sql, statement).await? {
            Some(Cause::NoTable) => obstacle_to(sql, create).await?,
            other => other,
        };
        if obstacle == Some(Cause::Denied) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The server checks the privileges for a statement when it prepares it, and runs nothing.
async fn obstacle_to(sql: &mut dyn Sql, statement: &str) -> Result<Option<Cause>, Failure> {
    let probe = format!(
        "SET @jta_probe = CONVERT(X'{}' USING utf8mb4);PREPARE jta_probe FROM @jta_probe;\
         DEALLOCATE PREPARE jta_probe",
        to_hex(statement.as_bytes())
    );
    match sql.run(&probe).await {
        Err(failure) if failure.is_lost() => Err(failure),
        answer => Ok(answer.err().map(|failure| session::cause(&failure))),
    }
}
