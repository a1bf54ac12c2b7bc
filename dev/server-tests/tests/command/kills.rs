//! A process is killed at each step of a commit, and recovery reaches the right outcome everywhere.

use std::sync::{Arc, LazyLock};

use jta_mysql::MySqlSource;
use jta_postgres::PgSource;
use jta_servers::{Database, Fault, MariaDb, PATIENCE, Postgres, Proxy, Settings, wait_until};
use jta_tm::{Manager, TransactionManager};
use jta_xa::XaDataSource;

use crate::pair::{Pair, crash, log_id, ours};
use crate::workdir::{Running, WorkDir};

/// A server as it is installed, which cannot prepare.
pub(crate) static UNPREPARED: LazyLock<Postgres> =
    LazyLock::new(|| Postgres::start_with(Settings::new().set("max_prepared_transactions", 0)));

const BOTH: &str = "prepare a, prepare b";
const COMMITS: [&str; 4] = ["", ", commit a", ", commit b", ", commit a, commit b"];

/// Crashes, and checks that the servers are in the very state that `steps` describes.
#[track_caller]
fn crash_after(pair: &Pair, shape: &str, steps: &str) -> (WorkDir, [String; 2]) {
    println!("killed after: {steps}");
    let dir = WorkDir::new();
    pair.clear();
    crash(&dir, shape, &pair.urls(), steps);
    let logs = ["log", if shape == "tree" { "sub" } else { "log" }].map(|log| log_id(&dir, log));
    for (index, name) in ["a", "b"].into_iter().enumerate() {
        let did = |call| steps.contains(&format!("{call} {name}"));
        let prepared = usize::from(did("prepare") && !did("commit"));
        assert_eq!(pair.prepared(&logs[index])[index], prepared, "prepared in {name}");
        assert_eq!(pair.items()[index], did("commit") || did("marker"), "committed in {name}");
    }
    (dir, logs)
}

#[track_caller]
fn assert_outcome(pair: &Pair, logs: &[String], committed: bool) {
    assert_eq!(pair.items(), [committed; 2]);
    logs.iter().for_each(|log| assert_eq!(pair.prepared(log), [0, 0]));
}

fn recover(dir: &WorkDir, pair: &Pair) -> Running {
    dir.start(&format!("recover --json --wait 100 --log log {}", pair.flags()))
}

#[test]
fn a_kill_at_each_step_of_a_two_phase_commit_leaves_one_outcome() {
    let pair = Pair::new();
    let decided = COMMITS.map(|commits| format!("{BOTH}, force log{commits}"));
    for steps in
        ["", "prepare a", "prepare b", BOTH].into_iter().chain(decided.iter().map(|s| &**s))
    {
        let (dir, logs) = crash_after(&pair, "flat", steps);
        let committed = steps.contains("force log");
        let list = dir.jta(&format!("list --json --log log {}", pair.flags()));
        let list = list.exits(i32::from(!steps.is_empty())).json();
        assert_eq!(ours(&list).len(), pair.prepared(&logs[0]).iter().sum::<usize>());
        assert!(
            ours(&list).iter().all(|b| b["plan"] == if committed { "commit" } else { "rollback" })
        );

        recover(&dir, &pair).end().exits(0);
        assert_outcome(&pair, &logs, committed);
        assert_eq!(dir.jta("log verify --json --log log").json()["records"], 0);
    }
}

fn with_postgres_last() -> Pair {
    Pair::of(MariaDb::shared().database(), UNPREPARED.database())
}

fn kill_at_each_step_with_a_last_resource(pair: &Pair) {
    let all = ["prepare a", "site log", "marker b", "commit a"];
    for count in 0..=all.len() {
        let steps = all[..count].join(", ");
        let (dir, logs) = crash_after(pair, "last", &steps);
        if steps.contains("site log") && !steps.contains("commit a") {
            // Without the last resource, recovery cannot know, and must leave the branch.
            let alone = format!("recover --wait 0 --log log --resource a={}", pair.0[0].url());
            dir.jta(&alone).exits(1).says("last resource \"b\" may hold the decision");
            assert_eq!(pair.prepared(&logs[0]), [1, 0]);
        }
        recover(&dir, pair).end().exits(0);
        assert_outcome(pair, &logs, steps.contains("marker b"));
        assert_eq!(
            pair.0[1].number("SELECT count(*) FROM jta_markers WHERE length(payload) > 0"),
            0
        );
    }
}

#[test]
fn a_kill_at_each_step_with_mariadb_as_the_last_resource_leaves_one_outcome() {
    kill_at_each_step_with_a_last_resource(&Pair::new());
}

#[test]
fn a_kill_at_each_step_with_postgres_as_the_last_resource_leaves_one_outcome() {
    kill_at_each_step_with_a_last_resource(&with_postgres_last());
}

/// Starts a last-resource transaction whose `b` goes through `proxy`, and that nothing kills yet.
fn commit_through(dir: &WorkDir, pair: &Pair, proxy: &Proxy) -> Running {
    let (a, b) = (pair.0[0].url(), pair.0[1].url_through(proxy));
    dir.spawn(["crash", "last", &a, &b, "site log", "prepare a", "marker b", "commit a"])
}

