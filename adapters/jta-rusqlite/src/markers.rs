//! The table `jta_markers`. A row with a payload is a marker, and a row without one is a tombstone.
//!
//! A process that is killed between the write of a commit and its flush leaves a marker that the
//! next process can read and a power cut can still undo. So each call that returns a marker also
//! writes, and the flush of that write covers both.

use jta_xa::{
    Gate, Marker, MarkerStore, TransactionId, XaCode, XaConnection, XaError, XaResult, Xid,
};
use rusqlite::{Connection, Error, Result, Row, Transaction, TransactionBehavior, ffi};

use crate::SqliteConnection;
use crate::file::{self, DURABLE};
use crate::storage::lost;

/// How many tombstones stay. Deleting any of them is safe: a branch holds the write lock from its
/// `end` on, so whoever has the lock knows that every branch that had ended is over.
const TOMBSTONES: u32 = 1000;

impl SqliteConnection {
    fn outside_any_branch<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> XaResult<T> {
        self.handle.hooks.check_not_inside()?;
        let session = self.branches.client(Gate::open());
        let busy = || XaError::new(XaCode::PROTO, "the connection is in a transaction");
        if !session.is_auto_commit() {
            return Err(busy());
        }
        let result = session.run(|storage, _| {
            let db = storage.0.db.lock();
            Ok(db.is_autocommit().then(|| work(&db)))
        })?;
        result.ok_or_else(busy)?.map_err(|error| self.handle.file.error(XaCode::RM_ERR, &error))
    }
}

fn write<T>(db: &Connection, work: impl FnOnce() -> Result<T>) -> Result<T> {
    db.execute_batch(DURABLE)?;
    let transaction = Transaction::new_unchecked(db, TransactionBehavior::Immediate)?;
    if let Some(reason) = file::unfitness(db)? {
        return Err(Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_ABORT), Some(reason)));
    }
    let value = work()?;
    transaction.commit().map(|()| value)
}

/// Writes a tombstone unless the key has a row, and gives the row the highest `settled`.
fn touch(db: &Connection, key: &[u8]) -> Result<()> {
    let upsert = "INSERT INTO main.jta_markers
        VALUES (?1, x'', (SELECT coalesce(max(settled), 0) + 1 FROM main.jta_markers))
        ON CONFLICT (id) DO UPDATE SET settled = excluded.settled";
    db.execute(upsert, [key]).map(drop)
}

fn between(db: &Connection, first: &[u8], last: &[u8]) -> Result<Vec<Marker>> {
    let read = |row: &Row<'_>| {
        let transaction = TransactionId::new(&row.get::<_, Vec<u8>>(0)?).map_err(|error| {
            Error::FromSqlConversionFailure(0, rusqlite::types::Type::Blob, error.into())
        })?;
        Ok(Marker::new(transaction, row.get(1)?))
    };
    let query = "SELECT id, payload FROM main.jta_markers
        WHERE id BETWEEN ?1 AND ?2 AND length(payload) > 0";
    db.prepare_cached(query)?.query_map([first, last], read)?.collect()
}

impl MarkerStore for SqliteConnection {
    fn commit_with_marker(&self, xid: &Xid, marker: &Marker) -> XaResult<()> {
        if marker.payload().is_empty() {
            return Err(XaError::new(XaCode::INVAL, "a marker's payload is never empty"));
        }
        self.branches.commit_after(xid, |storage, work| {
            storage.enter(work)?;
            let db = storage.0.db.lock();
            let insert = "INSERT INTO main.jta_markers (id, payload) VALUES (?1, ?2)";
            let row = [marker.transaction().as_bytes(), marker.payload()];
            db.prepare_cached(insert).and_then(|mut it| it.execute(row)).map(drop).map_err(lost)
        })
    }

    fn settle(&self, transaction: &TransactionId) -> XaResult<Option<Marker>> {
        let key = transaction.as_bytes();
        self.outside_any_branch(|db| {
            write(db, || {
                touch(db, key)?;
                let collect = "DELETE FROM main.jta_markers WHERE id IN (
                    SELECT id FROM main.jta_markers WHERE length(payload) = 0 AND length(id) > 0
                    ORDER BY settled DESC LIMIT -1 OFFSET ?1)";
                db.execute(collect, [TOMBSTONES])?;
                Ok(between(db, key, key)?.pop())
            })
        })
    }

    fn markers(&self, prefix: &[u8]) -> XaResult<Vec<Marker>> {
        let (file, last) = (&self.handle.file, [prefix, &[0xff; Xid::MAX_GTRID_SIZE]].concat());
        self.outside_any_branch(|db| {
            let markers =
                if file.is_unused(db)? { Vec::new() } else { between(db, prefix, &last)? };
            if !markers.is_empty() && !file.inspection {
                // The empty key is no transaction's.
                write(db, || touch(db, &[]))?;
            }
            Ok(markers)
        })
    }

    fn delete_markers(&self, transactions: &[TransactionId]) -> XaResult<()> {
        if transactions.is_empty() {
            return Ok(());
        }
        let delete = "DELETE FROM main.jta_markers WHERE id = ?1 AND length(payload) > 0";
        self.outside_any_branch(|db| {
            let mut delete = db.prepare_cached(delete)?;
            write(db, || {
                transactions.iter().try_for_each(|id| delete.execute([id.as_bytes()]).map(drop))
            })
        })
    }
}
