//! Several managers on one log in PostgreSQL, as the subordinate of one superior.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use jta_log::{
    Contents, Incarnation, Log, LogError, LogId, MarkerSite, Record, Serial, WriteError,
};
use jta_log_postgres::PgLog;
use jta_mysql::{MySqlSource, Queryable};
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_servers::{Database, Fault, MariaDb, PATIENCE, Postgres, Proxy, wait_until};
use jta_tck::script::{Answer, BranchState as Fate, Latch, Method, ScriptedSource};
use jta_tm::{
    BoxError, ErrorKind, Manager, Resolution, Status, Synchronization, Transaction,
    TransactionManager,
};
use jta_xa::{
    Flags, Gate, Vote, XaCode, XaConnection, XaDataSource, XaResource, XaResult, XaTerminator, Xid,
};

use crate::postgres::patient;

fn xid(number: u8) -> Xid {
    Xid::new(9, b"head office", &[number]).unwrap()
}

#[track_caller]
fn code<T: std::fmt::Debug>(answer: XaResult<T>) -> XaCode {
    answer.unwrap_err().code()
}

fn scan(tm: &Manager) -> Vec<Xid> {
    tm.terminator().recover(Flags::FULL_SCAN).unwrap()
}

struct Callback(Sender<Status>);

impl Synchronization for Callback {
    fn after_completion(&self, status: Status) {
        let _ = self.0.send(status);
    }
}

/// An imported transaction, and what its after-completion callback hears.
struct Imported(Arc<dyn Transaction>, Receiver<Status>);

impl Imported {
    fn hears(&self) -> Status {
        self.1.recv_timeout(PATIENCE).unwrap()
    }
}

/// No lease runs out by itself, and no recovery runs unasked. So a test that ends has waited for
/// neither.
struct Service {
    log: Database,
    stores: [ScriptedSource; 2],
}

impl Service {
    fn new() -> Self {
        Self { log: Postgres::shared().database(), stores: ["a", "b"].map(ScriptedSource::new) }
    }

    fn instance(&self) -> Manager {
        self.instance_on(patient().open(self.log.url()).unwrap())
    }

    fn instance_on(&self, log: impl Log) -> Manager {
        let tm = Manager::builder().automatic_recovery(false).with_log(log).unwrap();
        for store in &self.stores {
            tm.register(store.name(), Arc::new(store.clone())).unwrap();
        }
        tm
    }

    fn work(&self, tm: &Manager, xid: &Xid) -> Imported {
        let (transaction, (told, hears)) = (tm.import(xid, PATIENCE).unwrap(), mpsc::channel());
        transaction.register_synchronization(Arc::new(Callback(told))).unwrap();
        for store in &self.stores {
            transaction.enlist_resource(store.name(), Arc::new(store.connect().unwrap())).unwrap();
        }
        Imported(transaction, hears)
    }

    fn prepare(&self, tm: &Manager, xid: &Xid) -> Imported {
        let imported = self.work(tm, xid);
        assert_eq!(tm.terminator().prepare(xid).unwrap(), Vote::Commit);
        imported
    }

    fn fates(&self, imported: &Imported) -> [Fate; 2] {
        let serial = Serial::from_transaction_id(&imported.0.id()).unwrap();
        [0, 1].map(|number| self.stores[number].state(&serial.xid(number as u32)).unwrap())
    }

    fn take_over(&self, imported: &Imported, survivor: &Manager) {
        let serial = Serial::from_transaction_id(&imported.0.id()).unwrap();
        let row = serial.incarnation.number().cast_signed();
        self.log
            .sql(&format!("UPDATE jta_log_lease SET expires = now() WHERE incarnation = {row}"));
        assert_eq!(survivor.recover(Duration::ZERO).unfinished.len(), 1);
    }

    /// The owners retire what is finished.
    #[track_caller]
    fn comes_to_rest(&self, instances: &[&Manager]) {
        wait_until("the log is empty", || {
            let clean = instances.iter().filter(|tm| tm.recover(Duration::ZERO).is_clean());
            clean.count() == instances.len()
                && self.log.number("SELECT count(*) FROM jta_log_record") == 0
        });
    }
}

