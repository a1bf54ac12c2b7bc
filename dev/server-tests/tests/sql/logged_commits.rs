//! MariaDB with a binary log, where a commit in one phase is a prepare and a commit in one message.

use std::thread;

use jta_servers::{Fault, PATIENCE, Product, Settings, wait_until};
use jta_tm::ErrorKind;

use crate::driver::{Driver, Setup};
use crate::outcomes::Bank;
use crate::rig::{Rig, fresh, insert, with_table};

/// What goes wrong between the two statements, or after them.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Trouble {
    LostReply,
    LostAfterPrepare,
    RefusedThenCrash,
}

#[test]
fn a_commit_that_fails_after_its_prepare_is_never_half_done() {
    // The server writes its log only when a commit demands it.
    let settings = Settings::new().set("innodb_flush_log_at_timeout", 2700);
    let server = Product::MariaDbWithBinaryLog.start_with(settings);
    let database = with_table(server.default_database());
    for (trouble, last_resource, committed) in [
        (Trouble::LostReply, false, true),
        (Trouble::LostReply, true, true),
        (Trouble::LostAfterPrepare, false, false),
        (Trouble::LostAfterPrepare, true, true),
        (Trouble::RefusedThenCrash, true, false),
    ] {
        let setup = Setup { last_resource, ..Setup::default() };
        let (rig, proxy) = Rig::on(Driver::MySql, &database).proxied(setup);
        let (bank, key) = (Bank::new(&rig), fresh());
        let (fault, expected) = match trouble {
            Trouble::LostReply => (Fault::DropReply, ErrorKind::OutcomeUnknown),
            Trouble::LostAfterPrepare => (Fault::Overwrite("DO 0 --  "), ErrorKind::OutcomeUnknown),
            Trouble::RefusedThenCrash => (Fault::Overwrite("DO x --  "), ErrorKind::Rollback),
        };
        let trap = proxy.trap("XA COMMIT", fault);
        let result = thread::scope(|scope| {
            scope.spawn(|| {
                trap.wait();
                if trouble == Trouble::LostAfterPrepare {
                    proxy.cut();
                }
                trap.release();
            });
            let beside = last_resource.then_some(key.as_str());
            bank.commit(beside, |client| drop(client.run(&insert(&key)).unwrap()))
        });
        assert_eq!(result.unwrap_err().kind(), expected, "{trouble:?}");
        if trouble == Trouble::RefusedThenCrash {
            server.restart();
        }
        wait_until("recovery has finished", || {
            bank.tm.recover(PATIENCE).is_clean() && database.prepared().is_empty()
        });
        let stored = (Rig::on(Driver::MySql, &database).has(&key), bank.other.has(&key));
        assert_eq!(stored, (committed, committed && last_resource), "{trouble:?}");
    }

    // A reader's commit is not refused where a writer's is.
    database.sql("CREATE USER app; GRANT ALL ON test.* TO app");
    let mut rig = Rig::on(Driver::MySql, &database);
    rig.source = Driver::MySql.source(&format!("{}?user=app", database.url()));
    let bank = Bank::new(&rig);
    database.sql("SET GLOBAL read_only = ON");
    bank.commit(None, |client| drop(client.run("SELECT k FROM item").unwrap())).unwrap();
    bank.commit(Some(&fresh()), |_| {}).unwrap();
    assert_eq!(database.prepared(), [""; 0]);
}
