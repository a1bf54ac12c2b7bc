//! How a caller waits for the worker, and for how long.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use jta_log::{LogError, LogErrorKind};

use crate::worker::lost_thread;

/// Tells how long the database has been silent. A caller that waits behind a long answer keeps
/// waiting, and one that waits behind a silent server does not.
#[derive(Debug)]
pub(crate) struct IdleTimer {
    pub(crate) timeout: Duration,
    last_answer: Mutex<Instant>,
}

impl IdleTimer {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self { timeout, last_answer: Mutex::new(Instant::now()) }
    }

    /// The database has sent part of an answer.
    pub(crate) fn reset(&self) {
        *self.last_answer.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
    }

    pub(crate) fn error(&self) -> LogError {
        let message = format!("the log's database did not answer within {:?}", self.timeout);
        LogError::new(LogErrorKind::Io, message)
    }

    fn remaining(&self, since: Instant) -> Duration {
        let last_answer = *self.last_answer.lock().unwrap_or_else(PoisonError::into_inner);
        self.timeout.saturating_sub(last_answer.max(since).elapsed())
    }
}

/// The worker's end of one call.
#[derive(Debug)]
pub(crate) struct Reply<T> {
    sender: SyncSender<T>,
    /// The worker sets it to start the call, and the caller to cancel it. The first one wins.
    taken: Arc<AtomicBool>,
}

/// The caller's end.
#[derive(Debug)]
pub(crate) struct Pending<T> {
    receiver: Receiver<T>,
    taken: Arc<AtomicBool>,
}

/// Why a caller got no reply.
#[derive(Debug)]
pub(crate) struct NoReply {
    pub(crate) error: LogError,
    /// Whether the worker had started the call. If not, it never will.
    pub(crate) started: bool,
}

pub(crate) fn pair<T>() -> (Reply<T>, Pending<T>) {
    let ((sender, receiver), taken) = (mpsc::sync_channel(1), Arc::<AtomicBool>::default());
    (Reply { sender, taken: Arc::clone(&taken) }, Pending { receiver, taken })
}

impl<T> Reply<T> {
    /// Returns false if the caller has cancelled the call.
    pub(crate) fn start(&self) -> bool {
        !self.taken.swap(true, Ordering::AcqRel)
    }

    pub(crate) fn send(&self, answer: T) {
        // The caller may have stopped waiting.
        let _ = self.sender.try_send(answer);
    }
}

impl<T> Pending<T> {
    pub(crate) fn wait(self, timer: &IdleTimer) -> Result<T, NoReply> {
        let since = Instant::now();
        let error = loop {
            match self.receiver.recv_timeout(timer.remaining(since)) {
                Ok(answer) => return Ok(answer),
                Err(RecvTimeoutError::Disconnected) => break lost_thread(),
                Err(_) if timer.remaining(since).is_zero() => break timer.error(),
                Err(_) => {}
            }
        };
        Err(NoReply { error, started: self.taken.swap(true, Ordering::AcqRel) })
    }
}
