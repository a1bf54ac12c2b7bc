//! A forked child can do nothing with its parent's manager. This is a program of its own, because
//! a fork copies the locks that other tests' threads hold.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use fork::{Fork, fork, waitpid};
use jta_tm::{Error, ErrorKind, Manager, TransactionManager, UserTransaction};
use jta_xa::{XaDataSource, Xid};

#[track_caller]
fn assert_refused<T>(result: Result<T, Error>) {
    let error = result.map(drop).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::IllegalState);
    assert!(error.to_string().contains("forked"), "{error}");
}

#[test]
fn a_forked_child_is_refused_and_leaves_the_parents_transaction_and_log_alone() {
    let folder = tempfile::tempdir().unwrap();
    let tm = Manager::open(folder.path().join("parent")).unwrap();
    let journal = jta_tck::script::Journal::new();
    let sources = ["a", "b"].map(|name| journal.source(name));
    let guard = tm.guard().unwrap();
    for source in &sources {
        tm.register(source.name(), Arc::new(source.clone())).unwrap();
        guard.enlist_resource(source.name(), Arc::new(source.connect().unwrap())).unwrap();
    }
    let connection = Arc::new(sources[0].connect().unwrap());

    let Fork::Parent(child) = fork().unwrap() else {
        let checks = AssertUnwindSafe(|| {
            assert_refused(tm.run(|| Ok(())));
            assert_refused(guard.enlist_resource("a", connection));
            assert_refused(tm.commit());
            drop(guard);
            tm.suspend().unwrap();
            assert_refused(tm.begin());
            assert_refused(tm.run(|| Ok(())));
            assert_refused(tm.import(&Xid::new(1, b"g", b"b").unwrap(), Duration::ZERO));
            assert_refused(tm.register_unrecoverable("c"));
            assert_refused(tm.shutdown(Duration::ZERO));
            assert!(!tm.recover(Duration::ZERO).is_clean());
            assert!(!tm.drain(Duration::ZERO).is_drained());
            drop(tm);
            let own = Manager::open(folder.path().join("child")).unwrap();
            own.guard().unwrap().commit().unwrap();
        });
        std::process::exit(catch_unwind(checks).map_or(1, |()| 0));
    };
    assert_eq!(waitpid(child).unwrap(), 0, "the child's checks failed");
    Manager::open(folder.path().join("parent")).expect_err("the parent still holds its log");
    guard.commit().unwrap();
}
