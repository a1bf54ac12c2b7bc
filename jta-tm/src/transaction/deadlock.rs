//! The background task that ends deadlocks: when it looks, and what it does to a victim.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jta_api::{BoxError, Cause, Error, Fault};
use jta_xa::{XaCode, XaError};

use super::tx::{Coordinator, Tx};
use crate::io::{Caller, WaitSources, from_now, unless};
use crate::limits::Lane;
use crate::platform::now;
use crate::protocol::{Detector, Report, Survey, Victim};

/// How long the task sleeps, and how long a statement must have run for it to ask a server.
#[derive(Clone, Copy)]
struct Pace {
    pause: Duration,
    patience: Duration,
}

const IDLE: Pace = Pace { pause: Duration::from_millis(250), patience: Duration::from_secs(1) };
/// While a statement waits, and there is no sign of a deadlock.
const WAITING: Pace = Pace { pause: Duration::from_millis(400), ..IDLE };
/// The second look must come soon, and the load that made one deadlock makes the next at once.
const ALERT: Pace = Pace { pause: Duration::from_millis(50), patience: Duration::from_millis(40) };
/// How long the pace stays [`ALERT`] after the last sign of a deadlock.
const ALERT_TIME: Duration = Duration::from_secs(2);
/// The least pause for each open transaction, so that reading them takes a small part of a core.
const PAUSE_PER_TRANSACTION: Duration = Duration::from_micros(10);

/// What lies behind a victim's error.
#[derive(Debug)]
struct Cycle {
    text: String,
    recurs: bool,
}

impl fmt::Display for Cycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Cycle {}

/// Whether a scope that got `error` should run its work again.
pub(crate) fn is_worth_retrying(error: &Error) -> bool {
    let cycle = error.get_ref().and_then(|source| source.downcast_ref::<Cycle>());
    error.is_transient() && !cycle.is_some_and(|cycle| cycle.recurs)
}

impl Coordinator {
    pub(super) async fn end_deadlocks(self: Arc<Self>) {
        let mut sources = WaitSources::new(self.io.clone());
        let new_detector = || Detector::new(self.io.log.incarnation().number());
        let mut detector = new_detector();
        let (mut alert_until, mut looking) = (now(), false);
        let looks = async {
            loop {
                self.transactions.in_use().await;
                let pace = if looking { WAITING } else { IDLE };
                let pace = if now() < alert_until { ALERT } else { pace };
                let open = u32::try_from(self.open_transactions()).unwrap_or(u32::MAX);
                self.io
                    .platform
                    .timer(from_now(pace.pause.max(PAUSE_PER_TRANSACTION * open)))
                    .await;
                let slow = self.slow_resources(pace.patience).await;
                // One more look follows the last wait, and takes this instance's report back.
                if !std::mem::replace(&mut looking, !slow.is_empty()) && !looking {
                    continue;
                }
                let suspicious;
                (detector, suspicious) =
                    self.look(&mut sources, detector, &slow).await.unwrap_or_else(|error| {
                        tracing::error!(%error, "a look for deadlocks failed");
                        (new_detector(), false)
                    });
                if suspicious {
                    alert_until = from_now(ALERT_TIME);
                }
            }
        };
        let _: Option<()> = unless(self.io.stopped(), looks).await;
    }

    /// Returns whether there seemed to be a deadlock. Large graphs take time, and reading the
    /// transactions calls other people's code, so both are left to the blocking pool.
    async fn look(
        self: &Arc<Self>,
        sources: &mut WaitSources,
        mut detector: Detector,
        resources: &[u32],
    ) -> Result<(Detector, bool), BoxError> {
        let (dispatcher, coordinator) = (self.io.dispatcher(Caller::Recovery), self.clone());
        let answers = sources.ask(resources).await;
        let report = move || {
            let survey =
                if answers.is_empty() { Survey::default() } else { coordinator.survey(answers) };
            let report = detector.report(survey, coordinator.waits.clock(now()));
            (detector, coordinator.io.lease.map(|_| report.encode()), report)
        };
        let (mut detector, bytes, own) = dispatcher.run(Lane::Deadlocks, report).await?;
        let others = match bytes {
            Some(bytes) => sources.exchange(bytes).await,
            None => None,
        };
        let judge = move || {
            let others = others.map(|all| all.iter().filter_map(|it| Report::decode(it)).collect());
            (detector.judge(&own, others), detector)
        };
        let (verdict, detector) = dispatcher.run(Lane::Deadlocks, judge).await?;
        verdict.victims.into_iter().for_each(|victim| self.roll_back(victim));
        Ok((detector, verdict.suspicious))
    }

    fn roll_back(&self, victim: Victim) {
        let Some(transaction) = self.transactions.get(&victim.serial) else { return };
        let reason = transaction.deadlock_reason(&victim, victim.recurs);
        // It may have gone on since it was chosen, as when a server's own limit ended its wait.
        if !transaction.abort_if(reason, |inner| inner.stage() == Some(victim.stage)) {
            return;
        }
        self.waits.victims.fetch_add(1, Ordering::Relaxed);
        #[cfg(feature = "metrics")]
        metrics::counter!("jta_deadlocks_total", vec![self.label.clone()]).increment(1);
        tracing::warn!(transaction = %victim.serial, cycle = victim.cycle, "rolled back to end a deadlock");
        for outer in victim.worth_retrying.iter().filter_map(|outer| self.transactions.get(outer)) {
            outer.note_conflict(outer.deadlock_reason(&victim, false));
        }
    }
}

impl Tx {
    fn deadlock_reason(&self, victim: &Victim, recurs: bool) -> Error {
        let advice = match recurs {
            true => {
                "the work waits for its own caller, which must free the lock or connection first"
            }
            false => "running the work again may succeed",
        };
        let resource = victim.resource.as_deref().unwrap_or_default();
        self.reason(Cause::Deadlock, "it was chosen to end a deadlock")
            .with_source(Cycle { text: victim.cycle.clone(), recurs })
            .with_fault(Fault::new(resource, XaError::new(XaCode::RB_DEADLOCK, advice)))
    }
}
