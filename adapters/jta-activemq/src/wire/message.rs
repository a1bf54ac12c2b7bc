//! A message as the application sees it, and as it travels.

use std::fmt;

use miniz_oxide::inflate::decompress_to_vec_zlib_with_limit;

use super::primitive::{Decoded, Reader, Writer, java_bytes, text};
use super::value::{self, Values};
use super::{Malformed, Value, tag};

/// The property in which the broker notes why it moved a message to a dead-letter queue.
const DEAD_LETTER_CAUSE: &str = "dlqDeliveryFailureCause";
/// JMS's default, in the middle of 0 to 9.
const PRIORITY: u8 = 4;

/// What a [`Message`] carries.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Body {
    /// Nothing: a plain `Message`, or a `TextMessage` whose text is null.
    #[default]
    Empty,
    /// A `TextMessage`.
    #[doc(alias = "TextMessage")]
    Text(String),
    /// A `BytesMessage`.
    #[doc(alias = "BytesMessage")]
    Bytes(Vec<u8>),
    /// The undecoded content of a map, object, stream or blob message, or of one whose text is not
    /// Unicode or whose compression is damaged or unpacks past the frame limit. It cannot be sent.
    Opaque(Vec<u8>),
}

/// A message: a [`Body`], properties, and a correlation id. It is always sent as persistent.
///
/// ```
/// use jta_activemq::{Message, Value};
///
/// let message = Message::text("shipped").with_property("order", 42_i64);
/// assert_eq!(message.as_text(), Some("shipped"));
/// assert_eq!(message.property("order"), Some(&Value::Long(42)));
/// ```
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Message {
    body: Body,
    properties: Values,
    correlation_id: Option<String>,
    id: Option<String>,
    redeliveries: u32,
}

impl Message {
    /// A message with this body and no properties.
    pub fn new(body: Body) -> Self {
        Self { body, ..Self::default() }
    }

    /// A text message.
    pub fn text(text: impl Into<String>) -> Self {
        Self::new(Body::Text(text.into()))
    }

    /// A bytes message.
    pub fn bytes(bytes: impl Into<Vec<u8>>) -> Self {
        Self::new(Body::Bytes(bytes.into()))
    }

    /// Sets a property, in place of any other of that name.
    #[must_use]
    #[doc(alias = "setObjectProperty")]
    pub fn with_property(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.properties.insert(name.into(), value.into());
        self
    }

    /// Sets the [correlation id](Self::correlation_id).
    #[must_use]
    #[doc(alias = "setJMSCorrelationID")]
    pub fn with_correlation_id(self, id: impl Into<String>) -> Self {
        Self { correlation_id: Some(id.into()), ..self }
    }

    /// What the message carries.
    pub fn body(&self) -> &Body {
        &self.body
    }

    /// What the message carries, without a copy.
    pub fn into_body(self) -> Body {
        self.body
    }

    /// The text, if this is a text message.
    #[doc(alias = "getText")]
    pub fn as_text(&self) -> Option<&str> {
        if let Body::Text(text) = &self.body { Some(text) } else { None }
    }

