//! Whether a connection is fit for its next user, and making it so.
//!
//! The text of a statement does not show what a procedure or dynamic SQL has done. After such a
//! statement outside a branch the session's state is *unverified*, and the connection is not
//! reusable until the server has told it. The server is asked when the client is dropped, and not
//! sooner, because the question would overwrite what `ROW_COUNT()` says of the statement.

use std::sync::Arc;

use jta_xa::{BoxFuture, XaResult};

use crate::branch::Local;
use crate::dialect::{Safeguard, Sql};
use crate::session::SessionGuard;
use crate::{Client, Connection, Wire};

impl<W: Wire> Connection<W> {
    /// See `XaConnection::is_reusable`.
    pub fn is_reusable(&self) -> bool {
        let table = self.table();
        !table.interrupted
            && table.is_in_auto_commit()
            && table.branches.is_empty()
            && table.heuristic.is_empty()
            && table.free.iter().all(|session| session.is_idle())
    }

    /// See `XaConnection::session_generation`.
    pub fn session_generation(&self) -> u64 {
        self.table().free.first().map_or(0, |session| session.number)
    }

    /// See `XaConnection::reset`.
    ///
    /// # Errors
    /// As there.
    pub async fn reset(&self) -> XaResult<bool> {
        if !self.is_reusable() {
            return Ok(false);
        }
        self.table().free.truncate(1);
        let mut guard = self.lock_first_session().await?;
        let session = Arc::clone(&guard.session);
        // A pooler's session is not ours to reset, and a new connection to a pooler costs little.
        if session.facts.pooler.is_some() {
            return Ok(false);
        }
        let limit = guard.limit;
        let reset = session.stop.or(guard.wire()?.reset(limit)).await.flatten();
        guard.end_call(reset.as_ref().err());
        let reset = match reset {
            Ok(true) => self.dialect().reset(&mut guard, &session.facts).await,
            other => other,
        };
        let reset = match (reset, self.source().options.session_settings) {
            (Ok(true), Some(settings)) => guard.run(settings).await.map(|_| true),
            (other, _) => other,
        };
        if !matches!(reset, Ok(true)) {
            session.close("the connection was closed because it could not be reset");
            return reset.map_err(|failure| failure.context("cannot reset the session"));
        }
        guard.state.safeguard = Safeguard::default();
        drop(guard);
        self.ping().await.map(|()| true)
    }

    /// Asks the server for the state of local work, unless that is known.
    pub(crate) async fn verify_local(&self) -> XaResult<()> {
        let session = {
            let table = self.table();
            table.free.first().filter(|_| table.unverified).cloned()
        };
        let Some(session) = session else { return Ok(()) };
        // Boxed, to keep the futures small that seldom need it.
        Box::pin(async { self.verify_local_in(&mut session.lock().await?).await }).await
    }

    pub(crate) async fn verify_local_in(&self, guard: &mut SessionGuard<W>) -> XaResult<()> {
        if !self.table().unverified {
            return Ok(());
        }
        let session = Arc::clone(&guard.session);
        let local = self.dialect().local_state(guard, &session.facts).await?;
        let mut table = self.table();
        table.unverified = false;
        if table.local != Local::Abandoned || local != Local::Open {
            table.local = local;
        }
        table.note_local_loan();
        Ok(())
    }
}

impl<W: Wire> Client<W> {
    /// What must run when the application drops its client, if anything. It keeps the gate, so a
    /// pool gets the connection back only afterwards. If it never runs, the pool closes the
    /// connection.
    pub fn release(&self) -> Option<BoxFuture<'static, ()>> {
        if self.0.is_enlisted() {
            return None;
        }
        let table = self.0.connection.table();
        // A loan that outlives the client does this at its own end.
        if !table.unverified || table.free.first().is_some_and(|it| it.holder.is_loan()) {
            return None;
        }
        drop(table);
        let client = self.share();
        Some(Box::pin(async move { drop(client.0.connection.verify_local().await) }))
    }
}
