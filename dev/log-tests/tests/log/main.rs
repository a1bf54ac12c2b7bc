//! The tests of every log.

mod contract;
mod crash_loop;
mod damage;
mod failover;
mod files;
mod forks;
mod limits;
mod parsers;
mod pgbouncer;
mod postgres;
mod power;
mod replicas;
mod schedules;
mod settings;
mod shutdown;
mod silence;
mod stored;
mod takeover;
mod votes;

// The file log once more, for `schedules`: on the simulated disk, and under shuttle's scheduler.
#[expect(dead_code, unused_imports, unreachable_pub, reason = "only its writing is used")]
#[path = "../../../../jta-log/src/file/mod.rs"]
mod file;
#[path = "../../../../jta-log/src/state.rs"]
mod state;

use jta_log::{
    Contents, Incarnation, Log, LogError, LogErrorKind, LogId, MarkerSite, Record, Serial,
    WriteError,
};
use jta_lying_disk::disk;
use schedules::sync;
