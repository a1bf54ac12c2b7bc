use jta_rusqlite::rusqlite::OptionalExtension;
use jta_rusqlite::{SqliteConnection, SqliteSource};
use jta_tck::{Capabilities, Capability, FixtureResult, ResourceFixture};
use jta_xa::{Gate, XaConnection, XaDataSource};
use tempfile::TempDir;

struct Fixture {
    source: SqliteSource,
    folder: TempDir,
}

impl Fixture {
    fn new(journal_mode: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let source = SqliteSource::open(folder.path().join("a.db")).unwrap();
        let table = "CREATE TABLE item (name text PRIMARY KEY, value text NOT NULL)";
        let setup = format!("PRAGMA journal_mode = {journal_mode}; {table}");
        source.connect().unwrap().client(Gate::open()).execute_batch(&setup).unwrap();
        Self { source, folder }
    }
}

fn run(connection: &SqliteConnection, sql: &str) -> FixtureResult {
    Ok(connection.client(Gate::open()).execute_batch(sql)?)
}

impl ResourceFixture for Fixture {
    type Connection = SqliteConnection;

    fn connect(&self) -> FixtureResult<SqliteConnection> {
        Ok(self.source.connect()?)
    }

    fn write(&self, connection: &SqliteConnection, key: &str, value: &str) -> FixtureResult {
        let client = connection.client(Gate::open());
        Ok(client.execute("REPLACE INTO item VALUES (?1, ?2)", [key, value]).map(drop)?)
    }

    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        self.read_through(&self.connect()?, key)
    }

    fn read_through(&self, db: &SqliteConnection, key: &str) -> FixtureResult<Option<String>> {
        let query = "SELECT value FROM item WHERE name = ?1";
        Ok(db.client(Gate::open()).query_row(query, [key], |row| row.get(0)).optional()?)
    }

    fn capabilities(&self) -> Capabilities {
        let reason = "a transaction belongs to its connection";
        Capabilities::all()
            .with(Capability::SingleWriter)
            .without(Capability::Interleave, "a connection holds one transaction")
            .without(Capability::PrepareElsewhere, reason)
            .without(Capability::DuplicateCheck, reason)
            .without(Capability::DeadlockDetection, "there is only one lock")
    }

    /// The suite has closed every connection, and nothing else holds any state.
    fn restart(&self) -> FixtureResult {
        Ok(())
    }

    fn begin_local(&self, connection: &SqliteConnection) -> FixtureResult {
        run(connection, "BEGIN")
    }

    fn commit_local(&self, connection: &SqliteConnection) -> FixtureResult {
        run(connection, "COMMIT")
    }

    fn fail_statement(&self, connection: &SqliteConnection) -> FixtureResult {
        run(connection, "INSERT INTO item VALUES (NULL, NULL)").unwrap_err();
        Ok(())
    }

    fn connect_to_another(&self) -> FixtureResult<SqliteConnection> {
        Ok(SqliteSource::open(self.folder.path().join("b.db"))?.connect()?)
    }
}

jta_tck::resource_suite!(with_wal, Fixture::new("WAL"));
jta_tck::resource_suite!(with_a_rollback_journal, Fixture::new("DELETE"));
