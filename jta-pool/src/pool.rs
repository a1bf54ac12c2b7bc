use std::fmt;
use std::future::ready;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use jta_api::{Enlister, Result, Status, Synchronization, Transaction, TransactionManager};
use jta_xa::{BoxError, Gate, SessionActivity, XaConnection, XaDataSource, XaResource, XaResult};

use crate::admission::Owner;
use crate::enlistment::Release;
use crate::mode::Mode;
use crate::setup::Hook;
use crate::shared::Shared;
use crate::{Builder, Stats};

/// Connections to one data source, which join the calling thread's transaction when borrowed.
///
/// Clones share the pool. Its connections are closed once every clone and client is dropped; a
/// transaction that is still running keeps its own to the end.
#[doc(alias = "DataSource")]
pub struct Pool<S: XaDataSource>(Arc<Shared<Blocking<S>>>);

impl<S: XaDataSource> Pool<S> {
    /// Makes a pool with the [default settings](Builder), and registers `source` with `manager` for
    /// recovery. The log refers to it by `name`, so keep the name from one run to the next.
    ///
    /// # Errors
    /// `InvalidArgument` if the name is malformed or taken; `System`, with the server's own
    /// answer, if it is out of reach or unfit for two-phase commit.
    pub fn new<T>(manager: &T, name: &str, source: S) -> Result<Self>
    where
        T: TransactionManager + Clone + 'static,
    {
        Self::builder().build(manager, name, source)
    }

    /// Starts on a pool with other settings.
    pub fn builder() -> Builder<Self> {
        Builder::new()
    }

    /// Borrows a connection, and waits for one if all are in use. If the calling thread has a
    /// transaction, the client works in that one and nowhere else; if not, only outside any.
    ///
    /// # Errors
    /// - `Rollback` if the transaction has timed out or rolled back, or is marked for rollback and
    ///   has no connection of this pool yet;
    /// - `IllegalState` if it is completing or complete;
    /// - `IllegalState` in a forked child of the process that made the pool;
    /// - `System` with [`Cause::Limit`](jta_api::Cause::Limit) if no connection came free within
    ///   the wait limit, or the caller itself holds them all;
    /// - `Rollback` with the same cause if the caller lost a [deadlock](crate#overload) among
    ///   borrowers, which `run_retrying` cures. Under `NotSupported` the kind is `System`;
    /// - `System` with [`Cause::Resource`](jta_api::Cause::Resource) if connecting or the
    ///   [`on_connect`](Builder::on_connect) hook failed;
    /// - those of [`Transaction::enlist_resource`].
    #[doc(alias = "getConnection")]
    pub fn get(&self) -> Result<<S::Connection as XaConnection>::Client> {
        let mut borrow = pin!(self.0.get());
        // Runs once: the blocking mode has no future that is ever pending.
        loop {
            if let Poll::Ready(client) =
                borrow.as_mut().poll(&mut Context::from_waker(Waker::noop()))
            {
                return client;
            }
        }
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

impl<S: XaDataSource> Builder<Pool<S>> {
    /// Runs `hook` on each new connection before it is lent, and again after each
    /// [reset](Self::reset_sessions). Use it for session settings, such as a time zone or a search
    /// path. The connections that the manager opens for recovery do not get it.
    ///
    /// The hook runs on the borrower's thread, and its client works outside any transaction. If the
    /// hook fails, panics or leaves a transaction open, the pool closes the
    /// connection and the borrow fails. The wait limit cannot stop a blocking hook, and the hook
    /// must not borrow from the same pool.
    ///
    /// ```
    /// use jta_pool::Pool;
    /// use jta_tck::script::ScriptedSource; // Stands in for an adapter's source.
    ///
    /// # let tm = jta_tm::Manager::with_log(jta_tm::MemoryLog::new())?;
    /// let orders = Pool::<ScriptedSource>::builder()
    ///     .reset_sessions(true)
    ///     .on_connect(|client| Ok(client.write("time zone", "UTC")?))
    ///     .build(&tm, "orders", ScriptedSource::new("orders"))?;
    /// assert_eq!(orders.get()?.read("time zone")?.as_deref(), Some("UTC"));
    /// # Ok::<(), jta_api::BoxError>(())
    /// ```
    #[doc(alias = "after_connect", alias = "connectionInitSql")]
    pub fn on_connect<F>(self, hook: F) -> Self
    where
        F: Fn(<S::Connection as XaConnection>::Client) -> Result<(), BoxError>,
        F: Send + Sync + 'static,
    {
        self.with_hook(Hook(Box::new(move |client| Box::pin(ready(hook(client))))))
    }

    /// Makes the pool, as [`Pool::new`] does.
    ///
    /// # Errors
    /// As for [`Pool::new`], and `InvalidArgument` for a size of zero.
    pub fn build<T>(self, manager: &T, name: &str, source: S) -> Result<Pool<S>>
    where
        T: TransactionManager + Clone + 'static,
    {
        let (settings, source) = (self.settings(name)?, Arc::new(source));
        if settings.register {
            manager.register(name, source.clone())?;
        }
        let mode = Blocking { manager: Box::new(manager.clone()), source };
        Ok(Pool(Shared::new(name, mode, settings, self.hook())))
    }
}

impl<S: XaDataSource> Enlister for Pool<S> {
    fn name(&self) -> &str {
        &self.0.name
    }

    fn enlist(&self) -> Result<()> {
        self.get().map(drop)
    }
}

impl<S: XaDataSource> Clone for Pool<S> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S: XaDataSource> fmt::Debug for Pool<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pool").field(&self.0).finish()
    }
}

