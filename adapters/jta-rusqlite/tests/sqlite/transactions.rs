//! What an application can do inside a transaction, and what comes of it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use jta_rusqlite::SqliteSource;
use jta_tm::Attribute;
use jta_xa::{Gate, XaConnection, XaDataSource};

use crate::shop::{Result, Shop, fails};

#[test]
fn both_commit_or_neither() {
    let shop = Shop::new();
    shop.tm.run(|| shop.order(1)).unwrap();
    fails(shop.tm.run(|| shop.order(2).and(shop.order(1))), "UNIQUE");
    assert_eq!(shop.counts(), (1, 1));
}

#[test]
fn a_statement_that_ends_the_transaction_commits_nothing_even_if_its_error_is_ignored() {
    let shop = Shop::new();
    for sql in [
        "COMMIT",
        "END; INSERT INTO orders VALUES (7)",
        "ROLLBACK",
        "ROLLBACK; INSERT INTO orders VALUES (7)",
        "ROLLBACK; BEGIN; INSERT INTO orders VALUES (7)",
        "ROLLBACK; SAVEPOINT s; INSERT INTO orders VALUES (7); RELEASE s",
        "INSERT OR ROLLBACK INTO orders VALUES (1)",
    ] {
        let result = shop.tm.run(|| -> Result {
            shop.order(1)?;
            assert!(shop.sql(sql).is_err(), "{sql}");
            assert!(shop.sql("INSERT INTO orders VALUES (8)").is_err(), "{sql}");
            Ok(())
        });
        fails(result, "SQLite has rolled the transaction back");
        assert_eq!(shop.counts(), (0, 0), "{sql}");
    }
    shop.tm.run(|| shop.order(1)).unwrap();
    assert_eq!(shop.counts(), (1, 1));
}

#[test]
fn a_failed_statement_and_a_savepoint_leave_the_rest_in_place() {
    let shop = Shop::new();
    let result = shop.tm.run(|| {
        shop.order(1)?;
        fails(shop.sql("INSERT INTO orders VALUES (1)"), "UNIQUE");
        shop.sql("SAVEPOINT s; INSERT INTO orders VALUES (2); ROLLBACK TO s; RELEASE s")
    });
    result.unwrap();
    assert_eq!(shop.counts(), (1, 1));
}

#[test]
fn a_nested_scope_undoes_only_its_own_work() {
    let shop = Shop::new();
    let nested = shop.tm.scope(Attribute::Nested);
    let result = shop.tm.run(|| {
        fails(nested.run(|| shop.order(1).and(shop.sql("INSERT INTO nowhere"))), "incomplete");
        nested.run(|| shop.order(2))?;
        fails(nested.run(|| shop.order(3).and(shop.order(2))), "UNIQUE");
        fails(shop.orders.get()?.with(|_| nested.run(|| shop.order(5))), "inside `with`");
        shop.order(4)
    });
    result.unwrap();
    assert_eq!(shop.counts(), (2, 2));
}

#[test]
fn a_read_only_scope_writes_nothing_and_its_snapshot_does_not_move() {
    let shop = Shop::new();
    let reader = shop.tm.scope(Attribute::Required).read_only();
    fails(reader.run(|| shop.sql("INSERT INTO orders VALUES (1)")), "readonly");
    let defiant = "PRAGMA query_only = OFF; INSERT INTO orders VALUES (1)";
    reader.run(|| shop.sql(defiant)).unwrap_err();
    reader.run(|| shop.sql("COMMIT; BEGIN").or(Result::Ok(()))).unwrap_err();
    fails(reader.snapshot(&[&shop.orders]).run(|| Result::Ok(())), "journal_mode = WAL");

    shop.sql("PRAGMA journal_mode = WAL").unwrap();
    shop.tm.run(|| shop.order(1)).unwrap();
    let seen = reader.snapshot(&[&shop.orders, &shop.stock]).run(|| -> Result<(u32, usize)> {
        shop.tm.scope(Attribute::RequiresNew).run(|| shop.order(2))?;
        let count = "SELECT count(*) FROM orders";
        let orders = shop.orders.get()?.query_row(count, [], |row| row.get(0))?;
        Ok((orders, shop.stock.get()?.scan("")?.len()))
    });
    assert_eq!((seen.unwrap(), shop.counts()), ((1, 1), (2, 2)));
}

#[test]
fn a_deferred_foreign_key_that_fails_at_the_commit_rolls_both_back() {
    let shop = Shop::new();
    let table = "CREATE TABLE line (id REFERENCES orders DEFERRABLE INITIALLY DEFERRED)";
    shop.sql(&format!("PRAGMA foreign_keys = ON; {table}")).unwrap();
    let result = shop.tm.run(|| shop.order(1).and(shop.sql("INSERT INTO line VALUES (2)")));
    fails(result, "FOREIGN KEY");
    assert_eq!(shop.counts(), (0, 0));
}

#[test]
fn a_timeout_stops_an_endless_statement_and_a_wait_for_the_lock() {
    let shop = Shop::new();
    let scope = shop.tm.scope(Attribute::Required).timeout(Duration::from_millis(300));
    let endless =
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT max(i) FROM n";
    scope.run(|| shop.order(1).and(shop.sql(endless))).unwrap_err();
    let outsider = shop.outsider();
    outsider.execute_batch("BEGIN IMMEDIATE").unwrap();
    scope.run(|| shop.order(1)).unwrap_err();
    outsider.execute_batch("ROLLBACK").unwrap();
    assert_eq!(shop.counts(), (0, 0));
}

