use jta_xa::XaResult;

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
    /// Opens a client of the driver's own with this source's URL and TLS settings, and spawns its
    /// connection on the current runtime. It takes part in no global transaction. Cancelling closes
    /// the half-open connection.
    ///
    /// # Errors
    /// `XAER_RMFAIL` if the server is out of reach; `XAER_RMERR` if it refuses.
    pub async fn connect_plain(&self) -> XaResult<tokio_postgres::Client> {
        let connected = self.0.config().connect(self.0.connect_limit()).await;
        let (client, transport) = connected.map_err(|failure| self.0.unreachable(&failure))?;
        tokio::spawn(transport);
        Ok(client)
    }
}

macro_rules! wait {
    ($client:ident, $future:expr) => {
        $future.await
    };
}

methods!(AsyncPgClient, [async], [], wait);
