//! The role that the application has switched to.
//!
//! A prepared transaction belongs to the role that prepared it, and only that role or a superuser
//! may finish it. Deferred triggers run at the vote, and must run under the application's role. So
//! a branch is prepared under that role, and the session that finishes it takes the role for a
//! moment. Behind a pooler each message could reach another session, which must not be left in the
//! application's role. There the triggers are run first, and the branch is prepared under the role
//! that a new session has.

use super::literal;
use crate::Failure;
use crate::dialect::{Facts, PooledTransaction, Sql, last_row, number};

/// A value to select, whose cast fails if the account has lost the role since it switched to it.
pub(super) const MAY_FINISH: &str = "(CASE WHEN pg_catalog.pg_has_role(session_user, current_user, \
    'MEMBER') THEN 'on' ELSE 'the account could not finish this branch: it is no member of the role ' \
    || current_user END)::boolean";

/// Gives the rest of a transaction the role that a new session has.
pub(super) const DEFAULT_ROLE: &str = "SET LOCAL role TO DEFAULT";

/// A value to select that sets the session's user, unless it is that already. Setting it in vain
/// makes older servers forget the session's role.
fn become_user(user: &str, for_transaction: bool) -> String {
    format!(
        "CASE WHEN session_user <> {user} \
         THEN pg_catalog.set_config('session_authorization', {user}, {for_transaction}) END"
    )
}

const LIFT_TIMEOUTS: &str = "\
    pg_catalog.set_config('jta.lock', pg_catalog.current_setting('lock_timeout'), true), \
    pg_catalog.set_config('jta.statement', pg_catalog.current_setting('statement_timeout'), true), \
    pg_catalog.set_config('lock_timeout', '0', true), \
    pg_catalog.set_config('statement_timeout', '0', true)";
const RESTORE_TIMEOUTS: &str = "\
    pg_catalog.set_config('lock_timeout', pg_catalog.current_setting('jta.lock'), true), \
    pg_catalog.set_config('statement_timeout', pg_catalog.current_setting('jta.statement'), true)";

/// Runs `statements`, each with its `;`, under the role that a new session has, and then returns to
/// the application's. The application's time limits do not apply to them either, since a marker
/// must outwait a snapshot's hold.
pub(super) fn as_account(facts: &Facts, statements: &str) -> String {
    format!(
        "SELECT pg_catalog.set_config('jta.session_user', session_user, true), \
         pg_catalog.set_config('jta.role', pg_catalog.current_setting('role'), true), {}, \
         pg_catalog.set_config('role', NULL, true), {LIFT_TIMEOUTS};{statements}\
         SELECT {}, pg_catalog.set_config('role', pg_catalog.current_setting('jta.role'), true), \
         {RESTORE_TIMEOUTS};",
        become_user(&literal(&facts.account), true),
        become_user("pg_catalog.current_setting('jta.session_user')", true)
    )
}

/// What must precede the prepare of a branch behind a pooler, whose role is now `role`.
pub(super) fn before_pooled_prepare(transaction: &PooledTransaction, role: &str) -> String {
    let first = &transaction.role;
    if role == "none" && literal(role) == *first {
        return String::new();
    }
    format!(
        "SET CONSTRAINTS ALL IMMEDIATE;SELECT pg_catalog.set_config('role', {first}, false);\
         {DEFAULT_ROLE};"
    )
}

/// Makes a role that the branch has set for the session end with its commit. Otherwise the session
/// could not finish the branches of others.
pub(super) fn before_pooled_commit(transaction: &PooledTransaction) -> String {
    format!(
        "SELECT pg_catalog.set_config('role', latest, true) \
         FROM (SELECT latest, pg_catalog.set_config('role', {0}, false) \
         FROM pg_catalog.current_setting('role') AS latest WHERE latest <> {0} OFFSET 0) AS switched;",
        transaction.role
    )
}

/// Gives the session the role that owns the prepared transaction `name`. Returns the statement that
/// takes it back, if it had another.
pub(super) async fn become_owner(
    sql: &mut dyn Sql,
    facts: &Facts,
    name: &str,
) -> Result<Option<String>, Failure> {
    if facts.pooler.is_some() {
        return take_default_role(sql).await;
    }
    let query = format!(
        "SELECT session_user, pg_catalog.current_setting('role'), {}, \
         pg_catalog.set_config('role', owner, false) FROM pg_catalog.pg_prepared_xacts \
         WHERE gid = '{name}' AND owner <> current_user",
        become_user(&literal(&facts.account), false)
    );
    let rows = sql.run(&query).await?;
    if rows.is_empty() {
        return Ok(None);
    }
    let [user, role, _, _] = last_row(rows)?;
    Ok(Some(format!(
        "SELECT {}, pg_catalog.set_config('role', {}, false)",
        become_user(&literal(&user), false),
        literal(&role)
    )))
}

/// Like [`become_owner`], behind a pooler. The statement that it returns changes no other session.
async fn take_default_role(sql: &mut dyn Sql) -> Result<Option<String>, Failure> {
    let query = "SELECT pg_catalog.pg_backend_pid(), pg_catalog.current_setting('role'), \
        pg_catalog.set_config('role', NULL, false)";
    let [pid, before, after] = last_row(sql.run(query).await?)?;
    let pid = number::<i32>(pid)?;
    Ok((before != after).then(|| {
        format!(
            "SELECT pg_catalog.set_config('role', {}, false) \
             WHERE pg_catalog.pg_backend_pid() = {pid}",
            literal(&before)
        )
    }))
}
