//! The values of MariaDB and MySQL, which the adapter converts itself.

use std::io::Write;

use diesel::deserialize::{self, FromSql, FromSqlRow};
use diesel::expression::AsExpression;
use diesel::mysql::data_types::{MysqlTime, MysqlTimestampType as Form};
use diesel::mysql::{Mysql, MysqlValue};
use diesel::serialize::{self, IsNull, Output, ToSql};
use diesel::sql_types::Numeric;

use super::*;

pub(super) const SLEEP: &str = "SELECT SLEEP(600)";
/// What makes a write fail on a row that has changed since the snapshot.
pub(super) const STRICT_SNAPSHOT: &str = "SET innodb_snapshot_isolation = ON";
/// The query, its answer, and a statement that changes that.
pub(super) const TIME_ZONE: (&str, &str, &str) =
    ("@@time_zone", "+00:00", "SET time_zone = '+09:00'");

diesel::table! {
    wide {
        id -> Unsigned<BigInt>, flag -> Bool, tiny -> TinyInt, small -> Unsigned<SmallInt>,
        medium -> Integer, single -> Float, twice -> Double, bytes -> Binary, money -> Numeric,
        span -> Time, day -> Date, moment -> Datetime,
    }
}

/// Written and read as text, as `BigDecimal` is.
#[derive(Debug, Clone, PartialEq, AsExpression, FromSqlRow)]
#[diesel(sql_type = Numeric)]
struct Money(String);

impl ToSql<Numeric, Mysql> for Money {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Mysql>) -> serialize::Result {
        Ok(out.write_all(self.0.as_bytes()).map(|()| IsNull::No)?)
    }
}

impl FromSql<Numeric, Mysql> for Money {
    fn from_sql(value: MysqlValue<'_>) -> deserialize::Result<Self> {
        assert_eq!(value.value_type(), diesel::mysql::MysqlType::Numeric);
        Ok(Self(String::from_utf8(value.as_bytes().to_vec())?))
    }
}

#[derive(Debug, diesel::Queryable, diesel::Insertable)]
#[diesel(table_name = wide)]
struct Wide {
    id: u64,
    flag: bool,
    tiny: i8,
    small: u16,
    medium: i32,
    single: f32,
    twice: f64,
    bytes: Vec<u8>,
    money: Money,
    span: MysqlTime,
    day: MysqlTime,
    moment: MysqlTime,
}

#[test]
fn values_reach_the_server_and_come_back_exactly() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        database.sql(
            "CREATE TABLE wide (id bigint unsigned PRIMARY KEY, flag bool, tiny tinyint, \
             small smallint unsigned, medium mediumint, single float, twice double, bytes blob, \
             money decimal(30,2), span time(6), day date, moment datetime(6))",
        );
        let pool = wait!(Pool::new(&tm, "a", Source::new(database.url())?))?;
        let conn = &mut wait!(pool.get())?;
        let row = Wide {
            id: u64::MAX,
            flag: true,
            tiny: -128,
            small: 65535,
            medium: -8_000_000,
            single: 0.5,
            twice: -0.1,
            bytes: vec![0, 255, b'\''],
            money: Money("123456789012345678901.10".into()),
            span: MysqlTime::new(0, 0, 0, 800, 1, 2, 3, true, Form::MYSQL_TIMESTAMP_TIME, 0),
            day: MysqlTime::new(2024, 2, 29, 0, 0, 0, 0, false, Form::MYSQL_TIMESTAMP_DATE, 0),
            moment: MysqlTime::new(
                1999,
                12,
                31,
                23,
                59,
                58,
                7,
                false,
                Form::MYSQL_TIMESTAMP_DATETIME,
                0,
            ),
        };
        wait!(diesel::insert_into(wide::table).values(&row).execute(conn))?;
        assert_eq!(format!("{:?}", wait!(wide::table.first::<Wide>(conn))?), format!("{row:?}"));

        // In floating point, a cent is too small for this balance.
        let less = wide::money.eq(wide::money - Money("0.01".into()));
        wait!(diesel::update(wide::table).set(less).execute(conn))?;
        assert_eq!(
            database.sql("SELECT id, flag, tiny, small, HEX(bytes), money, span, moment FROM wide"),
            "18446744073709551615\t1\t-128\t65535\t00FF27\t123456789012345678901.09\t\
             -800:01:02.000003\t1999-12-31 23:59:58.000007"
        );

        let fine = Money(format!("0.{}1", "0".repeat(37)));
        let echo = diesel::select(diesel::IntoSql::into_sql::<Numeric>(&fine));
        assert_eq!(wait!(echo.get_result::<Money>(conn))?, fine);

        fails(wait!(diesel::sql_query("SELECT ?").execute(conn)), "1 parameters");
        assert_eq!(wait!(diesel::sql_query("SELECT 1 UNION SELECT 2").execute(conn))?, 2);
        Ok(())
    });
}
