//! What `jta-postgres`, `jta-mysql` and `jta-sqlx` share: each server's SQL, XID encoding and
//! error mapping, and the XA rules over them. It depends on no driver.
//!
//! **This crate is internal to those adapters.** They pin its exact version, and anything here may
//! change in any release, apart from the items that they re-export. An application takes an
//! adapter; the author of another resource takes `jta-xa` or `jta-rm`.
//!
//! The logic is written once, as async code over a [`Wire`], which sends text and returns rows. A
//! blocking driver supplies a wire whose futures are ready at once, and a [`Runner`].
//!
//! | A driver | Through |
//! |---|---|
//! | reads its settings | [`Url`] |
//! | gets its source, connection and client types | [`blocking_adapter!`], [`async_adapter!`] |
//! | runs a statement of the application | [`Client::statement`] |
//! | hands its own connection to the application | [`Client::lend`] |
//! | nests an ORM's transaction in a branch | [`Client::savepoint`], [`Client::begin_nested`] |
//!
//! ```
//! use jta_sql::{Server, TlsMode, Url};
//!
//! let url = Url::parse(Server::Postgres, "jdbc:postgresql://db/shop?user=app&sslmode=require")?;
//! assert_eq!(url.user.as_deref(), Some("app"));
//! assert_eq!(url.tls.mode, TlsMode::Require);
//! # Ok::<(), jta_xa::XaError>(())
//! ```

mod adapter;
mod adapter_client;
mod association;
mod branch;
mod calls;
mod claims;
mod client;
mod completion;
mod connection;
mod contention;
mod copy;
mod dialect;
mod effect;
mod fitness;
mod fork;
mod hosts;
mod lexer;
mod loan;
mod local;
mod lock;
mod markers;
mod nested;
mod password;
mod peer;
mod pooler;
#[cfg(feature = "tokio")]
mod reactor;
mod reuse;
mod role;
mod runner;
mod savepoint;
mod session;
mod snapshot;
mod source;
mod statement;
mod stream;
mod threads;
mod tombstones;
mod url;
mod waits;
mod wire;

pub use client::{Client, Text};
pub use connection::Connection;
pub use contention::Caller;
pub use copy::{CopyIn, CopyStep, CopySteps};
pub use fork::Process;
pub use hosts::{Attempt, Deadline};
#[doc(hidden)]
pub use jta_xa;
pub use jta_xa::IsolationLevel;
pub use lexer::mysql_placeholders;
pub use loan::Loan;
pub use local::{AsyncLocalTransaction, LocalTransaction};
pub use nested::NestedTransaction;
pub use password::PasswordProvider;
#[cfg(feature = "tokio")]
pub use reactor::Reactor;
pub use role::Role;
pub use runner::{Park, Runner};
pub use savepoint::Savepoint;
pub use session::Stop;
pub use source::{Options, Source};
pub use statement::{Outcome, Statement};
pub use stream::ResultStream;
pub use threads::Threads;
pub use url::{Host, Tls, TlsMode, Url};
pub use wire::{Failure, Rows, Server, SocketShutdown, Wire};
