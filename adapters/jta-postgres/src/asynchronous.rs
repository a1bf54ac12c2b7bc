pub(crate) mod streams;

use std::future::poll_fn;
use std::pin::pin;

use futures_util::future::{Either, select};
use jta_sql::{Attempt, Failure, Role, Server};
use jta_xa::XaResult;
use tokio_postgres::error::DbError;
use tokio_postgres::{AsyncMessage, Client};

use crate::config::{Config, DriverConnection, role};
use crate::methods::methods;
use crate::wire::PgWire;

jta_sql::async_adapter! {
    wire = PgWire, begin = transaction;

    /// The async twin of [`PgSource`](crate::PgSource), for tokio. Needs the feature
    /// `tokio`.
    pub struct AsyncPgSource;

    /// An async XA connection to PostgreSQL. Needs the feature `tokio`.
    pub struct AsyncPgConnection;

    /// The async twin of [`PgClient`](crate::PgClient), with the methods of
    /// [`tokio_postgres::Client`]. Needs the feature `tokio`.
    ///
    /// # Cancellation
    ///
    /// Dropping the future of any method after its statement was sent closes the connection. A
    /// transaction then rolls back; a statement outside one may or may not have taken effect.
    pub struct AsyncPgClient;
}

impl AsyncPgSource {
    /// Opens a client of the driver's own with this source's hosts, password and TLS settings, and
    /// spawns its connection on the current runtime. It takes part in no global transaction.
    /// Cancelling closes the half-open connection.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if the server is out of reach; `XAER_RMERR` if it refuses.
    pub async fn connect_plain(&self) -> XaResult<Client> {
        let (client, connection) = self.0.connect_plain(connect_plain).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    /// Like [`connect_plain`](Self::connect_plain), and calls `on_notice` with each notice or
    /// warning of the server. The call comes before the answer that follows the notice.
    ///
    /// # Errors
    /// As for [`connect_plain`](Self::connect_plain).
    pub async fn connect_plain_with_notices(
        &self,
        mut on_notice: impl FnMut(DbError) + Send + 'static,
    ) -> XaResult<Client> {
        let (client, mut connection) = self.0.connect_plain(connect_plain).await?;
        tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await
            {
                if let AsyncMessage::Notice(notice) = message {
                    on_notice(notice);
                }
            }
        });
        Ok(client)
    }
}

async fn connect_plain(
    config: &Config,
    attempt: Attempt,
) -> Result<((Client, DriverConnection), Option<Role>), Failure> {
    if tokio::runtime::Handle::try_current().is_err() {
        return Err(Failure::Unfit("the driver needs a tokio runtime".to_owned()));
    }
    let (client, mut connection) = config.connect(&attempt).await?;
    if !attempt.needs_role {
        return Ok(((client, connection), None));
    }
    let query = Role::query(Server::Postgres);
    let found = match select(pin!(client.simple_query(query)), &mut connection).await {
        Either::Left((answer, _)) => role(answer)?,
        Either::Right(_) => return Err(Failure::Lost("the server hung up".to_owned())),
    };
    Ok(((client, connection), Some(found)))
}

macro_rules! wait {
    ($client:ident, $future:expr) => {
        $future.await
    };
}

methods!(AsyncPgClient, [async], [], wait);
