//! The application's work: sending, receiving and browsing.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use jta_xa::{Gate, XaCode, XaError};

use crate::branch::Scope;
use crate::channel::{Channel, Request, lock};
use crate::consumer::{self, Consumer};
use crate::error::printable;
use crate::resource::branch_id;
use crate::session::Session;
use crate::wire::{BranchId, Command, TransactionOp};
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
        check_name(queue)?;
        let branch = self.branch_id();
        self.change(send_request(&self.session.channel, queue, message, branch.as_ref())?, None)
            .await
    }

    pub(crate) async fn browse(&self, queue: &str, limit: usize) -> Result<Vec<Message>, Error> {
        check_name(queue)?;
        self.gate.check().map_err(Error::Transaction)?;
        self.allowed()?;
        consumer::browse(&self.session.channel, queue, limit, || self.allowed()).await
    }

    pub(crate) async fn receive(
        &self,
        queue: &str,
        wait: Duration,
    ) -> Result<Option<Message>, Error> {
        check_name(queue)?;
        let deadline = Instant::now().checked_add(wait);
        let (channel, settings) = (&self.session.channel, &self.session.channel.settings);
        let mut consumer = self.consumer(queue).await?;
        while let Some(delivery) = consumer.pull(deadline, || self.allowed()).await? {
            let (id, failures) = (delivery.id.clone(), delivery.redeliveries);
            let exhausted = settings.max_redeliveries.is_some_and(|most| failures > most);
            // The broker discards a rejected message that has been to the dead-letter queue.
            if exhausted && queue != DEFAULT_DEAD_LETTER_QUEUE && !delivery.is_dead_letter() {
                consumer.reject(&id, &format!("delivered {failures} times, in vain")).await?;
                continue;
            }
            if failures > 0 {
                let until = Instant::now().checked_add(settings.redelivery_delay);
                channel.wait(until, || self.allowed().map(|()| None::<()>)).await?;
            }
            consumer.count(&id);
            let message = consumer::unpack(channel, delivery)?;
            let acknowledgement = consumer.acknowledgement(&id, self.branch_id().as_ref())?;
            self.change(acknowledgement, Some(consumer)).await?;
            return Ok(Some(message));
        }
        // Its pull is still open, and would catch a message that nobody waits for.
        let closed = consumer.close(channel)?.reply().await;
        closed.map(|_| None).inspect_err(|error| self.set_rollback_only(error))
    }

    /// The branch's consumer for that queue, or a new one.
    async fn consumer(&self, queue: &str) -> Result<Consumer, Error> {
        self.gate.check().map_err(Error::Transaction)?;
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
