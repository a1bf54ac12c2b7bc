//! The statements that a session has prepared.
//!
//! Behind a pooler a prepared statement would stay in a session that other clients get next. There
//! a [`Statement`] is only a description: it is deallocated at once, and its text is sent with each
//! call, together with the types that the description gives.

use std::error::Error as _;
use std::fmt::{self, Write};
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use postgres::error::SqlState;
use postgres::types::{Type, WrongType};
use postgres::{Error, SimpleQueryMessage, Statement};
use tokio_postgres::Client;

/// How many prepared statements a session keeps.
const CACHED_STATEMENTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// How many of the application's own `Statement`s a session knows the text of.
const KNOWN_TEXTS: usize = 4096;

/// The driver's names for its statements. A pooler that keeps statements gives them others.
const LIST: &str = "SELECT name, statement FROM pg_catalog.pg_prepared_statements \
    WHERE name OPERATOR(pg_catalog.~) '^s[0-9]+$'";

pub(crate) struct StatementCache {
    statements: LruCache<String, Statement>,
    /// The queries by which the driver looks a custom type up, by name. It prepares each only once,
    /// so behind a pooler we put them into the session for as long as it may need them.
    type_queries: Vec<(String, String)>,
}

/// The text of each `Statement` that the application has got, which the driver does not show.
#[derive(Debug)]
pub(crate) struct Texts(LruCache<String, Arc<str>>);

/// What an error says of a statement that was prepared before the call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Staleness {
    /// The driver has sent nothing, because a parameter does not have the type that it once had.
    ParameterType,
    /// A table or type has changed under it.
    Schema,
    /// The session's statements are gone, and the driver's own with them.
    Deallocated,
}

impl Staleness {
    /// `reused` tells whether the statement is older than the call.
    pub(crate) fn of(error: &Error, reused: bool) -> Option<Self> {
        let Some(error) = error.as_db_error() else {
            let wrong_type = error.source().is_some_and(|cause| cause.is::<WrongType>());
            return (reused && wrong_type).then_some(Self::ParameterType);
        };
        // The server analyses an old statement again, but with the old types of its parameters.
        let types_clash = [
            SqlState::DATATYPE_MISMATCH,
            SqlState::UNDEFINED_FUNCTION,
            SqlState::AMBIGUOUS_FUNCTION,
            SqlState::CANNOT_COERCE,
        ];
        if error.where_().is_some() {
            None
        } else if *error.code() == SqlState::INVALID_SQL_STATEMENT_NAME {
            Some(Self::Deallocated)
        } else if error.routine() == Some("RevalidateCachedQuery")
            || error.message().starts_with("cache lookup failed for type")
            || reused && types_clash.contains(error.code())
        {
            Some(Self::Schema)
        } else {
            None
        }
    }
}

impl StatementCache {
    pub(crate) fn new() -> Self {
        Self { statements: LruCache::new(CACHED_STATEMENTS), type_queries: Vec::new() }
    }

    pub(crate) fn get(&mut self, key: &str) -> Option<Statement> {
        self.statements.get(key).cloned()
    }

    pub(crate) fn put(&mut self, key: &str, statement: &Statement) {
        self.statements.put(key.to_owned(), statement.clone());
    }

    pub(crate) fn clear(&mut self, client: &Client) {
        self.statements.clear();
        client.clear_type_cache();
    }

    /// Prepares `sql` and deallocates it, within one transaction and so in one session.
    pub(crate) async fn describe(
        &mut self,
        client: &Client,
        sql: &str,
        types: &[Type],
        in_transaction: bool,
    ) -> Result<Statement, Error> {
        let begin = if in_transaction { "" } else { "BEGIN;" };
        let known = self.type_queries.iter();
        let known: String =
            known.map(|(name, text)| format!(";PREPARE {name}(oid) AS {text}\n")).collect();
        let described = async {
            let of_others = list(client, &format!("{begin}SAVEPOINT jta;{LIST}{known}")).await?;
            let prepared = client.prepare_typed(sql, types).await;
            let mut ours = list(client, &format!("ROLLBACK TO jta;RELEASE jta;{LIST}")).await?;
            ours.retain(|statement| !of_others.contains(statement));
            let mut end = String::new();
            for (name, text) in ours {
                end += &format!("DEALLOCATE {name};");
                if text != sql && self.type_queries.iter().all(|(known, _)| *known != name) {
                    self.type_queries.push((name, text));
                }
            }
            client.batch_execute(&end).await?;
            prepared
        };
        let described = described.await;
        if !in_transaction {
            client.batch_execute("ROLLBACK").await?;
        } else if described.as_ref().is_err_and(|error| error.as_db_error().is_some()) {
            // Without our savepoint the error would have aborted the application's transaction.
            let _ = client.batch_execute("SELECT 'a statement could not be prepared'::int").await;
        }
        described
    }
}

async fn list(client: &Client, message: &str) -> Result<Vec<(String, String)>, Error> {
    let pair = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => {
            Some((row.try_get(0).ok()??.to_owned(), row.try_get(1).ok()??.to_owned()))
        }
        _ => None,
    };
    Ok(client.simple_query(message).await?.iter().filter_map(pair).collect())
}

impl Texts {
    pub(crate) fn new() -> Self {
        // A bounded cache would allocate all its room at once.
        Self(LruCache::unbounded())
    }

    pub(crate) fn remember(&mut self, statement: &Statement, sql: &str) {
        self.0.get_or_insert(name(statement), || sql.into());
        if self.0.len() > KNOWN_TEXTS {
            self.0.pop_lru();
        }
    }

    pub(crate) fn get(&mut self, statement: &Statement) -> Option<Arc<str>> {
        self.0.get(&name(statement)).cloned()
    }
}

/// No two statements of a process have the same name. The driver shows it only as the first field
/// of the `Debug` form.
fn name(statement: &Statement) -> String {
    struct FirstField(String);

    impl Write for FirstField {
        fn write_str(&mut self, part: &str) -> fmt::Result {
            self.0 += part;
            if part.contains(',') { Err(fmt::Error) } else { Ok(()) }
        }
    }

    let mut field = FirstField(String::new());
    let _ = write!(field, "{statement:?}");
    field.0
}
