//! Drills with kills, each audited a second time without the command.
//!
//! `scripts/drill` runs those of the module `sized` at full size.

use jta_activemq::{ActiveMqSource, Value};
use jta_redb::RedbSource;
use jta_servers::{ActiveMq, wait_until};
use jta_xa::{Gate, XaConnection, XaDataSource};

use crate::pair::{Pair, drill_rows, log_id, text};
use crate::workdir::WorkDir;

mod sized {
    use jta_servers::{MariaDb, Postgres};

    use super::*;
    use crate::kills::UNPREPARED;

    fn drill(pair: &Pair, log: &str, more: &str) -> (WorkDir, String) {
        let size = std::env::var("JTA_DRILL").unwrap_or("--threads 4 --seconds 2 --kills 6".into());
        let kills = size.split("--kills ").nth(1).and_then(|rest| rest.split(' ').next()).unwrap();
        let (dir, flags) = (WorkDir::new(), pair.flags());
        let line = format!("drill --log {log} {flags} {size} --acks acks {more}");
        let mut running = dir.start(&line);
        let ended = running.end_whenever();
        println!("\n$ jta {line}\n{}", ended.out);
        let committed = format!(" {} committed", dir.lines("acks").len());
        ended.exits(0).says(&format!("with {kills} kill")).says(&committed).says("the audit holds");
        (dir, ended.out)
    }

    fn holds(pair: &Pair, log: &str, more: &str) {
        let (dir, out) = drill(pair, log, more);
        let ids = pair.audit_balanced(&log_id(&dir, log), &dir.lines("acks"));
        assert!(out.contains(&format!(" {ids} ids in every resource")));
    }

    #[test]
    fn the_blocking_drill_holds() {
        holds(&Pair::new(), "log", "");
    }

    #[test]
    fn the_async_drill_holds() {
        holds(&Pair::new(), "log", "--async");
    }

    #[test]
    fn the_drill_holds_with_a_last_resource_that_cannot_prepare() {
        holds(
            &Pair::of(UNPREPARED.database(), MariaDb::shared().database()),
            "log",
            "--last-resource a",
        );
    }

    #[test]
    fn the_async_drill_holds_with_mariadb_as_the_last_resource() {
        holds(&Pair::new(), "log", "--async --last-resource b");
    }

    #[test]
    fn the_drill_holds_on_a_shared_log() {
        holds(&Pair::new(), &Postgres::shared().database().url(), "--lease 1");
    }

    fn holds_with_sqlite(journal_mode: &str, more: &str) {
        let (pair, folder) = (Pair::new(), WorkDir::new());
        let file = folder.path("s.db");
        let sqlite = jta_rusqlite::rusqlite::Connection::open(&file).unwrap();
        sqlite.execute_batch(&format!("PRAGMA journal_mode = {journal_mode}")).unwrap();
        let (dir, _) =
            drill(&pair, "log", &format!("--resource s=sqlite:{} {more}", file.display()));
        let mut sums = pair.audit(&log_id(&dir, "log"), &dir.lines("acks"));
        let mut query = sqlite.prepare("SELECT id, amount FROM jta_drill").unwrap();
        let rows = query.query_map([], |row| <(String, i64)>::try_from(row)).unwrap();
        let rows: Vec<_> = rows.map(Result::unwrap).collect();
        assert_eq!(rows.len(), sums.len());
        for (id, amount) in rows.into_iter().chain(drill_rows(&pair.0[1])) {
            *sums.get_mut(&id).unwrap() += amount;
        }
        assert!(sums.values().all(|sum| *sum == 0));
    }

    #[test]
    fn the_drill_holds_with_sqlite_and_its_rollback_journal() {
        holds_with_sqlite("DELETE", "");
    }

    #[test]
    fn the_async_drill_holds_with_sqlite_and_its_write_ahead_log() {
        holds_with_sqlite("WAL", "--async");
    }

    fn holds_with_a_queue(more: &str) {
        let (pair, url) =
            (Pair::new(), format!("activemq://127.0.0.1:{}", ActiveMq::shared().port()));
        let (dir, _) = drill(&pair, "log", &format!("--resource q={url} {more}"));
        let acks = dir.lines("acks");
        let (mut a, b) = (pair.audit(&log_id(&dir, "log"), &acks), drill_rows(&pair.0[1]));
        let queue = format!("jta_drill.{}", acks[0].split('-').next().unwrap());
        let connection = ActiveMqSource::new(url).unwrap().connect().unwrap();
        let client = connection.client(Gate::open());
        while let Some(message) = client.receive(&queue, std::time::Duration::ZERO).unwrap() {
            let id = message.as_text().unwrap();
            let amount = a.remove(id).unwrap_or_else(|| panic!("{id} has no row, or came twice"));
            assert_eq!(message.property("amount"), Some(&Value::Long(-amount - b[id])));
        }
        assert!(a.is_empty(), "these rows have no message: {a:?}");
    }

