//! The thread that owns an instance's connection. It turns all that waits into one statement, and
//! renews the lease when nothing does.

mod subordinates;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use jta_log::{Contents, LogError, LogErrorKind, Serial, WriteError};

use self::subordinates::{FindCall, SwapCall};
use crate::batch::{Batch, Change};
use crate::lease::Lease;
use crate::records::{Growth, OwnedRecords};
use crate::reply::Reply;

/// How often an idle instance renews its lease, within the length of one.
const RENEWALS: u32 = 5;

/// The size of records at which a batch takes no further call.
const FULL_BATCH: usize = 4 << 20;

/// The most retirements in one statement, which must stay well within the timeout.
const MAX_RETIREMENTS: usize = 10_000;

type Write = (Change, Reply<Result<(), WriteError>>);

#[derive(Debug)]
pub(crate) enum Request {
    Write(Write),
    Swap(SwapCall),
    Find(FindCall),
    Claim(Reply<Result<Contents, LogError>>),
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
            let (mut swaps, mut finds) = (Vec::new(), Vec::new());
            for request in first.into_iter().chain(requests.try_iter()) {
                match request {
                    Request::Write(write) => {
                        size += write.0.sizes().map(|(_, size)| size).sum::<usize>();
                        writes.push(write);
                    }
                    Request::Swap(swap) => swaps.push(swap),
                    Request::Find(find) => finds.push(find),
                    Request::Claim(reply) => claims.push(reply),
                }
                if size >= FULL_BATCH {
                    break;
                }
            }
            claims.retain(Reply::start);
            // Reads renew no lease, however many there are.
            let renews = self.last_attempt.elapsed() >= self.lease.length() / RENEWALS;
            if !writes.is_empty() || (renews && claims.is_empty() && swaps.is_empty()) {
                let _ = self.write(writes);
            }
            self.swap(swaps);
            self.find(finds);
            if !claims.is_empty() {
                let result = self.claim();
                for (reply, result) in claims.iter().zip(std::iter::repeat_n(result, claims.len()))
                {
                    reply.send(result);
                }
            }
        }
    }

    /// Sends the retirements and the writes that are allowed, and answers each write.
    fn write(&mut self, mut writes: Vec<Write>) -> Result<(), WriteError> {
        let result = self.connect().and_then(|()| self.send(&mut writes));
        self.report(result.as_ref().err().map(WriteError::error));
        if result.is_ok() || is_fenced(result.as_ref().err().map(WriteError::error)) {
            // Whoever learns of a takeover should find the new incarnation in place.
            let _ = self.reacquire();
        }
        for (_, reply) in writes {
            reply.send(result.clone());
        }
        result
    }

    /// No write starts before there is a connection, so a caller that gives up meanwhile knows that
    /// nothing was written.
    fn connect(&mut self) -> Result<(), WriteError> {
        self.last_attempt = Instant::now();
        self.reacquire().and_then(|()| self.lease.connect()).map_err(WriteError::NotWritten)
    }

    /// Leaves in `writes` those that share the result.
    fn send(&mut self, writes: &mut Vec<Write>) -> Result<(), WriteError> {
        self.send_excess_retirements().map_err(WriteError::NotWritten)?;
        let mut owned = self.shared.owned();
        let retired = owned.retired.len();
        let mut batch = self.retirements(&owned.retired);
        let mut growth = Growth::default();
        writes.retain(|(change, reply)| {
            if !reply.start() {
                return false;
            }
            let allowed = self.lease.check_write(change);
            let allowed = allowed.and_then(|()| owned.check_write(change, &mut growth));
            match &allowed {
                Ok(()) => batch.add(change),
                Err(error) => reply.send(Err(WriteError::NotWritten(error.clone()))),
            }
            allowed.is_ok()
        });
        // They count as owned from now, since a caller that stops waiting may retire one.
        let sizes = writes.iter().flat_map(|(change, _)| change.sizes());
        let earlier: Vec<_> =
            sizes.map(|(serial, size)| (serial, owned.insert(serial, size))).collect();
        drop(owned);

        let result = self.lease.write(&batch);
        let mut owned = self.shared.owned();
        match result {
            Ok(()) => drop(owned.retired.drain(..retired)),
            Err(WriteError::NotWritten(_)) => {
                earlier.into_iter().rev().for_each(|(serial, size)| owned.restore(serial, size));
            }
            Err(WriteError::Unknown(_)) => {}
        }
        result
    }

    /// Sends retirements by themselves until the rest fit one statement.
    fn send_excess_retirements(&mut self) -> Result<(), LogError> {
        while self.shared.owned().retired.len() > MAX_RETIREMENTS {
            let batch = self.retirements(&self.shared.owned().retired[..MAX_RETIREMENTS]);
            self.lease.write(&batch).map_err(|error| error.error().clone())?;
            self.shared.owned().retired.drain(..MAX_RETIREMENTS);
        }
        Ok(())
    }

    /// A batch of these retirements. Those of incarnations that were lost are left to their new
    /// owner.
    fn retirements(&self, retired: &[Serial]) -> Batch {
        let mut batch = Batch::default();
        let owned = retired.iter().filter(|serial| self.lease.owns(serial.incarnation));
        owned.for_each(|&serial| batch.retire(serial));
        batch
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
        let released = self.send_excess_retirements().and_then(|()| {
            let batch = self.retirements(&self.shared.owned().retired);
            self.lease.release(&batch).map_err(|error| error.error().clone())
        });
        // After a takeover there is nothing left to release.
        if self.lease.is_fenced() { Ok(()) } else { released }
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
