//! A deterministic simulation of the real coordinator, recovery and file log.
//!
//! The source files of `jta-tm` are compiled here over a `platform` with one thread and a virtual
//! clock. One seed decides the workload, the schedule and every fault, so a [`Failure`] replays
//! exactly. `docs/guarantees.md` lists what is checked.

// All of `jta-tm`. Its modules become this crate's, but for `platform`, which is replaced below.
#[allow(dead_code, unexpected_cfgs, unreachable_pub, unused_imports)]
#[allow(clippy::modulo_one, reason = "there is one shard here")]
#[path = "../../../jta-tm/src/lib.rs"]
mod manager;
use manager::*;

// The rules of `jta-http`, which find the manager under the name of its crate.
extern crate self as jta_tm;
#[allow(dead_code)]
#[path = "../../../adapters/jta-http/src/rules/mod.rs"]
mod rules;

mod platform;
mod sim;

pub use sim::{Coverage, Failure, Simulation};
