//! What one borrower leaves in a session, and what the next finds there.

use jta_pool::Pool;
use jta_postgres::IsolationLevel;
use jta_servers::{MariaDb, MySql, Settings, wait_until};
use jta_tm::{Manager, MemoryLog};
use jta_xa::{Flags, Gate, XaConnection, XaDataSource, XaResource};

use crate::driver::{Driver, RUNTIME, Setup, Source};
use crate::outcomes::Bank;
use crate::rig::{Rig, fresh, insert, update, with_table};

fn pool_of_one(rig: &Rig) -> (Manager, Pool<Source>) {
    let tm = Manager::with_log(MemoryLog::new()).unwrap();
    let pool = Pool::builder().max_size(1).build(&tm, "ours", rig.source.clone()).unwrap();
    (tm, pool)
}

/// Statements after which a session is not in auto-commit, although their text does not say so.
/// Those that open a transaction lock `row`.
fn leaving_auto_commit(rig: &Rig, row: &str) -> Vec<String> {
    let lock = update(row);
    if rig.driver.is_postgres() {
        return vec![
            format!(r"SELECT '\''; BEGIN; {lock}; --'"),
            r"SELECT '\''; BEGIN; SELECT 1 / 0; --'".to_owned(),
        ];
    }
    let call = |body: &str| {
        let name = fresh();
        rig.sql(&format!("CREATE PROCEDURE {name}() BEGIN {body}; END"));
        format!("CALL {name}()")
    };
    let (table, branch) = (fresh(), fresh());
    rig.sql(&format!("CREATE TABLE {table} (n int)"));
    vec![
        call(&format!("START TRANSACTION; {lock}; INSERT INTO item VALUES (NULL, ''); COMMIT")),
        call(&format!("START TRANSACTION; {lock}")),
        call("SET autocommit = 0"),
        "EXECUTE IMMEDIATE 'SET autocommit = 0'".to_owned(),
        "SET `autocommit` = 0".to_owned(),
        format!("EXECUTE IMMEDIATE 'XA START \"{branch}\"'; {lock}"),
        format!("BEGIN NOT ATOMIC START TRANSACTION; {lock}; SIGNAL SQLSTATE '45000'; END"),
        format!("IF true THEN START TRANSACTION; {lock}; END IF"),
        format!("LOCK TABLES {table} WRITE"),
        "SET completion_type = CHAIN; BEGIN; COMMIT".to_owned(),
        format!("SET sql_select_limit = 0; {}", call("SET autocommit = 0")),
    ]
}

fn the_next_borrower_is_in_auto_commit_whatever_the_last_one_ran(driver: Driver) {
    let rig = Rig::new(driver);
    let ((_tm, pool), row) = (pool_of_one(&rig), rig.row());
    for sql in leaving_auto_commit(&rig, &row) {
        // An async client that is dropped outside a runtime cannot ask the server.
        for (prepared, in_runtime) in [(false, true), (true, true), (false, false)] {
            let mut client = pool.get().unwrap();
            if driver.is_postgres() {
                client.run("SET standard_conforming_strings = off").unwrap();
            }
            let _ = if prepared { client.query(&sql, &[]) } else { client.run(&sql) };
            let entered = in_runtime.then(|| RUNTIME.enter());
            drop(client);
            drop(entered);
            wait_until("the abandoned lock is free", || !rig.is_locked(&row));
            let key = fresh();
            pool.get().unwrap().run(&insert(&key)).unwrap_or_else(|error| panic!("{sql}: {error}"));
            assert!(rig.has(&key), "{sql}");
        }
    }
}

fn a_procedure_that_leaves_nothing_open_keeps_its_session_and_its_row_count(driver: Driver) {
    let (rig, name) = (Rig::new(driver), fresh());
    let ((_tm, pool), row) = (pool_of_one(&rig), rig.row());
    rig.sql(&format!(
        "CREATE PROCEDURE {name}() BEGIN START TRANSACTION; COMMIT; {}; END",
        update(&row)
    ));
    let _entered = RUNTIME.enter();
    let mut client = pool.get().unwrap();
    client.run(&format!("SET @kept = 'yes', sql_select_limit = 1; CALL {name}()")).unwrap();
    assert_eq!(client.run("SELECT ROW_COUNT()").unwrap().unwrap(), "1");
    drop(client);
    assert_eq!(pool.get().unwrap().run("SELECT @kept").unwrap().unwrap(), "yes");
}

