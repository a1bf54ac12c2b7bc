use std::fmt;
use std::sync::Arc;

use jta_rm::{Session, StorageError};
use jta_xa::{Gate, XaCode, XaConnection, XaError};
use rusqlite::{Connection, Error, Params, Result, Row, ffi};

use crate::SqliteConnection;
use crate::storage::{Handle, SqliteStorage, lost};

/// Runs statements on SQLite, in the transaction that it was made for or else in none.
///
/// When the adapter refuses a statement, the error is a `SqliteFailure` with the code
/// `OperationAborted`, and its text gives the reason.
pub struct SqliteClient {
    handle: Arc<Handle>,
    in_branch: bool,
    session: Session<SqliteStorage>,
    /// The session shares it. It is dropped last.
    gate: Arc<Gate>,
}

impl SqliteClient {
    pub(crate) fn new(connection: &SqliteConnection, gate: Gate) -> Self {
        let (handle, gate) = (Arc::clone(&connection.handle), Arc::new(gate));
        let shared = Arc::clone(&gate);
        let session = connection.branches.client(Gate::new(move || shared.check()));
        Self { handle, in_branch: !session.is_auto_commit(), session, gate }
    }

    /// Lends rusqlite's own connection to `work`, for prepared statements, rows, and functions that
    /// take a `&Connection`. The transaction cannot end meanwhile, so do only database work there,
    /// and begin no scope: the connection refuses the writes of any transaction but the client's.
    ///
    /// # Errors
    /// That of `work`. It also fails if the transaction is over or can only roll back, before
    /// `work` or because of it, and if it is called from inside itself.
    pub fn with<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        let (Handle { db, hooks, .. }, mut result) = (&*self.handle, None);
        hooks.check_not_inside().map_err(refusal)?;
        let ran = self.session.run(|storage, branch| {
            let run = || result = Some(hooks.watch(&self.gate, || work(&db.lock())));
            if self.in_branch {
                storage.enter(branch)?;
                run();
                return storage.check_open();
            }
            hooks.guard_local(&mut db.lock()).map_err(lost)?;
            run();
            hooks.fault().map_or(Ok(()), |fault| Err(StorageError::no_effect(fault)))
        });
        match (result, ran) {
            (Some(result), Ok(())) => result,
            // The work's own error says best what has failed. The commit will give the rest.
            (Some(Err(own)), Err(error)) if error.code() == XaCode::RB_OTHER => Err(own),
            (_, ran) => Err(refusal(ran.err().unwrap_or(XaCode::RM_ERR.into())).into()),
        }
    }

    /// See [`Connection::execute`].
    ///
    /// # Errors
    /// As there, and as for [`with`](Self::with).
    pub fn execute(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.with(|db| db.execute(sql, params))
    }

    /// See [`Connection::execute_batch`].
    ///
    /// # Errors
    /// As there, and as for [`with`](Self::with).
    pub fn execute_batch(&self, sql: &str) -> Result<()> {
        self.with(|db| db.execute_batch(sql))
    }

    /// See [`Connection::query_row`].
    ///
    /// # Errors
    /// As there, and as for [`with`](Self::with).
    pub fn query_row<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row<'_>) -> Result<T>,
    ) -> Result<T> {
        self.with(|db| db.query_row(sql, params, read))
    }
}

fn refusal(error: XaError) -> Error {
    Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_ABORT), Some(error.to_string()))
}

impl fmt::Debug for SqliteClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqliteClient").field("in_branch", &self.in_branch).finish_non_exhaustive()
    }
}
