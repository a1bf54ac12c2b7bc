//! The manager through its public API, over scripted resources.

mod after_commit;
mod attributes;
mod deadlocks;
mod enlistment;
mod last_resource;
mod lifecycle;
mod limits;
mod nested;
#[cfg(feature = "tokio")]
mod nested_tasks;
mod observability;
mod operator;
mod outcomes;
mod ownership;
#[cfg(feature = "tokio")]
mod pressure;
mod read_only;
mod recovery;
mod rig;
mod sending;
mod snapshots;
mod subordinate;
mod synchronizations;
mod takeover;
#[cfg(feature = "tokio")]
mod tasks;
#[cfg(feature = "tokio")]
mod threads_of_tasks;
mod timeouts;
#[cfg(feature = "macros")]
mod transactional;
