//! A pool's deadline, and a fork.

use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{self, Command};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use fork::{Fork, fork, waitpid};
use jta_activemq::{ActiveMqSource, Message};
use jta_servers::{ActiveMq, Proxy};
use jta_xa::{Flags, XaCode, XaConnection, XaDataSource, XaResource};

use crate::broker::*;

#[test]
fn a_pools_deadline_ends_the_wait_for_a_silent_broker() {
    let proxy = Proxy::start(ActiveMq::shared().port());
    let source = ActiveMqSource::new(url(proxy.port(), "timeout_ms=86400000")).unwrap();
    let [pinged, started, reset] = [(); 3].map(|()| source.connect().unwrap());
    assert!(reset.reset().unwrap());
    proxy.stall();
    let soon = || Instant::now() + Duration::from_millis(100);
    assert_eq!(code(source.connect_before(soon())), XaCode::RM_FAIL);
    [&pinged, &started, &reset].iter().for_each(|one| one.set_deadline(Some(soon())));
    assert_eq!(code(pinged.ping()), XaCode::RM_FAIL);
    assert_eq!(code(started.start(&fresh_xid(), Flags::NONE)), XaCode::RM_FAIL);
    assert_eq!(code(reset.reset()), XaCode::RM_FAIL);
    assert!(![pinged, started, reset].iter().any(XaConnection::is_reusable));
}

#[test]
fn a_forked_child_is_refused_and_neither_ends_nor_prolongs_the_parents_connection() {
    // A fork copies the locks that other tests' threads hold, so this runs in a process of its own.
    let Ok(port) = env::var("JTA_TEST_BROKER_PORT") else {
        let mut test = Command::new(env::current_exe().unwrap());
        test.args(["--exact", "--nocapture", thread::current().name().unwrap()]);
        test.env("JTA_TEST_BROKER_PORT", ActiveMq::shared().port().to_string());
        return assert!(run(&mut test).contains(" 1 passed"));
    };
    let open = || connect_to(port.parse().unwrap(), "timeout_ms=86400000");
    let (worker, idle) = (open(), open());
    let queue = queue_of(&worker, &["m"]);
    let _unfinished = ended(&worker, |client| drop(take(client, &queue)));
    let (mut until_parent_is_done, done) = io::pipe().unwrap();
    let Fork::Parent(child) = fork().unwrap() else {
        drop(done);
        let checks = AssertUnwindSafe(|| {
            assert!(!idle.is_reusable());
            let error = client(&idle).send(&queue, &Message::text("x")).unwrap_err();
            assert!(error.to_string().contains("forked"), "{error}");
            assert_eq!(code(idle.ping()), XaCode::RM_FAIL);
            drop(idle);
            until_parent_is_done.read_to_end(&mut Vec::new()).unwrap();
        });
        process::exit(catch_unwind(checks).map_or(1, |()| 0));
    };
    // The child still has the worker's socket, yet the broker sees the hang-up and rolls back.
    drop(worker);
    let message = client(&idle).receive(&queue, Duration::from_secs(20)).unwrap();
    drop(done);
    assert_eq!(waitpid(child).unwrap(), 0, "the child's checks failed");
    assert!(message.is_some());
    idle.ping().unwrap();
}
