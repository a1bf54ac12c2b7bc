//! The blocking client's streams of rows, and `COPY`.

use std::io::{self, BufRead, Read, Write};

use bytes::{Buf, Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt};
use jta_sql::{CopyIn, CopyStep, ResultStream, Runner};
use postgres::Row;
use postgres::fallible_iterator::FallibleIterator;
use postgres::types::{BorrowToSql, Type};

use crate::runtime::PgRunner;
use crate::transfer::{self, Rows};
use crate::{Error, PgClient, ToStatement};

/// How many bytes a [`CopyInWriter`] gathers before it sends them.
const COPY_BUFFER: usize = 64 << 10;

impl PgClient {
    /// Runs a statement, and returns its rows one by one.
    ///
    /// # Errors
    /// If the driver fails it, or the client's transaction does not allow it.
    pub fn query_raw<T: ?Sized + ToStatement, P: BorrowToSql, I: IntoIterator<Item = P>>(
        &mut self,
        statement: &T,
        params: I,
    ) -> Result<RowIter, Error> {
        let rows = Rows::query(&self.core, statement.query(), params.into_iter().collect());
        Ok(RowIter { rows: self.runner.block_on(rows)?, runner: self.runner.clone() })
    }

    /// Like [`query_raw`](Self::query_raw), without preparing: the types are given.
    ///
    /// # Errors
    /// If the driver fails it, or the client's transaction does not allow it.
    pub fn query_typed_raw<P: BorrowToSql, I: IntoIterator<Item = (P, Type)>>(
        &mut self,
        query: &str,
        params: I,
    ) -> Result<RowIter, Error> {
        let rows = Rows::query_typed(&self.core, query, params.into_iter().collect());
        Ok(RowIter { rows: self.runner.block_on(rows)?, runner: self.runner.clone() })
    }

    /// Starts a `COPY … FROM STDIN`.
    ///
    /// # Errors
    /// If the driver fails it, which closes the connection, or the client's transaction does not
    /// allow it.
    pub fn copy_in<T: ?Sized + ToStatement>(
        &mut self,
        statement: &T,
    ) -> Result<CopyInWriter, Error> {
        let copy = self.runner.block_on(transfer::copy_in(&self.core, statement.query()))?;
        Ok(CopyInWriter { copy, runner: self.runner.clone(), buffer: BytesMut::new() })
    }

    /// Starts a `COPY … TO STDOUT`.
    ///
    /// # Errors
    /// If the driver fails it, or the client's transaction does not allow it.
    pub fn copy_out<T: ?Sized + ToStatement>(
        &mut self,
        statement: &T,
    ) -> Result<CopyOutReader, Error> {
        let data = self.runner.block_on(transfer::copy_out(&self.core, statement.query()))?;
        Ok(CopyOutReader { data, runner: self.runner.clone(), rest: Bytes::new(), failure: None })
    }
}

/// The rows of [`PgClient::query_raw`], as a [`FallibleIterator`].
///
/// Other statements and the commit may run while it is open. They first read its remaining rows
/// into memory, and fail if those take more than 64 MiB. It may be dropped at any row.
#[derive(Debug)]
pub struct RowIter {
    rows: Rows,
    runner: PgRunner,
}

impl RowIter {
    /// How many rows the statement returned or changed, once the iterator has ended.
    pub fn rows_affected(&self) -> Option<u64> {
        self.rows.affected
    }
}

impl FallibleIterator for RowIter {
    type Item = Row;
    type Error = Error;

    fn next(&mut self) -> Result<Option<Row>, Error> {
        self.runner.block_on(self.rows.try_next())
    }
}

/// The data of [`PgClient::copy_out`]. Other statements treat it as they do a [`RowIter`]. Its
/// first [`io::Error`] holds an [`Error`].
#[derive(Debug)]
pub struct CopyOutReader {
    data: ResultStream<Result<Bytes, Error>>,
    runner: PgRunner,
    rest: Bytes,
    /// After an error, the end of the data must not look like that of a whole copy.
    failure: Option<String>,
}

impl Read for CopyOutReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl BufRead for CopyOutReader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if let Some(failure) = &self.failure {
            return Err(io::Error::other(failure.clone()));
        }
        while self.rest.is_empty() {
            let Some(bytes) = self.runner.block_on(self.data.next()) else { break };
            let bytes = bytes.inspect_err(|error| self.failure = Some(error.to_string()));
            self.rest = bytes.map_err(io::Error::other)?;
        }
        Ok(&self.rest)
    }

    fn consume(&mut self, count: usize) {
        self.rest.advance(count.min(self.rest.len()));
    }
}

/// Takes the data of [`PgClient::copy_in`]. Its [`io::Error`]s hold an [`Error`].
///
/// Until it is finished, this thread's other statements on the connection fail, and so does the
/// commit. Dropping it unfinished closes the connection, and the transaction rolls back.
#[derive(Debug)]
#[must_use = "a copy stores nothing until it is finished"]
pub struct CopyInWriter {
    copy: CopyIn<Error>,
    runner: PgRunner,
    buffer: BytesMut,
}

impl CopyInWriter {
    /// Completes the copy, and returns the number of rows.
    ///
    /// # Errors
    /// If the server refuses any of the data, or the transaction is over.
    pub fn finish(mut self) -> Result<u64, Error> {
        self.send()?;
        self.runner.block_on(self.copy.step(CopyStep::Finish))
    }

    /// Makes the copy fail, and keeps the connection. A transaction can then only roll back, or
    /// return to a savepoint.
    ///
    /// # Errors
    /// If the connection is lost, or the copy has failed already.
    pub fn abort(mut self, message: impl Into<String>) -> Result<(), Error> {
        self.runner.block_on(self.copy.step(CopyStep::Abort(message.into()))).map(drop)
    }

    fn send(&mut self) -> Result<(), Error> {
        let data = CopyStep::Data(self.buffer.split().freeze());
        self.runner.block_on(self.copy.step(data)).map(drop)
    }
}

impl Write for CopyInWriter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.buffer.len() >= COPY_BUFFER {
            self.flush()?;
        }
        let count = data.len().min(COPY_BUFFER);
        self.buffer.extend_from_slice(&data[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.send().map_err(io::Error::other)
    }
}
