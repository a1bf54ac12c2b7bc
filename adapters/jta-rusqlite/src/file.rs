//! Opening a SQLite file, and the tables that the adapter keeps in it.

use std::fmt::Display;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use jta_xa::{XaCode, XaError, XaResult};
use rusqlite::{Connection, OpenFlags, Result};

/// With less than `EXTRA`, a power cut can bring back the journal of a commit, which undoes it.
pub(crate) const DURABLE: &str = "PRAGMA main.synchronous = EXTRA; PRAGMA fullfsync = ON";

const TABLES: &str = "BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS jta_markers (
        id blob PRIMARY KEY, payload blob NOT NULL, settled integer NOT NULL DEFAULT 0
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS jta_identity (id text NOT NULL);
    INSERT INTO jta_identity
        SELECT lower(hex(randomblob(16))) WHERE NOT EXISTS (SELECT 1 FROM jta_identity);
    COMMIT";

#[derive(Debug, Clone)]
pub(crate) struct File {
    /// Absolute, so that a change of the working directory cannot lead to another file.
    path: PathBuf,
    pub(crate) inspection: bool,
    pub(crate) busy_timeout: Duration,
}

impl File {
    pub(crate) fn new(path: &Path, inspection: bool) -> XaResult<Self> {
        let name = path.to_string_lossy();
        if name.is_empty() || name == ":memory:" || name.starts_with("file:") {
            let message = format!(
                "{name:?} is not the path of a file; a last resource must outlive a crash, and \
                 takes no URI"
            );
            return Err(XaError::new(XaCode::RM_ERR, message));
        }
        let path = path::absolute(path).map_err(|error| XaError::new(XaCode::RM_ERR, error))?;
        Ok(Self { path, inspection, busy_timeout: Duration::from_secs(5) })
    }

    /// Looking first takes no write lock, which another process may hold.
    pub(crate) fn create(&self) -> Result<()> {
        let db = Connection::open(&self.path)?;
        if db.table_exists(Some("main"), "jta_identity")? {
            return Ok(());
        }
        db.execute_batch(DURABLE)?;
        db.execute_batch(TABLES)
    }

    /// Creates nothing: an empty file in the place of a lost one would have no markers.
    pub(crate) fn connect(&self) -> Result<Connection> {
        let access = match self.inspection {
            true => OpenFlags::SQLITE_OPEN_READ_ONLY,
            false => OpenFlags::SQLITE_OPEN_READ_WRITE,
        };
        // The path is absolute, so only `ATTACH` can meet a URI.
        let flags = OpenFlags::SQLITE_OPEN_NO_MUTEX | OpenFlags::SQLITE_OPEN_URI;
        let db = Connection::open_with_flags(&self.path, access | flags)?;
        db.busy_timeout(self.busy_timeout)?;
        Ok(db)
    }

    pub(crate) fn identity(&self, db: &Connection) -> Result<String> {
        if self.is_unused(db)? {
            return Ok("sqlite:unused".to_owned());
        }
        db.query_one("SELECT 'sqlite:' || id FROM main.jta_identity", [], |row| row.get(0))
    }

    /// Whether an inspection has found a file that the adapter has never opened.
    pub(crate) fn is_unused(&self, db: &Connection) -> Result<bool> {
        Ok(self.inspection && !db.table_exists(Some("main"), "jta_identity")?)
    }

    pub(crate) fn error(&self, code: XaCode, cause: &dyn Display) -> XaError {
        XaError::new(code, format!("cannot use the SQLite file {:?}: {cause}", self.path))
    }
}

pub(crate) fn journal_mode(db: &Connection) -> Result<String> {
    db.query_one("PRAGMA main.journal_mode", [], |row| row.get(0))
}

/// Why a commit on this connection might not be atomic. Ask inside the transaction, where the
/// journal mode cannot change and no database that was written can be detached.
pub(crate) fn unfitness(db: &Connection) -> Result<Option<String>> {
    let mode = journal_mode(db)?;
    if mode == "off" || mode == "memory" {
        return Ok(Some(format!(
            "with journal_mode = {mode} a crash can leave half a commit; use WAL or DELETE"
        )));
    }
    let mut list = db.prepare_cached("PRAGMA database_list")?;
    for name in list.query_map([], |row| row.get::<_, String>(1))? {
        let name = name?;
        if name != "main" && name != "temp" && !db.is_readonly(name.as_str())? {
            return Ok(Some(format!(
                "a crash can commit the attached database {name:?} and not the marker; detach it, \
                 or attach it as 'file:PATH?mode=ro'"
            )));
        }
    }
    Ok(None)
}
