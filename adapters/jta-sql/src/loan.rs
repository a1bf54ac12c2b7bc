//! Lending the driver's own connection to the application, which then runs SQL that we never see.
//!
//! Before a loan in a branch, the dialect sets a savepoint and whatever else makes the server refuse
//! a commit. The end of a loan sends nothing. Whoever next locks the session *reclaims* it: it has
//! the driver finish what was left, and asks the server whether the savepoint is still there. Loans
//! that follow each other share one savepoint, and so cost no round trip.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use jta_xa::{XaCode, XaError, XaResult, Xid};

use crate::branch::{Local, Table, rollback_error};
use crate::client::own_branch;
use crate::contention::Holder;
use crate::dialect::{AfterLoan, Cause, echo};
use crate::effect::Effect;
use crate::session::{Session, SessionGuard};
use crate::{Caller, Client, Connection, Failure, Outcome, Statement, Text, Wire};

/// How long a rollback waits for a statement whose future the application has dropped.
const ROLLBACK_PATIENCE: Duration = Duration::from_secs(1);

/// The sole use of a driver's connection, for as long as the application likes.
pub struct Loan<W: Wire> {
    statement: Statement<W>,
    client: Client<W>,
}

/// A loan that nobody has asked the server about yet.
pub(crate) enum Unchecked {
    Local,
    InBranch {
        xid: Xid,
        /// SQL for another session. It gives a row if this one has left the branch.
        probe: Arc<str>,
        report: Box<dyn FnOnce(AfterLoan) + Send>,
    },
}

impl<W: Wire> Client<W> {
    /// Lends the session. `renew` releases the savepoints that earlier loans have left.
    ///
    /// # Errors
    /// Why no statement may run now; `XAER_PROTO` behind a pooler.
    pub async fn lend(&self, renew: bool) -> XaResult<Loan<W>> {
        let mut statement = match self.continue_loan(renew) {
            Some(statement) => statement,
            None => self.begin_loan().await?,
        };
        let probe = match &statement.guard.state.unchecked {
            Some(Unchecked::InBranch { probe, .. }) => Some(Arc::clone(probe)),
            _ => None,
        };
        statement.hold().holder.set(Holder::Loan(Caller::current(), probe));
        Ok(Loan { statement, client: self.share() })
    }

    /// Takes the session if a loan was its last use. On any doubt, the longer way gives the error.
    fn continue_loan(&self, renew: bool) -> Option<Statement<W>> {
        let (connection, serial) = (&self.0.connection, self.0.branch.filter(|_| !renew)?);
        let session = Arc::clone(&own_branch(&mut connection.table(), serial).ok()?.session);
        let guard = session.try_lock_unchecked()?;
        self.0.gate.check().ok()?;
        let mut table = connection.table();
        let branch =
            own_branch(&mut table, serial).ok().filter(|it| !it.savepoints.has_abandoned())?;
        branch.savepoints.note_use(&self.0);
        Some(Statement::new(Arc::clone(&self.0), guard, Effect::default(), false))
    }

    async fn begin_loan(&self) -> XaResult<Statement<W>> {
        let connection = &self.0.connection;
        let mut statement = self.statement(Text::Hidden).await?;
        if statement.through_pooler() {
            let text = "the driver's raw connection is not available behind a pooler such as \
                PgBouncer, where nothing stops writes from committing by themselves: use the client \
                as an executor, or connect to the server directly";
            return Err(XaError::new(XaCode::PROTO, text));
        }
        statement.guard.state.text_misleads = true;
        let Some(serial) = self.0.branch else {
            let manual = connection.table().local == Local::Manual;
            connection.table().unverified |= manual;
            connection.verify_local_in(&mut statement.guard).await?;
            let mut table = connection.table();
            (table.unverified, table.lent) = (true, true);
            statement.guard.state.unchecked = Some(Unchecked::Local);
            return Ok(statement);
        };
        let dialect = connection.dialect();
        let xid = own_branch(&mut connection.table(), serial)?.xid.clone();
        statement.begin().await?;
        let session = Arc::clone(&statement.guard.session);
        let probe = match dialect.begin_loan(&mut statement.guard, &session.facts, &xid).await {
            Ok(probe) => probe.into(),
            Err(failure) => {
                statement.finish(Outcome::Failed(failure.clone()))?;
                let cause = connection.table().numbered(serial).and_then(|it| it.rollback_cause());
                return Err(cause.unwrap_or_else(|| failure.context("cannot lend the connection")));
            }
        };
        if let Some(branch) = connection.table().numbered(serial) {
            (branch.conflict, branch.unseen) = (None, false);
        }
        let upgrade = connection.downgrade();
        let report = Box::new(move |found| {
            if let Some(connection) = upgrade() {
                connection.table().note_loan(serial, found);
            }
        });
        let state = &mut *statement.guard.state;
        (state.safeguard.needed, state.safeguard.active) = (true, true);
        state.unchecked = Some(Unchecked::InBranch { xid, probe, report });
        Ok(statement)
    }

