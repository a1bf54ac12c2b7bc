//! Statements that outlast the call that starts them: streams of rows, and `COPY` in both
//! directions. The blocking and the async client wrap these.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use async_stream::{stream, try_stream};
use bytes::Bytes;
use futures_util::{SinkExt, Stream, StreamExt};
use jta_sql::{CopyIn, CopyStep, CopySteps, Failure, Outcome, ResultStream};
use jta_xa::{XaCode, XaError};
use postgres::types::{BorrowToSql, ToSql, Type};
use postgres::{Row, Statement};
use tokio_postgres::{Client, CopyInSink, CopyOutStream, RowStream};

use crate::Error;
use crate::statement::{Core, Form, Query, Request, start, typed};
use crate::wire::{PgWire, Transport};

type Running = jta_sql::Statement<PgWire>;
type DriverResult<T> = Result<T, postgres::Error>;

/// A row, or the count that follows the last.
#[derive(Debug)]
enum Step {
    Row(Row),
    End(Option<u64>),
}

/// The rows of a query.
#[derive(Debug)]
pub(crate) struct Rows {
    steps: ResultStream<Result<Step, Error>>,
    pub(crate) affected: Option<u64>,
}

impl Rows {
    pub(crate) async fn query<P: BorrowToSql>(
        core: &Core,
        query: Query<'_>,
        params: Vec<P>,
    ) -> Result<Self, Error> {
        let started = start(core, Request::Run(query), async |mut driver| {
            loop {
                let params = &params;
                let result = match driver.resolve(query, params.len()).await? {
                    Form::Prepared(prepared) => {
                        driver.client.query_raw(&prepared, borrowed(params)).await
                    }
                    Form::Typed(text, types) => {
                        let params = typed(borrowed(params), &types);
                        driver.client.query_typed_raw(&text, params).await
                    }
                };
                if !driver.may_repeat(query, &result) {
                    return result;
                }
            }
        });
        started.await.map(Self::new)
    }

    pub(crate) async fn query_typed<P: BorrowToSql>(
        core: &Core,
        sql: &str,
        params: Vec<(P, Type)>,
    ) -> Result<Self, Error> {
        let types: Vec<_> = params.iter().map(|(_, kind)| ((), kind.clone())).collect();
        let types = &types;
        let started = start(core, Request::text(sql), async |mut driver| {
            driver.resolve_typed(sql, types).await?;
            driver.client.query_typed_raw(sql, params).await
        });
        started.await.map(Self::new)
    }

    pub(crate) fn new((statement, rows): (Running, RowStream)) -> Self {
        let steps = stream! {
            let mut rows = pin!(rows);
            while let Some(row) = rows.next().await {
                yield row.map(Step::Row);
            }
            yield Ok(Step::End(rows.rows_affected()));
        };
        let size = |step: &Result<Step, Error>| match step {
            Ok(Step::Row(row)) => row.raw_size_bytes(),
            _ => 0,
        };
        let steps = ResultStream::new(statement, size, |statement| read(statement, steps));
        Self { steps, affected: None }
    }
}

fn borrowed<P: BorrowToSql>(params: &[P]) -> impl ExactSizeIterator<Item = &dyn ToSql> {
    params.iter().map(P::borrow_to_sql)
}

impl Stream for Rows {
    type Item = Result<Row, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            return Poll::Ready(match ready!(self.steps.poll_next_unpin(context)) {
                Some(Ok(Step::Row(row))) => Some(Ok(row)),
                Some(Ok(Step::End(affected))) => {
                    self.affected = affected;
                    continue;
                }
                Some(Err(error)) => Some(Err(error)),
                None => None,
            });
        }
    }
}

/// Moves the connection's bytes for `items`, and finishes the statement when they end.
fn read<T: Send>(
    mut statement: Running,
    items: impl Stream<Item = DriverResult<T>> + Send,
) -> impl Stream<Item = Result<T, Error>> + Send {
    // The driver skips what a dropped stream leaves, wherever that stops.
    statement.allow_drop();
    try_stream! {
        let (stop, mut items) = (statement.stop(), pin!(items));
        let (PgWire { transport, .. }, may_drop) = statement.wire_for_rows()?;
        *may_drop = true;
        let end = loop {
            match stop.or(transport.drive(items.next())).await {
                Ok(Some(Ok(item))) => yield item,
                Ok(Some(Err(error))) => break Err((failed(transport, &error), error.into())),
                Ok(None) => break Ok(()),
                Err(reason) => break Err((Outcome::Neutral, Error::Transaction(reason.into()))),
            }
        };
        match end {
            Ok(()) => statement.finish(Outcome::Done)?,
            Err((outcome, error)) => {
                statement.finish(outcome)?;
                Err(error)?;
            }
        }
    }
}

