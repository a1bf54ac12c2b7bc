//! PostgreSQL behind PgBouncer in transaction mode.

use std::thread;

use jta_postgres::{IsolationLevel, PgSource};
use jta_servers::{Fault, PgBouncer, Postgres, Proxy, Settings, wait_until};
use jta_sqlx::sqlx::{Executor, SqlSafeStr, Statement};
use jta_xa::{Flags, Gate, XaCode, XaConnection, XaDataSource, XaResource};

use crate::driver::{Connection, Driver, Setup, wait};
use crate::outcomes::Bank;
use crate::rig::{Outsider, Rig, code, fails, fresh, insert, update, with_table, xid};
use crate::roles::Tenancy;

/// A rig whose adapter, but not its outsider, goes through a PgBouncer with `size` connections.
fn pooled(driver: Driver, size: usize, setup: Setup) -> (Rig, PgBouncer) {
    let mut rig = Rig::on(driver, &with_table(Postgres::shared().database()));
    let settings = Settings::new().set("default_pool_size", size);
    let bouncer = PgBouncer::start_with(&rig.database, &[], settings);
    rig.source = driver.source_with(&bouncer.url(), setup).unwrap();
    (rig, bouncer)
}

/// Another application's client of the same PgBouncer.
fn other_client(bouncer: &PgBouncer) -> Outsider {
    let client =
        jta_postgres::postgres::Client::connect(&bouncer.url(), jta_postgres::postgres::NoTls);
    Outsider::Postgres(Box::new(client.unwrap()))
}

/// What each of the `size` server connections holds beyond a new session's state.
fn state_of_the_sessions(bouncer: &PgBouncer, size: usize) -> Vec<String> {
    let mut clients: Vec<_> = (0..size).map(|_| other_client(bouncer)).collect();
    clients.iter_mut().for_each(|client| drop(client.run("BEGIN")));
    let state = "SELECT concat(nullif(current_user, session_user), \
        current_setting('jta.branch', true), \
        (SELECT string_agg(name, ',') FROM pg_prepared_statements), \
        (SELECT string_agg(name, ',') FROM pg_settings \
        WHERE source = 'session' AND name NOT IN ('application_name', 'TimeZone', 'DateStyle', \
        'client_encoding') AND name NOT LIKE 'transaction%'))";
    let states = clients.iter_mut().map(|client| client.run(&format!("{state}; COMMIT")).unwrap());
    states.filter(|state| !state.is_empty()).collect()
}

fn transactions_on_many_threads_commit_and_leave_nothing_in_any_session(driver: Driver) {
    for last_resource in [false, true] {
        let isolation_level = Some(IsolationLevel::RepeatableRead);
        let (rig, bouncer) =
            pooled(driver, 3, Setup { last_resource, isolation_level, ..Setup::default() });
        rig.sql("CREATE TYPE mood AS ENUM ('glad'); CREATE TYPE weather AS ENUM ('fine')");
        assert_eq!(state_of_the_sessions(&bouncer, 3), [""; 0]);
        let (bank, write) = (Bank::new(&rig), "INSERT INTO item VALUES ($1, 'v')");
        let rounds = || {
            for (kind, value) in [("mood", "glad"), ("weather", "fine"), ("mood", "glad")] {
                let keys = [fresh(), fresh(), fresh(), fresh()];
                let custom = format!("SELECT $1::text, '{value}'::{kind}");
                for (key, alone) in keys.iter().zip([false, true]) {
                    let result = bank.commit((!alone).then_some(key), |client| {
                        client.query(write, &[key]).unwrap();
                        let level = client.run("SHOW transaction_isolation").unwrap();
                        assert_eq!(level.unwrap(), "repeatable read");
                    });
                    result.unwrap();
                }
                bank.commit(Some(&fresh()), |client| drop(client.query(&custom, &["x"]).unwrap()))
                    .unwrap();
                let mut client = bank.ours.get().unwrap();
                client.query(write, &[&keys[2]]).unwrap();
                fails(client.query(write, &[&keys[2]]), "duplicate key");
                fails(client.query("SELECT * FROM nowhere", &[]), "does not exist");
                client.run_locally(&insert(&keys[3]), Some(true)).unwrap();
                assert_eq!(
                    client.query(&format!("{custom} AS other"), &["x"]).unwrap().unwrap(),
                    "x"
                );
                client.query("VACUUM item", &[]).unwrap();
                assert!(keys.iter().all(|key| rig.has(key)));
            }
        };
        thread::scope(|scope| (0..6).for_each(|_| drop(scope.spawn(rounds))));
        assert_eq!(state_of_the_sessions(&bouncer, 3), [""; 0]);
        assert_eq!(rig.database.prepared(), [""; 0]);
    }
}

