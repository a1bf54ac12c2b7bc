//! Group commit under many thread schedules. A lost wake-up shows as a deadlock.

use std::slice;
use std::sync::Arc;

use jta_log::{Log, LogErrorKind, Record, WriteError};
use jta_log_tests::decision;
use jta_lying_disk::{Disk, Fault};
use shuttle::rand::{Rng, thread_rng};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::thread::{self, JoinHandle};
use shuttle::{Config, Runner};

use crate::file::{self, FileLog, IfAbsent};

/// The twin of the `sync` module of `jta-log`.
pub(crate) mod sync {
    pub(crate) use shuttle::sync::atomic::AtomicU64;
    pub(crate) use shuttle::sync::{Mutex, MutexGuard};
    pub(crate) use shuttle::thread::{Thread, current, park};

    pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
        mutex.lock().unwrap()
    }
}

fn explore(scenario: fn(Disk, Arc<FileLog>)) {
    let run = move || {
        let disk = Disk::new(thread_rng().r#gen()).with_segment_slots(2);
        let log = file::open(&disk.folder(), IfAbsent::Create).unwrap();
        scenario(disk, Arc::new(log));
    };
    let config = || {
        let mut config = Config::new();
        config.stack_size = 1 << 20;
        config
    };
    Runner::new(RandomScheduler::new_from_seed(1, 300), config()).run(run);
    Runner::new(PctScheduler::new_from_seed(1, 3, 300), config()).run(run);
}

/// What a power cut at this instant would leave for certain.
fn durable(disk: &Disk) -> Vec<Record> {
    disk.flushed_only().inspect().unwrap().records
}

/// Three threads that force two records each, and return those that were certainly not written.
fn writers(disk: &Disk, log: &Arc<FileLog>) -> Vec<JoinHandle<Vec<(Record, LogErrorKind)>>> {
    let writer = |first| {
        let (disk, log) = (disk.clone(), Arc::clone(log));
        thread::spawn(move || {
            let mut refused = Vec::new();
            for record in [first, first + 1].map(|counter| decision(&*log, counter)) {
                match log.force(slice::from_ref(&record)) {
                    Ok(()) => assert!(durable(&disk).contains(&record), "acknowledged early"),
                    Err(WriteError::NotWritten(error)) => refused.push((record, error.kind())),
                    Err(WriteError::Unknown(error)) => assert_eq!(error.kind(), LogErrorKind::Io),
                }
            }
            refused
        })
    };
    [0, 2, 4].map(writer).into()
}

fn join<T>(threads: Vec<JoinHandle<Vec<T>>>) -> Vec<T> {
    threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
}

#[test]
fn every_writer_returns_and_only_once_its_record_is_durable() {
    explore(|disk, log| {
        assert_eq!(join(writers(&disk, &log)), []);
        assert_eq!(durable(&disk).len(), 6);
    });
}

#[test]
fn a_claim_shows_only_what_is_durable_and_a_flush_covers_earlier_retirements() {
    explore(|disk, log| {
        let retired = decision(&*log, 9);
        log.force(slice::from_ref(&retired)).unwrap();
        let writers = writers(&disk, &log);
        log.retire(retired.serial);
        let claimed = log.claim().unwrap().records;
        let on_disk = durable(&disk);
        assert!(claimed.iter().all(|record| on_disk.contains(record) && *record != retired));
        log.flush().unwrap();
        assert!(!durable(&disk).contains(&retired));
        join(writers);
    });
}

#[test]
fn a_failure_wakes_everybody_and_a_refused_record_is_never_written() {
    explore(|disk, log| {
        disk.plan(thread_rng().gen_range(0..4), Fault::Error);
        let refused = join(writers(&disk, &log));
        let written = disk.inspect().unwrap().records;
        for (record, kind) in refused {
            assert_eq!(kind, LogErrorKind::Poisoned);
            assert!(!written.contains(&record));
        }
    });
}

#[test]
fn closing_waits_for_those_who_write_and_nothing_is_written_after_it() {
    explore(|disk, log| {
        let writers = writers(&disk, &log);
        log.close().unwrap();
        let operations = disk.operations();
        let refused = join(writers);
        assert_eq!(disk.operations(), operations);
        assert!(refused.iter().all(|(_, kind)| *kind == LogErrorKind::Closed));
        assert_eq!(refused.len() + durable(&disk).len(), 6);
    });
}

#[test]
fn writers_that_arrive_during_a_flush_share_the_next() {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    static FEWEST: AtomicU64 = AtomicU64::new(u64::MAX);
    explore(|disk, log| {
        join(writers(&disk, &log));
        FEWEST.fetch_min(log.flushes(), Relaxed);
    });
    assert!(FEWEST.load(Relaxed) <= 4, "six writes never shared their flushes");
}
