//! What the bridge knows of pgjdbc, MariaDB's driver, H2 and HSQLDB.

use std::sync::{Arc, Mutex};

use jta_jdbc::{ErrorKind, IsolationLevel, JdbcSource, Value};
use jta_pool::Pool;
use jta_servers::{Database, Fault, MariaDb, Postgres, Proxy};
use jta_tm::Attribute;
use jta_xa::{Flags, Gate, XaCode, XaConnection, XaDataSource, XaResource};

use crate::rig::{Outcome, Shop, derby, fresh, jdbc_error, numbers, says, source, xid};
use crate::statements::{round_trip, usual_types};
use crate::transactions::time_out_in;

pub(crate) fn pgjdbc(database: &Database) -> JdbcSource {
    pgjdbc_at(database, database.port())
}

fn pgjdbc_at(database: &Database, port: u16) -> JdbcSource {
    let settings = "user=postgres&sslmode=disable&prepareThreshold=0";
    source(&format!("jdbc:postgresql://127.0.0.1:{port}/{}?{settings}", database.name()))
}

fn mariadb(database: &Database) -> JdbcSource {
    source(&format!("jdbc:mariadb://127.0.0.1:{}/{}?user=root", database.port(), database.name()))
}

fn h2() -> JdbcSource {
    source(&format!("jdbc:h2:mem:{};DB_CLOSE_DELAY=-1", fresh("db")))
}

fn hsqldb() -> JdbcSource {
    source(&format!("jdbc:hsqldb:mem:{};hsqldb.tx=mvcc", fresh("db")))
}

#[test]
fn every_driver_gives_back_the_usual_types_unchanged() {
    let bytes = |kind| (kind, Value::Bytes(vec![0, 255, 39]));
    let zoned =
        ("TIMESTAMP WITH TIME ZONE", Value::TimestampWithOffset("2024-03-31T02:30:00Z".into()));
    let unsigned = ("BIGINT UNSIGNED", Value::Decimal(u64::MAX.to_string()));
    for (source, more) in [
        (pgjdbc(&Postgres::shared().database()), [bytes("BYTEA"), zoned.clone()]),
        (mariadb(&MariaDb::shared().database()), [bytes("BLOB"), unsigned]),
        (h2(), [bytes("BLOB"), zoned.clone()]),
        (hsqldb(), [bytes("BLOB"), zoned]),
    ] {
        let columns = [usual_types(), more.to_vec()].concat();
        round_trip(&source.client().unwrap(), &columns);
    }
}

#[test]
fn sql_cannot_commit_a_branch_or_begin_a_transaction() {
    let everywhere = ["COMMIT", " /* ; */ commit work", "ROLLBACK", "START TRANSACTION", "begin"];
    let postgres = [
        "END",
        "SELECT 1; -- ;\nCOMMIT AND CHAIN",
        "SELECT E'\\''; ABORT",
        "SELECT '\\'; /* /* */ ' */ END",
        "SELECT $a$ ' $a$; PREPARE TRANSACTION 'x'",
    ];
    let definitions = ["SET AUTOCOMMIT TRUE", "CREATE TABLE more (id INT)", "TRUNCATE TABLE $t"];
    for (source, more) in [
        (pgjdbc(&Postgres::shared().database()), &postgres[..]),
        (mariadb(&MariaDb::shared().database()), &["SET @@autocommit = 1", "XA RECOVER"]),
        (h2(), &definitions),
        (hsqldb(), &definitions),
    ] {
        let shop = Shop::new(source);
        let work = || -> Outcome {
            shop.insert(1)?;
            for sql in everywhere.iter().chain(more) {
                assert_eq!(jdbc_error(&shop.run(sql).unwrap_err()).kind(), ErrorKind::Invalid);
            }
            shop.run("SELECT '; COMMIT' AS \"; END\" FROM $t")?;
            Err("roll back".into())
        };
        says(shop.tm.run(work).unwrap_err(), "roll back");
        says(shop.run("BEGIN").unwrap_err(), "begins or ends a transaction");
        assert_eq!(shop.ids(), [0; 0]);
    }
}

