//! One statement of the application, from the moment that it may run to what its end means.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use jta_xa::{XaCode, XaError, XaResult};

use crate::branch::{Local, Work};
use crate::client::{Binding, check_allowed};
use crate::dialect::{Cause, Sql};
use crate::effect::Effect;
use crate::session::{Session, SessionGuard};
use crate::{Failure, Stop, Wire};

/// How a statement of the application ended.
#[derive(Debug)]
pub enum Outcome {
    /// The server ran it.
    Done,
    /// It has started, and the application reads the rest, with any error, out of our sight.
    Streaming,
    /// The server or the network failed it.
    Failed(Failure),
    /// The server failed it because it was prepared before the schema changed. Preparing it again
    /// would cure that.
    Stale(Failure),
    /// Nothing was learnt about the transaction: a value did not convert, say.
    Neutral,
}

/// The right to send one statement. Dropping it between [`wire`](Self::wire) and
/// [`finish`](Self::finish) closes the session.
pub struct Statement<W: Wire> {
    pub(crate) guard: SessionGuard<W>,
    // After the guard, so that the session is free when a pool gets the connection back.
    binding: Arc<Binding<W>>,
    effect: Effect,
    prepares: bool,
}

impl<W: Wire> Statement<W> {
    pub(crate) fn new(
        binding: Arc<Binding<W>>,
        guard: SessionGuard<W>,
        effect: Effect,
        prepares: bool,
    ) -> Self {
        Self { guard, binding, effect, prepares }
    }

    /// Takes the message that must reach the server before the statement, if its transaction has
    /// not begun. The two may travel together, for the safeguard stops a write whose begin has failed.
    pub fn take_begin(&mut self) -> Option<String> {
        let serial = self.binding.branch?;
        let mut table = self.binding.connection.table();
        let branch = table.numbered(serial).filter(|branch| branch.work == Work::NotBegun)?;
        branch.work = Work::Statements;
        W::SERVER.dialect().begin(&self.guard.session.facts, serial, branch.declared)
    }

    /// Begins the transaction in a round trip of its own, if it has not begun.
    ///
    /// # Errors
    /// If the server refuses. The branch can then only roll back.
    pub async fn begin(&mut self) -> XaResult<()> {
        let Some(begin) = self.take_begin() else { return Ok(()) };
        let begun = self.guard.run(&begin).await.and_then(|rows| {
            if self.through_pooler() {
                *self.guard.session.pooled() = W::SERVER.dialect().pooled_transaction(rows)?;
            }
            Ok(())
        });
        begun.map_err(|failure| self.begin_failed(&failure))
    }

    /// Reports that the message of [`take_begin`](Self::take_begin) failed, which ends the session.
    pub fn begin_failed(&mut self, failure: &Failure) -> XaError {
        let lost = Failure::Lost(format!("cannot begin the transaction: {failure}"));
        self.guard.end_call(Some(&lost));
        lost.into()
    }

    /// Whether the statement runs inside a transaction, global or local.
    pub fn in_transaction(&self) -> bool {
        self.binding.branch.is_some() || self.binding.connection.table().local != Local::AutoCommit
    }

    /// Whether a pooler may give the next transaction another session. Nothing may then stay in
    /// the session, and so no prepared statement.
    pub fn through_pooler(&self) -> bool {
        self.guard.session.facts.pooler.is_some()
    }

    /// Whether the statement is of a kind that takes parameters or returns rows.
    pub fn is_query(&self) -> bool {
        self.effect.query
    }

    /// What begins a local transaction.
    pub fn begin_local(&self) -> &str {
        self.binding.connection.begin_local()
    }

    /// Gives the text of a statement that was announced as [`Text::Hidden`](crate::Text::Hidden).
    ///
    /// # Errors
    /// If the statement must not run.
    pub fn reveal(&mut self, sql: &str) -> XaResult<()> {
        let effect = Effect::of(W::SERVER, sql);
        self.effect.query = effect.query;
        let Some(serial) = self.binding.branch else { return Ok(()) };
        if self.through_pooler() {
            check_allowed(&effect, &self.guard.session)?;
        }
        if let Some(branch) = self.binding.connection.table().numbered(serial) {
            branch.writes |= effect.writes;
            branch.calls.reveal(sql);
        }
        Ok(())
    }

