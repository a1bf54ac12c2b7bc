//! The async client's streams of rows, and `COPY`.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{Sink, Stream, StreamExt};
use jta_sql::{CopyIn, CopyStep, ResultStream};
use postgres::Row;
use postgres::types::{BorrowToSql, Type};

use crate::transfer::{self, Rows};
use crate::{AsyncPgClient, Error, ToStatement};

impl AsyncPgClient {
    /// Runs a statement, and returns its rows one by one.
    ///
    /// # Errors
    /// If the driver fails it, or the client's transaction does not allow it.
    pub async fn query_raw<T: ?Sized + ToStatement, P: BorrowToSql, I: IntoIterator<Item = P>>(
        &self,
        statement: &T,
        params: I,
    ) -> Result<RowStream, Error> {
        let params = params.into_iter().collect();
        Rows::query(&self.core, statement.query(), params).await.map(RowStream)
    }

    /// Like [`query_raw`](Self::query_raw), without preparing: the types are given.
    ///
    /// # Errors
    /// If the driver fails it, or the client's transaction does not allow it.
    pub async fn query_typed_raw<P: BorrowToSql, I: IntoIterator<Item = (P, Type)>>(
        &self,
        query: &str,
        params: I,
    ) -> Result<RowStream, Error> {
        let params = params.into_iter().collect();
        Rows::query_typed(&self.core, query, params).await.map(RowStream)
    }

    /// Starts a `COPY … FROM STDIN`.
    ///
    /// # Errors
    /// If the driver fails it, which closes the connection, or the client's transaction does not
    /// allow it.
    pub async fn copy_in<T: ?Sized + ToStatement>(
        &self,
        statement: &T,
    ) -> Result<CopyInSink, Error> {
        let copy = transfer::copy_in(&self.core, statement.query()).await?;
        Ok(CopyInSink { copy, closing: false })
    }

    /// Starts a `COPY … TO STDOUT`.
    ///
    /// # Errors
    /// If the driver fails it, or the client's transaction does not allow it.
    pub async fn copy_out<T: ?Sized + ToStatement>(
        &self,
        statement: &T,
    ) -> Result<CopyOutStream, Error> {
        transfer::copy_out(&self.core, statement.query()).await.map(CopyOutStream)
    }
}

/// The rows of [`AsyncPgClient::query_raw`]. Needs the feature `tokio`.
///
/// Other statements and the commit may run while it is open. They first read its remaining rows
/// into memory, and fail if those take more than 64 MiB. It may be dropped at any time.
#[derive(Debug)]
pub struct RowStream(Rows);

impl RowStream {
    /// How many rows the statement returned or changed, once the stream has ended.
    pub fn rows_affected(&self) -> Option<u64> {
        self.0.affected
    }
}

impl Stream for RowStream {
    type Item = Result<Row, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

/// The data of [`AsyncPgClient::copy_out`]. Other statements treat it as they do a [`RowStream`].
/// Needs the feature `tokio`.
#[derive(Debug)]
pub struct CopyOutStream(ResultStream<Result<Bytes, Error>>);

impl Stream for CopyOutStream {
    type Item = Result<Bytes, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

/// Takes the data of [`AsyncPgClient::copy_in`]. Closing the sink finishes the copy. Needs the
/// feature `tokio`.
///
/// Until it is finished, this task's other statements on the connection fail, and so does the
/// commit. Dropping it unfinished closes the connection, and the transaction rolls back.
#[derive(Debug)]
#[must_use = "a copy stores nothing until it is finished"]
pub struct CopyInSink {
    copy: CopyIn<Error>,
    closing: bool,
}

impl CopyInSink {
    /// Completes the copy, and returns the number of rows. Cancelling closes the connection.
    ///
    /// # Errors
    /// If the server refuses any of the data, or the transaction is over.
    pub async fn finish(mut self) -> Result<u64, Error> {
        self.copy.step(CopyStep::Finish).await
    }

    /// Makes the copy fail, and keeps the connection. A transaction can then only roll back, or
    /// return to a savepoint. Cancelling closes the connection.
    ///
    /// # Errors
    /// If the connection is lost, or the copy has failed already.
    pub async fn abort(mut self, message: impl Into<String>) -> Result<(), Error> {
        self.copy.step(CopyStep::Abort(message.into())).await.map(drop)
    }
}

impl Sink<Bytes> for CopyInSink {
    type Error = Error;

    fn poll_ready(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.poll_flush(context)
    }

    fn start_send(mut self: Pin<&mut Self>, data: Bytes) -> Result<(), Error> {
        self.copy.start(CopyStep::Data(data))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.copy.poll_answer(context).map_ok(drop)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        if !self.closing {
            ready!(self.copy.poll_answer(context))?;
            self.copy.start(CopyStep::Finish)?;
            self.closing = true;
        }
        self.poll_flush(context)
    }
}
