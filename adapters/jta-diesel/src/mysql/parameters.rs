//! From the buffers that diesel fills for the C library to the drivers' values.

use diesel::QueryResult;
use diesel::deserialize::FromSql;
use diesel::mysql_like::data_types::MysqlTime;
use diesel::mysql_like::{MysqlLikeBackend, MysqlType, MysqlValue};
use diesel::query_builder::QueryFragment;
use diesel::query_builder::bind_collector::RawBytesBindCollector;
use diesel::result::Error;
use diesel::sql_types::Timestamp;
use jta_xa::BoxError;
use mysql_common::params::Params;
use mysql_common::value::Value;

/// The most digits after the point that MariaDB takes.
const MAX_SCALE: i64 = 38;
/// The same for MySQL.
const MYSQL_MAX_SCALE: i64 = 30;

pub(super) fn bind<DB: MysqlLikeBackend>(
    query: &dyn QueryFragment<DB>,
    sql: &mut String,
) -> QueryResult<Params> {
    let mut collected = RawBytesBindCollector::<DB>::new();
    query.collect_binds(&mut collected, &mut (), &DB::default())?;
    let RawBytesBindCollector { metadata: types, binds: values, .. } = collected;
    if types.contains(&MysqlType::Numeric) {
        *sql = cast_decimals(sql, &types, &values).map_err(Error::SerializationError)?;
    }
    let values = types.into_iter().zip(values).map(|(kind, bytes)| match bytes {
        Some(bytes) => value::<DB>(kind, bytes).map_err(Error::SerializationError),
        None => Ok(Value::NULL),
    });
    Ok(values.collect::<QueryResult<Vec<_>>>()?.into())
}

/// The drivers can send a decimal only as a string, with which the server would compute in floating
/// point: `balance - ?` would lose cents. So its placeholder gets a cast.
fn cast_decimals(
    sql: &str,
    types: &[MysqlType],
    values: &[Option<Vec<u8>>],
) -> Result<String, BoxError> {
    let places = jta_sql::mysql_placeholders(sql);
    if places.len() != types.len() {
        let counts = format!("{} placeholders for {} values", places.len(), types.len());
        return Err(format!("the statement has {counts}").into());
    }
    let (mut cast, mut copied) = (String::new(), 0);
    for (place, parameter) in places.into_iter().zip(types.iter().zip(values)) {
        if let (MysqlType::Numeric, Some(digits)) = parameter {
            let scale = match scale(str::from_utf8(digits)?)? {
                scale @ ..=MYSQL_MAX_SCALE => scale.to_string(),
                // Each server runs one of these comments.
                scale => format!("/*M! {scale} */ /*!80000 {MYSQL_MAX_SCALE} */"),
            };
            cast += &format!("{} CAST(? AS DECIMAL(65,{scale})) ", &sql[copied..place]);
            copied = place + 1;
        }
    }
    Ok(cast + &sql[copied..])
}

/// How many digits follow the point in a number such as `1.50` or `15E-1`.
fn scale(number: &str) -> Result<i64, BoxError> {
    let (digits, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let exponent = i64::from(exponent.parse::<i32>()?);
    let before = whole.trim_start_matches(['-', '+', '0']).len() as i64 + exponent;
    // A cast would turn a number that is too large into the largest, with only a warning.
    if before > 65 {
        return Err("a decimal has more than 65 digits".into());
    }
    Ok((fraction.len() as i64 - exponent).clamp(0, MAX_SCALE.min(65 - before)))
}

fn value<DB: MysqlLikeBackend>(kind: MysqlType, bytes: Vec<u8>) -> Result<Value, BoxError> {
    // diesel writes some values, a `bool` for one, wider than their type. The C library reads the
    // first bytes, too.
    macro_rules! number {
        ($variant:ident, $type:ty) => {{
            let first = bytes.first_chunk().ok_or("a number has too few bytes for its type")?;
            Value::$variant(<$type>::from_ne_bytes(*first).into())
        }};
    }
    let time = || <MysqlTime as FromSql<Timestamp, DB>>::from_sql(MysqlValue::new(&bytes, kind));
    Ok(match kind {
        MysqlType::Tiny => number!(Int, i8),
        MysqlType::Short => number!(Int, i16),
        MysqlType::Long => number!(Int, i32),
        MysqlType::LongLong => number!(Int, i64),
        MysqlType::UnsignedTiny => number!(UInt, u8),
        MysqlType::UnsignedShort => number!(UInt, u16),
        MysqlType::UnsignedLong => number!(UInt, u32),
        MysqlType::UnsignedLongLong => number!(UInt, u64),
        MysqlType::Float => number!(Float, f32),
        MysqlType::Double => number!(Double, f64),
        MysqlType::Time => {
            let MysqlTime { neg, day, hour, minute, second, second_part, .. } = time()?;
            let (days, hours) = (day.saturating_add(hour / 24), (hour % 24).try_into()?);
            Value::Time(
                neg,
                days,
                hours,
                minute.try_into()?,
                second.try_into()?,
                second_part.try_into()?,
            )
        }
        MysqlType::Date | MysqlType::DateTime | MysqlType::Timestamp => {
            let MysqlTime { year, month, day, hour, minute, second, second_part, .. } = time()?;
            Value::Date(
                year.try_into()?,
                month.try_into()?,
                day.try_into()?,
                hour.try_into()?,
                minute.try_into()?,
                second.try_into()?,
                second_part.try_into()?,
            )
        }
        MysqlType::Numeric
        | MysqlType::String
        | MysqlType::Blob
        | MysqlType::Bit
        | MysqlType::Set
        | MysqlType::Enum => Value::Bytes(bytes),
        other => return Err(format!("jta-diesel cannot send a value of the type {other:?}").into()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_placeholders_of_decimals_get_a_cast() {
        let types = [MysqlType::String, MysqlType::Numeric, MysqlType::Numeric];
        let values = [Some(b"1.5".to_vec()), Some(b"-0.10".to_vec()), None];
        let cast = cast_decimals("SELECT '?', `?`, ?, /* ? */?, ?", &types, &values).unwrap();
        assert_eq!(cast, "SELECT '?', `?`, ?, /* ? */ CAST(? AS DECIMAL(65,2)) , ?");
        assert!(cast_decimals("SELECT ?", &types, &values).is_err());
    }

    #[test]
    fn a_cast_keeps_every_digit_that_the_server_can() {
        for (number, digits) in
            [("12", 0), ("15E-1", 1), ("1.25e+1", 1), ("1e-40", 38), ("1e64", 0)]
        {
            assert_eq!(scale(number).unwrap(), digits, "{number}");
        }
        assert!(scale("1e65").is_err());
    }
}
