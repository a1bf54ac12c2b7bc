pub(crate) mod streams;

use std::mem::ManuallyDrop;
use std::thread;

use jta_sql::{Attempt, Failure, Role, Runner, Server};
use jta_xa::{XaCode, XaResult};

use crate::config::{Config, connect_failure, role};
use crate::methods::methods;
use crate::runtime::PgRunner;
use crate::wire::PgWire;

jta_sql::blocking_adapter! {
    wire = PgWire, runner = PgRunner;

    /// Opens XA connections to one PostgreSQL database.
    #[doc(alias = "PGXADataSource")]
    pub struct PgSource;

    /// An XA connection to PostgreSQL.
    #[doc(alias = "PGXAConnection")]
    pub struct PgConnection;

    /// Runs statements, with the methods of [`postgres::Client`].
    ///
    /// Inside a global transaction it refuses `BEGIN`, `COMMIT` and `ROLLBACK`; savepoints work,
    /// and so does `SET TRANSACTION` as the first statement. Once that transaction is over, every
    /// call fails. Outside one it is an ordinary connection. For `LISTEN`, use
    /// [`PgSource::connect_plain`].
    pub struct PgClient;
}

impl PgSource {
    /// Opens a client of the driver's own with this source's hosts, password and TLS settings. It
    /// takes part in no global transaction, and has no time limit once it is open. Like any
    /// [`postgres::Client`], it panics inside an async task.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if the server is out of reach; `XAER_RMERR` if it refuses.
    pub fn connect_plain(&self) -> XaResult<postgres::Client> {
        let mut plain = PgRunner::new()?.block_on(self.0.connect_plain(connect_plain))?;
        plain.0.take().ok_or_else(|| XaCode::RM_FAIL.into())
    }
}

/// The driver cannot give up during the login, so it connects on another thread.
async fn connect_plain(
    config: &Config,
    attempt: Attempt,
) -> Result<(Plain, Option<Role>), Failure> {
    let mut driver = postgres::Config::from(config.driver(&attempt));
    driver.connect_timeout(attempt.deadline.remaining());
    let (connector, needs_role) = (config.connector()?, attempt.needs_role);
    let connect = move || {
        let mut client = driver.connect(connector).map_err(|error| connect_failure(&error))?;
        let answer = needs_role.then(|| client.simple_query(Role::query(Server::Postgres)));
        Ok((Plain(Some(client)), answer.map(role).transpose()?))
    };
    attempt.threads.run("the driver", connect).await?
}

/// A client that may be dropped inside a runtime, where its own destructor would panic.
struct Plain(Option<postgres::Client>);

impl Drop for Plain {
    fn drop(&mut self) {
        if let Some(client) = self.0.take() {
            // If no thread starts, the client is leaked with the closure.
            let client = ManuallyDrop::new(client);
            let _ = thread::Builder::new().spawn(move || drop(ManuallyDrop::into_inner(client)));
        }
    }
}

macro_rules! block {
    ($client:ident, $future:expr) => {
        $client.runner.block_on($future)
    };
}

methods!(PgClient, [], [mut], block);
