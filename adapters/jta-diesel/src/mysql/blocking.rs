//! The blocking clients, on the wire of `jta-mysql`.

use diesel::associations::{HasTable, Identifiable};
use diesel::dsl::{Find, Update};
use diesel::mariadb::Mariadb;
use diesel::migration::{CREATE_MIGRATIONS_TABLE, MigrationConnection};
use diesel::mysql::Mysql;
use diesel::query_builder::{AsChangeset, AsQuery, IntoUpdateTarget};
use diesel::query_dsl::methods::{ExecuteDsl, FindDsl};
use diesel::query_dsl::{LoadQuery, UpdateAndFetchResults};
use diesel::result::Error;
use diesel::{QueryResult, RunQueryDsl, sql_query};
use futures_util::stream::{self, StreamExt};
use jta_mysql::mysql;
use jta_mysql::orm::{self, MySqlWire};
use jta_sql::{Client, Park};
use jta_xa::XaError;
use mysql_common::params::Params;

use super::declared::as_declared;
use super::{MySqlRow, row_count, source};
use crate::blocking::blocking;
use crate::driver::{Answer, Dialect, Driver, Query, Rows};
use crate::error::{failed, refused};
use crate::shared::Shared;

blocking! {
    backend = Mysql, wire = MySqlWire, runner = Park, row = MySqlRow, new = source,
    as_declared = as_declared;

    /// Opens XA connections to one MariaDB or MySQL database, for diesel's backend `Mysql`. Needs
    /// the feature `mysql`.
    pub struct MySqlSource;

    /// An XA connection to MariaDB or MySQL. Needs the feature `mysql`.
    pub struct MySqlConnection;

    /// Takes the place of `diesel::MysqlConnection`. The [front page](crate#what-differs) lists what
    /// differs. Needs the feature `mysql`.
    pub struct MySqlClient;
}

blocking! {
    backend = Mariadb, wire = MySqlWire, runner = Park, row = MySqlRow, new = source,
    as_declared = as_declared;

    /// Opens XA connections to one MariaDB database, for diesel's backend `Mariadb`. Needs the
    /// feature `mysql`.
    pub struct MariaDbSource;

    /// An XA connection to MariaDB. Needs the feature `mysql`.
    pub struct MariaDbConnection;

    /// Takes the place of `diesel::MariadbConnection`. The [front page](crate#what-differs) lists
    /// what differs. Needs the feature `mysql`.
    pub struct MariaDbClient;
}

impl<DB: Dialect<Parameters = Params>> Driver<DB> for MySqlWire {
    type Row = MySqlRow;

    fn batch<'a>(client: &'a Client<Self>, sql: &'a str) -> Answer<'a, ()> {
        Box::pin(async move { orm::batch(client, sql).map_err(convert::<DB>) })
    }

    fn execute<'a>(client: &'a Client<Self>, _: &'a Shared, query: Query<DB>) -> Answer<'a, u64> {
        Box::pin(async move {
            let answer = orm::execute(client, &query.sql, query.parameters, query.keep);
            answer.map(|(rows, affected)| row_count(rows.len(), affected)).map_err(convert::<DB>)
        })
    }

    fn rows<'a>(
        client: &'a Client<Self>,
        _: &'a Shared,
        query: Query<DB>,
    ) -> Answer<'a, Rows<MySqlRow>> {
        Box::pin(async move {
            let answer = orm::execute(client, &query.sql, query.parameters, query.keep);
            let (rows, _) = answer.map_err(convert::<DB>)?;
            Ok(stream::iter(rows).map(MySqlRow).map(Ok).boxed())
        })
    }
}

fn convert<DB: Dialect>(error: mysql::Error) -> Error {
    if let mysql::Error::IoError(cause) = &error
        && let Some(refusal) = cause.get_ref().and_then(|cause| cause.downcast_ref::<XaError>())
    {
        return refused(refusal.clone());
    }
    match orm::failure(&error) {
        Some(failure) => failed::<DB>(&failure),
        None => Error::SerializationError(Box::new(error)),
    }
}

macro_rules! saves_and_migrates {
    ($($client:ty),*) => {$(
        impl<'a, Changes, Output> UpdateAndFetchResults<Changes, Output> for $client
        where
            Changes: Copy + Identifiable + IntoUpdateTarget,
            Changes: AsChangeset<Target = <Changes as HasTable>::Table>,
            Changes::Table: FindDsl<Changes::Id>,
            Update<Changes, Changes>: AsQuery + ExecuteDsl<Self>,
            Find<Changes::Table, Changes::Id>: LoadQuery<'a, Self, Output>,
        {
            fn update_and_fetch(&mut self, changes: Changes) -> QueryResult<Output> {
                ExecuteDsl::execute(diesel::update(changes).set(changes), self)?;
                Changes::table().find(changes.id()).get_result(self)
            }
        }

        impl MigrationConnection for $client {
            fn setup(&mut self) -> QueryResult<usize> {
                sql_query(CREATE_MIGRATIONS_TABLE).execute(self)
            }
        }
    )*};
}

saves_and_migrates!(MySqlClient, MariaDbClient);
