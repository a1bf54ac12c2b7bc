//! The application's work: sending, receiving and browsing.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use jta_xa::{Gate, XaCode, XaError};

use crate::branch::Scope;
use crate::channel::{Channel, Request, lock};
use crate::consumer::{self, Consumer};
use crate::error::printable;
use crate::redelivery::Received;
use crate::resource::branch_id;
use crate::session::Session;
use crate::wire::{BranchId, Command, MessageId, TransactionOp};
use crate::{Error, Message};

const MAX_NAME_SIZE: usize = 255;
const DEFAULT_DEAD_LETTER_QUEUE: &str = "ActiveMQ.DLQ";

/// The right to work on a session, in one branch or outside any.
#[derive(Debug)]
pub(crate) struct Queues {
    session: Arc<Session>,
    scope: Scope,
    /// Last, so that it is dropped last.
    gate: Gate,
}

impl Queues {
    pub(crate) fn new(session: &Arc<Session>, gate: Gate) -> Self {
        Self { session: Arc::clone(session), scope: lock(&session.branches).scope(), gate }
    }

    pub(crate) async fn send(&self, queue: &str, message: &Message) -> Result<(), Error> {
        self.check_queue(queue)?;
        let branch = self.branch_id();
        self.change(send_request(&self.session.channel, queue, message, branch.as_ref())?, None)
            .await
    }

    pub(crate) async fn browse(&self, queue: &str, limit: usize) -> Result<Vec<Message>, Error> {
        self.check_queue(queue)?;
        self.gate.check().map_err(Error::Transaction)?;
        self.allowed()?;
        let channel = &self.session.channel;
        let deliveries = consumer::browse(channel, queue, limit, || self.allowed()).await?;
        deliveries.into_iter().map(|delivery| consumer::unpack(channel, delivery)).collect()
    }

    pub(crate) async fn receive(
        &self,
        queue: &str,
        wait: Duration,
    ) -> Result<Option<Message>, Error> {
        self.check_queue(queue)?;
        let deadline = Instant::now().checked_add(wait);
        let channel = &self.session.channel;
        let policy = &channel.settings.redelivery;
        self.gate.check().map_err(Error::Transaction)?;
        if self.received(|received| received.is_full(queue))? {
            return Ok(None);
        }
        let consumer = self.consumer(queue).await?;
        while let Some(delivery) = consumer.pull(deadline, || self.allowed()).await? {
            let (id, failures) = (delivery.id.clone(), delivery.redeliveries);
            // The broker discards a rejected message that has been to the dead-letter queue.
            let can_reject = || queue != DEFAULT_DEAD_LETTER_QUEUE && !delivery.is_dead_letter();
            if policy.is_exhausted(failures) && can_reject() {
                consumer.reject(&id, &format!("delivered {failures} times, in vain")).await?;
                continue;
            }
            let isolated = policy.isolates(failures) && can_reject();
            if isolated && self.received(|received| received.has_taken_from(queue))? {
                // Closing the consumer gives the message back, and does not count it as delivered.
                break;
            }
            self.delay(&id, failures).await?;
            consumer.count(&id);
            let message = consumer::unpack(channel, delivery)?;
            let acknowledgement = consumer.acknowledgement(&id, self.branch_id().as_ref())?;
            self.received(|received| received.take_from(queue, isolated))?;
            self.change(acknowledgement, Some(consumer)).await?;
            return Ok(Some(message));
        }
        // Its pull may still be open, and would catch a message that nobody waits for.
        let closed = consumer.close(channel)?.reply().await;
        closed.map(|_| None).inspect_err(|error| self.set_rollback_only(error))
    }

    /// Holds back a message that has failed before, unless this branch has waited already.
    async fn delay(&self, id: &MessageId, failures: u32) -> Result<(), Error> {
        let channel = &self.session.channel;
        let policy = &channel.settings.redelivery;
        if self.received(|received| received.arrive(id, failures))? {
            let end = policy.start_delay(id);
            channel.wait(Some(end), || self.allowed().map(|()| None::<()>)).await?;
            self.received(Received::end_delay)?;
        }
        if failures > 0 {
            policy.forget_delay(id);
        }
        Ok(())
    }