    /// Learns of an error that the server gave the application during a loan. If it is a conflict, and
    /// the branch now rolls back, the manager hears that another try may succeed.
    pub fn note_error(&self, outcome: &Outcome) {
        let (connection, dialect) = (&self.0.connection, W::SERVER.dialect());
        let error = match outcome {
            Outcome::Stale(failure) => {
                connection.source().schema_changes().fetch_add(1, Relaxed);
                XaError::new(XaCode::RB_TRANSIENT, failure.clone())
            }
            Outcome::Failed(failure @ Failure::Refused { .. })
                if dialect.cause(failure) != Cause::Aborted =>
            {
                rollback_error(dialect, failure)
            }
            _ => return,
        };
        let mut table = connection.table();
        let Some(branch) = self.0.branch.and_then(|serial| table.numbered(serial)) else { return };
        // What follows a deadlock fails because of it.
        let earlier = branch.reported.as_ref().and_then(|it| it.get_ref()?.downcast_ref());
        if !earlier.is_some_and(|it| matches!(dialect.cause(it), Cause::RolledBack(_))) {
            branch.reported = Some(error);
        }
        branch.conflict = branch.reported.clone().filter(|it| it.code().is_transient());
    }
}

impl<W: Wire> Loan<W> {
    /// The client that it was made to.
    pub fn client(&self) -> &Client<W> {
        &self.client
    }

    /// Whether a transaction is open, global or local.
    pub fn in_transaction(&self) -> bool {
        self.client.0.is_enlisted() || self.client.0.connection.table().local == Local::Open
    }

    /// Asks the client's gate, as a statement would.
    ///
    /// # Errors
    /// If the caller is not in the transaction in which the loan was made, and a statement would
    /// still succeed. One on a session that was ended fails by itself, or is rolled back.
    pub fn check_caller(&self) -> XaResult<()> {
        let binding = &self.client.0;
        // A branch that is suspended, or can only roll back, still takes statements.
        let is_over = |serial| {
            let mut table = binding.connection.table();
            table.numbered(serial).is_none_or(|branch| branch.session.stop.reason().is_some())
        };
        match binding.gate.check() {
            Err(error) if error.code().is_rollback() || binding.branch.is_some_and(is_over) => {
                Ok(())
            }
            checked => checked,
        }
    }

    /// What the driver may send to release the savepoints that were set during the loan, if the server
    /// keeps several of one name.
    pub fn release_savepoints(&self) -> Option<&'static str> {
        W::SERVER.dialect().renew_loan().filter(|_| self.client.0.is_enlisted())
    }

    /// See [`Statement::take_schema_change`].
    pub fn take_schema_change(&mut self) -> bool {
        self.statement.take_schema_change()
    }

    /// Makes calls of the adapter's own, within the network timeout. If they fail or are cancelled,
    /// the session is closed.
    ///
    /// # Errors
    /// `XAER_RMFAIL`.
    pub async fn prepare_driver(
        &mut self,
        calls: impl for<'w> FnOnce(&'w mut W) -> jta_xa::BoxFuture<'w, Result<(), Failure>>,
    ) -> XaResult<()> {
        let guard = &mut self.statement.guard;
        let (stop, limit) = (guard.session.stop.clone(), guard.limit);
        let answer = W::within(limit, stop.or(calls(guard.wire()?))).await;
        let failure = answer.map_or(Err(Failure::silence(limit)), Result::flatten).err();
        let lost = failure.map(|it| Failure::Lost(format!("cannot lend the connection: {it}")));
        guard.end_call(lost.as_ref());
        lost.map_or(Ok(()), |lost| Err(lost.into()))
    }

    /// The driver's connection. It is not closed before the loan ends.
    pub fn wire(&mut self) -> Option<&mut W> {
        self.statement.guard.state.wire.as_mut()
    }

    /// Reports that the driver has lost count of its inner transactions, so that nobody knows which
    /// work the application means to keep.
    pub fn unbalanced(&mut self) {
        const REASON: &str = "a transaction on the raw connection was not ended in order: it was \
            leaked, or its begin or commit failed or was cancelled";
        self.statement.retire();
        let mut table = self.client.0.connection.table();
        if let Some(serial) = self.client.0.branch {
            if let Some(branch) = table.numbered(serial) {
                branch.mark_rollback_only(XaCode::RB_ROLLBACK, REASON);
            }
        } else if let Some(state @ Ok(())) = &mut table.local_transaction {
            *state = Err(XaError::new(XaCode::RB_ROLLBACK, REASON));
        }
    }
}

