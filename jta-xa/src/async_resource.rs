use std::future::{Future, ready};
use std::pin::Pin;
use std::time::{Duration, SystemTime};

use crate::characteristics::no_snapshots;
use crate::{
    AsyncMarkerStore, AsyncSavepoints, Characteristics, Flags, LockWait, ResourceInfo,
    SessionActivity, Vote, XaResult, Xid,
};

/// The future of an async trait method. It is boxed so that the traits work as `dyn`.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// The async twin of [`XaResource`](crate::XaResource), which describes each method, its errors,
/// and what implementors must guarantee.
///
/// # Cancellation
///
/// Dropping the future of any method is like losing its reply: the call may or may not have taken
/// effect.
///
/// # Implementors must also
///
/// - never block the thread that polls them;
/// - after a dropped future, either carry on correctly or fail every later call with
///   `XAER_RMFAIL`.
pub trait AsyncXaResource: Send + Sync {
    /// See [`XaResource::info`](crate::XaResource::info).
    fn info(&self) -> &ResourceInfo;

    /// See [`XaResource::start`](crate::XaResource::start). If cancelled, the branch may exist.
    fn start<'a>(&'a self, xid: &'a Xid, flags: Flags) -> BoxFuture<'a, XaResult<()>>;

    /// See [`XaResource::start_with`](crate::XaResource::start_with). If cancelled, the branch may
    /// exist.
    fn start_with<'a>(
        &'a self,
        xid: &'a Xid,
        characteristics: Characteristics,
    ) -> BoxFuture<'a, XaResult<()>> {
        if characteristics.is_default() {
            return self.start(xid, Flags::NONE);
        }
        Box::pin(ready(Err(characteristics.not_enforced())))
    }

    /// See [`XaResource::open_snapshot`](crate::XaResource::open_snapshot). If cancelled, roll the
    /// branch back.
    fn open_snapshot<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        let _ = xid;
        Box::pin(ready(Err(no_snapshots())))
    }

    /// See [`XaResource::end`](crate::XaResource::end). If cancelled, roll the branch back.
    fn end<'a>(&'a self, xid: &'a Xid, flags: Flags) -> BoxFuture<'a, XaResult<()>>;

    /// See [`XaResource::prepare`](crate::XaResource::prepare). If cancelled, the branch may be
    /// prepared.
    fn prepare<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<Vote>>;

    /// See [`XaResource::commit`](crate::XaResource::commit). If cancelled, the branch may have
    /// committed.
    fn commit<'a>(&'a self, xid: &'a Xid, one_phase: bool) -> BoxFuture<'a, XaResult<()>>;

    /// See [`XaResource::rollback`](crate::XaResource::rollback). If cancelled, call it again.
    fn rollback<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>>;

    /// See [`XaResource::forget`](crate::XaResource::forget). If cancelled, call it again.
    fn forget<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>>;

    /// See [`XaResource::recover`](crate::XaResource::recover). If cancelled, open a new scan.
    fn recover(&self, flags: Flags) -> BoxFuture<'_, XaResult<Vec<Xid>>>;

    /// See [`XaResource::is_same_rm`](crate::XaResource::is_same_rm). Cancelling changes nothing.
    fn is_same_rm<'a>(&'a self, other: &'a dyn AsyncXaResource) -> BoxFuture<'a, XaResult<bool>> {
        let same = std::ptr::eq(self.info(), other.info()) || self.info().can_join(other.info());
        Box::pin(ready(Ok(same)))
    }

    /// See [`XaResource::transaction_timeout`](crate::XaResource::transaction_timeout). Cancelling
    /// changes nothing.
    fn transaction_timeout(&self) -> BoxFuture<'_, XaResult<Duration>> {
        Box::pin(ready(Ok(Duration::ZERO)))
    }

    /// See [`XaResource::set_transaction_timeout`](crate::XaResource::set_transaction_timeout). If
    /// cancelled, either value holds.
    fn set_transaction_timeout(&self, timeout: Duration) -> BoxFuture<'_, XaResult<bool>> {
        let _ = timeout;
        Box::pin(ready(Ok(false)))
    }

    /// See [`XaResource::interrupt`](crate::XaResource::interrupt). A manager also calls it when a
    /// task drops a transaction, whose last statement may still be running on the server. If
    /// cancelled, the work may not have stopped.
    fn interrupt<'a>(&'a self, xid: &'a Xid) -> BoxFuture<'a, XaResult<()>> {
        let _ = xid;
        Box::pin(ready(Ok(())))
    }

    /// See [`XaResource::savepoints`](crate::XaResource::savepoints).
    fn savepoints(&self) -> Option<&dyn AsyncSavepoints> {
        None
    }

    /// See [`XaResource::session_activity`](crate::XaResource::session_activity).
    fn session_activity(&self, xid: Option<&Xid>) -> Option<SessionActivity> {
        let _ = xid;
        None
    }

    /// See [`XaResource::lock_waits`](crate::XaResource::lock_waits). Cancelling changes nothing.
    fn lock_waits(&self) -> BoxFuture<'_, XaResult<Vec<LockWait>>> {
        Box::pin(ready(Ok(Vec::new())))
    }

    /// See [`XaResource::prepared_at`](crate::XaResource::prepared_at).
    fn prepared_at(&self, xid: &Xid) -> Option<SystemTime> {
        let _ = xid;
        None
    }

    /// See [`XaResource::marker_store`](crate::XaResource::marker_store).
    fn marker_store(&self) -> Option<&dyn AsyncMarkerStore> {
        None
    }
}
