//! A row of the drivers, in the buffers that diesel expects of the C library.

use std::borrow::Cow;
use std::ops::Range;

use diesel::mysql_like::data_types::{MysqlTime, MysqlTimestampType};
use diesel::mysql_like::{MysqlLikeBackend, MysqlType, MysqlValue};
use diesel::row::{Field, PartialRow, Row, RowIndex, RowSealed};
use mysql_common::constants::{ColumnFlags, ColumnType};
use mysql_common::packets::Column;
use mysql_common::value::Value;

/// The character set of bytes that are no text.
const BINARY: u16 = 63;

/// A row of a result.
#[derive(Debug)]
pub struct MySqlRow(pub(super) mysql_common::row::Row);

/// One value of a row.
#[derive(Debug)]
pub struct MySqlField<'a> {
    column: &'a Column,
    value: Option<(MysqlType, Cow<'a, [u8]>)>,
}

impl RowSealed for MySqlRow {}

impl<'a, DB: MysqlLikeBackend> Row<'a, DB> for MySqlRow {
    type Field<'f>
        = MySqlField<'f>
    where
        'a: 'f;
    type InnerPartialRow = Self;

    fn field_count(&self) -> usize {
        self.0.len()
    }

    fn get<'f, I>(&'f self, index: I) -> Option<MySqlField<'f>>
    where
        'a: 'f,
        Self: RowIndex<I>,
    {
        let index = self.idx(index)?;
        let column = self.0.columns_ref().get(index)?;
        Some(MySqlField { column, value: buffer(column, self.0.as_ref(index)?) })
    }

    fn partial_row(&self, range: Range<usize>) -> PartialRow<'_, Self> {
        PartialRow::new::<DB>(self, range)
    }
}

impl RowIndex<usize> for MySqlRow {
    fn idx(&self, index: usize) -> Option<usize> {
        (index < self.0.len()).then_some(index)
    }
}

impl RowIndex<&str> for MySqlRow {
    fn idx(&self, name: &str) -> Option<usize> {
        self.0.columns_ref().iter().position(|column| column.name_ref() == name.as_bytes())
    }
}

impl<'a, DB: MysqlLikeBackend> Field<'a, DB> for MySqlField<'a> {
    fn field_name(&self) -> Option<&str> {
        str::from_utf8(self.column.name_ref()).ok()
    }

    fn value(&self) -> Option<MysqlValue<'_>> {
        self.value.as_ref().map(|(kind, bytes)| MysqlValue::new(bytes, *kind))
    }
}

fn buffer<'a>(column: &Column, value: &'a Value) -> Option<(MysqlType, Cow<'a, [u8]>)> {
    let (kind, bytes) = match *value {
        Value::NULL => return None,
        Value::Bytes(ref bytes) => return Some((string_type(column), Cow::Borrowed(bytes))),
        Value::Int(number) => integer(column, number.cast_unsigned(), false),
        Value::UInt(number) => integer(column, number, true),
        Value::Float(number) => (MysqlType::Float, number.to_ne_bytes().to_vec()),
        Value::Double(number) => (MysqlType::Double, number.to_ne_bytes().to_vec()),
        Value::Date(year, month, day, hour, minute, second, micros) => {
            let (kind, form) = match column.column_type() {
                ColumnType::MYSQL_TYPE_DATE => {
                    (MysqlType::Date, MysqlTimestampType::MYSQL_TIMESTAMP_DATE)
                }
                ColumnType::MYSQL_TYPE_TIMESTAMP => {
                    (MysqlType::Timestamp, MysqlTimestampType::MYSQL_TIMESTAMP_DATETIME)
                }
                _ => (MysqlType::DateTime, MysqlTimestampType::MYSQL_TIMESTAMP_DATETIME),
            };
            let [month, day, hour, minute, second] =
                [month, day, hour, minute, second].map(u32::from);
            let time = MysqlTime::new(
                year.into(),
                month,
                day,
                hour,
                minute,
                second,
                micros.into(),
                false,
                form,
                0,
            );
            (kind, time.serialize().to_vec())
        }
        Value::Time(negative, days, hours, minutes, seconds, micros) => {
            // diesel's types read only the hours, so 25:00 must not look like 01:00.
            let hours = days.saturating_mul(24).saturating_add(hours.into());
            let (minutes, seconds, form) =
                (minutes.into(), seconds.into(), MysqlTimestampType::MYSQL_TIMESTAMP_TIME);
            let time =
                MysqlTime::new(0, 0, 0, hours, minutes, seconds, micros.into(), negative, form, 0);
            (MysqlType::Time, time.serialize().to_vec())
        }
    };
    Some((kind, Cow::Owned(bytes)))
}

/// A number in the width of its column, from its bits.
fn integer(column: &Column, bits: u64, is_unsigned: bool) -> (MysqlType, Vec<u8>) {
    use ColumnType::*;
    use MysqlType::*;
    let (signed, unsigned, bytes) = match column.column_type() {
        MYSQL_TYPE_TINY => (Tiny, UnsignedTiny, vec![bits as u8]),
        MYSQL_TYPE_SHORT | MYSQL_TYPE_YEAR => {
            (Short, UnsignedShort, (bits as u16).to_ne_bytes().to_vec())
        }
        MYSQL_TYPE_INT24 | MYSQL_TYPE_LONG => {
            (Long, UnsignedLong, (bits as u32).to_ne_bytes().to_vec())
        }
        _ => (LongLong, UnsignedLongLong, bits.to_ne_bytes().to_vec()),
    };
    let is_unsigned = is_unsigned || column.flags().contains(ColumnFlags::UNSIGNED_FLAG);
    (if is_unsigned { unsigned } else { signed }, bytes)
}

fn string_type(column: &Column) -> MysqlType {
    match column.column_type() {
        ColumnType::MYSQL_TYPE_DECIMAL | ColumnType::MYSQL_TYPE_NEWDECIMAL => MysqlType::Numeric,
        ColumnType::MYSQL_TYPE_BIT => MysqlType::Bit,
        ColumnType::MYSQL_TYPE_JSON => MysqlType::String,
        _ if column.flags().contains(ColumnFlags::ENUM_FLAG) => MysqlType::Enum,
        _ if column.flags().contains(ColumnFlags::SET_FLAG) => MysqlType::Set,
        _ if column.character_set() == BINARY => MysqlType::Blob,
        _ => MysqlType::String,
    }
}
