//! A database's part in a snapshot across resources: opening its own snapshot, and holding its
//! markers back if it is a last resource.

use std::sync::Arc;
use std::time::Duration;

use jta_xa::{Gate, IsolationLevel, TransactionId, XaCode, XaError, XaResult, Xid};

use crate::branch::{Branch, Work};
use crate::dialect::Sql;
use crate::markers::{BATCH, read_markers};
use crate::session::{Session, SessionGuard};
use crate::{Connection, Outcome, Rows, Text, Wire};

impl<W> Branch<W> {
    fn can_open_snapshot(&self) -> bool {
        self.declared.is_read_only()
            && self.declared.isolation_level() == Some(IsolationLevel::RepeatableRead)
            && self.work != Work::Statements
    }
}

impl<W: Wire> Connection<W> {
    /// See `XaResource::open_snapshot`.
    ///
    /// # Errors
    /// As there.
    pub async fn open_snapshot(&self, xid: &Xid) -> XaResult<()> {
        if !self.table().active().is_some_and(|it| it.xid == *xid && it.can_open_snapshot()) {
            let text = format!("{xid} is no active, unused, read-only branch at REPEATABLE READ");
            return Err(XaError::new(XaCode::PROTO, text));
        }
        let client = self.client(Gate::open());
        let mut statement = client.statement(Text::Run("SELECT 1")).await?;
        statement.begin().await?;
        let session = Arc::clone(&statement.guard.session);
        if let Err(failure) =
            self.dialect().open_snapshot(&mut statement.guard, &session.facts).await
        {
            session.close("the connection was closed because a snapshot failed to open");
            return Err(failure.context("cannot open a snapshot"));
        }
        statement.finish(Outcome::Done)
    }

    /// A branch that has yet to open its snapshot lends its own session. Opening another would
    /// take time during which writers wait.
    pub(crate) async fn lock_session_for_scan(&self) -> XaResult<SessionGuard<W>> {
        let lent = {
            let table = self.table();
            table.active().filter(|it| it.can_open_snapshot()).map(|it| Arc::clone(&it.session))
        };
        match lent {
            Some(session) => Ok(session.lock().await?),
            None => self.lock_free_session().await,
        }
    }

    /// See `MarkerStore::hold_markers`.
    ///
    /// # Errors
    /// As there.
    pub async fn hold_markers(&self, limit: Duration) -> XaResult<()> {
        self.check_not_inspection()?;
        self.create_markers().await?;
        let guard = self.lock_free_session().await?;
        let session = Arc::clone(&guard.session);
        self.table().free.retain(|free| !Arc::ptr_eq(free, &session));
        drop(guard);
        self.run_held(&session, &self.dialect().hold_markers(&session.facts, limit)).await?;
        self.table().holding = Some(session);
        Ok(())
    }

    /// See `MarkerStore::find_markers`.
    ///
    /// # Errors
    /// As there.
    pub async fn find_markers(
        &self,
        transactions: &[TransactionId],
    ) -> XaResult<Vec<TransactionId>> {
        let session = self.table().holding.clone().ok_or_else(no_hold)?;
        let mut found = Vec::new();
        for batch in transactions.chunks(BATCH) {
            let keys: Vec<_> = batch.iter().map(|id| self.dialect().bytes(id.as_bytes())).collect();
            let query = self.select(&session.facts.markers, &format!("id IN ({})", keys.join(",")));
            let markers = read_markers(self.run_held(&session, &query).await?)?;
            found.extend(markers.iter().map(|marker| *marker.transaction()));
        }
        Ok(found)
    }

    /// See `MarkerStore::release_markers`. It closes the session, which has its own timeouts now.
    ///
    /// # Errors
    /// As there.
    pub async fn release_markers(&self) -> XaResult<()> {
        let session = self.table().holding.take().ok_or_else(no_hold)?;
        self.run_held(&session, self.dialect().rollback()).await.map(drop)
    }

    /// A failure may have ended the hold. Closing the session makes every later call say so.
    async fn run_held(&self, session: &Arc<Session<W>>, sql: &str) -> XaResult<Rows> {
        let mut guard = session.lock().await?;
        guard.run(sql).await.map_err(|failure| {
            session.close("the connection was closed because its hold on the markers failed");
            self.marker_error(&failure)
        })
    }
}

fn no_hold() -> XaError {
    XaError::new(XaCode::PROTO, "the connection does not hold the markers back")
}
