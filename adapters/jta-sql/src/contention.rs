//! Waiting for a session that the application holds between two of its calls.
//!
//! | The session is held by | Another statement | A vote or commit |
//! |---|---|---|
//! | a call that is running | waits, unless its own task has stopped polling that call | the same |
//! | a [stream](crate::ResultStream) | buffers its rows | the same |
//! | a `COPY FROM STDIN`, a [loan](crate::Loan), or a result of the `mysql` driver | fails in the thread or task that has it open, and waits in any other | fails |

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use event_listener::Event;
use futures_util::future::{Either, select};

use crate::lock::Locked;
use crate::session::{Session, SessionState};
use crate::stream::{Buffer, Buffered, MAX_BUFFERED};
use crate::{Failure, Wire};

/// How long a reader whose buffer is full may take no row, before a waiting call fails.
const READER_PAUSE: Duration = Duration::from_secs(1);
/// How often a call looks whether another thread has dropped the driver's result.
const RESULT_POLL: Duration = Duration::from_millis(2);

/// The task that is running, or else the thread.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Caller(CallerId);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum CallerId {
    #[cfg(feature = "tokio")]
    Task(tokio::task::Id),
    Thread(ThreadId),
}

impl Caller {
    /// Whoever calls this.
    pub fn current() -> Self {
        #[cfg(feature = "tokio")]
        if let Some(task) = tokio::task::try_id() {
            return Self(CallerId::Task(task));
        }
        Self(CallerId::Thread(thread::current().id()))
    }
}

/// What a session is wanted for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Statement,
    Completion,
}

impl Purpose {
    fn may_wait_for(self, owner: Caller) -> bool {
        self == Self::Statement && owner != Caller::current()
    }
}

#[derive(Clone, Default)]
pub(crate) enum Holder {
    #[default]
    Call,
    Stream(Weak<dyn Buffer>),
    /// A `COPY FROM STDIN`, with its latest writer.
    Copy(Caller),
    /// A loan, with its borrower and the SQL that tells whether it has ended its branch.
    Loan(Caller, Option<Arc<str>>),
}

/// Tells waiting calls what holds the session.
#[derive(Default)]
pub(crate) struct HolderCell {
    holder: Mutex<Holder>,
    changed: Event,
}

impl HolderCell {
    pub(crate) fn set(&self, holder: Holder) {
        *self.lock() = holder;
        self.changed.notify(usize::MAX);
    }

    pub(crate) fn is_loan(&self) -> bool {
        matches!(*self.lock(), Holder::Loan(..))
    }

    pub(crate) fn probe(&self) -> Option<Arc<str>> {
        match &*self.lock() {
            Holder::Loan(_, probe) => probe.clone(),
            _ => None,
        }
    }

    fn lock(&self) -> MutexGuard<'_, Holder> {
        self.holder.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Buffers a stream that holds the session. Returns only if waiting is of no use.
    async fn free_session<W: Wire>(&self, purpose: Purpose, limit: Duration) -> Failure {
        loop {
            let changed = self.changed.listen();
            let holder = self.lock().clone();
            match holder {
                Holder::Call => changed.await,
                Holder::Stream(stream) => match buffer::<W>(stream).await {
                    Ok(()) => changed.await,
                    Err(failure) => return failure,
                },
                Holder::Copy(writer) => {
                    if !purpose.may_wait_for(writer) || W::within(limit, changed).await.is_none() {
                        let text = "a COPY FROM STDIN is still open on this connection";
                        return Failure::Busy(format!("{text}: finish it first"));
                    }
                }
                Holder::Loan(borrower, _) => {
                    if !purpose.may_wait_for(borrower) || W::within(limit, changed).await.is_none()
                    {
                        let text = "the driver's raw connection is still lent out: drop it first, \
                            and after Acquire::begin on a client, drop that client";
                        return Failure::Busy(text.to_owned());
                    }
                }
            }
        }
    }
}

async fn buffer<W: Wire>(stream: Weak<dyn Buffer>) -> Result<(), Failure> {
    let mut before = None;
    while let Some(stream) = stream.upgrade() {
        let buffered = poll_fn(|context| stream.poll_buffer(context)).await;
        drop(stream);
        if buffered == Buffered::All {
            break;
        }
        if before.replace(buffered) == Some(buffered) {
            return Err(Failure::Busy(format!(
                "a stream is still open on this connection, with more than {} MiB unread: read it \
                 to its end or drop it first",
                MAX_BUFFERED >> 20
            )));
        }
        W::within(READER_PAUSE, pending::<()>()).await;
    }
    Ok(())
}

impl<W: Wire> Session<W> {
    /// Waits until the session is free, by the table above.
    pub(crate) async fn acquire(
        &self,
        purpose: Purpose,
    ) -> Result<Locked<SessionState<W>>, Failure> {
        if let Err(failure) = self.process.check() {
            self.stop.raise(&failure.to_string());
            return Err(failure);
        }
        let mut waiting_since = None;
        loop {
            let mut state = match self.state.try_lock_in_turn() {
                Some(state) => state,
                // Boxed, to keep the future of every statement small.
                None => Box::pin(self.wait(purpose)).await?,
            };
            let Some(reader) = state.wire.as_mut().and_then(W::open_result) else {
                return Ok(state);
            };
            drop(state);
            if let Some(reason) = self.stop.reason() {
                return Err(reason.clone());
            }
            let waited = waiting_since.get_or_insert_with(Instant::now).elapsed();
            if !purpose.may_wait_for(reader) || waited >= self.limit {
                let text = "a result of query_iter or exec_iter is still open on this connection: \
                    drop it first, and in code that is generic over Queryable its client too";
                return Err(Failure::Busy(text.to_owned()));
            }
            Box::pin(W::within(RESULT_POLL, pending::<()>())).await;
        }
    }

    /// Takes the session if nothing holds it.
    pub(crate) fn try_acquire(&self) -> Option<Locked<SessionState<W>>> {
        self.process.check().ok()?;
        let mut state = self.state.try_lock()?;
        state.wire.as_mut().and_then(W::open_result).is_none().then_some(state)
    }

    async fn wait(&self, purpose: Purpose) -> Result<Locked<SessionState<W>>, Failure> {
        let free_session = pin!(self.holder.free_session::<W>(purpose, self.limit));
        match select(pin!(self.state.lock::<W>(&self.stop)), free_session).await {
            Either::Left((locked, _)) => locked,
            Either::Right((failure, _)) => Err(failure),
        }
    }
}
