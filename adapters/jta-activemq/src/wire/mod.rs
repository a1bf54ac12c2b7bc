//! OpenWire 12 in its loose encoding, with a size before each frame and no object cache.
//!
//! Bytes go in and values come out, or the reverse. The module does no I/O and uses nothing else
//! of this crate, so a fuzz target can include it by path.

mod inbound;
mod message;
mod outbound;
mod primitive;
#[cfg(test)]
mod tests;
mod value;

pub(crate) use inbound::{Exception, FrameError, Frames, Inbound, Reply, WireFormat};
pub use message::{Body, Message};
pub(crate) use message::{Delivery, MessageId};
pub(crate) use outbound::{Command, TransactionOp};
pub use value::Value;

/// The one version that is spoken. Brokers have offered it since 5.12.
pub(crate) const VERSION: i32 = 12;

const MAGIC: &[u8; 8] = b"ActiveMQ";

/// Why bytes cannot be decoded, or a value cannot be encoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Malformed(pub(crate) &'static str);

/// An XID as the broker holds it, which is with any lengths.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct BranchId {
    pub(crate) format: i32,
    pub(crate) global: Vec<u8>,
    pub(crate) qualifier: Vec<u8>,
}

/// The byte that says what follows.
mod tag {
    pub(super) const WIRE_FORMAT: u8 = 1;
    pub(super) const CONNECTION: u8 = 3;
    pub(super) const SESSION: u8 = 4;
    pub(super) const CONSUMER: u8 = 5;
    pub(super) const PRODUCER: u8 = 6;
    pub(super) const TRANSACTION: u8 = 7;
    pub(super) const KEEP_ALIVE: u8 = 10;
    pub(super) const SHUTDOWN: u8 = 11;
    pub(super) const REMOVE: u8 = 12;
    pub(super) const CONNECTION_ERROR: u8 = 16;
    pub(super) const PULL: u8 = 20;
    pub(super) const DISPATCH: u8 = 21;
    pub(super) const ACK: u8 = 22;
    pub(super) const PLAIN_MESSAGE: u8 = 23;
    pub(super) const BYTES_MESSAGE: u8 = 24;
    pub(super) const TEXT_MESSAGE: u8 = 28;
    pub(super) const BLOB_MESSAGE: u8 = 29;
    pub(super) const RESPONSE: u8 = 30;
    pub(super) const EXCEPTION_RESPONSE: u8 = 31;
    pub(super) const ARRAY_RESPONSE: u8 = 33;
    pub(super) const INTEGER_RESPONSE: u8 = 34;
    pub(super) const QUEUE: u8 = 100;
    pub(super) const TEMPORARY_TOPIC: u8 = 103;
    pub(super) const MESSAGE_ID: u8 = 110;
    pub(super) const LOCAL_TRANSACTION_ID: u8 = 111;
    pub(super) const XA_TRANSACTION_ID: u8 = 112;
    pub(super) const CONNECTION_ID: u8 = 120;
    pub(super) const SESSION_ID: u8 = 121;
    pub(super) const CONSUMER_ID: u8 = 122;
    pub(super) const PRODUCER_ID: u8 = 123;
    pub(super) const BROKER_ID: u8 = 124;
}
