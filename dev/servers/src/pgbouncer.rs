use std::fs;
use std::ops::Deref;
use std::path::Path;

use rustix::process::Signal;

use crate::folder::Folder;
use crate::server::Program;
use crate::{Database, Server, Settings};

/// A private PgBouncer in transaction mode, in front of one PostgreSQL database.
///
/// It trusts the database's superuser, and every name that [`start_with`](Self::start_with) is
/// given. It lends its server connections in turn, so that a client seldom meets the same one twice.
#[derive(Debug)]
pub struct PgBouncer {
    server: Server,
    database: String,
}

impl PgBouncer {
    /// Starts one with four server connections for each account.
    pub fn start(database: &Database) -> Self {
        Self::start_with(database, &[], Settings::new())
    }

    /// Starts one with more accounts and other settings.
    pub fn start_with(database: &Database, accounts: &[&str], settings: Settings) -> Self {
        let usual = Settings::new()
            .set("listen_addr", "127.0.0.1")
            .set("unix_socket_dir", "")
            .set("auth_type", "trust")
            .set("auth_file", "accounts")
            .set("pool_mode", "transaction")
            .set("default_pool_size", 4)
            .set("max_client_conn", 300)
            .set("server_round_robin", 1);
        let pairs = usual.pairs.iter().chain(&settings.pairs);
        let lines: String = pairs.map(|(name, value)| format!("{name} = {value}\n")).collect();
        let accounts = accounts.iter().chain(&["postgres"]);
        let accounts: String = accounts.map(|name| format!("\"{name}\" \"\"\n")).collect();
        // These startup parameters make a server connection look as much like a client's as it can.
        let target = format!(
            "{} = host=127.0.0.1 port={} client_encoding=UTF8 application_name=pgbouncer",
            database.name(),
            database.port()
        );

        let folder = Folder::new("postgres", "KILL");
        fs::write(folder.path().join("accounts"), accounts).expect("write the accounts");
        // The port is in the file, so a port that was taken meanwhile needs another file.
        let script = format!(
            "printf '%s\\nlisten_port = %s\\n' \"$1\" \"$2\" >pgbouncer.ini && exec {} pgbouncer.ini",
            if Path::new(DEBIAN).exists() { DEBIAN } else { "pgbouncer" }
        );
        let file = format!("[databases]\n{target}\n[pgbouncer]\n{lines}");
        let args = ["-c", &script, "pgbouncer", &file, "{port}"].map(str::to_owned).into();
        let program = Program { path: "sh".into(), args, ready: "process up", stop: Signal::KILL };
        Self { server: Server::start(folder, program, None), database: database.name().to_owned() }
    }

    /// The URL that reaches the database through this PgBouncer, as the superuser.
    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{}", self.port(), self.database)
    }
}

/// Debian's program, which is not on an ordinary user's `PATH`.
const DEBIAN: &str = "/usr/sbin/pgbouncer";

impl Deref for PgBouncer {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}