/// How many sessions of the database, other than the asker's, run a statement that holds `text`.
fn sessions(db: &Database, text: &str) -> i64 {
    db.number(&match db.url().starts_with("postgres") {
        true => format!(
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() \
             AND backend_type = 'client backend' AND pid <> pg_backend_pid() AND query LIKE '%{text}%'"
        ),
        false => format!(
            "SELECT count(*) FROM information_schema.processlist WHERE db = database() \
             AND id <> connection_id() AND coalesce(info, '') LIKE '%{text}%'"
        ),
    })
}

#[test]
fn a_last_resource_commit_that_arrives_after_recovery_is_refused() {
    for pair in [Pair::new(), with_postgres_last()] {
        let (dir, proxy) = (WorkDir::new(), Proxy::start(pair.0[1].port()));
        let trap = proxy.trap("jta_markers (id, payload)", Fault::HoldRequest);
        let process = commit_through(&dir, &pair, &proxy);
        trap.wait();
        drop(process);
        let logs = [log_id(&dir, "log")];
        assert_eq!(pair.prepared(&logs[0]), [1, 0]);

        recover(&dir, &pair).end().exits(0);
        assert!(sessions(&pair.0[1], "") > 0, "the dead process's session is still open");
        trap.release();
        wait_until("the server has had the commit", || sessions(&pair.0[1], "") == 0);
        assert_outcome(&pair, &logs, false);
    }
}

/// A last resource's first connection creates the table.
fn create_markers(url: &str) {
    if url.starts_with("postgres") {
        PgSource::new(url).unwrap().last_resource().connect().unwrap();
    } else {
        MySqlSource::new(url).unwrap().last_resource().connect().unwrap();
    }
}

#[test]
fn recovery_outwaits_a_last_resource_commit_that_the_server_is_still_running() {
    // Each trigger holds the marker's transaction open until the sequence is set high.
    let mariadb = "DELIMITER //\nCREATE TRIGGER slow AFTER INSERT ON jta_markers FOR EACH ROW \
        WHILE length(NEW.payload) > 0 AND nextval(gate) < 1000000 DO DO sleep(0.02); END WHILE //";
    let postgres = "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
        WHILE length(NEW.payload) > 0 AND nextval('gate') < 1000000 LOOP PERFORM pg_sleep(0.02); \
        END LOOP; RETURN NULL; END $$; \
        CREATE TRIGGER slow AFTER INSERT ON jta_markers FOR EACH ROW EXECUTE FUNCTION slow()";
    for (pair, trigger, gate, position, settling) in [
        (Pair::new(), mariadb, "gate", "next_not_cached_value", "ON DUPLICATE KEY"),
        (with_postgres_last(), postgres, "'gate'", "last_value", "ON CONFLICT"),
    ] {
        let (dir, last) = (WorkDir::new(), &pair.0[1]);
        create_markers(&last.url());
        last.sql(&format!("CREATE SEQUENCE gate CACHE 1;\n{trigger}"));
        let proxy = Proxy::start(last.port());
        let process = commit_through(&dir, &pair, &proxy);
        wait_until("the marker is in", || last.number(&format!("SELECT {position} FROM gate")) > 2);
        proxy.stall();
        drop(process);
        let logs = [log_id(&dir, "log")];

        let mut recovery = recover(&dir, &pair);
        wait_until("recovery asks for the marker", || sessions(last, settling) > 0);
        assert_eq!((pair.items(), pair.prepared(&logs[0])), ([false; 2], [1, 0]));
        last.sql(&format!("SELECT setval({gate}, 2000000)"));
        recovery.end().exits(0);
        assert_outcome(&pair, &logs, true);
    }
}

#[test]
fn a_kill_at_each_step_of_a_tree_of_two_managers_leaves_one_outcome() {
    let pair = Pair::new();
    let [a, b] = pair.urls();
    let voted = format!("{BOTH}, vote sub");
    let early =
        ["", "prepare a", "prepare b", BOTH, "prepare b, vote sub", &voted].map(String::from);
    let decided = ["", ", commit a"].map(|rest| format!("{voted}, force log{rest}"));
    let passed_on = COMMITS.map(|commits| format!("{voted}, force log, force sub{commits}"));
    for steps in early.into_iter().chain(decided).chain(passed_on) {
        let (dir, logs) = crash_after(&pair, "tree", &steps);
        // On its own, a subordinate that has voted must wait for its superior.
        let in_doubt = steps.contains("vote sub") && !steps.contains("force sub");
        let alone = dir.jta(&format!("recover --json --wait 100 --log sub --resource b={b}"));
        let left = alone.exits(i32::from(in_doubt)).json();
        let waiting = usize::from(in_doubt);
        assert_eq!((ours(&left).len(), pair.prepared(&logs[1])[1]), (waiting, waiting));
        assert!(ours(&left).iter().all(|branch| branch["plan"] == "await_superior"));

        let [head, sub] = ["log", "sub"].map(|log| Manager::open(dir.path(log)).unwrap());
        sub.register("b", Arc::new(MySqlSource::new(&b).unwrap())).unwrap();
        head.register("a", Arc::new(PgSource::new(&a).unwrap())).unwrap();
        head.register("sub", Arc::new(sub.subordinate_for("head office").unwrap())).unwrap();
        for manager in [&head, &sub] {
            let left = manager.recover(PATIENCE);
            assert!(left.is_clean(), "{left:?}");
        }
        assert_outcome(&pair, &logs, steps.contains("force log"));
    }
}
