//! The settings of the server and the session that the log depends on and cannot set itself.

use jta_log::{LogError, LogErrorKind};

use crate::database::Database;
use crate::tables::field;

/// One sentence for each server setting under which a crash can lose an acknowledged decision.
pub(crate) fn durability_problems(database: &mut Database) -> Result<Vec<String>, LogError> {
    let off = database.query(
        "SELECT name FROM unnest('{fsync,full_page_writes}'::text[]) name \
         WHERE current_setting(name) = 'off'",
    )?;
    let describe = |row| {
        Ok(format!(
            "the log's database runs with {} = off, so a power cut can lose decisions that it has \
             acknowledged; turn that setting on",
            field::<String>(row, 0)?
        ))
    };
    off.iter().map(describe).collect()
}

/// Checks that the search path in the URL has reached the server. A pooler can be told to drop it,
/// and services that asked for a schema each would then share one log.
pub(crate) fn check_search_path(database: &mut Database) -> Result<(), LogError> {
    let dropped = "SELECT FROM pg_settings \
                   WHERE name = 'search_path' AND source NOT IN ('client', 'session')";
    if database.query(dropped)?.is_empty() {
        return Ok(());
    }
    Err(LogError::new(
        LogErrorKind::InvalidSetting,
        "the search_path in the log's URL did not reach the server, as happens behind PgBouncer \
         with ignore_startup_parameters = options; take it out of the URL. A log that was opened \
         this way before is in the account's default schema. To choose a schema behind a pooler, \
         use ALTER ROLE … SET search_path",
    ))
}