    #[test]
    fn the_drill_holds_with_a_queue() {
        holds_with_a_queue("");
    }

    #[test]
    fn the_async_drill_holds_with_a_queue() {
        holds_with_a_queue("--async");
    }
}

#[test]
fn with_no_arguments_it_kills_work_on_two_embedded_stores_and_leaves_no_files() {
    let dir = WorkDir::new();
    dir.jta("drill").exits(0).says("a (redb), b (redb)").says("with 5 kills").says("audit holds");
    let mut entries = std::fs::read_dir(dir.path("")).unwrap();
    assert!(entries.all(|entry| entry.unwrap().path().is_file()));
}

#[test]
fn embedded_stores_hold_what_an_async_drill_acknowledged() {
    let dir = WorkDir::new();
    let flags = "--log log --resource a=redb:a --resource b=redb:b --acks acks";
    let report = dir.jta(&format!("drill --json --async --seconds 0.5 --kills 2 {flags}"));
    let report = report.exits(0).json();
    let [a, b] = ["a", "b"].map(|name| {
        let rows = RedbSource::open(dir.path(name)).unwrap().client().unwrap().scan("").unwrap();
        rows.into_iter().map(|(key, _)| String::from_utf8(key).unwrap()).collect::<Vec<_>>()
    });
    assert_eq!(a, b);
    assert_eq!((&report["audit"]["complete"], &report["kills"]), (&a.len().into(), &2.into()));
    assert_eq!(report["committed"], dir.lines("acks").len());
    assert!(dir.lines("acks").iter().all(|id| a.contains(&format!("jta_drill/{id}"))));
}

#[test]
fn the_audit_fails_on_a_planted_split_loss_and_imbalance() {
    let (dir, pair) = (WorkDir::new(), Pair::new());
    let line = format!("drill --json --log log {} --kills 0 --acks acks --seconds", pair.flags());
    let mut drill = dir.start(&format!("{line} 600"));
    dir.wait_for_commits("acks", &mut drill);
    let ([a, b], ids) = (&pair.0, dir.lines("acks"));
    b.sql(&format!("DELETE FROM jta_drill WHERE id IN ('{}', '{}')", ids[0], ids[1]));
    a.sql(&format!("DELETE FROM jta_drill WHERE id = '{}'", ids[1]));
    a.sql(&format!("UPDATE jta_drill SET amount = amount + 1 WHERE id = '{}'", ids[2]));

    let report = drill.interrupt().exits(1).json();
    let audit = &report["audit"];
    assert_eq!([&audit["split"], &audit["lost"], &audit["unbalanced"]], [1, 1, 1]);
    assert!(ids[..3].iter().all(|id| audit["examples"].to_string().contains(id)));

    // The next drill on those tables audits its own run alone.
    let mut drill = dir.start(&format!("{line} 600"));
    dir.wait_for_commits("acks", &mut drill);
    assert_ne!(text(&drill.interrupt().exits(0).json()["run"]), text(&report["run"]));
}

#[test]
fn a_drill_that_commits_nothing_fails_and_counts_its_timeouts() {
    let (dir, pair) = (WorkDir::new(), Pair::new());
    pair.0[0].sql(
        "CREATE TABLE jta_drill (id varchar(64) PRIMARY KEY, amount bigint, \
         slow text DEFAULT pg_sleep(600)::text)",
    );
    let line =
        format!("drill --json --log log {} --kills 0 --seconds 2 --timeout 0.3", pair.flags());
    let report = dir.jta(&line).exits(1).says("nothing is proven").json();
    assert_eq!(report["committed"], 0);
    assert!(report["failed"]["timeout"]["count"].as_u64() > Some(0), "{report}");
}

#[test]
fn an_acks_file_that_cannot_be_written_fails_the_drill() {
    let dir = WorkDir::new();
    dir.jta("drill --acks /dev/full --seconds 600").exits(1).says("cannot append").says("kept in");
}

#[test]
fn the_child_ends_with_its_parent_and_recover_finishes_its_work() {
    let (dir, pair) = (WorkDir::new(), Pair::new());
    let places = format!("--log log {}", pair.flags());
    let mut drill = dir.start(&format!("drill {places} --kills 1 --seconds 600 --acks acks"));
    dir.wait_for_commits("acks", &mut drill);
    drop(drill);
    let is_free = || dir.jta("log verify --json --log log").json()["in_use"] == false;
    wait_until("the child lets go of the log", is_free);
    dir.jta(&format!("recover --wait 100 {places}")).exits(0);
    pair.audit_balanced(&log_id(&dir, "log"), &dir.lines("acks"));
}
