//! The servers of the soak test, and the network and the account through which the service uses them.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use jta_servers::{Database, MariaDb, PostgresPair, Proxy};
use tempfile::TempDir;

use super::level::{Measure, Unit};
use super::service::{CALLERS, PASSWORD_FILE};

pub(super) struct Servers {
    pub(super) postgres: PostgresPair,
    pub(super) mariadb: MariaDb,
    /// One for each PostgreSQL server, and then MariaDB's.
    proxies: [Proxy; 3],
    folder: TempDir,
}

impl Servers {
    pub(super) fn start() -> Result<Self> {
        let (postgres, mariadb) = (PostgresPair::start(), MariaDb::start());
        let ports = [postgres.primary().port(), postgres.standby().port(), mariadb.port()];
        let folder = tempfile::tempdir()?;
        let servers = Self { postgres, mariadb, proxies: ports.map(Proxy::start), folder };
        let [postgres, mariadb] = servers.databases();
        postgres.sql(
            "CREATE ROLE with_password; CREATE ROLE service LOGIN IN ROLE with_password;
             GRANT CREATE ON SCHEMA public TO service",
        );
        mariadb.sql("CREATE USER service@'%'; GRANT ALL ON *.* TO service@'%'");
        let accounts: Vec<_> = (0..CALLERS).map(|id| format!("({id}, 0)")).collect();
        let schema = format!(
            "CREATE TABLE transfer (id bigint PRIMARY KEY);
             CREATE TABLE attempt (id bigint PRIMARY KEY);
             CREATE TABLE account (id bigint PRIMARY KEY, balance bigint NOT NULL);
             INSERT INTO account VALUES {}",
            accounts.join(", ")
        );
        postgres.sql(&format!("SET ROLE service; {schema}"));
        mariadb.sql(&schema);
        servers.change_passwords()?;
        Ok(servers)
    }

    /// The primary's database and MariaDB's, for SQL that goes past the proxies and the drivers.
    pub(super) fn databases(&self) -> [Database; 2] {
        [self.postgres.primary().default_database(), self.mariadb.default_database()]
    }

    /// The service's URLs. They have no password, because that is in a file of the folder.
    pub(super) fn urls(&self) -> [String; 2] {
        let [first, second, mariadb] = self.proxies.each_ref().map(Proxy::port);
        let hosts = format!("127.0.0.1:{first},127.0.0.1:{second}");
        [
            format!("postgres://service@{hosts}/postgres?target_session_attrs=read-write"),
            format!("mysql://service@127.0.0.1:{mariadb}/test"),
        ]
    }

    pub(super) fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub(super) fn silence(&self, time: Duration) {
        self.proxies.iter().for_each(Proxy::stall);
        std::thread::sleep(time);
        self.proxies.iter().for_each(Proxy::restore);
    }

    /// Changes the password in both servers and in the file. Then it cuts every connection, so that
    /// the service can go on only with the new one.
    pub(super) fn change_passwords(&self) -> Result<()> {
        let password: String = std::iter::repeat_with(fastrand::alphanumeric).take(20).collect();
        let [postgres, mariadb] = self.databases();
        postgres.sql(&format!("ALTER ROLE service PASSWORD '{password}'"));
        mariadb.sql(&format!("ALTER USER service@'%' IDENTIFIED BY '{password}'"));
        let draft = self.folder().join("next-password");
        fs::write(&draft, password)?;
        fs::rename(draft, self.folder().join(PASSWORD_FILE))?;
        self.proxies.iter().for_each(Proxy::cut);
        Ok(())
    }

    /// The sizes of all that the service stores for its own needs, and its sessions on the servers.
    pub(super) fn sizes(&self) -> Result<Vec<Measure>> {
        let [postgres, mariadb] = self.databases();
        let tables = postgres.sql("SELECT tablename FROM pg_tables WHERE tablename LIKE 'jta%'");
        let mut queries = vec![
            "SELECT 'sessions in PostgreSQL', count(*) FROM pg_stat_activity WHERE usename = 'service'"
                .to_owned(),
        ];
        for table in tables.lines() {
            let count = |what, filter| {
                format!("SELECT '{what} of {table}', count(*) FROM {table} {filter}")
            };
            if table == "jta_markers" {
                queries.push(count("rows", "WHERE length(payload) > 0"));
                queries.push(count("tombstones", "WHERE length(payload) = 0"));
            } else {
                queries.push(count("rows", ""));
            }
            queries.push(format!("SELECT 'bytes of {table}', pg_total_relation_size('{table}')"));
        }
        let mut sizes = Vec::new();
        for line in postgres.sql(&queries.join(" UNION ALL ")).lines() {
            let (name, size) = line.split_once('\t').context("a size has no name")?;
            let unit = match name.split(' ').next() {
                Some("rows" | "tombstones") => Unit::Rows,
                Some("bytes") => Unit::StoredBytes,
                _ => Unit::Handles,
            };
            sizes.push(Measure::new(name, unit, size.parse()?));
        }
        let sessions = "SELECT count(*) FROM information_schema.processlist WHERE user = 'service'";
        let sessions = mariadb.number(sessions).try_into()?;
        sizes.push(Measure::new("sessions in MariaDB", Unit::Handles, sessions));
        let files = fs::read_dir(self.folder().join(super::instance::LOG_FOLDER))?;
        let bytes = files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum();
        sizes.push(Measure::new("bytes of the file log", Unit::StoredBytes, bytes));
        Ok(sizes)
    }
}
