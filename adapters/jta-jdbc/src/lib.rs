//! Derby, or any database with a JDBC XA driver, as a resource in distributed transactions. The
//! driver runs in a JVM that this crate starts, supervises and ends.
//!
//! You do not need it for PostgreSQL, MySQL or MariaDB: `jta-postgres` and `jta-mysql` are faster,
//! and need no Java.
//!
//! ```no_run
//! use jta_jdbc::JdbcSource;
//! use jta_pool::Pool;
//! use jta_tm::{Attribute, Manager};
//!
//! # type Error = Box<dyn std::error::Error + Send + Sync>;
//! # fn main() -> Result<(), Error> {
//! let source = JdbcSource::new("jdbc:derby:shop;create=true")?.class_path("lib/derby.jar");
//! let tm = Manager::open("txlog")?;
//! let shop = Pool::new(&tm, "shop", source)?;
//!
//! // Outside a transaction, each statement commits at once.
//! shop.get()?.execute("CREATE TABLE orders (id BIGINT PRIMARY KEY, item VARCHAR(80))", &[])?;
//!
//! tm.scope(Attribute::Required).run_retrying(3, || -> Result<(), Error> {
//!     // Work on other pools here is part of the same transaction.
//!     let client = shop.get()?;
//!     client.execute("INSERT INTO orders VALUES (?, ?)", &[&7, &"tea"])?;
//!     for row in client.rows("SELECT id, item FROM orders WHERE id > ?", &[&0])? {
//!         let row = row?;
//!         println!("{}: {:?}", row.get::<i64>("id")?, row.get::<Option<String>>("item")?);
//!     }
//!     Ok(())
//! })?;
//! # Ok(())
//! # }
//! ```
//!
//! An [`Error`] has the driver's SQL state and vendor code. It has an XA code if the transaction
//! cannot go on, and the manager retries after a deadlock or a lock timeout.
//!
//! ```no_run
//! # fn insert(client: &jta_jdbc::JdbcClient) -> Result<(), jta_jdbc::Error> {
//! match client.execute("INSERT INTO orders VALUES (?, ?)", &[&7, &"tea"]) {
//!     Err(error) if error.sql_state() == Some("23505") => println!("ordered already"),
//!     other => drop(other?),
//! }
//! # Ok(())
//! # }
//! ```
//!
//! # What to install
//!
//! Building needs no Java. Running needs a Unix system, the driver's jars, and a JDK of version 11
//! or later, in `JAVA_HOME` or on the `PATH`. The first connection compiles a small helper, which
//! takes a second or two, and keeps it in the [cache folder](JdbcSource::cache_folder). Once it is
//! there, a JRE is enough.
//!
//! # Databases
//!
//! | URL | Keeps a prepared branch through a crash |
//! |---|---|
//! | `jdbc:derby:PATH`, `jdbc:derby://HOST:PORT/NAME` | yes |
//! | `jdbc:postgresql:…`, `jdbc:mariadb:…` | yes |
//! | `jdbc:h2:…`, `jdbc:hsqldb:…` | **no**; registration logs a warning, and `jta check` fails |
//! | any other, with [`JdbcSource::xa_class`] | untested: run the conformance kit on it first |
//!
//! Recovery must know whether a URL still leads to the same data. Derby, HSQLDB, PostgreSQL and
//! MySQL have an id of their own. In any other database the first connection creates the table
//! `jta_jdbc_identity` with one row, unless you give the source an
//! [`identity`](JdbcSource::identity).
//!
//! # The JVM
//!
//! - It starts with the first connection. Sources with the same `java`, options and class path
//!   share it, so they can share an embedded database.
//! - It is spoken to over its standard input, and opens no port. URLs and passwords travel that
//!   way too, and never in its command line or its environment.
//! - What it prints goes to `tracing`, at the level DEBUG and without passwords.
//! - If it dies, or is silent for the [network timeout](JdbcSource::network_timeout), its
//!   connections are lost, and the next connection starts another.
//! - It ends when its last source and connection are dropped, or when this process ends in any
//!   way. A driver that is stuck delays that by two seconds.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `async` | `AsyncJdbcSource`, with its connection and client, for any runtime |
//! | `tck` | `JdbcFixture`, which runs `jta-tck` on a database |

#[cfg(feature = "async")]
mod asynchronous;
mod blocking;
mod calls;
mod error;
#[cfg(feature = "tck")]
mod fixture;
mod frame;
mod helper;
mod jvm;
mod launch;
mod resource;
mod row;
mod secret;
mod session;
mod source;
mod statement;
mod supervisor;
mod value;

#[cfg(feature = "async")]
pub use asynchronous::{AsyncJdbcClient, AsyncJdbcConnection, AsyncJdbcSource, AsyncRows};
pub use blocking::{JdbcClient, JdbcConnection, Rows};
pub use error::{Error, ErrorKind};
#[cfg(feature = "tck")]
pub use fixture::JdbcFixture;
#[cfg(feature = "tck")]
pub use jta_tck;
pub use jta_xa;
pub use row::{Column, Row};
pub use source::{IsolationLevel, JdbcSource};
pub use value::{FromValue, ToValue, Value};
