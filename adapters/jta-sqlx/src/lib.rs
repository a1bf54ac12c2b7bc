//! PostgreSQL, MariaDB and MySQL as participants in distributed transactions, for code on [`sqlx`]
//! and tokio. An enlisted client is an ordinary [`Executor`](sqlx::Executor).
//!
//! You do not need it for a transaction that touches one database alone. For blocking code, take
//! `jta-postgres` or `jta-mysql`; a branch that one of these crates prepares, the others recover.
//!
//! Hand a source to an async pool, and pass `&mut client` to your queries. `jta-tm` and `jta-pool`
//! need their feature `tokio` for that, and this crate its feature `postgres` or `mysql`.
//!
//! ```no_run
//! # #[cfg(feature = "postgres")]
//! # async fn run() -> Result<(), jta_tm::BoxError> {
//! use jta_pool::AsyncPool;
//! use jta_sqlx::AsyncPgSource;
//! use jta_tm::{BoxError, Manager};
//!
//! let tm = Manager::open("txlog")?;
//! let source = AsyncPgSource::new("postgres://app@localhost/shop")?;
//! let orders = AsyncPool::new(&tm, "orders", source).await?;
//!
//! tm.run_async(async {
//!     let mut client = orders.get().await?;
//!     sqlx::query("INSERT INTO orders VALUES ($1)").bind(1).execute(&mut client).await?;
//!     // Work on other pools here is part of the same transaction.
//!     Ok::<(), BoxError>(())
//! })
//! .await?;
//! # Ok(()) }
//! ```
//!
//! # Clients
//!
//! Inside a global transaction a client refuses `BEGIN`, `COMMIT` and `ROLLBACK`; savepoints work.
//! Once that transaction is over, every call fails. Outside one it is an ordinary connection. What
//! the adapter refuses comes as an [`Error::Io`](sqlx::Error::Io) that holds an
//! [`XaError`](jta_xa::XaError).
//!
//! Dropping a query's future after its statement was sent closes the connection. A transaction then
//! rolls back; a statement outside one may or may not have taken effect. A stream may be dropped
//! without harm once it has given a row.
//!
//! Other clients of the transaction, and its commit, may run while a stream is open. They first read
//! its remaining rows into memory, and fail if those take more than 64 MiB. On PostgreSQL a client
//! also has `copy_in_raw` and `copy_out_raw`.
//!
//! # The servers
//!
//! PostgreSQL needs `max_prepared_transactions` above 0, unless it is the last resource. MariaDB
//! must be 10.5.2 or later, and gets a table `jta_identity`; MySQL must be 8.0.30 or later. A
//! source's `check` names any setting that is in the way.
//!
//! # URLs
//!
//! Those of sqlx, and also `postgresql://`, `mariadb://`, a `jdbc:` prefix, `?user=` and
//! `?password=`. A MySQL URL must name a database. A parameter that sqlx would ignore is refused.
//!
//! TLS is set by `sslmode`, `sslrootcert`, `sslcert` and `sslkey`, or by `ssl-mode`, `ssl-ca`,
//! `ssl-cert` and `ssl-key`. Naming an authority raises the mode to `verify-ca`. sqlx trusts the
//! system's authorities beside the named ones, so only `verify-full` keeps out a server with a
//! public certificate for another name.
//!
//! A list of hosts is tried in order, until one suits `target_session_attrs`: `any`, `read-write`,
//! `read-only`, `primary`, `standby`, `prefer-primary` or `prefer-standby`. Without that parameter, a
//! source that is registered with a manager prefers the primary. For a password that changes, see
//! the sources' `password_provider`.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `postgres` | `AsyncPgSource`, `AsyncPgConnection` and `AsyncPgClient` |
//! | `mysql` | `AsyncMySqlSource`, `AsyncMySqlConnection` and `AsyncMySqlClient` |
//! | `tls` | TLS through rustls. With no TLS in sqlx, a connection that requires it is refused. |

#[cfg(any(feature = "postgres", feature = "mysql"))]
mod cache;
#[cfg(feature = "postgres")]
mod copy;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod executor;
#[cfg(feature = "mysql")]
mod mysql;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod wire;

#[cfg(feature = "postgres")]
pub use copy::PgCopyIn;
#[doc(inline)]
pub use jta_sql::{AsyncLocalTransaction, IsolationLevel};
pub use jta_xa;
#[cfg(feature = "mysql")]
pub use mysql::{AsyncMySqlClient, AsyncMySqlConnection, AsyncMySqlSource};
#[cfg(feature = "postgres")]
pub use postgres::{AsyncPgClient, AsyncPgConnection, AsyncPgSource};
pub use sqlx;
