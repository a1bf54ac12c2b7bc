use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use jta_api::{Result, Transaction, TransactionManager};
use jta_xa::{Gate, SessionActivity, XaResult};

use crate::admission::Owner;
use crate::enlistment::Release;

/// All that differs between the blocking pool and the async one: a manager, a data source, and a
/// way to wait. The pool is written once, as async code over this trait. The blocking mode does its
/// work before it returns a future, so there the first poll is the last.
pub(crate) trait Mode: Sized + Send + Sync + 'static {
    type Connection: Send + Sync + 'static;
    type Client: 'static;
    type Transaction: Transaction + ?Sized;

    fn manager(&self) -> &dyn TransactionManager;

    /// The caller's transaction. Fails if it has one that this mode cannot take part in.
    fn transaction(&self) -> Result<Option<Arc<Self::Transaction>>>;

    /// The caller's thread or task.
    fn context() -> Option<Owner>;

    /// Has `release` run when the transaction is over.
    fn on_completion(transaction: &Self::Transaction, release: Arc<Release<Self>>) -> Result<()>;

    fn enlist(
        transaction: &Self::Transaction,
        name: &str,
        connection: Arc<Self::Connection>,
        deadline: Option<Instant>,
    ) -> impl Future<Output = Result<()>> + Send;

    fn connect(
        &self,
        deadline: Option<Instant>,
    ) -> impl Future<Output = XaResult<Self::Connection>> + Send;

    fn ping(
        connection: &Self::Connection,
        deadline: Option<Instant>,
    ) -> impl Future<Output = XaResult<()>> + Send;

    fn reset(
        connection: &Self::Connection,
        deadline: Option<Instant>,
    ) -> impl Future<Output = XaResult<bool>> + Send;

    /// Waits for the application's set-up hook. A blocking hook has returned by now.
    fn await_hook(
        hook: impl Future<Output = XaResult<()>> + Send,
        deadline: Option<Instant>,
    ) -> impl Future<Output = XaResult<()>> + Send;

    fn is_reusable(connection: &Self::Connection) -> bool;

    fn session_generation(connection: &Self::Connection) -> u64;

    /// What the connection is doing outside any transaction.
    fn local_activity(connection: &Self::Connection) -> Option<SessionActivity>;

    fn client(connection: &Self::Connection, gate: Gate) -> Self::Client;

    /// Waits until `poll` is ready, but no longer than `limit`. It may return early.
    fn pause(
        poll: impl Fn(&Waker) -> Poll<()> + Send + Sync,
        limit: Duration,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Prepares `work` to close connections on another thread.
    fn for_background(work: impl FnOnce() + Send + 'static) -> impl FnOnce() + Send + 'static {
        work
    }
}
