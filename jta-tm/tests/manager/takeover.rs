//! An instance on a shared log: it wakes after a takeover and claims its old incarnation back, or
//! its log falls silent.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use jta_log::{
    BranchState, Contents, Heuristic, Incarnation, Log, LogError, LogId, MarkerSite, MemoryLog,
    Record, Serial, WriteError,
};
use jta_tck::script::{Answer, BranchState as Fate, Journal, Latch, Method, ScriptedSource};
use jta_tm::{Cause, Manager, Resolution, TransactionManager};
use jta_xa::XaCode;

use crate::rig::{PATIENCE, enlist, wait_until};

/// One instance's view of a shared log.
#[derive(Clone)]
struct SharedLog(Arc<Mutex<MemoryLog>>, Arc<Mutex<Option<Latch>>>);

impl SharedLog {
    fn opening(&self) -> MemoryLog {
        self.0.lock().unwrap().clone()
    }

    /// From now on the log's database answers nothing, until the latch opens.
    fn fall_silent(&self) -> Latch {
        self.1.lock().unwrap().insert(Latch::new()).clone()
    }

    fn over_the_network(&self) -> MemoryLog {
        let silence = self.1.lock().unwrap().clone();
        silence.inspect(Latch::wait);
        self.opening()
    }

    /// A survivor takes over, records that the first branch rolled back on its own, and dies. The
    /// instance then goes on under a new incarnation, and its next claim brings the old one back.
    fn survivor_records_a_heuristic_outcome(&self) {
        let survivor = self.opening().reopen();
        let mut record = survivor.claim().unwrap().records.remove(0);
        record.branches[0].state = BranchState::Damaged(Heuristic::RolledBack);
        survivor.amend(&record).unwrap();
        *self.0.lock().unwrap() = survivor.reopen();
    }
}

impl Log for SharedLog {
    fn id(&self) -> LogId {
        self.opening().id()
    }

    fn incarnation(&self) -> Incarnation {
        self.opening().incarnation()
    }

    fn force(&self, records: &[Record]) -> Result<(), WriteError> {
        self.over_the_network().force(records)
    }

    fn amend(&self, record: &Record) -> Result<(), WriteError> {
        self.opening().amend(record)
    }

    fn add_marker_site(&self, site: &MarkerSite) -> Result<(), WriteError> {
        self.opening().add_marker_site(site)
    }

    fn retire(&self, serial: Serial) {
        self.opening().retire(serial);
    }

    fn flush(&self) -> Result<(), LogError> {
        self.over_the_network().flush()
    }

    fn claim(&self) -> Result<Contents, LogError> {
        self.over_the_network().claim()
    }

    fn lease(&self) -> Option<Duration> {
        Some(PATIENCE)
    }

    fn close(&self) -> Result<(), LogError> {
        self.over_the_network().close()
    }
}

struct Instance {
    tm: Manager,
    log: SharedLog,
    sources: [ScriptedSource; 2],
}

impl Instance {
    fn new() -> Self {
        let log = SharedLog(Arc::new(Mutex::new(MemoryLog::new())), Arc::default());
        let tm = Manager::builder().automatic_recovery(false).with_log(log.clone()).unwrap();
        let sources = ["a", "b"].map(|name| Journal::new().source(name));
        for source in &sources {
            tm.register(source.name(), Arc::new(source.clone())).unwrap();
        }
        Self { tm, log, sources }
    }

    /// Commits over both resources, and the first answers phase two with `answer`.
    fn commit(&self, answer: Answer) {
        self.sources[0].once(Method::Commit, answer);
        let guard = self.tm.guard().unwrap();
        self.sources.iter().for_each(|source| drop(enlist(&*guard, source).unwrap()));
        guard.commit().unwrap();
    }

    /// Commits, and is frozen in phase two for as long as a takeover and a claim need.
    fn commit_across_a_takeover(&self, code: XaCode) {
        let (log, tm) = (self.log.clone(), self.tm.clone());
        self.commit(Answer::vanish(code).after(move |_| {
            log.survivor_records_a_heuristic_outcome();
            drop(tm.recover(Duration::ZERO));
        }));
    }

    #[track_caller]
    fn assert_the_record_waits_for_an_operator(&self) {
        let unfinished = self.tm.recover(PATIENCE).unfinished;
        for records in [&unfinished, &self.log.claim().unwrap().records] {
            let states: Vec<_> = records.iter().map(|record| record.branches[0].state).collect();
            assert_eq!(states, [BranchState::Damaged(Heuristic::RolledBack)]);
        }
        let id = unfinished[0].serial.transaction_id();
        assert_eq!(self.tm.resolve(&id, Resolution::Forget, false).unwrap(), None);
        assert_eq!(self.log.claim().unwrap().records, []);
    }
}

#[test]
fn a_commit_whose_write_is_fenced_leaves_the_survivors_record() {
    let instance = Instance::new();
    instance.commit_across_a_takeover(XaCode::NOTA);
    instance.assert_the_record_waits_for_an_operator();
}

#[test]
fn a_commit_that_was_pending_before_the_takeover_leaves_the_survivors_record() {
    let instance = Instance::new();
    instance.commit(Answer::vanish(XaCode::RM_FAIL));
    instance.log.survivor_records_a_heuristic_outcome();
    instance.assert_the_record_waits_for_an_operator();
}

#[test]
fn a_commit_that_becomes_pending_after_the_takeover_leaves_the_survivors_record() {
    let instance = Instance::new();
    instance.commit_across_a_takeover(XaCode::RM_FAIL);
    // This passes over the resources, and does not read the log first.
    let id = instance.tm.unfinished()[0].serial.transaction_id();
    drop(instance.tm.resolve(&id, Resolution::Commit, false));
    instance.assert_the_record_waits_for_an_operator();
}

#[test]
fn shutdown_and_drop_return_while_the_log_is_silent_and_the_commit_under_way_stays_whole() {
    let instance = Instance::new();
    let (silence, tm) = (instance.log.fall_silent(), instance.tm.clone());
    let sources = instance.sources.clone();
    let transaction = {
        jta_tm::UserTransaction::begin(&tm).unwrap();
        tm.suspend().unwrap().unwrap()
    };
    sources.iter().for_each(|source| drop(enlist(&*transaction, source).unwrap()));
    let committing = transaction.clone();
    let committer = std::thread::spawn(move || committing.commit());
    wait_until("it forces its decision", || transaction.status() == jta_tm::Status::Prepared);
    let stopper = std::thread::spawn(move || {
        let error = tm.shutdown(Duration::from_millis(100)).unwrap_err();
        drop((tm, instance));
        error
    });
    wait_until("the manager has shut down", || stopper.is_finished());
    assert_eq!(stopper.join().unwrap().cause(), Some(Cause::Log));
    silence.open();
    let committed = committer.join().unwrap().is_ok();
    let fate = if committed { Fate::Committed } else { Fate::RolledBack };
    assert_eq!(sources.map(|source| source.states()), [[fate]; 2]);
}
