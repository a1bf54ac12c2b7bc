//! Parameters, types, rows and errors.

use jta_jdbc::{ErrorKind, JdbcClient, ToValue, Value};

use crate::rig::{Shop, derby, fresh, numbers, says};

fn text(text: &str) -> String {
    text.to_owned()
}

/// Writes each value and a `NULL` to a column of its type, and reads both back.
pub(crate) fn round_trip(client: &JdbcClient, columns: &[(&str, Value)]) {
    let table = fresh("types");
    let definitions = columns.iter().enumerate().map(|(at, (kind, _))| format!(", c{at} {kind}"));
    let create = format!("CREATE TABLE {table} (id INT{})", definitions.collect::<String>());
    client.execute(&create, &[]).unwrap();
    let insert = format!("INSERT INTO {table} VALUES (?{})", ", ?".repeat(columns.len()));
    let full: Vec<_> =
        [Value::Int(1)].into_iter().chain(columns.iter().map(|c| c.1.clone())).collect();
    let empty: Vec<_> =
        [Value::Int(2)].into_iter().chain(columns.iter().map(|_| Value::Null)).collect();
    for row in [&full, &empty] {
        let parameters: Vec<_> = row.iter().map(|value| value as &dyn ToValue).collect();
        assert_eq!(client.execute(&insert, &parameters).unwrap(), 1);
    }
    let rows = client.query(&format!("SELECT * FROM {table} ORDER BY id"), &[]).unwrap();
    assert_eq!([rows[0].values(), rows[1].values()], [full, empty], "{}", client.product_name());
}

/// The types that every database spells alike. The JVM's time zone skips the timestamp's hour.
pub(crate) fn usual_types() -> Vec<(&'static str, Value)> {
    vec![
        ("BOOLEAN", Value::Bool(true)),
        ("SMALLINT", Value::Int(-32_768)),
        ("BIGINT", Value::Int(i64::MIN)),
        ("DOUBLE PRECISION", Value::Float(0.1)),
        ("DECIMAL(30, 10)", Value::Decimal(text("-12345678901234567890.0000000010"))),
        ("VARCHAR(40)", Value::Text(text("'); DROP TABLE t; -- ü€😀"))),
        ("DATE", Value::Date(text("2024-02-29"))),
        ("TIME", Value::Time(text("23:59:00"))),
        ("TIME", Value::Time(text("00:01:02"))),
        ("TIMESTAMP(6)", Value::Timestamp(text("2024-03-31T02:30:00.123456"))),
    ]
}

#[test]
fn derby_gives_back_each_type_unchanged() {
    let mut columns = usual_types();
    columns.last_mut().unwrap().0 = "TIMESTAMP";
    columns.extend([
        ("BLOB", Value::Bytes((0..=255).cycle().take(100_000).collect())),
        ("CLOB", Value::Text("ü\0".repeat(50_000))),
        ("VARCHAR(4) FOR BIT DATA", Value::Bytes(Vec::new())),
        ("REAL", Value::Float(1.5)),
        ("DATE", Value::Date(text("1582-10-10"))),
    ]);
    round_trip(&derby().client().unwrap(), &columns);
}

#[test]
fn a_column_is_read_only_as_a_type_that_holds_it_exactly() {
    let query =
        "SELECT 300 AS n, 2.50 AS d, 4.00 AS w, CAST(NULL AS INT) AS z FROM SYSIBM.SYSDUMMY1";
    let row = derby().client().unwrap().query_one(query, &[]).unwrap();
    assert_eq!((row.get::<i16>("n").unwrap(), row.get::<u8>(2).unwrap()), (300, 4));
    assert_eq!(
        (row.get::<String>("D").unwrap(), row.get::<Option<i32>>(3).unwrap()),
        (text("2.50"), None)
    );
    says(row.get::<u8>("n").unwrap_err(), "column \"n\" holds an integer, which u8 cannot hold");
    says(row.get::<i64>("d").unwrap_err(), "holds a decimal");
    says(row.get::<i64>("z").unwrap_err(), "holds NULL");
    says(row.get::<i64>(4).unwrap_err(), "no column 4 among [\"N\", \"D\", \"W\", \"Z\"]");
}

