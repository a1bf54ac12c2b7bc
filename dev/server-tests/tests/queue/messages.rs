//! Sending, receiving and browsing.

use std::thread;
use std::time::Duration;

use jta_activemq::{Body, Error, Message, Value};
use jta_servers::ActiveMq;
use jta_xa::{Gate, XaCode, XaConnection, XaError, XaResource};

use crate::broker::*;

#[test]
fn a_message_comes_back_as_it_was_sent() {
    let (connection, queue) = (connect(), fresh_queue() + " ünï/çode");
    let client = client(&connection);
    let awkward = "zero \0, é, 漢, 🦀";
    for body in [
        Body::Empty,
        Body::Text(String::new()),
        Body::Text(awkward.repeat(20_000)),
        Body::Bytes(Vec::new()),
        Body::Bytes((0..=255).collect()),
    ] {
        let sent = Message::new(body)
            .with_correlation_id(awkward)
            .with_property(awkward, awkward.repeat(5_000))
            .with_property("list", Value::List(vec![Value::Null, awkward.into(), 1.5_f32.into()]));
        client.send(&queue, &sent).unwrap();
        let received = take(&client, &queue);
        assert_eq!(received.body(), sent.body());
        assert!(received.properties().eq(sent.properties()));
        assert_eq!(received.correlation_id(), Some(awkward));
        assert!(received.id().unwrap().starts_with("ID:jta-"));
        assert_eq!(received.redeliveries(), 0);
    }
    assert_eq!(client.receive(&queue, NOW).unwrap(), None);
}

#[test]
fn receive_waits_for_a_message_that_is_sent_later() {
    let (consumer, producer, queue) = (connect(), connect(), fresh_queue());
    assert_eq!(client(&consumer).receive(&queue, Duration::from_millis(20)).unwrap(), None);
    thread::scope(|threads| {
        let waiting = threads.spawn(|| client(&consumer).receive(&queue, Duration::MAX));
        send(&client(&producer), &queue, "late");
        assert_eq!(waiting.join().unwrap().unwrap().unwrap().as_text(), Some("late"));
    });
}

/// The broker pages 200 messages at a time.
#[test]
fn browsing_and_one_transaction_both_reach_past_the_brokers_page() {
    let (connection, queue) = (connect(), fresh_queue());
    let all: Vec<_> = (0..450).map(|number| number.to_string()).collect();
    let xid = ended(&connection, |client| all.iter().for_each(|text| send(client, &queue, text)));
    connection.commit(&xid, true).unwrap();
    assert_eq!(texts(&connection, &queue), all);
    for limit in [0, 1, 449, 450, 451] {
        assert_eq!(client(&connection).browse(&queue, limit).unwrap().len(), limit.min(450));
    }

    let xid = prepared(&connection, |client| {
        for text in &all {
            let message = client.receive(&queue, NOW).unwrap().unwrap();
            assert_eq!((message.as_text(), message.redeliveries()), (Some(text.as_str()), 0));
        }
    });
    send(&client(&connection), &queue, "next");
    assert!(drain(&connection, &queue).is_empty(), "prepared receives fill the broker's page");
    connection.commit(&xid, false).unwrap();
    assert_eq!(drain(&connection, &queue), ["next"]);
}

#[test]
fn a_name_that_is_not_one_queue_is_refused_and_the_transaction_goes_on() {
    let (connection, queue) = (connect(), fresh_queue());
    let longest = format!("{queue:x<255}");
    let too_long = format!("{longest}x");
    let xid = ended(&connection, |client| {
        for name in ["", "a,b", "a.*", "a.>", "a?x=1", " a", "a ", "a\x1b[2Jb", &too_long] {
            let errors = [
                client.send(name, &Message::text("x")).unwrap_err(),
                client.receive(name, NOW).unwrap_err(),
                client.browse(name, 1).unwrap_err(),
            ];
            for error in errors {
                assert!(matches!(error, Error::Invalid(_)), "{name:?}: {error}");
                assert!(!error.to_string().contains('\x1b'));
            }
        }
        let opaque = client.send(&queue, &Message::new(Body::Opaque(vec![1])));
        assert!(matches!(opaque, Err(Error::Invalid(_))));
        send(client, &longest, "kept");
    });
    connection.commit(&xid, true).unwrap();
    assert_eq!(drain(&connection, &longest), ["kept"]);
}

#[test]
fn the_largest_message_that_can_be_sent_can_be_received_and_one_byte_more_is_refused() {
    let connection = connect_to(ActiveMq::shared().port(), "max_frame_size=65536");
    let queue = fresh_queue();
    let mut largest = 0;
    let xid = ended(&connection, |client| {
        let send = |size| client.send(&queue, &Message::bytes(vec![7; size]));
        let Err(Error::TooLarge { size, limit, .. }) = send(65_536) else { panic!("it was sent") };
        assert_eq!(limit, 65_536 - 8_192);
        largest = 65_536 - (size - limit);
        assert!(matches!(send(largest + 1), Err(Error::TooLarge { .. })));
        send(largest).unwrap();
    });
    connection.commit(&xid, true).unwrap();
    assert_eq!(take(&client(&connection), &queue).as_bytes().unwrap().len(), largest);
}

#[test]
fn a_message_too_large_to_receive_closes_the_connection_and_stays_on_its_queue() {
    let (roomy, queue) = (connect(), fresh_queue());
    client(&roomy).send(&queue, &Message::bytes(vec![7; 65_536])).unwrap();
    let narrow = connect_to(ActiveMq::shared().port(), "max_frame_size=65536");
    let error = client(&narrow).receive(&queue, NOW).unwrap_err();
    assert!(error.to_string().contains("max_frame_size is 65536"), "{error}");
    assert_eq!(take(&client(&roomy), &queue).as_bytes().unwrap().len(), 65_536);
}

#[test]
fn a_closed_gate_stops_every_call() {
    let connection = connect();
    let queue = queue_of(&connection, &["kept"]);
    let shut = connection.client(Gate::new(|| Err(XaError::from(XaCode::RB_TIMEOUT))));
    for error in [
        shut.send(&queue, &Message::text("x")).unwrap_err(),
        shut.receive(&queue, NOW).unwrap_err(),
        shut.browse(&queue, 1).unwrap_err(),
    ] {
        assert!(matches!(error, Error::Transaction(cause) if cause.code() == XaCode::RB_TIMEOUT));
    }
    assert_eq!(drain(&connection, &queue), ["kept"]);
}
