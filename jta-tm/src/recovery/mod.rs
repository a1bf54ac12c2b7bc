//! Finishing what completions and earlier runs have left.
//!
//! The `ledger` holds it. One task for each resource (`station`) makes a `pass` over that resource
//! from time to time, so a dead one delays no other. The `supervisor` reads and rewrites the log.

mod duty;
mod entry;
mod ledger;
mod operator;
mod pass;
mod presumption;
mod report;
mod station;
mod supervisor;

pub(crate) use duty::Duty;
pub(crate) use entry::Entry;
pub(crate) use ledger::Ledger;
pub use operator::Resolution;
pub use report::{Recovery, Stranger};
pub(crate) use station::{Station, attend};
pub(crate) use supervisor::supervise;
