//! One connection as its callers see it: commands go into a queue, and futures wait for what comes
//! back. The [event loop](crate::event_loop) moves the bytes and keeps the time, so the futures
//! need no runtime and the blocking API only has to park a thread on them.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicI32, AtomicI64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};
use std::thread;
use std::time::Instant;

use crate::Error;
use crate::event_loop;
use crate::settings::Settings;
use crate::wire::{Command, Delivery, Exception, Reply, WireFormat};

/// A delivery is longer than the send that caused it: it adds the consumer's id and the broker's
/// own notes. Sends stay this far below the limit, so that what was sent can be received.
const DELIVERY_HEADROOM: usize = 8 << 10;

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// 128 random bits as text.
pub(crate) fn random_id() -> io::Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(format!("{:032x}", u128::from_be_bytes(bytes)))
}

/// What callers and the event loop share.
pub(crate) struct Channel {
    pub(crate) settings: Arc<Settings>,
    pub(crate) state: Mutex<State>,
    id: String,
    commands: AtomicI32,
    serials: AtomicI64,
    event_loop: mio::Waker,
    process: forkguard::Guard,
}

#[derive(Default)]
pub(crate) struct State {
    /// Once set, it stays, and the event loop closes the socket.
    pub(crate) failure: Option<Error>,
    pub(crate) wire_format: Option<WireFormat>,
    pub(crate) outbox: VecDeque<Vec<u8>>,
    /// When each command that has no reply yet was queued.
    pub(crate) unanswered: HashMap<i32, Instant>,
    /// A place for the reply of each [`Call`] that still exists.
    pub(crate) replies: HashMap<i32, Option<Result<Reply, Exception>>>,
    pub(crate) inboxes: HashMap<i64, Inbox>,
    /// The earliest deadline of a waiter.
    pub(crate) wake_at: Option<Instant>,
    waiters: Vec<Waker>,
}

/// What has arrived for one consumer.
#[derive(Default)]
pub(crate) struct Inbox {
    pub(crate) arrived: VecDeque<Option<Delivery>>,
    /// How many more the broker may send. It keeps a broken one from filling the memory.
    pub(crate) credit: usize,
    /// The last message that counts as delivered if it is not consumed.
    pub(crate) last_seen: Option<i64>,
}

/// A command that is encoded and within the limits, and so can only fail with the connection.
pub(crate) struct Request {
    number: i32,
    frame: Vec<u8>,
}

impl Channel {
    /// Starts to connect, and returns at once. The connection lasts until [`Channel::fail`].
    pub(crate) fn open(settings: &Arc<Settings>) -> io::Result<Arc<Self>> {
        let poll = mio::Poll::new()?;
        let channel = Arc::new(Self {
            settings: Arc::clone(settings),
            state: Mutex::default(),
            id: format!("ID:jta-{}", random_id()?),
            commands: AtomicI32::new(1),
            serials: AtomicI64::new(1),
            event_loop: mio::Waker::new(poll.registry(), mio::Token(0))?,
            process: forkguard::Guard::try_new().map_err(io::Error::other)?,
        });
        let max_silence_millis = settings.timeout.as_millis().try_into().unwrap_or(i64::MAX);
        channel.oneway(Command::WireFormat { max_silence_millis });
        let shared = Arc::clone(&channel);
        thread::Builder::new()
            .name("jta-activemq".into())
            .spawn(move || event_loop::run(&shared, poll))?;
        Ok(channel)
    }

    /// A number that this connection has not given out before.
    pub(crate) fn serial(&self) -> i64 {
        self.serials.fetch_add(1, Ordering::Relaxed)
    }

    pub(crate) fn request(&self, command: Command<'_>) -> Result<Request, Error> {
        self.encode(command, true)
    }

    fn encode(&self, command: Command<'_>, reply: bool) -> Result<Request, Error> {
        self.check_process()?;
        let number = self.commands.fetch_add(1, Ordering::Relaxed);
        let frame = command.encode(&self.id, number, reply);
        let frame = frame.map_err(|cause| Error::Invalid(cause.0.into()))?;
        let theirs =
            lock(&self.state).wire_format.map_or(0, |wire_format| wire_format.max_frame_size);
        let theirs = usize::try_from(theirs).ok().filter(|limit| *limit > 0).unwrap_or(usize::MAX);
        let limit = theirs.min(self.settings.max_frame_size - DELIVERY_HEADROOM);
        match frame.len() - 4 {
            size if size > limit => Err(Error::TooLarge { size, limit }),
            _ => Ok(Request { number, frame }),
        }
    }

