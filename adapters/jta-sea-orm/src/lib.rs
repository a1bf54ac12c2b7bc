//! PostgreSQL, MariaDB and MySQL as participants in distributed transactions, for code on
//! [SeaORM](sea_orm) 2 and tokio.
//!
//! Import [`Database`], [`DatabaseConnection`] and [`DatabaseTransaction`] from here in place of
//! SeaORM's, and run the work in a transaction of the manager. Entities, queries, streams, and
//! functions that take `&impl ConnectionTrait` stay as they are. `jta-tm` needs its feature `tokio`,
//! and this crate its feature `postgres` or `mysql`.
//!
//! Before, an order stays if its payment fails:
//!
//! ```no_run
//! use sea_orm::{Database, DatabaseConnection, DbErr};
//! # async fn add_order(_: &DatabaseConnection, _: i64) -> Result<(), DbErr> { Ok(()) }
//! # async fn charge(_: &DatabaseConnection, _: i64) -> Result<(), DbErr> { Ok(()) }
//! # async fn run() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
//!
//! let shop = Database::connect("postgres://app@localhost/shop").await?;
//! let billing = Database::connect("mysql://app@localhost/billing").await?;
//!
//! add_order(&shop, 7).await?;
//! charge(&billing, 7).await?;
//! # Ok(()) }
//! ```
//!
//! After, both happen or neither does, whatever crashes:
//!
//! ```no_run
//! # #[cfg(all(feature = "postgres", feature = "mysql"))]
//! # async fn run() -> Result<(), jta_tm::BoxError> {
//! use jta_sea_orm::{Database, DatabaseConnection};
//! use sea_orm::DbErr;
//! # async fn add_order(_: &DatabaseConnection, _: i64) -> Result<(), DbErr> { Ok(()) }
//! # async fn charge(_: &DatabaseConnection, _: i64) -> Result<(), DbErr> { Ok(()) }
//!
//! let tm = jta_tm::Manager::open("txlog")?;
//! let shop = Database::connect(&tm, "shop", "postgres://app@localhost/shop").await?;
//! let billing = Database::connect(&tm, "billing", "mysql://app@localhost/billing").await?;
//!
//! tm.run_async(async {
//!     add_order(&shop, 7).await?;
//!     charge(&billing, 7).await?;
//!     Ok::<(), jta_tm::BoxError>(())
//! })
//! .await?;
//! # Ok(()) }
//! ```
//!
//! # SeaORM's own transactions
//!
//! Outside a global transaction, `begin` and `transaction` start a transaction in one database.
//! Inside one they set a savepoint: its rollback undoes its own work, and the rest goes on.
//!
//! A global transaction has one connection to each database. So a statement on the
//! `DatabaseConnection` while a `DatabaseTransaction` of it is open runs inside that savepoint. If the
//! savepoint then rolls back, the whole transaction does, for that statement's work would be lost.
//! For the same reason, two transactions of one database must not run side by side in it.
//!
//! A savepoint cannot have an isolation level of its own, or be read-only by itself. So there
//! `begin_with_config` fails unless the global transaction already is as strict as it asks.
//!
//! # What differs from SeaORM's types
//!
//! What takes SeaORM's own `DatabaseConnection` does not take this one: run `sea-orm-migration` on a
//! connection of SeaORM's. There is no `ConnectOptions`, metric callback or RBAC. For the size of the
//! pool and the like, build an [`AsyncPool`](jta_pool::AsyncPool) and convert it.
//!
//! The statements run on [`jta_sqlx`], whose front page lists the URLs, what the servers need, and what
//! cancelling a statement does. An error of the adapter or the pool is inside an
//! [`Error::Io`](jta_sqlx::sqlx::Error::Io) of sqlx. The server's refusal of a commit has its SQLSTATE
//! and kind, but not the driver's own type, so [`sql_err`](sea_orm::DbErr::sql_err) gives `None` for it.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `postgres` | PostgreSQL |
//! | `mysql` | MariaDB and MySQL |
//! | `tls` | TLS through rustls |

#[cfg(any(feature = "postgres", feature = "mysql"))]
mod client;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod connection;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod error;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod traits;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod transaction;

#[cfg(any(feature = "postgres", feature = "mysql"))]
pub use connection::{Database, DatabaseConnection};
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub use transaction::DatabaseTransaction;
pub use {jta_api, jta_pool, jta_sqlx, sea_orm};

/// SeaORM's short name for a [`DatabaseConnection`].
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub type DbConn = DatabaseConnection;
