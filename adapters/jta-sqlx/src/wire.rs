use std::io;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use jta_sql::{Attempt, Failure, Reactor, Rows, Server, Url, Wire};
use jta_xa::XaResult;
use sqlx::database::HasStatementCache;
use sqlx::error::DatabaseError;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Database, Either, Error, Row, SqlSafeStr};
use sqlx_core::bytes::Bytes;

use crate::executor::Query;

pub(crate) type Options<D> = <<D as Database>::Connection as Connection>::Options;
pub(crate) type Step<D> = Either<<D as Database>::QueryResult, <D as Database>::Row>;

/// What differs between the databases of sqlx.
pub(crate) trait Driver: Database + HasStatementCache {
    const SERVER: Server;

    /// The parameters that sqlx reads from a URL, beside those that [`Url`] does.
    const PARAMETERS: &[&str];

    /// Adds what `url` says to `options`, which hold its other parameters.
    fn configure(options: Options<Self>, url: &Url) -> XaResult<Options<Self>>;

    /// Adds the address and the password of `attempt`.
    fn for_attempt(options: Options<Self>, attempt: &Attempt) -> Options<Self>;

    fn failure(error: &dyn DatabaseError) -> Option<Failure>;

    /// Whether preparing the statement again would cure `error`.
    fn is_stale(error: &dyn DatabaseError) -> bool;

    fn text(row: &Self::Row, index: usize) -> Result<Option<Vec<u8>>, Error>;

    /// The bytes of all values.
    fn size(row: &Self::Row) -> usize;

    fn fetch(
        connection: &mut Self::Connection,
        query: Query<Self>,
    ) -> BoxStream<'_, Result<Step<Self>, Error>>;
}

/// A connection of sqlx.
pub(crate) struct SqlxWire<D: Driver> {
    /// It is there until the wire is dropped, unless `copy_out` or a raw connection has it.
    pub(crate) connection: Option<D::Connection>,
    /// A `COPY TO STDOUT`. sqlx cannot skip the rest of one whose stream is dropped, so the stream
    /// stays here until it has been read to its end.
    copy_out: Option<BoxStream<'static, CopyOutStep<D>>>,
    reactor: Reactor,
}

#[cfg_attr(not(feature = "postgres"), expect(dead_code))]
pub(crate) enum CopyOutStep<D: Database> {
    Data(Result<Bytes, Error>),
    End(D::Connection),
}

impl<D: Driver> SqlxWire<D> {
    pub(crate) async fn connection(&mut self) -> Result<&mut D::Connection, Error> {
        ready_connection(&mut self.connection, &mut self.copy_out).await
    }

    /// Gives the connection to the stream that `copy` makes, which must end by giving it back.
    #[cfg(feature = "postgres")]
    pub(crate) async fn start_copy_out(
        &mut self,
        copy: impl FnOnce(D::Connection) -> BoxStream<'static, CopyOutStep<D>>,
    ) -> Result<(), Error> {
        self.connection().await?;
        self.copy_out = self.connection.take().map(copy);
        Ok(())
    }

    #[cfg(feature = "postgres")]
    pub(crate) async fn next_of_copy(&mut self) -> Option<Result<Bytes, Error>> {
        next_of_copy(&mut self.connection, &mut self.copy_out).await
    }
}

async fn next_of_copy<D: Driver>(
    connection: &mut Option<D::Connection>,
    copy_out: &mut Option<BoxStream<'static, CopyOutStep<D>>>,
) -> Option<Result<Bytes, Error>> {
    match copy_out.as_mut()?.next().await {
        Some(CopyOutStep::Data(data)) => return Some(data),
        Some(CopyOutStep::End(returned)) => *connection = Some(returned),
        None => {}
    }
    *copy_out = None;
    None
}

/// Reads the rest of a copy that was dropped. An error in it goes to the call that comes next.
async fn ready_connection<'a, D: Driver>(
    connection: &'a mut Option<D::Connection>,
    copy_out: &mut Option<BoxStream<'static, CopyOutStep<D>>>,
) -> Result<&'a mut D::Connection, Error> {
    let mut failed = None;
    while let Some(data) = next_of_copy(connection, copy_out).await {
        failed = data.err().or(failed);
    }
    let connection = connection.as_mut().ok_or(Error::PoolClosed)?;
    let Some(error) = failed else { return Ok(connection) };
    // The driver may have miscounted the server's answers. It has not if it sees that of a query in
    // an aborted transaction.
    let probe = D::fetch(connection, Query::simple("SELECT 1".into_sql_str())).next().await;
    match probe {
        Some(Err(Error::Database(answer))) if answer.code().as_deref() == Some("25P02") => {
            Err(error)
        }
        _ => Err(Error::Protocol(format!("a COPY that was dropped has failed: {error}"))),
    }
}

impl<D: Driver> Drop for SqlxWire<D> {
    fn drop(&mut self) {
        // Says goodbye if that takes no waiting. Otherwise the server logs an aborted connection.
        let _ = self.connection.take().and_then(|connection| connection.close().now_or_never());
    }
}

