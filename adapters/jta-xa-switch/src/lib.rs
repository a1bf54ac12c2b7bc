//! An XA resource over an X/Open C switch, the `xa_switch_t` through which products with a C client
//! library offer two-phase commit.
//!
//! You do not need it for a product that has an adapter of its own, such as PostgreSQL. You do need
//! bindings to the product's C calls: this crate makes the XA calls, and runs yours where the
//! product expects them.
//!
//! ```no_run
//! use jta_pool::Pool;
//! use jta_tm::{BoxError, Manager};
//! use jta_xa_switch::{Switch, SwitchSource};
//!
//! # fn product_put(_: &str) -> i32 { 0 }
//! // SAFETY: the product's manual names this symbol as its switch, and the library is thread-safe.
//! let switch = unsafe { Switch::load("libproduct.so", "product_xa_switch") }?;
//! let source = SwitchSource::new(switch, "product:warehouse", "db=warehouse")?;
//!
//! let tm = Manager::open("txlog")?;
//! let warehouse = Pool::new(&tm, "warehouse", source)?;
//! tm.run(|| -> Result<(), BoxError> {
//!     match warehouse.get()?.run(|| product_put("40 bolts"))? {
//!         0 => Ok(()),
//!         status => Err(format!("the product answered {status}").into()),
//!     }
//! })?;
//! # Ok::<(), BoxError>(())
//! ```
//!
//! # Threads
//!
//! X/Open ties an open resource manager, and the work of a branch, to a *thread of control*. So
//! each connection owns a thread. `xa_open`, `xa_start`, the application's closures, `xa_end` and
//! `xa_close` all run there, whichever thread asked, a timeout's included. No association ever
//! moves, so a switch with `TMNOMIGRATE` needs nothing more.
//!
//! Completion and recovery run there too while the thread is free. If it is working for a branch,
//! the connection opens the resource manager on a second thread for them.
//!
//! # What has been tested
//!
//! Berkeley DB 5.3, and a switch written for the tests. Oracle, Db2, IBM MQ and all others have
//! not: run `jta-tck` on yours before you trust it.
//!
//! **Berkeley DB 5.3 cannot recover through its switch.** After a crash it lists a prepared branch
//! under a malformed XID, and refuses to finish it. This crate reports that as an error, so the
//! manager keeps its decision, but the branch has to be ended with Berkeley DB's own interface.

mod branches;
mod calls;
mod client;
mod completion_lock;
mod connection;
mod error;
mod source;
mod switch;
mod thread;
mod xid;

pub use client::SwitchClient;
pub use connection::SwitchConnection;
pub use error::SwitchError;
pub use jta_xa;
pub use source::SwitchSource;
pub use switch::Switch;
