//! How the resource suite writes to and reads from each kind of resource.

use std::any::Any;

use jta_activemq::{ActiveMqClient, Message};
use jta_mysql::{MySqlClient, Queryable};
use jta_postgres::PgClient;
use jta_redb::{Outcome, RedbClient, RedbSource};
use jta_rusqlite::SqliteClient;
use jta_rusqlite::rusqlite::OptionalExtension;
use jta_tck::{
    Capabilities, Capability, FixtureResult, ResourceFixture, ResourceSuite, Unsupported,
};
use jta_xa::{Gate, XaCode, XaConnection, XaDataSource, Xid};

use crate::resource::{Resource, Source};
use crate::table;

pub(crate) const TABLE: &str = "jta_tck (name varchar(32) primary key, value varchar(32) not null)";

/// The suite for a resource that is fit, with its table in place.
pub(crate) fn suite(resource: &Resource) -> FixtureResult<ResourceSuite> {
    let source = resource.open()?;
    source.clone().for_recovery().check_resource()?;
    if !matches!(source, Source::Jdbc(_)) {
        table::create(&source, TABLE)?;
    }
    Ok(match source {
        Source::Postgres(source) => ResourceSuite::new(Fixture(source)),
        Source::MySql(source) => ResourceSuite::new(Fixture(source)),
        Source::ActiveMq(source) => ResourceSuite::new(Fixture(source)),
        Source::Redb(source) => ResourceSuite::new(Fixture(source)),
        Source::Peer(source) => ResourceSuite::new(Fixture(source)),
        Source::Sqlite(source) => ResourceSuite::new(Fixture(source)),
        Source::Jdbc(source) => crate::jdbc::suite(source, &resource.address)?,
    })
}

/// A client, as a store of keys and values.
pub(crate) trait Store {
    fn capabilities() -> Capabilities;
    fn set(&mut self, key: &str, value: &str) -> FixtureResult;
    fn value(&mut self, key: &str) -> FixtureResult<Option<String>>;

    fn perform(&mut self, _: Act) -> FixtureResult {
        Err(Unsupported::because("the resource has neither local transactions nor constraints"))
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Act {
    Begin,
    Commit,
    /// Something that the resource rejects.
    Blunder,
}

impl Act {
    fn sql(self) -> &'static str {
        match self {
            Self::Begin => "BEGIN",
            Self::Commit => "COMMIT",
            Self::Blunder => "INSERT INTO jta_tck VALUES (NULL, NULL)",
        }
    }
}

struct Fixture<S>(S);

impl<S: XaDataSource<Connection: XaConnection<Client: Store>>> ResourceFixture for Fixture<S> {
    type Connection = S::Connection;

    fn connect(&self) -> FixtureResult<S::Connection> {
        Ok(self.0.connect()?)
    }

    fn write(&self, connection: &S::Connection, key: &str, value: &str) -> FixtureResult {
        connection.client(Gate::open()).set(key, value)
    }

    fn read(&self, key: &str) -> FixtureResult<Option<String>> {
        self.connect()?.client(Gate::open()).value(key)
    }

    fn read_through(&self, connection: &S::Connection, key: &str) -> FixtureResult<Option<String>> {
        if !self.capabilities().has(Capability::Overwrite) {
            return Err(Unsupported::because("a queue shows no message before its commit"));
        }
        connection.client(Gate::open()).value(key)
    }

    fn capabilities(&self) -> Capabilities {
        <S::Connection as XaConnection>::Client::capabilities()
    }

    fn complete_heuristically(&self, xid: &Xid, code: XaCode) -> FixtureResult {
        let Some(store) = (&self.0 as &dyn Any).downcast_ref::<RedbSource>() else {
            return Err(Unsupported::because("the server keeps no record of heuristic outcomes"));
        };
        let outcome = if code == XaCode::HEUR_COM { Outcome::Commit } else { Outcome::Rollback };
        Ok(store.resource_manager().complete_heuristically(xid, outcome)?)
    }

    fn begin_local(&self, connection: &S::Connection) -> FixtureResult {
        connection.client(Gate::open()).perform(Act::Begin)
    }

    fn commit_local(&self, connection: &S::Connection) -> FixtureResult {
        connection.client(Gate::open()).perform(Act::Commit)
    }

