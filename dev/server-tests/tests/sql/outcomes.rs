//! What the caller of the real manager is told when an application or a server misbehaves.

use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use jta_pool::Pool;
use jta_servers::wait_until;
use jta_tm::{ErrorKind, Manager, MemoryLog, Resolution, UserTransaction};
use jta_xa::{Flags, Gate, Vote, XaCode, XaConnection, XaResource};

use crate::driver::{Client, Driver, Setup, Source};
use crate::rig::{Rig, code, fails, fresh, insert, update, xid};

/// A manager with a pool on the driver under test, and one on the other server.
pub(crate) struct Bank {
    pub(crate) tm: Manager,
    pub(crate) ours: Pool<Source>,
    pub(crate) theirs: Pool<Source>,
    pub(crate) other: Rig,
}

impl Bank {
    pub(crate) fn new(rig: &Rig) -> Self {
        let tm = Manager::with_log(MemoryLog::new()).unwrap();
        let other = Rig::new(rig.driver.pick(Driver::MySql, Driver::Postgres));
        let ours = Pool::new(&tm, "ours", rig.source.clone()).unwrap();
        let theirs = Pool::new(&tm, "theirs", other.source.clone()).unwrap();
        Self { tm, ours, theirs, other }
    }

    /// Inserts `key` in the other server, if any, does `work` in ours, and commits.
    pub(crate) fn commit(
        &self,
        key: Option<&str>,
        work: impl FnOnce(&mut dyn Client),
    ) -> jta_tm::Result<()> {
        self.tm.begin()?;
        let mut client = self.ours.get()?;
        if let Some(key) = key {
            self.theirs.get()?.run(&insert(key)).unwrap();
        }
        work(&mut *client);
        self.tm.commit().map(drop)
    }
}

fn a_transfer_commits_in_both_servers_while_its_client_lives(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let bank = Bank::new(&rig);
    bank.commit(Some(&key), |client| drop(client.run(&insert(&key)).unwrap())).unwrap();
    assert!(rig.has(&key) && bank.other.has(&key));
}

fn an_ignored_error_rolls_back_both_resources(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let bank = Bank::new(&rig);
    for other in [Some(key.as_str()), None] {
        let result = bank.commit(other, |client| {
            client.run(&insert(&key)).unwrap();
            assert!(client.run(&insert(&key)).is_err());
        });
        assert_eq!(result.as_ref().unwrap_err().kind(), ErrorKind::Rollback);
        fails(result, "duplicate key");
        assert!(!rig.has(&key) && !bank.other.has(&key));
    }
}

fn a_failure_that_an_empty_statement_hides_is_no_yes_vote(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let connection = rig.connect();
    for one_phase in [false, true] {
        let xid = connection.begin(&insert(&key));
        assert!(connection.run("SELECT 1 / 0").is_err());
        connection.run("").unwrap();
        connection.end(&xid, Flags::SUCCESS).unwrap();
        let answer = if one_phase {
            connection.commit(&xid, true)
        } else {
            connection.prepare(&xid).map(drop)
        };
        assert!(code(answer).is_rollback());
        assert!(!rig.has(&key) && connection.is_reusable());
    }
}

fn a_return_to_a_savepoint_mends_a_failed_statement(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let work = |client: &mut dyn Client| {
        client.run(&format!("{}; SAVEPOINT here", insert(&key))).unwrap();
        assert!(client.run(&insert(&key)).is_err());
        client.run("ROLLBACK TO SAVEPOINT here").unwrap();
    };
    Bank::new(&rig).commit(Some(&key), work).unwrap();
    assert!(rig.has(&key));
}

/// Text that ends a branch and that the adapter does not see for what it is.
fn disguised(driver: Driver, client: &mut dyn Client, xid: Option<&jta_xa::Xid>, end: &str) {
    if driver.is_postgres() && driver.is_raw() {
        // This takes away the cursor that would make a commit fail.
        client.run(&format!("CLOSE ALL; {end}")).unwrap();
        return;
    }
    if driver.is_postgres() {
        // With this setting the server ends the string later than the adapter does.
        client.run("SET standard_conforming_strings = off").unwrap();
        client.run(&format!(r"SELECT '\''; {end}; --'")).unwrap();
        return;
    }
    let name = String::from_utf8_lossy(xid.unwrap().global_transaction_id()).into_owned();
    let phases = if end == "COMMIT" { "ONE PHASE" } else { "" };
    for step in [format!("END '{name}','b',7"), format!("{end} '{name}','b',7 {phases}")] {
        client.run(&format!("EXECUTE IMMEDIATE \"XA {step}\"")).unwrap();
    }
}

