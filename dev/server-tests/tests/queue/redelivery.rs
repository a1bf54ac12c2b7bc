//! What one failure costs a consumer that takes several messages in a transaction.

use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use jta_activemq::{ActiveMqClient, ActiveMqSource, AsyncActiveMqSource, Message};
use jta_pool::{AsyncPool, Pool};
use jta_servers::{ActiveMq, PATIENCE, wait_until};
use jta_tm::{Attribute, Manager};
use jta_xa::{Flags, XaDataSource, XaResource};

use crate::broker::*;

fn source(more: &str) -> ActiveMqSource {
    ActiveMqSource::new(url(ActiveMq::shared().port(), more)).unwrap()
}

/// A queue of `count` messages whose texts no other test has.
fn numbered(count: usize) -> (String, Vec<String>) {
    let prefix = fresh_queue();
    let texts: Vec<_> = (0..count).map(|number| format!("{prefix}-{number}")).collect();
    (queue_of(&connect(), &texts.iter().map(String::as_str).collect::<Vec<_>>()), texts)
}

/// Takes up to ten messages, as many as are there.
fn batch(client: &ActiveMqClient, queue: &str) -> Result<Vec<Message>> {
    let next = || client.receive(queue, Duration::from_millis(100)).transpose();
    Ok(std::iter::from_fn(next).take(10).collect::<Result<_, _>>()?)
}

fn dead_letters_among(sent: &[String]) -> Vec<String> {
    texts(&connect(), DEAD_LETTERS).into_iter().filter(|text| sent.contains(text)).collect()
}

/// Ten delays would take twice the timeout.
const ONE_DELAY: (&str, Duration) = ("redelivery_delay_ms=2000", Duration::from_secs(10));

