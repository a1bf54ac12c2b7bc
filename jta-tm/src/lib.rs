//! A transaction manager: a program changes several databases and queues in one transaction, and
//! all of it happens or none, whatever crashes.
//!
//! You do not need it for one database, whose own transactions are simpler and faster. With two or
//! more, take this crate, `jta-pool`, and an adapter for each store: `jta-postgres`, `jta-mysql`,
//! `jta-sqlx`, `jta-activemq`, `jta-jdbc`, `jta-redb` or `jta-xa-switch`.
//!
//! ```
//! use jta_pool::Pool;
//! use jta_redb::RedbSource;
//! use jta_tm::Manager;
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = |name| folder.path().join(name);
//! let tm = Manager::open(path("txlog"))?;
//! let orders = Pool::new(&tm, "orders", RedbSource::open(path("orders.redb"))?)?;
//! let billing = Pool::new(&tm, "billing", RedbSource::open(path("billing.redb"))?)?;
//!
//! // `Ok` commits both writes, and `Err` or a panic neither. A crash never leaves just one.
//! tm.run(|| -> Result<(), Box<dyn std::error::Error>> {
//!     orders.get()?.put(b"order 1", b"a kettle")?;
//!     billing.get()?.put(b"order 1", b"40 euros")?;
//!     Ok(())
//! })?;
//! assert!(billing.get()?.get(b"order 1")?.is_some());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Three ways to draw the boundary
//!
//! | Form | Commits | Rolls back |
//! |---|---|---|
//! | [`Manager::run`], and [`Manager::scope`] for an [`Attribute`], a timeout or retries; the same as `#[transactional]` on a function, or as the layer of `jta-tower` | on `Ok` | on `Err` or a panic |
//! | [`Manager::guard`] | on [`Guard::commit`] | on drop |
//! | [`UserTransaction`] and [`TransactionManager`], the specification's calls | on `commit` | on `rollback` |
//!
//! # What a commit tells you
//!
//! | Result | The work | Run it again? |
//! |---|---|---|
//! | `Ok` | has committed, and is visible unless the [`Receipt`] names a pending resource | no |
//! | [`ErrorKind::Rollback`] | has not happened, and will not | safe |
//! | [`ErrorKind::OutcomeUnknown`] | may have committed; unless a resource lost a branch, recovery makes it all or nothing | not before you have looked |
//! | the heuristic kinds | was ended by a resource on its own, and is recorded for an operator | only if [`Error::is_retry_safe`] |
//!
//! # Deadlocks
//!
//! No database sees a deadlock that spans two. The manager does, and rolls back the youngest
//! transaction of the cycle with [`Cause::Deadlock`]. [`Scope::run_retrying`] runs it again.
//!
//! # What it does not give
//!
//! A transaction is atomic, but a reader can see one store's commit a moment before another's,
//! unless it asks for [one snapshot](Scope::snapshot). And a prepared branch holds its locks until recovery runs, so a crashed
//! process must come back with its log, or share one through `jta-log-postgres`.
//!
//! # After a crash
//!
//! Open the same log and register the same resources under the same names, which creating the pools
//! does. Recovery starts by itself. [`Manager::stats`] shows what it still owes, and each problem is
//! one `tracing` warning.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `tokio` | `Manager::run_async` and the other async forms, on the same manager and log |
//! | `macros` | the attribute `#[transactional]`, which runs a function in a scope |
//! | `metrics` | the figures of [`Stats`], through the `metrics` crate |

// The layers, from the bottom up. Each uses only those before it, which `tests/layers.rs` checks.
pub(crate) mod config;
pub(crate) mod limits;

pub(crate) mod platform;

pub(crate) mod protocol;

pub(crate) mod io;

pub(crate) mod recovery;

pub(crate) mod transaction;

pub(crate) mod api;

pub use api::{
    Attribute, Builder, Guard, Manager, Plan, PreparedBranch, Scope, SubordinateClient,
    SubordinateConnection, SubordinateSource, Terminator, list_branches, resolve_branches,
};
pub use jta_api;
#[cfg(feature = "tokio")]
pub use jta_api::{AsyncSynchronization, AsyncTransaction, AsyncTransactionManager, BoxFuture};
pub use jta_api::{
    BoxError, Cause, Characteristics, Enlister, Error, ErrorKind, Fault, IsolationLevel, Receipt,
    Result, Status, Synchronization, Transaction, TransactionId, TransactionManager,
    UserTransaction,
};
pub use jta_log;
pub use jta_log::{LogError, LogErrorKind, MemoryLog};
/// ```
/// use jta_tm::{Error, Manager, Status, UserTransaction, transactional};
/// use std::time::Duration;
///
/// #[transactional(manager = tm, timeout = Duration::from_secs(5), retries = 3)]
/// fn place(tm: &Manager, item: String) -> Result<String, Error> {
///     assert_eq!(tm.status(), Status::Active);
///     Ok(item)
/// }
///
/// # let tm = Manager::with_log(jta_tm::MemoryLog::new())?;
/// place(&tm, "a kettle".to_owned())?;
/// # Ok::<(), Error>(())
/// ```
///
/// It needs the `macros` feature. A function that cannot report a failed commit does not compile:
///
/// ```compile_fail,E0277
/// #[jta_tm::transactional(manager = tm)]
/// fn place(tm: &jta_tm::Manager) -> std::io::Result<()> {
///     Ok(())
/// }
/// ```
///
#[cfg(feature = "macros")]
pub use jta_macros::transactional;
pub use jta_xa;
pub use recovery::{Recovery, Resolution, Stranger};
pub use transaction::{Latency, Stats};
