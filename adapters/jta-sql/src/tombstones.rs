//! Deleting the tombstones of a last resource once no commit can come that they must stop.
//!
//! A tombstone stops a late commit, such as that of a frozen process that wakes. A manager ends
//! every branch before any of them votes, and settles a key only after a vote or a commit. So the
//! late commit comes on a session that held the ended branch when the tombstone was written, since
//! a branch is lost with its session. Until then that session stays in one transaction. If the branch
//! has done nothing, the server may know of no transaction, but then the session stays silent. That
//! holds for every release of the adapter.
//!
//! A tombstone is therefore deleted only when the server shows that no transaction is as old, and
//! that no session has been silent for as long. Where the account cannot see a session, only the
//! server's restart proves that. Behind a pooler the silence of a server's session says nothing of a
//! client, so there a last resource begins its transaction before its branch ends.
//!
//! The column `settled` of a tombstone holds the time at which a collection first saw it, plus a
//! [margin](Activity::margin) for the server's clock. Every session must have begun after that.

use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use jta_xa::{XaCode, XaError, XaResult, Xid};

use crate::branch::Work;
use crate::dialect::{Activity, Sql, from_hex, malformed, number};
use crate::session::SessionGuard;
use crate::{Connection, Failure, Wire};

/// The least time between two collections by one source.
const INTERVAL: Duration = Duration::from_secs(60);
/// The most tombstones that one collection looks at.
const MOST: usize = 10_000;
/// How often a collection looks for the sessions that were busy to be idle.
const LOOKS: usize = 20;
/// A smaller value of `settled` is a count, and no time.
const FIRST_TIME: i64 = 1_000_000_000;

impl<W: Wire> Connection<W> {
    /// Shows the server an ended branch that has run no statement, if a pooler would hide it.
    pub(crate) async fn begin_behind_pooler(&self, xid: &Xid) -> XaResult<()> {
        let hidden = self.table().find(xid).and_then(|branch| {
            let hidden = branch.work == Work::NotBegun && branch.session.facts.pooler.is_some();
            hidden.then(|| (branch.serial, branch.declared, Arc::clone(&branch.session)))
        });
        let Some((serial, declared, session)) = hidden else { return Ok(()) };
        let begin = async {
            let mut guard = session.lock_to_complete().await?;
            let begins = self.table().numbered(serial).is_some_and(|branch| {
                let begins = branch.work == Work::NotBegun;
                if begins {
                    branch.work = Work::Empty;
                }
                begins
            });
            if let Some(begin) =
                self.dialect().begin(&session.facts, serial, declared).filter(|_| begins)
            {
                let answer = guard.run(&begin).await?;
                *session.pooled() = self.dialect().pooled_transaction(answer)?;
            }
            Ok(())
        };
        Box::pin(begin).await.map_err(|failure: Failure| {
            session.close("the connection was closed because a branch failed to begin");
            XaError::new(XaCode::RB_COMM_FAIL, failure)
        })
    }

    /// Collects tombstones, unless this source has done so lately. A failure only puts that off.
    pub(crate) async fn collect_tombstones_if_due(&self) {
        {
            let mut last =
                self.source().last_collection().lock().unwrap_or_else(PoisonError::into_inner);
            if self.info().is_replica() || last.is_some_and(|last| last.elapsed() < INTERVAL) {
                return;
            }
            *last = Some(Instant::now());
        }
        let Ok(mut guard) = self.lock_free_session().await else { return };
        if let Err(error) = self.unless_no_table(self.collect(&mut guard).await) {
            tracing::warn!(database = %self.source().url(), %error, "cannot collect tombstones");
        }
    }

    async fn collect(&self, guard: &mut SessionGuard<W>) -> Result<(), Failure> {
        let table = guard.session.facts.markers.clone();
        // A write that searched the table would wait for each marker that is being committed.
        let query = format!(
            "SELECT {}, settled FROM {table} WHERE length(payload) = 0 AND length(id) > 0 \
             ORDER BY settled LIMIT {MOST}",
            self.dialect().hex("id")
        );
        let read = |row: Vec<Vec<u8>>| match row.as_slice() {
            [id, settled] => Ok((from_hex(id)?, number::<i64>(settled)?)),
            _ => Err(malformed()),
        };
        let tombstones: Vec<_> =
            guard.run(&query).await?.into_iter().map(read).collect::<Result<_, _>>()?;
        if tombstones.is_empty() {
            return Ok(());
        }
        let activity = self.dialect().activity(guard).await?;
        let keys = |times: std::ops::Range<i64>| -> Vec<&[u8]> {
            let found = tombstones.iter().filter(|(_, time)| times.contains(time));
            found.map(|(key, _)| key.as_slice()).collect()
        };
        let stamp = format!("UPDATE {table} SET settled = {}", activity.now + activity.margin);
        let unstamped = format!("length(payload) = 0 AND settled < {FIRST_TIME}");
        self.change_rows(guard, &stamp, &keys(0..FIRST_TIME), &unstamped).await?;

        let horizon = activity.now - activity.oldest_branch;
        let expired = keys(FIRST_TIME..horizon);
        if expired.is_empty() || !self.busy_sessions_finish(guard, activity).await? {
            return Ok(());
        }
        // Another collection may have deleted one, and recovery written it anew.
        let still =
            format!("length(payload) = 0 AND settled >= {FIRST_TIME} AND settled < {horizon}");
        self.change_rows(guard, &format!("DELETE FROM {table}"), &expired, &still).await
    }

    /// A session that is busy may have just woken, with the very commit that must be stopped.
    async fn busy_sessions_finish(
        &self,
        sql: &mut dyn Sql,
        first: Activity,
    ) -> Result<bool, Failure> {
        let mut busy = first.busy;
        for _ in 0..LOOKS {
            if busy.is_empty() {
                break;
            }
            let still = self.dialect().activity(sql).await?.busy;
            busy.retain(|session| still.contains(session));
        }
        Ok(busy.is_empty())
    }
}
