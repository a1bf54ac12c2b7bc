//! The redb file: its three tables, and how it is created and checked.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use jta_xa::Xid;
use redb::{
    Database, ReadableDatabase, ReadableTable, TableDefinition, TableHandle, WriteTransaction,
};

use crate::OpenError;
use crate::overlay::Overlay;
use crate::record::Record;

const FORMAT_VERSION: u32 = 1;

/// `version`: four bytes, little-endian. `identity`: sixteen random bytes.
const META: TableDefinition<&str, &[u8]> = TableDefinition::new("jta.meta");
/// The text form of an XID, and its [`Record`].
pub(crate) const BRANCHES: TableDefinition<&str, &[u8]> = TableDefinition::new("jta.branches");
/// The committed keys and values.
pub(crate) const DATA: TableDefinition<&[u8], &[u8]> = TableDefinition::new("jta.data");

pub(crate) struct Opened {
    pub(crate) database: Database,
    pub(crate) identity: u128,
    pub(crate) records: Vec<(Xid, Record)>,
}

/// An [`OpenError`] that does not know its path yet.
enum Problem {
    Foreign,
    Newer(u32),
    Damaged(String),
    Redb(redb::Error),
}

impl<E: Into<redb::Error>> From<E> for Problem {
    fn from(error: E) -> Self {
        Self::Redb(error.into())
    }
}

/// Whether the file may be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Write,
    Inspect,
}

pub(crate) fn open(path: &Path, access: Access) -> Result<Opened, OpenError> {
    load(path, access).map_err(|problem| {
        let path = path.to_owned();
        match problem {
            Problem::Foreign => OpenError::Foreign { path },
            Problem::Newer(found) => {
                OpenError::NewerFormat { path, found, supported: FORMAT_VERSION }
            }
            Problem::Damaged(detail) | Problem::Redb(redb::Error::Corrupted(detail)) => {
                OpenError::Damaged { path, detail }
            }
            Problem::Redb(redb::Error::DatabaseAlreadyOpen) => OpenError::Locked { path },
            // This is how redb reports a file without its magic number.
            Problem::Redb(redb::Error::Io(error)) if error.kind() == io::ErrorKind::InvalidData => {
                OpenError::Foreign { path }
            }
            Problem::Redb(error) => OpenError::Io { path, cause: error.into() },
        }
    })
}

fn load(path: &Path, access: Access) -> Result<Opened, Problem> {
    // Without the check, redb trusts a file that was closed cleanly, and may panic on damage.
    let (mut builder, is_open) = (Database::builder(), Arc::new(AtomicBool::new(false)));
    builder.set_check_integrity_on_open(true);
    let database = match access {
        Access::Write => builder.create(path)?,
        Access::Inspect => builder.create_with_backend(Overlay::new(path, is_open.clone())?)?,
    };
    let transaction = database.begin_write()?;
    let tables: Vec<_> = transaction.list_tables()?.map(|table| table.name().to_owned()).collect();
    let has = |name: &str| tables.iter().any(|table| table == name);
    if tables.is_empty() && transaction.list_multimap_tables()?.next().is_none() {
        initialize(&transaction)?;
    } else if !has(META.name()) {
        return Err(Problem::Foreign);
    }
    let identity = identify(&transaction)?;
    // What a killed process left in the page cache must be on the disk before recovery acts on it,
    // and redb does not flush the folder of a file that it creates.
    transaction.commit()?;
    match access {
        Access::Write => File::open(path.canonicalize()?.parent().unwrap_or(path))?.sync_all()?,
        Access::Inspect => is_open.store(true, Ordering::Release),
    }
    let records = read_records(&database)?;
    Ok(Opened { database, identity, records })
}

fn initialize(transaction: &WriteTransaction) -> Result<(), Problem> {
    let mut identity = [0; 16];
    getrandom::fill(&mut identity).map_err(|error| io::Error::other(error.to_string()))?;
    let mut meta = transaction.open_table(META)?;
    meta.insert("version", FORMAT_VERSION.to_le_bytes().as_slice())?;
    meta.insert("identity", identity.as_slice())?;
    transaction.open_table(BRANCHES)?;
    transaction.open_table(DATA)?;
    Ok(())
}

fn identify(transaction: &WriteTransaction) -> Result<u128, Problem> {
    fn field<const N: usize>(from: &WriteTransaction, name: &str) -> Result<[u8; N], Problem> {
        let meta = from.open_table(META)?;
        let bytes = meta.get(name)?.and_then(|value| value.value().try_into().ok());
        bytes.ok_or_else(|| Problem::Damaged(format!("its {name} is missing or malformed")))
    }
    match u32::from_le_bytes(field(transaction, "version")?) {
        0 => Err(Problem::Damaged("its format version is 0".into())),
        FORMAT_VERSION => Ok(u128::from_be_bytes(field(transaction, "identity")?)),
        newer => Err(Problem::Newer(newer)),
    }
}

fn read_records(database: &Database) -> Result<Vec<(Xid, Record)>, Problem> {
    let transaction = database.begin_read()?;
    transaction.open_table(DATA)?;
    let mut records = Vec::new();
    for entry in transaction.open_table(BRANCHES)?.range(..)? {
        let (name, bytes) = entry?;
        let name = name.value();
        let damaged = |why: &dyn std::fmt::Display| {
            Problem::Damaged(format!("the record of branch {name:?} cannot be read: {why}"))
        };
        // A record under any other spelling of its XID could never be deleted.
        let xid = name.parse().ok().filter(|xid: &Xid| !xid.is_null() && xid.to_string() == name);
        let xid = xid.ok_or_else(|| damaged(&"that is not an XID"))?;
        records.push((xid, Record::decode(bytes.value()).map_err(|why| damaged(&why))?));
    }
    Ok(records)
}
