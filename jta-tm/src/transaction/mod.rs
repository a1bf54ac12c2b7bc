//! One transaction: its state, and the calls that only change that state.
//!
//! Its way runs through `enlistment`, `callbacks` and `completion`; `expiry` cuts it short.

mod callbacks;
mod calls;
mod completion;
mod enlistment;
mod expiry;
mod ownership;
mod recording;
mod roster;
mod verdict;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::time::{Duration, Instant};

use jta_api::{Cause, Error, ErrorKind, Receipt, Result, Status, Synchronization, Transaction};
use jta_log::Serial;
use jta_xa::{Flags, TransactionId, XaResource, Xid};

pub(crate) use callbacks::{Callback, Rank};
pub(crate) use verdict::Verdict;

use crate::coordinator::{Anchor, Coordinator};
use crate::machine::{Intent, Machine};
use crate::platform::{Mutex, block_on};
use crate::resource::{Driver, Resource, Via};
use crate::watch::Waiters;
use callbacks::Callbacks;
use roster::Roster;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// It takes work, and nobody is completing it.
    Open,
    /// Before-completion callbacks of this rank are running. It still takes work.
    Calling(Rank),
    /// Associations are ending or branches are voting. It can still time out.
    Voting,
    /// It is being rolled back by its user.
    Undoing,
    /// It is being rolled back by the manager, which keeps the verdict for its user.
    Aborting,
    /// The decision is made, or is being forced.
    Decided,
    /// It has voted yes, and waits for its superior.
    InDoubt,
    Over,
}

impl Phase {
    fn takes_work(self) -> bool {
        matches!(self, Self::Open | Self::Calling(_))
    }
}

struct State {
    phase: Phase,
    /// The first reason why it can only roll back.
    doom: Option<Error>,
    /// How it lost to other work outside any resource, if it did.
    conflict: Option<Error>,
    roster: Roster,
    callbacks: Option<Box<Callbacks>>,
    waiters: Waiters,
    /// The machine of a transaction in doubt.
    parked: Option<Box<Machine>>,
    /// What became of a transaction that the manager aborted.
    aborted: Option<Box<Verdict>>,
}

pub(crate) struct Tx {
    pub(crate) serial: Serial,
    anchor: Arc<Anchor>,
    pub(crate) superior: Option<Box<Xid>>,
    deadline: Instant,
    timeout: Duration,
    /// Follows `state`, and is read without the lock.
    status: AtomicI32,
    /// Whether a scope began it, and that scope's work is running.
    scoped: AtomicBool,
    state: Mutex<State>,
}