fn a_switched_role_commits(driver: Driver) {
    for last_resource in [false, true] {
        let mut tenancy = Tenancy::new(driver, false);
        let bouncer =
            PgBouncer::start_with(&tenancy.rig.database, &[&tenancy.login], Settings::new());
        let url = bouncer.url().replace("postgres@", &format!("{}@", tenancy.login));
        tenancy.rig.source =
            driver.source_with(&url, Setup { last_resource, ..Setup::default() }).unwrap();
        tenancy.commits_under_each_switch();
    }
}

fn a_branch_may_set_its_isolation_level_and_a_failed_statement_names_its_cause(driver: Driver) {
    let (rig, _bouncer) = pooled(driver, 2, Setup::default());
    let connection = rig.connect();
    let xid = connection.begin("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE");
    let mut client = connection.client(Gate::open());
    assert_eq!(client.query("SHOW transaction_isolation", &[]).unwrap().unwrap(), "serializable");
    fails(client.query("SELECT * FROM nowhere", &[]), "does not exist");
    fails(client.query("SELECT 'later'", &[]), "aborted");
    fails(connection.end(&xid, Flags::SUCCESS), "does not exist");
    connection.rollback(&xid).unwrap();
    assert!(connection.is_reusable());
}

fn a_commit_that_a_setting_would_hide_is_refused(driver: Driver) {
    let ((rig, _bouncer), key) = (pooled(driver, 2, Setup::default()), fresh());
    let connection = rig.connect();
    let xid = connection.begin(&insert(&key));
    connection.run("SET LOCAL standard_conforming_strings = off").unwrap();
    fails(connection.run(r"SELECT '\''; COMMIT; --'"), "COMMIT is not allowed");
    connection.rollback(&xid).unwrap();
    assert!(!rig.has(&key));
}

fn a_vote_that_the_server_refuses_is_a_rollback(driver: Driver) {
    let (rig, _bouncer) = pooled(driver, 2, Setup::default());
    rig.sql("CREATE TABLE once (n int UNIQUE INITIALLY DEFERRED)");
    let (connection, twice) = (rig.connect(), "INSERT INTO once VALUES (1), (1)");
    assert_eq!(code(connection.prepare(&connection.ended(twice))), XaCode::RB_INTEGRITY);
    assert_eq!(code(connection.commit(&connection.ended(twice), true)), XaCode::RB_INTEGRITY);
    assert!(connection.is_reusable());
}

fn a_timeout_frees_the_locks_of_a_branch_that_the_network_has_orphaned(driver: Driver) {
    let (mut rig, bouncer) = pooled(driver, 3, Setup::default());
    let proxy = Proxy::start(bouncer.port());
    rig.source = driver
        .source(&bouncer.url().replace(&bouncer.port().to_string(), &proxy.port().to_string()));
    let (connection, row) = (rig.connect(), rig.row());
    // The session in which the connection was opened goes to another client.
    let mut other = other_client(&bouncer);
    other.run("BEGIN");
    let xid = connection.begin(&update(&row));
    let _trap = proxy.trap("ROLLBACK", Fault::HoldRequest);
    connection.interrupt(&xid).unwrap();
    wait_until("the branch's lock is free", || !rig.is_locked(&row));
    other.run("COMMIT");
}

fn a_timeout_spares_the_next_client_of_the_branchs_session(driver: Driver) {
    let (mut rig, bouncer) = pooled(driver, 2, Setup::default());
    let proxy = Proxy::start(bouncer.port());
    rig.source = driver
        .source(&bouncer.url().replace(&bouncer.port().to_string(), &proxy.port().to_string()));
    let (connection, mut other) = (rig.connect(), other_client(&bouncer));
    let xid = connection.begin(&insert(&fresh()));
    let session = connection.run("SELECT pg_backend_pid()").unwrap();
    connection.end(&xid, Flags::SUCCESS).unwrap();
    let trap = proxy.trap("PREPARE", Fault::HoldReply);
    thread::scope(|scope| {
        let vote = scope.spawn(|| connection.prepare(&xid));
        trap.wait();
        wait_until("the other client has the session", || {
            other.run("ROLLBACK; BEGIN; SELECT pg_backend_pid()") == session
                || other.run("ROLLBACK").is_some()
        });
        connection.interrupt(&xid).unwrap();
        assert_eq!(code(vote.join().unwrap()), XaCode::RM_FAIL);
    });
    assert_eq!(other.run("SELECT pg_backend_pid()"), session);
    rig.connect().rollback(&xid).unwrap();
}

