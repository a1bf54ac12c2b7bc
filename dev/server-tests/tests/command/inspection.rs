//! `recover`, `list`, `show`, `resolve`, `log verify`, `check` and `tck`.

use std::fs;

use jta_servers::{ActiveMq, Fault, MariaDb, Postgres, Proxy};
use serde_json::json;

use crate::kills::UNPREPARED;
use crate::pair::{Pair, crash, flags, log_id, ours, text};
use crate::workdir::WorkDir;

const PREPARED: &str = "prepare a, prepare b";
const DECIDED: &str = "prepare a, prepare b, force log";

/// What a process left that was killed after `steps`.
struct Crashed {
    dir: WorkDir,
    pair: Pair,
    log: String,
    id: String,
}

impl Crashed {
    fn new(steps: &str) -> Self {
        let (dir, pair) = (WorkDir::new(), Pair::new());
        crash(&dir, "flat", &pair.urls(), steps);
        let listed = dir.jta(&format!("list --json --log log {}", pair.flags())).exits(1).json();
        Self { log: log_id(&dir, "log"), id: text(&ours(&listed)[0]["transaction"]), dir, pair }
    }

    #[track_caller]
    fn jta(&self, line: &str) -> crate::workdir::Ended {
        self.dir.jta(&format!("{} --log log {}", line.replace("ID", &self.id), self.pair.flags()))
    }

    fn log_files(&self) -> Vec<Vec<u8>> {
        ["log/jta-0.log", "log/jta-1.log"].map(|file| fs::read(self.dir.path(file)).unwrap()).into()
    }
}

#[test]
fn list_and_show_tell_each_branch_and_change_nothing() {
    let crashed = Crashed::new(&format!("{DECIDED}, commit b"));
    let files = crashed.log_files();
    let report = crashed.jta("list --json").exits(1).json();
    let (record, branch) = (&report["transactions"][0], ours(&report)[0]);
    assert_eq!((&record["decision"], &record["running"]), (&json!("commit"), &json!(false)));
    assert_eq!([0, 1].map(|i| record["branches"][i]["listed"].clone()), [true, false]);
    assert_eq!((&branch["resource"], &branch["plan"]), (&json!("a"), &json!("commit")));
    assert!(branch["age_seconds"].as_f64() < Some(3_600.0) && branch["age_seconds"].is_number());
    crashed
        .jta("list")
        .exits(1)
        .says("ours: recovery commits it")
        .says("1 unfinished transaction,");

    for id in [crashed.id.clone(), crashed.id.to_uppercase(), text(&branch["xid"])] {
        let shown = crashed.jta(&format!("show --json {id}")).exits(0).json();
        assert_eq!(shown["transactions"][0]["id"], crashed.id);
        assert_eq!(shown["branches"].as_array().unwrap().len(), 1);
    }
    crashed.jta("show abcd").exits(1).says("no record and no prepared branch");
    assert!(crashed.log_files() == files && crashed.pair.prepared(&crashed.log) == [1, 0]);
}

