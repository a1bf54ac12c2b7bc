//! The decision log of a two-phase commit.
//!
//! Before a transaction manager tells any resource to commit, it writes its decision here. After a
//! crash, a prepared branch whose decision is in the log is committed, and one without is rolled
//! back.
//!
//! An application does not need this crate: the manager in `jta-tm` opens a [`FileLog`] by itself.
//! Use it to
//!
//! - look into a log, with [`FileLog::inspect`] and [`FileLog::verify`];
//! - test without a disk, with a [`MemoryLog`];
//! - keep decisions somewhere else, by implementing [`Log`]. `jta-log-postgres` does that for
//!   services whose disks do not outlive them.
//!
//! # Example
//!
//! A decision outlives the process that made it, until it is retired:
//!
//! ```
//! use std::time::SystemTime;
//!
//! use jta_log::{BranchRecord, Decision, FileLog, Log, Record, Serial};
//!
//! # let scratch = tempfile::tempdir()?;
//! # let folder = scratch.path();
//! let log = FileLog::open(folder)?;
//! let serial = Serial { log: log.id(), incarnation: log.incarnation(), counter: 1 };
//! let branches = vec![
//!     BranchRecord::new(1, "orders", "postgres:7301"),
//!     BranchRecord::new(2, "billing", "mariadb:55e0"),
//! ];
//! log.force(&[Record::new(serial, Decision::Commit, SystemTime::now(), branches)])?;
//! drop(log);
//!
//! let log = FileLog::open(folder)?;
//! assert_eq!(log.claim()?.records[0].serial, serial);
//!
//! // Once both branches have committed:
//! log.retire(serial);
//! log.close()?;
//! assert!(FileLog::inspect(folder)?.records.is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Terms
//!
//! | Term | Meaning |
//! |---|---|
//! | [`LogId`] | The random id that a log gets when it is created. |
//! | instance | One process's use of a log, from `open` to `close` or a crash. |
//! | [`Incarnation`] | The random number that an instance draws when it opens the log. |
//! | [`Serial`] | A transaction's id: the log's id, the incarnation and a counter. |
//! | [`Record`] | The decision and the branches of one unfinished transaction. |
//! | [`MarkerSite`] | A last resource, which holds some decisions in the log's place. |
//!
//! The file log needs a Unix system, and a disk that keeps what it has said is flushed.

mod disk;
mod encoding;
mod error;
mod file;
mod log;
mod memory;
mod path;
mod record;
mod serial;
mod state;
mod subordinates;
mod sync;

pub use error::{LogError, LogErrorKind, WriteError};
pub use file::FileLog;
pub use jta_xa;
pub use log::{Contents, Log, MarkerSite};
pub use memory::MemoryLog;
pub use record::{BranchRecord, BranchState, Decision, Heuristic, Record};
pub use serial::{Incarnation, LogId, Serial};
pub use subordinates::SubordinateRecords;
