//! Drills on a server that is killed again and again, each audited a second time in plain SQL.
//!
//! `scripts/drill` sets `JTA_SERVER_KILLS`, and each role then gets that many kills of its own.

use std::time::Duration;

use jta_servers::{Database, MariaDb, Postgres, Product, Settings, SqlServer};

use crate::pair::{Pair, drill_rows, prepared, text};
use crate::workdir::{Running, WorkDir};

/// What the server that is killed is to the drill.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Role {
    Only,
    OneOfTwo,
    LastResource,
}

struct Drill {
    running: Running,
    dir: WorkDir,
    victim: Database,
    other: Option<Database>,
    name: String,
}

impl Drill {
    fn start(product: Product, server: &SqlServer, role: Role, mode: &str) -> Self {
        let other = (role != Role::Only).then(|| match product {
            Product::Postgres => MariaDb::shared().database(),
            _ => Postgres::shared().database(),
        });
        let (dir, victim) = (WorkDir::new(), server.database());
        let mut line = format!(
            "drill --json --log log --acks acks --kills 0 --seconds 7200 --threads 2 {mode} \
             --resource a={}",
            victim.application_url()
        );
        if let Some(other) = &other {
            line += &format!(" --resource b={}", other.url());
        }
        if role == Role::LastResource {
            line += " --last-resource a";
        }
        let name = format!("{product:?}, {role:?} {mode}");
        Self { running: dir.start(&line), dir, victim, other, name }
    }

    fn carries_on(&mut self) {
        self.dir.wait_for_commits("acks", &mut self.running);
    }

    fn holds(mut self, kills: u32) {
        let report = self.running.interrupt().exits(0).json();
        let (log, acknowledged) = (text(&report["log"]), self.dir.lines("acks"));
        let failures = report["failed"].as_object().unwrap();
        let counts = failures.iter().map(|(kind, failed)| format!("{kind} {}", failed["count"]));
        println!("\n{}: {kills} kills; failed: {:?}", self.name, counts.collect::<Vec<_>>());
        assert!(!failures.is_empty() && !failures.contains_key("heuristic"), "{report}");
        if let Some(other) = self.other {
            Pair([self.victim, other]).audit_balanced(&log, &acknowledged);
            return;
        }
        let rows = drill_rows(&self.victim);
        let lost: Vec<_> = acknowledged.iter().filter(|id| !rows.contains_key(*id)).collect();
        assert_eq!(lost, [""; 0], "these ids are lost");
        assert_eq!(prepared(&self.victim, &log), [""; 0]);
        println!(
            "in SQL: {} ids, {} acknowledged; none lost or prepared",
            rows.len(),
            acknowledged.len()
        );
    }
}

fn kill_under(product: Product, server: &SqlServer, drills: &[(Role, &str)], kills: u32) {
    let start = |&(role, mode)| Drill::start(product, server, role, mode);
    let mut drills: Vec<_> = drills.iter().map(start).collect();
    for _ in 0..kills {
        drills.iter_mut().for_each(Drill::carries_on);
        // Only so that the kills fall on different moments of the work.
        std::thread::sleep(Duration::from_micros(fastrand::u64(..200_000)));
        server.restart();
    }
    drills.iter_mut().for_each(Drill::carries_on);
    drills.into_iter().for_each(|drill| drill.holds(kills));
}

fn the_drill_holds(product: Product) {
    // The server writes its log only when a commit demands it, so a kill loses what a power cut would.
    let server = product.start_with(match product {
        Product::Postgres => Settings::usual().set("synchronous_commit", "off"),
        _ => Settings::usual()
            .set("innodb_flush_log_at_timeout", 2700)
            .set("loose_innodb_log_writer_threads", "OFF"),
    });
    let roles = [Role::Only, Role::OneOfTwo, Role::LastResource];
    let Ok(kills) = std::env::var("JTA_SERVER_KILLS") else {
        let drills: Vec<_> = roles.into_iter().zip(["", "--async", ""]).collect();
        return kill_under(product, &server, &drills, 2);
    };
    let kills = kills.parse().expect("JTA_SERVER_KILLS is a number");
    for role in roles {
        kill_under(product, &server, &[(role, ""), (role, "--async")], kills);
    }
}

#[test]
fn mariadb_with_a_binary_log() {
    the_drill_holds(Product::MariaDbWithBinaryLog);
}

#[test]
fn mysql() {
    the_drill_holds(Product::MySql);
}

#[test]
#[ignore = "scripts/matrix runs it"]
fn mariadb_without_a_binary_log() {
    the_drill_holds(Product::MariaDb);
}

#[test]
#[ignore = "scripts/matrix runs it"]
fn postgres() {
    the_drill_holds(Product::Postgres);
}