    /// The bytes, if this is a bytes message.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        if let Body::Bytes(bytes) = &self.body { Some(bytes) } else { None }
    }

    /// The property of that name.
    #[doc(alias = "getObjectProperty")]
    pub fn property(&self, name: &str) -> Option<&Value> {
        self.properties.get(name)
    }

    /// All properties, in the order of their names.
    pub fn properties(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.properties.iter().map(|(name, value)| (name.as_str(), value))
    }

    /// Text that ties the message to another, often the [id](Self::id) of the one that it answers.
    #[doc(alias = "getJMSCorrelationID")]
    pub fn correlation_id(&self) -> Option<&str> {
        self.correlation_id.as_deref()
    }

    /// The id of a message that came from a broker. Sending it on gives the copy a new one.
    #[doc(alias = "getJMSMessageID")]
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// How often the message was delivered before and not consumed. The broker counts in memory,
    /// so its restart sets this back to zero.
    #[doc(alias = "JMSXDeliveryCount", alias = "getJMSRedelivered")]
    pub fn redeliveries(&self) -> u32 {
        self.redeliveries
    }

    pub(super) fn tag(&self) -> u8 {
        match self.body {
            Body::Text(_) => tag::TEXT_MESSAGE,
            Body::Bytes(_) => tag::BYTES_MESSAGE,
            Body::Empty | Body::Opaque(_) => tag::PLAIN_MESSAGE,
        }
    }

    /// Writes the fields that follow the message's id.
    pub(super) fn write(&self, writer: &mut Writer, timestamp: i64) -> Decoded<()> {
        writer.unset(2).int(0); // Original transaction; group, and place in it.
        writer.string(self.correlation_id())?.flag(true).long(0); // Persistent; never expires.
        writer.byte(PRIORITY).unset(1).long(timestamp).unset(1); // No reply-to, and no type.
        match &self.body {
            Body::Empty => writer.unset(1),
            Body::Text(text) => {
                let bytes = java_bytes(text);
                writer.flag(true).size(bytes.len() + 4)?.sized(&bytes)?
            }
            Body::Bytes(bytes) => writer.flag(true).sized(bytes)?,
            Body::Opaque(_) => return Err(Malformed("an opaque body cannot be sent")),
        };
        // The copy is a new message, which has not been to a dead-letter queue.
        let mut properties = self.properties.clone();
        properties.remove(DEAD_LETTER_CAUSE);
        writer.flag(true).sized(&value::encode(&properties)?)?;
        // The rest is the broker's to fill in. In order: attachment, target consumer, compressed;
        // redeliveries; path; arrival; user, bridged, droppable, cluster; times; first of a group.
        writer.unset(3).int(0).unset(1).long(0).unset(4).long(0).long(0).unset(1);
        Ok(())
    }
}

/// Names a message. An acknowledgement must repeat it exactly, so strings stay as they came.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub(crate) struct MessageId {
    /// The id that a client of another protocol gave it.
    pub(super) view: Option<Vec<u8>>,
    pub(super) connection: Vec<u8>,
    pub(super) session: i64,
    pub(super) producer: i64,
    pub(super) sequence: i64,
    /// Its place among all messages of the broker.
    pub(crate) broker_sequence: i64,
}

impl MessageId {
    fn read(reader: &mut Reader<'_>) -> Decoded<Self> {
        let name =
            |reader: &mut Reader<'_>| Ok(reader.optional(Reader::raw_string)?.map(<[u8]>::to_vec));
        let view = name(reader)?;
        let (connection, producer, session) = reader
            .object(tag::PRODUCER_ID, |reader| Ok((name(reader)?, reader.long()?, reader.long()?)))?
            .ok_or(Malformed("a message's id names no producer"))?;
        let (sequence, broker_sequence) = (reader.long()?, reader.long()?);
        let connection = connection.unwrap_or_default();
        Ok(Self { view, connection, session, producer, sequence, broker_sequence })
    }

    pub(super) fn write(&self, writer: &mut Writer) -> Decoded<()> {
        writer.object(tag::MESSAGE_ID).flag(self.view.is_some());
        if let Some(view) = &self.view {
            writer.raw_string(view)?;
        }
        writer.object(tag::PRODUCER_ID).flag(true).raw_string(&self.connection)?;
        writer.long(self.producer).long(self.session);
        writer.long(self.sequence).long(self.broker_sequence);
        Ok(())
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.view.as_deref().map(String::from_utf8_lossy) {
            Some(view) => write!(f, "ID:{}", view.strip_prefix("ID:").unwrap_or(&view)),
            None => {
                let connection = String::from_utf8_lossy(&self.connection);
                write!(f, "{connection}:{}:{}:{}", self.session, self.producer, self.sequence)
            }
        }
    }
}

/// A message whose content and properties are still as its sender wrote them. The broker does not
/// check those, so damage in them is the fault of one message and not of the connection.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Delivery {
    pub(crate) id: MessageId,
    pub(crate) redeliveries: u32,
    pub(crate) persistent: bool,
    tag: u8,
    correlation_id: Option<String>,
    content: Option<Vec<u8>>,
    properties: Option<Vec<u8>>,
    compressed: bool,
}

