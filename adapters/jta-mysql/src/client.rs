use std::io;

use filedescriptor::FileDescriptor;
use jta_sql::Outcome::{self, Done, Streaming};
use jta_sql::{Attempt, Caller, Failure, Park, Role, Runner, Server, Text as Sql};
use jta_xa::{XaCode, XaError, XaResult};
use mysql::prelude::{AsStatement, BinQuery, FromRow, Protocol, Queryable, TextQuery};
use mysql::{
    Binary, Conn, Error, FromRowError, MySqlError, Params, PooledConn, QueryResult,
    QueryWithParams, Result, Row, Statement, Text, from_row, from_row_opt,
};

use crate::config::{Config, failure};
use crate::wire::{MySqlWire, set_timeout};

jta_sql::blocking_adapter! {
    wire = MySqlWire, runner = Park, held = PooledConn;

    /// Opens XA connections to one MariaDB or MySQL database.
    #[doc(alias = "MysqlXADataSource", alias = "MariaDbDataSource")]
    pub struct MySqlSource;

    /// An XA connection to MariaDB or MySQL.
    #[doc(alias = "MysqlXAConnection")]
    pub struct MySqlConnection;

    /// Runs statements, through the driver's [`Queryable`].
    ///
    /// Inside a global transaction it refuses `BEGIN`, `COMMIT`, `ROLLBACK`, `XA` and
    /// `SET autocommit`; savepoints work. Once that transaction is over, every call fails. Outside
    /// one it is an ordinary connection. What the adapter refuses comes as an [`Error::IoError`]
    /// that holds an [`XaError`].
    ///
    /// Pass SQL as text: each connection prepares it once and keeps the statement from one borrow
    /// to the next, while a [`Statement`] is refused on any other connection of a pool.
    ///
    /// Every method reads its rows before it returns or calls a closure, except
    /// [`query_iter`](Self::query_iter) and [`exec_iter`](Self::exec_iter).
    pub struct MySqlClient;
}

impl MySqlSource {
    /// Opens a connection of the driver's own with this source's hosts, password and TLS settings.
    /// It takes part in no global transaction, and has no time limit once it is open.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if the server is out of reach; `XAER_RMERR` if it refuses.
    pub fn connect_plain(&self) -> XaResult<Conn> {
        Park.block_on(self.0.connect_plain(connect_plain))
    }
}

async fn connect_plain(
    config: &Config,
    attempt: Attempt,
) -> std::result::Result<(Conn, Option<Role>), Failure> {
    let needs_role = attempt.needs_role;
    let open = move |opts| {
        let mut connection = Conn::new(opts)?;
        let role = needs_role.then(|| connection.query_first(Role::query(Server::MySql)));
        set_timeout(&FileDescriptor::dup(&connection).map_err(io::Error::other)?, None)?;
        Ok((connection, role.transpose()?))
    };
    let (connection, role) = config.connect(attempt, open).await?;
    Ok((connection, role.map(|value: Option<Vec<u8>>| Role::parse(value)).transpose()?))
}

/// Whether the server cannot prepare a statement again, or has lost it.
pub(crate) fn is_stale(error: &Error) -> bool {
    matches!(error, Error::MySqlError(MySqlError { code: 1615 | 1243, .. }))
}

pub(crate) fn refusal(error: XaError) -> Error {
    Error::IoError(io::Error::other(error))
}

/// A statement's id means another statement on another connection, where the driver would run that.
fn check_owner(connection: &PooledConn, statement: &Statement) -> Result<()> {
    if statement.connection_id() == connection.connection_id() {
        return Ok(());
    }
    let text = "the statement was prepared on another connection: pass its text instead";
    Err(refusal(XaError::new(XaCode::INVAL, text)))
}

type Stream<'a, P> = QueryResult<'a, 'static, 'static, P>;

