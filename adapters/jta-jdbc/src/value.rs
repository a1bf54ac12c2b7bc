use crate::Error;
use crate::frame::{Reader, Request};

/// A parameter, or the value of a column.
///
/// Decimals, dates and times are text, which any crate for them parses and prints. With the drivers
/// that this crate knows, the time zone of the JVM never changes them.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// `NULL`.
    Null,
    /// `BOOLEAN`.
    Bool(bool),
    /// `TINYINT` to `BIGINT`.
    Int(i64),
    /// `REAL` and `DOUBLE`.
    Float(f64),
    /// `DECIMAL` and `NUMERIC`, with every digit: `-12.50`.
    Decimal(String),
    /// `CHAR`, `VARCHAR` and `CLOB`. A column of any type that is not listed here is read as this.
    Text(String),
    /// `BINARY`, `VARBINARY` and `BLOB`.
    Bytes(Vec<u8>),
    /// `DATE`: `2024-02-29`.
    Date(String),
    /// `TIME`: `23:59:58`, with a fraction if it has one.
    Time(String),
    /// `TIMESTAMP`: `2024-02-29T23:59:58.125`. A parameter may have a space for the `T`.
    Timestamp(String),
    /// `TIMESTAMP WITH TIME ZONE`: `2024-02-29T23:59:58+01:00`, or with `Z`.
    TimestampWithOffset(String),
}

impl Value {
    /// The tags are those of `Values.Tag` in the helper.
    pub(crate) fn write(&self, request: Request) -> Request {
        match self {
            Self::Null => request.byte(0),
            Self::Bool(value) => request.byte(1).boolean(*value),
            Self::Int(value) => request.byte(2).long(*value),
            Self::Float(value) => request.byte(3).long(value.to_bits().cast_signed()),
            Self::Decimal(text) => request.byte(4).bytes(text),
            Self::Text(text) => request.byte(5).bytes(text),
            Self::Bytes(bytes) => request.byte(6).bytes(bytes),
            Self::Date(text) => request.byte(7).bytes(text),
            Self::Time(text) => request.byte(8).bytes(text),
            Self::Timestamp(text) => request.byte(9).bytes(text),
            Self::TimestampWithOffset(text) => request.byte(10).bytes(text),
        }
    }

    pub(crate) fn read(reply: &mut Reader) -> Result<Self, Error> {
        Ok(match reply.byte()? {
            0 => Self::Null,
            1 => Self::Bool(reply.boolean()?),
            2 => Self::Int(reply.long()?),
            3 => Self::Float(f64::from_bits(reply.long()?.cast_unsigned())),
            4 => Self::Decimal(reply.text()?),
            5 => Self::Text(reply.text()?),
            6 => Self::Bytes(reply.bytes()?),
            7 => Self::Date(reply.text()?),
            8 => Self::Time(reply.text()?),
            9 => Self::Timestamp(reply.text()?),
            10 => Self::TimestampWithOffset(reply.text()?),
            _ => return Err(Reader::malformed()),
        })
    }

    /// For messages, which do not repeat the application's data.
    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Null => "NULL",
            Self::Bool(_) => "a boolean",
            Self::Int(_) => "an integer",
            Self::Float(_) => "a floating-point number",
            Self::Decimal(_) => "a decimal",
            Self::Text(_) => "a text",
            Self::Bytes(_) => "bytes",
            Self::Date(_) => "a date",
            Self::Time(_) => "a time",
            Self::Timestamp(_) | Self::TimestampWithOffset(_) => "a timestamp",
        }
    }
}

/// What can be a parameter.
pub trait ToValue: Sync {
    /// The value to bind.
    fn to_value(&self) -> Value;
}

/// What a column can be read as.
pub trait FromValue: Sized {
    /// Returns `None` unless the type holds the value exactly.
    fn from_value(value: &Value) -> Option<Self>;
}

macro_rules! to_value {
    ($($type:ty),* => |$this:ident| $value:expr) => {$(
        impl ToValue for $type {
            fn to_value(&self) -> Value {
                let $this = self;
                $value
            }
        }
    )*};
}

to_value!(Value => |value| value.clone());
to_value!(bool => |value| Value::Bool(*value));
to_value!(i64 => |value| Value::Int(*value));
to_value!(i8, i16, i32, u8, u16, u32 => |value| Value::Int(i64::from(*value)));
to_value!(u64 => |value| {
    i64::try_from(*value).map_or_else(|_| Value::Decimal(value.to_string()), Value::Int)
});
to_value!(f64 => |value| Value::Float(*value));
to_value!(f32 => |value| Value::Float(f64::from(*value)));
to_value!(str, String => |value| Value::Text(value.to_owned()));
to_value!([u8], Vec<u8> => |value| Value::Bytes(value.to_vec()));

impl<T: ToValue + ?Sized> ToValue for &T {
    fn to_value(&self) -> Value {
        (**self).to_value()
    }
}

impl<T: ToValue> ToValue for Option<T> {
    fn to_value(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::to_value)
    }
}

macro_rules! from_value {
    ($($type:ty),* => $arms:tt) => {$(from_value!(@one $type, $arms);)*};
    (@one $type:ty, { $($pattern:pat => $result:expr),* $(,)? }) => {
        impl FromValue for $type {
            fn from_value(value: &Value) -> Option<Self> {
                match value {
                    $($pattern => $result,)*
                    _ => None,
                }
            }
        }
    };
}

from_value!(bool => { Value::Bool(value) => Some(*value) });
from_value!(f64 => { Value::Float(value) => Some(*value) });
from_value!(f32 => {
    Value::Float(value) => Some(*value as f32).filter(|short| f64::from(*short) == *value || value.is_nan()),
});
from_value!(Vec<u8> => { Value::Bytes(bytes) => Some(bytes.clone()) });
// Many databases give a sum or a count as a decimal.
from_value!(i8, i16, i32, i64, u8, u16, u32, u64 => {
    Value::Int(value) => Self::try_from(i128::from(*value)).ok(),
    Value::Decimal(text) => {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        whole.parse().ok().filter(|_| fraction.bytes().all(|digit| digit == b'0'))
    },
});
from_value!(String => {
    Value::Text(text) | Value::Decimal(text) | Value::Date(text) | Value::Time(text) => Some(text.clone()),
    Value::Timestamp(text) | Value::TimestampWithOffset(text) => Some(text.clone()),
});

impl FromValue for Value {
    fn from_value(value: &Value) -> Option<Self> {
        Some(value.clone())
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: &Value) -> Option<Self> {
        match value {
            Value::Null => Some(None),
            _ => T::from_value(value).map(Some),
        }
    }
}
