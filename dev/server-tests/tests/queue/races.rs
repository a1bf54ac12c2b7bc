//! Two connections that finish one branch at the same time.

use std::thread;

use jta_activemq::ActiveMqSource;
use jta_servers::{ActiveMq, Fault, Proxy, wait_until};
use jta_xa::{XaCode, XaDataSource, XaResource};

use crate::broker::*;

#[test]
fn a_rollback_does_not_overtake_a_commit_that_is_on_its_way() {
    let proxy = Proxy::start(ActiveMq::shared().port());
    let (first, second, queue) = (connect_to(proxy.port(), ""), connect(), fresh_queue());
    let xid = prepared(&first, |client| send(client, &queue, "m"));
    let commit = proxy.trap(xid.global_transaction_id(), Fault::HoldRequest);
    thread::scope(|threads| {
        let committed = threads.spawn(|| first.commit(&xid, false));
        commit.wait();
        let hasty = ActiveMqSource::new(url(ActiveMq::shared().port(), "timeout_ms=500")).unwrap();
        wait_until("a rollback gives up waiting", || {
            hasty.connect().is_ok_and(|connection| {
                connection.rollback(&xid).unwrap_err().to_string().contains("still finishing")
            })
        });
        let rolled_back = threads.spawn(|| second.rollback(&xid));
        commit.release();
        committed.join().unwrap().unwrap();
        assert_eq!(code(rolled_back.join().unwrap()), XaCode::NOTA);
    });
    assert_eq!(drain(&second, &queue), ["m"]);
}
