//! The file log on a simulated disk that loses power.
//!
//! [`FileLog`] here is compiled from the source files of `jta-log`, over [`Disk`] in place of the
//! operating system, and implements the real [`Log`]. One seed decides every id and every fault.

pub mod disk;
#[path = "../../../jta-log/src/file/mod.rs"]
mod file;
mod inode;
mod machine;
#[path = "../../../jta-log/src/state.rs"]
mod state;
#[path = "../../../jta-log/src/sync.rs"]
mod sync;

pub use file::FileLog;
use jta_log::{
    Contents, Incarnation, Log, LogError, LogErrorKind, LogId, MarkerSite, Record, Serial,
    WriteError,
};
pub use machine::{Disk, Fault};
