use crate::record::check_names;
use crate::{
    Incarnation, LogError, LogErrorKind, LogId, Record, Serial, SubordinateRecords, WriteError,
};

/// A last resource that may hold markers for the transactions of one incarnation.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub struct MarkerSite {
    /// The incarnation whose transactions it may decide.
    pub incarnation: Incarnation,
    /// The name that the resource is registered under: at most 255 bytes.
    pub resource: String,
    /// The identity of its data: at most 255 bytes.
    pub identity: String,
}

impl MarkerSite {
    /// Names a site.
    pub fn new(
        incarnation: Incarnation,
        resource: impl Into<String>,
        identity: impl Into<String>,
    ) -> Self {
        Self { incarnation, resource: resource.into(), identity: identity.into() }
    }

    /// Checks the limits that every log sets on a site. A log calls this before it writes.
    ///
    /// # Errors
    /// `Limit` if the name or the identity is longer than 255 bytes.
    pub fn check_limits(&self) -> Result<(), LogError> {
        check_names(&self.resource, &self.identity)
    }
}

/// What a log holds at one moment.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Contents {
    /// The log's id.
    pub log: LogId,
    /// The incarnations that the reader owns. For an instance, those are its own and the
    /// ended ones that it has claimed. For someone who only looks, they are all that have ended.
    pub claimed: Vec<Incarnation>,
    /// The incarnations that a live instance elsewhere owns.
    pub elsewhere: Vec<Incarnation>,
    /// The unfinished transactions: of the claimed incarnations for an instance, and all of them
    /// for someone who only looks. A record's incarnation is always listed.
    pub records: Vec<Record>,
    /// The marker sites of the same incarnations.
    pub marker_sites: Vec<MarkerSite>,
}

impl Contents {
    /// Nothing yet, for a log to fill in.
    pub fn new(log: LogId) -> Self {
        Self {
            log,
            claimed: Vec::new(),
            elsewhere: Vec::new(),
            records: Vec::new(),
            marker_sites: Vec::new(),
        }
    }
}