impl MySqlClient {
    /// Runs text and streams its rows. Until the result is dropped, this thread's other statements
    /// on the connection fail, those of other threads wait, and a commit rolls back.
    ///
    /// Generic code reaches [`Queryable::query_iter`] instead. After that one the connection stays
    /// busy until this client's next call, or its drop.
    ///
    /// # Errors
    /// If the driver fails it, or the client's transaction does not allow it.
    pub fn query_iter(&mut self, query: impl AsRef<str>) -> Result<Stream<'_, Text>> {
        let query = query.as_ref();
        let rows: Stream<'static, _> =
            self.call(Sql::Run(query), None, Streaming, |connection| {
                TextQuery::run(query, connection)
            })?;
        Ok(rows)
    }

    /// Runs a prepared statement and streams its rows, like [`query_iter`](Self::query_iter).
    ///
    /// # Errors
    /// If the driver fails it, or the client's transaction does not allow it.
    pub fn exec_iter(
        &mut self,
        statement: impl AsStatement,
        params: impl Into<Params>,
    ) -> Result<Stream<'_, Binary>> {
        let query = &*statement.as_statement(self)?;
        let rows: Stream<'static, _> =
            self.call(Sql::Hidden, Some(query), Streaming, |connection| {
                BinQuery::run(QueryWithParams { query, params }, connection)
            })?;
        Ok(rows)
    }

    /// Makes one call of the application.
    fn call<T>(
        &mut self,
        sql: Sql<'_>,
        prepared: Option<&Statement>,
        success: Outcome,
        call: impl FnOnce(PooledConn) -> Result<T>,
    ) -> Result<T> {
        self.held = None;
        run(self.runner, &self.core, sql, prepared, success, call)
    }

    fn query_rows(&mut self, query: impl AsRef<str>, most: usize) -> Result<Vec<Row>> {
        let query = query.as_ref();
        self.call(Sql::Run(query), None, Done, |mut connection| {
            read(connection.query_iter(query)?, most)
        })
    }

    fn exec_rows(
        &mut self,
        statement: impl AsStatement,
        params: impl Into<Params>,
        most: usize,
    ) -> Result<Vec<Row>> {
        let statement = &*statement.as_statement(self)?;
        self.call(Sql::Hidden, Some(statement), Done, |mut connection| {
            read(connection.exec_iter(statement, params)?, most)
        })
    }
}

pub(crate) fn run<T>(
    runner: Park,
    core: &jta_sql::Client<MySqlWire>,
    sql: Sql<'_>,
    prepared: Option<&Statement>,
    success: Outcome,
    call: impl FnOnce(PooledConn) -> Result<T>,
) -> Result<T> {
    let mut statement = runner.block_on(core.statement(sql)).map_err(refusal)?;
    let wire = statement.wire().map_err(refusal)?;
    wire.reader = matches!(success, Streaming).then(Caller::current);
    let connection = wire.take(None);
    if let (Ok(connection), Some(prepared)) = (&connection, prepared)
        && let Err(error) = check_owner(connection, prepared)
    {
        statement.finish(Outcome::Neutral).map_err(refusal)?;
        return Err(error);
    }
    let result = connection.and_then(call);
    let outcome = match &result {
        Ok(_) => success,
        // Closing the statement takes it out of the driver's cache.
        Err(error) if prepared.is_some() && is_stale(error) => {
            if let (Ok(wire), Some(prepared)) = (statement.wire(), prepared) {
                let _ = wire.take(None).and_then(|mut own| own.close(prepared.clone()));
            }
            failure(error).map_or(Outcome::Neutral, Outcome::Stale)
        }
        Err(error) => failure(error).map_or(Outcome::Neutral, Outcome::Failed),
    };
    statement.finish(outcome).map_err(refusal)?;
    result
}

/// Keeps the first rows of the first result. It reads all the others too, since the driver would
/// drop an error among them, and that may be the deadlock that has ended the branch.
pub(crate) fn read<P: Protocol>(
    mut results: QueryResult<'_, '_, '_, P>,
    mut most: usize,
) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    while let Some(result) = results.iter() {
        for row in result {
            let row = row?;
            if rows.len() < most {
                rows.push(row);
            }
        }
        most = 0;
    }
    Ok(rows)
}

