use std::os::unix::process::CommandExt;
use std::process::Command;

use fork::Fork;
use jta_api::ErrorKind;
use jta_pool::Pool;

use crate::bench::Bench;

#[test]
fn a_forked_child_is_refused_closes_nothing_and_can_make_its_own_pool() {
    let Bench { tm, pool, bank } = Bench::new(Pool::builder().skip_registration());
    let held = pool.get().unwrap();
    pool.get().unwrap();
    let Fork::Parent(child) = fork::fork().unwrap() else {
        let refused = pool.get().is_err_and(|error| error.kind() == ErrorKind::IllegalState)
            && held.write("k", "v").is_err_and(|error| error.to_string().contains("forked child"));
        drop((held, pool));
        let kept_open = bank.open_connections() == 2;
        let own = Pool::builder().skip_registration().build(&tm, "own", bank).unwrap().get();
        let passed = refused && kept_open && own.is_ok();
        // The child must run none of the test harness's code, nor its destructors.
        let _ = Command::new(if passed { "true" } else { "false" }).exec();
        std::process::abort();
    };
    assert_eq!(fork::waitpid(child).unwrap(), 0);
    held.write("k", "v").unwrap();
}