fn a_commit_behind_the_adapters_back_is_a_heuristic_answer(driver: Driver) {
    let rig = Rig::new(driver);
    let connection = rig.connect();
    for call in ["prepare", "commit", "rollback"] {
        let (before, after) = (fresh(), fresh());
        let xid = connection.begin(&insert(&before));
        disguised(driver, &mut *connection.client(Gate::open()), Some(&xid), "COMMIT");
        let _ = connection.run(&insert(&after));
        let _ = connection.end(&xid, Flags::SUCCESS);
        let answer = match call {
            "prepare" => connection.prepare(&xid).map(drop),
            "commit" => connection.commit(&xid, true),
            _ => connection.rollback(&xid),
        };
        assert_eq!(code(answer), XaCode::HEUR_HAZ, "{call}");
        assert_eq!(code(connection.rollback(&xid)), XaCode::HEUR_HAZ, "{call}");
        assert!(rig.has(&before) && !rig.has(&after), "{call}");
        assert!(connection.lists(&xid) && !connection.is_reusable());
        connection.forget(&xid).unwrap();
    }
}

fn a_rollback_behind_the_adapters_back_is_no_yes_vote(driver: Driver) {
    let (rig, before, after) = (Rig::new(driver), fresh(), fresh());
    let connection = rig.connect();
    let xid = connection.begin(&insert(&before));
    disguised(driver, &mut *connection.client(Gate::open()), Some(&xid), "ROLLBACK");
    let _ = connection.run(&insert(&after));
    connection.run("SELECT 1").unwrap();
    connection.end(&xid, Flags::SUCCESS).unwrap();
    let proves_no_commit = driver.is_postgres() && !driver.is_raw();
    let expected = if proves_no_commit { XaCode::RB_PROTO } else { XaCode::HEUR_HAZ };
    assert_eq!(code(connection.prepare(&xid)), expected);
    assert!(!rig.has(&before) && !rig.has(&after) && !rig.connect().lists(&xid));
}

fn the_manager_reports_no_clean_outcome_after_a_hidden_commit(driver: Driver) {
    let rig = Rig::new(driver);
    let bank = Bank::new(&rig);
    for two_phases in [true, false] {
        let key = fresh();
        let result = bank.commit(two_phases.then_some(&key), |client| {
            client.run(&insert(&key)).unwrap();
            disguised(driver, client, None, "COMMIT");
        });
        let error = result.unwrap_err();
        assert!(!error.is_retry_safe() && error.kind() != ErrorKind::Rollback, "{error}");
        assert!(rig.has(&key) && !bank.other.has(&key));
    }
}

fn a_hidden_commit_in_a_last_resource_is_recorded_for_an_operator(driver: Driver) {
    let rig = Rig::new(driver).with(Setup { last_resource: true, ..Setup::default() });
    let (bank, key) = (Bank::new(&rig), fresh());
    let result = bank.commit(Some(&key), |client| {
        client.run(&insert(&key)).unwrap();
        disguised(driver, client, None, "COMMIT");
    });
    assert_eq!(result.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    let left = bank.tm.recover(Duration::from_secs(60)).unfinished;
    assert!(rig.has(&key) && !bank.other.has(&key));
    assert_eq!((left.len(), bank.tm.stats().damaged), (1, 1));
    let id = left[0].serial.transaction_id();
    bank.tm.resolve(&id, Resolution::Forget, false).unwrap();
    wait_until("the damage is forgotten", || bank.tm.unfinished().is_empty());
}

fn a_deferred_constraint_is_a_rollback_with_the_servers_message(driver: Driver) {
    let (rig, table) = (Rig::new(driver), fresh());
    rig.sql(&format!("CREATE TABLE {table} (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)"));
    let bank = Bank::new(&rig);
    for other in [Some(table.as_str()), None] {
        let twice = format!("INSERT INTO {table} VALUES (1), (1)");
        let error = bank.commit(other, |client| drop(client.run(&twice).unwrap())).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Rollback);
        assert_eq!(error.faults()[0].error().code(), XaCode::RB_INTEGRITY);
        assert!(error.to_string().contains("Key (n)=(1) already exists"), "{error}");
        assert!(!bank.other.has(&table) && bank.tm.unfinished().is_empty());
    }
}

fn writes_after_a_deadlock_fail_and_the_loser_may_retry(driver: Driver) {
    let rig = Rig::new(driver);
    let (bank, rows, both_locked) = (Bank::new(&rig), [rig.row(), rig.row()], Barrier::new(2));
    let side = |first: usize| {
        let late = fresh();
        let result = bank.commit(None, |client| {
            if driver.is_postgres() {
                client.run("SET LOCAL deadlock_timeout = '20ms'").unwrap();
            }
            client.run(&update(&rows[first])).unwrap();
            both_locked.wait();
            let lost = client.run(&update(&rows[1 - first])).is_err();
            assert_eq!(client.run(&insert(&late)).is_err(), lost);
        });
        (result, late)
    };
    let sides = thread::scope(|scope| {
        [scope.spawn(|| side(0)), scope.spawn(|| side(1))].map(|side| side.join().unwrap())
    });
    assert_eq!(sides.iter().filter(|(result, _)| result.is_ok()).count(), 1);
    for (result, late) in sides {
        assert_eq!(rig.has(&late), result.is_ok());
        if let Err(error) = result {
            assert!(error.is_transient(), "{error}");
            assert_eq!(error.faults()[0].error().code(), XaCode::RB_DEADLOCK);
        }
    }
}

