//! A child process that has inherited an open log.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{self, Command};
use std::{env, fs, slice, thread};

use fork::{Fork, fork, waitpid};
use jta_log::{FileLog, Log, LogErrorKind};
use jta_log_tests::{decision, records, refusal};
use jta_servers::Postgres;

use crate::postgres::patient;

/// Runs the calling test in a process of its own, since a fork copies the locks that other tests'
/// threads hold. Returns true in that process.
fn is_alone() -> bool {
    if env::var_os("JTA_TEST_ALONE").is_some() {
        return true;
    }
    let mut test = Command::new(env::current_exe().unwrap());
    test.args(["--exact", "--nocapture", thread::current().name().unwrap()]);
    let output = test.env("JTA_TEST_ALONE", "1").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains(" 1 passed"), "{output:?}");
    false
}

/// Leaves a retirement outstanding, and has a child try everything and drop the log.
fn survive_a_child<L: Log>(log: L, unchanged: impl Fn() -> String) -> L {
    let [kept, retired, refused] = [1, 2, 3].map(|counter| decision(&log, counter));
    log.force(&[kept.clone(), retired.clone()]).unwrap();
    log.retire(retired.serial);
    let before = unchanged();
    let Fork::Parent(child) = fork().unwrap() else {
        let checks = AssertUnwindSafe(|| {
            assert_eq!(refusal(log.force(slice::from_ref(&refused))), LogErrorKind::Closed);
            assert_eq!(refusal(log.amend(&kept)), LogErrorKind::Closed);
            log.retire(kept.serial);
            assert_eq!(log.flush().unwrap_err().kind(), LogErrorKind::Closed);
            assert!(log.claim().unwrap_err().to_string().contains("forked"));
            log.close().unwrap();
            drop(log);
        });
        process::exit(catch_unwind(checks).map_or(1, |()| 0));
    };
    assert_eq!(waitpid(child).unwrap(), 0, "the child's checks failed");
    assert!(unchanged() == before, "the child has written");
    log.force(slice::from_ref(&refused)).unwrap();
    assert_eq!(records(log.claim().unwrap()), [kept, refused]);
    log
}

#[test]
fn a_forked_child_neither_writes_the_file_log_nor_unlocks_it() {
    if is_alone() {
        let folder = tempfile::tempdir().unwrap();
        let read = |name| fs::read(folder.path().join(name)).unwrap();
        let bytes = || format!("{:?}", ["jta-0.log", "jta-1.log"].map(read));
        let _log = survive_a_child(FileLog::open(folder.path()).unwrap(), bytes);
        assert_eq!(FileLog::open(folder.path()).unwrap_err().kind(), LogErrorKind::Locked);
    }
}

#[test]
fn a_forked_child_neither_writes_the_shared_log_nor_releases_its_lease() {
    if is_alone() {
        let database = Postgres::shared().database();
        let rows = || database.sql("TABLE jta_log_lease; TABLE jta_log_record");
        survive_a_child(patient().open(database.url()).unwrap(), rows);
    }
}
