//! The proof that a branch has done nothing, which a read-only vote needs.
//!
//! A transaction without an id may still have written to a foreign table, or have a notification to
//! send at its commit. The server shows the first as a lock. It does not show the second, so the
//! proof is that nothing ran that could notify: only queries, which called only harmless functions.
//! A branch without this proof is prepared, and the server refuses if it has such effects.

use super::literal;
use crate::calls::Calls;

/// Objects from this number on were made after the server was installed.
const FIRST_USER_OID: u32 = 16384;

/// A function is written in SQL or in a procedural language, where it can do anything, whatever
/// volatility it declares. 12 and 13 are the languages `internal` and `c`.
const INTERPRETED: &str = "prolang NOT IN (12, 13)";

/// The server's own volatile functions that leave nothing for a commit to do.
const HARMLESS: &str = "'clock_timestamp', 'gen_random_uuid', 'pg_sleep', 'random', 'set_config'";

/// The functions that a stored expression, `tree`, calls.
const CALLED: &str = "(pg_catalog.regexp_matches(tree::text, \
    ':(?:funcid|opfuncid|aggfnoid|winfnoid) ([0-9]+)', 'g'))[1]::oid";

/// An expression that is true if the open transaction is proven to have done nothing.
pub(super) fn proof(calls: &Calls) -> String {
    // A standby can neither write nor notify.
    let standby = "pg_catalog.pg_is_in_recovery()";
    let Some(names) = calls.names() else { return standby.to_owned() };
    let names = names.map(literal).collect::<Vec<_>>().join(",");
    let suspect = format!(
        "CASE WHEN oid < {FIRST_USER_OID} THEN provolatile = 'v' AND proname NOT IN ({HARMLESS}) \
         ELSE provolatile = 'v' OR prokind = 'a' OR {INTERPRETED} END"
    );
    let in_views_and_policies = format!(
        "SELECT {CALLED} FROM (SELECT ev_action FROM pg_catalog.pg_rewrite \
         WHERE ev_class = ANY (relations) AND ev_type = '1' UNION ALL \
         SELECT polqual FROM pg_catalog.pg_policy WHERE polrelid = ANY (relations)) AS stored (tree)"
    );
    // Neither a query's text nor its locks show these, so any of them may have been used.
    let in_operators_casts_and_domains = format!(
        "SELECT oprcode::oid FROM pg_catalog.pg_operator WHERE oid >= {FIRST_USER_OID} UNION ALL \
         SELECT castfunc FROM pg_catalog.pg_cast WHERE oid >= {FIRST_USER_OID} UNION ALL \
         SELECT {CALLED} FROM (SELECT conbin FROM pg_catalog.pg_constraint \
         WHERE contypid >= {FIRST_USER_OID}) AS stored (tree)"
    );
    // Each test has one condition on a key, so that the server uses an index for it.
    let none = |key: String, test: &str| {
        format!("NOT EXISTS (SELECT FROM pg_catalog.pg_proc WHERE {key} AND {test})")
    };
    let tests = [
        none(format!("proname = ANY (ARRAY[{names}]::name[])"), &suspect),
        none(format!("oid = ANY (ARRAY({in_views_and_policies}))"), &suspect),
        none(
            format!("oid = ANY (ARRAY({in_operators_casts_and_domains}))"),
            &format!("provolatile = 'v' AND ({INTERPRETED} OR proname = 'pg_notify')"),
        ),
    ];
    format!(
        "{standby} OR pg_catalog.txid_current_if_assigned() IS NULL AND (\
         SELECT only_read IS NOT false AND {} \
         FROM (SELECT pg_catalog.array_agg(relation) AS relations, \
         pg_catalog.bool_and(mode IN ('AccessShareLock', 'SIReadLock')) AS only_read \
         FROM pg_catalog.pg_locks \
         WHERE pid = pg_catalog.pg_backend_pid() AND relation >= {FIRST_USER_OID}) AS locked)",
        tests.join(" AND ")
    )
}
