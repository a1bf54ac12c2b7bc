//! The command with PostgreSQL behind PgBouncer in transaction mode.

use jta_servers::PgBouncer;

use crate::pair::{Pair, flags, log_id};
use crate::workdir::WorkDir;

/// Returns the drill's count of failed transactions, by their kind.
fn drill(more: &str) -> serde_json::Value {
    let (pair, dir) = (Pair::new(), WorkDir::new());
    let bouncer = PgBouncer::start(&pair.0[0]);
    let flags = flags([bouncer.url(), pair.0[1].url()]);
    let line = format!("drill --json --log log {flags} --threads 8 --seconds 2 --acks acks {more}");
    let report = dir.start(&line).end_whenever().exits(0).json();
    pair.audit_balanced(&log_id(&dir, "log"), &dir.lines("acks"));
    report["failed"].clone()
}

#[test]
fn no_transaction_of_a_drill_fails_through_pgbouncer() {
    assert_eq!(drill("--kills 0"), serde_json::json!({}));
}

#[test]
fn a_drill_with_kills_holds_through_pgbouncer() {
    drill("--kills 3");
    drill("--kills 3 --async --last-resource a");
}
