//! The thread that owns an instance's connection. It turns all that waits into one statement, and
//! renews the lease when nothing does.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use jta_log::{Contents, LogError, LogErrorKind, WriteError};

use crate::batch::{Batch, Change};
use crate::lease::Lease;
use crate::records::{Growth, OwnedRecords};

/// How often an idle instance renews its lease, within the length of one.
const RENEWALS: u32 = 5;

/// The size of records at which a batch takes no further call.
const FULL_BATCH: usize = 4 << 20;

type Reply<T, E> = SyncSender<Result<T, E>>;
type Write = (Change, Reply<(), WriteError>);

#[derive(Debug)]
pub(crate) enum Request {
    Write(Write),
    Claim(Reply<Contents, LogError>),
}

/// What callers reach without waiting for the worker.
#[derive(Debug, Default)]
pub(crate) struct Shared {
    pub(crate) incarnation: AtomicU64,
    owned: Mutex<OwnedRecords>,
}

impl Shared {
    pub(crate) fn owned(&self) -> MutexGuard<'_, OwnedRecords> {
        self.owned.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) struct Worker {
    lease: Lease,
    shared: Arc<Shared>,
    last_attempt: Instant,
    /// Whether the last statement failed, so that an outage is reported once.
    failing: bool,
}

impl Worker {
    pub(crate) fn new(lease: Lease, shared: Arc<Shared>) -> Self {
        shared.incarnation.store(lease.incarnation().number(), Ordering::Release);
        Self { lease, shared, last_attempt: Instant::now(), failing: false }
    }

    /// Serves requests until their sender is gone, and then closes the log.
    pub(crate) fn run(mut self, requests: &Receiver<Request>) -> Result<(), LogError> {
        loop {
            let due = (self.lease.length() / RENEWALS).saturating_sub(self.last_attempt.elapsed());
            let first = match requests.recv_timeout(due) {
                Ok(request) => Some(request),
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => return self.close(),
            };
            let (mut writes, mut claims, mut size) = (Vec::new(), Vec::new(), 0);
            for request in first.into_iter().chain(requests.try_iter()) {
                match request {
                    Request::Write(write) => {
                        size += write.0.sizes().map(|(_, size)| size).sum::<usize>();
                        writes.push(write);
                    }
                    Request::Claim(reply) => claims.push(reply),
                }
                if size >= FULL_BATCH {
                    break;
                }
            }
            if claims.is_empty() || !writes.is_empty() {
                let _ = self.write(writes);
            }
            if !claims.is_empty() {
                let result = self.claim();
                for (reply, result) in claims.iter().zip(std::iter::repeat_n(result, claims.len()))
                {
                    let _ = reply.send(result);
                }
            }
        }
    }

    /// Sends the retirements and the writes that are admitted, and answers each write.
    fn write(&mut self, mut writes: Vec<Write>) -> Result<(), WriteError> {
        self.last_attempt = Instant::now();
        let result = self.reacquire().map_err(WriteError::NotWritten).and_then(|()| {
            let owned = self.shared.owned();
            let (mut batch, retired) = self.retirements(&owned);
            let mut growth = Growth::default();
            writes.retain(|(change, reply)| {
                let admitted = self
                    .lease
                    .check_write(change)
                    .and_then(|()| owned.check_write(change, &mut growth));
                match &admitted {
                    Ok(()) => batch.add(change),
                    Err(error) => drop(reply.send(Err(WriteError::NotWritten(error.clone())))),
                }
                admitted.is_ok()
            });
            drop(owned);
            self.lease.write(&batch)?;
            self.shared.owned().retired.drain(..retired);
            Ok(())
        });

        if !matches!(result, Err(WriteError::NotWritten(_))) {
            let mut owned = self.shared.owned();
            for (serial, size) in writes.iter().flat_map(|(change, _)| change.sizes()) {
                owned.insert(serial, size);
            }
        }
        self.report(result.as_ref().err().map(WriteError::error));
        if result.is_ok() || is_fenced(result.as_ref().err().map(WriteError::error)) {
            // Whoever learns of a takeover should find the new incarnation in place.
            let _ = self.reacquire();
        }
        for (_, reply) in writes {
            let _ = reply.send(result.clone());
        }
        result
    }

    /// A batch with the outstanding retirements, and how many there are. Those of incarnations that
    /// were lost are left to their new owner.
    fn retirements(&self, owned: &OwnedRecords) -> (Batch, usize) {
        let mut batch = Batch::default();
        for &serial in &owned.retired {
            if self.lease.owns(serial.incarnation) {
                batch.retire(serial);
            }
        }
        (batch, owned.retired.len())
    }

    fn claim(&mut self) -> Result<Contents, LogError> {
        // A takeover shows in the read, then in the next statement, and the third attempt is the
        // first under a new incarnation.
        let mut result = self.claim_once();
        for _ in 0..2 {
            if is_fenced(result.as_ref().err()) {
                result = self.claim_once();
            }
        }
        self.report(result.as_ref().err());
        result
    }

    fn claim_once(&mut self) -> Result<Contents, LogError> {
        if !self.shared.owned().retired.is_empty() {
            self.write(Vec::new()).map_err(|error| error.error().clone())?;
        }
        self.last_attempt = Instant::now();
        self.reacquire()?;
        let mut contents = self.lease.claim()?;
        let found = OwnedRecords::of(&contents);
        let retired = self.shared.owned().replace(found);
        contents.records.retain(|record| !retired.contains(&record.serial));
        Ok(contents)
    }

    fn reacquire(&mut self) -> Result<(), LogError> {
        self.lease.reacquire()?;
        self.shared.incarnation.store(self.lease.incarnation().number(), Ordering::Release);
        Ok(())
    }

    fn close(mut self) -> Result<(), LogError> {
        if self.lease.is_fenced() {
            return Ok(());
        }
        self.lease.reacquire()?;
        let (batch, _) = self.retirements(&self.shared.owned());
        match self.lease.release(&batch) {
            // After a takeover there is nothing left to give up.
            Err(error) if !self.lease.is_fenced() => Err(error.error().clone()),
            _ => Ok(()),
        }
    }

    fn report(&mut self, error: Option<&LogError>) {
        let log = self.lease.log();
        let error = error.filter(|_| !is_fenced(error));
        match (std::mem::replace(&mut self.failing, error.is_some()), error) {
            (false, Some(error)) => tracing::warn!(%log, %error, "the shared log is failing"),
            (true, None) => tracing::info!(%log, "the shared log works again"),
            _ => {}
        }
    }
}

fn is_fenced(error: Option<&LogError>) -> bool {
    error.is_some_and(|error| error.kind() == LogErrorKind::Fenced)
}

/// Starts a thread that may use a `Database`. The caller's own may be running another runtime.
pub(crate) fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>, LogError> {
    thread::Builder::new().name("jta-log-postgres".to_owned()).spawn(work).map_err(|error| {
        LogError::new(LogErrorKind::Io, format!("cannot start the log's thread: {error}"))
    })
}

pub(crate) fn join<T>(thread: JoinHandle<Result<T, LogError>>) -> Result<T, LogError> {
    thread.join().map_err(|_| lost_thread())?
}

pub(crate) fn lost_thread() -> LogError {
    LogError::new(LogErrorKind::Poisoned, "the log's thread has panicked")
}
