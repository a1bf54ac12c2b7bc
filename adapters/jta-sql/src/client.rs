use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use jta_xa::{Gate, XaCode, XaError, XaResult};

use crate::branch::{Branch, Local, Phase, Table, Work};
use crate::dialect::{Cause, Safeguard, Sql};
use crate::effect::Effect;
use crate::session::{Session, SessionGuard};
use crate::{Connection, Failure, Server, Stop, Wire};

/// The SQL that the application is about to send.
#[derive(Debug, Clone, Copy)]
pub enum Text<'a> {
    /// It is run.
    Run(&'a str),
    /// It is prepared, and may be run at any later time.
    Prepare(&'a str),
    /// It was prepared earlier, and the driver does not show it.
    Hidden,
}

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

/// The part of an application's client that is the same for every driver.
pub struct Client<W: Wire>(pub(crate) Arc<Binding<W>>);

pub(crate) struct Binding<W: Wire> {
    pub(crate) connection: Connection<W>,
    /// The serial number of its branch; none for local work.
    branch: Option<u64>,
    // Last, so that a pool hears of the client's end when nothing else of it is left.
    gate: Gate,
}

impl<W: Wire> Client<W> {
    pub(crate) fn new(connection: Connection<W>, branch: Option<u64>, gate: Gate) -> Self {
        Self(Arc::new(Binding { connection, branch, gate }))
    }

    /// Waits for the session, and checks that the statement may run. The driver then sends it
    /// through [`Statement::wire`], and reports with [`Statement::finish`].
    ///
    /// # Errors
    /// Why the statement must not run.
    pub async fn statement(&self, text: Text<'_>) -> XaResult<Statement<W>> {
        let Binding { connection, branch, gate } = &*self.0;
        let effect = match text {
            Text::Run(sql) | Text::Prepare(sql) => Effect::of(W::SERVER, sql),
            Text::Hidden => Effect::default(),
        };
        let mut guard = match *branch {
            Some(serial) => self.lock_branch_session(serial, text, &effect).await?,
            None => {
                gate.check()?;
                let mut guard = connection.lock_first_session().await?;
                gate.check()?;
                connection.ready_for_local_work(&mut guard, text, &effect).await?;
                guard
            }
        };
        let prepares = matches!(text, Text::Prepare(_));
        guard.state.text_misleads |= effect.uncertain || prepares && effect.forbidden.is_some();
        guard.state.safeguard.needed |= effect.opaque || guard.state.unread;
        if let Safeguard { needed: true, active: false } = guard.state.safeguard
            && let Some(safeguard) = connection.dialect().safeguard().filter(|_| branch.is_some())
        {
            guard.execute(safeguard).await?;
            guard.state.safeguard.active = true;
        }
        let mut statement = Statement { binding: Arc::clone(&self.0), guard, effect, prepares };
        // With no safeguard in the session, nothing may travel behind a begin that could fail.
        if statement.through_pooler() {
            statement.begin().await?;
        }
        Ok(statement)
    }

    async fn lock_branch_session(
        &self,
        serial: u64,
        text: Text<'_>,
        effect: &Effect,
    ) -> XaResult<SessionGuard<W>> {
        let Binding { connection, gate, .. } = &*self.0;
        let session = own_branch(&mut connection.table(), serial).map(|b| Arc::clone(&b.session));
        let guard = async { XaResult::Ok(session?.lock().await?) }.await;
        // The pool knows best why a transaction is over.
        gate.check()?;
        let mut table = connection.table();
        let branch = own_branch(&mut table, serial)?;
        check_allowed(effect, &branch.session)?;
        if branch.work != Work::NotBegun {
            branch.work = Work::Statements;
        }
        branch.writes |= effect.writes;
        match text {
            _ if branch.writes || W::SERVER != Server::Postgres => {}
            Text::Run(sql) => branch.calls.add(sql),
            Text::Prepare(_) => {}
            Text::Hidden => branch.calls.add_hidden(),
        }
        guard
    }
}

/// Checks that a branch may run a statement. Behind a pooler no safeguard stops the writes that
/// follow a hidden commit, so there the text must be harmless however the server reads it.
fn check_allowed<W>(effect: &Effect, session: &Session<W>) -> XaResult<()> {
    let if_escaped = effect.forbidden_if_escaped.filter(|_| session.facts.pooler.is_some());
    let Some(what) = effect.forbidden.or(if_escaped) else { return Ok(()) };
    let text = format!("{what} is not allowed inside a global transaction, which its manager ends");
    Err(XaError::new(XaCode::PROTO, text))
}

/// The branch of a client, if the client may work in it now.
fn own_branch<W: Wire>(table: &mut Table<W>, serial: u64) -> XaResult<&mut Branch<W>> {
    let interrupted = table.interrupted;
    let refuse = |text| Err(XaError::new(XaCode::PROTO, text));
    let Some(branch) = table.numbered(serial) else {
        return refuse("the client's transaction is over");
    };
    match (&branch.rollback_only, branch.phase) {
        (Some(rollback_only), _) => Err(rollback_only.clone()),
        _ if interrupted => refuse("a timeout has closed the connection"),
        (None, Phase::Active) => Ok(branch),
        (None, Phase::Suspended) => refuse("the client's transaction is suspended"),
        (None, _) => refuse("the client's work in its transaction has ended"),
    }
}

impl<W: Wire> Connection<W> {
    async fn ready_for_local_work(
        &self,
        guard: &mut SessionGuard<W>,
        text: Text<'_>,
        effect: &Effect,
    ) -> XaResult<()> {
        self.roll_back_abandoned(guard).await?;
        if let Some(lift_safeguard) =
            self.dialect().lift_safeguard().filter(|_| guard.state.safeguard.active)
        {
            guard.execute(lift_safeguard).await?;
        }
        guard.state.safeguard.active = false;
        // PostgreSQL's drivers must know whether a statement is in a transaction.
        if W::SERVER == Server::Postgres {
            self.verify_local_in(guard).await?;
        }
        let mut table = self.table();
        match text {
            Text::Run(_) => table.expect(effect, guard.state.text_misleads),
            Text::Prepare(_) => {}
            Text::Hidden => table.unverified |= guard.state.text_misleads,
        }
        Ok(())
    }

    pub(crate) async fn roll_back_abandoned(&self, guard: &mut SessionGuard<W>) -> XaResult<()> {
        if self.table().local == Local::Abandoned {
            guard.execute(self.dialect().rollback()).await?;
            self.table().local = Local::AutoCommit;
        }
        Ok(())
    }
}

impl<W: Wire> Table<W> {
    /// Notes what a statement outside any branch is about to do.
    fn expect(&mut self, effect: &Effect, text_misleads: bool) {
        self.unverified |= effect.uncertain || effect.may_chain && text_misleads;
        if effect.leaves_autocommit {
            self.local = Local::Manual;
        } else if effect.begins && self.local == Local::AutoCommit {
            self.local = Local::Open;
        }
    }
}

impl<W: Wire> fmt::Debug for Client<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("connection", &self.0.connection)
            .field("enlisted", &self.0.branch.is_some())
            .finish_non_exhaustive()
    }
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
    /// Takes the message that must reach the server before the statement, if its transaction has
    /// not begun. The two may travel together, for the safeguard stops a write whose begin has failed.
    pub fn take_begin(&mut self) -> Option<String> {
        let serial = self.binding.branch?;
        let mut table = self.binding.connection.table();
        table.numbered(serial).filter(|branch| branch.work == Work::NotBegun)?.work =
            Work::Statements;
        W::SERVER.dialect().begin(&self.guard.session.facts, serial)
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
        self.binding.branch.is_some() || !self.binding.connection.table().is_in_auto_commit()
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

    /// Gives the text of a statement that was announced as [`Text::Hidden`].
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
        self.guard.end_call(failure);
        let unseen = matches!(outcome, Outcome::Streaming);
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
                table.unverified |= failure.is_some() && (self.effect.begins || self.effect.ends)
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
                    (branch.aborted, branch.conflict, branch.unseen) = (None, None, unseen);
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

impl<W: Wire> Binding<W> {
    /// Sends a statement that begins or ends a local transaction.
    /// Its refusal by the server becomes the error that `refused` makes.
    pub(crate) async fn control(
        self: &Arc<Self>,
        sql: &str,
        refused: fn(Failure) -> XaError,
    ) -> XaResult<()> {
        let client = Client(Arc::clone(self));
        let mut statement = client.statement(Text::Run(sql)).await?;
        let answer = statement.guard.run(sql).await;
        if answer.is_ok() {
            statement.finish(Outcome::Done)?;
        }
        answer
            .map(drop)
            .map_err(|failure| if failure.is_lost() { failure.into() } else { refused(failure) })
    }

    pub(crate) fn is_enlisted(&self) -> bool {
        self.branch.is_some()
    }
}
