//! PostgreSQL, MariaDB and MySQL as participants in distributed transactions, for code that uses
//! [`diesel`] or `diesel-async`.
//!
//! You do not need it for a transaction that touches one database alone.
//!
//! A pool lends a *client*, which takes the place of diesel's connection. Import it under the name
//! that your code uses, and the queries, the derive macros and the `transaction` calls stay as they
//! are. This is all that changes in a service that writes to two databases:
//!
//! ```diff
//! -use diesel::r2d2::{ConnectionManager, Pool};
//! +use jta_diesel::{MySqlClient as MysqlConnection, MySqlSource, PgClient as PgConnection, PgSource};
//! +use jta_pool::Pool;
//!
//! -let shop = Pool::new(ConnectionManager::<PgConnection>::new(shop_url))?;
//! -let bank = Pool::new(ConnectionManager::<MysqlConnection>::new(bank_url))?;
//! +let tm = jta_tm::Manager::open(log_folder)?;
//! +let shop = Pool::new(&tm, "shop", PgSource::new(shop_url)?)?;
//! +let bank = Pool::new(&tm, "bank", MySqlSource::new(bank_url)?)?;
//!
//! -place(1, 30)?;
//! +tm.run(|| place(1, 30))?;
//! ```
//!
//! And this is the service afterwards:
//!
//! ```
//! # #[cfg(not(all(feature = "postgres", feature = "mysql")))] fn main() {}
//! # #[cfg(all(feature = "postgres", feature = "mysql"))]
//! # fn main() -> Result<(), jta_tm::BoxError> {
//! use diesel::prelude::*;
//! use jta_diesel::{MySqlClient as MysqlConnection, MySqlSource, PgClient as PgConnection, PgSource};
//! use jta_pool::Pool;
//!
//! diesel::table! { orders { id -> BigInt } }
//! diesel::table! { account { id -> BigInt, balance -> BigInt } }
//!
//! fn record(conn: &mut PgConnection, id: i64) -> QueryResult<usize> {
//!     diesel::insert_into(orders::table).values(orders::id.eq(id)).execute(conn)
//! }
//!
//! fn charge(conn: &mut MysqlConnection, price: i64) -> QueryResult<usize> {
//!     let balance = account::balance.eq(account::balance - price);
//!     conn.transaction(|conn| diesel::update(account::table.find(1)).set(balance).execute(conn))
//! }
//!
//! # let (postgres, mariadb) = (jta_servers::Postgres::start(), jta_servers::MariaDb::start());
//! # postgres.sql("CREATE TABLE orders (id bigint PRIMARY KEY)");
//! # mariadb.sql("CREATE TABLE account (id bigint PRIMARY KEY, balance bigint CHECK (balance >= 0))");
//! # mariadb.sql("INSERT INTO account VALUES (1, 50)");
//! # let (shop_url, bank_url, folder) = (postgres.url(), mariadb.url(), tempfile::tempdir()?);
//! # let log_folder = folder.path().join("txlog");
//! let tm = jta_tm::Manager::open(log_folder)?;
//! let shop = Pool::new(&tm, "shop", PgSource::new(shop_url)?)?;
//! let bank = Pool::new(&tm, "bank", MySqlSource::new(bank_url)?)?;
//!
//! let place = |id, price| -> Result<(), jta_tm::BoxError> {
//!     let (mut shop, mut bank) = (shop.get()?, bank.get()?);
//!     record(&mut shop, id)?;
//!     charge(&mut bank, price)?;
//!     Ok(())
//! };
//! tm.run(|| place(1, 30))?;
//!
//! // The account cannot pay for a second order, so that one is not recorded either.
//! assert!(tm.run(|| place(2, 30)).is_err());
//! assert_eq!(orders::table.select(orders::id).load::<i64>(&mut shop.get()?)?, [1]);
//! # Ok(())
//! # }
//! ```
//!
//! With diesel-async, take `AsyncPool`, `run_async` and the types whose names begin with `Async`.
//!
//! # Features
//!
//! | Feature | Client | In place of |
//! |---|---|---|
//! | `postgres` | `PgClient` | `diesel::PgConnection` |
//! | `mysql` | `MySqlClient`, `MariaDbClient` | `diesel::MysqlConnection`, `diesel::MariadbConnection` |
//! | `async-postgres` | `AsyncPgClient` | `diesel_async::AsyncPgConnection` |
//! | `async-mysql` | `AsyncMySqlClient`, `AsyncMariaDbClient` | `diesel_async::AsyncMysqlConnection`, `diesel_async::AsyncMariadbConnection` |
//! | `tls` | TLS through rustls. Without it, a URL that requires TLS is refused. | |
//!
//! diesel builds each query and reads each row, but no C library carries them: libpq and
//! libmysqlclient would let the adapter neither bound a call in time nor wake it at a timeout. The
//! PostgreSQL clients run on `jta-postgres`, and so on `tokio-postgres`, also the blocking one. The
//! others run on `jta-mysql` and on `mysql_async`.
//!
//! # `transaction`
//!
//! | Called | It is | `Err` undoes |
//! |---|---|---|
//! | outside a global transaction | a transaction in this database | its work |
//! | inside one | a savepoint | its work, and the global transaction goes on |
//!
//! Inside a global transaction, a `BEGIN`, `COMMIT` or `ROLLBACK` that you send as text is refused.
//! In two cases a `transaction` call rolls the whole global transaction back:
//!
//! - It was cancelled, panicked, or is still open at the commit.
//! - It failed after another client of the same pool had run a statement inside it. The clients
//!   share a session, so the savepoint would undo that work too. Pass the connection down instead.
//!
//! A deadlock or a serialization failure reaches your code as it does on diesel's own connection.
//! After a `SerializationFailure` inside a global transaction, your own loop's next try is refused:
//! only the manager's `run_retrying` can run the work again, as a whole.
//!
//! # What differs
//!
//! | In diesel | Here |
//! |---|---|
//! | `establish` | It fails, because such a connection would commit by itself in the middle of a global transaction. |
//! | an r2d2 customizer, or a hook of deadpool | `on_connect` of `jta-pool`. What `set_instrumentation` sets stays with the connection. |
//! | `copy_from`, `copy_to` | They compile only with diesel's own type. Use `PgClient::copy_in` and `PgClient::copy_out`. |
//! | `execute_returning_id` | It compiles only with diesel's own type. Select `LAST_INSERT_ID()`. |
//! | notifications, `version`, `cancel_token`, `MultiConnection` | They are absent. |
//! | pipelining on `&AsyncPgConnection` | It compiles, and the queries take turns. |
//! | `load_stream`, and PostgreSQL's row-by-row mode | A `SELECT` streams after its first 257 rows. Any other statement is read whole, so that no error at its end is missed. |
//! | on MySQL, a column of another type than the query declares | The blocking clients convert between text and numbers or times, and from `BIT` to integers. `Numeric` over text, and a time over a number or the reverse, are errors. |
//! | the events of an instrumentation | Those of connecting and of the statement cache are not sent. |
//! | the error of a deferred constraint, at the commit | It has its kind, SQLSTATE and message, but not the constraint's name as a field. |
//!
//! What the adapter refuses or stops is a `DatabaseError` of the kind `UnableToSendCommand`, or
//! `ClosedConnection` if the connection is lost. Cancelling an async query after it was sent closes the connection.
//!
//! # Servers and URLs
//!
//! The servers' settings, the URLs, TLS, lists of hosts and PgBouncer are as
//! [`jta-postgres`](https://docs.rs/jta-postgres) and [`jta-mysql`](https://docs.rs/jta-mysql)
//! describe them. diesel's `unix_socket`, `ssl_mode`, `ssl_ca`, `ssl_cert` and `ssl_key` work too.
//! A parameter that the driver lacks is refused by name. Only the URL counts: libpq's environment
//! variables and password file are not read.
//!
//! With `async-mysql`, the driver's own parameters are `compression`, `enable_cleartext_plugin`,
//! `max_allowed_packet`, `tcp_keepalive` and `tcp_nodelay`. That driver checks the host's name
//! under `VERIFY_CA` too.

