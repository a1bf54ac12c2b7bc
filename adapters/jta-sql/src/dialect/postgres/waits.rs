//! Who waits for whose locks. Every role may ask, unless an administrator has revoked that.

use std::collections::BTreeMap;

use jta_xa::{LockOwner, LockWait};

use super::decode;
use crate::Failure;
use crate::dialect::{Sql, malformed, number};
use crate::waits::fingerprint;

pub(super) const PRIVILEGES: &str = "the account needs SELECT on pg_locks and pg_prepared_xacts, \
    and EXECUTE on pg_lock_status(), pg_prepared_xact() and pg_blocking_pids()";

/// Tells a running server from every other, also from a standby or a copy of its data.
pub(super) const SERVER: &str =
    "(extract(epoch FROM pg_catalog.pg_postmaster_start_time()) * 1000000)::bigint";

/// The whole row of `pg_locks` tells one wait from the next: it names the waiter's transaction and
/// the lock, which for a row is the holder's transaction. A prepared transaction has no process. Its
/// locks share a virtual id with the lock on its own id, which leads to its name.
fn query() -> String {
    let object = |lock| {
        let columns = "locktype database relation page tuple transactionid classid objid objsubid";
        columns.split(' ').map(|column| format!("{lock}.{column}")).collect::<Vec<_>>().join(",")
    };
    format!(
        "WITH locks AS (SELECT * FROM pg_catalog.pg_locks) \
         SELECT {SERVER}, w.pid, w.locktype, w::text, pg_catalog.array_to_string(blockers, ' '), \
         CASE WHEN 0 = ANY (blockers) THEN (SELECT pg_catalog.string_agg(p.gid, ' ') FROM locks h \
         JOIN locks own ON own.virtualtransaction = h.virtualtransaction AND own.pid IS NULL \
         JOIN pg_catalog.pg_prepared_xacts p ON p.transaction = own.transactionid \
         WHERE h.pid IS NULL AND ({}) IS NOT DISTINCT FROM ({})) END \
         FROM locks w, pg_catalog.pg_blocking_pids(w.pid) blockers \
         WHERE NOT w.granted AND w.pid IS NOT NULL",
        object("h"),
        object("w")
    )
}

struct Waiter {
    server: u64,
    id: u64,
    /// It is queued behind other waiters for a row.
    queued: bool,
    blockers: Vec<u64>,
    /// It also waits for one of these, if they all are branches.
    prepared: Option<Vec<LockOwner>>,
}

fn read(row: &[Vec<u8>]) -> Result<(u64, Waiter), Failure> {
    let [server, pid, kind, lock, blockers, names] = row else { return Err(malformed()) };
    let blockers = blockers.split(|byte| *byte == b' ').filter(|pid| !matches!(*pid, b"" | b"0"));
    let prepared =
        names.split(|byte| *byte == b' ').map(|name| decode(name).map(LockOwner::Branch));
    let waiter = Waiter {
        server: number(server)?,
        id: fingerprint([lock]),
        queued: kind == b"tuple",
        blockers: blockers.map(number).collect::<Result<_, _>>()?,
        prepared: prepared.collect(),
    };
    Ok((number(pid)?, waiter))
}

pub(super) async fn lock_waits(sql: &mut dyn Sql) -> Result<Vec<LockWait>, Failure> {
    let rows = sql.run(&query()).await?;
    let waiters = rows.iter().map(|row| read(row)).collect::<Result<BTreeMap<_, _>, _>>()?;
    let mut waits = Vec::new();
    for (pid, waiter) in &waiters {
        let session = |number| LockOwner::Session { server: waiter.server, number };
        // Only the first in a row's queue waits for the row's holder, and the others for that first
        // one. They are listed with the holder, or each victim would only be replaced by the next.
        let ahead = waiter.blockers.iter().filter_map(|pid| waiters.get(pid));
        let mut first: Vec<_> = ahead.filter(|ahead| waiter.queued && !ahead.queued).collect();
        if first.is_empty() {
            first.push(waiter);
        }
        for first in first {
            let holders = first.blockers.iter().filter(|holder| *holder != pid);
            let holders =
                holders.map(|holder| vec![session(*holder)]).chain(first.prepared.clone());
            waits
                .extend(holders.map(|holders| LockWait::one_of(waiter.id, session(*pid), holders)));
        }
    }
    Ok(waits)
}
