//! Who waits for whose row locks in InnoDB.
//!
//! InnoDB answers from a cache, which it renews only if nobody has read it for 0.1 s. Readers that
//! each kept that pause could together keep the cache stale for ever, and a cycle that has long
//! ended would be seen twice. So all readers wait for the same ticks of the server's clock, and each
//! takes the cache for fresh only if it shows the reader's own statement.

use std::collections::BTreeSet;

use jta_xa::{LockOwner, LockWait};

use super::{metadata_locks, random_name, session, xa};
use crate::dialect::{Facts, Sql, malformed, number};
use crate::waits::fingerprint;
use crate::{Failure, Rows};

const TICK_MICROSECONDS: u32 = 125_000;
/// A reader that wakes late for one tick makes the next one stale.
const TRIES: usize = 3;

pub(super) fn is_mariadb(facts: &Facts) -> bool {
    facts.identity.starts_with("mariadb:")
}

pub(super) fn privileges(facts: &Facts) -> &'static str {
    match is_mariadb(facts) {
        true => "the account needs PROCESS",
        false => {
            "the account needs PROCESS, and SELECT on data_lock_waits, metadata_locks and threads \
             in performance_schema"
        }
    }
}

/// A row of `innodb_trx`.
struct Transaction<'a> {
    /// MariaDB gives 0 to all that have only read.
    id: &'a [u8],
    /// A prepared branch has no session, and 0 here.
    session: u64,
    /// The lock that it waits for, if any.
    request: &'a [u8],
    wait_id: u64,
}

/// Returns `None` if the cache stays stale.
pub(super) async fn lock_waits(
    sql: &mut dyn Sql,
    facts: &Facts,
) -> Result<Option<Vec<LockWait>>, Failure> {
    for _ in 0..TRIES {
        let rows = read_cache(sql, facts).await?;
        if rows.iter().any(|row| row.first().is_some_and(|kind| kind == b"fresh")) {
            let mut waits = join(sql, facts, &rows).await?;
            waits.extend(metadata_locks::waits(sql, facts).await?);
            return Ok(Some(waits));
        }
    }
    Ok(None)
}

async fn read_cache(sql: &mut dyn Sql, facts: &Facts) -> Result<Rows, Failure> {
    let waits = match is_mariadb(facts) {
        true => {
            "requesting_trx_id, requested_lock_id, blocking_trx_id, '' \
             FROM information_schema.innodb_lock_waits"
        }
        false => {
            "requesting_engine_transaction_id, '', blocking_engine_transaction_id, '' \
             FROM performance_schema.data_lock_waits"
        }
    };
    let (mark, tick) = (random_name()?, TICK_MICROSECONDS);
    let query = format!(
        "START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY;\
         DO '{mark}', SLEEP(({tick} - MICROSECOND(NOW(6)) % {tick}) / 1e6);\
         SELECT IF(INSTR(trx_query, '{mark}'), 'fresh', 'transaction'), trx_id, \
         trx_requested_lock_id, trx_mysql_thread_id, CONCAT_WS(' ', trx_started, trx_wait_started) \
         FROM information_schema.innodb_trx WHERE INSTR(trx_query, '{mark}') \
         OR trx_lock_structs > 0 AND trx_state IN ('RUNNING', 'LOCK WAIT');\
         SELECT DISTINCT 'wait', {waits};{}",
        session::ROLLBACK
    );
    let rows = sql.run(&query).await;
    if rows.is_err() {
        // If this fails too, the session is lost.
        let _ = sql.run(session::ROLLBACK).await;
    }
    rows
}

async fn join(sql: &mut dyn Sql, facts: &Facts, rows: &Rows) -> Result<Vec<LockWait>, Failure> {
    let (mut transactions, mut pairs) = (Vec::new(), Vec::new());
    for row in rows {
        let [kind, id, request, other, times] = row.as_slice() else { return Err(malformed()) };
        if kind == b"transaction" {
            let (session, wait_id) = (number(other)?, fingerprint([id, request, times]));
            transactions.push(Transaction { id, session, request, wait_id });
        } else if kind == b"wait" {
            pairs.push((id.as_slice(), request.as_slice(), other.as_slice()));
        }
    }
    transactions.sort_unstable_by_key(|transaction| (transaction.id, transaction.session));
    let with_id = |id: &[u8]| {
        let start = transactions.partition_point(|transaction| transaction.id < id);
        &transactions[start..transactions.partition_point(|transaction| transaction.id <= id)]
    };
    // The server does not say which prepared branch a transaction is.
    let mut prepared = BTreeSet::new();
    if pairs.iter().any(|(.., blocker)| with_id(blocker).iter().any(|it| it.session == 0)) {
        prepared.extend(xa::recover(sql).await?.into_iter().map(|(xid, _)| xid));
    }
    let session = |number| LockOwner::Session { server: facts.server, number };
    let mut waits = Vec::new();
    for (id, request, blocker) in pairs {
        let waits_here =
            |it: &&Transaction<'_>| it.request == request || id != b"0" && !it.request.is_empty();
        let waiters: Vec<_> = with_id(id).iter().filter(waits_here).collect();
        for waiter in &waiters {
            let blockers = with_id(blocker).iter().filter(|it| it.session != waiter.session);
            // Of several readers that wait for one row, some may be ahead of a waiting writer.
            if waiters.len() > 1
                && blockers.clone().any(|it| !it.request.is_empty() && on_same_row(it, waiter))
            {
                continue;
            }
            let holders = blockers.flat_map(|blocker| match blocker.session {
                0 => prepared.iter().cloned().map(LockOwner::Branch).collect(),
                number => vec![session(number)],
            });
            let id = fingerprint([&waiter.wait_id.to_be_bytes()[..], blocker]);
            waits.push(LockWait::one_of(id, session(waiter.session), holders.collect()));
        }
    }
    Ok(waits)
}

/// MariaDB names a lock by its transaction, a colon, and what it locks.
fn on_same_row(one: &Transaction<'_>, other: &Transaction<'_>) -> bool {
    one.request.strip_prefix(one.id) == other.request.strip_prefix(other.id)
}
