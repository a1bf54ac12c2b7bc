//! How the resource suite reaches a store.

use std::sync::Mutex;

use jta_redb::{Outcome, RedbClient, RedbConnection, RedbSource};
use jta_tck::{Capabilities, FixtureResult, ResourceFixture};
use jta_xa::{Gate, XaCode, XaConnection, XaDataSource, Xid};

use crate::store::Folder;

pub(crate) struct Fixture {
    source: Mutex<Option<RedbSource>>,
    folder: Folder,
    other: Folder,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        let folder = Folder::new();
        Self { source: Mutex::new(Some(folder.open())), folder, other: Folder::new() }
    }

    fn source(&self) -> RedbSource {
        self.source.lock().unwrap().clone().unwrap()
    }
}

fn client(connection: &RedbConnection) -> RedbClient {
    connection.client(Gate::open())
}

impl ResourceFixture for Fixture {
    type Connection = RedbConnection;

    fn connect(&self) -> FixtureResult<RedbConnection> {
        Ok(self.source().connect()?)
    }

    fn write(&self, connection: &RedbConnection, key: &str, value: &str) -> FixtureResult {
        Ok(client(connection).put(key, value)?)
    }

    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        self.read_through(&self.connect()?, key)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::all()
    }

    /// Goes on with a copy of the open file, which is what a killed process leaves.
    fn restart(&self) -> FixtureResult {
        let mut source = self.source.lock().unwrap();
        let unclean = std::fs::read(self.folder.file())?;
        *source = None;
        std::fs::write(self.folder.file(), unclean)?;
        *source = Some(RedbSource::open(self.folder.file())?);
        Ok(())
    }

    fn complete_heuristically(&self, xid: &Xid, code: XaCode) -> FixtureResult {
        let outcome = if code == XaCode::HEUR_COM { Outcome::Commit } else { Outcome::Rollback };
        Ok(self.source().resource_manager().complete_heuristically(xid, outcome)?)
    }

    fn read_through(
        &self,
        connection: &RedbConnection,
        key: &str,
    ) -> FixtureResult<Option<String>> {
        Ok(client(connection).get(key)?.map(String::from_utf8).transpose()?)
    }

    fn begin_local(&self, connection: &RedbConnection) -> FixtureResult {
        Ok(client(connection).begin()?)
    }

    fn commit_local(&self, connection: &RedbConnection) -> FixtureResult {
        Ok(client(connection).commit()?)
    }

    fn fail_statement(&self, connection: &RedbConnection) -> FixtureResult {
        client(connection).delete(vec![0; RedbClient::MAX_KEY_SIZE + 1]).unwrap_err();
        Ok(())
    }

    fn connect_to_another(&self) -> FixtureResult<RedbConnection> {
        Ok(self.other.open().connect()?)
    }
}