    /// Queues a request. The broker sees commands in the order of these calls.
    ///
    /// An error means that it certainly never leaves.
    pub(crate) fn submit(&self, Request { number, frame }: Request) -> Result<Call<'_>, Error> {
        self.queue(frame, Some(number))?;
        Ok(Call { channel: self, number })
    }

    /// Queues a command whose reply matters.
    pub(crate) fn call(&self, command: Command<'_>) -> Result<Call<'_>, Error> {
        self.submit(self.request(command)?)
    }

    /// Queues a command that gets no reply. If it fails, here or on the broker, so does the
    /// channel.
    pub(crate) fn oneway(&self, command: Command<'_>) {
        let queued =
            self.encode(command, false).and_then(|request| self.queue(request.frame, None));
        if let Err(error) = queued {
            self.close(error);
        }
    }

    /// Queues a keep-alive that the broker echoes, which is no reply to wait for.
    pub(crate) fn keep_alive(&self) -> Result<(), Error> {
        self.queue(self.request(Command::KeepAlive)?.frame, None)
    }

    fn queue(&self, frame: Vec<u8>, call: Option<i32>) -> Result<(), Error> {
        let mut state = lock(&self.state);
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        if let Some(number) = call {
            state.unanswered.insert(number, Instant::now());
            state.replies.insert(number, None);
        }
        state.outbox.push_back(frame);
        drop(state);
        self.wake_event_loop();
        Ok(())
    }

    /// Closes the connection for good, and fails every call that waits. The first cause is kept.
    pub(crate) fn fail(&self, cause: impl std::fmt::Display) {
        if self.check_process().is_ok() {
            self.close(cause);
            self.wake_waiters();
        }
    }

    /// The same for a caller that may hold a lock, under which no waker must run. The event loop
    /// wakes the waiters as it stops.
    pub(crate) fn close(&self, cause: impl std::fmt::Display) {
        if self.check_process().is_ok() {
            lock(&self.state).failure.get_or_insert_with(|| self.settings.lost(cause));
            self.wake_event_loop();
        }
    }

    /// A forked child has no event loop, so a call there would wait for ever. This comes before
    /// any use of the state, whose lock the parent's event loop may have held at the fork.
    fn check_process(&self) -> Result<(), Error> {
        if self.process.clone().detected_fork() {
            return Err(self.settings.lost("the connection was opened before this process forked"));
        }
        Ok(())
    }

    /// The frames that close every consumer and say which of its messages the application has seen.
    /// Without them, the broker counts a failure for all that it has sent to a lost connection.
    pub(crate) fn closing_frames(&self) -> Vec<u8> {
        let state = lock(&self.state);
        let frames = state.inboxes.iter().filter_map(|(&consumer, inbox)| {
            let close = Command::CloseConsumer { consumer, last_seen: inbox.last_seen };
            close.encode(&self.id, self.commands.fetch_add(1, Ordering::Relaxed), false).ok()
        });
        frames.flatten().collect()
    }

    pub(crate) fn alive(&self) -> Result<(), Error> {
        self.check_process()?;
        lock(&self.state).failure.clone().map_or(Ok(()), Err)
    }

    /// Whether the connection works and owes no reply.
    pub(crate) fn is_quiet(&self) -> bool {
        self.alive().is_ok() && lock(&self.state).unanswered.is_empty()
    }

    /// Waits until `ready` has a value, or gives `None` at the deadline. `ready` runs with no lock
    /// held, and again after each [`Channel::wake_waiters`].
    pub(crate) async fn wait<T>(
        &self,
        deadline: Option<Instant>,
        mut ready: impl FnMut() -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        poll_fn(|context| {
            // Sign up before looking, so that no change falls between the two.
            let mut state = lock(&self.state);
            if !state.waiters.iter().any(|waiter| waiter.will_wake(context.waker())) {
                state.waiters.push(context.waker().clone());
            }
            let failure = state.failure.clone();
            let sooner = deadline.filter(|at| state.wake_at.is_none_or(|wake_at| *at < wake_at));
            state.wake_at = sooner.or(state.wake_at);
            drop(state);
            if sooner.is_some() {
                self.wake_event_loop();
            }
            match (ready(), failure) {
                (Ok(None), Some(failure)) => Poll::Ready(Err(failure)),
                (Ok(None), None) if deadline.is_none_or(|at| Instant::now() < at) => Poll::Pending,
                (outcome, _) => Poll::Ready(outcome),
            }
        })
        .await
    }

    /// Waits for something that the event loop has a deadline of its own for.
    pub(crate) async fn wait_for<T>(
        &self,
        mut ready: impl FnMut(&mut State) -> Option<T>,
    ) -> Result<T, Error> {
        loop {
            if let Some(value) = self.wait(None, || Ok(ready(&mut lock(&self.state)))).await? {
                return Ok(value);
            }
        }
    }

    pub(crate) fn wake_waiters(&self) {
        let waiters = std::mem::take(&mut lock(&self.state).waiters);
        for waiter in waiters {
            // A waker is other people's code, and must not take the event loop or other waiters
            // with it.
            let _ = catch_unwind(AssertUnwindSafe(|| waiter.wake()));
        }
    }

    fn wake_event_loop(&self) {
        // Should this fail, the event loop still comes round for its next keep-alive.
        let _ = self.event_loop.wake();
    }
}

/// A command on its way. Dropping it discards the reply, and does not recall the command.
pub(crate) struct Call<'a> {
    channel: &'a Channel,
    number: i32,
}

impl Call<'_> {
    /// The broker's answer, or an error if it is not known what the broker did.
    pub(crate) async fn answer(self) -> Result<Result<Reply, Exception>, Error> {
        self.channel.wait_for(|state| state.replies.get_mut(&self.number)?.take()).await
    }

    /// The same, with a refusal as one more error.
    pub(crate) async fn reply(self) -> Result<Reply, Error> {
        self.answer().await?.map_err(|exception| Error::refused(&exception))
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        lock(&self.channel.state).replies.remove(&self.number);
    }
}
