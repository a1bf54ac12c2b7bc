use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fmt, mem, slice};

use jta_log::jta_xa::Xid;
use jta_log::{
    Contents, Incarnation, Log, LogError, LogErrorKind, LogId, MarkerSite, Record, Serial,
    SubordinateRecords, WriteError,
};

use crate::Builder;
use crate::batch::Change;
use crate::database::Database;
use crate::hold::Holder;
use crate::lease::Lease;
use crate::reply::{self, IdleTimer, NoReply, Pending, Reply};
use crate::subordinates::{Query, Swap};
use crate::wait_reports::WaitReports;
use crate::worker::{Request, Shared, Worker, lost_thread, spawn};

/// A log in PostgreSQL, as one instance has it open.
///
/// It keeps one connection and one thread; from its first [hold](Log::hold) on, two more
/// connections and one more thread. It has another of each while the manager looks for a
/// deadlock. The decisions that wait at any moment go to the server
/// in one statement, which also renews the lease. Dropping it [closes](Log::close) it, and another
/// instance can then take over at once.
///
/// All its functions block, but none needs or disturbs an async runtime. None waits for a silent
/// database longer than the [timeout](Builder::timeout).
///
/// It belongs to the process that opened it. In a forked child every write and claim fails with
/// `Closed`, and closing or dropping it leaves the parent's lease and connection alone.
///
/// # Limits
///
/// An instance adds no record once it owns 1,000,000 unfinished transactions, or 256 MiB of
/// their records: such a write is refused with [`Limit`](LogErrorKind::Limit). The log remembers
/// the last 4,096 incarnations to start or end, and any earlier one that still has a record.
pub struct PgLog {
    id: LogId,
    lease: Duration,
    shared: Arc<Shared>,
    /// Dropping it tells the worker to close.
    requests: Mutex<Option<Sender<Request>>>,
    worker: Mutex<Option<WorkerThread>>,
    timer: Arc<IdleTimer>,
    /// Started by the first hold, from the settings beside it.
    holder: Mutex<(Database, Option<Holder>)>,
    /// `None` once the log is closed.
    wait_reports: Mutex<Option<WaitReports>>,
    process: forkguard::Guard,
}

struct WorkerThread {
    handle: JoinHandle<()>,
    /// How its closing of the log went.
    closed: Pending<Result<(), LogError>>,
}

impl PgLog {
    /// Opens the log in the database at `url`, and creates its tables if they are missing.
    ///
    /// # Errors
    /// - `InvalidSetting` if the URL is wrong.
    /// - `Io` if the server cannot be reached, is read-only, or refuses the account.
    /// - `Damaged`, `Foreign` or `NewerFormat` if the tables cannot be trusted.
    pub fn open(url: impl AsRef<str>) -> Result<Self, LogError> {
        Self::builder().open(url)
    }

    /// Like [`open`](Self::open), but creates no log: for tools, where a mistyped URL must not look
    /// like a log with nothing to do.
    ///
    /// # Errors
    /// `NotFound` if there is no log, and otherwise as for [`open`](Self::open).
    pub fn open_existing(url: impl AsRef<str>) -> Result<Self, LogError> {
        Self::builder().open_existing(url)
    }

    /// Reads all of the log in one snapshot, and changes nothing. `SELECT` on its tables is enough.
    /// The incarnations whose lease still runs are listed in [`Contents::elsewhere`].
    ///
    /// # Errors
    /// As for [`open_existing`](Self::open_existing), and `Damaged` if a record fails its checksum.
    pub fn inspect(url: impl AsRef<str>) -> Result<Contents, LogError> {
        Self::builder().inspect(url)
    }

    /// Like [`inspect`](Self::inspect), but also checks what [`open`](Self::open) does: that every
    /// table and function is there, and that no table is `UNLOGGED`.
    ///
    /// # Errors
    /// As for [`inspect`](Self::inspect).
    pub fn verify(url: impl AsRef<str>) -> Result<Contents, LogError> {
        Self::builder().verify(url)
    }

    /// Starts from the default settings, to change the lease, the timeout or the password.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn start(lease: Lease) -> Result<Self, LogError> {
        let process = forkguard::Guard::try_new();
        let process = process.map_err(|error| LogError::new(LogErrorKind::Io, error))?;
        let (id, length, timer) = (lease.log(), lease.length(), Arc::clone(lease.timer()));
        let holder = Mutex::new((lease.database().another(), None));
        let wait_reports = Mutex::new(Some(WaitReports::new(lease.database().another())));
        let (shared, (sender, requests)) = (Arc::<Shared>::default(), mpsc::channel());
        let (worker, (reply, closed)) = (Worker::new(lease, Arc::clone(&shared)), reply::pair());
        let handle = spawn(move || reply.send(worker.run(&requests)))?;
        Ok(Self {
            id,
            lease: length,
            shared,
            requests: Mutex::new(Some(sender)),
            worker: Mutex::new(Some(WorkerThread { handle, closed })),
            timer,
            holder,
            wait_reports,
            process,
        })
    }

    fn check_process(&self) -> Result<(), LogError> {
        if self.process.clone().detected_fork() {
            let message = "the log was opened before this process forked; open it again here";
            return Err(LogError::new(LogErrorKind::Closed, message));
        }
        Ok(())
    }

    fn submit(&self, request: Request) -> Result<(), LogError> {
        self.check_process()?;
        lock(&self.requests).as_ref().ok_or_else(closed)?.send(request).map_err(|_| lost_thread())
    }

    fn holder(&self) -> Result<Holder, LogError> {
        self.check_process()?;
        let (database, holder) = &mut *lock(&self.holder);
        lock(&self.requests).as_ref().ok_or_else(closed)?;
        Ok(match holder {
            Some(started) => started.clone(),
            None => holder.insert(Holder::start(database, self.id)?).clone(),
        })
    }

    fn write(&self, change: Result<Change, LogError>) -> Result<(), WriteError> {
        self.call(|reply| Ok(Request::Write((change?, reply))))
    }

    fn find(&self, query: Query) -> Result<Vec<Record>, LogError> {
        let (reply, pending) = reply::pair();
        self.submit(Request::Find((query, reply)))?;
        pending.wait(&self.timer).map_err(|no_reply| no_reply.error)?
    }

    /// Makes a request that writes.
    fn call<T>(
        &self,
        request: impl FnOnce(Reply<Result<T, WriteError>>) -> Result<Request, LogError>,
    ) -> Result<T, WriteError> {
        let (reply, pending) = reply::pair();
        let submitted = request(reply).and_then(|request| self.submit(request));
        submitted.map_err(WriteError::NotWritten)?;
        pending.wait(&self.timer).map_err(|NoReply { error, started }| {
            if started { WriteError::Unknown(error) } else { WriteError::NotWritten(error) }
        })?
    }
}

