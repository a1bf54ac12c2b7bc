use diesel::associations::HasTable;
use diesel::dsl::{Update, sql};
use diesel::migration::{CREATE_MIGRATIONS_TABLE, MigrationConnection};
use diesel::pg::{Pg, TransactionBuilder};
use diesel::query_builder::{AsChangeset, AsQuery, IntoUpdateTarget};
use diesel::query_dsl::{LoadQuery, UpdateAndFetchResults};
use diesel::sql_types::Text;
use diesel::{QueryResult, RunQueryDsl, sql_query};
use jta_postgres::orm::{self, PgRunner, PgWire};
use jta_postgres::{CopyInWriter, CopyOutReader};

use super::{PgRow, convert, source};

crate::blocking::blocking! {
    backend = Pg, wire = PgWire, runner = PgRunner, row = PgRow, new = source;

    /// Opens XA connections to one PostgreSQL database. Needs the feature `postgres`.
    pub struct PgSource;

    /// An XA connection to PostgreSQL. Needs the feature `postgres`.
    pub struct PgConnection;

    /// Takes the place of `diesel::PgConnection`. The [front page](crate#what-differs) lists what
    /// differs. Needs the feature `postgres`.
    pub struct PgClient;
}

impl PgClient {
    /// Builds a transaction with an isolation level or other modes.
    ///
    /// Inside a global transaction it is a savepoint. That may be read-only, and may name the level
    /// that the global transaction has. With any other level `run` fails, and calls nothing.
    pub fn build_transaction(&mut self) -> TransactionBuilder<'_, Self> {
        TransactionBuilder::new(self)
    }

    /// Starts a `COPY … FROM STDIN`, in place of `diesel::copy_from`, which takes only diesel's own
    /// connection.
    ///
    /// # Errors
    /// If the server refuses it, or the client's transaction does not allow it.
    pub fn copy_in(&mut self, sql: &str) -> QueryResult<CopyInWriter> {
        self.plain().copy_in(sql).map_err(convert)
    }

    /// Starts a `COPY … TO STDOUT`, in place of `diesel::copy_to`, which takes only diesel's own
    /// connection.
    ///
    /// # Errors
    /// If the server refuses it, or the client's transaction does not allow it.
    pub fn copy_out(&mut self, sql: &str) -> QueryResult<CopyOutReader> {
        self.plain().copy_out(sql).map_err(convert)
    }

    fn plain(&self) -> jta_postgres::PgClient {
        orm::client(self.core.client.share(), self.runner.clone())
    }
}

impl<'a, Changes, Output> UpdateAndFetchResults<Changes, Output> for PgClient
where
    Changes: Copy + IntoUpdateTarget + AsChangeset<Target = <Changes as HasTable>::Table>,
    Update<Changes, Changes>: AsQuery + LoadQuery<'a, Self, Output>,
{
    fn update_and_fetch(&mut self, changes: Changes) -> QueryResult<Output> {
        diesel::update(changes).set(changes).get_result(self)
    }
}

impl MigrationConnection for PgClient {
    fn setup(&mut self) -> QueryResult<usize> {
        sql_query(CREATE_MIGRATIONS_TABLE).execute(self)
    }

    fn read_search_path(&mut self) -> QueryResult<Option<String>> {
        let path = sql::<Text>("pg_catalog.current_setting('search_path')");
        diesel::select(path).get_result(self).map(Some)
    }

    fn set_search_path(&mut self, path: &str) -> QueryResult<()> {
        let set = sql_query("SELECT pg_catalog.set_config('search_path', $1, false)");
        set.bind::<Text, _>(path).execute(self).map(drop)
    }
}
