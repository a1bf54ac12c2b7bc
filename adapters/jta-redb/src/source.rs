use std::path::Path;

use jta_rm::{Connection, ResourceManager};
use jta_xa::{Gate, XaConnection, XaDataSource, XaResult};

use crate::file::{self, Access};
use crate::{OpenError, RedbClient, RedbStorage};

/// A connection to a store: an XA resource that can join, suspend and time out.
pub type RedbConnection = Connection<RedbStorage>;

/// An open store, to give to a pool or to register for recovery.
///
/// Clones share the store. The file is closed with the last clone, connection and client.
#[derive(Debug, Clone)]
pub struct RedbSource(ResourceManager<RedbStorage>);

impl RedbSource {
    /// Opens the store in the file at `path`, or creates it there; the folder must exist. Prepared
    /// branches get their locks back. This reads the whole file, to verify its checksums.
    ///
    /// The store's identity is in the file, so the file may be moved. A copy has the same identity:
    /// never use both with one transaction log.
    ///
    /// # Errors
    /// If the file is in use, foreign, damaged, of a newer format, or out of reach.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, OpenError> {
        Self::open_with(path.as_ref(), Access::Write)
    }

    /// Opens a store that exists without changing a byte of its file, as `jta list` does. It lists
    /// its branches and can be read, also after a crash. Whatever would write fails.
    ///
    /// # Errors
    /// As for [`open`](Self::open), and if there is no such file.
    pub fn open_for_inspection(path: impl AsRef<Path>) -> Result<Self, OpenError> {
        Self::open_with(path.as_ref(), Access::Inspect)
    }

    fn open_with(path: &Path, access: Access) -> Result<Self, OpenError> {
        ResourceManager::open(RedbStorage::new(file::open(path, access)?))
            .map(Self)
            .map_err(|error| OpenError::Damaged { path: path.into(), detail: error.to_string() })
    }

    /// A client for local work, on a connection of its own. It never takes part in a global
    /// transaction, even if the calling thread has one: for that, borrow a client from a pool.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if a commit to the file has failed.
    pub fn client(&self) -> XaResult<RedbClient> {
        Ok(self.connect()?.client(Gate::open()))
    }

    /// The store's branch table, where an operator finds branches and
    /// [ends them heuristically](ResourceManager::complete_heuristically).
    pub fn resource_manager(&self) -> &ResourceManager<RedbStorage> {
        &self.0
    }
}

impl XaDataSource for RedbSource {
    type Connection = RedbConnection;

    fn connect(&self) -> XaResult<RedbConnection> {
        self.0.connect()
    }
}
