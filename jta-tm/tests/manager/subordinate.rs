use std::sync::{Arc, RwLock};
use std::time::Duration;

use jta_tck::script::{Answer, BranchState, Method, ScriptedSource};
use jta_tck::{Capabilities, Capability, FixtureResult, ResourceFixture};
use jta_tm::{
    BoxError, ErrorKind, Manager, MemoryLog, Resolution, Status, SubordinateConnection,
    TransactionManager, UserTransaction,
};
use jta_xa::{
    Flags, Gate, Vote, XaCode, XaConnection, XaDataSource, XaResource, XaTerminator, Xid,
};

use crate::rig::{Noting, PATIENCE, Rig, enlist, wait_until};

fn superior() -> Xid {
    Xid::new(9, b"head office", b"1").unwrap()
}

fn prepared() -> (Rig, ScriptedSource, ScriptedSource) {
    let rig = Rig::new();
    let (a, b) = rig.pair();
    let transaction = rig.tm.import(&superior(), Duration::ZERO).unwrap();
    for source in [&a, &b] {
        enlist(&*transaction, source).unwrap();
    }
    assert_eq!(rig.tm.terminator().prepare(&superior()).unwrap(), Vote::Commit);
    assert_eq!(transaction.status(), Status::Prepared);
    (rig, a, b)
}

#[test]
fn only_its_superior_ends_an_imported_transaction() {
    let rig = Rig::new();
    let transaction = rig.tm.import(&superior(), Duration::ZERO).unwrap();
    assert_eq!(rig.tm.imported(&superior()), Some(transaction.clone()));
    assert_eq!(
        rig.tm.import(&superior(), Duration::ZERO).unwrap_err().kind(),
        ErrorKind::IllegalState
    );
    assert_eq!(transaction.commit().unwrap_err().kind(), ErrorKind::Security);
    assert_eq!(transaction.rollback().unwrap_err().kind(), ErrorKind::Security);
    assert_eq!(rig.tm.terminator().prepare(&superior()).unwrap(), Vote::ReadOnly);
    assert_eq!((rig.writes(), rig.tm.imported(&superior())), (0, None));
}

#[test]
fn a_vote_survives_restarts_and_recovery_until_the_superior_decides() {
    for (commit, restart) in [(true, true), (true, false), (false, true), (false, false)] {
        let (rig, a, b) = prepared();
        let rig = if restart { rig.restart(&[&a, &b]) } else { rig };
        assert_eq!(rig.recover_once().unfinished.len(), 1);
        assert_eq!([a.states(), b.states()], [[BranchState::Prepared]; 2]);
        let terminator = rig.tm.terminator();
        assert_eq!(terminator.recover(Flags::FULL_SCAN).unwrap(), [superior()]);
        if commit {
            terminator.commit(&superior(), false)
        } else {
            terminator.rollback(&superior())
        }
        .unwrap();
        let fate = if commit { BranchState::Committed } else { BranchState::RolledBack };
        assert_eq!([a.states(), b.states()], [[fate]; 2]);
        assert_eq!(
            (terminator.recover(Flags::FULL_SCAN).unwrap(), rig.log.records()),
            (vec![], vec![])
        );
    }
}

#[test]
fn the_superior_is_asked_to_retry_until_every_branch_has_committed() {
    let (rig, a, _) = prepared();
    a.once(Method::Commit, XaCode::RM_FAIL);
    let terminator = rig.tm.terminator();
    assert_eq!(terminator.commit(&superior(), false).unwrap_err().code(), XaCode::RETRY);
    assert_eq!(terminator.rollback(&superior()).unwrap_err().code(), XaCode::PROTO);
    assert_eq!(terminator.recover(Flags::FULL_SCAN).unwrap(), [superior()]);
    rig.recover_fully();
    assert_eq!(terminator.recover(Flags::FULL_SCAN).unwrap(), []);
}

