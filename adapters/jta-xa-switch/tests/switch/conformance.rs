use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use jta_redb::Outcome;
use jta_tck::{Capabilities, Capability, FixtureResult, Options, ResourceFixture, ResourceSuite};
use jta_xa::{Gate, XaCode, XaConnection, XaDataSource, Xid};
use jta_xa_switch::{SwitchConnection, SwitchSource};

use crate::ledger::{self, LEDGER};

struct Fixture {
    source: SwitchSource,
    path: PathBuf,
    lacking: Capability,
    /// Keeps the store open between restarts.
    anchor: Mutex<Option<SwitchConnection>>,
}

impl ResourceFixture for Fixture {
    type Connection = SwitchConnection;

    fn connect(&self) -> FixtureResult<SwitchConnection> {
        Ok(self.source.connect()?)
    }

    fn write(&self, connection: &SwitchConnection, key: &str, value: &str) -> FixtureResult {
        let (client, key, value) =
            (connection.client(Gate::open()), key.to_owned(), value.to_owned());
        let cancel = client.run(ledger::canceller)?;
        Ok(client.run_interruptible(|| ledger::client().put(key, value), cancel)??)
    }

    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        self.read_through(&self.connect()?, key)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::all().without(self.lacking, "no local work runs during a suspension")
    }

    fn restart(&self) -> FixtureResult {
        let mut anchor = self.anchor.lock().unwrap();
        *anchor = None;
        *anchor = Some(self.connect()?);
        Ok(())
    }

    fn complete_heuristically(&self, xid: &Xid, code: XaCode) -> FixtureResult {
        let outcome = if code == XaCode::HEUR_RB { Outcome::Rollback } else { Outcome::Commit };
        ledger::operate(&self.path, |store| {
            Ok(store.resource_manager().complete_heuristically(xid, outcome)?)
        })
    }

    fn read_through(&self, on: &SwitchConnection, key: &str) -> FixtureResult<Option<String>> {
        let key = key.to_owned();
        let value = on.client(Gate::open()).run(|| ledger::client().get(key))??;
        Ok(value.map(String::from_utf8).transpose()?)
    }

    fn begin_local(&self, connection: &SwitchConnection) -> FixtureResult {
        Ok(connection.client(Gate::open()).run(|| ledger::client().begin())??)
    }

    fn commit_local(&self, connection: &SwitchConnection) -> FixtureResult {
        Ok(connection.client(Gate::open()).run(|| ledger::client().commit())??)
    }
}

/// The adapter refuses one thing that takes two capabilities, so each is left out in turn.
#[test]
fn a_correct_switch_passes_the_resource_suite() {
    for lacking in [Capability::LocalWork, Capability::Interleave] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("ledger");
        let source = ledger::source(&LEDGER, &path);
        let anchor = Mutex::new(Some(source.connect().unwrap()));
        let options = Options::new().exploration(Duration::ZERO);
        let report =
            ResourceSuite::new(Fixture { source, path, lacking, anchor }).run_with(&options);
        println!("{report}");
        assert!(report.is_success() && report.passed() >= 50);
    }
}
