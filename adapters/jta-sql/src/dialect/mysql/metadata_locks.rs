//! Who waits for whose locks on tables, as around an `ALTER TABLE`, and for those of `GET_LOCK`.
//! MariaDB lists them only with `performance_schema` and its instrument for metadata locks on.

use std::collections::BTreeMap;

use jta_xa::{LockOwner, LockWait};

use super::session;
use super::waits::is_mariadb;
use crate::Failure;
use crate::dialect::{Cause, Facts, Sql, malformed, number};
use crate::waits::fingerprint;

const QUERY: &str = "SELECT HEX(CONCAT_WS('.', l.object_type, l.object_schema, l.object_name)), \
    t.processlist_id, l.lock_type, l.lock_status, \
    CONCAT_WS(' ', l.object_instance_begin, l.owner_event_id) \
    FROM performance_schema.metadata_locks l \
    JOIN performance_schema.threads t ON t.thread_id = l.owner_thread_id \
    WHERE l.object_type IN ('TABLE', 'USER LEVEL LOCK') AND t.processlist_id IS NOT NULL \
    AND l.lock_status IN ('GRANTED', 'PENDING') AND l.object_name IN \
    (SELECT object_name FROM performance_schema.metadata_locks WHERE lock_status = 'PENDING')";

/// Whether a request waits for another session's lock on the same object. A strong request that is
/// still pending also holds back the weak ones.
fn waits_for(request: &[u8], other: &[u8], is_granted: bool) -> bool {
    let excludes = |strong: &[u8], weak: &[u8]| match strong {
        b"EXCLUSIVE" => true,
        b"SHARED_NO_READ_WRITE" => !matches!(weak, b"SHARED" | b"SHARED_HIGH_PRIO"),
        b"SHARED_NO_WRITE" => {
            weak.starts_with(b"SHARED_WRITE") || weak == b"SHARED_UPGRADABLE" || weak == strong
        }
        b"SHARED_READ_ONLY" => weak.starts_with(b"SHARED_WRITE"),
        b"SHARED_UPGRADABLE" => weak == strong,
        _ => false,
    };
    match request {
        _ if is_granted => excludes(request, other) || excludes(other, request),
        b"EXCLUSIVE" | b"SHARED_HIGH_PRIO" => false,
        b"SHARED_READ" | b"SHARED_WRITE" => {
            other != b"SHARED_READ_ONLY" && excludes(other, request)
        }
        _ => other == b"EXCLUSIVE",
    }
}

pub(super) async fn waits(sql: &mut dyn Sql, facts: &Facts) -> Result<Vec<LockWait>, Failure> {
    let rows = match sql.run(QUERY).await {
        Err(failure)
            if is_mariadb(facts)
                && matches!(session::cause(&failure), Cause::Denied | Cause::NoTable) =>
        {
            return Ok(Vec::new());
        }
        rows => rows?,
    };
    let mut objects = BTreeMap::<_, Vec<_>>::new();
    for row in &rows {
        let [object, owner, kind, status, id] = row.as_slice() else { return Err(malformed()) };
        let owner = LockOwner::Session { server: facts.server, number: number(owner)? };
        objects.entry(object).or_default().push((owner, kind, status == b"GRANTED", id));
    }
    let mut waits = Vec::new();
    for locks in objects.values() {
        for (waiter, request, _, id) in locks.iter().filter(|(_, _, granted, _)| !granted) {
            for (holder, kind, granted, other) in locks {
                if holder != waiter && waits_for(request, kind, *granted) {
                    let id = fingerprint([id, other]);
                    waits.push(LockWait::new(id, waiter.clone(), holder.clone()));
                }
            }
        }
    }
    Ok(waits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_waits_only_for_the_locks_that_exclude_it() {
        let rows = [
            ("EXCLUSIVE", "SHARED_READ", true, true),
            ("SHARED_WRITE", "SHARED_READ_ONLY", true, true),
            ("SHARED_READ", "SHARED_NO_WRITE", true, false),
            ("SHARED_WRITE", "SHARED_WRITE", true, false),
            ("SHARED_WRITE", "SHARED_UPGRADABLE", true, false),
            ("SHARED_WRITE", "EXCLUSIVE", false, true),
            ("SHARED_WRITE", "SHARED_READ_ONLY", false, false),
            ("EXCLUSIVE", "SHARED_WRITE", false, false),
            ("EXCLUSIVE", "EXCLUSIVE", false, false),
        ];
        for row @ (request, other, is_granted, expected) in rows {
            assert_eq!(
                waits_for(request.as_bytes(), other.as_bytes(), is_granted),
                expected,
                "{row:?}"
            );
        }
    }
}
