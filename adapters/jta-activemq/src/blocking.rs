//! The blocking API: each call parks its thread until the session's future is done.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use jta_xa::{BoxError, XaResult, Xid};
use jta_xa::{Flags, Gate, ResourceInfo, Vote, XaConnection, XaDataSource, XaResource};

use crate::channel::lock;
use crate::password::PasswordProvider;
use crate::queue::Queues;
use crate::session::Handle;
use crate::settings::Settings;
use crate::{Error, Message};

const TOO_LATE: &str = "the broker did not answer before the caller's deadline";

/// Opens connections to one broker. Give it to a pool.
#[derive(Debug, Clone)]
#[doc(alias = "ActiveMQXAConnectionFactory", alias = "XAConnectionFactory")]
pub struct ActiveMqSource(pub(crate) Arc<Settings>);

impl ActiveMqSource {
    /// Takes `activemq://[user:password@]HOST[:PORT][?name=value&…]`, with the parameters on the
    /// [front page](crate#the-url). It does not connect yet.
    ///
    /// # Errors
    /// [`Error::Url`] if the URL is malformed, has an unknown parameter or a value out of range,
    /// or asks for TLS without the feature or without a readable certificate authority.
    pub fn new(url: impl AsRef<str>) -> Result<Self, Error> {
        Settings::parse(url.as_ref()).map(|settings| Self(Arc::new(settings))).map_err(Error::Url)
    }

    /// Asks `provider` for the password of each new connection, in place of the one in the URL.
    /// Use it for a password or a token that changes while the program runs.
    ///
    /// The provider runs on a thread of its own, so it may block. If it fails, panics or takes
    /// longer than `timeout_ms`, that connection fails with `XAER_RMFAIL`. The error shows the
    /// provider's own, which must therefore hold no secret. At most 32 calls run at once.
    ///
    /// ```
    /// use jta_activemq::ActiveMqSource;
    ///
    /// let source = ActiveMqSource::new("activemq://orders@broker.internal")?
    ///     .password_provider(|| Ok(std::fs::read_to_string("/run/secrets/broker")?));
    /// # Ok::<(), jta_activemq::Error>(())
    /// ```
    #[must_use]
    pub fn password_provider(
        mut self,
        provider: impl Fn() -> Result<String, BoxError> + Send + Sync + 'static,
    ) -> Self {
        let provider = PasswordProvider::new(Box::new(provider));
        Arc::make_mut(&mut self.0).password_provider = Some(Arc::new(provider));
        self
    }

    /// Makes its connections change nothing on the broker, for tools that only look.
    ///
    /// They can ping and list prepared branches. They refuse to start or finish a branch and to use
    /// a queue, with `XAER_PROTO`. They do not create `jta.identity`: a broker without an identity
    /// is reported as a replica named `activemq:unassigned`. [`check`](XaDataSource::check) also
    /// fails if the broker is seen to make persistent messages non-persistent.
    #[must_use]
    pub fn for_inspection(mut self) -> Self {
        Arc::make_mut(&mut self.0).inspecting = true;
        self
    }
}

impl XaDataSource for ActiveMqSource {
    type Connection = ActiveMqConnection;

    fn connect(&self) -> XaResult<ActiveMqConnection> {
        block_on(Handle::connect(&self.0)).map(ActiveMqConnection::new)
    }

    fn connect_before(&self, deadline: Instant) -> XaResult<ActiveMqConnection> {
        let connected = block_before(Some(deadline), Handle::connect(&self.0));
        connected
            .unwrap_or_else(|| Err(self.0.lost(TOO_LATE).into_xa()))
            .map(ActiveMqConnection::new)
    }

    fn check(&self) -> XaResult<()> {
        block_on(self.connect()?.handle.session.check())
    }
}

/// One connection to a broker, and its XA resource. Dropping it hangs up, which rolls back what it
/// has not prepared.
///
/// It can hold several branches, and suspend, resume and join its own. It cannot join a branch of
/// another connection.
#[derive(Debug)]
#[doc(alias = "XASession")]
pub struct ActiveMqConnection {
    handle: Handle,
    deadline: Mutex<Option<Instant>>,
}

impl ActiveMqConnection {
    fn new(handle: Handle) -> Self {
        Self { handle, deadline: Mutex::new(None) }
    }

    /// Runs a call that a pool's deadline applies to. Missing it closes the connection.
    fn before_deadline(&self, call: impl Future<Output = XaResult<()>>) -> XaResult<()> {
        let (channel, deadline) = (&self.handle.session.channel, *lock(&self.deadline));
        block_before(deadline, call).unwrap_or_else(|| {
            channel.fail(TOO_LATE);
            Err(channel.settings.lost(TOO_LATE).into_xa())
        })
    }
}

