use std::fmt;
use std::sync::Arc;

use jta_xa::{Gate, XaCode, XaError, XaResult};

use crate::branch::{Branch, Local, Phase, Table, Work};
use crate::dialect::{Safeguard, Sql};
use crate::effect::Effect;
use crate::session::{Session, SessionGuard};
use crate::{Connection, Failure, Outcome, Server, Statement, Wire};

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

/// The part of an application's client that is the same for every driver.
pub struct Client<W: Wire>(pub(crate) Arc<Binding<W>>);

pub(crate) struct Binding<W: Wire> {
    pub(crate) connection: Connection<W>,
    /// The serial number of its branch; none for local work.
    pub(crate) branch: Option<u64>,
    // Last, so that a pool hears of the client's end when nothing else of it is left.
    pub(crate) gate: Gate,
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
            Some(serial) => {
                let mut guard = self.lock_branch_session(serial, text, &effect).await?;
                connection.undo_abandoned(&mut guard, serial).await?;
                guard
            }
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
        guard.state.retired |= effect.locks_server;
        guard.state.safeguard.needed |= effect.opaque || guard.state.unread;
        if let Safeguard { needed: true, active: false } = guard.state.safeguard
            && let Some(safeguard) = connection.dialect().safeguard().filter(|_| branch.is_some())
        {
            guard.execute(safeguard).await?;
            guard.state.safeguard.active = true;
        }
        let mut statement = Statement::new(Arc::clone(&self.0), guard, effect, prepares);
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
        branch.savepoints.note_use(&self.0);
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
pub(crate) fn check_allowed<W>(effect: &Effect, session: &Session<W>) -> XaResult<()> {
    let if_escaped = effect.forbidden_if_escaped.filter(|_| session.facts.pooler.is_some());
    let Some(what) = effect.forbidden.or(if_escaped) else { return Ok(()) };
    let text = format!("{what} is not allowed inside a global transaction, which its manager ends");
    Err(XaError::new(XaCode::PROTO, text))
}

/// The branch of a client, if the client may work in it now.
pub(crate) fn own_branch<W: Wire>(table: &mut Table<W>, serial: u64) -> XaResult<&mut Branch<W>> {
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
        if self.table().lent {
            self.verify_local_in(guard).await?;
        }
        self.table().check_local_transaction(effect)?;
        self.undo_abandoned_local(guard).await?;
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
    /// Refuses a statement that would run in auto-commit in place of its local transaction.
    fn check_local_transaction(&mut self, effect: &Effect) -> XaResult<()> {
        match &self.local_transaction {
            Some(Err(_)) if effect.begins => self.local_transaction = Some(Ok(())),
            Some(Err(cause)) if effect.forbidden != Some("ROLLBACK") => return Err(cause.clone()),
            _ => {}
        }
        Ok(())
    }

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
