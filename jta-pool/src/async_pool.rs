use std::fmt;
use std::future::{poll_fn, ready};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use jta_api::{
    AsyncSynchronization, AsyncTransaction, AsyncTransactionManager, Cause, Enlister, Error,
    ErrorKind, Fault, Result, Status, TransactionManager,
};
use jta_xa::{
    AsyncXaConnection, AsyncXaDataSource, AsyncXaResource, BoxError, BoxFuture, Gate,
    SessionActivity, XaCode, XaError, XaResult,
};
use tokio::runtime::Handle;

use crate::admission::Owner;
use crate::enlistment::Release;
use crate::mode::Mode;
use crate::setup::Hook;
use crate::shared::Shared;
use crate::{Builder, Stats};

/// The async twin of [`Pool`](crate::Pool): its connections join the transaction of the future that
/// borrows them. Needs the feature `tokio`, and a runtime with timers enabled.
///
/// A spawned task has no transaction unless it is handed one. What it borrows is an ordinary
/// connection, and a client that is moved to it fails every statement.
pub struct AsyncPool<S: AsyncXaDataSource>(Arc<Shared<Tokio<S>>>);

impl<S: AsyncXaDataSource> AsyncPool<S> {
    /// See [`Pool::new`](crate::Pool::new). If cancelled, nothing is registered.
    ///
    /// # Errors
    /// As for [`Pool::new`](crate::Pool::new).
    pub async fn new<T>(manager: &T, name: &str, source: S) -> Result<Self>
    where
        T: AsyncTransactionManager + Clone + 'static,
    {
        Self::builder().build(manager, name, source).await
    }

    /// Starts on a pool with other settings.
    pub fn builder() -> Builder<Self> {
        Builder::new()
    }

    /// See [`Pool::get`](crate::Pool::get).
    ///
    /// Cancelling it leaves the queue, and closes a connection that is being opened, checked or
    /// set up. Cancelling it while the connection is being enlisted marks the transaction for
    /// rollback, and the connection comes back when that ends.
    ///
    /// # Errors
    /// As for [`Pool::get`](crate::Pool::get). Also `IllegalState` if it has to wait outside a tokio
    /// runtime, or if the future has no transaction but the thread that polls it has one: the work
    /// would look like part of that one, and commit by itself.
    pub async fn get(&self) -> Result<<S::Connection as AsyncXaConnection>::Client> {
        self.0.get().await
    }

    /// The name that the pool's connections are enlisted under.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// How busy the pool is.
    pub fn stats(&self) -> Stats {
        self.0.stats()
    }
}

impl<S: AsyncXaDataSource> Builder<AsyncPool<S>> {
    /// The async twin of [`on_connect`](Builder::on_connect) for a [`Pool`](crate::Pool). The wait
    /// limit also applies to this hook.
    ///
    /// ```
    /// use jta_pool::AsyncPool;
    /// use jta_tck::script::AsyncScriptedSource; // Stands in for an adapter's source.
    ///
    /// let builder = AsyncPool::<AsyncScriptedSource>::builder()
    ///     .on_connect(|client| async move { Ok(client.write("time zone", "UTC")?) });
    /// ```
    pub fn on_connect<F, W>(self, hook: F) -> Self
    where
        F: Fn(<S::Connection as AsyncXaConnection>::Client) -> W + Send + Sync + 'static,
        W: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        self.with_hook(Hook(Box::new(move |client| Box::pin(hook(client)))))
    }

    /// Makes the pool, as [`AsyncPool::new`] does. If cancelled, nothing is registered.
    ///
    /// # Errors
    /// As for [`AsyncPool::new`], and `InvalidArgument` for a size of zero.
    pub async fn build<T>(self, manager: &T, name: &str, source: S) -> Result<AsyncPool<S>>
    where
        T: AsyncTransactionManager + Clone + 'static,
    {
        let (settings, source) = (self.settings(name)?, Arc::new(source));
        if settings.register {
            manager.register_async(name, source.clone()).await?;
        }
        let mode = Tokio { manager: Box::new(manager.clone()), source };
        Ok(AsyncPool(Shared::new(name, mode, settings, self.hook())))
    }
}

impl<S: AsyncXaDataSource> Enlister for AsyncPool<S> {
    fn name(&self) -> &str {
        &self.0.name
    }

    fn enlist(&self) -> Result<()> {
        let message = format!("pool {:?} is async, so use `run_async` with it", self.0.name);
        Err(Error::new(ErrorKind::IllegalState, message))
    }

    fn enlist_async(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { self.get().await.map(drop) })
    }
}

impl<S: AsyncXaDataSource> Clone for AsyncPool<S> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S: AsyncXaDataSource> fmt::Debug for AsyncPool<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AsyncPool").field(&self.0).finish()
    }
}

