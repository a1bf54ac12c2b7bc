use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use jta_xa::{Gate, XaCode, XaError, XaResult, Xid};

use crate::branch::{Association, BranchId, Holder};
use crate::completion::Checkout;
use crate::connection::SharedConnection;
use crate::error::protocol;
use crate::monitor::describe;
use crate::table::Table;
use crate::{Storage, StorageError};

/// What a [client](Storage::Client) runs its statements through.
///
/// A session belongs for good to the branch that its connection was associated with when it was
/// made, or else to local work. It runs a statement only while that is what the connection is
/// doing, so work meant for a transaction never lands outside it.
pub struct Session<S: Storage> {
    shared: Arc<SharedConnection<S>>,
    branch: Option<BranchId>,
    // Dropped last: a pool takes that as the sign that the client is gone.
    gate: Gate,
}

impl<S: Storage> Session<S> {
    pub(crate) fn new(
        shared: Arc<SharedConnection<S>>,
        branch: Option<BranchId>,
        gate: Gate,
    ) -> Self {
        Self { shared, branch, gate }
    }

    /// Runs one statement on the work of the session's branch, or of the connection's local
    /// transaction. With neither, it gets work of its own, which commits if it returns `Ok`.
    ///
    /// The statements of one branch run one at a time, so `statement` must not use a session of the
    /// same branch.
    ///
    /// # Errors
    /// - `XAER_RMERR` if the statement failed [without effect](StorageError::no_effect);
    /// - `XA_RB*` if the work can only roll back, because of this statement or something else;
    /// - `XAER_PROTO` if the connection is not working for what the session belongs to;
    /// - `XAER_RMFAIL` if the connection was interrupted or the manager has halted;
    /// - the error of the session's [`Gate`].
    pub fn run<T>(
        &self,
        statement: impl FnOnce(&S, &mut S::Work) -> Result<T, StorageError>,
    ) -> XaResult<T> {
        self.gate.check()?;
        let (monitor, connection) = (self.shared.monitor(), self.shared.id);
        let checkout = monitor.when(|table| match self.current(table)? {
            Some(id) => Ok(self.check_out(table, id)?.map(Some)),
            None => Ok(Some(None)),
        })?;
        if let Some(checkout) = checkout {
            return self.execute(checkout, statement);
        }
        // The work is no member of the connection: it does not outlive this call.
        let id = self.shared.begin(None, None, |table| self.check_local(table), |_, _| ())?;
        let result = monitor
            .when(|table| table.check_out(id, Holder::Statement(connection)))
            .and_then(|checkout| self.execute(checkout, statement))
            .and_then(|value| Ok((value, monitor.when(|table| table.check_out_for_vote(id))?)));
        match result {
            Ok((value, checkout)) => monitor.commit_unprepared(checkout).map(|()| value),
            Err(error) => {
                monitor.update(|table| table.discard(id));
                Err(error)
            }
        }
    }

    /// Runs one statement in an unprepared branch, whether or not the connection is associated
    /// with it.
    pub(crate) fn run_in(
        &self,
        xid: &Xid,
        statement: impl FnOnce(&S, &mut S::Work) -> Result<(), StorageError>,
    ) -> XaResult<()> {
        let checkout = self.shared.monitor().when(|table| {
            let id = table.find(xid)?;
            let branch = table.branch(id)?;
            // It would wait for its own thread.
            if branch.holder.is_some() && branch.held_by == Some(std::thread::current().id()) {
                return Err(protocol(
                    "the caller is inside a statement of the branch; end that first",
                ));
            }
            match branch.association(self.shared.id) {
                Some(_) => self.check_out(table, id),
                None => Err(protocol(format!("{xid} is prepared, or not this connection's"))),
            }
        })?;
        self.execute(checkout, statement)
    }

    /// Whether a statement would now commit by itself. Such a read may need no lock.
    pub fn is_auto_commit(&self) -> bool {
        let monitor = self.shared.monitor();
        self.branch.is_none() && monitor.lock().connection(self.shared.id).local.is_none()
    }

    /// Begins a local transaction on the connection. Until it ends, the connection starts no
    /// branch, and no pool reuses it.
    ///
    /// # Errors
    /// `XAER_PROTO` if the session belongs to a branch, or the connection is in one or in a local
    /// transaction; `XAER_RMERR`; `XAER_RMFAIL`; the error of the session's [`Gate`].
    pub fn begin(&self) -> XaResult<()> {
        self.gate.check()?;
        let connection = self.shared.id;
        let admit = |table: &mut Table<S::Work>| {
            self.check_local(table)?;
            match table.connection(connection).local {
                Some(_) => Err(protocol("the connection is in a local transaction already")),
                None => Ok(()),
            }
        };
        let admitted = |table: &mut Table<S::Work>, id| {
            table.associate(connection, id, Association::Ended);
            table.connection(connection).local = Some(id);
        };
        self.shared.begin(None, None, admit, admitted).map(drop)
    }

