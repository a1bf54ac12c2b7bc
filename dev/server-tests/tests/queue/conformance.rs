//! The resource suite, blocking and async. A key is a queue, and a write is a send. There is no
//! `read_through`: a branch does not see its own sends.

use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use jta_activemq::{ActiveMqConnection, ActiveMqSource, Message};
use jta_activemq::{AsyncActiveMqConnection, AsyncActiveMqSource};
use jta_servers::ActiveMq;
use jta_tck::{
    AsyncResourceFixture, Capabilities, Capability, FixtureResult, Options, ResourceFixture,
    ResourceSuite,
};
use jta_xa::{AsyncXaConnection, AsyncXaDataSource, Gate, XaDataSource};
use tokio::runtime::Runtime;

use crate::broker::{client, url};

/// The suite restarts it, so it is not the shared one.
static BROKER: LazyLock<ActiveMq> = LazyLock::new(ActiveMq::start);
static READERS: Mutex<Vec<ActiveMqConnection>> = Mutex::new(Vec::new());
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// The broker takes seconds to restart, so the everyday run leaves these out.
const SLOW: [&str; 5] =
    ["restart_right_after", "restart_after_restart", "restart_in_", "restart_frees", "long_"];

fn passes(suite: &ResourceSuite, options: Options, except: &[&[&str]]) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    let except = except.concat().into_iter();
    let report = suite.run_with(&except.fold(options, Options::except));
    println!("{report}");
    assert!(report.is_success() && report.passed() >= 120, "{report}");
}

#[test]
fn blocking_form_passes_the_resource_suite() {
    passes(&ResourceSuite::new(Blocking), Options::new().exploration(Duration::ZERO), &[&SLOW]);
}

/// The two forms share the code that these cases test.
#[test]
fn async_form_passes_the_resource_suite() {
    let except: [&[&str]; 2] = [&SLOW, &["leaves_nothing_behind", "racing_"]];
    passes(&ResourceSuite::new_async(Async), Options::new().exploration(Duration::ZERO), &except);
}

#[test]
#[ignore = "it restarts the broker twenty times"]
fn blocking_form_passes_the_whole_resource_suite() {
    passes(&ResourceSuite::new(Blocking), Options::new(), &[]);
}

#[test]
#[ignore = "it restarts the broker twenty times"]
fn async_form_passes_the_whole_resource_suite() {
    passes(&ResourceSuite::new_async(Async), Options::new(), &[]);
}

/// All of a key's messages together, so that a duplicate shows as a wrong value.
fn value(messages: Vec<Message>) -> Option<String> {
    (!messages.is_empty()).then(|| messages.iter().filter_map(Message::as_text).collect())
}

struct Blocking;

impl ResourceFixture for Blocking {
    type Connection = ActiveMqConnection;

    fn connect(&self) -> FixtureResult<ActiveMqConnection> {
        Ok(ActiveMqSource::new(url(BROKER.port(), ""))?.connect()?)
    }

    fn write(&self, connection: &ActiveMqConnection, key: &str, value: &str) -> FixtureResult {
        Ok(client(connection).send(key, &Message::text(value))?)
    }

    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        let idle = READERS.lock().unwrap().pop();
        let reader = idle.map_or_else(|| self.connect(), Ok)?;
        let messages = client(&reader).browse(key, usize::MAX)?;
        READERS.lock().unwrap().push(reader);
        Ok(value(messages))
    }

    fn fail_statement(&self, connection: &ActiveMqConnection) -> FixtureResult {
        client(connection).send("two,queues", &Message::default()).unwrap_err();
        Ok(())
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::standard()
            .with(Capability::LocalWork)
            .with(Capability::Interrupt)
            .with(Capability::RestartWhileConnected)
    }

    fn restart(&self) -> FixtureResult {
        READERS.lock().unwrap().clear();
        BROKER.restart();
        Ok(())
    }

    fn connect_to_another(&self) -> FixtureResult<ActiveMqConnection> {
        Ok(crate::broker::connect())
    }
}

struct Async;

impl Async {
    async fn connect_to(port: u16) -> FixtureResult<AsyncActiveMqConnection> {
        Ok(AsyncActiveMqSource::new(url(port, ""))?.connect().await?)
    }
}

impl AsyncResourceFixture for Async {
    type Connection = AsyncActiveMqConnection;

    fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        RUNTIME.block_on(future)
    }

    async fn connect(&self) -> FixtureResult<Self::Connection> {
        Self::connect_to(BROKER.port()).await
    }

    async fn write(&self, connection: &Self::Connection, key: &str, value: &str) -> FixtureResult {
        Ok(connection.client(Gate::open()).send(key, &Message::text(value)).await?)
    }

    async fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        let connection = self.connect().await?;
        Ok(value(connection.client(Gate::open()).browse(key, usize::MAX).await?))
    }

    async fn fail_statement(&self, connection: &Self::Connection) -> FixtureResult {
        self.write(connection, "two,queues", "").await.unwrap_err();
        Ok(())
    }

    fn capabilities(&self) -> Capabilities {
        Blocking.capabilities()
    }

    fn restart(&self) -> FixtureResult {
        Blocking.restart()
    }

    async fn connect_to_another(&self) -> FixtureResult<Self::Connection> {
        Self::connect_to(ActiveMq::shared().port()).await
    }
}
