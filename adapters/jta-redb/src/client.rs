use jta_rm::Session;
use jta_xa::{XaCode, XaError, XaResult};

use crate::RedbStorage;
use crate::record::Access;

/// Reads and writes a store, in the transaction that it was borrowed in. Outside one, each call
/// commits by itself, unless a local transaction was [begun](Self::begin).
///
/// Keys and values are any bytes. A transaction sees its own changes.
///
/// # Errors
///
/// Every call can answer:
///
/// | Code | When | The transaction |
/// |---|---|---|
/// | `XA_RBDEADLOCK` | it was chosen to break a deadlock | can only roll back; run it again |
/// | another `XA_RB*` | it timed out, or failed earlier | can only roll back |
/// | `XAER_INVAL` | the key is too long | goes on |
/// | `XAER_RMERR` | it would grow too large, or is read-only and writes | goes on |
/// | `XAER_RMERR` | the file could not be read | cannot commit a change until the store is opened again |
/// | `XAER_PROTO` | it is suspended or over | is untouched |
/// | `XAER_RMFAIL` | the connection was interrupted, or a commit to the file failed | is lost |
#[derive(Debug)]
pub struct RedbClient(Session<RedbStorage>);

impl RedbClient {
    /// The most bytes in a key or a prefix.
    pub const MAX_KEY_SIZE: usize = u16::MAX as usize;

    /// The most bytes in one transaction, 256 MiB: the values that it puts, and the keys and
    /// prefixes that it locks, with 64 more for each. Inside a nested scope, a key that changes
    /// counts once more, with the value that the transaction had put before.
    pub const MAX_TRANSACTION_SIZE: usize = 256 << 20;

    pub(crate) fn new(session: Session<RedbStorage>) -> Self {
        Self(session)
    }

    /// The value of `key`.
    ///
    /// # Errors
    /// See [above](Self#errors).
    pub fn get(&self, key: impl AsRef<[u8]>) -> XaResult<Option<Vec<u8>>> {
        self.read(key.as_ref(), (!self.0.is_auto_commit()).then_some(Access::Read))
    }

    /// The value of `key`, locked as for a write. Two transactions that read a key in this way
    /// before they change it take turns; with [`get`](Self::get), they would deadlock.
    ///
    /// # Errors
    /// See [above](Self#errors).
    pub fn get_for_update(&self, key: impl AsRef<[u8]>) -> XaResult<Option<Vec<u8>>> {
        self.read(key.as_ref(), Some(Access::ReadForUpdate))
    }

    /// The keys that begin with `prefix` and their values, in ascending order of the keys' bytes.
    ///
    /// # Errors
    /// See [above](Self#errors).
    pub fn scan(&self, prefix: impl AsRef<[u8]>) -> XaResult<Vec<(Vec<u8>, Vec<u8>)>> {
        let (prefix, lock) = (checked(prefix.as_ref())?, !self.0.is_auto_commit());
        self.0.run(|storage, work| {
            if lock {
                storage.lock_prefix(work, prefix)?;
            }
            Ok(storage.scan(work, prefix)?.into_iter().collect())
        })
    }

    /// Sets the value of `key`.
    ///
    /// # Errors
    /// See [above](Self#errors).
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> XaResult<()> {
        self.write(key.as_ref(), Access::Put(value.as_ref().to_vec()))
    }

    /// Removes `key`, if it is there.
    ///
    /// # Errors
    /// See [above](Self#errors).
    pub fn delete(&self, key: impl AsRef<[u8]>) -> XaResult<()> {
        self.write(key.as_ref(), Access::Delete)
    }

    /// Begins a local transaction, which involves this store alone. It belongs to the connection,
    /// and rolls back if that is closed.
    ///
    /// # Errors
    /// `XAER_PROTO` inside another transaction, local or global.
    pub fn begin(&self) -> XaResult<()> {
        self.0.begin()
    }

    /// Commits the local transaction.
    ///
    /// # Errors
    /// `XAER_PROTO` if there is none, as in a global transaction; `XA_RB*` if it rolled back;
    /// `XAER_RMFAIL` if the outcome is unknown.
    pub fn commit(&self) -> XaResult<()> {
        self.0.commit()
    }

    /// Rolls back the local transaction.
    ///
    /// # Errors
    /// `XAER_PROTO` if there is none, as in a global transaction.
    pub fn rollback(&self) -> XaResult<()> {
        self.0.rollback()
    }

    fn read(&self, key: &[u8], access: Option<Access>) -> XaResult<Option<Vec<u8>>> {
        let key = checked(key)?;
        self.0.run(|storage, work| {
            if let Some(access) = access {
                storage.lock_key(work, key, access)?;
            }
            storage.get(work, key)
        })
    }

    fn write(&self, key: &[u8], access: Access) -> XaResult<()> {
        let key = checked(key)?;
        self.0.run(|storage, work| storage.lock_key(work, key, access))
    }
}

fn checked(key: &[u8]) -> XaResult<&[u8]> {
    let (size, limit) = (key.len(), RedbClient::MAX_KEY_SIZE);
    if size > limit {
        let message = format!("a key or prefix takes at most {limit} bytes, not {size}");
        return Err(XaError::new(XaCode::INVAL, message));
    }
    Ok(key)
}