fn a_serialization_failure_is_transient_in_every_answer(driver: Driver) {
    let level = Some(jta_postgres::IsolationLevel::RepeatableRead);
    let rig = Rig::new(driver).with(Setup { isolation_level: level, ..Setup::default() });
    let (connection, row) = (rig.connect(), rig.row());
    if !driver.is_postgres() {
        connection.run("SET innodb_snapshot_isolation = ON").unwrap();
    }
    for call in ["prepare", "commit", "rollback"] {
        let xid = connection.begin("SELECT count(*) FROM item");
        rig.sql(&update(&row));
        assert!(connection.run(&update(&row)).is_err());
        connection.end_failed(driver, &xid, XaCode::RB_TRANSIENT);
        let answer = match call {
            "prepare" => connection.prepare(&xid).map(drop),
            "commit" => connection.commit(&xid, true),
            _ => connection.rollback(&xid),
        };
        assert_eq!(code(answer), XaCode::RB_TRANSIENT, "{call}");
        assert!(connection.is_reusable());
    }
}

fn a_duplicate_key_leaves_the_branch_usable(driver: Driver) {
    let (rig, key) = (Rig::new(driver), fresh());
    let work = |client: &mut dyn Client| {
        client.run(&insert(&key)).unwrap();
        fails(client.run(&insert(&key)), "Duplicate");
        assert!(client.run(&format!("CREATE TABLE {key} (n int)")).is_err());
    };
    Bank::new(&rig).commit(Some(&key), work).unwrap();
    assert!(rig.has(&key));
}

fn rolling_back_an_active_branch_leaves_the_connection_usable(driver: Driver) {
    let (rig, undone, later) = (Rig::new(driver), fresh(), fresh());
    let connection = rig.connect();
    connection.rollback(&connection.begin(&insert(&undone))).unwrap();
    assert!(connection.is_reusable());
    connection.run(&insert(&later)).unwrap();
    assert!(!rig.has(&undone) && rig.has(&later));
}

fn what_cannot_be_prepared_is_a_no_vote_with_its_cause(driver: Driver) {
    let connection = Rig::new(driver).connect();
    for (sql, cause) in [
        ("NOTIFY news", "NOTIFY"),
        ("SELECT pg_notify('news', '')", "NOTIFY"),
        ("CREATE TEMP TABLE scratch (n int)", "temporary"),
    ] {
        let vote = connection.prepare(&connection.ended(sql));
        assert!(code(vote.clone()).is_rollback());
        fails(vote, cause);
    }
}

fn only_a_branch_that_holds_nothing_votes_read_only(driver: Driver) {
    let rig = Rig::new(driver);
    let (connection, row, unused) = (rig.connect(), rig.row(), xid());
    connection.start(&unused, Flags::NONE).unwrap();
    connection.end(&unused, Flags::SUCCESS).unwrap();
    assert_eq!(connection.prepare(&unused).unwrap(), Vote::ReadOnly);

    let (hidden, key) = (fresh(), fresh());
    rig.sql(&driver.pick(
        format!(
            "CREATE FUNCTION {hidden}() RETURNS int LANGUAGE sql AS $${}; SELECT 1$$",
            insert(&key)
        ),
        format!("CREATE FUNCTION {hidden}() RETURNS int BEGIN {}; RETURN 1; END", insert(&key)),
    ));
    for sql in
        [format!("SELECT {hidden}()"), format!("SELECT v FROM item WHERE k = '{row}' FOR UPDATE")]
    {
        let xid = connection.prepared(&sql);
        rig.connect().commit(&xid, false).unwrap();
    }
    assert!(rig.has(&key) && !rig.is_locked(&row));
}

on!(every_driver:
    a_transfer_commits_in_both_servers_while_its_client_lives,
    a_return_to_a_savepoint_mends_a_failed_statement,
    a_commit_behind_the_adapters_back_is_a_heuristic_answer,
    a_rollback_behind_the_adapters_back_is_no_yes_vote,
    writes_after_a_deadlock_fail_and_the_loser_may_retry,
    a_serialization_failure_is_transient_in_every_answer,
    rolling_back_an_active_branch_leaves_the_connection_usable,
    only_a_branch_that_holds_nothing_votes_read_only,
);
on!(postgres:
    an_ignored_error_rolls_back_both_resources,
    a_failure_that_an_empty_statement_hides_is_no_yes_vote,
    the_manager_reports_no_clean_outcome_after_a_hidden_commit,
    a_hidden_commit_in_a_last_resource_is_recorded_for_an_operator,
    a_deferred_constraint_is_a_rollback_with_the_servers_message,
    what_cannot_be_prepared_is_a_no_vote_with_its_cause,
);
on!(mariadb: a_duplicate_key_leaves_the_branch_usable);
