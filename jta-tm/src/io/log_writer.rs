//! The calls to the log. A blocking caller forces its own record. The records of tasks go in
//! batches, on one thread of the blocking pool.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use jta_api::{Cause, Error, ErrorKind};
use jta_log::{
    Contents, Incarnation, Log, LogError, LogErrorKind, MarkerSite, Record, Serial,
    SubordinateRecords, WriteError,
};

use super::dispatcher::{Caller, Dispatcher};
use super::job::{Job, Panic, catch_panic};
use super::watch::before;
use crate::limits::Lane;
use crate::platform::Mutex;

type Written = Result<(), WriteError>;

#[derive(Default)]
struct Queue {
    records: Vec<Record>,
    writers: Vec<Job<Written>>,
    flushing: bool,
}

pub(crate) struct LogWriter {
    log: Arc<dyn Log>,
    queue: Arc<Mutex<Queue>>,
    forced: AtomicBool,
    /// A `close` has outlived its deadline.
    abandoned: AtomicBool,
}

pub(crate) fn log_failure(doing: &str, error: LogError) -> Error {
    Error::new(ErrorKind::System, doing).with_cause(Cause::Log).with_source(error)
}

fn broken(panic: Panic) -> LogError {
    LogError::new(LogErrorKind::Io, panic)
}

fn subordinates(log: &dyn Log) -> Result<&dyn SubordinateRecords, LogError> {
    let message = "the log no longer offers the records of subordinates";
    log.subordinates().ok_or_else(|| LogError::new(LogErrorKind::Io, message))
}

fn flatten(result: Result<Written, Panic>) -> Written {
    result.unwrap_or_else(|panic| Err(WriteError::Unknown(broken(panic))))
}

impl LogWriter {
    pub(crate) fn new(log: Arc<dyn Log>) -> Self {
        Self {
            log,
            queue: Arc::default(),
            forced: AtomicBool::new(false),
            abandoned: AtomicBool::new(false),
        }
    }

    /// Returns once the record is durable.
    pub(crate) async fn force(&self, dispatcher: Dispatcher<'_>, record: Record) -> Written {
        if !self.forced.load(Ordering::Relaxed) {
            self.forced.store(true, Ordering::Relaxed);
        }
        if dispatcher.caller == Caller::Thread {
            return flatten(catch_panic(|| self.log.force(&[record])));
        }
        let (written, writer) = Job::pair();
        let idle = {
            let mut queue = self.queue.lock();
            queue.records.push(record);
            queue.writers.push(writer);
            !std::mem::replace(&mut queue.flushing, true)
        };
        if idle {
            let (log, queue) = (self.log.clone(), self.queue.clone());
            dispatcher
                .platform
                .spawn_blocking(Lane::Log, Box::new(move || force_batches(&*log, &queue)));
        }
        written.await
    }