impl Log for PgLog {
    fn id(&self) -> LogId {
        self.id
    }

    fn incarnation(&self) -> Incarnation {
        Incarnation::from_number(self.shared.incarnation.load(Ordering::Acquire))
    }

    fn force(&self, records: &[Record]) -> Result<(), WriteError> {
        self.write(Change::of_records(records, false))
    }

    fn amend(&self, record: &Record) -> Result<(), WriteError> {
        self.write(Change::of_records(slice::from_ref(record), true))
    }

    fn add_marker_site(&self, site: &MarkerSite) -> Result<(), WriteError> {
        self.write(Change::of_site(site))
    }

    fn retire(&self, serial: Serial) {
        if self.check_process().is_ok() {
            self.shared.owned().retire(serial);
        }
    }

    fn flush(&self) -> Result<(), LogError> {
        self.check_process()?;
        if self.shared.owned().retired.is_empty() {
            return lock(&self.requests).as_ref().map(drop).ok_or_else(closed);
        }
        self.write(Ok(Change::default())).map_err(|error| error.error().clone())
    }

    fn claim(&self) -> Result<Contents, LogError> {
        let (reply, pending) = reply::pair();
        self.submit(Request::Claim(reply))?;
        pending.wait(&self.timer).map_err(|no_reply| no_reply.error)?
    }

    fn lease(&self) -> Option<Duration> {
        Some(self.lease)
    }

    fn subordinates(&self) -> Option<&dyn SubordinateRecords> {
        Some(self)
    }

    fn hold(&self, limit: Duration) -> Result<Contents, LogError> {
        self.holder()?.hold(limit)
    }

    fn release_hold(&self) -> Result<(), LogError> {
        self.holder()?.release()
    }

    fn exchange_waits(&self, report: &[u8]) -> Result<Vec<Vec<u8>>, LogError> {
        self.check_process()?;
        let reports = lock(&self.wait_reports)
            .as_mut()
            .ok_or_else(closed)?
            .send(self.incarnation(), report)?;
        reports.recv().map_err(|_| lost_thread())?
    }

    fn close(&self) -> Result<(), LogError> {
        if self.check_process().is_err() {
            return Ok(());
        }
        lock(&self.requests).take();
        lock(&self.holder).1.take();
        lock(&self.wait_reports).take();
        // The lock is held throughout, so that a second caller also waits for the end.
        let mut worker = lock(&self.worker);
        let Some(WorkerThread { handle, closed }) = worker.take() else { return Ok(()) };
        // If the database is silent, the thread is left to end at its own timeout.
        let result = closed.wait(&self.timer).map_err(|no_reply| no_reply.error)?;
        let _ = handle.join();
        result
    }
}

impl SubordinateRecords for PgLog {
    fn force_vote(&self, record: &Record) -> Result<bool, WriteError> {
        self.call(|reply| Ok(Request::Swap((Swap::vote(record)?, reply))))
    }

    fn replace(&self, old: &Record, new: &Record) -> Result<bool, WriteError> {
        self.call(|reply| Ok(Request::Swap((Swap::replace(old, new)?, reply))))
    }

    fn by_superior(&self, name: Option<&str>, xid: &Xid) -> Result<Vec<Record>, LogError> {
        self.find(Query::Superior(name.map(str::to_owned), xid.clone()))
    }

    fn by_incarnation(&self, incarnation: Incarnation) -> Result<Vec<Record>, LogError> {
        self.find(Query::Incarnation(incarnation))
    }

    fn all(&self) -> Result<Vec<Record>, LogError> {
        self.find(Query::All)
    }
}

impl Drop for PgLog {
    fn drop(&mut self) {
        if self.check_process().is_err() {
            // The child has no such thread, which may have held the channels' locks at the fork.
            mem::forget((mem::take(&mut self.requests), mem::take(&mut self.worker)));
            mem::forget(self.holder.get_mut().map(|(_, holder)| holder.take()));
            mem::forget(mem::take(&mut self.wait_reports));
        }
        // If this fails, the lease runs out instead.
        let _ = self.close();
    }
}

impl fmt::Debug for PgLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PgLog").field(&self.id).field(&self.incarnation()).finish()
    }
}

fn closed() -> LogError {
    LogError::new(LogErrorKind::Closed, "the log is closed")
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
