//! Calls to resources and to the log. This layer chooses the thread that makes a call, gives it a
//! deadline, and turns a panic into an error. It knows nothing of transactions.
//!
//! | File | Job |
//! |---|---|
//! | `watch`, `job` | wait for a value, a time, or work on another thread |
//! | `task` | finish a future that its task has dropped |
//! | `dispatcher` | choose where a call runs |
//! | `resource` | make one XA call, on a blocking or an async connection |
//! | `phase` | make the calls of one phase side by side |
//! | `spare` | keep connections for finishing the branches of other instances |
//! | `registry` | hold the registered resources, and open connections for recovery |
//! | `log_writer` | force records, and make the other calls to the log |
//! | `local_hold`, `shared_hold` | make decisions wait while a snapshot opens: in this process, or in every instance |
//! | `lock_waits` | ask resources and other instances who waits for whom |
//! | `shared` | hold all of that for one manager |

mod dispatcher;
mod job;
mod local_hold;
mod lock_waits;
mod log_writer;
mod phase;
mod registry;
mod resource;
mod shared;
mod shared_hold;
mod spare;
#[cfg(feature = "tokio")]
mod task;
mod watch;

pub(crate) use dispatcher::{Answer, Caller, Dispatcher};
pub(crate) use job::catch_panic;
pub(crate) use lock_waits::WaitSources;
pub(crate) use log_writer::log_failure;
pub(crate) use phase::Phase;
pub(crate) use registry::{Connection, Registered, Registry, Source, check_name};
pub(crate) use resource::{BranchId, Resource, SavepointCall};
pub(crate) use shared::{Io, shutting_down};
pub(crate) use shared_hold::{SharedHold, SiteConnections};
#[cfg(feature = "tokio")]
pub(crate) use task::{Unstoppable, await_callback};
pub(crate) use watch::{Waiters, Watch, before, earlier, from_now, later, unless, yield_now};
