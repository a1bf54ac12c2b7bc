//! A PostgreSQL primary with a synchronous standby, which can change places.

use std::fs;

use crate::{Postgres, wait_until};

/// Two PostgreSQL servers, each of which keeps its port. The primary acknowledges a commit or a
/// prepare only when the standby has flushed it.
#[derive(Debug)]
pub struct PostgresPair {
    primary: Postgres,
    standby: Postgres,
}

impl PostgresPair {
    /// Starts both servers, and waits until the standby is synchronous.
    pub fn start() -> Self {
        let primary = Postgres::start();
        let pair = Self { standby: primary.replica(), primary };
        pair.require_standby();
        pair
    }

    /// The server that takes writes now.
    pub fn primary(&self) -> &Postgres {
        &self.primary
    }

    /// The other server.
    pub fn standby(&self) -> &Postgres {
        &self.standby
    }

    /// A URL that lists both servers, with the present primary first.
    pub fn url(&self, database: &str) -> String {
        let (first, second) = (self.primary.port(), self.standby.port());
        format!("postgres://postgres@127.0.0.1:{first},127.0.0.1:{second}/{database}")
    }

    /// Kills the primary and promotes the standby. The old primary stays down, and the new one
    /// commits alone, until [`rejoin`](Self::rejoin).
    pub fn fail_over(&mut self) {
        self.primary.crash();
        self.standby.sql("ALTER SYSTEM RESET synchronous_standby_names; SELECT pg_reload_conf()");
        self.standby.promote();
        std::mem::swap(&mut self.primary, &mut self.standby);
    }

    /// Brings the old primary back at its old port, as a synchronous standby of the new one.
    pub fn rejoin(&self) {
        self.standby.crash();
        fs::remove_dir_all(self.standby.folder().join("data")).expect("remove the old data");
        self.primary.copy_to(self.standby.own_folder());
        self.standby.restart();
        self.require_standby();
    }

    fn require_standby(&self) {
        let has = |condition: &str| {
            self.primary.sql(&format!("SELECT 1 FROM pg_stat_replication WHERE {condition}")) == "1"
        };
        wait_until("the standby streams", || has("state = 'streaming'"));
        self.primary
            .sql("ALTER SYSTEM SET synchronous_standby_names = '*'; SELECT pg_reload_conf()");
        wait_until("the standby is synchronous", || has("sync_state = 'sync'"));
    }
}
