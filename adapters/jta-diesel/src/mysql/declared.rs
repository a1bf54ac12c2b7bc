//! Converts a value whose column is of another family than the query declares, such as `Text` over
//! an `INT`. diesel's own connection has the C library do that. diesel-async's does not.

use diesel::QueryResult;
use diesel::expression::QueryMetadata;
use diesel::mysql_like::{MysqlLikeBackend, MysqlType};
use diesel::result::Error;
use mysql_common::constants::{ColumnFlags, ColumnType};
use mysql_common::packets::Column;
use mysql_common::value::Value;

use super::MySqlRow;

type Rows = Box<dyn Iterator<Item = QueryResult<MySqlRow>>>;

pub(super) fn as_declared<DB: MysqlLikeBackend + QueryMetadata<Types>, Types>(rows: Rows) -> Rows {
    let mut types = Vec::new();
    DB::row_metadata(&mut (), &mut types);
    convert_rows(rows, types)
}

fn convert_rows(rows: Rows, types: Vec<Option<MysqlType>>) -> Rows {
    Box::new(rows.map(move |row| {
        let MySqlRow(mut row) = row?;
        let columns = row.columns();
        for (index, (column, declared)) in columns.iter().zip(&types).enumerate() {
            let (Some(declared), Some(value)) = (*declared, row.as_ref(index)) else { continue };
            if fits(declared, column, value) {
                continue;
            }
            let converted = convert(declared, column, value).ok_or_else(|| {
                let text = format!("the value of {:?} is no {declared:?}", column.name_str());
                Error::DeserializationError(text.into())
            })?;
            row.place(index, converted);
        }
        Ok(MySqlRow(row))
    }))
}

enum Family {
    Integer,
    Fraction,
    Time,
    Date,
    Bytes,
}

fn family(declared: MysqlType) -> Family {
    use MysqlType::*;
    match declared {
        Tiny | Short | Long | LongLong => Family::Integer,
        UnsignedTiny | UnsignedShort | UnsignedLong | UnsignedLongLong => Family::Integer,
        Float | Double | Numeric => Family::Fraction,
        Time => Family::Time,
        Date | DateTime | Timestamp => Family::Date,
        _ => Family::Bytes,
    }
}

/// Whether diesel reads the value rightly as it is.
fn fits(declared: MysqlType, column: &Column, value: &Value) -> bool {
    use ColumnType::{MYSQL_TYPE_DECIMAL, MYSQL_TYPE_NEWDECIMAL};
    let decimal = matches!(column.column_type(), MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL);
    match (family(declared), value) {
        (_, Value::NULL) | (Family::Bytes, Value::Bytes(_)) => true,
        (Family::Integer | Family::Fraction, Value::Bytes(_)) => decimal,
        (Family::Time | Family::Date, value) => matches!(value, Value::Date(..) | Value::Time(..)),
        (Family::Integer | Family::Fraction, value) => {
            !matches!(value, Value::Date(..) | Value::Time(..))
        }
        (Family::Bytes, _) => false,
    }
}

fn convert(declared: MysqlType, column: &Column, value: &Value) -> Option<Value> {
    let Value::Bytes(bytes) = value else {
        return matches!(family(declared), Family::Bytes).then(|| text(column, value).into());
    };
    if column.column_type() == ColumnType::MYSQL_TYPE_BIT {
        let bits = bytes.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte));
        return matches!(family(declared), Family::Integer).then_some(Value::UInt(bits));
    }
    let text = str::from_utf8(bytes).ok()?.trim();
    match family(declared) {
        Family::Integer => text.parse().map(Value::Int).or(text.parse().map(Value::UInt)).ok(),
        // A double would drop digits of a decimal, so that one must be a decimal on the server.
        Family::Fraction if declared != MysqlType::Numeric => text.parse().map(Value::Double).ok(),
        Family::Time => {
            let (hours, minutes, seconds, micros) = clock(text.trim_start_matches('-'))?;
            Some(Value::Time(
                text.starts_with('-'),
                hours / 24,
                (hours % 24) as u8,
                minutes,
                seconds,
                micros,
            ))
        }
        Family::Date => {
            let (date, time) = text.split_once(' ').unwrap_or((text, "0:0:0"));
            let [year, month, day] = date.split('-').collect::<Vec<_>>().try_into().ok()?;
            let (year, month, day) = (year.parse().ok()?, month.parse().ok()?, day.parse().ok()?);
            let (hours, minutes, seconds, micros) = clock(time)?;
            Some(Value::Date(year, month, day, hours.try_into().ok()?, minutes, seconds, micros))
        }
        _ => None,
    }
}

/// Reads `12:34:56` or `12:34:56.789`.
fn clock(text: &str) -> Option<(u32, u8, u8, u32)> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let [hours, minutes, seconds] = whole.split(':').collect::<Vec<_>>().try_into().ok()?;
    let micros = format!("{fraction:0<6}").get(..6)?.parse().ok()?;
    Some((hours.parse().ok()?, minutes.parse().ok()?, seconds.parse().ok()?, micros))
}

/// A number or a time as the server writes it.
fn text(column: &Column, value: &Value) -> String {
    let fraction = |micros: u32| match usize::from(column.decimals()) {
        digits @ 1..=6 => format!(".{micros:06}").chars().take(1 + digits).collect(),
        _ => String::new(),
    };
    match *value {
        Value::Date(year, month, day, ..)
            if column.column_type() == ColumnType::MYSQL_TYPE_DATE =>
        {
            format!("{year:04}-{month:02}-{day:02}")
        }
        Value::Date(year, month, day, hours, minutes, seconds, micros) => {
            let date = format!("{year:04}-{month:02}-{day:02}");
            format!("{date} {hours:02}:{minutes:02}:{seconds:02}{}", fraction(micros))
        }
        Value::Time(negative, days, hours, minutes, seconds, micros) => {
            let (sign, hours) =
                (if negative { "-" } else { "" }, u64::from(days) * 24 + u64::from(hours));
            format!("{sign}{hours:02}:{minutes:02}:{seconds:02}{}", fraction(micros))
        }
        _ if column.flags().contains(ColumnFlags::ZEROFILL_FLAG) => {
            format!("{:0>1$}", value.as_sql(true), column.column_length().min(255) as usize)
        }
        _ => value.as_sql(true),
    }
}
