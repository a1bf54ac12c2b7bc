//! What `jta-diesel` builds on: statements whose parameters are encoded already. That crate pins
//! the exact version of this one, and anything here may change in any release.

use bytes::BytesMut;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use jta_sql::Client;
use jta_xa::BoxError;
use postgres::Row;
use postgres::types::{IsNull, ToSql, Type, to_sql_checked};

pub use crate::runtime::PgRunner;
use crate::statement::{Form, Query, Request, call, start, typed};
use crate::transfer::Rows;
pub use crate::wire::PgWire;
use crate::{Error, PgClient};

/// A value in the server's binary form, or NULL.
#[derive(Debug)]
pub struct Encoded(pub Option<Vec<u8>>);

impl ToSql for Encoded {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        let Some(bytes) = &self.0 else { return Ok(IsNull::Yes) };
        out.extend_from_slice(bytes);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

/// One statement with its parameters.
#[derive(Debug, Clone, Copy)]
pub struct Call<'a> {
    /// Its text.
    pub sql: &'a str,
    /// The type of each parameter.
    pub types: &'a [Type],
    /// The value of each.
    pub values: &'a [Encoded],
    /// The session should keep it prepared.
    pub keep: bool,
}

/// A client with the driver's methods, for what the ORM has none.
pub fn client(core: Client<PgWire>, runner: PgRunner) -> PgClient {
    PgClient { runner, core }
}

/// Runs statements that semicolons separate, and drops their rows.
pub fn batch<'a>(core: &'a Client<PgWire>, sql: &'a str) -> BoxFuture<'a, Result<(), Error>> {
    Box::pin(call(core, Request::text(sql), async |driver| driver.client.batch_execute(sql).await))
}

/// Runs a statement, and returns the number of rows that it changed.
pub fn execute<'a>(core: &'a Client<PgWire>, what: Call<'a>) -> BoxFuture<'a, Result<u64, Error>> {
    let Call { sql, types, values, keep } = what;
    Box::pin(call(core, Request::text(sql), async move |mut driver| {
        loop {
            // No column is read, so a statement that is not kept needs no round trip to prepare it.
            let form =
                if keep { Some(driver.resolve_with_types(sql, types, true).await?) } else { None };
            let params: Vec<&(dyn ToSql + Sync)> = values.iter().map(|it| it as _).collect();
            let result = match form {
                Some(Form::Prepared(prepared)) => driver.client.execute(&prepared, &params).await,
                _ => {
                    let params = typed(params.into_iter(), types);
                    driver.client.execute_typed(sql, &params).await
                }
            };
            if !driver.may_repeat(Query::Text(sql), &result) {
                return result;
            }
        }
    }))
}

/// Runs a statement, and returns its rows one by one.
pub fn query<'a>(
    core: &'a Client<PgWire>,
    what: Call<'a>,
) -> BoxFuture<'a, Result<BoxStream<'static, Result<Row, Error>>, Error>> {
    let Call { sql, types, values, keep } = what;
    let started = start(core, Request::text(sql), async move |mut driver| {
        loop {
            let result = match driver.resolve_with_types(sql, types, keep).await? {
                Form::Prepared(prepared) => driver.client.query_raw(&prepared, values).await,
                Form::Typed(..) => {
                    driver.client.query_typed_raw(sql, typed(values.iter(), types)).await
                }
            };
            if !driver.may_repeat(Query::Text(sql), &result) {
                return result;
            }
        }
    });
    Box::pin(async { Ok(Rows::new(started.await?).boxed()) })
}
