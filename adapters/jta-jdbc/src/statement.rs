//! The application's work on a connection, for the blocking and the async client.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use jta_xa::Gate;

use crate::frame::{Operation, Reader, Request};
use crate::session::Session;
use crate::{Error, Row, ToValue, Value};

/// The number of a cursor that has no rows left.
const NO_CURSOR: i64 = 0;

#[derive(Debug)]
pub(crate) struct Statements {
    pub(crate) session: Arc<Session>,
    /// The branch that the client belongs to. The helper compares it with the association just
    /// before each statement, on the thread that also ends associations.
    owner: i64,
    /// Last, since dropping it gives the connection back.
    gate: Gate,
}

fn bind(request: Request, parameters: &[&dyn ToValue]) -> Request {
    let request = request.count(parameters.len());
    parameters.iter().fold(request, |request, parameter| parameter.to_value().write(request))
}

impl Statements {
    pub(crate) fn new(session: Arc<Session>, gate: Gate) -> Self {
        Self { owner: session.association(), session, gate }
    }

    fn request(&self, operation: Operation) -> Request {
        self.session.request(operation).long(self.owner)
    }

    async fn run_by(&self, deadline: Instant, request: Request) -> Result<Reader, Error> {
        self.gate.check().map_err(Error::refused)?;
        self.session.call(request, deadline).reply().await
    }

    async fn run(&self, request: Request) -> Result<Reader, Error> {
        self.run_by(Instant::now() + self.session.source.settings().statement_timeout, request)
            .await
    }

    pub(crate) async fn execute(&self, sql: &str, values: &[&dyn ToValue]) -> Result<u64, Error> {
        let request = bind(self.request(Operation::Execute).bytes(sql), values);
        Ok(self.run(request).await?.long()?.cast_unsigned())
    }

    pub(crate) async fn execute_batch(
        &self,
        sql: &str,
        sets: &[impl AsRef<[Value]>],
    ) -> Result<u64, Error> {
        let request = self.request(Operation::ExecuteBatch).bytes(sql).count(sets.len());
        let request = sets.iter().map(AsRef::as_ref).fold(request, |request, set| {
            set.iter().fold(request.count(set.len()), |request, value| value.write(request))
        });
        Ok(self.run(request).await?.long()?.cast_unsigned())
    }

    pub(crate) async fn open(
        &self,
        sql: &str,
        values: &[&dyn ToValue],
    ) -> Result<Cursor<'_>, Error> {
        let mut reply = self.run(bind(self.request(Operation::Query).bytes(sql), values)).await?;
        let columns = reply.texts()?.into();
        let mut cursor =
            Cursor { statements: self, columns, batch: VecDeque::new(), number: NO_CURSOR };
        cursor.read_batch(reply)?;
        Ok(cursor)
    }

    pub(crate) async fn query(
        &self,
        sql: &str,
        values: &[&dyn ToValue],
    ) -> Result<Vec<Row>, Error> {
        let (mut cursor, mut rows) = (self.open(sql, values).await?, Vec::new());
        while let Some(row) = cursor.next().await? {
            rows.push(row);
        }
        Ok(rows)
    }

    pub(crate) async fn query_opt(
        &self,
        sql: &str,
        values: &[&dyn ToValue],
    ) -> Result<Option<Row>, Error> {
        let mut cursor = self.open(sql, values).await?;
        match (cursor.next().await?, cursor.next().await?) {
            (row, None) => Ok(row),
            _ => Err(Error::invalid("the query gave more than one row")),
        }
    }

    pub(crate) async fn query_one(&self, sql: &str, values: &[&dyn ToValue]) -> Result<Row, Error> {
        self.query_opt(sql, values).await?.ok_or_else(|| Error::invalid("the query gave no row"))
    }

    pub(crate) async fn begin(&self) -> Result<(), Error> {
        let request = self.request(Operation::BeginLocal);
        self.run_by(self.session.network_deadline(), request).await.map(drop)
    }

    pub(crate) async fn end(&self, commit: bool) -> Result<(), Error> {
        let request = self.request(Operation::EndLocal).boolean(commit);
        self.run_by(self.session.network_deadline(), request).await.map(drop)
    }
}

/// The rows of a query: one batch here, and the rest in the JVM or the database.
#[derive(Debug)]
pub(crate) struct Cursor<'a> {
    statements: &'a Statements,
    pub(crate) columns: Arc<[String]>,
    batch: VecDeque<Row>,
    number: i64,
}

impl Cursor<'_> {
    fn read_batch(&mut self, mut reply: Reader) -> Result<(), Error> {
        while reply.boolean()? {
            let values = self.columns.iter().map(|_| Value::read(&mut reply));
            let values = values.collect::<Result<_, _>>()?;
            self.batch.push_back(Row::new(Arc::clone(&self.columns), values));
        }
        self.number = reply.long()?;
        Ok(())
    }

    /// After an error it has no more rows.
    pub(crate) async fn next(&mut self) -> Result<Option<Row>, Error> {
        while self.batch.is_empty() && self.number != NO_CURSOR {
            let request = self.statements.request(Operation::Fetch).long(self.number);
            let fetched = self.statements.run(request).await;
            fetched.and_then(|reply| self.read_batch(reply)).inspect_err(|_| self.close())?;
        }
        Ok(self.batch.pop_front())
    }

    fn close(&mut self) {
        let (number, session) =
            (std::mem::replace(&mut self.number, NO_CURSOR), &self.statements.session);
        self.batch.clear();
        if number != NO_CURSOR {
            session.notify(session.request(Operation::CloseCursor).long(number));
        }
    }
}

impl Drop for Cursor<'_> {
    fn drop(&mut self) {
        self.close();
    }
}