fn a_changed_table_outdates_no_statement(driver: Driver) {
    let (rig, _bouncer) = pooled(driver, 2, Setup::default());
    let (bank, row) = (Bank::new(&rig), rig.row());
    for column in ["a", "b"] {
        let read = "SELECT * FROM item WHERE k = $1";
        bank.commit(None, |client| drop(client.query(read, &[&row]).unwrap().unwrap())).unwrap();
        rig.sql(&format!("ALTER TABLE item ADD {column} int"));
    }
}

#[test]
fn a_postgres_statement_object_works_in_any_later_transaction() {
    let (rig, bouncer) = pooled(Driver::Postgres, 2, Setup::default());
    assert_eq!(state_of_the_sessions(&bouncer, 2), [""; 0]);
    let connection = PgSource::new(bouncer.url()).unwrap().connect().unwrap();
    let statement =
        connection.client(Gate::open()).prepare("INSERT INTO item VALUES ($1, 'v')").unwrap();
    for _ in 0..3 {
        let (xid, keys) = (xid(), [fresh(), fresh()]);
        connection.client(Gate::open()).execute(&statement, &[&keys[0]]).unwrap();
        connection.start(&xid, Flags::NONE).unwrap();
        let mut client = connection.client(Gate::open());
        assert!(client.execute(&statement, &[]).is_err(), "a parameter is missing");
        assert!(client.execute(&statement, &[&keys[1], &1]).is_err(), "one is too many");
        assert_eq!(client.execute(&statement, &[&keys[1]]).unwrap(), 1);
        connection.end(&xid, Flags::SUCCESS).unwrap();
        connection.commit(&xid, true).unwrap();
        assert!(rig.has(&keys[0]) && rig.has(&keys[1]));
    }
    assert_eq!(state_of_the_sessions(&bouncer, 2), [""; 0]);
}

#[test]
fn a_sqlx_statement_object_works_and_stays_in_no_session() {
    use jta_xa::{AsyncXaConnection, AsyncXaDataSource};
    let ((rig, bouncer), key) = (pooled(Driver::SqlxPostgres, 2, Setup::default()), fresh());
    wait(async {
        let source = jta_sqlx::AsyncPgSource::new(bouncer.url()).unwrap();
        let mut client = source.connect().await.unwrap().client(Gate::open());
        let sql = "INSERT INTO item VALUES ($1, 'v')";
        client.describe(sql.into_sql_str()).await.unwrap();
        let statement = client.prepare(sql.into_sql_str()).await.unwrap();
        statement.query().bind(&key).execute(&mut client).await.unwrap();
    });
    assert!(rig.has(&key));
    assert_eq!(state_of_the_sessions(&bouncer, 2), [""; 0]);
}

fn a_pooler_is_known_whatever_name_the_application_gives(driver: Driver) {
    let (rig, bouncer) = pooled(driver, 1, Setup::default());
    let watches = "SELECT current_setting('application_name') || ':' || count(*) FROM pg_settings \
        WHERE name = 'client_connection_check_interval' AND source = 'session'";
    let first = |url: String| driver.source(&url).connect().unwrap().run(watches).unwrap().unwrap();
    let direct = rig.database.url();
    assert_eq!(first(direct.clone()), ":1");
    assert_eq!(first(format!("{direct}?application_name=shop")), "shop:1");
    assert_eq!(first(format!("{direct}?options=-c%20application_name=shop")), "shop:1");
    assert_eq!(first(bouncer.url()), "pgbouncer:0");
    assert_eq!(first(format!("{}?application_name=shop", bouncer.url())), "shop:0");
}

#[test]
fn streams_copies_and_typed_queries_work_and_stay_in_no_session() {
    use std::io::{Read, Write};

    use jta_postgres::postgres::fallible_iterator::FallibleIterator;
    use jta_postgres::postgres::types::Type;

    let (rig, bouncer) = pooled(Driver::Postgres, 2, Setup::default());
    rig.sql("CREATE TYPE mood AS ENUM ('glad'); CREATE TYPE weather AS ENUM ('fine')");
    assert_eq!(state_of_the_sessions(&bouncer, 2), [""; 0]);
    let (connection, xid) = (PgSource::new(bouncer.url()).unwrap().connect().unwrap(), xid());
    let mut client = connection.client(Gate::open());
    let commit = client.prepare("COMMIT").unwrap();
    let series = "SELECT 'glad'::mood FROM generate_series(1, $1)";
    assert_eq!(client.query_raw(series, [3]).unwrap().count().unwrap(), 3);
    client.query_typed_one("SELECT 'fine'::weather, $1", &[(&1, Type::INT4)]).unwrap();
    fails(client.copy_in("COPY item FROM STDIN"), "only inside a transaction");

    connection.start(&xid, Flags::NONE).unwrap();
    let mut client = connection.client(Gate::open());
    fails(client.execute(&commit, &[]), "COMMIT is not allowed");
    let mut writer = client.copy_in("COPY item FROM STDIN").unwrap();
    writer.write_all(b"a\tb\n").unwrap();
    assert_eq!(writer.finish().unwrap(), 1);
    let mut copied = String::new();
    client.copy_out("COPY item TO STDOUT").unwrap().read_to_string(&mut copied).unwrap();
    connection.end(&xid, Flags::SUCCESS).unwrap();
    connection.commit(&xid, true).unwrap();
    assert!(copied == "a\tb\n" && rig.has("a"));
    assert_eq!(state_of_the_sessions(&bouncer, 2), [""; 0]);
}

