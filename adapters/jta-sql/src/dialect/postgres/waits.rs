//! Who waits for whose locks. Every role may ask, unless an administrator has revoked that.

use std::collections::BTreeMap;

use jta_xa::{LockOwner, LockWait, Xid};

use super::decode;
use crate::Failure;
use crate::dialect::{Facts, Sql, malformed, number};
use crate::waits::fingerprint;

pub(super) const PRIVILEGES: &str = "the account needs SELECT on pg_locks and pg_prepared_xacts, \
    and EXECUTE on pg_lock_status(), pg_prepared_xact() and pg_blocking_pids()";

/// The whole row of `pg_locks` tells one wait from the next: it names the waiter's transaction and
/// the lock, which for a row is the holder's transaction.
const QUERY: &str = "SELECT w.pid, w.locktype, w::text, \
    pg_catalog.array_to_string(pg_catalog.pg_blocking_pids(w.pid), ' '), p.gid \
    FROM pg_catalog.pg_locks w \
    LEFT JOIN pg_catalog.pg_prepared_xacts p ON p.transaction = w.transactionid \
    WHERE NOT w.granted AND w.pid IS NOT NULL";

struct Waiter {
    id: u64,
    /// It is queued behind other waiters for a row.
    queued: bool,
    /// A prepared transaction has no process, and is left out here.
    blockers: Vec<u64>,
    prepared: Option<Xid>,
}

fn read(row: &[Vec<u8>]) -> Result<(u64, Waiter), Failure> {
    let [pid, kind, lock, blockers, name] = row else { return Err(malformed()) };
    let blockers = blockers.split(|byte| *byte == b' ').filter(|pid| !matches!(*pid, b"" | b"0"));
    let waiter = Waiter {
        id: fingerprint([lock]),
        queued: kind == b"tuple",
        blockers: blockers.map(number).collect::<Result<_, _>>()?,
        prepared: decode(name),
    };
    Ok((number(pid)?, waiter))
}

pub(super) async fn lock_waits(sql: &mut dyn Sql, facts: &Facts) -> Result<Vec<LockWait>, Failure> {
    let rows = sql.run(QUERY).await?;
    let waiters = rows.iter().map(|row| read(row)).collect::<Result<BTreeMap<_, _>, _>>()?;
    let session = |number| LockOwner::Session { server: facts.server, number };
    let mut waits = Vec::new();
    for (pid, waiter) in &waiters {
        // Only the first in a row's queue waits for the row's holder, and the others for that first
        // one. They are listed with the holder, or each victim would only be replaced by the next.
        let ahead = waiter.blockers.iter().filter_map(|pid| waiters.get(pid));
        let mut first: Vec<_> = ahead.filter(|ahead| waiter.queued && !ahead.queued).collect();
        if first.is_empty() {
            first.push(waiter);
        }
        for first in first {
            let holders = first.blockers.iter().filter(|holder| *holder != pid).copied();
            let holders = holders.map(session).chain(first.prepared.clone().map(LockOwner::Branch));
            waits.extend(holders.map(|holder| LockWait::new(waiter.id, session(*pid), holder)));
        }
    }
    Ok(waits)
}
