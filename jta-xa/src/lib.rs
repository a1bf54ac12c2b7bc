//! The contract between a transaction manager and the stores that it coordinates: X/Open XA, as
//! JTA 1.1 maps it. Types and traits only: nothing here does I/O, starts a thread or names a
//! runtime.
//!
//! Take this crate to write an adapter or a resource manager. An application does not need it:
//! `jta-tm`, `jta-pool` and an adapter keep XIDs out of its sight.
//!
//! | To | Use |
//! |---|---|
//! | name a branch | [`Xid`], [`TransactionId`] |
//! | take part in two-phase commit | [`XaResource`], described by a [`ResourceInfo`] |
//! | hand connections to a pool and to recovery | [`XaDataSource`], [`XaConnection`], [`Gate`] |
//! | take part without XA, as the last resource | [`MarkerStore`] |
//! | undo part of a branch, for a nested scope | [`Savepoints`] |
//! | make a branch read-only, or choose its isolation level | [`Characteristics`] |
//! | let a manager find deadlocks across resources | [`LockWait`], [`SessionActivity`] |
//! | end imported transactions | [`XaTerminator`] |
//! | do the same in async code | [`AsyncXaResource`], [`AsyncXaDataSource`], [`AsyncXaConnection`], [`AsyncMarkerStore`], [`AsyncSavepoints`] |
//!
//! ```
//! use jta_xa::{Flags, Vote, XaResource, XaResult, Xid};
//!
//! /// The calls that a manager makes for one branch.
//! fn commit_branch(resource: &dyn XaResource, xid: &Xid, work: impl FnOnce()) -> XaResult<()> {
//!     resource.start(xid, Flags::NONE)?;
//!     work();
//!     resource.end(xid, Flags::SUCCESS)?;
//!     match resource.prepare(xid)? {
//!         Vote::Commit => resource.commit(xid, false),
//!         Vote::ReadOnly => Ok(()),
//!     }
//! }
//!
//! let xid = Xid::new(7, b"order-1", b"a")?;
//! assert_eq!(xid.to_string(), "7:6f726465722d31:61");
//! assert_eq!(xid.to_string().parse::<Xid>()?, xid);
//! # Ok::<(), jta_xa::XidError>(())
//! ```

mod async_resource;
mod characteristics;
mod code;
mod error;
mod flags;
mod gate;
mod info;
mod marker;
mod resource;
mod savepoint;
mod source;
mod terminator;
mod wait;
mod xid;

pub use async_resource::{AsyncXaResource, BoxFuture};
pub use characteristics::{Characteristics, IsolationLevel};
pub use code::{Vote, XaCode};
pub use error::{BoxError, XaError, XaResult};
pub use flags::Flags;
pub use gate::Gate;
pub use info::{CommitOrder, Dispatch, ResourceInfo};
pub use marker::{AsyncMarkerStore, Marker, MarkerStore};
pub use resource::{SentCall, XaResource};
pub use savepoint::{AsyncSavepoints, Savepoints};
pub use source::{
    AsyncRecoverySource, AsyncXaConnection, AsyncXaDataSource, RecoverySource, XaConnection,
    XaDataSource,
};
pub use terminator::XaTerminator;
pub use wait::{LockOwner, LockWait, SessionActivity};
pub use xid::{TransactionId, Xid, XidError};