#[test]
fn any_instance_finishes_a_branch_and_the_one_that_prepared_it_runs_the_callbacks() {
    let service = Service::new();
    let [one, other] = [(); 2].map(|()| service.instance());
    for (number, finisher) in [(1, &other), (2, &one)] {
        let [commits, aborts] = [number, number + 10].map(|n| service.prepare(&one, &xid(n)));
        assert_eq!([scan(&one), scan(&other)], [(); 2].map(|()| [xid(number), xid(number + 10)]));
        assert_eq!(code(finisher.terminator().prepare(&xid(number))), XaCode::PROTO);
        assert_eq!(code(finisher.terminator().forget(&xid(number))), XaCode::PROTO);

        finisher.terminator().commit(&xid(number), false).unwrap();
        finisher.terminator().rollback(&xid(number + 10)).unwrap();
        assert_eq!(service.fates(&commits), [Fate::Committed; 2]);
        assert_eq!(service.fates(&aborts), [Fate::RolledBack; 2]);
        assert_eq!([scan(&one), scan(&other)], [[], []]);
        assert_eq!([commits.hears(), aborts.hears()], [Status::Committed, Status::RolledBack]);
    }
    service.comes_to_rest(&[&one, &other]);
    assert_eq!(code(other.terminator().commit(&xid(1), false)), XaCode::NOTA);
    assert_eq!((one.stats().committed, one.stats().rolled_back), (2, 2));
}

#[test]
fn a_branch_is_finished_on_real_servers_while_its_instance_is_cut_off_from_all_of_them() {
    let (log, orders) = (Postgres::shared().database(), Postgres::shared().database());
    let billing = MariaDb::shared().database();
    let proxies = [&log, &orders, &billing].map(|database| Proxy::start(database.port()));
    let open = |[log, orders, billing]: [String; 3]| {
        let tm = Manager::with_log(patient().open(log).unwrap()).unwrap();
        let (orders, billing) =
            (PgSource::new(orders).unwrap(), MySqlSource::new(billing).unwrap());
        let orders = Pool::builder().max_size(1).wait_limit(PATIENCE).build(&tm, "orders", orders);
        let billing =
            Pool::builder().max_size(1).wait_limit(PATIENCE).build(&tm, "billing", billing);
        let (orders, billing) = (orders.unwrap(), billing.unwrap());
        (tm, orders, billing)
    };
    let databases = [&log, &orders, &billing];
    databases[1..].iter().for_each(|database| drop(database.sql("CREATE TABLE t (n int)")));
    let (paused, pg, maria) = open([0, 1, 2].map(|at| databases[at].url_through(&proxies[at])));
    let (other, ..) = open(databases.map(Database::url));
    let [near, far] = [&paused, &other].map(|tm| tm.subordinate_for("shop").unwrap());
    let [near, far] = [near, far].map(|source| source.connect().unwrap());

    // The second round needs the pools' only connections back.
    for round in 1..=2 {
        near.start(&xid(round), Flags::NONE).unwrap();
        let work = || {
            pg.get()?.execute("INSERT INTO t VALUES (1)", &[])?;
            Ok::<_, BoxError>(maria.get()?.query_drop("INSERT INTO t VALUES (1)")?)
        };
        near.client(Gate::open()).run(work).unwrap();
        near.end(&xid(round), Flags::SUCCESS).unwrap();
        near.prepare(&xid(round)).unwrap();
        proxies.iter().for_each(Proxy::stall);
        assert_eq!(scan(&other), [], "the branch is the shop's alone");
        assert_eq!(code(other.terminator().rollback(&xid(round))), XaCode::NOTA);
        far.commit(&xid(round), false).unwrap();
        let rows = [&orders, &billing].map(|database| database.number("SELECT count(*) FROM t"));
        assert_eq!(rows, [i64::from(round); 2]);
        proxies.iter().for_each(Proxy::restore);
    }
}

