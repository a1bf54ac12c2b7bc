//! Passwords that change while the program runs.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex, RwLock};
use std::thread;
use std::time::Duration;

use jta_servers::{Postgres, wait_until};
use jta_xa::{XaCode, XaDataSource, XaResource};

use crate::driver::{Driver, Setup, wait};
use crate::rig::{Outsider, Rig, fails, fresh, insert, update};

/// An account that has to give its password.
struct Account {
    rig: Rig,
    name: String,
    password: Arc<Mutex<String>>,
}

impl Account {
    fn new(driver: Driver) -> Self {
        static GROUP: LazyLock<String> =
            LazyLock::new(|| Postgres::shared().sql("CREATE ROLE with_password"));
        let (rig, name) = (Rig::new(driver), fresh());
        let database = rig.database.name();
        // PostgreSQL fails one of two grants on a table that come at once.
        static GRANTING: Mutex<()> = Mutex::new(());
        let _granting = GRANTING.lock();
        rig.database.sql(&match driver.is_postgres() {
            true => format!(
                "{}CREATE ROLE {name} LOGIN IN ROLE with_password; GRANT ALL ON item TO {name}",
                *GROUP
            ),
            false => format!("CREATE USER {name}; GRANT ALL ON {database}.* TO {name}"),
        });
        let account = Self { rig, name, password: Arc::default() };
        account.change_password();
        account
    }

    fn change_password(&self) {
        let password = format!("s3cr3t{}", fresh());
        let clause = self.rig.driver.pick("PASSWORD", "IDENTIFIED BY");
        self.rig.sql(&format!("ALTER USER {} {clause} '{password}'", self.name));
        *self.password.lock().unwrap() = password;
    }

    fn url(&self) -> String {
        format!("{}?user={}&password=outdated", self.rig.database.url(), self.name)
    }

    fn provider(&self) -> impl Fn() -> Result<String, jta_xa::BoxError> + Send + Sync + use<> {
        let password = Arc::clone(&self.password);
        move || Ok(password.lock().unwrap().clone())
    }
}

fn a_new_password_reaches_new_connections_recovery_and_the_stop_of_a_statement(driver: Driver) {
    let account = Account::new(driver);
    let (rig, key) = (&account.rig, fresh());
    assert!(driver.source(&account.url()).connect().is_err(), "the server asks for no password");
    let source = driver.source_with_provider(&account.url(), Setup::default(), account.provider());
    assert!(!source.shown.contains("s3cr3t"));
    let (ours, theirs, mut blocker) = (rig.row(), rig.row(), Outsider::new(&rig.database));
    blocker.run("BEGIN");
    blocker.run(&update(&theirs));
    let old = source.connect().unwrap();
    let prepared = old.prepared(&insert(&key));
    let xid = old.begin(&update(&ours));

    account.change_password();
    thread::scope(|scope| {
        let stuck = scope.spawn(|| old.run(&update(&theirs)));
        rig.wait_for_statement(&theirs);
        old.interrupt(&xid).unwrap();
        fails(stuck.join().unwrap(), driver.timed_out());
    });
    wait_until("the branch's lock is free", || !rig.is_locked(&ours));
    source.connect().unwrap().commit(&prepared, false).unwrap();
    assert!(rig.has(&key));
}

fn a_statement_is_stopped_with_the_last_password_while_the_provider_fails(driver: Driver) {
    let account = Account::new(driver);
    let (rig, password) = (&account.rig, Mutex::new(account.provider()().ok()));
    let once = move || password.lock().unwrap().take().ok_or_else(|| "the vault is down".into());
    let source = driver.source_with_provider(&account.url(), Setup::default(), once);
    let (connection, row, mut blocker) =
        (source.connect().unwrap(), rig.row(), Outsider::new(&rig.database));
    blocker.run("BEGIN");
    blocker.run(&update(&row));
    let xid = connection.begin("SELECT '1'");
    thread::scope(|scope| {
        scope.spawn(|| fails(connection.run(&update(&row)), driver.timed_out()));
        rig.wait_for_statement(&row);
        connection.interrupt(&xid).unwrap();
    });
    fails(source.connect(), "the vault is down");
}