fn filled(count: i64) -> Shop {
    let shop = Shop::new(derby());
    let sets: Vec<_> = (0..count).map(|id| [Value::Int(id), Value::Int(0)]).collect();
    let insert = shop.sql("INSERT INTO $t VALUES (?, ?)");
    assert_eq!(shop.pool.get().unwrap().execute_batch(&insert, &sets).unwrap(), count as u64);
    shop
}

#[test]
fn each_row_of_an_open_query_is_updated_in_the_same_transaction() {
    let shop = filled(600);
    let work = || -> crate::rig::Outcome {
        let client = shop.pool.get()?;
        for row in client.rows(&shop.sql("SELECT id FROM $t"), &[])? {
            let id: i32 = row?.get(0)?;
            client.execute(&shop.sql("UPDATE $t SET n = n + 1 WHERE id = ?"), &[&id])?;
        }
        Ok(())
    };
    shop.tm.run(work).unwrap();
    let query = shop.sql("SELECT count(*) FROM $t WHERE n = 1");
    assert_eq!(numbers(&shop.pool.get().unwrap(), &query), [600]);
}

#[test]
fn rows_that_outlive_their_transaction_end_in_an_error_after_one_batch() {
    let shop = filled(600);
    let client = shop.source.client().unwrap();
    client.begin().unwrap();
    let rows = client.rows(&shop.sql("SELECT id FROM $t"), &[]).unwrap();
    client.commit().unwrap();
    let mut rows: Vec<_> = rows.collect();
    says(rows.pop().unwrap().unwrap_err(), "the rows were closed");
    assert_eq!(rows.into_iter().flatten().count(), 256);
}

#[test]
fn a_connection_has_64_results_open_and_no_more() {
    let shop = filled(300);
    let (client, query) = (shop.pool.get().unwrap(), shop.sql("SELECT id FROM $t"));
    let mut open: Vec<_> = (0..64).map(|_| client.rows(&query, &[]).unwrap()).collect();
    says(client.rows(&query, &[]).unwrap_err(), "at most 64 results");
    open.pop();
    assert_eq!(client.query(&query, &[]).unwrap().len(), 300);
}

#[test]
fn a_call_and_an_answer_take_64_mib_and_the_connection_outlives_a_larger_one() {
    let client = crate::rig::source("jdbc:h2:mem:").identity("large").client().unwrap();
    let (limit, length) = (64_u32 << 20, "SELECT OCTET_LENGTH(CAST(? AS VARBINARY(1000000)))");
    client.query_one(length, &[&vec![0_u8; limit as usize - 200]]).unwrap();
    let error = client.query_one(length, &[&vec![0_u8; limit as usize]]).unwrap_err();
    assert_eq!((error.kind(), error.xa_code()), (ErrorKind::Invalid, None));
    let wide = |columns| format!("SELECT {}", vec!["SPACE(1000000)"; columns].join(", "));
    assert_eq!(client.query_one(&wide(67), &[]).unwrap().values().len(), 67);
    says(client.query_one(&wide(68), &[]).unwrap_err(), "the limit is 67108864");
    assert_eq!(numbers(&client, "SELECT 1"), [1]);
}

#[test]
fn an_error_has_its_sql_state_and_a_duplicate_key_leaves_the_transaction_whole() {
    let shop = Shop::new(derby());
    let work = || {
        shop.insert(1)?;
        let error = shop.insert(1).unwrap_err();
        let error = crate::rig::jdbc_error(&error);
        let facts = (error.kind(), error.sql_state(), error.vendor_code(), error.xa_code());
        assert_eq!(facts, (ErrorKind::Database, Some("23505"), Some(20_000), None));
        let bad = shop.pool.get()?.execute("VALUES CAST(? AS DATE)", &[&Value::Date(text("soon"))]);
        says(bad.unwrap_err(), "parameter 1 is no well-formed DATE");
        shop.insert(2)
    };
    shop.tm.run(work).unwrap();
    assert_eq!(shop.ids(), [1, 2]);
    let client = shop.pool.get().unwrap();
    says(client.query_opt(&shop.sql("SELECT * FROM $t"), &[]).unwrap_err(), "more than one row");
    says(client.query_one(&shop.sql("SELECT * FROM $t WHERE id = 3"), &[]).unwrap_err(), "no row");
}
