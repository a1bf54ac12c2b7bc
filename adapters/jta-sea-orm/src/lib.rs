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
//! # async fn run(shop_url: &str, billing_url: &str) -> Result<(), DbErr> {
//!
//! let shop = Database::connect(shop_url).await?;
//! let billing = Database::connect(billing_url).await?;
//!
//! add_order(&shop, 7).await?;
//! charge(&billing, 7).await?;
//! # Ok(()) }
//! ```
//!
//! After, both happen or neither does, whatever crashes:
//!
//! ```
//! # #[cfg(not(all(feature = "postgres", feature = "mysql")))] fn main() {}
//! # #[cfg(all(feature = "postgres", feature = "mysql"))]
//! # #[tokio::main] async fn main() -> Result<(), jta_tm::BoxError> {
//! use jta_sea_orm::{Database, DatabaseConnection};
//! # use sea_orm::{ConnectionTrait, DbErr};
//! # async fn add_order(db: &DatabaseConnection, id: i64) -> Result<(), DbErr> {
//! #     db.execute_unprepared(&format!("INSERT INTO orders VALUES ({id})")).await.map(drop)
//! # }
//! # async fn charge(db: &DatabaseConnection, _: i64) -> Result<(), DbErr> {
//! #     db.execute_unprepared("UPDATE account SET balance = balance - 30").await.map(drop)
//! # }
//! # let (postgres, mariadb) = (jta_servers::Postgres::start(), jta_servers::MariaDb::start());
//! # postgres.sql("CREATE TABLE orders (id bigint PRIMARY KEY)");
//! # mariadb.sql("CREATE TABLE account (balance bigint CHECK (balance >= 0))");
//! # mariadb.sql("INSERT INTO account VALUES (50)");
//! # let (shop_url, billing_url, folder) = (postgres.url(), mariadb.url(), tempfile::tempdir()?);
//! # let log_folder = folder.path().join("txlog");
//!
//! let tm = jta_tm::Manager::open(log_folder)?;
//! let shop = Database::connect(&tm, "shop", shop_url).await?;
//! let billing = Database::connect(&tm, "billing", billing_url).await?;
//!
//! let place = async |id| -> Result<(), jta_tm::BoxError> {
//!     add_order(&shop, id).await?;
//!     Ok(charge(&billing, id).await?)
//! };
//! tm.run_async(place(7)).await?;
//!
//! // The account cannot pay for a second order, so that one is not recorded either.
//! assert!(tm.run_async(place(8)).await.is_err());
//! # assert_eq!(postgres.sql("SELECT sum(id) FROM orders").trim(), "7");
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
