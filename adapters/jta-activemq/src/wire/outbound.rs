//! What a client sends. A connection has one session with one producer, so those have fixed
//! numbers.

use super::primitive::{Decoded, Writer};
use super::{BranchId, MAGIC, Message, MessageId, VERSION, Value, tag, value};

const SESSION: i64 = 1;
const PRODUCER: i64 = 1;

/// What to do with a branch. The protocol's "forget" is left out on purpose: the broker takes it
/// for a rollback.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TransactionOp {
    Begin = 0,
    Prepare = 1,
    CommitOnePhase = 2,
    CommitPrepared = 3,
    Rollback = 4,
    Recover = 5,
}

/// One frame for a broker. It has no `Debug` form, since one variant holds a password.
#[derive(Clone, Copy)]
pub(crate) enum Command<'a> {
    WireFormat {
        max_silence_millis: i64,
    },
    KeepAlive,
    Login {
        user: Option<&'a str>,
        password: Option<&'a str>,
    },
    OpenSession,
    OpenProducer,
    /// A browser is sent up to `window` messages unasked. Any other consumer has to pull each one.
    OpenConsumer {
        consumer: i64,
        queue: &'a str,
        window: Option<i32>,
    },
    /// Messages up to `last_seen`, a broker sequence number, count as delivered once more.
    CloseConsumer {
        consumer: i64,
        last_seen: Option<i64>,
    },
    /// Asks for one message, whenever there is one.
    Pull {
        consumer: i64,
        queue: &'a str,
    },
    Acknowledge {
        consumer: i64,
        queue: &'a str,
        id: &'a MessageId,
        branch: Option<&'a BranchId>,
    },
    /// Has the broker move a message to its dead-letter queue.
    PoisonAck {
        consumer: i64,
        queue: &'a str,
        id: &'a MessageId,
        cause: &'a str,
    },
    Send {
        queue: &'a str,
        message: &'a Message,
        sequence: i64,
        timestamp: i64,
        branch: Option<&'a BranchId>,
    },
    Transaction {
        operation: TransactionOp,
        branch: Option<&'a BranchId>,
    },
}

impl Command<'_> {
    /// The whole frame, with its size.
    pub(crate) fn encode(self, connection: &str, number: i32, reply: bool) -> Decoded<Vec<u8>> {
        let mut frame = Frame { writer: Writer(vec![0; 4]), connection, number, reply };
        frame.write(self)?;
        let mut bytes = frame.writer.0;
        let mut size = Writer::default();
        size.size(bytes.len() - 4)?;
        bytes.splice(..4, size.0);
        Ok(bytes)
    }
}

struct Frame<'a> {
    writer: Writer,
    connection: &'a str,
    number: i32,
    reply: bool,
}