#[test]
fn plain_connections_ask_the_provider_too() {
    let account = Account::new(Driver::Postgres);
    let source = jta_postgres::PgSource::new(account.url()).unwrap();
    source.password_provider(account.provider()).connect_plain().unwrap();
    let source = jta_postgres::AsyncPgSource::new(account.url()).unwrap();
    wait(source.password_provider(account.provider()).connect_plain()).unwrap();
    let account = Account::new(Driver::MySql);
    let source = jta_mysql::MySqlSource::new(account.url()).unwrap();
    source.password_provider(account.provider()).connect_plain().unwrap();
}

fn a_provider_that_fails_panics_or_is_wrong_costs_one_connection(driver: Driver) {
    let account = Account::new(driver);
    let (calls, right) = (AtomicUsize::new(0), account.provider());
    let provider = move || match calls.fetch_add(1, SeqCst) {
        0 => Err("the vault is sealed".into()),
        1 => std::panic::resume_unwind(Box::new("s3cr3t")),
        2 => Ok("s3cr3t".to_owned()),
        3 => Ok("s3cr3t\0".to_owned()),
        _ => right(),
    };
    let source = driver.source_with_provider(&account.url(), Setup::default(), provider);
    for (words, code) in [
        ("the password provider failed: the vault is sealed", XaCode::RM_FAIL),
        ("the password provider panicked", XaCode::RM_FAIL),
        (&account.name, XaCode::RM_ERR),
        (&account.name, XaCode::RM_ERR),
    ] {
        let error = source.connect().err().unwrap();
        let shown = format!("{error} {error:?}");
        assert!(shown.contains(words) && !shown.contains("s3cr3t"), "{shown}");
        assert_eq!(error.code(), code, "{shown}");
    }
    source.connect().unwrap();
}

fn a_provider_that_blocks_is_given_up_and_holds_at_most_32_threads(driver: Driver) {
    let (rig, vault) = (Rig::new(driver), Arc::new(RwLock::new(())));
    let (sealed, calls) = (vault.write().unwrap(), Arc::new(AtomicUsize::new(0)));
    let (shared_vault, counter) = (Arc::clone(&vault), Arc::clone(&calls));
    let provider = move || {
        counter.fetch_add(1, SeqCst);
        drop(shared_vault.read());
        Ok(String::new())
    };
    let setup = Setup { timeout: Some(Duration::from_secs(1)), ..Setup::default() };
    let source = driver.source_with_provider(&rig.database.url(), setup, provider);
    thread::scope(|scope| {
        for _ in 0..40 {
            scope.spawn(|| fails(source.connect(), "the password provider did not answer"));
        }
    });
    wait_until("the calls have begun", || calls.load(SeqCst) >= 32);
    assert_eq!(calls.load(SeqCst), 32);
    drop(sealed);
    wait_until("the source connects again", || source.connect().is_ok());
}

#[test]
fn a_provider_does_not_block_the_runtime() {
    let (sender, receiver) = std::sync::mpsc::channel();
    let (asked, was_asked) = tokio::sync::mpsc::unbounded_channel();
    let (account, receiver) = (Account::new(Driver::SqlxPostgres), Mutex::new(receiver));
    let source =
        jta_sqlx::AsyncPgSource::new(account.url()).unwrap().password_provider(move || {
            asked.send(())?;
            Ok(receiver.lock().unwrap().recv()?)
        });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let answer = async {
        { was_asked }.recv().await;
        sender.send(account.provider()().unwrap()).unwrap();
    };
    let connect = jta_xa::AsyncXaDataSource::connect(&source);
    runtime.block_on(async { tokio::join!(connect, answer).0 }).unwrap();
}

on!(every_driver:
    a_statement_is_stopped_with_the_last_password_while_the_provider_fails,
    a_new_password_reaches_new_connections_recovery_and_the_stop_of_a_statement,
    a_provider_that_fails_panics_or_is_wrong_costs_one_connection,
    a_provider_that_blocks_is_given_up_and_holds_at_most_32_threads,
);
