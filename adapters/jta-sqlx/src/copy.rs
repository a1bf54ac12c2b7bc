//! `COPY` on PostgreSQL.

use std::io;
use std::ops::Deref;

use async_stream::{stream, try_stream};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use jta_sql::{CopyIn, CopyStep, CopySteps, Outcome, ResultStream, Statement, Stop, Text};
use sqlx::{Error, PgConnection, Postgres};
use sqlx_core::bytes::{Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::AsyncPgClient;
use crate::executor::refusal;
use crate::wire::{CopyOutStep, SqlxWire, failure};

type Running = Statement<SqlxWire<Postgres>>;

/// How many bytes [`PgCopyIn::read_from`] reads at a time.
const COPY_BUFFER: usize = 64 << 10;

impl AsyncPgClient {
    /// Starts a `COPY … FROM STDIN`. Cancelling closes the connection.
    ///
    /// # Errors
    /// If the driver fails it, or the client's transaction does not allow it.
    pub async fn copy_in_raw(&mut self, statement: &str) -> Result<PgCopyIn, Error> {
        let (running, sql) = (self.start_copy(statement).await?, statement.to_owned());
        let copy = CopyIn::begin(running, refusal, |running, steps| write(running, sql, steps));
        copy.await.map(PgCopyIn)
    }

    /// Starts a `COPY … TO STDOUT`, and returns its data. The [front page](crate#clients) says what
    /// other statements do while a stream is open. Cancelling closes the connection.
    ///
    /// # Errors
    /// If the driver fails it, which closes the connection, or the client's transaction does not
    /// allow it.
    pub async fn copy_out_raw(
        &mut self,
        statement: &str,
    ) -> Result<BoxStream<'static, Result<Bytes, Error>>, Error> {
        let mut running = self.start_copy(statement).await?;
        let (stop, wire) = (running.stop(), running.wire().map_err(refusal)?);
        let sql = statement.to_owned();
        let started = async {
            wire.start_copy_out(|connection| copy_out(connection, sql).boxed()).await?;
            wire.next_of_copy().await.transpose()
        };
        if let Err(error) = unless(&stop, started).await {
            return Err(fail(running, error).await);
        }
        let size = |bytes: &Result<Bytes, Error>| bytes.as_ref().map_or(0, Bytes::len);
        Ok(ResultStream::new(running, size, read).boxed())
    }

    async fn start_copy(&mut self, sql: &str) -> Result<Running, Error> {
        self.held = None;
        let mut statement = self.core.statement(Text::Run(sql)).await.map_err(refusal)?;
        statement.begin().await.map_err(refusal)?;
        Ok(statement)
    }
}

async fn unless<T>(stop: &Stop, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    stop.or(call).await.map_err(refusal).flatten()
}

async fn fail(statement: Running, error: Error) -> Error {
    let outcome = failure::<Postgres>(&error).map_or(Outcome::Neutral, Outcome::Failed);
    statement.finish_failed_copy(outcome).await.err().map_or(error, refusal)
}

/// The first step is empty, and tells that the copy has begun.
fn copy_out(
    mut connection: PgConnection,
    sql: String,
) -> impl Stream<Item = CopyOutStep<Postgres>> + Send {
    stream! {
        match connection.copy_out_raw(&sql).await {
            Ok(mut data) => {
                yield CopyOutStep::Data(Ok(Bytes::new()));
                while let Some(bytes) = data.next().await {
                    yield CopyOutStep::Data(bytes);
                }
            }
            Err(error) => yield CopyOutStep::Data(Err(error)),
        }
        yield CopyOutStep::End(connection);
    }
}

