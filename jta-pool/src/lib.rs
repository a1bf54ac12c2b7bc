//! Connection pools whose connections join the caller's transaction by themselves, so that an
//! application never sees an XID. They work over any data source of `jta-xa` and any manager of
//! `jta-api`.
//!
//! You do not need this crate for work that one database's own transactions cover, nor if you
//! enlist resources yourself.
//!
//! ```
//! use jta_api::BoxError;
//! use jta_pool::Pool;
//! use jta_tck::script::ScriptedSource; // Stands in for an adapter's source, such as `PgSource`.
//!
//! # let tm = jta_tm::Manager::with_log(jta_tm::MemoryLog::new())?;
//! let orders = Pool::new(&tm, "orders", ScriptedSource::new("orders"))?;
//! let billing = Pool::builder().max_size(4).build(&tm, "billing", ScriptedSource::new("billing"))?;
//!
//! tm.run(|| -> Result<(), BoxError> {
//!     orders.get()?.write("order 1", "a bicycle")?;
//!     billing.get()?.write("invoice 1", "450")?;
//!     Ok(())
//! })?;
//!
//! // Outside a transaction, a connection is an ordinary one.
//! assert_eq!(billing.get()?.read("invoice 1")?.as_deref(), Some("450"));
//! # Ok::<(), BoxError>(())
//! ```
//!
//! # What a borrow gives
//!
//! [`Pool::get`] returns the adapter's own client. Where it was borrowed decides what it may do:
//!
//! | Borrowed | Used | Result |
//! |---|---|---|
//! | in a transaction | in that one, on any thread that has it | the work is part of it |
//! | in a transaction | while it is suspended, or under another | the statement fails |
//! | in a transaction | after it has ended or timed out | the statement fails |
//! | outside any | outside any | an ordinary connection |
//! | outside any | in a transaction | the statement fails |
//!
//! All borrows of one transaction share one connection, so they see each other's writes and never
//! wait for each other's locks. It goes back to the pool when the transaction is over and the last
//! client is dropped.
//!
//! # Session settings
//!
//! Session settings stay with the connection, so the next borrower sees them.
//! [`reset_sessions`](Builder::reset_sessions) undoes them between borrowers, and
//! [`on_connect`](Builder::on_connect) sets up each new session.
//!
//! # Choosing a size
//!
//! A transaction holds its connection to the end, also while it is suspended. Allow one for each
//! transaction that should run at a time, and one more for each level of `RequiresNew`.
//!
//! # Overload
//!
//! If there are more callers than connections, the callers queue. They do not stop each other, even
//! if they take several pools in different orders, or a second connection under `RequiresNew`.
//!
//! - The oldest caller is served first. A caller that holds a connection is as old as that borrow,
//!   so it finishes before later callers start. Once it gives a connection back, it counts as new.
//! - The pools notice when callers take them in a cycle. Each pool of the cycle then reserves a
//!   connection for the callers that hold one, another for those that hold two, and so on. Pools
//!   that are too small for that serve one caller at a time.
//! - A new pool starts with up to three connections reserved. A reservation ends when borrowers
//!   have waited beside it and nobody has used it: after about two seconds, or sooner in a new or a
//!   busy pool. Nor does a borrower wait beside a free connection for one that has been held for
//!   15 seconds, or for half of the wait limit.
//! - If transactions do deadlock before the pools have learned their order, the borrow of the
//!   youngest fails at once. That transaction rolls back, and `run_retrying` runs it again.
//!
//! A pool cannot see row locks. It shows its waits to the manager, which ends the deadlocks that run
//! through both. Nor can it be sure who has a client that was borrowed outside a transaction or in
//! one that was suspended by hand. Reservations prevent the usual deadlocks through those. Any other
//! lasts until the [wait limit](Builder::wait_limit).
//!
//! # Health
//!
//! A connection in steady use is lent without a round trip. It is pinged first if it has
//! [been idle](Builder::check_after), or if another was found broken since it was last checked. If
//! the ping fails, or has no answer in half of the time that is left, the borrower gets a new
//! connection. So after a restart or a failover, each old connection fails one borrower at most.
//!
//! While a pool has idle connections, a thread of its own closes those that are
//! [too old](Builder::max_lifetime) or [idle for too long](Builder::idle_timeout).
//!
//! A forked child cannot use a pool or a client that it inherited: it gets an error. It may drop
//! them, and the parent's connections stay open.
//!
//! # Why not r2d2, bb8 or deadpool
//!
//! r2d2 0.8, the blocking one, connects on threads of its own and backs off for up to half the wait
//! limit. A borrower therefore learns of a dead server only when its wait runs out, with the cause
//! flattened to text, and may wait long after the server is back. It also serves waiters in no
//! order. bb8 and deadpool need tokio, which a blocking program should not have to compile. Here the
//! borrower connects, the pools know which transaction waits for which, and both pools are one
//! piece of code.
//!
//! # Features
//!
//! - `tokio`: `AsyncPool`, the same pool for async data sources.

mod admission;
#[cfg(feature = "tokio")]
mod async_pool;
mod blocked;
mod borrow;
mod builder;
mod connections;
mod enlistment;
mod idle;
mod mode;
mod pool;
mod setup;
mod shared;
mod turn;

use std::sync::{Mutex, MutexGuard, PoisonError};

#[cfg(feature = "tokio")]
pub use async_pool::AsyncPool;
pub use builder::Builder;
pub use connections::Stats;
pub use jta_api;
pub use jta_xa;
pub use pool::Pool;

/// No code of a driver or an application runs under this crate's locks, so poison means nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