#[test]
fn an_operators_decision_reaches_the_superior_as_a_heuristic() {
    let (rig, a, b) = prepared();
    let id = rig.tm.imported(&superior()).unwrap().id();
    assert!(rig.tm.resolve(&id, Resolution::Rollback, false).unwrap().is_some());
    assert_eq!([a.states(), b.states()], [[BranchState::RolledBack]; 2]);
    let rig = rig.restart(&[&a, &b]);
    assert!(!rig.recover_once().is_clean());
    assert_eq!(rig.tm.terminator().commit(&superior(), false).unwrap_err().code(), XaCode::HEUR_RB);
    rig.tm.terminator().forget(&superior()).unwrap();
    rig.recover_fully();
}

#[test]
fn an_import_that_times_out_is_refused_its_vote() {
    let rig = Rig::new();
    let transaction = rig.tm.import(&superior(), Duration::from_millis(1)).unwrap();
    wait_until("it has timed out", || transaction.status() == Status::RolledBack);
    assert_eq!(rig.tm.terminator().prepare(&superior()).unwrap_err().code(), XaCode::NOTA);
}

#[test]
fn damage_in_a_tree_is_reported_at_its_root_and_forgotten_from_there() {
    let (head, branch) = (Rig::new(), Rig::new());
    let (own, (a, b)) = (head.resource("own"), branch.pair());
    head.tm.register("branch", Arc::new(branch.tm.subordinate())).unwrap();
    a.once(Method::Commit, Answer::fail(XaCode::HEUR_RB));
    let transaction = head.begin(&[&own]);
    let connection = Arc::new(branch.tm.subordinate().connect().unwrap());
    transaction.enlist_resource("branch", connection.clone()).unwrap();
    let work = || {
        [&a, &b]
            .into_iter()
            .try_for_each(|s| enlist(&*branch.tm.transaction().unwrap(), s).map(drop))
    };
    connection.client(Gate::open()).run(work).unwrap();
    assert_eq!(head.tm.commit().unwrap_err().kind(), ErrorKind::HeuristicMixed);
    assert_eq!(head.tm.resolve(&transaction.id(), Resolution::Forget, false).unwrap(), None);
    assert_eq!(a.states(), [BranchState::Forgotten(XaCode::HEUR_RB)]);
    head.recover_fully();
    branch.recover_fully();
}

#[test]
fn each_named_superior_sees_and_ends_only_its_own_branches_even_after_a_restart() {
    let rig = Rig::new();
    let (a, b) = rig.pair();
    let connect = |rig: &Rig, name| rig.tm.subordinate_for(name).unwrap().connect().unwrap();
    for (name, store) in [("shop", &a), ("bank", &b)] {
        let connection = connect(&rig, name);
        connection.start(&superior(), Flags::NONE).unwrap();
        let work = || enlist(&*rig.tm.transaction().unwrap(), store);
        connection.client(Gate::open()).run(work).unwrap();
        connection.end(&superior(), Flags::SUCCESS).unwrap();
        assert_eq!(connect(&rig, "other").prepare(&superior()).unwrap_err().code(), XaCode::NOTA);
        connection.prepare(&superior()).unwrap();
    }
    let rig = rig.restart(&[&a, &b]);
    let mut names: Vec<_> = rig.tm.unfinished().into_iter().flat_map(|r| r.superior_name).collect();
    names.sort();
    assert_eq!(names, ["bank", "shop"]);
    for stranger in [connect(&rig, "other"), rig.tm.subordinate().connect().unwrap()] {
        assert_eq!(stranger.recover(Flags::FULL_SCAN).unwrap(), []);
        assert_eq!(stranger.rollback(&superior()).unwrap_err().code(), XaCode::NOTA);
    }
    connect(&rig, "shop").commit(&superior(), false).unwrap();
    assert_eq!([a.states(), b.states()], [[BranchState::Committed], [BranchState::Prepared]]);
    assert_eq!(connect(&rig, "shop").recover(Flags::FULL_SCAN).unwrap(), []);
    assert_eq!(connect(&rig, "bank").recover(Flags::FULL_SCAN).unwrap(), [superior()]);

    assert!(rig.tm.subordinate_for(&"n".repeat(255)).is_ok());
    for name in ["", "two\nlines", &"n".repeat(256)] {
        assert_eq!(rig.tm.subordinate_for(name).unwrap_err().kind(), ErrorKind::InvalidArgument);
    }
}

