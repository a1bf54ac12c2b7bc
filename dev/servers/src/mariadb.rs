use std::ops::Deref;
use std::path::Path;
use std::sync::OnceLock;

use rustix::process::Signal;

use crate::database::Kind;
use crate::folder::Folder;
use crate::server::Program;
use crate::{Certificates, Database, Server, Settings};

/// A private MariaDB server, on which `root` needs no password.
///
/// Its binary log is off, unless the environment variable `JTA_MARIADB_BINARY_LOG` is set.
#[derive(Debug)]
pub struct MariaDb {
    pub(crate) server: Server,
}

impl MariaDb {
    /// The server that all tests of this process share. Do not crash or freeze it, and mind that
    /// it lists the prepared branches of all its databases together.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<MariaDb> = OnceLock::new();
        SHARED.get_or_init(Self::start)
    }

    /// Starts a server with room for 500 connections.
    pub fn start() -> Self {
        Self::start_with(Settings::new())
    }

    /// Starts a server with other settings.
    pub fn start_with(mut settings: Settings) -> Self {
        let folder = Folder::new("mysql", "KILL");
        let mut args = vec![
            "--no-defaults".to_owned(),
            format!("--datadir={}", folder.path().join("data").display()),
            "--innodb-log-file-size=16M".to_owned(),
            "--skip-name-resolve".to_owned(),
        ];
        folder.run(folder.command("mariadb-install-db").args(&args).args([
            "--auth-root-authentication-method=normal",
            "--skip-test-db",
            "--debug-no-sync",
        ]));
        if std::env::var_os("JTA_MARIADB_BINARY_LOG").is_some() {
            settings = settings.binary_log();
        }
        let tls = Certificates::for_mysql(&folder, &mut settings);
        let usual = Settings::new()
            .set("port", "{port}")
            .set("bind_address", "127.0.0.1")
            .set("socket", folder.path().join("socket").display())
            .set("character_set_server", "utf8mb4")
            .set("max_connections", 500);
        let pairs = usual.pairs.iter().chain(&settings.pairs);
        args.extend(pairs.map(|(name, value)| format!("--{name}={value}")));
        // Only root has /usr/sbin on the `PATH`.
        let debian = Path::new("/usr/sbin/mariadbd");
        let path = if debian.exists() { debian.into() } else { "mariadbd".into() };
        let program = Program { path, args, ready: "ready for connections", stop: Signal::KILL };
        let mariadb = Self { server: Server::start(folder, program, tls) };
        Database::new(Kind::MariaDb, &mariadb, "mysql").sql("CREATE DATABASE test");
        if settings.client_certificates {
            mariadb.sql(Certificates::MYSQL_ACCOUNT);
        }
        mariadb
    }

    /// Creates an empty database.
    pub fn database(&self) -> Database {
        self.default_database().create_sibling()
    }

    /// The database `test`, which is there from the start.
    pub fn default_database(&self) -> Database {
        Database::new(Kind::MariaDb, self, "test")
    }

    /// [`Database::url`] of the default database.
    pub fn url(&self) -> String {
        self.default_database().url()
    }

    /// [`Database::sql`] in the default database.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        self.default_database().sql(statements)
    }
}

impl Deref for MariaDb {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}
