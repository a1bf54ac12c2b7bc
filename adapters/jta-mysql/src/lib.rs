//! MariaDB and MySQL as participants in distributed transactions, on the [`mysql`] driver.
//!
//! You do not need it for a transaction that touches one database alone. For async code, take
//! `jta-sqlx`.
//!
//! Hand a [`MySqlSource`] to a pool, and run statements on the [`MySqlClient`] that the pool lends,
//! through the driver's [`Queryable`]:
//!
//! ```no_run
//! use jta_mysql::{MySqlSource, Queryable};
//! use jta_pool::Pool;
//! use jta_tm::{BoxError, Manager};
//!
//! let tm = Manager::open("txlog")?;
//! let billing = Pool::new(&tm, "billing", MySqlSource::new("mariadb://app@localhost/billing")?)?;
//!
//! tm.run(|| -> Result<(), BoxError> {
//!     billing.get()?.exec_drop("UPDATE account SET due = due + ?", (30,))?;
//!     // Work on other pools here is part of the same transaction.
//!     Ok(())
//! })?;
//! # Ok::<(), BoxError>(())
//! ```
//!
//! # The server
//!
//! MariaDB 10.5.2 or MySQL 8.0.30, or later, with InnoDB tables. Keep
//! `innodb_flush_log_at_trx_commit = 1` and, with a binary log, set `sync_binlog = 1`.
//!
//! On MariaDB the first connection creates the table `jta_identity`, by which recovery knows the
//! data again. On MySQL, recovery needs the privilege `XA_RECOVER_ADMIN`.
//!
//! # URLs
//!
//! `mysql://USER:PASSWORD@HOST:PORT/DATABASE?NAME=VALUE`, with percent-encoding. The database is
//! required. `mariadb://`, a `jdbc:` prefix, `?user=`, `?password=` and `?socket=` work too. Other
//! parameters go to the driver, which refuses those that it does not know.
//!
//! | Parameter | Meaning |
//! |---|---|
//! | `ssl-mode` | `DISABLED`, `PREFERRED` (the default), `REQUIRED`, `VERIFY_CA` or `VERIFY_IDENTITY` |
//! | `ssl-ca` | a PEM file of authorities to trust, which raises the mode to `VERIFY_CA` |
//! | `ssl-cert`, `ssl-key` | PEM files of the client's certificate and key |
//! | `connect_timeout` | seconds; see [`MySqlSource::connect_timeout`] |
//!
//! The driver trusts the public authorities beside those of `ssl-ca`, so only `VERIFY_IDENTITY`
//! keeps out a server with a public certificate for another name.
//!
//! A list of hosts is tried in order, until one suits `target_session_attrs`: `any`, `read-write`,
//! `read-only`, `primary`, `standby`, `prefer-primary` or `prefer-standby`. Without that parameter, a
//! source that is registered with a manager prefers the primary. For a password that changes, see
//! [`MySqlSource::password_provider`].
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `tls` | TLS through rustls. Without it, a URL that requires TLS is refused. |

mod client;
mod config;
#[doc(hidden)]
pub mod orm;
mod wire;

pub use client::{MySqlClient, MySqlConnection, MySqlSource};
#[doc(inline)]
pub use jta_sql::{IsolationLevel, LocalTransaction};
pub use jta_xa;
pub use mysql;
#[doc(no_inline)]
pub use mysql::prelude::Queryable;
