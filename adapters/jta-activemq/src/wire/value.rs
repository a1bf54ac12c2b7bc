//! Typed values by name: the properties of a message, and the wire format of a connection.

use std::collections::BTreeMap;

use super::Malformed;
use super::primitive::{Decoded, Reader, Writer, java_bytes, lossy_text};

/// The most values in one set of properties, nested ones included. One byte on the wire can be a
/// value, so the frame limit alone would not bound their memory.
pub(crate) const MAX_VALUES: usize = 65_536;
/// The most lists and maps around a value.
pub(crate) const MAX_DEPTH: usize = 32;

/// The value of a message's property, with Java's types.
///
/// Selectors and JMS clients see booleans, numbers and strings. The others are ActiveMQ's own.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// `null`.
    Null,
    /// A `boolean`.
    Bool(bool),
    /// A `byte`.
    Byte(i8),
    /// A `char`: one UTF-16 unit.
    Char(u16),
    /// A `short`.
    Short(i16),
    /// An `int`.
    Int(i32),
    /// A `long`.
    Long(i64),
    /// A `float`.
    Float(f32),
    /// A `double`.
    Double(f64),
    /// A `String`. What a sender put there that is not Unicode becomes U+FFFD.
    String(String),
    /// A `byte[]`.
    Bytes(Vec<u8>),
    /// A `List`.
    List(Vec<Value>),
    /// A `Map`.
    Map(BTreeMap<String, Value>),
}

macro_rules! conversions {
    ($($from:ty => $variant:ident),*) => {$(
        impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

conversions!(
    bool => Bool, i8 => Byte, i16 => Short, i32 => Int, i64 => Long, f32 => Float, f64 => Double,
    String => String, &str => String, Vec<u8> => Bytes
);

pub(super) type Values = BTreeMap<String, Value>;

pub(super) fn decode(bytes: &[u8]) -> Decoded<Values> {
    Tally(0).read_map(&mut Reader(bytes), 0)
}

pub(super) fn encode(values: &Values) -> Decoded<Vec<u8>> {
    let mut writer = Writer::default();
    Tally(0).write_map(&mut writer, values, 0)?;
    Ok(writer.0)
}

/// Holds both directions to the same limits, so that what was sent can be received.
struct Tally(usize);

impl Tally {
    fn check_client(&mut self, depth: usize) -> Decoded<()> {
        self.0 += 1;
        if self.0 > MAX_VALUES {
            return Err(Malformed("the properties hold more than 65,536 values"));
        }
        if depth > MAX_DEPTH {
            return Err(Malformed("a property is nested more than 32 deep"));
        }
        Ok(())
    }

    fn read_map(&mut self, reader: &mut Reader<'_>, depth: usize) -> Decoded<Values> {
        (0..reader.int()?)
            .map(|_| Ok((lossy_text(reader.raw_string()?), self.read(reader, depth)?)))
            .collect()
    }

    fn read(&mut self, reader: &mut Reader<'_>, depth: usize) -> Decoded<Value> {
        self.check_client(depth)?;
        Ok(match reader.byte()? {
            0 => Value::Null,
            1 => Value::Bool(reader.flag()?),
            2 => Value::Byte(i8::from_be_bytes(reader.array()?)),
            3 => Value::Char(reader.short()?),
            4 => Value::Short(i16::from_be_bytes(reader.array()?)),
            5 => Value::Int(reader.int()?),
            6 => Value::Long(reader.long()?),
            7 => Value::Double(f64::from_be_bytes(reader.array()?)),
            8 => Value::Float(f32::from_be_bytes(reader.array()?)),
            9 => Value::String(lossy_text(reader.raw_string()?)),
            10 => Value::Bytes(reader.sized()?.to_vec()),
            11 => Value::Map(self.read_map(reader, depth + 1)?),
            12 => Value::List(
                (0..reader.int()?).map(|_| self.read(reader, depth + 1)).collect::<Decoded<_>>()?,
            ),
            13 => Value::String(lossy_text(reader.sized()?)),
            _ => return Err(Malformed("a property has an unknown type")),
        })
    }

    fn write_map(&mut self, writer: &mut Writer, values: &Values, depth: usize) -> Decoded<()> {
        writer.size(values.len())?;
        values.iter().try_for_each(|(name, value)| {
            self.write(writer.raw_string(&java_bytes(name))?, value, depth)
        })
    }

    fn write(&mut self, writer: &mut Writer, value: &Value, depth: usize) -> Decoded<()> {
        self.check_client(depth)?;
        match value {
            Value::Null => writer.byte(0),
            Value::Bool(flag) => writer.byte(1).flag(*flag),
            Value::Byte(number) => writer.byte(2).raw(&number.to_be_bytes()),
            Value::Char(unit) => writer.byte(3).raw(&unit.to_be_bytes()),
            Value::Short(number) => writer.byte(4).raw(&number.to_be_bytes()),
            Value::Int(number) => writer.byte(5).int(*number),
            Value::Long(number) => writer.byte(6).long(*number),
            Value::Double(number) => writer.byte(7).raw(&number.to_be_bytes()),
            Value::Float(number) => writer.byte(8).raw(&number.to_be_bytes()),
            Value::String(text) => {
                // Java reads a property as plain UTF-8, but a nested string in its own variant.
                let bytes = if depth == 0 { text.as_bytes().to_vec() } else { java_bytes(text) };
                if bytes.len() <= u16::MAX.into() {
                    writer.byte(9).raw_string(&bytes)?
                } else {
                    writer.byte(13).sized(&bytes)?
                }
            }
            Value::Bytes(bytes) => writer.byte(10).sized(bytes)?,
            Value::Map(values) => return self.write_map(writer.byte(11), values, depth + 1),
            Value::List(values) => {
                writer.byte(12).size(values.len())?;
                return values.iter().try_for_each(|value| self.write(writer, value, depth + 1));
            }
        };
        Ok(())
    }
}
