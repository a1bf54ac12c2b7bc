//! A connection of `mysql_async`, the driver beneath diesel-async.

use std::time::Duration;

use futures_util::FutureExt;
use jta_sql::{Attempt, Failure, Reactor, Rows, Server, Url, Wire};
use jta_xa::XaResult;
use mysql_async::prelude::Queryable;
use mysql_async::{ChangeUserOpts, Conn, DriverError, Error, Value};

use super::config::{Config, failure};

pub(crate) struct AsyncMySqlWire {
    /// It is there until the wire is dropped.
    connection: Option<Conn>,
    reactor: Reactor,
}

impl AsyncMySqlWire {
    pub(super) fn connection(&mut self) -> Result<&mut Conn, Error> {
        open(&mut self.connection)
    }
}

fn open(connection: &mut Option<Conn>) -> Result<&mut Conn, Error> {
    connection.as_mut().ok_or_else(|| DriverError::ConnectionClosed.into())
}

fn fatal(error: &Error) -> Failure {
    failure(error).unwrap_or_else(|| Failure::lost(error))
}

impl Wire for AsyncMySqlWire {
    type Config = Config;

    const SERVER: Server = Server::MySql;

    fn configure(url: &Url) -> XaResult<Config> {
        Config::new(url)
    }

    async fn connect(config: &Config, attempt: Attempt) -> Result<Self, Failure> {
        let reactor = Reactor::choose()?;
        let connection = reactor.enter(config.connect(&attempt)).await??;
        Ok(Self { connection: Some(connection), reactor })
    }

    async fn within<F: Future + Send>(limit: Duration, future: F) -> Option<F::Output> {
        Reactor::within(limit, future).await
    }

    fn fault(&self) -> Option<Failure> {
        self.reactor.fault()
    }

    async fn run(&mut self, sql: &str, limit: Duration) -> Result<Rows, Failure> {
        let connection = &mut self.connection;
        let call = async {
            let (mut results, mut rows) = (open(connection)?.query_iter(sql).await?, Rows::new());
            while !results.is_empty() {
                let values = |row: mysql_async::Row| {
                    let bytes =
                        |value| if let Value::Bytes(bytes) = value { bytes } else { Vec::new() };
                    row.unwrap_raw().into_iter().flatten().map(bytes).collect()
                };
                rows.extend(results.next().await?.map(values));
            }
            // A result counts as empty while the error of a later statement still waits in it.
            results.drop_result().await.map(|()| rows)
        };
        self.reactor.timeout(limit, call).await?.map_err(|error| fatal(&error))
    }

    async fn reset(&mut self, limit: Duration) -> Result<bool, Failure> {
        let connection = &mut self.connection;
        // Unlike COM_RESET_CONNECTION, this also returns to the database of the URL.
        let call = async { open(connection)?.change_user(ChangeUserOpts::default()).await };
        match self.reactor.timeout(limit, call).await? {
            Ok(()) => Ok(true),
            // The password may have changed since the connection was opened.
            Err(Error::Server(_)) => Ok(false),
            Err(error) => Err(fatal(&error)),
        }
    }
}

impl Drop for AsyncMySqlWire {
    fn drop(&mut self) {
        // The driver's own drop would keep the socket open in a task, until a running statement has
        // ended. This says goodbye if that takes no waiting, and closes the socket either way.
        let _ =
            self.connection.take().and_then(|connection| connection.disconnect().now_or_never());
    }
}