    /// Whether the driver must empty its cache of statements first, because some session of the
    /// source has found one [stale](Outcome::Stale) since the last call.
    pub fn take_schema_change(&mut self) -> bool {
        let now = self.binding.connection.source().schema_changes().load(Relaxed);
        self.guard.state.schema_changes.replace(now).is_some_and(|then| then != now)
    }

    /// Has a pool replace the connection. Whoever holds it may go on using it.
    pub fn retire(&mut self) {
        self.guard.state.retired = true;
    }

    /// What a driver's future must run under, so that a timeout wakes it.
    pub fn stop(&self) -> Stop {
        self.guard.session.stop.clone()
    }

    /// The driver's connection.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if it is closed.
    pub fn wire(&mut self) -> XaResult<&mut W> {
        Ok(self.guard.wire()?)
    }

    /// Splits the statement for a stream of rows: the driver's connection, and a flag to set once a
    /// row has come. From then on the stream may be dropped, and the driver skips the rest.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if it is closed.
    pub fn wire_for_rows(&mut self) -> XaResult<(&mut W, &mut bool)> {
        Ok(self.guard.wire_for_rows()?)
    }

    /// Notes that the statement outlasts the application's call, and returns its session.
    pub(crate) fn hold(&mut self) -> Arc<Session<W>> {
        self.guard.held = true;
        Arc::clone(&self.guard.session)
    }

    /// Reports how the statement ended.
    ///
    /// # Errors
    /// If the session was closed under the statement, as by a timeout. The application gets this in
    /// place of the driver's answer.
    pub fn finish(mut self, outcome: Outcome) -> XaResult<()> {
        let stopped = self.guard.session.stop.reason().cloned();
        let failure = match &outcome {
            Outcome::Failed(failure) | Outcome::Stale(failure) => Some(failure),
            _ => None,
        };
        let stale = matches!(outcome, Outcome::Stale(_));
        if stale {
            self.binding.connection.source().schema_changes().fetch_add(1, Relaxed);
        }
        // A write that a read-only branch refuses is no sign of a demoted server.
        let is_read_only = |serial| {
            self.binding
                .connection
                .table()
                .numbered(serial)
                .is_some_and(|it| it.declared.is_read_only())
        };
        let telling =
            failure.filter(|it| it.is_lost() || !self.binding.branch.is_some_and(is_read_only));
        self.guard.end_call(telling);
        let unseen = matches!(outcome, Outcome::Streaming);
        if unseen {
            self.guard.session.usage.leave_result();
        }
        // With `innodb_rollback_on_timeout`, a conflict rolls the whole branch back.
        let conflict = failure.is_some_and(|it| W::SERVER.dialect().cause(it) == Cause::Conflict);
        self.guard.state.safeguard.needed |= unseen || conflict;
        let mut table = self.binding.connection.table();
        let done = matches!(outcome, Outcome::Done) && !self.prepares;
        match self.binding.branch {
            None if done && self.effect.ends && table.local == Local::Open => {
                table.local = Local::AutoCommit;
            }
            // The error may have come before the statement that begins or ends, or after it.
            None => {
                table.unverified |= failure.is_some() && (self.effect.begins || self.effect.ends);
                failure.inspect(|failure| table.note_local(failure));
            }
            Some(serial) => match (table.numbered(serial), failure) {
                (Some(branch), _) if stopped.is_some() => {
                    return Err(branch.rollback_cause().unwrap_or(XaCode::RB_COMM_FAIL.into()));
                }
                (Some(branch), Some(failure)) => {
                    branch.unseen = false;
                    branch.note(failure, stale);
                }
                (Some(branch), None) if done || unseen => {
                    let last_error = branch.aborted.take().or(branch.conflict.take());
                    branch.conflict =
                        last_error.filter(|it| self.effect.unwinds && it.code().is_transient());
                    branch.unseen = unseen;
                }
                _ => {}
            },
        }
        stopped.map_or(Ok(()), |reason| Err(reason.into()))
    }
}

impl<W: Wire> fmt::Debug for Statement<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Statement").field("effect", &self.effect).finish_non_exhaustive()
    }
}