struct Tokio<S> {
    manager: Box<dyn AsyncTransactionManager>,
    source: Arc<S>,
}

impl<S: AsyncXaDataSource> Mode for Tokio<S> {
    type Connection = S::Connection;
    type Client = <S::Connection as AsyncXaConnection>::Client;
    type Transaction = dyn AsyncTransaction;

    fn manager(&self) -> &dyn TransactionManager {
        &*self.manager
    }

    fn transaction(&self) -> Result<Option<Arc<dyn AsyncTransaction>>> {
        if let Some(transaction) = self.manager.async_transaction() {
            return Ok(Some(transaction));
        }
        let Some(of_thread) = self.manager.transaction() else { return Ok(None) };
        let message = "an async pool cannot work in the blocking transaction of the thread that \
                       polls it; begin the transaction in async code, or suspend it";
        Err(Error::new(ErrorKind::IllegalState, message).with_transaction(of_thread.id()))
    }

    fn context() -> Option<Owner> {
        tokio::task::try_id().map(Owner::Task)
    }

    fn on_completion(
        transaction: &dyn AsyncTransaction,
        release: Arc<Release<Self>>,
    ) -> Result<()> {
        transaction.register_interposed_async_synchronization(release)
    }

    async fn enlist(
        transaction: &Self::Transaction,
        name: &str,
        connection: Arc<S::Connection>,
        deadline: Option<Instant>,
    ) -> Result<()> {
        let enlisted = before(deadline, transaction.enlist_async_resource(name, connection)).await;
        enlisted.unwrap_or_else(|error| {
            let message = format!("pool {name:?} cannot enlist a connection");
            let failure = Error::new(ErrorKind::System, message).with_cause(Cause::Resource);
            Err(failure.with_fault(Fault::new(name, error)).with_transaction(transaction.id()))
        })
    }

    async fn connect(&self, deadline: Option<Instant>) -> XaResult<S::Connection> {
        let Some(deadline) = deadline else { return self.source.connect().await };
        // The source can say more about a timeout than the pool can, so its error may come first.
        let latest = deadline.checked_add(Duration::from_millis(20));
        before(latest, self.source.connect_before(deadline)).await?
    }

    async fn ping(connection: &S::Connection, deadline: Option<Instant>) -> XaResult<()> {
        before(deadline, connection.ping()).await?
    }

    async fn reset(connection: &S::Connection, deadline: Option<Instant>) -> XaResult<bool> {
        before(deadline, connection.reset()).await?
    }

    async fn await_hook(
        hook: impl Future<Output = XaResult<()>> + Send,
        deadline: Option<Instant>,
    ) -> XaResult<()> {
        before(deadline, hook).await?
    }

    fn is_reusable(connection: &S::Connection) -> bool {
        connection.is_reusable()
    }

    fn session_generation(connection: &S::Connection) -> u64 {
        connection.session_generation()
    }

    fn local_activity(connection: &S::Connection) -> Option<SessionActivity> {
        connection.session_activity(None)
    }

    fn client(connection: &S::Connection, gate: Gate) -> Self::Client {
        connection.client(gate)
    }

    async fn pause(poll: impl Fn(&Waker) -> Poll<()> + Send + Sync, limit: Duration) -> Result<()> {
        if Handle::try_current().is_err() {
            let message = "an async pool can wait for a connection only inside a tokio runtime";
            return Err(Error::new(ErrorKind::IllegalState, message));
        }
        let _ = tokio::time::timeout(limit, poll_fn(|context| poll(context.waker()))).await;
        Ok(())
    }

    /// A connection's destructor may need its runtime, to spawn a task that says goodbye.
    fn for_background(work: impl FnOnce() + Send + 'static) -> impl FnOnce() + Send + 'static {
        let runtime = Handle::try_current().ok();
        move || {
            let _entered = runtime.as_ref().map(Handle::enter);
            work();
        }
    }
}

/// Drops `future` at `deadline`. Outside a tokio runtime there is no timer, and so no deadline.
async fn before<F: Future>(deadline: Option<Instant>, future: F) -> XaResult<F::Output> {
    let Some(deadline) = deadline.filter(|_| Handle::try_current().is_ok()) else {
        return Ok(future.await);
    };
    let limit = deadline.saturating_duration_since(Instant::now());
    let late = |_| XaError::new(XaCode::RM_FAIL, "no answer came within the pool's wait limit");
    tokio::time::timeout(limit, future).await.map_err(late)
}

impl<S: AsyncXaDataSource> AsyncSynchronization for Release<Tokio<S>> {
    fn after_completion(&self, _: Status) -> BoxFuture<'_, ()> {
        self.run();
        Box::pin(ready(()))
    }
}
