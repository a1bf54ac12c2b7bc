//! The resource suite on the bridge. `scripts/verdicts` runs all of it on every driver.

use std::time::Duration;

use jta_jdbc::{AsyncJdbcConnection, AsyncJdbcSource, JdbcFixture};
use jta_tck::{AsyncResourceFixture, Capabilities, FixtureResult, Options, ResourceFixture};
use jta_tck::{Report, ResourceSuite};
use jta_xa::{AsyncXaConnection, AsyncXaDataSource, Gate};
use tokio::runtime::Runtime;

use crate::rig::derby;

#[track_caller]
fn passes(report: &Report, at_least: usize) {
    assert!(report.is_success() && report.passed() >= at_least, "{report}");
}

#[test]
fn embedded_derby_passes_every_case_without_a_crash() {
    let suite = ResourceSuite::new(JdbcFixture::new(derby()).unwrap());
    passes(&suite.run_with(&Options::new().exploration(Duration::ZERO)), 165);
}

struct Tasks {
    blocking: JdbcFixture,
    source: AsyncJdbcSource,
    runtime: Runtime,
}

impl AsyncResourceFixture for Tasks {
    type Connection = AsyncJdbcConnection;

    fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(future)
    }

    async fn connect(&self) -> FixtureResult<AsyncJdbcConnection> {
        Ok(self.source.connect().await?)
    }

    async fn write(&self, on: &AsyncJdbcConnection, key: &str, value: &str) -> FixtureResult {
        let client = on.client(Gate::open());
        if client.execute("UPDATE jta_tck_jdbc SET v = ? WHERE k = ?", &[&value, &key]).await? == 0
        {
            client.execute("INSERT INTO jta_tck_jdbc VALUES (?, ?)", &[&key, &value]).await?;
        }
        Ok(())
    }

    async fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        self.blocking.read(key)
    }

    fn capabilities(&self) -> Capabilities {
        self.blocking.capabilities()
    }
}

#[test]
fn the_async_form_passes_the_cases_on_cancellation_interrupts_and_scans() {
    let (blocking, runtime) = (JdbcFixture::new(derby()).unwrap(), Runtime::new().unwrap());
    let suite = ResourceSuite::new_async(Tasks { blocking, source: derby().into(), runtime });
    let options = Options::new().only("cancelled_").only("interrupted_").only("scan_lists");
    let options = options.except("restart_");
    passes(&suite.run_with(&options), 6);
}
