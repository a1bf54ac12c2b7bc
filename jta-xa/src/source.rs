use std::future::ready;
use std::sync::Arc;
use std::time::Instant;

use crate::{AsyncXaResource, BoxFuture, Flags, Gate, XaResource, XaResult};

/// A physical connection: an [`XaResource`] for the manager, and clients for the application.
#[doc(alias = "XAConnection", alias = "getXAResource")]
pub trait XaConnection: XaResource + 'static {
    /// What the application runs its statements on.
    type Client;

    /// Makes a client. It belongs to the branch that the connection is associated with now or, if
    /// there is none, to local work. Does no I/O.
    ///
    /// # Implementors must
    ///
    /// - before each statement, and while they keep `end` out, run [`Gate::check`] and check that
    ///   the association is still the client's own; otherwise fail the statement. That is why no
    ///   statement meant for a transaction ever runs outside it;
    /// - let several clients exist at once, and let a branch complete while they do;
    /// - refuse a local commit, rollback or auto-commit on a client that belongs to a branch;
    /// - keep `gate` until the client is dropped, and drop it last.
    #[doc(alias = "getConnection")]
    fn client(&self, gate: Gate) -> Self::Client;

    /// Whether a pool may hand the connection out again: it is not known to be broken or
    /// interrupted, and holds no branch and no local transaction. Does no I/O, and never waits.
    fn is_reusable(&self) -> bool;

    /// Checks that the server still answers, and still takes the work that it took when the
    /// connection was opened.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if it does not.
    fn ping(&self) -> XaResult<()>;

    /// Undoes all that clients have done to the session: its settings, role, temporary tables and
    /// locks. A pool calls it only on a [reusable](Self::is_reusable) connection that has no client.
    ///
    /// Returns `false` if the connection cannot do that, as the default does. A pool then opens a
    /// new connection in its place.
    ///
    /// # Implementors must
    ///
    /// return `true` only if the session is as that of a new connection, and a
    /// [`ping`](Self::ping) would have succeeded.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if the server does not answer; `XAER_RMERR` if it refuses.
    fn reset(&self) -> XaResult<bool> {
        Ok(false)
    }

    /// A number that changes when the next client would work in another session of the server than
    /// the last one did. A pool then sets the connection up again. Does no I/O. The default suits a
    /// connection that keeps one session for life.
    fn session_generation(&self) -> u64 {
        0
    }

    /// Makes [`ping`](Self::ping), [`reset`](Self::reset) and [`start`](XaResource::start) fail
    /// with `XAER_RMFAIL` if the server has not answered by `deadline`. `None` lifts the deadline.
    /// A pool uses this to keep its wait limit. Does no I/O. The default does nothing, so only the
    /// connection's own timeouts apply.
    #[doc(alias = "setNetworkTimeout")]
    fn set_deadline(&self, deadline: Option<Instant>) {
        let _ = deadline;
    }
}

/// Opens connections to one resource manager.
///
/// # Implementors must
///
/// - open a new connection on each call, and give up within a bounded time: recovery allows only a
///   few calls to one resource to hang;
/// - keep passwords out of their `Debug` form and their errors.
#[doc(alias = "XADataSource")]
pub trait XaDataSource: Send + Sync + 'static {
    /// The connection that it opens.
    type Connection: XaConnection;

    /// Opens a new connection.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if the server is out of reach; `XAER_RMERR` if it refuses.
    #[doc(alias = "getXAConnection")]
    fn connect(&self) -> XaResult<Self::Connection>;

    /// Like [`connect`](Self::connect), but gives up at `deadline` if its own timeouts have not
    /// ended the attempt before. The deadline does not apply to later calls on the connection. The
    /// default ignores it.
    ///
    /// # Errors
    /// As for [`connect`](Self::connect).
    fn connect_before(&self, deadline: Instant) -> XaResult<Self::Connection> {
        let _ = deadline;
        self.connect()
    }

    /// Checks that the server is fit for two-phase commit and for recovery. The default connects
    /// and scans.
    ///
    /// # Errors
    /// What is wrong, and which setting or privilege would mend it.
    fn check(&self) -> XaResult<()> {
        self.connect()?.recover(Flags::FULL_SCAN).map(drop)
    }
}

