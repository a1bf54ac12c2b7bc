//! A connection to a server that has only locks.

use std::future::{poll_fn, ready};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use jta_log::Serial;
use jta_xa::{
    AsyncRecoverySource, AsyncXaResource, BoxFuture, Flags, LockOwner, LockWait, ResourceInfo,
    SessionActivity, Vote, XaCode, XaResult, Xid,
};

use super::locks::{Row, SERVERS, locks};
use crate::io::unless;
use crate::sim::coverage::Event;
use crate::sim::dice;
use crate::sim::executor::{self, sleep};
use crate::sim::world::count;

pub(super) struct Source(pub(super) usize);

impl AsyncRecoverySource for Source {
    fn open_resource(&self) -> BoxFuture<'_, XaResult<Arc<dyn AsyncXaResource>>> {
        ready(Ok(Connection::open(self.0, None) as _)).boxed()
    }
}

pub(super) struct Connection {
    server: usize,
    info: ResourceInfo,
    /// A row that its prepare locks, as for a deferred constraint.
    deferred: Option<usize>,
}

/// Waits for `row`, for at most `limit`. Returns whether it has got it.
pub(super) async fn lock(serial: Serial, row: Row, limit: Option<Duration>) -> XaResult<bool> {
    let check = || match locks(|locks| locks.party(serial).stopped) {
        true => Err(XaCode::RB_TIMEOUT),
        false => Ok(()),
    };
    check()?;
    locks(|locks| locks.request(serial, row));
    let answered = poll_fn(|context| {
        locks(|locks| {
            let request = locks.queue.iter_mut().find(|request| request.waiter == serial);
            let Some(request) = request else { return Poll::Ready(()) };
            request.waker = Some(context.waker().clone());
            Poll::Pending
        })
    });
    unless(sleep(limit.unwrap_or(Duration::from_secs(3600))), answered).await;
    locks(|locks| locks.give_up(serial));
    check()?;
    Ok(locks(|locks| locks.holders.get(&row) == Some(&serial)))
}

fn serial(xid: &Xid) -> Serial {
    Serial::from_xid(xid).expect("the manager makes every XID").0
}

fn done<'a>() -> BoxFuture<'a, XaResult<()>> {
    sleep(dice::up_to(5)).map(Ok).boxed()
}

impl Connection {
    pub(super) fn open(server: usize, deferred: Option<usize>) -> Arc<Self> {
        Arc::new(Self { server, info: ResourceInfo::new(SERVERS[server]), deferred })
    }

    fn owner(&self, number: u64) -> LockOwner {
        LockOwner::Session { server: self.server as u64 + 1, number }
    }
}

impl AsyncXaResource for Connection {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn start<'a>(&'a self, xid: &'a Xid, _: Flags) -> BoxFuture<'a, XaResult<()>> {
        locks(|locks| locks.open_session(self.server, serial(xid)));
        done()
    }

    fn end<'a>(&'a self, _: &'a Xid, _: Flags) -> BoxFuture<'a, XaResult<()>> {
        done()
    }

    fn prepare<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<Vote>> {
        Box::pin(async {
            locks(|locks| locks.party(serial(xid)).committing = true);
            if let Some(row) = self.deferred {
                lock(serial(xid), (self.server, row), None).await?;
            }
            Ok(Vote::Commit)
        })
    }

    fn commit<'a>(&'a self, xid: &'a Xid, _: bool) -> BoxFuture<'a, XaResult<()>> {
        self.rollback(xid)
    }

    fn rollback<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        done().inspect(|_| locks(|locks| locks.release(self.server, serial(xid)))).boxed()
    }

    fn forget<'a>(&'a self, _: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        done()
    }

    fn recover(&self, _: Flags) -> BoxFuture<'_, XaResult<Vec<Xid>>> {
        ready(Ok(Vec::new())).boxed()
    }

    fn interrupt<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        locks(|locks| locks.interrupt(serial(xid)));
        done()
    }

    fn session_activity(&self, xid: Option<&Xid>) -> Option<SessionActivity> {
        executor::check_unlocked();
        let serial = serial(xid?);
        locks(|locks| {
            let request =
                locks.queue.iter().find(|it| (it.waiter, it.row.0) == (serial, self.server));
            let owner = self.owner(locks.session(self.server, serial)?);
            Some(SessionActivity::new(owner, request.map(|it| executor::now() - it.since)))
        })
    }

    fn lock_waits(&self) -> BoxFuture<'_, XaResult<Vec<LockWait>>> {
        Box::pin(async {
            executor::check_unlocked();
            let (delay, failures) = locks(|locks| (locks.delay, locks.failures));
            sleep(dice::up_to(delay)).await;
            let waits = locks(|locks| {
                let session = |serial| Some(self.owner(locks.session(self.server, serial)?));
                let here = locks.queue.iter().filter(|request| request.row.0 == self.server);
                here.filter_map(|it| {
                    Some(LockWait::new(
                        it.id,
                        session(it.waiter)?,
                        session(locks.holders[&it.row])?,
                    ))
                })
                .collect()
            });
            sleep(dice::up_to(delay)).await;
            if dice::one_in(failures) {
                count(Event::FailedLook);
                return Err(dice::pick(&[XaCode::RM_FAIL, XaCode::RM_ERR, XaCode::RETRY]).into());
            }
            Ok(waits)
        })
    }
}
