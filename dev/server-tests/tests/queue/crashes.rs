//! What outlives a broker that is killed.

use std::collections::HashSet;
use std::fs;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use jta_activemq::ActiveMqSource;
use jta_pool::Pool;
use jta_servers::{ActiveMq, PATIENCE, wait_until};
use jta_tm::Manager;
use jta_xa::{Flags, XaCode, XaResource};

use crate::broker::*;

/// A queue's count reaches the disk within five seconds, or at once with an orderly stop.
fn restart_with_counts_saved(broker: &ActiveMq) {
    run(Command::new("sh").args(["-c", &format!("kill {}", broker.pid().unwrap())]));
    wait_until("the broker has stopped", || broker.log().contains("is shutdown"));
    broker.restart();
}

#[test]
fn prepared_work_alone_outlives_the_broker_and_a_declared_queue_hides_nothing_afterwards() {
    let inputs = ["watched", "unwatched"];
    let broker = ActiveMq::start_declaring(&inputs);
    let before = connect_to(broker.port(), "");
    // Each pair is finished one way and the other: the first after its queue has had a consumer
    // again, the second before, since the broker then takes another path.
    let output = fresh_queue();
    let [watched, unwatched] = inputs.map(|input| {
        for text in ["commit", "rollback", "free"] {
            send(&client(&before), input, text);
        }
        let relay =
            || prepared(&before, |client| client.send(&output, &take(client, input)).unwrap());
        (relay(), relay(), input)
    });
    let unprepared = ended(&before, |client| {
        client.send(&output, &take(client, watched.2)).unwrap();
    });

    broker.restart();
    assert_eq!(code(before.prepare(&unprepared)), XaCode::RB_COMM_FAIL);
    assert_eq!(code(before.commit(&watched.0, false)), XaCode::RM_FAIL);
    let after = connect_to(broker.port(), "");
    assert_eq!(after.info().identity(), before.info().identity());
    assert_eq!(after.recover(Flags::FULL_SCAN).unwrap().len(), 4);
    assert_eq!(drain(&after, watched.2), ["free"]);
    assert!(drain(&after, &output).is_empty());
    for (commit, rollback, _) in [&watched, &unwatched] {
        after.commit(commit, false).unwrap();
        after.rollback(rollback).unwrap();
    }
    assert_eq!(drain(&after, watched.2), ["rollback"]);
    assert_eq!(drain(&after, unwatched.2), ["rollback", "free"]);
    assert_eq!(drain(&after, &output), ["commit", "commit"]);
    assert_eq!(drain(&after, DEAD_LETTERS), [""; 0]);

    inputs.iter().for_each(|input| send(&client(&after), input, "last"));
    restart_with_counts_saved(&broker);
    let later = connect_to(broker.port(), "");
    assert_eq!(later.recover(Flags::FULL_SCAN).unwrap(), []);
    assert_eq!(inputs.map(|input| drain(&later, input)), [["last"]; 2]);
    assert_eq!(drain(&later, &output), [""; 0]);
}

/// KahaDB takes a recovered receive off its count of the queue twice: when it opens the queue, and
/// at the commit. From the next start on, it reads one message too few. It opens the queues under
/// `Consumer.` before it knows of any prepared branch, so those are spared.
#[test]
fn a_default_broker_hides_a_message_after_a_recovered_receive_except_in_a_consumer_queue() {
    let broker = ActiveMq::start();
    let connection = connect_to(broker.port(), "");
    let [plain, spared] = ["orders", "Consumer.shop.orders"];
    let xids = [plain, spared].map(|queue| {
        for text in ["taken", "next", "last"] {
            send(&client(&connection), queue, text);
        }
        prepared(&connection, |client| drop(take(client, queue)))
    });
    broker.restart();
    let connection = connect_to(broker.port(), "");
    xids.iter().for_each(|xid| connection.commit(xid, false).unwrap());
    assert!(broker.log().contains("Recovered prepared XA TX"));

    restart_with_counts_saved(&broker);
    let connection = connect_to(broker.port(), "");
    assert_eq!(drain(&connection, plain), ["next"]);
    assert_eq!(drain(&connection, spared), ["next", "last"]);

    // The repair: without its index, the broker counts anew from the journal.
    broker.crash();
    let store = broker.folder().join("data/localhost/KahaDB");
    fs::remove_file(store.join("db.data")).unwrap();
    for companion in ["db.redo", "db.free"] {
        let _ = fs::remove_file(store.join(companion));
    }
    broker.restart();
    assert_eq!(drain(&connect_to(broker.port(), ""), plain), ["last"]);
}

