//! Who gets a message, how often, and where it ends.

use std::time::{Duration, Instant};

use jta_activemq::{ActiveMqConnection, Message, Value};
use jta_servers::{ActiveMq, Proxy, wait_until};
use jta_xa::{Flags, XaResource};

use crate::broker::*;

/// Takes the next message in a branch that then rolls back.
fn fail_on(connection: &ActiveMqConnection, queue: &str) -> Message {
    let (xid, client) = begin(connection);
    let message = take(&client, queue);
    connection.end(&xid, Flags::FAIL).unwrap();
    connection.rollback(&xid).unwrap();
    message
}

fn dead_letter(connection: &ActiveMqConnection, text: &str) -> Option<Message> {
    let all = client(connection).browse(DEAD_LETTERS, usize::MAX).unwrap();
    all.into_iter().find(|message| message.as_text() == Some(text))
}

#[test]
fn a_message_that_always_fails_is_delivered_seven_times_and_then_dead_lettered() {
    let (connection, poison) = (connect(), fresh_queue());
    let queue = queue_of(&connection, &[&poison, "healthy"]);
    for delivery in 0..7 {
        let message = fail_on(&connection, &queue);
        assert_eq!((message.as_text(), message.redeliveries()), (Some(&*poison), delivery));
    }
    assert_eq!(dead_letter(&connection, &poison), None);
    let next = take(&client(&connection), &queue);
    assert_eq!((next.as_text(), next.redeliveries()), (Some("healthy"), 0));
    let letter = dead_letter(&connection, &poison).unwrap();
    let Some(Value::String(cause)) = letter.property("dlqDeliveryFailureCause") else { panic!() };
    assert!(cause.contains("delivered 7 times"), "{cause}");
    assert!(drain(&connection, &queue).is_empty());
}

#[test]
fn a_message_that_kills_its_consumers_is_dead_lettered_too() {
    let (observer, poison) = (connect(), fresh_queue());
    let queue = queue_of(&observer, &[&poison]);
    let proxy = Proxy::start(ActiveMq::shared().port());
    for delivery in 0..7 {
        let victim = connect_to(proxy.port(), "");
        assert_eq!(take(&begin(&victim).1, &queue).redeliveries(), delivery);
        // No goodbye reaches the broker: to it, this is a killed process.
        proxy.cut();
    }
    wait_until("it is dead-lettered", || {
        assert!(drain(&observer, &queue).is_empty());
        dead_letter(&observer, &poison).is_some()
    });
}

#[test]
fn unlimited_redeliveries_never_give_a_message_up() {
    let connection = connect_to(ActiveMq::shared().port(), "max_redeliveries=unlimited");
    let queue = queue_of(&connection, &["stubborn"]);
    (0..10).for_each(|delivery| assert_eq!(fail_on(&connection, &queue).redeliveries(), delivery));
    assert_eq!(drain(&connection, &queue), ["stubborn"]);
}

#[test]
fn a_redelivery_is_held_back() {
    let connection = connect_to(ActiveMq::shared().port(), "redelivery_delay_ms=200");
    let queue = queue_of(&connection, &["again"]);
    fail_on(&connection, &queue);
    let start = Instant::now();
    assert_eq!(drain(&connection, &queue), ["again"]);
    assert!(start.elapsed() >= Duration::from_millis(200));
}

#[test]
fn an_idle_connection_keeps_no_message_from_the_others() {
    let (idle, other) = (connect(), connect());
    let queue = queue_of(&other, &["a", "b", "c", "d"]);
    let xid = ended(&idle, |client| drop(take(client, &queue)));
    assert_eq!(take(&client(&other), &queue).as_text(), Some("b"));
    idle.commit(&xid, true).unwrap();
    take(&client(&idle), &queue);
    assert_eq!(drain(&other, &queue), ["d"]);

    // Nor does a receive that came back empty catch one later.
    let _open = ended(&idle, |client| assert_eq!(client.receive(&queue, NOW).unwrap(), None));
    send(&client(&other), &queue, "e");
    let next = client(&other).receive(&queue, NOW).unwrap().unwrap();
    assert_eq!((next.as_text(), next.redeliveries()), (Some("e"), 0));
}

#[test]
fn a_prepared_receive_is_finished_from_another_connection_while_the_first_lives() {
    let (worker, recovery) = (connect(), connect());
    let queue = queue_of(&worker, &["kept", "back"]);
    let kept = prepared(&worker, |client| drop(take(client, &queue)));
    let back = prepared(&worker, |client| drop(take(client, &queue)));
    assert!(drain(&recovery, &queue).is_empty());
    recovery.commit(&kept, false).unwrap();
    recovery.rollback(&back).unwrap();
    assert_eq!(drain(&recovery, &queue), ["back"]);
}

#[test]
fn a_prepared_receive_stays_out_of_sight_when_its_consumer_dies() {
    let (worker, observer) = (connect(), connect());
    let queue = queue_of(&worker, &["prepared", "unprepared"]);
    let xid = prepared(&worker, |client| drop(take(client, &queue)));
    take(&begin(&worker).1, &queue);
    drop(worker);
    assert_eq!(take(&client(&observer), &queue).as_text(), Some("unprepared"));
    assert!(drain(&observer, &queue).is_empty());
    observer.rollback(&xid).unwrap();
    assert_eq!(drain(&observer, &queue), ["prepared"]);
}

#[test]
fn a_dead_letter_that_fails_again_is_not_discarded() {
    // Other tests look into the shared broker's dead-letter queue.
    let broker = ActiveMq::start();
    let connection = connect_to(broker.port(), "max_redeliveries=0");
    let queue = queue_of(&connection, &["letter"]);
    fail_on(&connection, &queue);
    assert!(drain(&connection, &queue).is_empty());
    (0..3).for_each(|_| assert_eq!(fail_on(&connection, DEAD_LETTERS).as_text(), Some("letter")));

    // Sent on, it is a new message with its own count.
    let local = client(&connection);
    local.send(&queue, &take(&local, DEAD_LETTERS)).unwrap();
    fail_on(&connection, &queue);
    assert!(drain(&connection, &queue).is_empty());
    assert_eq!(drain(&connection, DEAD_LETTERS), ["letter"]);
}
