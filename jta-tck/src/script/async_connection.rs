use std::future::ready;
use std::time::Duration;

use jta_xa::{
    AsyncMarkerStore, AsyncXaConnection, AsyncXaDataSource, AsyncXaResource, BoxFuture,
    Characteristics, Flags, Gate, Marker, ResourceInfo, TransactionId, Vote, XaConnection,
    XaResource, XaResult, Xid,
};

use super::{ScriptedClient, ScriptedConnection, ScriptedSource};

/// The async face of a [`ScriptedSource`], from [`to_async`](ScriptedSource::to_async). It shares
/// that source's branches, answers and journal, and works on any runtime.
#[derive(Debug, Clone)]
pub struct AsyncScriptedSource(pub(super) ScriptedSource);

impl AsyncXaDataSource for AsyncScriptedSource {
    type Connection = AsyncScriptedConnection;

    fn connect(&self) -> BoxFuture<'_, XaResult<AsyncScriptedConnection>> {
        Box::pin(async {
            let connection = ScriptedConnection::new(&self.0);
            connection.connecting().into_future().await?;
            Ok(AsyncScriptedConnection(connection))
        })
    }
}

/// A connection to an [`AsyncScriptedSource`]. Each call pends once before it takes effect and once
/// after, so a test can cancel it on either side.
#[derive(Debug)]
pub struct AsyncScriptedConnection(ScriptedConnection);

impl AsyncScriptedConnection {
    /// The number that its [calls](super::Call::connection) are recorded with.
    pub fn id(&self) -> u64 {
        self.0.id()
    }
}

impl AsyncXaResource for AsyncScriptedConnection {
    fn info(&self) -> &ResourceInfo {
        self.0.info()
    }

    fn start<'a>(&'a self, xid: &'a Xid, flags: Flags) -> BoxFuture<'a, XaResult<()>> {
        self.0.starting(xid, flags).into_future()
    }

    fn start_with<'a>(
        &'a self,
        xid: &'a Xid,
        characteristics: Characteristics,
    ) -> BoxFuture<'a, XaResult<()>> {
        self.0.declaring(xid, characteristics).into_future()
    }

    fn open_snapshot<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        self.0.opening_snapshot(xid).into_future()
    }

    fn end<'a>(&'a self, xid: &'a Xid, flags: Flags) -> BoxFuture<'a, XaResult<()>> {
        self.0.ending(xid, flags).into_future()
    }

    fn prepare<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<Vote>> {
        self.0.preparing(xid).into_future()
    }

    fn commit<'a>(&'a self, xid: &'a Xid, one_phase: bool) -> BoxFuture<'a, XaResult<()>> {
        self.0.committing(xid, one_phase).into_future()
    }

    fn rollback<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        self.0.rolling_back(xid).into_future()
    }

    fn forget<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        self.0.forgetting(xid).into_future()
    }

    fn recover(&self, flags: Flags) -> BoxFuture<'_, XaResult<Vec<Xid>>> {
        self.0.recovering(flags).into_future()
    }

    fn is_same_rm<'a>(&'a self, other: &'a dyn AsyncXaResource) -> BoxFuture<'a, XaResult<bool>> {
        self.0.comparing(other.info()).into_future()
    }

    fn transaction_timeout(&self) -> BoxFuture<'_, XaResult<Duration>> {
        Box::pin(ready(self.0.transaction_timeout()))
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> BoxFuture<'_, XaResult<bool>> {
        self.0.setting_timeout(timeout).into_future()
    }

    fn interrupt<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        self.0.interrupting(xid).into_future()
    }

    fn marker_store(&self) -> Option<&dyn AsyncMarkerStore> {
        self.0.offers_markers.then_some(self)
    }
}

impl AsyncMarkerStore for AsyncScriptedConnection {
    fn commit_with_marker<'a>(
        &'a self,
        xid: &'a Xid,
        marker: &'a Marker,
    ) -> BoxFuture<'a, XaResult<()>> {
        self.0.marking(xid, marker).into_future()
    }

    fn settle<'a>(
        &'a self,
        transaction: &'a TransactionId,
    ) -> BoxFuture<'a, XaResult<Option<Marker>>> {
        self.0.settling(*transaction).into_future()
    }

    fn markers<'a>(&'a self, prefix: &'a [u8]) -> BoxFuture<'a, XaResult<Vec<Marker>>> {
        self.0.listing(prefix).into_future()
    }

    fn delete_markers<'a>(
        &'a self,
        transactions: &'a [TransactionId],
    ) -> BoxFuture<'a, XaResult<()>> {
        self.0.deleting(transactions).into_future()
    }
}

impl AsyncXaConnection for AsyncScriptedConnection {
    type Client = ScriptedClient;

    fn client(&self, gate: Gate) -> ScriptedClient {
        self.0.client(gate)
    }

    fn is_reusable(&self) -> bool {
        self.0.is_reusable()
    }

    fn ping(&self) -> BoxFuture<'_, XaResult<()>> {
        self.0.pinging().into_future()
    }
}
