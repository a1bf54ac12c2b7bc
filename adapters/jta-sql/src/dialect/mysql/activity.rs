//! What the server's other sessions are doing.

use super::session;
use crate::Failure;
use crate::dialect::{Activity, Cause, Sql, last_row, malformed, number};

pub(super) async fn activity(sql: &mut dyn Sql) -> Result<Activity, Failure> {
    let [now, own] = last_row(sql.run("SELECT UNIX_TIMESTAMP(), CONNECTION_ID() LIMIT 1").await?)?;
    // These servers give a session's age, not its start, so the start moves if the clock does.
    let (now, margin) = (number(now)?, Activity::CLOCK_JUMP);
    let mut activity = Activity { now, oldest_branch: 0, margin, busy: Default::default() };
    // InnoDB gives times in the system's zone. The query fails without PROCESS, where the list of
    // sessions would leave other accounts out.
    let query = "SELECT COALESCE(MAX(TIMESTAMPDIFF(SECOND, trx_started, \
        CONVERT_TZ(UTC_TIMESTAMP(), '+00:00', 'SYSTEM'))), 0) \
        FROM information_schema.innodb_trx WHERE trx_mysql_thread_id <> 0 LIMIT 1";
    match sql.run(query).await {
        Err(failure) if session::cause(&failure) == Cause::Denied => {
            let [_, uptime] = last_row(sql.run("SHOW GLOBAL STATUS LIKE 'Uptime'").await?)?;
            return Ok(Activity { oldest_branch: number(uptime)?, ..activity });
        }
        rows => activity.oldest_branch = last_row(rows?).and_then(|[age]| number(age))?,
    }
    // InnoDB does not know a branch that has touched no table.
    for row in sql.run("SHOW PROCESSLIST").await? {
        let [id, user, _, _, command, seconds, ..] = row.as_slice() else {
            return Err(malformed());
        };
        // The server's own threads, and those that feed replicas, have other users or commands.
        if id == own.as_bytes() || user == b"system user" {
            continue;
        }
        match command.as_slice() {
            b"Sleep" => activity.oldest_branch = activity.oldest_branch.max(number(seconds)?),
            b"Query" | b"Killed" => drop(activity.busy.insert(number(id)?)),
            _ => {}
        }
    }
    Ok(activity)
}