#[test]
fn a_procedure_that_leaves_a_transaction_open_poisons_no_connection() {
    let shop = Shop::new(mariadb(&MariaDb::shared().database()));
    for (name, end) in [("fails", "SIGNAL SQLSTATE '45000'"), ("returns", "SET autocommit = 0")] {
        let body = format!("START TRANSACTION; INSERT INTO $t VALUES (9, 0); {end};");
        shop.run(&format!("CREATE PROCEDURE {name}() BEGIN {body} END")).unwrap();
        says(shop.run(&format!("CALL {name}()")).unwrap_err(), "left a transaction open");
    }
    shop.insert(1).unwrap();
    assert_eq!(shop.ids(), [1]);
}

#[test]
fn a_deadlock_behind_rows_that_nobody_reads_fails_the_local_commit() {
    let shop = Shop::new(mariadb(&MariaDb::shared().database()));
    shop.run("INSERT INTO $t SELECT seq, 0 FROM seq_1_to_320").unwrap();
    let (loser, winner) = (shop.pool.get().unwrap(), shop.source.client().unwrap());
    // InnoDB rolls back the transaction that has written less.
    winner.begin().unwrap();
    winner.execute(&shop.sql("INSERT INTO $t SELECT seq, 0 FROM seq_1001_to_1200"), &[]).unwrap();
    loser.begin().unwrap();
    loser.execute(&shop.sql("INSERT INTO $t VALUES (0, 0)"), &[]).unwrap();
    let query = shop.sql("SELECT id, n, repeat('x', 1000) FROM $t ORDER BY id FOR UPDATE");
    let rows = loser.rows(&query, &[]).unwrap();
    winner.execute(&shop.sql("UPDATE $t SET n = 1 WHERE id = 1"), &[]).unwrap();
    winner.rollback().unwrap();
    drop(rows);
    let committed = loser.commit();
    assert!(!shop.ids().contains(&0));
    assert!(committed.unwrap_err().is_transient());
}

#[test]
fn postgres_reports_no_commit_after_a_failed_statement() {
    let shop = Shop::new(pgjdbc(&Postgres::shared().database()));
    let careless = || shop.insert(1).map(|()| drop(shop.run("SELECT 1 / 0")));
    says(shop.tm.run(careless).unwrap_err(), "22012");
    assert_eq!(shop.ids(), [0; 0]);
}

/// Runs `work` in a transaction that also writes to Derby, and so has two phases.
fn in_two_phases(shop: &Shop, mut work: impl FnMut() -> Outcome) -> Outcome {
    let (other, name) = (Shop::new(derby()), fresh("other"));
    let pool = Pool::new(&shop.tm, &name, derby())?;
    shop.tm.scope(Attribute::Required).run_retrying(1, || {
        pool.get()?.execute(&other.sql("INSERT INTO $t VALUES (1, 0)"), &[])?;
        work()
    })
}

