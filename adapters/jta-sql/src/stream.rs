//! Results that the application reads at its own pace, while they hold the session.
//!
//! A call that needs the session meanwhile reads the rest of the result into memory, where the
//! stream finds it. So nobody ever waits for a reader, who may be waiting for that very call.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::stream::{BoxStream, Stream, StreamExt};

use crate::contention::Holder;
use crate::{Statement, Wire};

/// The most bytes of one stream that are kept for its reader.
pub(crate) const MAX_BUFFERED: usize = 64 << 20;
/// About what a driver allocates for a row, beside its values.
const ROW_OVERHEAD: usize = 128;
/// How many rows are buffered before other tasks, and the reader, get a turn.
const BATCH: usize = 256;

/// The rows of a statement. Dropping it leaves the rest for the driver to skip.
pub struct ResultStream<T>(Arc<Shared<T>>);

struct Shared<T> {
    state: Mutex<State<T>>,
    size: fn(&T) -> usize,
    /// The source remembers only the last waker, so it gets one that wakes all who poll it.
    waiting: Arc<Waiting>,
    waker: Waker,
}

struct State<T> {
    /// It owns the statement, and with it the session.
    source: Option<BoxStream<'static, T>>,
    buffer: VecDeque<(T, usize)>,
    bytes: usize,
    /// How many buffered rows the reader has taken.
    taken: u64,
    has_reader: bool,
}

/// Why buffering has stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Buffered {
    All,
    Full { taken: u64 },
}

/// A stream, as other users of its session see it.
pub(crate) trait Buffer: Send + Sync {
    fn poll_buffer(&self, context: &mut Context<'_>) -> Poll<Buffered>;
}

#[derive(Default)]
struct Waiting(Mutex<Vec<Waker>>);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Waiting {
    fn add(&self, waker: &Waker) {
        let mut wakers = lock(&self.0);
        if !wakers.iter().any(|known| known.will_wake(waker)) {
            wakers.push(waker.clone());
        }
    }
}

impl Wake for Waiting {
    fn wake(self: Arc<Self>) {
        let wakers = std::mem::take(&mut *lock(&self.0));
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl<T: Send + 'static> ResultStream<T> {
    /// Hands `statement` to `source`, which must finish it when the rows end. `size` gives the
    /// bytes of a row's values.
    pub fn new<W: Wire, S: Stream<Item = T> + Send + 'static>(
        mut statement: Statement<W>,
        size: fn(&T) -> usize,
        source: impl FnOnce(Statement<W>) -> S,
    ) -> Self {
        let session = statement.hold();
        let source = Some(source(statement).boxed());
        let state = State { source, buffer: VecDeque::new(), bytes: 0, taken: 0, has_reader: true };
        let waiting = Arc::<Waiting>::default();
        let waker = Waker::from(Arc::clone(&waiting));
        let shared = Arc::new(Shared { state: Mutex::new(state), size, waiting, waker });
        session.holder.set(Holder::Stream(Arc::<Shared<T>>::downgrade(&shared)));
        Self(shared)
    }
}

impl<W: Wire> Statement<W> {
    /// Lets a stream be dropped even before it is first polled.
    pub fn allow_drop(&mut self) {
        self.guard.state.unread = true;
    }
}

impl<T> Shared<T> {
    fn poll_source(&self, state: &mut State<T>) -> Poll<Option<T>> {
        let Some(source) = &mut state.source else { return Poll::Ready(None) };
        let polled = source.poll_next_unpin(&mut Context::from_waker(&self.waker));
        if let Poll::Ready(None) = polled {
            state.source = None;
            self.waker.wake_by_ref();
        }
        polled
    }
}

impl<T> Stream for ResultStream<T> {
    type Item = T;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        let mut state = lock(&self.0.state);
        if let Some((row, size)) = state.buffer.pop_front() {
            state.bytes -= size;
            state.taken += 1;
            return Poll::Ready(Some(row));
        }
        self.0.waiting.add(context.waker());
        self.0.poll_source(&mut state)
    }
}

impl<T: Send> Buffer for Shared<T> {
    fn poll_buffer(&self, context: &mut Context<'_>) -> Poll<Buffered> {
        let mut state = lock(&self.state);
        self.waiting.add(context.waker());
        for count in 0..BATCH {
            if state.bytes >= MAX_BUFFERED {
                self.waker.wake_by_ref();
                return Poll::Ready(Buffered::Full { taken: state.taken });
            }
            match self.poll_source(&mut state) {
                Poll::Ready(Some(row)) if state.has_reader => {
                    let size = (self.size)(&row) + ROW_OVERHEAD;
                    state.bytes += size;
                    state.buffer.push_back((row, size));
                }
                Poll::Ready(Some(_)) => {}
                Poll::Ready(None) => return Poll::Ready(Buffered::All),
                Poll::Pending if count == 0 => return Poll::Pending,
                Poll::Pending => break,
            }
        }
        self.waker.wake_by_ref();
        Poll::Pending
    }
}

impl<T> Drop for ResultStream<T> {
    fn drop(&mut self) {
        // A call that is buffering goes on, for a driver may not be stopped in the middle of a row.
        let mut state = lock(&self.0.state);
        state.buffer.clear();
        (state.bytes, state.has_reader) = (0, false);
    }
}

impl<T> fmt::Debug for ResultStream<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResultStream").finish_non_exhaustive()
    }
}