#[test]
fn a_branch_outlives_its_instance_and_a_takeover() {
    let service = Service::new();
    let [dead, paused, survivor, other] = [(); 4].map(|()| service.instance());
    let second = service.prepare(&paused, &xid(2));
    service.take_over(&second, &survivor);
    let first = service.prepare(&dead, &xid(1));
    drop(dead);
    assert_eq!(first.hears(), Status::Unknown);

    other.terminator().commit(&xid(1), false).unwrap();
    survivor.terminator().commit(&xid(1), false).expect("the finished record answers a repeat");
    paused.terminator().commit(&xid(2), false).unwrap();
    assert_eq!([service.fates(&first), service.fates(&second)], [[Fate::Committed; 2]; 2]);
    assert_eq!(second.hears(), Status::Committed);
    service.comes_to_rest(&[&survivor, &paused, &other]);
}

#[test]
fn a_vote_that_passed_to_a_survivor_and_back_is_not_presumed_to_have_aborted() {
    let service = Service::new();
    let [paused, survivor] = [(); 2].map(|()| service.instance());
    let imported = service.prepare(&paused, &xid(1));
    service.take_over(&imported, &survivor);
    assert_eq!(paused.recover(Duration::ZERO).unfinished, []);
    drop(survivor);
    assert_eq!(paused.recover(Duration::ZERO).unfinished.len(), 1);

    service.stores[1].times(2, Method::Commit, XaCode::RM_FAIL);
    assert_eq!(code(paused.terminator().commit(&xid(1), false)), XaCode::RETRY);
    assert_eq!(paused.unfinished()[0].decision, jta_log::Decision::Commit);
    service.comes_to_rest(&[&paused]);
    assert_eq!(service.fates(&imported), [Fate::Committed; 2]);
}

#[test]
fn a_commit_hears_of_an_operators_rollback_for_as_long_as_the_log_shows_it() {
    let service = Service::new();
    let [dead, operator] = [(); 2].map(|()| service.instance());
    let id = service.prepare(&dead, &xid(1)).0.id();
    drop(dead);
    assert!(operator.resolve(&id, Resolution::Rollback, false).unwrap().is_some());
    assert_eq!(operator.resolve(&id, Resolution::Forget, false).unwrap(), None);
    assert_eq!(code(operator.terminator().commit(&xid(1), false)), XaCode::HEUR_RB);
    let again = operator.resolve(&id, Resolution::Commit, true).unwrap_err();
    assert_eq!(again.kind(), ErrorKind::InvalidTransaction);
}

#[test]
fn before_the_vote_another_instance_knows_nothing_of_the_branch() {
    let service = Service::new();
    let [one, other] = [(); 2].map(|()| service.instance());
    let imported = service.work(&one, &xid(1));
    let wrong = other.terminator();
    assert_eq!(code(wrong.prepare(&xid(1))), XaCode::NOTA);
    assert_eq!(code(wrong.commit(&xid(1), true)), XaCode::NOTA);
    assert_eq!(code(wrong.commit(&xid(1), false)), XaCode::NOTA);

    // The rollback overtakes a prepare that is still landing. The superior's next scan finds it.
    let landing = Latch::new();
    service.stores[0].once(Method::Prepare, Answer::normal().held_by(&landing));
    thread::scope(|scope| {
        scope.spawn(|| one.terminator().prepare(&xid(1)).unwrap());
        assert!(service.stores[0].wait_until(|store| store.count(Method::Prepare) == 1));
        assert_eq!((code(wrong.rollback(&xid(1))), scan(&other)), (XaCode::NOTA, vec![]));
        landing.open();
    });
    assert_eq!(scan(&other), [xid(1)]);
    wrong.rollback(&xid(1)).unwrap();
    assert_eq!(service.fates(&imported), [Fate::RolledBack; 2]);
}

#[test]
fn of_several_imports_of_one_xid_only_one_commits() {
    let service = Service::new();
    let instances = [(); 3].map(|()| service.instance());
    let [first, second, third] = instances.each_ref().map(|tm| service.work(tm, &xid(1)));
    instances[0].terminator().prepare(&xid(1)).unwrap();
    assert_eq!(code(instances[1].terminator().prepare(&xid(1))), XaCode::RB_ROLLBACK);
    instances[2].terminator().commit(&xid(1), false).unwrap();
    let heard = [&first, &second, &third].map(Imported::hears);
    assert_eq!(heard, [Status::Committed, Status::RolledBack, Status::RolledBack]);
    assert_eq!(service.fates(&first), [Fate::Committed; 2]);
    assert_eq!([service.fates(&second), service.fates(&third)], [[Fate::RolledBack; 2]; 2]);
}

