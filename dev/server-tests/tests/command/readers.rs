//! `jta drill --readers`.

use jta_servers::Postgres;

use crate::pair::Pair;
use crate::workdir::WorkDir;

/// The kills, snapshots and torn sums of two drills that share a log and their tables.
fn round(size: &str) -> [u64; 3] {
    let (dir, pair, log) = (WorkDir::new(), Pair::new(), Postgres::shared().database().url());
    let line = format!("drill --json --log {log} {} {size}", pair.flags());
    let drills = ["", "--async --last-resource a"].map(|more| dir.start(&format!("{line} {more}")));
    let mut total = [0; 3];
    for mut drill in drills {
        let ended = drill.end_whenever();
        let (report, readers) = (ended.json(), &ended.json()["readers"]);
        println!("{} committed, {} kills, {readers}", report["committed"], report["kills"]);
        let counts = [&report["kills"], &readers["snapshots"], &readers["torn"]];
        let counts = counts.map(|count| count.as_u64().unwrap());
        assert_eq!(report["audit"]["examples"], serde_json::json!([]), "{report}");
        assert!(counts[2] == 0 || !ended.status.success(), "a torn sum must fail the drill");
        total.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
    }
    total
}

/// Runs rounds until `done` holds of their sum.
fn rounds(size: &str, done: impl Fn([u64; 3]) -> bool) -> [u64; 3] {
    let mut total = [0; 3];
    for _ in 0..100 {
        total.iter_mut().zip(round(size)).for_each(|(total, count)| *total += count);
        if done(total) {
            println!("{size}: {} kills, {} snapshots, {} torn", total[0], total[1], total[2]);
            return total;
        }
    }
    panic!("a hundred rounds gave only {total:?}");
}

fn only_readers_without_a_snapshot_see_torn_sums(size: &str, control: &str, wanted: u64) {
    let [kills, _, torn] = rounds(size, |[_, snapshots, torn]| snapshots >= wanted || torn > 0);
    assert!(kills > 0 && torn == 0, "{torn} snapshots were torn");
    rounds(&format!("{control} --without-snapshot"), |[.., torn]| torn > 0);
}

#[test]
fn two_instances_read_whole_sums_through_kills() {
    let size = |seconds, kills| {
        format!("--threads 2 --readers 2 --lease 1 --seconds {seconds} --kills {kills}")
    };
    only_readers_without_a_snapshot_see_torn_sums(&size(2.0, 1), &size(0.5, 0), 20);
}

#[test]
#[ignore = "takes minutes"]
fn ten_thousand_snapshots_beside_sixteen_writers_on_two_instances_are_whole() {
    let size = |seconds, kills| {
        format!("--threads 8 --readers 24 --lease 4 --seconds {seconds} --kills {kills}")
    };
    only_readers_without_a_snapshot_see_torn_sums(&size(60, 2), &size(5, 1), 10_000);
}

#[test]
fn the_default_drill_takes_readers_and_fails_on_amounts_that_do_not_sum_to_zero() {
    let dir = WorkDir::new();
    let sqlite = jta_rusqlite::rusqlite::Connection::open(dir.path("a.db")).unwrap();
    sqlite.execute_batch("PRAGMA journal_mode = WAL").unwrap();
    for more in ["", "--resource a=sqlite:a.db --resource b=redb:b.redb --last-resource a"] {
        let line = format!("drill --readers 2 --seconds 1 --kills 2 {more}");
        dir.jta(line.trim()).exits(0).says(" snapshots, 0 torn");
    }

    let pair = Pair::new();
    let line = format!("drill --log log {} --readers 1 --seconds 0.5 --kills 0", pair.flags());
    pair.0[1].sql("CREATE TABLE jta_drill (id varchar(64) primary key, amount bigint)");
    pair.0[1].sql("INSERT INTO jta_drill VALUES ('stray', 7)");
    dir.jta(&line).exits(1).says("THE AUDIT FAILS");
    dir.jta("drill --readers 1 --resource q=activemq://127.0.0.1:1").exits(2).says("\"q\"");
}
