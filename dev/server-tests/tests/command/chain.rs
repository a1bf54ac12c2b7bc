//! A chain of three services under kills: a drill on PostgreSQL calls one on MariaDB, which calls
//! two instances on a shared log behind a balancer.

use std::collections::BTreeSet;
use std::time::Duration;

use jta_servers::{MariaDb, Postgres, wait_until};

use crate::balancer::Balancer;
use crate::pair::{drill_rows, log_id, prepared};
use crate::services::{port_of, with_token};
use crate::workdir::Running;

fn survives(kills: usize) {
    let (dir, postgres) = (with_token(), Postgres::shared());
    let data = [postgres.database(), MariaDb::shared().database(), postgres.database()];
    let (to_middle, to_last) = (Balancer::start(1, None), Balancer::start(2, None));
    let logs = ["head".to_owned(), "middle".to_owned(), postgres.database().url()];
    let places = |service: usize, next: Option<&Balancer>| {
        let next = next.map(|next| format!("--resource next=http://127.0.0.1:{}", next.port));
        let (log, own) = (&logs[service], data[service].url());
        format!("--log {log} --resource own={own} {}", next.unwrap_or_default())
    };
    let places = [places(0, Some(&to_middle)), places(1, Some(&to_last)), places(2, None)];
    let fronts = [None, Some((&to_middle, 0)), Some((&to_last, 0)), Some((&to_last, 1))];
    let start = |process: usize| {
        let own = match process {
            0 => "--threads 3 --acks acks",
            1 => "--serve 127.0.0.1:0",
            _ => "--serve 127.0.0.1:0 --lease 2",
        };
        let places = &places[process.min(2)];
        let mut running =
            dir.start(&format!("drill {places} {own} --kills 0 --seconds 86400 --timeout 5"));
        if let Some((balancer, instance)) = fronts[process] {
            balancer.lead(instance, port_of(&mut running));
        }
        running
    };
    let mut processes: Vec<Running> = (0..4).rev().map(start).collect();
    processes.reverse();
    dir.wait_for_commits("acks", &mut processes[0]);

    let mut victims: Vec<usize> = (0..kills).map(|kill| kill % 4).collect();
    fastrand::shuffle(&mut victims);
    for victim in victims {
        // Most kills fall on transactions in full flow, and the rest on the last kill's recovery.
        let goal = dir.lines("acks").len() + if fastrand::u8(..4) > 0 { 3 } else { 0 };
        wait_until("the chain commits again", || {
            processes.iter_mut().for_each(|p| assert!(p.is_running(), "{:#?}", p.end()));
            dir.lines("acks").len() >= goal
        });
        std::thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
        // The system may give its port to anybody.
        fronts[victim].into_iter().for_each(|(balancer, instance)| balancer.lead(instance, 0));
        drop(processes.remove(victim));
        processes.insert(victim, start(victim));
    }

    dir.wait_for_commits("acks", &mut processes[0]);
    let head = processes[0].interrupt();
    println!("{}", head.exits(0).out);
    let ids = logs.each_ref().map(|log| log_id(&dir, log));
    wait_until("nothing is left prepared, and no log owes anything", || {
        data.iter().zip(&ids).all(|(db, id)| prepared(db, id).is_empty())
            && places.iter().all(|places| dir.jta(&format!("list {places}")).status.success())
    });

    let (rows, acknowledged) = (data.each_ref().map(drill_rows), dir.lines("acks"));
    let all: BTreeSet<_> = rows.iter().flat_map(|rows| rows.keys()).chain(&acknowledged).collect();
    for id in &all {
        let amounts = rows.each_ref().map(|rows| rows.get(*id).copied());
        assert_eq!(amounts.into_iter().sum::<Option<i64>>(), Some(0), "{id} has {amounts:?}");
    }
    let (stored, acknowledged) = (all.len(), acknowledged.len());
    println!(
        "after {kills} kills, in SQL: {stored} ids in each of three databases, {acknowledged} \
         acknowledged; none split, lost or prepared"
    );
}

#[test]
fn a_chain_of_three_services_survives_a_kill_of_each_process() {
    survives(4);
}

#[test]
#[ignore = "takes minutes; scripts/chain runs it"]
fn a_chain_of_three_services_survives_200_kills() {
    survives(200);
}
