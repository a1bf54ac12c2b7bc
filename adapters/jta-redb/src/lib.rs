//! A durable key-value store in one file that takes part in distributed transactions. It needs no
//! server: it is [redb](https://docs.rs/redb) under the XA rules of [`jta_rm`].
//!
//! Take it for state that must change together with a database or a queue, or to try and test a
//! transaction manager without installing anything. If nothing else takes part in your
//! transactions, use redb itself.
//!
//! Hand a [`RedbSource`] to a pool, and work on the [`RedbClient`] that the pool lends:
//!
//! ```
//! use jta_pool::Pool;
//! use jta_redb::RedbSource;
//! use jta_tm::{BoxError, Manager};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = |name| folder.path().join(name);
//! let tm = Manager::open(path("txlog"))?;
//! let stock = Pool::new(&tm, "stock", RedbSource::open(path("stock.redb"))?)?;
//!
//! tm.run(|| -> Result<(), BoxError> {
//!     stock.get()?.put("bolts", "40")?;
//!     // Work on other pools here is part of the same transaction.
//!     Ok(())
//! })?;
//! assert_eq!(stock.get()?.get("bolts")?, Some(b"40".to_vec()));
//! # Ok::<(), BoxError>(())
//! ```
//!
//! # Isolation
//!
//! Transactions are serializable. Each holds its locks until it ends, and a prepared one holds them
//! again after a restart.
//!
//! | Call | In a transaction | Outside one |
//! |---|---|---|
//! | [`get`](RedbClient::get) | shares the key with other readers | reads what is committed, and never waits |
//! | [`scan`](RedbClient::scan) | shares every key with the prefix, present or not | reads one committed snapshot, and never waits |
//! | [`get_for_update`](RedbClient::get_for_update), [`put`](RedbClient::put), [`delete`](RedbClient::delete) | has the key to itself | waits for the key, and commits |
//!
//! Locks are granted in the order of asking. A request that would close a cycle of waits fails with
//! `XA_RBDEADLOCK`, and its transaction can only roll back. Other waits have no limit of their own:
//! the transaction's timeout ends them. The manager ends a deadlock that spans several resources.
//!
//! # Limits
//!
//! One process has the file open at a time. A transaction's changes stay in memory until it
//! prepares: see [`RedbClient::MAX_KEY_SIZE`] and [`RedbClient::MAX_TRANSACTION_SIZE`]. After an
//! I/O error in a commit, the store answers `XAER_RMFAIL` until it is opened again.

mod client;
mod error;
mod file;
mod lock;
mod overlay;
mod record;
mod source;
mod storage;

pub use client::RedbClient;
pub use error::OpenError;
pub use jta_rm;
pub use jta_rm::{BranchState, Outcome};
pub use jta_xa;
pub use source::{RedbConnection, RedbSource};
pub use storage::RedbStorage;