/// A decision log, as one instance has it open.
///
/// Calls block. A manager makes them from many threads at once, and never from an async worker.
///
/// # Implementors must
///
/// - return from a write only once it would survive a loss of power;
/// - answer [`WriteError::NotWritten`] only when that is certain;
/// - apply writes and retirements in the order in which their calls follow one another;
/// - let at most one instance at a time own an incarnation.
pub trait Log: Send + Sync + 'static {
    /// The log's id, the same in every instance.
    fn id(&self) -> LogId;

    /// The incarnation for transactions that begin now. It is durable already. It changes only if
    /// the instance was fenced, and never changes back. Does no I/O, and takes no lock.
    fn incarnation(&self) -> Incarnation;

    /// Stores the records of transactions that are running under the current incarnation, each in
    /// place of any earlier one for its transaction.
    ///
    /// # Errors
    /// `NotWritten` with `Fenced` if any belongs to another incarnation, checked in one step with
    /// the write: once another instance may have read an incarnation, nothing is added to it here.
    fn force(&self, records: &[Record]) -> Result<(), WriteError>;

    /// Stores a record for recovery or an operator, in place of any earlier one. It may belong to
    /// any incarnation that this instance has claimed.
    ///
    /// # Errors
    /// `NotWritten` with `Fenced` if this instance does not own the incarnation.
    fn amend(&self, record: &Record) -> Result<(), WriteError>;

    /// Notes that a resource may hold markers of the current incarnation. The note lasts as long as
    /// the log knows that incarnation. Noting a site twice is no error.
    ///
    /// # Errors
    /// As for [`force`](Self::force).
    fn add_marker_site(&self, site: &MarkerSite) -> Result<(), WriteError>;

    /// Drops the record of a finished transaction, if there is one. This never waits for I/O: it
    /// rides on a later write, and a crash before that brings the record back.
    fn retire(&self, serial: Serial);

    /// Makes the retirements so far durable. With none outstanding it does no I/O.
    ///
    /// # Errors
    /// If the write fails.
    fn flush(&self) -> Result<(), LogError>;

    /// Claims every incarnation whose instance has ended, and returns all that this instance
    /// answers for.
    ///
    /// What it returns is durable, and final for every write that returned before this call, even
    /// as `Unknown`: a record that is absent will never appear. Retired records are left out.
    ///
    /// # Errors
    /// If that cannot be promised, as when the log is poisoned or out of reach.
    fn claim(&self) -> Result<Contents, LogError>;

    /// For a log that several instances share: how long after an instance dies its incarnations can
    /// be claimed. The manager calls [`claim`](Self::claim) several times in that span. `None`, the
    /// default, means that the log has one instance at a time.
    fn lease(&self) -> Option<std::time::Duration> {
        None
    }

    /// For a log that has a [`lease`](Self::lease): the records of subordinates, which any instance
    /// may have to finish. With `None`, the default, a manager on such a log refuses to be a
    /// subordinate. The answer never changes. Does no I/O.
    fn subordinates(&self) -> Option<&dyn SubordinateRecords> {
        None
    }

    /// For a log that several instances share: waits for the writes that are under way, and makes
    /// every later write of a record or a marker site wait, in every instance. A manager does this
    /// while it opens a snapshot, and takes one hold at a time. The default refuses.
    ///
    /// Returns the records and the marker sites of all instances. [`Contents::elsewhere`] lists the
    /// incarnations whose lease still runs, and `claimed` may leave out those that have neither a
    /// record nor a site.
    ///
    /// # Implementors must
    ///
    /// - end the hold after about `limit`, even if this process freezes or dies;
    /// - let the writes that have waited through before the next hold of any instance.
    ///
    /// # Errors
    /// `NotSupported` if the log cannot do that. After any error there is no hold.
    fn hold(&self, limit: std::time::Duration) -> Result<Contents, LogError> {
        let _ = limit;
        Err(no_holds())
    }

    /// Ends the [hold](Self::hold). Success proves that it has lasted until this call.
    ///
    /// # Errors
    /// If it may have ended sooner.
    fn release_hold(&self) -> Result<(), LogError> {
        Err(no_holds())
    }

    /// For a log that several instances share: shows this instance's `report` of its lock waits to
    /// the others, in place of its last one, and returns theirs of the last few seconds. A manager
    /// calls it only while a statement waits, to find deadlocks among instances.
    ///
    /// The bytes mean nothing to the log, and need not be durable. The others must be able to read
    /// `report` once the call has returned. The default returns none.
    ///
    /// # Errors
    /// If the log is out of reach, or its account lacks a privilege.
    fn exchange_waits(&self, report: &[u8]) -> Result<Vec<Vec<u8>>, LogError> {
        let _ = report;
        Ok(Vec::new())
    }

    /// Flushes, and gives the log up for another instance. Later calls fail with `Closed`; closing
    /// twice is no error.
    ///
    /// # Errors
    /// If the flush fails. The log is given up all the same.
    fn close(&self) -> Result<(), LogError>;
}

fn no_holds() -> LogError {
    LogError::new(LogErrorKind::NotSupported, "this log cannot hold its writers back")
}

/// For a log that is chosen at run time.
impl<L: Log + ?Sized> Log for Box<L> {
    fn id(&self) -> LogId {
        L::id(self)
    }

    fn incarnation(&self) -> Incarnation {
        L::incarnation(self)
    }

    fn force(&self, records: &[Record]) -> Result<(), WriteError> {
        L::force(self, records)
    }

    fn amend(&self, record: &Record) -> Result<(), WriteError> {
        L::amend(self, record)
    }

    fn add_marker_site(&self, site: &MarkerSite) -> Result<(), WriteError> {
        L::add_marker_site(self, site)
    }

    fn retire(&self, serial: Serial) {
        L::retire(self, serial);
    }

    fn flush(&self) -> Result<(), LogError> {
        L::flush(self)
    }

    fn claim(&self) -> Result<Contents, LogError> {
        L::claim(self)
    }

    fn lease(&self) -> Option<std::time::Duration> {
        L::lease(self)
    }

    fn subordinates(&self) -> Option<&dyn SubordinateRecords> {
        L::subordinates(self)
    }

    fn hold(&self, limit: std::time::Duration) -> Result<Contents, LogError> {
        L::hold(self, limit)
    }

    fn release_hold(&self) -> Result<(), LogError> {
        L::release_hold(self)
    }

    fn exchange_waits(&self, report: &[u8]) -> Result<Vec<Vec<u8>>, LogError> {
        L::exchange_waits(self, report)
    }

    fn close(&self) -> Result<(), LogError> {
        L::close(self)
    }
}
