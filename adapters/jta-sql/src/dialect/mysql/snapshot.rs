//! The statements that a snapshot across resources needs.

use std::time::Duration;

use crate::dialect::{Facts, Sql, last_row};
use crate::{Failure, Role, Server};

fn is_mariadb(facts: &Facts) -> bool {
    facts.identity.starts_with("mariadb:")
}

/// `XA START` has no `WITH CONSISTENT SNAPSHOT`, so the branch reads a table that is certain to be
/// InnoDB's: the adapter's own on MariaDB, and one of the data dictionary on MySQL.
pub(super) async fn open(sql: &mut dyn Sql, facts: &Facts) -> Result<(), Failure> {
    let read = if is_mariadb(facts) {
        let schema = facts.markers.trim_end_matches("jta_markers");
        format!("SELECT SQL_NO_CACHE flushes FROM {schema}jta_identity LIMIT 1")
    } else {
        "SELECT maxlen FROM information_schema.character_sets LIMIT 1".to_owned()
    };
    // A demoted primary keeps its sessions, and no read would fail in them.
    let [role] = last_row(sql.run(&format!("{read};{}", Role::query(Server::MySql))).await?)?;
    if !facts.replica && Role::parse(Some(role))? != Role::Primary {
        return Err(Failure::Lost("the server has become read-only, and may lag".to_owned()));
    }
    Ok(())
}

/// A locking read of the whole table also locks the gaps, and so keeps every insert out. The
/// server counts these timeouts in seconds.
pub(super) fn hold_markers(facts: &Facts, limit: Duration) -> String {
    let seconds = limit.as_millis().div_ceil(1000).clamp(1, 86_400);
    // Where the administrator has set these, they take the place of `wait_timeout`.
    let overriding = if is_mariadb(facts) {
        ", idle_transaction_timeout=0, idle_readonly_transaction_timeout=0"
    } else {
        ""
    };
    format!(
        "SET SESSION wait_timeout={seconds}, innodb_lock_wait_timeout={seconds}, \
         lock_wait_timeout={seconds}{overriding};\
         SET TRANSACTION ISOLATION LEVEL REPEATABLE READ;START TRANSACTION;\
         SELECT MAX(settled) FROM {} LOCK IN SHARE MODE",
        facts.markers
    )
}
