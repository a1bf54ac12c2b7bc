//! The backend `Pg`, on the wire of `jta-postgres`.

#[cfg(feature = "async-postgres")]
pub(crate) mod asynchronous;
#[cfg(feature = "postgres")]
pub(crate) mod blocking;
mod parameters;
mod row;

use diesel::QueryResult;
use diesel::pg::Pg;
use diesel::query_builder::QueryFragment;
use diesel::result::{DatabaseErrorKind, Error};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use jta_postgres::orm::{self, Call, PgWire};
use jta_postgres::postgres::error::{DbError, ErrorPosition, Severity};
use jta_sql::{Client, Failure, Source};
use jta_xa::XaResult;

pub(crate) use self::parameters::KnownTypes;
use self::parameters::Parameters;
use self::row::PgRow;
use crate::driver::{Answer, Dialect, Driver, Query, Rows};
use crate::error::{Information, failed, refused};
use crate::shared::Shared;

fn source(url: &str) -> XaResult<Source<PgWire>> {
    let mut source = Source::new(url)?;
    // As on diesel's own connections. PgBouncer keeps this setting for each client.
    source.options.session_settings = Some("SET TIME ZONE 'UTC'");
    Ok(source)
}

impl Dialect for Pg {
    type Parameters = Parameters;

    fn bind(query: &dyn QueryFragment<Self>, _: &mut String) -> QueryResult<Parameters> {
        Parameters::of(query)
    }

    fn error_kind(state: &str, _: u16) -> DatabaseErrorKind {
        match state {
            "08000" | "08001" | "08004" | "08006" => DatabaseErrorKind::ClosedConnection,
            "23001" => DatabaseErrorKind::RestrictViolation,
            "23502" => DatabaseErrorKind::NotNullViolation,
            "23503" => DatabaseErrorKind::ForeignKeyViolation,
            "23505" => DatabaseErrorKind::UniqueViolation,
            "23514" => DatabaseErrorKind::CheckViolation,
            "23P01" => DatabaseErrorKind::ExclusionViolation,
            "25006" => DatabaseErrorKind::ReadOnlyTransaction,
            "40001" => DatabaseErrorKind::SerializationFailure,
            _ => DatabaseErrorKind::Unknown,
        }
    }
}

impl Driver<Pg> for PgWire {
    type Row = PgRow;

    fn batch<'a>(client: &'a Client<Self>, sql: &'a str) -> Answer<'a, ()> {
        Box::pin(orm::batch(client, sql).map_err(convert))
    }

    fn execute<'a>(
        client: &'a Client<Self>,
        shared: &'a Shared,
        query: Query<Pg>,
    ) -> Answer<'a, u64> {
        Box::pin(async move {
            let (types, values) = query.parameters.resolve(client, &shared.types).await?;
            let call = Call { sql: &query.sql, types: &types, values: &values, keep: query.keep };
            orm::execute(client, call).await.map_err(|error| shared.types.after(error))
        })
    }

    fn rows<'a>(
        client: &'a Client<Self>,
        shared: &'a Shared,
        query: Query<Pg>,
    ) -> Answer<'a, Rows<PgRow>> {
        Box::pin(async move {
            let (types, values) = query.parameters.resolve(client, &shared.types).await?;
            let call = Call { sql: &query.sql, types: &types, values: &values, keep: query.keep };
            let rows = orm::query(client, call).await.map_err(|error| shared.types.after(error))?;
            Ok(rows.map_ok(PgRow).map_err(convert).boxed())
        })
    }
}

fn convert(error: jta_postgres::Error) -> Error {
    match (error.as_db_error(), &error) {
        (Some(answer), _) => server_error(answer),
        (None, jta_postgres::Error::Transaction(refusal)) => refused(refusal.clone()),
        (None, jta_postgres::Error::Driver(cause)) if cause.is_closed() => {
            failed::<Pg>(&Failure::lost(cause))
        }
        (None, other) => failed::<Pg>(&Failure::Unfit(Failure::describe(other))),
    }
}

fn server_error(error: &DbError) -> Error {
    let kind = match error.parsed_severity() {
        Some(Severity::Fatal | Severity::Panic) => DatabaseErrorKind::ClosedConnection,
        _ => Pg::error_kind(error.code().code(), 0),
    };
    let information = Information {
        message: error.message().to_owned(),
        state: error.code().code().parse().ok(),
        details: error.detail().map(str::to_owned),
        hint: error.hint().map(str::to_owned),
        table: error.table().map(str::to_owned),
        column: error.column().map(str::to_owned),
        constraint: error.constraint().map(str::to_owned),
        position: match error.position() {
            Some(&ErrorPosition::Original(position)) => position.try_into().ok(),
            _ => None,
        },
    };
    Error::DatabaseError(kind, Box::new(information))
}
