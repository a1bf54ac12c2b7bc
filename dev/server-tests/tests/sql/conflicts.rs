//! Failures that running the work again cures, when the work just returns the driver's error.

use jta_mysql::Queryable;
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_servers::{MariaDb, MySql, Settings};
use jta_tm::{Attribute, Manager, MemoryLog};
use jta_xa::{BoxError, Flags, Gate, XaCode, XaConnection, XaDataSource, XaResource};

use crate::driver::{Client, Driver, Setup, Value};
use crate::outcomes::Bank;
use crate::rig::{Outsider, Rig, code, fails, fresh, insert, update, with_table, xid};

/// Runs `work` with one retry, and returns its result and how often it ran.
fn with_one_retry(
    bank: &Bank,
    mut work: impl FnMut(&mut dyn Client, u32) -> Value,
) -> (Value, u32) {
    let mut tries = 0;
    let result = bank.tm.scope(Attribute::Required).run_retrying(1, || {
        tries += 1;
        work(&mut *bank.ours.get()?, tries)
    });
    (result, tries)
}

fn lock_statements(driver: Driver, row: &str) -> [String; 2] {
    // MySQL raises this timeout to a second.
    let limit = driver.pick("SET LOCAL lock_timeout = 1", "SET innodb_lock_wait_timeout = 0");
    [
        format!("SELECT v FROM item WHERE k = '{row}' FOR UPDATE NOWAIT"),
        format!("{limit}; {}", update(row)),
    ]
}

fn is_retried_once_the_lock_is_free(rig: &Rig) {
    let (bank, row, mut rival) = (Bank::new(rig), rig.row(), Outsider::new(&rig.database));
    for sql in lock_statements(rig.driver, &row) {
        let key = fresh();
        rival.run("BEGIN");
        rival.run(&update(&row));
        let (result, tries) = with_one_retry(&bank, |client, tries| {
            if tries == 2 {
                rival.run("ROLLBACK");
            }
            client.run(&insert(&key))?;
            client.run(&sql)
        });
        assert_eq!((result.map(drop).map_err(|error| error.to_string()), tries), (Ok(()), 2));
        assert!(rig.has(&key));
    }
}

fn a_lock_that_was_not_granted_in_time_is_retried(driver: Driver) {
    is_retried_once_the_lock_is_free(&Rig::new(driver));
}

#[test]
fn a_lock_that_mysql_has_not_granted_in_time_is_retried() {
    is_retried_once_the_lock_is_free(&Rig::on(
        Driver::MySql,
        &with_table(MySql::shared().database()),
    ));
}

#[test]
fn a_lock_timeout_that_rolls_the_whole_branch_back_is_retried_and_never_half_committed() {
    lock_timeouts_roll_the_whole_branch_back(Driver::MARIADB);
}

pub(crate) fn lock_timeouts_roll_the_whole_branch_back(drivers: &[Driver]) {
    let server = MariaDb::start_with(Settings::new().set("innodb_rollback_on_timeout", "ON"));
    let database = with_table(server.default_database());
    for &driver in drivers {
        let rig = Rig::on(driver, &database);
        is_retried_once_the_lock_is_free(&rig);

        let (row, keys, mut rival) = (rig.row(), [fresh(), fresh()], Outsider::new(&database));
        rival.run("BEGIN");
        rival.run(&update(&row));
        let result = Bank::new(&rig).commit(None, |client| {
            client.run(&insert(&keys[0])).unwrap();
            client.run(&lock_statements(driver, &row)[1]).unwrap_err();
            let _ = client.run(&insert(&keys[1]));
        });
        assert!(result.unwrap_err().is_transient());
        assert!(!rig.has(&keys[0]) && !rig.has(&keys[1]));
    }
}

