//! What the tests do to a broker again and again.

use std::fmt::Debug;
use std::process::Command;
use std::time::Duration;

use jta_activemq::{ActiveMqClient, ActiveMqConnection, ActiveMqSource, Message};
use jta_servers::{ActiveMq, PATIENCE};
use jta_xa::{Flags, Gate, Vote, XaCode, XaConnection, XaDataSource, XaResource, XaResult, Xid};

pub(crate) const NOW: Duration = Duration::ZERO;
pub(crate) const DEAD_LETTERS: &str = "ActiveMQ.DLQ";

/// Patient with a loaded machine, and prompt with redeliveries. `more` overrides either.
pub(crate) fn url(port: u16, more: &str) -> String {
    format!("activemq://127.0.0.1:{port}?timeout_ms=120000&redelivery_delay_ms=0&{more}")
}

pub(crate) fn connect_to(port: u16, more: &str) -> ActiveMqConnection {
    ActiveMqSource::new(url(port, more)).unwrap().connect().unwrap()
}

pub(crate) fn connect() -> ActiveMqConnection {
    connect_to(ActiveMq::shared().port(), "")
}

pub(crate) fn client(connection: &ActiveMqConnection) -> ActiveMqClient {
    connection.client(Gate::open())
}

pub(crate) fn fresh_queue() -> String {
    format!("test.{:016x}", fastrand::u64(..))
}

pub(crate) fn fresh_xid() -> Xid {
    Xid::new(7, &fastrand::u128(..).to_be_bytes(), b"b").unwrap()
}

/// A fresh queue that holds these texts.
pub(crate) fn queue_of(connection: &ActiveMqConnection, texts: &[&str]) -> String {
    let queue = fresh_queue();
    texts.iter().for_each(|text| send(&client(connection), &queue, text));
    queue
}

pub(crate) fn send(client: &ActiveMqClient, queue: &str, text: &str) {
    client.send(queue, &Message::text(text)).unwrap();
}

/// The next message, which must come.
#[track_caller]
pub(crate) fn take(client: &ActiveMqClient, queue: &str) -> Message {
    client.receive(queue, PATIENCE).unwrap().expect("a message")
}

pub(crate) fn texts(connection: &ActiveMqConnection, queue: &str) -> Vec<String> {
    let messages = client(connection).browse(queue, usize::MAX).unwrap();
    messages.iter().filter_map(Message::as_text).map(str::to_owned).collect()
}

/// Consumes all that is there now.
pub(crate) fn drain(connection: &ActiveMqConnection, queue: &str) -> Vec<String> {
    let client = client(connection);
    std::iter::from_fn(|| client.receive(queue, NOW).unwrap())
        .map(|message| message.as_text().unwrap().to_owned())
        .collect()
}

/// Starts a branch, and gives a client of it.
pub(crate) fn begin(connection: &ActiveMqConnection) -> (Xid, ActiveMqClient) {
    let xid = fresh_xid();
    connection.start(&xid, Flags::NONE).unwrap();
    (xid, client(connection))
}

/// A branch that has done `work` and ended.
pub(crate) fn ended(connection: &ActiveMqConnection, work: impl FnOnce(&ActiveMqClient)) -> Xid {
    let (xid, client) = begin(connection);
    work(&client);
    connection.end(&xid, Flags::SUCCESS).unwrap();
    xid
}

pub(crate) fn prepared(connection: &ActiveMqConnection, work: impl FnOnce(&ActiveMqClient)) -> Xid {
    let xid = ended(connection, work);
    assert_eq!(connection.prepare(&xid).unwrap(), Vote::Commit);
    xid
}

pub(crate) fn is_listed(connection: &ActiveMqConnection, xid: &Xid) -> bool {
    connection.recover(Flags::FULL_SCAN).unwrap().contains(xid)
}

#[track_caller]
pub(crate) fn code<T: Debug>(result: XaResult<T>) -> XaCode {
    result.unwrap_err().code()
}

/// What a program prints. It must succeed.
#[track_caller]
pub(crate) fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