#[test]
fn a_transaction_that_gives_up_on_a_writer_or_on_a_reader_is_tried_again() {
    let shop = Shop::with_busy_timeout(Duration::from_millis(50));
    // With a rollback journal, a reader holds up only the commit.
    for (id, lock) in [(1, "BEGIN IMMEDIATE"), (2, "BEGIN; SELECT * FROM orders")] {
        let (outsider, mut tries) = (shop.outsider(), 0);
        let result = shop.tm.scope(Attribute::Required).run_retrying(100, || {
            tries += 1;
            match tries {
                1 => outsider.execute_batch(lock)?,
                2 => outsider.execute_batch("ROLLBACK")?,
                _ => {}
            }
            shop.order(id)
        });
        result.unwrap();
        assert!(tries >= 2);
        assert_eq!(shop.counts(), (id, id as usize));
    }
}

#[test]
fn a_call_from_inside_with_fails_at_once_and_a_panic_there_rolls_back() {
    let shop = Shop::new();
    let inside = || shop.orders.get()?.with(|_| shop.order(1));
    fails(shop.tm.run(inside), "inside `with`");
    let panics = || shop.order(1).and(shop.orders.get()?.with(|_| -> Result { panic!("oops") }));
    let result = catch_unwind(AssertUnwindSafe(|| shop.tm.run(panics)));
    assert!(!matches!(result, Ok(Ok(()))));
    assert_eq!(shop.counts(), (0, 0));
    shop.tm.run(|| shop.order(1)).unwrap();
}

#[test]
fn a_scope_inside_with_cannot_write_through_the_connection_of_another() {
    let shop = Shop::new();
    let inside = |attribute, prepared_before: bool| {
        shop.orders.get()?.with(|db| -> Result {
            let insert = "INSERT INTO orders VALUES (9)";
            let early = prepared_before.then(|| db.prepare(insert)).transpose()?;
            shop.tm.scope(attribute).run(|| {
                early.map_or_else(|| db.prepare(insert), Ok)?.execute([])?;
                Ok(())
            })
        })
    };
    for prepared_before in [false, true] {
        inside(Attribute::Required, prepared_before).unwrap_err();
        for attribute in [Attribute::RequiresNew, Attribute::NotSupported] {
            let outer = || inside(attribute, prepared_before).or(Result::Ok(()));
            shop.tm.run(outer).unwrap_err();
        }
        fails(shop.tm.run(|| inside(Attribute::Nested, prepared_before)), "inside `with`");
        assert_eq!(shop.counts(), (0, 0));
    }
}

#[test]
fn a_local_transaction_that_is_left_open_does_not_reach_the_next_borrower() {
    let shop = Shop::new();
    shop.sql("BEGIN; INSERT INTO orders VALUES (1)").unwrap();
    shop.sql("INSERT INTO orders VALUES (2)").unwrap();
    assert_eq!(shop.counts(), (1, 0));
}

#[test]
fn settings_that_could_lose_a_commit_are_overridden_or_refused() {
    let shop = Shop::new();
    let other = shop.folder.path().join("other.db");
    std::fs::write(&other, "").unwrap();
    let attach = format!("ATTACH '{}' AS other", other.display());
    for (setting, undo, words) in [
        ("PRAGMA journal_mode = OFF", "PRAGMA journal_mode = DELETE", "journal_mode = off"),
        ("PRAGMA journal_mode = MEMORY", "PRAGMA journal_mode = DELETE", "journal_mode = memory"),
        (attach.as_str(), "DETACH other", "attached database \"other\""),
    ] {
        shop.sql(setting).unwrap();
        let refused = || shop.sql("INSERT INTO orders VALUES (1)").map(|()| panic!("it has run"));
        fails(shop.tm.run(refused), words);
        shop.sql(undo).unwrap();
        assert_eq!(shop.counts(), (0, 0));
    }
    fails(shop.tm.run(|| shop.order(1).and(shop.sql(&attach))), "attached database");
    shop.sql("DETACH other").unwrap();
    shop.sql(&format!("ATTACH 'file:{}?mode=ro' AS other", other.display())).unwrap();
    shop.sql("PRAGMA synchronous = OFF").unwrap();
    let level = shop.tm.run(|| -> Result<u32> {
        shop.order(1)?;
        Ok(shop.orders.get()?.query_row("PRAGMA synchronous", [], |row| row.get(0))?)
    });
    assert_eq!(level.unwrap(), 3);
}

#[test]
fn only_a_file_that_is_there_and_is_a_database_is_taken() {
    for name in ["", ":memory:", "file:a?mode=memory"] {
        fails(SqliteSource::open(name), "is not the path of a file");
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.db");
    std::fs::write(&path, [b'x'; 4096]).unwrap();
    fails(SqliteSource::open(&path), "not a database");
    assert_eq!(std::fs::read(&path).unwrap(), [b'x'; 4096]);

    std::fs::remove_file(&path).unwrap();
    let source = SqliteSource::open(&path).unwrap();
    let inspector = SqliteSource::open_for_inspection(&path).unwrap().connect().unwrap();
    fails(inspector.client(Gate::open()).execute_batch("CREATE TABLE t (a)"), "readonly");
    std::fs::remove_file(&path).unwrap();
    fails(source.connect(), "a.db");
    assert!(!path.exists());
}
