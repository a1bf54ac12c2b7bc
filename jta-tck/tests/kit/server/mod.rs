//! A small resource manager with a log, locks and sessions, which shares no code with the scripted
//! one. Each [`Quirk`] makes it either another lawful resource or a broken one.

mod connection;
mod log;
mod quirk;
mod state;

use std::sync::{Arc, Mutex, MutexGuard};

use connection::Connection;
use jta_tck::{Capabilities, Capability, FixtureResult, ResourceFixture};
use jta_xa::{ResourceInfo, XaCode, Xid};
pub(crate) use quirk::{Call, Condition, Entry, Exit, Quirk};
use state::State;

#[derive(Clone)]
pub(crate) struct Server {
    pub(crate) state: Arc<Mutex<State>>,
    /// The cases about timeouts sleep, so most tests leave them out.
    pub(crate) has_timeouts: bool,
    pub(crate) capabilities: Capabilities,
}

impl Server {
    pub(crate) fn with(quirks: &[Quirk]) -> Self {
        let state = State { quirks: quirks.to_vec(), ..State::default() };
        let capabilities = Capabilities::all()
            .with(Capability::RestartWhileConnected)
            .without(Capability::DeadlockDetection, "it never waits");
        Self { state: Arc::new(Mutex::new(state)), has_timeouts: false, capabilities }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// How many branches and connections it has.
    pub(crate) fn leftovers(&self) -> (usize, usize) {
        let state = self.lock();
        (state.branches.len(), state.sessions.len())
    }
}

impl ResourceFixture for Server {
    type Connection = Connection;

    fn connect(&self) -> FixtureResult<Connection> {
        let mut state = self.lock();
        state.connections_made += 1;
        let id = state.connections_made;
        state.session(id);
        Ok(Connection {
            server: self.clone(),
            id,
            info: ResourceInfo::new("server").with_joinable(true),
        })
    }

    fn write(&self, connection: &Connection, key: &str, value: &str) -> FixtureResult {
        Ok(connection.access(key, Some(value)).map(drop)?)
    }

    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        let state = self.lock();
        let hidden = state.has(Quirk::ReadsLockedKeysAsAbsent) && state.locks.contains_key(key);
        Ok(state.data.get(key).filter(|_| !hidden).cloned())
    }

    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    fn restart(&self) -> FixtureResult {
        self.lock().crash();
        Ok(())
    }

    fn complete_heuristically(&self, xid: &Xid, outcome: XaCode) -> FixtureResult {
        Ok(self.connect()?.complete_heuristically(xid, outcome)?)
    }

    fn read_through(&self, connection: &Connection, key: &str) -> FixtureResult<Option<String>> {
        Ok(connection.access(key, None)?)
    }

    fn begin_local(&self, connection: &Connection) -> FixtureResult {
        Ok(connection.begin_local()?)
    }

    fn commit_local(&self, connection: &Connection) -> FixtureResult {
        Ok(connection.commit_local()?)
    }

    fn fail_statement(&self, connection: &Connection) -> FixtureResult {
        Ok(connection.fail_statement()?)
    }
}
