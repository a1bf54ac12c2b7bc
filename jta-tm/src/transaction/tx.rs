//! One transaction and its state, and the coordinator that all transactions of a manager share.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use jta_api::{Cause, Error, ErrorKind, Result, Status, Transaction};
use jta_log::Serial;
use jta_xa::Characteristics;

use super::borrowers::{Suspension, Waits};
use super::enlistments::Enlistments;
use super::holds::Holds;
use super::imports::Imports;
use super::nesting::Nesting;
use super::result::CompletionResult;
use super::retries::Retries;
use super::synchronizations::{Kind, Synchronizations};
use super::table::{HasSerial, TransactionTable, own_shard};
use crate::io::{Caller, Dispatcher, Io, Waiters, Watch};
use crate::platform::{Mutex, SHARDS};
use crate::protocol::{Machine, Superior};
use crate::recovery::RecoveryService;

/// Who may do what with a transaction.
///
/// ```text
///          commit                          every vote is yes,
/// Active ─────────► BeforeCompletion ─► Preparing ── in time, unmarked ─► Decided ◄─► InDoubt
///    │    rollback         │                │                               │     (subordinates)
///    │              marked │                │ marked, timed out,            │
///    │                     ▼                │ or a vote is no               │
///    │ timeout,        RollingBack ◄────────┘                               │
///    │ shutdown            │                                                ▼
///    └─► Aborting ─────────┴────────────────────────────────────────────► Completed
/// ```
///
/// # Invariants
///
/// - Exactly one completion takes a transaction out of `Active`, under its lock.
/// - Only `Active` and `BeforeCompletion` take new work, resources and callbacks.
/// - A mark for rollback or a timeout counts up to `Preparing`. It has no effect from `Decided` on.
/// - `Decided` means that only a resource or the log can still turn a commit into a rollback.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)] // A plain tag is cheaper to match than one that is packed into the payload.
pub(super) enum TxState {
    /// Nobody is completing it. It may be marked for rollback.
    Active,
    /// The before-completion callbacks of this kind are running.
    BeforeCompletion(Kind),
    /// Associations are ending, or branches are voting.
    Preparing,
    /// Its user's own call is rolling it back.
    RollingBack,
    /// The manager is rolling it back, and keeps the result for its user.
    Aborting,
    /// The decision is made, or is being forced.
    Decided,
    /// It has voted yes, and waits for its superior.
    InDoubt,
    Completed,
}

impl TxState {
    #[inline]
    pub(super) fn takes_work(self) -> bool {
        matches!(self, Self::Active | Self::BeforeCompletion(_))
    }

    pub(super) fn can_be_marked(self) -> bool {
        self.takes_work() || self == Self::Preparing
    }
}

pub(crate) struct Tx {
    pub(crate) serial: Serial,
    shard: Arc<ShardHandle>,
    /// The branch that it was imported as, if it is a subordinate.
    pub(crate) superior: Option<Box<Superior>>,
    pub(super) deadline: Instant,
    pub(super) timeout: Duration,
    pub(super) characteristics: Characteristics,
    /// What `Transaction::status` shows, without the lock.
    pub(super) status: AtomicI32,
    /// Whether a scope began it, and that scope's work is running.
    pub(super) scoped: AtomicBool,
    /// Whether a nested scope has ever been opened in it.
    pub(super) nests: AtomicBool,
    pub(super) inner: Mutex<Inner>,
}

/// The part of a transaction that its lock guards.
pub(super) struct Inner {
    pub(super) state: TxState,
    /// The first reason why it can only roll back.
    pub(super) rollback_cause: Option<Error>,
    pub(super) enlistments: Enlistments,
    pub(super) synchronizations: Option<Box<Synchronizations>>,
    pub(super) waiters: Waiters,
    /// Boxed, because few transactions need any of it.
    pub(super) rare: Option<Box<Rare>>,
}