impl Frame<'_> {
    fn write(&mut self, command: Command<'_>) -> Decoded<()> {
        match command {
            Command::WireFormat { max_silence_millis } => {
                // Each option of the encoding is off unless both sides ask for it.
                let wire_format = [
                    ("TcpNoDelayEnabled", Value::Bool(true)),
                    ("MaxInactivityDuration", Value::Long(max_silence_millis)),
                    ("MaxInactivityDurationInitalDelay", Value::Long(max_silence_millis)),
                ];
                let wire_format =
                    value::encode(&wire_format.map(|(name, v)| (name.to_owned(), v)).into())?;
                self.writer.byte(tag::WIRE_FORMAT).raw(MAGIC).int(VERSION);
                self.writer.flag(true).sized(&wire_format)?;
            }
            Command::KeepAlive => {
                self.open(tag::KEEP_ALIVE);
            }
            Command::Login { user, password } => {
                let client = self.connection;
                let writer = self.open(tag::CONNECTION).id(tag::CONNECTION_ID)?;
                writer.string(Some(client))?.string(password)?.string(user)?;
                // Path, connector, manageable; master; fault tolerant, reconnect, address.
                writer.unset(3).flag(true).unset(3);
            }
            Command::OpenSession => {
                self.open(tag::SESSION).id(tag::SESSION_ID)?.long(SESSION);
            }
            Command::OpenProducer => {
                // Destination, path, asynchronous; window.
                self.open(tag::PRODUCER).producer()?.writer.unset(3).int(0);
            }
            Command::OpenConsumer { consumer, queue, window } => {
                self.open(tag::CONSUMER).consumer(consumer)?.writer.flag(window.is_some());
                self.queue(queue)?.writer.int(window.unwrap_or(0)).int(0);
                // Asynchronous, selector, client, subscription, no-local, exclusive, retroactive;
                // priority; path, predicate, network, batched acks, no ranges, network path.
                self.writer.unset(7).byte(0).unset(6);
            }
            Command::CloseConsumer { consumer, last_seen } => {
                self.open(tag::REMOVE).consumer(consumer)?.writer.long(last_seen.unwrap_or(-1));
            }
            Command::Pull { consumer, queue } => {
                // No timeout; correlation id, message id.
                self.open(tag::PULL).consumer(consumer)?.queue(queue)?.writer.long(0).unset(2);
            }
            Command::Acknowledge { consumer, queue, id, branch } => {
                // A range of one: unlike an "individual" ack, it fails if it matches nothing.
                const STANDARD: u8 = 2;
                self.open(tag::ACK).queue(queue)?.branch(branch)?.consumer(consumer)?;
                self.range(STANDARD, id)?.unset(1);
            }
            Command::PoisonAck { consumer, queue, id, cause } => {
                const POISON: u8 = 1;
                self.open(tag::ACK).queue(queue)?.branch(None)?.consumer(consumer)?;
                let writer = self.range(POISON, id)?.flag(true);
                writer.string(Some("java.lang.Throwable"))?.string(Some(cause))?;
            }
            Command::Send { queue, message, sequence, timestamp, branch } => {
                self.open(message.tag()).producer()?.queue(queue)?.branch(branch)?;
                let id = MessageId {
                    connection: self.connection.into(),
                    session: SESSION,
                    producer: PRODUCER,
                    sequence,
                    ..MessageId::default()
                };
                id.write(self.writer.unset(1))?; // No original destination.
                message.write(&mut self.writer, timestamp)?;
            }
            Command::Transaction { operation, branch } => {
                self.open(tag::TRANSACTION).id(tag::CONNECTION_ID)?;
                self.branch(branch)?.writer.byte(operation as u8);
            }
        }
        Ok(())
    }

    fn open(&mut self, tag: u8) -> &mut Self {
        self.writer.byte(tag).int(self.number).flag(self.reply);
        self
    }

    /// Opens an id. Each kind starts with the connection's.
    fn id(&mut self, tag: u8) -> Decoded<&mut Writer> {
        self.writer.object(tag).string(Some(self.connection))
    }

    fn producer(&mut self) -> Decoded<&mut Self> {
        self.id(tag::PRODUCER_ID)?.long(PRODUCER).long(SESSION);
        Ok(self)
    }

    fn consumer(&mut self, consumer: i64) -> Decoded<&mut Self> {
        self.id(tag::CONSUMER_ID)?.long(SESSION).long(consumer);
        Ok(self)
    }

    fn queue(&mut self, name: &str) -> Decoded<&mut Self> {
        self.writer.object(tag::QUEUE).string(Some(name))?;
        Ok(self)
    }

    fn branch(&mut self, branch: Option<&BranchId>) -> Decoded<&mut Self> {
        self.writer.flag(branch.is_some());
        if let Some(branch) = branch {
            self.writer.byte(tag::XA_TRANSACTION_ID).int(branch.format);
            self.writer.flag(true).sized(&branch.global)?.flag(true).sized(&branch.qualifier)?;
        }
        Ok(self)
    }

    fn range(&mut self, kind: u8, id: &MessageId) -> Decoded<&mut Writer> {
        id.write(self.writer.byte(kind))?;
        id.write(&mut self.writer)?;
        Ok(self.writer.int(1))
    }
}
