//! Two databases, and what plain SQL says of them.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;

use jta_servers::{Database, MariaDb, Postgres};
use serde_json::Value;

use crate::workdir::WorkDir;

/// The resources `a` and `b`.
pub(crate) struct Pair(pub(crate) [Database; 2]);

impl Pair {
    /// PostgreSQL and MariaDB, on the shared servers.
    pub(crate) fn new() -> Self {
        Self::of(Postgres::shared().database(), MariaDb::shared().database())
    }

    pub(crate) fn of(a: Database, b: Database) -> Self {
        let pair = Self([a, b]);
        pair.0.iter().for_each(|db| drop(db.sql("CREATE TABLE item (id int PRIMARY KEY)")));
        pair
    }

    pub(crate) fn urls(&self) -> [String; 2] {
        self.0.each_ref().map(Database::url)
    }

    pub(crate) fn flags(&self) -> String {
        flags(self.urls())
    }

    /// Whether each holds the row of `jta-rig crash`.
    pub(crate) fn items(&self) -> [bool; 2] {
        self.0.each_ref().map(|db| db.number("SELECT count(*) FROM item") == 1)
    }

    pub(crate) fn clear(&self) {
        self.0.iter().for_each(|db| drop(db.sql("DELETE FROM item")));
    }

    /// How many branches of the log with this id each has prepared.
    pub(crate) fn prepared(&self, log: &str) -> [usize; 2] {
        self.0.each_ref().map(|db| prepared(db, log).len())
    }

    /// Checks all that a drill promises, and returns each id with its amount in `a`.
    #[track_caller]
    pub(crate) fn audit(&self, log: &str, acknowledged: &[String]) -> BTreeMap<String, i64> {
        let [a, b] = self.0.each_ref().map(drill_rows);
        let lonely =
            a.keys().chain(b.keys()).filter(|id| a.contains_key(*id) != b.contains_key(*id));
        assert_eq!(lonely.collect::<Vec<_>>(), [""; 0], "these ids are split");
        let lost: Vec<_> = acknowledged.iter().filter(|id| !a.contains_key(*id)).collect();
        assert_eq!(lost, [""; 0], "these ids are lost");
        assert!(!acknowledged.is_empty() && a.values().all(|amount| *amount != 0));
        assert_eq!(self.prepared(log), [0, 0]);
        println!(
            "in SQL: {} ids in a, {} in b, {} acknowledged; none split, lost or prepared",
            a.len(),
            b.len(),
            acknowledged.len()
        );
        a
    }

    /// [`audit`](Self::audit), for a drill with no third resource.
    #[track_caller]
    pub(crate) fn audit_balanced(&self, log: &str, acknowledged: &[String]) -> usize {
        let (a, b) = (self.audit(log, acknowledged), drill_rows(&self.0[1]));
        assert!(a.iter().all(|(id, amount)| amount + b[id] == 0));
        a.len()
    }
}

pub(crate) fn flags([a, b]: [String; 2]) -> String {
    format!("--resource a={a} --resource b={b}")
}

pub(crate) fn drill_rows(db: &Database) -> BTreeMap<String, i64> {
    let rows = db.sql("SELECT id, amount FROM jta_drill");
    let pairs = rows.lines().map(|row| row.split_once('\t').unwrap());
    pairs.map(|(id, amount)| (id.to_owned(), amount.parse().unwrap())).collect()
}

/// MariaDB lists the branches of all tests that share it, so there they are picked by their log.
pub(crate) fn prepared(db: &Database, log: &str) -> Vec<String> {
    let mut names = db.prepared();
    names.retain(|name| db.url().starts_with("postgres") || name.to_lowercase().contains(log));
    names
}

pub(crate) fn log_id(dir: &WorkDir, log: &str) -> String {
    text(&dir.jta(&format!("log verify --json --log {log}")).exits(0).json()["log"])
}

pub(crate) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string")).to_owned()
}

/// The branches in a report that are its log's own.
pub(crate) fn ours(report: &Value) -> Vec<&Value> {
    report["branches"].as_array().unwrap().iter().filter(|b| b["owner"] == "ours").collect()
}

/// Has a process die by SIGKILL after exactly `steps`, which commas separate.
#[track_caller]
pub(crate) fn crash(dir: &WorkDir, shape: &str, [a, b]: &[String; 2], steps: &str) {
    let steps = steps.split(", ").filter(|step| !step.is_empty());
    let ended = dir.spawn(["crash", shape, a, b].into_iter().chain(steps)).end();
    assert_eq!(ended.status.signal(), Some(9), "{ended:#?}");
}
