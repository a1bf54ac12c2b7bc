//! An instance on a shared log that wakes after a takeover, and claims its old incarnation back.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use jta_log::{
    BranchState, Contents, Heuristic, Incarnation, Log, LogError, LogId, MarkerSite, MemoryLog,
    Record, Serial, WriteError,
};
use jta_tck::script::{Answer, Journal, Method, ScriptedSource};
use jta_tm::{Manager, Resolution, TransactionManager};
use jta_xa::XaCode;

use crate::rig::{PATIENCE, enlist};

/// One instance's view of a shared log.
#[derive(Clone)]
struct SharedLog(Arc<Mutex<MemoryLog>>);

impl SharedLog {
    fn opening(&self) -> MemoryLog {
        self.0.lock().unwrap().clone()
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
        self.opening().force(records)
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
        self.opening().flush()
    }

    fn claim(&self) -> Result<Contents, LogError> {
        self.opening().claim()
    }

    fn lease(&self) -> Option<Duration> {
        Some(PATIENCE)
    }

    fn close(&self) -> Result<(), LogError> {
        self.opening().close()
    }
}

struct Instance {
    tm: Manager,
    log: SharedLog,
    sources: [ScriptedSource; 2],
}

impl Instance {
    fn new() -> Self {
        let log = SharedLog(Arc::new(Mutex::new(MemoryLog::new())));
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
