use diesel::QueryResult;
use diesel::associations::{HasTable, Identifiable};
use diesel::connection::StrQueryHelper;
use diesel::dsl::Update;
use diesel::pg::Pg;
use diesel::query_builder::{AsChangeset, AsQuery, IntoUpdateTarget};
use diesel::result::Error;
use diesel_async::methods::LoadQuery;
use diesel_async::{
    AnsiTransactionManager, SimpleAsyncConnection, TransactionManager, UpdateAndFetchResults,
};
use futures_util::future::BoxFuture;
use jta_postgres::orm::PgWire;

use super::{PgRow, source};
use crate::asynchronous::{first_row, statements};
use crate::driver::Driver;
use crate::transaction::BEGIN_WITH_MODES;

crate::asynchronous::asynchronous! {
    backend = Pg, wire = PgWire, row = PgRow, new = source;

    /// Opens async XA connections to one PostgreSQL database. Needs the feature `async-postgres`.
    pub struct AsyncPgSource;

    /// An async XA connection to PostgreSQL. Needs the feature `async-postgres`.
    pub struct AsyncPgConnection;

    /// Takes the place of `diesel_async::AsyncPgConnection`. The [front page](crate#what-differs)
    /// lists what differs. Needs the feature `async-postgres`.
    pub struct AsyncPgClient;
}

// Code that joins queries on a shared reference compiles. The queries then take turns.
statements!(['a] &'a AsyncPgClient, Pg, PgRow, 'conn, 'a);

impl SimpleAsyncConnection for &AsyncPgClient {
    async fn batch_execute(&mut self, sql: &str) -> QueryResult<()> {
        self.core.shared().started(&StrQueryHelper::new(sql));
        let result = PgWire::batch(&self.core.client, sql).await;
        self.core.shared().finished(&StrQueryHelper::new(sql), result)
    }
}

impl AsyncPgClient {
    /// Builds a transaction with an isolation level or other modes.
    ///
    /// Inside a global transaction it is a savepoint. That may be read-only, and may name the level
    /// that the global transaction has. With any other level `run` fails, and calls nothing.
    pub fn build_transaction(&mut self) -> AsyncTransactionBuilder<'_> {
        AsyncTransactionBuilder { client: self, level: "", access: "", deferral: "" }
    }
}

/// What [`AsyncPgClient::build_transaction`] returns. It has the methods of diesel-async's builder,
/// which only that crate's connection can make. Needs the feature `async-postgres`.
#[derive(Debug)]
#[must_use = "nothing happens until `run` is called"]
pub struct AsyncTransactionBuilder<'a> {
    client: &'a mut AsyncPgClient,
    level: &'static str,
    access: &'static str,
    deferral: &'static str,
}

macro_rules! modes {
    ($($method:ident: $field:ident = $mode:literal,)*) => {$(
        #[doc = concat!("Makes the transaction `", $mode, "`.")]
        pub fn $method(self) -> Self {
            Self { $field: concat!(" ", $mode), ..self }
        }
    )*};
}

impl AsyncTransactionBuilder<'_> {
    modes! {
        read_committed: level = "ISOLATION LEVEL READ COMMITTED",
        repeatable_read: level = "ISOLATION LEVEL REPEATABLE READ",
        serializable: level = "ISOLATION LEVEL SERIALIZABLE",
        read_only: access = "READ ONLY",
        read_write: access = "READ WRITE",
        deferrable: deferral = "DEFERRABLE",
        not_deferrable: deferral = "NOT DEFERRABLE",
    }

    /// Runs `work` in the transaction, which `Ok` commits and `Err` rolls back. If it is cancelled,
    /// its work never commits.
    ///
    /// # Errors
    /// That of `work`, or why the transaction could not begin or commit.
    pub async fn run<T, E, F>(&mut self, work: F) -> Result<T, E>
    where
        F: AsyncFnOnce(&mut AsyncPgClient) -> Result<T, E>,
        E: From<Error>,
    {
        let begin = [BEGIN_WITH_MODES, self.level, self.access, self.deferral].concat();
        AnsiTransactionManager::begin_transaction_sql(self.client, &begin).await?;
        let result = work(self.client).await;
        match result.is_ok() {
            true => AnsiTransactionManager::commit_transaction(self.client).await?,
            false => AnsiTransactionManager::rollback_transaction(self.client).await?,
        }
        result
    }
}

impl<'q, Changes, Output> UpdateAndFetchResults<Changes, Output> for AsyncPgClient
where
    Changes: Copy + Identifiable + IntoUpdateTarget + Send,
    Changes: AsChangeset<Target = <Changes as HasTable>::Table>,
    Update<Changes, Changes>: AsQuery + LoadQuery<'q, Self, Output>,
    Output: Send + 'static,
{
    fn update_and_fetch<'conn, 'changes>(
        &'conn mut self,
        changes: Changes,
    ) -> BoxFuture<'changes, QueryResult<Output>>
    where
        Changes: 'changes,
        'conn: 'changes,
    {
        Box::pin(async move {
            let updated = diesel::update(changes).set(changes).internal_load(self);
            first_row(updated).await
        })
    }
}
