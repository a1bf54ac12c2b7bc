//! The XA rules that the broker does not keep by itself.

use std::thread;

use jta_activemq::{Error, Message};
use jta_servers::{ActiveMq, PATIENCE, Proxy, wait_until};
use jta_xa::{CommitOrder, Flags, Vote, XaCode, XaConnection, XaResource};

use crate::broker::*;

#[test]
fn a_send_and_a_receive_take_effect_together_at_the_commit() {
    let (worker, observer) = (connect(), connect());
    assert_eq!(worker.info().commit_order(), CommitOrder::LATE);
    let (input, output) = (queue_of(&observer, &["in"]), fresh_queue());
    let xid = prepared(&worker, |client| {
        client.send(&output, &take(client, &input)).unwrap();
    });
    assert!(!worker.is_reusable());
    assert!(drain(&observer, &input).is_empty() && drain(&observer, &output).is_empty());
    worker.commit(&xid, false).unwrap();
    assert!(worker.is_reusable());
    drop(worker);
    assert_eq!(drain(&observer, &output), ["in"]);
    assert!(drain(&observer, &input).is_empty());
}

#[test]
fn a_branch_that_only_looked_votes_read_only_and_one_that_received_does_not() {
    let connection = connect();
    let queue = queue_of(&connection, &["there"]);
    let looked = ended(&connection, |client| {
        assert_eq!(client.browse(&queue, 9).unwrap().len(), 1);
        assert_eq!(client.receive(&fresh_queue(), NOW).unwrap(), None);
    });
    assert_eq!(connection.prepare(&looked).unwrap(), Vote::ReadOnly);
    assert_eq!(code(connection.commit(&looked, false)), XaCode::NOTA);
    assert!(connection.is_reusable());

    let received = prepared(&connection, |client| drop(take(client, &queue)));
    connection.commit(&received, false).unwrap();
}

#[test]
fn an_xid_in_use_is_refused_where_the_broker_would_merge_the_branches() {
    let (first, second, queue) = (connect(), connect(), fresh_queue());
    let xid = ended(&first, |client| send(client, &queue, "once"));
    assert_eq!(code(second.start(&xid, Flags::NONE)), XaCode::DUP_ID);
    assert_eq!(code(second.start(&xid, Flags::JOIN)), XaCode::INVAL);
    first.prepare(&xid).unwrap();
    drop(first);
    assert_eq!(code(second.start(&xid, Flags::NONE)), XaCode::DUP_ID);
    second.commit(&xid, false).unwrap();
    assert_eq!(drain(&second, &queue), ["once"]);
}

#[test]
fn wrong_calls_leave_a_prepared_branch_alone_where_the_broker_would_finish_it() {
    let (connection, queue) = (connect(), fresh_queue());
    let xid = prepared(&connection, |client| send(client, &queue, "kept"));
    assert_eq!(code(connection.forget(&xid)), XaCode::PROTO);
    assert_eq!(code(connection.commit(&xid, true)), XaCode::PROTO);
    assert_eq!(code(connection.prepare(&xid)), XaCode::PROTO);
    connection.interrupt(&xid).unwrap();
    assert!(is_listed(&connection, &xid) && texts(&connection, &queue).is_empty());
    connection.commit(&xid, false).unwrap();
    assert_eq!(drain(&connection, &queue), ["kept"]);
}

#[test]
fn an_unknown_xid_is_unknown_to_every_call() {
    let (connection, xid) = (connect(), fresh_xid());
    let answers = [
        connection.start(&xid, Flags::JOIN),
        connection.start(&xid, Flags::RESUME),
        connection.end(&xid, Flags::SUCCESS),
        connection.prepare(&xid).map(drop),
        connection.commit(&xid, true),
        connection.commit(&xid, false),
        connection.rollback(&xid),
        connection.forget(&xid),
    ];
    assert_eq!(answers.map(code), [XaCode::NOTA; 8]);
    assert!(connection.is_reusable());
}

#[test]
fn an_xid_that_another_connection_finished_can_be_used_again() {
    let (first, second, queue) = (connect(), connect(), fresh_queue());
    let xid = prepared(&first, |client| send(client, &queue, "one"));
    second.commit(&xid, false).unwrap();
    first.start(&xid, Flags::NONE).unwrap();
    send(&client(&first), &queue, "two");
    first.end(&xid, Flags::SUCCESS).unwrap();
    assert_eq!(second.prepare(&xid).unwrap(), Vote::Commit);
    first.commit(&xid, false).unwrap();
    assert_eq!(drain(&first, &queue), ["one", "two"]);
}

#[test]
fn a_client_works_only_in_its_own_branch() {
    let (connection, queue) = (connect(), fresh_queue());
    let refused = |client: &jta_activemq::ActiveMqClient| {
        matches!(client.send(&queue, &Message::text("stray")), Err(Error::Transaction(_)))
    };
    let local = client(&connection);
    let (outer, in_outer) = begin(&connection);
    assert!(refused(&local));
    connection.end(&outer, Flags::SUSPEND).unwrap();
    assert!(refused(&in_outer));
    let inner = ended(&connection, |_| assert!(refused(&in_outer)));
    connection.rollback(&inner).unwrap();
    send(&local, &queue, "local");
    connection.start(&outer, Flags::RESUME).unwrap();
    send(&in_outer, &queue, "outer");
    connection.end(&outer, Flags::SUCCESS).unwrap();
    connection.commit(&outer, true).unwrap();
    assert!(refused(&in_outer));
    connection.start(&outer, Flags::NONE).unwrap();
    assert!(refused(&in_outer));
    assert_eq!(drain(&connect(), &queue), ["local", "outer"]);
}

#[test]
fn an_interrupt_stops_a_waiting_receive_and_frees_the_branchs_messages() {
    let proxy = Proxy::start(ActiveMq::shared().port());
    let (worker, observer) = (connect_to(proxy.port(), ""), connect());
    let (queue, output) = (queue_of(&observer, &["held"]), fresh_queue());
    let (xid, in_branch) = begin(&worker);
    take(&in_branch, &queue);
    send(&in_branch, &output, "never");
    let before = proxy.requests();
    thread::scope(|threads| {
        let waiting = threads.spawn(|| in_branch.receive(&queue, PATIENCE));
        wait_until("the receive has pulled", || proxy.requests() >= before + 2);
        worker.interrupt(&xid).unwrap();
        assert!(waiting.join().unwrap().is_err());
    });
    // Nobody has called rollback yet.
    assert_eq!(take(&client(&observer), &queue).as_text(), Some("held"));
    assert_eq!(code(worker.end(&xid, Flags::FAIL)), XaCode::RB_TIMEOUT);
    worker.rollback(&xid).unwrap();
    assert!(client(&worker).send(&output, &Message::text("never")).is_err());
    assert!(!worker.is_reusable() && drain(&observer, &output).is_empty());
}

#[test]
fn a_late_interrupt_does_not_hit_the_connections_next_branch() {
    let (connection, queue) = (connect(), fresh_queue());
    let done = ended(&connection, |client| send(client, &queue, "done"));
    connection.commit(&done, true).unwrap();
    let idle = ended(&connection, |client| send(client, &queue, "timed out"));
    let next = ended(&connection, |client| {
        connection.interrupt(&done).unwrap();
        connection.interrupt(&idle).unwrap();
        send(client, &queue, "next");
    });
    assert_eq!(code(connection.prepare(&idle)), XaCode::RB_TIMEOUT);
    connection.commit(&next, true).unwrap();
    assert_eq!(drain(&connection, &queue), ["done", "next"]);
}
