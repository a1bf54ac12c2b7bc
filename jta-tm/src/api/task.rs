//! The async forms of the manager and of a scope.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use jta_api::{
    AsyncTransaction, AsyncTransactionManager, BoxFuture, Characteristics, Error, Receipt, Result,
};
use jta_xa::AsyncRecoverySource;

use super::ending::{Failure, Ownership, Participation, conclude, conclude_nested, left_open};
use super::manager::Manager;
use super::scope::{Attribute, Placement, Scope};
use crate::io::{Caller, Source, Unstoppable, from_now};
use crate::platform::now;
use crate::protocol::Intent;
use crate::recovery::Recovery;
use crate::transaction::{Frame, Tx};

/// Needs the `tokio` feature.
impl AsyncTransactionManager for Manager {
    fn begin_detached(&self, timeout: Duration) -> Result<Arc<dyn AsyncTransaction>> {
        self.begin_detached_with(timeout, Characteristics::default())
    }

    fn begin_detached_with(
        &self,
        timeout: Duration,
        characteristics: Characteristics,
    ) -> Result<Arc<dyn AsyncTransaction>> {
        Ok(self.shards().begin(timeout, None, characteristics)?)
    }

    fn async_transaction(&self) -> Option<Arc<dyn AsyncTransaction>> {
        let context = self.coordinator().context();
        let transaction =
            context.with(|frame| frame.transaction.clone().filter(|_| frame.in_task))?;
        transaction.note_use();
        Some(transaction)
    }

    fn within<'a>(
        &'a self,
        transaction: Option<Arc<dyn AsyncTransaction>>,
        work: BoxFuture<'a, ()>,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let transaction = transaction.map(|transaction| self.own(transaction)).transpose()?;
            let frame = self.task_frame().beneath(transaction);
            self.run_in(frame, async {
                work.await;
                Ok(())
            })
            .await
        })
    }

    fn register_async<'a>(
        &'a self,
        name: &'a str,
        source: Arc<dyn AsyncRecoverySource>,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async {
            self.coordinator().recovery.register(name, Source::from_async(source)).await
        })
    }
}

/// The async forms. They need the `tokio` feature.
impl Manager {
    /// Like [`run`](Self::run), for a future. The transaction follows it across threads and await
    /// points. A task that it spawns has none, unless it is given one by
    /// [`hand_over`](Self::hand_over).
    ///
    /// It does not join a blocking transaction of the thread that polls it, as under `block_on`, but
    /// begins its own. To join that one, wrap the future in `hand_over`. An executor inside `work`,
    /// such as a `LocalSet`, is part of `work`: its tasks all see the transaction.
    ///
    /// ```
    /// # use jta_tm::{Error, Manager, MemoryLog, Status, UserTransaction};
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Error> {
    /// # let tm = Manager::with_log(MemoryLog::new())?;
    /// tm.run_async(async {
    ///     tokio::task::yield_now().await;
    ///     assert_eq!(tm.status(), Status::Active);
    ///     Ok(())
    /// })
    /// .await
    /// # }
    /// ```
    ///
    /// # Cancellation
    /// Dropped before `work` has returned, the transaction stops its statements and rolls back.
    /// Dropped later, the manager finishes the commit by itself.
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    pub fn run_async<T, E: From<Error>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = Result<T, E>> {
        self.scope(Attribute::Required).run_async(work)
    }

    /// Like [`run_with_receipt`](Self::run_with_receipt), for a future.
    ///
    /// # Cancellation
    /// As for [`run_async`](Self::run_async).
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    pub fn run_with_receipt_async<T, E: From<Error>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = Result<(T, Option<Receipt>), E>> {
        self.scope(Attribute::Required).run_with_receipt_async(work)
    }

    /// Wraps `work` so that it runs in the caller's present transaction, wherever it is spawned.
    /// Wait for it before that transaction ends: afterwards its statements fail.
    ///
    /// # Cancellation
    /// Dropping the future drops `work`, and leaves the transaction as it is.
    pub fn hand_over<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        let context = self.coordinator().context();
        context.follow(context.with(|frame| frame.share()), Box::pin(work))
    }

    /// Like [`register_lazy`](Self::register_lazy), for an async data source. Call it inside the
    /// runtime that the source's connections are to use. If that runtime ends, recovery starts a
    /// small one of its own for the source.
    ///
    /// # Errors
    /// As for [`register_lazy`](Self::register_lazy).
    pub fn register_lazy_async(
        &self,
        name: &str,
        source: Arc<dyn AsyncRecoverySource>,
    ) -> Result<()> {
        self.coordinator().recovery.register_unchecked(name, Some(Source::from_async(source)))
    }

    /// See [`recover`](Self::recover).
    ///
    /// # Cancellation
    /// Only the waiting stops.
    pub async fn recover_async(&self, wait: Duration) -> Recovery {
        match self.refuse_in_child() {
            Some(report) => report,
            None => self.coordinator().recovery.recover(from_now(wait), false).await,
        }
    }

    /// See [`drain`](Self::drain).
    ///
    /// # Cancellation
    /// Only the waiting stops: the manager still takes no more transactions.
    pub async fn drain_async(&self, wait: Duration) -> Recovery {
        match self.refuse_in_child() {
            Some(report) => report,
            None => self.coordinator().drain(from_now(wait)).await,
        }
    }

