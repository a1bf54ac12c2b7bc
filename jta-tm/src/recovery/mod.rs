//! Finishing what completions and earlier runs have left.
//!
//! One task reads the log. One more task for each resource makes a pass over that resource from
//! time to time, so a dead resource delays no other.
//!
//! | File | Job |
//! |---|---|
//! | `table` | hold the unfinished transactions, and say in which state a transaction is |
//! | `trigger` | say when a task runs next |
//! | `resource` | hold what recovery remembers of one resource |
//! | `service` | take over from completions, and rewrite and retire records |
//! | `presumed_abort` | decide a transaction that the log has no record of |
//! | `markers` | ask after a last resource's markers, and delete them |
//! | `pass` | scan one resource, and retry its branches |
//! | `tasks` | run the passes, and read the log |
//! | `committing` | tell a snapshot which unfinished transactions it could see in part |
//! | `operator`, `report` | carry out an operator's decision, and say what is left |
//! | `shared_subordinate` | end a subordinate on a shared log, whichever instance prepared it |
//! | `shared_entries` | keep the owner's entry of such a subordinate in step with its record |

mod committing;
mod markers;
mod operator;
mod pass;
mod presumed_abort;
mod report;
mod resource;
mod service;
mod shared_entries;
mod shared_subordinate;
mod table;
mod tasks;
mod trigger;

pub use operator::Resolution;
pub(crate) use report::Backlog;
pub use report::{Recovery, Stranger};
pub(crate) use service::{InFlight, RecoveryService};
pub(crate) use shared_subordinate::{Action, is_gone};
pub(crate) use table::Entry;