/// In the middle of a result, an error that is not the server's leaves the connection unusable.
fn failed(transport: &Transport, error: &postgres::Error) -> Outcome {
    Outcome::Failed(transport.failure(error).unwrap_or_else(|| Failure::lost(error)))
}

/// Makes one call of the driver for a copy. An error comes with what it means for the session.
async fn drive<T>(
    statement: &mut Running,
    call: impl AsyncFnOnce(&Client) -> DriverResult<T>,
) -> Result<T, (Outcome, Error)> {
    let stop = statement.stop();
    let wire = statement.wire().map_err(|error| (Outcome::Neutral, error.into()))?;
    match stop.or(wire.transport.drive(call(&wire.client))).await {
        Ok(result) => result.map_err(|error| (failed(&wire.transport, &error), error.into())),
        Err(reason) => Err((Outcome::Neutral, Error::Transaction(reason.into()))),
    }
}

async fn fail(statement: Running, (outcome, error): (Outcome, Error)) -> Error {
    statement.finish_failed_copy(outcome).await.err().map_or(error, Error::from)
}

async fn prepare(core: &Core, query: Query<'_>) -> Result<(Running, Statement), Error> {
    let resolve = start(core, Request::Run(query), async |mut driver| match driver.may_copy() {
        true => driver.resolve_copy(query).await.map(Some),
        false => Ok(None),
    });
    let (statement, prepared) = resolve.await?;
    let Some(prepared) = prepared else {
        statement.finish(Outcome::Neutral)?;
        let text = "behind a pooler, COPY works only inside a transaction: begin one";
        return Err(XaError::new(XaCode::PROTO, text).into());
    };
    Ok((statement, prepared))
}

/// The driver stops reading at a copy's last byte or its count. Outside a transaction the commit
/// comes after those, and may fail. What follows is the server's error, or no error of the server's.
fn late_error<T>(next: DriverResult<T>) -> DriverResult<()> {
    match next {
        Err(error) if error.as_db_error().is_some() || error.is_closed() => Err(error),
        _ => Ok(()),
    }
}

pub(crate) async fn copy_out(
    core: &Core,
    query: Query<'_>,
) -> Result<ResultStream<Result<Bytes, Error>>, Error> {
    let (mut statement, prepared) = prepare(core, query).await?;
    let data: CopyOutStream =
        match drive(&mut statement, async |client| client.copy_out(&prepared).await).await {
            Ok(data) => data,
            Err(error) => return Err(fail(statement, error).await),
        };
    let data = try_stream! {
        let mut data = pin!(data);
        while let Some(bytes) = data.next().await {
            yield bytes?;
        }
        // CommandComplete, then ReadyForQuery.
        late_error(data.next().await.transpose())?;
        late_error(data.next().await.transpose())?;
    };
    let size = |bytes: &Result<Bytes, Error>| bytes.as_ref().map_or(0, Bytes::len);
    Ok(ResultStream::new(statement, size, |statement| read(statement, data)))
}

pub(crate) async fn copy_in(core: &Core, query: Query<'_>) -> Result<CopyIn<Error>, Error> {
    let (statement, prepared) = prepare(core, query).await?;
    CopyIn::begin(statement, Error::from, |statement, steps| write(statement, prepared, steps))
        .await
}

fn write(
    mut statement: Running,
    prepared: Statement,
    mut steps: CopySteps,
) -> impl Stream<Item = Result<u64, Error>> + Send {
    stream! {
        let started = drive(&mut statement, async |client| client.copy_in(&prepared).await).await;
        // Behind a pooler the statement must be closed before the transaction ends.
        drop(prepared);
        let end = match started {
            Err(error) => Err(error),
            Ok(sink) => {
                let mut sink: Pin<Box<CopyInSink<Bytes>>> = Box::pin(sink);
                loop {
                    yield Ok(0);
                    match steps.next().await {
                        CopyStep::Data(bytes) => {
                            let send = async |_: &Client| sink.feed(bytes).await;
                            if let Err(error) = drive(&mut statement, send).await {
                                break Err(error);
                            }
                        }
                        CopyStep::Finish => {
                            let finish = async |_: &Client| {
                                let rows = sink.as_mut().finish().await?;
                                late_error(sink.as_mut().finish().await).map(|()| Ok(rows))
                            };
                            break drive(&mut statement, finish).await;
                        }
                        // Dropping the sink tells the server.
                        CopyStep::Abort(message) => break Ok(Err(message)),
                    }
                }
            }
        };
        yield match end {
            Ok(Ok(rows)) => statement.finish(Outcome::Done).map(|()| rows).map_err(Error::from),
            Ok(Err(message)) => {
                statement.finish_aborted_copy(&message).await.map(|()| 0).map_err(Error::from)
            }
            Err(error) => Err(fail(statement, error).await),
        };
    }
}
