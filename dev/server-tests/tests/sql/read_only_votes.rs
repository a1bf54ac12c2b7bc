//! What a PostgreSQL branch without a transaction id may still have done.

use std::sync::LazyLock;

use jta_postgres::postgres::fallible_iterator::FallibleIterator;
use jta_servers::{Database, Postgres};
use jta_xa::{Flags, Gate, Vote, XaConnection, XaDataSource, XaResource};

use crate::driver::Driver;
use crate::outcomes::Bank;
use crate::rig::{Rig, code, fails, fresh, insert, with_table, xid};

/// A database in which `far` is a foreign table for `item`, and many things call `shout`.
static DATABASE: LazyLock<Database> = LazyLock::new(|| {
    let database = with_table(Postgres::shared().database());
    database.sql(&format!(
        "CREATE EXTENSION postgres_fdw; CREATE EXTENSION dblink; \
         CREATE SERVER self FOREIGN DATA WRAPPER postgres_fdw \
         OPTIONS (host '127.0.0.1', port '{}', dbname '{}'); \
         CREATE USER MAPPING FOR postgres SERVER self; \
         CREATE FOREIGN TABLE far (k text, v text) SERVER self OPTIONS (table_name 'item'); \
         CREATE VIEW far_view AS SELECT upper(k) AS k FROM far; \
         CREATE FUNCTION put_far(text) RETURNS void LANGUAGE sql \
         AS 'INSERT INTO far VALUES ($1, $1)'; \
         CREATE FUNCTION shout() RETURNS bool LANGUAGE plpgsql \
         AS $$BEGIN EXECUTE 'NOT' || 'IFY news'; RETURN true; END$$; \
         CREATE FUNCTION \"Said Stable\"() RETURNS bool STABLE LANGUAGE sql AS 'SELECT shout()'; \
         CREATE FUNCTION said_stable() RETURNS bool STABLE LANGUAGE sql AS 'SELECT shout()'; \
         CREATE FUNCTION listen() RETURNS void LANGUAGE sql AS 'LISTEN news'; \
         CREATE FUNCTION quiet() RETURNS int LANGUAGE sql AS 'SELECT 1'; \
         CREATE PROCEDURE announce() LANGUAGE sql AS 'NOTIFY news'; \
         CREATE VIEW loud AS SELECT shout(); CREATE VIEW louder AS SELECT pg_notify('news', '')::text; \
         CREATE TABLE one AS SELECT 1 AS n; \
         CREATE FUNCTION field(one) RETURNS bool LANGUAGE sql AS 'SELECT shout()'; \
         CREATE TABLE guarded AS SELECT 1 AS n; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; \
         CREATE POLICY p ON guarded USING (shout()); \
         CREATE ROLE guarded_reader; GRANT SELECT ON guarded TO guarded_reader; \
         CREATE TABLE empty (n int); \
         CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql \
         AS 'BEGIN NOTIFY news; RETURN NULL; END'; \
         CREATE TRIGGER tell AFTER DELETE ON empty EXECUTE FUNCTION tell()",
        database.port(),
        database.name()
    ));
    database
});

fn a_write_to_a_foreign_table_is_refused_and_leaves_no_row(driver: Driver) {
    let rig = Rig::on(driver, &DATABASE);
    let connection = rig.connect();
    for sql in [
        "WITH n AS (SELECT 'KEY') INSERT INTO far SELECT *, 'v' FROM n",
        "WITH n AS (INSERT INTO far VALUES ('KEY', 'v') RETURNING 1) SELECT * FROM n",
        "SELECT put_far('KEY')",
        "EXPLAIN ANALYZE INSERT INTO far VALUES ('KEY', 'v')",
        "DO $$BEGIN INSERT INTO far VALUES ('KEY', 'v'); END$$",
    ] {
        let key = fresh();
        let vote = connection.prepare(&connection.ended(&sql.replace("KEY", &key)));
        assert!(code(vote.clone()).is_rollback(), "{sql}");
        fails(vote, "foreign tables");
        assert!(!rig.has(&key), "{sql}");
    }
}

fn a_notification_is_never_sent_by_a_vote(driver: Driver) {
    let rig = Rig::on(driver, &DATABASE);
    let listener = jta_postgres::PgSource::new(rig.database.url()).unwrap();
    let mut listener = listener.connect_plain().unwrap();
    listener.batch_execute("LISTEN news; LISTEN done").unwrap();
    let connection = rig.connect();
    for sql in [
        "SELECT shout()",
        "SELECT public . SHOUT /* now */ ()",
        "SELECT said_stable()",
        "SELECT \"Said Stable\"()",
        "SELECT listen()",
        "SELECT one.field FROM one",
        "SELECT * FROM loud",
        "TABLE louder",
        "SELECT * FROM far_view; SELECT * FROM loud",
        "SET LOCAL ROLE guarded_reader; SELECT * FROM guarded",
        "SAVEPOINT s; SELECT * FROM loud; RELEASE s",
        "WITH gone AS (DELETE FROM empty) SELECT 1",
        "CALL announce()",
        "DO 'BEGIN NOTIFY news; END'",
        "DECLARE later CURSOR WITH HOLD FOR SELECT shout()",
    ] {
        let vote = connection.prepare(&connection.ended(sql));
        assert!(vote.as_ref().is_err_and(|error| error.code().is_rollback()), "{sql}: {vote:?}");
    }
    listener.batch_execute("NOTIFY done").unwrap();
    let mut notifications = listener.notifications();
    assert_eq!(notifications.blocking_iter().next().unwrap().unwrap().channel(), "done");
}

