use std::io::{self, BufRead, BufReader, Read};
use std::process::Stdio;

use jta_xa::{Flags, Gate, XaCode, XaConnection, XaDataSource, XaResource, Xid};

use crate::native;
use crate::process::{again, given_folder};
use crate::records::{self, Records};

/// The only test that opens Berkeley DB in the first process.
#[test]
fn after_a_kill_the_switch_reports_its_lost_branch_and_only_the_native_interface_ends_it() {
    let xid = Xid::new(7, b"order", b"1").unwrap();
    if let Some(home) = given_folder() {
        let records = Records::open(records::source(&home)).unwrap();
        let connection = records.source.connect().unwrap();
        connection.start(&xid, Flags::NONE).unwrap();
        records::put(&connection.client(Gate::open()), 1, "kept").unwrap();
        connection.end(&xid, Flags::SUCCESS).unwrap();
        connection.prepare(&xid).unwrap();
        assert_eq!(connection.recover(Flags::FULL_SCAN).unwrap(), [xid]);
        println!("\nprepared");
        let _ = io::stdin().read(&mut [0]);
        return;
    }
    let home = tempfile::tempdir().unwrap();
    let mut victim =
        again(home.path()).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(victim.stdout.take().unwrap()).lines();
    let prepared = lines.any(|line| line.unwrap() == "prepared");
    victim.kill().unwrap();
    victim.wait().unwrap();
    assert!(prepared);

    let source = records::source(home.path());
    let connection = source.connect().unwrap();
    assert_eq!(
        source.check().unwrap_err().to_string(),
        "xa_recover of \"Berkeley DB\" returned a malformed XID: format id 0, lengths 0 and 0, \
         data \"6f7264657231\" (XAER_RMERR)"
    );
    assert_eq!(connection.commit(&xid, false).unwrap_err().code(), XaCode::PROTO);
    assert_eq!(connection.rollback(&xid).unwrap_err().code(), XaCode::PROTO);
    drop(connection);

    native::commit_natively(home.path(), &xid).unwrap();
    source.check().unwrap();
    assert_eq!(Records::open(source).unwrap().committed(1).unwrap().as_deref(), Some("kept"));
}

#[test]
fn a_missing_symbol_is_named() {
    let message = native::missing_switch().to_string();
    assert!(message.contains("undefined symbol: no_such_switch"), "{message}");
}