impl Delivery {
    /// Reads a message from its tag on.
    pub(super) fn read(reader: &mut Reader<'_>) -> Decoded<Self> {
        let tag = reader.byte()?;
        if !(tag::PLAIN_MESSAGE..=tag::BLOB_MESSAGE).contains(&tag) {
            return Err(Malformed("a delivery holds no message"));
        }
        reader.take(5)?; // The sender's command number, and whether it wanted a reply.
        reader.skip_ids(4)?; // Producer, destination, transaction, original destination.
        let id = reader.object(tag::MESSAGE_ID, MessageId::read)?;
        let id = id.ok_or(Malformed("a message has no id"))?;
        reader.skip_ids(1)?; // Original transaction.
        reader.string()?; // Group.
        reader.int()?; // Place in the group.
        let correlation_id = reader.string()?;
        let persistent = reader.flag()?;
        reader.take(9)?; // Expiry, priority.
        reader.skip_ids(1)?; // Reply-to.
        reader.long()?; // Timestamp.
        reader.string()?; // Type.
        let content = reader.optional(Reader::sized)?.map(<[u8]>::to_vec);
        let properties = reader.optional(Reader::sized)?.map(<[u8]>::to_vec);
        reader.skip_ids(2)?; // Attachment, which only advisory topics use; target consumer.
        let compressed = reader.flag()?;
        let redeliveries = reader.int()?.try_into().unwrap_or(0);
        let path = reader.count()?;
        reader.skip_ids(path)?;
        reader.long()?; // Arrival.
        reader.string()?; // User.
        reader.take(2)?; // Bridged, droppable.
        let cluster = reader.count()?;
        reader.skip_ids(cluster)?;
        reader.take(17)?; // Times in and out of the broker, first of a group.
        if tag == tag::BLOB_MESSAGE {
            reader.string()?; // Address.
            reader.string()?; // Media type.
            reader.flag()?; // Deleted by the broker.
        }
        Ok(Self {
            id,
            redeliveries,
            persistent,
            tag,
            correlation_id,
            content,
            properties,
            compressed,
        })
    }

    /// Whether the broker has moved the message to a dead-letter queue before. It goes by the raw
    /// bytes, so that it holds for properties that cannot be decoded too.
    pub(crate) fn is_dead_letter(&self) -> bool {
        let name = [&[0, DEAD_LETTER_CAUSE.len() as u8], DEAD_LETTER_CAUSE.as_bytes()].concat();
        self.properties.iter().any(|bytes| bytes.windows(name.len()).any(|part| part == name))
    }

    /// Decodes the content, which may unpack to `limit` bytes, and the properties.
    pub(crate) fn open(self, limit: usize) -> Decoded<Message> {
        let properties = self.properties.as_deref().map(value::decode).transpose()?;
        let unpack = |packed: &[u8]| decompress_to_vec_zlib_with_limit(packed, limit).ok();
        let sized_text = |content: &[u8]| Reader(content).sized().ok().and_then(text);
        let body = match (self.tag, self.content) {
            (tag::PLAIN_MESSAGE | tag::TEXT_MESSAGE, None) => Body::Empty,
            (tag::TEXT_MESSAGE, Some(content)) => {
                let text = match self.compressed {
                    true => unpack(&content).as_deref().and_then(sized_text),
                    false => sized_text(&content),
                };
                text.map_or(Body::Opaque(content), Body::Text)
            }
            (tag::BYTES_MESSAGE, Some(content)) if self.compressed && !content.is_empty() => {
                // Java packs its whole buffer, used or not, and puts the real length first.
                let bytes = content.split_first_chunk().and_then(|(size, packed)| {
                    Some(unpack(packed)?.get(..u32::from_be_bytes(*size) as usize)?.to_vec())
                });
                bytes.map_or(Body::Opaque(content), Body::Bytes)
            }
            (tag::BYTES_MESSAGE, content) => Body::Bytes(content.unwrap_or_default()),
            (_, content) => Body::Opaque(content.unwrap_or_default()),
        };
        Ok(Message {
            body,
            properties: properties.unwrap_or_default(),
            correlation_id: self.correlation_id,
            id: Some(self.id.to_string()),
            redeliveries: self.redeliveries,
        })
    }
}
