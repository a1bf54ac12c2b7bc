//! PostgreSQL as a participant in distributed transactions, with the methods and types of the
//! [`postgres`] and `tokio-postgres` drivers.
//!
//! You do not need it for a transaction that touches one database alone. If your code is on sqlx,
//! take `jta-sqlx`.
//!
//! Hand a [`PgSource`] to a pool, and run statements on the [`PgClient`] that the pool lends:
//!
//! ```no_run
//! use jta_pool::Pool;
//! use jta_postgres::PgSource;
//! use jta_tm::{BoxError, Manager};
//!
//! let tm = Manager::open("txlog")?;
//! let orders = Pool::new(&tm, "orders", PgSource::new("postgres://app@localhost/shop")?)?;
//!
//! tm.run(|| -> Result<(), BoxError> {
//!     orders.get()?.execute("INSERT INTO orders VALUES ($1)", &[&1_i32])?;
//!     // Work on other pools here is part of the same transaction.
//!     Ok(())
//! })?;
//! # Ok::<(), BoxError>(())
//! ```
//!
//! The blocking client drives `tokio-postgres` too, as the `postgres` crate does, on a private
//! runtime in the calling thread. That lets it put a deadline on each XA call, and send `BEGIN`
//! together with the first statement.
//!
//! # The server
//!
//! Set `max_prepared_transactions`, which is 0 by default, to at least `max_connections`; or make
//! the database the [last resource](PgSource::last_resource). Recover with the account that the
//! application uses, or a superuser. PgBouncer may stand in between, also in transaction mode.
//!
//! A transaction that uses `NOTIFY` or `LISTEN`, or writes to a temporary or foreign table, cannot be
//! prepared. Beside another resource it rolls back with that cause.
//!
//! # URLs
//!
//! `postgres://USER:PASSWORD@HOST:PORT/DATABASE?NAME=VALUE`, with percent-encoding.
//! `postgresql://`, a `jdbc:` prefix, a list of hosts, `?user=` and `?password=` work too. Other
//! parameters go to the driver, which refuses those that it does not know.
//!
//! | Parameter | Meaning |
//! |---|---|
//! | `sslmode` | `disable`, `prefer` (the default), `require`, `verify-ca` or `verify-full`, as in libpq |
//! | `sslrootcert` | a PEM file of the only authorities to trust, which raises the mode to `verify-ca`; or `system` |
//! | `sslcert`, `sslkey` | PEM files of the client's certificate and key |
//! | `connect_timeout` | seconds; see [`PgSource::connect_timeout`] |
//!
//! A list of hosts is tried in order, until one suits `target_session_attrs`: `any`, `read-write`,
//! `read-only`, `primary`, `standby`, `prefer-primary` or `prefer-standby`. Without that parameter, a
//! source that is registered with a manager prefers the primary. For a password that changes, see
//! [`PgSource::password_provider`].
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `tokio` | `AsyncPgSource`, `AsyncPgConnection` and `AsyncPgClient`, for tokio |
//! | `tls` | TLS through rustls. Without it, a URL that requires TLS is refused. |

#[cfg(feature = "tokio")]
mod asynchronous;
mod blocking;
mod cache;
mod config;
mod error;
mod methods;
#[doc(hidden)]
pub mod orm;
mod runtime;
mod statement;
#[cfg(feature = "tls")]
mod tls;
mod transfer;
mod wire;

#[cfg(feature = "tokio")]
pub use asynchronous::streams::{CopyInSink, CopyOutStream, RowStream};
#[cfg(feature = "tokio")]
pub use asynchronous::{AsyncPgClient, AsyncPgConnection, AsyncPgSource};
pub use blocking::streams::{CopyInWriter, CopyOutReader, RowIter};
pub use blocking::{PgClient, PgConnection, PgSource};
pub use bytes;
pub use error::Error;
#[cfg(feature = "tokio")]
#[doc(inline)]
pub use jta_sql::AsyncLocalTransaction;
#[doc(inline)]
pub use jta_sql::{IsolationLevel, LocalTransaction};
pub use jta_xa;
pub use postgres;
pub use statement::ToStatement;
#[cfg(feature = "tokio")]
pub use tokio_postgres;
