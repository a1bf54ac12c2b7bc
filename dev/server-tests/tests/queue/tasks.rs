//! Async code, on one thread: whatever blocked it would stop the other tasks for good.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use anyhow::Result;
use jta_activemq::{AsyncActiveMqSource, Message};
use jta_pool::AsyncPool;
use jta_servers::{ActiveMq, Fault, PATIENCE, Proxy};
use jta_tm::Manager;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use crate::broker::*;

type Broker = AsyncPool<AsyncActiveMqSource>;

async fn set_up(port: u16) -> (Manager, Broker, TempDir) {
    let log = tempfile::tempdir().unwrap();
    let tm = Manager::open(log.path()).unwrap();
    let source = AsyncActiveMqSource::new(url(port, "max_redeliveries=unlimited")).unwrap();
    let pool = AsyncPool::new(&tm, "broker", source).await.unwrap();
    (tm, pool, log)
}

async fn relay(tm: &Manager, from: (&Broker, &str), to: (&Broker, &str)) -> Result<()> {
    tm.run_async(async {
        let message = from.0.get().await?.receive(from.1, PATIENCE).await?.expect("a message");
        Ok(to.0.get().await?.send(to.1, &message).await?)
    })
    .await
}

#[tokio::test]
async fn tasks_that_wait_for_each_others_messages_share_one_thread() {
    let (tm, broker, _log) = set_up(ActiveMq::shared().port()).await;
    let queues = [(); 5].map(|()| fresh_queue());
    let mut stages = tokio::task::JoinSet::new();
    for pair in queues.windows(2).rev() {
        let (tm, broker, pair) = (tm.clone(), broker.clone(), pair.to_vec());
        stages.spawn(async move { relay(&tm, (&broker, &pair[0]), (&broker, &pair[1])).await });
    }
    tokio::task::yield_now().await;
    broker.get().await.unwrap().send(&queues[0], &Message::text("baton")).await.unwrap();
    stages.join_all().await.into_iter().for_each(Result::unwrap);
    assert_eq!(queues.map(|queue| drain(&connect(), &queue).len()), [0, 0, 0, 0, 1]);
}

#[tokio::test]
async fn a_transaction_dropped_at_each_await_point_moves_its_message_once_or_not_at_all() {
    let port = ActiveMq::shared().port();
    let (tm, from, _log) = set_up(port).await;
    // A second branch makes the commit take two phases.
    let to = AsyncPool::new(&tm, "to", AsyncActiveMqSource::new(url(port, "")).unwrap());
    let to = to.await.unwrap();
    let (observer, output) = (connect(), fresh_queue());
    let (mut inputs, mut expected, mut rollbacks) = (Vec::new(), Vec::new(), 0);
    for polls in 1.. {
        let text = polls.to_string();
        let input = queue_of(&observer, &[&text]);
        let finished = {
            let (mut work, mut left) = (pin!(relay(&tm, (&from, &input), (&to, &output))), polls);
            poll_fn(|context| match work.as_mut().poll(context) {
                Poll::Ready(result) => Poll::Ready(result.map(|()| true).unwrap()),
                Poll::Pending => {
                    left -= 1;
                    if left == 0 { Poll::Ready(false) } else { Poll::Pending }
                }
            })
            .await
        };
        let outcome = async {
            loop {
                if texts(&observer, &output).contains(&text) {
                    return expected.push(text);
                }
                if client(&observer).receive(&input, NOW).unwrap().is_some() {
                    return rollbacks += 1;
                }
                sleep(Duration::from_millis(2)).await;
            }
        };
        timeout(PATIENCE, outcome).await.expect("the message is in one of the queues");
        inputs.push(input);
        if finished {
            break;
        }
    }
    assert!(rollbacks > 0 && inputs.iter().all(|input| texts(&observer, input).is_empty()));
    assert_eq!(drain(&observer, &output), expected);
}

#[tokio::test]
async fn a_receive_cancelled_while_it_waits_leaves_the_transaction_sound() {
    let (tm, broker, _log) = set_up(ActiveMq::shared().port()).await;
    let (input, output) = (fresh_queue(), fresh_queue());
    let committed: Result<()> = tm
        .run_async(async {
            let queues = broker.get().await?;
            timeout(Duration::from_millis(50), queues.receive(&input, PATIENCE)).await.unwrap_err();
            queues.send(&output, &Message::text("sent")).await?;
            let other = connect();
            send(&client(&other), &input, "for others");
            assert_eq!(drain(&other, &input), ["for others"]);
            Ok(())
        })
        .await;
    committed.unwrap();
    assert_eq!(drain(&connect(), &output), ["sent"]);
}

#[tokio::test]
async fn a_receive_cancelled_as_it_takes_a_message_does_not_consume_it() {
    let proxy = Proxy::start(ActiveMq::shared().port());
    let (tm, broker, _log) = set_up(proxy.port()).await;
    let input = queue_of(&connect(), &["unseen"]);
    // Only in an acknowledgement does an XID follow the queue's name.
    let held = proxy.trap([input.as_bytes(), &[1, 112]].concat(), Fault::HoldReply);
    let committed: Result<()> = tm
        .run_async(async {
            let queues = broker.get().await?;
            let sprung = async {
                while !held.is_sprung() {
                    sleep(Duration::from_millis(2)).await;
                }
            };
            tokio::select! {
                taken = queues.receive(&input, PATIENCE) => panic!("{taken:?}"),
                () = sprung => held.release(),
            }
            Ok(())
        })
        .await;
    assert!(format!("{:#}", committed.unwrap_err()).contains("cancelled"));
    assert_eq!(take(&client(&connect()), &input).as_text(), Some("unseen"));
}
