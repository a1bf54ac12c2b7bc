//! Every bound that is not a setting. `docs/limits.md` says what happens past each.

/// Resources enlisted in one transaction.
pub(crate) const MAX_ENLISTED: usize = 10_000;
/// Synchronizations of one transaction, with its after-commit actions and what callbacks register.
pub(crate) const MAX_SYNCHRONIZATIONS: usize = 10_000;
/// Nested scopes that are open in one transaction.
pub(crate) const MAX_NESTING: usize = 64;
/// Registered resources.
pub(crate) const MAX_RESOURCES: usize = 4_096;
/// Bytes in a resource's name.
pub(crate) const MAX_NAME_SIZE: usize = 255;
/// Threads of the blocking pool that one [`Lane`] may occupy.
pub(crate) const MAX_THREADS_PER_LANE: usize = 512;
/// Recovery's calls to one resource that have outlived their deadline and still hold a thread.
pub(crate) const MAX_STUCK_CALLS: usize = 4;
/// Connections to one resource on which an instance finishes the subordinates of a shared log.
pub(crate) const MAX_SPARE_CONNECTIONS: usize = 8;
/// Transactions remembered for a retry, beyond which a rollback is left to the next scan.
pub(crate) const MAX_REMEMBERED: usize = 100_000;
/// Markers of one last resource that wait to be deleted.
pub(crate) const MAX_SPENT_MARKERS: usize = 100_000;
/// Decisions that the log may or may not have taken, beyond which no further one is written.
pub(crate) const MAX_UNKNOWN_WRITES: usize = 10_000;
/// Unfinished transactions that a marker decides or may decide, beyond which no marker is written.
pub(crate) const MAX_UNFINISHED_MARKERS: usize = 10_000;
/// Transactions that readers remember to be stuck in their commit, beyond which a hold finds them.
pub(crate) const MAX_STUCK_TRANSACTIONS: usize = 1_000;
/// Lock waits of one resource that a look for deadlocks takes into account.
pub(crate) const MAX_LOCK_WAITS: usize = 100_000;
/// Bytes in the report of its waits that an instance shows to the others.
pub(crate) const MAX_REPORT_SIZE: usize = 1 << 20;

/// A kind of blocking work. Each has its own share of threads, so that no kind waits for another.
/// The number is a resource's index in the registry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Lane {
    Log,
    BeforeCompletion,
    AfterCompletion,
    /// Checking a data source at registration, and closing it at shutdown.
    Sources,
    /// Reading the transactions in flight, and searching the graph of their waits.
    Deadlocks,
    /// The calls of the application's own transactions.
    Calls(u32),
    /// These free the threads that are stuck in the other lanes.
    Interrupts(u32),
    /// The rollbacks that follow a timeout.
    Aborts(u32),
    Recovery(u32),
}

const _: () = assert!(MAX_ENLISTED <= jta_log::Record::MAX_BRANCHES);