#[test]
fn a_serialization_failure_at_the_vote_is_retried() {
    let database = Postgres::shared().database();
    let shop = Shop::new(pgjdbc(&database).isolation_level(IsolationLevel::Serializable));
    let mut tries = 0;
    let work = || {
        tries += 1;
        shop.run("INSERT INTO $t SELECT 1, count(*) FROM $t")?;
        if tries == 1 {
            let rival = "INSERT INTO $t SELECT 2, count(*) FROM $t";
            database
                .sql(&shop.sql(&format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {rival}; COMMIT")));
        }
        Ok(())
    };
    in_two_phases(&shop, work).unwrap();
    assert_eq!((tries, shop.ids()), (2, vec![1, 2]));
}

#[test]
fn a_role_that_is_switched_inside_the_transaction_still_commits() {
    let (database, login) = (Postgres::shared().database(), fresh("login"));
    database.sql(&format!(
        "CREATE ROLE {login}_tenant; CREATE ROLE {login} LOGIN NOINHERIT IN ROLE {login}_tenant;
         GRANT ALL ON SCHEMA public TO {login}"
    ));
    let shop = Shop::new(pgjdbc(&database).user(&login));
    shop.run(&format!("GRANT ALL ON $t TO {login}_tenant")).unwrap();
    let work = || shop.run(&format!("SET LOCAL ROLE {login}_tenant")).and_then(|_| shop.insert(1));
    in_two_phases(&shop, work).unwrap();
    assert_eq!((shop.ids(), database.prepared()), (vec![1], vec![]));
}

#[test]
fn a_timeout_cancels_the_statement_in_the_database() {
    for (source, stuck) in [
        (pgjdbc(&Postgres::shared().database()), "SELECT pg_sleep(600)"),
        (mariadb(&MariaDb::shared().database()), "SELECT SLEEP(600)"),
        (h2(), "SELECT sum(x) FROM SYSTEM_RANGE(1, 1000000000000)"),
    ] {
        let shop = Shop::new(source);
        time_out_in(&shop, stuck);
        shop.insert(1).unwrap();
        assert_eq!(shop.ids(), [1]);
    }
}

#[test]
fn a_commit_whose_reply_is_lost_has_an_unknown_outcome() {
    let database = Postgres::shared().database();
    let (shop, proxy, branch) =
        (Shop::new(pgjdbc(&database)), Proxy::start(database.port()), xid());
    let connection = pgjdbc_at(&database, proxy.port()).connect().unwrap();
    connection.start(&branch, Flags::NONE).unwrap();
    connection
        .client(Gate::open())
        .execute(&shop.sql("INSERT INTO $t VALUES (1, 0)"), &[])
        .unwrap();
    connection.end(&branch, Flags::SUCCESS).unwrap();
    let _trap = proxy.trap("COMMIT", Fault::DropReply);
    assert_eq!(connection.commit(&branch, true).unwrap_err().code(), XaCode::RM_FAIL);
    assert_eq!((connection.is_reusable(), shop.ids()), (false, vec![1]));
}

#[test]
fn new_connections_use_the_current_password() {
    let (database, user) = (MariaDb::shared().database(), fresh("user"));
    let set = |password: &str| {
        database.sql(&format!("GRANT ALL ON *.* TO {user}@'127.0.0.1' IDENTIFIED BY '{password}'"))
    };
    let current = Arc::new(Mutex::new("first"));
    let provided = Arc::clone(&current);
    let source = mariadb(&database).user(&user);
    let source = source.password_provider(move || Ok(provided.lock().unwrap().to_string()));
    set("first");
    source.connect().unwrap();
    set("second");
    assert_eq!(source.connect().unwrap_err().code(), XaCode::RM_ERR);
    *current.lock().unwrap() = "second";
    source.connect().unwrap();
}

#[test]
fn an_identity_names_the_data_and_not_the_url() {
    let identity = |source: &JdbcSource| source.connect().unwrap().info().identity().to_owned();
    let memory = || source(&format!("jdbc:derby:memory:{};create=true", fresh("db")));
    let postgres = || pgjdbc(&Postgres::shared().database());
    for [one, other] in
        [[derby(), memory()], [h2(), h2()], [hsqldb(), hsqldb()], [postgres(), postgres()]]
    {
        assert_eq!(identity(&one), identity(&one.clone().property("loginTimeout", "99")));
        assert_ne!(identity(&one), identity(&other));
    }
}

#[test]
fn inspection_writes_nothing_and_fails_on_a_database_that_loses_work() {
    let database = MariaDb::shared().database();
    let inspector = mariadb(&database).for_inspection();
    inspector.check().unwrap();
    let refusal = inspector.connect().unwrap().start(&xid(), Flags::NONE).unwrap_err();
    assert_eq!((refusal.code(), database.sql("SHOW TABLES").as_str()), (XaCode::PROTO, ""));
    let client = mariadb(&database).client().unwrap();
    assert_eq!(numbers(&client, "SELECT count(*) FROM jta_jdbc_identity"), [1]);

    for (source, defect) in [(h2(), "H2 rolls a prepared"), (hsqldb(), "HSQLDB loses a prepared")] {
        source.clone().for_inspection().connect().unwrap_err();
        source.check().unwrap();
        says(source.for_inspection().check().unwrap_err(), defect);
    }
    let database = Postgres::shared().database();
    database.sql(&format!("ALTER DATABASE {} SET synchronous_commit = off", database.name()));
    says(pgjdbc(&database).for_inspection().check().unwrap_err(), "synchronous_commit is off");
}

#[test]
fn a_connection_that_is_refused_as_read_only_is_not_lent_again() {
    let shop = Shop::new(pgjdbc(&Postgres::shared().database()));
    shop.run("SET default_transaction_read_only = on").unwrap();
    assert_eq!(jdbc_error(&shop.insert(1).unwrap_err()).sql_state(), Some("25006"));
    shop.insert(1).unwrap();
}