#[cfg(any(feature = "async-postgres", feature = "async-mysql"))]
mod asynchronous;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod blocking;
#[cfg(any(feature = "mysql", feature = "async-mysql"))]
mod mysql;
#[cfg(any(feature = "postgres", feature = "async-postgres"))]
mod postgres;

// Without a driver, nothing uses these.
#[cfg(any(
    feature = "postgres",
    feature = "mysql",
    feature = "async-postgres",
    feature = "async-mysql"
))]
mod driver;
#[cfg(any(
    feature = "postgres",
    feature = "mysql",
    feature = "async-postgres",
    feature = "async-mysql"
))]
mod error;
#[cfg(any(
    feature = "postgres",
    feature = "mysql",
    feature = "async-postgres",
    feature = "async-mysql"
))]
mod shared;
#[cfg(any(
    feature = "postgres",
    feature = "mysql",
    feature = "async-postgres",
    feature = "async-mysql"
))]
mod transaction;

pub use diesel;
#[cfg(any(feature = "async-postgres", feature = "async-mysql"))]
pub use diesel_async;
#[cfg(feature = "postgres")]
#[doc(no_inline)]
pub use jta_postgres::{CopyInWriter, CopyOutReader};
#[doc(inline)]
pub use jta_sql::IsolationLevel;
pub use jta_xa;
#[cfg(feature = "async-mysql")]
pub use mysql::asynchronous::{
    AsyncMariaDbClient, AsyncMariaDbConnection, AsyncMariaDbSource, AsyncMySqlClient,
    AsyncMySqlConnection, AsyncMySqlSource,
};
#[cfg(feature = "mysql")]
pub use mysql::blocking::{
    MariaDbClient, MariaDbConnection, MariaDbSource, MySqlClient, MySqlConnection, MySqlSource,
};
#[cfg(feature = "async-postgres")]
pub use postgres::asynchronous::{
    AsyncPgClient, AsyncPgConnection, AsyncPgSource, AsyncTransactionBuilder,
};
#[cfg(feature = "postgres")]
pub use postgres::blocking::{PgClient, PgConnection, PgSource};