/// What `error` says of the session, unless it is the driver's complaint about a value.
pub(crate) fn failure<D: Driver>(error: &Error) -> Option<Failure> {
    match error {
        Error::Database(cause) => D::failure(&**cause).or_else(|| Some(Failure::lost(error))),
        Error::Encode(_)
        | Error::Decode(_)
        | Error::ColumnDecode { .. }
        | Error::RowNotFound
        | Error::InvalidArgument(_) => None,
        _ => Some(Failure::lost(error)),
    }
}

fn connect_failure<D: Driver>(error: &Error) -> Failure {
    match error {
        // rustls reports a refused certificate as invalid data.
        Error::Io(cause) if cause.kind() != io::ErrorKind::InvalidData => Failure::lost(error),
        Error::Database(_) | Error::Protocol(_) => fatal::<D>(error),
        Error::Configuration(cause) if cause.to_string().contains("mysql-rsa") => Failure::Unfit(
            "the account logs in with caching_sha2_password or sha256_password, and the server \
             wants the password itself, as it does after each restart. That takes TLS or RSA: turn \
             on the feature `tls` of jta-sqlx and let the URL use it, or the feature `mysql-rsa` of \
             sqlx"
                .to_owned(),
        ),
        _ => Failure::Unfit(Failure::describe(error)),
    }
}

pub(crate) fn fatal<D: Driver>(error: &Error) -> Failure {
    failure::<D>(error).unwrap_or_else(|| Failure::lost(error))
}

impl<D: Driver> Wire for SqlxWire<D> {
    type Config = Options<D>;

    const SERVER: Server = D::SERVER;

    fn configure(url: &Url) -> XaResult<Options<D>> {
        let known = |name: &str| D::PARAMETERS.contains(&name.split('[').next().unwrap_or(name));
        if let Some((name, _)) = url.parameters.iter().find(|(name, _)| !known(name)) {
            return Err(Url::invalid(format!("unknown parameter {name:?}")));
        }
        // sqlx looks for a password file's entry as it reads a URL, so it needs the address too.
        let mut plain = url::Url::parse("sqlx://localhost").map_err(Url::invalid)?;
        let host = url.only_host()?;
        let port = host.port.to_string();
        let address = [
            ("host", Some(&host.name)),
            ("port", Some(&port)),
            ("user", url.user.as_ref()),
            ("dbname", url.database.as_ref()),
        ];
        let address = address.into_iter().filter_map(|(name, value)| Some((name, value?)));
        plain.query_pairs_mut().extend_pairs(address).extend_pairs(&url.parameters);
        let options = Options::<D>::from_url(&plain)
            .map_err(|_| Url::invalid("sqlx refuses the value of a parameter"))?;
        D::configure(options, url)
    }

    async fn connect(options: &Options<D>, attempt: Attempt) -> Result<Self, Failure> {
        let (reactor, options) = (Reactor::choose()?, D::for_attempt(options.clone(), &attempt));
        let connecting: BoxFuture<'_, _> = Box::pin(options.connect());
        let connected = reactor.enter(connecting).await?;
        let connection = connected.map_err(|error| connect_failure::<D>(&error))?;
        Ok(Self { connection: Some(connection), copy_out: None, reactor })
    }

    async fn within<F: Future + Send>(limit: Duration, future: F) -> Option<F::Output> {
        Reactor::within(limit, future).await
    }

    fn fault(&self) -> Option<Failure> {
        self.reactor.fault()
    }

    async fn drain(&mut self, limit: Duration) -> Result<Option<Failure>, Failure> {
        let connection = ready_connection(&mut self.connection, &mut self.copy_out);
        let drained = async {
            let (connection, mut first) = (connection.await?, None);
            // Each error is the answer to one message, so they come to an end.
            loop {
                match connection.flush().await {
                    Ok(()) => return Ok(first),
                    Err(error) if matches!(fatal::<D>(&error), Failure::Lost(_)) => {
                        return Err(error);
                    }
                    Err(error) => first = first.or(Some(fatal::<D>(&error))),
                }
            }
        };
        self.reactor.timeout(limit, drained).await?.map_err(|error| fatal::<D>(&error))
    }

    async fn run(&mut self, sql: &str, limit: Duration) -> Result<Rows, Failure> {
        let connection = ready_connection(&mut self.connection, &mut self.copy_out);
        let call = async {
            let query = Query::simple(AssertSqlSafe(sql).into_sql_str());
            let mut steps = D::fetch(connection.await?, query);
            let mut rows = Rows::new();
            while let Some(step) = steps.try_next().await? {
                if let Either::Right(row) = step {
                    let value = |index| D::text(&row, index).map(Option::unwrap_or_default);
                    rows.push((0..row.len()).map(value).collect::<Result<_, _>>()?);
                }
            }
            Ok(rows)
        };
        self.reactor.timeout(limit, call).await?.map_err(|error| fatal::<D>(&error))
    }
}
