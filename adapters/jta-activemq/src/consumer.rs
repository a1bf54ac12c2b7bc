//! A subscription to one queue.
//!
//! Nothing is prefetched: the broker hands over a message only for a pull, and a consumer is closed
//! as soon as its `receive` comes back empty or its transaction completes. So an idle connection
//! holds no message. Closing is also what makes the broker deliver a rolled-back message again.

use std::sync::Arc;
use std::time::Instant;

use crate::channel::{Call, Channel, Inbox, Request, lock};
use crate::error::printable;
use crate::wire::{BranchId, Command, Delivery, MessageId};
use crate::{Error, Message};

pub(crate) struct Consumer {
    channel: Arc<Channel>,
    id: i64,
    pub(crate) queue: String,
    open: bool,
}

impl Consumer {
    /// With a `window`, this is a browser: it is sent that many messages, and takes none.
    pub(crate) async fn open(
        channel: &Arc<Channel>,
        queue: &str,
        window: Option<i32>,
    ) -> Result<Self, Error> {
        let id = channel.serial();
        let credit = window.map_or(0, |window| window.unsigned_abs() as usize);
        let request = channel.request(Command::OpenConsumer { consumer: id, queue, window })?;
        lock(&channel.state).inboxes.insert(id, Inbox { credit, ..Inbox::default() });
        let mut consumer =
            Self { channel: Arc::clone(channel), id, queue: queue.into(), open: true };
        let opened = channel.submit(request)?.reply().await;
        consumer.open = opened.is_ok();
        opened.map(|_| consumer)
    }

    /// The next message, or `None` at the deadline. The wait ends early if `allowed` fails.
    pub(crate) async fn pull(
        &self,
        deadline: Option<Instant>,
        allowed: impl Fn() -> Result<(), Error>,
    ) -> Result<Option<Delivery>, Error> {
        // A message that is ready arrives before the pull's reply. But the first pull may only
        // clear consumed messages out of the broker's page, and it takes another to refill that.
        for _ in 0..2 {
            if let Some(delivery) = self.arrived().flatten() {
                return Ok(Some(delivery));
            }
            if let Some(inbox) = lock(&self.channel.state).inboxes.get_mut(&self.id) {
                inbox.credit += 1;
            }
            let pull = Command::Pull { consumer: self.id, queue: &self.queue };
            self.channel.call(pull)?.reply().await?;
        }
        self.channel.wait(deadline, || allowed().map(|()| self.arrived().flatten())).await
    }

    fn arrived(&self) -> Option<Option<Delivery>> {
        lock(&self.channel.state).inboxes.get_mut(&self.id)?.arrived.pop_front()
    }

    /// Has the broker count the message as delivered, should it not be consumed.
    pub(crate) fn count(&self, id: &MessageId) {
        if let Some(inbox) = lock(&self.channel.state).inboxes.get_mut(&self.id) {
            inbox.last_seen = Some(id.broker_sequence);
        }
    }

    pub(crate) fn acknowledgement(
        &self,
        id: &MessageId,
        branch: Option<&BranchId>,
    ) -> Result<Request, Error> {
        let (consumer, queue) = (self.id, self.queue.as_str());
        self.channel.request(Command::Acknowledge { consumer, queue, id, branch })
    }

    /// Sends a message to the dead-letter queue, outside any transaction.
    pub(crate) async fn reject(&self, id: &MessageId, cause: &str) -> Result<(), Error> {
        let reject = Command::PoisonAck { consumer: self.id, queue: &self.queue, id, cause };
        self.channel.call(reject)?.reply().await.map(drop)
    }

    /// Closes the consumer. The call fails if the broker had dropped it already, in which case the
    /// broker has also ignored its acknowledgements without a word.
    pub(crate) fn close(mut self, channel: &Channel) -> Result<Call<'_>, Error> {
        self.open = false;
        channel.call(self.closing())
    }

    fn closing(&self) -> Command<'static> {
        let state = lock(&self.channel.state);
        let last_seen = state.inboxes.get(&self.id).and_then(|inbox| inbox.last_seen);
        Command::CloseConsumer { consumer: self.id, last_seen }
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        // The event loop of a connection that is ending closes the consumers that are still listed.
        if self.channel.alive().is_err() {
            return;
        }
        // The inbox goes first: the broker answers a browser's close with a dispatch that ends it.
        let closing = self.closing();
        lock(&self.channel.state).inboxes.remove(&self.id);
        if self.open {
            self.channel.oneway(closing);
        }
    }
}

/// Decodes a delivery.
pub(crate) fn unpack(channel: &Channel, delivery: Delivery) -> Result<Message, Error> {
    let id = delivery.id.to_string();
    delivery
        .open(channel.settings.max_frame_size)
        .map_err(|cause| Error::Unreadable { id: printable(&id), cause: cause.0.into() })
}

/// Reads up to `limit` messages from the head of a queue, and leaves them there.
pub(crate) async fn browse(
    channel: &Arc<Channel>,
    queue: &str,
    limit: usize,
    allowed: impl Fn() -> Result<(), Error>,
) -> Result<Vec<Delivery>, Error> {
    let window = i32::try_from(limit).unwrap_or(i32::MAX).max(1);
    let browser = Consumer::open(channel, queue, Some(window)).await?;
    let mut messages = Vec::new();
    while messages.len() < limit {
        let timeout = channel.settings.timeout;
        let next = || allowed().map(|()| browser.arrived());
        match channel.wait(Instant::now().checked_add(timeout), next).await? {
            Some(Some(delivery)) => messages.push(delivery),
            Some(None) => break,
            None => channel.fail(format_args!("the broker left a browse hanging for {timeout:?}")),
        }
    }
    Ok(messages)
}
