//! A commit against its timeout, and against recovery, with a switch of threads possible at every
//! lock. A lost wake-up shows as a deadlock.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use jta_api::{AsyncTransaction, Cause, ErrorKind, Result, Status, Synchronization, Transaction};
use jta_log::{BranchRecord, Decision, MemoryLog, Record};
use jta_xa::{Flags, RecoverySource, ResourceInfo, Vote, XaCode, XaResource, XaResult, Xid};
use shuttle::rand::{Rng, thread_rng};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, Runner, thread};

use crate::Manager;
use crate::io::Watch;
use crate::platform::{Mutex, advance, block_on, wall_clock};
use crate::protocol::Outcome;
use crate::recovery::Entry;
use crate::transaction::Tx;
use crate::transaction::stats::Sample;

const TIMEOUT: Duration = Duration::from_secs(1);
const SCHEDULES: usize = 250;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
enum State {
    #[default]
    Absent,
    Open,
    Stopped,
    Prepared,
    Committed,
    RolledBack,
}

/// A store with room for one branch.
struct Store {
    info: ResourceInfo,
    branch: Mutex<(State, Option<Xid>)>,
    /// Its `prepare` waits for a lock that only `interrupt` frees.
    stuck: bool,
    end_takes: Duration,
    interrupted: Watch<bool>,
    scanned: Watch<bool>,
}

impl Store {
    fn registered(manager: &Manager, name: &str, race: Race) -> Arc<Self> {
        let Race { stuck, end_takes, .. } = race;
        let (info, (interrupted, scanned)) = (ResourceInfo::new(name), Default::default());
        let store = Arc::new(Self {
            info,
            branch: Mutex::default(),
            stuck,
            end_takes,
            interrupted,
            scanned,
        });
        manager.register_lazy(name, Arc::new(Source(store.clone()))).unwrap();
        store
    }

    fn state(&self) -> State {
        self.branch.lock().0
    }

    fn change(&self, from: &[State], to: State, otherwise: XaCode) -> XaResult<()> {
        let state = &mut self.branch.lock().0;
        from.contains(state).then(|| *state = to).ok_or(otherwise.into())
    }
}

impl XaResource for Store {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn start(&self, xid: &Xid, _: Flags) -> XaResult<()> {
        *self.branch.lock() = (State::Open, Some(xid.clone()));
        Ok(())
    }

    fn end(&self, _: &Xid, _: Flags) -> XaResult<()> {
        if !self.end_takes.is_zero() {
            advance(self.end_takes);
        }
        self.change(&[State::Open], State::Open, XaCode::RB_TIMEOUT)
    }

    fn prepare(&self, _: &Xid) -> XaResult<Vote> {
        block_on(self.interrupted.until(|interrupted| *interrupted || !self.stuck));
        self.change(&[State::Open], State::Prepared, XaCode::RM_ERR).map(|()| Vote::Commit)
    }

    fn commit(&self, _: &Xid, one_phase: bool) -> XaResult<()> {
        let from = if one_phase { State::Open } else { State::Prepared };
        self.change(&[from], State::Committed, XaCode::NOTA)
    }

    fn rollback(&self, _: &Xid) -> XaResult<()> {
        let from = [State::Open, State::Stopped, State::Prepared];
        self.change(&from, State::RolledBack, XaCode::NOTA)
    }

    fn forget(&self, _: &Xid) -> XaResult<()> {
        Err(XaCode::NOTA.into())
    }

    fn recover(&self, _: Flags) -> XaResult<Vec<Xid>> {
        self.scanned.update(|scanned| *scanned = true);
        let (state, xid) = self.branch.lock().clone();
        Ok(xid.filter(|_| state == State::Prepared).into_iter().collect())
    }

    fn interrupt(&self, _: &Xid) -> XaResult<()> {
        let _ = self.change(&[State::Open], State::Stopped, XaCode::NOTA);
        self.interrupted.update(|interrupted| *interrupted = true);
        Ok(())
    }
}

struct Source(Arc<Store>);

impl RecoverySource for Source {
    fn open_resource(&self) -> XaResult<Arc<dyn XaResource>> {
        Ok(self.0.clone())
    }
}

#[derive(Default)]
struct Listener(Watch<Vec<Status>>);

impl Synchronization for Listener {
    fn after_completion(&self, status: Status) {
        self.0.update(|heard| heard.push(status));
    }
}

fn manager() -> Manager {
    Manager::builder().automatic_recovery(false).with_log(MemoryLog::new()).unwrap()
}

/// Left to itself, a short thread nearly always wins.
fn dawdle() {
    let lock = Mutex::new(());
    (0..thread_rng().gen_range(0..50)).for_each(|_| drop(lock.lock()));
}

fn explore(run: impl Fn() + Clone + Send + Sync + 'static) {
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), config.clone()).run(run.clone());
    Runner::new(PctScheduler::new_from_seed(1, 3, SCHEDULES), config).run(run);
}

#[derive(Clone, Copy)]
struct Race {
    stores: usize,
    stuck: bool,
    end_takes: Duration,
    /// What another thread does, at some point after the transaction has begun.
    rival: fn(&Manager),
    commit: fn(&Tx) -> Result<()>,
}

const RACE: Race = Race {
    stores: 2,
    stuck: false,
    end_takes: Duration::ZERO,
    rival: |_| advance(TIMEOUT),
    commit: |transaction| transaction.commit().map(drop),
};

