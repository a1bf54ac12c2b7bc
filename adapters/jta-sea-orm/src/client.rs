//! SeaORM's statements on a client of `jta-sqlx`, which sees each of them and its error.

use async_stream::try_stream;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use jta_sql::{IsolationLevel, NestedTransaction};
use jta_sqlx::jta_xa::XaResult;
use jta_sqlx::sqlx::{self, AssertSqlSafe};
use sea_orm::sea_query::Values;
use sea_orm::{DbBackend, DbErr, ExecResult, QueryResult, Statement};
use sea_query_sqlx::SqlxValues;

use crate::error::{exec_error, query_error};

#[derive(Debug)]
pub(crate) enum Client {
    #[cfg(feature = "postgres")]
    Postgres(jta_sqlx::AsyncPgClient),
    #[cfg(feature = "mysql")]
    MySql(jta_sqlx::AsyncMySqlClient),
}

/// Evaluates `$body` with the client of either database.
macro_rules! either {
    ($value:expr, $client:pat => $body:expr) => {
        match $value {
            #[cfg(feature = "postgres")]
            Client::Postgres($client) => $body,
            #[cfg(feature = "mysql")]
            Client::MySql($client) => $body,
        }
    };
}

macro_rules! query {
    ($statement:ident) => {
        sqlx::query_with(
            AssertSqlSafe($statement.sql),
            SqlxValues($statement.values.unwrap_or(Values(Vec::new()))),
        )
    };
}

impl Client {
    pub(crate) fn backend(&self) -> DbBackend {
        match self {
            #[cfg(feature = "postgres")]
            Self::Postgres(_) => DbBackend::Postgres,
            #[cfg(feature = "mysql")]
            Self::MySql(_) => DbBackend::MySql,
        }
    }

    pub(crate) fn share(&self) -> Self {
        match self {
            #[cfg(feature = "postgres")]
            Self::Postgres(client) => Self::Postgres(client.share()),
            #[cfg(feature = "mysql")]
            Self::MySql(client) => Self::MySql(client.share()),
        }
    }

    pub(crate) async fn begin(
        &self,
        level: Option<IsolationLevel>,
        read_only: Option<bool>,
    ) -> XaResult<NestedTransaction> {
        either!(self, client => client.begin_nested(level, read_only).await)
    }

    pub(crate) async fn execute(self, statement: Statement) -> Result<ExecResult, DbErr> {
        either!(self, mut client => query!(statement).execute(&mut client).await.map(Into::into))
            .map_err(exec_error)
    }

    pub(crate) async fn execute_unprepared(self, sql: &str) -> Result<ExecResult, DbErr> {
        let sql = sqlx::raw_sql(AssertSqlSafe(sql));
        either!(self, mut client => sql.execute(&mut client).await.map(Into::into))
            .map_err(exec_error)
    }

    pub(crate) async fn query_one(
        self,
        statement: Statement,
    ) -> Result<Option<QueryResult>, DbErr> {
        either!(self, mut client => {
            let row = query!(statement).fetch_optional(&mut client).await.map_err(query_error)?;
            Ok(row.map(Into::into))
        })
    }

    pub(crate) async fn query_all(self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
        either!(self, mut client => {
            let rows = query!(statement).fetch_all(&mut client).await.map_err(query_error)?;
            Ok(rows.into_iter().map(Into::into).collect())
        })
    }

    pub(crate) fn stream<'a>(
        self,
        statement: Statement,
    ) -> BoxStream<'a, Result<QueryResult, DbErr>> {
        either!(self, mut client => {
            let rows = try_stream! {
                for await row in query!(statement).fetch(&mut client) {
                    yield QueryResult::from(row.map_err(query_error)?);
                }
            };
            rows.boxed()
        })
    }
}
