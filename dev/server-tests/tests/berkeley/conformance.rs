use std::collections::HashMap;
use std::fs;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::{Mutex, RwLock};
use std::time::Duration;

use jta_tck::{
    Capabilities, Capability, FixtureResult, Options, Outcome, ResourceFixture, ResourceSuite,
};
use jta_xa::{Gate, XaConnection, XaDataSource};
use jta_xa_switch::{SwitchConnection, SwitchSource};

use crate::process::isolated;
use crate::records::{self, Records};

struct Fixture {
    home: PathBuf,
    source: SwitchSource,
    records: RwLock<Option<Records>>,
    numbers: Mutex<HashMap<String, u32>>,
}

impl Fixture {
    fn number(&self, key: &str) -> u32 {
        let mut numbers = self.numbers.lock().unwrap();
        let next = numbers.len() as u32 + 1;
        *numbers.entry(key.to_owned()).or_insert(next)
    }
}

impl ResourceFixture for Fixture {
    type Connection = SwitchConnection;

    fn connect(&self) -> FixtureResult<SwitchConnection> {
        Ok(self.source.connect()?)
    }

    fn write(&self, connection: &SwitchConnection, key: &str, value: &str) -> FixtureResult {
        records::put(&connection.client(Gate::open()), self.number(key), value)
    }

    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        self.records.read().unwrap().as_ref().ok_or("closed")?.committed(self.number(key))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::standard()
            .with(Capability::Overwrite)
            .with(Capability::Interrupt)
            .without(Capability::DistinctFormatIds, "it compares only the bytes of XIDs")
    }

    /// Goes on from what a crash would leave: the log and the data as they are now, without the
    /// files that stand for shared memory.
    fn restart(&self) -> FixtureResult {
        let mut image = Vec::new();
        for entry in fs::read_dir(&self.home)? {
            let entry = entry?;
            if !entry.file_name().to_string_lossy().starts_with("__db.") {
                image.push((entry.path(), fs::read(entry.path())?));
            }
        }
        let mut records = self.records.write().unwrap();
        *records = None;
        fs::remove_dir_all(&self.home)?;
        fs::create_dir(&self.home)?;
        image.into_iter().try_for_each(|(path, bytes)| fs::write(path, bytes))?;
        *records = Some(Records::open(self.source.clone())?);
        Ok(())
    }
}

/// The cases that fail through Berkeley DB's own faults, all of which docs/xa-switch.md lists.
const DEFECTS: [&str; 7] = [
    "restart_keeps_prepared_branches",
    // The branch that it has lost spoils every later scan.
    "restart_keeps_outcomes_and_drops_work_without_a_vote",
    "restart_keeps_heuristic_outcomes",
    // `xa_forget` accepts any XID.
    "forget_of_an_unknown_xid_is_refused",
    "forget_leaves_a_prepared_branch_alone",
    "random_sequences_with_illegal_calls_match_the_model",
    // It ignores the lengths in an XID.
    "xids_that_split_the_same_bytes_differently_are_distinct",
];

#[test]
fn the_resource_suite_finds_that_berkeley_db_cannot_recover() {
    isolated(|home| {
        let source = records::source(home);
        let records = RwLock::new(Some(Records::open(source.clone()).unwrap()));
        let fixture = Fixture { home: home.into(), source, records, numbers: Mutex::default() };
        // Its branches fail instead of waiting, even for a lock that is held for a moment.
        let options = Options::new().threads(NonZeroUsize::MIN).exploration(Duration::ZERO);
        // These would only find the same defect again.
        let again =
            ["long_list", "restart_right_after", "restart_after", "restart_frees", "restart_in"];
        let options = again.iter().fold(options, |options, id| options.except(id));
        let report = ResourceSuite::new(fixture).run_with(&options);
        println!("{report}");

        let Some(Outcome::Failed(finding)) = report.outcome(DEFECTS[0]) else {
            panic!("the defect was not found");
        };
        assert!(finding.got.contains("malformed XID: format id 0, lengths 0 and 0"), "{finding:?}");
        for case in report.cases().iter().filter(|case| !DEFECTS.contains(&case.case.id())) {
            assert!(!matches!(case.outcome, Outcome::Failed(_)), "{case}");
        }
        assert!(report.passed() >= 50);
    });
}