fn a_connection_is_reusable_again_once_auto_commit_is_back_on(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let connection = rig.connect();
    let mut client = connection.client(Gate::open());
    client.run("EXECUTE IMMEDIATE 'SET autocommit = 0'").unwrap();
    assert!(!connection.is_reusable());
    client.run("SET autocommit = 1").unwrap();
    connection.ping().unwrap();
    assert!(connection.is_reusable());

    client.run("EXECUTE IMMEDIATE 'SET autocommit = 0'").unwrap();
    connection.rollback(&connection.begin("SELECT 1")).unwrap();
    client.run(&insert(&key)).unwrap();
    assert!(connection.is_reusable_on(driver) && rig.has(&key));
}

fn what_a_procedure_does_to_auto_commit_in_a_branch_ends_with_it(driver: Driver) {
    let (rig, name) = (Rig::new(driver), fresh());
    rig.sql(&format!("CREATE PROCEDURE {name}() SET autocommit = 0"));
    let bank = Bank::new(&rig);
    for alone in [true, false] {
        let (key, next) = (fresh(), fresh());
        let work = format!("CALL {name}(); {}", insert(&key));
        bank.commit((!alone).then_some(&key), |client| drop(client.run(&work).unwrap())).unwrap();
        bank.ours.get().unwrap().run(&insert(&next)).unwrap();
        assert!(rig.has(&key) && rig.has(&next));
    }
}

#[test]
fn a_begin_that_an_earlier_borrower_prepared_does_not_reach_the_next() {
    let source = jta_postgres::PgSource::new(Rig::new(Driver::Postgres).database.url()).unwrap();
    let connection = source.connect().unwrap();
    let begin = connection.client(Gate::open()).prepare("BEGIN").unwrap();
    assert!(connection.is_reusable());
    connection.client(Gate::open()).execute(&begin, &[]).unwrap();
    assert!(!connection.is_reusable());
}

fn settings_that_a_borrower_leaves_break_none_of_the_adapters_statements(driver: Driver) {
    let postgres = [
        "SET search_path = nowhere",
        "SET standard_conforming_strings = off; SET bytea_output = escape; SET DateStyle = German",
        "SET default_transaction_read_only = on",
        "SET default_transaction_isolation = serializable; SET default_transaction_deferrable = on",
        "RESET ALL",
        "DISCARD ALL",
    ];
    let mariadb = [
        "USE mysql",
        "SET sql_mode = 'ORACLE,EMPTY_STRING_IS_NULL,NO_BACKSLASH_ESCAPES'",
        "SET sql_select_limit = 0, sql_safe_updates = 1",
        "SET completion_type = CHAIN",
        "SET completion_type = 'RELEASE'",
        "SET NAMES latin1",
    ];
    for last_resource in [false, true] {
        let rig = Rig::new(driver).with(Setup { last_resource, ..Setup::default() });
        let table = format!("{}.item", driver.pick("public", rig.database.name()));
        let write = |key: &str| insert(key).replace("item", &table);
        for setting in driver.pick(postgres, mariadb) {
            let (bank, keys) = (Bank::new(&rig), [fresh(), fresh(), fresh(), fresh(), fresh()]);
            let _entered = RUNTIME.enter();
            bank.ours.get().unwrap().run(setting).unwrap();
            for (key, alone) in keys.iter().zip([false, true]) {
                let result = bank.commit((!alone).then_some(key), |client| {
                    client.run(&write(key)).unwrap();
                });
                result.unwrap_or_else(|error| panic!("{setting}: {error}"));
            }
            let mut client = bank.ours.get().unwrap();
            client.run_locally(&write(&keys[2]), Some(true)).unwrap();
            client.run_locally(&write(&keys[4]), Some(false)).unwrap();
            client.run(&write(&keys[3])).unwrap();
            assert_eq!(keys.map(|key| rig.has(&key)), [true, true, true, true, false], "{setting}");
            assert!(bank.tm.unfinished().is_empty(), "{setting}");
        }
    }
}

fn a_session_that_was_left_read_only_still_finishes_branches(driver: Driver) {
    let rig = Rig::new(driver);
    let connection = rig.connect();
    let setting = "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY";
    connection.run(driver.pick(setting, "SET SESSION TRANSACTION READ ONLY")).unwrap();
    for commit in [true, false] {
        let key = fresh();
        let xid = rig.connect().prepared(&insert(&key));
        if commit { connection.commit(&xid, false) } else { connection.rollback(&xid) }.unwrap();
        assert_eq!((rig.has(&key), connection.lists(&xid)), (commit, false));
    }
    connection.commit(&connection.ended("SELECT count(*) FROM item"), true).unwrap();
    let reader = driver.pick("SELECT txid_current()", "SELECT count(*) FROM item");
    connection.commit(&connection.prepared(reader), false).unwrap();
}

