//! The manager, and the specification's calls on it.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use jta_api::{
    Borrower, Error, ErrorKind, Receipt, Result, Status, Transaction, TransactionManager,
    UserTransaction,
};
use jta_log::{LogError, LogErrorKind, LogId, Record};
use jta_xa::{Characteristics, RecoverySource, TransactionId};

use crate::io::{Source, from_now};
use crate::platform::{block_on, now};
use crate::protocol::Intent;
use crate::recovery::{Recovery, Resolution};
use crate::transaction::{Attachment, CompletionResult, Coordinator, ShardHandles, Stats, Tx};

/// The transaction manager. Clones are cheap, and are the same manager.
///
/// | To | Use |
/// |---|---|
/// | run work in a transaction | [`run`](Self::run), [`scope`](Self::scope), [`guard`](Self::guard) |
/// | act once it has committed | [`after_commit`](Self::after_commit), [`run_with_receipt`](Self::run_with_receipt) |
/// | make the specification's own calls | [`UserTransaction`], [`TransactionManager`] |
/// | see and end what is unfinished | [`stats`](Self::stats), [`unfinished`](Self::unfinished), [`recover`](Self::recover), [`resolve`](Self::resolve) |
/// | work under another coordinator | [`import`](Self::import), [`terminator`](Self::terminator), [`subordinate`](Self::subordinate) |
/// | stop | [`drain`](Self::drain), [`shutdown`](Self::shutdown) |
///
/// Dropping the last clone is a [`shutdown`](Self::shutdown) that gives open transactions no time.
///
/// A manager belongs to the process that opened it. In a forked child it refuses all work with
/// `IllegalState`, and dropping it there leaves the parent's log and transactions alone.
///
/// With the `tokio` feature, `begin` and `resume` fail in a spawned async task: the task shares its thread
/// with others, and may move to another at any await point. Use `run_async` there.
#[derive(Clone)]
pub struct Manager(Arc<Owner>);

struct Owner {
    coordinator: Arc<Coordinator>,
    shards: ShardHandles,
}

impl Drop for Owner {
    fn drop(&mut self) {
        let coordinator = self.coordinator.clone();
        if coordinator.io.check_process().is_err() {
            // The log and the connections are the parent's to close.
            return std::mem::forget(coordinator);
        }
        let shutdown = async move {
            if let Err(error) = coordinator.shut_down(now()).await {
                tracing::warn!(%error, "shutdown failed");
            }
        };
        if self.coordinator.io.platform.is_executor_thread() {
            self.coordinator.io.platform.spawn(Box::pin(shutdown));
        } else {
            block_on(shutdown);
        }
    }
}

impl Manager {
    pub(crate) fn new(coordinator: Arc<Coordinator>) -> Self {
        Self(Arc::new(Owner { shards: ShardHandles::new(&coordinator), coordinator }))
    }

    #[inline]
    pub(crate) fn coordinator(&self) -> &Arc<Coordinator> {
        &self.0.coordinator
    }

    #[inline]
    pub(crate) fn shards(&self) -> &ShardHandles {
        &self.0.shards
    }

    /// The id of its log, with which the id of each of its transactions begins.
    pub fn log_id(&self) -> LogId {
        self.coordinator().io.log_id
    }

    /// The time until the caller's transaction times out, if the caller has one. Pass it on to work
    /// that should end no later, such as a request to another service.
    pub fn remaining_time(&self) -> Option<Duration> {
        Some(self.coordinator().context().transaction()?.remaining_time())
    }

    /// Like [`register`](TransactionManager::register), but without waiting for the server, which
    /// may be down. Recovery reports it if it is unfit.
    ///
    /// # Errors
    /// `InvalidArgument` if the name is malformed or taken; `System` past the limit of registered
    /// resources, or after a shutdown.
    pub fn register_lazy(&self, name: &str, source: Arc<dyn RecoverySource>) -> Result<()> {
        self.coordinator().recovery.register_unchecked(name, Some(Source::Blocking(source)))
    }

    /// Allows resources to be enlisted under `name` although recovery cannot reach them. If such a
    /// branch misses its commit, the outcome is unknown, and its record waits for an operator.
    ///
    /// # Errors
    /// `InvalidArgument` if the name is malformed or taken; `System` past the limit of registered
    /// resources, or after a shutdown.
    pub fn register_unrecoverable(&self, name: &str) -> Result<()> {
        self.coordinator().recovery.register_unchecked(name, None)
    }

