//! Faults of the network and the servers under `jta drill --kills 0`. One process outlives them all,
//! commits again after each, and ends clean.

use jta_servers::{Fault, MariaDb, Postgres, Proxy, wait_until};

use crate::pair::{Pair, flags, text};
use crate::workdir::{Running, WorkDir};

struct ProxiedDrill {
    drill: Running,
    dir: WorkDir,
    pair: Pair,
    proxies: [Proxy; 2],
}

impl ProxiedDrill {
    fn begin(pair: Pair, more: &str) -> Self {
        let (dir, proxies) = (WorkDir::new(), pair.0.each_ref().map(|db| Proxy::start(db.port())));
        let flags = flags([0, 1].map(|index| pair.0[index].url_through(&proxies[index])));
        let line = format!("drill --json {flags} --kills 0 --seconds 3600 --acks acks {more}");
        let mut proxied = Self { drill: dir.start(&line), dir, pair, proxies };
        proxied.carries_on();
        proxied
    }

    #[track_caller]
    fn carries_on(&mut self) {
        self.dir.wait_for_commits("acks", &mut self.drill);
    }

    /// Loses each request in turn, and then its reply, on the way to `a` (0) or `b` (1).
    fn lose(&mut self, requests: &[(usize, &str)]) {
        for (index, request) in requests {
            for fault in [Fault::DropRequest, Fault::DropReply] {
                println!("{fault:?} of {request}");
                self.proxies[*index].trap(request, fault).wait();
                self.carries_on();
            }
        }
        for index in 0..2 {
            self.proxies[index].cut();
            self.carries_on();
        }
    }

    #[track_caller]
    fn ends_clean(mut self) -> serde_json::Value {
        let report = self.drill.interrupt().exits(0).json();
        self.pair.audit_balanced(&text(&report["log"]), &self.dir.lines("acks"));
        assert_ne!(report["failed"], serde_json::json!({}));
        report
    }
}

const TWO_PHASES: [(usize, &str); 4] =
    [(0, "PREPARE TRANSACTION"), (0, "COMMIT PREPARED"), (1, "XA PREPARE"), (1, "XA COMMIT")];

#[test]
fn a_drill_outlives_lost_requests_replies_and_connections() {
    for mode in ["", "--async"] {
        let mut proxied = ProxiedDrill::begin(Pair::new(), &format!("--log log {mode}"));
        proxied.lose(&TWO_PHASES);
        assert!(proxied.ends_clean()["failed"]["rollback"]["count"].as_u64() >= Some(4));
    }
}

#[test]
fn a_drill_outlives_the_loss_of_a_last_resources_commit_and_of_its_reply() {
    for (last, index, mode) in [("a", 0, ""), ("b", 1, "--async")] {
        let mut proxied =
            ProxiedDrill::begin(Pair::new(), &format!("--log log --last-resource {last} {mode}"));
        proxied.lose(&[(index, "jta_markers (id, payload")]);
        proxied.lose(&TWO_PHASES.into_iter().filter(|(at, _)| *at != index).collect::<Vec<_>>());
        proxied.ends_clean();
    }
}

#[test]
fn drills_outlive_servers_that_crash_or_hang() {
    let (postgres, mariadb) = (Postgres::start(), MariaDb::start());
    let shared_log = format!("--log {} --lease 2", postgres.database().url());
    let modes = ["--log log", "--log log --async", "--log log --last-resource b", &shared_log];
    let mut drills = modes.map(|mode| {
        let pair = Pair::of(postgres.database(), mariadb.database());
        ProxiedDrill::begin(pair, &format!("{mode} --threads 2 --timeout 2"))
    });
    for (index, server) in [&*postgres, &*mariadb].into_iter().enumerate() {
        server.restart();
        drills.iter_mut().for_each(ProxiedDrill::carries_on);

        server.freeze();
        let before = drills.each_ref().map(|proxied| proxied.proxies[index].accepted());
        // A timeout, or recovery, opens a new connection to the silent server.
        wait_until("each drill tries the server anew", || {
            drills.iter().zip(before).all(|(o, before)| o.proxies[index].accepted() > before)
        });
        server.thaw();
        drills.iter_mut().for_each(ProxiedDrill::carries_on);
    }
    for proxied in drills {
        proxied.ends_clean();
    }
}
