//! A role that the application switches to on PostgreSQL.

use jta_servers::{Postgres, wait_until};
use jta_xa::{Flags, Gate, XaConnection, XaResource};

use crate::driver::{Driver, Setup};
use crate::outcomes::Bank;
use crate::rig::{Rig, code, fails, fresh, insert, with_table};

/// An account that inherits nothing, and a role of which it is a member. Only the role may use
/// `item`, and only the account may use `jta_markers`.
pub(crate) struct Tenancy {
    pub(crate) rig: Rig,
    pub(crate) login: String,
    pub(crate) tenant: String,
}

impl Tenancy {
    pub(crate) fn new(driver: Driver, last_resource: bool) -> Self {
        let mut rig = Rig::on(driver, &with_table(Postgres::shared().database()));
        let (login, tenant) = (fresh(), fresh());
        rig.sql(&format!(
            "CREATE ROLE {tenant}; CREATE ROLE {login} LOGIN NOINHERIT IN ROLE {tenant}; \
             GRANT ALL ON item TO {tenant}; GRANT CREATE ON SCHEMA public TO {login}; \
             CREATE FUNCTION enter() RETURNS text LANGUAGE sql \
             AS $$SELECT set_config('role', '{tenant}', true)$$; \
             CREATE FUNCTION check_role() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN \
             IF current_user <> '{tenant}' THEN RAISE 'run as %', current_user; END IF; \
             RETURN NULL; END$$; \
             CREATE CONSTRAINT TRIGGER check_role AFTER INSERT ON item INITIALLY DEFERRED \
             FOR EACH ROW EXECUTE FUNCTION check_role()"
        ));
        let url = rig.database.url().replace("postgres@", &format!("{login}@"));
        rig.source = driver.source_with(&url, Setup { last_resource, ..Setup::default() }).unwrap();
        Self { rig, login, tenant }
    }

    /// The ways to switch. The last lasts for the session.
    pub(crate) fn switches(&self) -> [String; 3] {
        let tenant = &self.tenant;
        [format!("SET LOCAL ROLE {tenant}"), "SELECT enter()".into(), format!("SET ROLE {tenant}")]
    }

    /// Commits under each of the switches, beside another resource and alone.
    pub(crate) fn commits_under_each_switch(&self) {
        let bank = Bank::new(&self.rig);
        for switch in self.switches() {
            for alone in [false, true, false] {
                let key = fresh();
                let result = bank.commit((!alone).then_some(&key), |client| {
                    client.run(&switch).unwrap();
                    client.run(&insert(&key)).unwrap();
                });
                result.unwrap_or_else(|error| panic!("{switch}: {error}"));
                assert!(self.rig.has(&key) && bank.other.has(&key) != alone, "{switch}");
                assert_eq!(self.rig.database.prepared(), [""; 0], "{switch}");
            }
        }
    }
}

fn a_switched_role_commits_and_runs_the_deferred_triggers(driver: Driver) {
    for last_resource in [false, true] {
        Tenancy::new(driver, last_resource).commits_under_each_switch();
    }
}

fn a_branch_of_a_switched_role_is_recovered_and_each_session_keeps_its_role(driver: Driver) {
    let tenancy = Tenancy::new(driver, false);
    let (rig, recovery) = (&tenancy.rig, tenancy.rig.connect());
    for switch in tenancy.switches() {
        for commit in [true, false] {
            let key = fresh();
            let xid = rig.connect().prepared(&format!("{switch}; {}", insert(&key)));
            assert!(recovery.lists(&xid));
            if commit { recovery.commit(&xid, false) } else { recovery.rollback(&xid) }.unwrap();
            assert_eq!((rig.has(&key), recovery.lists(&xid)), (commit, false));
            assert_eq!(recovery.run("SELECT current_user").unwrap().unwrap(), tenancy.login);
        }
    }
    recovery.run(&format!("SET ROLE {}", tenancy.tenant)).unwrap();
    let of_the_account = rig.connect().prepared("SELECT txid_current()");
    recovery.commit(&of_the_account, false).unwrap();
    assert_eq!(recovery.run("SELECT current_user").unwrap().unwrap(), tenancy.tenant);
}

fn a_switched_session_authorization_commits_on_every_path(driver: Driver) {
    for last_resource in [false, true] {
        let Tenancy { rig, login, tenant } = Tenancy::new(driver, false);
        let rig = rig.with(Setup { last_resource, ..Setup::default() });
        let bank = Bank::new(&rig);
        for switch in [
            format!("SET LOCAL SESSION AUTHORIZATION {tenant}"),
            format!("SET SESSION AUTHORIZATION {login}; SET LOCAL ROLE {tenant}"),
        ] {
            let key = fresh();
            let work = format!("{switch}; {}", insert(&key));
            bank.commit(Some(&key), |client| drop(client.run(&work).unwrap())).unwrap();
            assert!(rig.has(&key) && bank.other.has(&key));
            assert_eq!(rig.database.prepared(), [""; 0]);
        }
        assert_eq!(bank.ours.get().unwrap().run("SELECT session_user").unwrap(), Some(login));
    }
}

fn a_role_that_the_account_has_lost_is_a_rollback_before_the_vote(driver: Driver) {
    let (Tenancy { rig, login, tenant }, key) = (Tenancy::new(driver, false), fresh());
    let connection = rig.connect();
    let xid = connection.ended(&format!("SET LOCAL ROLE {tenant}; {}", insert(&key)));
    rig.sql(&format!("REVOKE {tenant} FROM {login}"));
    let vote = connection.prepare(&xid);
    assert!(code(vote.clone()).is_rollback());
    fails(vote, "could not finish");
    assert!(!rig.has(&key) && !connection.lists(&xid));
}

fn an_interrupt_ends_a_statement_that_runs_under_a_switched_role(driver: Driver) {
    let Tenancy { rig, tenant, .. } = Tenancy::new(driver, false);
    let (connection, key) = (rig.connect(), fresh());
    // Without the check for a closed socket, only ending the session stops the statement.
    let xid = connection
        .begin(&format!("SET client_connection_check_interval = 0; SET LOCAL ROLE {tenant}"));
    let running = format!("SELECT 1 FROM pg_stat_activity WHERE query LIKE '%-- {key}'");
    std::thread::scope(|scope| {
        let mut client = connection.client(Gate::open());
        let stuck = scope.spawn(move || client.run(&format!("SELECT pg_sleep(600) -- {key}")));
        wait_until("the statement runs", || rig.sql(&running).is_some());
        connection.interrupt(&xid).unwrap();
        assert!(stuck.join().unwrap().is_err());
    });
    wait_until("the statement has ended", || rig.sql(&running).is_none());
    assert!(connection.end(&xid, Flags::FAIL).is_err());
}

on!(postgres:
    a_switched_role_commits_and_runs_the_deferred_triggers,
    a_branch_of_a_switched_role_is_recovered_and_each_session_keeps_its_role,
    a_switched_session_authorization_commits_on_every_path,
    a_role_that_the_account_has_lost_is_a_rollback_before_the_vote,
    an_interrupt_ends_a_statement_that_runs_under_a_switched_role,
);