fn the_isolation_level_of_the_source_outlasts_a_reset_by_the_application(driver: Driver) {
    let setup = Setup { isolation_level: Some(IsolationLevel::Serializable), ..Setup::default() };
    let connection = Rig::new(driver).with(setup).connect();
    for reset in ["RESET ALL", "DISCARD ALL"] {
        connection.run(reset).unwrap();
        let xid = connection.begin("SELECT 1");
        assert_eq!(connection.run("SHOW transaction_isolation").unwrap().unwrap(), "serializable");
        connection.rollback(&xid).unwrap();
    }
}

#[test]
fn a_server_that_starts_sessions_outside_auto_commit_loses_no_write() {
    let server = MariaDb::start_with(Settings::new().set("autocommit", 0));
    let database = with_table(server.default_database());
    database.sql("CREATE USER app@'127.0.0.1'; GRANT SELECT, INSERT, UPDATE, CREATE ON *.* TO app@'127.0.0.1'");
    let url = database.url().replace("root@", "app@");
    for start in ["SET completion_type = CHAIN", "SET autocommit = 1; START TRANSACTION"] {
        database.sql(&format!("SET GLOBAL init_connect = '{start}'"));
        for driver in Driver::MARIADB {
            let (connection, key) = (driver.source(&url).connect().unwrap(), fresh());
            connection.run(&insert(&key)).unwrap();
            assert_eq!(database.number(&format!("SELECT count(*) FROM item WHERE k = '{key}'")), 1);
            connection.commit(&connection.ended(&insert(&fresh())), true).unwrap();
            assert!(!connection.reset().unwrap(), "only a new session runs init_connect");
        }
    }
}

fn a_reset_leaves_nothing_of_the_last_borrower_and_all_of_the_adapters_own(driver: Driver) {
    let setup = Setup { isolation_level: Some(IsolationLevel::Serializable), ..Setup::default() };
    let (rig, name) = (Rig::new(driver).with(setup), fresh());
    let tm = Manager::with_log(MemoryLog::new()).unwrap();
    let hook = driver.pick("SET app.hook = 'ran'", "SET @hook = 'ran'");
    let pool = Pool::<Source>::builder()
        .max_size(1)
        .reset_sessions(true)
        .on_connect(move |mut client| client.run(hook).map(drop))
        .build(&tm, "ours", rig.source.clone())
        .unwrap();
    let account = driver.pick("postgres", "root@'127.0.0.1'");
    rig.sql(&format!("CREATE ROLE {name}; GRANT {name} TO {account}"));
    let (state, litter, lock) = if driver.is_postgres() {
        (
            "SELECT concat(current_user, current_setting('search_path'), \
             current_setting('app.hook'), current_setting('transaction_isolation'), \
             current_setting('client_connection_check_interval'), \
             (SELECT count(*) FROM pg_listening_channels()), (SELECT count(*) FROM pg_cursors \
             WHERE is_holdable))",
            format!(
                "CREATE TEMP TABLE scratch (n int); PREPARE mine AS SELECT 1; LISTEN news; \
                 DECLARE kept CURSOR WITH HOLD FOR SELECT 1; SET search_path = nowhere; \
                 SELECT pg_advisory_lock(hashtext('{name}')); SET app.hook = 'changed'; \
                 SET default_transaction_isolation = 'read committed'; SET ROLE {name}"
            ),
            format!("SELECT pg_try_advisory_xact_lock(hashtext('{name}'))::int"),
        )
    } else {
        (
            "SELECT CONCAT_WS(',', CURRENT_ROLE(), DATABASE(), @hook, @left, @@tx_isolation, \
             @@sql_mode, @@time_zone, @@character_set_results, @@pseudo_slave_mode + 0)",
            format!(
                "CREATE TEMPORARY TABLE scratch (n int); PREPARE mine FROM 'SELECT 1'; \
                 DO GET_LOCK('{name}', 0); SET @hook = 'changed', @left = 1, sql_mode = '', \
                 time_zone = '+05:00', NAMES latin1; USE mysql; \
                 SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED; SET ROLE {name}"
            ),
            format!("SELECT IS_FREE_LOCK('{name}')"),
        )
    };
    let as_new = pool.get().unwrap().query(state, &[]).unwrap().unwrap();
    assert!(as_new.contains("ran") && as_new.to_lowercase().contains("serializable"), "{as_new}");
    for _ in 0..2 {
        pool.get().unwrap().run(&litter).unwrap();
        assert_eq!(pool.get().unwrap().query(state, &[]).unwrap().unwrap(), as_new);
        wait_until("the session's lock is free", || rig.sql(&lock).unwrap() == "1");
        let key = fresh();
        tm.run(|| pool.get()?.run(&insert(&key))).unwrap();
        assert!(rig.has(&key));
    }
}