fn a_lock_timeout_that_the_application_handles_costs_nothing(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let (bank, row, mut rival) = (Bank::new(&rig), rig.row(), Outsider::new(&rig.database));
    rival.run("BEGIN");
    rival.run(&update(&row));
    let [nowait, _] = lock_statements(driver, &row);
    let (result, tries) = with_one_retry(&bank, |client, _| {
        client.run(&insert(&key))?;
        client.run(&nowait).unwrap_err();
        Ok(None)
    });
    assert!(result.is_ok() && tries == 1 && rig.has(&key));

    let (result, tries) = with_one_retry(&bank, |client, _| {
        client.run(&nowait).unwrap_err();
        client.run(&insert(&key))
    });
    assert!(result.is_err() && tries == 1, "a duplicate key is no conflict");
}

#[test]
fn a_conflict_that_only_the_reader_of_a_mysql_stream_saw_is_transient() {
    let rig = Rig::new(Driver::MySql);
    let (row, mut rival, xid) = (rig.row(), Outsider::new(&rig.database), xid());
    rival.run("BEGIN");
    rival.run(&update(&row));
    let connection = jta_mysql::MySqlSource::new(rig.database.url()).unwrap().connect().unwrap();
    connection.start(&xid, Flags::NONE).unwrap();
    let mut client = connection.client(Gate::open());
    client.query_drop("SET innodb_lock_wait_timeout = 0").unwrap();
    let lock = format!("SELECT v FROM item WHERE k BETWEEN '{row}' AND '{row}0' FOR UPDATE");
    assert!(client.query_iter(lock).unwrap().next().unwrap().is_err());
    connection.end(&xid, Flags::FAIL).unwrap();
    assert_eq!(code(connection.rollback(&xid)), XaCode::RB_TRANSIENT);
}

fn one_retry_cures_every_statement_that_a_migration_has_outdated(driver: Driver) {
    let (rig, tables) = (Rig::new(driver), [fresh(), fresh()]);
    tables
        .iter()
        .for_each(|name| drop(rig.sql(&format!("CREATE TABLE {name} AS SELECT 'a' AS a"))));
    let read = |client: &mut dyn Client| {
        client.query(&format!("SELECT * FROM {}", tables[0]), &[])?;
        client.query(&format!("SELECT * FROM {}", tables[1]), &[])
    };
    let bank = Bank::new(&rig);
    let migrations = driver.pick(
        ["ADD b int", "ALTER a TYPE varchar(9)", "DROP b"],
        ["ADD b int", "MODIFY a varchar(9)", "DROP b"],
    );
    for migration in migrations {
        let mut clients = [bank.ours.get().unwrap(), bank.ours.get().unwrap()];
        clients.iter_mut().for_each(|client| drop(read(&mut **client).unwrap()));
        drop(clients);
        tables.iter().for_each(|name| drop(rig.sql(&format!("ALTER TABLE {name} {migration}"))));
        let (result, tries) = with_one_retry(&bank, |client, _| read(client));
        assert_eq!((result.unwrap().unwrap().as_str(), tries), ("a", driver.pick(2, 1)));

        // The pool's other connection has learnt from the first.
        let _first = bank.ours.get().unwrap();
        assert_eq!(with_one_retry(&bank, |client, _| read(client)).1, 1);
    }
}

fn a_deallocated_statement_is_retried_and_custom_types_still_work(driver: Driver) {
    let (rig, names) = (Rig::new(driver), [fresh(), fresh()]);
    names.iter().for_each(|name| drop(rig.sql(&format!("CREATE TYPE {name} AS ENUM ('a')"))));
    let bank = Bank::new(&rig);
    let read = |client: &mut dyn Client, n: usize| {
        client.query(&format!("SELECT 'a', 'a'::{}", names[n]), &[])
    };
    for n in [0, 1] {
        read(&mut *bank.ours.get().unwrap(), 0).unwrap();
        bank.ours.get().unwrap().run("DEALLOCATE ALL").unwrap();
        with_one_retry(&bank, |client, _| read(client, n)).0.unwrap();
    }
}

fn an_error_that_a_fresh_statement_has_too_is_not_retried(driver: Driver) {
    let bank = Bank::new(&Rig::new(driver));
    for sql in ["SELECT * FROM nowhere", "SELECT 1 FROM item WHERE nothing(k)"] {
        let (result, tries) = with_one_retry(&bank, |client, _| client.query(sql, &[]));
        assert!(result.is_err() && tries == 1, "{sql}");
    }
}

