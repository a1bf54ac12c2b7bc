//! When a connection is fit for another borrower, and how long a pool waits for it.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_long};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{self, Command};
use std::sync::RwLock;
use std::time::{Duration, Instant};
use std::{env, thread};

use fork::{Fork, fork, waitpid};
use jta_pool::Pool;
use jta_tm::Manager;
use jta_xa::{Flags, Gate, XaCode, XaConnection, XaDataSource, XaResource, Xid};

use crate::abi::{CSwitch, CXid};
use crate::ledger::{self, LEDGER};

#[test]
fn a_local_transaction_that_was_left_open_never_reaches_the_next_borrower() {
    thread_local! {
        static IN_LOCAL_TRANSACTION: Cell<bool> = const { Cell::new(false) };
    }
    extern "C" fn start(xid: &CXid, rmid: c_int, flags: c_long) -> c_int {
        match IN_LOCAL_TRANSACTION.get() {
            true => XaCode::OUTSIDE.number(),
            false => ledger::start(xid, rmid, flags),
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let tm = Manager::open(folder.path().join("log")).unwrap();
    let source =
        ledger::source(&CSwitch { start: Some(start), ..LEDGER }, &folder.path().join("a"));
    let pool = Pool::new(&tm, "a", source).unwrap();
    let borrow = |leave_open| {
        let work = move || (thread::current().id(), IN_LOCAL_TRANSACTION.replace(leave_open));
        pool.get().unwrap().run(work).unwrap()
    };
    let (tidy, _) = borrow(false);
    assert_eq!(borrow(true), (tidy, false), "a connection that was left clean is lent again");
    let (next, found_open) = borrow(false);
    assert!(next != tidy && !found_open);
}

#[test]
fn a_suspension_that_cannot_migrate_is_a_suspension() {
    extern "C" fn end(xid: &CXid, rmid: c_int, flags: c_long) -> c_int {
        match ledger::end(xid, rmid, flags) {
            0 if flags == Flags::SUSPEND.bits() as c_long => XaCode::NO_MIGRATE.number(),
            answer => answer,
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let source = ledger::source(&CSwitch { end: Some(end), ..LEDGER }, &folder.path().join("a"));
    let (connection, xid) = (source.connect().unwrap(), Xid::new(1, b"t", b"").unwrap());
    connection.start(&xid, Flags::NONE).unwrap();
    connection.end(&xid, Flags::SUSPEND).unwrap();
    connection.start(&xid, Flags::RESUME).unwrap();
    connection.end(&xid, Flags::SUCCESS).unwrap();
    connection.commit(&xid, true).unwrap();
}

#[test]
fn a_pools_deadline_ends_the_wait_for_a_switch_that_hangs() {
    static SERVER: RwLock<()> = RwLock::new(());
    unsafe extern "C" fn open(info: *const c_char, rmid: c_int, flags: c_long) -> c_int {
        drop(SERVER.read());
        // SAFETY: these are the open entry's arguments.
        unsafe { LEDGER.open.unwrap()(info, rmid, flags) }
    }
    extern "C" fn start(xid: &CXid, rmid: c_int, flags: c_long) -> c_int {
        drop(SERVER.read());
        ledger::start(xid, rmid, flags)
    }
    unsafe extern "C" fn recover(_: *mut CXid, _: c_long, _: c_int, _: c_long) -> c_int {
        drop(SERVER.read());
        0
    }
    let folder = tempfile::tempdir().unwrap();
    let switch = CSwitch { open: Some(open), start: Some(start), recover: Some(recover), ..LEDGER };
    let source = ledger::source(&switch, &folder.path().join("a"));
    let [pinged, started] = [(); 2].map(|()| source.connect().unwrap());
    let _silent = SERVER.write().unwrap();
    let soon = || Instant::now() + Duration::from_millis(50);
    assert_eq!(source.connect_before(soon()).unwrap_err().code(), XaCode::RM_FAIL);
    [&pinged, &started].iter().for_each(|one| one.set_deadline(Some(soon())));
    assert_eq!(pinged.ping().unwrap_err().code(), XaCode::RM_FAIL);
    let xid = Xid::new(1, b"t", b"").unwrap();
    assert_eq!(started.start(&xid, Flags::NONE).unwrap_err().code(), XaCode::RM_FAIL);
    assert!(!pinged.is_reusable() && !started.is_reusable());
    // Dropping them does not wait for the switch either.
    drop((pinged, started));
}

#[test]
fn a_forked_child_gets_errors_from_an_inherited_connection_and_no_hang() {
    // A fork copies the locks that other tests' threads hold, so this runs in a process of its own.
    if env::var_os("JTA_TEST_ALONE").is_none() {
        let mut test = Command::new(env::current_exe().unwrap());
        test.args(["--exact", "--nocapture", thread::current().name().unwrap()]);
        let output = test.env("JTA_TEST_ALONE", "1").output().unwrap();
        return assert!(
            String::from_utf8_lossy(&output.stdout).contains(" 1 passed"),
            "{output:?}"
        );
    }
    let folder = tempfile::tempdir().unwrap();
    let connection = ledger::source(&LEDGER, &folder.path().join("a")).connect().unwrap();
    let Fork::Parent(child) = fork().unwrap() else {
        let checks = AssertUnwindSafe(|| {
            assert!(!connection.is_reusable());
            let error = connection.client(Gate::open()).run(|| ()).unwrap_err();
            assert!(error.to_string().contains("forked"), "{error}");
            assert_eq!(connection.ping().unwrap_err().code(), XaCode::RM_FAIL);
            drop(connection);
        });
        process::exit(catch_unwind(checks).map_or(1, |()| 0));
    };
    assert_eq!(waitpid(child).unwrap(), 0, "the child's checks failed");
    connection.ping().unwrap();
}
