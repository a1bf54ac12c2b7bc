//! What it takes to make each service atomic, and that it is then. `scripts/new-user` makes the same
//! audit with more kills, on programs that it builds from the packages.

#[path = "../../src/audit.rs"]
mod audit;

use std::path::{Path, PathBuf};
use std::process::Command;

const SERVICES: &[&str] = &["diesel", "diesel-async", "sea-orm", "sqlx"];

fn file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

fn service(name: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_service"));
    command.arg(name);
    command
}

/// A line that is replaced counts once, and so does one that is only added or only removed.
fn changed_lines(before: &Path, after: &Path) -> usize {
    let output = Command::new("diff").arg("-U0").args([before, after]).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    let count = |hunk: &str, sign| hunk.lines().filter(|line| line.starts_with(sign)).count();
    text.split("\n@@").skip(1).map(|hunk| count(hunk, '-').max(count(hunk, '+'))).sum()
}

/// The part of a service that holds its queries, and the rest.
fn split(path: &Path) -> (String, String) {
    let text = std::fs::read_to_string(path).unwrap();
    let (head, rest) = text.split_once("// Queries begin.").unwrap();
    let (queries, tail) = rest.split_once("// Queries end.").unwrap();
    (queries.to_owned(), [head, tail].concat())
}

#[test]
fn each_service_changes_by_at_most_ten_lines_and_none_of_them_in_a_query() {
    for name in SERVICES {
        let [before, after] = ["before", "after"].map(|when| file(&format!("{name}/{when}.rs")));
        let changed = changed_lines(&before, &after);
        println!("{name}: {changed} lines change");
        assert!((1..=10).contains(&changed), "{name}: {changed} lines change");
        let (queries, rest) = split(&after);
        assert_eq!(split(&before).0, queries, "{name}");
        for table in ["orders", "stock", "payments", "account"] {
            assert!(queries.contains(table), "{name} has no query on {table}");
            assert!(!rest.contains(&format!("{table}::")), "{name} has a query elsewhere");
        }
    }
}

fn survives(name: &str, kills: usize) {
    let tally = audit::audit(&mut service(&format!("{name}/after.rs")), kills);
    println!("{name}: {}", tally.unwrap());
}

fn was_not_atomic(name: &str) {
    let fault = audit::audit(&mut service(&format!("{name}/before.rs")), 0).unwrap_err();
    assert!(fault.contains("in one database only"), "{name}: {fault}");
}

#[test]
fn the_diesel_service_survives_kills_and_fails_the_audit_as_it_was() {
    survives("diesel", 3);
    was_not_atomic("diesel");
}

#[test]
#[ignore = "scripts/orms runs it"]
fn every_service_survives_many_kills_and_fails_the_audit_as_it_was() {
    for name in SERVICES {
        survives(name, 30);
        was_not_atomic(name);
    }
}