#[test]
fn a_vote_whose_reply_was_lost_stays_prepared_until_the_superior_rolls_it_back() {
    let service = Service::new();
    let proxy = Proxy::start(service.log.port());
    let one = service.instance_on(patient().open(service.log.url_through(&proxy)).unwrap());
    let (other, imported) = (service.instance(), service.work(&one, &xid(1)));
    let _lost = proxy.trap("pg_advisory_xact_lock", Fault::DropReply);
    assert_eq!(code(one.terminator().prepare(&xid(1))), XaCode::RM_FAIL);
    assert_eq!(one.recover(Duration::ZERO).unfinished.len(), 1);
    assert_eq!((service.fates(&imported), scan(&other)), ([Fate::Prepared; 2], vec![xid(1)]));
    other.terminator().rollback(&xid(1)).unwrap();
    assert_eq!(service.fates(&imported), [Fate::RolledBack; 2]);
    service.comes_to_rest(&[&one, &other]);
}

#[test]
fn a_commit_that_races_an_operator_on_another_instance_is_told_who_won() {
    let service = Service::new();
    let [one, other, operator] = [(); 3].map(|()| service.instance());
    for round in 0..10 {
        let (imported, start) = (service.prepare(&one, &xid(round)), Barrier::new(2));
        let id = imported.0.id();
        let answer = thread::scope(|scope| {
            scope.spawn(|| (start.wait(), operator.resolve(&id, Resolution::Rollback, false)));
            start.wait();
            other.terminator().commit(&xid(round), false).map_err(|error| error.code())
        });
        let fate = if answer.is_ok() { Fate::Committed } else { Fate::RolledBack };
        assert_eq!(service.fates(&imported), [fate; 2], "{answer:?}");
        if answer.is_err() {
            assert_eq!(code(one.terminator().commit(&xid(round), false)), XaCode::HEUR_RB);
            other.terminator().forget(&xid(round)).unwrap();
        }
    }
    service.comes_to_rest(&[&one, &other, &operator]);
}

#[test]
fn a_heuristic_outcome_is_reported_by_every_instance_until_one_is_told_to_forget_it() {
    let service = Service::new();
    let [one, other] = [(); 2].map(|()| service.instance());
    let imported = service.prepare(&one, &xid(1));
    service.stores[0].once(Method::Commit, Answer::fail(XaCode::HEUR_RB));
    for tm in [&other, &one, &other] {
        assert_eq!(code(tm.terminator().commit(&xid(1), false)), XaCode::HEUR_MIX);
        assert_eq!(scan(tm), [xid(1)]);
    }
    assert_eq!(imported.hears(), Status::Unknown);
    assert_eq!(one.recover(Duration::ZERO).unfinished.len(), 1);
    other.terminator().forget(&xid(1)).unwrap();
    assert_eq!(service.fates(&imported), [Fate::Forgotten(XaCode::HEUR_RB), Fate::Committed]);
    assert_eq!(code(one.terminator().forget(&xid(1))), XaCode::NOTA);
    service.comes_to_rest(&[&one, &other]);
}

#[test]
fn a_branch_that_an_administrator_ended_is_not_taken_for_committed() {
    let service = Service::new();
    let [one, other] = [(); 2].map(|()| service.instance());
    service.prepare(&one, &xid(1));
    let store = &service.stores[0];
    store.connect().unwrap().rollback(&store.in_doubt()[0]).unwrap();
    assert_eq!(code(other.terminator().commit(&xid(1), false)), XaCode::HEUR_HAZ);
}

/// MariaDB does that, unless the session has asked it to detach prepared branches.
#[test]
fn the_instance_that_prepared_a_branch_commits_it_if_its_server_refuses_the_others() {
    let service = Service::new();
    let [one, other] = [(); 2].map(|()| service.instance());
    let imported = service.prepare(&one, &xid(1));
    let store = &service.stores[0];
    store.once(Method::Commit, XaCode::NOTA);
    assert_eq!(code(other.terminator().commit(&xid(1), false)), XaCode::RETRY);
    assert_eq!(code(other.terminator().forget(&xid(1))), XaCode::PROTO);
    assert_eq!(imported.hears(), Status::Committed);
    assert_eq!((service.fates(&imported), scan(&other)), ([Fate::Committed; 2], vec![]));
    let last = |method| store.calls().into_iter().rfind(|call| call.method == method).unwrap();
    assert_eq!(last(Method::Commit).connection, last(Method::Prepare).connection);
}