impl Race {
    /// Returns whether the transaction committed.
    fn run(self) -> bool {
        let manager = manager();
        let store = |name| Store::registered(&manager, name, self);
        let stores: Vec<_> =
            ["orders", "billing"].into_iter().take(self.stores).map(store).collect();
        let transaction = manager.shards().begin(TIMEOUT, None, Default::default()).unwrap();
        let listener = Arc::new(Listener::default());
        transaction.register_synchronization(listener.clone()).unwrap();

        let other = manager.clone();
        let rival = thread::spawn(move || {
            dawdle();
            (self.rival)(&other);
        });
        for store in &stores {
            let _ = transaction.enlist_resource(store.info.identity(), store.clone());
        }
        let answer = (self.commit)(&transaction);
        let states = || stores.iter().map(|store| store.state()).collect::<Vec<_>>();
        let at_the_answer = states();
        rival.join().unwrap();
        block_on(listener.0.until(|heard| !heard.is_empty()));
        assert!(manager.recover(Duration::ZERO).is_clean());
        manager.shutdown(Duration::ZERO).unwrap();

        let (status, allowed) = match &answer {
            Ok(()) => (Status::Committed, [State::Committed; 2]),
            Err(error) => {
                let reason = (error.kind(), error.cause());
                assert_eq!(reason, (ErrorKind::Rollback, Some(Cause::Timeout)), "{error}");
                (Status::RolledBack, [State::RolledBack, State::Absent])
            }
        };
        assert!(at_the_answer.iter().all(|s| allowed.contains(s)), "{answer:?}: {at_the_answer:?}");
        assert_eq!(states(), at_the_answer);
        assert_eq!(transaction.status(), status);
        assert_eq!(listener.0.read(Vec::clone), [status]);
        answer.is_ok()
    }

    /// Whether the transaction committed, for each way that it ended under some schedule.
    fn outcomes(self) -> Vec<bool> {
        let outcomes = Arc::new(std::sync::Mutex::new(BTreeSet::new()));
        let seen = outcomes.clone();
        let run = move || {
            let committed = self.run();
            seen.lock().unwrap().insert(committed);
        };
        explore(run);
        outcomes.lock().unwrap().iter().copied().collect()
    }
}

#[test]
fn a_timeout_against_a_two_phase_commit_leaves_one_true_outcome() {
    assert_eq!(RACE.outcomes(), [false, true]);
}

#[test]
fn a_timeout_against_a_one_phase_commit_leaves_one_true_outcome() {
    assert_eq!(Race { stores: 1, ..RACE }.outcomes(), [false, true]);
}

#[test]
fn a_timeout_against_an_async_commit_leaves_one_true_outcome() {
    let commit = |transaction: &Tx| block_on(transaction.commit_async()).map(drop);
    assert_eq!(Race { commit, ..RACE }.outcomes(), [false, true]);
}

#[test]
fn a_timeout_always_frees_a_commit_that_is_stuck_in_prepare() {
    assert_eq!(Race { stuck: true, ..RACE }.outcomes(), [false]);
}

#[test]
fn a_deadline_that_passes_in_a_callback_stops_a_one_phase_commit_however_late_the_timer_is() {
    struct Slow;

    impl Synchronization for Slow {
        fn before_completion(&self) -> Result<(), jta_api::BoxError> {
            advance(TIMEOUT);
            Ok(())
        }
    }

    let commit = |transaction: &Tx| {
        transaction.register_synchronization(Arc::new(Slow))?;
        transaction.commit().map(drop)
    };
    assert_eq!(Race { stores: 1, rival: |_| (), commit, ..RACE }.outcomes(), [false]);
}

#[test]
fn a_deadline_that_passes_in_end_stops_a_one_phase_commit_however_late_the_timer_is() {
    let race = Race { stores: 1, end_takes: TIMEOUT, rival: |_| (), ..RACE };
    assert_eq!(race.outcomes(), [false]);
}

#[test]
fn recovery_never_disturbs_a_commit_in_flight() {
    let rival = |manager: &Manager| drop(manager.recover(Duration::ZERO));
    assert_eq!(Race { rival, ..RACE }.outcomes(), [true]);
}

/// A completion enters what it owes in the recovery table, and then leaves the transaction table.
/// Those two steps are made by hand here, since few schedules put a whole pass between them.
#[test]
fn recovery_never_takes_a_branch_that_is_being_handed_over_for_finished() {
    explore(|| {
        let manager = manager();
        let store = Store::registered(&manager, "orders", RACE);
        let serial = manager.shards().begin(TIMEOUT, None, Default::default()).unwrap().serial;
        *store.branch.lock() = (State::Prepared, Some(serial.xid(0)));
        let branches = vec![BranchRecord::new(0, "orders", "orders")];
        let record = Record::new(serial, Decision::Commit, wall_clock(), branches);
        manager.coordinator().recovery.keep(Entry::logged(record));

        let other = manager.clone();
        let recovery = thread::spawn(move || drop(other.recover(Duration::ZERO)));
        block_on(store.scanned.until(|scanned| *scanned));
        (0..thread_rng().gen_range(0..20)).for_each(|_| drop(store.branch.lock()));
        let sample = Sample::new(Outcome::Committed, false, Duration::ZERO);
        manager.coordinator().transactions.remove(&serial, sample);
        recovery.join().unwrap();

        assert!(manager.recover(Duration::ZERO).is_clean());
        assert_eq!(store.state(), State::Committed);
    });
}