impl<W: Wire> fmt::Debug for Loan<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Loan").field(&self.client).finish()
    }
}

impl<W: Wire> SessionGuard<W> {
    /// Finds out what the last loan has done, unless that is known. It waits for `patience` for a
    /// statement that is still running. If it fails, the session is closed.
    pub(crate) async fn reclaim(&mut self, patience: Duration) -> Result<(), Failure> {
        let Some(unchecked) = self.state.unchecked.take() else { return Ok(()) };
        let checked = Box::pin(self.check(unchecked, patience)).await;
        let lost = checked.err().map(|failure| {
            Failure::Lost(format!("cannot take the raw connection back: {failure}"))
        });
        self.end_call(lost.as_ref());
        lost.map_or(Ok(()), Err)
    }

    async fn check(&mut self, unchecked: Unchecked, patience: Duration) -> Result<(), Failure> {
        // A driver whose call was cancelled may take an old answer for a new one. No old one has this.
        static NONCES: AtomicU64 = AtomicU64::new(0);
        let nonce = format!("jta loan {}.", NONCES.fetch_add(1, Relaxed));
        let (stop, dialect) = (self.session.stop.clone(), W::SERVER.dialect());
        let unseen = stop.or(self.wire()?.drain(patience)).await.flatten()?;
        self.end_call(None);
        let Unchecked::InBranch { xid, report, .. } = unchecked else {
            return match echo(self, &nonce).await {
                Err(failure) if dialect.cause(&failure) == Cause::Aborted => Ok(()),
                answer => answer,
            };
        };
        let found = match (dialect.end_loan(self, &xid, &nonce).await?, unseen) {
            // On PostgreSQL the transaction's state shows whether that error still matters.
            (AfterLoan::Intact(_), Some(failure)) if !dialect.errors_abort() => {
                AfterLoan::Failed(failure)
            }
            (found, _) => found,
        };
        // The application may have changed the session for good, or the nonce has not come back.
        self.state.retired |= matches!(found, AfterLoan::Ended)
            || matches!(found, AfterLoan::Failed(_)) && dialect.errors_abort();
        report(found);
        Ok(())
    }
}

impl<W: Wire> Session<W> {
    /// Reclaims the session if a loan has ended and nobody uses it. A rollback never waits for more.
    pub(crate) async fn reclaim_if_idle(self: &Arc<Self>, limit: Option<Duration>) {
        let Some(mut guard) = self.try_lock_unchecked() else { return };
        guard.limit = limit.map_or(guard.limit, |limit| limit.min(guard.limit));
        // A failure has closed the session, which the caller finds next.
        let _ = guard.reclaim(ROLLBACK_PATIENCE.min(guard.limit)).await;
    }
}

impl<W: Wire> Connection<W> {
    /// Ends a branch's session on the server. One that is lent out can never be reclaimed then, so the
    /// server is asked first whether the application has ended the branch.
    pub(crate) async fn kill(&self, xid: &Xid, session: &Session<W>) -> XaResult<()> {
        let (probe, ended) = (session.holder.probe(), || self.table().note_heuristic(xid));
        self.source().kill(session, probe.as_deref().map(|probe| (probe, &ended as _))).await
    }
}

impl<W: Wire> Table<W> {
    fn note_loan(&mut self, serial: u64, found: AfterLoan) {
        let Some(branch) = self.numbered(serial) else { return };
        let (dialect, reported) = (W::SERVER.dialect(), branch.reported.take());
        match found {
            AfterLoan::Intact(conflict) => conflict.iter().for_each(|it| branch.note(it, false)),
            AfterLoan::Aborted => {
                let unknown = "a statement on the raw connection has failed";
                branch.aborted = reported.or(Some(XaError::new(XaCode::RB_ROLLBACK, unknown)));
                branch.conflict = branch.aborted.clone();
            }
            AfterLoan::Failed(failure) => {
                let cause = reported.filter(|it| it.code().is_transient());
                let cause = cause.unwrap_or_else(|| rollback_error(dialect, &failure));
                branch.conflict = Some(cause.clone());
                branch.rollback_only.get_or_insert(cause);
            }
            AfterLoan::Ended => {
                branch.mark_rollback_only(XaCode::RB_PROTO, "the application ended the branch");
                let xid = branch.xid.clone();
                self.note_heuristic(&xid);
            }
        }
    }

    /// Learns the state in which a loan has left local work.
    pub(crate) fn note_local_loan(&mut self) {
        if std::mem::take(&mut self.lent)
            && self.local != Local::Open
            && let Some(state @ Ok(())) = &mut self.local_transaction
        {
            let text = "a deadlock, a COMMIT or a ROLLBACK on the raw connection has ended the \
                local transaction, and some of its work may be committed";
            *state = Err(XaError::new(XaCode::HEUR_HAZ, text));
        }
    }
}
