//! The table that the cases share, and their helpers.

use std::sync::LazyLock;

use diesel::prelude::*;
use diesel::result::{DatabaseErrorKind, Error};
use jta_servers::Database;
use jta_tm::{BoxError, Manager, MemoryLog};
use tokio::runtime::Runtime;

pub(crate) type Outcome = Result<(), BoxError>;

diesel::table! { item { id -> BigInt, name -> Nullable<Text> } }

#[derive(
    Debug, PartialEq, Queryable, QueryableByName, Selectable, Insertable, Identifiable, AsChangeset,
)]
#[diesel(table_name = item)]
pub(crate) struct Item {
    pub(crate) id: i64,
    pub(crate) name: Option<String>,
}

impl Item {
    pub(crate) fn new(id: i64, name: &str) -> Self {
        Self { id, name: Some(name.to_owned()) }
    }
}

/// A new manager, and `database` with an empty table.
pub(crate) fn set_up(database: Database) -> (Manager, Database) {
    database.sql("CREATE TABLE item (id bigint PRIMARY KEY, name varchar(32))");
    (Manager::with_log(MemoryLog::new()).unwrap(), database)
}

/// The committed ids, as another program sees them.
pub(crate) fn ids(database: &Database) -> String {
    database.sql("SELECT id FROM item ORDER BY id").replace('\n', " ")
}

pub(crate) fn kind<T>(result: &QueryResult<T>) -> Option<DatabaseErrorKind> {
    match result {
        Err(Error::DatabaseError(kind, _)) => Some(*kind),
        _ => None,
    }
}

#[track_caller]
pub(crate) fn fails<T>(result: Result<T, impl ToString>, words: &str) {
    let text = result.err().expect("the call should have failed").to_string();
    assert!(text.contains(words), "{words:?} is not in {text:?}");
}

pub(crate) fn block_on(future: impl Future<Output = Outcome>) -> Outcome {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(future)
}

/// A service spawns its work, so the future of each transaction must be `Send`.
pub(crate) fn is_send<F: Future<Output = Outcome> + Send>(future: F) -> F {
    future
}
