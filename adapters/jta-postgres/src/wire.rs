use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use jta_sql::{Attempt, Failure, Reactor, Rows, Server, Url, Wire};
use jta_xa::XaResult;
use tokio_postgres::{Client, Error, SimpleQueryMessage};

use crate::cache::{StatementCache, Texts};
use crate::config::{Config, DriverConnection, server_failure};

/// A connection of `tokio-postgres`, which the `postgres` crate wraps too. Going beneath that crate
/// allows deadlines, and sending `BEGIN` together with the first statement.
#[expect(missing_debug_implementations, reason = "no application sees it")]
pub struct PgWire {
    // The client goes first, so that the transport says goodbye to the server when it is dropped.
    pub(crate) client: Client,
    pub(crate) cache: StatementCache,
    pub(crate) texts: Texts,
    pub(crate) transport: Transport,
    reactor: Reactor,
}

/// Moves a client's bytes while one of its calls is awaited. It is no task of its own, so a call
/// costs no switch, and dropping it closes the socket at once.
pub(crate) struct Transport(Result<Box<DriverConnection>, Failure>);

impl Transport {
    pub(crate) async fn drive<F: Future>(&mut self, call: F) -> F::Output {
        let mut call = pin!(call);
        poll_fn(|context| {
            self.poll(context);
            let polled = call.as_mut().poll(context);
            if polled.is_pending() {
                self.poll(context);
            }
            polled
        })
        .await
    }

    fn poll(&mut self, context: &mut Context<'_>) {
        if let Ok(connection) = &mut self.0
            && let Poll::Ready(end) = Pin::new(&mut **connection).poll(context)
        {
            // Dropping the connection fails the calls that wait for it.
            self.0 = Err(match end {
                Ok(()) => Failure::Lost("the server closed the connection".to_owned()),
                Err(error) => Failure::lost(&error),
            });
        }
    }

    /// What `error` says of the session, unless it is the driver's complaint about a value.
    pub(crate) fn failure(&self, error: &Error) -> Option<Failure> {
        server_failure(error).or_else(|| self.0.as_ref().err().cloned())
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        if let Ok(connection) = &mut self.0 {
            let _ = Pin::new(&mut **connection).poll(&mut Context::from_waker(Waker::noop()));
        }
    }
}

impl Wire for PgWire {
    type Config = Config;

    const SERVER: Server = Server::Postgres;

    fn configure(url: &Url) -> XaResult<Config> {
        Config::new(url)
    }

    async fn connect(config: &Config, attempt: Attempt) -> Result<Self, Failure> {
        let reactor = Reactor::choose()?;
        let (client, connection) = reactor.enter(config.connect(&attempt)).await??;
        let transport = Transport(Ok(Box::new(connection)));
        Ok(Self { client, cache: StatementCache::new(), texts: Texts::new(), transport, reactor })
    }

    async fn within<F: Future + Send>(limit: Duration, future: F) -> Option<F::Output> {
        Reactor::within(limit, future).await
    }

    fn fault(&self) -> Option<Failure> {
        self.reactor.fault()
    }

    async fn run(&mut self, sql: &str, limit: Duration) -> Result<Rows, Failure> {
        let call = self.transport.drive(self.client.simple_query(sql));
        let answer = self.reactor.timeout(limit, call).await?;
        let messages = answer.map_err(|error| {
            self.transport.failure(&error).unwrap_or_else(|| Failure::lost(&error))
        })?;
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(row),
            _ => None,
        });
        // A name in another encoding, of a transaction that is not ours, counts as empty.
        let text = |value: Result<Option<&str>, _>| value.ok().flatten().unwrap_or_default().into();
        Ok(rows.map(|row| (0..row.len()).map(|index| text(row.try_get(index))).collect()).collect())
    }
}