#[test]
fn other_logs_and_foreign_branches_are_listed_escaped_and_left_alone() {
    let crashed = Crashed::new(PREPARED);
    let [a, b] = &crashed.pair.0;
    a.sql(
        "BEGIN; PREPARE TRANSACTION E'night\\x1b[2J\\nbatch'; BEGIN; PREPARE TRANSACTION '7_YWI=_'",
    );
    a.sql("BEGIN; PREPARE TRANSACTION '7_almost_xid'");
    b.sql("XA START 'theirs'; INSERT INTO item VALUES (9); XA END 'theirs'; XA PREPARE 'theirs'");
    let dir = WorkDir::new();
    drop(jta_tm::Manager::open(dir.path("log")).unwrap());
    let places = format!("--log log {}", crashed.pair.flags());

    let listed = dir.jta(&format!("list {places}"));
    listed.exits(0).hides("\x1b").says(r#""night\u{1b}[2J\nbatch""#).says(r#"("theirs")"#);
    let report = dir.jta(&format!("list --json {places}")).json();
    let in_a = report["branches"].as_array().unwrap().iter().filter(|b| b["resource"] == "a");
    let found: Vec<_> = in_a.map(|b| json!([b["owner"], b["transaction"], b["name"]])).collect();
    let expected = json!([
        ["foreign", "6162", null],
        ["other_log", crashed.id, null],
        ["foreign", null, "7_almost_xid"],
        ["foreign", null, "night\x1b[2J\nbatch"],
    ]);
    assert_eq!(json!(found), expected);

    dir.jta(&format!("recover {places}")).exits(0).says("finished 0 branches");
    dir.jta(&format!("resolve {} --rollback {places}", crashed.id)).exits(1).says("--force");
    let in_a =
        || a.number("SELECT count(*) FROM pg_prepared_xacts WHERE database = current_database()");
    assert_eq!((in_a(), crashed.pair.prepared(&crashed.log)[1]), (4, 1));
    dir.jta(&format!("resolve 7:6162: --rollback --force {places}")).exits(0);
    assert_eq!(in_a(), 3);
}

#[test]
fn beside_a_running_manager_list_works_and_recover_is_refused() {
    let (dir, pair) = (WorkDir::new(), Pair::new());
    let proxy = Proxy::start(pair.0[0].port());
    let trap = proxy.trap("PREPARE TRANSACTION", Fault::HoldReply);
    let through = flags([pair.0[0].url_through(&proxy), pair.0[1].url()]);
    let mut drill = dir.start(&format!(
        "drill --log log {through} --kills 0 --threads 1 --seconds 600 --acks acks"
    ));
    trap.wait();
    let places = format!("--log log {}", pair.flags());
    assert_eq!(
        ours(&dir.jta(&format!("list --json {places}")).exits(0).json())[0]["plan"],
        "running"
    );
    dir.jta(&format!("recover {places}")).exits(1).says(&drill.id().to_string());
    trap.release();
    dir.wait_for_commits("acks", &mut drill);
    drill.interrupt().exits(0);
}

#[test]
fn recover_finishes_what_it_can_reach_and_keeps_the_rest() {
    let crashed = Crashed::new(DECIDED);
    let (a, proxy) = (crashed.pair.0[0].url(), Proxy::start(crashed.pair.0[1].port()));
    proxy.refuse();
    let recover = |more: String| {
        crashed.dir.jta(&format!("recover --wait 0 --log log --resource a={a} {more}"))
    };
    let down = format!("--resource b={}", crashed.pair.0[1].url_through(&proxy));
    recover(down).exits(1).says("resource \"b\": cannot connect").says("1 transaction is left");
    assert_eq!(crashed.pair.items(), [true, false]);
    recover(String::new()).exits(1).says("\"b\": the log names it, but it is not registered");
    recover(format!("--resource b={}", Postgres::shared().database().url()))
        .exits(1)
        .says("identity");
    recover("--resource b=redb:typo".into()).exits(1).says("no store at");
    assert!(!crashed.dir.path("typo").exists());

    crashed.jta("recover").exits(0).says("nothing of this log is left");
    assert_eq!(crashed.pair.items(), [true; 2]);
}

#[test]
fn resolve_follows_the_log_freely_and_goes_against_it_only_by_force() {
    for (steps, logged, other) in
        [(DECIDED, "commit", "rollback"), (PREPARED, "rollback", "commit")]
    {
        for (decision, force) in [(logged, ""), (other, "--force")] {
            let crashed = Crashed::new(steps);
            crashed.jta(&format!("resolve ID --{other}")).exits(1).says("needs --force");
            crashed.jta("resolve ID --forget").exits(1);
            assert_eq!(crashed.pair.prepared(&crashed.log), [1, 1]);

            let report =
                crashed.jta(&format!("resolve --json ID --{decision} {force}")).exits(0).json();
            assert_eq!(
                (text(&report["id"]), text(&report["resolution"])),
                (crashed.id.clone(), decision.into())
            );
            assert_eq!(crashed.pair.items(), [decision == "commit"; 2]);
            assert_eq!(crashed.pair.prepared(&crashed.log), [0, 0]);
            crashed.jta(&format!("resolve ID --{decision}")).exits(1).says("nothing is left");
        }
    }
}

#[test]
fn an_operator_can_decide_for_a_superior_that_is_gone() {
    let (dir, pair) = (WorkDir::new(), Pair::new());
    crash(&dir, "tree", &pair.urls(), "prepare b, vote sub");
    let places = format!("--log sub --resource b={}", pair.0[1].url());
    let record = &dir.jta(&format!("list --json {places}")).exits(1).json()["transactions"][0];
    assert!(record["decision"] == "in_doubt" && record["superior"].is_string());
    assert_eq!(record["superior_name"], "head office");
    let id = text(&record["id"]);
    for command in ["list", &format!("show {id}")] {
        dir.jta(&format!("{command} {places}")).says("superior: \"head office\"");
    }

    dir.jta(&format!("resolve {id} --rollback {places}")).exits(1).says("by an operator");
    assert_eq!(pair.prepared(&log_id(&dir, "sub")), [0, 0]);
    dir.jta(&format!("resolve {id} --forget {places}")).exits(0);
}

#[test]
fn a_resource_that_is_gone_for_good_is_given_up_only_by_force() {
    for (shape, steps, decision) in
        [("flat", DECIDED, "forget"), ("last", "prepare a, site log, marker b", "commit")]
    {
        let (dir, pair) = (WorkDir::new(), Pair::new());
        crash(&dir, shape, &pair.urls(), steps);
        let places = format!("--log log --resource a={}", pair.0[0].url());
        let id = text(&ours(&dir.jta(&format!("list --json {places}")).json())[0]["transaction"]);
        dir.jta(&format!("recover --wait 0 {places}")).exits(1);
        dir.jta(&format!("resolve {id} --{decision} {places}")).exits(1).says("needs --force");
        dir.jta(&format!("resolve {id} --{decision} --force {places}")).exits(0);
        dir.jta(&format!("recover {places}")).exits(0);
        assert!(pair.items()[0]);
    }
}

#[test]
fn a_log_from_a_backup_rolls_nothing_back() {
    let (dir, pair) = (WorkDir::new(), Pair::new());
    drop(jta_tm::Manager::open(dir.path("log")).unwrap());
    let files = ["log/jta-0.log", "log/jta-1.log"];
    let backup = files.map(|file| fs::read(dir.path(file)).unwrap());
    crash(&dir, "flat", &pair.urls(), &format!("{DECIDED}, commit a"));
    files.iter().zip(backup).for_each(|(file, bytes)| dir.write(file, bytes));

    let places = format!("--log log {}", pair.flags());
    let report = dir.jta(&format!("recover --json {places}")).exits(1).says("backup").json();
    assert_eq!(ours(&report)[0]["plan"], "unknown_incarnation");
    let id = text(&ours(&report)[0]["transaction"]);
    dir.jta(&format!("resolve {id} --commit {places}")).exits(1).says("--force");
    dir.jta(&format!("resolve {id} --commit --force {places}")).exits(0);
    assert_eq!(pair.items(), [true; 2]);
}

#[test]
fn a_damaged_log_is_named_and_nothing_is_done_by_it() {
    let crashed = Crashed::new(DECIDED);
    crashed.dir.jta("log verify --log log").exits(0).says("intact, with 1 unfinished transaction");
    for (file, mut bytes) in ["log/jta-0.log", "log/jta-1.log"].into_iter().zip(crashed.log_files())
    {
        bytes[..8_192].fill(0);
        crashed.dir.write(file, bytes);
    }
    let files = crashed.log_files();
    crashed.dir.jta("log verify --log log").exits(1).says("jta-");
    for command in ["recover", "list", "drill", "resolve ID --rollback --force"] {
        crashed.jta(command).exits(1).says("jta-");
    }
    assert!(crashed.log_files() == files && crashed.pair.prepared(&crashed.log) == [1, 1]);
}

#[test]
fn only_drill_creates_a_log() {
    let (dir, db) = (WorkDir::new(), Postgres::shared().database());
    for log in ["typo".to_owned(), db.url()] {
        dir.jta(&format!("log verify --log {log}")).exits(1);
        for command in ["recover", "list", "show ab", "resolve ab --commit --force"] {
            let line = format!("{command} --json --log {log} --resource a={}", db.url());
            assert!(dir.jta(&line).exits(1).json()["error"].is_string());
        }
    }
    assert!(!dir.path("typo").exists());
    assert_eq!(db.number("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'"), 0);
}

#[test]
fn check_says_what_to_change() {
    let (dir, pair) = (WorkDir::new(), Pair::new());
    let queue = format!("--resource activemq://127.0.0.1:{}", ActiveMq::shared().port());
    dir.jta(&format!("check {} {queue}", pair.flags()))
        .exits(0)
        .says("activemq: fit for two-phase");

    let flags = flags([UNPREPARED.database().url(), pair.0[1].url()]);
    let report = dir.jta(&format!("check --json {flags}")).exits(1).json();
    assert_eq!([0, 1].map(|i| report["resources"][i]["fit"].clone()), [false, true]);
    assert!(text(&report["resources"][0]["problem"]).contains("max_prepared_transactions"));
    dir.jta(&format!("check {flags} --last-resource a")).exits(0).says("a: fit as a last resource");
    dir.jta(&format!("drill --log log {flags}")).exits(1).says("max_prepared_transactions");
    assert!(!dir.path("log").exists());
}

#[test]
fn check_names_the_privilege_that_deadlock_detection_lacks_and_finds_the_server_fit() {
    let (dir, database) = (WorkDir::new(), MariaDb::shared().database());
    database.sql(&format!("CREATE USER clerk; GRANT ALL ON {}.* TO clerk", database.name()));
    let url = database.url().replace("root", "clerk");
    dir.jta(&format!("check --resource b={url}")).exits(0).says("b: fit").says("needs PROCESS");
    let report = dir.jta(&format!("check --json --resource b={}", database.url())).exits(0).json();
    assert_eq!(report["resources"][0]["deadlock_detection_problem"], json!(null));
}

#[test]
fn a_drill_refuses_the_same_data_under_two_names() {
    let url = Postgres::shared().database().url();
    WorkDir::new()
        .jta(&format!("drill {}", flags([url.clone(), url])))
        .exits(2)
        .says("the same data");
}

fn passes_the_suite(url: &str) {
    let ended = WorkDir::new().start(&format!("tck --resource {url}")).end_whenever();
    let words: Vec<_> = ended.exits(0).out.lines().last().unwrap().split(' ').collect();
    println!("{}", words.join(" "));
    assert!(matches!(words[..], [_, "passed,", "0", "failed,", _, "skipped"]), "{words:?}");
    assert!(words[0].parse::<u32>().unwrap() >= 50);
}

#[test]
fn tck_passes_on_postgres() {
    passes_the_suite(&Postgres::shared().database().url());
}

#[test]
fn tck_passes_on_mariadb() {
    passes_the_suite(&MariaDb::shared().database().url());
}

#[test]
fn tck_passes_on_activemq() {
    passes_the_suite(&format!("activemq://127.0.0.1:{}", ActiveMq::shared().port()));
}

#[test]
fn tck_passes_on_the_embedded_store() {
    passes_the_suite("redb:store");
}

#[test]
fn tck_fails_on_a_table_that_cannot_roll_back() {
    let db = MariaDb::shared().database();
    db.sql("CREATE TABLE jta_tck (name varchar(32) PRIMARY KEY, value varchar(32) NOT NULL) ENGINE=MyISAM");
    let report = WorkDir::new().jta(&format!("tck --json --only rollback --resource {}", db.url()));
    assert!(report.exits(1).json()["failed"].as_u64() > Some(0));
}
