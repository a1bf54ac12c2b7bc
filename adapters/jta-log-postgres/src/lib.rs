//! A decision log in PostgreSQL, shared by any number of identical instances of a service.
//!
//! Use it where a disk does not outlive its container: when an instance dies, another finishes its
//! transactions. With a disk that stays you do not need it, as the manager's file log is faster and
//! depends on no server.
//!
//! ```no_run
//! use jta_log_postgres::PgLog;
//! use jta_tm::Manager;
//!
//! // Every instance opens the same URL. Pools and transactions then work as with the file log.
//! let tm = Manager::with_log(PgLog::open("postgres://orders@db.internal/transactions")?)?;
//! # Ok::<(), jta_tm::BoxError>(())
//! ```
//!
//! # Leases and takeover
//!
//! Each instance holds a lease on the database's clock, and renews it with every write. Once a
//! lease has run out, the next instance to [`claim`](jta_log::Log::claim) takes over all that the
//! silent one answered for. A decision is stored only if its writer has not been taken over, which
//! the same statement checks. So an instance that was only paused cannot commit what a survivor has
//! rolled back: its running transactions are refused, and it carries on under a new incarnation.
//!
//! An instance that is younger than one lease leaves takeovers to an older one, if that one is
//! running and has kept claiming. So an instance in a crash loop cannot pass a dead one's
//! transactions from start to start while the others never get them.
//!
//! While the database is down, writes fail and two-phase commits with them. They resume by
//! themselves.
//!
//! # Subordinates
//!
//! A manager on this log can be a subordinate. Once one instance has prepared an imported
//! transaction, any instance can finish it at once, whether the first is running, paused or dead.
//! The log finds such a record by reading through its unfinished transactions.
//!
//! # Failover
//!
//! List every server in the URL, as in `postgres://orders@db1,db2/transactions`, or use one address
//! that follows the primary. The log connects only to a server that takes writes. When its server
//! turns read-only, it connects again and repeats the write.
//!
//! # What it asks of you
//!
//! - **One log for each service.** Any instance may have to finish any transaction, so all must
//!   register the same resources under the same names. Give another service its own database, or
//!   its own schema with `?options=-csearch_path%3Dbilling`. PgBouncer does not pass that option
//!   on, so behind it use `ALTER ROLE billing SET search_path = billing`.
//! - **A database that never goes back in time.** A lost decision splits a transaction. So do not
//!   restore the database from a backup, or fail over to an asynchronous replica. An instance that
//!   notices a loss refuses all further work with `Damaged`.
//! - **`fsync` and `full_page_writes` on.** The log warns when it opens without them. It sets
//!   `synchronous_commit = on` for its own writes, and repeats a write whose wait for a synchronous
//!   standby was cancelled.
//! - **Autovacuum, and no transaction that stays open for hours on that server.** Each decision
//!   leaves dead rows, which PostgreSQL cannot remove while an older transaction is open or
//!   prepared. Writes keep their speed meanwhile, but the tables grow and claims slow down.
//! - **Privileges.** The first instance needs `CREATE` on the schema, for five tables and three
//!   functions whose names begin with `jta_log`. Later ones need only read and write those tables.
//!
//! It needs PostgreSQL 12 or later, and is tested with 15. It prepares no transaction, so
//! `max_prepared_transactions` may be 0, and it keeps no state in its session, so it works behind
//! PgBouncer in transaction mode.
//!
//! # Features
//!
//! - `tls`: TLS through rustls. URLs, with `sslmode` and `sslrootcert`, are those of `jta-postgres`.

mod batch;
mod builder;
mod database;
mod hold;
mod lease;
mod log;
mod records;
mod reply;
mod settings;
mod subordinates;
mod tables;
mod wait_reports;
mod worker;

pub use builder::Builder;
pub use jta_log;
pub use log::PgLog;