    fn fail_statement(&self, connection: &S::Connection) -> FixtureResult {
        match connection.client(Gate::open()).perform(Act::Blunder) {
            Ok(()) => Err("the resource took a write with no valid key".into()),
            Err(error) if error.is::<Unsupported>() => Err(error),
            Err(_) => Ok(()),
        }
    }
}

fn sql_capabilities() -> Capabilities {
    let reason = "a transaction belongs to its session until it is prepared";
    Capabilities::all().without(Capability::PrepareElsewhere, reason)
}

impl Store for PgClient {
    fn capabilities() -> Capabilities {
        sql_capabilities()
    }

    fn set(&mut self, key: &str, value: &str) -> FixtureResult {
        let upsert =
            "INSERT INTO jta_tck VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2";
        Ok(self.execute(upsert, &[&key, &value]).map(drop)?)
    }

    fn value(&mut self, key: &str) -> FixtureResult<Option<String>> {
        let row = self.query_opt("SELECT value FROM jta_tck WHERE name = $1", &[&key])?;
        Ok(row.map(|row| row.try_get(0)).transpose()?)
    }

    fn perform(&mut self, act: Act) -> FixtureResult {
        Ok(self.batch_execute(act.sql())?)
    }
}

impl Store for MySqlClient {
    fn capabilities() -> Capabilities {
        sql_capabilities()
            .without(Capability::DistinctFormatIds, "the server ignores the format id")
            .without(Capability::NegativeFormatIds, "the server's syntax has no sign there")
    }

    fn set(&mut self, key: &str, value: &str) -> FixtureResult {
        let upsert = "INSERT INTO jta_tck VALUES (?, ?) ON DUPLICATE KEY UPDATE value = ?";
        Ok(self.exec_drop(upsert, (key, value, value))?)
    }

    fn value(&mut self, key: &str) -> FixtureResult<Option<String>> {
        let row = self.exec_first_opt("SELECT value FROM jta_tck WHERE name = ?", (key,))?;
        Ok(row.transpose()?)
    }

    fn perform(&mut self, act: Act) -> FixtureResult {
        Ok(self.query_drop(act.sql())?)
    }
}

impl Store for SqliteClient {
    fn capabilities() -> Capabilities {
        sql_capabilities()
            .with(Capability::SingleWriter)
            .without(Capability::Interleave, "a connection holds one transaction")
            .without(Capability::DuplicateCheck, "a transaction belongs to its connection")
            .without(Capability::DeadlockDetection, "there is only one lock")
    }

    fn set(&mut self, key: &str, value: &str) -> FixtureResult {
        Ok(self.execute("REPLACE INTO jta_tck VALUES (?, ?)", [key, value]).map(drop)?)
    }

    fn value(&mut self, key: &str) -> FixtureResult<Option<String>> {
        let query = "SELECT value FROM jta_tck WHERE name = ?";
        Ok(self.query_row(query, [key], |row| row.get(0)).optional()?)
    }

    fn perform(&mut self, act: Act) -> FixtureResult {
        Ok(self.execute_batch(act.sql())?)
    }
}

/// A key is a queue, and a write is a send.
impl Store for ActiveMqClient {
    fn capabilities() -> Capabilities {
        Capabilities::standard().with(Capability::LocalWork).with(Capability::Interrupt)
    }

    fn set(&mut self, key: &str, value: &str) -> FixtureResult {
        Ok(self.send(&format!("jta_tck.{key}"), &Message::text(value))?)
    }

    /// All of the messages together, so that a duplicate shows as a wrong value.
    fn value(&mut self, key: &str) -> FixtureResult<Option<String>> {
        let messages = self.browse(&format!("jta_tck.{key}"), usize::MAX)?;
        Ok((!messages.is_empty()).then(|| messages.iter().filter_map(Message::as_text).collect()))
    }
}

impl Store for RedbClient {
    fn capabilities() -> Capabilities {
        Capabilities::all()
    }

    fn set(&mut self, key: &str, value: &str) -> FixtureResult {
        Ok(self.put(format!("jta_tck/{key}"), value)?)
    }

    fn value(&mut self, key: &str) -> FixtureResult<Option<String>> {
        Ok(self.get(format!("jta_tck/{key}"))?.map(String::from_utf8).transpose()?)
    }

    fn perform(&mut self, act: Act) -> FixtureResult {
        match act {
            Act::Begin => Ok(self.begin()?),
            Act::Commit => Ok(self.commit()?),
            Act::Blunder => Ok(self.delete(vec![0; Self::MAX_KEY_SIZE + 1])?),
        }
    }
}