fn a_statement_that_mariadb_cannot_prepare_again_is_dropped_and_retried(driver: Driver) {
    let prepared = "SELECT variable_value FROM information_schema.session_status \
        WHERE variable_name = 'Com_stmt_prepare'";
    for number in [1615, 1243] {
        let (bank, name) = (Bank::new(&Rig::new(driver)), fresh());
        bank.ours
            .get()
            .unwrap()
            .run(&format!(
                "CREATE FUNCTION {name}(try text) RETURNS text BEGIN IF try = '1' THEN \
             SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = {number}; END IF; RETURN try; END"
            ))
            .unwrap();
        let mut counts = Vec::new();
        let (result, tries) = with_one_retry(&bank, |client, tries| {
            let result = client.query(&format!("SELECT {name}(?)"), &[&tries.to_string()]);
            counts.extend(result.is_ok().then(|| client.run(prepared).unwrap()));
            result
        });
        assert_eq!((result.unwrap().unwrap().as_str(), tries), ("2", 2));
        // diesel prepares the query that counts, too.
        let expected = if driver.is_diesel() { "3" } else { "2" };
        assert_eq!(counts, [Some(expected.to_owned())], "each try prepares the statement");
    }
}

#[test]
fn a_cached_postgres_statement_follows_its_parameter_to_a_new_type() -> Result<(), BoxError> {
    let (rig, table) = (Rig::new(Driver::Postgres), fresh());
    rig.sql(&format!("CREATE TABLE {table} (n int, t text)"));
    let tm = Manager::with_log(MemoryLog::new())?;
    let pool = Pool::new(&tm, "ours", PgSource::new(rig.database.url())?)?;
    let retrying = tm.scope(Attribute::Required);
    let (number, text) = (
        format!("INSERT INTO {table} (n) VALUES ($1)"),
        format!("DELETE FROM {table} WHERE t = $1"),
    );
    pool.get()?.execute(&number, &[&1_i32])?;
    rig.sql(&format!("ALTER TABLE {table} ALTER n TYPE bigint"));
    retrying.run(|| Ok::<_, BoxError>(pool.get()?.execute(&number, &[&i64::MAX])?))?;

    pool.get()?.execute(&text, &[&None::<&str>])?;
    rig.sql(&format!("ALTER TABLE {table} ALTER t TYPE bytea USING NULL"));
    /// A value that suits either type.
    #[derive(Debug)]
    struct Null;
    use jta_postgres::postgres::types::{IsNull, ToSql, Type, private::BytesMut, to_sql_checked};
    impl ToSql for Null {
        fn to_sql(&self, _: &Type, _: &mut BytesMut) -> Result<IsNull, BoxError> {
            Ok(IsNull::Yes)
        }

        fn accepts(_: &Type) -> bool {
            true
        }

        to_sql_checked!();
    }
    retrying.run_retrying(1, || Ok::<_, BoxError>(pool.get()?.execute(&text, &[&Null])?))?;
    Ok(())
}

#[test]
fn a_statement_object_that_the_work_prepares_is_fresh_in_the_retry() -> Result<(), BoxError> {
    let (rig, table) = (Rig::new(Driver::Postgres), fresh());
    rig.sql(&format!("CREATE TABLE {table} AS SELECT 1 AS a"));
    let tm = Manager::with_log(MemoryLog::new())?;
    let pool = Pool::new(&tm, "ours", PgSource::new(rig.database.url())?)?;
    let columns = || {
        let mut client = pool.get()?;
        let statement = client.prepare(&format!("SELECT * FROM {table}"))?;
        Ok::<_, BoxError>(client.query_one(&statement, &[])?.len())
    };
    assert_eq!(tm.run(columns)?, 1);
    rig.sql(&format!("ALTER TABLE {table} ADD b int"));
    assert_eq!(tm.scope(Attribute::Required).run_retrying(1, columns)?, 2);
    Ok(())
}

