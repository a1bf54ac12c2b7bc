//! `COPY FROM STDIN`, which holds its session while the application writes.

use std::fmt;
use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures_util::stream::{BoxStream, Stream, StreamExt};
use jta_xa::{XaCode, XaError, XaResult};

use crate::contention::Holder;
use crate::{Caller, Failure, Outcome, Process, Statement, Stop, Wire};

/// What the application asks of a copy.
#[derive(Debug)]
pub enum CopyStep {
    /// Send these bytes.
    Data(Bytes),
    /// Complete it.
    Finish,
    /// Make it fail on the server, with this message.
    Abort(String),
}

/// The driver's end of a [`CopyIn`].
pub struct CopySteps {
    receiver: UnboundedReceiver<CopyStep>,
    note_writer: Box<dyn Fn() + Send>,
}

impl CopySteps {
    /// The next step. The caller must still have the statement.
    pub async fn next(&mut self) -> CopyStep {
        let step = self.receiver.next().await;
        (self.note_writer)();
        step.unwrap_or_else(|| CopyStep::Abort(String::new()))
    }
}

/// The application's end of a copy. Dropping it before the copy has ended closes the session.
pub struct CopyIn<E> {
    steps: UnboundedSender<CopyStep>,
    answers: BoxStream<'static, Result<u64, E>>,
    state: State,
    stop: Stop,
    process: Process,
    refusal: fn(XaError) -> E,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Ready,
    Sending,
    Ending,
    Ended,
}

impl<E> CopyIn<E> {
    /// Hands `statement` to `driver`, which answers once when the copy has begun, and then once for
    /// each step. It finishes the statement before it gives an error, or its answer to the last step.
    ///
    /// # Errors
    /// If the copy does not begin.
    pub async fn begin<W: Wire, S: Stream<Item = Result<u64, E>> + Send + 'static>(
        mut statement: Statement<W>,
        refusal: fn(XaError) -> E,
        driver: impl FnOnce(Statement<W>, CopySteps) -> S,
    ) -> Result<Self, E> {
        let (stop, session) = (statement.stop(), statement.hold());
        let process = session.process.clone();
        let note_writer = Box::new(move || session.holder.set(Holder::Copy(Caller::current())));
        note_writer();
        let (steps, receiver) = unbounded();
        let answers = driver(statement, CopySteps { receiver, note_writer }).boxed();
        let mut copy = Self { steps, answers, state: State::Sending, stop, process, refusal };
        poll_fn(|context| copy.poll_answer(context)).await?;
        Ok(copy)
    }

    /// Takes one step, after any that was cancelled. The last step gives the number of rows.
    ///
    /// # Errors
    /// If the copy fails, or has ended.
    pub async fn step(&mut self, step: CopyStep) -> Result<u64, E> {
        poll_fn(|context| self.poll_answer(context)).await?;
        self.start(step)?;
        poll_fn(|context| self.poll_answer(context)).await
    }

    /// Starts a step. [`poll_answer`](Self::poll_answer) must have finished the one before.
    ///
    /// # Errors
    /// If the copy has ended.
    pub fn start(&mut self, step: CopyStep) -> Result<(), E> {
        let state = if matches!(step, CopyStep::Data(_)) { State::Sending } else { State::Ending };
        if self.state != State::Ready || self.steps.unbounded_send(step).is_err() {
            return Err(self.ended());
        }
        self.state = state;
        Ok(())
    }

    /// Waits for the step that was started, if there is one.
    pub fn poll_answer(&mut self, context: &mut Context<'_>) -> Poll<Result<u64, E>> {
        if matches!(self.state, State::Ready | State::Ended) {
            return Poll::Ready(Ok(0));
        }
        let answer = match self.process.check() {
            Ok(()) => ready!(self.answers.poll_next_unpin(context)),
            Err(failure) => Some(Err((self.refusal)(failure.into()))),
        };
        let answer = answer.unwrap_or_else(|| Err(self.ended()));
        let goes_on = answer.is_ok() && self.state == State::Sending;
        self.state = if goes_on { State::Ready } else { State::Ended };
        Poll::Ready(answer)
    }

    fn ended(&self) -> E {
        (self.refusal)(XaError::new(XaCode::PROTO, "the COPY has failed or ended already"))
    }
}

impl<W: Wire> Statement<W> {
    /// [`finish`](Self::finish) for a copy that has failed, in either direction.
    ///
    /// After some such failures the drivers miscount the server's answers, and would take each
    /// statement's answer for that of the next. A query finds that out, and the session is closed.
    ///
    /// # Errors
    /// As for `finish`.
    pub async fn finish_failed_copy(mut self, outcome: Outcome) -> XaResult<()> {
        let (stop, limit) = (self.stop(), self.guard.limit);
        let (Outcome::Failed(failure @ Failure::Refused { .. }), Ok(wire)) =
            (&outcome, self.guard.wire())
        else {
            return self.finish(outcome);
        };
        let in_step = match stop.or(wire.run("SELECT 1", limit)).await.flatten() {
            Ok(rows) => rows == [[b"1"]],
            Err(Failure::Refused { state, .. }) => state == "25P02",
            Err(_) => false,
        };
        if in_step || stop.reason().is_some() {
            return self.finish(outcome);
        }
        stop.raise(&format!("the connection was closed because a COPY failed: {failure}"));
        // The application gets the server's own error.
        let _ = self.finish(outcome);
        Ok(())
    }

    /// [`finish`](Self::finish) for a copy that the application has aborted.
    ///
    /// # Errors
    /// As for `finish`.
    pub async fn finish_aborted_copy(self, message: &str) -> XaResult<()> {
        let parts = [Some("the application aborted a COPY"), Some(message), None];
        self.finish_failed_copy(Outcome::Failed(Failure::postgres("57014", false, parts))).await
    }
}

impl<E> Drop for CopyIn<E> {
    fn drop(&mut self) {
        if self.state != State::Ended {
            self.stop.raise("the connection was closed because a COPY was dropped unfinished");
        }
    }
}

impl<E> fmt::Debug for CopyIn<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CopyIn").field("state", &self.state).finish_non_exhaustive()
    }
}

impl fmt::Debug for CopySteps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CopySteps").finish_non_exhaustive()
    }
}