#[derive(Default)]
pub(super) struct Rare {
    /// How it lost to other work outside any resource, if it did.
    pub(super) conflict: Option<Error>,
    /// When its first try began, if it is a retry.
    pub(super) first_try: Option<Instant>,
    /// The transaction that is suspended until it has ended.
    pub(super) outer: Option<Suspension>,
    /// The manager has stopped its work, at a timeout or for a like reason.
    pub(super) interrupted: bool,
    /// It reads one snapshot, so it takes no further branch.
    pub(super) snapshot: bool,
    /// The machine of a transaction in doubt.
    pub(super) parked: Option<Machine>,
    /// What became of a transaction that the manager aborted.
    pub(super) aborted: Option<CompletionResult>,
    pub(super) nesting: Nesting,
}

/// What all transactions of one manager share.
pub(crate) struct Coordinator {
    /// Tells this manager from the others in the process.
    pub(crate) id: u64,
    pub(crate) io: Arc<Io>,
    pub(crate) recovery: Arc<RecoveryService>,
    pub(crate) transactions: Arc<TransactionTable<Tx>>,
    pub(crate) imports: Imports<Tx>,
    pub(super) waits: Waits,
    pub(crate) retries: Retries,
    /// When a subordinate last voted on a shared log. It is set while any is in doubt.
    pub(super) last_vote: Watch<Option<Instant>>,
    pub(super) holds: Arc<Holds>,
    /// Keeps this manager's figures apart from those of another in the process.
    #[cfg(feature = "metrics")]
    pub(super) label: metrics::Label,
}

/// A transaction's reference to its coordinator. Each shard has its own, so that threads do not all
/// write to one reference count.
struct ShardHandle(CachePadded<Arc<Coordinator>>);

/// Begins transactions. Only the public `Manager` holds it, so it is in no cycle of references.
pub(crate) struct ShardHandles(Box<[Arc<ShardHandle>]>);

impl ShardHandles {
    pub(crate) fn new(coordinator: &Arc<Coordinator>) -> Self {
        Self((0..SHARDS).map(|_| Arc::new(ShardHandle(coordinator.clone().into()))).collect())
    }

    /// A zero timeout stands for the default.
    #[inline]
    pub(crate) fn begin(
        &self,
        timeout: Duration,
        superior: Option<Box<Superior>>,
        characteristics: Characteristics,
    ) -> Result<Arc<Tx>> {
        let index = own_shard();
        let shard = &self.0[index];
        let coordinator = &shard.0;
        coordinator.io.check_process()?;
        let (timeout, deadline) = coordinator.deadline_for(timeout);
        let (log, incarnation) = (coordinator.io.log_id, coordinator.io.log.incarnation());
        coordinator.transactions.admit(index, deadline, |counter| {
            Arc::new(Tx {
                serial: Serial { log, incarnation, counter },
                shard: shard.clone(),
                superior,
                deadline,
                timeout,
                characteristics,
                status: AtomicI32::new(Status::Active.number()),
                scoped: AtomicBool::new(false),
                nests: AtomicBool::new(false),
                inner: Mutex::new(Inner {
                    state: TxState::Active,
                    rollback_cause: None,
                    enlistments: Enlistments::default(),
                    synchronizations: None,
                    waiters: Waiters::default(),
                    rare: None,
                }),
            })
        })
    }
}

impl Tx {
    #[inline]
    pub(crate) fn coordinator(&self) -> &Coordinator {
        &self.shard.0
    }

    #[inline]
    pub(super) fn io(&self) -> &Io {
        &self.coordinator().io
    }