fn a_conflict_in_a_deferred_trigger_is_retried_on_every_path(driver: Driver) {
    for (last_resource, alone) in [(false, false), (false, true), (true, false)] {
        let (rig, name) =
            (Rig::new(driver).with(Setup { last_resource, ..Setup::default() }), fresh());
        rig.sql(&format!(
            "CREATE TABLE {name} (state text); \
             CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN \
             IF NEW.state <> '' THEN RAISE 'lost' USING ERRCODE = NEW.state; END IF; \
             RETURN NULL; END$$; \
             CREATE CONSTRAINT TRIGGER lose AFTER INSERT ON {name} INITIALLY DEFERRED \
             FOR EACH ROW EXECUTE FUNCTION {name}()"
        ));
        let bank = Bank::new(&rig);
        for state in ["40001", "40P01", "55P03"] {
            let key = fresh();
            let (result, tries) = with_one_retry(&bank, |client, tries| {
                if !alone {
                    bank.theirs.get()?.run(&insert(&key))?;
                }
                let state = if tries == 1 { state } else { "" };
                client.run(&format!("INSERT INTO {name} VALUES ('{state}')"))
            });
            assert_eq!((result.unwrap(), tries), (None, 2), "{state}");
            assert_eq!(bank.other.has(&key), !alone);
        }
    }
}

on!(postgres: a_conflict_in_a_deferred_trigger_is_retried_on_every_path);
fn a_conflict_is_retried_although_the_work_has_returned_to_a_savepoint(driver: Driver) {
    let rig = Rig::new(driver);
    let (bank, row, mut rival) = (Bank::new(&rig), rig.row(), Outsider::new(&rig.database));
    let [lock, _] = lock_statements(driver, &row);
    rival.run("BEGIN");
    rival.run(&update(&row));
    for (last, expected) in
        [("RELEASE SAVEPOINT s", 2), ("SELECT 'a'", 1), ("SELECT * FROM nowhere", 1)]
    {
        let (result, tries) = with_one_retry(&bank, |client, _| {
            client.run("SAVEPOINT s")?;
            let locked = client.run(&lock);
            client.run("ROLLBACK TO SAVEPOINT s")?;
            client.run(last).and(locked)
        });
        assert_eq!((result.is_err(), tries), (true, expected), "{last}");
    }
}

fn a_local_transaction_that_loses_a_deadlock_goes_no_further(driver: Driver) {
    let rig = Rig::new(driver);
    let (mine, theirs, key) = (rig.row(), rig.row(), fresh());
    let (connection, mut rival) = (rig.connect(), Outsider::new(&rig.database));
    // InnoDB rolls back the transaction that has changed the fewest rows.
    rival.run("BEGIN");
    (0..10).for_each(|_| drop(rival.run(&insert(&fresh()))));
    rival.run(&update(&theirs));
    let work = [update(&mine), update(&theirs), insert(&key)].join("\n");
    let result = std::thread::scope(|scope| {
        scope.spawn(|| {
            rig.wait_for_statement(&theirs);
            rival.run(&update(&mine));
            rival.run("ROLLBACK");
        });
        connection.client(Gate::open()).run_locally(&work, Some(true))
    });
    fails(result, "XA_RBDEADLOCK");
    assert!(!rig.has(&key) && connection.is_reusable());
    connection.run(&insert(&key)).unwrap();
    assert!(rig.has(&key));
}

on!(every_driver:
    a_conflict_is_retried_although_the_work_has_returned_to_a_savepoint,
    a_lock_that_was_not_granted_in_time_is_retried,
    one_retry_cures_every_statement_that_a_migration_has_outdated,
    an_error_that_a_fresh_statement_has_too_is_not_retried,
);
on!(postgres: a_deallocated_statement_is_retried_and_custom_types_still_work);
on!(mariadb:
    a_local_transaction_that_loses_a_deadlock_goes_no_further,
    a_lock_timeout_that_the_application_handles_costs_nothing,
    a_statement_that_mariadb_cannot_prepare_again_is_dropped_and_retried,
);
