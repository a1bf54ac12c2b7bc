//! Group commit.
//!
//! Writers add their entries to the open batch. Whoever finds the segments free takes them and
//! writes that batch; the others park. Afterwards the writer wakes one waiter of the next batch to
//! do the same, and then its own, who return without touching the lock.

use std::mem;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::segment::Segments;
use super::{entry, io_error};
use crate::state::LogState;
use crate::sync::{AtomicU64, Mutex, MutexGuard, Thread, current, lock, park};
use crate::{LogError, LogErrorKind, WriteError};

/// The largest buffer that is kept from one batch for the next.
const KEPT_BUFFER: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct GroupCommit {
    path: PathBuf,
    state: Mutex<State>,
    /// The number of the last durable batch. They count from 1, and each took one flush.
    durable: AtomicU64,
}

#[derive(Debug)]
pub(super) struct State {
    /// What the log holds once the open batch is written.
    pub(super) log_state: LogState,
    /// The entries of the open batch.
    pub(super) entries: Vec<u8>,
    /// The last batch that holds more than retirements.
    pub(super) last_forced: u64,
    pub(super) closed: bool,
    /// The number of the open batch.
    open: u64,
    /// Those who wait for the open batch, and for the one in flight.
    next_waiters: Vec<Thread>,
    waiters: Vec<Thread>,
    /// Absent while a batch is in flight, and for good after a failure.
    writer: Option<Writer>,
    failure: Option<Failure>,
}

#[derive(Debug)]
struct Writer {
    segments: Segments,
    buffer: Vec<u8>,
}

#[derive(Debug)]
struct Failure {
    batch: u64,
    error: LogError,
}

impl Failure {
    fn poisoned(&self) -> LogError {
        let message = format!("the log takes no writes until it is opened again: {}", self.error);
        LogError::new(LogErrorKind::Poisoned, message)
    }
}

impl State {
    /// The batch that makes every change so far durable.
    pub(super) fn last_batch(&self) -> u64 {
        self.open - u64::from(self.entries.is_empty())
    }
}

impl GroupCommit {
    pub(super) fn new(path: PathBuf, log_state: LogState, segments: Segments) -> Self {
        let state = State {
            log_state,
            entries: Vec::new(),
            last_forced: 0,
            closed: false,
            open: 1,
            next_waiters: Vec::new(),
            waiters: Vec::new(),
            writer: Some(Writer { segments, buffer: Vec::new() }),
            failure: None,
        };
        Self { path, state: Mutex::new(state), durable: AtomicU64::new(0) }
    }

    pub(super) fn flushes(&self) -> u64 {
        self.durable.load(Acquire)
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// The state, if the log still takes changes.
    pub(super) fn usable(&self) -> Result<MutexGuard<'_, State>, LogError> {
        let state = self.state();
        if state.closed {
            let message = format!("the log in {} is closed", self.path.display());
            return Err(LogError::new(LogErrorKind::Closed, message));
        }
        match &state.failure {
            Some(failure) => Err(failure.poisoned()),
            None => Ok(state),
        }
    }

    /// Returns once `batch` is durable, and writes it if nobody else does.
    pub(super) fn wait_durable<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        batch: u64,
    ) -> Result<(), WriteError> {
        let mut queued = false;
        loop {
            if self.flushes() >= batch {
                return Ok(());
            }
            match &state.failure {
                Some(failure) if failure.batch == batch => {
                    return Err(WriteError::Unknown(failure.error.clone()));
                }
                Some(failure) => return Err(WriteError::NotWritten(failure.poisoned())),
                None => {}
            }
            if let Some(writer) = state.writer.take() {
                return self.write(state, writer).map_err(WriteError::Unknown);
            }
            if !mem::replace(&mut queued, true) {
                let open = batch == state.open;
                if open { &mut state.next_waiters } else { &mut state.waiters }.push(current());
            }
            drop(state);
            park();
            if self.flushes() >= batch {
                return Ok(());
            }
            state = self.state();
        }
    }

    /// Writes the open batch.
    fn write(&self, mut guard: MutexGuard<'_, State>, mut writer: Writer) -> Result<(), LogError> {
        let state = &mut *guard;
        let batch = state.open;
        state.open += 1;
        mem::swap(&mut state.waiters, &mut state.next_waiters);
        mem::swap(&mut writer.buffer, &mut state.entries);
        let fits = writer.segments.has_room(&writer.buffer);
        if !fits {
            // The log state has the batch's changes already, so the checkpoint stands in for it.
            writer.buffer.clear();
            entry::put_checkpoint(&mut writer.buffer, &state.log_state);
        }
        drop(guard);

        let Writer { segments, buffer } = &mut writer;
        let result = if fits { segments.append(buffer) } else { segments.rotate(buffer) };
        let result = result.map_err(|error| io_error(&self.path, "write the log in", error));
        buffer.clear();
        buffer.shrink_to(KEPT_BUFFER);

        let mut state = self.state();
        let mut waiters = mem::take(&mut state.waiters);
        let mut successor = None;
        match &result {
            Ok(()) => {
                self.durable.store(batch, Release);
                state.writer = Some(writer);
                successor = state.next_waiters.first().cloned();
            }
            Err(error) => {
                state.failure = Some(Failure { batch, error: error.clone() });
                waiters.append(&mut state.next_waiters);
            }
        }
        drop(state);
        if successor.is_some() || !waiters.is_empty() {
            let me = current().id();
            successor.iter().chain(&waiters).filter(|t| t.id() != me).for_each(Thread::unpark);
        }
        result
    }
}