fn read(mut statement: Running) -> impl Stream<Item = Result<Bytes, Error>> + Send {
    // The wire keeps the driver's stream, and reads the rest before its next call.
    statement.allow_drop();
    try_stream! {
        let stop = statement.stop();
        let (wire, may_drop) = statement.wire_for_rows().map_err(refusal)?;
        *may_drop = true;
        let end = loop {
            match unless(&stop, async { wire.next_of_copy().await.transpose() }).await {
                Ok(Some(bytes)) => yield bytes,
                Ok(None) => break Ok(()),
                Err(error) => break Err(error),
            }
        };
        match end {
            Ok(()) => statement.finish(Outcome::Done).map_err(refusal)?,
            Err(error) => Err(fail(statement, error).await)?,
        }
    }
}

fn write(
    mut statement: Running,
    sql: String,
    mut steps: CopySteps,
) -> impl Stream<Item = Result<u64, Error>> + Send {
    stream! {
        let stop = statement.stop();
        let started = unless(&stop, async {
            statement.wire().map_err(refusal)?.connection().await?.copy_in_raw(&sql).await
        });
        let end = match started.await {
            Err(error) => Err(error),
            Ok(mut copy) => loop {
                yield Ok(0);
                match steps.next().await {
                    CopyStep::Data(bytes) => {
                        if let Err(error) = unless(&stop, copy.send(bytes)).await {
                            break Err(error);
                        }
                    }
                    CopyStep::Finish => break unless(&stop, copy.finish()).await.map(Ok),
                    CopyStep::Abort(message) => {
                        let aborted = unless(&stop, copy.abort(message.replace('\0', ""))).await;
                        break aborted.map(|()| Err(message));
                    }
                }
            },
        };
        yield match end {
            Ok(Ok(rows)) => statement.finish(Outcome::Done).map(|()| rows).map_err(refusal),
            Ok(Err(text)) => statement.finish_aborted_copy(&text).await.map(|()| 0).map_err(refusal),
            Err(error) => Err(fail(statement, error).await),
        };
    }
}

/// Takes the data of [`AsyncPgClient::copy_in_raw`]. Needs the feature `postgres`.
///
/// Until it is finished, this task's other statements on the connection fail, and so does the
/// commit. Dropping it unfinished closes the connection, and the transaction rolls back.
#[derive(Debug)]
#[must_use = "a copy stores nothing until it is finished"]
pub struct PgCopyIn(CopyIn<Error>);

impl PgCopyIn {
    /// Sends data, which need not end with a row. If cancelled, the next call sends the rest.
    ///
    /// # Errors
    /// If the connection is lost or the transaction is over. Bad data fails [`finish`](Self::finish).
    pub async fn send(&mut self, data: impl Deref<Target = [u8]>) -> Result<&mut Self, Error> {
        self.0.step(CopyStep::Data(Bytes::copy_from_slice(&data))).await?;
        Ok(self)
    }

    /// Sends all that `source` gives. If cancelled, an unknown part of it was sent.
    ///
    /// # Errors
    /// As for [`send`](Self::send), or the [`io::Error`] of `source`.
    pub async fn read_from(
        &mut self,
        mut source: impl AsyncRead + Unpin,
    ) -> Result<&mut Self, Error> {
        loop {
            let mut buffer = BytesMut::with_capacity(COPY_BUFFER);
            let count: io::Result<usize> = source.read_buf(&mut buffer).await;
            if count? == 0 {
                return Ok(self);
            }
            self.0.step(CopyStep::Data(buffer.freeze())).await?;
        }
    }

    /// Completes the copy, and returns the number of rows. Cancelling closes the connection.
    ///
    /// # Errors
    /// If the server refuses any of the data, or the transaction is over.
    pub async fn finish(mut self) -> Result<u64, Error> {
        self.0.step(CopyStep::Finish).await
    }

    /// Makes the copy fail, and keeps the connection. A transaction can then only roll back, or
    /// return to a savepoint. Cancelling closes the connection.
    ///
    /// # Errors
    /// If the server has refused some of the data already, or the connection is lost.
    pub async fn abort(mut self, message: impl Into<String>) -> Result<(), Error> {
        self.0.step(CopyStep::Abort(message.into())).await.map(drop)
    }
}
