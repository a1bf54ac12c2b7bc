//! The world around the manager.
//!
//! A `run` draws its `weather` and starts each `node`. Their `client` tasks work in a `store` or in
//! a `subordinate`, over a `link` that fails. The `history` hears of everything, and is the judge.
//! A run across services has the nodes of `wire` instead.
//! Some seeds run the fight for locks of `deadlocks` instead.

mod client;
mod coverage;
mod deadlocks;
mod dice;
pub(crate) mod executor;
mod file_log;
mod history;
mod link;
mod network;
mod node;
mod operator;
mod reader;
mod run;
mod shared_log;
mod store;
mod subordinate;
pub(crate) mod threads;
mod weather;
mod wire;
mod world;

pub use coverage::Coverage;
pub use run::{Failure, Simulation};