    /// Commits the connection's local transaction.
    ///
    /// # Errors
    /// `XA_RB*` if it rolled back instead; `XAER_PROTO` if the session belongs to a branch, or
    /// there is no local transaction; `XAER_RMFAIL`; the error of the session's [`Gate`].
    pub fn commit(&self) -> XaResult<()> {
        self.gate.check()?;
        let monitor = self.shared.monitor();
        monitor.commit_unprepared(monitor.when(|table| {
            let id = self.local_transaction(table)?;
            table.check_out_for_vote(id)
        })?)
    }

    /// Rolls back the connection's local transaction.
    ///
    /// # Errors
    /// `XAER_PROTO` if the session belongs to a branch, or there is no local transaction;
    /// `XAER_RMFAIL`; the error of the session's [`Gate`].
    pub fn rollback(&self) -> XaResult<()> {
        self.gate.check()?;
        self.shared.monitor().when(|table| {
            let id = self.local_transaction(table)?;
            let committing = table.branch(id)?.holder == Some(Holder::Completion);
            Ok((!committing).then(|| table.discard(id)))
        })
    }

    fn check_local(&self, table: &mut Table<S::Work>) -> XaResult<()> {
        if self.branch.is_some() {
            return Err(protocol("only the transaction manager may begin or end a branch's work"));
        }
        match table.usable_connection(self.shared.id)?.active {
            Some(_) => Err(protocol("the client is for local work; its connection is in a branch")),
            None => Ok(()),
        }
    }

    fn local_transaction(&self, table: &mut Table<S::Work>) -> XaResult<BranchId> {
        self.check_local(table)?;
        table
            .connection(self.shared.id)
            .local
            .ok_or_else(|| protocol("no local transaction is open"))
    }

    /// The transaction that a statement would join, or `None` for auto-commit.
    fn current(&self, table: &mut Table<S::Work>) -> XaResult<Option<BranchId>> {
        let Some(id) = self.branch else {
            self.check_local(table)?;
            return Ok(table.connection(self.shared.id).local);
        };
        if let Some(cause) = table.branch(id).ok().and_then(|branch| branch.rollback_cause()) {
            return Err(cause);
        }
        if table.usable_connection(self.shared.id)?.active != Some(id) {
            return Err(protocol("the client's branch is suspended or has ended"));
        }
        Ok(Some(id))
    }

    fn check_out(
        &self,
        table: &mut Table<S::Work>,
        id: BranchId,
    ) -> XaResult<Option<Checkout<S::Work>>> {
        match table.branch(id)?.rollback_cause() {
            Some(cause) => Err(cause),
            None => table.check_out(id, Holder::Statement(self.shared.id)),
        }
    }

    fn execute<T>(
        &self,
        (id, mut work): Checkout<S::Work>,
        statement: impl FnOnce(&S, &mut S::Work) -> Result<T, StorageError>,
    ) -> XaResult<T> {
        let monitor = self.shared.monitor();
        let result = catch_unwind(AssertUnwindSafe(|| {
            // The checkout keeps `end` out, so what the gate says now holds for the whole statement.
            self.gate.check().map(|()| statement(&monitor.storage, &mut work))
        }));
        let result = result.unwrap_or_else(|panic| {
            Ok(Err(StorageError::rollback(XaCode::RB_OTHER, describe(&*panic))))
        });
        let still_open = monitor.update(|table| {
            match &result {
                Ok(Err(error)) if error.is_unknown() => table.halt(error),
                Ok(Err(error)) if error.0.code().is_rollback() => {
                    table.mark_rollback_only(id, error.0.clone())
                }
                _ => {}
            }
            table.check_in(id, Some(work));
            table.check_running()?;
            let branch = table
                .branch(id)
                .map_err(|_| XaError::new(XaCode::RB_ROLLBACK, "the work has been rolled back"))?;
            branch.rollback_cause().map_or(Ok(()), Err)
        });
        still_open.and(result)?.map_err(|error| error.0)
    }
}

impl<S: Storage> fmt::Debug for Session<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("local", &self.branch.is_none()).finish_non_exhaustive()
    }
}
