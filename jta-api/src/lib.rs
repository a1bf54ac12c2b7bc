//! The interfaces of a transaction manager, after JTA 1.1. Types and traits only: nothing here
//! does I/O, starts a thread or names a runtime.
//!
//! Take this crate to write a library that works with any manager, or to write a manager. An
//! application does not need it: `jta-tm` implements these traits and re-exports them.
//!
//! | To | Use |
//! |---|---|
//! | begin and end the calling thread's transaction | [`UserTransaction`] |
//! | also suspend it, resume it and register resources | [`TransactionManager`] |
//! | enlist resources and callbacks in one transaction | [`Transaction`], [`Synchronization`] |
//! | declare a transaction read-only, or name the resources of a snapshot | [`Characteristics`], [`Enlister`] |
//! | keep data with the transaction | [`TransactionSynchronizationRegistry`] |
//! | learn what happened | [`Status`], [`Receipt`], [`Error`] |
//! | do the same in async code | [`AsyncTransactionManager`], [`AsyncTransaction`], [`AsyncSynchronization`] |
//!
//! ```
//! use jta_api::{Result, Status, Synchronization, TransactionManager};
//! use std::sync::Arc;
//!
//! struct Announce(String);
//!
//! impl Synchronization for Announce {
//!     fn after_completion(&self, status: Status) {
//!         if status == Status::Committed {
//!             println!("{}", self.0);
//!         }
//!     }
//! }
//!
//! /// Prints the news once the caller's transaction has committed, under any manager.
//! fn announce(manager: &dyn TransactionManager, news: &str) -> Result<()> {
//!     let transaction = manager.transaction().ok_or_else(jta_api::Error::no_transaction)?;
//!     transaction.register_synchronization(Arc::new(Announce(news.to_owned())))
//! }
//!
//! assert_eq!(Status::Committed.number(), 3);
//! ```

mod borrower;
mod enlister;
mod error;
mod manager;
mod receipt;
mod registry;
mod status;
mod synchronization;
mod transaction;

pub use borrower::Borrower;
pub use enlister::Enlister;
pub use error::{Cause, Error, ErrorKind, Fault, Result};
pub use jta_xa;
pub use jta_xa::{BoxError, BoxFuture, Characteristics, IsolationLevel, TransactionId};
pub use manager::{AsyncTransactionManager, TransactionManager, UserTransaction};
pub use receipt::Receipt;
pub use registry::{RegistryKey, RegistryValue, TransactionSynchronizationRegistry};
pub use status::Status;
pub use synchronization::{AsyncSynchronization, Synchronization};
pub use transaction::{AsyncTransaction, Transaction};
