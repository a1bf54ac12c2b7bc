//! The ways to reach a [`FileLog`] by its path.

use std::path::Path;

use crate::disk::Folder;
use crate::file::{self, Check, IfAbsent};
use crate::{Contents, FileLog, LogError, LogErrorKind};

impl FileLog {
    /// Opens the log in `folder` under a new incarnation. It creates the folder and the log if they
    /// are missing, and leaves other files in the folder alone.
    ///
    /// # Errors
    /// - `Locked` if it is open already; the message says in which process.
    /// - `Damaged`, `Foreign` or `NewerFormat` if the files cannot be trusted. They stay as they
    ///   are.
    /// - `InvalidSetting` if the path is empty.
    /// - `Io` if the file system fails.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, LogError> {
        file::open(&named(folder.as_ref())?, IfAbsent::Create)
    }

    /// Like [`open`](Self::open), but creates nothing: for tools, where a mistyped path must not
    /// look like a log with nothing to do.
    ///
    /// # Errors
    /// `NotFound` if there is no log, and otherwise as for [`open`](Self::open).
    pub fn open_existing(folder: impl AsRef<Path>) -> Result<Self, LogError> {
        file::open(&named(folder.as_ref())?, IfAbsent::Fail)
    }

    /// Reads the log without opening it. This changes nothing, and works while another process has
    /// it open; that one's incarnation is then listed in [`Contents::elsewhere`].
    ///
    /// The answer is for showing, not for acting on: it may be stale at once, may hold a record
    /// that is not yet durable, and holds a finished one until its retirement is written.
    ///
    /// # Errors
    /// As for [`open_existing`](Self::open_existing), but never `Locked`.
    pub fn inspect(folder: impl AsRef<Path>) -> Result<Contents, LogError> {
        file::inspect(&named(folder.as_ref())?, Check::Readable)
    }

    /// Like [`inspect`](Self::inspect), but also reports damage that the log can make up for: an
    /// early sign of a failing disk.
    ///
    /// # Errors
    /// As for [`inspect`](Self::inspect), and `Damaged` if one copy of a block is bad, unless a
    /// power cut during the last write explains that.
    pub fn verify(folder: impl AsRef<Path>) -> Result<Contents, LogError> {
        file::inspect(&named(folder.as_ref())?, Check::BothCopies)
    }
}

fn named(path: &Path) -> Result<Folder, LogError> {
    if path.as_os_str().is_empty() {
        return Err(LogError::new(LogErrorKind::InvalidSetting, "the log's path is empty"));
    }
    Ok(Folder::new(path))
}
