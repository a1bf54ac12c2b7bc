//! PostgreSQL, MariaDB and MySQL as participants in distributed transactions, for code on [`sqlx`]
//! and tokio. An enlisted client is an ordinary [`Executor`](sqlx::Executor), and implements
//! [`Acquire`](sqlx::Acquire).
//!
//! You do not need it for a transaction that touches one database alone. For blocking code, take
//! `jta-postgres` or `jta-mysql`; a branch that one of these crates prepares, the others recover.
//!
//! Hand a source to an async pool, and pass `&mut client` to your queries. `jta-tm` and `jta-pool`
//! need their feature `tokio` for that, and this crate its feature `postgres` or `mysql`.
//!
//! ```
//! # #[cfg(not(feature = "postgres"))] fn main() {}
//! # #[cfg(feature = "postgres")]
//! # #[tokio::main] async fn main() -> Result<(), jta_tm::BoxError> {
//! use jta_pool::AsyncPool;
//! use jta_sqlx::AsyncPgSource;
//! use jta_tm::{BoxError, Manager};
//!
//! # let (postgres, folder) = (jta_servers::Postgres::start(), tempfile::tempdir()?);
//! # postgres.sql("CREATE TABLE orders (id int)");
//! # let (shop_url, log_folder) = (postgres.url(), folder.path().join("txlog"));
//! let tm = Manager::open(log_folder)?;
//! let orders = AsyncPool::new(&tm, "orders", AsyncPgSource::new(shop_url)?).await?;
//!
//! tm.run_async(async {
//!     let mut client = orders.get().await?;
//!     sqlx::query("INSERT INTO orders VALUES ($1)").bind(1).execute(&mut client).await?;
//!     // Work on other pools here is part of the same transaction.
//!     Ok::<(), BoxError>(())
//! })
//! .await?;
//! # assert_eq!(postgres.sql("SELECT id FROM orders").trim(), "1");
//! # Ok(()) }
//! ```
//!
//! A function that is generic over those traits stays as it is, and so do the `query!` macros and
//! migrations. Only its caller changes:
//!
//! ```no_run
//! # #[cfg(feature = "postgres")]
//! # mod service {
//! # use jta_pool::AsyncPool;
//! # use jta_sqlx::AsyncPgSource;
//! # use jta_tm::{BoxError, Manager};
//! use sqlx::{Acquire, PgPool, Postgres};
//!
//! async fn add_order(db: impl Acquire<'_, Database = Postgres>) -> Result<(), BoxError> {
//!     let mut tx = db.begin().await?; // A savepoint inside a global transaction.
//!     sqlx::query("INSERT INTO orders VALUES (1)").execute(&mut *tx).await?;
//!     Ok(tx.commit().await?)
//! }
//!
//! async fn before(orders: &PgPool) -> Result<(), BoxError> {
//!     add_order(orders).await
//! }
//!
//! async fn after(tm: &Manager, orders: &AsyncPool<AsyncPgSource>) -> Result<(), BoxError> {
//!     tm.run_async(async { add_order(&mut orders.get().await?).await }).await
//! }
//! # }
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
//! # The raw connection
//!
//! `Acquire` on a client, and the client's `into_raw`, lend sqlx's own connection. For code that takes
//! a `&mut PgConnection` or a `&mut Transaction`, write `pool.get().await?.into_raw().await?` where it
//! had `pool.acquire().await?`. On that connection `begin` is a savepoint if a transaction is open, and
//! a plain transaction if not. (The client's own method `begin` only starts a local transaction.)
//!
//! The adapter does not see what runs there, so the server guards the branch:
//!
//! | On the raw connection, in a global transaction | PostgreSQL | MariaDB and MySQL |
//! |---|---|---|
//! | `COMMIT`, `PREPARE TRANSACTION` | fails and rolls the branch back; the outcome is reported as unknown | fails; the branch goes on |
//! | `ROLLBACK` | rolls the branch back; the outcome is reported as unknown | fails; the branch goes on |
//! | a write after the branch has ended | never commits by itself | never commits by itself |
//! | a migration or other DDL | is part of the transaction | fails |
//! | a deadlock | `run_retrying` needs a call of `note_error` | `run_retrying` tries again |
//! | the timeout | ends the session on the server | ends the session on the server |
//!
//! - **Drop it before anything else needs the connection.** Until then the commit, a nested scope,
//!   and the task's other clients of the same pool fail, and say why. After `Acquire::begin` on a
//!   client, that client has the raw connection until its own next call or its drop.
//! - **Get it inside the transaction.** It belongs to the one in which it was lent, or to none. Under
//!   any other, `acquire` and `begin` on it fail, and `&mut *raw` panics. Nothing checks a `&mut`
//!   reference or a `Transaction` that was taken from it earlier.
//! - It works inside a savepoint of the adapter's, which ends when something else uses the connection,
//!   and on PostgreSQL at each `begin` on it. A `SAVEPOINT` that you send as text must end before
//!   that. `SET TRANSACTION` comes too late there.
//! - A branch that has lent it is always prepared, even if it has only read.
//! - Behind a pooler such as PgBouncer it is refused.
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
//! | `postgres` | `AsyncPgSource`, `AsyncPgConnection`, `AsyncPgClient` and `RawPgConnection` |
//! | `mysql` | `AsyncMySqlSource`, `AsyncMySqlConnection`, `AsyncMySqlClient` and `RawMySqlConnection` |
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
mod raw;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod wire;

#[cfg(feature = "postgres")]
pub use copy::PgCopyIn;
#[doc(inline)]
pub use jta_sql::{AsyncLocalTransaction, IsolationLevel};
pub use jta_xa;
#[cfg(feature = "mysql")]
pub use mysql::{AsyncMySqlClient, AsyncMySqlConnection, AsyncMySqlSource, RawMySqlConnection};
#[cfg(feature = "postgres")]
pub use postgres::{AsyncPgClient, AsyncPgConnection, AsyncPgSource, RawPgConnection};
pub use sqlx;