fn an_operator_or_a_domain_that_notifies_is_no_read_only_vote(driver: Driver) {
    let rig = Rig::on(driver, &Postgres::shared().database());
    let connection = rig.connect();
    rig.sql(
        "CREATE FUNCTION shout(int) RETURNS bool LANGUAGE sql \
         AS $$SELECT pg_notify('news', '') IS NOT NULL$$",
    );
    for (create, sql, drop) in [
        (
            "CREATE OPERATOR !! (rightarg = int, function = shout)",
            "SELECT !! 1",
            "OPERATOR !! (NONE, int)",
        ),
        ("CREATE DOMAIN loud AS int CHECK (shout(VALUE))", "SELECT 1::loud", "DOMAIN loud"),
    ] {
        rig.sql(create);
        fails(connection.prepare(&connection.ended(sql)), "NOTIFY");
        rig.sql(&format!("DROP {drop}"));
    }
}

fn a_branch_without_proof_is_prepared(driver: Driver) {
    let connection = Rig::on(driver, &DATABASE).connect();
    for sql in [
        "SELECT quiet()",
        "SELECT pg_advisory_xact_lock(pg_backend_pid())",
        "SELECT * FROM dblink('self', 'SELECT 1') AS remote (n int)",
    ] {
        connection.commit(&connection.prepared(sql), false).unwrap();
    }
}

fn a_plain_reader_votes_read_only(driver: Driver) {
    let connection = Rig::on(driver, &DATABASE).connect();
    connection.run("CREATE TEMP TABLE scratch (n int)").unwrap();
    for sql in [
        "SELECT count(*), max(lower(item.v)), now() FROM item WHERE k IN ('a', 'b')",
        "WITH n AS (SELECT * FROM \"item\" AS \"i\" WHERE \"i\".\"k\" = 'a') SELECT * FROM n",
        "SELECT * FROM far",
        "SELECT * FROM far_view",
        "SELECT * FROM scratch",
        "DECLARE rows CURSOR FOR SELECT * FROM far; FETCH 1 FROM rows; CLOSE rows",
        "SELECT set_config('app.tenant', '7', true)",
        "SET LOCAL work_mem = '8MB'",
    ] {
        let xid = connection.ended(sql);
        assert_eq!(connection.prepare(&xid).unwrap(), Vote::ReadOnly, "{sql}");
    }
}

fn a_reader_beside_a_writer_commits_and_so_does_a_foreign_write_alone(driver: Driver) {
    let rig = Rig::on(driver, &DATABASE);
    let bank = Bank::new(&rig);
    for sql in ["SELECT * FROM item", "SELECT quiet()", "SELECT * FROM far_view"] {
        let key = fresh();
        bank.commit(Some(&key), |client| drop(client.run(sql).unwrap())).unwrap();
        assert!(bank.other.has(&key), "{sql}");
    }
    let key = fresh();
    let alone = insert(&key).replace("item", "far");
    bank.commit(None, |client| drop(client.run(&alone).unwrap())).unwrap();
    assert!(rig.has(&key));
}

fn a_reader_that_is_barred_from_the_catalogs_is_prepared(driver: Driver) {
    let (rig, role) = (Rig::on(driver, &Postgres::shared().database()), fresh());
    rig.sql(&format!("CREATE ROLE {role}; REVOKE ALL ON pg_locks FROM PUBLIC"));
    let connection = rig.connect();
    let xid = connection.prepared(&format!("SET LOCAL ROLE {role}; SELECT 1"));
    connection.commit(&xid, false).unwrap();
}

#[test]
fn a_connection_knows_the_text_of_its_last_4096_statement_objects() {
    let connection = jta_postgres::PgSource::new(DATABASE.url()).unwrap().connect().unwrap();
    let vote = |statement: &jta_postgres::postgres::Statement| {
        let xid = xid();
        connection.start(&xid, Flags::NONE).unwrap();
        connection.client(Gate::open()).query(statement, &[]).unwrap();
        connection.end(&xid, Flags::SUCCESS).unwrap();
        let vote = connection.prepare(&xid);
        if let Ok(Vote::Commit) = vote {
            connection.commit(&xid, false).unwrap();
        }
        vote
    };
    let prepare = |sql: &str| connection.client(Gate::open()).prepare(sql).unwrap();
    fails(vote(&prepare("SELECT shout()")), "NOTIFY");
    let oldest: Vec<_> = (0..2).map(|n| prepare(&format!("SELECT {n}"))).collect();
    (2..=4096).for_each(|n| drop(prepare(&format!("SELECT {n}"))));
    assert_eq!(vote(&oldest[1]).unwrap(), Vote::ReadOnly);
    assert_eq!(vote(&oldest[0]).unwrap(), Vote::Commit);
}

on!(postgres:
    a_reader_that_is_barred_from_the_catalogs_is_prepared,
    a_write_to_a_foreign_table_is_refused_and_leaves_no_row,
    a_notification_is_never_sent_by_a_vote,
    an_operator_or_a_domain_that_notifies_is_no_read_only_vote,
    a_branch_without_proof_is_prepared,
    a_plain_reader_votes_read_only,
    a_reader_beside_a_writer_commits_and_so_does_a_foreign_write_alone,
);