    #[inline]
    pub(super) fn dispatcher(&self, caller: Caller) -> Dispatcher<'_> {
        self.io().dispatcher(caller)
    }

    /// Another reference to it, while it is in flight.
    pub(super) fn shared(&self) -> Option<Arc<Self>> {
        self.coordinator().transactions.get(&self.serial)
    }

    #[inline]
    pub(super) fn show(&self, status: Status) {
        self.status.store(status.number(), Ordering::Release);
    }

    /// Leaves rollback as the only outcome, unless the decision is made. The first reason stays.
    pub(crate) fn mark(&self, reason: Error) {
        self.mark_locked(&mut self.inner.lock(), reason);
    }

    pub(super) fn mark_locked(&self, inner: &mut Inner, reason: Error) {
        if inner.state.takes_work() {
            self.show(Status::MarkedRollback);
        }
        if inner.state.can_be_marked() {
            // A nested scope's own mark gives way, because undoing that scope would lift it.
            if inner.rare.as_mut().is_some_and(|rare| std::mem::take(&mut rare.nesting.marked)) {
                inner.rollback_cause = None;
            }
            inner.rollback_cause.get_or_insert(reason);
        }
    }

    pub(crate) fn note_conflict(&self, conflict: Error) {
        let mut inner = self.inner.lock();
        let rare = inner.rare.get_or_insert_default();
        rare.nesting.conflict_up_to = rare.nesting.latest;
        let _earlier = rare.conflict.replace(conflict);
        drop(inner);
    }

    /// Whether its user has ended it, or is doing so. One that the manager aborted still waits for
    /// its user to learn of that.
    pub(crate) fn is_ended(&self) -> bool {
        let inner = self.inner.lock();
        !inner.state.takes_work() && !inner.is_aborted()
    }

    /// Checks that the transaction takes new work, and can still commit it.
    #[inline]
    pub(super) fn check_active(&self, inner: &Inner, doing: &str) -> Result<()> {
        if inner.rollback_cause.is_none() && inner.state.takes_work() {
            return Ok(());
        }
        Err(self.not_active(inner, doing))
    }

    pub(crate) fn check_takes_work(&self) -> Result<()> {
        self.io().check_process()?;
        self.check_active(&self.inner.lock(), "do more work")
    }

    pub(crate) fn check_joinable(&self) -> Result<()> {
        self.check_takes_work().map_err(|error| match error.kind() {
            ErrorKind::Rollback => error.with_context(ErrorKind::TransactionRolledBack, "refused"),
            _ => error,
        })
    }
}

/// Errors that name the transaction.
impl Tx {
    pub(crate) fn error(&self, kind: ErrorKind, message: impl Into<String>) -> Error {
        Error::new(kind, message).with_transaction(self.id())
    }

    /// A reason to roll back.
    pub(crate) fn reason(&self, cause: Cause, message: impl Into<String>) -> Error {
        self.error(ErrorKind::Rollback, message).with_cause(cause)
    }

    /// The error of a call that comes too late. It carries the reason for a rollback, if any.
    #[cold]
    pub(super) fn too_late(&self, inner: &Inner, doing: &str) -> Error {
        let progress = match (inner.state, self.status()) {
            (TxState::BeforeCompletion(_), _) => "completing".to_owned(),
            (_, status) => status.to_string(),
        };
        let message = format!("cannot {doing}: the transaction is {progress}");
        match &inner.rollback_cause {
            Some(cause) => cause.clone().with_context(ErrorKind::IllegalState, &message),
            None => self.error(ErrorKind::IllegalState, message),
        }
    }

    #[cold]
    fn not_active(&self, inner: &Inner, doing: &str) -> Error {
        match &inner.rollback_cause {
            Some(cause) if inner.state.takes_work() || inner.is_aborted() => {
                let message = format!("cannot {doing}: the transaction can only roll back");
                cause.clone().with_context(ErrorKind::Rollback, &message)
            }
            _ => self.too_late(inner, doing),
        }
    }

    /// The error that `begin` gives on a thread that has this transaction.
    pub(crate) fn in_the_way(&self) -> Error {
        let message = format!(
            "cannot begin: transactions do not nest, and the caller has yet to commit, roll back \
             or suspend one that is {}",
            self.status()
        );
        match &self.inner.lock().rollback_cause {
            Some(cause) => cause.clone().with_context(ErrorKind::NotSupported, &message),
            None => self.error(ErrorKind::NotSupported, message),
        }
    }
}

impl Inner {
    /// Unlocks, and wakes whoever waits for a change.
    #[inline(always)]
    pub(super) fn wake(mut inner: impl std::ops::DerefMut<Target = Self>) {
        if !inner.waiters.is_empty() {
            let waiters = std::mem::take(&mut inner.waiters);
            drop(inner);
            waiters.wake();
        }
    }

    pub(super) fn result_of_abort(&self) -> Option<&CompletionResult> {
        self.rare.as_ref()?.aborted.as_ref()
    }

    pub(super) fn is_aborted(&self) -> bool {
        self.state == TxState::Aborting || self.result_of_abort().is_some()
    }
}

impl HasSerial for Tx {
    fn serial(&self) -> Serial {
        self.serial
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