    /// See [`shutdown`](Self::shutdown). Call it before the runtime ends, while async resources can
    /// still be reached; dropping the manager then has nothing to wait for.
    ///
    /// # Cancellation
    /// The manager finishes the shutdown by itself.
    ///
    /// # Errors
    /// As for [`shutdown`](Self::shutdown).
    pub async fn shutdown_async(&self, wait: Duration) -> Result<()> {
        self.coordinator().io.check_process()?;
        let coordinator = self.coordinator().clone();
        let rest = Box::pin(async move { coordinator.shut_down(from_now(wait)).await });
        Unstoppable::new(&self.coordinator().io.platform, rest).await
    }

    /// Runs `work` in `frame`, and rolls back a transaction that it leaves open.
    async fn run_in<T, E: From<Error>>(
        &self,
        mut frame: Frame,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let result = self.coordinator().context().follow_in(&mut frame, work).await;
        match frame.take_left_open() {
            None => result,
            Some(open) => {
                left_open(result, &open, Box::pin(open.end_async(Intent::Rollback)).await)
            }
        }
    }

    /// Runs `work` behind a savepoint.
    async fn nest<T, E: From<Error>>(
        &self,
        transaction: Arc<Tx>,
        mut frame: Frame,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let scope = transaction.open_nested(frame.level, Caller::Task).await?;
        frame.level = scope.number;
        let result = AssertUnwindSafe(self.run_in(frame, work)).catch_unwind().await;
        let closed = scope.close(matches!(result, Ok(Ok(_))), Caller::Task).await;
        conclude_nested(result, closed)
    }

    /// The frame of the future that is being polled. The thread's own never counts.
    fn task_frame(&self) -> Frame {
        let context = self.coordinator().context();
        context.with(|frame| if frame.in_task { frame.share() } else { Frame::default() })
    }
}

/// The async forms. They need the `tokio` feature.
impl Scope<'_> {
    /// Like [`run`](Self::run), for a future.
    ///
    /// # Cancellation
    /// As for [`Manager::run_async`]. A joined transaction is marked for rollback, also under
    /// `Nested`.
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    pub fn run_async<T, E: From<Error>>(
        self,
        work: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = Result<T, E>> {
        // Boxed at once, or each layer here would keep room for a copy, and nesting would multiply them.
        let work = Box::pin(work);
        async move { self.attempt_async(work, drop).await.map_err(|failure| failure.error) }
    }

    /// Like [`run_with_receipt`](Self::run_with_receipt), for a future.
    ///
    /// # Cancellation
    /// As for [`run_async`](Self::run_async).
    ///
    /// # Errors
    /// As for [`run`](Self::run).
    pub fn run_with_receipt_async<T, E: From<Error>>(
        self,
        work: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = Result<(T, Option<Receipt>), E>> {
        let work = Box::pin(work);
        async move {
            let mut receipt = None;
            let result = self.attempt_async(work, |given| receipt = Some(given)).await;
            result.map(|value| (value, receipt)).map_err(|failure| failure.error)
        }
    }

    /// Like [`run_retrying`](Self::run_retrying), with a new future for each try.
    ///
    /// # Cancellation
    /// As for [`run_async`](Self::run_async).
    ///
    /// # Errors
    /// Those of the last try.
    pub async fn run_retrying_async<T, E: From<Error>, F: Future<Output = Result<T, E>>>(
        mut self,
        mut retries: u32,
        mut work: impl FnMut() -> F,
    ) -> Result<T, E> {
        loop {
            if let Some(result) = self.__try_async(&mut retries, async { work().await }).await {
                return result;
            }
        }
    }

    /// One try, for `#[transactional]`, and no part of the API. Gives `None` if it has used up one
    /// of the `retries`, and the next try then has the age of the first.
    #[doc(hidden)]
    pub fn __try_async<T, E: From<Error>>(
        &mut self,
        retries: &mut u32,
        work: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = Option<Result<T, E>>> {
        let work = Box::pin(work);
        async move {
            let (manager, began) = (self.manager, self.first_try.unwrap_or_else(now));
            let _turn = match self.was_victim && manager.task_frame().holds_nothing() {
                true => Some(
                    Box::pin(manager.coordinator().retries.wait(&manager.coordinator().io, began))
                        .await,
                ),
                false => None,
            };
            match self.attempt_async(work, drop).await {
                Err(failure) if failure.transient && *retries > 0 => {
                    self.was_victim = failure.victim
                }
                result => return Some(result.map_err(|failure| failure.error)),
            }
            (self.first_try, *retries) = (Some(began), *retries - 1);
            None
        }
    }

    async fn attempt_async<T, E: From<Error>>(
        self,
        work: impl Future<Output = Result<T, E>>,
        keep: impl FnOnce(Receipt),
    ) -> Result<T, Failure<E>> {
        let placed = self.place(&self.manager.task_frame());
        let (placement, frame) = placed.map_err(|error| Failure::last(error.into()))?;
        let manager = self.manager;
        match placement {
            Placement::Outside => manager.run_in(frame, work).await.map_err(Failure::last),
            Placement::Joined(transaction) => {
                let participation = Participation(Some(transaction), frame.level);
                participation.close(manager.run_in(frame, work).await)
            }
            Placement::Nested(transaction) => {
                Box::pin(manager.nest(transaction, frame, work)).await.map_err(Failure::last)
            }
            Placement::Begun(transaction) => {
                let ownership = Ownership(&transaction, Caller::Task);
                let work = async move {
                    self.declared.open_snapshot_async(manager).await?;
                    work.await
                };
                let result = manager.run_in(frame, work).await;
                let intent = ownership.close(&result);
                conclude(result, transaction.end_async(intent).await, keep)
            }
        }
    }
}
