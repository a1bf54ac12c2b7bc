//! Berkeley DB's switch, and `records.c`, which is compiled when a test first needs it.

use std::ffi::{CString, c_char, c_int};
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use jta_xa::Xid;
use jta_xa_switch::{Switch, SwitchError};
use libloading::{Library, Symbol};

pub(crate) type Record = [u8; 32];

static RECORDS: LazyLock<Library> = LazyLock::new(|| {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let library = folder.path().join("librecords.so");
    let compiled = Command::new("cc")
        .args(["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"])
        .arg(&library)
        .args([concat!(env!("CARGO_MANIFEST_DIR"), "/tests/berkeley/records.c"), "-ldb-5.3"])
        .status();
    assert!(compiled.unwrap().success(), "records.c needs libdb5.3-dev; scripts/test installs it");
    // SAFETY: neither records.c nor Berkeley DB has an initialiser with demands on its loader.
    unsafe { Library::new(&library) }.unwrap()
});

pub(crate) fn switch() -> Switch {
    // SAFETY: Berkeley DB exports its switch under this name, and opens it for use from threads.
    unsafe { Switch::load("libdb-5.3.so", "db_xa_switch") }.unwrap()
}

pub(crate) fn missing_switch() -> SwitchError {
    // SAFETY: the library is as above, and has no such symbol.
    unsafe { Switch::load("libdb-5.3.so", "no_such_switch") }.unwrap_err()
}

fn checked(status: c_int) -> Result<(), String> {
    if status == 0 { Ok(()) } else { Err(format!("Berkeley DB answered {status}")) }
}

/// Calls `records_open` or `records_close`. Between the two, the environment must stay open.
pub(crate) fn call(name: &str) -> Result<(), String> {
    // SAFETY: both have this signature, and `Records` calls them in turn, with no other call.
    checked(unsafe { RECORDS.get::<unsafe extern "C" fn() -> c_int>(name).unwrap()() })
}

/// Calls `records_put` or `records_get`.
pub(crate) fn access(name: &str, number: u32, mut record: Record) -> Result<Record, String> {
    type Access = unsafe extern "C" fn(u32, &mut Record) -> c_int;
    // SAFETY: both have this signature, and the tests call them only while `Records` is open.
    checked(unsafe { RECORDS.get::<Access>(name).unwrap()(number, &mut record) }).map(|()| record)
}

pub(crate) fn commit_natively(home: &Path, xid: &Xid) -> Result<(), String> {
    type Commit = unsafe extern "C" fn(*const c_char, *const u8) -> c_int;
    let home = CString::new(home.to_str().unwrap()).unwrap();
    let mut gid = [xid.global_transaction_id(), xid.branch_qualifier()].concat();
    gid.resize(128, 0);
    // SAFETY: it has this signature, and reads a string and 128 bytes.
    checked(unsafe {
        let commit: Symbol<Commit> = RECORDS.get("records_commit_natively").unwrap();
        commit(home.as_ptr(), gid.as_ptr())
    })
}
