//! The records of subordinates in PostgreSQL, which every instance reads and replaces.

use std::sync::Barrier;
use std::thread;

use jta_log::{
    BranchRecord, BranchState, Decision, Log, LogErrorKind, Record, SubordinateRecords, WriteError,
};
use jta_log_postgres::PgLog;
use jta_log_tests::{decision, refusal};
use jta_servers::{Fault, Postgres, Proxy};
use jta_xa::Xid;

use crate::postgres::patient;
use crate::takeover::expire;

fn xid(number: u64) -> Xid {
    Xid::new(7, &number.to_be_bytes(), b"\xff'").unwrap()
}

fn vote(log: &PgLog, counter: u64, name: Option<&str>, xid: &Xid) -> Record {
    let mut record = decision(log, counter);
    record.decision = Decision::InDoubt;
    (record.superior, record.superior_name) = (Some(xid.clone()), name.map(str::to_owned));
    record
}

fn decided(vote: &Record, decision: Decision) -> Record {
    let mut record = vote.clone();
    record.decision = decision;
    record
}

#[test]
fn every_instance_finds_a_vote_by_its_superiors_name_and_xid() {
    let url = Postgres::shared().database().url();
    let [one, other] = [(); 2].map(|()| patient().open(&url).unwrap());
    let (long, widest) = ("n".repeat(255), Xid::new(i32::MAX, &[0xAB; 64], &[0; 64]).unwrap());
    let names = [None, Some("shop"), Some("workshop"), Some("it's \u{e4}\\"), Some(&*long)];
    let mut votes = Vec::new();
    for (name, xid) in names.into_iter().flat_map(|name| [(name, xid(1)), (name, widest.clone())]) {
        let record = vote(&one, votes.len() as u64, name, &xid);
        assert!(one.force_vote(&record).unwrap(), "{name:?}");
        assert_eq!(other.by_superior(name, &xid).unwrap(), std::slice::from_ref(&record));
        votes.push(record);
    }
    one.force(&[decision(&one, 100)]).unwrap();
    assert_eq!(other.all().unwrap(), votes);
    assert_eq!(other.by_incarnation(one.incarnation()).unwrap(), votes);
    assert_eq!(other.by_incarnation(other.incarnation()).unwrap(), []);
    assert_eq!(other.by_superior(Some("hop"), &xid(1)).unwrap(), []);
    assert_eq!(other.by_superior(None, &xid(2)).unwrap(), []);
    let too_long = vote(&one, 101, Some(&"n".repeat(256)), &xid(1));
    assert_eq!(refusal(one.force_vote(&too_long).map(drop)), LogErrorKind::Limit);

    one.retire(votes[0].serial);
    assert!(one.force_vote(&vote(&one, 102, None, &xid(1))).unwrap(), "the XID is free again");
}

#[test]
fn of_votes_and_of_decisions_that_race_exactly_one_is_stored() {
    let url = Postgres::shared().database().url();
    let logs = [(); 3].map(|()| patient().open(&url).unwrap());
    let race = |write: &(dyn Fn(usize, &PgLog) -> bool + Sync)| {
        let start = &Barrier::new(6);
        let racers = thread::scope(|scope| {
            let racers = [0, 1, 2, 3, 4, 5].map(|racer| {
                let log = &logs[racer % 3];
                scope.spawn(move || (start.wait(), write(racer, log)).1)
            });
            racers.map(|racer| racer.join().unwrap())
        });
        assert_eq!(racers.iter().filter(|won| **won).count(), 1, "{racers:?}");
    };
    for round in 0..20 {
        let counter = |racer| round * 6 + racer as u64;
        race(&|racer, log| log.force_vote(&vote(log, counter(racer), None, &xid(round))).unwrap());
        let [stored] = &logs[0].by_superior(None, &xid(round)).unwrap()[..] else { panic!() };
        let either = [Decision::Commit, Decision::Rollback];
        race(&|racer, log| log.replace(stored, &decided(stored, either[racer % 2])).unwrap());
    }
}

#[test]
fn an_instance_that_was_taken_over_cannot_vote_and_can_still_decide() {
    let database = Postgres::shared().database();
    let [paused, survivor] = [(); 2].map(|()| patient().open(database.url()).unwrap());
    let [early, late] = [1, 2].map(|number| vote(&paused, number, None, &xid(number)));
    assert!(paused.force_vote(&early).unwrap());
    expire(&database, &paused);
    survivor.claim().unwrap();
    assert_eq!(refusal(paused.force_vote(&late).map(drop)), LogErrorKind::Fenced);

    expire(&database, &paused);
    survivor.claim().unwrap();
    let committed = decided(&early, Decision::Commit);
    assert!(paused.replace(&early, &committed).unwrap());
    assert_eq!(survivor.claim().unwrap().records, std::slice::from_ref(&committed));
    survivor.retire(early.serial);
    survivor.flush().unwrap();
    assert!(!paused.replace(&committed, &early).unwrap(), "a retired record stays away");
}

#[test]
fn a_vote_whose_reply_was_lost_is_not_sent_again() {
    let database = Postgres::shared().database();
    let proxy = Proxy::start(database.port());
    let log = patient().open(database.url_through(&proxy)).unwrap();
    let record = vote(&log, 1, None, &xid(1));
    let _lost = proxy.trap("pg_advisory_xact_lock", Fault::DropReply);
    assert!(matches!(log.force_vote(&record), Err(WriteError::Unknown(_))));
    assert_eq!(log.claim().unwrap().records, [record]);
}

/// A server that answers reads and takes no writes may be a primary that has been replaced.
#[test]
fn an_absence_is_not_believed_of_a_server_that_takes_no_writes() {
    let database = Postgres::shared().database();
    let log = patient().open(database.url()).unwrap();
    database.sql(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS \
             $$ BEGIN RAISE 'read-only' USING ERRCODE = '25006'; END $$; \
         CREATE TRIGGER refuse BEFORE UPDATE ON jta_log_lease EXECUTE FUNCTION refuse()",
    );
    assert_eq!(log.by_incarnation(log.incarnation()).unwrap(), []);
    assert_eq!(log.by_superior(None, &xid(1)).unwrap_err().kind(), LogErrorKind::Io);
    assert_eq!(log.all().unwrap_err().kind(), LogErrorKind::Io);
}

/// A release that knows no names reads this branch, and writes it back in any state.
#[test]
fn a_superiors_name_is_stored_as_a_finished_branch_of_the_first_format() {
    let mut named =
        jta_log_tests::every_kind(decision(&jta_log::MemoryLog::new(), 1).serial).remove(2);
    let mut as_branch = named.clone();
    named.superior_name = Some("shop".to_owned());
    as_branch.branches.insert(0, BranchRecord::new(u32::MAX, "shop", "jta:superior"));
    as_branch.branches[0].state = BranchState::Finished;
    assert_eq!(named.encode(), as_branch.encode());
    assert_eq!(Record::decode(&named.encode()).unwrap(), named);

    as_branch.branches[0].state = BranchState::Forgetting;
    let read = Record::decode(&as_branch.encode()).unwrap();
    assert_eq!((&read.superior_name, &read.branches), (&named.superior_name, &named.branches));
    assert_eq!(read.encode(), as_branch.encode());
}
