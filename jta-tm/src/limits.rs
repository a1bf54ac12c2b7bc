//! Every bound that is not a setting. `docs/limits.md` says what happens past each.

/// Resources enlisted in one transaction.
pub(crate) const MAX_ENLISTED: usize = 10_000;
/// Synchronizations of one transaction, with those that callbacks register.
pub(crate) const MAX_SYNCHRONIZATIONS: usize = 10_000;
/// Registered resources.
pub(crate) const MAX_RESOURCES: usize = 4_096;
/// Bytes in a resource's name.
pub(crate) const MAX_NAME_SIZE: usize = 255;
/// Threads that make blocking calls for others.
pub(crate) const MAX_BLOCKING_THREADS: usize = 512;
/// Recovery's calls to one resource that have outlived their deadline and still hold a thread.
pub(crate) const MAX_STUCK_CALLS: usize = 4;
/// Transactions remembered for a retry, beyond which a rollback is left to the next scan.
pub(crate) const MAX_REMEMBERED: usize = 100_000;
/// Markers of one last resource that wait to be deleted.
pub(crate) const MAX_SPENT_MARKERS: usize = 100_000;

const _: () = assert!(MAX_ENLISTED <= jta_log::Record::MAX_BRANCHES);
