//! A child process that inherits a pool.

use std::os::unix::process::CommandExt;
use std::process::Command;

use fork::Fork;

use crate::bank::{Bank, manager};
use crate::store::Store;

on_stores!([postgres, mariadb]: a_forked_child_is_refused_and_leaves_the_parents_connections_alone);

fn a_forked_child_is_refused_and_leaves_the_parents_connections_alone(store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 2);
    let mut held = bank.get().unwrap();
    bank.insert(1).unwrap();
    let Fork::Parent(child) = fork::fork().unwrap() else {
        let refused = |error: &dyn ToString| error.to_string().contains("forked child");
        let passed = bank.get().is_err_and(|error| refused(&error))
            && held.insert(10).is_err_and(|error| refused(&error));
        drop((held, bank));
        // The child must run none of the test harness's code, nor its destructors.
        let _ = Command::new(if passed { "true" } else { "false" }).exec();
        std::process::abort();
    };
    assert_eq!(fork::waitpid(child).unwrap(), 0);
    // This pool pings no connection, so one that the child had closed would fail here.
    held.insert(2).unwrap();
    tm.run(|| bank.insert(3)).unwrap();
    assert_eq!(store.entries(), [1, 2, 3]);
}