    /// Whether a record was forced since the last call, and so carried earlier retirements along.
    pub(crate) fn was_busy(&self) -> bool {
        self.forced.swap(false, Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn incarnation(&self) -> Incarnation {
        self.log.incarnation()
    }

    /// Never waits. If the record stays, recovery retires it again after the next restart.
    pub(crate) fn retire(&self, serial: Serial) {
        let _ = catch_panic(|| self.log.retire(serial));
    }

    pub(crate) async fn amend(&self, dispatcher: Dispatcher<'_>, record: Record) -> Written {
        self.write(dispatcher, move |log| log.amend(&record)).await
    }

    pub(crate) async fn add_marker_site(
        &self,
        dispatcher: Dispatcher<'_>,
        site: MarkerSite,
    ) -> Written {
        self.write(dispatcher, move |log| log.add_marker_site(&site)).await
    }

    /// What the log holds, and its incarnation afterwards.
    pub(crate) async fn claim(
        &self,
        dispatcher: Dispatcher<'_>,
    ) -> Result<(Contents, Incarnation), LogError> {
        self.call(dispatcher, |log| Ok((log.claim()?, log.incarnation()))).await
    }

    pub(crate) async fn read_subordinates(
        &self,
        dispatcher: Dispatcher<'_>,
        read: impl FnOnce(&dyn SubordinateRecords) -> Result<Vec<Record>, LogError> + Send + 'static,
    ) -> Result<Vec<Record>, LogError> {
        self.call(dispatcher, |log| read(subordinates(log)?)).await
    }

    /// Returns whether the write's condition held.
    pub(crate) async fn write_subordinates(
        &self,
        dispatcher: Dispatcher<'_>,
        write: impl FnOnce(&dyn SubordinateRecords) -> Result<bool, WriteError> + Send + 'static,
    ) -> Result<bool, WriteError> {
        let written = self.call(dispatcher, |log| {
            Ok(subordinates(log).map_err(WriteError::NotWritten).and_then(write))
        });
        written.await.map_err(WriteError::Unknown)?
    }

    pub(super) async fn hold(
        &self,
        dispatcher: Dispatcher<'_>,
        limit: Duration,
    ) -> Result<Contents, LogError> {
        self.call(dispatcher, move |log| log.hold(limit)).await
    }

    pub(super) async fn release_hold(&self, dispatcher: Dispatcher<'_>) -> Result<(), LogError> {
        self.call(dispatcher, |log| log.release_hold()).await
    }

    pub(super) async fn exchange_waits(
        &self,
        dispatcher: Dispatcher<'_>,
        report: Vec<u8>,
    ) -> Result<Vec<Vec<u8>>, LogError> {
        self.call(dispatcher, move |log| log.exchange_waits(&report)).await
    }

    pub(crate) async fn flush(&self, dispatcher: Dispatcher<'_>) -> Result<(), LogError> {
        self.call(dispatcher, |log| log.flush()).await
    }

    /// Past `deadline`, the call goes on in the background, and no later one waits for it.
    pub(crate) async fn close(
        &self,
        dispatcher: Dispatcher<'_>,
        deadline: Option<Instant>,
    ) -> Result<(), LogError> {
        let close = self.call(dispatcher, |log| log.close());
        let Some(deadline) = deadline else { return close.await };
        if !self.abandoned.load(Ordering::Relaxed)
            && let Some(closed) = before(dispatcher.platform, deadline, close).await
        {
            return closed;
        }
        self.abandoned.store(true, Ordering::Relaxed);
        Err(LogError::new(
            LogErrorKind::Io,
            "it did not answer in time; its lease runs out instead",
        ))
    }

    async fn write(
        &self,
        dispatcher: Dispatcher<'_>,
        write: impl FnOnce(&dyn Log) -> Written + Send + 'static,
    ) -> Written {
        let log = self.log.clone();
        flatten(dispatcher.run(Lane::Log, move || write(&*log)).await)
    }

    async fn call<T: Send + 'static>(
        &self,
        dispatcher: Dispatcher<'_>,
        call: impl FnOnce(&dyn Log) -> Result<T, LogError> + Send + 'static,
    ) -> Result<T, LogError> {
        let log = self.log.clone();
        dispatcher.run(Lane::Log, move || call(&*log)).await.map_err(broken)?
    }
}

fn force_batches(log: &dyn Log, queue: &Mutex<Queue>) {
    let force = |records: &[Record]| flatten(catch_panic(|| log.force(records)));
    loop {
        let (records, writers) = {
            let mut queue = queue.lock();
            if queue.records.is_empty() {
                queue.flushing = false;
                return;
            }
            (std::mem::take(&mut queue.records), std::mem::take(&mut queue.writers))
        };
        let written = force(&records);
        // One record can get a whole batch refused. The others deserve their own answer.
        let apart = records.len() > 1
            && matches!(&written, Err(WriteError::NotWritten(error))
                if matches!(error.kind(), LogErrorKind::Limit | LogErrorKind::Fenced));
        for (record, writer) in records.chunks(1).zip(writers) {
            writer.complete(if apart { force(record) } else { written.clone() });
        }
    }
}
