use std::io;
use std::net::{IpAddr, Shutdown};
use std::sync::Arc;
use std::time::Duration;

use filedescriptor::FileDescriptor;
use jta_sql::{Attempt, Caller, Failure, Park, Rows, Server, SocketShutdown, Url, Wire};
use jta_xa::XaResult;
use mysql::prelude::Queryable;
use mysql::{ChangeUserOpts, Pool, PooledConn, Value};
use socket2::SockRef;

use crate::config::{Config, timed_failure};

/// A connection of the `mysql` driver.
#[expect(missing_debug_implementations, reason = "no application sees it")]
pub struct MySqlWire {
    /// Holds just this connection, and never opens another. The driver's stream of rows can own a
    /// pooled connection and gives it back when dropped, so it need not borrow from under our lock.
    pool: Pool,
    /// A second handle on the socket, to change its timeout and to shut it.
    socket: Arc<FileDescriptor>,
    timeout: Option<Duration>,
    /// Who got the last result, unless that is known to be dropped.
    pub(crate) reader: Option<Caller>,
}

/// Sets how long the socket may take for one read or write.
pub(crate) fn set_timeout(socket: &FileDescriptor, timeout: Option<Duration>) -> io::Result<()> {
    SockRef::from(socket).set_read_timeout(timeout)?;
    SockRef::from(socket).set_write_timeout(timeout)
}

impl MySqlWire {
    /// The driver's connection, for a call that may take up to `timeout` between two packets.
    pub(crate) fn take(&mut self, timeout: Option<Duration>) -> mysql::Result<PooledConn> {
        let connection = self.pool.try_get_conn(Duration::ZERO)?;
        if self.timeout != timeout {
            set_timeout(&self.socket, timeout)?;
            self.timeout = timeout;
        }
        Ok(connection)
    }

    fn query(&mut self, sql: &str, limit: Duration) -> mysql::Result<Rows> {
        let mut connection = self.take(Some(limit))?;
        let mut results = connection.query_iter(sql)?;
        let mut rows = Rows::new();
        // The error of a later statement comes as a row of its result.
        while let Some(result) = results.iter() {
            for row in result {
                let values = row?.unwrap().into_iter().map(|value| match value {
                    Value::Bytes(bytes) => bytes,
                    _ => Vec::new(),
                });
                rows.push(values.collect());
            }
        }
        Ok(rows)
    }
}

impl Wire for MySqlWire {
    type Config = Config;

    const SERVER: Server = Server::MySql;
    const TAKES_ADDRESS: bool = false;

    fn configure(url: &Url) -> XaResult<Config> {
        Config::new(url)
    }

    async fn connect(config: &Config, attempt: Attempt) -> Result<Self, Failure> {
        let open = |opts| {
            let pool = Pool::new(opts)?;
            let socket =
                FileDescriptor::dup(pool.get_conn()?.as_ref()).map_err(io::Error::other)?;
            set_timeout(&socket, None)?;
            Ok(Self { pool, socket: Arc::new(socket), timeout: None, reader: None })
        };
        config.connect(attempt, open).await
    }

    async fn within<F: Future + Send>(limit: Duration, future: F) -> Option<F::Output> {
        Park::within(limit, future)
    }

    fn peer_address(&self) -> Option<IpAddr> {
        Some(SockRef::from(&*self.socket).peer_addr().ok()?.as_socket()?.ip())
    }

    fn open_result(&mut self) -> Option<Caller> {
        self.reader = self.reader.filter(|_| self.pool.try_get_conn(Duration::ZERO).is_err());
        self.reader
    }

    async fn run(&mut self, sql: &str, limit: Duration) -> Result<Rows, Failure> {
        self.query(sql, limit).map_err(|error| timed_failure(&error, limit))
    }

    async fn reset(&mut self, limit: Duration) -> Result<bool, Failure> {
        // Unlike COM_RESET_CONNECTION, this also returns to the database of the URL.
        let reset = self
            .take(Some(limit))
            .and_then(|mut own| own.as_mut().change_user(ChangeUserOpts::DEFAULT));
        match reset {
            Ok(()) => Ok(true),
            // The password may have changed since the connection was opened.
            Err(mysql::Error::MySqlError(_)) => Ok(false),
            Err(error) => Err(timed_failure(&error, limit)),
        }
    }

    fn socket_shutdown(&self) -> Option<SocketShutdown> {
        let socket = Arc::clone(&self.socket);
        // This fails only on a socket that is shut already.
        Some(Box::new(move || drop(SockRef::from(&*socket).shutdown(Shutdown::Both))))
    }
}

impl Drop for MySqlWire {
    fn drop(&mut self) {
        // The driver says goodbye as it is dropped, which must not wait for a silent network.
        if self.open_result().is_none() {
            let _ = SockRef::from(&*self.socket).set_nonblocking(true);
        }
    }
}
