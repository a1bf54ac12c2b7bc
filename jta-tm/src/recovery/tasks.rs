//! Recovery's background tasks: one that reads the log, and one for each registered resource.

use std::sync::Arc;

use jta_api::{Cause, Error, ErrorKind, Fault, Result};
use jta_log::{LogError, Serial};
use tracing::Instrument;

use super::pass::Pass;
use super::resource::ResourceRecovery;
use super::service::RecoveryService;
use super::trigger::Backoff;
use crate::io::{Source, unless};

/// How often a shared log is read in the span of one lease.
const READINGS_PER_LEASE: u32 = 4;

impl RecoveryService {
    /// Registers `source` once it has passed its own check.
    pub(crate) async fn register(self: &Arc<Self>, name: &str, source: Source) -> Result<()> {
        self.io.check_process()?;
        self.io.registry.admits(name)?;
        source.clone().check(self.dispatcher()).await.map_err(|error| {
            Error::new(ErrorKind::System, "cannot register a resource")
                .with_cause(Cause::Resource)
                .with_fault(Fault::new(name, error))
        })?;
        self.register_unchecked(name, Some(source))
    }

    /// Without a source, the resource is unrecoverable and gets no task.
    pub(crate) fn register_unchecked(
        self: &Arc<Self>,
        name: &str,
        source: Option<Source>,
    ) -> Result<()> {
        self.io.check_running()?;
        let add_own = || _ = self.resources.push(ResourceRecovery::default());
        let index = self.io.registry.add(name, source, add_own)?;
        if self.io.registry.get(index).recoverable {
            self.io.platform.spawn(Box::pin(self.clone().run_passes(index)));
        }
        Ok(())
    }

    async fn run_passes(self: Arc<Self>, index: u32) {
        let (name, resource) = (&self.io.registry.get(index).name, self.resource(index));
        let mut backoff = Backoff::new(self.io.config.recovery_interval);
        let rounds = async {
            for round in 0.. {
                let requests = resource.trigger.next(&self.io, &mut backoff).await;
                let span = tracing::debug_span!("recover", resource = name);
                let findings = Pass::run(&self, index, None, round).instrument(span).await;
                backoff.after_round(findings.retry);
                self.io.registry.get(index).spares.trim(self.dispatcher());
                let before = std::mem::replace(&mut *resource.last_pass.lock(), findings.clone());
                findings.warn(name, &before);
                resource.trigger.serve(requests);
            }
        };
        unless(self.io.stopped(), rounds).await;
    }

    /// Keeps the table and the log in step, and calls `after_round` each time.
    pub(crate) async fn run_log_reader(self: Arc<Self>, after_round: impl Fn() + Sync) {
        let interval = self.io.config.recovery_interval;
        let takeover = self.io.lease.map(|lease| lease / READINGS_PER_LEASE);
        let mut backoff =
            Backoff::new(takeover.map_or(interval, |takeover| takeover.min(interval)));
        backoff.after_round(false);
        let rounds = async {
            loop {
                let requests = self.log_trigger.next(&self.io, &mut backoff).await;
                let readable = self.read_log().await.is_ok();
                let recorded = readable && self.record_heuristics().await;
                if readable && !self.io.log.was_busy() {
                    // If this fails, the next reading says so.
                    let _ = self.io.log.flush(self.dispatcher()).await;
                }
                after_round();
                self.log_trigger.serve(requests);
                backoff.after_round(!recorded);
            }
        };
        unless(self.io.stopped(), rounds).await;
    }

    /// The manager calls this as it opens, and from then on only the log reader does. So readings
    /// never overlap.
    pub(crate) async fn read_log(&self) -> Result<(), LogError> {
        let shared = self.io.lease.is_some();
        let _rewrite_lock = if shared { Some(self.rewrite_lock.lock().await) } else { None };
        let settled = self.table.lock().begin_reading();
        let (contents, current) = self.io.log.claim(self.dispatcher()).await.inspect_err(|error| {
            if self.table.lock().failure.is_none() {
                tracing::warn!(%error, "the log cannot be read, so recovery rolls nothing back");
            }
            self.table.lock().fail_reading(error.clone());
        })?;
        let in_flight = |serial: &Serial| self.in_flight.contains(serial);
        let news = self.table.lock().finish_reading(contents, &settled, current, shared, in_flight);
        self.count_unknown_writes(&self.table.lock());
        // A record may come back with every branch finished, and no pass looks at such a record.
        self.retire_finished_records();
        if news {
            self.wake_all();
        }
        Ok(())
    }
}
