//! The simulation's quick run, and the manager's sources once more, under shuttle's threads.

// All of `jta-tm`. Its modules become this crate's, but for `platform`, which is replaced below.
#[allow(dead_code, unexpected_cfgs, unreachable_pub, unused_imports)]
#[allow(clippy::modulo_one, reason = "there is one shard here")]
#[path = "../../../../jta-tm/src/lib.rs"]
mod manager;
use manager::*;

mod platform;
mod schedules;
mod seeds;
mod wire;
