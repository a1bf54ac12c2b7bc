//! A log that passes reports on, slowly or not at all. Nobody crashes here, so it keeps no records.

use std::time::Duration;

use jta_log::{
    Contents, Incarnation, Log, LogError, LogErrorKind, LogId, MarkerSite, Record, Serial,
    WriteError,
};

use super::locks::locks;
use crate::sim::dice;
use crate::sim::executor::{self, Pid};

/// How long a report stays after its instance has fallen silent.
const REPORT_LIFETIME: Duration = Duration::from_secs(3);

pub(super) struct ReportLog {
    process: Pid,
    shared: bool,
}

impl ReportLog {
    pub(super) fn new(process: Pid, shared: bool) -> Self {
        Self { process, shared }
    }
}

impl Log for ReportLog {
    fn id(&self) -> LogId {
        LogId::from_bytes([2; 16])
    }

    fn incarnation(&self) -> Incarnation {
        Incarnation::from_number(self.process as u64)
    }

    fn force(&self, _: &[Record]) -> Result<(), WriteError> {
        Ok(())
    }

    fn amend(&self, _: &Record) -> Result<(), WriteError> {
        Ok(())
    }

    fn add_marker_site(&self, _: &MarkerSite) -> Result<(), WriteError> {
        Ok(())
    }

    fn retire(&self, _: Serial) {}

    fn flush(&self) -> Result<(), LogError> {
        Ok(())
    }

    fn claim(&self) -> Result<Contents, LogError> {
        let mut contents = Contents::new(self.id());
        contents.claimed.push(self.incarnation());
        Ok(contents)
    }

    fn lease(&self) -> Option<Duration> {
        self.shared.then_some(Duration::from_secs(60))
    }

    fn exchange_waits(&self, report: &[u8]) -> Result<Vec<Vec<u8>>, LogError> {
        executor::check_unlocked();
        let (delay, failures) = locks(|locks| (locks.delay / 10, locks.failures));
        let step = || {
            executor::pause(dice::up_to(delay));
            let lost = || LogError::new(LogErrorKind::Io, "the connection was lost");
            if dice::one_in(2 * failures) { Err(lost()) } else { Ok(executor::now()) }
        };
        let written = step()?;
        locks(|locks| locks.reports.insert(self.process, (written, report.to_vec())));
        let now = step()?;
        Ok(locks(|locks| {
            let others = locks.reports.iter().filter(|(process, _)| **process != self.process);
            let recent = others.filter(|(_, (written, _))| *written + REPORT_LIFETIME > now);
            recent.map(|(_, (_, report))| report.clone()).collect()
        }))
    }

    fn close(&self) -> Result<(), LogError> {
        Ok(())
    }
}
