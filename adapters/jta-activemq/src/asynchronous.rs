//! The async API: the session's own futures. They wait on the connection's thread, and so run on
//! any executor.

use std::sync::Arc;
use std::time::Duration;

use jta_xa::{AsyncXaConnection, AsyncXaDataSource, AsyncXaResource, BoxError, BoxFuture};
use jta_xa::{Flags, Gate, ResourceInfo, Vote, XaResult, Xid};

use crate::queue::Queues;
use crate::session::Handle;
use crate::settings::Settings;
use crate::{ActiveMqSource, Error, Message};

/// The async twin of [`ActiveMqSource`]. Needs the feature `async`.
#[derive(Debug, Clone)]
pub struct AsyncActiveMqSource(Arc<Settings>);

impl AsyncActiveMqSource {
    /// See [`ActiveMqSource::new`]. With TLS it reads the certificate authorities from disk.
    ///
    /// # Errors
    /// [`Error::Url`], as there.
    pub fn new(url: impl AsRef<str>) -> Result<Self, Error> {
        ActiveMqSource::new(url).map(|source| Self(source.0))
    }

    /// See [`ActiveMqSource::password_provider`]. The provider may block here too.
    #[must_use]
    pub fn password_provider(
        self,
        provider: impl Fn() -> Result<String, BoxError> + Send + Sync + 'static,
    ) -> Self {
        Self(ActiveMqSource(self.0).password_provider(provider).0)
    }

    /// See [`ActiveMqSource::for_inspection`].
    #[must_use]
    pub fn for_inspection(self) -> Self {
        Self(ActiveMqSource(self.0).for_inspection().0)
    }
}

impl AsyncXaDataSource for AsyncActiveMqSource {
    type Connection = AsyncActiveMqConnection;

    fn connect(&self) -> BoxFuture<'_, XaResult<AsyncActiveMqConnection>> {
        Box::pin(async { Handle::connect(&self.0).await.map(AsyncActiveMqConnection) })
    }

    fn check(&self) -> BoxFuture<'_, XaResult<()>> {
        Box::pin(async { Handle::connect(&self.0).await?.session.check().await })
    }
}

/// The async twin of [`ActiveMqConnection`](crate::ActiveMqConnection). Needs the feature `async`.
#[derive(Debug)]
pub struct AsyncActiveMqConnection(Handle);

impl AsyncXaResource for AsyncActiveMqConnection {
    fn info(&self) -> &ResourceInfo {
        &self.0.session.info
    }

    fn start<'a>(&'a self, xid: &'a Xid, flags: Flags) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(self.0.session.start(xid, flags))
    }

    fn end<'a>(&'a self, xid: &'a Xid, flags: Flags) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(self.0.session.end(xid, flags))
    }

    fn prepare<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<Vote>> {
        Box::pin(self.0.session.prepare(xid))
    }

    fn commit<'a>(&'a self, xid: &'a Xid, one_phase: bool) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(self.0.session.commit(xid, one_phase))
    }

    fn rollback<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(self.0.session.rollback(xid))
    }

    fn forget<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(self.0.session.forget(xid))
    }

    fn recover(&self, flags: Flags) -> BoxFuture<'_, XaResult<Vec<Xid>>> {
        Box::pin(self.0.session.recover(flags))
    }

    fn interrupt<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        Box::pin(async {
            self.0.session.interrupt(xid);
            Ok(())
        })
    }
}

impl AsyncXaConnection for AsyncActiveMqConnection {
    type Client = AsyncActiveMqClient;

    fn client(&self, gate: Gate) -> AsyncActiveMqClient {
        AsyncActiveMqClient(Queues::new(&self.0.session, gate))
    }

    fn is_reusable(&self) -> bool {
        self.0.session.is_reusable()
    }

    fn ping(&self) -> BoxFuture<'_, XaResult<()>> {
        Box::pin(self.0.session.ping())
    }

    fn reset(&self) -> BoxFuture<'_, XaResult<bool>> {
        Box::pin(async { self.0.session.ping().await.map(|()| true) })
    }
}

/// The async twin of [`ActiveMqClient`](crate::ActiveMqClient). Needs the feature `async`.
#[derive(Debug)]
pub struct AsyncActiveMqClient(Queues);

impl AsyncActiveMqClient {
    /// See [`ActiveMqClient::send`](crate::ActiveMqClient::send).
    ///
    /// If cancelled, the transaction can only roll back. Outside one, the message may be sent.
    ///
    /// # Errors
    /// As there.
    pub async fn send(&self, queue: &str, message: &Message) -> Result<(), Error> {
        self.0.send(queue, message).await
    }

    /// See [`ActiveMqClient::receive`](crate::ActiveMqClient::receive).
    ///
    /// Cancelling it while it waits for a message changes nothing. Cancelling it just as it takes
    /// one makes the transaction roll back, so that the message is delivered again; outside a
    /// transaction that message is lost.
    ///
    /// # Errors
    /// As there.
    pub async fn receive(&self, queue: &str, wait: Duration) -> Result<Option<Message>, Error> {
        self.0.receive(queue, wait).await
    }

    /// See [`ActiveMqClient::browse`](crate::ActiveMqClient::browse). Cancelling changes nothing.
    ///
    /// # Errors
    /// As there.
    pub async fn browse(&self, queue: &str, limit: usize) -> Result<Vec<Message>, Error> {
        self.0.browse(queue, limit).await
    }
}