impl XaResource for ActiveMqConnection {
    fn info(&self) -> &ResourceInfo {
        &self.handle.session.info
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.before_deadline(self.handle.session.start(xid, flags))
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        block_on(self.handle.session.end(xid, flags))
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        block_on(self.handle.session.prepare(xid))
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        block_on(self.handle.session.commit(xid, one_phase))
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        block_on(self.handle.session.rollback(xid))
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        block_on(self.handle.session.forget(xid))
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        block_on(self.handle.session.recover(flags))
    }

    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        self.handle.session.interrupt(xid);
        Ok(())
    }
}

impl XaConnection for ActiveMqConnection {
    type Client = ActiveMqClient;

    fn client(&self, gate: Gate) -> ActiveMqClient {
        ActiveMqClient(Queues::new(&self.handle.session, gate))
    }

    fn is_reusable(&self) -> bool {
        self.handle.session.is_reusable()
    }

    fn ping(&self) -> XaResult<()> {
        self.before_deadline(self.handle.session.ping())
    }

    /// A client can leave nothing in the session, so this only pings.
    fn reset(&self) -> XaResult<bool> {
        self.ping().map(|()| true)
    }

    fn set_deadline(&self, deadline: Option<Instant>) {
        *lock(&self.deadline) = deadline;
    }
}

/// Sends and receives, in the transaction in which it was borrowed or outside any.
///
/// A queue comes into being when it is first used, if the broker allows that. Its name has 1 to
/// 255 bytes, none of `,*>?`, no control character and no space at either end.
#[derive(Debug)]
#[doc(alias = "Session", alias = "MessageProducer", alias = "MessageConsumer")]
pub struct ActiveMqClient(Queues);

impl ActiveMqClient {
    /// Sends a persistent message. In a transaction it appears on the queue with the commit;
    /// outside one it is there, and on the broker's disk, when this returns.
    ///
    /// # Errors
    /// [`Error::Invalid`] and [`Error::TooLarge`] leave the transaction as it was. After
    /// [`Error::Refused`] or [`Error::Connection`] it can only roll back. [`Error::Transaction`]
    /// if this client's transaction is not the one at work.
    pub fn send(&self, queue: &str, message: &Message) -> Result<(), Error> {
        block_on(self.0.send(queue, message))
    }

    /// Takes the next message, waiting up to `wait` for one. [`Duration::ZERO`] takes only what is
    /// there now. The wait counts against the transaction's timeout, so keep it well below that.
    ///
    /// In a transaction the message is consumed with the commit, and delivered again after a
    /// rollback or a crash. The first redelivered message of a transaction is held back for
    /// `redelivery_delay_ms`, on top of `wait`. Past `max_redeliveries` a message goes to the
    /// dead-letter queue, and the next one is taken.
    ///
    /// A message gets its last two deliveries in a transaction with no other message of its queue,
    /// so that it is not dead-lettered for another's fault. To keep it so, this returns `None` at
    /// once although the queue is not empty. Commit what you have, and receive again.
    ///
    /// Outside a transaction the message is consumed before this returns, so a crash can lose it.
    ///
    /// # Errors
    /// As for [`send`](Self::send), and [`Error::Unreadable`], which counts as a failed delivery of
    /// that message.
    pub fn receive(&self, queue: &str, wait: Duration) -> Result<Option<Message>, Error> {
        block_on(self.0.receive(queue, wait))
    }

    /// Reads up to `limit` messages from the head of a queue, and leaves them there. It sees
    /// neither messages whose sending is uncommitted nor those that a transaction has taken.
    ///
    /// The broker may stop early without saying so: when its memory is full, or at the
    /// `maxBrowsePageSize` of a destination policy that covers the queue, 400 by default.
    ///
    /// # Errors
    /// As for [`receive`](Self::receive), though a refusal leaves the transaction as it was.
    #[doc(alias = "QueueBrowser", alias = "peek")]
    pub fn browse(&self, queue: &str, limit: usize) -> Result<Vec<Message>, Error> {
        block_on(self.0.browse(queue, limit))
    }
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let (waker, mut future) = (Waker::from(Arc::new(Unpark(thread::current()))), pin!(future));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(value) => return value,
            Poll::Pending => thread::park(),
        }
    }
}

/// Drops the future and returns `None` at the deadline.
fn block_before<T>(deadline: Option<Instant>, future: impl Future<Output = T>) -> Option<T> {
    let Some(deadline) = deadline else { return Some(block_on(future)) };
    let (waker, mut future) = (Waker::from(Arc::new(Unpark(thread::current()))), pin!(future));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(value) => return Some(value),
            Poll::Pending => thread::park_timeout(deadline.checked_duration_since(Instant::now())?),
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
