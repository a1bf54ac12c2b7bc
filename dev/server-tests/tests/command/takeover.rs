//! Instances that share a log in PostgreSQL.

use jta_servers::{Fault, Postgres, Proxy, wait_until};
use rustix::process::Signal;

use crate::pair::{Pair, flags, log_id, prepared};
use crate::workdir::{Running, WorkDir};

/// A drill that reaches MariaDB through a proxy of its own, and acknowledges in the file `name`.
fn instance(dir: &WorkDir, pair: &Pair, log: &str, name: &str, lease: u32) -> (Running, Proxy) {
    let proxy = Proxy::start(pair.0[1].port());
    let flags = flags([pair.0[0].url(), pair.0[1].url_through(&proxy)]);
    let size = format!("--threads 3 --kills 0 --seconds 3600 --lease {lease}");
    (dir.start(&format!("drill --json --log {log} {flags} {size} --acks {name}")), proxy)
}

#[test]
fn three_drills_share_a_log_while_one_is_killed_and_another_frozen_past_its_lease() {
    let (dir, pair, log) = (WorkDir::new(), Pair::new(), Postgres::shared().database().url());
    let names = ["survivor", "killed", "frozen"];
    let mut drills = names.map(|name| instance(&dir, &pair, &log, name, 1));
    names.iter().zip(&mut drills).for_each(|(name, (drill, _))| dir.wait_for_commits(name, drill));
    let [(mut survivor, _kept), (killed, to_killed), (mut frozen, to_frozen)] = drills;
    let id = log_id(&dir, &log);

    // One dies with a decision half carried out; the other sleeps with a branch prepared.
    let commit = to_killed.trap("XA COMMIT", Fault::HoldRequest);
    let vote = to_frozen.trap("XA PREPARE", Fault::HoldReply);
    commit.wait();
    vote.wait();
    let stranded = pair.0.each_ref().map(|db| prepared(db, &id));
    assert!(stranded[1].len() >= 2, "{stranded:?}");
    drop(killed);
    frozen.signal(Signal::STOP);

    wait_until("the survivor has finished their branches", || {
        let now = pair.0.each_ref().map(|db| prepared(db, &id)).concat();
        stranded.concat().iter().all(|branch| !now.contains(branch))
    });
    dir.wait_for_commits("survivor", &mut survivor);
    drop((vote, commit));
    frozen.signal(Signal::CONT);
    dir.wait_for_commits("frozen", &mut frozen);

    let report = frozen.interrupt().exits(0).json();
    assert!(report["failed"]["rollback"]["count"].as_u64() >= Some(1), "it was fenced: {report}");
    survivor.interrupt().exits(0);
    pair.audit_balanced(&id, &names.map(|name| dir.lines(name)).concat());
    dir.jta(&format!("list --log {log} {}", pair.flags())).exits(0).says("0 unfinished");
}

#[test]
fn recover_outwaits_the_lease_of_a_dead_instance() {
    let (dir, pair, log) = (WorkDir::new(), Pair::new(), Postgres::shared().database().url());
    let (mut drill, proxy) = instance(&dir, &pair, &log, "acks", 3);
    dir.wait_for_commits("acks", &mut drill);
    let id = log_id(&dir, &log);
    let commit = proxy.trap("XA COMMIT", Fault::HoldRequest);
    commit.wait();
    drop(drill);

    let report = dir.jta(&format!("recover --json --log {log} {}", pair.flags())).exits(0).json();
    assert!(report["recovered"].as_u64() >= Some(1), "{report}");
    pair.audit_balanced(&id, &dir.lines("acks"));
    assert_eq!(dir.jta(&format!("log verify --json --log {log}")).json()["records"], 0);
}