/// The transaction still takes work while its callbacks run, but only theirs.
#[test]
fn a_join_is_refused_once_the_vote_has_begun() {
    let rig = Rig::new();
    let [first, second] = [(); 2].map(|()| rig.tm.subordinate().connect().unwrap());
    first.start(&superior(), Flags::NONE).unwrap();
    first.end(&superior(), Flags::SUCCESS).unwrap();
    let join = move || match second.start(&superior(), Flags::JOIN) {
        Err(error) if error.code() == XaCode::PROTO => Ok(()),
        other => Err(format!("the join got {other:?}").into()),
    };
    let transaction = rig.tm.imported(&superior()).unwrap();
    transaction.register_synchronization(Noting::doing(&rig, "join", join)).unwrap();
    assert_eq!(first.prepare(&superior()).unwrap(), Vote::ReadOnly);
    rig.place("join before");
}

/// A manager over one scripted store, as a resource.
struct Subordinate {
    store: ScriptedSource,
    running: RwLock<Running>,
}

struct Running {
    log: MemoryLog,
    tm: Manager,
    pool: jta_pool::Pool<ScriptedSource>,
}

impl Running {
    fn new(log: MemoryLog, store: &ScriptedSource) -> Self {
        let tm = Manager::with_log(log.clone()).unwrap();
        let pool =
            jta_pool::Pool::builder().max_size(200).build(&tm, "store", store.clone()).unwrap();
        let _in_doubt = tm.recover(PATIENCE);
        Self { log, tm, pool }
    }
}

impl Subordinate {
    fn new() -> Self {
        let store = ScriptedSource::new("store").with_read_only_votes();
        Self { running: RwLock::new(Running::new(MemoryLog::new(), &store)), store }
    }
}

impl ResourceFixture for Subordinate {
    type Connection = SubordinateConnection;

    fn capabilities(&self) -> Capabilities {
        Capabilities::standard()
            .with(Capability::LocalWork)
            .with(Capability::Overwrite)
            .with(Capability::Interrupt)
    }

    fn connect(&self) -> FixtureResult<SubordinateConnection> {
        Ok(self.running.read().unwrap().tm.subordinate().connect()?)
    }

    fn write(
        &self,
        connection: &SubordinateConnection,
        key: &str,
        value: &str,
    ) -> FixtureResult<()> {
        let pool = self.running.read().unwrap().pool.clone();
        connection.client(Gate::open()).run(|| Ok::<_, BoxError>(pool.get()?.write(key, value)?))
    }

    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        Ok(self.store.committed(key))
    }

    fn restart(&self) -> FixtureResult<()> {
        let mut running = self.running.write().unwrap();
        let log = running.log.reopen();
        self.store.restart();
        *running = Running::new(log, &self.store);
        Ok(())
    }

    fn complete_heuristically(&self, xid: &Xid, outcome: XaCode) -> FixtureResult<()> {
        let tm = self.running.read().unwrap().tm.clone();
        let record =
            tm.unfinished().into_iter().find(|record| record.superior.as_ref() == Some(xid));
        let resolution = match outcome {
            XaCode::HEUR_COM => Resolution::Commit,
            XaCode::HEUR_RB => Resolution::Rollback,
            _ => {
                return Err(jta_tck::Unsupported::because("an operator commits or rolls back"));
            }
        };
        tm.resolve(
            &record.ok_or("it is not prepared")?.serial.transaction_id(),
            resolution,
            false,
        )?;
        Ok(())
    }
}

jta_tck::resource_suite!(conformance, Subordinate::new());
