//! What concerns all transactions of a manager: opening it, an operator's calls, and shutdown.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::{join, join_all};
use jta_api::{Cause, Error, ErrorKind, Result, Status, Transaction};
use jta_log::{Decision, Log, Record, Serial};
use jta_xa::TransactionId;

use super::borrowers::Waits;
use super::holds::Holds;
use super::imports::Imports;
use super::stats::Stats;
use super::table::TransactionTable;
use super::tx::{Coordinator, Tx};
use crate::config::Config;
use crate::io::{Caller, Io, Watch, before, from_now, log_failure};
use crate::limits::Lane;
use crate::platform::now;
use crate::protocol::Unfinished;
use crate::recovery::{Action, Recovery, RecoveryService, Resolution};

/// The longest that a shutdown waits for its own rollbacks, and again for connections to close.
const TIDYING: Duration = Duration::from_secs(2);
/// However early its deadline is, a shutdown may take this long to close a shared log.
const SHORTEST_SHUTDOWN: Duration = Duration::from_secs(1);
/// What a step of a shutdown gets when the deadline has passed already.
const GRACE: Duration = Duration::from_millis(250);

impl Coordinator {
    /// Reads the log, and starts the background tasks.
    pub(crate) async fn start(config: Config, log: Arc<dyn Log>) -> Result<Arc<Self>> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let transactions = Arc::new(TransactionTable::new(config.max_transactions));
        let io = Arc::new(Io::start(config, log)?);
        let recovery = Arc::new(RecoveryService::new(io.clone(), transactions.clone()));
        recovery.read_log().await.map_err(|error| log_failure("cannot read the log", error))?;
        let coordinator = Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            #[cfg(feature = "metrics")]
            label: metrics::Label::new("log", Arc::<str>::from(io.log_id.to_string())),
            io: io.clone(),
            recovery: recovery.clone(),
            transactions,
            imports: Imports::new(),
            waits: Waits::new(),
            retries: Default::default(),
            last_vote: Watch::default(),
            holds: Arc::new(Holds::new(io.clone())),
        });
        io.platform.spawn(Box::pin(coordinator.clone().enforce_deadlines()));
        if io.config.deadlock_detection {
            io.platform.spawn(Box::pin(coordinator.clone().end_deadlocks()));
        }
        if io.shares_subordinates {
            io.platform.spawn(Box::pin(coordinator.clone().follow_other_instances()));
        }
        let observed = coordinator.clone();
        io.platform.spawn(Box::pin(recovery.run_log_reader(move || observed.publish_stats())));
        Ok(coordinator)
    }

    pub(crate) fn stats(&self) -> Stats {
        let (begun, counters) = self.transactions.counters();
        let deadlocks = self.waits.victims.load(Ordering::Relaxed);
        counters.into_stats(begun, deadlocks, &self.recovery.backlog())
    }

    fn publish_stats(&self) {
        #[cfg(feature = "metrics")]
        self.stats().publish(&self.label);
    }

    /// Returns what is left of the transaction afterwards.
    pub(crate) async fn resolve(
        &self,
        id: &TransactionId,
        resolution: Resolution,
        force: bool,
    ) -> Result<Option<Record>> {
        self.io.check_running()?;
        let serial = Serial::from_transaction_id(id).filter(|serial| serial.log == self.io.log_id);
        let serial = serial.ok_or_else(|| {
            Error::new(ErrorKind::InvalidTransaction, "it is no transaction of this log")
                .with_transaction(*id)
        })?;
        if self.io.shares_subordinates {
            let subordinates = self.recovery.all_shared_records(Caller::Task).await?;
            if let Some(stored) = subordinates.into_iter().find(|record| record.serial == serial) {
                let action = Action::Resolve(resolution, force);
                let left = self.carry_out(stored, action, Caller::Task).await?;
                tracing::warn!(transaction = %serial, ?resolution, force, "resolved by an operator");
                return Ok(Some(left).filter(|left| !Unfinished::is_finished_in(left)));
            }
        }
        // A subordinate in doubt is still in flight, and goes over to recovery first.
        if let Some(transaction) = self.transactions.get(&serial)
            && (resolution == Resolution::Forget
                || transaction.decide(Decision::InDoubt, Caller::Task).await.is_none())
        {
            return Err(
                transaction.error(ErrorKind::IllegalState, "the transaction is still running")
            );
        }
        self.recovery.resolve(serial, resolution, force).await
    }

    pub(crate) async fn drain(&self, deadline: Instant) -> Recovery {
        self.transactions.close();
        let emptied = before(&self.io.platform, deadline, self.transactions.emptied()).await;
        self.recovery.recover(deadline, emptied.is_some()).await
    }

    pub(crate) async fn shut_down(&self, deadline: Instant) -> Result<()> {
        let (io, platform, started) = (&self.io, &self.io.platform, now());
        self.transactions.close();
        if io.check_running().is_ok() {
            before(platform, deadline, self.transactions.emptied()).await;
            self.end_open_transactions().await;
            if io.config.automatic_recovery && now() < deadline {
                before(platform, deadline, self.recovery.round(deadline)).await;
            }
        }
        io.stop();
        let at_least = |span| deadline.max(started + span).max(from_now(GRACE));
        let (dispatcher, sources) = (io.dispatcher(Caller::Recovery), io.registry.take_sources());
        // A log with no lease must be closed on return, or it could not be opened again.
        let close_log = io.log.close(dispatcher, io.lease.map(|_| at_least(SHORTEST_SHUTDOWN)));
        let close_sources = async {
            io.registry.recoverable().for_each(|(_, known)| known.spares.close(dispatcher));
            // An embedded store can take long to close, and nobody can open it until it has.
            let close = dispatcher.run(Lane::Sources, || drop(sources));
            before(platform, at_least(TIDYING).max(from_now(io.config.call_deadline)), close).await;
            let resources = io.registry.recoverable();
            let counts = resources.flat_map(|(_, known)| [&known.connections, &known.spares.open]);
            let idle: Vec<_> = counts.map(|count| count.until(|open| *open == 0)).collect();
            before(platform, at_least(TIDYING).min(from_now(TIDYING)), join_all(idle)).await;
        };
        let (closed, _) = join(close_log, close_sources).await;
        closed.map_err(|error| log_failure("the log was not closed cleanly", error))
    }

    /// Rolls back those that have no decision, and leaves those in doubt to the log.
    async fn end_open_transactions(&self) {
        let (platform, transactions) = (&self.io.platform, &self.transactions);
        let leaving = Arc::new(Watch::<usize>::default());
        for transaction in transactions.all() {
            if !transaction.abort(transaction.reason(Cause::Shutdown, "the manager shut down")) {
                // This runs its after-completion callbacks, which may never return.
                let leaving = leaving.clone();
                leaving.update(|count| *count += 1);
                platform.spawn(Box::pin(async move {
                    transaction.decide(Decision::InDoubt, Caller::Task).await;
                    leaving.update(|count| *count -= 1);
                }));
            }
        }
        let deadline = from_now(TIDYING);
        before(platform, deadline, leaving.until(|count| *count == 0)).await;
        before(platform, from_now(GRACE), transactions.emptied()).await;
        // One that is still forcing its decision now is waiting for a log that may never answer.
        let forcing = |transaction: &Tx| transaction.status() == Status::Prepared;
        before(platform, deadline, transactions.only(forcing)).await;
    }
}
