use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use jta_xa::{BoxFuture, XaCode, XaError, XaResult};

use crate::branch::{Local, rollback_error};
use crate::client::Binding;
use crate::{Client, Failure, Runner, Server, Wire};

/// An open local transaction, whatever its driver.
pub(crate) trait Open: Send + Sync {
    fn end(&self, commit: bool) -> BoxFuture<'_, XaResult<()>>;

    /// Leaves the rollback to the connection's next use, or to its close.
    fn abandon(&self);
}

impl<W: Wire> Open for Client<W> {
    fn end(&self, commit: bool) -> BoxFuture<'_, XaResult<()>> {
        let rollback = W::SERVER.dialect().rollback();
        // PostgreSQL lets COMMIT succeed on a failed transaction, but not a query before it.
        let sql = match (commit, W::SERVER) {
            (true, Server::Postgres) => "SELECT;COMMIT",
            (true, Server::MySql) => "COMMIT AND NO CHAIN NO RELEASE",
            (false, _) => rollback,
        };
        let refused: fn(Failure) -> XaError = if commit {
            |failure| rollback_error(W::SERVER.dialect(), &failure)
        } else {
            Into::into
        };
        Box::pin(async move {
            let lent = self.0.connection.table().lent;
            let verified = if lent { self.0.connection.verify_local().await } else { Ok(()) };
            let state = self.0.connection.table().local_transaction.take();
            let ended = match verified.and(state.unwrap_or(Ok(()))) {
                Err(cause) if commit || cause.code() == XaCode::HEUR_HAZ => Err(cause),
                _ => self.0.control(sql, refused).await,
            };
            if ended.is_err() && self.0.control(rollback, Into::into).await.is_err() {
                self.abandon();
            }
            ended
        })
    }

    fn abandon(&self) {
        let mut table = self.0.connection.table();
        table.local_transaction = None;
        if table.local == Local::Open {
            table.local = Local::Abandoned;
        }
    }
}

impl<W: Wire> Client<W> {
    /// Another handle on the same client, for the guard of its local transaction.
    #[must_use]
    pub fn share(&self) -> Self {
        Self(Arc::<Binding<W>>::clone(&self.0))
    }

    pub(crate) async fn begin(&self, sql: Option<&str>) -> XaResult<()> {
        self.0.connection.verify_local().await?;
        let local = self.0.connection.table().local;
        if !self.0.is_enlisted() && matches!(local, Local::Open | Local::Manual) {
            return Err(XaError::new(XaCode::OUTSIDE, "a local transaction is open already"));
        }
        let begun =
            self.0.control(sql.unwrap_or(self.0.connection.begin_local()), Into::into).await;
        // Of several statements, the one that begins may have run before another failed.
        if begun.is_err() && sql.is_some() && !self.0.is_enlisted() {
            self.abandon();
        }
        begun?;
        let mut table = self.0.connection.table();
        (table.local_transaction, table.local_declared) = (Some(Ok(())), Default::default());
        Ok(())
    }
}

/// A transaction in one database alone, on a client that is not enlisted. It dereferences to the
/// client. Dropping it rolls back.
#[must_use = "dropping a transaction rolls it back"]
pub struct LocalTransaction<'c, C> {
    client: &'c mut C,
    /// Drops what the client has kept from its last call.
    let_go: fn(&mut C),
    end: Option<Box<dyn FnOnce(bool) -> XaResult<()> + Send + Sync>>,
}

impl<'c, C> LocalTransaction<'c, C> {
    #[doc(hidden)]
    pub fn begin<W: Wire>(
        client: &'c mut C,
        core: Client<W>,
        run: impl Runner,
        let_go: fn(&mut C),
    ) -> XaResult<Self> {
        let_go(client);
        run.block_on(core.begin(None))?;
        Ok(Self {
            client,
            let_go,
            end: Some(Box::new(move |commit| run.block_on(core.end(commit)))),
        })
    }

    /// Commits.
    ///
    /// # Errors
    /// `XA_RB*` if the server refused and rolled back, with a [transient](XaCode::is_transient) code
    /// if another try may succeed; `XAER_RMFAIL` if its answer was lost.
    pub fn commit(mut self) -> XaResult<()> {
        self.end(true)
    }

    /// Rolls back.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if the connection is lost, which rolls back too.
    pub fn rollback(mut self) -> XaResult<()> {
        self.end(false)
    }

    fn end(&mut self, commit: bool) -> XaResult<()> {
        (self.let_go)(self.client);
        self.end.take().map_or(Ok(()), |end| end(commit))
    }
}

impl<C> Drop for LocalTransaction<'_, C> {
    fn drop(&mut self) {
        // If this fails, the connection is never reused, and closing it rolls back.
        let _ = self.end(false);
    }
}

/// A transaction in one database alone, on an async client that is not enlisted. It dereferences to
/// the client. Dropping it does not wait: the rollback goes before the connection's next statement,
/// or comes with its close.
#[must_use = "dropping a transaction rolls it back"]
pub struct AsyncLocalTransaction<'c, C> {
    client: &'c mut C,
    /// Drops what the client has kept from its last call.
    let_go: fn(&mut C),
    open: Box<dyn Open>,
}

impl<'c, C> AsyncLocalTransaction<'c, C> {
    #[doc(hidden)]
    pub async fn begin<W: Wire>(
        client: &'c mut C,
        core: Client<W>,
        let_go: fn(&mut C),
    ) -> XaResult<Self> {
        let_go(client);
        core.begin(None).await?;
        Ok(Self { client, let_go, open: Box::new(core) })
    }

    /// Commits. If cancelled, the transaction may have committed, and the connection is closed.
    ///
    /// # Errors
    /// `XA_RB*` if the server refused and rolled back, with a [transient](XaCode::is_transient) code
    /// if another try may succeed; `XAER_RMFAIL` if its answer was lost.
    pub async fn commit(self) -> XaResult<()> {
        (self.let_go)(self.client);
        self.open.end(true).await
    }

    /// Rolls back, also if cancelled.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if the connection is lost, which rolls back too.
    pub async fn rollback(self) -> XaResult<()> {
        (self.let_go)(self.client);
        self.open.end(false).await
    }
}

impl<C> Drop for AsyncLocalTransaction<'_, C> {
    fn drop(&mut self) {
        (self.let_go)(self.client);
        self.open.abandon();
    }
}

macro_rules! stands_for_client {
    ($($guard:ident),*) => {$(
        impl<C> Deref for $guard<'_, C> {
            type Target = C;

            fn deref(&self) -> &C {
                self.client
            }
        }

        impl<C> DerefMut for $guard<'_, C> {
            fn deref_mut(&mut self) -> &mut C {
                self.client
            }
        }

        impl<C: fmt::Debug> fmt::Debug for $guard<'_, C> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_tuple(stringify!($guard)).field(&self.client).finish()
            }
        }
    )*};
}

stands_for_client!(LocalTransaction, AsyncLocalTransaction);