fn a_reset_keeps_the_physical_connection(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let (connection, id) =
        (rig.connect(), driver.pick("SELECT pg_backend_pid()", "SELECT CONNECTION_ID()"));
    let before = connection.run(id).unwrap();
    connection.commit(&connection.ended("SELECT 1"), true).unwrap();
    assert!(connection.reset().unwrap());
    assert_eq!(connection.run(id).unwrap(), before);
    rig.connect().commit(&connection.prepared(&insert(&key)), false).unwrap();
    assert!(rig.has(&key));
}

fn the_generation_changes_when_another_session_takes_the_work(driver: Driver) {
    let connection = Rig::new(driver).connect();
    let first = connection.session_generation();
    connection.commit(&connection.prepared(&insert(&fresh())), false).unwrap();
    assert_eq!(connection.session_generation(), first);

    let xid = connection.begin("SELECT 1");
    connection.recover(Flags::FULL_SCAN).unwrap();
    connection.rollback(&xid).unwrap();
    assert_ne!(connection.session_generation(), first);
}

fn mysql_tells_its_state_and_is_reset_like_mariadb(driver: Driver) {
    let rig = Rig::on(driver, &with_table(MySql::shared().database()));
    let ((_tm, pool), _entered) = (pool_of_one(&rig), RUNTIME.enter());
    for (body, stays) in
        [("START TRANSACTION", false), ("SET autocommit = 0", false), ("DO 1", true)]
    {
        let (name, key) = (fresh(), fresh());
        rig.sql(&format!("CREATE PROCEDURE {name}() {body}"));
        pool.get().unwrap().run(&format!("SET @kept = 'yes'; CALL {name}()")).unwrap();
        pool.get().unwrap().run(&insert(&key)).unwrap();
        assert!(rig.has(&key), "{body}");
        assert_eq!(pool.get().unwrap().run("SELECT @kept").unwrap().is_some(), stays, "{body}");
    }
    let (connection, key) = (rig.connect(), fresh());
    connection.run("SET @kept = 'yes'; USE mysql").unwrap();
    let resets = driver == Driver::MySql || driver.is_diesel();
    assert_eq!(connection.reset().unwrap(), resets);
    if resets {
        assert_eq!(connection.run("SELECT @kept").unwrap(), None);
        rig.connect().commit(&connection.prepared(&insert(&key)), false).unwrap();
        assert!(rig.has(&key));
    }
}

#[test]
fn a_lock_on_the_whole_server_ends_with_its_borrower() {
    let server = MariaDb::start();
    let database = with_table(server.default_database());
    for &driver in Driver::MARIADB {
        let rig = Rig::on(driver, &database);
        let ((_tm, pool), _entered) = (pool_of_one(&rig), RUNTIME.enter());
        for sql in ["FLUSH TABLES WITH READ LOCK", "BACKUP STAGE START; BACKUP STAGE BLOCK_COMMIT"]
        {
            pool.get().unwrap().run(sql).unwrap();
            let key = fresh();
            pool.get().unwrap().run(&insert(&key)).unwrap_or_else(|error| panic!("{sql}: {error}"));
            assert!(rig.has(&key), "{sql}");
        }
    }
}

on!(every_driver:
    the_next_borrower_is_in_auto_commit_whatever_the_last_one_ran,
    settings_that_a_borrower_leaves_break_none_of_the_adapters_statements,
    a_session_that_was_left_read_only_still_finishes_branches,
    a_reset_leaves_nothing_of_the_last_borrower_and_all_of_the_adapters_own,
    the_generation_changes_when_another_session_takes_the_work,
);
on!([Postgres, TokioPostgres, SqlxPostgres, MySql]: a_reset_keeps_the_physical_connection);
on!(postgres: the_isolation_level_of_the_source_outlasts_a_reset_by_the_application);
on!(mariadb:
    mysql_tells_its_state_and_is_reset_like_mariadb,
    a_procedure_that_leaves_nothing_open_keeps_its_session_and_its_row_count,
    a_connection_is_reusable_again_once_auto_commit_is_back_on,
    what_a_procedure_does_to_auto_commit_in_a_branch_ends_with_it,
);