#[test]
fn a_batch_that_fails_once_is_consumed_whole_by_the_next_attempt() {
    let log = tempfile::tempdir().unwrap();
    let tm = Manager::builder().default_timeout(ONE_DELAY.1).open(log.path()).unwrap();
    let broker = Pool::new(&tm, "broker", source(ONE_DELAY.0)).unwrap();
    let (queue, _) = numbered(10);
    let attempt = |succeed: bool| {
        tm.run(|| -> Result<Vec<u32>> {
            let client = broker.get()?;
            let counts = (0..10).map(|_| take(&client, &queue).redeliveries()).collect();
            if succeed { Ok(counts) } else { bail!("no") }
        })
    };
    attempt(false).unwrap_err();
    assert_eq!(attempt(true).unwrap(), [1; 10]);
    assert!(drain(&connect(), &queue).is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_async_batch_that_fails_once_is_consumed_whole_by_the_next_attempt() {
    let log = tempfile::tempdir().unwrap();
    let tm = Manager::builder().default_timeout(ONE_DELAY.1).open(log.path()).unwrap();
    let source = AsyncActiveMqSource::new(url(ActiveMq::shared().port(), ONE_DELAY.0)).unwrap();
    let broker = AsyncPool::new(&tm, "broker", source).await.unwrap();
    let (queue, _) = numbered(10);
    for (redeliveries, succeed) in [(0, false), (1, true)] {
        let attempt: Result<()> = tm
            .run_async(async {
                let client = broker.get().await?;
                for _ in 0..10 {
                    let message = client.receive(&queue, PATIENCE).await?.unwrap();
                    assert_eq!(message.redeliveries(), redeliveries);
                }
                if succeed { Ok(()) } else { bail!("no") }
            })
            .await;
        assert_eq!(attempt.is_ok(), succeed, "{attempt:?}");
    }
    assert!(drain(&connect(), &queue).is_empty());
}

#[test]
fn a_timeout_during_the_delay_is_no_failure_of_the_message_and_the_delay_is_not_repeated() {
    let log = tempfile::tempdir().unwrap();
    let tm = Manager::open(log.path()).unwrap();
    let broker = Pool::new(&tm, "broker", source("redelivery_delay_ms=86400000")).unwrap();
    let (queue, _) = numbered(1);
    let failed: Result<()> = tm.run(|| {
        take(&broker.get()?, &queue);
        bail!("no")
    });
    failed.unwrap_err();
    let mut received = None;
    wait_until("an attempt gets the message", || {
        let scope = tm.scope(Attribute::Required).timeout(Duration::from_millis(700));
        let _ = scope.run(|| -> Result<()> {
            received = broker.get()?.receive(&queue, PATIENCE)?;
            Ok(())
        });
        received.is_some()
    });
    assert_eq!(received.unwrap().redeliveries(), 1);
}

#[test]
fn a_batch_that_timed_out_after_its_delay_is_repeated_without_one() {
    // Only the second source holds messages back, and for so long that a delay cannot go unnoticed.
    let (prompt, slow) = (source(""), source("redelivery_delay_ms=86400000"));
    let (queue, _) = numbered(3);
    let first = prompt.connect().unwrap();
    first.rollback(&ended(&first, |client| drop(take(client, &queue)))).unwrap();

    let held = slow.connect().unwrap();
    wait_until("a timeout ends the delay", || {
        let connection = slow.connect().unwrap();
        let (xid, client) = begin(&connection);
        thread::scope(|threads| {
            let waiting = threads
                .spawn(|| (0..3).try_for_each(|_| client.receive(&queue, PATIENCE).map(drop)));
            thread::sleep(Duration::from_millis(500));
            connection.interrupt(&xid).unwrap();
            waiting.join().unwrap().is_ok()
        })
    });
    // That attempt had all three, and timed out in its own work.
    let xid = ended(&held, |client| (0..3).for_each(|_| drop(take(client, &queue))));
    held.commit(&xid, true).unwrap();
}

#[tokio::test]
async fn a_delay_goes_on_across_receives_that_are_cancelled() {
    use jta_xa::{AsyncXaConnection, AsyncXaDataSource, Gate};
    let (queue, _) = numbered(1);
    let first = connect();
    first.rollback(&ended(&first, |client| drop(take(client, &queue)))).unwrap();
    let source = url(ActiveMq::shared().port(), "redelivery_delay_ms=1000");
    let connection = AsyncActiveMqSource::new(source).unwrap().connect().await.unwrap();
    let client = connection.client(Gate::open());
    let short = || tokio::time::timeout(Duration::from_millis(300), client.receive(&queue, NOW));
    // A receive that is cancelled just as it succeeds consumes the message too.
    let consumed = async {
        while !texts(&first, &queue).is_empty() {
            let _ = short().await;
        }
    };
    tokio::time::timeout(PATIENCE, consumed).await.unwrap();
}

#[test]
fn a_message_that_always_fails_is_dead_lettered_and_the_rest_of_its_batch_is_not() {
    for consumers in [1, 3] {
        let (queue, sent) = numbered(25);
        let (poison, output) = (sent[4].as_str(), fresh_queue());
        let consume = || {
            let connection = connect();
            wait_until("every message has an end", || {
                let (xid, client) = begin(&connection);
                let taken = batch(&client, &queue).unwrap();
                taken.iter().for_each(|message| client.send(&output, message).unwrap());
                connection.end(&xid, Flags::SUCCESS).unwrap();
                if taken.iter().any(|message| message.as_text() == Some(poison)) {
                    connection.rollback(&xid).unwrap();
                } else {
                    connection.commit(&xid, true).unwrap();
                }
                texts(&connection, &output).len() + dead_letters_among(&sent).len() == sent.len()
            });
        };
        thread::scope(|threads| (0..consumers).for_each(|_| _ = threads.spawn(consume)));
        assert_eq!(dead_letters_among(&sent), [poison], "{consumers} consumers");
    }
}

#[test]
fn a_message_on_its_last_deliveries_waits_for_a_transaction_of_its_own() {
    let (connection, other) =
        (connect_to(ActiveMq::shared().port(), "max_redeliveries=1"), connect());
    let queue = queue_of(&connection, &["suspect", "first", "second"]);
    let elsewhere = queue_of(&connection, &["of another queue"]);
    let failing = ended(&other, |client| drop(take(client, &queue)));
    let xid = ended(&connection, |client| {
        assert_eq!(take(client, &queue).as_text(), Some("first"));
        other.rollback(&failing).unwrap();
        assert_eq!(client.receive(&queue, PATIENCE).unwrap(), None);
    });
    connection.commit(&xid, true).unwrap();
    let xid = ended(&connection, |client| {
        let alone = take(client, &queue);
        assert_eq!((alone.as_text(), alone.redeliveries()), (Some("suspect"), 1));
        assert_eq!(client.receive(&queue, PATIENCE).unwrap(), None);
        take(client, &elsewhere);
    });
    connection.commit(&xid, true).unwrap();
    assert_eq!(drain(&connection, &queue), ["second"]);
}
