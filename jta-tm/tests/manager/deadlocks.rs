//! When the manager asks a resource for its lock waits. The simulation has what it makes of them.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use jta_tm::{Manager, MemoryLog, TransactionManager, UserTransaction};
use jta_xa::{
    Flags, LockOwner, LockWait, RecoverySource, ResourceInfo, SessionActivity, Vote, XaCode,
    XaError, XaResource, XaResult, Xid,
};

use crate::observability::lines_with;

/// A resource whose account may not list lock waits.
struct Secretive {
    info: ResourceInfo,
    running_for: Mutex<Option<Duration>>,
    checks: AtomicUsize,
    looks: AtomicUsize,
}

struct Source(Arc<Secretive>);

impl RecoverySource for Source {
    fn open_resource(&self) -> XaResult<Arc<dyn XaResource>> {
        Ok(self.0.clone())
    }
}

impl XaResource for Secretive {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn start(&self, _: &Xid, _: Flags) -> XaResult<()> {
        Ok(())
    }

    fn end(&self, _: &Xid, _: Flags) -> XaResult<()> {
        Ok(())
    }

    fn prepare(&self, _: &Xid) -> XaResult<Vote> {
        Ok(Vote::Commit)
    }

    fn commit(&self, _: &Xid, _: bool) -> XaResult<()> {
        Ok(())
    }

    fn rollback(&self, _: &Xid) -> XaResult<()> {
        Ok(())
    }

    fn forget(&self, _: &Xid) -> XaResult<()> {
        Ok(())
    }

    fn recover(&self, _: Flags) -> XaResult<Vec<Xid>> {
        Ok(Vec::new())
    }

    fn session_activity(&self, xid: Option<&Xid>) -> Option<SessionActivity> {
        self.checks.fetch_add(1, SeqCst);
        let owner = LockOwner::Branch(xid?.clone());
        Some(SessionActivity::new(owner, *self.running_for.lock().unwrap()))
    }

    fn lock_waits(&self) -> XaResult<Vec<LockWait>> {
        self.looks.fetch_add(1, SeqCst);
        Err(XaError::new(XaCode::RM_ERR, "the account needs CLAIRVOYANCE"))
    }
}

fn wait_for_more(count: &AtomicUsize, more: usize) {
    let (goal, start) = (count.load(SeqCst) + more, Instant::now());
    while count.load(SeqCst) < goal {
        assert!(start.elapsed() < Duration::from_secs(50), "the manager has stopped asking");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn a_resource_is_asked_only_while_a_statement_is_slow_and_its_refusal_is_one_warning() {
    assert_eq!(lines_with("CLAIRVOYANCE"), [""; 0]);
    let tm = Manager::with_log(MemoryLog::new()).unwrap();
    let (info, (running_for, checks, looks)) = (ResourceInfo::new("secretive"), Default::default());
    let resource = Arc::new(Secretive { info, running_for, checks, looks });
    tm.register("secretive", Arc::new(Source(resource.clone()))).unwrap();
    tm.begin().unwrap();
    tm.transaction().unwrap().enlist_resource("secretive", resource.clone()).unwrap();

    for running_for in [None, Some(Duration::from_millis(900))] {
        *resource.running_for.lock().unwrap() = running_for;
        wait_for_more(&resource.checks, 2);
    }
    assert_eq!(resource.looks.load(SeqCst), 0);

    *resource.running_for.lock().unwrap() = Some(Duration::from_secs(1));
    wait_for_more(&resource.looks, 3);
    assert_eq!(lines_with("CLAIRVOYANCE").len(), 1);
    tm.commit().unwrap();
}