    /// Looks at what the branch has received. Outside a transaction each call stands alone.
    fn received<T>(&self, visit: impl FnOnce(&mut Received) -> T) -> Result<T, Error> {
        Ok(match lock(&self.session.branches).check_client(&self.scope)? {
            Some(branch) => visit(&mut branch.received),
            None => visit(&mut Received::default()),
        })
    }

    /// Any use of a queue creates it, so a connection for inspection may use none.
    fn check_queue(&self, queue: &str) -> Result<(), Error> {
        self.session.channel.settings.check_writable().map_err(Error::Transaction)?;
        check_name(queue)
    }

    /// The branch's consumer for that queue, or a new one.
    async fn consumer(&self, queue: &str) -> Result<Consumer, Error> {
        let kept = lock(&self.session.branches).check_client(&self.scope)?.and_then(|branch| {
            let index = branch.consumers.iter().position(|consumer| consumer.queue == queue)?;
            Some(branch.consumers.swap_remove(index))
        });
        match kept {
            Some(consumer) => Ok(consumer),
            None => Consumer::open(&self.session.channel, queue, None).await,
        }
    }

    /// Sends a message or an acknowledgement. A consumer then stays with the branch.
    ///
    /// The broker is always asked for a reply: it does not fail an XA branch when a command that
    /// wanted none goes wrong. Until that reply is seen the branch is unconfirmed, and cannot
    /// commit.
    async fn change(&self, request: Request, consumer: Option<Consumer>) -> Result<(), Error> {
        let Session { channel, branches, .. } = &*self.session;
        self.gate.check().map_err(Error::Transaction)?;
        let call = {
            let mut branches = lock(branches);
            if let Some(branch) = branches.check_client(&self.scope)? {
                branch.unconfirmed += 1;
                if !std::mem::replace(&mut branch.begun, true) {
                    let branch = self.branch_id();
                    channel.oneway(Command::Transaction {
                        operation: TransactionOp::Begin,
                        branch: branch.as_ref(),
                    });
                }
            }
            channel.submit(request)
        };
        let result = async { call?.reply().await }.await;
        result.inspect_err(|error| self.set_rollback_only(error))?;
        match lock(branches).find(&self.scope) {
            Some(branch) => {
                branch.unconfirmed -= 1;
                branch.consumers.extend(consumer);
                Ok(())
            }
            None if self.scope.is_none() => Ok(()),
            None => {
                let cause = "the transaction rolled back during this call";
                Err(Error::Transaction(XaError::new(XaCode::RB_ROLLBACK, cause)))
            }
        }
    }

    fn allowed(&self) -> Result<(), Error> {
        lock(&self.session.branches).check_client(&self.scope).map(drop)
    }

    fn set_rollback_only(&self, error: &Error) {
        if let Some(branch) = lock(&self.session.branches).find(&self.scope) {
            branch.rollback_only.get_or_insert_with(|| error.clone().into_rollback());
        }
    }

    fn branch_id(&self) -> Option<BranchId> {
        self.scope.as_ref().map(|(xid, _)| branch_id(xid))
    }
}

pub(crate) fn send_request(
    channel: &Channel,
    queue: &str,
    message: &Message,
    branch: Option<&BranchId>,
) -> Result<Request, Error> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let timestamp = now.as_millis().try_into().unwrap_or(0);
    channel.request(Command::Send { queue, message, sequence: channel.serial(), timestamp, branch })
}

/// A name must mean one queue. To the broker `,` joins several, `*` and `>` match many, `?` starts
/// options, and spaces around a name are not part of it.
fn check_name(queue: &str) -> Result<(), Error> {
    if !(1..=MAX_NAME_SIZE).contains(&queue.len()) {
        let size = queue.len();
        return Err(Error::Invalid(format!(
            "a queue's name takes 1 to {MAX_NAME_SIZE} bytes, not {size}"
        )));
    }
    if queue.contains([',', '*', '>', '?'])
        || queue.contains(char::is_control)
        || queue.trim() != queue
    {
        return Err(Error::Invalid(format!(
            "\"{}\" is not the name of one queue: it has one of , * > ? or a control character in \
             it, or spaces around it",
            printable(queue)
        )));
    }
    Ok(())
}
