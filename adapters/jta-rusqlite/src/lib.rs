//! SQLite as the *last resource* of a distributed transaction, with the types of [`rusqlite`].
//!
//! SQLite cannot prepare. So the other resources prepare, SQLite commits your work together with a
//! marker row, and that commit is the decision. After a crash, recovery reads the marker and ends
//! the other branches in the same way. A transaction takes at most one last resource.
//!
//! A service that has functions like this one keeps them:
//!
//! ```
//! use jta_rusqlite::rusqlite::{Connection, Result};
//!
//! fn add_order(db: &Connection, id: i64) -> Result<usize> {
//!     db.execute("INSERT INTO orders VALUES (?1)", [id])
//! }
//! # use {jta_pool::Pool, jta_redb::RedbSource, jta_rusqlite::SqliteSource, jta_tm::Manager};
//! # let folder = tempfile::tempdir()?;
//! # let (shop, stock_file) = (folder.path().join("shop.db"), folder.path().join("stock.redb"));
//! # let tm = Manager::open(folder.path().join("txlog"))?;
//! # let stock = Pool::new(&tm, "stock", RedbSource::open(stock_file)?)?;
//!
//! // Before: a crash between the two writes leaves an order without its reservation.
//! let db = Connection::open(&shop)?;
//! db.execute_batch("CREATE TABLE orders (id integer PRIMARY KEY)")?;
//! add_order(&db, 1)?;
//! stock.get()?.put("order/1", "reserved")?;
//!
//! // After: both happen, or neither.
//! let orders = Pool::new(&tm, "orders", SqliteSource::open(&shop)?)?;
//! tm.run(|| -> Result<(), jta_tm::BoxError> {
//!     orders.get()?.with(|db| add_order(db, 2))?;
//!     Ok(stock.get()?.put("order/2", "reserved")?)
//! })?;
//! assert_eq!(db.query_row("SELECT max(id) FROM orders", [], |row| row.get(0)), Ok(2));
//! # Ok::<(), jta_tm::BoxError>(())
//! ```
//!
//! # Inside a transaction
//!
//! - **One transaction writes at a time**, as always in SQLite. A transaction takes the write lock
//!   with its first statement, and keeps it until it ends. If it has waited for the
//!   [`busy_timeout`](SqliteSource::busy_timeout), it rolls back with an error that `run_retrying`
//!   tries again.
//! - **Only the manager commits.** A `COMMIT` or `ROLLBACK` of yours, or an `ON CONFLICT ROLLBACK`,
//!   rolls the whole transaction back, and no later statement takes effect. `BEGIN` fails,
//!   so a function that opens a transaction of its own takes a `SAVEPOINT`, or runs under
//!   `Attribute::Nested`.
//! - **A timeout** stops a statement that runs or waits. It cannot free the lock while your own
//!   code runs inside [`with`](SqliteClient::with).
//! - **A read-only scope** takes no write lock. A snapshot needs `journal_mode = WAL`, and a manager
//!   whose log is not shared.
//! - The adapter uses the connection's hooks, authorizer, progress handler, busy timeout
//!   and `query_only`. Do not set them.
//!
//! Outside a transaction a client is a plain connection. Set pragmas and register functions in the
//! pool's `on_connect`. The connection creates no file, so one that you attach must exist.
//!
//! # Durability
//!
//! Each transaction sets `synchronous = EXTRA` and `fullfsync = ON` on its connection, because a
//! commit that a power cut undoes would split the transaction. It works with WAL and with a rollback
//! journal. It refuses the journal modes `OFF` and `MEMORY`, and an attached database that is not
//! read-only, since SQLite does not always commit several files together.
//!
//! The adapter adds the tables `jta_identity` and `jta_markers` to the file. Never put an older copy
//! of the file in its place while a transaction is in doubt.
//!
//! # Features
//!
//! - `bundled`, on by default: compiles SQLite in. Without it rusqlite links the system's library,
//!   which must be 3.45.3 or later.

mod client;
mod connection;
mod file;
mod hooks;
mod markers;
mod source;
mod storage;

pub use client::SqliteClient;
pub use connection::SqliteConnection;
pub use source::SqliteSource;
pub use {jta_xa, rusqlite};
