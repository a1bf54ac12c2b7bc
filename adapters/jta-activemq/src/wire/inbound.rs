//! What a broker sends.

use super::primitive::{Decoded, Reader};
use super::{BranchId, Delivery, MAGIC, Malformed, Value, tag, value};

/// Cuts a stream into frames. It holds only bytes that have arrived, whatever a size announces.
#[derive(Debug)]
pub(crate) struct Frames {
    buffer: Vec<u8>,
    start: usize,
    limit: usize,
}

/// Why a stream cannot be read any further.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FrameError {
    TooLarge(usize),
    Malformed(Malformed),
}

impl Frames {
    /// What the buffer may keep of its room after a large frame.
    const SPARE: usize = 256 << 10;

    pub(crate) fn new(limit: usize) -> Self {
        Self { buffer: Vec::new(), start: 0, limit }
    }

    pub(crate) fn extend(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// The next frame, once all of it is there.
    pub(crate) fn next_frame(&mut self) -> Result<Option<Inbound>, FrameError> {
        let mut reader = Reader(self.buffer.get(self.start..).unwrap_or_default());
        if let Ok(size) = reader.array().map(u32::from_be_bytes) {
            let size = usize::try_from(size).unwrap_or(usize::MAX);
            if size > self.limit {
                return Err(FrameError::TooLarge(size));
            }
            if let Ok(frame) = reader.take(size) {
                self.start += 4 + size;
                return Inbound::decode(frame).map(Some).map_err(FrameError::Malformed);
            }
        }
        if self.start > 0 {
            self.buffer.drain(..self.start);
            self.buffer.shrink_to(Self::SPARE);
            self.start = 0;
        }
        Ok(None)
    }
}

/// One frame from a broker.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Inbound {
    /// The first frame of a connection.
    WireFormat(WireFormat),
    Reply {
        command: i32,
        reply: Result<Reply, Exception>,
    },
    /// A message for a consumer. Without one, it ends a browse.
    Dispatch {
        consumer: i64,
        delivery: Option<Delivery>,
    },
    KeepAlive {
        wants_reply: bool,
    },
    /// A command that wanted no reply has failed, or the broker is stopping.
    Failure(Exception),
    Shutdown,
    /// News that this client has no use for, such as the broker's name.
    Other,
}

/// What a broker offers. The lower of each side's numbers holds, and zero means no limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct WireFormat {
    pub(crate) version: i32,
    pub(crate) max_silence_millis: u64,
    pub(crate) max_frame_size: u64,
}

/// The answer to a command that succeeded.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Reply {
    Done,
    Number(i32),
    Branches(Vec<BranchId>),
}

/// A Java exception, without its stack trace.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub(crate) struct Exception {
    pub(crate) class: String,
    pub(crate) message: String,
}

impl Exception {
    fn read(reader: &mut Reader<'_>) -> Decoded<Self> {
        let read = |reader: &mut Reader<'_>| {
            let class = reader.string()?.unwrap_or_default();
            Ok(Self { class, message: reader.string()?.unwrap_or_default() })
        };
        Ok(reader.optional(read)?.unwrap_or_default())
    }

    /// The code of an `XAException`. OpenWire has no field for it, so it ends the message.
    pub(crate) fn xa_code(&self) -> Option<i32> {
        let (_, code) = self.message.rsplit_once("xaErrorCode:")?;
        code.parse().ok().filter(|_| self.class.ends_with(".XAException"))
    }
}

impl Inbound {
    /// Decodes a frame without its size.
    pub(crate) fn decode(frame: &[u8]) -> Decoded<Self> {
        let reader = &mut Reader(frame);
        let tag = reader.byte()?;
        if tag == tag::WIRE_FORMAT {
            return wire_format(reader).map(Self::WireFormat);
        }
        reader.int()?; // The broker's own command number.
        let wants_reply = reader.flag()?;
        Ok(match tag {
            tag::RESPONSE..=tag::INTEGER_RESPONSE => {
                let command = reader.int()?;
                let reply = match tag {
                    tag::RESPONSE => Ok(Reply::Done),
                    tag::EXCEPTION_RESPONSE => Err(Exception::read(reader)?),
                    tag::ARRAY_RESPONSE => Ok(Reply::Branches(branches(reader)?)),
                    tag::INTEGER_RESPONSE => Ok(Reply::Number(reader.int()?)),
                    _ => return Err(Malformed("a reply is of a kind that nothing asks for")),
                };
                Self::Reply { command, reply }
            }
            tag::DISPATCH => dispatch(reader)?,
            tag::KEEP_ALIVE => Self::KeepAlive { wants_reply },
            tag::CONNECTION_ERROR => Self::Failure(Exception::read(reader)?),
            tag::SHUTDOWN => Self::Shutdown,
            _ => Self::Other,
        })
    }
}

fn wire_format(reader: &mut Reader<'_>) -> Decoded<WireFormat> {
    if reader.array()? != *MAGIC {
        return Err(Malformed("the greeting is not OpenWire's"));
    }
    let version = reader.int()?;
    let values = reader.optional(Reader::sized)?.map(value::decode).transpose()?;
    let number = |name| match values.as_ref().and_then(|values| values.get(name)) {
        Some(Value::Long(number)) => u64::try_from(*number).unwrap_or(0),
        _ => 0,
    };
    Ok(WireFormat {
        version,
        max_silence_millis: number("MaxInactivityDuration"),
        max_frame_size: number("MaxFrameSize"),
    })
}

fn branches(reader: &mut Reader<'_>) -> Decoded<Vec<BranchId>> {
    let part =
        |reader: &mut Reader<'_>| Ok(reader.optional(Reader::sized)?.unwrap_or_default().to_vec());
    let read = |reader: &mut Reader<'_>| {
        Ok(BranchId { format: reader.int()?, global: part(reader)?, qualifier: part(reader)? })
    };
    // The count has 16 bits and wraps, but the broker writes every branch. A list cut short would
    // pass for proof that the rest are finished, so read to the end of the frame.
    let count = reader.count()?;
    let mut branches = Vec::new();
    while !reader.0.is_empty() {
        let branch = reader.object(tag::XA_TRANSACTION_ID, read)?;
        branches.push(branch.ok_or(Malformed("a list of branches has a gap"))?);
    }
    if branches.len() % (1 << 16) != usize::from(count) {
        return Err(Malformed("a list of branches is not as long as it says"));
    }
    Ok(branches)
}

fn dispatch(reader: &mut Reader<'_>) -> Decoded<Inbound> {
    let consumer = reader.object(tag::CONSUMER_ID, |reader| {
        reader.string()?; // Connection.
        reader.long()?; // Session.
        reader.long()
    })?;
    let consumer = consumer.ok_or(Malformed("a delivery names no consumer"))?;
    reader.skip_ids(1)?; // Destination.
    let mut delivery = reader.optional(Delivery::read)?;
    let redeliveries = reader.int()?.try_into().unwrap_or(0);
    if let Some(delivery) = &mut delivery {
        delivery.redeliveries = delivery.redeliveries.max(redeliveries);
    }
    Ok(Inbound::Dispatch { consumer, delivery })
}
