//! What the server's other sessions are doing.

use crate::Failure;
use crate::dialect::{Activity, Sql, malformed, number};

/// The time, and then each other session that could write a marker: its id, whether it is busy,
/// and since when it has been silent. Another role's state is hidden, and `track_activities` can
/// turn any off; such a session may be as old as the server.
const QUERY: &str = "SET LOCAL ROLE NONE;\
    SELECT 0, false, extract(epoch FROM pg_catalog.now())::bigint;\
    SELECT pid, coalesce(state = 'active', false), extract(epoch FROM \
    coalesce(xact_start, state_change, pg_catalog.pg_postmaster_start_time()))::bigint \
    FROM pg_catalog.pg_stat_get_activity(NULL) \
    WHERE pid <> pg_catalog.pg_backend_pid() \
    AND coalesce(backend_type, 'client backend') = 'client backend' \
    AND datid = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()) \
    AND EXISTS (SELECT FROM pg_catalog.pg_roles, pg_catalog.pg_class \
    WHERE relname = 'jta_markers' AND pg_catalog.pg_has_role(usesysid, pg_roles.oid, 'MEMBER') \
    AND pg_catalog.has_any_column_privilege(pg_roles.oid, pg_class.oid, 'INSERT'))";

pub(super) async fn activity(sql: &mut dyn Sql) -> Result<Activity, Failure> {
    let read = |row: Vec<Vec<u8>>| match row.as_slice() {
        [id, busy, time] => Ok((number::<u64>(id)?, busy == b"t", number::<i64>(time)?)),
        _ => Err(malformed()),
    };
    let rows = sql.run(QUERY).await?.into_iter().map(read).collect::<Result<Vec<_>, _>>()?;
    let (&(_, _, now), sessions) = rows.split_first().ok_or_else(malformed)?;
    Ok(Activity {
        now,
        oldest_branch: sessions.iter().map(|(_, _, since)| now - since).fold(0, i64::max),
        busy: sessions.iter().filter(|(_, busy, _)| *busy).map(|(id, ..)| *id).collect(),
    })
}
