//! Recovering until a look from outside finds nothing left.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use jta_log::Serial;
use jta_tm::{Builder, Manager, Recovery};

use crate::failure::{Failure, Result};
use crate::log::{IfAbsent, LogAddress};
use crate::output::progress;
use crate::resource::Named;
use crate::survey::{Problem, Survey};

/// The pause between two looks. A prepare that was sent just before a crash lands in this time.
const SCAN_PAUSE: Duration = Duration::from_millis(200);
/// After this many rounds in a row, what recovery gives up on is taken to be final.
const FUTILE_ROUNDS: u32 = 3;

/// Which transactions must be gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Awaited {
    Every,
    /// Those that exist already. Other instances of a shared log go on making new ones.
    Earlier,
}

/// A manager with its resources registered.
pub(crate) struct Recoverer {
    pub(crate) manager: Manager,
    pub(crate) lease: Option<Duration>,
    pub(crate) log: LogAddress,
    pub(crate) sources: Vec<Named>,
}

impl Recoverer {
    /// Opens a log that exists. A resource that is down stops no other.
    pub(crate) fn open(log: &LogAddress, sources: Vec<Named>, settings: Builder) -> Result<Self> {
        let (manager, lease) = log.open(settings, IfAbsent::Fail)?;
        for (name, source) in &sources {
            manager.register_lazy(name, source.clone()).map_err(Failure::usage)?;
        }
        Ok(Self { manager, lease, log: log.clone(), sources })
    }

    /// Returns what is left of the log's transactions, with what stands in their way.
    pub(crate) fn finish(&self, wait: Duration, which: Awaited) -> Survey {
        let deadline = Instant::now() + wait;
        let takeover = deadline + 2 * self.lease.unwrap_or_default();
        let (mut awaited, mut was_clean, mut futile) = (None::<BTreeSet<Serial>>, false, 0);
        loop {
            let recovery = self.manager.recover(deadline.saturating_duration_since(Instant::now()));
            let mut survey = self.look();
            add_recovery(&mut survey, &recovery);
            let mut left = survey.unfinished();
            if which == Awaited::Earlier && survey.problems.is_empty() {
                let awaited = awaited.get_or_insert_with(|| left.clone());
                left.retain(|serial| awaited.contains(serial));
            }
            survey.retain(|id| Serial::from_transaction_id(id).is_some_and(|s| left.contains(&s)));

            let clean = left.is_empty() && survey.problems.is_empty();
            let held = self.lease.is_some() && left.iter().any(|serial| survey.is_running(serial));
            futile = if recovery.is_clean() { 0 } else { futile + 1 };
            let over = match (clean, held) {
                (true, _) => was_clean,
                (false, true) => Instant::now() >= takeover,
                (false, false) => Instant::now() >= deadline || futile >= FUTILE_ROUNDS,
            };
            if over {
                progress("");
                return survey;
            }
            if clean {
                (was_clean, awaited) = (true, None);
            }
            progress(if held {
                "waiting for another instance, or its lease"
            } else {
                "recovering"
            });
            sleep(SCAN_PAUSE);
        }
    }

    /// A log that cannot be read is one more problem.
    fn look(&self) -> Survey {
        Survey::take(Some(&self.log), &self.sources).unwrap_or_else(|error| Survey {
            problems: vec![Problem::new(None, error)],
            ..Survey::default()
        })
    }

    pub(crate) fn close(&self) -> Option<Problem> {
        self.manager.shutdown(Duration::ZERO).err().map(|error| Problem::new(None, error))
    }
}

/// Adds what only the manager knows: how far each branch has come, and what is in the way.
fn add_recovery(survey: &mut Survey, recovery: &Recovery) {
    if let Some(contents) = &mut survey.log {
        let owed: BTreeSet<_> = recovery.unfinished.iter().map(|record| record.serial).collect();
        let own: BTreeSet<_> = owed.iter().map(|serial| serial.incarnation).collect();
        contents.elsewhere.retain(|incarnation| !own.contains(incarnation));
        contents.records.retain(|record| !owed.contains(&record.serial));
        contents.records.extend(recovery.unfinished.iter().cloned());
    }
    let faults = recovery.problems.iter().map(|f| Problem::new(Some(f.resource()), f.error()));
    for problem in faults.chain(recovery.log_error.iter().map(|error| Problem::new(None, error))) {
        if !survey.problems.contains(&problem) {
            survey.problems.push(problem);
        }
    }
}