    /// Counts, latencies, and the age of the oldest transaction in doubt.
    pub fn stats(&self) -> Stats {
        self.coordinator().stats()
    }

    /// The transactions that wait for a resource, a superior or an operator.
    pub fn unfinished(&self) -> Vec<Record> {
        self.coordinator().recovery.unfinished()
    }

    /// Recovers now, and says what is left. Recovery is automatic, so this is only for those who
    /// want to wait for it.
    ///
    /// It tries every resource once, which takes at most the
    /// [call deadline](crate::Builder::call_deadline), and goes on trying for up to `wait` while
    /// that may help.
    pub fn recover(&self, wait: Duration) -> Recovery {
        self.refuse_in_child()
            .unwrap_or_else(|| block_on(self.coordinator().recovery.recover(from_now(wait), false)))
    }

    /// Carries out an operator's decision on a transaction that is not in flight, and returns what
    /// is left of it.
    ///
    /// Without `force` it does nothing that could split the transaction. With `force` it goes
    /// against the logged decision or the presumption of abort, decides without a last resource
    /// that cannot be asked, or forgets a decision: it finishes the branches that it can reach, and
    /// gives up the rest.
    ///
    /// # Errors
    /// `InvalidTransaction` if this log knows nothing of it; `IllegalState` if it is running, or
    /// the resolution needs `force`; `System` if the log or a resource fails.
    pub fn resolve(
        &self,
        id: &TransactionId,
        resolution: Resolution,
        force: bool,
    ) -> Result<Option<Record>> {
        self.coordinator().io.check_process()?;
        block_on(self.coordinator().resolve(id, resolution, force))
    }

    /// Takes no more transactions, waits up to `wait` for those in flight, and
    /// [recovers](Self::recover). [`Recovery::is_drained`] then says whether the log may be thrown
    /// away. It can be called again.
    pub fn drain(&self, wait: Duration) -> Recovery {
        self.refuse_in_child().unwrap_or_else(|| block_on(self.coordinator().drain(from_now(wait))))
    }

    /// Takes no more transactions, gives those in flight up to `wait`, rolls back the rest, and
    /// closes the log. Unfinished transactions stay in the log for the next start.
    ///
    /// Its own rollbacks may take two seconds more than `wait`, and so may recovery's connections. A
    /// shared log that does not answer adds at most half a second to `wait`, or to one second if
    /// `wait` is shorter. It waits for a file log to close however slow the disk is, and for the
    /// data sources up to the [call deadline](crate::Builder::call_deadline).
    ///
    /// # Errors
    /// `System` if the log could not be flushed, or a shared log did not answer. Nothing is lost.
    pub fn shutdown(&self, wait: Duration) -> Result<()> {
        self.coordinator().io.check_process()?;
        block_on(self.coordinator().shut_down(from_now(wait)))
    }

    /// What `recover` and `drain` report in a forked child.
    pub(crate) fn refuse_in_child(&self) -> Option<Recovery> {
        let refusal = self.coordinator().io.check_process().err()?;
        let mut report = Recovery::default();
        report.log_error = Some(LogError::new(LogErrorKind::Closed, refusal.to_string()));
        Some(report)
    }

    /// Begins the thread's transaction, and returns what `keep` takes of it.
    #[inline]
    pub(super) fn begin_here<T>(
        &self,
        attachment: Attachment,
        characteristics: Characteristics,
        keep: impl FnOnce(&Arc<Tx>) -> T,
    ) -> Result<T> {
        let (kept, _finished, _ended, _replaced) = self.coordinator().context().with(|frame| {
            if let Some(current) = frame.occupant() {
                return Err(current.in_the_way());
            }
            let finished = frame.admit(attachment)?;
            let transaction = self.shards().begin(frame.timeout, None, characteristics)?;
            let ended = frame.note_begun(&transaction);
            Ok((keep(&transaction), finished, ended, frame.transaction.replace(transaction)))
        })?;
        Ok(kept)
    }

    #[inline(always)]
    fn end_current(&self, intent: Intent) -> Result<CompletionResult> {
        let transaction = self.coordinator().context().with(|frame| {
            let current = frame.transaction.as_ref().ok_or_else(Error::no_transaction)?;
            current.check_may_end(intent, frame.scoped == Some(current.serial))?;
            frame.transaction.take().ok_or_else(Error::no_transaction)
        })?;
        let result = transaction.end_blocking(intent);
        result.inspect_err(|_| self.coordinator().context().restore(Some(transaction)))
    }