fn in_session_mode_a_sessions_role_and_settings_last(driver: Driver) {
    let Tenancy { mut rig, login, tenant } = Tenancy::new(driver, false);
    let settings = Settings::new().set("pool_mode", "session").set("default_pool_size", 20);
    let bouncer = PgBouncer::start_with(&rig.database, &[&login], settings);
    rig.source = driver.source(&bouncer.url().replace("postgres@", &format!("{login}@")));
    let (connection, keys) = (rig.connect(), [fresh(), fresh()]);
    connection.run(&format!("SET ROLE {tenant}")).unwrap();
    connection.commit(&connection.prepared(&insert(&keys[0])), false).unwrap();
    connection.commit(&connection.ended(&insert(&keys[1])), true).unwrap();
    assert!(rig.has(&keys[0]) && rig.has(&keys[1]));
    assert_eq!(connection.run("SELECT current_user").unwrap(), Some(tenant));
}

fn a_session_that_another_client_left_read_only_fails_no_branch(driver: Driver) {
    let (rig, bouncer) = pooled(driver, 1, Setup::default());
    other_client(&bouncer).run("SET default_transaction_read_only = on");
    let (connection, key) = (rig.connect(), fresh());
    connection.commit(&connection.prepared(&insert(&key)), false).unwrap();
    assert!(rig.has(&key));
}

fn a_branch_is_recovered_although_its_session_had_a_role(driver: Driver) {
    let Tenancy { rig, login, tenant } = Tenancy::new(driver, false);
    for mode in ["session", "transaction"] {
        let settings = Settings::new().set("pool_mode", mode);
        let bouncer = PgBouncer::start_with(&rig.database, &[&login], settings);
        let source = driver.source(&bouncer.url().replace("postgres@", &format!("{login}@")));
        let (connection, keys) = (source.connect().unwrap(), [fresh(), fresh()]);
        connection.run(&format!("SET ROLE {tenant}")).unwrap();
        connection.commit(&connection.prepared(&insert(&keys[0])), false).unwrap();
        assert_eq!(connection.run("SELECT current_user").unwrap().unwrap(), tenant);
        let xid = connection.prepared(&insert(&keys[1]));
        bouncer.restart();
        source.connect().unwrap().commit(&xid, false).unwrap();
        assert!(keys.iter().all(|key| rig.has(key)), "{mode}");
    }
}

fn a_direct_session_has_the_name_that_the_administrator_gave_it(driver: Driver) {
    let Tenancy { rig, login, .. } = Tenancy::new(driver, false);
    let name = |connection: &Connection| connection.run("SHOW application_name").unwrap().unwrap();
    rig.sql(&format!("ALTER DATABASE {} SET application_name = 'shop'", rig.database.name()));
    assert_eq!(name(&rig.connect()), "shop");
    rig.sql(&format!("ALTER ROLE {login} SET application_name = 'till=1'"));
    let connection = rig.connect();
    assert!(
        name(&connection) == "till=1"
            && connection.is_reusable_on(driver)
            && connection.reset().unwrap()
    );
    assert_eq!(name(&connection), "till=1");
    let named = driver.source(&format!("{}?application_name=own", rig.database.url()));
    assert_eq!(name(&named.connect().unwrap()), "own");
}

on!(postgres:
    a_branch_is_recovered_although_its_session_had_a_role,
    a_direct_session_has_the_name_that_the_administrator_gave_it,
    in_session_mode_a_sessions_role_and_settings_last,
    a_session_that_another_client_left_read_only_fails_no_branch,
    a_pooler_is_known_whatever_name_the_application_gives,
    transactions_on_many_threads_commit_and_leave_nothing_in_any_session,
    a_switched_role_commits,
    a_branch_may_set_its_isolation_level_and_a_failed_statement_names_its_cause,
    a_commit_that_a_setting_would_hide_is_refused,
    a_vote_that_the_server_refuses_is_a_rollback,
    a_timeout_frees_the_locks_of_a_branch_that_the_network_has_orphaned,
    a_timeout_spares_the_next_client_of_the_branchs_session,
    a_changed_table_outdates_no_statement,
);
