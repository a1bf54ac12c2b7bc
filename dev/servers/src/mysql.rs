use std::ops::Deref;
use std::sync::OnceLock;

use rustix::process::Signal;

use crate::database::Kind;
use crate::folder::Folder;
use crate::server::Program;
use crate::{Certificates, Database, Server, Settings, installed};

/// A private MySQL server, on which `root` needs no password. Its binary log is on, as by default.
///
/// It is MySQL 8.4, unless the environment variable `JTA_MYSQL` names another version.
#[derive(Debug)]
pub struct MySql {
    pub(crate) server: Server,
}

impl MySql {
    /// The server that all tests of this process share. Do not crash or freeze it, and mind that
    /// it lists the prepared branches of all its databases together.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<MySql> = OnceLock::new();
        SHARED.get_or_init(Self::start)
    }

    /// Starts a server with room for 500 connections.
    pub fn start() -> Self {
        Self::start_with(Settings::new())
    }

    /// Starts a server with other settings.
    pub fn start_with(settings: Settings) -> Self {
        Self::start_version(&std::env::var("JTA_MYSQL").unwrap_or("8.4".to_owned()), settings)
    }

    /// Starts a server of a version that `scripts/install-servers` has installed.
    pub fn start_version(version: &str, mut settings: Settings) -> Self {
        let path = installed::program(&format!("mysql-{version}"), "mysqld");
        let folder = Folder::new("mysql", "KILL");
        let mut args = vec![
            "--no-defaults".to_owned(),
            format!("--datadir={}", folder.path().join("data").display()),
            "--loose-innodb-redo-log-capacity=16M".to_owned(),
            "--character-set-server=utf8mb4".to_owned(),
            "--collation-server=utf8mb4_0900_ai_ci".to_owned(),
            "--auto-generate-certs=OFF".to_owned(),
            "--skip-name-resolve".to_owned(),
        ];
        let quickly = ["--initialize-insecure", "--innodb-flush-method=nosync", "--skip-log-bin"];
        folder.run(folder.command(&path).args(&args).args(quickly));
        let tls = Certificates::for_mysql(&folder, &mut settings);
        let usual = Settings::new()
            .set("port", "{port}")
            .set("bind_address", "127.0.0.1")
            .set("socket", folder.path().join("socket").display())
            .set("loose_mysqlx", "OFF")
            .set("max_connections", 500);
        let pairs = usual.pairs.iter().chain(&settings.pairs);
        args.extend(pairs.map(|(name, value)| format!("--{name}={value}")));
        let program = Program { path, args, ready: "ready for connections", stop: Signal::KILL };
        let mysql = Self { server: Server::start(folder, program, tls) };
        Database::new(Kind::MySql, &mysql, "mysql").sql(
            "SET sql_log_bin = 0; CREATE USER root@'127.0.0.1'; \
             GRANT ALL ON *.* TO root@'127.0.0.1' WITH GRANT OPTION; CREATE DATABASE test",
        );
        if settings.client_certificates {
            mysql.sql(Certificates::MYSQL_ACCOUNT);
        }
        mysql
    }

    /// Creates an empty database.
    pub fn database(&self) -> Database {
        self.default_database().create_sibling()
    }

    /// The database `test`, which is there from the start.
    pub fn default_database(&self) -> Database {
        Database::new(Kind::MySql, self, "test")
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

impl Deref for MySql {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}
