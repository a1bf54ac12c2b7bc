use std::collections::HashSet;
use std::ffi::c_int;
use std::fmt;
use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use jta_xa::{CommitOrder, Flags, ResourceInfo, XaCode, XaDataSource, XaError, XaResult, Xid};

use crate::branches::Branches;
use crate::completion_lock::{CompletionLock, CompletionLocks};
use crate::switch::{Call, InfoString};
use crate::xid::RawXid;
use crate::{Switch, SwitchConnection, SwitchError};

const PAGE_SIZE: usize = 64;

/// One resource manager behind a switch, to give to a pool or to register for recovery.
///
/// Make one for each resource manager in a process, and clone it where it is needed again: each new
/// one has a resource manager id (`rmid`) of its own. Its `Debug` form and its errors show neither
/// the open string nor the close string.
#[derive(Clone)]
pub struct SwitchSource {
    pub(crate) info: ResourceInfo,
    close: InfoString,
    shared: Arc<Shared>,
}

struct Shared {
    switch: Switch,
    rmid: c_int,
    open: InfoString,
    branches: Mutex<Branches>,
    completing: CompletionLocks,
    /// Berkeley DB, for one, counts its openers without a lock.
    opening: Mutex<()>,
    /// It also keeps one scan position for all threads, so two scans would each miss branches.
    scanning: Mutex<()>,
}

impl SwitchSource {
    /// The most XIDs that one recovery scan lists.
    pub const MAX_SCAN_SIZE: usize = 1_000_000;

    /// Describes the resource manager that `xa_open` reaches with `open_string`. Calls nothing.
    ///
    /// A switch cannot say whose data it leads to, so you name that in `identity`. Keep the name
    /// through restarts and moves, and change it when the data is another: recovery takes a
    /// branch's absence as proof that it is finished only under the same identity.
    ///
    /// # Errors
    /// If `identity` is empty, if either has more than 255 bytes, or if the string holds a zero.
    pub fn new(
        switch: Switch,
        identity: &str,
        open_string: impl AsRef<[u8]>,
    ) -> Result<Self, SwitchError> {
        static NEXT_RMID: AtomicI32 = AtomicI32::new(1);
        if !(1..=ResourceInfo::MAX_IDENTITY_SIZE).contains(&identity.len()) {
            return Err(SwitchError::IdentityLength(identity.len()));
        }
        let (open, close) = (InfoString::new(open_string.as_ref())?, InfoString::new(b"")?);
        let rmid = NEXT_RMID.fetch_add(1, Ordering::Relaxed);
        let (branches, completing, opening, scanning) = Default::default();
        let shared =
            Arc::new(Shared { switch, rmid, open, branches, completing, opening, scanning });
        Ok(Self { info: ResourceInfo::new(identity), close, shared })
    }

    /// Sets the string for `xa_close`, which is empty by default.
    ///
    /// # Errors
    /// If it has more than 255 bytes, or holds a zero.
    pub fn close_string(self, close_string: impl AsRef<[u8]>) -> Result<Self, SwitchError> {
        Ok(Self { close: InfoString::new(close_string.as_ref())?, ..self })
    }

    /// Sets when the resource commits among the others: [`CommitOrder::LATE`] for a queue.
    #[must_use]
    pub fn commit_order(self, order: CommitOrder) -> Self {
        Self { info: self.info.with_commit_order(order), ..self }
    }

    pub(crate) fn branches(&self) -> MutexGuard<'_, Branches> {
        lock(&self.shared.branches)
    }

    /// Waits until no other thread is completing the branch.
    pub(crate) fn lock_completion<'a>(&'a self, xid: &'a Xid) -> CompletionLock<'a> {
        self.shared.completing.acquire(xid)
    }

    /// Opens the resource manager for the calling thread.
    pub(crate) fn open(&self) -> XaResult<()> {
        let Shared { switch, rmid, open, opening, .. } = &*self.shared;
        let _alone = lock(opening);
        self.check_answer("xa_open", switch.open(*open, *rmid))
    }

    pub(crate) fn close(&self) {
        let _alone = lock(&self.shared.opening);
        // The thread ends whatever the answer, and nobody is left to tell.
        self.shared.switch.close(self.close, self.shared.rmid);
    }

    pub(crate) fn call(&self, call: Call, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.check_answer(call.name(), self.shared.switch.call(call, xid, self.shared.rmid, flags))
    }

    /// A whole recovery scan, on the calling thread.
    pub(crate) fn scan(&self) -> XaResult<Vec<Xid>> {
        let _alone = lock(&self.shared.scanning);
        let listed = self.read_pages();
        // A short page has ended the list, and some switches end the scan with it: whatever this
        // answers changes nothing.
        let _ = self.read_page(Flags::END_SCAN);
        listed
    }

    /// The least that makes the resource manager answer.
    pub(crate) fn probe(&self) -> XaResult<()> {
        let _alone = lock(&self.shared.scanning);
        let Shared { switch, rmid, .. } = &*self.shared;
        let count = switch.recover(&mut [RawXid::NULL], *rmid, Flags::FULL_SCAN);
        self.check_answer("xa_recover", count.min(0))
    }

    fn read_pages(&self) -> XaResult<Vec<Xid>> {
        let (mut listed, mut firsts) = (Vec::new(), HashSet::new());
        loop {
            let page =
                self.read_page(if listed.is_empty() { Flags::START_SCAN } else { Flags::NONE })?;
            if page.first().is_some_and(|first| !firsts.insert(first.clone())) {
                return Err(self.bad_scan("the same page twice"));
            }
            let last = page.len() < PAGE_SIZE;
            listed.extend(page);
            if listed.len() > Self::MAX_SCAN_SIZE {
                return Err(self.bad_scan(&format!("more than {} XIDs", Self::MAX_SCAN_SIZE)));
            }
            if last {
                return Ok(listed);
            }
        }
    }

    fn read_page(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        let mut page = [RawXid::NULL; PAGE_SIZE];
        let count = self.shared.switch.recover(&mut page, self.shared.rmid, flags);
        self.check_answer("xa_recover", count.min(0))?;
        let filled = page.get(..count.unsigned_abs() as usize);
        let filled = filled.ok_or_else(|| self.bad_scan("more XIDs than it had room for"))?;
        // Leaving one out would tell the manager that its branch is finished.
        filled.iter().map(|raw| raw.parse().map_err(|what| self.bad_scan(&what))).collect()
    }

    fn bad_scan(&self, what: &str) -> XaError {
        let name = self.shared.switch.name();
        XaError::new(XaCode::RM_ERR, format!("xa_recover of {name:?} returned {what}"))
    }

    fn check_answer(&self, entry: &str, answer: c_int) -> XaResult<()> {
        if answer == 0 {
            return Ok(());
        }
        let name = self.shared.switch.name();
        Err(XaError::new(XaCode::from_number(answer), format!("{entry} of {name:?} failed")))
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl XaDataSource for SwitchSource {
    type Connection = SwitchConnection;

    /// Starts a thread, and calls `xa_open` on it. It waits as long as that call does.
    fn connect(&self) -> XaResult<SwitchConnection> {
        SwitchConnection::open(self, None)
    }

    /// Stops waiting at `deadline`. An `xa_open` that succeeds later is followed by `xa_close`.
    fn connect_before(&self, deadline: Instant) -> XaResult<SwitchConnection> {
        SwitchConnection::open(self, Some(deadline))
    }
}

impl fmt::Debug for SwitchSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SwitchSource")
            .field("switch", &self.shared.switch.name())
            .field("identity", &self.info.identity())
            .finish_non_exhaustive()
    }
}