impl Tx {
    #[inline]
    pub(crate) fn new(
        anchor: Arc<Anchor>,
        serial: Serial,
        superior: Option<Box<Xid>>,
        deadline: Instant,
        timeout: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            serial,
            anchor,
            superior,
            deadline,
            timeout,
            status: AtomicI32::new(Status::Active.number()),
            scoped: AtomicBool::new(false),
            state: Mutex::new(State {
                phase: Phase::Open,
                doom: None,
                conflict: None,
                roster: Roster::default(),
                callbacks: None,
                waiters: Waiters::default(),
                parked: None,
                aborted: None,
            }),
        })
    }

    #[inline]
    pub(crate) fn coordinator(&self) -> &Coordinator {
        &self.anchor
    }

    /// Another reference to it, while it is in flight.
    pub(crate) fn shared(&self) -> Option<Arc<Self>> {
        self.coordinator().live.get(&self.serial)
    }

    #[inline]
    fn via(&self, driver: Driver) -> Via<'_> {
        self.coordinator().via(driver)
    }

    #[inline]
    fn show(&self, status: Status) {
        self.status.store(status.number(), Ordering::Release);
    }

    pub(crate) fn error(&self, kind: ErrorKind, message: impl Into<String>) -> Error {
        Error::new(kind, message).with_transaction(self.id())
    }

    /// A reason to roll back.
    pub(crate) fn reason(&self, cause: Cause, message: impl Into<String>) -> Error {
        self.error(ErrorKind::Rollback, message).with_cause(cause)
    }

    /// The error of a call that comes too late. It carries the reason for a rollback, if any.
    #[cold]
    fn too_late(&self, state: &State, doing: &str) -> Error {
        let progress = match (state.phase, self.status()) {
            (Phase::Calling(_), _) => "completing".to_owned(),
            (_, status) => status.to_string(),
        };
        let message = format!("cannot {doing}: the transaction is {progress}");
        match &state.doom {
            Some(doom) => doom.clone().with_context(ErrorKind::IllegalState, &message),
            None => self.error(ErrorKind::IllegalState, message),
        }
    }

    /// Checks that the transaction takes new work, and can still commit it.
    #[inline]
    fn check_active(&self, state: &State, doing: &str) -> Result<()> {
        if state.doom.is_none() && state.phase.takes_work() {
            return Ok(());
        }
        Err(self.not_active(state, doing))
    }

    #[cold]
    fn not_active(&self, state: &State, doing: &str) -> Error {
        match &state.doom {
            Some(doom) if state.phase.takes_work() || state.is_aborted() => {
                let message = format!("cannot {doing}: the transaction can only roll back");
                doom.clone().with_context(ErrorKind::Rollback, &message)
            }
            _ => self.too_late(state, doing),
        }
    }

    pub(crate) fn check_takes_work(&self) -> Result<()> {
        self.coordinator().check_process()?;
        self.check_active(&self.state.lock(), "do more work")
    }

    pub(crate) fn check_joinable(&self) -> Result<()> {
        self.check_takes_work().map_err(|error| match error.kind() {
            ErrorKind::Rollback => error.with_context(ErrorKind::TransactionRolledBack, "refused"),
            _ => error,
        })
    }

    /// Whether its user has ended it, or is doing so. One that the manager aborted still waits for
    /// its user to learn of that.
    pub(crate) fn is_ended(&self) -> bool {
        let state = self.state.lock();
        !state.phase.takes_work() && !state.is_aborted()
    }

    /// Leaves rollback as the only outcome, unless the decision is made. The first reason stays.
    fn condemn(&self, state: &mut State, reason: Error) {
        if state.phase.takes_work() {
            self.show(Status::MarkedRollback);
        }
        if state.phase.takes_work() || state.phase == Phase::Voting {
            state.doom.get_or_insert(reason);
        }
    }

    pub(crate) fn mark(&self, reason: Error) {
        self.condemn(&mut self.state.lock(), reason);
    }

    pub(crate) fn note_conflict(&self, conflict: Error) {
        let _earlier = self.state.lock().conflict.replace(conflict);
    }

    /// The error that `begin` gives on a thread that this transaction is on.
    pub(crate) fn in_the_way(&self) -> Error {
        let message = format!(
            "cannot begin: transactions do not nest, and the caller has yet to commit, roll back \
             or suspend one that is {}",
            self.status()
        );
        match &self.state.lock().doom {
            Some(doom) => doom.clone().with_context(ErrorKind::NotSupported, &message),
            None => self.error(ErrorKind::NotSupported, message),
        }
    }

    /// Commits or rolls back for the transaction's user.
    #[cfg(feature = "tokio")]
    pub(crate) async fn end(&self, intent: Intent, driver: Driver) -> Result<Verdict> {
        self.check_own()?;
        self.complete(intent, driver).await
    }
}

impl State {
    /// Unlocks, and wakes whoever waits for a change.
    #[inline(always)]
    fn wake(mut state: impl std::ops::DerefMut<Target = Self>) {
        if !state.waiters.is_empty() {
            let waiters = std::mem::take(&mut state.waiters);
            drop(state);
            waiters.wake();
        }
    }

    fn is_aborted(&self) -> bool {
        self.phase == Phase::Aborting || self.aborted.is_some()
    }
}

impl Transaction for Tx {
    fn id(&self) -> TransactionId {
        self.serial.transaction_id()
    }

    #[inline]
    fn status(&self) -> Status {
        Status::from_number(self.status.load(Ordering::Acquire)).unwrap_or(Status::Unknown)
    }

    fn commit(&self) -> Result<Receipt> {
        self.check_caller_may_end(Intent::Commit)?;
        self.end_released(Intent::Commit)?.into_commit()
    }

    fn rollback(&self) -> Result<()> {
        self.check_caller_may_end(Intent::Rollback)?;
        self.end_released(Intent::Rollback)?.into_rollback()
    }

    fn set_rollback_only(&self) -> Result<()> {
        let mut state = self.state.lock();
        if state.phase.takes_work() || state.phase == Phase::Voting {
            self.condemn(&mut state, self.reason(Cause::Application, "it was marked for rollback"));
        } else if !state.is_aborted() {
            return Err(self.too_late(&state, "mark it for rollback"));
        }
        Ok(())
    }

    fn enlist_resource(&self, name: &str, resource: Arc<dyn XaResource>) -> Result<()> {
        self.enlist_blocking(name, Resource::blocking(resource))
    }

    fn delist_resource(&self, resource: &dyn XaResource, flags: Flags) -> Result<()> {
        block_on(self.delist(std::ptr::from_ref(resource).addr(), flags, Driver::Thread))
    }

    fn register_synchronization(&self, synchronization: Arc<dyn Synchronization>) -> Result<()> {
        self.register(Rank::Ordinary, Callback::Blocking(synchronization))
    }

    fn register_interposed_synchronization(
        &self,
        synchronization: Arc<dyn Synchronization>,
    ) -> Result<()> {
        self.register(Rank::Interposed, Callback::Blocking(synchronization))
    }
}

impl fmt::Debug for Tx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("id", &self.id())
            .field("status", &self.status())
            .finish()
    }
}