struct Blocking<S> {
    manager: Box<dyn TransactionManager>,
    source: Arc<S>,
}

impl<S: XaDataSource> Mode for Blocking<S> {
    type Connection = S::Connection;
    type Client = <S::Connection as XaConnection>::Client;
    type Transaction = dyn Transaction;

    fn manager(&self) -> &dyn TransactionManager {
        &*self.manager
    }

    fn transaction(&self) -> Result<Option<Arc<dyn Transaction>>> {
        Ok(self.manager.transaction())
    }

    fn context() -> Option<Owner> {
        Some(Owner::Thread(thread::current().id()))
    }

    fn on_completion(transaction: &dyn Transaction, release: Arc<Release<Self>>) -> Result<()> {
        transaction.register_interposed_synchronization(release)
    }

    fn enlist(
        transaction: &dyn Transaction,
        name: &str,
        connection: Arc<S::Connection>,
        deadline: Option<Instant>,
    ) -> impl Future<Output = Result<()>> {
        let enlist = || transaction.enlist_resource(name, connection.clone());
        ready(before(deadline, &*connection, enlist))
    }

    fn connect(&self, deadline: Option<Instant>) -> impl Future<Output = XaResult<S::Connection>> {
        ready(match deadline {
            Some(deadline) => self.source.connect_before(deadline),
            None => self.source.connect(),
        })
    }

    fn ping(
        connection: &S::Connection,
        deadline: Option<Instant>,
    ) -> impl Future<Output = XaResult<()>> {
        ready(before(deadline, connection, || connection.ping()))
    }

    fn reset(
        connection: &S::Connection,
        deadline: Option<Instant>,
    ) -> impl Future<Output = XaResult<bool>> {
        ready(before(deadline, connection, || connection.reset()))
    }

    fn await_hook(
        hook: impl Future<Output = XaResult<()>> + Send,
        _: Option<Instant>,
    ) -> impl Future<Output = XaResult<()>> {
        hook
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

    fn pause(
        poll: impl Fn(&Waker) -> Poll<()> + Send + Sync,
        limit: Duration,
    ) -> impl Future<Output = Result<()>> {
        if poll(&Arc::new(Unpark(thread::current())).into()).is_pending() {
            thread::park_timeout(limit);
        }
        ready(Ok(()))
    }
}

/// Makes `call` while the connection is under `deadline`.
fn before<T>(
    deadline: Option<Instant>,
    connection: &impl XaConnection,
    call: impl FnOnce() -> T,
) -> T {
    connection.set_deadline(deadline);
    let result = call();
    connection.set_deadline(None);
    result
}

impl<S: XaDataSource> Synchronization for Release<Blocking<S>> {
    fn after_completion(&self, _: Status) {
        self.run();
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