/// What recovery needs of a data source, without its connection type. Every [`XaDataSource`] is
/// one, and other implementors must keep the same promises.
pub trait RecoverySource: Send + Sync + 'static {
    /// Opens a fresh connection.
    ///
    /// # Errors
    /// As for [`XaDataSource::connect`].
    fn open_resource(&self) -> XaResult<Arc<dyn XaResource>>;

    /// Checks that the server is fit. The default connects and scans.
    ///
    /// # Errors
    /// As for [`XaDataSource::check`].
    fn check_resource(&self) -> XaResult<()> {
        self.open_resource()?.recover(Flags::FULL_SCAN).map(drop)
    }
}

impl<S: XaDataSource> RecoverySource for S {
    fn open_resource(&self) -> XaResult<Arc<dyn XaResource>> {
        Ok(Arc::new(self.connect()?))
    }

    fn check_resource(&self) -> XaResult<()> {
        self.check()
    }
}

/// The async twin of [`XaConnection`], which describes each method and what implementors must
/// guarantee. Dropping the connection or a client must not block. It takes no deadline, because a
/// caller that has waited long enough drops the future.
pub trait AsyncXaConnection: AsyncXaResource + 'static {
    /// What the application runs its statements on.
    type Client: Send;

    /// See [`XaConnection::client`].
    fn client(&self, gate: Gate) -> Self::Client;

    /// See [`XaConnection::is_reusable`]. It is not, while a cancelled statement may still be
    /// running.
    fn is_reusable(&self) -> bool;

    /// See [`XaConnection::ping`]. If cancelled, the connection may no longer be reusable.
    fn ping(&self) -> BoxFuture<'_, XaResult<()>>;

    /// See [`XaConnection::reset`]. If cancelled, the connection may no longer be reusable.
    fn reset(&self) -> BoxFuture<'_, XaResult<bool>> {
        Box::pin(ready(Ok(false)))
    }

    /// See [`XaConnection::session_generation`].
    fn session_generation(&self) -> u64 {
        0
    }
}

/// The async twin of [`XaDataSource`], which describes each method and its errors.
pub trait AsyncXaDataSource: Send + Sync + 'static {
    /// The connection that it opens.
    type Connection: AsyncXaConnection;

    /// See [`XaDataSource::connect`]. Cancelling closes the half-open connection.
    fn connect(&self) -> BoxFuture<'_, XaResult<Self::Connection>>;

    /// See [`XaDataSource::connect_before`]. A source with several hosts can share the time among
    /// them. Cancelling closes the half-open connection.
    fn connect_before(&self, deadline: Instant) -> BoxFuture<'_, XaResult<Self::Connection>> {
        let _ = deadline;
        self.connect()
    }

    /// See [`XaDataSource::check`]. Cancelling changes nothing.
    fn check(&self) -> BoxFuture<'_, XaResult<()>> {
        Box::pin(async { self.connect().await?.recover(Flags::FULL_SCAN).await.map(drop) })
    }
}

/// The async twin of [`RecoverySource`]. Every [`AsyncXaDataSource`] is one.
pub trait AsyncRecoverySource: Send + Sync + 'static {
    /// See [`RecoverySource::open_resource`]. Cancelling closes the half-open connection.
    fn open_resource(&self) -> BoxFuture<'_, XaResult<Arc<dyn AsyncXaResource>>>;

    /// See [`RecoverySource::check_resource`]. Cancelling changes nothing.
    fn check_resource(&self) -> BoxFuture<'_, XaResult<()>> {
        Box::pin(async { self.open_resource().await?.recover(Flags::FULL_SCAN).await.map(drop) })
    }
}

impl<S: AsyncXaDataSource> AsyncRecoverySource for S {
    fn open_resource(&self) -> BoxFuture<'_, XaResult<Arc<dyn AsyncXaResource>>> {
        Box::pin(async { Ok(Arc::new(self.connect().await?) as Arc<dyn AsyncXaResource>) })
    }

    fn check_resource(&self) -> BoxFuture<'_, XaResult<()>> {
        self.check()
    }
}