/// Overrides the methods of one protocol that the driver builds on its stream of rows.
macro_rules! buffered {
    (
        $rows:ident($($argument:ident: $type:ident: $bound:path),*), [$($fold_order:ident),*]:
        $first:ident, $first_opt:ident, $fold:ident, $fold_opt:ident, $drop:ident
    ) => {
        fn $first<T: FromRow, $($type: $bound),*>(
            &mut self,
            $($argument: $type),*
        ) -> Result<Option<T>> {
            Ok(self.$rows($($argument,)* 1)?.pop().map(from_row))
        }

        fn $first_opt<T: FromRow, $($type: $bound),*>(
            &mut self,
            $($argument: $type),*
        ) -> Result<Option<Converted<T>>> {
            Ok(self.$rows($($argument,)* 1)?.pop().map(from_row_opt))
        }

        fn $fold<$($fold_order),*>(&mut self, $($argument: $type,)* init: U, f: F) -> Result<U>
        where
            $($type: $bound,)*
            T: FromRow,
            F: FnMut(U, T) -> U,
        {
            Ok(self.$rows($($argument,)* usize::MAX)?.into_iter().map(from_row).fold(init, f))
        }

        fn $fold_opt<$($fold_order),*>(&mut self, $($argument: $type,)* init: U, f: F) -> Result<U>
        where
            $($type: $bound,)*
            T: FromRow,
            F: FnMut(U, Converted<T>) -> U,
        {
            Ok(self.$rows($($argument,)* usize::MAX)?.into_iter().map(from_row_opt).fold(init, f))
        }

        fn $drop<$($type: $bound),*>(&mut self, $($argument: $type),*) -> Result<()> {
            self.$rows($($argument,)* 0).map(drop)
        }
    };
}

type Converted<T> = std::result::Result<T, FromRowError>;

impl Queryable for MySqlClient {
    buffered!(query_rows(query: Q: AsRef<str>), [T, F, Q, U]:
        query_first, query_first_opt, query_fold, query_fold_opt, query_drop);
    buffered!(exec_rows(statement: S: AsStatement, params: P: Into<Params>), [T, S, P, U, F]:
        exec_first, exec_first_opt, exec_fold, exec_fold_opt, exec_drop);

    // The trait's signature makes these results borrow from the client, which must therefore hold
    // the driver's connection.
    fn query_iter<Q: AsRef<str>>(&mut self, query: Q) -> Result<QueryResult<'_, '_, '_, Text>> {
        let (query, held) = (query.as_ref(), &mut self.held);
        *held = None;
        run(self.runner, &self.core, Sql::Run(query), None, Streaming, |own| {
            held.insert(own).query_iter(query)
        })
    }

    fn exec_iter<S, P>(
        &mut self,
        statement: S,
        params: P,
    ) -> Result<QueryResult<'_, '_, '_, Binary>>
    where
        S: AsStatement,
        P: Into<Params>,
    {
        let (statement, held) = (&*statement.as_statement(self)?, &mut self.held);
        *held = None;
        run(self.runner, &self.core, Sql::Hidden, Some(statement), Streaming, |connection| {
            held.insert(connection).exec_iter(statement, params)
        })
    }

    fn prep<Q: AsRef<str>>(&mut self, query: Q) -> Result<Statement> {
        let query = query.as_ref();
        self.call(Sql::Prepare(query), None, Done, |mut connection| connection.prep(query))
    }

    fn close(&mut self, statement: Statement) -> Result<()> {
        self.call(Sql::Hidden, Some(&statement), Done, |mut own| own.close(statement.clone()))
    }

    fn exec_batch<S, P, I>(&mut self, statement: S, params: I) -> Result<()>
    where
        S: AsStatement,
        P: Into<Params>,
        I: IntoIterator<Item = P>,
    {
        let statement = &*statement.as_statement(self)?;
        // The iterator is the application's, and may use another client of this connection.
        let params: Vec<Params> = params.into_iter().map(Into::into).collect();
        // The driver drops the rows of a batch, and any error among them.
        self.call(Sql::Hidden, Some(statement), Streaming, |mut own| {
            own.exec_batch(statement, params)
        })
    }
}
