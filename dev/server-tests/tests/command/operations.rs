//! Walks through `docs/operations.md`, running the very commands that the page gives.

use std::collections::VecDeque;
use std::fs;

use jta_mysql::{MySqlSource, Queryable};
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_redb::{Outcome, RedbSource};
use jta_servers::{Fault, Proxy};
use jta_tm::{ErrorKind, Manager};
use jta_xa::{BoxError, Xid};

use crate::pair::{Pair, crash, log_id, ours, text};
use crate::workdir::{Ended, WorkDir};

const PAGE: &str = include_str!("../../../../docs/operations.md");

/// The commands of one section, which must all be run, in order.
struct Walk<'a> {
    dir: &'a WorkDir,
    steps: VecDeque<&'static str>,
}

impl<'a> Walk<'a> {
    fn new(dir: &'a WorkDir, heading: &str, [a, b]: &[String; 2]) -> Self {
        dir.write("jta.toml", format!("log = 'log'\n[resources]\na = '{a}'\nb = '{b}'\n"));
        let section =
            PAGE.split("\n#").find(|part| part.lines().next().unwrap().ends_with(heading));
        let steps = section.unwrap().lines().filter_map(|line| line.trim().strip_prefix("jta "));
        Self { dir, steps: steps.collect() }
    }

    #[track_caller]
    fn step(&mut self, command: &str, id: &str) -> Ended {
        let line = self.steps.pop_front().expect("the page has one more command");
        assert!(line.starts_with(command), "the page goes on with `jta {line}`");
        self.dir.jta(&line.replace("ID", id))
    }
}

impl Drop for Walk<'_> {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || self.steps.is_empty(), "not run: {:?}", self.steps);
    }
}

fn walk_from_damage(dir: &WorkDir, urls: &[String; 2], state: &str, mend: impl FnOnce()) {
    let mut walk = Walk::new(dir, "A heuristic or unknown outcome", urls);
    walk.step("recover", "").exits(1).says(state);
    let listed = walk.step("list", "");
    let id =
        listed.exits(1).out.lines().find_map(|line| line.strip_prefix("transaction ")).unwrap();
    walk.step("show", id).exits(0).says("decision: commit").says(state).says("no longer lists");
    mend();
    walk.step("resolve", id).exits(0).says("is forgotten");
    walk.step("list", "").exits(0).says("0 unfinished transactions");
}

#[test]
fn the_page_leads_from_a_heuristic_rollback_to_a_clean_state() {
    let (dir, pair) = (WorkDir::new(), Pair::new());
    let urls = [pair.0[0].url(), "redb:store".to_owned()];
    crash(&dir, "flat", &urls, "prepare a, prepare b, force log");
    let listed = dir.jta("list --json --log log --resource b=redb:store").json();
    let xid: Xid = text(&ours(&listed)[0]["xid"]).parse().unwrap();
    let store = || RedbSource::open(dir.path("store")).unwrap();
    store().resource_manager().complete_heuristically(&xid, Outcome::Rollback).unwrap();

    walk_from_damage(&dir, &urls, "heuristic rollback", || {
        let client = store().client().unwrap();
        assert_eq!((pair.items()[0], client.get("item").unwrap()), (true, None));
        client.put("item", "1").unwrap();
    });
    dir.jta("list --resource redb:store").exits(0).says("0 prepared branches");
}

#[test]
fn the_page_leads_from_a_branch_that_someone_rolled_back_by_hand_to_a_clean_state() {
    let (dir, pair) = (WorkDir::new(), Pair::new());
    let proxy = Proxy::start(pair.0[0].port());
    let tm = Manager::open(dir.path("log")).unwrap();
    let a = Pool::new(&tm, "a", PgSource::new(pair.0[0].url_through(&proxy)).unwrap()).unwrap();
    let b = Pool::new(&tm, "b", MySqlSource::new(pair.0[1].url()).unwrap()).unwrap();
    let insert = "INSERT INTO item VALUES (1)";
    let error = std::thread::scope(|scope| {
        let (trap, db) = (proxy.trap("COMMIT PREPARED", Fault::HoldRequest), &pair.0[0]);
        scope.spawn(move || {
            trap.wait();
            db.sql(&format!("ROLLBACK PREPARED '{}'", db.prepared()[0]));
        });
        tm.run(|| -> Result<(), BoxError> {
            a.get()?.batch_execute(insert)?;
            Ok(b.get()?.query_drop(insert)?)
        })
    });
    let kind = error.unwrap_err().downcast_ref::<jta_tm::Error>().unwrap().kind();
    assert_eq!((kind, pair.items()), (ErrorKind::OutcomeUnknown, [false, true]));
    tm.shutdown(jta_servers::PATIENCE).unwrap();

    walk_from_damage(&dir, &pair.urls(), "outcome unknown", || drop(pair.0[0].sql(insert)));
    assert_eq!(pair.items(), [true; 2]);
}

#[test]
fn the_page_leads_from_a_lost_log_to_a_clean_state() {
    let (dir, pair) = (WorkDir::new(), Pair::new());
    // One transaction has committed in `a` and is prepared in `b`.
    crash(&dir, "flat", &pair.urls(), "prepare a, prepare b, force log, commit a");
    let half_done = text(&dir.jta("list --json --log log").json()["transactions"][0]["id"]);
    let log = log_id(&dir, "log");
    // A second is prepared in both, and has committed nowhere.
    let (other, elsewhere) = (Pair::new(), WorkDir::new());
    let urls = [pair.0[0].url(), other.0[1].url()];
    pair.0[0].sql("ALTER TABLE item RENAME TO first; CREATE TABLE item (id int)");
    crash(&elsewhere, "flat", &urls, "prepare a, prepare b");
    let listed = elsewhere.jta(&format!("list --json --log log {}", pair.flags())).json();
    let undecided = text(&ours(&listed)[0]["transaction"]);
    fs::remove_dir_all(dir.path("log")).unwrap();

    let mut walk = Walk::new(&dir, "A lost log", &pair.urls());
    dir.jta("recover --config jta.toml").exits(1);
    assert!(!dir.path("log").exists());
    walk.step("list", "").exits(1).says(&half_done).says(&undecided);
    walk.step("show", &half_done).exits(0).says("prepared in \"b\"").hides("prepared in \"a\"");
    dir.jta(&format!("resolve {half_done} --commit --no-log --config jta.toml"))
        .exits(2)
        .says("--force");
    assert_eq!(pair.prepared(&log)[1], 1);
    walk.step("resolve ID --commit", &half_done).exits(0);
    walk.step("resolve ID --rollback", &undecided).exits(0);
    drop(Manager::open(dir.path("log")).unwrap());
    walk.step("list", "").exits(0).hides(&half_done).hides(&undecided);

    assert_eq!((pair.0[0].number("SELECT count(*) FROM first"), pair.items()[1]), (1, true));
    assert_eq!((pair.items()[0], other.items()[1]), (false, false));
    assert_eq!([pair.prepared(&log), pair.prepared(&undecided)], [[0, 0]; 2]);
}
