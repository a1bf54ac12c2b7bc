//! What the server's other sessions are doing.

use crate::Failure;
use crate::dialect::{Activity, Sql, malformed, number};

/// The time, and then each other session that could write a marker: its id, whether it is busy,
/// since when it has been silent, and whether that is hidden. Another role's state is hidden, and
/// `track_activities` can turn any off; such a session may be as old as the server.
const QUERY: &str = "SET LOCAL ROLE NONE;\
    SELECT 0, false, extract(epoch FROM pg_catalog.now())::bigint, false;\
    SELECT pid, coalesce(state = 'active', false), extract(epoch FROM \
    coalesce(xact_start, state_change, pg_catalog.pg_postmaster_start_time()))::bigint, \
    coalesce(xact_start, state_change) IS NULL \
    FROM pg_catalog.pg_stat_get_activity(NULL) \
    WHERE pid <> pg_catalog.pg_backend_pid() \
    AND coalesce(backend_type, 'client backend') = 'client backend' \
    AND datid = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()) \
    AND EXISTS (SELECT FROM pg_catalog.pg_roles, pg_catalog.pg_class \
    WHERE relname = 'jta_markers' AND pg_catalog.pg_has_role(usesysid, pg_roles.oid, 'MEMBER') \
    AND pg_catalog.has_any_column_privilege(pg_roles.oid, pg_class.oid, 'INSERT'))";

struct Session {
    id: u64,
    busy: bool,
    since: i64,
    hidden: bool,
}

pub(super) async fn activity(sql: &mut dyn Sql) -> Result<Activity, Failure> {
    let read = |row: Vec<Vec<u8>>| match row.as_slice() {
        [id, busy, since, hidden] => Ok(Session {
            id: number(id)?,
            busy: busy == b"t",
            since: number(since)?,
            hidden: hidden == b"t",
        }),
        _ => Err(malformed()),
    };
    let rows = sql.run(QUERY).await?.into_iter().map(read).collect::<Result<Vec<_>, _>>()?;
    let (clock, sessions) = rows.split_first().ok_or_else(malformed)?;
    Ok(summarize(clock.since, sessions))
}

/// The server stores each start, so a later look finds the same one whatever the clock has done.
/// An account that sees more may find the start of a session that is hidden here.
fn summarize(now: i64, sessions: &[Session]) -> Activity {
    let ahead = |s: &Session| if s.hidden { Activity::CLOCK_JUMP } else { s.since - now };
    Activity {
        now,
        oldest_branch: sessions.iter().map(|session| now - session.since).fold(0, i64::max),
        margin: sessions.iter().map(ahead).fold(0, i64::max),
        busy: sessions.iter().filter(|session| session.busy).map(|session| session.id).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_margin_covers_a_clock_that_went_back_and_a_hidden_session() {
        let session = |since, hidden| Session { id: 1, busy: false, since, hidden };
        assert_eq!(summarize(50_000, &[session(49_000, false)]).margin, 0);
        let before_the_jump = session(90_000, false);
        assert_eq!(summarize(50_000, &[before_the_jump, session(49_000, false)]).margin, 40_000);
        assert_eq!(summarize(50_000, &[session(10, true)]).margin, 3600);
    }
}