#[test]
fn the_owner_finishes_what_a_dead_resource_left_and_spare_connections_are_kept() {
    let service = Service::new();
    let [one, other] = [(); 2].map(|()| service.instance());
    let imported = service.prepare(&one, &xid(1));
    service.stores[0].set_reachable(false);
    assert_eq!(code(other.terminator().commit(&xid(1), false)), XaCode::RETRY);
    assert_eq!(service.fates(&imported), [Fate::Prepared, Fate::Committed]);
    assert_eq!(imported.hears(), Status::Committed);
    service.stores[0].set_reachable(true);
    service.comes_to_rest(&[&one, &other]);
    assert_eq!(service.fates(&imported), [Fate::Committed; 2]);

    let store = &service.stores[1];
    let commit = |number| {
        service.prepare(&one, &xid(number));
        other.terminator().commit(&xid(number), false).unwrap();
        store.calls().into_iter().rfind(|call| call.method == Method::Recover).unwrap().connection
    };
    assert_eq!(commit(2), commit(3));
    drop((one, other));
    assert!(store.wait_until(|store| store.open_connections() == 0));
}

#[test]
fn an_import_refuses_resources_that_no_other_instance_could_finish() {
    let tm = Service::new().instance();
    let transaction = tm.import(&xid(1), PATIENCE).unwrap();
    let (lone, last) = (ScriptedSource::new("lone"), ScriptedSource::new("last").with_markers());
    let last = last.with_info(|info| info.with_last_resource(true));
    tm.register_unrecoverable("lone").unwrap();
    tm.register("last", Arc::new(last.clone())).unwrap();
    for store in [lone, last] {
        let enlisted =
            transaction.enlist_resource(store.name(), Arc::new(store.connect().unwrap()));
        assert_eq!(enlisted.unwrap_err().kind(), ErrorKind::NotSupported);
    }
}

/// The log as a release sees it that knows no subordinates on a shared log.
struct Earlier(PgLog);

impl Log for Earlier {
    fn id(&self) -> LogId {
        self.0.id()
    }

    fn incarnation(&self) -> Incarnation {
        self.0.incarnation()
    }

    fn force(&self, records: &[Record]) -> Result<(), WriteError> {
        self.0.force(records)
    }

    fn amend(&self, record: &Record) -> Result<(), WriteError> {
        self.0.amend(record)
    }

    fn add_marker_site(&self, site: &MarkerSite) -> Result<(), WriteError> {
        self.0.add_marker_site(site)
    }

    fn retire(&self, serial: Serial) {
        self.0.retire(serial);
    }

    fn flush(&self) -> Result<(), LogError> {
        self.0.flush()
    }

    fn claim(&self) -> Result<Contents, LogError> {
        self.0.claim()
    }

    fn lease(&self) -> Option<Duration> {
        self.0.lease()
    }

    fn close(&self) -> Result<(), LogError> {
        self.0.close()
    }
}

#[test]
fn an_instance_that_cannot_be_a_subordinate_says_so_and_may_take_one_over() {
    let service = Service::new();
    let earlier = service.instance_on(Earlier(patient().open(service.log.url()).unwrap()));
    let refusal = earlier.import(&xid(1), PATIENCE).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::NotSupported);
    assert!(refusal.to_string().contains("Log::subordinates"), "{refusal}");

    let [one, other] = [(); 2].map(|()| service.instance());
    let imported = service.prepare(&one, &xid(1));
    service.take_over(&imported, &earlier);
    assert_eq!(code(earlier.terminator().commit(&xid(1), false)), XaCode::RM_ERR);
    assert_eq!(service.fates(&imported), [Fate::Prepared; 2]);
    other.terminator().commit(&xid(1), false).unwrap();
    assert_eq!(service.fates(&imported), [Fate::Committed; 2]);
    service.comes_to_rest(&[&earlier, &one, &other]);
}
