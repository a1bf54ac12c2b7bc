use std::fs;
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::OnceLock;

use rustix::process::Signal;

use crate::database::Kind;
use crate::folder::Folder;
use crate::server::Program;
use crate::{Certificates, Database, Server, Settings, installed};

/// What a primary and a standby both print once they take connections.
const READY: &str = "ready to accept";

/// A private PostgreSQL server. It is Debian's, unless the environment variable `JTA_POSTGRES` names
/// a version that `scripts/install-servers` has installed.
///
/// Every role is trusted, except members of the role `with_password`, which a test may create:
/// they have to give their password.
#[derive(Debug)]
pub struct Postgres {
    pub(crate) server: Server,
}

impl Postgres {
    /// The server that all tests of this process share. Do not crash or freeze it.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<Postgres> = OnceLock::new();
        SHARED.get_or_init(Self::start)
    }

    /// Starts a server with room for 300 connections and as many prepared transactions.
    pub fn start() -> Self {
        Self::start_with(Settings::new())
    }

    /// Starts a server with other settings.
    pub fn start_with(settings: Settings) -> Self {
        let folder = Folder::new("postgres", "QUIT");
        let args = "-A trust -U postgres -E UTF8 --no-sync -D data";
        folder.run(folder.command(program("initdb")).args(args.split(' ')));
        let host = if settings.tls { "hostssl" } else { "host" };
        let access = format!(
            "local all all trust\nlocal replication all trust\n\
             hostssl all certified 127.0.0.1/32 cert\n\
             host all certified 127.0.0.1/32 reject\n\
             {host} all +with_password 127.0.0.1/32 scram-sha-256\n\
             {host} all all 127.0.0.1/32 trust\n"
        );
        fs::write(folder.path().join("data/pg_hba.conf"), access).expect("write pg_hba.conf");
        let certified = settings.client_certificates;
        let postgres = Self::launch(folder, settings, READY);
        if certified {
            postgres.sql("CREATE ROLE certified LOGIN SUPERUSER");
        }
        postgres
    }

    /// Starts a read-only streaming replica of this server, with the usual settings.
    pub fn replica(&self) -> Self {
        let folder = Folder::new("postgres", "QUIT");
        self.copy_to(&folder);
        Self::launch(folder, Settings::new(), READY)
    }

    /// Makes the data of a replica in `folder`.
    pub(crate) fn copy_to(&self, folder: &Folder) {
        let args = format!("-U postgres -D data -R -c fast --no-sync -p {} -h", self.port());
        folder
            .run(folder.command(program("pg_basebackup")).args(args.split(' ')).arg(self.folder()));
    }

    /// Turns a replica into a primary.
    pub fn promote(&self) {
        assert_eq!(self.sql("SELECT pg_promote()"), "t", "the replica was not promoted");
    }

    fn launch(folder: Folder, mut settings: Settings, ready: &'static str) -> Self {
        let tls =
            (settings.tls || settings.client_certificates).then(|| Certificates::generate(&folder));
        if let Some(tls) = &tls {
            settings = settings.set("ssl", "on").set("ssl_cert_file", tls.certificate.display());
            settings = settings
                .set("ssl_key_file", tls.key.display())
                .set("ssl_ca_file", tls.ca.display());
        }
        let usual = Settings::new()
            .set("port", "{port}")
            .set("listen_addresses", "127.0.0.1")
            .set("unix_socket_directories", folder.path().display())
            .set("max_connections", 300)
            .set("max_prepared_transactions", 300)
            // Keeps a crash from leaving files in /dev/shm.
            .set("dynamic_shared_memory_type", "mmap");
        let pairs = usual.pairs.iter().chain(&settings.pairs);
        let mut args = vec!["-Ddata".to_owned()];
        args.extend(pairs.map(|(name, value)| format!("--{name}={value}")));
        let program = Program { path: program("postgres"), args, ready, stop: Signal::QUIT };
        Self { server: Server::start(folder, program, tls) }
    }

    /// Creates an empty database.
    pub fn database(&self) -> Database {
        self.default_database().create_sibling()
    }

    /// The database `postgres`, which is there from the start.
    pub fn default_database(&self) -> Database {
        self.database_named("postgres")
    }

    /// A database that exists already, such as a replica's copy of one.
    pub fn database_named(&self, name: &str) -> Database {
        Database::new(Kind::Postgres, self, name)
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

impl Deref for Postgres {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

/// Debian keeps the programs off the `PATH`, in a folder for each version. The newest is taken.
pub(crate) fn program(name: &str) -> PathBuf {
    if let Ok(version) = std::env::var("JTA_POSTGRES") {
        return installed::program(&format!("postgresql-{version}"), name);
    }
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .filter(|version| version.path().join("bin/postgres").exists())
        .max_by_key(|version| version.file_name().to_string_lossy().parse::<u32>().ok())
        .map_or_else(|| name.into(), |version| version.path().join("bin").join(name))
}
