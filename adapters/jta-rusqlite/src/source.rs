use std::path::Path;
use std::time::Duration;

use jta_xa::{XaCode, XaDataSource, XaError, XaResult};

use crate::SqliteConnection;
use crate::file::File;

/// Opens connections to one SQLite file, each of them a last resource.
#[derive(Debug, Clone)]
pub struct SqliteSource {
    file: File,
}

impl SqliteSource {
    /// Opens the file, or creates it, and adds the adapter's two tables if they are missing.
    ///
    /// # Errors
    /// `XAER_RMERR` if `path` is no file that SQLite can write, such as `:memory:`.
    pub fn open(path: impl AsRef<Path>) -> XaResult<Self> {
        let file = File::new(path.as_ref(), false)?;
        file.create().map_err(|error| file.error(XaCode::RM_ERR, &error))?;
        Ok(Self { file })
    }

    /// Like [`open`](Self::open), but neither this call nor a connection writes anything.
    ///
    /// # Errors
    /// `XAER_RMERR` if `path` is not the name of a file.
    pub fn open_for_inspection(path: impl AsRef<Path>) -> XaResult<Self> {
        File::new(path.as_ref(), true).map(|file| Self { file })
    }

    /// How long a statement or a commit waits for another connection's lock. The default is 5 s.
    #[must_use]
    pub fn busy_timeout(mut self, timeout: Duration) -> Self {
        // SQLite counts milliseconds in 32 bits.
        self.file.busy_timeout = timeout.min(Duration::from_millis(i32::MAX.unsigned_abs().into()));
        self
    }
}

impl XaDataSource for SqliteSource {
    type Connection = SqliteConnection;

    fn connect(&self) -> XaResult<SqliteConnection> {
        let unusable = |error| -> XaError { self.file.error(XaCode::RM_FAIL, &error) };
        let db = self.file.connect().map_err(unusable)?;
        let identity = self.file.identity(&db).map_err(unusable)?;
        SqliteConnection::new(db, self.file.clone(), &identity)
    }
}