    /// `transaction` as one of this manager's own.
    pub(crate) fn own(&self, transaction: Arc<dyn Transaction>) -> Result<Arc<Tx>> {
        let id = transaction.id();
        let any: Arc<dyn Any + Send + Sync> = transaction;
        let own = any.downcast::<Tx>().ok();
        own.filter(|own| own.coordinator().id == self.coordinator().id).ok_or_else(|| {
            Error::new(ErrorKind::InvalidTransaction, "the transaction belongs to another manager")
                .with_transaction(id)
        })
    }
}

impl UserTransaction for Manager {
    fn begin(&self) -> Result<()> {
        self.begin_with(Characteristics::default())
    }

    #[inline]
    fn begin_with(&self, characteristics: Characteristics) -> Result<()> {
        self.begin_here(Attachment::Begin, characteristics, |_| ())
    }

    fn is_read_only(&self) -> bool {
        self.coordinator().context().transaction().is_some_and(|current| current.is_read_only())
    }

    fn commit(&self) -> Result<Receipt> {
        self.end_current(Intent::Commit)?.into_commit()
    }

    fn rollback(&self) -> Result<()> {
        self.end_current(Intent::Rollback)?.into_rollback()
    }

    fn set_rollback_only(&self) -> Result<()> {
        self.coordinator()
            .context()
            .transaction()
            .ok_or_else(Error::no_transaction)?
            .set_rollback_only()
    }

    fn status(&self) -> Status {
        self.coordinator().context().with(|frame| {
            frame.transaction.as_ref().map_or(Status::NoTransaction, |current| current.status())
        })
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> Result<()> {
        self.coordinator().context().with(|frame| frame.timeout = timeout);
        Ok(())
    }
}

impl TransactionManager for Manager {
    fn transaction(&self) -> Option<Arc<dyn Transaction>> {
        let transaction = self.coordinator().context().transaction()?;
        transaction.note_use();
        Some(transaction)
    }

    fn suspend(&self) -> Result<Option<Arc<dyn Transaction>>> {
        let (suspended, scoped) =
            self.coordinator().context().with(|frame| (frame.transaction.take(), frame.scoped));
        // It may now outlive the scope that it was begun in, unless it is that scope's own.
        if let Some(transaction) = suspended.as_ref().filter(|own| Some(own.serial) != scoped) {
            transaction.leave_scope();
        }
        Ok(suspended.map(|transaction| transaction as _))
    }

    fn resume(&self, transaction: Arc<dyn Transaction>) -> Result<()> {
        let context = self.coordinator().context();
        if let Some(current) = context.with(|frame| frame.occupant().cloned())
            && current.id() != transaction.id()
        {
            let message = "cannot resume a transaction: the thread has another";
            return Err(current.error(ErrorKind::IllegalState, message));
        }
        let transaction = self.own(transaction)?;
        // One that has timed out comes back, so that the work meant for it fails. So does a scope's.
        let ended = transaction.is_ended();
        let _replaced = context.with(|frame| {
            let finished = frame.admit(Attachment::Resume)?;
            let comes_back = !ended || frame.scoped == Some(transaction.serial);
            Result::<_>::Ok((
                finished,
                comes_back.then(|| frame.transaction.replace(transaction.clone())),
            ))
        })?;
        if ended {
            let message = format!("cannot resume a transaction that is {}", transaction.status());
            return Err(transaction.error(ErrorKind::InvalidTransaction, message));
        }
        Ok(())
    }

    fn register(&self, name: &str, source: Arc<dyn RecoverySource>) -> Result<()> {
        block_on(self.coordinator().recovery.register(name, Source::Blocking(source)))
    }

    fn set_aside(&self) -> Vec<TransactionId> {
        let context = self.coordinator().context();
        context.with(|frame| {
            frame.set_aside.iter().map(|outer| outer.serial.transaction_id()).collect()
        })
    }

    fn note_borrower(&self, pool: &str, borrower: Weak<dyn Borrower>) {
        self.coordinator().note_borrower(pool, borrower);
    }

    fn note_conflict(&self, transaction: &TransactionId, error: &Error) {
        let serial = jta_log::Serial::from_transaction_id(transaction);
        if let Some(transaction) =
            serial.and_then(|serial| self.coordinator().transactions.get(&serial))
        {
            transaction.note_conflict(error.clone());
        }
    }
}

impl fmt::Debug for Manager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manager").field("log", &self.log_id()).finish_non_exhaustive()
    }
}
