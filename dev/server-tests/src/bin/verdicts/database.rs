//! The JDBC databases that the kit judges, each new and private.

use std::sync::Arc;
use std::time::Duration;

use jta_jdbc::{JdbcFixture, JdbcSource};
use jta_servers::{Derby, MariaDb, Postgres, Server};
use jta_tck::{Options, ResourceSuite};
use tempfile::TempDir;

/// Enough for a crash recovery on a busy machine.
const PATIENCE: Duration = Duration::from_secs(240);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Product {
    DerbyEmbedded,
    DerbyServer,
    H2,
    Hsqldb,
    Pgjdbc,
    MariaDb,
}

pub(crate) struct Database {
    pub(crate) url: String,
    pub(crate) class_path: &'static str,
    server: Option<Arc<dyn std::ops::Deref<Target = Server> + Send + Sync>>,
    folder: TempDir,
}

impl Database {
    pub(crate) fn start(product: Product) -> Self {
        let folder = TempDir::new().expect("create a temporary folder");
        let file = folder.path().join("db").display().to_string();
        let (url, server) = match product {
            Product::DerbyEmbedded => (format!("jdbc:derby:{file};create=true"), None),
            Product::DerbyServer => {
                let server = Derby::start();
                (server.url("db"), Some(Arc::new(server) as _))
            }
            // Both would otherwise write a commit to their files only after a delay. H2 would close
            // the database with its last connection, and HSQLDB would lock whole tables.
            Product::H2 => (format!("jdbc:h2:{file};WRITE_DELAY=0;DB_CLOSE_DELAY=-1"), None),
            Product::Hsqldb => {
                let settings = "hsqldb.write_delay=false;hsqldb.tx=mvcc;hsqldb.lock_file=false";
                (format!("jdbc:hsqldb:file:{file};{settings}"), None)
            }
            Product::Pgjdbc => {
                let server = Postgres::start();
                let url =
                    format!("jdbc:postgresql://127.0.0.1:{}/postgres?user=postgres", server.port());
                (url, Some(Arc::new(server) as _))
            }
            Product::MariaDb => {
                let server = MariaDb::start();
                let name = server.database().name().to_owned();
                let url = format!("jdbc:mariadb://127.0.0.1:{}/{name}?user=root", server.port());
                (url, Some(Arc::new(server) as _))
            }
        };
        let class_path = match product {
            Product::DerbyEmbedded => "/usr/share/java/derby.jar",
            Product::DerbyServer => Derby::CLIENT_CLASS_PATH,
            Product::H2 => "/usr/share/java/h2.jar",
            Product::Hsqldb => "/usr/share/java/hsqldb.jar",
            Product::Pgjdbc => "/usr/share/java/postgresql.jar",
            Product::MariaDb => "/usr/share/java/mariadb-java-client.jar",
        };
        Self { url, class_path, server, folder }
    }

    pub(crate) fn source(&self) -> JdbcSource {
        let source = JdbcSource::new(&self.url).expect("take the URL").class_path(self.class_path);
        let options = ["-XX:TieredStopAtLevel=1", "-Dderby.locks.deadlockTimeout=1"];
        // The folder in an option gives each database a JVM of its own to kill.
        let source =
            source.java_option(format!("-Djava.io.tmpdir={}", self.folder.path().display()));
        let source = source.connect_timeout(PATIENCE).network_timeout(PATIENCE);
        options.into_iter().fold(source, JdbcSource::java_option)
    }

    /// The kit's reports, as it prints them: first on the cases without a crash.
    pub(crate) fn judge(&self, driver_alone: bool) -> String {
        let source = self.source();
        let fixture = JdbcFixture::new(source.clone()).expect("create the suite's table");
        let fixture = match self.server.clone() {
            Some(server) => fixture.restart_with(move || {
                server.restart();
                Ok(())
            }),
            None => fixture.restart_jvm(),
        };
        let fixture = if driver_alone { fixture.driver_alone() } else { fixture };
        // Derby alone fails some cases by keeping a lock, and each of those waits to the end.
        let patience = if driver_alone { Duration::from_secs(30) } else { PATIENCE };
        let suite = ResourceSuite::new(fixture);
        let steady = suite.run_with(&Options::new().except("restart_").patience(patience));
        let crashes = suite.run_with(&Options::new().only("restart_").patience(PATIENCE));
        drop(suite);
        source.stop_jvm();
        format!("{steady}\n{crashes}")
    }
}
