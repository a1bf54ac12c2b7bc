use diesel::{ExpressionMethods, OptionalExtension, QueryDsl, SelectableHelper};
use jta_servers::MariaDb as Server;
use jta_tm::Attribute::Required;

use crate::schema::*;

blocking!(MySqlSource, MySqlClient);

#[path = "cases/common.rs"]
mod common;
#[path = "cases/mysql.rs"]
mod of_the_server;

#[test]
fn the_backend_mariadb_has_returning() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool = wait!(Pool::new(&tm, "a", jta_diesel::MariaDbSource::new(database.url())?))?;
        global!(tm, {
            let insert = diesel::insert_into(item::table).values(Item::new(1, "one"));
            assert_eq!(
                wait!(insert.get_result::<Item>(&mut wait!(pool.get())?))?,
                Item::new(1, "one")
            );
            Ok(())
        })?;
        assert_eq!(ids(&database), "1");
        Ok(())
    });
}

#[test]
fn a_column_of_another_type_than_the_query_declares_reads_as_on_diesels_own_connection() -> Outcome
{
    use diesel::dsl::sql;
    use diesel::mysql::data_types::MysqlTime;
    use diesel::sql_types::{BigInt, Bool, Double, Integer, Text, Time, Timestamp};

    let (tm, database) = set_up(Server::shared().database());
    database.sql(
        "CREATE TABLE odd (n int, bits bit(8), at datetime(3), day date, span time, x double); \
         INSERT INTO odd VALUES (7, 5, '2024-02-29 01:02:03.45', '2024-02-29', '-30:01:02', 0.5)",
    );
    let ours = &mut Pool::new(&tm, "a", Source::new(database.url())?)?.get()?;
    let theirs = &mut diesel::MysqlConnection::establish(&database.url())?;
    let mut differences = Vec::new();
    macro_rules! compare {
        ($($declared:ty => $read:ty: $($expression:literal),*;)*) => {$($(
            let query = || diesel::select(sql::<$declared>(concat!($expression, " FROM odd")));
            let expected = format!("{:?}", query().get_result::<$read>(theirs));
            let found = format!("{:?}", query().get_result::<$read>(ours));
            differences.extend((found != expected).then_some(($expression, found, expected)));
        )*)*};
    }
    compare! {
        Text => String: "n", "at", "day", "span";
        Bool => bool: "'0'", "'1'";
        Integer => i32: "'-12'", "bits";
        BigInt => i64: "SUM(n)";
        Double => f64: "'0.25'";
        Timestamp => MysqlTime: "'2024-02-29 01:02:03.45'";
        Time => MysqlTime: "'-30:01:02'";
    }
    assert_eq!(differences, []);
    // MariaDB's C library cuts this one short.
    assert_eq!(diesel::select(sql::<Text>("x FROM odd")).get_result::<String>(ours)?, "0.5");
    fails(diesel::select(sql::<Bool>("'no'")).get_result::<bool>(ours), "is no Tiny");
    Ok(())
}