#[test]
fn clients_that_race_agree_on_an_identity_which_is_the_stores_own() {
    let broker = ActiveMq::start();
    let identity = || connect_to(broker.port(), "").info().identity().to_owned();
    let seen: HashSet<_> = thread::scope(|threads| {
        [(); 8].map(|()| threads.spawn(identity)).map(|racer| racer.join().unwrap()).into()
    });
    assert_eq!(seen.len(), 1);
    broker.restart();
    assert!(seen.contains(&identity()));
    // The shared broker has the same name and settings.
    assert!(!seen.contains(connect().info().identity()));

    broker.crash();
    fs::remove_dir_all(broker.folder().join("data")).unwrap();
    broker.restart();
    assert!(!seen.contains(&identity()));
}

/// `JTA_BROKER_KILLS` makes it longer.
#[test]
fn competing_workers_that_often_roll_back_move_each_message_once_through_broker_kills() {
    // A name under which a broker with the default settings hides nothing.
    const INPUT: &str = "Consumer.workers.in";
    let restarts = std::env::var("JTA_BROKER_KILLS").map_or(2, |kills| kills.parse().unwrap());
    let (broker, log) = (ActiveMq::start(), tempfile::tempdir().unwrap());
    let tm = Manager::open(log.path()).unwrap();
    // Two branches, so that each commit has two phases and a kill can fall between them.
    let [from, to] = ["from", "to"].map(|name| {
        let source = ActiveMqSource::new(url(broker.port(), "max_redeliveries=unlimited"));
        Pool::new(&tm, name, source.unwrap()).unwrap()
    });
    let all: Vec<_> = (0..100 * (restarts + 1)).map(|number| format!("{number:05}")).collect();
    let feeder = connect_to(broker.port(), "");
    let fed = ended(&feeder, |client| all.iter().for_each(|text| send(client, INPUT, text)));
    feeder.commit(&fed, true).unwrap();

    let (moved, stop) = (AtomicUsize::new(0), AtomicBool::new(false));
    let relay = |random: &mut fastrand::Rng| -> anyhow::Result<()> {
        let message = from.get()?.receive(INPUT, Duration::from_millis(50))?.context("none")?;
        to.get()?.send("out", &message)?;
        if random.u8(..4) == 0 { bail!("a change of mind") } else { Ok(()) }
    };
    thread::scope(|threads| {
        for seed in 0..6 {
            let (tm, relay, moved, stop) = (&tm, &relay, &moved, &stop);
            threads.spawn(move || {
                let (mut random, mut last) = (fastrand::Rng::with_seed(seed), Instant::now());
                while !stop.load(Relaxed) && last.elapsed() < PATIENCE {
                    match tm.run(|| relay(&mut random)) {
                        Ok(()) => {
                            moved.fetch_add(1, Relaxed);
                            last = Instant::now();
                        }
                        Err(_) => thread::sleep(Duration::from_millis(10)),
                    }
                }
            });
        }
        for round in 1..=restarts {
            wait_until("more has moved", || moved.load(Relaxed) >= 90 * round);
            broker.restart();
        }
        let auditor = connect_to(broker.port(), "");
        wait_until("all has moved", || texts(&auditor, "out").len() >= all.len());
        stop.store(true, Relaxed);
    });
    let auditor = connect_to(broker.port(), "");
    wait_until("nothing is prepared", || auditor.recover(Flags::FULL_SCAN).unwrap().is_empty());
    assert_eq!(drain(&auditor, DEAD_LETTERS), [""; 0]);
    let mut out = drain(&auditor, "out");
    out.sort();
    assert_eq!(out, all);
    assert_eq!(drain(&auditor, INPUT), [""; 0]);
}
