use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;

use crate::{Proxy, Server, postgres};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Postgres,
    MariaDb,
    MySql,
}

/// One database of a [`Postgres`](crate::Postgres), [`MariaDb`](crate::MariaDb) or
/// [`MySql`](crate::MySql) server.
///
/// Its SQL goes through the server's command-line client and Unix socket, as the superuser, so it
/// shares no code with the drivers under test.
#[derive(Clone, Debug)]
pub struct Database {
    kind: Kind,
    name: String,
    port: u16,
    folder: PathBuf,
}

impl Database {
    pub(crate) fn new(kind: Kind, server: &Server, name: &str) -> Self {
        Self { kind, name: name.to_owned(), port: server.port(), folder: server.folder().into() }
    }

    /// Creates an empty database on the same server.
    pub(crate) fn create_sibling(&self) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(1);
        let name = format!("db{}", NEXT.fetch_add(1, Ordering::Relaxed));
        self.sql(&format!("CREATE DATABASE {name}"));
        Self { name, ..self.clone() }
    }

    /// The name of the database.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The port of its server.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// `postgres://postgres@127.0.0.1:PORT/NAME` or `mysql://root@127.0.0.1:PORT/NAME`.
    pub fn url(&self) -> String {
        self.url_at(self.port)
    }

    /// [`url`](Self::url), or the URL of the account `certified` on a server that has
    /// [client certificates](crate::Settings::client_certificates).
    pub fn application_url(&self) -> String {
        let folder = self.folder.display();
        if !self.folder.join("certified.pem").exists() {
            return self.url();
        }
        format!(
            "{}?user=certified&sslmode=verify-full&sslrootcert={folder}/ca.pem\
             &sslcert={folder}/certified.pem&sslkey={folder}/certified.key",
            self.url()
        )
    }

    /// The URL that reaches this database through `proxy`.
    ///
    /// The `mysql` crate moves to the server's Unix socket, past any proxy, unless its
    /// `prefer_socket` option is off.
    pub fn url_through(&self, proxy: &Proxy) -> String {
        self.url_at(proxy.port())
    }

    fn url_at(&self, port: u16) -> String {
        match self.kind {
            Kind::Postgres => format!("postgres://postgres@127.0.0.1:{port}/{}", self.name),
            Kind::MariaDb | Kind::MySql => format!("mysql://root@127.0.0.1:{port}/{}", self.name),
        }
    }

    /// Runs statements in one session and returns their rows: one a line, with tabs between
    /// columns and no final newline. Panics if one fails.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        match self.try_sql(statements) {
            Ok(rows) => rows,
            Err(error) => panic!("{statements}\n{error}"),
        }
    }

    /// Runs a query that gives one integer.
    #[track_caller]
    pub fn number(&self, query: &str) -> i64 {
        let rows = self.sql(query);
        match rows.parse() {
            Ok(number) => number,
            Err(_) => panic!("{query} gave {rows:?}, not a number"),
        }
    }

    /// The names of the prepared branches: of this database on PostgreSQL, and of the whole server
    /// on MariaDB and MySQL, which do not tell them apart.
    #[track_caller]
    pub fn prepared(&self) -> Vec<String> {
        let rows = self.sql(match self.kind {
            Kind::Postgres => {
                "SELECT gid FROM pg_prepared_xacts WHERE database = current_database()"
            }
            Kind::MariaDb => "XA RECOVER FORMAT='SQL'",
            Kind::MySql => "XA RECOVER CONVERT XID",
        });
        rows.lines().filter_map(|row| row.rsplit('\t').next()).map(str::to_owned).collect()
    }

    /// Like [`sql`](Self::sql), for statements that may fail.
    ///
    /// # Errors
    ///
    /// The client's message for the first statement that failed.
    pub fn try_sql(&self, statements: &str) -> Result<String, String> {
        let mut client = self
            .client()
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .expect("run the server's client; scripts/test installs it");
        let mut input = client.stdin.take().expect("the client's input is a pipe");
        let output = thread::scope(|scope| {
            // A client that stops reading has failed, and says why.
            scope.spawn(move || input.write_all(statements.as_bytes()));
            client.wait_with_output().expect("wait for the client")
        });
        let text = |bytes| String::from_utf8_lossy(bytes).trim_end_matches('\n').to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    fn client(&self) -> Command {
        let (program, options, socket) = match self.kind {
            Kind::Postgres => (
                postgres::program("psql"),
                "-XqAt -F\t -v ON_ERROR_STOP=1 -U postgres -h",
                self.folder.clone(),
            ),
            Kind::MariaDb | Kind::MySql => (
                "mariadb".into(),
                "--no-defaults -BN --default-character-set=utf8mb4 --protocol=socket -u root -S",
                self.folder.join("socket"),
            ),
        };
        let mut command = Command::new(program);
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.args(options.split(' ')).arg(socket);
        // The port names PostgreSQL's socket, but would make MariaDB's client leave the socket.
        if matches!(self.kind, Kind::Postgres) {
            command.arg(format!("--port={}", self.port));
        }
        command.arg(&self.name);
        command
    }
}
