//! What makes the server keep what it has acknowledged.

use crate::Failure;
use crate::dialect::{Sql, last_row};

/// Lists the settings that make the server unfit, each with its remedy.
pub(super) async fn faults(sql: &mut dyn Sql) -> Result<Vec<String>, Failure> {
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
}
