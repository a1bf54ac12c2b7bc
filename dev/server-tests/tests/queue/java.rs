//! The broker's own Java client at the other end. `java/Peer.java` holds the same values.

use std::process::Command;
use std::sync::Once;

use jta_activemq::{Body, Error, Message, Value};
use jta_servers::ActiveMq;
use jta_xa::{Flags, XaResource, Xid};

use crate::broker::*;

const TEXT: &str = "zero \0, é, 漢, 🦀";
const BYTES: [u8; 3] = [0, 1, 255];

fn peer(broker: &ActiveMq, task: &str, queue: &str) -> String {
    static COMPILED: Once = Once::new();
    let classes = concat!(env!("CARGO_TARGET_TMPDIR"), "/activemq-peer");
    COMPILED.call_once(|| {
        // Debian's jars name class paths that do not exist.
        run(Command::new("javac")
            .args(["-J-XX:TieredStopAtLevel=1", "-Xlint:all,-path", "-Werror", "-proc:none"])
            .args(["-cp", ActiveMq::CLASS_PATH, "-d", classes])
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/java/Peer.java")));
    });
    run(Command::new("java")
        .args(["-XX:TieredStopAtLevel=1", "-cp", &format!("{classes}:{}", ActiveMq::CLASS_PATH)])
        .args(["Peer", task, &broker.url(), queue]))
}

fn text_message() -> Message {
    let map = Value::Map([("char".to_owned(), Value::Char(b'c'.into()))].into());
    Message::text(TEXT)
        .with_correlation_id(TEXT)
        .with_property("bool", true)
        .with_property("byte", -2_i8)
        .with_property("short", -3_i16)
        .with_property("int", -4)
        .with_property("long", i64::MIN)
        .with_property("float", 1.5_f32)
        .with_property("double", -2.5)
        .with_property("string", TEXT)
        .with_property("big", "x".repeat(70_000))
        .with_property("nested", Value::List(vec![TEXT.into(), map]))
}

#[test]
fn we_commit_and_read_what_java_sends() {
    let (connection, queue) = (connect(), fresh_queue());
    let ids = peer(ActiveMq::shared(), "send", &queue);
    let xid = Xid::new(7, queue.as_bytes(), b"").unwrap();
    assert!(is_listed(&connection, &xid));
    connection.commit(&xid, false).unwrap();

    let client = client(&connection);
    let ids: Vec<_> = ids.lines().collect();
    assert_eq!(ids.len(), 2, "one plain and one compressed");
    for id in ids {
        let text = take(&client, &queue);
        assert_eq!((text.id(), text.correlation_id()), (Some(id), Some(TEXT)));
        assert_eq!(text.as_text(), Some(TEXT));
        assert!(text.properties().eq(text_message().properties()));
        assert_eq!(take(&client, &queue).as_bytes(), Some(&BYTES[..]));
    }
    assert_eq!(take(&client, &queue).into_body(), Body::Empty);
    for what in ["a map", "text that is not Unicode"] {
        assert!(matches!(take(&client, &queue).body(), Body::Opaque(_)), "{what}");
    }
    assert!(drain(&connection, &queue).is_empty());
}

#[test]
fn java_commits_and_reads_what_we_send() {
    let (connection, queue) = (connect(), fresh_queue());
    let xid = Xid::new(7, queue.as_bytes(), b"").unwrap();
    connection.start(&xid, Flags::NONE).unwrap();
    client(&connection).send(&queue, &text_message()).unwrap();
    client(&connection).send(&queue, &Message::bytes(BYTES)).unwrap();
    connection.end(&xid, Flags::SUCCESS).unwrap();
    connection.prepare(&xid).unwrap();
    peer(ActiveMq::shared(), "receive", &queue);
    assert!(drain(&connection, &queue).is_empty());
}

/// What the adapter makes up for, shown without it.
#[test]
fn the_bare_broker_merges_duplicates_rolls_back_on_forget_and_commits_prepared_in_one_phase() {
    let queue = fresh_queue();
    peer(ActiveMq::shared(), "misuse", &queue);
    assert_eq!(drain(&connect(), &queue), ["merged 1", "merged 2", "one phase"]);
}

#[test]
fn a_message_that_cannot_be_read_is_not_consumed_and_ends_in_the_dead_letter_queue() {
    // It would fail other tests' look into the shared broker's dead-letter queue.
    let broker = ActiveMq::start();
    peer(&broker, "nest", "in");
    let connection = connect_to(broker.port(), "max_redeliveries=1");
    let unreadable = |queue| match client(&connection).receive(queue, NOW) {
        Err(Error::Unreadable { cause, .. }) => cause.contains("32 deep"),
        other => other.map(|_| false).unwrap(),
    };
    assert_eq!(["in"; 3].map(unreadable), [true, true, false]);
    assert_eq!([DEAD_LETTERS; 4].map(unreadable), [true; 4]);
}
